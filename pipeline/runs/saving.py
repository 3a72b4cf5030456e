"""Writing a user's Dataset of maps as a result."""

import json
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics import flags
from ..config.schema import Compute
from ..engine.schedulers import local_workspace
from ..engine.tiles import Tile
from ..errors import InputError
from ..results.dataset import attached_provenance, edited_provenance
from ..results.directory import OutputDirectory
from ..results.fits_maps import MapFiles
from ..results.provenance import Provenance
from ..results.registry import FLAG_MAP, MapKey
from .finishing import finish, with_file_names

if TYPE_CHECKING:
    import xarray as xr

# What a config has in place of the path of a cube in memory.
IN_MEMORY = "(in memory)"
# This many rows of chunks for each worker are computed at once.
_CHUNK_ROWS_PER_WORKER = 4


def write_dataset(dataset: "xr.Dataset", path: Path, overwrite: bool) -> Provenance:
    """Compute a Dataset on Dask's current scheduler, write it as a run would, and return its provenance."""
    provenance = _provenance_to_write(dataset, path)
    with OutputDirectory(path, overwrite) as directory:
        directory.refuse_if_taken()
        directory.begin(provenance.files, [Path(file["path"]) for file in provenance.inputs])
        files = MapFiles(directory.staging, provenance)
        _fill(files, dataset)
        provenance = finish(files, None)
        directory.publish()
    return provenance


def _provenance_to_write(dataset: "xr.Dataset", path: Path) -> Provenance:
    original = attached_provenance(dataset)
    if original.is_ratio:
        raise InputError("write_maps: a ratio is written by `column_ratio` alone. Use the Dataset's `to_netcdf`.")
    provenance = edited_provenance(dataset, original)
    if not provenance.keys:
        raise InputError("write_maps: the Dataset holds no map.")
    config = provenance.config | {"output": provenance.config["output"] | {"directory": str(path)}}
    is_whole = provenance.shape == original.shape and list(provenance.maps) == list(original.maps)
    is_repeatable = is_whole and not original.species_folder and IN_MEMORY not in json.dumps(config)
    return with_file_names(replace(provenance, config=config, request=None), is_repeatable=is_repeatable)


def _fill(files: MapFiles, dataset: "xr.Dataset") -> None:
    """Compute the Dataset into the files, a few rows of chunks at a time."""
    import dask.array as da

    keys = files.provenance.keys
    width = files.provenance.shape[1]
    parts = []
    for name, key in keys.items():
        array = da.asarray(dataset[name].transpose(..., "y", "x").data)
        planes = array if array.ndim == 3 else array[None]
        parts.append(planes.map_blocks(_storable, key, dtype=np.float32, meta=np.empty((0, 0, 0), np.float32)))
    stack = da.concatenate(parts).rechunk({0: -1, 2: -1})

    edges = np.cumsum([0, *stack.chunks[1]]).tolist()
    batch = _CHUNK_ROWS_PER_WORKER * local_workspace(Compute(), None).workers
    for first in range(0, len(edges) - 1, batch):
        top = edges[first]
        bottom = edges[min(first + batch, len(edges) - 1)]
        files.write(Tile(top, bottom, 0, width), stack[:, top:bottom].compute())


def _storable(values: Array, key: MapKey) -> Array:
    """Return a block of a variable as float32 values that the type of its file can store."""
    if values.dtype.kind not in "buif":
        raise InputError(f"write_maps: '{key.name}' does not contain real numbers. Drop it, or use `to_netcdf`.")
    with np.errstate(over="ignore"):
        stored = values.astype(np.float32, copy=False)
    if stored is not values and (np.isinf(stored) & np.isfinite(values)).any():
        raise InputError(f"write_maps: '{key.name}' has values over 3e38, which its file cannot store. Rescale it.")
    if np.dtype(key.dtype).kind == "f":
        return stored
    # Integers have no NaN, which `Dataset.where` puts into every variable.
    is_flags = key.in_folder("") == FLAG_MAP
    stored = np.where(np.isnan(stored), np.float32(flags.UNOBSERVED if is_flags else 0), stored)
    if stored.min(initial=0) < 0 or stored.max(initial=0) > np.iinfo(key.dtype).max:
        meaning = "sums of flag bits" if is_flags else "0 or 1"
        raise InputError(f"write_maps: the values of '{key.name}' are no longer {meaning}. Give them another name.")
    return stored
