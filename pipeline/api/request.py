"""A run on cubes that were given in Python: from a function's arguments to a config, and on to lazy maps."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..config.input_files import input_paths
from ..config.keys import all_keys, set_key
from ..config.loading import validate
from ..config.schema import Config
from ..engine.scratch import temporary_folder
from ..engine.workspace import Workspace
from ..errors import InputError
from ..methods.planning.checking import check_run
from ..methods.planning.plan import plan_maps, plan_run_data
from ..notes import Notes
from ..results.dataset import as_dataset
from ..results.fingerprint import fingerprint
from ..runs.recording import make_provenance
from ..runs.saving import IN_MEMORY
from ..species.model import Species
from ..stages.measured_noise import MeasuredNoise
from .arrays import is_data, with_files

if TYPE_CHECKING:
    import xarray as xr


def dotted_keys(tables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each key of nested tables by its dotted name, with its value."""
    for key, value in tables.items():
        if isinstance(value, Mapping) and not is_data(value) and prefix + key not in all_keys():
            yield from dotted_keys(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def config_for(
    caller: str, cubes: Sequence[Any], settings: Mapping[str, Any], base: Mapping[str, Any] | None = None
) -> Config:
    """Return the config for these cubes. Arrays among the settings are written to temporary files.

    `base` has the tables of an earlier stage, which the settings override. `caller` is named in messages.
    """
    settings = with_files(settings, lambda: temporary_folder() / IN_MEMORY, cubes[0] if cubes else None)
    line_settings = settings.pop("lines", [{}] * len(cubes))
    if not cubes or len(line_settings) != len(cubes) or not all(isinstance(line, Mapping) for line in line_settings):
        raise InputError(f"{caller} needs one or more cubes, and `lines` as a list with one dict for each.")
    tables = dict(base or {})
    base_lines = tables.get("lines", [{}] * len(cubes))
    tables["lines"] = [
        {**line, "file": cube if is_path(cube) else IN_MEMORY} for line, cube in zip(base_lines, cubes, strict=True)
    ]
    for key, value in dotted_keys(settings):
        set_key(tables, key, value)
    tables["lines"] = [line | dict(changes) for line, changes in zip(tables["lines"], line_settings, strict=True)]
    config = validate(tables, Path.cwd(), caller)
    # Cubes in memory count as different files, each with its own calibration error.
    lines = [
        line if is_path(cube) else line.model_copy(update={"file": Path(f"{IN_MEMORY} {index}")})
        for index, (line, cube) in enumerate(zip(config.lines, cubes, strict=True))
    ]
    return config.model_copy(update={"lines": tuple(lines)})


@dataclass(frozen=True, eq=False)
class Request:
    """A config with the cubes that its lines stand for, and where to work on them."""

    config: Config
    cubes: Sequence[Any]
    workspace: Workspace
    notes: Notes
    species: Species | None = None  # in place of the one that the config names
    measured: Sequence[MeasuredNoise] = ()  # each file's noise, if an earlier stage has found it

    def maps(self) -> "xr.Dataset":
        """Make the passes that decide what is mapped, and return the maps as a lazy Dataset."""
        arrays = {
            line.file: cube for line, cube in zip(self.config.lines, self.cubes, strict=True) if not is_path(cube)
        }
        inputs = [fingerprint(path) for path in input_paths(self.config) if path not in arrays]
        checked = check_run(self.config, self.cubes, self.workspace, self.notes, self.species)
        run_data = plan_run_data(checked, self.workspace, self.notes, self.measured)
        maps = plan_maps(checked, run_data, self.notes)
        return as_dataset(maps.arrays(), make_provenance(maps, inputs, arrays))
