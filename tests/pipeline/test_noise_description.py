"""The description of a cube's noise depends on its noise, and not on its field, its source or one bad pixel."""

import numpy as np
import pytest
from scipy.ndimage import convolve1d

from coldens.pipeline import map_cubes
from coldens.pipeline.engine.samples import Samples
from coldens.pipeline.stages import prepare
from coldens.pipeline.stages.noise.sampling import take_sample
from support.skies import FWHM_PER_SIGMA, Gas, bump, noisy
from support.sky import as_array, axis_of

GAS = Gas()
AXIS = axis_of(-15, 15, 0.2)
LINE = 5 * bump(AXIS, 0, 0.5)
BEAM = 4.0
# The sum along a row of the correlation that a Gaussian kernel gives to white noise.
SHARED_PIXELS = 2 * np.sqrt(np.pi) * BEAM / FWHM_PER_SIGMA
HANNING = [2 / 3, 1 / 6]


@pytest.fixture
def describe(monkeypatch):
    """Return a function that gives the `Characterised` noise of a cube, as a run finds it."""
    found = []
    characterise = prepare.characterise

    def recorded(*arguments):
        found.append(characterise(*arguments))
        return found[-1]

    def describe(data, **settings):
        defaults = {"species": "C18O", "tex": 25, "method": "thin", "window": (-2, 2)}
        map_cubes(as_array(data, AXIS, GAS.frequency), **defaults | settings)
        return found[-1]

    monkeypatch.setattr(prepare, "characterise", recorded)
    return describe


def numbers_of(noise):
    model = noise.model
    on_sky = [model.shared_pixels, *model.neighbourhood.radii, *model.neighbourhood.inflation]
    return [*model.correlation, *model.filter.response, *model.profile, *on_sky, noise.line_free.smoothness]


def inflation_of(noise):
    return 1 + 2 * noise.model.correlation.sum()


@pytest.mark.parametrize("blank", [np.nan, 0.0])
@pytest.mark.parametrize("border", [((70, 70), (70, 70)), ((0, 150), (0, 200)), ((1, 0), (0, 0)), ((0, 0), (300, 0))])
def test_a_blank_border_changes_nothing(describe, blank, border):
    data = noisy(LINE, 1.0, size=50, beam=BEAM, hanning=True)
    padded = np.pad(data, ((0, 0), *border), constant_values=blank)
    assert numbers_of(describe(padded)) == numbers_of(describe(data))


FIELDS = {
    "ring": lambda y, x: np.hypot(y - 75, x - 75) > 70,
    "diagonal": lambda y, x: np.abs(y - x) < 2,
    "corner": lambda y, x: (y < 12) & (x > 137),
    "two corners": lambda y, x: np.abs(y - x) > 130,
    "row": lambda y, x: y == 3,
    "column": lambda y, x: x == 3,
}


@pytest.mark.parametrize("field", FIELDS)
def test_correlations_are_found_in_a_field_of_any_shape(describe, field):
    data = noisy(LINE, 1.0, size=150, beam=BEAM, hanning=True)
    data[:, ~FIELDS[field](*np.indices((150, 150)))] = np.nan
    data[70:80] = np.nan
    noise = describe(data)
    assert np.isfinite(noise.sample.planes[0]).all()
    assert noise.model.shared_pixels == pytest.approx(SHARED_PIXELS, rel=0.2)
    assert noise.model.neighbourhood.radii == (2, 7)
    assert noise.model.correlation[0] == pytest.approx(HANNING[0], abs=0.06)


@pytest.mark.parametrize("shape", [(1, 200), (200, 1)])
def test_a_map_of_one_row_or_column_shows_its_beam(describe, shape):
    data = noisy(LINE, 1.0, size=200, beam=BEAM)[:, : shape[0], : shape[1]]
    assert describe(data).model.shared_pixels == pytest.approx(SHARED_PIXELS, rel=0.15)


def test_a_sample_reads_its_own_pixels_of_a_sparse_field():
    data = np.random.default_rng(0).normal(size=(40, 400, 400)).astype(np.float32)
    data[:, np.abs(np.subtract(*np.indices((400, 400)))) > 30] = np.nan
    sample = take_sample(Samples.in_memory(data))
    np.testing.assert_array_equal(sample.planes[:, 0], data[:, sample.y, sample.x])
    assert sample.observed == np.isfinite(data[0]).sum()


@pytest.mark.parametrize("hanning", [False, True])
@pytest.mark.parametrize("window", [(-2, 2), (-15, 15)])
def test_emission_in_every_pixel_is_not_correlated_noise(describe, hanning, window):
    """Its wings, of about one sigma, fill the band."""
    wings = 1.2 * bump(AXIS, np.linspace(-4, 4, 30), 5.0)
    noise = describe(
        noisy(LINE + wings, 1.0, size=30, beam=2.0, hanning=hanning), window=window, remove_continuum=False
    )
    assert inflation_of(noise) == pytest.approx(1 + 2 * sum(HANNING) * hanning, rel=0.1)


def filtered_noise(taps, step=1, size=20):
    """Return unit noise that was smoothed on channels `step` times finer."""
    white = np.random.default_rng(0).normal(size=(AXIS.size * step, size, size))
    return convolve1d(white, np.array(taps) / np.linalg.norm(taps), axis=0, mode="wrap")[::step]


