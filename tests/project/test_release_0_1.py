"""Files that release 0.1 itself wrote are opened, finished and repeated."""

import json
import runpy
import tarfile
from pathlib import Path

import numpy as np
from astropy.io import fits

from coldens.pipeline import read_maps, region_table
from coldens.pipeline.views.explore.answers import Answers
from support.runs import snapshot
from support.sky import assert_same_files, read_all

HERE = Path(__file__).with_name("version_1")
PLACE = runpy.run_path(str(HERE / "write_files.py"))["PLACE"]


def assert_close(new, old):
    """Within what the corrections of the noise and of the channels' response may change."""
    first, second = read_all(new), read_all(old)
    assert set(second) <= set(first) and np.mean(first["flags"] == second["flags"]) > 0.9
    assert np.nanmax(np.abs(first["ntot"] - second["ntot"]) / second["ntot_error"]) < 0.5


def test_a_result_a_killed_run_and_a_batch(cli, tmp_path, request):
    with tarfile.open(HERE / "files.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    PLACE.unlink(missing_ok=True)
    PLACE.symlink_to(tmp_path)
    request.addfinalizer(PLACE.unlink)
    result, killed, batch = PLACE / "result", PLACE / "killed", PLACE / "batch"

    assert fits.getval(result / "ntot.fits", "ORIGIN") == "coldens 0.1.0"
    np.testing.assert_array_equal(read_maps(result)["ntot"], fits.getdata(result / "ntot.fits"))
    assert region_table(result)["mean_ntot"][0] > 1e12 and Answers(result).pixel(2, 2)["panels"][0]["parts"]
    assert cli("plot", result).status == cli("run", result / "run.toml", "-o", "again").status == 0
    assert_close(tmp_path / "again", result)

    assert (killed / "INCOMPLETE").exists() and any(killed.rglob("*.chunk"))
    for directory in (killed, "fresh"):
        assert cli("run", PLACE / "thin.toml", "-o", directory).status == 0
    assert not (killed / "INCOMPLETE").exists()
    assert_same_files(killed, tmp_path / "fresh")

    done = snapshot(batch / "a")
    assert [row["status"] for row in json.loads(cli("batch", "-o", batch, "--json").out)] == ["skipped", "done"]
    assert snapshot(batch / "a") == done and "version = 1" in (batch / "b/run.toml").read_text()
    assert cli("run", batch / "a/run.toml", "-o", "a").status == 0
    assert_close(tmp_path / "a", batch / "a")
