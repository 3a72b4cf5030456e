"""A batch as a job array. The script holds numbers and quoted paths only; source names never enter it."""

import math
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ..atomic import write_text
from ..config.schema import Compute
from ..engine.queues import site_options
from ..errors import InputError, suggestion
from ..notes import log
from ..results.ownership import holds, set_aside

# Sites commonly refuse longer arrays; beyond it, each job takes several sources.
_LONGEST_ARRAY = 1000
_OVERHEAD_MB = 1000


class _Queue(NamedTuple):
    prefix: str
    directives: tuple[str, ...]
    site: dict[str, str]  # by the name of dask-jobqueue's option
    variable: str  # holds the job's number, from 1
    submit: str


_QUEUES = {
    "slurm": _Queue(
        "#SBATCH",
        (
            "--job-name=coldens",
            "--array=1-{jobs}",
            "--cpus-per-task={cpus}",
            "--mem={megabytes}M",
            "--output=job-logs/%a.log",
        ),
        {"queue": "--partition={}", "account": "--account={}", "walltime": "--time={}"},
        "SLURM_ARRAY_TASK_ID",
        "sbatch",
    ),
    "pbs": _Queue(
        "#PBS",
        ("-N coldens", "-J 1-{two_or_more}", "-l select=1:ncpus={cpus}:mem={megabytes}mb", "-j oe", "-o job-logs/"),
        {"queue": "-q {}", "account": "-A {}", "project": "-P {}", "walltime": "-l walltime={}"},
        "PBS_ARRAY_INDEX",
        "qsub",
    ),
    "torque": _Queue(
        "#PBS",
        ("-N coldens", "-t 1-{jobs}", "-l nodes=1:ppn={cpus}", "-l mem={megabytes}mb", "-j oe", "-o job-logs/"),
        {"queue": "-q {}", "account": "-A {}", "walltime": "-l walltime={}"},
        "PBS_ARRAYID",
        "qsub",
    ),
    "sge": _Queue(
        "#$",
        ("-N coldens", "-t 1-{jobs}", "-S /bin/sh", "-cwd", "-j y", "-o job-logs/"),
        {"queue": "-q {}", "account": "-A {}", "project": "-P {}", "walltime": "-l h_rt={}"},
        "SGE_TASK_ID",
        "qsub",
    ),
    "lsf": _Queue(
        "#BSUB",
        ('-J "coldens[1-{jobs}]"', "-n {cpus}", '-R "span[hosts=1]"', "-o job-logs/%I.log"),
        {"queue": "-q {}", "account": "-P {}", "walltime": "-W {}"},
        "LSB_JOBINDEX",
        "bsub",
    ),
}


def queue_named(name: str) -> _Queue:
    if name.lower() not in _QUEUES:
        raise InputError(f"--array: '{name}' is none of {', '.join(_QUEUES)}.{suggestion(name.lower(), _QUEUES)}")
    return _QUEUES[name.lower()]


def _lines_of(options: dict[str, object], key: str) -> Sequence[object]:
    value = options.get(key, [])
    return value if isinstance(value, list) else [value]


def write_script(directory: Path, name: str, sources: int, compute: Compute, overwrite: bool) -> Path:
    """To be submitted from the batch's directory, where its logs go."""
    queue, options, jobs = queue_named(name), site_options(name.lower(), compute.options), min(sources, _LONGEST_ARRAY)
    if unused := set(options) - {*queue.site, "job_extra_directives", "job_script_prologue"}:
        log.warning(
            "compute.options: a job array does not use %s; see `job_extra_directives`.", ", ".join(sorted(unused))
        )
    sizes = {
        "jobs": jobs,
        "two_or_more": max(jobs, 2),
        "cpus": compute.workers or 1,
        "megabytes": math.ceil(compute.budget / 1e6) + _OVERHEAD_MB,
    }
    directives = [directive.format(**sizes) for directive in queue.directives]
    directives += [form.format(shlex.quote(str(options[key]))) for key, form in queue.site.items() if key in options]
    directives += map(str, _lines_of(options, "job_extra_directives"))
    if any("\n" in directive or "\r" in directive for directive in directives):
        raise InputError("compute.options: a queue option cannot span lines.")
    command = shlex.join(
        [sys.executable, "-m", "coldens.pipeline", "batch", "--output", str(directory), *["--overwrite"] * overwrite]
    )
    lines = [
        "#!/bin/sh",
        *(f"{queue.prefix} {directive}" for directive in directives),
        *map(str, _lines_of(options, "job_script_prologue")),
    ]
    lines.append(f'exec {command} --part "${queue.variable}" {max(jobs, 2) if name.lower() == "pbs" else jobs}')
    (directory / "job-logs").mkdir(exist_ok=True)
    script = directory / "job.sh"
    if script.exists() and not holds(script, b"coldens.pipeline batch"):
        set_aside(script)
    write_text(script, "\n".join(lines) + "\n")
    script.chmod(0o755)
    return script


def submit_script(script: Path, name: str) -> str:
    """Returns what the queue answers."""
    command = queue_named(name).submit
    if not shutil.which(command):
        raise InputError(
            f"--submit: there is no {command} here. Submit {script} from its folder, on a node that has it."
        )
    with script.open() as text:
        # bsub reads directives from its standard input only.
        done = subprocess.run(
            [command, *[script.name] * (command != "bsub")],
            stdin=text,
            cwd=script.parent,
            capture_output=True,
            text=True,
        )
    if done.returncode:
        raise InputError(f"{command} refused {script}: {done.stderr.strip()} Check compute.options.")
    return done.stdout.strip()
