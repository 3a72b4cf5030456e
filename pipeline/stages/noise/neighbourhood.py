"""How far pixels share their noise, which sets the size of the squares over which evidence is pooled."""

import math
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.neighbours import box_inflation, box_sums, pixel_correlation
from ...engine.samples import Samples, runs
from ...engine.tiles import Tile
from .correlation import FEWEST_QUIET_CHANNELS
from .sampling import NoiseSample, has_data

NEAR = 0
WIDE = 1
# The part of the cube in which the correlation is measured: its radius in pixels, and its most samples and channels.
_PATCH_RADIUS = 32
_PATCH_SAMPLES = 120_000
_PATCH_CHANNELS = 256
# In pixels: the largest offset at which it is kept.
_REACH = 40
_DIFFERENCE_ORDER = 3
# The signs of this many neighbouring third differences are worth one independent sample, in white or smoothed noise.
_DIFFERENCES_PER_INDEPENDENT = 1.7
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

    @classmethod
    def of(cls, correlation: Array) -> "Neighbourhood":
        """Return the squares for noise with the correlation that `measure_sky_correlation` gives."""
        beam_width = math.sqrt(correlation.sum() / _AREA_PER_BEAM)
        near = min(max(round(beam_width / 2), 1), _LARGEST_RADIUS)
        wide = 3 * near + 1
        return cls((near, wide), (box_inflation(correlation, near), box_inflation(correlation, wide)))

    def counts(self, observed: Array, square: int) -> Array:
        """Return the number of observed pixels (y, x) in the NEAR or WIDE square about each pixel."""
        return box_sums(observed.astype(np.float32), self.radii[square])

    def pooled(self, scores: Array, shape: tuple[int, int]) -> Array:
        """Return the sums of scores (row, pixel) over the wide square about each pixel, in units of their noise."""
        images = capped(scores).reshape(-1, *shape)
        count = np.maximum(self.counts(np.asarray(images.any(axis=0)), WIDE), 1)
        noise = np.sqrt(count * np.minimum(count, np.float32(self.inflation[WIDE])))
        return np.array([box_sums(image, self.radii[WIDE]) / noise for image in images]).reshape(scores.shape)


def measure_sky_correlation(samples: Samples, sample: NoiseSample, quiet: Array) -> Array:
    """Return the correlation of the noise at each offset (y, x) between two pixels, with no offset at its centre.

    It is measured in a patch about the middle of the sample, on third differences along the band, which lines and
    baselines hardly touch. Those of the `quiet` channels (channel,) serve if there are enough.
    """
    usable = quiet if quiet.sum() >= FEWEST_QUIET_CHANNELS else has_data(sample.planes).any(axis=(1, 2))
    if samples.pixels == 1 or usable.sum() <= _DIFFERENCE_ORDER:
        return np.ones((1, 1))
    distances = np.hypot(sample.y - sample.y.mean(), sample.x - sample.x.mean())
    # Rounding makes ties the same wherever the field lies in its map.
    middle = np.argmin(distances.round(3))
    y = int(sample.y[middle])
    x = int(sample.x[middle])
    patch = samples.tile(Tile(y, y + 1, x, x + 1).grown(_PATCH_RADIUS, samples.shape[1:]))
    channels = np.flatnonzero(usable)
    middle_plane = patch.cut(slice(channels[channels.size // 2], channels[channels.size // 2] + 1)).planes()
    count = min(_PATCH_SAMPLES // max(int(has_data(middle_plane).sum()), 1), _PATCH_CHANNELS)
    # They come from the middle of those that are usable, since the ends of a band are often poor.
    wanted = np.isin(np.arange(usable.size), channels[max(channels.size - count, 0) // 2 :][:count])
    planes = np.concatenate([patch.cut(slice(*run)).array() for run in runs(wanted)])
    with np.errstate(invalid="ignore", over="ignore"):
        differences = np.diff(planes, _DIFFERENCE_ORDER, axis=0)
    return pixel_correlation(differences, _REACH, _DIFFERENCES_PER_INDEPENDENT)
