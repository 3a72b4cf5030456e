"""Tasks on dask.distributed. They carry paths; the data come from a file system that all workers share."""

import contextlib
import itertools
import logging
import queue
import shutil
import signal
import sys
import time
import uuid
from collections.abc import Iterator, Sequence
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any

import dask
import distributed

from ..config.schema import Compute
from ..errors import InputError, RunError
from ..text import require_file
from .resources import QUEUES, granted_cpus, local_share, site_options
from .threads import Threads
from .workspace import Consumer, Task

log = logging.getLogger("coldens")
_LOOPBACK = "127.0.0.1"
_DEFAULT_JOBS = 2
# A worker's interpreter and libraries, beyond the budget for chunks.
_WORKER_OVERHEAD = 10**9
_SUBMITTERS = {"slurm": "sbatch", "pbs": "qsub", "sge": "qsub", "lsf": "bsub", "htcondor": "condor_submit"}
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


class _Call:
    """Keeps Dask from looking into a task's arguments."""

    def __init__(self, task: Task) -> None:
        self.task = task

    def __call__(self) -> Any:
        return self.task()


class Distributed(Threads):
    def __init__(self, client: Any, workers: int, task_bytes: int, scratch: Path, timeout: float) -> None:
        super().__init__(workers, task_bytes, scratch)
        self.client, self.timeout = client, timeout

    def _next_done(self, finished: "queue.Queue[Any]") -> Any:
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

    def execute(self, tasks: Sequence[Task], label: str, consume: Consumer) -> None:
        """A few tasks per thread are out at a time, so that results never pile up on the workers."""
        finished: queue.Queue[Any] = queue.Queue()
        running: dict[Any, int] = {}
        waiting, name = iter(range(len(tasks))), uuid.uuid4().hex
        try:
            while True:
                for index in itertools.islice(waiting, max(4 * self.workers - len(running), 0)):
                    future = self.client.submit(_Call(tasks[index]), key=f"coldens-{name}-{index}", pure=False)
                    running[future] = index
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


def _queue_cluster(kind: str, compute: Compute, scratch: Path) -> tuple[Any, int]:
    """A dask-jobqueue cluster, and the threads in each job. It spans nodes, so it gets throwaway TLS credentials."""
    try:
        import dask_jobqueue
    except ImportError:
        raise InputError(
            "compute.scheduler: queues need dask-jobqueue. Install it: pip install 'coldens[cluster]'."
        ) from None
    if not shutil.which(_SUBMITTERS[kind]):
        raise InputError(
            f"compute.scheduler: there is no {_SUBMITTERS[kind]} here. Run on a node that can submit {kind} jobs."
        )
    private = scratch / "cluster"
    private.mkdir(mode=0o700, parents=True, exist_ok=True)
    options = {
        "cores": 1,
        "processes": 1,
        "memory": f"{compute.budget + _WORKER_OVERHEAD}B",
        "security": True,
        "shared_temp_directory": str(private),
        "log_directory": str(scratch.parents[1] / "job-logs"),
        "job_name": "coldens",
        "python": sys.executable,
        **({"disk": "1GB"} if kind == "htcondor" else {}),
        **site_options(kind, compute.options),
    }
    # dask-jobqueue's names for them.
    if kind in ("lsf", "sge") and "account" in options:
        options.setdefault("project", options.pop("account"))
    elif kind == "pbs" and "project" in options:
        options["job_extra_directives"] = [*options.get("job_extra_directives", []), f"-P {options.pop('project')}"]
    options["scheduler_options"] = {
        "dashboard": False,
        "dashboard_address": f"{_LOOPBACK}:0",
        **options.get("scheduler_options", {}),
    }
    options["worker_extra_args"] = [
        "--no-dashboard",
        "--dashboard-address",
        f"{_LOOPBACK}:0",
        "--memory-limit",
        "0",
        *options.get("worker_extra_args", []),
    ]
    try:
        return getattr(dask_jobqueue, QUEUES[kind])(**options), int(options["cores"])
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"compute.options: dask-jobqueue refuses them: {str(error.__cause__ or error).splitlines()[0]}"
        ) from None


def _connect(compute: Compute) -> Any:
    if compute.scheduler_file:
        require_file(compute.scheduler_file)
    where = (
        {"scheduler_file": str(compute.scheduler_file)} if compute.scheduler_file else {"address": compute.scheduler}
    )
    try:
        return distributed.Client(**where, timeout=min(compute.timeout, 30), set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"compute: no Dask scheduler answers at {compute.scheduler_file or compute.scheduler} ({error})."
        ) from None


@contextlib.contextmanager
def _deaf_to_interrupts() -> Iterator[None]:
    """Ctrl-C reaches every process of the terminal. Those started in here inherit a mask, and leave it to this one."""
    # Starting it would lift the mask.
    resource_tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextlib.contextmanager
def open_cluster(compute: Compute, scratch: Path) -> Iterator[Distributed]:
    kind = compute.scheduler.lower()
    with contextlib.ExitStack() as stack:
        if compute.scheduler_file or ":" in kind:
            client = stack.enter_context(_connect(compute))
            workers = compute.workers or max(sum(client.nthreads().values()), _DEFAULT_JOBS)
            share = compute.budget // (2 * max(client.nthreads().values(), default=1))
        else:
            stack.enter_context(dask.config.set(_SETTINGS))
            if kind == "processes":
                workers = compute.workers or granted_cpus()
                share = local_share(compute, workers)
                addresses = {
                    "host": _LOOPBACK,
                    "dashboard_address": f"{_LOOPBACK}:0",
                    "scheduler_kwargs": {"dashboard": False},
                }
                options = {
                    "n_workers": workers,
                    "threads_per_worker": 1,
                    "memory_limit": 0,
                    "silence_logs": logging.ERROR,
                }
                with _deaf_to_interrupts():
                    cluster = stack.enter_context(distributed.LocalCluster(**addresses, **options))
            else:
                cluster, cores = _queue_cluster(kind, compute, scratch)
                stack.callback(cluster.close)
                jobs = compute.workers or _DEFAULT_JOBS
                workers, share = jobs * cores, compute.budget // (2 * cores)
                log.info("Submitting %d %s jobs.", jobs, kind)
                try:
                    cluster.scale(jobs=jobs)
                    # It submits at once, so that a refusal shows here. Without it, that ends in a time-out.
                    if submit := getattr(cluster, "_correct_state", None):
                        cluster.sync(submit)
                except RuntimeError as error:
                    raise InputError(
                        f"compute.options: the queue refused the job: {str(error).strip().splitlines()[-1]}"
                    ) from None
            client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        yield Distributed(client, workers, share, scratch, compute.timeout)
