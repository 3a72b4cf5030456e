"""Fingerprints of input files, cheap enough to take on every run."""

import hashlib
import os
import stat
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple, TypedDict

from ..errors import InputError, changed_meanwhile
from ..text import require_file

# A larger file is only sampled, in evenly spaced blocks. Its time stamp covers what lies between them.
_MOST_BYTES_READ_WHOLE = 1 << 24
_SAMPLED_BLOCKS = 128
_BLOCK_BYTES = 1 << 14


class Fingerprint(TypedDict):
    """A file as a run found it. provenance.json lists these as `inputs`."""

    path: str
    bytes: int
    modified_ns: int
    sha256: str
    sampled: bool  # whether the checksum is of a sample of the file only


def _bytes_to_hash(path: Path, size: int) -> Iterator[bytes]:
    with path.open("rb", buffering=0) as file:
        if size <= _MOST_BYTES_READ_WHOLE:
            yield file.read(size)
            return
        for block in range(_SAMPLED_BLOCKS):
            offset = (size - _BLOCK_BYTES) * block // (_SAMPLED_BLOCKS - 1)
            yield os.pread(file.fileno(), _BLOCK_BYTES, offset)


def fingerprint(path: Path) -> Fingerprint:
    """Return the fingerprint of a file, or of a CASA image's folder."""
    if (path / "table.dat").is_file():
        files = sorted(file for file in path.rglob("*") if file.is_file() and file.name != "table.lock")
    else:
        require_file(path)
        files = [path]
    sizes = [file.stat().st_size for file in files]
    digest = hashlib.sha256()
    for file, size in zip(files, sizes, strict=True):
        for part in _bytes_to_hash(file, size):
            digest.update(part)
    return {
        "path": str(path),
        "bytes": sum(sizes),
        "modified_ns": max(file.stat().st_mtime_ns for file in files),
        "sha256": digest.hexdigest(),
        "sampled": max(sizes) > _MOST_BYTES_READ_WHOLE,
    }


def identity(file: Fingerprint) -> list[int | str | None]:
    """Return what must be equal for two fingerprints to be of the same data."""
    return [file["bytes"], file["sha256"], file["modified_ns"] if file["sampled"] else None]


def is_unchanged(file: Fingerprint) -> bool:
    """Return whether a file is still as its fingerprint says."""
    try:
        return identity(fingerprint(Path(file["path"]))) == identity(file)
    except (InputError, OSError):
        return False


def changes(before: Iterable[Fingerprint], now: Iterable[Fingerprint]) -> list[str]:
    """Return a warning for each file that is not as an earlier run found it."""
    earlier_by_path = {file["path"]: file for file in before}
    warnings = []
    for file in now:
        earlier = earlier_by_path.get(file["path"], file)
        if identity(earlier) == identity(file):
            continue
        has_same_sample = earlier["bytes"] == file["bytes"] and earlier["sha256"] == file["sha256"]
        verdict = "may have changed (its time stamp has)" if has_same_sample else "has changed"
        warnings.append(f"{file['path']} {verdict} since the run that wrote this config, so the maps may differ.")
    return warnings


class _Stamp(NamedTuple):
    """What shows that a file was touched. Unlike its modification time, these cannot be set back."""

    inode: int
    status_changed_ns: int


def _stamp_of(file: Fingerprint) -> _Stamp | None:
    """Return None for a folder, whose stamp says nothing of its files, and for a file that is gone."""
    try:
        status = os.stat(file["path"])
    except OSError:
        return None
    if stat.S_ISDIR(status.st_mode):
        return None
    return _Stamp(status.st_ino, status.st_ctime_ns)


class Watch:
    """Notices an input that changes during a run."""

    def __init__(self, inputs: list[Fingerprint]) -> None:
        self.inputs = inputs
        self._stamps = [_stamp_of(file) for file in inputs]

    def check(self) -> None:
        """Raise InputError if any input has changed."""
        for index, file in enumerate(self.inputs):
            earlier = self._stamps[index]
            current = _stamp_of(file)
            if current is not None and current == earlier:
                continue
            was_replaced = current is not None and earlier is not None and current.inode != earlier.inode
            # Of a large file that was replaced, a sample does not show that it is the same.
            if (was_replaced and file["sampled"]) or not is_unchanged(file):
                raise changed_meanwhile(file["path"])
            self._stamps[index] = current
