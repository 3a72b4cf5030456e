"""Maps as an xarray Dataset, the provenance that goes with an edited one, and exports to netCDF and Zarr."""

import functools
import importlib.util
import json
import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...kernels.jit import Array
from ..engine.lazy import lazy_array, reading
from ..engine.samples import Samples
from ..engine.workspace import Workspace
from ..errors import InputError
from ..io.sky import Sky, stepped
from ..notes import log
from .fits_images import card_images
from .provenance import CubeLayout, Provenance
from .registry import FLAG_MAP, MapKey, parse_name
from .result import StoredResult

if TYPE_CHECKING:
    import dask.array as da
    import xarray as xr


class Export(NamedTuple):
    """A format in which all maps are written as one Dataset."""

    file_name: str
    library: str


EXPORTS = {"netcdf": Export("maps.nc", "h5netcdf"), "zarr": Export("maps.zarr", "zarr")}
_MOST_PIXELS_IN_CHUNK = 1 << 22


def _world_coordinate(sky: Sky, axis: int, x: Array, y: Array) -> Array:
    return np.asarray(sky.wcs.all_pix2world(*np.meshgrid(x, y), 0)[axis])


def _ending_in_a_slice(array: "da.Array") -> "da.Array":
    """Return the same array, with a last step that Dask does not fuse into the next.

    `dask.compute` on a Dataset loses a variable that ends in an elementwise step if another variable depends on it.
    """
    return array[None][0]


def _sky_coordinates(sky: Sky, chunks: tuple[tuple[int, ...], ...]) -> dict[str, Any]:
    """Return lazy coordinates, named as the WCS names them: `ra` and `dec`, or `glon` and `glat`."""
    import dask.array as da

    if not sky.cards:
        return {}
    y = da.arange(sky.shape[0], chunks=(chunks[0],))
    x = da.arange(sky.shape[1], chunks=(chunks[1],))
    coordinates = {}
    for axis in range(2):
        name = sky.cards[f"CTYPE{axis + 1}"][:4].strip("-").lower()
        function = functools.partial(_world_coordinate, sky, axis)
        degrees = da.blockwise(function, "yx", x, "x", y, "y", meta=np.empty((0, 0)))
        coordinates[name] = (("y", "x"), _ending_in_a_slice(degrees), {"units": "deg"})
    return coordinates


def _channel_dimension(cube: CubeLayout) -> str:
    # Not "velocity", which is the name of a map.
    return f"channel_{cube.key.line + 1}" if cube.key.line else "channel"


def as_dataset(arrays: Mapping[str, "da.Array"], provenance: Provenance) -> "xr.Dataset":
    """Return the Dataset of a provenance's maps (y, x) and cubes (channel, y, x), given by name as Dask arrays."""
    import xarray as xr

    placing: dict[str, Any] = {"wcs": card_images(provenance.wcs.items())}
    if provenance.beam_arcsec:
        placing["beam"] = provenance.beam_arcsec
    coordinates: dict[str, Any] = {"y": np.arange(provenance.shape[0]), "x": np.arange(provenance.shape[1])}
    if arrays:
        coordinates |= _sky_coordinates(provenance.sky, next(iter(arrays.values())).chunks[-2:])

    variables = {}
    keys = provenance.keys
    for name, array in arrays.items():
        key = keys[name]
        dimensions = ["y", "x"]
        if cube := provenance.cubes.get(name):
            channel = _channel_dimension(cube)
            lowest, highest = cube.velocity_kms
            coordinates[channel] = (channel, np.linspace(lowest, highest, cube.channels), {"units": "km s-1"})
            dimensions = [channel, "y", "x"]
        is_flags = key.in_folder("") == FLAG_MAP
        values = _ending_in_a_slice(array.astype(np.int16)) if is_flags else array
        meaning = {"units": key.unit, "long_name": key.entry.description} if key.entry else {}
        variables[name] = (dimensions, values, meaning | placing)

    species, transition = provenance.subject()
    subject = {"species": species, "transition": transition, "method": provenance.method}
    return xr.Dataset(variables, coordinates, subject | placing | {"provenance": provenance.to_json()})


