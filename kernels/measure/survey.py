"""Sums over the sky that show which channels contain a line, and that one bad sample cannot change.

A sample's score is its signal-to-noise ratio, T / sigma. The sums are trimmed: they leave out the highest and the
lowest score of each channel.
"""

import numpy as np

from ..jit import Array, formula, kernel
from .decoding import Slab, kelvin, slab_row
from .stretches import BoxSearch, mark_stretches

# Sums are integers in units of 1/QUANTUM sigma, so that the order of the tiles cannot matter.
QUANTUM = 1024
# Pixels along each side of a block. `sum_pixel_blocks` is written out for this number.
BLOCK_SIDE = 4
# A trimmed sum leaves out this many samples.
TRIMMED = 2

_ZERO = np.float32(0)
_ONE = np.float32(1)
_INFINITY = np.float32(np.inf)
# In sigma: scores are clipped here. The sum of _SAMPLES_PER_SUM such scores fits in 32 bits.
_CEILING = np.float32(1e4)
_SAMPLES_PER_SUM = 192
# No score, in units of 1/QUANTUM, is higher than this.
HIGHEST_SCORE = int(_CEILING) * QUANTUM


@formula
def _clipped(score: np.float32) -> np.float32:
    return min(max(score, -_CEILING), _CEILING)


@kernel
def add_scores(slab: Slab, scale: Array, sums: Array, counts: Array, highest: Array, lowest: Array) -> None:
    """Add up the scores of each channel, count them, and keep track of their extremes.

    scale: (pixel,) 1/sigma in 1/K, or NaN to leave a pixel out.
    sums, highest, lowest: (channel,) in units of 1/QUANTUM.
    counts: (channel,).
    """
    blank = slab.blank
    bound = np.int32(HIGHEST_SCORE)
    for c in range(slab.starts.size):
        gain = slab.gain[c]
        offset = slab.offset[c]
        for row in range(slab.rows):
            for start in range(0, slab.columns, _SAMPLES_PER_SUM):
                source = slab_row(slab, c, row, start, min(_SAMPLES_PER_SUM, slab.columns - start))
                scales = scale[row * slab.columns + start :]
                # The casts keep the loop in 32 bits, which doubles the lanes.
                total = np.int32(0)
                count = np.int32(0)
                high = np.int32(-bound)
                low = bound
                for x in range(source.size):
                    score = kelvin(source[x], gain, offset, blank) * scales[x]
                    is_finite = abs(score) < _INFINITY
                    quanta = np.int32(_clipped(score if is_finite else _ZERO) * np.float32(QUANTUM))
                    total = np.int32(total + quanta)
                    count = np.int32(count + np.int32(is_finite))
                    high = max(high, quanta if is_finite else np.int32(-bound))
                    low = min(low, quanta if is_finite else bound)
                sums[c] += total
                counts[c] += count
                highest[c] = max(highest[c], high)
                lowest[c] = min(lowest[c], low)


@formula
def _sky_row(slab: Slab, channel: int, y: int, width: int) -> Array:
    """Return the stored samples of the tile's row y, also where the slab has joined all its rows into one."""
    is_joined = slab.rows <= 1
    row = 0 if is_joined else y
    first = y * width if is_joined else 0
    return slab_row(slab, channel, row, first, width)


@formula
def _tally(score: np.float32, limit: np.float32) -> tuple[np.float32, np.float32, np.float32, np.float32]:
    """Return the sum, count, highest and lowest of one score; those of none if its size is not under the limit."""
    counts = abs(score) < limit
    clipped = _clipped(score)
    return (
        clipped if counts else _ZERO,
        _ONE if counts else _ZERO,
        clipped if counts else -_CEILING,
        clipped if counts else _CEILING,
    )


