"""The noise of each pixel from sums over blocks of channels, at the speed of memory."""

from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.line_free import PARTS
from ....kernels.measure.noise import add_power, clipped_rms, outlier_factor
from ...engine.samples import Samples

_MOST_BLOCKS = 16


class BlockSums(NamedTuple):
    rms: Array  # (pixel,) without the outlying blocks
    counts: Array  # (block, pixel)
    total: Array  # (PARTS, pixel)
    highest: Array  # (pixel,) the largest sum of four channels


def noise_blocks(free: Array) -> Array:
    """(block, channel): the free channels in consecutive blocks, so that a stray line spoils few of them."""
    channels = np.flatnonzero(free)
    blocks = np.zeros((min(max(channels.size // 5, 1), _MOST_BLOCKS), free.size), bool)
    blocks[np.arange(channels.size) * len(blocks) // max(channels.size, 1), channels] = True
    return blocks


def part_of_channels(free: Array) -> Array:
    """(channel,) the part of `BlockSums.total` that each free one is in."""
    blocks = noise_blocks(free)
    return blocks.argmax(axis=0) * PARTS // len(blocks)


def sum_blocks(samples: Samples, free: Array, weights: Array | None, spread: float, noisy: bool) -> BlockSums:
    """`spread` is the number of channels per independent one. In `noisy` data, a block of zeros is padding."""
    blocks = noise_blocks(free)
    power, count = np.zeros((2, len(blocks), samples.pixels), np.float32)
    total, highest = np.zeros((PARTS, samples.pixels), np.float32), np.zeros(samples.pixels, np.float32)
    for block, selected in enumerate(blocks):
        for _, slab in samples.slabs(selected, weights):
            add_power(slab, power[block], count[block], total[block * PARTS // len(blocks)], highest)
    rms = np.empty(samples.pixels, np.float32)
    clipped_rms(power, count, outlier_factor(blocks.sum() / len(blocks) / spread, len(blocks)), noisy, rms)
    return BlockSums(rms, count, total, highest)