def _lazy_array(samples: Samples) -> "da.Array":
    return lazy_array(reading(samples, most_pixels=_MOST_PIXELS_IN_CHUNK), Workspace())


def stored_dataset(result: StoredResult) -> "xr.Dataset":
    """Return a result's maps and cubes as a lazy Dataset."""
    maps = {name: _lazy_array(result.samples(name))[0] for name in result.provenance.maps}
    cubes = {name: _lazy_array(result.samples(name)) for name in result.provenance.cubes}
    return as_dataset(maps | cubes, result.provenance)


def attached_provenance(dataset: "xr.Dataset") -> Provenance:
    """Return the provenance in a Dataset's attributes, which describes it as it was before any edit."""
    if "provenance" not in getattr(dataset, "attrs", {}) or not {"y", "x"} <= set(dataset.dims):
        raise InputError(
            "write_maps needs a Dataset from `map_cubes` or `read_maps`, with its attributes and its y and x "
            "dimensions."
        )
    return Provenance.from_json(json.loads(dataset.attrs["provenance"]))


def edited_provenance(dataset: "xr.Dataset", original: Provenance) -> Provenance:
    """Return the provenance of a Dataset that may have been cut or coarsened, or have gained or lost maps."""
    x = dataset["x"].values
    y = dataset["y"].values
    try:
        wcs = stepped(original.wcs, x, y)
    except ValueError as error:
        raise InputError(f"write_maps: {error}. Slice the Dataset evenly.") from None
    old_pixels_in_new = math.prod(abs(float(places[1] - places[0])) for places in (x, y) if places.size > 1)
    regions = original.regions
    if regions:
        regions = {name: [column[int(index)] for index in x] for name, column in regions.items()}

    names = [str(name) for name, variable in dataset.items() if set(variable.dims) == {"y", "x"}]
    maps = {name: original.maps.get(name) or _custom_key(name) for name in names}
    cubes = {
        name: cube
        for name, cube in original.cubes.items()
        if name in dataset and dataset[name].sizes.get(_channel_dimension(cube)) == cube.channels
    }
    if left_out := [str(name) for name in dataset if name not in maps and name not in cubes]:
        log.warning("write_maps writes only maps and the run's whole cubes, so it leaves out %s.", ", ".join(left_out))
    return replace(
        original,
        shape=(dataset.sizes["y"], dataset.sizes["x"]),
        wcs=wcs,
        correlated_pixels=max(original.correlated_pixels / old_pixels_in_new, 1.0),
        noise_area=max(original.noise_area / old_pixels_in_new, 1.0),
        regions=regions,
        maps=maps,
        cubes=cubes,
    )


def _custom_key(name: str) -> MapKey:
    """Return the key of a map that a user added. If coldens knows the name, the map gets that unit and label."""
    if not name.isidentifier():
        raise InputError(f"write_maps: '{name}' cannot name a file. Rename the variable.")
    key = parse_name(name)
    if key.name != name:
        return MapKey(name, is_custom=True)
    return replace(key, is_custom=True)


def require_exporter(kind: str | None) -> None:
    """Raise InputError if `output.dataset` asks for a format whose library is not installed."""
    if kind and not importlib.util.find_spec(EXPORTS[kind].library):
        raise InputError(
            f"output.dataset: {kind} needs {EXPORTS[kind].library}. Install it: pip install 'coldens[export]'."
        )


def export(result: StoredResult, kind: str) -> None:
    """Write all of a result's maps into its directory as one Dataset, in one of the `EXPORTS`."""
    import dask

    target = result.directory / EXPORTS[kind].file_name
    dataset = stored_dataset(result)
    # Both formats keep the slash for groups.
    dataset = dataset.rename({name: name.replace("/", "_") for name in result.provenance.keys if "/" in name})
    with dask.config.set(scheduler="synchronous"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if kind == "netcdf":
            dataset.to_netcdf(target, engine="h5netcdf")
        else:
            # Zarr wants chunks of one size.
            rows = max(next(iter(dataset.values())).chunksizes["y"])
            dataset.unify_chunks().chunk({"y": rows, "x": -1}).to_zarr(target)
