"""Inputs that change, results that decay, the user's own files, locks and queues."""

import errno
import fcntl
import json
import os
import shutil
import signal
import subprocess
import time

import pytest

from coldens.pipeline import InputError, map_cubes, run
from coldens.pipeline.results import locking
from coldens.pipeline.results.directory import OutputDirectory
from coldens.pipeline.results.fits_maps import MapFiles
from coldens.pipeline.runs import batch_status
from coldens.pipeline.runs import single as running
from support.catalogues import JPL, species_from
from support.headers import bent, line
from support.runs import COLDENS, n2hp_cube, snapshot, write_config


@pytest.fixture
def config(tmp_path):
    bent(tmp_path / "cube.fits", line(40))
    return write_config(tmp_path, physics={"tex": 30}, compute={"memory": "1 MB", "workers": 1, "checkpoint": 0})


@pytest.mark.parametrize(("owner", "step"), [(MapFiles, "write"), (running, "finish")])
@pytest.mark.parametrize("keeps_time", [False, True])
def test_an_input_that_is_replaced_during_a_run(owner, step, keeps_time, config, tmp_path, monkeypatch):
    real, cube = getattr(owner, step), tmp_path / "cube.fits"
    bent(new := tmp_path / "new.fits", 2 * line(40))
    if keeps_time:
        shutil.copystat(cube, new)
    with monkeypatch.context() as patched, pytest.raises(InputError, match="has changed since the run began"):
        patched.setattr(owner, step, lambda *given: (new.exists() and new.replace(cube), real(*given)))
        run(config)
    assert not (tmp_path / "out/ntot.fits").exists()
    assert run(config).summary["median"] == run(config, output=tmp_path / "fresh").summary["median"]


def test_lazy_maps_of_a_replaced_file(config, tmp_path):
    maps = map_cubes(tmp_path / "cube.fits", species="C18O", tex=30)
    bent(tmp_path / "cube.fits", line(20))
    with pytest.raises(InputError, match="has changed"):
        maps.compute()


@pytest.fixture
def survey(cli, config, tmp_path):
    (tmp_path / "s.csv").write_text("name\nA\n")

    def status(*options):
        return json.loads(cli("batch", config, "--table", "s.csv", "-o", "all", "--json", *options).out)[0]["status"]

    return status


def test_a_finished_source_must_have_all_that_is_asked_for(survey, tmp_path):
    assert [survey(), survey()] == ["done", "skipped"]
    (tmp_path / "all/A/tau.fits").unlink()
    assert [survey("--status"), survey(), survey("--set", "output.mask=true")] == ["incomplete", "done", "done"]
    assert (tmp_path / "all/A/tau.fits").exists()
    assert (tmp_path / "all/A/mask.fits").exists()


def test_a_partition_table_that_was_found_is_an_input(survey, tmp_path):
    species_from(tmp_path)
    assert [survey("--set", "catalogue=c030502.cat") for _ in range(2)] == ["done", "skipped"]
    (tmp_path / "catdir.cat").write_text(JPL.replace("2.0578", "2.1578"))
    assert survey("--set", "catalogue=c030502.cat") == "stale"


def test_running_and_stopped_sources(survey, tmp_path):
    with pytest.raises(KeyboardInterrupt), OutputDirectory(tmp_path / "all/A", False):
        assert [survey(), survey("--status")] == ["running", "running"]
        raise KeyboardInterrupt
    assert [survey("--status"), survey()] == ["stopped", "done"]


def test_status_needs_no_right_to_write(survey, cli, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EROFS, "Read-only file system")

    survey()
    monkeypatch.setattr(batch_status, "write_status", refuse)
    assert cli("batch", "-o", "all", "--status").status == 0
    assert survey("--status") == "done"
    assert "Read-only file system" in cli("batch", "-o", "all").err


