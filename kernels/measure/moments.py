"""Moments and peaks of a line within its window.

The loops over pixels choose between values, or multiply by 0 and 1, where they could branch. That lets them vectorise.
"""

import numpy as np

from ..jit import Array, formula, inner, kernel
from ..numerics.correlation import correlated_dot
from .decoding import Slab, kelvin, slab_row
from .noise import STRIP

MOMENT_MAPS = ("moment0", "moment0_error", "moment1", "moment2", "peak", "noise")
MOMENT0, MOMENT0_ERROR, MOMENT1, MOMENT2, PEAK, NOISE = range(6)
# Rows of the extremes: the largest and the least T, and the number of finite samples.
_HIGHEST, _LOWEST, _COUNT = range(3)

_ZERO = np.float32(0)
_ONE = np.float32(1)
_INFINITY = np.float32(np.inf)

# Of the smoothed peak: the level that stands for half power, which is a little under it because noise raises the peak.
_HALF_POWER = 0.45
# A dip below that level of up to this many channels does not end the line.
_LONGEST_DIP = 2
# The fewest channels to which a parabola is fitted, and the most of the half-power width.
_NARROWEST_CREST = 5
_WIDEST_CREST = 0.6
# In sigma below the smoothed peak: a parabola that is lower has missed it, and is fitted again above the second level.
_MISSED_SIGMAS = 3.5
_CREST_SIGMAS = 2.5


def empty_sums(pixels: int) -> tuple[Array, Array]:
    """Return the (sums, extremes) of `add_moments` before any channel is added."""
    extremes = np.empty((3, pixels), np.float32)
    extremes[_HIGHEST] = -np.inf
    extremes[_LOWEST] = np.inf
    extremes[_COUNT] = 0
    return np.zeros((3, pixels)), extremes


@formula
def _finite_or_zero(value: np.float32) -> np.float32:
    return value if abs(value) < _INFINITY else _ZERO


@formula
def _finite_or_nan(value: np.float32) -> np.float32:
    """Turn an infinite value into NaN, which every comparison passes over, without a comparison."""
    return value + (value - value)


@formula
def larger(so_far: np.float32, value: np.float32) -> np.float32:
    return value if value > so_far else so_far


@formula
def smaller(so_far: np.float32, value: np.float32) -> np.float32:
    return value if value < so_far else so_far


@kernel
def add_moments(slab: Slab, velocity: Array, width: Array, sums: Array, extremes: Array) -> None:
    """Add a slab's channels to the sums of T dv, T v dv and T v^2 dv, and to the extremes.

    Four channels go at once, which quarters the traffic to the sums.

    velocity: (channel,) km/s from the window's middle.
    width: (channel,) km/s.
    sums: (3, pixel) float64.
    extremes: (3, pixel) float32: the largest and the least T in K, and the number of finite samples.
    """
    last = slab.starts.size - 1
    blank = slab.blank
    for row in range(slab.rows):
        for first in range(0, slab.columns, STRIP):
            pixels = min(STRIP, slab.columns - first)
            start = row * slab.columns + first
            stop = start + pixels
            sum0 = sums[0, start:stop]
            sum1 = sums[1, start:stop]
            sum2 = sums[2, start:stop]
            high = extremes[_HIGHEST, start:stop]
            low = extremes[_LOWEST, start:stop]
            count = extremes[_COUNT, start:stop]
            for c0 in range(0, last + 1, 4):
                # Beyond the slab the last channel repeats, with a weight of 0.
                c1 = min(c0 + 1, last)
                c2 = min(c0 + 2, last)
                c3 = min(c0 + 3, last)
                weight1 = np.float32(c1 > c0)
                weight2 = np.float32(c2 > c1)
                weight3 = np.float32(c3 > c2)
                row0 = slab_row(slab, c0, row, first, pixels)
                row1 = slab_row(slab, c1, row, first, pixels)
                row2 = slab_row(slab, c2, row, first, pixels)
                row3 = slab_row(slab, c3, row, first, pixels)
                gains = (slab.gain[c0], slab.gain[c1], slab.gain[c2], slab.gain[c3])
                offsets = (slab.offset[c0], slab.offset[c1], slab.offset[c2], slab.offset[c3])
                width0 = np.float32(width[c0])
                width1 = np.float32(width[c1]) * weight1
                width2 = np.float32(width[c2]) * weight2
                width3 = np.float32(width[c3]) * weight3
                # For moments about the first of the four channels, single precision is enough.
                origin = velocity[c0]
                distance1 = np.float32(velocity[c1] - origin)
                distance2 = np.float32(velocity[c2] - origin)
                distance3 = np.float32(velocity[c3] - origin)
                for x in range(pixels):
                    area0 = width0 * _finite_or_zero(kelvin(row0[x], gains[0], offsets[0], blank))
                    area1 = width1 * _finite_or_zero(kelvin(row1[x], gains[1], offsets[1], blank))
                    area2 = width2 * _finite_or_zero(kelvin(row2[x], gains[2], offsets[2], blank))
                    area3 = width3 * _finite_or_zero(kelvin(row3[x], gains[3], offsets[3], blank))
                    lever1 = area1 * distance1
                    lever2 = area2 * distance2
                    lever3 = area3 * distance3
                    area = np.float64((area0 + area1) + (area2 + area3))
                    local_first = np.float64(lever1 + lever2 + lever3)
                    local_second = np.float64(lever1 * distance1 + lever2 * distance2 + lever3 * distance3)
                    first_moment = local_first + origin * area
                    sum0[x] += area
                    sum1[x] += first_moment
                    sum2[x] += local_second + origin * (local_first + first_moment)
                for x in range(pixels):
                    t0 = _finite_or_nan(kelvin(row0[x], gains[0], offsets[0], blank))
                    t1 = _finite_or_nan(kelvin(row1[x], gains[1], offsets[1], blank))
                    t2 = _finite_or_nan(kelvin(row2[x], gains[2], offsets[2], blank))
                    t3 = _finite_or_nan(kelvin(row3[x], gains[3], offsets[3], blank))
                    high[x] = larger(larger(larger(larger(high[x], t0), t1), t2), t3)
                    low[x] = smaller(smaller(smaller(smaller(low[x], t0), t1), t2), t3)
                    finite = _ONE if t0 == t0 else _ZERO
                    finite += weight1 if t1 == t1 else _ZERO
                    finite += weight2 if t2 == t2 else _ZERO
                    finite += weight3 if t3 == t3 else _ZERO
                    count[x] += finite


