"""Robust estimates of the noise in each pixel: from blocks of channels, and from differences between channels.

The loops over pixels choose between values, or multiply by 0 and 1, where they could branch. That lets them vectorise.
"""

import math

import numpy as np

from ..jit import Array, formula, inner, kernel, vectorised
from ..numerics.algebra import sum_of
from ..numerics.statistics import chi_square_quantile
from .decoding import Slab, kelvin, slab_row

# Pixels handled at a time, so that their sums stay in the first-level cache: with one row of sums, and with many.
STRIP = 2048
_SHORT_STRIP = 128

_ZERO = np.float32(0)
_ONE = np.float32(1)
_INFINITY = np.float32(np.inf)
# A block's variance, or a difference between channels, is an outlier from this many sigma on.
_OUTLIER_SIGMAS = 3.5
_MOST_CLIPPINGS = 5


@formula
def _if_finite(sample: np.float32, value: np.float32) -> np.float32:
    """Return the value if the sample is finite, and 0 otherwise."""
    return value if sample * sample < _INFINITY else _ZERO


@formula
def _add_strip(slab: Slab, row: int, first: int, sums: tuple[Array, Array, Array, Array], has_blanks: bool) -> None:
    """Add all channels of a strip of pixels to its part of the sums of `add_power`.

    Four channels go at once, which quarters the traffic to the sums. Without `has_blanks`, nothing is counted.
    """
    squares, counts, totals, highest = sums
    last = slab.starts.size - 1
    blank = slab.blank
    width = squares.size
    for c0 in range(0, last + 1, 4):
        # Beyond the slab the last channel repeats, with a weight of 0.
        c1 = min(c0 + 1, last)
        c2 = min(c0 + 2, last)
        c3 = min(c0 + 3, last)
        weight1 = np.float32(c1 > c0)
        weight2 = np.float32(c2 > c1)
        weight3 = np.float32(c3 > c2)
        row0 = slab_row(slab, c0, row, first, width)
        row1 = slab_row(slab, c1, row, first, width)
        row2 = slab_row(slab, c2, row, first, width)
        row3 = slab_row(slab, c3, row, first, width)
        gains = (slab.gain[c0], slab.gain[c1] * weight1, slab.gain[c2] * weight2, slab.gain[c3] * weight3)
        offsets = (slab.offset[c0], slab.offset[c1] * weight1, slab.offset[c2] * weight2, slab.offset[c3] * weight3)
        for x in range(width):
            t0 = kelvin(row0[x], gains[0], offsets[0], blank)
            t1 = kelvin(row1[x], gains[1], offsets[1], blank)
            t2 = kelvin(row2[x], gains[2], offsets[2], blank)
            t3 = kelvin(row3[x], gains[3], offsets[3], blank)
            if has_blanks:
                first_pair = _if_finite(t0, _ONE) + _if_finite(t1, weight1)
                second_pair = _if_finite(t2, weight2) + _if_finite(t3, weight3)
                counts[x] += first_pair + second_pair
                t0 = _if_finite(t0, t0)
                t1 = _if_finite(t1, t1)
                t2 = _if_finite(t2, t2)
                t3 = _if_finite(t3, t3)
            squares[x] += (t0 * t0 + t1 * t1) + (t2 * t2 + t3 * t3)
            sum_of_four = (t0 + t1) + (t2 + t3)
            totals[x] += sum_of_four
            # A plain maximum would become a masked store, which is slow.
            highest[x] += max(abs(sum_of_four) - highest[x], _ZERO)


@formula
def _copy(source: Array, target: Array, count: int) -> None:
    for x in range(count):
        target[x] = source[x]


