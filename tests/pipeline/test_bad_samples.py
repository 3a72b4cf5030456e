"""A bad sample or a wild pixel is flagged, and does not choose the method for the others."""

import numpy as np
import pytest

from coldens.pipeline import map_cubes
from support.skies import Gas, blob, bump, noisy, through_channels
from support.sky import as_array, axis_of, mapped

GAS = Gas(tex=15.0)
AXIS = axis_of(-9, 9, 0.3)
MIDDLE = AXIS.size // 2
RMS = 0.1
WINDOW = (-2, 2)


def column_with(tau, sigma=0.5):
    return tau * GAS.per_opacity * np.sqrt(2 * np.pi) * sigma


def cloud(tau, size=12):
    return noisy(GAS.spectra(AXIS, column_with(tau), 0, 0.5), RMS, size)


def by_auto(data, **settings):
    return map_cubes(as_array(data, AXIS, GAS.frequency), species="C18O", tex=15, **settings).compute()


@pytest.mark.parametrize("settings", [{}, {"window": WINDOW}])
@pytest.mark.parametrize(("tau", "kelvin"), [(0.05, 2.0), (0.05, 6.0), (0.05, -6.0), (0.2, 4.0), (0.2, 1e30)])
def test_a_spike_is_flagged_and_the_map_stays_thin(tau, kelvin, settings):
    data = cloud(tau)
    data[MIDDLE, 5, 5] += kelvin
    maps = by_auto(data, **settings)
    assert maps.attrs["method"] == "thin"
    assert np.argwhere(maps["flags"].values & 128).tolist() == [[5, 5]]


def test_wild_pixels_are_flagged_and_the_map_stays_thin():
    data = cloud(0.05)
    data[:, [0, 5, 8], [0, 5, 2]] = GAS.spectra(AXIS, column_with(2.0), 0, 0.5)[:, 0]
    maps = by_auto(data, window=WINDOW)
    assert maps.attrs["method"] == "thin"
    assert np.argwhere(maps["flags"].values & 8).tolist() == [[0, 0], [5, 5], [8, 2]]


def test_a_thick_point_source_makes_the_map_thick():
    two_pixels_to_a_beam = blob(12, 2 / 2.355)
    data = cloud(0.02) + two_pixels_to_a_beam * GAS.spectra(AXIS, column_with(1.5), 0, 0.5)
    assert by_auto(data).attrs["method"] == "thick"


@pytest.mark.parametrize("spectra", [1, 5])
def test_a_thick_spectrum_without_neighbours_makes_the_map_thick(spectra):
    data = cloud(0.05)[:, :1, :spectra]
    data[:, 0, spectra // 2] = cloud(1.0)[:, 3, 3]
    assert by_auto(data).attrs["method"] == "thick"


@pytest.mark.parametrize("channel", [MIDDLE - 6, MIDDLE + 1, MIDDLE + 6])
@pytest.mark.parametrize(("method", "size"), [("thin", 1), ("thick", 1), ("thick", 5)])
def test_a_spike_is_flagged_anywhere_in_the_window(method, size, channel):
    data = cloud(0.05, size)
    data[channel, 0, 0] += 6
    assert GAS.map(data, AXIS, method=method, window=WINDOW)["flags"][0, 0] & 128


def test_a_spike_outside_the_window_is_not_flagged():
    data = cloud(0.05, 5)
    data[MIDDLE + 7, 2, 2] += 6
    assert not GAS.map(data, AXIS, window=WINDOW)["flags"].any()


@pytest.mark.parametrize("settings", [{"method": "thick", "tex": "peak"}, {"method": "isotopologue"}])
def test_a_spike_in_the_line_that_gives_tex_is_flagged(settings):
    common = Gas("CO", tex=15.0)
    thick = noisy(common.spectra(AXIS, 1e18, 0, 0.5), RMS, 5, seed=1)
    thick[MIDDLE, 2, 2] += 5
    cubes = as_array(cloud(0.5, 5), AXIS, GAS.frequency), as_array(thick, AXIS, common.frequency)
    flags = mapped(*cubes, species="C18O", window=(-3, 3), **settings)["flags"]
    assert np.argwhere(flags & 128).tolist() == [[2, 2]]


def test_a_spike_in_the_second_ammonia_line_leaves_the_other_pixels_alone():
    axis = axis_of(-32, 32, 0.16)
    lines = [Gas("NH3", name, tex=15.0) for name in ("(1,1)", "(2,2)")]
    spectra = [noisy(gas.spectra(axis, 2e15, 0, 0.4), RMS, 4, seed) for seed, gas in enumerate(lines)]

    def fit():
        cubes = [as_array(data, axis, gas.frequency) for data, gas in zip(spectra, lines, strict=True)]
        return mapped(*cubes, species="NH3", window=(-22, 22), fit={"neighbours": False})

    clean = fit()
    spectra[1][axis.size // 2 + 2, 0, 0] = -1e4
    spoiled = fit()
    assert spoiled["flags"][0, 0] & 128
    assert np.all(np.abs(spoiled["ntot"] - clean["ntot"]).ravel()[1:] < 0.2 * clean["ntot_error"].ravel()[1:])


@pytest.mark.parametrize(("sigma", "size"), [(0.05, 12), (0.2, 1)])
def test_an_unresolved_line_is_no_spike(sigma, size):
    velocity = 0.04 * np.indices((size, size))[1]
    signal = through_channels(lambda axis: 3 * bump(axis, velocity, sigma), AXIS)
    flags = GAS.map(noisy(signal, RMS), AXIS, method="thin", window=WINDOW)["flags"]
    assert not (flags & 128).any()


def test_spikes_and_thick_sources_are_judged_across_the_edges_of_tiles():
    data = cloud(0.05, 6)
    # Two pixels share an unresolved, thick line across a corner of the chunks. A third has a spike of that height.
    data[MIDDLE, [2, 3, 0], [2, 3, 5]] += 8
    cube = as_array(data, AXIS, GAS.frequency).chunk(y=3, x=3)
    maps = map_cubes(cube, species="C18O", tex=15, window=WINDOW).compute()
    assert maps.attrs["method"] == "thick"
    assert np.argwhere(maps["flags"].values & 128).tolist() == [[0, 5]]
