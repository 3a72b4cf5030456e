"""Ratios of two results: which errors cancel, and maps that do not depend on tiles."""

import shutil
import tracemalloc

import numpy as np
import pytest
from astropy.io import fits
from scipy.ndimage import gaussian_filter

from coldens.pipeline import column_ratio, map_cubes, open_cube, read_maps, run, write_maps
from coldens.pipeline.runs import ratio as ratio_run
from support.bands import smooth_field
from support.results import AXIS, FWHM_PER_SIGMA, as_release_0_2, cube_file, result_of
from support.sky import Cloud, assert_same_files, axis_of, line_of, read_all, write

SHAPE = (6, 6)
THIN = {"tex": 15, "method": "thin", "window": [-1.5, 1.5]}
FEW_CHANNELS = axis_of(-4, 4, 0.3)


def bright_cube(path, seed=0, line=None, ntot=1e15, tex=15.0):
    """Return a cube whose noise gives N an error of about 0.1%."""
    return cube_file(path, Cloud(ntot, tex, 0.4), SHAPE, 0.002, seed, 0, line or line_of("C18O"))


def fractional_error(first, second, folder, name="ratio_error"):
    maps = read_all(column_ratio(first, second, folder / "ratio", overwrite=True).directory)
    return np.nanmedian(maps[name] / maps["ratio"])


def independent_error(*results):
    maps = [read_all(result.directory) for result in results]
    return np.nanmedian(np.hypot(*(each["ntot_error"] / each["ntot"] for each in maps)))


def written(cube, directory, **settings):
    return write_maps(map_cubes(cube, species="C18O", report=False, **THIN | settings), directory)


@pytest.mark.parametrize(
    "as_given", [open_cube, lambda path: open_cube(path).compute(), lambda path: fits.open(path)[0]]
)
def test_the_calibration_of_cubes_in_memory_cancels_only_for_one_cube(as_given, tmp_path):
    cubes = [as_given(bright_cube(tmp_path / f"{seed}.fits", seed)) for seed in range(2)]
    first, again, other = (
        written(cubes[index], tmp_path / name, calibration_error=0.1)
        for name, index in zip("abc", (0, 0, 1), strict=True)
    )
    assert fractional_error(first, other, tmp_path) == pytest.approx(0.1 * np.sqrt(2), rel=1e-3)
    assert fractional_error(first, again, tmp_path) < 0.003


@pytest.mark.parametrize("release", [lambda result: result, as_release_0_2])
def test_a_file_is_known_by_its_content_and_not_by_its_name(release, tmp_path):
    path = bright_cube(tmp_path / "cube.fits")
    first = release(result_of(path, tmp_path / "first", **THIN, calibration_error=0.1))
    copy = release(result_of(shutil.copy(path, tmp_path / "copy.fits"), tmp_path / "b", **THIN, calibration_error=0.1))
    replaced = release(result_of(bright_cube(path, seed=1), tmp_path / "c", **THIN, calibration_error=0.1))
    assert fractional_error(first, copy, tmp_path) < 0.003
    assert fractional_error(first, replaced, tmp_path) == pytest.approx(0.1 * np.sqrt(2), rel=1e-3)


def test_cubes_in_memory_of_an_earlier_release_share_nothing(tmp_path):
    results = [
        as_release_0_2(
            written(open_cube(bright_cube(tmp_path / "a.fits", seed)), tmp_path / name, calibration_error=0.1)
        )
        for seed, name in enumerate("ab")
    ]
    assert fractional_error(*results, tmp_path) == pytest.approx(0.1 * np.sqrt(2), rel=1e-3)


def test_the_gain_of_one_file_leaves_what_opacity_makes_of_it(tmp_path):
    """The thick N grows faster with the gain than the thin one. The truth comes from scaling the cube itself."""
    path = bright_cube(tmp_path / "a.fits", ntot=2e16)

    def both(cube, **settings):
        return [result_of(cube, tmp_path / name, **THIN | {"method": name}, **settings) for name in ("thick", "thin")]

    def ratio_at(gain):
        data, header = fits.getdata(path, header=True)
        fits.writeto(tmp_path / "scaled.fits", gain * data, header, overwrite=True)
        return column_ratio(*both(tmp_path / "scaled.fits"), tmp_path / "r", overwrite=True).summary["median"]["ratio"]

    expected = np.log(ratio_at(1.025) / ratio_at(0.975))
    assert expected > 0.02
    assert fractional_error(*both(path, calibration_error=0.05), tmp_path) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("release", [lambda result: result, as_release_0_2])