@kernel
def highest_sample(slab: Slab) -> float:
    """Return the largest finite T in K, or 0 if none is positive."""
    # Positive floats are ordered as their bits are, and a maximum of integers vectorises.
    highest = np.int32(0)
    for c in range(slab.starts.size):
        gain = slab.gain[c]
        offset = slab.offset[c]
        for row in range(slab.rows):
            source = slab_row(slab, c, row, 0, slab.columns)
            for x in range(source.size):
                value = np.float32(_finite_or_zero(kelvin(source[x], gain, offset, slab.blank)))
                highest = max(highest, value.view(np.int32))
    return float(np.int32(highest).view(np.float32))


@kernel
def restrict(planes: Array, chosen: Array, velocity: Array, weights: Array, correlation: Array, facts: Array) -> None:
    """Blank the samples that are not chosen, and describe each pixel's chosen channels.

    planes: (channel, pixel) K.
    chosen: (channel, pixel) bool.
    velocity: (channel,) km/s.
    weights: (channel,) float32, of a sum over the channels.
    correlation: (lag,) rho_1, rho_2, ... of the noise.
    facts: (4, pixel) float32, filled with the number of chosen channels, the velocities of the first and the last,
        and the variance of their weighted sum for unit noise.
    """
    channels, pixels = planes.shape
    count = facts[0]
    # These two contain channel numbers until the last loop.
    first = facts[1]
    last = facts[2]
    variance = facts[3]
    for x in range(pixels):
        count[x] = _ZERO
        first[x] = _ZERO
        last[x] = _ZERO
        variance[x] = _ZERO
    for c in range(channels):
        plane = planes[c]
        is_chosen = chosen[c]
        number = np.float32(c)
        for x in range(pixels):
            plane[x] += _ZERO if is_chosen[x] else np.float32(np.nan)
            count[x] += _ONE if is_chosen[x] else _ZERO
            first[x] += _ONE if count[x] == _ZERO else _ZERO
            last[x] += number - last[x] if is_chosen[x] else _ZERO
        for lag in range(min(correlation.size, c) + 1):
            partner_is_chosen = chosen[c - lag]
            both_orders = 2 * correlation[lag - 1] if lag else 1.0
            covariance = np.float32(weights[c] * weights[c - lag] * both_orders)
            for x in range(pixels):
                variance[x] += covariance if is_chosen[x] & partner_is_chosen[x] else _ZERO
    for x in range(pixels):
        first[x] = velocity[min(int(first[x]), channels - 1)]
        last[x] = velocity[int(last[x])]


