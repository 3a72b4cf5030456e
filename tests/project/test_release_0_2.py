"""Files that release 0.2 itself wrote are opened, analysed, finished and repeated.

version_2/write_files.py has the command that wrote each of them. Expected values come from the old FITS files, which
are read here with astropy alone.
"""

import base64
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from coldens.pipeline import column_ratio, read_maps, region_table, write_maps
from coldens.pipeline.views.explore.answers import Answers
from support.releases import assert_repeated, unpacked
from support.runs import snapshot
from support.sky import assert_same_files, read_all

# The fractional calibration error of the three C18O results.
CALIBRATION_ERROR = 0.1


@pytest.fixture
def old(tmp_path):
    """Return the folder of the files that version_2/write_files.py wrote."""
    with unpacked(Path(__file__).with_name("version_2"), tmp_path) as place:
        yield place


def printed_json(cli, *arguments):
    """Return what a command prints with --json, once it has succeeded."""
    outcome = cli(*arguments, "--json")
    assert outcome.status == 0, outcome.err
    return json.loads(outcome.out)


def systematic_fraction(maps, name):
    """Return the part of a map's fractional error that is not noise."""
    variance = maps[f"{name}_error"].astype(float) ** 2 - maps[f"{name}_error_stat"].astype(float) ** 2
    return np.sqrt(variance) / maps[name]


@pytest.mark.parametrize(
    ("name", "some_maps"),
    [
        ("thin", {"ntot", "abundance", "ntot_channels", "mask"}),
        ("fit", {"ntot_c2", "tex_error_c1", "ntot_p16", "components", "model", "residual"}),
        ("inherited", {"ntot", "tex_error"}),
        ("lte", {"trot", "total_model", "HNCO/ntot", "HNCO/model"}),
        ("lte/HNCO", {"ntot", "model"}),
        ("stack", {"ntot", "ntot_limit"}),
        ("ratio", {"ratio", "ratio_error", "ratio_upper_limit"}),
    ],
)
def test_every_map_and_cube_is_read(name, some_maps, old):
    result = old / name
    assert fits.getval(result / "flags.fits", "ORIGIN") == "coldens 0.2.0"
    files = {str(path.relative_to(result).with_suffix("")): path for path in result.rglob("*.fits")}
    maps = read_maps(result)
    assert some_maps <= set(maps)
    assert set(maps) == set(files)
    for key, path in files.items():
        values, header = fits.getdata(path, header=True)
        # In a Dataset, velocities rise.
        if header.get("CDELT3", 1) < 0:
            values = values[::-1]
        np.testing.assert_array_equal(maps[key], values, err_msg=key)


@pytest.mark.parametrize("name", ["thin", "fit", "lte"])
def test_a_result_is_written_anew(name, old, tmp_path):
    copy = write_maps(read_maps(old / name), tmp_path / "copy").directory
    np.testing.assert_equal(read_all(copy), read_all(old / name))


def test_a_table_has_the_totals_of_the_old_one(old, cli):
    (expected,) = Table.read(old / "thin.ecsv")
    (row,) = printed_json(cli, "table", old / "thin")["rows"]
    assert set(expected.colnames) <= set(row)
    for column in ("pixels", "detected_pixels", "mean_ntot", "molecules", "mass"):
        assert row[column] == pytest.approx(expected[column], rel=1e-6), column
    # The errors of the calibration and of T_ex do not average down.
    fraction = np.nanmedian(systematic_fraction(read_all(old / "thin"), "ntot"))
    assert row["mass_error_sys"] / row["mass"] == pytest.approx(fraction, rel=0.02)
    # The simulator's noise is independent from pixel to pixel.
    maps = read_all(old / "thin")
    column_noise = maps["moment0_error"] * np.nanmedian(maps["ntot"] / maps["moment0"])
    assert row["mean_ntot_error_stat"] == pytest.approx(np.linalg.norm(column_noise) / column_noise.size, rel=0.02)


@pytest.mark.parametrize("name", ["fit", "inherited", "lte", "lte/HNCO"])
def test_a_table_has_the_mean_of_the_map(name, old):
    (row,) = region_table(old / name)
    maps = read_all(old / name)
    assert row["mean_ntot"] == pytest.approx(maps["ntot"].mean(), rel=1e-5)
    # The error lies between those for independent pixels and for pixels that all err together.
    independent = np.linalg.norm(maps["ntot_error"].astype(float)) / maps["ntot"].size
    assert 0.999 * independent < row["mean_ntot_error"] < 1.001 * maps["ntot_error"].mean()


def test_a_table_of_a_velocity_range_adds_up_the_stored_channels(old):
    (blue,) = region_table(old / "thin", velocities=(-9, 0))
    (red,) = region_table(old / "thin", velocities=(0, 9))
    # By channel, only the pixels with an N are counted. The line is centred on 0 km/s.
    mean = np.nanmean(fits.getdata(old / "thin/ntot.fits"))
    assert blue["mean_ntot"] + red["mean_ntot"] == pytest.approx(mean, rel=1e-4)
    assert blue["mean_ntot"] == pytest.approx(mean / 2, rel=0.1)


