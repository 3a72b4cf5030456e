"""Fingerprints of input files, cheap enough to take on every run."""

import hashlib
import os
import stat
from pathlib import Path
from typing import Any

from ..errors import InputError, changed_meanwhile
from ..text import require_file

# Larger files are sampled in this many blocks; their time stamp covers what lies between.
_WHOLE_BYTES = 1 << 24
_BLOCKS, _BLOCK_BYTES = 128, 1 << 14


def _add_file(path: Path, digest: Any) -> bool:
    """Returns whether all of it went in."""
    size = path.stat().st_size
    with path.open("rb", buffering=0) as file:
        if size <= _WHOLE_BYTES:
            digest.update(file.read(size))
            return True
        for block in range(_BLOCKS):
            digest.update(os.pread(file.fileno(), _BLOCK_BYTES, (size - _BLOCK_BYTES) * block // (_BLOCKS - 1)))
    return False


def fingerprint(path: Path) -> dict[str, Any]:
    """Of a file, or of a CASA image's folder."""
    if (path / "table.dat").is_file():
        files = sorted(file for file in path.rglob("*") if file.is_file() and file.name != "table.lock")
    else:
        require_file(path)
        files = [path]
    digest = hashlib.sha256()
    whole = [_add_file(file, digest) for file in files]
    return {
        "path": str(path),
        "bytes": sum(file.stat().st_size for file in files),
        "modified_ns": max(file.stat().st_mtime_ns for file in files),
        "sha256": digest.hexdigest(),
        "sampled": not all(whole),
    }


def identity(found: dict[str, Any]) -> list[Any]:
    """What must be equal for two fingerprints to be of the same data."""
    return [found["bytes"], found["sha256"], found["modified_ns"] if found["sampled"] else None]


def changes(before: list[dict[str, Any]], now: list[dict[str, Any]]) -> list[str]:
    """A warning for each file that is not as an earlier run found it."""
    earlier, warnings = {found["path"]: identity(found) for found in before}, []
    for found in now:
        then = earlier.get(found["path"], identity(found))
        if then != identity(found):
            doubt = "may have changed (its time stamp has)" if then[:2] == identity(found)[:2] else "has changed"
            warnings.append(f"{found['path']} {doubt} since the run that wrote this config, so the maps may differ.")
    return warnings


class Watch:
    """Notices an input that changes during a run."""

    def __init__(self, inputs: list[dict[str, Any]]) -> None:
        self.inputs = inputs
        self.stamps = [self._stamp(found) for found in inputs]

    @staticmethod
    def _stamp(found: dict[str, Any]) -> tuple[int, int] | None:
        """Unlike the time of a change, these cannot be set back."""
        try:
            status = os.stat(found["path"])
        except OSError:
            return None
        return None if stat.S_ISDIR(status.st_mode) else (status.st_ino, status.st_ctime_ns)

    def check(self) -> None:
        for index, found in enumerate(self.inputs):
            if (stamp := self._stamp(found)) is None or stamp != self.stamps[index]:
                # Of a large file that was replaced, a sample does not show that it is the same.
                replaced = found["sampled"] and stamp and stamp[0] != (self.stamps[index] or stamp)[0]
                if replaced or not is_unchanged(found):
                    raise changed_meanwhile(found["path"])
                self.stamps[index] = stamp


def is_unchanged(found: dict[str, Any]) -> bool:
    try:
        return identity(fingerprint(Path(found["path"]))) == identity(found)
    except (InputError, OSError):
        return False
