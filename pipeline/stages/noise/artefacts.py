"""Sidelobes and ripples: errors in the line's own channels that the line-free ones do not show.

They are measured on a sample of the map, from its negative side: a line has one sign, and artefacts have both.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.artefacts import artefact_variance
from ....kernels.numerics.statistics import threshold_of_best

# The window is cut into this many sections, since sidelobes scale with each channel's peak.
_SECTIONS = 12
# The median of |x| for Gaussian x, in sigma; and its relative standard error, times the root of the number of values.
_MEDIAN_SIZE = 0.6745
_MEDIAN_ERROR = 1.17
# Values of one sign must cover this share of the field to count, so that a patch of absorption does not.
_LEAST_SHARE = 0.25
# Fewer independent pixels than this cannot tell artefacts from a source.
_FEWEST_BEAMS = 16
# The model of the noise may itself be off by this fraction.
_NOISE_TOLERANCE = 0.2
# Artefacts may be smoother than the noise, so differences across the sky need show only this share of their variance.
_SHARE_IN_DIFFERENCES = 0.25
# The correlations between neighbouring channels that are tried, for lengths of 0.5 to 1000 channels.
_CORRELATIONS = np.exp(-1 / np.geomspace(0.5, 1000, 23))


class Artefacts(NamedTuple):
    """The artefacts of a cube, which are taken to be in proportion to the noise all over the map."""

    amplitude: Array  # (channel,) their rms, over a pixel's noise
    correlation: float  # between neighbouring channels
    noise_range: tuple[float, float] = (0.0, math.inf)  # K: a pixel's noise counts only within this
    over_noise: float = 0.0  # their error of W over that from noise, in the whole window

    @property
    def outweigh_noise(self) -> bool:
        """Whether they dominate the error of W."""
        return self.over_noise > 1

    def error(self, weights: Array, span: slice) -> Array:
        """Return the error (pixel,) of sums with these weights (channel of the span, pixel), over a pixel's noise."""
        return np.sqrt(artefact_variance(weights * self.amplitude[span, None], self.correlation))

    def level(self, rms: Array) -> Array:
        """Return the noise (pixel,) in K by which `error` is multiplied, for pixels with this rms."""
        return np.asarray(np.clip(rms, *self.noise_range))


def _one_sided_rms(values: Array) -> float:
    """Return the rms of the Gaussian that has the same median of its positive values."""
    if not values.size:
        return 0.0
    share = max(float(np.mean(values > 0)), _LEAST_SHARE)
    rank = min(int(values.size * (1 - share / 2)), values.size - 1)
    return max(float(np.partition(values, rank)[rank]), 0.0) / _MEDIAN_SIZE


class ArtefactGauge(NamedTuple):
    """Measures how much more a map of the sample scatters than its noise explains."""

    beams: float  # the number of independent pixels in the sample
    pairs: Array  # (2, pair) of pixels, so far apart that sidelobes differ between them, and clouds and bowls hardly do
    false_alarm: float  # sigma

    def excess(self, values: Array, noise: float) -> float:
        """Return the variance of the artefacts in a map's values (pixel,) with this noise.

        It is the least that the negative values, the positive ones and the differences across the sky allow, less
        what chance could give. So neither emission, nor absorption, nor a bowl counts by itself.
        """
        chance = threshold_of_best(self.false_alarm, _SECTIONS) * _MEDIAN_ERROR / math.sqrt(self.beams / 2)
        allowed = (noise * (1 + _NOISE_TOLERANCE + chance)) ** 2
        negative = _one_sided_rms(-values) ** 2 - allowed
        if not negative > 0:
            return 0.0
        positive = _one_sided_rms(values) ** 2 - allowed
        steps = np.abs(values[self.pairs[0]] - values[self.pairs[1]]) / math.sqrt(2)
        rough = _one_sided_rms(steps) ** 2 - allowed
        return max(min(negative, positive, rough / _SHARE_IN_DIFFERENCES), 0.0)


def measure_artefacts(
    scores: Array, window: Array, sum_error: Callable[[Array], float], gauge: ArtefactGauge
) -> Artefacts | None:
    """Return the artefacts in a sample (channel, pixel), over each pixel's rms; None if the window shows none.

    `sum_error` gives the noise of a sum of channels from its weights. The sections of the window give the amplitudes,
    and the whole of it gives the correlation.
    """
    if gauge.beams < _FEWEST_BEAMS:
        return None
    channels = np.flatnonzero(window)
    sections = np.array_split(channels, min(_SECTIONS, channels.size))

    def excess_in(part: Array) -> float:
        weights = np.zeros(window.size)
        weights[part] = 1
        return gauge.excess(scores[part].sum(axis=0), sum_error(weights))

    variances = [excess_in(section) for section in sections]
    total_variance = excess_in(channels)
    if not any(variances):
        if not total_variance:
            return None
        # They are too weak to show in any section, so they must add up along the whole window.
        return Artefacts(window * math.sqrt(total_variance) / channels.size, 1.0)

    def with_correlation(correlation: float) -> Artefacts:
        amplitude = np.zeros(window.size)
        for section, variance in zip(sections, variances, strict=True):
            amplitude[section] = math.sqrt(variance / artefact_variance(np.ones((section.size, 1)), correlation)[0])
        return Artefacts(amplitude, correlation)

    span = slice(channels[0], channels[-1] + 1)
    for correlation in _CORRELATIONS:
        artefacts = with_correlation(float(correlation))
        if artefacts.error(window[span, None], span)[0] ** 2 >= total_variance:
            break
    return artefacts
