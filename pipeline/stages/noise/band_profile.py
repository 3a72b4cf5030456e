"""How the noise changes along the band, from the steps between neighbouring channels of a sample."""

import math

import numpy as np

from ....kernels.jit import Array

# The band is cut into sections, each with at least this many channels and samples.
_FEWEST_SECTIONS = 3
_MOST_SECTIONS = 24
_FEWEST_CHANNELS_IN_SECTION = 8
_FEWEST_SAMPLES_IN_SECTION = 60
_MOST_SAMPLES = 60_000
# In sigma: a larger step counts as this.
_LARGEST_STEP = 20
# A channel that is a line in more than this share of the pixels is its wing in the others.
_LEAST_FREE_SHARE = 0.5
# The scatter is taken between channels this far apart, which smoothing leaves independent. The standard error of a
# section's median is then this factor times their median absolute difference, over the root of their number.
_INDEPENDENT_LAG = 4
_ERROR_PER_DIFFERENCE = 1.8
# A section differs from the others if it does so by this fraction, and by this many standard errors.
_NOTABLE_CHANGE = 0.08
_SIGNIFICANT_SIGMAS = 5


def _mean_steps(planes: Array, rms: Array, channels: Array, pixels: Array) -> tuple[Array, Array]:
    """Return those of the channels that are usable, and the mean size of the step from each to the next, in sigma.

    Differences leave out baselines and most of any stray line.
    """
    pixels = pixels[:: max(pixels.size * channels.size // _MOST_SAMPLES, 1)]
    scores = planes.reshape(len(planes), -1)[:, pixels] / rms.ravel()[pixels]
    steps = np.abs(scores[channels + 1] - scores[channels])
    is_known = steps > 0
    counts = is_known.sum(axis=1)
    means = np.where(is_known, np.minimum(steps, _LARGEST_STEP), 0).sum(axis=1) / np.maximum(counts, 1)
    is_usable = (means > 0) & (counts >= _LEAST_FREE_SHARE * counts.max())
    return channels[is_usable], means[is_usable]


def band_profile(planes: Array, rms: Array, free: Array, window: Array) -> Array:
    """Return the relative noise (channel,), with an rms of 1 over the window; flat unless its change is significant.

    `planes` is a sample (channel, y, x) with NaN in its lines, and `rms` (y, x) its noise.
    """
    flat = np.ones(free.size)
    pixels = np.flatnonzero(rms > 0)
    channels = np.flatnonzero(free[1:] & free[:-1])
    section_count = min(
        channels.size // _FEWEST_CHANNELS_IN_SECTION,
        channels.size * pixels.size // _FEWEST_SAMPLES_IN_SECTION,
        _MOST_SECTIONS,
    )
    if section_count < _FEWEST_SECTIONS:
        return flat
    channels, steps = _mean_steps(planes, rms, channels, pixels)
    if steps.size < _FEWEST_CHANNELS_IN_SECTION * section_count:
        return flat
    sections = np.array_split(np.arange(steps.size), section_count)
    levels = np.array([np.median(steps[section]) for section in sections])
    median_difference = float(np.median(np.abs(steps[_INDEPENDENT_LAG:] - steps[:-_INDEPENDENT_LAG])))
    standard_error = _ERROR_PER_DIFFERENCE * median_difference / math.sqrt(sections[0].size)
    largest_change = np.abs(levels - np.median(levels)).max()
    if largest_change < max(_NOTABLE_CHANGE * np.median(levels), _SIGNIFICANT_SIGMAS * standard_error):
        return flat
    # A step lies halfway between its two channels.
    middles = [channels[section].mean() + 0.5 for section in sections]
    profile = np.interp(np.arange(free.size), middles, levels)
    return profile / np.sqrt(np.mean(profile[window] ** 2))
