"""Write and submit the script that runs a batch as a job array.

The script contains only numbers, the config's queue options and quoted paths. Sources' names never enter it.
"""

import math
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from ..atomic import write_text
from ..config.schema import Compute
from ..engine.queues import site_options
from ..errors import InputError, suggestion
from ..notes import log
from .batch import JOB_LOGS, JOB_SCRIPT, set_aside_if_foreign

# Sites commonly refuse longer arrays; beyond it, each job takes several sources.
_LONGEST_ARRAY = 1000
# The memory of Python and its libraries, beyond the budget for the data.
_OVERHEAD_MB = 1000


class _Queue(NamedTuple):
    """How one queue system is asked for a job array."""

    prefix: str  # of each directive
    directives: tuple[str, ...]  # with the fields {jobs}, {cpus}, {megabytes} and {logs}
    site_directives: dict[str, str]  # by the name of dask-jobqueue's option
    index_variable: str  # contains the job's number, from 1
    submit_command: str
    fewest_jobs: int = 1


_QUEUES = {
    "slurm": _Queue(
        prefix="#SBATCH",
        directives=(
            "--job-name=coldens",
            "--array=1-{jobs}",
            "--cpus-per-task={cpus}",
            "--mem={megabytes}M",
            "--output={logs}/%a.log",
        ),
        site_directives={"queue": "--partition={}", "account": "--account={}", "walltime": "--time={}"},
        index_variable="SLURM_ARRAY_TASK_ID",
        submit_command="sbatch",
    ),
    "pbs": _Queue(
        prefix="#PBS",
        directives=("-N coldens", "-J 1-{jobs}", "-l select=1:ncpus={cpus}:mem={megabytes}mb", "-j oe", "-o {logs}/"),
        site_directives={"queue": "-q {}", "account": "-A {}", "project": "-P {}", "walltime": "-l walltime={}"},
        index_variable="PBS_ARRAY_INDEX",
        submit_command="qsub",
        fewest_jobs=2,
    ),
    "torque": _Queue(
        prefix="#PBS",
        directives=(
            "-N coldens",
            "-t 1-{jobs}",
            "-l nodes=1:ppn={cpus}",
            "-l mem={megabytes}mb",
            "-j oe",
            "-o {logs}/",
        ),
        site_directives={"queue": "-q {}", "account": "-A {}", "walltime": "-l walltime={}"},
        index_variable="PBS_ARRAYID",
        submit_command="qsub",
    ),
    "sge": _Queue(
        prefix="#$",
        directives=("-N coldens", "-t 1-{jobs}", "-S /bin/sh", "-cwd", "-j y", "-o {logs}/"),
        site_directives={"queue": "-q {}", "account": "-A {}", "project": "-P {}", "walltime": "-l h_rt={}"},
        index_variable="SGE_TASK_ID",
        submit_command="qsub",
    ),
    "lsf": _Queue(
        prefix="#BSUB",
        directives=('-J "coldens[1-{jobs}]"', "-n {cpus}", '-R "span[hosts=1]"', "-o {logs}/%I.log"),
        site_directives={"queue": "-q {}", "account": "-P {}", "walltime": "-W {}"},
        index_variable="LSB_JOBINDEX",
        submit_command="bsub",
    ),
}


def queue_named(name: str) -> _Queue:
    """Return the queue system of this name, or raise InputError."""
    if name.lower() not in _QUEUES:
        raise InputError(f"--array: '{name}' is none of {', '.join(_QUEUES)}.{suggestion(name.lower(), _QUEUES)}")
    return _QUEUES[name.lower()]


def _text_lines(options: dict[str, object], key: str) -> list[str]:
    """Return the lines of an option that is one line or a list of them."""
    value = options.get(key, [])
    lines = value if isinstance(value, list) else [value]
    return [str(line) for line in lines]


def _directives(queue: _Queue, jobs: int, compute: Compute, options: dict[str, object]) -> list[str]:
    """Return the lines of the script that the queue reads."""
    megabytes = math.ceil(compute.budget / 1e6) + _OVERHEAD_MB
    directives = [
        directive.format(jobs=jobs, cpus=compute.workers or 1, megabytes=megabytes, logs=JOB_LOGS)
        for directive in queue.directives
    ]
    for key, directive in queue.site_directives.items():
        if key in options:
            directives.append(directive.format(shlex.quote(str(options[key]))))
    directives += _text_lines(options, "job_extra_directives")
    if any("\n" in directive or "\r" in directive for directive in directives):
        raise InputError("compute.options: a queue option cannot span lines.")
    return [f"{queue.prefix} {directive}" for directive in directives]


def write_script(directory: Path, queue_name: str, source_count: int, compute: Compute, overwrite: bool) -> Path:
    """Write the job script of a batch, and return its path. It must be submitted from the batch's directory."""
    queue = queue_named(queue_name)
    options = site_options(queue_name.lower(), compute.options)
    unused = set(options) - {*queue.site_directives, "job_extra_directives", "job_script_prologue"}
    if unused:
        log.warning(
            "compute.options: a job array does not use %s; see `job_extra_directives`.", ", ".join(sorted(unused))
        )
    jobs = max(min(source_count, _LONGEST_ARRAY), queue.fewest_jobs)
    command = [sys.executable, "-m", "coldens.pipeline", "batch", "--output", str(directory)]
    if overwrite:
        command.append("--overwrite")
    lines = [
        "#!/bin/sh",
        *_directives(queue, jobs, compute, options),
        *_text_lines(options, "job_script_prologue"),
        f'exec {shlex.join(command)} --part "${queue.index_variable}" {jobs}',
    ]

    (directory / JOB_LOGS).mkdir(exist_ok=True)
    script = directory / JOB_SCRIPT
    set_aside_if_foreign(script)
    write_text(script, "\n".join(lines) + "\n")
    script.chmod(0o755)
    return script


def submit_script(script: Path, queue_name: str) -> str:
    """Submit a job script, and return what the queue answers."""
    program = queue_named(queue_name).submit_command
    if not shutil.which(program):
        raise InputError(
            f"--submit: there is no {program} here. Submit {script} from its folder, on a node that has it."
        )
    # bsub reads directives only from its standard input.
    command = [program] if program == "bsub" else [program, script.name]
    with script.open() as text:
        submission = subprocess.run(command, stdin=text, cwd=script.parent, capture_output=True, text=True)
    if submission.returncode:
        raise InputError(f"{program} refused {script}: {submission.stderr.strip()} Check compute.options.")
    return submission.stdout.strip()