@kernel
def add_power(slab: Slab, power: Array, count: Array, total: Array, highest: Array) -> None:
    """Add a slab's channels to the sums from which each pixel's noise is found.

    It does not matter how the channels are split into slabs, if that is by fours. Strips are summed without a test for
    blanks until one has a blank; that one is summed again with the test, as are all after it.

    power: (pixel,) K^2, the sum of T^2.
    count: (pixel,) the number of finite samples.
    total: (pixel,) K, the sum of T.
    highest: (pixel,) K, the largest |sum of four channels|.
    """
    squares_before = np.empty(STRIP, np.float32)
    totals_before = np.empty(STRIP, np.float32)
    peaks_before = np.empty(STRIP, np.float32)
    channels = np.float32(slab.starts.size)
    has_blanks = False
    for row in range(slab.rows):
        for first in range(0, slab.columns, STRIP):
            start = row * slab.columns + first
            width = min(STRIP, slab.columns - first)
            squares = power[start : start + width]
            counts = count[start : start + width]
            totals = total[start : start + width]
            peaks = highest[start : start + width]
            if not has_blanks:
                _copy(squares, squares_before, width)
                _copy(totals, totals_before, width)
                _copy(peaks, peaks_before, width)
                _add_strip(slab, row, first, (squares, counts, totals, peaks), False)
                has_blanks = not sum_of(squares) < np.inf
                if has_blanks:
                    _copy(squares_before, squares, width)
                    _copy(totals_before, totals, width)
                    _copy(peaks_before, peaks, width)
                else:
                    for x in range(width):
                        counts[x] += channels
            if has_blanks:
                _add_strip(slab, row, first, (squares, counts, totals, peaks), True)


def outlier_factor(block_freedom: float, blocks: int) -> float:
    """Return the largest ratio of a block's variance to the median block's that pure noise gives.

    Both follow chi-square with `block_freedom` degrees of freedom, and the median is allowed its own scatter.
    """
    freedom = max(block_freedom, 1.0)
    low_median = chi_square_quantile(freedom, -1.5 / math.sqrt(blocks))
    return chi_square_quantile(freedom, _OUTLIER_SIGMAS) / low_median


@inner
def _find_median(count: Array, variance: Array, filled: Array, rank: Array, median: Array) -> None:
    """Fill `median` with each pixel's median variance, by ranking the blocks. Empty ones get an infinite variance.

    count, variance: (block, pixel).
    filled, rank: (pixel,) scratch, for the number of blocks that are not empty and for one block's rank.
    """
    blocks, width = variance.shape
    for x in range(width):
        filled[x] = _ZERO
        median[x] = _INFINITY
    for block in range(blocks):
        counts = count[block]
        variances = variance[block]
        for x in range(width):
            variances[x] += _ZERO if counts[x] > _ZERO else _INFINITY
            filled[x] += _ONE if counts[x] > _ZERO else _ZERO
    for block in range(blocks):
        variances = variance[block]
        for x in range(width):
            rank[x] = _ZERO
        for other in range(blocks):
            rivals = variance[other]
            for x in range(width):
                rank[x] += _ONE if rivals[x] <= variances[x] else _ZERO
        for x in range(width):
            is_in_upper_half = rank[x] + rank[x] > filled[x]
            median[x] = min(median[x], variances[x] if is_in_upper_half else _INFINITY)


@inner
def _sum_near_median(
    power: Array, count: Array, variance: Array, median: Array, factor: np.float32, total: Array, number: Array
) -> None:
    """Fill total and number (pixel,) with the power and count (block, pixel) of the blocks that are no outliers."""
    blocks, width = variance.shape
    for x in range(width):
        total[x] = _ZERO
        number[x] = _ZERO
    for block in range(blocks):
        powers = power[block]
        counts = count[block]
        variances = variance[block]
        for x in range(width):
            keep = _ONE if variances[x] <= factor * median[x] else _ZERO
            total[x] += keep * powers[x]
            number[x] += keep * counts[x]


@inner
def _may_have_outliers(variance: Array, highest: Array, factor: np.float32, votes: Array) -> bool:
    """Return whether any pixel needs its median. If most blocks are near enough to the highest, so is the median.

    variance: (block, pixel). highest: (pixel,) its maximum. votes: (pixel,) scratch, as long as the pixels in use.
    """
    for x in range(votes.size):
        votes[x] = _ZERO
    for block in range(variance.shape[0]):
        variances = variance[block]
        for x in range(votes.size):
            votes[x] += _ONE if highest[x] <= factor * variances[x] else -_ONE
    undecided = 0
    for x in range(votes.size):
        undecided += votes[x] <= 0
    return undecided > 0


