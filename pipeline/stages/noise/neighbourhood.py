"""How far pixels share their noise, which sets how many neighbours make a second opinion."""

import math
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.neighbours import box_inflation, box_sums, pixel_correlation
from ...engine.samples import Samples
from ...engine.tiles import Tile

_PATCH_RADIUS, _PATCH_CHANNELS = 24, 27
_LARGEST_RADIUS = 5
# The area of the noise's correlation, in squared FWHM of a Gaussian beam.
_AREA_PER_BEAM = math.pi / (2 * math.log(2))


def tempered(scores: Array) -> Array:
    """Scores (row, pixel) scaled down where they are high, so that one bright pixel does not speak for many."""
    return scores * (np.float32(6) / np.maximum(np.abs(scores).max(axis=0), np.float32(6)))


class Neighbourhood(NamedTuple):
    """Two squares about a pixel: one about a beam across, and one three times as wide."""

    radii: tuple[int, int] = (1, 4)
    inflation: tuple[float, float] = (1.0, 1.0)  # of the variance of a sum over each

    def counts(self, observed: Array, ring: int) -> Array:
        return box_sums(observed.astype(np.float32), self.radii[ring])

    def pooled(self, scores: Array, shape: tuple[int, int]) -> Array:
        """Unit scores (row, pixel) as those of the wide square about each pixel."""
        images = tempered(scores).reshape(-1, *shape)
        count = np.maximum(self.counts(np.asarray(images.any(axis=0)), 1), 1)
        noise = np.sqrt(count * np.minimum(count, np.float32(self.inflation[1])))
        return np.array([box_sums(image, self.radii[1]) / noise for image in images]).reshape(scores.shape)


def measure_neighbourhood(samples: Samples, centre: tuple[int, int], channel: int) -> Neighbourhood:
    """From third differences along the band, which lines hardly touch, in a patch about a pixel (y, x) and channel."""
    start = max(min(channel - _PATCH_CHANNELS // 2, samples.shape[0] - _PATCH_CHANNELS), 0)
    patch = Tile(centre[0], centre[0] + 1, centre[1], centre[1] + 1).grown(_PATCH_RADIUS, samples.shape[1:])
    if patch.size == 1 or samples.shape[0] < 5:
        return Neighbourhood()
    noise = np.nan_to_num(np.diff(samples.tile(patch).cut(slice(start, start + _PATCH_CHANNELS)).array(), 3, axis=0))
    rms = np.sqrt(np.mean(np.square(noise, dtype=float), axis=0))
    if not rms.any():
        return Neighbourhood()
    correlation = pixel_correlation(np.divide(noise, rms, out=np.zeros_like(noise), where=rms > 0))
    near = min(max(round(math.sqrt(correlation.sum() / _AREA_PER_BEAM) / 2), 1), _LARGEST_RADIUS)
    wide = 3 * near + 1
    return Neighbourhood((near, wide), (box_inflation(correlation, near), box_inflation(correlation, wide)))
