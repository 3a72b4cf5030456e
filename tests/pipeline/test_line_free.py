"""Noise, baselines and continuum from what is line-free in each pixel."""

import numpy as np
import pytest

from support.data import real
from support.skies import C, Gas, assert_measured, blob, bump, noisy
from support.sky import axis_of

GAS, AXIS, X = Gas(), axis_of(-30, 40, 0.2), np.indices((32, 32))[1]
WINDOWS = [{}, {"window": (2, 8)}]


def forest(axis, seed=0):
    random = np.random.default_rng(seed)
    places = [at for at in random.uniform(axis[0], axis[-1], axis.size // 35) if abs(at - 5) > 7]
    return sum(10 ** random.uniform(-0.6, 0.8) * bump(axis, at, 0.5) for at in places)


@pytest.mark.parametrize("hanning", [False, True])
@pytest.mark.parametrize("given", [{"window": (3, 7)}, {"window": (3, 7), "baseline": 1}, {"source": {"velocity": 5}}])
def test_a_forest_is_not_noise(given, hanning):
    axis = axis_of(-120, 120, 0.15)
    hot_core = np.clip(2 * blob(24, 6), 0, 1)
    data = noisy(GAS.spectra(axis, 1.5e15, 5, 0.5) + hot_core * forest(axis), 0.05, hanning=hanning)
    maps = GAS.map(data, axis, method="thick", **given)
    assert np.median(maps["noise"][hot_core == 1]) == pytest.approx(0.05, rel=0.06)
    assert_measured(maps, 1.5e15)


def test_a_real_forest_is_not_noise():
    """The PILS spectrum of IRAS 16293-2422, whose rms is about 0.36 K."""
    frequency, brightness = np.loadtxt(real("text/iras16293_band6.txt"))[:3840][::-1].T
    axis = np.linspace(*(C * (1 - frequency[[0, -1]] / 233845.6)), frequency.size)
    for given in ({"window": (-1.5, 1.5)}, {"source": {"velocity": 0}}):
        maps = Gas("HC3N", "26-25", 125.0).map(brightness[:, None, None], axis, **given)
        assert maps["noise"].item() == pytest.approx(0.36, rel=0.25)


@pytest.mark.parametrize("hanning", [False, True])
@pytest.mark.parametrize("given", [{}, {"window": (-0.3, 0.3)}])
def test_a_source_that_fills_the_band_is_not_its_own_noise(given, hanning):
    axis, star = axis_of(-1, 1, 0.05), blob(48, 3)
    tau = GAS.tau(axis, 3e14, 0, 0.1) + star * (0.2 + 0.1 * axis[:, None, None])
    maps = GAS.map(noisy(GAS.emission(tau), 0.2, hanning=hanning), axis, method="thick", **given)
    counted = np.abs(axis) < given.get("window", (0, 2))[1] + 0.01
    assert np.median(maps["noise"][star > 0.4]) == pytest.approx(0.2, rel=0.15)
    assert "continuum" not in maps
    assert np.median((maps["ntot"] / (tau[counted].sum(axis=0) * 0.05 * GAS.per_opacity))[star > 0.4]) == pytest.approx(
        1, abs=0.02
    )


def test_the_noise_of_a_map_that_fills_the_band_comes_from_each_pixels_free_channels():
    axis = axis_of(-10, 10, 0.1)
    maps = GAS.map(noisy(GAS.spectra(axis, 2e15, 0.6 * X - 9.3, 0.3) + 0.3 * (X > 20), 0.05), axis, method="thick")
    assert np.std(maps["noise"]) < 0.07 * 0.05
    assert_measured(maps, 2e15, (X > 1) & (X < 30))


@pytest.mark.parametrize("given", WINDOWS)
@pytest.mark.parametrize(("level", "slope"), [(1.0, 0), (0.5, 0.02), (0, -0.02), (-0.4, 0), (20, 0.1)])
def test_a_compact_continuum_is_taken_out_and_reported(level, slope, given, notes):
    source = blob(32, 3, 10, 9)
    continuum = source * (level + slope * (AXIS[:, None, None] - 5))
    data = noisy(GAS.spectra(AXIS, 2e15, 5, 0.8), 0.08, 32)
    maps, without = (GAS.map(values, AXIS, method="thick", **given) for values in (data + continuum, data))
    assert_measured(maps, 2e15, source > 0.02)
    np.testing.assert_allclose(maps["continuum"], level * source, atol=0.03)
    assert "a continuum was taken out" in notes.text
    assert "continuum" not in without
    assert not maps["continuum"][-4:, -4:].any()


@pytest.mark.parametrize("given", WINDOWS)
def test_a_continuum_too_faint_for_one_pixel_is_shown_by_its_neighbours(given):
    assert_measured(
        GAS.map(noisy(GAS.spectra(AXIS, 2e15, 5, 0.8) + 0.015, 0.08, 32), AXIS, method="thick", **given), 2e15
    )


def test_a_continuum_under_a_forest_and_under_a_fit():
    data = noisy(GAS.spectra(AXIS, 2e15, 5, 0.6) + forest(AXIS, 3) + 2, 0.05, 16)
    assert_measured(GAS.map(data, AXIS, method="thick", window=(2.5, 7.5)), 2e15)
    gas = Gas("N2H+", "1-0", 7.0)
    data = noisy(gas.spectra(AXIS, 3e13, 5, 0.35) + X / 32, 0.03)
    maps = gas.map(data, AXIS, tex=None)
    assert np.median(maps["ntot"][X > 16]) == pytest.approx(np.median(maps["ntot"][X < 2]), rel=0.02)


def test_a_continuum_is_left_in_on_request_and_in_version_1(notes):
    data = noisy(GAS.spectra(AXIS, 2e15, 5, 0.8) + 0.2, 0.08, 12)
    for kept in ({"version": 1}, {"remove_continuum": False}):
        maps = GAS.map(data, AXIS, window=(2, 8), **kept)
        np.testing.assert_allclose(maps["moment0"], data[(AXIS > 1.9) & (AXIS < 8.1)].sum(axis=0) * 0.2, rtol=1e-5)
    assert "taken out" not in notes.text
    assert "not about zero" in notes.text


@pytest.mark.parametrize("sigma", [8, 11, 16])
def test_a_broad_line_is_not_taken_for_a_continuum_unflagged(sigma):
    axis = axis_of(-20, 20, 0.25)
    signal = GAS.spectra(axis, 4e16 * blob(32, 6), 0, sigma)
    maps = GAS.map(noisy(signal, 0.1), axis)
    lost = signal.sum(axis=0) * 0.25 - maps["moment0"] > 3 * maps["moment0_error"]
    assert np.mean(lost & (maps["flags"] & 8192 == 0)) < 0.03


def test_absorption_against_a_continuum_that_is_still_in_the_cube():
    gas = Gas(tex=5.0)
    data = noisy(30 + (gas.contrast - 30) * -np.expm1(-gas.tau(AXIS, 1e15, 5, 0.6)), 0.2, 20)
    assert_measured(gas.map(data, AXIS, continuum=30.0), 1e15)
    as_emission = gas.map(data, AXIS)
    assert np.all(as_emission["flags"] & 8192)
    assert np.isnan(as_emission["ntot_limit"]).all()
