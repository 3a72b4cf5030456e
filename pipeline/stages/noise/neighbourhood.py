"""How far pixels share their noise, which sets the size of the squares over which evidence is pooled."""

import math
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.neighbours import box_inflation, box_sums, pixel_correlation
from ...engine.samples import Samples
from ...engine.tiles import Tile

NEAR = 0
WIDE = 1
# The part of the cube in which the correlation is measured, in pixels and channels.
_PATCH_RADIUS = 24
_PATCH_CHANNELS = 27
# Third differences need this many channels to give two planes.
_FEWEST_CHANNELS = 5
# Of the near square, in pixels.
_LARGEST_RADIUS = 5
# The area of the noise's correlation, in squared FWHM of a Gaussian beam.
_AREA_PER_BEAM = math.pi / (2 * math.log(2))
# In sigma: the most that one pixel adds to a pooled score.
_HIGHEST_SCORE = np.float32(6)


def capped(scores: Array) -> Array:
    """Return scores (row, pixel) scaled down in the pixels where they are high, so that none outweighs many others."""
    return scores * (_HIGHEST_SCORE / np.maximum(np.abs(scores).max(axis=0), _HIGHEST_SCORE))


class Neighbourhood(NamedTuple):
    """Two squares about a pixel: a NEAR one about a beam across, and a WIDE one three times that."""

    radii: tuple[int, int] = (1, 4)  # pixels
    inflation: tuple[float, float] = (1.0, 1.0)  # of the variance of a sum over each, by shared noise

    def counts(self, observed: Array, square: int) -> Array:
        """Return the number of observed pixels (y, x) in the NEAR or WIDE square about each pixel."""
        return box_sums(observed.astype(np.float32), self.radii[square])

    def pooled(self, scores: Array, shape: tuple[int, int]) -> Array:
        """Return the sums of scores (row, pixel) over the wide square about each pixel, in units of their noise."""
        images = capped(scores).reshape(-1, *shape)
        count = np.maximum(self.counts(np.asarray(images.any(axis=0)), WIDE), 1)
        noise = np.sqrt(count * np.minimum(count, np.float32(self.inflation[WIDE])))
        return np.array([box_sums(image, self.radii[WIDE]) / noise for image in images]).reshape(scores.shape)


def measure_neighbourhood(samples: Samples, centre: tuple[int, int], channel: int) -> Neighbourhood:
    """Return the neighbourhood that the noise shows in a patch about a pixel (y, x) and a channel.

    The noise is that of third differences along the band, which lines hardly touch.
    """
    y, x = centre
    channels = samples.shape[0]
    patch = Tile(y, y + 1, x, x + 1).grown(_PATCH_RADIUS, samples.shape[1:])
    if patch.size == 1 or channels < _FEWEST_CHANNELS:
        return Neighbourhood()
    start = max(min(channel - _PATCH_CHANNELS // 2, channels - _PATCH_CHANNELS), 0)
    planes = samples.tile(patch).cut(slice(start, start + _PATCH_CHANNELS)).array()
    noise = np.nan_to_num(np.diff(planes, 3, axis=0))
    rms = np.sqrt(np.mean(np.square(noise, dtype=float), axis=0))
    if not rms.any():
        return Neighbourhood()
    correlation = pixel_correlation(np.divide(noise, rms, out=np.zeros_like(noise), where=rms > 0))
    beam_width = math.sqrt(correlation.sum() / _AREA_PER_BEAM)
    near = min(max(round(beam_width / 2), 1), _LARGEST_RADIUS)
    wide = 3 * near + 1
    return Neighbourhood((near, wide), (box_inflation(correlation, near), box_inflation(correlation, wide)))
