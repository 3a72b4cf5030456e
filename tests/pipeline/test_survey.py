"""The survey of a cube: what it finds, and what must not mislead it."""

import numpy as np
import pytest

from coldens.pipeline.config.schema import LineSettings
from coldens.pipeline.engine.workspace import Workspace
from coldens.pipeline.io.opening import normalise, open_stored
from coldens.pipeline.stages.windows.survey import survey_cube
from support.data import real
from support.skies import Gas, blob, bump, noisy
from support.sky import axis_of, write

GAS = Gas()
AXIS = axis_of(-25, 25, 0.25)
RMS = 0.1
LEFT_OUT = 8192


def survey_of(path, false_alarm=3.0, thorough=True, workspace=None, **settings):
    """Return the velocities of a file's channels, and its survey."""
    settings = LineSettings(file=str(path), remove_continuum=thorough, **settings)
    workspace = workspace or Workspace()
    cube = normalise(open_stored(settings.file, settings, workspace), settings)
    return cube.axis, survey_cube(cube, settings, 1.0, false_alarm, workspace, thorough=thorough)


@pytest.fixture
def surveyed(tmp_path):
    def survey(data, axis=AXIS, **settings):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.fits"
        return survey_of(write(path, data, axis, GAS.frequency), **settings)[1]

    return survey


def cloud(size):
    return noisy(0.4 * bump(AXIS, 0, 0.6), RMS, size)


@pytest.mark.parametrize("size", [2, 24])
@pytest.mark.parametrize("channel", [0, 170])
@pytest.mark.parametrize("value", [1.5, 1e3, -1e3, 1e30, np.inf])
def test_one_bad_sample_is_no_line(value, channel, size, surveyed):
    data = cloud(size)
    data[channel, 1, 1] = value
    survey = surveyed(data)
    assert survey.lines[np.abs(AXIS) < 0.4].all()
    assert not (survey.lines | survey.occupied)[np.abs(AXIS) > 8].any()


BAD_SPECTRA = {
    "noisy": lambda random: random.normal(0, 1e3, AXIS.size),
    "spiky": lambda random: np.abs(random.standard_cauchy(AXIS.size)),
    "drifting": lambda random: np.cumsum(random.normal(0, 10, AXIS.size)),
    "ringing": lambda random: 5 * np.sin(AXIS) + random.normal(0, RMS, AXIS.size),
    "stuck": lambda random: np.full(AXIS.size, 1e3),
}


@pytest.mark.parametrize("kind", BAD_SPECTRA)
def test_one_bad_pixel_neither_makes_a_line_nor_hides_one(kind, surveyed):
    data = cloud(24) + bump(AXIS, 15, 0.4) * blob(24, 0.8, 18, 18)
    data[:, 5, 5] = BAD_SPECTRA[kind](np.random.default_rng(1))
    lines = surveyed(data).lines
    assert lines[np.abs(AXIS - 15) < 0.3].all()
    assert not lines[(np.abs(AXIS) > 5) & (np.abs(AXIS - 15) > 5)].any()


def test_one_bad_sample_does_not_change_the_continuum_of_other_pixels():
    data = cloud(16) + 0.5
    spoilt = data.copy()
    spoilt[20:36, 1, 1] = 1e3
    plain, changed = (GAS.map(values, AXIS, window=(-3, 3))["continuum"] for values in (data, spoilt))
    others = np.ones((16, 16), bool)
    others[1, 1] = False
    np.testing.assert_allclose(changed[others], plain[others], atol=0.1 * RMS / np.sqrt(AXIS.size))


@pytest.mark.parametrize("thorough", [False, True])
@pytest.mark.parametrize(("side", "sigma"), [(1, 0.3), (2, 0.05)])
def test_a_point_source_is_found_if_two_channels_or_several_pixels_show_it(side, sigma, thorough, surveyed):
    data = cloud(64)
    data[:, 41 : 41 + side, 9 : 9 + side] += 2 * bump(AXIS, 15, sigma)
    assert surveyed(data, thorough=thorough).lines[np.argmin(np.abs(AXIS - 15))]


def test_a_stricter_false_alarm_level_leaves_out_a_faint_line(surveyed):
    # Its sum over all pixels and channels is 14 sigma.
    data = noisy(0.68 * RMS * bump(AXIS, 0, 0.6), RMS, 10)
    assert surveyed(data, false_alarm=3.0).lines.any()
    assert not surveyed(data, false_alarm=15.0).lines.any()


@pytest.mark.parametrize("baseline", [None, 4])
def test_noise_alone_seldom_gives_a_line(baseline, surveyed):
    skies = (noisy(0 * bump(AXIS, 0, 1), RMS, 20, seed, beam=seed % 2 * 3, hanning=seed % 4 > 1) for seed in range(12))
    assert sum(surveyed(sky, baseline=baseline).lines.any() for sky in skies) <= 1


