"""Sums over the sky that show which channels hold a line."""

import numpy as np

from ..jit import Array, inner, kernel
from .decoding import Slab, kelvin, slab_row
from .noise import STRIP

# Sums are integers in units of 1/QUANTUM sigma, so that the order of the tiles cannot matter.
QUANTUM = 1024
# Pixels along each side of a block.
BLOCK_SIDE = 4
_CEILING, _BRIGHT, _INFINITY = np.float32(1e4), np.float32(4.5), np.float32(np.inf)
# The sum of this many samples at the ceiling fits in 32 bits.
_SUMMED = 192


@inner
def _channel_sums(before: Array, scores: Array, after: Array) -> tuple[np.int32, np.int32, np.int32]:
    total, bright, count = np.int32(0), np.int32(0), np.int32(0)
    for x in range(scores.size):
        valid = abs(scores[x]) < _INFINITY
        level = np.int32((min(max(scores[x], -_CEILING), _CEILING) if valid else np.float32(0)) * np.float32(QUANTUM))
        is_bright = abs((before[x] + scores[x] + after[x]) * np.float32(0.45)) > _BRIGHT
        total, count = np.int32(total + level), np.int32(count + np.int32(valid))
        bright = np.int32(bright + (level if is_bright else np.int32(0)))
    return total, bright, count


@kernel
def add_evidence(slab: Slab, scale: Array, first: int, evidence: Array) -> None:
    """For each channel from `first` on: the sum of T/sigma, that sum over bright samples, and the number of samples.

    The first shows faint, extended lines and the second compact ones. A sample is bright if its mean
    with the two channels beside it is.
    scale: (pixel,) 1/sigma, or NaN to leave a pixel out. evidence: (3, channel).
    """
    last, scores = slab.starts.size - 1, np.empty((3, STRIP), np.float32)
    for row in range(slab.rows):
        for start in range(0, slab.columns, STRIP):
            n = min(STRIP, slab.columns - start)
            own = scale[row * slab.columns + start :][:n]
            for c in range(first - 1, first + evidence.shape[1] + 1):
                channel, after = min(max(c, 0), last), scores[(c + 3) % 3]
                source, gain, offset = slab_row(slab, channel, row, start, n), slab.gain[channel], slab.offset[channel]
                for x in range(n):
                    after[x] = kelvin(source[x], gain, offset, slab.blank) * own[x]
                for a in range(0, n if c > first else 0, _SUMMED):
                    b = min(a + _SUMMED, n)
                    sums = _channel_sums(scores[(c + 1) % 3, a:b], scores[(c + 2) % 3, a:b], after[a:b])
                    for kind in range(3):
                        evidence[kind, c - 1 - first] += sums[kind]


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
