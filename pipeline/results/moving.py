"""Following a result that was moved or copied together with its inputs."""

import os
from pathlib import Path

from ..errors import InputError
from .fingerprint import Fingerprint, fingerprint
from .provenance import Provenance


def _has_moved_to(file: Fingerprint, place: Path) -> bool:
    """Return whether an input is now at this place: the same data are there, or none are at its old one."""
    try:
        return fingerprint(place)["sha256"] == file["sha256"] or not os.path.exists(file["path"])
    except (InputError, OSError):
        return False


def moved_paths(provenance: Provenance, directory: Path) -> dict[str, str]:
    """Return the new path for each of the provenance's that has one, given the directory in which it lies now."""
    old_directory = provenance.config["output"].get("directory")
    new_directory = os.path.abspath(directory)
    if not old_directory or os.path.realpath(old_directory) == os.path.realpath(new_directory):
        return {}
    moved = {old_directory: new_directory}
    for file in provenance.inputs:
        relative = os.path.relpath(file["path"], old_directory)
        place = os.path.abspath(os.path.join(new_directory, relative))
        if _has_moved_to(file, Path(place)):
            moved[file["path"]] = place
    return moved
