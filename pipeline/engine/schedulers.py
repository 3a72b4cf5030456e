"""Where tasks run: on threads, or on a Dask cluster."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from ..config.schema import Compute
from ..errors import InputError, suggestion
from .resources import QUEUES, granted_cpus, local_share
from .threads import Threads
from .workspace import Workspace


def uses_threads(compute: Compute) -> bool:
    name, known = compute.scheduler.lower(), ["threads", "processes", *QUEUES]
    if name not in known and ":" not in name:
        raise InputError(
            f"compute.scheduler: '{compute.scheduler}' is none of {', '.join(known)}, nor an address such as "
            f"tcp://host:8786.{suggestion(name, known)}"
        )
    return name == "threads" and not compute.scheduler_file


def local_workspace(compute: Compute, scratch: Path | None) -> Workspace:
    workers = (compute.workers if uses_threads(compute) else None) or granted_cpus()
    return Threads(workers, local_share(compute, workers), scratch)


@contextlib.contextmanager
def open_workspace(compute: Compute, scratch: Path) -> Iterator[Workspace]:
    """The config's scheduler. Whatever it starts is stopped on the way out."""
    if uses_threads(compute):
        yield local_workspace(compute, scratch)
        return
    try:
        import distributed  # noqa: F401
    except ImportError:
        raise InputError(
            "compute.scheduler: clusters need dask.distributed. Install it: pip install 'coldens[cluster]'."
        ) from None
    from .cluster import open_cluster

    with open_cluster(compute, scratch) as workspace:
        yield workspace
