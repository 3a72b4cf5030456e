"""Warnings for channels that are taken as line-free, but contain a line or a baseline."""

import math

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.line_free import FEWEST_CHANNELS
from ...config.values import describe_ranges
from ...io.cube import Cube
from ...notes import Notes

_MOST_SAMPLES = 100_000
# A line in the mean spectrum rises above the free channels' 30th percentile by these multiples of the distance from
# their 10th to their 30th and 50th, and by this share of what the window has.
_OVER_LOW_SPREAD = 8
_OVER_WIDE_SPREAD = 3
_SHARE_OF_WINDOW = 0.15
# It is also this many times the noise of that mean, if the pixels were independent.
_LINE_SIGMAS = 5
# The free channels are off zero if their mean, clipped at this many sigma, is this many sigma of one sample, and this
# many standard errors.
_CLIP_SIGMAS = 3
_NOTABLE_OFFSET = 0.3
_OFFSET_SIGMAS = 6


def _missed_lines(spectra: Array, rms: Array, window: Array, free: Array) -> Array | None:
    """Return the free channels (channel,) in which the mean of the spectra has a line, if there are any."""
    mean = spectra.mean(axis=1)
    low, level, median = np.percentile(mean[free], [10, 30, 50])
    threshold = max(
        _OVER_LOW_SPREAD * (level - low),
        _OVER_WIDE_SPREAD * (median - low),
        _SHARE_OF_WINDOW * np.abs(mean[window] - level).max(),
    )
    lines = free & (mean - level > threshold)
    has_neighbouring_channels = (lines[1:] & lines[:-1]).any()
    if has_neighbouring_channels and (mean[lines] - level).max() > _LINE_SIGMAS * np.median(rms) / math.sqrt(rms.size):
        return lines
    return None


def _is_off_zero(spectra: Array, rms: Array, free: Array) -> bool:
    scores = np.clip(spectra[free] / rms, -_CLIP_SIGMAS, _CLIP_SIGMAS)
    offset = abs(np.median(scores.mean(axis=0)))
    return bool(offset > max(_NOTABLE_OFFSET, _OFFSET_SIGMAS / math.sqrt(scores.size)))


def check_free_channels(cube: Cube, planes: Array, rms: Array, window: Array, free: Array, notes: Notes) -> None:
    """Warn of a line that the window misses, or else of a baseline, in a sample (channel, y, x) with this rms."""
    pixels = np.flatnonzero(rms > 0)[:: max(planes.size // _MOST_SAMPLES, 1)]
    if free.sum() < FEWEST_CHANNELS or not pixels.size or (window.all() and free.mean() > 0.5):
        return
    spectra = np.nan_to_num(planes.reshape(len(planes), -1)[:, pixels])
    rms = rms.ravel()[pixels]
    lines = _missed_lines(spectra, rms, window, free)
    if lines is not None:
        ranges = describe_ranges(cube.ranges_of(lines)[:4])
        notes.warn(
            f"{cube.name}: there is signal outside the window, at {ranges}. If it is this line, change `window`."
        )
    elif _is_off_zero(spectra, rms, free):
        notes.warn(
            f"{cube.name}: its line-free channels are not about zero. Set `baseline` to remove a baseline or "
            "continuum, or widen `window` if the line is in them."
        )
