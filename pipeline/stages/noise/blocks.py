"""The noise of each pixel from sums over blocks of channels, at the speed of memory."""

from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.continuum import PARTS
from ....kernels.measure.noise import add_power, clipped_rms, outlier_factor
from ...engine.samples import Samples

_MOST_BLOCKS = 16
_FEWEST_CHANNELS_IN_BLOCK = 5


class BlockSums(NamedTuple):
    """What one reading of the line-free channels shows of each pixel."""

    rms: Array  # (pixel,) K, without the outlying blocks
    counts: Array  # (block, pixel): the number of samples
    total: Array  # (PARTS, pixel): the sum over each part of the band
    highest: Array  # (pixel,) the largest sum of four channels


def noise_blocks(free: Array) -> Array:
    """Return the free channels as consecutive blocks (block, channel), so that a stray line spoils few of them."""
    channels = np.flatnonzero(free)
    count = min(max(channels.size // _FEWEST_CHANNELS_IN_BLOCK, 1), _MOST_BLOCKS)
    block_of_channel = np.arange(channels.size) * count // max(channels.size, 1)
    blocks = np.zeros((count, free.size), bool)
    blocks[block_of_channel, channels] = True
    return blocks


def part_of_channels(free: Array) -> Array:
    """Return the row of `BlockSums.total` to which each channel (channel,) adds, if it is free."""
    blocks = noise_blocks(free)
    return blocks.argmax(axis=0) * PARTS // len(blocks)


def sum_blocks(samples: Samples, free: Array, weights: Array | None, inflation: float, noisy: bool) -> BlockSums:
    """Return each pixel's sums over the free channels, and its rms with outlying blocks clipped.

    `weights` (channel,) scale the samples. `inflation` is the number of channels per independent one. In `noisy` data,
    a block of zeros is padding.
    """
    blocks = noise_blocks(free)
    power = np.zeros((len(blocks), samples.pixels), np.float32)
    counts = np.zeros((len(blocks), samples.pixels), np.float32)
    total = np.zeros((PARTS, samples.pixels), np.float32)
    highest = np.zeros(samples.pixels, np.float32)
    for block, channels in enumerate(blocks):
        part = block * PARTS // len(blocks)
        for _, slab in samples.slabs(channels, weights):
            add_power(slab, power[block], counts[block], total[part], highest)
    independent_per_block = blocks.sum() / len(blocks) / inflation
    rms = np.empty(samples.pixels, np.float32)
    clipped_rms(power, counts, outlier_factor(independent_per_block, len(blocks)), noisy, rms)
    return BlockSums(rms, counts, total, highest)
