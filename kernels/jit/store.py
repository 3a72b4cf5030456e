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

# No kernel takes this long to compile; a process that holds its lock for longer is stuck.
_PATIENCE_SECONDS = 180.0


def cache_directory() -> Path:
    """The folder for compiled kernels and model grids."""
    if chosen := os.environ.get("COLDENS_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "coldens"


def read_checked(path: Path) -> bytes | None:
    """What `write_checked` stored, or None if it is absent or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    return stored[32:] if hashlib.sha256(stored[32:]).digest() == stored[:32] else None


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
def _distrust(place: Path) -> None:
    logging.getLogger("coldens").warning(
        "Another user can write to %s, so the cache is not used and every run compiles. "
        "Make it yours alone (chmod -R go-w), or set COLDENS_CACHE_DIR.",
        place,
    )


def is_private(path: Path) -> bool:
    """Whether only this user, or root, can have written a file of the cache. Loading one runs its code."""
    for place in (path.parent.parent, path.parent, path):
        try:
            found = place.stat()
        except OSError:
            continue
        if found.st_uid not in (0, os.geteuid()) or found.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
            _distrust(place)
            return False
    return True


def has_room_for(path: Path) -> bool:
    """Make the cache's folders for a file. Returns whether it may be written there."""
    with contextlib.suppress(OSError):
        for folder in (path.parent.parent, path.parent):
            folder.mkdir(0o755, parents=True, exist_ok=True)
    return is_private(path) and os.access(path.parent, os.W_OK)


def read_cached(path: Path) -> bytes | None:
    return read_checked(path) if is_private(path) else None


def write_cached(path: Path, payload: bytes) -> None:
    if has_room_for(path):
        write_checked(path, payload)


@contextlib.contextmanager
def claimed(path: Path, patience: float = _PATIENCE_SECONDS) -> Iterator[bool]:
    """Wait for any other process that is making this file. Yields False if one still is."""
    with contextlib.ExitStack() as held:
        deadline, free = time.monotonic() + patience, True
        # Without locks, two processes only do the same work.
        with contextlib.suppress(OSError):
            file = held.enter_context(path.with_suffix(".lock").open("wb")) if has_room_for(path) else None
            while file:
                with contextlib.suppress(BlockingIOError):
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                if not (free := time.monotonic() < deadline):
                    break
                time.sleep(0.05)
        yield free
