"""Runs that are repeated, killed, starved of disk, or started twice."""

import json
import os
import resource
import shutil
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

from coldens.pipeline import InputError, read_maps, run
from coldens.pipeline.results.directory import OutputDirectory
from support.runs import COLDENS, c18o_cube, n2hp_cube, snapshot, write_config
from support.sky import assert_same_files

# Runs the command line, and sends itself a signal on the n-th call of a function.
DOOMED = """
import os, pathlib, sys
from coldens.pipeline.cli.app import main
from coldens.pipeline.runs import single as running
from coldens.pipeline.results.fits_maps import MapFiles
where, count, number = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
owner, name = {"chunk": (MapFiles, "write"), "finish": (running, "finish"), "move": (pathlib.Path, "rename")}[where]
real, calls = getattr(owner, name), []
def doomed(*arguments):
    calls.append(1)
    if len(calls) == count:
        os.kill(os.getpid(), number)
    return real(*arguments)
setattr(owner, name, doomed)
main(sys.argv[4:])
"""


@pytest.fixture
def config(tmp_path):
    c18o_cube(tmp_path / "cube.fits", (60, 100))
    return write_config(tmp_path, method="thick", compute={"memory": "1 MB", "workers": 2, "checkpoint": 0})


def stopped(config, where, count, signal, *options):
    command = [sys.executable, "-c", DOOMED, where, str(count), str(signal), "run", config, *options]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"lines.mask": "signal", "baseline": 1, "sky.beam": 50, "region": [1, 15, 2, 20], "bin": 2, "samples": 3},
        {"tex": 6, "group": "isolated"},
    ],
)
def test_run_toml_repeats_a_run_bit_for_bit(settings, tmp_path):
    n2hp_cube(tmp_path / "cube.fits")
    first = run(write_config(tmp_path, species="N2H+", physics={}), settings=settings).directory
    second = run(first / "run.toml", output=tmp_path / "again", settings={"workers": 3, "memory": "2 MB"}).directory
    assert_same_files(first, second)


@pytest.mark.slow
def test_a_run_with_correlated_and_uneven_noise_repeats(config, tmp_path):
    with fits.open(tmp_path / "cube.fits", "update") as cube:
        cube[0].data *= np.linspace(1, 3, len(cube[0].data), dtype=np.float32)[:, None, None]
    first = run(config, settings={"lines.mask": "signal", "baseline": 1}).directory
    assert_same_files(first, run(first / "run.toml", output=tmp_path / "again").directory)


@pytest.mark.slow
def test_a_changed_input_is_noticed(config, tmp_path, notes):
    first = run(config).directory
    os.utime(tmp_path / "cube.fits")
    run(first / "run.toml", output=tmp_path / "second")
    assert "changed" not in notes.text
    with fits.open(tmp_path / "cube.fits", "update") as cube:
        cube[0].data[80, 30, 30] += 1e-3
    run(first / "run.toml", output=tmp_path / "third")
    assert "cube.fits has changed" in notes.text


def test_provenance(config):
    record = json.loads((run(config).directory / "provenance.json").read_text())
    assert record["format_version"] == 1
    assert {"coldens", "numba", "numpy", "astropy"} <= set(record["versions"])
    assert record["lines"][0]["einstein_a"] == pytest.approx(6.3e-8, rel=0.01)
    assert len(record["inputs"][0]["sha256"]) == 64


@pytest.mark.slow
@pytest.mark.parametrize(
    ("where", "count", "signal"),
    [
        ("chunk", 1, 9),
        ("chunk", 30, 9),
        ("finish", 1, 9),
        ("move", 1, 9),
        ("move", 6, 9),
        ("chunk", 20, 15),
        ("chunk", 20, 2),
    ],
)
def test_a_stopped_run_carries_on(where, count, signal, config, cli, tmp_path):
    expected = run(config, output=tmp_path / "expected").directory
    outcome = stopped(config, where, count, signal, *(("--set", "checkpoint=999") if signal != 9 else ()))
    assert outcome.returncode == (-9 if signal == 9 else 1)
    assert "Traceback" not in outcome.stderr
    assert (tmp_path / "out/INCOMPLETE").exists()
    with pytest.raises(InputError, match="no complete result"):
        read_maps(tmp_path / "out")
    chunks = sorted((tmp_path / "out").rglob("*.chunk"))
    for damaged in chunks[:1]:
        damaged.write_bytes(damaged.read_bytes()[:-4] + b"oops")
    again = cli("run", config, "--set", f"memory={2 if count == 30 else 1} MB")
    assert again.status == 0
    assert ("Carrying on" in again.err) == ((where, count) not in (("chunk", 1), ("move", 6)))
    assert_same_files(expected, tmp_path / "out")
    assert sorted(os.listdir(tmp_path / "out")) == sorted(os.listdir(expected))


@pytest.mark.slow
@pytest.mark.parametrize("change", ["config", "input"])
def test_stale_chunks_are_never_used(change, config, tmp_path, notes):
    stopped(config, "finish", 1, 9, "--set", "window=[-2,2]", "--set", "correlation=false")
    settings = {"window": [-2, 2], "correlation": False, "tex": 13 if change == "config" else 12}
    if change == "input":
        c18o_cube(tmp_path / "cube.fits", (60, 100), seed=1)
    assert_same_files(
        run(config, settings=settings).directory, run(config, settings=settings, output=tmp_path / "fresh").directory
    )
    assert "Carrying on" not in notes.text


@pytest.mark.slow
def test_an_earlier_result_outlives_a_kill_and_a_full_disk(config, tmp_path):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    directory = run(config).directory
    before = snapshot(directory)
    full = subprocess.run(
        [*COLDENS, "run", config, "--overwrite"], preexec_fn=small_disk, capture_output=True, text=True
    )
    assert full.returncode == 1
    assert "disk is full" in full.stderr
    assert snapshot(directory) == before
    stopped(config, "finish", 1, 9, "--overwrite", "--set", "tex=30")
    assert before.items() <= snapshot(directory).items()
    assert read_maps(directory)["tex"].max() == 12


def test_two_runs_cannot_share_a_directory(config, tmp_path):
    with OutputDirectory(tmp_path / "out", False):
        second = subprocess.run([*COLDENS, "run", config], capture_output=True, text=True)
    assert second.returncode == 2
    assert "another run is writing here" in second.stderr


@pytest.mark.parametrize("carry", [shutil.copytree, shutil.move])
def test_a_project_that_was_copied_or_moved_repeats_in_its_new_place(carry, cli, tmp_path, notes):
    (old := tmp_path / "old").mkdir()
    c18o_cube(old / "cube.fits")
    before = snapshot(run(write_config(old)).directory)
    carry(old, new := tmp_path / "new")
    assert_same_files(new / "out", run(new / "out/run.toml", output=tmp_path / "again").directory)
    assert cli("plot", new / "out", "-o", "pixel.png").status == 0
    assert "changed" not in notes.text
    assert run(new / "out/run.toml", settings={"tex": 40}, overwrite=True).directory == new / "out"
    assert str(new / "cube.fits") in (new / "out/run.toml").read_text()
    assert not old.exists() or snapshot(old / "out") == before


def test_a_result_that_moved_alone_keeps_its_inputs(tmp_path):
    c18o_cube(tmp_path / "cube.fits")
    first = run(write_config(tmp_path)).directory
    moved = shutil.copytree(first, tmp_path / "archive/out")
    c18o_cube(tmp_path / "archive/cube.fits", seed=1)
    assert_same_files(first, run(moved / "run.toml", output=tmp_path / "again").directory)
