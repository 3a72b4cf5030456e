"""Following a result that was moved or copied together with its inputs."""

import os
from pathlib import Path

from ..errors import InputError
from .fingerprint import fingerprint
from .provenance import Record


def _has_followed(earlier: Record, place: Path) -> bool:
    """Whether an input is now at this place: the same data are there, or none are at its old one."""
    try:
        return fingerprint(place)["sha256"] == earlier["sha256"] or not os.path.exists(earlier["path"])
    except (InputError, OSError):
        return False


def moved_paths(record: Record, directory: Path) -> dict[str, str]:
    """The new path for each of the record's that has one, given the directory in which it lies now."""
    old, new = record["config"]["output"].get("directory"), os.path.abspath(directory)
    if not old or os.path.realpath(old) == os.path.realpath(new):
        return {}
    moved = {old: new}
    for earlier in record["inputs"]:
        place = os.path.abspath(os.path.join(new, os.path.relpath(earlier["path"], old)))
        if _has_followed(earlier, Path(place)):
            moved[earlier["path"]] = place
    return moved
