"""Choosing some observed pixels of a cube, from which the properties of its noise are measured.

The choice depends only on where the observed pixels lie relative to each other. So it does not depend on tiles or
threads, nor on the blanks about the field.
"""

import math
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ...engine.samples import Samples
from ...engine.tiles import even_pieces

# In samples: the usual size of a sample, and the most that are read at once.
_SAMPLE_SIZE = 300_000
_LARGEST_READ = 1 << 21
# In pixels: the fewest in a sample, and the length of its stretch of a row. Longer ones would leave it few rows.
_FEWEST_PIXELS = 64
_STRETCH = 128
# This many planes that have data show which pixels are observed. Where planes are blank, so many are tried.
_FOOTPRINT_PLANES = 3
_MOST_TRIED_PLANES = 15


class NoiseSample(NamedTuple):
    """All channels of some observed pixels, which are stretches of evenly spaced rows, in row order."""

    planes: Array  # (channel, 1, pixel) K
    y: Array  # (pixel,)
    x: Array  # (pixel,)
    observed: int  # the number of observed pixels in the whole map

    def read(self, samples: Samples) -> Array:
        """Return the values (channel, pixel) that other samples on the same grid have at these pixels."""
        return _read_pixels(samples, self.y, self.x)

    def sharing(self, correlation: Array) -> float:
        """Return how many of the pixels are worth one independent one in a variance: the mean of sum_j rho_ij^2.

        `correlation` is that of the noise at each offset (y, x), with no offset at its centre.
        """
        reach = len(correlation) // 2
        some = slice(None, None, math.ceil(self.y.size / _FEWEST_PIXELS))
        down = self.y - self.y[some, None]
        across = self.x - self.x[some, None]
        is_near = (np.abs(down) <= reach) & (np.abs(across) <= reach)
        return float(np.sum(correlation[down[is_near] + reach, across[is_near] + reach] ** 2) / len(down))


def has_data(values: Array) -> Array:
    """Return which values are neither blank nor the zeros with which some programs pad a field."""
    return np.isfinite(values) & (values != 0)


def _read_pixels(samples: Samples, y: Array, x: Array) -> Array:
    """Return the values (channel, pixel) of pixels in row order. They are halved until the box about them is small."""
    row_step = max(int(np.gcd.reduce(y - y[0])), 1)
    box = samples.cut(rows=slice(y[0], y[-1] + 1, row_step), columns=slice(x.min(), x.max() + 1))
    if box.pixels == y.size:
        return box.planes()
    if math.prod(box.shape) <= _LARGEST_READ:
        return np.take(box.planes(), (y - y[0]) // row_step * box.shape[2] + x - x.min(), axis=1)
    half = y.size // 2
    return np.hstack([_read_pixels(samples, y[:half], x[:half]), _read_pixels(samples, y[half:], x[half:])])


def _footprint(samples: Samples) -> Array:
    """Return which pixels (y, x) have data in any of a few planes, spread over the band."""
    channels, height, width = samples.shape
    # A source that does not stream reads all channels to give one.
    row_samples = width if samples.source.streams else width * channels
    strips = [slice(*rows) for rows in even_pieces(height, _LARGEST_READ // row_samples)]
    # The order is the middle of the band, then its quarters, its eighths and so on.
    places = sorted(range(1, _MOST_TRIED_PLANES + 1), key=lambda place: -math.gcd(place, _MOST_TRIED_PLANES + 1))
    footprint = np.zeros((height, width), bool)
    planes_with_data = 0
    for channel in dict.fromkeys(place * channels // (_MOST_TRIED_PLANES + 1) for place in places):
        seen = np.vstack([has_data(samples.cut(slice(channel, channel + 1), rows).array()[0]) for rows in strips])
        footprint |= seen
        planes_with_data += bool(seen.any())
        if planes_with_data == _FOOTPRINT_PLANES:
            break
    return footprint


def _sample_within(samples: Samples, footprint: Array, pixels: int) -> NoiseSample:
    """Return about this many pixels of a footprint (y, x): the middle ones of evenly spaced rows, at least two."""
    counts = np.count_nonzero(footprint, axis=1)
    rows = np.flatnonzero(counts)
    stretch = max(_STRETCH, pixels // rows.size)
    step = min(math.ceil(np.minimum(counts, stretch).sum() / pixels), math.ceil(rows.size / 2))
    rows = rows[(rows.size - 1) % step // 2 if step < 4 else step // 2 :: step]
    stretches = [np.flatnonzero(footprint[row])[max(counts[row] - stretch, 0) // 2 :][:stretch] for row in rows]
    y = np.repeat(rows, [columns.size for columns in stretches])
    x = np.concatenate(stretches)
    return NoiseSample(_read_pixels(samples, y, x)[:, None], y, x, int(counts.sum()))


def take_sample(samples: Samples, budget: int = _SAMPLE_SIZE) -> NoiseSample:
    """Return a sample of the observed pixels, wherever they lie, that has about `budget` values."""
    channels, height, width = samples.shape
    pixels = max(budget // channels, _FEWEST_PIXELS)
    sample = _sample_within(samples, np.ones((height, width), bool), pixels)
    middle_plane = samples.cut(slice(channels // 2, channels // 2 + 1))
    corners = _read_pixels(middle_plane, np.array([0, height - 1]), np.array([0, width - 1]))
    # A field that fills its map is spared the search for its footprint.
    if has_data(corners).all() and has_data(sample.planes).any(axis=0).all():
        return sample
    footprint = _footprint(samples)
    return _sample_within(samples, footprint, pixels) if footprint.any() else sample
