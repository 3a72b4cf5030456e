"""Sums over the sky that show which channels contain a line."""

import numpy as np

from ..jit import Array, formula, kernel
from .decoding import Slab, kelvin, slab_row

# Sums are integers in units of 1/QUANTUM sigma, so that the order of the tiles cannot matter.
QUANTUM = 1024
# Pixels along each side of a block. `sum_pixel_blocks` is written out for this number.
BLOCK_SIDE = 4

_ZERO = np.float32(0)
_INFINITY = np.float32(np.inf)
# In sigma: samples are clipped here. The sum of _SAMPLES_PER_SUM such samples fits in 32 bits.
_CEILING = np.float32(1e4)
_SAMPLES_PER_SUM = 192
# The signal-to-noise ratio from which a sum of three channels is bright.
_BRIGHT = np.float32(4.5)
# 1 over the noise of that sum; under 1/sqrt(3), to allow for correlated channels.
_TRIPLE_SCALE = np.float32(0.45)


@formula
def _quantised(score: np.float32, wanted: bool) -> np.int32:
    """Return a clipped signal-to-noise ratio in units of 1/QUANTUM, or 0 if it is not wanted."""
    kept = score if wanted else _ZERO
    return np.int32(min(max(kept, -_CEILING), _CEILING) * np.float32(QUANTUM))


@kernel
def add_scores(slab: Slab, scale: Array, sums: Array, counts: Array) -> None:
    """Add up T/sigma over the pixels of each channel, which shows faint, extended lines, and count the samples.

    scale: (pixel,) 1/sigma in 1/K, or NaN to leave a pixel out.
    sums: (channel,) in units of 1/QUANTUM.
    counts: (channel,).
    """
    blank = slab.blank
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
                for x in range(source.size):
                    score = kelvin(source[x], gain, offset, blank) * scales[x]
                    is_finite = abs(score) < _INFINITY
                    total = np.int32(total + _quantised(score, is_finite))
                    count = np.int32(count + np.int32(is_finite))
                sums[c] += total
                counts[c] += count


@kernel
def add_bright_scores(planes: Array, scale: Array, sums: Array) -> None:
    """Add up T/sigma over the bright samples of each channel, which shows compact lines.

    A sample is bright if its sum with the two channels beside it is.

    planes: (channel + 2, pixel) K, with one more channel at each end.
    scale: (pixel,) 1/sigma in 1/K, or NaN to leave a pixel out.
    sums: (channel,) in units of 1/QUANTUM.
    """
    for c in range(sums.size):
        before = planes[c]
        middle = planes[c + 1]
        after = planes[c + 2]
        total = 0
        for x in range(scale.size):
            is_bright = abs((before[x] + middle[x] + after[x]) * scale[x] * _TRIPLE_SCALE) > _BRIGHT
            total += _quantised(middle[x] * scale[x], is_bright)  # type: ignore[assignment]
        sums[c] += total


@formula
def _sky_row(slab: Slab, channel: int, y: int, width: int) -> Array:
    """Return the stored samples of the tile's row y, also where the slab has joined all its rows into one."""
    is_joined = slab.rows <= 1
    row = 0 if is_joined else y
    first = y * width if is_joined else 0
    return slab_row(slab, channel, row, first, width)


@formula
def _below(value: np.float32, limit: np.float32) -> np.float32:
    """Return the value if its size is under the limit, and 0 otherwise, as for NaN."""
    return value if abs(value) < limit else _ZERO


@kernel
def sum_pixel_blocks(slab: Slab, width: int, blocks: Array) -> None:
    """Fill blocks (channel, y, x) with the sum, in K, of the finite samples in each block of a tile of this width."""
    height = slab.rows * slab.columns // width
    blank = slab.blank
    columns = np.zeros(blocks.shape[2] * BLOCK_SIDE, np.float32)
    for c in range(slab.starts.size):
        gain = slab.gain[c]
        offset = slab.offset[c]
        for top in range(0, height, BLOCK_SIDE):
            # Beyond the tile the last row repeats, and a limit of 0 drops it. The loop below thus has no branch.
            row0 = _sky_row(slab, c, top, width)
            row1 = _sky_row(slab, c, min(top + 1, height - 1), width)
            row2 = _sky_row(slab, c, min(top + 2, height - 1), width)
            row3 = _sky_row(slab, c, min(top + 3, height - 1), width)
            limit1 = _INFINITY if top + 1 < height else _ZERO
            limit2 = _INFINITY if top + 2 < height else _ZERO
            limit3 = _INFINITY if top + 3 < height else _ZERO
            for x in range(width):
                t0 = _below(kelvin(row0[x], gain, offset, blank), _INFINITY)
                t1 = _below(kelvin(row1[x], gain, offset, blank), limit1)
                t2 = _below(kelvin(row2[x], gain, offset, blank), limit2)
                t3 = _below(kelvin(row3[x], gain, offset, blank), limit3)
                columns[x] = (t0 + t1) + (t2 + t3)
            target = blocks[c, top // BLOCK_SIDE]
            for x in range(target.size):
                target[x] = (columns[4 * x] + columns[4 * x + 1]) + (columns[4 * x + 2] + columns[4 * x + 3])
