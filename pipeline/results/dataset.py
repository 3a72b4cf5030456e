"""Maps as an xarray Dataset: lazily from a run's tasks, or from the files of a result."""

import functools
import importlib.util
import json
import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...kernels.jit import Array
from ..config.schema import LineSettings
from ..engine.lazy import lazy_array, reading
from ..engine.workspace import Workspace
from ..errors import InputError
from ..io.opening import open_stored
from ..io.sky import Sky, stepped
from .fits_maps import card_images
from .provenance import Record, subject_of, to_json
from .registry import describe, line_of

EXPORTS = {"netcdf": ("maps.nc", "h5netcdf"), "zarr": ("maps.zarr", "zarr")}


def _world(sky: Sky, axis: int, x: Array, y: Array) -> Array:
    return np.asarray(sky.wcs.all_pix2world(*np.meshgrid(x, y), 0)[axis])


def _sky_coordinates(sky: Sky, chunks: Any) -> dict[str, Any]:
    """Lazy, and named as the WCS names them: `ra` and `dec`, or `glon` and `glat`."""
    import dask.array as da

    y, x = (da.arange(size, chunks=(own,)) for size, own in zip(sky.shape, chunks, strict=True))
    return {
        sky.cards[f"CTYPE{axis + 1}"][:4].strip("-").lower(): (
            ("y", "x"),
            da.blockwise(functools.partial(_world, sky, axis), "yx", x, "x", y, "y", meta=np.empty((0, 0))),
            {"units": "deg"},
        )
        for axis in range(2 * bool(sky.cards))
    }


def as_dataset(arrays: Mapping[str, Any], record: Record) -> Any:
    """Return a Dataset of these Dask arrays, with the coordinates and attributes that the record gives."""
    import xarray as xr

    coordinates: dict[str, Any] = {axis: np.arange(size) for axis, size in zip("yx", record["shape"], strict=True)}
    variables, placing = {}, {"wcs": card_images(record["wcs"].items())}
    placing |= {"beam": record["beam_arcsec"]} if record["beam_arcsec"] else {}
    if arrays:
        coordinates |= _sky_coordinates(
            Sky(tuple(record["shape"]), record["wcs"]), next(iter(arrays.values())).chunks[-2:]
        )
    for name, array in arrays.items():
        entry, dimensions = describe(name), ["y", "x"]
        if cube := record["cubes"].get(name):
            # `velocity` is the name of a map.
            dimensions.insert(0, axis := "channel" + (f"_{line_of(name) + 1}" if line_of(name) else ""))
            coordinates[axis] = (
                axis,
                np.linspace(cube["velocity_kms"][0], cube["velocity_kms"][1], cube["channels"]),
                {"units": "km s-1"},
            )
        attributes = {"units": entry.unit, "long_name": entry.description} if entry else {}
        variables[name] = (
            dimensions,
            array.astype(np.int16) if name.rpartition("/")[2] == "flags" else array,
            attributes | placing,
        )
    species, transition = subject_of(record)
    attributes = {"species": species, "transition": transition, "method": record["method"]}
    return xr.Dataset(variables, coordinates, attributes | placing | {"provenance": to_json(record)})


def stored_dataset(folder: Path, record: Record) -> Any:
    workspace, arrays = Workspace(), {}
    for name in (*record["maps"], *record["cubes"]):
        path, cube = folder / f"{name}.fits", record["cubes"].get(name)
        samples = open_stored(path, LineSettings(file=path), workspace).samples
        samples = samples.cut(slice(None, None, -1)) if cube and cube["descends"] else samples
        array = lazy_array(reading(samples, most_pixels=1 << 22), workspace)
        arrays[name] = array if cube else array[0]
    return as_dataset(arrays, record)


def record_of(dataset: Any) -> Record:
    """The record of a Dataset that may have been cut, or have gained or lost maps."""
    if "provenance" not in getattr(dataset, "attrs", {}) or not {"y", "x"} <= set(dataset.dims):
        raise InputError(
            "write_maps needs a Dataset from `map_cubes` or `read_maps`, with its attributes and its y and x "
            "dimensions."
        )
    record = json.loads(dataset.attrs["provenance"])
    if record["method"] == "ratio":
        raise InputError("write_maps: a ratio is written by `column_ratio` alone. Use the Dataset's `to_netcdf`.")
    x, y = (dataset[name].values for name in "xy")
    try:
        record["wcs"] = stepped(record["wcs"], x, y)
    except ValueError as error:
        raise InputError(f"write_maps: {error}. Slice the Dataset evenly.") from None
    area = math.prod(abs(float(own[1] - own[0])) for own in (x, y) if own.size > 1)
    record |= {key: max(record[key] / area, 1.0) for key in ("correlated_pixels", "noise_area") if key in record}
    if "regions" in record:
        record["regions"] = {key: [own[int(index)] for index in x] for key, own in record["regions"].items()}
    names = [str(name) for name, variable in dataset.items() if set(variable.dims) == {"y", "x"}]
    if bad := [name for name in names if not name.isidentifier() and name not in record["maps"]]:
        raise InputError(f"write_maps: '{bad[0]}' cannot name a file. Rename the variable.")
    cubes = {
        name: cube
        for name, cube in record["cubes"].items()
        if name in dataset and dataset[name].shape[0] == cube["channels"]
    }
    return record | {"shape": [dataset.sizes["y"], dataset.sizes["x"]], "maps": names, "cubes": cubes}


def require_exporter(kind: str | None) -> None:
    if kind and not importlib.util.find_spec(EXPORTS[kind][1]):
        raise InputError(f"output.dataset: {kind} needs {EXPORTS[kind][1]}. Install it: pip install 'coldens[export]'.")


def export(folder: Path, record: Record, kind: str) -> None:
    import dask

    dataset, target = stored_dataset(folder, record), folder / EXPORTS[kind][0]
    # Both formats keep the slash for groups.
    dataset = dataset.rename({name: name.replace("/", "_") for name in dataset if "/" in name})
    with dask.config.set(scheduler="synchronous"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if kind == "netcdf":
            dataset.to_netcdf(target, engine="h5netcdf")
        else:
            # Zarr wants chunks of one size.
            dataset.unify_chunks().chunk({"y": max(dataset["ntot"].chunks[0]), "x": -1}).to_zarr(target)
