"""Sums over the sky that show which channels hold a line."""

import numpy as np

from ..jit import Array, formula, kernel
from .decoding import Slab, kelvin, slab_row

# Sums are integers in units of 1/QUANTUM sigma, so that the order of the tiles cannot matter.
QUANTUM = 1024
# Pixels along each side of a block.
BLOCK_SIDE = 4
_ZERO, _CEILING, _BRIGHT, _INFINITY = np.float32(0), np.float32(1e4), np.float32(4.5), np.float32(np.inf)
# The sum of this many samples at the ceiling fits in 32 bits.
_SUMMED = 192


@formula
def _quantised(score: np.float32, counts: bool) -> np.int32:
    return np.int32(min(max(score if counts else _ZERO, -_CEILING), _CEILING) * np.float32(QUANTUM))


@kernel
def add_scores(slab: Slab, scale: Array, sums: Array, counts: Array) -> None:
    """Add up T/sigma in each channel, which shows faint, extended lines, and count the samples.

    scale: (pixel,) 1/sigma, or NaN to leave a pixel out. sums, counts: (channel,).
    """
    for c in range(slab.starts.size):
        gain, offset, blank = slab.gain[c], slab.offset[c], slab.blank
        for row in range(slab.rows):
            for start in range(0, slab.columns, _SUMMED):
                source = slab_row(slab, c, row, start, min(_SUMMED, slab.columns - start))
                own, total, count = scale[row * slab.columns + start :], np.int32(0), np.int32(0)
                for x in range(source.size):
                    score = kelvin(source[x], gain, offset, blank) * own[x]
                    known = abs(score) < _INFINITY
                    total, count = np.int32(total + _quantised(score, known)), np.int32(count + np.int32(known))
                sums[c] += total
                counts[c] += count


@kernel
def add_bright_scores(planes: Array, scale: Array, sums: Array) -> None:
    """The same over the samples whose mean with the two channels beside them is bright, which shows compact lines.

    planes: (channel, pixel) K, with one channel more at each end than `sums` has.
    """
    for c in range(sums.size):
        before, own, after, total = planes[c], planes[c + 1], planes[c + 2], 0
        for x in range(scale.size):
            is_bright = abs((before[x] + own[x] + after[x]) * scale[x] * np.float32(0.45)) > _BRIGHT
            total += _quantised(own[x] * scale[x], is_bright)  # type: ignore[assignment]
        sums[c] += total


@formula
def _sky_row(slab: Slab, channel: int, y: int, width: int) -> Array:
    """A slab's rows may have been joined into one."""
    return slab_row(slab, channel, y if slab.rows > 1 else 0, 0 if slab.rows > 1 else y * width, width)


@formula
def _below(value: np.float32, limit: np.float32) -> np.float32:
    return value if abs(value) < limit else _ZERO


@kernel
def sum_pixel_blocks(slab: Slab, width: int, blocks: Array) -> None:
    """Fill blocks (channel, y, x) with the sums of the known samples in each, for a tile of this width."""
    height, blank = slab.rows * slab.columns // width, slab.blank
    columns = np.zeros(blocks.shape[2] * BLOCK_SIDE, np.float32)
    for c in range(slab.starts.size):
        gain, offset = slab.gain[c], slab.offset[c]
        for top in range(0, height, BLOCK_SIDE):
            # The last row may repeat, with no weight.
            r0, r1 = _sky_row(slab, c, top, width), _sky_row(slab, c, min(top + 1, height - 1), width)
            r2, r3 = (
                _sky_row(slab, c, min(top + 2, height - 1), width),
                _sky_row(slab, c, min(top + 3, height - 1), width),
            )
            limit1, limit2 = _INFINITY if top + 1 < height else _ZERO, _INFINITY if top + 2 < height else _ZERO
            limit3 = _INFINITY if top + 3 < height else _ZERO
            for x in range(width):
                t0, t1 = kelvin(r0[x], gain, offset, blank), kelvin(r1[x], gain, offset, blank)
                t2, t3 = kelvin(r2[x], gain, offset, blank), kelvin(r3[x], gain, offset, blank)
                columns[x] = (_below(t0, _INFINITY) + _below(t1, limit1)) + (_below(t2, limit2) + _below(t3, limit3))
            target = blocks[c, top // BLOCK_SIDE]
            for x in range(target.size):
                target[x] = (columns[4 * x] + columns[4 * x + 1]) + (columns[4 * x + 2] + columns[4 * x + 3])
