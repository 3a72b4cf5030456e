"""One run at a time in a directory, also where flock fails or holds on one node only.

The holder keeps rewriting a small file. One that stays the same for a while was left by a run that was killed.
"""

import contextlib
import fcntl
import itertools
import os
import socket
import threading
import time
import uuid
from pathlib import Path

from ..errors import Busy
from ..notes import log

BEAT_SECONDS, SILENT_SECONDS = 3.0, 20.0
# Past this, no difference between two nodes' clocks explains a file's age.
_LONG_DEAD_SECONDS = 600.0


def _read(path: Path) -> str:
    try:
        return path.read_text("utf-8", "replace")
    except OSError:
        return ""


def _age(path: Path) -> float:
    try:
        return time.time() - path.stat().st_mtime
    except OSError:
        return float("inf")


def _has_ended_here(owner: str) -> bool:
    host, _, rest = owner.partition(" ")
    if host != socket.gethostname() or not (pid := rest.partition(" ")[0]).isdigit():
        return False
    import psutil

    try:
        return bool(psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return True


def is_locked(folder: Path) -> bool:
    """Whether a run seems to be at work. Writes nothing, and does not wait."""
    return _age(folder / "owner") < 3 * SILENT_SECONDS and not _has_ended_here(_read(folder / "owner"))


class DirectoryLock:
    def __init__(self, folder: Path, name: Path) -> None:
        self.folder, self.name, self.owner = folder, name, folder / "owner"
        self.identity, self.released = f"{socket.gethostname()} {os.getpid()} {uuid.uuid4().hex}", threading.Event()

    def _busy(self) -> Busy:
        return Busy(f"{self.name}: another run is writing here. Wait for it, or choose another directory with -o.")

    def _flock(self) -> bool:
        """Returns whether the file system has locks."""
        try:
            fcntl.flock(self.file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise self._busy() from None
        except OSError:
            return False
        return True

    def _outwait(self, has_flock: bool) -> None:
        earlier = _read(self.owner)
        on_this_node = earlier.startswith(f"{socket.gethostname()} ")
        if not (_age(self.owner) > _LONG_DEAD_SECONDS or (on_this_node and has_flock) or _has_ended_here(earlier)):
            log.info("%s: waiting to see whether the run on %s is still at work.", self.name, earlier.partition(" ")[0])
            until = time.monotonic() + SILENT_SECONDS
            while time.monotonic() < until:
                time.sleep(BEAT_SECONDS / 10)
                if (now := _read(self.owner)) != earlier:
                    if now:
                        raise self._busy()
                    return
        self.owner.unlink(missing_ok=True)

    def _beat(self, file: int) -> None:
        for count in itertools.count():
            with contextlib.suppress(OSError):
                os.pwrite(file, f"{self.identity} {count}".encode(), 0)
                # Other nodes see it only once it is flushed.
                if count:
                    os.fsync(file)
            if self.released.wait(BEAT_SECONDS):
                break
        os.close(file)

    def acquire(self) -> None:
        self.file = os.open(self.folder / "lock", os.O_RDWR | os.O_CREAT, 0o666)
        try:
            self._outwait(self._flock())
            owner = os.open(self.owner, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
        except BaseException as error:
            os.close(self.file)
            if isinstance(error, FileExistsError):
                raise self._busy() from None
            raise
        self.heart = threading.Thread(target=self._beat, args=(owner,), daemon=True)
        self.heart.start()

    def release(self) -> None:
        self.released.set()
        self.heart.join()
        with contextlib.suppress(OSError):
            self.owner.unlink()
        os.close(self.file)
