"""The CPUs and memory that this process has been granted, by a queue, a cgroup or the machine."""

import contextlib
import os
import re
from pathlib import Path
from typing import Any

from ..config.schema import Compute
from ..errors import InputError

# dask-jobqueue's class for each queue.
QUEUES = {
    "slurm": "SLURMCluster",
    "pbs": "PBSCluster",
    "sge": "SGECluster",
    "lsf": "LSFCluster",
    "htcondor": "HTCondorCluster",
}
_CPU_VARIABLES = ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NCPUS", "PBS_NUM_PPN", "NSLOTS", "LSB_DJOB_NUMPROC")
_MEGABYTE = 1 << 20


def _variable(name: str) -> int:
    return int(text) if (text := os.environ.get(name, "")).isdigit() else 0


def granted_cpus() -> int:
    from dask.system import cpu_count

    return min(cpu_count(), next(filter(None, map(_variable, _CPU_VARIABLES)), 1 << 30))


def _cgroup_limits(root: Path, membership: Path) -> list[int]:
    """Of this process's memory cgroup and all above it."""
    limits = []
    with contextlib.suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers in ("", "memory"):
                for folder in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents):
                    with contextlib.suppress(OSError, ValueError):
                        limits.append(
                            int(
                                (
                                    root
                                    / controllers
                                    / folder
                                    / ("memory.limit_in_bytes" if controllers else "memory.max")
                                ).read_text()
                            )
                        )
    return limits


def granted_memory(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> int:
    """In bytes."""
    import psutil

    queue = _variable("SLURM_MEM_PER_NODE") or _variable("SLURM_MEM_PER_CPU") * granted_cpus()
    return min(filter(None, [psutil.virtual_memory().total, queue * _MEGABYTE, *_cgroup_limits(root, membership)]))


def local_share(compute: Compute, workers: int) -> int:
    """The bytes for one task on this machine. Half of the budget is left to the libraries and to finished tiles."""
    return min(compute.budget, granted_memory() // 2) // (2 * workers)


def _lsf_walltime(walltime: object) -> str:
    """[hours:]minutes. A time with days or seconds is rounded up."""
    if not (found := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d+)(?::(\d+))?", str(walltime).strip())):
        return str(walltime)
    days, hours, minutes, seconds = (int(part or 0) for part in found.groups())
    return "{:02}:{:02}".format(*divmod((24 * days + hours) * 60 + minutes + bool(seconds), 60))


def site_options(queue: str, options: dict[str, Any]) -> dict[str, Any]:
    """As this queue takes them. Where it has no projects apart from accounts, a project is the account."""
    options = dict(options)
    if queue == "lsf" and "walltime" in options:
        options["walltime"] = _lsf_walltime(options["walltime"])
    has_projects = queue in ("sge", "htcondor") or (queue == "pbs" and "account" in options)
    project = None if has_projects else options.pop("project", None)
    if project and options.setdefault("account", project) != project:
        raise InputError(f"compute.options: {queue} takes one of `account` and `project`. Remove the other.")
    return options
