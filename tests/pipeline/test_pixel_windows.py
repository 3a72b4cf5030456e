"""Each pixel's own channels, on skies that no one window suits."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coldens.pipeline import map_cubes, run
from support.skies import Gas, assert_measured, blob, bump, noisy, pulls
from support.sky import as_array, assert_same_files, axis_of, mapped, write

GAS, AXIS, (Y, X) = Gas(), axis_of(-20, 30, 0.125), np.indices((40, 40))
LEFT_OUT = 8192


@pytest.mark.parametrize(("beam", "hanning"), [(0, False), (3, True)])
def test_windows_follow_a_gradient_and_leave_out_the_rest(beam, hanning):
    column, velocity = 8e14 * (1 + Y / 40), 0.2 * X + 0.1 * Y
    signal = GAS.spectra(AXIS, column, velocity, 0.3 + X / 200)
    data = noisy(signal, 0.07, beam=beam, hanning=hanning)
    maps = GAS.map(data, AXIS, method="thick", output={"mask": True})
    one_window = GAS.map(data, AXIS, method="thick", version=1)
    assert_measured(maps, column)
    assert np.nanmedian(maps["ntot_error"] / one_window["ntot_error"]) < 0.55
    assert np.all((signal * maps["mask"]).sum(axis=0) > 0.9 * signal.sum(axis=0))
    np.testing.assert_allclose(maps["moment0"], (data * maps["mask"]).sum(axis=0) * 0.125, atol=1e-5)


@pytest.mark.parametrize("beam", [0, 3])
def test_a_pixels_own_noise_does_not_bias_a_faint_line(beam):
    y, x = np.indices((90, 90))
    signal = GAS.spectra(AXIS, 2.5e14, 0.08 * x + 0.03 * y, 0.4)
    maps = GAS.map(noisy(signal, signal.max() / 1.2, beam=beam), AXIS)
    found = (maps["moment0"] - signal.sum(axis=0) * 0.125) / maps["moment0_error"]
    assert abs(found.mean()) < 0.15
    assert 0.64 < np.mean(np.abs(found) < 1) < 0.72


@pytest.mark.parametrize(("offset", "sigma"), [(0, 3.0), (-5, 2.0), (3, 0.4)])
def test_a_compact_source_in_a_narrow_cloud_is_counted(offset, sigma):
    core = 1.2e16 * blob(64, 2, 20, 41)
    data = noisy(GAS.emission(GAS.tau(AXIS, 7e14, 5, 0.3) + GAS.tau(AXIS, core, 5 + offset, sigma)), 0.08)
    maps = GAS.map(data, AXIS, method="thick")
    assert_measured(maps, 7e14 + core, core > 1e15)
    assert_measured(maps, 7e14, core < 1e12, precision=0.1)


@pytest.mark.parametrize("offset", [2.5, 15])
def test_what_one_pixel_alone_has_is_counted_or_flagged(offset):
    extra = np.zeros((40, 40))
    extra[7, 30] = 1.5e15
    maps = GAS.map(noisy(GAS.spectra(AXIS, 1e15, 0, 0.3) + GAS.spectra(AXIS, extra, offset, 0.4), 0.08), AXIS)
    assert np.mean(maps["flags"][extra == 0] != 0) < 0.002
    assert maps["flags"][7, 30] == LEFT_OUT if offset == 15 else abs(pulls(maps, 2.5e15, extra > 0)) < 3


def test_signal_that_is_left_out_gets_a_flag_and_no_upper_limit(notes):
    cloud, clump = 2e15 * (X < 20), 3e15 * (blob(40, 2.5, 20, 31) > 0.3)
    maps = GAS.map(noisy(GAS.spectra(AXIS, cloud, 0, 0.4) + GAS.spectra(AXIS, clump, 20, 0.6), 0.08), AXIS)
    assert np.all(maps["flags"][clump > 0] & LEFT_OUT)
    assert np.isnan(maps["ntot_limit"][clump > 0]).all()
    assert np.mean(maps["flags"][clump == 0] & LEFT_OUT > 0) < 0.01
    assert "also signal at 1" in notes.text
    assert np.isfinite(maps["ntot_limit"][maps["flags"] == 2]).all()


def test_a_lone_point_source_is_found():
    column = np.zeros((100, 100))
    column[71, 13] = 9e14
    maps = GAS.map(noisy(GAS.spectra(AXIS, column, 21, 0.5), 0.08), AXIS)
    assert abs(pulls(maps, column, column > 0)) < 3
    assert maps["moment1"][71, 13] == pytest.approx(21, abs=0.3)


@pytest.mark.parametrize(("species", "transition"), [("N2H+", "1-0"), ("HCN", "1-0"), ("p-NH3", "(1,1)")])
def test_windows_cover_hyperfine_groups_too_faint_to_see(species, transition):
    gas, axis = Gas(species, transition, 12.0), axis_of(-36, 40, 0.1)
    column = 0.06 * gas.per_opacity
    signal = gas.spectra(axis, column, 0.1 * X, 0.25)
    maps = gas.map(noisy(signal, signal.max() / 8), axis, method="thick", output={"mask": True})
    assert_measured(maps, column)
    assert np.median((signal * maps["mask"]).sum(axis=0) / signal.sum(axis=0)) > 0.985
    assert np.median(maps["mask"].sum(axis=0)) < 0.6 * maps["mask"].any(axis=(1, 2)).sum()


def test_a_weak_transition_borrows_the_first_ones_channels():
    gases = [Gas(transition=name, tex=8.0) for name in ("1-0", "5-4")]
    cubes = [
        as_array(noisy(gas.spectra(AXIS, 1e15, 0.3 * X, 0.3), 0.05, seed=seed), AXIS, gas.frequency)
        for seed, gas in enumerate(gases)
    ]
    maps = mapped(*cubes, species="C18O", output={"mask": True})
    assert np.all(maps["mask_2"] >= maps["mask"])
    assert np.median(maps["mask_2"].sum(axis=0)) < 35


# False alarms come in whole beams. With a beam of 5 pixels, their rate beside the source scatters by 0.2% from one sky
# to the next, and so several skies are averaged.
@pytest.mark.parametrize(
    ("beam", "hanning", "skies"), [(0, False, 1), (3, False, 1), pytest.param(5, True, 8, marks=pytest.mark.slow)]
)
def test_empty_pixels_are_seldom_detected_even_beside_a_source(beam, hanning, skies):
    y, x = np.indices((150, 150))
    column = 4e15 * (x % 30 < 5)
    axis = axis_of(-8, 12, 0.125)
    signal = GAS.spectra(axis, column, y / 30, 0.5)
    cubes = (noisy(signal, 0.1, seed=seed, beam=beam, hanning=hanning) for seed in range(skies))
    detected = np.array([GAS.map(cube, axis)["flags"] & 2 == 0 for cube in cubes])
    for empty in (column == 0, np.isin(x % 30, (5, 6, 28, 29))):
        assert detected[:, empty].mean() < 0.005


def test_a_brighter_line_does_not_capture_the_window_unremarked(notes):
    data = noisy(GAS.spectra(AXIS, 1e15, 2, 0.4) + 3 * bump(AXIS, 24, 0.5), 0.05, 16)
    assert np.all(GAS.map(data, AXIS)["flags"] & LEFT_OUT)
    assert "`source.velocity`" in notes.text
    assert_measured(GAS.map(data, AXIS, method="thick", source={"velocity": 3}), 1e15)
    far = axis_of(-250, 50, 0.25)
    data = noisy(GAS.spectra(far, 1e15, 2, 0.4) + 3 * bump(far, -230, 0.5), 0.05, 8)
    assert np.all(GAS.map(data, far)["flags"] & LEFT_OUT)
    assert "another molecule" in notes.text


def test_a_velocity_picks_one_line_of_a_forest():
    axis, random = axis_of(-150, 150, 0.15), np.random.default_rng(2)
    others = sum(
        random.uniform(0.3, 6) * bump(axis, at, 0.45) for at in random.uniform(-150, 150, 70) if abs(at - 9) > 5
    )
    assert_measured(
        GAS.map(
            noisy(GAS.spectra(axis, 1e15, 9, 0.45) + others, 0.05, 16), axis, method="thick", source={"velocity": 9}
        ),
        1e15,
    )


def test_a_velocity_map_picks_each_pixels_line(tmp_path):
    velocity = 0.5 * X - 10
    data = noisy(GAS.spectra(AXIS, 1e15, velocity, 0.4) + 2 * bump(AXIS, velocity + 12, 0.5), 0.05)
    guess = write(tmp_path / "v.fits", velocity + 0.7, BUNIT="km/s")
    path = write(tmp_path / "cube.fits", data, AXIS, GAS.frequency)
    assert_measured(mapped(path, species="C18O", tex=25, method="thick", source={"velocity": guess}), 1e15)


def test_a_velocity_without_a_line_gives_limits_there(notes):
    maps = GAS.map(noisy(3 * bump(AXIS, 24, 0.5), 0.05, 12), AXIS, source={"velocity": 0})
    assert np.mean(maps["flags"] == 2) > 0.97
    assert "no line stands out at `source.velocity`" in notes.text


@pytest.mark.parametrize("continuum", [0, 3])
def test_a_hot_cores_forest_stays_out_of_the_clouds_window(continuum):
    axis, core = axis_of(-140, 160, 0.4), blob(32, 2)
    others = sum((1 + index % 3) * bump(axis, 6 + 17 * index, 1.5) for index in range(-8, 9) if index)
    tau = GAS.tau(axis, 2e15, 6, 0.7) + GAS.tau(axis, 1.5e16 * core, 6, 1.5)
    maps = GAS.map(
        noisy(GAS.emission(tau) + core * (continuum + others), 0.05), axis, method="thick", source={"velocity": 6}
    )
    assert_measured(maps, 2e15 + 1.5e16 * core, core > 0.01)


@pytest.mark.parametrize(("size", "plateau"), [(1, 0.25), (1, 0.0), (10, 0.04)])
def test_a_systemic_velocity_takes_both_horns_of_a_galaxy(size, plateau):
    gas, axis = Gas("CO", tex=20.0), axis_of(-600, 600, 6.0)
    tau = 0.004 * (bump(axis, -170, 20) + bump(axis, 170, 20) + plateau * (np.abs(axis) < 170)[:, None, None])
    # The noise of one spectrum's N is up to 2.5%, so single spectra are mapped in several draws.
    draws = [noisy(gas.emission(tau), 0.004, size, seed) for seed in range(9 if size == 1 else 1)]
    columns = [gas.map(data, axis, source={"velocity": 0})["ntot"] for data in draws]
    assert np.median(columns) == pytest.approx(tau.sum() * 6 * gas.per_opacity, rel=0.05)


@pytest.mark.parametrize("baseline", [None, 2])
def test_a_faint_ripple_in_all_pixels_is_not_followed_as_a_line(baseline):
    data = noisy(GAS.spectra(AXIS, 2e15, 4, 0.5) + 0.015 * np.sin(AXIS / 2.3)[:, None, None], 0.08, 32)
    maps = GAS.map(data, AXIS, method="thick", baseline=baseline)
    # The ripple under the line itself is a tenth of it.
    assert np.median(maps["ntot"]) == pytest.approx(2e15, rel=0.2)


@pytest.mark.parametrize("fault", ["blank channels", "the band's edge"])
def test_a_line_that_is_cut_short_is_flagged(fault):
    data = noisy(GAS.spectra(AXIS, 2e15, 22 + X / 5, 0.4), 0.06)
    data[-25:-22] = np.nan if fault == "blank channels" else data[-25:-22]
    maps = GAS.map(data, AXIS, method="thick")
    assert np.mean((maps["ntot"] < 0.88 * 2e15) & (maps["flags"] == 0)) < 0.01 < 0.2 < np.mean(maps["flags"] == 0)


def untidy(seed, size=23):
    random, (y, x) = np.random.default_rng(seed), np.indices((size, size + 14))
    source = np.exp(-0.5 * ((y - random.uniform(0, size)) ** 2 + (x - random.uniform(0, size)) ** 2) / 4)
    tau = GAS.tau(AXIS, 1e15 * random.random(), random.uniform(-0.3, 0.3) * x, 0.4) + GAS.tau(AXIS, 2e16 * source, 3, 2)
    data = GAS.emission(tau) + source * (0.5 + bump(AXIS, 25, 0.4))
    data = noisy(data, 0.08, seed=seed, beam=random.choice([0, 3]))
    data[:, :2, :5] = data[100, 5] = np.nan
    return data


@pytest.mark.slow
@settings(max_examples=6)
@given(st.integers(0, 1000))
def test_results_do_not_depend_on_tiles_and_the_mean_velocity_stays_in_the_window(seed):
    first, second = (
        GAS.map(untidy(seed), AXIS, detection=0, output={"mask": True}, memory=memory, workers=workers)
        for memory, workers in (("1 GB", 1), ("2 MB", 2))
    )
    for name, values in first.items():
        np.testing.assert_array_equal(second[name], values, err_msg=name)
    inside, seen = np.ma.array(AXIS[:, None, None] + 0 * first["mask"], mask=first["mask"] == 0), first["flags"] != 1
    assert np.all((np.abs(first["moment1"] - np.clip(first["moment1"], inside.min(0), inside.max(0))) < 1e-5)[seen])


@pytest.mark.parametrize("changes", [{}, {"source.velocity": 2}, {"version": 1}, {"baseline": 1}])
def test_run_toml_repeats_bit_for_bit(changes, tmp_path):
    config = {"species": "C18O", "lines": [{"file": write(tmp_path / "cube.fits", untidy(4), AXIS, GAS.frequency)}]}
    changes = {"tex": 25, "report": False, "output.mask": True} | changes
    first = run(config, settings=changes, output=tmp_path / "first").directory
    assert_same_files(first, run(first / "run.toml", output=tmp_path / "again", settings={"memory": "3 MB"}).directory)


def test_version_1_and_a_given_window_keep_one_window_for_all():
    cube = as_array(noisy(GAS.spectra(AXIS, 1e15, 0.2 * X, 0.3), 0.05), AXIS, GAS.frequency)
    for given_settings in ({"version": 1}, {"window": (-2, 10)}):
        maps = map_cubes(cube, species="C18O", tex=25, output={"mask": True}, **given_settings)
        assert not json.loads(maps.attrs["provenance"])["config"]["lines"][0]["pixel_windows"]
        assert np.ptp(maps["mask"].values, axis=(1, 2)).max() == 0