@kernel
def finish_moments(
    sums: Array, extremes: Array, noise: Array, error_scale: Array, ends: Array, middle: float, sign: float, maps: Array
) -> None:
    """Fill the moment maps from the sums of `add_moments`. All are NaN where the pixel was not observed.

    A spectrum that is one constant throughout is padding, not a noiseless measurement.

    noise: (pixel,) K.
    error_scale: (pixel,) km/s, the error of W over the noise.
    ends: (2, pixel) km/s of the window. The mean velocity is kept within it, which noise would not do.
    middle: km/s, the origin of the velocities in the sums.
    sign: 1 takes the highest channel as the peak, -1 the lowest, and 0 the one with the sign of W.
    maps: (MOMENT_MAPS, pixel), in K km/s, km/s and K.
    """
    for pixel in range(noise.size):
        high = extremes[_HIGHEST, pixel]
        low = extremes[_LOWEST, pixel]
        area = sums[0, pixel]
        rms = noise[pixel]
        is_padding = high == low and (high == 0 or abs(rms - abs(high)) < 1e-4 * abs(high))
        if extremes[_COUNT, pixel] == 0 or is_padding:
            for row in range(maps.shape[0]):
                maps[row, pixel] = np.nan
            continue
        maps[MOMENT0, pixel] = area
        maps[MOMENT0_ERROR, pixel] = rms * error_scale[pixel]
        if area != 0:
            mean = sums[1, pixel] / area
            maps[MOMENT1, pixel] = min(max(middle + mean, ends[0, pixel]), ends[1, pixel])
            maps[MOMENT2, pixel] = np.sqrt(sums[2, pixel] / area - mean * mean)
        else:
            maps[MOMENT1, pixel] = np.nan
            maps[MOMENT2, pixel] = np.nan
        direction = sign if sign != 0 else area
        maps[PEAK, pixel] = high if direction >= 0 else low
        maps[NOISE, pixel] = rms


@formula
def _smoothed(spectrum: Array, channel: int, sign: float) -> float:
    """Return the mean of three channels about this one, times the line's sign."""
    return sign * (spectrum[channel - 1] + spectrum[channel] + spectrum[channel + 1]) / 3


@inner
def _range_above(spectrum: Array, middle: int, level: float, sign: float, longest_dip: int) -> tuple[int, int]:
    """Return the first and last channel about `middle` between which the smoothed line stays above a level.

    Dips of up to `longest_dip` channels are passed over.
    """
    left = middle
    c = middle - 1
    while c >= 1 and left - c <= longest_dip + 1:
        if _smoothed(spectrum, c, sign) > level:
            left = c
        c -= 1
    right = middle
    c = middle + 1
    while c <= spectrum.size - 2 and c - right <= longest_dip + 1:
        if _smoothed(spectrum, c, sign) > level:
            right = c
        c += 1
    return left, right


@inner
def _parabola(spectrum: Array, left: int, right: int, weights: Array) -> float:
    """Return the middle value of the least-squares parabola through channels left to right; NaN if they are too few.

    That is a sum with Savitzky and Golay's weights, which are left at the start of `weights`.
    """
    n = right - left + 1
    if n < _NARROWEST_CREST:
        return np.nan
    total = 0.0
    for i in range(n):
        weights[i] = 0.75 * (3 * n * n - 7 - 20 * (i - (n - 1) / 2) ** 2) / (n * (n * n - 4))
        total += weights[i] * spectrum[left + i]
    return total


@kernel
def fitted_peaks(spectra: Array, noise: Array, correlation: Array, peak: Array, error: Array) -> None:
    """Replace each peak by the middle of a parabola through the line's crest, and give its error.

    The highest of many noisy channels is biased high. The crest is therefore placed between the half-power
    points, which that noise hardly moves, unless the line is so lopsided that its peak lies elsewhere. A
    crest under five channels wide keeps the peak channel.

    spectra: (pixel, channel) K.
    correlation: (lag,) rho_1, rho_2, ... of the noise.
    noise, peak, error: (pixel,) K.
    """
    weights = np.empty(spectra.shape[1])
    for pixel in range(peak.size):
        spectrum = spectra[pixel]
        sign = 1.0 if peak[pixel] >= 0 else -1.0
        rms = noise[pixel]
        error[pixel] = rms
        top_channel = 0
        top = 0.0
        for c in range(1, spectrum.size - 1):
            height = _smoothed(spectrum, c, sign)
            if height > top:
                top_channel = c
                top = height
        if not (top > 0 and rms > 0):
            continue
        left, right = _range_above(spectrum, top_channel, _HALF_POWER * top, sign, _LONGEST_DIP)
        # The better the data, the less of the line may be taken for a parabola.
        kept = min(_WIDEST_CREST, 1.05 * (rms / top) ** 0.25)
        trim = int((right - left + 1) / 2 * (1 - kept) + 0.5)
        left += trim
        right -= trim
        value = _parabola(spectrum, left, right, weights)
        if not sign * value > top - _MISSED_SIGMAS * rms:
            left, right = _range_above(spectrum, top_channel, top - _CREST_SIGMAS * rms, sign, 0)
            value = _parabola(spectrum, left, right, weights)
        if np.isfinite(value):
            used = weights[: right - left + 1]
            peak[pixel] = value
            error[pixel] = rms * np.sqrt(correlated_dot(used, used, correlation))
