"""Choosing a few rows of a cube, from which the properties of its noise are measured.

The rows depend on the cube's shape alone, so the results do not depend on tiles or threads.
"""

import math
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ...engine.samples import Samples

# The usual size of a sample, and the limits on its pixels.
_SAMPLE_SIZE = 300_000
_FEWEST_PIXELS = 64
_WIDEST_STRIP = 128
# A sample is mostly blank if less than this share of its pixels have data.
_LEAST_OBSERVED_SHARE = 0.25


class NoiseSample(NamedTuple):
    """All channels of some pixels."""

    planes: Array  # (channel, y, x) K
    rows: slice
    columns: slice


def _spaced(length: int, count: int) -> slice:
    """Return at most this many evenly spaced indices, away from the ends."""
    step = math.ceil(length / max(count, 1))
    start = (length - 1) % step // 2 if step < 4 else step // 2
    return slice(start, length, step)


def _pixels_in_sample(channels: int, budget: int) -> int:
    return max(budget // channels, _FEWEST_PIXELS)


def strip_of(shape: tuple[int, ...], budget: int = _SAMPLE_SIZE) -> tuple[slice, slice]:
    """Return spaced rows, and the middle columns, that have about `budget` samples in a cube of this shape."""
    channels, height, width = shape
    strip_width = min(width, _WIDEST_STRIP)
    row_count = max(_pixels_in_sample(channels, budget) // strip_width, 2)
    return _spaced(height, row_count), slice((width - strip_width) // 2, (width + strip_width) // 2)


def take_sample(samples: Samples, budget: int = _SAMPLE_SIZE) -> NoiseSample:
    """Return strips through the middle of the map, or a lattice over all of it if those are mostly blank."""
    channels, height, width = samples.shape
    pixels = _pixels_in_sample(channels, budget)
    rows, columns = strip_of(samples.shape, budget)
    planes = samples.cut(rows=rows, columns=columns).array()
    for lattice_side in (math.isqrt(pixels), 4 * math.isqrt(pixels)):
        observed = (np.abs(planes[channels // 2]) > 0).sum()
        if observed >= _LEAST_OBSERVED_SHARE * min(pixels, planes[0].size):
            break
        rows = _spaced(height, lattice_side)
        columns = _spaced(width, lattice_side)
        planes = samples.cut(rows=rows, columns=columns).array()
    return NoiseSample(planes, rows, columns)
