"""Lines that the channels barely resolve, against radiative transfer on a fine grid that is binned and smoothed."""

import numpy as np
import pytest

from coldens.pipeline import map_cubes
from support.skies import Gas, assert_measured, noisy, through_channels
from support.sky import as_array, axis_of, mapped

GAS = Gas(tex=10.0)
CHANNEL = 0.16  # km/s
AXIS = axis_of(-8, 8, CHANNEL)
# The lines lie at every place within a channel.
VELOCITY = np.linspace(0, CHANNEL, 900).reshape(30, 30)
SMOOTHING = pytest.mark.parametrize("hanning", [False, True])


def column_with(tau, channels, gas=GAS):
    """Return the column of a line with this total optical depth, and a sigma of this many channels."""
    return tau * gas.per_opacity * np.sqrt(2 * np.pi) * channels * CHANNEL


def observed(gas, column, channels, hanning, signal_to_noise, axis=AXIS, seed=0):
    signal = through_channels(lambda fine: gas.spectra(fine, column, VELOCITY, channels * CHANNEL), axis, hanning)
    return noisy(signal, np.abs(signal).max() / signal_to_noise, hanning=hanning, seed=seed)


@SMOOTHING
@pytest.mark.parametrize(("channels", "tau"), [(0.75, 0.5), (0.75, 2), (1.25, 1), (1.25, 3), (3, 2)])
def test_thick_measures_narrow_lines(channels, tau, hanning):
    column = column_with(tau, channels)
    settings = {"method": "thick", "window": (-2.4, 2.4), "response": [1, 2, 1] if hanning else False}
    maps = GAS.map(observed(GAS, column, channels, hanning, 100), AXIS, **settings)
    assert_measured(maps, column)
    assert np.median(maps["tau"]) == pytest.approx(tau, rel=0.03)
    assert 0.55 < np.mean(np.abs(maps["tau"] - tau) < maps["tau_error"]) < 0.85


@SMOOTHING
@pytest.mark.parametrize(("channels", "tau"), [(0.25, 2), (0.4, 4), (0.75, 20)])
def test_thick_flags_what_it_cannot_correct(channels, tau, hanning):
    column = column_with(tau, channels)
    maps = GAS.map(observed(GAS, column, channels, hanning, 100), AXIS, method="thick", window=(-2.4, 2.4))
    assert np.mean(maps["flags"] == 8) > 0.95


def test_thick_allows_for_the_hyperfine_pattern():
    gas = Gas("N2H+", tex=7.0)
    axis = axis_of(-24, 24, CHANNEL)
    column = column_with(7.0, 0.75, gas)
    maps = gas.map(observed(gas, column, 0.75, True, 100, axis), axis, method="thick", window=(-10, 9))
    assert_measured(maps, column)


def test_absorption_measures_narrow_lines():
    gas = Gas(tex=10.0)
    gas.contrast -= 40.0
    column = column_with(2.0, 0.75)
    maps = gas.map(observed(gas, column, 0.75, True, 100), AXIS, method="absorption", continuum=40, window=(-2, 2))
    assert_measured(maps, column)


def test_the_errors_of_a_corrected_column_are_the_changes_that_they_cause():
    data = observed(GAS, column_with(2.0, 0.75), 0.75, True, 1e4)[:, :1, :1]
    settings = {"method": "thick", "window": (-2, 2), "response": [1, 2, 1]}
    plain = GAS.map(data, AXIS, **settings, calibration_error=0.01, tex_error=0.1)
    brighter = GAS.map(1.001 * data, AXIS, **settings)
    warmer = GAS.map(data, AXIS, **settings, tex=10.01)
    for source, maps in (("calibration", brighter), ("tex", warmer)):
        assert 10 * (maps["ntot"] - plain["ntot"]) == pytest.approx(plain[f"ntot_error_{source}"], rel=0.02)


@SMOOTHING
@pytest.mark.parametrize(("tau", "method", "flags"), [(0.22, "thin", 0), (0.42, "thick", 8)])
def test_thin_and_auto_see_the_true_optical_depth(tau, method, flags, hanning):
    data = observed(GAS, column_with(tau, 0.75), 0.75, hanning, 200)
    thin = GAS.map(data, AXIS, method="thin")
    assert np.median(thin["tau"]) == pytest.approx(tau, rel=0.05)
    assert np.mean(thin["flags"] == flags) > 0.99
    assert map_cubes(as_array(data, AXIS, GAS.frequency), species="C18O", tex=10).attrs["method"] == method


def isotopologues(channels):
    column = column_with(0.4, channels, Gas("13CO", tex=15.0))
    cubes = []
    for seed, (gas, ratio) in enumerate([(Gas("13CO", tex=15.0), 1), (Gas("CO", tex=15.0), 60)]):
        cubes.append(as_array(observed(gas, ratio * column, channels, True, 100, seed=seed), AXIS, gas.frequency))
    return mapped(*cubes, species="13CO", window=(-2.4, 2.4)), column


def test_tex_from_the_peak_of_a_narrow_line():
    maps, column = isotopologues(0.7)
    assert np.mean(maps["flags"] == 0) > 0.95
    assert np.median(maps["tex"]) == pytest.approx(15, rel=0.01)
    assert np.median(maps["ntot"]) == pytest.approx(column, rel=0.01)


def test_tex_from_the_peak_of_an_unresolved_line_is_flagged():
    maps, _ = isotopologues(0.3)
    assert np.all(maps["flags"] & 16384)


@SMOOTHING
def test_a_rotation_diagram_takes_its_opacity_from_the_true_width(hanning):
    lines = [Gas(transition=name, tex=15.0) for name in ("1-0", "2-1", "3-2")]
    column = column_with(0.6, 1.0, lines[0])
    spectra = [observed(gas, column, 1.0, hanning, 100, seed=seed) for seed, gas in enumerate(lines)]
    cubes = [as_array(data, AXIS, gas.frequency) for data, gas in zip(spectra, lines, strict=True)]
    maps = mapped(*cubes, species="C18O", method="rotation-diagram", window=(-2, 2))
    assert np.median(maps["ntot"]) == pytest.approx(column, rel=0.02)
    assert np.median(maps["sigma"]) == pytest.approx(CHANNEL, rel=0.03)