def test_a_given_tex_adds_where_the_columns_move_apart(release, tmp_path):
    """At 15 K, N from 1-0 rises with T_ex, and N from 3-2 falls. The truth comes from shifting T_ex itself."""
    paths = [bright_cube(tmp_path / f"{name}.fits", line=line_of("C18O", name)) for name in ("1-0", "3-2")]

    def ratio_at(tex):
        results = [result_of(path, **THIN | {"tex": tex}) for path in paths]
        return column_ratio(*results, tmp_path / "r", overwrite=True).summary["median"]["ratio"]

    expected = np.log(ratio_at(15.5) / ratio_at(14.5))
    results = [release(result_of(path, **THIN, tex_error=1)) for path in paths]
    assert expected > 1.2 * independent_error(*results)
    assert fractional_error(*results, tmp_path) == pytest.approx(expected, rel=0.01)
    assert fractional_error(*results, tmp_path, "ratio_error_stat") < 0.003


@pytest.mark.parametrize("release", [lambda result: result, as_release_0_2])
def test_two_given_temperatures_that_are_close_share_nothing(release, tmp_path):
    results = [
        release(result_of(bright_cube(tmp_path / f"{seed}.fits", seed), **THIN | {"tex": tex}, tex_error=3))
        for seed, tex in enumerate((15, 15.1))
    ]
    assert fractional_error(*results, tmp_path) == pytest.approx(independent_error(*results), rel=1e-4)


@pytest.mark.slow
def test_two_fits_that_both_stay_at_the_prior_share_nothing(tmp_path):
    line = line_of("N2H+")
    axis = axis_of(-14, 14, 0.1)
    results = []
    for seed, tex in enumerate((4.5, 8.0)):
        path = cube_file(tmp_path / f"{seed}.fits", Cloud(6e11, tex, 0.25), (8, 8), 0.03, seed, 0, line, axis)
        results.append(result_of(path, species="N2H+", neighbours=False))
    first, second = (read_all(result.directory) for result in results)
    assert np.nanmedian(np.abs(first["tex"] - second["tex"]) / first["tex_error"]) < 0.5
    assert fractional_error(*results, tmp_path) == pytest.approx(independent_error(*results), rel=1e-4)


@pytest.mark.parametrize("given_as", [lambda result: result, read_maps])
def test_a_tex_from_an_earlier_result_cancels_against_it_and_among_its_heirs(given_as, tmp_path):
    paths = [bright_cube(tmp_path / f"{seed}.fits", seed) for seed in range(3)]
    parent = result_of(paths[0], **THIN, tex_error=3)
    heirs = [result_of(path, **THIN | {"tex": given_as(parent)}) for path in paths[1:]]
    assert independent_error(*heirs) > 0.1
    for pair in (heirs, (parent, heirs[0]), (heirs[0], parent)):
        assert fractional_error(*pair, tmp_path) < 0.003
    # The directory now has another result, from which the heirs took nothing.
    stranger = result_of(paths[0], **THIN | {"tex": 15.1}, tex_error=3)
    assert fractional_error(stranger, heirs[0], tmp_path) == pytest.approx(independent_error(stranger, heirs[0]), 1e-4)


def test_a_trot_from_an_earlier_result_cancels_among_its_heirs(tmp_path):
    line = line_of("NH3", "(1,1)", has_trot=True)
    axis = axis_of(-30, 30, 0.2)
    maps = map_cubes(bright_cube(tmp_path / "a.fits"), species="C18O", report=False, **THIN)
    parents = [
        write_maps(maps.assign(trot=0 * maps["tex"] + trot, trot_error=0 * maps["tex"] + 2), tmp_path / f"{trot}")
        for trot in (12, 12.1)
    ]
    heirs = []
    for seed, parent in enumerate((parents[0], parents[0], parents[1])):
        path = cube_file(tmp_path / f"{seed}.fits", Cloud(2e14, 7.0, 0.4, 0.0, 12.0), SHAPE, 0.001, seed, 0, line, axis)
        heirs.append(result_of(path, species="NH3", method="thin", tex=7, trot=parent))
    assert independent_error(*heirs[:2]) > 0.03
    assert fractional_error(*heirs[:2], tmp_path) < 0.003
    assert fractional_error(*heirs[1:], tmp_path) == pytest.approx(independent_error(*heirs[1:]), rel=1e-4)


def test_a_tex_from_the_peak_of_one_file_cancels(tmp_path):
    co = line_of("CO")
    thick = [cube_file(tmp_path / f"co{seed}.fits", Cloud(3e18, 20.0, 0.4), SHAPE, 0.3, seed, 0, co) for seed in (5, 6)]
    results = []
    for seed, peak in enumerate((thick[0], thick[0], thick[1])):
        lines = [{"file": bright_cube(tmp_path / f"{seed}.fits", seed, tex=20.0)}, {"file": peak, "species": "CO"}]
        config = {"species": "C18O", "method": "thin", "lines": lines, "physics": {"tex": "peak"}}
        results.append(run(config, output=tmp_path / str(seed), settings={"report": False, "calibration_error": 0.1}))
    # Only the two C18O files' calibrations remain.
    assert fractional_error(results[0], results[1], tmp_path) == pytest.approx(0.1 * np.sqrt(2), rel=1e-3)
    assert fractional_error(results[0], results[1], tmp_path, "ratio_error_stat") < 0.003
    apart = independent_error(results[0], results[2])
    assert apart > 0.15
    assert fractional_error(results[0], results[2], tmp_path) == pytest.approx(apart, rel=1e-4)


