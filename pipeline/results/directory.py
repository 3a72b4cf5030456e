"""The output directory, which contains a complete result or says that it does not.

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

from ..atomic import flush_to_disk
from ..config.values import PROVENANCE
from ..errors import InputError
from ..notes import log
from .locking import DirectoryLock, is_locked
from .ownership import derived_files, holds, own_files, set_aside

MARKER = "INCOMPLETE"
_MARKER_TEXT = "This coldens run has not finished. Repeat its command to carry on.\n"
_WORK_FOLDER = ".coldens"
# The failures of mkdir that another choice of directory would avoid.
_UNUSABLE_PATH = (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR, errno.EEXIST)


def _is_real_folder(path: Path) -> bool:
    return path.is_dir() and not path.is_symlink()


def _remove(path: Path) -> None:
    if _is_real_folder(path):
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _move_contents(folder: Path, target_folder: Path) -> None:
    """Move all that is in a folder into another, provenance.json last. The user's files there stay."""
    for path in sorted(folder.iterdir(), key=lambda path: path.name == PROVENANCE):
        target = target_folder / path.name
        # A folder with a suffix is a Zarr store, which is replaced as a whole.
        is_species_folder = path.is_dir() and not path.suffix
        if is_species_folder and _is_real_folder(target):
            _move_contents(path, target)
            path.rmdir()
        else:
            set_aside(target)
            path.rename(target)


def _is_marked(path: Path) -> bool:
    # A user's file may have the marker's name.
    return holds(path / MARKER, _MARKER_TEXT.encode())


def is_complete(path: Path) -> bool:
    """Return whether a directory contains a finished result."""
    return (path / PROVENANCE).is_file() and not _is_marked(path)


def is_at_work(path: Path) -> bool:
    """Return whether a run seems to be writing to a directory."""
    return is_locked(path / _WORK_FOLDER)


class OutputDirectory:
    """A context in which one run has the directory to itself.

    The run calls `begin`, writes its files to `staging`, and calls `publish`.

    Attributes
    ----------
    staging
        The folder for the new result's files.
    scratch
        The folder for working data, which is removed on the way out.
    checkpoints
        The folder for finished chunks, which is kept if the run fails.
    was_interrupted
        Whether an earlier run left the directory unfinished.
    """

    def __init__(self, path: Path, overwrite: bool) -> None:
        self.path = path
        self.overwrite = overwrite
        self.work = path / _WORK_FOLDER
        self.staging = self.work / "new"
        self.scratch = self.work / "scratch"
        self.checkpoints = self.work / "checkpoints"
        self.was_interrupted = False
        self._committed = self.work / "ready"
        self._lock = DirectoryLock(self.work, path)
        self._created_folders: list[Path] = []

    def __enter__(self) -> Self:
        self._created_folders = [folder for folder in (self.path, *self.path.parents) if not os.path.exists(folder)]
        self.was_interrupted = os.path.exists(self.work)
        try:
            self.work.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
        except OSError as error:
            if error.errno not in _UNUSABLE_PATH:
                raise
            raise InputError(
                f"{self.path}: cannot be an output directory: {error.strerror}. Choose another with -o."
            ) from None
        if self._committed.is_dir():
            self._move_into_place(is_resumed=True)
        _remove(self.staging)
        _remove(self.scratch)
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        with contextlib.suppress(OSError):
            self._tidy_up(error)
        self._lock.release()
        # A network file system keeps the lock's file for as long as it is open.
        with contextlib.suppress(OSError):
            self.work.rmdir()

    def refuse_if_taken(self) -> None:
        """Raise InputError if the directory contains a result that may not be replaced."""
        if self._has_provenance() and not self.overwrite:
            raise InputError(
                f"{self.path}: already holds a result. "
                "Pass --overwrite to replace it, or choose another directory with -o."
            )

    def begin(self, names: Collection[str], inputs: Collection[Path]) -> None:
        """Make sure that files of these names can be written without losing an input, or anything unasked."""
        targets = [self.path / name for name in names]
        replaced = [path for path in (*targets, *own_files(self.path)) if path.exists()]
        for path in inputs:
            # Not by name, which a file system may match in any case.
            if path.exists() and any(path.samefile(other) for other in replaced):
                raise InputError(
                    f"{path}: this input would be replaced by the result. Choose another directory with -o."
                )
        for target in targets:
            if os.path.lexists(target) and not self.overwrite:
                raise InputError(
                    f"{target}: already exists. Pass --overwrite to replace it, or choose another directory with -o."
                )
        self.staging.mkdir()
        if not self._has_provenance():
            self._mark()

    def publish(self) -> None:
        """Commit the staged result, and move it into the place of any old one."""
        if self._has_provenance():
            # The old result goes only once the new one would survive a power cut.
            for path in self.staging.rglob("*"):
                if path.is_file():
                    flush_to_disk(path)
        self.staging.rename(self._committed)
        self._move_into_place(is_resumed=False)

    def _has_provenance(self) -> bool:
        return (self.path / PROVENANCE).exists()

    def _mark(self) -> None:
        if not os.path.lexists(self.path / MARKER):
            draft = self.work / MARKER
            draft.write_text(_MARKER_TEXT)
            draft.replace(self.path / MARKER)

    def _unmark(self) -> None:
        if _is_marked(self.path):
            _remove(self.path / MARKER)

    def _move_into_place(self, *, is_resumed: bool) -> None:
        if (self._committed / PROVENANCE).exists():
            self._mark()
            # After a kill among the renames, the maps in place are the new ones.
            if not is_resumed or self._has_provenance():
                self._remove_old_result()
            _move_contents(self._committed, self.path)
        self._unmark()
        self._committed.rmdir()

    def _remove_old_result(self) -> None:
        old_files = own_files(self.path)
        stale = [str(path.relative_to(self.path)) for path in derived_files(self.path, old_files)]
        if stale:
            log.warning(
                "%s: the maps are new, but these files date from the old ones: %s. Make them again or delete them.",
                self.path,
                ", ".join(stale),
            )
        for path in old_files:
            _remove(path)
            if path.parent != self.path:
                with contextlib.suppress(OSError):
                    path.parent.rmdir()
        set_aside(self.path / PROVENANCE)

    def _tidy_up(self, error: BaseException | None) -> None:
        """Remove the work folder, unless a repeat of the command can carry on from what is in it."""
        shutil.rmtree(self.staging, ignore_errors=True)
        shutil.rmtree(self.scratch, ignore_errors=True)
        can_resume = error is not None and any(self.checkpoints.rglob("*.chunk"))
        if can_resume or self._committed.exists():
            return
        shutil.rmtree(self.work, ignore_errors=True)
        if isinstance(error, InputError) and self._created_folders:
            self._unmark()
            for folder in self._created_folders:
                folder.rmdir()
