"""Between DataArrays and the blocks that a stage's tasks work on."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ...kernels.jit import Array
from ..config.loading import validate
from ..config.schema import LineSettings
from ..config.values import Ranges, to_number
from ..engine.samples import Samples
from ..engine.workspace import Workspace
from ..errors import InputError
from ..io.cube import Cube
from ..io.opening import in_kelvins, normalise, open_stored
from ..io.sky import Sky
from ..results.registry import describe

if TYPE_CHECKING:
    import xarray as xr
    from astropy.units import Quantity

    Window: TypeAlias = tuple[float, float] | Sequence[tuple[float, float]] | Quantity
    Value: TypeAlias = float | Quantity | xr.DataArray

_PASSED_ON = ("wcs", "beam", "frame", "rest_frequency")


def lazy_cube(array: "xr.DataArray") -> tuple[Cube, Any]:
    """Its axes, with no samples; and the lazy samples (channel, y, x), in K and on rising velocities."""
    import dask.array as da

    if set(getattr(array, "dims", ())) != {"velocity", "y", "x"} or hasattr(array, "data_vars"):
        raise InputError("a stage takes a DataArray with the dimensions velocity, y and x, as `open_cube` returns.")
    settings = LineSettings(file=Path("cube"))
    cube = in_kelvins(normalise(open_stored(array, settings, Workspace()), settings), settings)
    data = da.asarray(cube.samples.source.array)[:: cube.samples.channels.step]  # type: ignore[attr-defined]
    data = (data * cube.samples.gain[:, None, None].astype(np.float32)).astype(np.float32)
    return holding(cube, np.zeros((cube.axis.size, 1, 1), np.float32)), data.rechunk(
        {0: -1} | ({} if data.numblocks[0] == 1 else {1: "auto"})
    )


def holding(cube: Cube, block: Array) -> Cube:
    samples = Samples.in_memory(np.ascontiguousarray(block, np.float32))
    return dataclasses.replace(cube, samples=samples, sky=Sky(samples.shape[1:], {}))


def channels_in(cube: Cube, key: str, ranges: "Window | None") -> Array:
    given = validate({"species": "", "lines": [{"file": "cube", key: ranges}]}, Path(), key).lines[0]
    found: Ranges | None = getattr(given, key)
    if not (selected := cube.select(((-np.inf, np.inf),) if found is None else found)).any():
        raise InputError(f"{key}: it holds no channel of the band, {cube.describe_band()}.")
    return selected


def map_blocks(
    function: Callable[..., Array], names: Sequence[str], blocks: Sequence[Any], shared: Sequence[Any]
) -> dict[str, Any]:
    """function(*blocks, *shared) gives (name, y, x). Blocks are (..., y, x), and each task gets all that is shared."""
    import dask.array as da

    pairs = [
        part
        for block in blocks
        for part in (block.rechunk((*[-1] * (block.ndim - 2), *blocks[0].chunks[-2:])), "cyx"[3 - block.ndim :])
    ]
    pairs += [
        part
        for index, own in enumerate(shared)
        for part in (own, chr(ord("d") + index) if isinstance(own, da.Array) else None)
    ]
    stack = da.blockwise(
        function, "nyx", *pairs, new_axes={"n": len(names)}, concatenate=True, meta=np.empty((0, 0, 0), np.float32)
    )
    return dict(zip(names, stack, strict=True))


def as_dataset(arrays: Mapping[str, Any], like: Any, **attributes: Any) -> "xr.Dataset":
    import xarray as xr

    placing = {key: like.attrs[key] for key in _PASSED_ON if key in like.attrs}
    variables = {}
    for name, array in arrays.items():
        own = {"units": entry.unit, "long_name": entry.description} if (entry := describe(name)) else {}
        variables[name] = (("y", "x"), array.astype(np.int16) if name == "flags" else array, own | placing)
    coordinates = {name: own for name, own in like.coords.items() if set(own.dims) <= {"y", "x"}}
    return xr.Dataset(variables, coordinates, placing | attributes)


def lazy_map(value: Any, like: Any, unit: str, key: str) -> Any:
    """A lazy map on the pixels of `like`, from one or from a number."""
    import dask.array as da

    shape = like.sizes["y"], like.sizes["x"]
    try:
        if not getattr(value, "ndim", 0):
            return da.full(shape, to_number(value.item() if hasattr(value, "dims") else value, unit))
        stated = value.attrs.get("units", unit) if hasattr(value, "dims") else getattr(value, "unit", unit)
        data = value.transpose("y", "x").data if hasattr(value, "dims") else np.asarray(value)
        if data.shape != shape:
            raise ValueError(f"its shape is {data.shape}, and that of the other maps {shape}")
        return da.asarray(data) * (1.0 if str(stated) == unit else to_number(f"1 {stated}", unit))
    except ValueError as error:
        raise InputError(f"{key}: {error}.") from None
