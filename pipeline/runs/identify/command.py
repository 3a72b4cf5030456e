"""The `coldens map` command that maps the species which were identified."""

import contextlib
import os
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path

from ...config.keys import full_key
from ...config.schema import Config
from ...engine.workspace import Workspace
from ...errors import InputError
from ...methods.planning.checking import check_run
from ...notes import SilentNotes
from ...species.databases.folders import pick_file
from ...species.library import spellings_of
from .identification import Identification
from .rows import Row

# The keys that the command sets itself.
_OWN_KEYS = (["catalogue"], ["method"], ["source", "velocity"])


def _path_argument(path: Path) -> str:
    """Return a path from the current directory if it lies within that, and never as text that reads as an option."""
    text = str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)
    return os.path.join(os.curdir, text) if text.startswith(("-", "~")) else text


def _is_found_by_name(row: Row, catalogue: Path) -> bool:
    """Return whether a run would pick the species' list from the catalogue, where there may be several or none."""
    with contextlib.suppress(InputError):
        return catalogue.is_dir() and pick_file(catalogue, spellings_of(row.name)) == row.catalogue
    return False


def _species_arguments(rows: Sequence[Row], catalogue: Path | None) -> list[str]:
    """Return the options that name each species, and lead a run to the list with which it was found."""
    names = []
    lists = []
    uses_folder = False
    for row in rows:
        name = row.name
        if catalogue and row.catalogue and _is_found_by_name(row, catalogue):
            uses_folder = True
        elif row.catalogue:
            # With its own list a species may have any name, and a key cannot contain this sign.
            name = name.replace("=", "")
            lists += ["--set", f"lte.species.{name}.catalogue={_path_argument(row.catalogue)}"]
        names += ["--species", name]
    return [*names, *(["--catalogue", _path_argument(catalogue)] if catalogue and uses_folder else []), *lists]


def _method_arguments(rows: Sequence[Row], config: Config, files: Sequence[int]) -> list[str]:
    """Return the option for method lte, except for inversion lines of NH3, which need two temperatures."""
    if [row.name for row in rows] == ["NH3"] and not rows[0].catalogue:
        lines = tuple(config.lines[index] for index in files)
        ammonia = config.model_copy(update={"species": "NH3", "method": "ammonia", "lines": lines})
        with contextlib.suppress(InputError):
            check_run(ammonia, None, Workspace(), SilentNotes())
            return ["--method", "ammonia"]
    return ["--method", "lte"]


def _kept_settings(settings: Sequence[str], files: Sequence[int]) -> Iterator[str]:
    """Yield the user's settings. Those of single files are numbered as these are in the command."""
    for setting in settings:
        key, _, value = setting.partition("=")
        parts = full_key(key)
        if parts[0] == "lines" and parts[1].isdigit():
            if int(parts[1]) in files:
                yield f"lines.{files.index(int(parts[1]))}.{parts[2]}={value}"
        elif parts not in _OWN_KEYS:
            yield setting


def map_command(found: Identification, settings: Sequence[str]) -> str | None:
    """Return the command for a shell, or None if nothing is detected. `settings` are the user's, as KEY=VALUE.

    It leaves out the files in which no detected species has a line, since a run refuses those.
    """
    rows = [row for row in found.rows if row.detected]
    if not rows:
        return None
    config = found.source.config
    arguments = ["coldens", "map", *(_path_argument(Path(config.lines[index].file or "")) for index in found.files)]
    arguments += _method_arguments(rows, config, found.files)
    arguments += _species_arguments(rows, config.catalogue)
    for setting in [*_kept_settings(settings, found.files), f"source.velocity={found.velocity:z.2f}"]:
        arguments += ["--set", setting]
    return shlex.join(arguments)
