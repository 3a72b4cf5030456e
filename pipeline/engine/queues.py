"""Dask workers as the jobs of a batch queue, through dask-jobqueue."""

import logging
import re
import shutil
import sys
from pathlib import Path
from typing import Any, NamedTuple

from ..config.schema import Compute
from ..errors import InputError


class Queue(NamedTuple):
    cluster_class: str  # in dask-jobqueue
    submit_command: str


QUEUES = {
    "slurm": Queue("SLURMCluster", "sbatch"),
    "pbs": Queue("PBSCluster", "qsub"),
    "sge": Queue("SGECluster", "qsub"),
    "lsf": Queue("LSFCluster", "bsub"),
    "htcondor": Queue("HTCondorCluster", "condor_submit"),
}
LOOPBACK = "127.0.0.1"
# The bytes that a worker's interpreter and libraries take, beyond the budget for tiles.
_WORKER_OVERHEAD = 10**9


def _lsf_walltime(walltime: object) -> str:
    """Return a time as LSF takes it, hours:minutes. One with seconds is rounded up."""
    match = re.fullmatch(r"(?:(\d+)-)?(\d+):(\d+)(?::(\d+))?", str(walltime).strip())
    if not match:
        return str(walltime)
    days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
    minutes += (24 * days + hours) * 60
    if seconds:
        minutes += 1
    return f"{minutes // 60:02}:{minutes % 60:02}"


def site_options(queue: str, options: dict[str, Any]) -> dict[str, Any]:
    """Return the config's options as this queue takes them. Where it has only accounts, a project is the account."""
    options = dict(options)
    if queue == "lsf" and "walltime" in options:
        options["walltime"] = _lsf_walltime(options["walltime"])
    has_projects = queue in ("sge", "htcondor") or (queue == "pbs" and "account" in options)
    project = None if has_projects else options.pop("project", None)
    if project and options.setdefault("account", project) != project:
        raise InputError(f"compute.options: {queue} takes one of `account` and `project`. Remove the other.")
    return options


def _cluster_options(queue: str, compute: Compute, scratch: Path) -> dict[str, Any]:
    """Return the keywords for dask-jobqueue. The cluster spans nodes, so it gets throwaway TLS credentials."""
    credentials = scratch / "cluster"
    credentials.mkdir(mode=0o700, parents=True, exist_ok=True)
    options: dict[str, Any] = {
        "cores": 1,
        "processes": 1,
        "memory": f"{compute.budget + _WORKER_OVERHEAD}B",
        "security": True,
        "shared_temp_directory": str(credentials),
        "log_directory": str(scratch.parents[1] / "job-logs"),
        "job_name": "coldens",
        "python": sys.executable,
    }
    if queue == "htcondor":
        options["disk"] = "1GB"
    options |= site_options(queue, compute.options)
    # dask-jobqueue has its own names for accounts and projects.
    if queue in ("lsf", "sge") and "account" in options:
        options.setdefault("project", options.pop("account"))
    elif queue == "pbs" and "project" in options:
        options["job_extra_directives"] = [*options.get("job_extra_directives", []), f"-P {options.pop('project')}"]
    no_dashboard = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    options["scheduler_options"] = no_dashboard | options.get("scheduler_options", {})
    worker_arguments = ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0", "--memory-limit", "0"]
    options["worker_extra_args"] = [*worker_arguments, *options.get("worker_extra_args", [])]
    return options


def queue_cluster(queue: str, compute: Compute, scratch: Path) -> tuple[Any, int]:
    """Return a dask-jobqueue cluster that has no jobs yet, and the number of threads in each job."""
    try:
        import dask_jobqueue
    except ImportError:
        raise InputError(
            "compute.scheduler: queues need dask-jobqueue. Install it: pip install 'coldens[cluster]'."
        ) from None
    cluster_class, command = QUEUES[queue]
    if not shutil.which(command):
        raise InputError(f"compute.scheduler: there is no {command} here. Run on a node that can submit {queue} jobs.")
    options = _cluster_options(queue, compute, scratch)
    try:
        return getattr(dask_jobqueue, cluster_class)(**options), int(options["cores"])
    except (TypeError, ValueError, RuntimeError) as error:
        reason = str(error.__cause__ or error).splitlines()[0]
        raise InputError(f"compute.options: dask-jobqueue refuses them: {reason}") from None


def submit_jobs(cluster: Any, queue: str, jobs: int) -> None:
    logging.getLogger("coldens").info("Submitting %d %s jobs.", jobs, queue)
    try:
        cluster.scale(jobs=jobs)
        # This submits them at once, so that a refusal shows here and does not end in a time-out.
        if submit := getattr(cluster, "_correct_state", None):
            cluster.sync(submit)
    except RuntimeError as error:
        reason = str(error).strip().splitlines()[-1]
        raise InputError(f"compute.options: the queue refused the job: {reason}") from None
