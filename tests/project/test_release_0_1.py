"""Files that release 0.1 itself wrote are opened, finished and repeated."""

import json
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from coldens.pipeline import read_maps, region_table
from coldens.pipeline.views.explore.answers import Answers
from support.releases import assert_repeated, unpacked
from support.runs import snapshot
from support.sky import assert_same_files


@pytest.fixture
def old(tmp_path):
    """Return the folder of the files that version_1/write_files.py wrote."""
    with unpacked(Path(__file__).with_name("version_1"), tmp_path) as place:
        yield place


def test_a_result_is_opened_and_repeated(old, cli, tmp_path):
    result = old / "result"
    assert fits.getval(result / "ntot.fits", "ORIGIN") == "coldens 0.1.0"
    np.testing.assert_array_equal(read_maps(result)["ntot"], fits.getdata(result / "ntot.fits"))
    assert region_table(result)["mean_ntot"][0] > 1e12
    assert Answers(result).pixel(2, 2)["panels"][0]["parts"]
    assert cli("plot", result).status == 0
    assert cli("run", result / "run.toml", "-o", "again").status == 0
    assert_repeated(tmp_path / "again", result)


def test_a_killed_run_is_finished(old, cli, tmp_path):
    killed = old / "killed"
    assert (killed / "INCOMPLETE").exists()
    assert any(killed.rglob("*.chunk"))
    for directory in (killed, "fresh"):
        assert cli("run", old / "thin.toml", "-o", directory).status == 0
    assert not (killed / "INCOMPLETE").exists()
    assert_same_files(killed, tmp_path / "fresh")


def test_a_killed_batch_is_finished(old, cli, tmp_path):
    batch = old / "batch"
    finished = snapshot(batch / "a")
    assert [row["status"] for row in json.loads(cli("batch", "-o", batch, "--json").out)] == ["skipped", "done"]
    assert snapshot(batch / "a") == finished
    assert "version = 1" in (batch / "b/run.toml").read_text()
    assert cli("run", batch / "a/run.toml", "-o", "a").status == 0
    assert_repeated(tmp_path / "a", batch / "a")