def test_a_ratio_of_old_results_is_the_old_ratio(old, cli, tmp_path):
    assert printed_json(cli, "ratio", old / "inherited", old / "fit", "-o", "new")["summary"]["mapped"] == 36
    new = read_all(tmp_path / "new")
    stored = read_all(old / "ratio")
    assert set(stored) <= set(new)
    np.testing.assert_allclose(new["ratio"], stored["ratio"], rtol=1e-6)
    np.testing.assert_array_equal(new["flags"], stored["flags"])
    # Only the fit has a calibration error, so it cannot cancel. The shared T_ex can, at most, add its errors linearly.
    top = read_all(old / "inherited")
    bottom = read_all(old / "fit")
    fraction = new["ratio_error"] / new["ratio"]
    assert np.all(fraction > systematic_fraction(bottom, "ntot"))
    assert np.all(fraction < top["ntot_error"] / top["ntot"] + bottom["ntot_error"] / bottom["ntot"])


@pytest.mark.parametrize(("name", "calibration_terms"), [("same-cube", 0), ("other-cube", 2)])
def test_the_calibration_cancels_only_in_a_ratio_from_one_cube(name, calibration_terms, old, tmp_path):
    ratio = read_all(column_ratio(old / "thin", old / name, tmp_path / "new").directory)
    # Of the two results, only `thin` has an error in T_ex.
    tex_variance = systematic_fraction(read_all(old / "thin"), "ntot") ** 2 - CALIBRATION_ERROR**2
    expected = np.sqrt(tex_variance + calibration_terms * CALIBRATION_ERROR**2)
    has_ratio = np.isfinite(ratio["ratio"])
    assert has_ratio.sum() > 80
    np.testing.assert_allclose(systematic_fraction(ratio, "ratio")[has_ratio], expected[has_ratio], rtol=0.02)


def test_a_ratio_of_a_new_result_and_an_old_one(old, cli, tmp_path):
    assert cli("run", old / "other-cube/run.toml", "-o", "repeated").status == 0
    ratio = read_all(column_ratio(tmp_path / "repeated", old / "same-cube", tmp_path / "new").directory)
    expected = fits.getdata(tmp_path / "repeated/ntot.fits") / fits.getdata(old / "same-cube/ntot.fits")
    np.testing.assert_allclose(ratio["ratio"], expected, rtol=1e-6)
    fraction = systematic_fraction(ratio, "ratio")[np.isfinite(expected)]
    np.testing.assert_allclose(fraction, np.sqrt(2) * CALIBRATION_ERROR, rtol=0.02)


def test_a_ratio_of_two_species_of_one_fit(old, tmp_path):
    ratio = read_all(column_ratio(old / "lte/HNCO", old / "lte", tmp_path / "new").directory)
    expected = fits.getdata(old / "lte/HNCO/ntot.fits") / fits.getdata(old / "lte/ntot.fits")
    np.testing.assert_allclose(ratio["ratio"], expected, rtol=1e-6)
    # CH3CN is known far better than HNCO, which has one line in the band and so dominates the error.
    hnco = read_all(old / "lte/HNCO")
    fraction = np.median(ratio["ratio_error"] / ratio["ratio"])
    assert fraction == pytest.approx(np.median(hnco["ntot_error"] / hnco["ntot"]), rel=0.02)


@pytest.mark.parametrize(("name", "x", "y"), [("thin", 6, 5), ("fit", 4, 1), ("lte", 1, 2), ("stack", 1, 0)])
def test_a_pixel_is_plotted(name, x, y, old, cli):
    plotted = printed_json(cli, "plot", old / name, "--pixel", x, y)
    assert plotted["values"]["ntot"] == pytest.approx(fits.getdata(old / name / "ntot.fits")[y, x], rel=1e-6)
    assert Path(plotted["figure"]).read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("name", "x", "parts"),
    [("fit", 1, ["component 1"]), ("fit", 4, ["component 1", "component 2"]), ("lte", 1, ["CH3CN", "HNCO"])],
)
def test_the_viewer_draws_the_model_that_was_stored(name, x, parts, old):
    (panel,) = Answers(old / name).pixel(x, 1)["panels"]
    assert [label for label, _ in panel["parts"]] == parts
    drawn = sum(np.frombuffer(base64.b64decode(packed), "<f4") for _, packed in panel["parts"])
    stored = fits.getdata(old / name / ("total_model.fits" if name == "lte" else "model.fits"))[:, 1, x]
    assert drawn.max() == pytest.approx(np.nanmax(stored), rel=0.01)
    assert drawn.sum() == pytest.approx(np.nansum(stored), rel=0.01)