def sharp_and_wide(folder, size, **cards):
    """Return results of one patchy cloud in beams of 2 and 4 pixels. The cards are those of the second."""
    column = 4e14 * 10 ** (0.3 * smooth_field(np.random.default_rng(4), size, 3))
    results = []
    for beam, own_cards in ((2, {}), (4, cards)):
        cloud = Cloud(gaussian_filter(column, beam / FWHM_PER_SIGMA), 15.0, 0.4)
        header = {"BMAJ": beam / 360, "BMIN": beam / 360} | own_cards
        path = cube_file(
            folder / f"{size}-{beam}.fits", cloud, (size, size), 0.1, beam, beam, axis=FEW_CHANNELS, **header
        )
        results.append(result_of(path, **THIN, tex_error=2, calibration_error=0.1))
    return results


@pytest.mark.parametrize("cards", [{}, {"CRPIX1": 10.3, "CRPIX2": 55.5, "CDELT1": -0.8 / 360}])
@pytest.mark.parametrize("order", [1, -1])
def test_regridding_in_tiles_gives_the_maps_of_one_tile(cards, order, tmp_path, monkeypatch):
    results = sharp_and_wide(tmp_path, 90, **cards)[::order]
    whole = read_all(column_ratio(*results, tmp_path / "whole").directory)
    monkeypatch.setattr(ratio_run, "_REGRIDDED_SIDE", 16)
    monkeypatch.setattr(ratio_run, "_SIDE_PER_MARGIN", 1)
    tiled = read_all(column_ratio(*results, tmp_path / "tiled").directory)
    assert np.isfinite(whole["ratio"]).sum() > 1000
    assert (whole["flags"] & 1).any() == bool(cards)
    for name, values in whole.items():
        np.testing.assert_allclose(tiled[name], values, rtol=1e-4)


@pytest.mark.parametrize("pixels", [35, 36])
def test_the_summary_and_the_files_do_not_depend_on_the_memory(pixels, tmp_path):
    column = np.geomspace(1e13, 3e15, pixels * 200).reshape(pixels, 200)
    paths = [
        cube_file(tmp_path / f"{seed}.fits", Cloud(ntot, 15.0, 0.4), column.shape, 0.05, seed, 0, axis=AXIS[::2])
        for seed, ntot in enumerate((column, column[::-1]))
    ]
    ratios = [
        column_ratio(*(result_of(path, **THIN, memory=memory) for path in paths), tmp_path / memory, scale=3)
        for memory in ("1 GB", "1 MB")
    ]
    assert_same_files(*(ratio.directory for ratio in ratios))
    maps = read_all(ratios[1].directory)
    assert ratios[1].summary == {
        "pixels": column.size,
        "mapped": np.isfinite(maps["ratio"]).sum(),
        "unflagged": np.sum(maps["flags"] == 0),
        "upper_limits": np.isfinite(maps["ratio_upper_limit"]).sum(),
        "lower_limits": np.isfinite(maps["ratio_lower_limit"]).sum(),
        "median": {"ratio": np.nanmedian(maps["ratio"].astype(float))},
    }


@pytest.mark.slow
@pytest.mark.parametrize("is_smoothed", [False, True])
def test_a_ratio_stays_within_the_runs_memory(is_smoothed, tmp_path):
    """The two results' maps alone would take 80 MB as float64."""
    area = 1 + 0.01 * np.random.default_rng(0).standard_normal((1000, 1000))
    results = []
    for name, beam in (("a", 30), ("b", 60 if is_smoothed else 30)):
        path = write(
            tmp_path / f"{name}.fits", area, None, line_of("C18O").reference, BMAJ=beam / 3600, BMIN=beam / 3600
        )
        results.append(result_of(path, tex=15, memory="40 MB", **{"lines.noise": 0.01}))
    column_ratio(*results, tmp_path / "warm")
    tracemalloc.start()
    summary = column_ratio(*results, tmp_path / "ratio").summary
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert summary["median"]["ratio"] == pytest.approx(1, rel=1e-3)
    assert peak < 40e6


def test_a_ratio_says_when_one_of_its_results_was_replaced(tmp_path, notes):
    paths = [bright_cube(tmp_path / f"{seed}.fits", seed) for seed in range(2)]
    ratio = column_ratio(*(result_of(path, **THIN) for path in paths), tmp_path / "ratio")
    read_maps(ratio)
    assert "has changed" not in notes.text
    result_of(paths[1], **THIN | {"tex": 30})
    read_maps(ratio)
    assert f"{tmp_path / '1/ntot.fits'} has changed since this ratio was made" in notes.text