@kernel
def clipped_rms(power: Array, count: Array, factor: float, noisy: bool, rms: Array) -> None:
    """Fill `rms` from the blocks of channels whose variance is within `factor` of the median block's.

    A stray line or spike spoils its own blocks only, and those are left out.

    power, count: (block, pixel), from `add_power`.
    noisy: whether the data have noise. A block of zeros is then padding, and its count is cleared.
    rms: (pixel,) K; 0 where nothing was counted.
    """
    blocks, pixels = power.shape
    limit = np.float32(factor)
    strip_power = np.zeros((blocks, _SHORT_STRIP), np.float32)
    strip_count = np.zeros((blocks, _SHORT_STRIP), np.float32)
    strip_variance = np.zeros((blocks, _SHORT_STRIP), np.float32)
    total = np.empty(_SHORT_STRIP, np.float32)
    number = np.empty(_SHORT_STRIP, np.float32)
    highest = np.empty(_SHORT_STRIP, np.float32)
    votes = np.empty(_SHORT_STRIP, np.float32)
    filled = np.empty(_SHORT_STRIP, np.float32)
    rank = np.empty(_SHORT_STRIP, np.float32)
    median = np.empty(_SHORT_STRIP, np.float32)
    for first in range(0, pixels, _SHORT_STRIP):
        width = min(_SHORT_STRIP, pixels - first)
        for x in range(width):
            total[x] = _ZERO
            number[x] = _ZERO
            highest[x] = _ZERO
        for block in range(blocks):
            powers = power[block, first : first + width]
            counts = count[block, first : first + width]
            copied_powers = strip_power[block]
            copied_counts = strip_count[block]
            variances = strip_variance[block]
            for x in range(width):
                counts[x] *= _ZERO if noisy & (powers[x] == _ZERO) else _ONE
            for x in range(width):
                variance = powers[x] / max(counts[x], _ONE)
                copied_powers[x] = powers[x]
                copied_counts[x] = counts[x]
                variances[x] = variance
            for x in range(width):
                total[x] += powers[x]
                number[x] += counts[x]
                highest[x] = max(highest[x], variances[x])
        if _may_have_outliers(strip_variance, highest, limit, votes[:width]):
            _find_median(strip_count, strip_variance, filled, rank, median)
            _sum_near_median(strip_power, strip_count, strip_variance, median, limit, total, number)
        for x in range(width):
            rms[first + x] = np.sqrt(total[x] / max(number[x], _ONE))


@vectorised
def _mean_below(squares: Array, limit: np.float32) -> float:
    """Return the mean of the squares above 0 and up to the limit, which leaves out NaN and padding."""
    total = _ZERO
    count = _ZERO
    for i in range(squares.size):
        wanted = (squares[i] <= limit) & (squares[i] > _ZERO)
        total += squares[i] if wanted else _ZERO
        count += _ONE if wanted else _ZERO
    return float(total / max(count, _ONE))


@inner
def roughness_of(spectrum: Array, lag: int, squares: Array) -> float:
    """Return the sigma-clipped rms of a spectrum's third differences, which a resolved line hardly affects.

    spectrum: (channel,) float32; NaN where left out.
    lag: channels between the samples of a difference.
    squares: (channel,) float32 scratch.
    """
    second = spectrum[lag:]
    third = spectrum[2 * lag :]
    fourth = spectrum[3 * lag :]
    count = max(spectrum.size - 3 * lag, 0)
    for c in range(count):
        difference = (fourth[c] - spectrum[c]) - np.float32(3) * (third[c] - second[c])
        squares[c] = difference * difference
    variance = np.inf
    for _ in range(_MOST_CLIPPINGS):
        before = variance
        variance = _mean_below(squares[:count], np.float32(_OUTLIER_SIGMAS**2 * before))
        if variance > 0.999 * before:
            break
    return np.sqrt(variance)


@kernel
def difference_rms(spectra: Array) -> Array:
    """Return `roughness_of` (pixel,), in K, for adjacent channels of spectra (pixel, channel) float32."""
    rms = np.empty(spectra.shape[0])
    squares = np.empty(spectra.shape[1], np.float32)
    for pixel in range(rms.size):
        rms[pixel] = roughness_of(spectra[pixel], 1, squares)
    return rms
