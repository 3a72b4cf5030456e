"""An output directory holds a complete result or says that it does not.

A result is written beside the old one, and a single rename commits it. Moving its files into place comes
after that, and whoever next opens the directory finishes a move that was cut short.
"""

import contextlib
import errno
import os
import shutil
from collections.abc import Collection
from pathlib import Path
from types import TracebackType
from typing import Self

from ..errors import InputError
from .locking import DirectoryLock, is_locked
from .ownership import holds, own_files, set_aside
from .provenance import PROVENANCE

MARKER, _WORK = "INCOMPLETE", ".coldens"
_MARKER_TEXT = "This coldens run has not finished. Repeat its command to carry on.\n"


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _merge(path: Path, target: Path) -> None:
    """A species' folder may also hold files of the user's, which stay."""
    if path.is_dir() and not path.suffix and target.is_dir() and not target.is_symlink():
        for inner in sorted(path.iterdir(), key=lambda inner: inner.name == PROVENANCE):
            _merge(inner, target / inner.name)
        path.rmdir()
    else:
        set_aside(target)
        path.rename(target)


def _is_marked(path: Path) -> bool:
    """A user's file may have the marker's name."""
    return holds(path / MARKER, _MARKER_TEXT.encode())


def is_complete(path: Path) -> bool:
    return (path / PROVENANCE).is_file() and not _is_marked(path)


def is_at_work(path: Path) -> bool:
    return is_locked(path / _WORK)


class OutputDirectory:
    """A context that holds the directory's lock."""

    def __init__(self, path: Path, overwrite: bool) -> None:
        self.path, self.overwrite, self.work = path, overwrite, path / _WORK
        self.staging, self.scratch, self.checkpoints = (
            self.work / "new",
            self.work / "scratch",
            self.work / "checkpoints",
        )
        self._ready = self.work / "ready"
        self.was_interrupted = False

    def __enter__(self) -> Self:
        self._created = [folder for folder in (self.path, *self.path.parents) if not os.path.exists(folder)]
        self.was_interrupted = os.path.exists(self.work)
        self._lock = DirectoryLock(self.work, self.path)
        try:
            self.work.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR, errno.EEXIST):
                raise
            raise InputError(
                f"{self.path}: cannot be an output directory: {error.strerror}. Choose another with -o."
            ) from None
        if self._ready.is_dir():
            self._move_into_place(is_fresh=False)
        for stale in (self.staging, self.scratch):
            _remove(stale)
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        with contextlib.suppress(OSError):
            for stale in (self.staging, self.scratch):
                shutil.rmtree(stale, ignore_errors=True)
            if not self._ready.exists() and (kind is None or not any(self.checkpoints.rglob("*.chunk"))):
                shutil.rmtree(self.work, ignore_errors=True)
                if isinstance(error, InputError) and self._created:
                    self._unmark()
                    for folder in self._created:
                        folder.rmdir()
        self._lock.release()
        # A network file system keeps the lock's file for as long as it is open.
        with contextlib.suppress(OSError):
            self.work.rmdir()

    def refuse_if_taken(self) -> None:
        if (self.path / PROVENANCE).exists() and not self.overwrite:
            raise InputError(
                f"{self.path}: already holds a result. "
                "Pass --overwrite to replace it, or choose another directory with -o."
            )

    def _mark(self) -> None:
        if not os.path.lexists(self.path / MARKER):
            (draft := self.work / MARKER).write_text(_MARKER_TEXT)
            draft.replace(self.path / MARKER)

    def _unmark(self) -> None:
        if _is_marked(self.path):
            _remove(self.path / MARKER)

    def begin(self, names: Collection[str], inputs: Collection[Path]) -> None:
        """Make sure that these files can be written without losing anything unasked."""
        doomed = [path for path in (*(self.path / name for name in names), *own_files(self.path)) if path.exists()]
        for path in inputs:
            # Not by name, which a file system may match in any case.
            if path.exists() and any(map(path.samefile, doomed)):
                raise InputError(
                    f"{path}: this input would be replaced by the result. Choose another directory with -o."
                )
        for name in names:
            if os.path.lexists(self.path / name) and not self.overwrite:
                raise InputError(
                    f"{self.path / name}: already exists. "
                    "Pass --overwrite to replace it, or choose another directory with -o."
                )
        self.staging.mkdir()
        if not (self.path / PROVENANCE).exists():
            self._mark()

    def publish(self) -> None:
        if (self.path / PROVENANCE).exists():
            # The old result goes only once the new one would survive a power cut.
            for path in (path for path in self.staging.rglob("*") if path.is_file()):
                with path.open("rb") as file:
                    os.fsync(file.fileno())
        self.staging.rename(self._ready)
        self._move_into_place(is_fresh=True)

    def _move_into_place(self, *, is_fresh: bool) -> None:
        if (self._ready / PROVENANCE).exists():
            self._mark()
            # After a kill among the renames, the maps in place are the new ones.
            if is_fresh or (self.path / PROVENANCE).exists():
                for path in own_files(self.path):
                    _remove(path)
                    if path.parent != self.path:
                        with contextlib.suppress(OSError):
                            path.parent.rmdir()
                set_aside(self.path / PROVENANCE)
            for path in sorted(self._ready.iterdir(), key=lambda path: path.name == PROVENANCE):
                _merge(path, self.path / path.name)
        self._unmark()
        self._ready.rmdir()
