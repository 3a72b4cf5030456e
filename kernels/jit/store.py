"""Files in the user's cache folder, which many processes may fill at once."""

import contextlib
import fcntl
import functools
import hashlib
import logging
import os
import stat
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

# No kernel takes this long to compile; a process that holds its lock for longer is stuck.
_PATIENCE_SECONDS = 180.0
_POLL_SECONDS = 0.05
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def cache_directory() -> Path:
    """Return the folder for compiled kernels and model grids."""
    if chosen := os.environ.get("COLDENS_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "coldens"


def read_checked(path: Path) -> bytes | None:
    """Return what `write_checked` stored, or None if it is absent or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    payload = stored[_CHECKSUM_BYTES:]
    return payload if hashlib.sha256(payload).digest() == stored[:_CHECKSUM_BYTES] else None


def write_checked(path: Path, payload: bytes) -> None:
    """Store bytes under a checksum, atomically. A file that cannot be written only costs time."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder) / path.name
            draft.write_bytes(hashlib.sha256(payload).digest() + payload)
            draft.chmod(draft.stat().st_mode & 0o755)
            draft.replace(path)


@functools.cache
def _warn_once_of_other_writers(place: Path) -> None:
    logging.getLogger("coldens").warning(
        "Another user can write to %s, so the cache is not used and every run compiles. "
        "Make it yours alone (chmod -R go-w), or set COLDENS_CACHE_DIR.",
        place,
    )


def is_private(path: Path) -> bool:
    """Return whether only this user, or root, can have written a file of the cache. Loading one runs its code."""
    for place in (path.parent.parent, path.parent, path):
        try:
            status = place.stat()
        except OSError:
            continue
        if status.st_uid not in (0, os.geteuid()) or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
            _warn_once_of_other_writers(place)
            return False
    return True


def has_room_for(path: Path) -> bool:
    """Make the cache's folders for a file, and return whether it may be written there."""
    with contextlib.suppress(OSError):
        for folder in (path.parent.parent, path.parent):
            folder.mkdir(0o755, parents=True, exist_ok=True)
    return is_private(path) and os.access(path.parent, os.W_OK)


def read_cached(path: Path) -> bytes | None:
    """Return the contents of a file of the cache, or None if it is absent, damaged or open to other users."""
    return read_checked(path) if is_private(path) else None


def write_cached(path: Path, payload: bytes) -> None:
    """Store a file in the cache, if that can be written and is private."""
    if has_room_for(path):
        write_checked(path, payload)


def _lock(file: BinaryIO, patience: float) -> bool:
    """Take the lock on a file. Return False if another process still has it after `patience` seconds."""
    deadline = time.monotonic() + patience
    while True:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        except BlockingIOError:
            if time.monotonic() >= deadline:
                return False
            time.sleep(_POLL_SECONDS)


@contextlib.contextmanager
def claimed(path: Path, patience: float = _PATIENCE_SECONDS) -> Iterator[bool]:
    """Wait for any other process that is making a file of the cache, and keep others waiting.

    Yields False if one is still at it after `patience` seconds.
    """
    with contextlib.ExitStack() as open_files:
        is_ours = True
        # Where there are no locks, two processes only do the same work.
        with contextlib.suppress(OSError):
            if has_room_for(path):
                lock_file = open_files.enter_context(path.with_suffix(".lock").open("wb"))
                is_ours = _lock(lock_file, patience)
        yield is_ours