def test_an_old_fit_gives_its_tex_and_error_to_a_new_run(old, cli, tmp_path):
    options = ["--species", "N2D+", "--method", "thin", "--set", "report=false", "-o", "new"]
    assert cli("map", old / "n2dp.fits", "--tex", old / "fit", *options).status == 0
    new = read_all(tmp_path / "new")
    fit = read_all(old / "fit")
    np.testing.assert_allclose(new["tex"], fit["tex"], rtol=1e-6)
    np.testing.assert_allclose(new["tex_error"], fit["tex_error"], rtol=1e-6)
    assert_repeated(tmp_path / "new", old / "inherited")


@pytest.mark.parametrize("name", ["thin", "fit", "inherited", "lte", "stack"])
def test_a_result_is_repeated_from_its_config(name, old, cli, tmp_path):
    outcome = cli("run", old / name / "run.toml", "-o", "again")
    assert outcome.status == 0, outcome.err
    directories = [path.parent.relative_to(old / name) for path in (old / name).rglob("ntot.fits")]
    assert directories
    for directory in directories:
        assert_repeated(tmp_path / "again" / directory, old / name / directory)
        new_maps, old_maps = (read_all(top / directory) for top in (tmp_path / "again", old / name))
        # Corrections have changed some pixels' windows and line-free channels, and so their errors.
        is_same = np.isclose(new_maps["moment0_error"], old_maps["moment0_error"], rtol=0.05)
        # A fit's error also depends on its neighbours' noise, and steeply so where N is least as a function of T.
        if "tex_error" in old_maps:
            is_same &= np.isclose(new_maps["tex"], old_maps["tex"], rtol=0.05)
        assert is_same.mean() > 0.5
        np.testing.assert_allclose(new_maps["ntot_error"][is_same], old_maps["ntot_error"][is_same], rtol=0.05)


def test_a_result_that_moved_with_its_cube_is_repeated_in_place(old, cli, tmp_path):
    moved = tmp_path / "moved"
    moved.mkdir()
    shutil.copytree(old / "thin", moved / "thin")
    shutil.move(old / "a.fits", moved)
    outcome = cli("run", moved / "thin/run.toml", "--overwrite")
    assert outcome.status == 0, outcome.err
    assert_repeated(moved / "thin", old / "thin")
    assert str(moved / "a.fits") in (moved / "thin/run.toml").read_text()
    # Each old file was recognised as a result's, and so none was set aside as the user's.
    assert not list(moved.rglob("*kept*"))


@pytest.mark.parametrize(("stage", "chunks"), [("mapping", "*.chunk"), ("neighbours", "pass-2/*.chunk")])
def test_a_killed_run_starts_over_and_says_so(stage, chunks, old, cli, tmp_path):
    killed = old / f"killed-in-{stage}"
    assert not (killed / "provenance.json").exists()
    assert any((killed / ".coldens/checkpoints").glob(chunks))
    resumed = cli("run", old / f"{stage}.toml", "-o", killed)
    assert resumed.status == 0, resumed.err
    assert "Starting over" in resumed.err
    assert "Carrying on" not in resumed.err

    assert cli("run", old / f"{stage}.toml", "-o", "fresh").status == 0
    assert_same_files(killed, tmp_path / "fresh")
    assert set(snapshot(killed)) == set(snapshot(tmp_path / "fresh"))


def test_the_status_of_a_killed_batch(old, cli):
    outcome = cli("batch", "-o", old / "batch", "--status", "--json")
    rows = json.loads(outcome.out)
    assert outcome.status == 1
    assert [(row["name"], row["status"]) for row in rows] == [("a", "done"), ("b", "stopped"), ("c", "pending")]
    ntot = fits.getdata(old / "batch/a/ntot.fits")
    assert rows[0]["mapped"] == np.isfinite(ntot).sum()
    assert rows[0]["median_ntot"] == pytest.approx(np.nanmedian(ntot), rel=1e-3)
    assert rows[0]["mean_ntot"] == pytest.approx(np.nanmean(ntot), rel=1e-5)


@pytest.mark.parametrize("arguments", [(), ("template.toml", "--glob", "?.fits")], ids=["manifest", "template"])
def test_a_killed_batch_is_finished(arguments, old, cli, tmp_path):
    batch = old / "batch"
    finished = snapshot(batch / "a")
    # The working folder is the link's target, so relative paths would not be those of the manifest.
    arguments = [word if word.startswith("--") else old / word for word in arguments]
    rows = printed_json(cli, "batch", *arguments, "-o", batch)
    assert [row["status"] for row in rows] == ["skipped", "done", "done"]
    assert snapshot(batch / "a") == finished
    assert "version = 2" in (batch / "b/run.toml").read_text()
    # The cubes a and c are the same. The windows of c are found anew, so single pixels sum other noise.
    new, stored = read_all(batch / "c"), read_all(batch / "a")
    assert set(stored) <= set(new)
    assert abs(np.mean(new["moment0"] - stored["moment0"])) < 0.1 * np.mean(stored["moment0_error"])
    assert cli("run", batch / "c/run.toml", "-o", "c").status == 0
    assert_same_files(batch / "c", tmp_path / "c")

    assert cli("run", batch / "b/run.toml", "-o", "b").status == 0
    assert_same_files(batch / "b", old / "b")
