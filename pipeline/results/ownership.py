"""Which files of a directory coldens wrote. No other is ever replaced or deleted."""

import contextlib
import itertools
import os
import tomllib
from collections.abc import Collection
from pathlib import Path, PurePosixPath

from ..config.temperature_maps import is_our_map
from ..config.values import PROVENANCE
from ..errors import InputError
from ..notes import log
from .provenance import Provenance
from .registry import describe

RUN_CONFIG = "run.toml"
REPORT = "report.html"
PICTURE = "summary.png"
# What `coldens table` and `coldens plot` write into a result's directory, unless they are given a name.
DEFAULT_TABLE = "table.ecsv"
DEFAULT_PLOT = "pixel_{x}_{y}.png"

RUN_CONFIG_HEADING = "# Every choice of this run is resolved here. To repeat it: coldens run run.toml -o DIR\n"
EDITS_HEADING = "# Any change that was made to the Dataset before write_maps is not repeated.\n"
# Every release's report has these words.
_REPORT_MARK = b"following Mangum &amp; Shirley (2015)"
_MOST_BYTES_SEARCHED = 1 << 24


def holds(path: Path, words: bytes) -> bool:
    """Return whether a file can be read and contains these words."""
    try:
        with path.open("rb") as file:
            return words in file.read(_MOST_BYTES_SEARCHED)
    except OSError:
        return False


def is_inside_result(name: str) -> bool:
    """Return whether a provenance may list this name: a file of its directory, or of a folder in that."""
    path = PurePosixPath(name)
    return not path.is_absolute() and 0 < len(path.parts) <= 2 and ".." not in path.parts


def set_aside(path: Path) -> None:
    """Rename whatever has this name to NAME.kept, NAME.kept2 and so on, with a warning."""
    if not os.path.lexists(path):
        return
    kept = path.with_name(f"{path.stem}.kept{path.suffix}")
    numbers = itertools.count(2)
    while os.path.lexists(kept):
        kept = path.with_name(f"{path.stem}.kept{next(numbers)}{path.suffix}")
    path.rename(kept)
    log.warning("%s is not as coldens wrote it, so it is kept as %s.", path, kept.name)


def _is_unedited_config(path: Path, provenance: Provenance) -> bool:
    """Return whether a run.toml has the run's values, and no comments of the user's."""
    try:
        text = path.read_text("utf-8")
        tables = tomllib.loads(text)
    except (OSError, ValueError):
        return False
    body = text.removeprefix(RUN_CONFIG_HEADING).removeprefix(EDITS_HEADING)
    has_comments = any(line.startswith("#") or " # " in line for line in body.split("\n"))
    return tables == provenance.config and not has_comments


def _is_as_written(path: Path, provenance: Provenance) -> bool:
    if path.suffix == ".fits":
        return is_our_map(path)
    if path.name == RUN_CONFIG:
        return _is_unedited_config(path, provenance)
    return True


def _listed_files(directory: Path, provenance: Provenance) -> list[Path]:
    files = []
    for name in provenance.files:
        if name == PROVENANCE or not is_inside_result(name):
            continue
        path = directory / name
        is_behind_link = path.parent != directory and path.parent.is_symlink()
        if not is_behind_link and _is_as_written(path, provenance):
            files.append(path)
    return [*files, directory / PROVENANCE]


def _recognised_files(directory: Path) -> list[Path]:
    files = [path for path in directory.glob("*.fits") if describe(path.stem) and is_our_map(path)]
    if files and holds(directory / REPORT, _REPORT_MARK):
        files += [directory / REPORT, directory / PICTURE]
    return files


def own_files(directory: Path) -> list[Path]:
    """Return the files of the result in a directory, with provenance.json last.

    If that is missing or damaged, return the files whose content shows that coldens wrote them.
    """
    with contextlib.suppress(InputError, TypeError):
        provenance = Provenance.read(directory)
        if provenance.files:
            return _listed_files(directory, provenance)
    return _recognised_files(directory)


def derived_files(directory: Path, result_files: Collection[Path]) -> list[Path]:
    """Return the tables and plots beside a result's files that may have been made from it.

    Those are the ones with a default name, and any that are no older than the result.
    """
    if not result_files:
        return []
    finished_ns = min(_modified_ns(path) for path in result_files)
    default_plots = DEFAULT_PLOT.format(x="*", y="*")
    derived = []
    for folder in sorted({directory, *(path.parent for path in result_files)}):
        for path in sorted(folder.glob("*")):
            if path.suffix.lower() not in (".ecsv", ".png") or path in result_files:
                continue
            if path.name == DEFAULT_TABLE or path.match(default_plots) or _modified_ns(path) >= finished_ns:
                derived.append(path)
    return derived


def _modified_ns(path: Path) -> float:
    try:
        return path.lstat().st_mtime_ns
    except OSError:
        return float("inf")
