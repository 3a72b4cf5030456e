"""The functions that `coldens.pipeline` exports."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .compute.running import load_run, run_config
from .compute.schedulers import local_workspace
from .config.keys import all_keys, set_key
from .config.loading import input_paths, load_config, validate
from .config.schema import Compute
from .cubes.opening import in_kelvins, lacks_efficiency, normalise, open_stored
from .errors import InputError
from .mapping.checking import check_run
from .mapping.planning import plan_maps
from .notes import Notes
from .products.dataset import lazy_dataset, record_of, stored_dataset
from .products.directory import OutputDirectory
from .products.fingerprint import fingerprint
from .products.finishing import file_names, finish
from .products.fitsmaps import MapFiles
from .products.record import make_record, read_record
from .workspace import Tile

PathLike = str | os.PathLike[str]
_IN_MEMORY = "(in memory)"
_OPENING_KEYS = (
    "unit",
    "rest_frequency",
    "beam",
    "efficiency",
    "spectral_unit",
    "velocity_convention",
    "frame",
    "hdu",
    "columns",
)


@dataclass(frozen=True)
class Result:
    """A finished run."""

    directory: Path
    summary: dict[str, Any]
    """Pixel and flag counts, medians and totals, as in provenance.json."""


def _absolute(path: PathLike) -> Path:
    return Path(os.path.abspath(os.path.expanduser(path)))


def run(
    config: PathLike | Mapping[str, Any],
    *,
    output: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Result:
    """Run a config, given as a TOML file or as its tables, and write the result.

    `settings` overrides keys as `--set` does, and `output` the directory.
    """
    changes = dict(_dotted(settings or {})) | ({} if output is None else {"output.directory": _absolute(output)})
    loaded = load_config(config, changes) if isinstance(config, Mapping) else load_run(Path(config), changes)
    record = run_config(loaded, overwrite, None if isinstance(config, Mapping) else _absolute(config))
    return Result(Path(record["config"]["output"]["directory"]), record["summary"])


def _place_of(source: Any) -> Any:
    return source if isinstance(source, str | os.PathLike) else _IN_MEMORY


def open_cube(source: Any, *, memory: str = "1 GB", **overrides: Any) -> Any:
    """A path, SpectralCube or DataArray as a lazy DataArray (velocity, y, x) in K, on rising radio velocities.

    The overrides are the keys of [[lines]] that describe a file: `unit`, `rest_frequency`, `beam`,
    `efficiency`, `spectral_unit`, `velocity_convention`, `frame`, `hdu` and `columns`.
    """
    if unknown := set(overrides) - set(_OPENING_KEYS):
        raise InputError(f"open_cube: '{unknown.pop()}' is not one of {', '.join(_OPENING_KEYS)}.")
    config = validate(
        {"species": "", "lines": [{"file": _place_of(source), **overrides}], "compute": {"memory": memory}},
        Path.cwd(),
        "open_cube",
    )
    settings, workspace, notes = config.lines[0], local_workspace(config.compute, None), Notes()
    cube = in_kelvins(normalise(open_stored(source, settings, workspace), settings), settings)
    for assumption in cube.assumptions:
        notes.assume(f"{cube.name}: {assumption}.")
    if warning := lacks_efficiency(cube, settings):
        notes.warn(warning)
    return cube.to_xarray(workspace.tiles(cube.sky.shape, 8 * cube.axis.size))


def _dotted(tables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tables.items():
        if isinstance(value, Mapping) and prefix + key not in all_keys():
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def map_cubes(*cubes: Any, species: str | Sequence[str], **settings: Any) -> Any:
    """Map paths, SpectralCubes or DataArrays to a lazy Dataset with one variable for each map.

    A setting is a config key, such as `tex=20 * u.K`, `window=(6, 13)` or `fit={"components": 2}`. A key
    of [[lines]] applies to every cube; `lines=[{...}, {...}]` gives each its own. Windows are found and
    cubes are aligned at once, on threads; the maps wait for `compute`.
    """
    each = settings.pop("lines", [{}] * len(cubes))
    if not cubes or len(each) != len(cubes) or not all(isinstance(own, Mapping) for own in each):
        raise InputError("map_cubes needs one or more cubes, and `lines` as a list with one dict for each.")
    raw: dict[str, Any] = {"species": species, "lines": [{"file": _place_of(cube)} for cube in cubes]}
    for key, value in _dotted(settings):
        set_key(raw, key, value)
    raw["lines"] = [line | dict(own) for line, own in zip(raw["lines"], each, strict=True)]
    config, notes = validate(raw, Path.cwd(), "map_cubes"), Notes()
    inputs = [fingerprint(path) for path in input_paths(config) if path.name != _IN_MEMORY]
    # Cubes in memory are different files, each with its own calibration error.
    lines = [
        line.model_copy(update={"file": Path(f"{_IN_MEMORY} {i}")}) if _place_of(cubes[i]) is _IN_MEMORY else line
        for i, line in enumerate(config.lines)
    ]
    workspace = local_workspace(
        config.compute.model_copy(update={"scheduler": "threads", "scheduler_file": None}), None
    )
    maps = plan_maps(
        check_run(config.model_copy(update={"lines": tuple(lines)}), cubes, workspace, notes), workspace, notes
    )
    return lazy_dataset(maps, make_record(maps, inputs))


def write_maps(maps: Any, directory: PathLike, *, overwrite: bool = False) -> Result:
    """Compute a Dataset from `map_cubes` on Dask's current scheduler, and write it as a run would."""
    import dask.array as da

    record, path = record_of(maps), _absolute(directory)
    record["config"]["output"]["directory"] = str(path)
    record.pop("request", None)
    whole = json.loads(maps.attrs["provenance"])
    repeatable = all(record[key] == whole[key] for key in ("shape", "maps"))
    repeatable &= not any(line["file"].startswith(_IN_MEMORY) for line in record["config"]["lines"])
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


def read_maps(directory: PathLike) -> Any:
    """The maps of a finished run, as a lazy Dataset like that of `map_cubes`."""
    return stored_dataset(_absolute(directory), read_record(_absolute(directory)))
