"""The size of the noise in each pixel."""

import math

import numpy as np

from ..jit import Array, formula, inner, kernel, vectorised
from ..numerics.algebra import sum_of
from ..numerics.statistics import chi_square_quantile
from .decoding import Slab, kelvin, slab_row

# Pixels handled at a time, so that their sums stay in the first-level cache.
STRIP, _SHORT_STRIP = 2048, 128
_ZERO, _ONE, _INFINITY = np.float32(0), np.float32(1), np.float32(np.inf)


@formula
def _used(sample: np.float32, value: np.float32) -> np.float32:
    """The value if the sample is known, else 0."""
    return value if sample * sample < _INFINITY else _ZERO


@formula
def _add_strip(slab: Slab, row: int, first: int, sums: tuple[Array, Array, Array, Array], has_blanks: bool) -> None:
    """Four channels go at once, which quarters the traffic to the sums. Without blanks, nothing is counted."""
    (squares, counts, totals, top), channels, blank = sums, slab.starts.size, slab.blank
    width = squares.size
    for c in range(0, channels, 4):
        j, k, m = min(c + 1, channels - 1), min(c + 2, channels - 1), min(c + 3, channels - 1)
        r0, r1 = slab_row(slab, c, row, first, width), slab_row(slab, j, row, first, width)
        r2, r3 = slab_row(slab, k, row, first, width), slab_row(slab, m, row, first, width)
        # The last channel may repeat, with no weight.
        u1, u2, u3 = np.float32(j > c), np.float32(k > j), np.float32(m > k)
        g0, g1, g2, g3 = slab.gain[c], slab.gain[j] * u1, slab.gain[k] * u2, slab.gain[m] * u3
        o0, o1, o2, o3 = slab.offset[c], slab.offset[j] * u1, slab.offset[k] * u2, slab.offset[m] * u3
        for x in range(width):
            t0, t1 = kelvin(r0[x], g0, o0, blank), kelvin(r1[x], g1, o1, blank)
            t2, t3 = kelvin(r2[x], g2, o2, blank), kelvin(r3[x], g3, o3, blank)
            if has_blanks:
                counts[x] += (_used(t0, _ONE) + _used(t1, u1)) + (_used(t2, u2) + _used(t3, u3))
                t0, t1, t2, t3 = _used(t0, t0), _used(t1, t1), _used(t2, t2), _used(t3, t3)
            squares[x] += (t0 * t0 + t1 * t1) + (t2 * t2 + t3 * t3)
            four = (t0 + t1) + (t2 + t3)
            totals[x] += four
            # A plain maximum would become a masked store, which is slow.
            top[x] += max(abs(four) - top[x], _ZERO)


@kernel
def add_power(slab: Slab, power: Array, count: Array, total: Array, highest: Array) -> None:
    """Add each channel's T^2 to power and T to total, count the finite samples, and keep the largest |sum of four|.

    All are (pixel,). It does not matter how the channels are split into slabs, if that is by fours.
    Strips are summed without a test for blanks, and once more with it if there was one.
    """
    before, has_blanks, channels = np.empty((3, STRIP), np.float32), False, np.float32(slab.starts.size)
    for row in range(slab.rows):
        for first in range(0, slab.columns, STRIP):
            start, n = row * slab.columns + first, min(STRIP, slab.columns - first)
            squares, counts = power[start : start + n], count[start : start + n]
            totals, top = total[start : start + n], highest[start : start + n]
            if not has_blanks:
                for x in range(n):
                    before[0, x], before[1, x], before[2, x] = squares[x], totals[x], top[x]
                _add_strip(slab, row, first, (squares, counts, totals, top), False)
                has_blanks = not sum_of(squares) < np.inf
                for x in range(n if has_blanks else 0):
                    squares[x], totals[x], top[x] = before[0, x], before[1, x], before[2, x]
                for x in range(0 if has_blanks else n):
                    counts[x] += channels
            if has_blanks:
                _add_strip(slab, row, first, (squares, counts, totals, top), True)


def outlier_factor(block_freedom: float, blocks: int) -> float:
    """How far above the median block's variance pure noise strays, allowing for that median's own scatter."""
    freedom = max(block_freedom, 1.0)
    return chi_square_quantile(freedom, 3.5) / chi_square_quantile(freedom, -1.5 / math.sqrt(blocks))


