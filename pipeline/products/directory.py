"""An output directory holds a complete result or says that it does not.

A result is written beside the old one, and a single rename commits it. Moving its files into place comes
after that, and whoever next opens the directory finishes a move that was cut short.
"""

import contextlib
import logging
import os
import shutil
from collections.abc import Collection
from pathlib import Path
from types import TracebackType
from typing import Self

from ..errors import InputError
from .record import PROVENANCE, read_record

MARKER = "INCOMPLETE"
_MARKER_TEXT = "This coldens run has not finished. Repeat its command to carry on.\n"


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def is_complete(path: Path) -> bool:
    return (path / PROVENANCE).is_file() and not (path / MARKER).exists()


class OutputDirectory:
    """A context that holds the directory's lock."""

    def __init__(self, path: Path, overwrite: bool) -> None:
        self.path, self.overwrite, self.work = path, overwrite, path / ".coldens"
        self.staging, self.scratch, self.checkpoints = (
            self.work / "new",
            self.work / "scratch",
            self.work / "checkpoints",
        )
        self._ready = self.work / "ready"
        self.was_interrupted = False

    def __enter__(self) -> Self:
        import filelock

        self._created = [folder for folder in (self.path, *self.path.parents) if not os.path.exists(folder)]
        self.was_interrupted = os.path.exists(self.work)
        self._lock = filelock.FileLock(self.work / "lock", timeout=0)
        try:
            self.work.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"{self.path}: another run is writing here. Wait for it, or choose another directory with -o."
            ) from None
        except NotImplementedError:
            logging.getLogger("coldens").warning(
                "%s: its file system has no locks, so do not start a second run on it.", self.path
            )
        except (PermissionError, NotADirectoryError, FileExistsError) as error:
            raise InputError(
                f"{self.path}: cannot be an output directory: {error.strerror}. Choose another with -o."
            ) from None
        if self._ready.is_dir():
            self._move_into_place()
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
                    _remove(self.path / MARKER)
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

    def _old_files(self) -> list[str]:
        with contextlib.suppress(InputError):
            return [
                name
                for name in read_record(self.path).get("files", [])
                if Path(name).name == name and name not in ("", "..")
            ]
        return []

    def begin(self, names: Collection[str], inputs: Collection[Path]) -> None:
        """Make sure that these files can be written without losing anything unasked."""
        doomed = {Path(os.path.realpath(self.path)) / name for name in (*names, *self._old_files())}
        for path in inputs:
            if Path(os.path.realpath(path)) in doomed or Path(os.path.realpath(path.parent)) / path.name in doomed:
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
            (self.path / MARKER).write_text(_MARKER_TEXT)

    def publish(self) -> None:
        if (self.path / PROVENANCE).exists():
            # The old result goes only once the new one would survive a power cut.
            for path in (path for path in self.staging.rglob("*") if path.is_file()):
                with path.open("rb") as file:
                    os.fsync(file.fileno())
        self.staging.rename(self._ready)
        self._move_into_place()

    def _move_into_place(self) -> None:
        if (self._ready / PROVENANCE).exists():
            (self.path / MARKER).write_text(_MARKER_TEXT)
            for name in (*self._old_files(), PROVENANCE):
                _remove(self.path / name)
            for path in sorted(self._ready.iterdir(), key=lambda path: path.name == PROVENANCE):
                _remove(self.path / path.name)
                path.rename(self.path / path.name)
        _remove(self.path / MARKER)
        self._ready.rmdir()
