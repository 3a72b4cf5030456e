"""The same maps, bit for bit, from every scheduler."""

import contextlib
import os
import pickle
import shutil
import signal
import subprocess
import sys
import textwrap

import distributed
import psutil
import pytest

from coldens.pipeline import run
from coldens.pipeline.config.loading import load_config
from coldens.pipeline.config.schema import Compute
from coldens.pipeline.engine import resources
from coldens.pipeline.engine.passes import Pass
from coldens.pipeline.engine.schedulers import open_workspace
from coldens.pipeline.engine.workspace import Workspace
from coldens.pipeline.errors import RunError
from coldens.pipeline.methods.planning.checking import check_run
from coldens.pipeline.methods.planning.plan import plan_maps, plan_run_data
from coldens.pipeline.notes import Notes
from coldens.pipeline.results.fits_maps import MapFiles
from support.data import SHARED, unavailable
from support.runs import n2hp_cube, write_config
from support.sky import assert_same_files

ANY_PASS = Pass(label="task", function=len, shape=(1, 1))
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}


@pytest.fixture
def config(tmp_path):
    """With a survey, a stored smoothing stage, a signal mask and a fit; the maps from threads are in `out`."""
    lines = [{"file": str(n2hp_cube(tmp_path / "cube.fits", (40, 20))), "mask": "signal"}]
    path = write_config(
        tmp_path, species="N2H+", physics={}, lines=lines, sky={"beam": 40}, compute={"memory": "1 MB", "workers": 2}
    )
    run(path)
    return path


@pytest.mark.slow
def test_local_processes_listen_on_loopback_and_survive_a_killed_worker(config, tmp_path, monkeypatch):
    write, addresses, before = MapFiles.write, [], set(psutil.Process().children())

    def write_and_kill(*arguments):
        if not addresses:
            workers = [
                child
                for child in set(psutil.Process().children()) - before
                if "spawn_main" in " ".join(child.cmdline())
            ]
            addresses.extend(
                c.laddr.ip
                for process in (psutil.Process(), *workers)
                for c in process.net_connections()
                if c.status == "LISTEN"
            )
            os.kill(workers[0].pid, signal.SIGKILL)
        write(*arguments)

    monkeypatch.setattr(MapFiles, "write", write_and_kill)
    assert_same_files(
        tmp_path / "out", run(config, output=tmp_path / "again", settings={"scheduler": "processes"}).directory
    )
    assert set(addresses) == {"127.0.0.1"}


@pytest.mark.slow
def test_an_existing_scheduler_by_address_and_by_file(config, tmp_path):
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=2, protocol="tcp://", processes=False, **LOOPBACK
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        client.write_scheduler_file(tmp_path / "scheduler.json")
        for name, value in (("scheduler", cluster.scheduler_address), ("scheduler_file", tmp_path / "scheduler.json")):
            assert_same_files(tmp_path / "out", run(config, output=tmp_path / name, settings={name: value}).directory)
        assert client.submit(abs, -1).result() == 1


def test_no_worker_is_a_timeout(tmp_path):
    with (
        distributed.LocalCluster(n_workers=0, **LOOPBACK) as cluster,
        open_workspace(Compute(scheduler=cluster.scheduler_address, timeout=0.2), tmp_path) as workspace,
        pytest.raises(RunError, match="no worker came"),
    ):
        workspace.run(ANY_PASS)


def test_tasks_carry_paths_and_not_data(tmp_path):
    path, workspace = n2hp_cube(tmp_path / "cube.fits", (80, 80)), Workspace()
    config = load_config({"species": "N2H+", "lines": [{"file": path, "mask": "signal"}], "sky": {"beam": 40}}, {})
    checked = check_run(config, None, workspace, Notes())
    maps = plan_maps(checked, plan_run_data(checked, workspace, Notes()), Notes())
    assert len(pickle.dumps(maps.step.function)) < 0.015 * path.stat().st_size


def test_grants_of_a_queue_and_a_cgroup(monkeypatch, tmp_path):
    (tmp_path / "job/step").mkdir(parents=True)
    for name, text in (("job/memory.max", "300000000"), ("job/step/memory.max", "max"), ("cgroup", "0::/job/step")):
        (tmp_path / name).write_text(text + "\n")
    assert resources.granted_memory(tmp_path, tmp_path / "cgroup") == 3e8
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    assert resources.granted_cpus() == 1
    assert resources.local_share(Compute(), 1) == 25 << 20


@pytest.mark.slow
@pytest.mark.parametrize(
    ("queue", "command"), [("pbs", "qsub"), ("sge", "qsub"), ("lsf", "bsub"), ("htcondor", "condor_submit")]
)
def test_other_queues_get_tls_jobs_with_the_site_options_and_release_them(queue, command, tmp_path, monkeypatch):
    """The queue's commands are stand-ins that keep what they are given."""
    answer = {"lsf": "Job <77> is submitted", "htcondor": "1 job(s) submitted to cluster 77."}.get(queue, "77")
    scripts = {
        command: f'for last; do :; done; cat ${{last:+"$last"}} >> {tmp_path}/jobs; echo "{answer}"',
        "lsid": "echo LSF 10.1",
    }
    for name, text in (
        scripts | dict.fromkeys(("qdel", "bkill", "condor_rm"), f'echo "$@" >> {tmp_path}/released')
    ).items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    options = {"job_script_prologue": ["module load site"], "scheduler_options": {"host": "127.0.0.1"}}
    with (
        contextlib.suppress(RunError),
        open_workspace(
            Compute(scheduler=queue, workers=1, timeout=0.2, options=options), tmp_path / "a/b/c"
        ) as workspace,
    ):
        workspace.run(ANY_PASS)
    assert all(
        text in (tmp_path / "jobs").read_text() for text in ("tls://127.0.0.1", "module load site", "--tls-cert")
    )
    assert "77" in (tmp_path / "released").read_text()


@pytest.mark.slow
def test_a_real_slurm(config, tmp_path):
    if not (shutil.which("slurmctld") and (SHARED / "local-slurm").exists() and os.geteuid() == 0):
        unavailable("needs root, SLURM and ../shared/local-slurm")
    name = "a 'b' \"c\" $(touch hacked)"
    (tmp_path / "sources.csv").write_text(
        'name,file\n"{}",cube.fits\nsecond,cube.fits\n'.format(name.replace('"', '""'))
    )
    script = f"""
        set -e
        coldens() {{ "{sys.executable}" -m coldens.pipeline "$@"; }}
        drain() {{ for _ in $(seq 120); do [ -z "$(squeue -h)" ] && return; sleep 0.5; done; exit 3; }}
        queue="--set scheduler=slurm --set compute.options.scheduler_options.host=127.0.0.1"
        coldens run config.toml -o jobqueue $queue --set compute.options.queue=main --set timeout=120
        drain
        held='compute.options.job_extra_directives=["--hold"]'
        coldens run config.toml -o held $queue --set "$held" --set timeout=1 2>held.log && exit 4
        drain
        coldens batch config.toml --table sources.csv -o "the array's \\$folder" --set workers=1 --array slurm --submit
        drain
        coldens batch -o "the array's \\$folder" --status
    """
    done = subprocess.run(
        ["bash", SHARED / "local-slurm", "bash", "-c", textwrap.dedent(script)],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    for directory in ("jobqueue", f"the array's $folder/{name}", "the array's $folder/second"):
        assert_same_files(tmp_path / "out", tmp_path / directory)
    assert "no worker came" in (tmp_path / "held.log").read_text()
    assert not list(tmp_path.rglob("hacked"))
