"""Lines that cover much of their band, and dips that are no sidelobes."""

import numpy as np
import pytest

from support.skies import Gas, blob, bump, noisy
from support.sky import axis_of

GAS = Gas()
AXIS = axis_of(-30, 30, 0.4)
STEP = 0.4
RMS = 0.1
LEFT_OUT = 8192


def mapped(data, axis=AXIS, **settings):
    return GAS.map(data, axis, tex=200, method="thin", **settings)


def random_profile(random, share):
    """Return one to three peaked or flat lines (channel, 1, 1), of height 1, that span this share of the band."""
    count = random.integers(1, 4)
    width = share * np.ptp(AXIS) / count
    first = AXIS[0] + random.uniform(0, 1 - share) * np.ptp(AXIS) + width / 2
    power = random.choice([2, 6])
    lines = [
        random.uniform(0.6, 1) * np.exp(-(np.abs((AXIS - first - index * width) / (0.35 * width)) ** power))
        for index in range(count)
    ]
    return (np.sum(lines, axis=0) / np.max(lines))[:, None, None]


@pytest.mark.parametrize("size", [1, 8])
@pytest.mark.parametrize("share", [0.2, 0.4, 0.55, 0.7, 0.85, 1.0])
def test_emission_is_summed_whatever_share_of_the_band_it_covers(share, size, notes):
    random = np.random.default_rng(round(100 * share) + size)
    for seed, sigmas in enumerate([8, 16, 80]):
        signal = sigmas * RMS * random_profile(random, share) * np.ones((size, size))
        notes.clear()
        maps = mapped(noisy(signal, RMS, seed=seed, hanning=random.random() < 0.3))
        if "there is also signal" in notes.text:
            # A line that lies far from the others counts as another cloud.
            assert np.all(maps["flags"].astype(int) & LEFT_OUT)
            continue
        # The noise of one spectrum's sum is at most that of the whole band, with Hanning smoothing.
        error = RMS * STEP * np.sqrt(2.7 * AXIS.size) / size
        assert maps["moment0"].mean() == pytest.approx(signal[:, 0, 0].sum() * STEP, rel=0.05, abs=3 * error)


@pytest.mark.parametrize("baseline", [0, 1])
def test_broad_lines_are_found_on_a_baseline(baseline):
    lines = bump(AXIS, -11, 4) + 0.6 * bump(AXIS, 7, 4)
    maps = mapped(noisy(lines + 0.5, RMS, 8), baseline=baseline)
    assert maps["moment0"].mean() == pytest.approx(lines.sum() * STEP, rel=0.1)


def test_a_continuum_that_is_padded_with_zeros_is_no_line():
    line = 2 * bump(AXIS, 5, 1)
    data = noisy(line + 1, RMS, 8)
    data[:5] = data[-5:] = 0
    assert mapped(data)["moment0"].mean() == pytest.approx(line.sum() * STEP, rel=0.05)


def test_an_offset_is_the_line_in_a_band_too_narrow_for_a_continuum():
    axis = axis_of(-2, 2, 0.1)
    maps = mapped(noisy(np.ones((axis.size, 1, 1)), RMS), axis)
    assert maps["moment0"].item() == pytest.approx(0.1 * axis.size, rel=0.06)


def test_signal_outside_a_window_that_was_only_guessed_is_flagged(notes):
    data = noisy(np.zeros((AXIS.size, 12, 12)), RMS)
    # The survey does not believe a lone pixel that has features of both signs.
    data[:, 5, 5] += 3 * (bump(AXIS, 20, 1) - bump(AXIS, -20, 1)).ravel()
    maps = mapped(data)
    assert "no line stands out" in notes.text
    assert int(maps["flags"][5, 5]) & LEFT_OUT
    assert np.isnan(maps["ntot_limit"][5, 5])
    assert np.mean(maps["flags"] == 2) > 0.95


def test_absorption_against_a_continuum_stays_out_of_the_emission():
    source = blob(20, 4)
    emission = 2 * bump(AXIS, 0, 1) * source
    maps = mapped(noisy(emission + source * (5 - 2 * bump(AXIS, 5, 1)), RMS, beam=3))
    bright = source > 0.3
    assert maps["moment0"][bright].sum() == pytest.approx(emission[:, bright].sum() * STEP, rel=0.05)