@pytest.mark.parametrize("is_shared", [False, True])
def test_ripples_raise_the_threshold_but_a_bright_source_passes_it(is_shared, surveyed):
    random = np.random.default_rng(2)
    phases = 0 if is_shared else random.uniform(0, 2 * np.pi, (48, 48))
    # Few pixels have a strong ripple of their own, so that a sample does not show it as correlated noise.
    heights = 0.1 if is_shared else 3 * (random.random((48, 48)) < 0.01)
    ripples = RMS * heights * np.sin(AXIS[:, None, None] / 2 + phases)
    lines = surveyed(cloud(48) + ripples + 3 * bump(AXIS, 15, 0.4) * blob(48, 1.5)).lines
    assert lines[np.abs(AXIS - 15) < 0.3].all()
    assert not lines[AXIS < -8].any()


def test_noisy_channels_are_no_line(surveyed):
    data = cloud(48)
    data[20:28] += noisy(np.zeros((8, 48, 48)), 5 * RMS, seed=1, beam=3, hanning=True)
    assert not surveyed(data).compact[AXIS < -8].any()


def test_a_compact_line_keeps_its_shape_under_the_clouds(surveyed):
    source = 3 * bump(AXIS, 0, 3)
    survey = surveyed(cloud(64) + source * (blob(64, 0.3) > 0.5))
    expected = (source + 0.4 * bump(AXIS, 0, 0.6)).ravel() / RMS
    np.testing.assert_allclose(survey.compact[expected > 5], expected[expected > 5], rtol=0.25, atol=4)


def test_a_gap_between_spectral_windows_has_no_signal(surveyed):
    data = noisy(2 * bump(AXIS, 0, 1), RMS, 4)
    is_gap = (AXIS > 0.6) & (AXIS < 15)
    data[is_gap] = np.nan
    assert not surveyed(data).signal[is_gap].any()


def test_the_survey_does_not_depend_on_tiles(surveyed):
    data = noisy(0.4 * bump(AXIS, 0, 0.6) + blob(53, 2, 31, 16) * (0.5 + bump(AXIS, 3, 3)), RMS, beam=3)
    data[:, :7, :9] = np.nan
    whole = surveyed(data)
    tiled = surveyed(data, workspace=Workspace(workers=2, task_bytes=10**5))
    np.testing.assert_array_equal(tiled.signal, whole.signal)
    np.testing.assert_array_equal(tiled.compact, whole.compact)


def test_a_real_galaxys_sidelobes_give_no_other_velocities():
    """NGC 3256, whose disc and the wings of its nuclei lie at 2400 to 3250 km/s."""
    axis, survey = survey_of(real("cubes/ngc3256_co_10.fits"))
    assert survey.lines[(axis > 2480) & (axis < 3120)].all()
    assert not survey.lines[(axis < 2350) | (axis > 3300)].any()


def test_a_real_protostar_that_fills_the_band_is_found_in_all_of_it():
    _, survey = survey_of(real("cubes/b5_c18o_21_blue_wing.fits"))
    assert survey.lines.all()


def overflowing_line(kind):
    """Return the axis and the brightness of a source whose line fills the band at its centre alone."""
    x = np.indices((41, 41))[1] - 20
    star = blob(41, 2, 20, 20)
    if kind == "wings":
        axis = axis_of(-20, 20, 0.2)
        return axis, 8 * bump(axis, 0, 0.4) + 10 * blob(41, 2.5, 20, 20) * bump(axis, 0, 18)
    if kind == "disc":
        axis = axis_of(-15, 15, 0.25)
        return axis, 8 * blob(41, 9, 20, 20) * bump(axis, 6 * np.tanh(x / 3), 1.5 + 36 * star)
    axis = axis_of(-300, 300, 10.0)
    disc = 10 * blob(41, 8, 20, 20) * bump(axis, 200 * np.tanh(x / 3), 15 + 300 * star)
    return axis, disc + 8 * star * bump(axis, 0, 350)


@pytest.mark.parametrize("rms", [0.2, 1.0])
@pytest.mark.parametrize("kind", ["wings", "disc", "nucleus"])
def test_a_line_that_fills_the_band_at_a_star_is_no_continuum(kind, rms):
    axis, signal = overflowing_line(kind)
    maps = GAS.map(noisy(signal, rms, beam=3), axis, tex=200, method="thin")
    centre = blob(41, 2, 20, 20) > 0.2
    assert maps["moment0"][centre].sum() == pytest.approx(signal[:, centre].sum() * (axis[1] - axis[0]), rel=0.05)


def test_a_bright_continuum_is_taken_out_under_a_line_that_covers_most_of_the_band():
    axis = axis_of(-15, 15, 0.2)
    star = blob(32, 2.5)
    line = 0.5 * bump(axis, 0, 0.5) + 3 * star * np.exp(-((axis[:, None, None] / 7) ** 6))
    maps = GAS.map(noisy(line + 5 * star, RMS), axis, tex=200, method="thin")
    np.testing.assert_allclose(maps["continuum"][star > 0.3], 5 * star[star > 0.3], atol=RMS)


def test_a_bright_line_on_a_curved_baseline_is_found_wherever_it_lies(surveyed):
    for seed, velocity in enumerate(np.linspace(-15, 15, 7)):
        data = noisy(3 * bump(AXIS, velocity, 2) + 0.003 * (AXIS[:, None, None] - 5) ** 2, RMS, 16, seed)
        lines = surveyed(data, baseline=4).lines
        assert lines[np.abs(AXIS - velocity) < 4].all()
        assert not lines[np.abs(AXIS - velocity) > 9].any()
