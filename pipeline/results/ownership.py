"""Which files of a directory coldens wrote. No other is ever replaced or deleted."""

import contextlib
import itertools
import os
import tomllib
from pathlib import Path

from ..config.temperature_maps import is_our_map
from ..config.values import PROVENANCE
from ..errors import InputError
from ..notes import log
from .provenance import Record, read_record
from .registry import describe
from .subfolders import is_own_name

RUN_CONFIG, REPORT, PICTURE = "run.toml", "report.html", "summary.png"
RUN_CONFIG_HEADING = "# Every choice of this run is resolved here. To repeat it: coldens run run.toml -o DIR\n"
EDITS_HEADING = "# Any change that was made to the Dataset before write_maps is not repeated.\n"


def holds(path: Path, words: bytes) -> bool:
    try:
        with path.open("rb") as file:
            return words in file.read(1 << 24)
    except OSError:
        return False


def set_aside(path: Path) -> None:
    """Rename whatever has this name."""
    if os.path.lexists(path):
        names = (
            path.with_name(f"{path.stem}.kept{number if number > 1 else ''}{path.suffix}")
            for number in itertools.count(1)
        )
        kept = path.rename(next(name for name in names if not os.path.lexists(name)))
        log.warning("%s is not as coldens wrote it, so it is kept as %s.", path, kept.name)


def _is_as_written(path: Path, record: Record) -> bool:
    if path.suffix == ".fits":
        return is_our_map(path)
    if path.name != RUN_CONFIG:
        return True
    try:
        text = path.read_text("utf-8")
        body = text.removeprefix(RUN_CONFIG_HEADING).removeprefix(EDITS_HEADING)
        return tomllib.loads(text) == record["config"] and not any(
            line.startswith("#") or " # " in line for line in body.split("\n")
        )
    except (OSError, ValueError):
        return False


def own_files(directory: Path) -> list[Path]:
    """Those of the result in a directory, its record last. Without a sound record, those that say so themselves."""
    with contextlib.suppress(InputError, KeyError, TypeError):
        record = read_record(directory)
        names = [name for name in record["files"] if is_own_name(name) and name != PROVENANCE]
        names = [name for name in names if "/" not in name or not (directory / name).parent.is_symlink()]
        return [
            *(directory / name for name in names if _is_as_written(directory / name, record)),
            directory / PROVENANCE,
        ]
    maps = [path for path in directory.glob("*.fits") if describe(path.stem) and is_our_map(path)]
    has_report = maps and holds(directory / REPORT, b"following Mangum &amp; Shirley (2015)")
    return maps + ([directory / REPORT, directory / PICTURE] if has_report else [])
