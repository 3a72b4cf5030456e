"""The functions that `coldens.pipeline` exports."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..config.input_files import input_paths
from ..config.keys import all_keys, set_key
from ..config.loading import load_config, read_toml, validate
from ..engine.schedulers import local_workspace, session_workspace
from ..engine.scratch import temporary_folder
from ..errors import InputError
from ..io.opening import in_kelvins, lacks_efficiency, normalise, open_stored
from ..methods.planning.checking import check_run
from ..methods.planning.plan import plan_maps, plan_run_data
from ..notes import Notes
from ..results.dataset import as_dataset
from ..results.fingerprint import fingerprint
from ..runs.recording import make_provenance
from ..runs.saving import IN_MEMORY
from ..runs.single import load_run, run_config
from .arrays import is_data, is_lazy, with_files
from .results import PathLike, Result, absolute_path

if TYPE_CHECKING:
    import xarray as xr
    from astropy.units import Quantity

    from .arrays import Source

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


def run(
    config: PathLike | Mapping[str, Any],
    *,
    output: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Result:
    """Run a config, given as a TOML file or as its tables, and write the result.

    `settings` overrides keys as `--set` does, and `output` the directory. Arrays that stand for files are saved in its
    folder `inputs`, so that the run can be repeated.
    """
    changes = dict(_dotted(settings or {})) | ({} if output is None else {"output.directory": absolute_path(output)})
    tables = config if isinstance(config, Mapping) else None

    def inputs() -> Path:
        base, own = (Path.cwd(), tables) if tables else (absolute_path(config).parent, read_toml(absolute_path(config)))  # type: ignore[arg-type]
        given = changes.get("output.directory") or changes.get("directory")
        return (
            absolute_path(given) if given else absolute_path(base / own.get("output", {}).get("directory", "out"))
        ) / "inputs"

    changes, config = with_files(changes, inputs), with_files(tables, inputs) if tables else config
    loaded = load_config(config, changes) if isinstance(config, Mapping) else load_run(Path(config), changes)
    record = run_config(loaded, overwrite, None if isinstance(config, Mapping) else absolute_path(config))
    return Result(Path(record.config["output"]["directory"]), record.summary)


def _place_of(source: Any) -> Any:
    return source if isinstance(source, str | os.PathLike) else IN_MEMORY


def open_cube(source: "Source", *, memory: str = "1 GB", **overrides: Any) -> "xr.DataArray":
    """A file, or an object in memory, as a lazy DataArray (velocity, y, x) in K, on rising radio velocities.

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
    return cube.to_xarray(workspace)


def _dotted(tables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tables.items():
        if isinstance(value, Mapping) and not is_data(value) and prefix + key not in all_keys():
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def map_cubes(
    *cubes: "Source",
    species: str | Sequence[str],
    tex: "float | Quantity | Source | xr.Dataset | Result | None" = None,
    method: str | None = None,
    window: "tuple[float, float] | Sequence[tuple[float, float]] | Quantity | None" = None,
    transition: str | Sequence[str] | None = None,
    catalogue: PathLike | None = None,
    **settings: Any,
) -> "xr.Dataset":
    """Map files, or objects in memory, to a lazy Dataset with one variable for each map.

    A setting is a config key, such as `tex=20 * u.K`, `window=(6, 13)` or `fit={"components": 2}`. A key
    of [[lines]] applies to every cube; `lines=[{...}, {...}]` gives each its own. Windows are found and
    cubes are aligned at once, on threads; the maps wait for `compute`.
    """
    named = {"tex": tex, "method": method, "window": window, "transition": transition, "catalogue": catalogue}
    settings = {key: value for key, value in named.items() if value is not None} | settings
    settings = with_files(settings, lambda: temporary_folder() / IN_MEMORY, cubes[0] if cubes else None)
    each = settings.pop("lines", [{}] * len(cubes))
    if not cubes or len(each) != len(cubes) or not all(isinstance(own, Mapping) for own in each):
        raise InputError("map_cubes needs one or more cubes, and `lines` as a list with one dict for each.")
    raw: dict[str, Any] = {"species": species, "lines": [{"file": _place_of(cube)} for cube in cubes]}
    for key, value in _dotted(settings):
        set_key(raw, key, value)
    raw["lines"] = [line | dict(own) for line, own in zip(raw["lines"], each, strict=True)]
    config, notes = validate(raw, Path.cwd(), "map_cubes"), Notes()
    inputs = [fingerprint(path) for path in input_paths(config) if path.name != IN_MEMORY]
    # Cubes in memory are different files, each with its own calibration error.
    lines = [
        line.model_copy(update={"file": Path(f"{IN_MEMORY} {i}")}) if _place_of(cubes[i]) is IN_MEMORY else line
        for i, line in enumerate(config.lines)
    ]
    workspace = session_workspace(config.compute, has_dask_input=any(map(is_lazy, cubes)))
    checked = check_run(config.model_copy(update={"lines": tuple(lines)}), cubes, workspace, notes)
    maps = plan_maps(checked, plan_run_data(checked, workspace, notes), notes)
    arrays = {line.file: cube for line, cube in zip(lines, cubes, strict=True)}
    return as_dataset(maps.arrays(), make_provenance(maps, inputs, arrays))
