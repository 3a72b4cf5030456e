"""Choosing where tasks run: on threads, on a cluster that the config names, or on the user's own Dask scheduler."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from ..config.schema import Compute
from ..errors import InputError, suggestion
from .checkpoints import Checkpointer
from .dask_source import current_client
from .lazy import DaskWorkspace
from .queues import QUEUES
from .resources import granted_cpus, local_share
from .tiles import MOST_PIXELS
from .workspace import Workspace


def uses_threads(compute: Compute) -> bool:
    name = compute.scheduler.lower()
    known = ["threads", "processes", *QUEUES]
    if name not in known and ":" not in name:
        raise InputError(
            f"compute.scheduler: '{compute.scheduler}' is none of {', '.join(known)}, nor an address such as "
            f"tcp://host:8786.{suggestion(name, known)}"
        )
    return name == "threads" and not compute.scheduler_file


def local_workspace(compute: Compute, scratch: Path | None, checkpointer: Checkpointer | None = None) -> Workspace:
    """Return a workspace on this machine's threads, whatever scheduler the config names."""
    workers = (compute.workers if uses_threads(compute) else None) or granted_cpus()
    return Workspace(workers, local_share(compute, workers), scratch, checkpointer)


def session_workspace(compute: Compute, *, has_dask_input: bool, most_pixels: int = MOST_PIXELS) -> DaskWorkspace:
    """Return a workspace on the Dask scheduler or client that is current in this Python session."""
    import dask.base

    get = dask.base.get_scheduler()
    client = current_client()
    # A plain function as the scheduler is commonly a guard against computing, which reading a file should not trip.
    if callable(dask.config.get("scheduler", None)) and not (client or has_dask_input):
        get = None
    local_workers = compute.workers or granted_cpus()
    workers = max(sum(client.nthreads().values()), local_workers) if client else local_workers
    return DaskWorkspace(workers, local_share(compute, local_workers), get, most_pixels)


@contextlib.contextmanager
def open_workspace(compute: Compute, scratch: Path, checkpointer: Checkpointer | None = None) -> Iterator[Workspace]:
    """Yield a workspace on the config's scheduler. Whatever it starts is stopped on the way out."""
    if uses_threads(compute):
        yield local_workspace(compute, scratch, checkpointer)
        return
    try:
        import distributed  # noqa: F401
    except ImportError:
        raise InputError(
            "compute.scheduler: clusters need dask.distributed. Install it: pip install 'coldens[cluster]'."
        ) from None
    from .cluster import open_cluster

    with open_cluster(compute, scratch, checkpointer) as workspace:
        yield workspace
