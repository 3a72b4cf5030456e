"""The level of a spectrum whose lines cover much of its band.

Sigma clipping takes such lines for noise, and their middle for the level. So the noise comes from differences between
nearby channels, which broad lines hardly change, and the level from where the spectrum comes to rest.
"""

from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.numerics.statistics import SIGMA_PER_MAD
from ...engine.samples import runs

# Channels this far apart have independent noise, even after Hanning smoothing.
_INDEPENDENT_LAG = 3
# In sigma: larger differences between channels are the flanks of lines.
_CLIP_SIGMAS = 3.5
# Channels per independent one: Hanning smoothing gives 2.7.
_MOST_INFLATION = 3.0
# The widest running mean has this fraction of the band.
_WIDEST_SHARE = 0.25
# In sigma: the lowest running mean of pure noise seldom lies further than this from the level.
_CHANCE_SIGMAS = 4.0
# In sigma: a confidence limit that chance cannot make lowest for a narrow mean.
_LIMIT_SIGMAS = 5.0
# In sigma: running means within this of the lowest belong to the same rest.
_AGREEING_SIGMAS = 2.0
# This share of the band stands for each of its ends.
_END_SHARE = 0.03
# The ends of a band are unusable over less than this share of it.
_ROLL_OFF_SHARE = 0.15
# A rest away from zero is a continuum if it has this share of the band. A shorter one is a gap between lines.
_CONTINUUM_SHARE = 0.2


class _Rest(NamedTuple):
    """The lowest part of a spectrum."""

    level: float  # the median of the channels in those running means that agree with the lowest
    error: float  # of one running mean
    share: float  # of the band that those means cover in a row

    @property
    def upper_level(self) -> float:
        """The level raised by its error, since it was picked for being low. Else a line would grow on along it."""
        return self.level + self.error

    def is_near(self, level: float) -> bool:
        return abs(self.level - level) < _CHANCE_SIGMAS * self.error


def _clipped_variance(differences: Array) -> float:
    sizes = np.abs(differences)
    return float(np.mean(sizes[sizes <= _CLIP_SIGMAS * SIGMA_PER_MAD * np.median(sizes)] ** 2))


def short_range_noise(values: Array) -> float:
    """Return the noise of a spectrum, smoothed or not, from second differences, which have 6 times its variance."""
    lag = min(_INDEPENDENT_LAG, (values.size - 1) // 2)
    return float(np.sqrt(_clipped_variance(values[2 * lag :] - 2 * values[lag:-lag] + values[: -2 * lag]) / 6))


def smoothing_inflation(values: Array) -> float:
    """Return a bound on the number of channels per independent one.

    If neighbours have the correlation r, that number is 1 + 2 r, and differences over two channels have 1 / (1 - r)
    times the variance of those over one. This ratio is raised by its standard error, and squared.
    """
    adjacent = _clipped_variance(np.diff(values))
    if not adjacent > 0:
        return _MOST_INFLATION
    ratio = _clipped_variance(values[2:] - values[:-2]) / adjacent + 1 / np.sqrt(values.size)
    return float(np.clip(ratio**2, 1, _MOST_INFLATION))


def _running_mean(values: Array, width: int) -> Array:
    running = np.append(0, np.cumsum(values))
    return np.asarray(running[width:] - running[:-width]) / width


def _running_means(values: Array, noise: float) -> list[tuple[Array, float]]:
    """Return the running means of a spectrum at widths that double, each with its error."""
    widths = [2**power for power in range(max(int(_WIDEST_SHARE * values.size), 1).bit_length())]
    noise *= np.sqrt(smoothing_inflation(values))
    return [(_running_mean(values, width), noise / np.sqrt(width)) for width in widths]


def has_dip(values: Array, level: float, noise: float) -> bool:
    """Return whether any part of a spectrum with this short-range noise lies significantly below a level."""
    return any(means.min() < level - _CHANCE_SIGMAS * error for means, error in _running_means(values, noise))


def _lowest_rest(values: Array, noise: float) -> _Rest:
    """Return the rest about the running mean that has the lowest upper confidence limit."""
    means, error = min(_running_means(values, noise), key=lambda each: each[0].min() + _LIMIT_SIGMAS * each[1])
    agreeing = means <= means.min() + _AGREEING_SIGMAS * error
    covered = np.convolve(agreeing, np.ones(values.size - means.size + 1)) > 0
    longest = max(stop - start for start, stop in runs(covered))
    return _Rest(float(np.median(values[covered])), error, longest / values.size)


def absorbed_level(values: Array, level: float, noise: float) -> float | None:
    """Return the continuum, if a spectrum with this clipped `level` can be broad absorption against one."""
    is_emission = _lowest_rest(values, noise).is_near(0) and values[[0, -1]].max() < level
    if is_emission or not (has_dip(values, level, noise) or has_dip(-values, -level, noise)):
        return None
    return -_lowest_rest(-values, noise).upper_level


def resting_level(values: Array, level: float, noise: float, has_peak: bool) -> float | None:
    """Return the level on which a spectrum's broad lines stand, or None if its clipped, positive `level` is right.

    `noise` is the short-range noise. `has_peak` says that a line stands out of a plateau that has most of the band,
    so that the plateau's own structure may be a poor baseline.
    """
    floor = _lowest_rest(values, noise)
    is_dipped = has_dip(values, level, noise)
    is_flat_on_top = not has_dip(-values, -level, noise)
    if not is_dipped and (has_peak or is_flat_on_top):
        # Lines that are too faint to show as structure still raise the level.
        is_raised = level > _CHANCE_SIGMAS * noise / np.sqrt(values.size) and floor.level < floor.error
        return 0.0 if is_raised else None
    if floor.level < -level / 2 and not floor.is_near(0):
        # Ripples and sidelobes have both signs.
        return None
    top = -_lowest_rest(-values, noise).upper_level
    end_width = max(int(_END_SHARE * values.size), 1)
    lower_end = min(values[:end_width].mean(), values[-end_width:].mean())
    end_error = noise / np.sqrt(end_width)
    if is_dipped and lower_end > max((level + floor.level) / 2, floor.level + _AGREEING_SIGMAS * end_error):
        # The band is high at both ends, so the floor is that of absorption against a continuum.
        if has_peak or is_flat_on_top:
            return None
        if lower_end > top - _CHANCE_SIGMAS * end_error:
            return top
    low_share = np.mean(_running_mean(values, end_width) < level / 2)
    if (has_peak or is_flat_on_top) and low_share < _ROLL_OFF_SHARE:
        # A continuum may be padded with zeros, or fall off with the bandpass.
        return None
    if floor.is_near(0):
        return 0.0
    if has_peak:
        return None
    if is_flat_on_top:
        # This is a line if it falls most of the way to zero at an end, and else a continuum with absorption there.
        return 0.0 if lower_end < level / 2 else top
    is_gap = 0 < floor.level < top / 2 and floor.share < _CONTINUUM_SHARE
    return 0.0 if is_gap else floor.upper_level
