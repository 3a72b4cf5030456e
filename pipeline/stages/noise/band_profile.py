"""How the noise changes along the band, from the steps between neighbouring channels of a sample."""

import numpy as np

from ....kernels.jit import Array
from .correlation import scores_of

# The band is cut into sections, each with at least this many channels and samples.
_MOST_SECTIONS = 24
_FEWEST_CHANNELS_IN_SECTION = 8
_FEWEST_SAMPLES_IN_SECTION = 60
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


def _mean_steps(scores: Array, channels: Array) -> tuple[Array, Array]:
    """Return those of the channels that are usable, and the mean size of the step from each to the next, in sigma.

    Differences leave out baselines and most of any stray line.
    """
    steps = np.abs(scores[channels + 1] - scores[channels])
    is_known = steps > 0
    counts = is_known.sum(axis=1)
    means = np.where(is_known, np.minimum(steps, _LARGEST_STEP), 0).sum(axis=1) / np.maximum(counts, 1)
    is_usable = (means > 0) & (counts >= _LEAST_FREE_SHARE * counts.max())
    return channels[is_usable], means[is_usable]


def _sections(channels: Array, pixels: int) -> list[Array]:
    """Return the indices of the channels in each section. None spans a gap that is longer than itself."""
    size = max(_FEWEST_CHANNELS_IN_SECTION, _FEWEST_SAMPLES_IN_SECTION // pixels, channels.size // _MOST_SECTIONS)
    stretches = np.split(np.arange(channels.size), np.flatnonzero(np.diff(channels) > size) + 1)
    long_stretches = [stretch for stretch in stretches if stretch.size >= _FEWEST_CHANNELS_IN_SECTION]
    return [section for stretch in long_stretches for section in np.array_split(stretch, max(stretch.size // size, 1))]


def _interpolated(channels: Array, places: Array, values: Array) -> Array:
    """Return the values at the channels, from parabolas between neighbouring places.

    Each has the lesser of the curvatures at its two ends, or none if their signs differ (the minmod limiter). So a
    bowl is followed across the gap that a line leaves, and a step does not overshoot.
    """
    bends = np.pad(np.diff(np.diff(values) / np.diff(places)) / (places[2:] - places[:-2]), 1)
    limited = np.median([bends[:-1], bends[1:], np.zeros(places.size - 1)], axis=0)
    left = np.clip(np.searchsorted(places, channels) - 1, 0, places.size - 2)
    bulge = limited[left] * (channels - places[left]) * (channels - places[left + 1])
    return np.asarray(np.interp(channels, places, values) + bulge)


def band_profile(planes: Array, rms: Array, free: Array, window: Array) -> Array:
    """Return the relative noise (channel,), with an rms of 1 over the window; flat unless its change is significant.

    `planes` is a sample (channel, y, x) with NaN in its lines, and `rms` (y, x) its noise.
    """
    flat = np.ones(free.size)
    pixels = int((rms > 0).sum())
    channels = np.flatnonzero(free[1:] & free[:-1])
    if not (pixels and channels.size):
        return flat
    channels, steps = _mean_steps(scores_of(planes, rms), channels)
    sections = _sections(channels, pixels)
    # It takes three to tell which one differs.
    if len(sections) < 3:
        return flat
    levels = np.array([np.median(steps[section]) for section in sections])
    median_difference = np.median(np.abs(steps[_INDEPENDENT_LAG:] - steps[:-_INDEPENDENT_LAG]))
    errors = _ERROR_PER_DIFFERENCE * median_difference / np.sqrt([section.size for section in sections])
    changes = np.abs(levels - np.median(levels))
    if (changes < np.maximum(_NOTABLE_CHANGE * np.median(levels), _SIGNIFICANT_SIGMAS * errors)).all():
        return flat
    # A step lies halfway between its two channels.
    middles = np.array([np.median(channels[section]) + 0.5 for section in sections])
    profile = np.exp(_interpolated(np.arange(free.size), middles, np.log(levels)))
    return profile / np.sqrt(np.mean(profile[window] ** 2))
