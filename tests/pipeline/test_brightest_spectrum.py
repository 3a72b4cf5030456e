"""The spectrum of the brightest pixels, which `coldens identify` and the choice of a method use."""

import numpy as np
import pytest

from coldens.pipeline import map_cubes
from coldens.pipeline.config.schema import LineSettings
from coldens.pipeline.engine.workspace import Workspace
from coldens.pipeline.io.opening import normalise, open_stored
from coldens.pipeline.stages.brightest import brightest_spectrum
from support.bands import Emitter, band, unknown_lines, write_band

FREQUENCY = 100e9 + 1e5 * np.arange(120)
LINE = np.exp(-0.5 * ((np.arange(120) - 40) / 3) ** 2)[:, None, None]
NOISE = 0.1


def source(size, x, y):
    rows, columns = np.indices((size, size))
    return np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / 4)


def brightest(path, signal, workspace=None):
    write_band(path, signal, FREQUENCY, NOISE, np.random.default_rng(1))
    settings = LineSettings(file=path)
    found = brightest_spectrum(
        [normalise(open_stored(path, settings, Workspace()), settings)], workspace or Workspace()
    )
    # Velocities rise as frequencies fall.
    return found, found.cubes[0].samples.planes()[::-1, 0]


def bad_sample(signal):
    signal[90, 20, 8] = 1e4


def bad_sample_elsewhere(signal):
    signal[90, 3, 3] = -1e6


def bad_pixel(signal):
    signal[80:100, 3, 3] = 500


def bad_pixel_in_the_source(signal):
    signal[80:100, 21, 7] = 500


def noisy_edge(signal):
    signal[:, :, -4:] = 10 * np.random.default_rng(2).standard_normal((120, 30, 4))


@pytest.mark.parametrize(
    "damage",
    [bad_sample, bad_sample_elsewhere, bad_pixel, bad_pixel_in_the_source, noisy_edge],
)
def test_a_compact_source_is_found_whatever_else_is_brighter(damage, tmp_path):
    signal = 5 * LINE * source(30, x=7, y=20)
    damage(signal)
    found, spectrum = brightest(tmp_path / "a.fits", signal)
    assert found.peak == (20, 7)
    # The neighbours have 0.61 and 0.78 of the peak.
    assert 3 < spectrum[40] < 5
    assert np.abs(spectrum[60:]).max() < 3 * NOISE


def test_a_line_that_only_one_of_the_pixels_has_is_left_out(tmp_path):
    signal = 5 * LINE * source(30, x=7, y=20)
    signal[88:92, 21, 7] = 5
    _, spectrum = brightest(tmp_path / "a.fits", signal)
    assert np.abs(spectrum[60:]).max() < 3 * NOISE


def test_faint_extended_emission_is_averaged_over_the_map(tmp_path):
    found, spectrum = brightest(tmp_path / "a.fits", NOISE * LINE * np.ones((30, 30)))
    assert found.peak is None
    assert spectrum[40] == pytest.approx(NOISE, abs=4 * NOISE / 30)


def test_the_tiles_do_not_matter(tmp_path):
    signal = LINE * (2 + source(30, x=7, y=20))
    _, whole = brightest(tmp_path / "a.fits", signal)
    _, in_pieces = brightest(tmp_path / "a.fits", signal, Workspace(workers=2, task_bytes=1))
    np.testing.assert_array_equal(in_pieces, whole)


@pytest.mark.slow
def test_auto_sees_that_a_compact_core_is_crowded(tmp_path):
    frequency = np.arange(220.35e9, 220.8e9, 0.49e6)
    lines = band([Emitter("CH3CN", 1e15, 150.0, 4.0, 2.0)], frequency)
    lines = lines + unknown_lines(frequency, np.random.default_rng(1), 12, 25.0, 2.0)
    # The source lies between the rows of a sample.
    write_band(tmp_path / "a.fits", lines * source(64, x=30, y=12) ** 3, frequency, NOISE, np.random.default_rng(2))
    assert map_cubes(tmp_path / "a.fits", species="CH3CN").attrs["method"] == "lte"