@inner
def _drop_outliers(power: Array, count: Array, variance: Array, factor: np.float32, work: Array) -> None:
    """Fill work[0] and work[1] with the power and the count of the blocks near the median. All are (row, pixel)."""
    blocks, width = power.shape[0], work.shape[1]
    total, number, filled, rank, median = work[0], work[1], work[2], work[3], work[4]
    for x in range(width):
        total[x], number[x], filled[x], median[x] = _ZERO, _ZERO, _ZERO, _INFINITY
    for b in range(blocks):
        counts, own = count[b], variance[b]
        for x in range(width):
            own[x] += _ZERO if counts[x] > _ZERO else _INFINITY
            filled[x] += _ONE if counts[x] > _ZERO else _ZERO
    for b in range(blocks):
        own = variance[b]
        for x in range(width):
            rank[x] = _ZERO
        for other in range(blocks):
            rival = variance[other]
            for x in range(width):
                rank[x] += _ONE if rival[x] <= own[x] else _ZERO
        for x in range(width):
            median[x] = min(median[x], own[x] if rank[x] + rank[x] > filled[x] else _INFINITY)
    for b in range(blocks):
        sums, counts, own = power[b], count[b], variance[b]
        for x in range(width):
            keep = _ONE if own[x] <= factor * median[x] else _ZERO
            total[x], number[x] = total[x] + keep * sums[x], number[x] + keep * counts[x]


@kernel
def clipped_rms(power: Array, count: Array, factor: float, noisy: bool, rms: Array) -> None:
    """The rms of the blocks of channels whose variance is within `factor` of the median block's.

    power, count: (block, pixel), from `add_power`. rms: (pixel,), K; 0 where nothing was counted.
    A stray line or spike spoils its own blocks only, and those are left out. In `noisy` data, a block of zeros is
    padding, and its count is cleared.
    """
    blocks, pixels = power.shape
    rows, work = np.zeros((3, blocks, _SHORT_STRIP), np.float32), np.empty((5, _SHORT_STRIP), np.float32)
    total, number, highest, votes, limit = work[0], work[1], work[2], work[3], np.float32(factor)
    for first in range(0, pixels, _SHORT_STRIP):
        width = min(_SHORT_STRIP, pixels - first)
        for x in range(width):
            total[x], number[x], highest[x], votes[x] = _ZERO, _ZERO, _ZERO, _ZERO
        for b in range(blocks):
            sums, counts = power[b, first : first + width], count[b, first : first + width]
            own_sums, own_counts, own = rows[0, b], rows[1, b], rows[2, b]
            for x in range(width):
                counts[x] *= _ZERO if noisy & (sums[x] == _ZERO) else _ONE
            for x in range(width):
                own_sums[x], own_counts[x], own[x] = sums[x], counts[x], sums[x] / max(counts[x], _ONE)
            for x in range(width):
                total[x], number[x], highest[x] = total[x] + sums[x], number[x] + counts[x], max(highest[x], own[x])
        # If most blocks are near enough to the highest, so is the median, and none is left out.
        for b in range(blocks):
            own = rows[2, b]
            for x in range(width):
                votes[x] += _ONE if highest[x] <= limit * own[x] else -_ONE
        doubtful = 0
        for x in range(width):
            doubtful += votes[x] <= 0
        if doubtful:
            _drop_outliers(rows[0], rows[1], rows[2], limit, work)
        for x in range(width):
            rms[first + x] = np.sqrt(total[x] / max(number[x], _ONE))


@vectorised
def _mean_below(squares: Array, limit: np.float32) -> float:
    """Of those above 0; NaN and padding fail that."""
    total, kept = _ZERO, _ZERO
    for i in range(squares.size):
        wanted = (squares[i] <= limit) & (squares[i] > _ZERO)
        total, kept = total + (squares[i] if wanted else _ZERO), kept + (_ONE if wanted else _ZERO)
    return float(total / max(kept, _ONE))


@inner
def roughness_of(t: Array, lag: int, squares: Array) -> float:
    """The clipped rms of a spectrum's third differences, which a resolved line hardly touches. All are float32."""
    first, second, third, fourth, n = t, t[lag:], t[2 * lag :], t[3 * lag :], max(t.size - 3 * lag, 0)
    for c in range(n):
        difference = (fourth[c] - first[c]) - np.float32(3) * (third[c] - second[c])
        squares[c] = difference * difference
    variance = np.inf
    for _ in range(5):
        before, variance = variance, _mean_below(squares[:n], np.float32(12.25 * variance))
        if variance > 0.999 * before:
            break
    return np.sqrt(variance)


@kernel
def difference_rms(spectra: Array) -> Array:
    """`roughness_of` each of spectra (pixel, channel)."""
    rms, squares = np.empty(spectra.shape[0]), np.empty(spectra.shape[1], np.float32)
    for pixel in range(rms.size):
        rms[pixel] = roughness_of(spectra[pixel], 1, squares)
    return rms
