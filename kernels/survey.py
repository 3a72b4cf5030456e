"""Sums over the sky that show which channels hold a line."""

import numpy as np

from .decoding import Slab, kelvin, slab_row
from .jit import Array, kernel

# Sums are integers in units of 1/QUANTUM sigma, so that the order of the tiles cannot matter.
QUANTUM = 1024
# Pixels along each side of a block.
BLOCK_SIDE = 4
_CEILING, _BRIGHT, _INFINITY = np.float32(1e4), np.float32(4.5), np.float32(np.inf)
# The sum of this many samples at the ceiling fits in 32 bits.
_STRIP = 192


@kernel
def add_evidence(slab: Slab, scale: Array, first: int, evidence: Array) -> None:
    """For each channel from `first` on: the sum of T/sigma, that sum over bright samples, and the number of samples.

    The first shows faint, extended lines and the second compact ones. A sample is bright if its mean
    with the two channels beside it is.
    scale: (pixel,) 1/sigma, or 0 to leave a pixel out. evidence: (3, channel).
    """
    last, blank = slab.starts.size - 1, slab.blank
    for index in range(evidence.shape[1]):
        c = first + index
        b, d = max(c - 1, 0), min(c + 1, last)
        g0, g1, g2, o0, o1, o2 = (
            slab.gain[b],
            slab.gain[c],
            slab.gain[d],
            slab.offset[b],
            slab.offset[c],
            slab.offset[d],
        )
        for row in range(slab.rows):
            for start in range(0, slab.columns, _STRIP):
                n, own = min(_STRIP, slab.columns - start), scale[row * slab.columns + start :]
                before, plane = slab_row(slab, b, row, start, n), slab_row(slab, c, row, start, n)
                after, total, bright, count = slab_row(slab, d, row, start, n), np.int32(0), np.int32(0), np.int32(0)
                for x in range(n):
                    t = kelvin(plane[x], g1, o1, blank)
                    around = kelvin(before[x], g0, o0, blank) + t + kelvin(after[x], g2, o2, blank)
                    valid = (abs(t) < _INFINITY) & (own[x] > 0)
                    z = min(max(t * own[x] if valid else np.float32(0), -_CEILING), _CEILING)
                    level = np.int32(z * np.float32(QUANTUM))
                    is_bright = abs(around * own[x] * np.float32(0.45)) > _BRIGHT
                    total, count = np.int32(total + level), np.int32(count + valid)
                    bright = np.int32(bright + (level if is_bright else np.int32(0)))
                evidence[0, index] += total
                evidence[1, index] += bright
                evidence[2, index] += count


@kernel
def sum_pixel_blocks(slab: Slab, width: int, blocks: Array) -> None:
    """Fill blocks (channel, y, x) with the sums of the known samples in each, for a tile of this width."""
    height, blank = slab.rows * slab.columns // width, slab.blank
    columns = np.zeros(blocks.shape[2] * BLOCK_SIDE, np.float32)
    for c in range(slab.starts.size):
        gain, offset = slab.gain[c], slab.offset[c]
        for top in range(0, height, BLOCK_SIDE):
            for x in range(width):
                columns[x] = 0
            for y in range(top, min(top + BLOCK_SIDE, height)):
                source = slab_row(slab, c, y, 0, width) if slab.rows > 1 else slab_row(slab, c, 0, y * width, width)
                for x in range(width):
                    t = kelvin(source[x], gain, offset, blank)
                    columns[x] += t if abs(t) < _INFINITY else np.float32(0)
            target = blocks[c, top // BLOCK_SIDE]
            for x in range(target.size):
                target[x] = (columns[4 * x] + columns[4 * x + 1]) + (columns[4 * x + 2] + columns[4 * x + 3])
