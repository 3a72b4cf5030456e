"""The public functions that write, read and analyse finished results."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..config.loading import validate_section
from ..config.schema import Compute
from ..engine.schedulers import local_workspace
from ..engine.scratch import temporary_folder
from ..engine.tiles import Tile
from ..errors import InputError
from ..results.aperture_table import TableSettings, tabulate_regions
from ..results.dataset import record_of, stored_dataset
from ..results.directory import OutputDirectory
from ..results.fits_maps import MapFiles
from ..results.provenance import read_record
from ..results.ratios import write_ratio
from ..runs.finishing import file_names, finish
from .arrays import is_data, stored_array

if TYPE_CHECKING:
    import xarray as xr
    from astropy.coordinates import SkyCoord
    from astropy.table import Table
    from astropy.units import Quantity

    from .maps import Source

PathLike = str | os.PathLike[str]
IN_MEMORY = "(in memory)"


@dataclass(frozen=True)
class Result:
    """A finished run."""

    directory: Path
    summary: dict[str, Any]
    """Pixel and flag counts, medians and totals, as in provenance.json."""

    def __fspath__(self) -> str:
        return str(self.directory)


def absolute_path(path: PathLike) -> Path:
    return Path(os.path.abspath(os.path.expanduser(path)))


def write_maps(maps: "xr.Dataset", directory: PathLike, *, overwrite: bool = False) -> Result:
    """Compute a Dataset from `map_cubes` on Dask's current scheduler, and write it as a run would."""
    import dask.array as da

    record, path = record_of(maps), absolute_path(directory)
    record["config"]["output"]["directory"] = str(path)
    record.pop("request", None)
    whole = json.loads(maps.attrs["provenance"])
    repeatable = all(record[key] == whole[key] for key in ("shape", "maps"))
    repeatable &= IN_MEMORY not in json.dumps(record["config"])
    record["files"] = file_names(record, repeatable)
    parts = [
        da.asarray(maps[name].transpose(..., "y", "x").data).astype(np.float32)
        for name in (*record["maps"], *record["cubes"])
    ]
    if not parts:
        raise InputError("write_maps: the Dataset holds no map.")
    stack = da.concatenate([part if part.ndim == 3 else part[None] for part in parts]).rechunk({0: -1, 2: -1})
    rows = np.cumsum([0, *stack.chunks[1]]).tolist()
    workers = 4 * local_workspace(Compute(), None).workers
    with OutputDirectory(path, overwrite) as output:
        output.refuse_if_taken()
        output.begin(record["files"], [Path(found["path"]) for found in record["inputs"]])
        files = MapFiles(output.staging, record)
        for first in range(0, len(rows) - 1, workers):
            top, bottom = rows[first], rows[min(first + workers, len(rows) - 1)]
            files.write(Tile(top, bottom, 0, record["shape"][1]), stack[:, top:bottom].compute())
        finish(output.staging, files, None)
        output.publish()
    return Result(path, record["summary"])


def read_maps(directory: PathLike) -> "xr.Dataset":
    """The maps of a finished run, as a lazy Dataset like that of `map_cubes`."""
    return stored_dataset(absolute_path(directory), read_record(absolute_path(directory)))


def column_ratio(
    first: PathLike, second: PathLike, directory: PathLike, *, scale: float = 1.0, overwrite: bool = False
) -> Result:
    """Write the first result's N over the second's, times `scale`, as `coldens ratio` does."""
    sources, path = (absolute_path(first), absolute_path(second)), absolute_path(directory)
    return Result(path, write_ratio(sources, path, scale, overwrite, local_workspace(Compute(), None))["summary"])


def region_table(
    result: PathLike,
    *,
    regions: "Source | None" = None,
    hdu: int | str | None = None,
    rings: "float | Sequence[float] | Quantity | str | None" = None,
    centre: "tuple[float, float] | SkyCoord | str | None" = None,
    inclination: "float | Quantity" = 0.0,
    angle: "float | Quantity" = 0.0,
    velocities: "tuple[float, float] | Quantity | None" = None,
    source_velocity: "float | Quantity | None" = None,
    distance: "float | Quantity | str | None" = None,
    abundance: float | None = None,
) -> "Table":
    """Mean N, molecules and mass in each region of a finished run, as `coldens table` writes them."""
    directory = absolute_path(result)
    if is_data(regions):
        like = path if (path := directory / "ntot_channels.fits").is_file() else None
        regions = stored_array("regions", regions, temporary_folder(), like)
    zones = {
        "regions": regions,
        "hdu": hdu,
        "rings": rings,
        "centre": centre,
        "inclination": inclination,
        "angle": angle,
    }
    given = {
        "zones": zones,
        "velocities": velocities,
        "source_velocity": source_velocity,
        "distance": distance,
        "abundance": abundance,
    }
    return tabulate_regions(
        directory, validate_section(TableSettings, given, Path.cwd(), "table"), local_workspace(Compute(), None)
    )