@pytest.mark.parametrize("name", ["run.toml", "INCOMPLETE", "ntot.fits", "provenance.json", "report.html"])
def test_the_users_files_are_never_lost(name, config, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / name).write_text("mine")
    for _ in range(2):
        run(config, overwrite=True, settings={"report": name == "report.html"})
    assert list(snapshot(tmp_path / "out").values()).count(b"mine") == 1
    assert len(list((tmp_path / "out").glob("*kept*"))) == (name != "INCOMPLETE")


def test_notes_in_a_results_config_are_kept(config, tmp_path):
    path = run(config).directory / "run.toml"
    path.write_text(path.read_text() + "# 30 K from the dust\n")
    run(path, overwrite=True)
    assert "from the dust" in (tmp_path / "out/run.kept.toml").read_text()


def test_an_input_under_another_name_for_the_same_file(config, tmp_path):
    """As where a file system ignores case."""
    os.link(tmp_path / "cube.fits", tmp_path / "peak.fits")
    with pytest.raises(InputError, match="would be replaced"):
        run(config, output=tmp_path, overwrite=True)


def test_old_maps_go_even_if_their_record_is_damaged(config, tmp_path):
    (run(config, settings={"output.mask": True, "report": True}).directory / "provenance.json").write_text("{")
    names = {path.name for path in run(config, overwrite=True).directory.iterdir()}
    assert "ntot.fits" in names
    assert not names & {"mask.fits", "report.html", "summary.png"}


@pytest.mark.parametrize("number", [37, 38, 95, 524])
def test_without_flock_one_run_still_keeps_out_another(number, config, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(number, "no locks")

    monkeypatch.setattr(fcntl, "flock", fail)
    monkeypatch.setattr(locking, "BEAT_SECONDS", 0.05)
    with OutputDirectory(tmp_path / "out", False), pytest.raises(InputError, match="another run"):
        run(config)
    assert run(config).summary["mapped"] == 1600


def test_a_lock_left_on_another_node(config, tmp_path, monkeypatch):
    monkeypatch.setattr(locking, "SILENT_SECONDS", 0.2)
    (tmp_path / "out/.coldens").mkdir(parents=True)
    (tmp_path / "out/.coldens/owner").write_text("node17 1 abc 5")
    assert run(config).summary["mapped"] == 1600
    assert not (tmp_path / "out/.coldens").exists()


@pytest.mark.parametrize(
    ("queue", "options", "wanted"),
    [
        ("lsf", 'walltime="1-01:30:20"', "#BSUB -W 25:31\n"),
        ("slurm", 'project="p1"', "#SBATCH --account=p1\n"),
        ("pbs", 'project="p1"', "#PBS -A p1\n"),
        ("pbs", 'project="p1", account="a1"', "#PBS -A a1\n#PBS -P p1\n"),
        ("torque", "", "#PBS -t 1-1\n"),
        ("torque", "", '"$PBS_ARRAYID"'),
    ],
)
def test_each_queue_gets_its_own_form(queue, options, wanted, cli, config, tmp_path):
    cli("batch", config, "--glob", "*.fits", "-o", "all", "--array", queue, "--set", f"compute.options={{{options}}}")
    assert wanted in (tmp_path / "all/job.sh").read_text()


@pytest.mark.slow
def test_ctrl_c_with_processes_prints_no_traceback(tmp_path):
    n2hp_cube(tmp_path / "cube.fits", (100, 100))
    compute = {"scheduler": "processes", "workers": 2, "memory": "4 MB", "checkpoint": 0}
    config = write_config(tmp_path, species="N2H+", physics={}, compute=compute)
    process = subprocess.Popen([*COLDENS, "run", config], stderr=subprocess.PIPE, text=True, start_new_session=True)
    while process.poll() is None and not any((tmp_path / "out").rglob("*.chunk")):
        time.sleep(0.1)
    os.killpg(process.pid, signal.SIGINT)
    said = process.communicate(timeout=120)[1]
    assert "Stopped" in said
    assert "Traceback" not in said
