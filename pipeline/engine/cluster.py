"""Tasks on dask.distributed. They carry paths; the data come from a file system that all workers share."""

import contextlib
import itertools
import logging
import queue
import signal
import sys
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from importlib.machinery import ModuleSpec
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any

import dask
import distributed

from ..config.schema import Compute
from ..errors import InputError, RunError
from ..text import require_file
from .checkpoints import Checkpointer
from .passes import Pass
from .queues import LOOPBACK, queue_cluster, submit_jobs
from .resources import granted_cpus, local_share
from .tiles import Piece
from .workspace import Consumer, Workspace

_DEFAULT_JOBS = 2
_SETTINGS = {
    # Mapped pages of a cube count as a worker's memory, though they cost none.
    **{f"distributed.worker.memory.{step}": False for step in ("target", "spill", "pause", "terminate")},
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.limit": "1h",
    "distributed.scheduler.allowed-failures": 5,
    # Nothing of ours is served over HTTP, which TLS would not cover.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}


@dataclass(frozen=True, eq=False, repr=False)
class _Call:
    """A function with its piece. Unlike a partial function, Dask does not search it for keys.

    Dask names a task by its repr, which must therefore not print the function's arrays.
    """

    function: Callable[[Piece], Any]
    piece: Piece

    def __call__(self) -> Any:
        return self.function(self.piece)


class ClusterWorkspace(Workspace):
    """A workspace whose tasks go to a dask.distributed client. It waits `timeout` seconds for a worker."""

    def __init__(
        self,
        client: Any,
        timeout: float,
        workers: int,
        task_bytes: int,
        scratch: Path,
        checkpointer: Checkpointer | None,
    ) -> None:
        super().__init__(workers, task_bytes, scratch, checkpointer)
        self.client = client
        self.timeout = timeout

    def _next_done(self, finished: "queue.Queue[Any]") -> Any:
        """Wait for the next finished future, but give up once the cluster has been without workers for too long."""
        last_seen = time.monotonic()
        while True:
            with contextlib.suppress(queue.Empty):
                return finished.get(timeout=min(self.timeout, 2.0))
            if self.client.nthreads():
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > self.timeout:
                raise RunError(
                    f"no worker came for {self.timeout:g} s. "
                    "Check the queue and its job logs, or raise compute.timeout."
                )

    def execute(self, step: Pass, pieces: Sequence[Piece], consume: Consumer) -> None:
        """Submit a few tasks for each thread at a time, so that results never pile up on the workers."""
        finished: queue.Queue[Any] = queue.Queue()
        running: dict[Any, Piece] = {}
        waiting = enumerate(pieces)
        name = uuid.uuid4().hex
        try:
            while True:
                for index, piece in itertools.islice(waiting, max(4 * self.workers - len(running), 0)):
                    future = self.client.submit(_Call(step.function, piece), key=f"coldens-{name}-{index}", pure=False)
                    running[future] = piece
                    future.add_done_callback(finished.put)
                if not running:
                    return
                future = self._next_done(finished)
                consume(running.pop(future), future.result())
                future.release()
        except distributed.KilledWorker:
            raise RunError(
                "workers keep dying on one chunk, perhaps for lack of memory. "
                "Lower compute.memory or ask the queue for more."
            ) from None
        finally:
            with contextlib.suppress(Exception):
                self.client.cancel(list(running))


def _connect(compute: Compute) -> Any:
    """Return a client of the existing scheduler that the config names."""
    if compute.scheduler_file:
        require_file(compute.scheduler_file)
        where = {"scheduler_file": str(compute.scheduler_file)}
    else:
        where = {"address": compute.scheduler}
    try:
        return distributed.Client(**where, timeout=min(compute.timeout, 30), set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"compute: no Dask scheduler answers at {compute.scheduler_file or compute.scheduler} ({error})."
        ) from None


@contextlib.contextmanager
def _deaf_to_interrupts() -> Iterator[None]:
    """Make processes that start in this context ignore Ctrl-C, which reaches all processes of a terminal."""
    # Starting the resource tracker later would lift the signal mask that they inherit.
    resource_tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextlib.contextmanager
def _without_main_script() -> Iterator[None]:
    """Keep new worker processes from running the user's script again.

    Python's multiprocessing imports the main script in each process that it spawns, so a script without
    `if __name__ == "__main__"` would start itself over. It skips a package's `__main__`, and no task needs the script.
    """
    main = sys.modules["__main__"]
    spec = getattr(main, "__spec__", None)
    main.__spec__ = ModuleSpec("coldens.pipeline.__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec


def _start_processes(workers: int, stack: contextlib.ExitStack) -> Any:
    """Return a cluster of single-threaded processes on this machine, which listens on the loopback address only."""
    # This lasts as long as the cluster, since a worker that dies is replaced.
    stack.enter_context(_without_main_script())
    with _deaf_to_interrupts():
        cluster = distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=0,
            # A worker that is shut down in mid-heartbeat logs a traceback. A task's own errors are raised here.
            silence_logs=logging.CRITICAL,
            host=LOOPBACK,
            dashboard_address=f"{LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
        )
        return stack.enter_context(cluster)


@contextlib.contextmanager
def open_cluster(compute: Compute, scratch: Path, checkpointer: Checkpointer | None) -> Iterator[ClusterWorkspace]:
    """Yield a workspace on an existing scheduler, on local processes, or on the jobs of a queue."""
    kind = compute.scheduler.lower()
    with contextlib.ExitStack() as stack:
        if compute.scheduler_file or ":" in kind:
            client = stack.enter_context(_connect(compute))
            threads = client.nthreads().values()
            workers = compute.workers or max(sum(threads), _DEFAULT_JOBS)
            task_bytes = compute.budget // (2 * max(threads, default=1))
        else:
            stack.enter_context(dask.config.set(_SETTINGS))
            if kind == "processes":
                workers = compute.workers or granted_cpus()
                task_bytes = local_share(compute, workers)
                cluster = _start_processes(workers, stack)
            else:
                cluster, cores = queue_cluster(kind, compute, scratch)
                stack.callback(cluster.close)
                jobs = compute.workers or _DEFAULT_JOBS
                workers = jobs * cores
                task_bytes = compute.budget // (2 * cores)
                submit_jobs(cluster, kind, jobs)
            client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        yield ClusterWorkspace(client, compute.timeout, workers, task_bytes, scratch, checkpointer)
