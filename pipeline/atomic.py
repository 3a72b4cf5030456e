"""Atomic writing: a file is either complete or as it was before, even after a kill or on a full disk."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield the path of a draft to write, and rename it to `path` if the block ends without an error.

    A symbolic link is followed, and a file that is replaced keeps its permissions.
    """
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".coldens-{uuid.uuid4().hex}.part")
    try:
        yield draft
        if target.exists():
            shutil.copymode(target, draft)
            # The old file goes only once the new one would survive a power cut.
            flush_to_disk(draft)
        draft.replace(target)
    except OSError as error:
        if error.filename and os.fspath(error.filename) == os.fspath(draft):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        raise
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def flush_to_disk(path: Path) -> None:
    """Wait until a file's content is on the disk."""
    with path.open("rb") as file:
        os.fsync(file.fileno())


def write_bytes(path: Path, content: bytes) -> None:
    """Write a file atomically."""
    with replacing(path) as draft:
        draft.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    """Write a UTF-8 file atomically. What cannot be encoded, as in some file names, becomes a question mark."""
    write_bytes(path, text.encode("utf-8", "replace"))
