"""The CPUs and memory that this process has been granted, by a queue, a cgroup or the machine."""

import contextlib
import os
from pathlib import Path

from ..config.schema import Compute

_CPU_VARIABLES = ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NCPUS", "PBS_NUM_PPN", "NSLOTS", "LSB_DJOB_NUMPROC")
_MEGABYTE = 1 << 20


def _variable(name: str) -> int:
    """Return the whole number in an environment variable, or 0 if it has none."""
    text = os.environ.get(name, "")
    return int(text) if text.isdigit() else 0


def granted_cpus() -> int:
    """Return the number of CPUs that this process may use."""
    from dask.system import cpu_count

    for name in _CPU_VARIABLES:
        if granted := _variable(name):
            return min(cpu_count(), granted)
    return int(cpu_count())


def _cgroup_limits(root: Path, membership: Path) -> list[int]:
    """Return the memory limits, in bytes, of this process's cgroup and of all above it."""
    try:
        entries = membership.read_text().splitlines()
    except OSError:
        return []
    limits = []
    for entry in entries:
        _, controllers, group = entry.split(":", 2)
        if controllers not in ("", "memory"):
            continue
        # Version 2 of cgroups names no controller.
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        innermost = Path(group.lstrip("/"))
        for folder in (innermost, *innermost.parents):
            # A group without a limit has no such file, or one that says "max".
            with contextlib.suppress(OSError, ValueError):
                limits.append(int((root / controllers / folder / name).read_text()))
    return limits


def granted_memory(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> int:
    """Return the bytes of memory that this process may use."""
    import psutil

    queue_megabytes = _variable("SLURM_MEM_PER_NODE") or _variable("SLURM_MEM_PER_CPU") * granted_cpus()
    limits = [psutil.virtual_memory().total, queue_megabytes * _MEGABYTE, *_cgroup_limits(root, membership)]
    return int(min(limit for limit in limits if limit))


def local_share(compute: Compute, workers: int) -> int:
    """Return the bytes for one task on this machine. Half of the budget is left to libraries and finished tiles."""
    return min(compute.budget, granted_memory() // 2) // (2 * workers)