# The taps, the step, and the variance in channels^2 that they add to a line, beyond that of the mean over a channel.
SPECTROMETERS = {
    "none": ([1], 1, 0.0),
    "Hanning": ([1, 2, 1], 1, 0.5),
    "Hanning, binned by 2": ([1, 3, 3, 1], 2, 0.5 / 2**2),
    "Hanning, binned by 4": ([1, 3, 4, 4, 3, 1], 4, 0.5 / 4**2),
    "shifted by half a channel": ([1, 1], 1, 0.25),
    "boxcar": ([1, 1, 1], 1, 2 / 3),
}


@pytest.mark.parametrize("ripple", [0.0, 0.7])
@pytest.mark.parametrize("spectrometer", SPECTROMETERS)
def test_the_response_broadens_a_line_as_the_spectrometer_did(describe, spectrometer, ripple):
    taps, step, added_variance = SPECTROMETERS[spectrometer]
    phases = np.random.default_rng(1).uniform(0, 2 * np.pi, (40, 40))
    data = LINE + filtered_noise(taps, step, 40) + ripple * np.sin(AXIS[:, None, None] / 1.5 + phases)
    response = describe(data).model.filter.response
    offsets = np.arange(response.size) - response.size // 2
    assert response @ offsets**2 == pytest.approx(added_variance, rel=0.1)


def test_white_noise_gets_no_response_and_no_correlation(describe):
    """The window leaves the line's wings among the free channels."""
    for seed in range(12):
        model = describe(noisy(2 * LINE, 1.0, size=6, seed=seed), window=(-1, 1)).model
        assert model.filter.response.tolist() == [1.0]
        assert np.abs(model.correlation).max(initial=0) < 0.08


@pytest.mark.parametrize("in_phase", [False, True])
def test_a_ripple_raises_the_error_of_a_sum(describe, in_phase):
    phases = 0.0 if in_phase else np.random.default_rng(1).uniform(0, 2 * np.pi, (20, 20))
    data = noisy(LINE + 0.7 * np.sin(AXIS[:, None, None] / 1.5 + phases), 1.0, size=20)
    window = np.abs(AXIS) < 1.01
    lags = np.subtract.outer(AXIS[window], AXIS[window])
    variance = window.sum() + 0.7**2 / 2 * np.cos(lags / 1.5).sum()
    noise = describe(data)
    assert np.median(noise.rms) * noise.model.sum_error(window) == pytest.approx(np.sqrt(variance), rel=0.1)


def test_the_recorded_correlation_gives_the_same_response_and_another_gives_its_own(describe):
    data = LINE + filtered_noise([1, 2, 1], size=3) + np.sin(AXIS[:, None, None] / 1.5)
    first = describe(data)
    assert numbers_of(describe(data, correlation=first.model.correlation.tolist())) == numbers_of(first)
    assert describe(data, correlation=False).model.filter.response.tolist() == [1.0]
    white = noisy(LINE, 1.0, size=3)
    assert describe(white, correlation=[0.667, 0.167]).model.filter.response.tolist() == [
        0.25,
        0.5,
        0.25,
    ]


FAULTS = {
    "spike": lambda spectrum: np.where(np.arange(AXIS.size) == 30, 30.0, spectrum),
    "huge sample": lambda spectrum: np.where(np.arange(AXIS.size) == 110, -1e30, spectrum),
    "infinite sample": lambda spectrum: np.where(np.arange(AXIS.size) == 110, np.inf, spectrum),
    "noisy pixel": lambda spectrum: 1e6 * spectrum[::-1],
    "stuck pixel": lambda spectrum: np.full_like(spectrum, -999.0),
    "offset pixel": lambda spectrum: spectrum + 1e3,
    "wavy pixel": lambda spectrum: spectrum + 1e3 * np.sin(AXIS),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_one_bad_pixel_leaves_the_description_of_the_others(describe, fault):
    level = np.linspace(0.7, 1.3, AXIS.size)[:, None, None]
    data = LINE + level * noisy(0 * LINE, 1.0, size=20, beam=2.0, hanning=True)
    before = describe(data)
    data[:, 10, 10] = FAULTS[fault](data[:, 10, 10])
    after = describe(data)
    assert inflation_of(after) == pytest.approx(inflation_of(before), rel=0.03)
    assert after.model.filter.name == before.model.filter.name
    np.testing.assert_allclose(after.model.profile, before.model.profile, rtol=0.03)
    assert after.model.shared_pixels == pytest.approx(before.model.shared_pixels, rel=0.03)
    assert after.model.neighbourhood.inflation == pytest.approx(before.model.neighbourhood.inflation, rel=0.05)
    assert after.line_free.smoothness == pytest.approx(before.line_free.smoothness, rel=0.01)


@pytest.mark.parametrize("shape", ["bowl", "step"])
def test_the_profile_is_followed_across_the_window(describe, shape):
    level = 1 + 3 * (AXIS / 15) ** 2 if shape == "bowl" else np.where(AXIS > 6, 2.0, 1.0)
    noise = describe(LINE + level[:, None, None] * noisy(0 * LINE, 1.0, size=40))
    window = np.abs(AXIS) < 2
    assert np.median(noise.rms) * noise.model.profile[window].mean() == pytest.approx(level[window].mean(), rel=0.05)


@pytest.mark.parametrize("hanning", [False, True])
@pytest.mark.parametrize("channels", [16, 32])
def test_the_filter_is_found_under_a_bright_line_that_fills_a_short_band(hanning, channels):
    axis = AXIS[:channels]
    data = noisy(20 * bump(axis, axis.mean(), 1.0), 1.0, size=30, beam=2.0, hanning=hanning)
    maps = GAS.map(data, axis, method="thin", window=(axis[0], axis[-1]))
    assert np.median(maps["moment0_error"]) == pytest.approx(np.std(maps["moment0"]), rel=0.2)