@kernel
def sum_pixel_blocks(slab: Slab, width: int, scale: Array, shared: Array, blocks: Array) -> None:
    """Fill `blocks` with the trimmed sum of the scores in each block, over the root of their number.

    width: of the tile, in pixels.
    scale: (pixel,) 1/sigma in 1/K, or NaN to leave a pixel out.
    shared: (channel,) float32, K, which is taken from every spectrum.
    blocks: (channel, y, x) float32; NaN where trimming leaves nothing.
    """
    height = slab.rows * slab.columns // width
    blank = slab.blank
    # These describe each column of a row of blocks.
    columns = blocks.shape[2] * BLOCK_SIDE
    sums = np.zeros(columns, np.float32)
    counts = np.zeros(columns, np.float32)
    highest = np.full(columns, -_CEILING, np.float32)
    lowest = np.full(columns, _CEILING, np.float32)
    for c in range(slab.starts.size):
        gain = slab.gain[c]
        offset = slab.offset[c]
        common = shared[c]
        for top in range(0, height, BLOCK_SIDE):
            # Beyond the tile the last row repeats, and a limit of 0 drops it. The loop below thus has no branch.
            y1 = min(top + 1, height - 1)
            y2 = min(top + 2, height - 1)
            y3 = min(top + 3, height - 1)
            limit1 = _INFINITY if top + 1 < height else _ZERO
            limit2 = _INFINITY if top + 2 < height else _ZERO
            limit3 = _INFINITY if top + 3 < height else _ZERO
            row0 = _sky_row(slab, c, top, width)
            row1 = _sky_row(slab, c, y1, width)
            row2 = _sky_row(slab, c, y2, width)
            row3 = _sky_row(slab, c, y3, width)
            scale0 = scale[top * width :]
            scale1 = scale[y1 * width :]
            scale2 = scale[y2 * width :]
            scale3 = scale[y3 * width :]
            for x in range(width):
                t0 = kelvin(row0[x], gain, offset, blank) - common
                t1 = kelvin(row1[x], gain, offset, blank) - common
                t2 = kelvin(row2[x], gain, offset, blank) - common
                t3 = kelvin(row3[x], gain, offset, blank) - common
                sum0, count0, high0, low0 = _tally(t0 * scale0[x], _INFINITY)
                sum1, count1, high1, low1 = _tally(t1 * scale1[x], limit1)
                sum2, count2, high2, low2 = _tally(t2 * scale2[x], limit2)
                sum3, count3, high3, low3 = _tally(t3 * scale3[x], limit3)
                sums[x] = (sum0 + sum1) + (sum2 + sum3)
                counts[x] = (count0 + count1) + (count2 + count3)
                highest[x] = max(max(high0, high1), max(high2, high3))
                lowest[x] = min(min(low0, low1), min(low2, low3))
            target = blocks[c, top // BLOCK_SIDE]
            for x in range(target.size):
                i = BLOCK_SIDE * x
                total = (sums[i] + sums[i + 1]) + (sums[i + 2] + sums[i + 3])
                count = (counts[i] + counts[i + 1]) + (counts[i + 2] + counts[i + 3]) - np.float32(TRIMMED)
                high = max(max(highest[i], highest[i + 1]), max(highest[i + 2], highest[i + 3]))
                low = min(min(lowest[i], lowest[i + 1]), min(lowest[i + 2], lowest[i + 3]))
                score = (total - high - low) / np.sqrt(max(count, _ONE))
                target[x] = score if count > 0 else np.float32(np.nan)


@kernel
def clip_spikes(spectra: Array, limits: Array) -> None:
    """Bring each sample, in place, to within a limit of the range of the two channels beside it.

    A line that two channels show keeps most of its height. Blank channels count as 0.

    spectra: (pixel, channel) float32 K.
    limits: (pixel,) float32 K.
    """
    channels = spectra.shape[1]
    beside = np.zeros(channels + 2, np.float32)
    for pixel in range(limits.size):
        spectrum = spectra[pixel]
        limit = limits[pixel]
        for c in range(channels):
            beside[c + 1] = spectrum[c] if spectrum[c] == spectrum[c] else _ZERO
        for c in range(channels):
            high = max(beside[c], beside[c + 2]) + limit
            low = min(beside[c], beside[c + 2]) - limit
            value = high if spectrum[c] > high else spectrum[c]
            spectrum[c] = low if value < low else value


@kernel
def find_lines(search: BoxSearch, signal: Array) -> Array:
    """Return the marks (channel,) that `mark_stretches` gives a spectrum (channel,) float32 in units of its noise."""
    marks = np.zeros(signal.size, np.int8)
    mark_stretches(search, signal, 1.0, np.ones(signal.size, np.float32), np.zeros(signal.size + 1, np.int32), marks)
    return marks
