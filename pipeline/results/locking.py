"""A lock that lets one run at a time into a directory, also where flock fails or applies to one node only.

The holder keeps rewriting a small file, as a heartbeat. One that stays the same for a while was left by a run that
was killed.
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

# The time between two heartbeats, and the time without one after which the holder is taken for dead.
BEAT_SECONDS = 3.0
SILENT_SECONDS = 20.0
# Past this, no difference between two nodes' clocks explains a file's age.
_LONG_DEAD_SECONDS = 600.0
_HEARTBEAT_FILE = "owner"


def _read_heartbeat(path: Path) -> str:
    """Return "HOST PID TOKEN COUNT", or "" if there is none."""
    try:
        return path.read_text("utf-8", "replace")
    except OSError:
        return ""


def _age_seconds(path: Path) -> float:
    try:
        return time.time() - path.stat().st_mtime
    except OSError:
        return float("inf")


def _host_of(heartbeat: str) -> str:
    return heartbeat.partition(" ")[0]


def _has_ended_on_this_node(heartbeat: str) -> bool:
    """Return whether the heartbeat is of a process of this node that no longer runs."""
    host, _, rest = heartbeat.partition(" ")
    pid = rest.partition(" ")[0]
    if host != socket.gethostname() or not pid.isdigit():
        return False
    import psutil

    try:
        return bool(psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return True


def is_locked(folder: Path) -> bool:
    """Return whether a run seems to have the lock. This writes nothing, and does not wait."""
    path = folder / _HEARTBEAT_FILE
    is_recent = _age_seconds(path) < 3 * SILENT_SECONDS
    return is_recent and not _has_ended_on_this_node(_read_heartbeat(path))


class DirectoryLock:
    """The lock of the directory `name`, whose files are kept in `folder`."""

    def __init__(self, folder: Path, name: Path) -> None:
        self.folder = folder
        self.name = name
        self._heartbeat_path = folder / _HEARTBEAT_FILE
        self._identity = f"{socket.gethostname()} {os.getpid()} {uuid.uuid4().hex}"
        self._released = threading.Event()

    def acquire(self) -> None:
        """Take the lock, or raise Busy."""
        self._lock_file = os.open(self.folder / "lock", os.O_RDWR | os.O_CREAT, 0o666)
        try:
            has_flock = self._try_flock()
            self._clear_dead_holder(has_flock)
            heartbeat_file = os.open(self._heartbeat_path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
        except BaseException as error:
            os.close(self._lock_file)
            if isinstance(error, FileExistsError):
                raise self._busy() from None
            raise
        self._heart = threading.Thread(target=self._beat, args=(heartbeat_file,), daemon=True)
        self._heart.start()

    def release(self) -> None:
        """Give up the lock."""
        self._released.set()
        self._heart.join()
        with contextlib.suppress(OSError):
            self._heartbeat_path.unlink()
        os.close(self._lock_file)

    def _busy(self) -> Busy:
        return Busy(f"{self.name}: another run is writing here. Wait for it, or choose another directory with -o.")

    def _try_flock(self) -> bool:
        """Take the system's lock, and return whether the file system has such locks."""
        try:
            fcntl.flock(self._lock_file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise self._busy() from None
        except OSError:
            return False
        return True

    def _clear_dead_holder(self, has_flock: bool) -> None:
        """Remove the heartbeat of a run that was killed. Raise Busy if it is of one that still runs."""
        heartbeat = _read_heartbeat(self._heartbeat_path)
        is_surely_dead = (
            _age_seconds(self._heartbeat_path) > _LONG_DEAD_SECONDS
            or (has_flock and _host_of(heartbeat) == socket.gethostname())
            or _has_ended_on_this_node(heartbeat)
        )
        if not is_surely_dead:
            log.info("%s: waiting to see whether the run on %s is still at work.", self.name, _host_of(heartbeat))
            deadline = time.monotonic() + SILENT_SECONDS
            while time.monotonic() < deadline:
                time.sleep(BEAT_SECONDS / 10)
                latest = _read_heartbeat(self._heartbeat_path)
                if latest == heartbeat:
                    continue
                if latest:
                    raise self._busy()
                # The holder has finished, and removed the file itself.
                return
        self._heartbeat_path.unlink(missing_ok=True)

    def _beat(self, heartbeat_file: int) -> None:
        for count in itertools.count():
            with contextlib.suppress(OSError):
                os.pwrite(heartbeat_file, f"{self._identity} {count}".encode(), 0)
                # Other nodes see it only once it is flushed. A short run is spared the wait.
                if count > 0:
                    os.fsync(heartbeat_file)
            if self._released.wait(BEAT_SECONDS):
                break
        os.close(heartbeat_file)
