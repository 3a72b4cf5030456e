"""A component's prior on a temperature, from the evidence of the same gas in other pixels, without its own."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...jit import Array
from ...numerics.quadrature import sum_along
from ..model.emitters import SIGMA, VELOCITY
from ..profiles.priors import Evidence, Prior, Scale, updated
from .fits import Surroundings, disc

SQUARED_RADII = (2, 5, 10, 20, 40)
_LONGEST_STRIDE = 16
_SCATTERS = 0.015 * 1.6 ** np.arange(9)
# Student's t as a sum of Gaussians: their shares, and their variances in squared widths.
_TAILS = np.array([0.45, 0.45, 0.1]), np.array([0.55, 1.6, 8.0])
# Its width for a Gaussian of unit sigma.
_WIDTH = 0.85
# In ln likelihood: choices within this of the best are as good, and the most cautious of them is taken.
_AS_GOOD = 1.5


class Lattice(NamedTuple):
    """Neighbours are taken this many pixels apart, so that they do not repeat the pixel's own noise."""

    stride: int
    inflation: float  # how many of them still share their noise

    @classmethod
    def of(cls, shared_pixels: float) -> "Lattice":
        """From the number of pixels along a row that share their noise."""
        stride = min(max(math.ceil(0.83 * shared_pixels), 1), _LONGEST_STRIDE)
        return cls(stride, max(shared_pixels / stride, 1.0) ** 2)


class Borrowing(NamedTuple):
    squared_radius: int  # in strides; 0 for none
    scatter: float  # of the temperature's logarithm between a pixel and its surroundings


class Lent(NamedTuple):
    """(component, neighbour), the nearest first."""

    value: Array
    precision: Array


def gather(around: Surroundings, offsets: Array, own: Array, alone: Array) -> list[Lent]:
    """For each temperature, the evidence of each neighbour's component that lies at the same velocity.

    own: (component, parameter), one for each pixel of `around`. alone: whether it is its pixel's only one.
    """
    fits, indices = around.fits, around.at(offsets)
    counts, most = fits.count[indices], max(int(fits.count.max()), 1)
    velocities, sigmas = (np.ascontiguousarray(fits.parameters[:, :most, kind])[indices] for kind in (VELOCITY, SIGMA))
    apart = np.abs(velocities - own[:, None, None, VELOCITY]) / (sigmas + own[:, None, None, SIGMA])
    apart[sigmas == 0] = np.inf
    nearest = apart.argmin(axis=2)
    same = (np.take_along_axis(apart, nearest[..., None], 2)[..., 0] < 2) | (alone[:, None] & (counts == 1))
    flat, places = fits.evidence.reshape(-1, *fits.evidence.shape[2:]), indices * fits.evidence.shape[1] + nearest
    return [Lent(flat[:, kind, 0].take(places), flat[:, kind, 1].take(places) * same) for kind in range(flat.shape[1])]


def _in_linear(scale: Scale, prior: Prior) -> tuple[Array, Array]:
    low, high = (scale.linear(prior.centre + side * prior.width) for side in (-1, 1))
    return scale.linear(prior.centre), np.abs(high - low) / 2


def borrowed_prior(scale: Scale, weak: Prior, lent: Lent, borrowing: Borrowing, inflation: float) -> Prior:
    """The weak prior times the neighbours' pooled evidence, and widened by the scatter."""
    count = len(disc(borrowing.squared_radius))
    value, precision = lent.value[:, :count], lent.precision[:, :count] / inflation
    found, scatter = weak, borrowing.scatter
    for _ in range(2 if count else 0):
        spread = np.square(_in_linear(scale, Prior(found.centre, scatter))[1])[:, None]
        weights = precision / (1 + precision * spread)
        total = sum_along(weights)
        mean = sum_along(weights * value) / np.maximum(total, 1e-30)
        found = updated(scale, weak, Evidence(mean, 1 / total))
    if not count:
        return weak
    # Neighbours that disagree, as at a jump, vouch for less. Only those that could tell have a say.
    say = weights * spread
    discord = sum_along(say * (weights * np.square(value - mean[:, None]) - 1)) / (sum_along(say * say) + 1)
    width = np.sqrt(np.square(found.width) + scatter**2 * (1 + np.maximum(discord - 2, 0)))
    return Prior(found.centre, np.where(total > 0, np.minimum(_WIDTH * width, weak.width), weak.width))


def _log_prediction(scale: Scale, prior: Prior, own: Evidence) -> float:
    """How well the priors foretell the components' own evidence."""
    centre, width = _in_linear(scale, prior)
    variance = own.variance[:, None] + np.square(width)[:, None] * _TAILS[1]
    density = _TAILS[0] * np.exp(-0.5 * np.square(own.value - centre)[:, None] / variance) / np.sqrt(variance)
    return float(np.log(sum_along(density) + 1e-4 / np.sqrt(own.variance + np.square(centre))).sum())


def choose_borrowing(
    scale: Scale, weak: Prior, lent: Lent, own: Evidence, inflation: float, repeats: float, radii: Sequence[int]
) -> Borrowing:
    """The radius and the scatter that best foretell a sample of components, of which `repeats` share their noise."""

    def score(borrowing: Borrowing) -> float:
        return _log_prediction(scale, borrowed_prior(scale, weak, lent, borrowing, inflation), own) / repeats

    scores = {one: score(one) for one in (Borrowing(radius, float(size)) for radius in radii for size in _SCATTERS)}
    radius = max(scores, key=scores.__getitem__).squared_radius
    best = max(scores.values())
    good = [one for one, value in scores.items() if one.squared_radius == radius and not value < best - _AS_GOOD]
    # A scatter above the best one's by half of what the sample allows.
    return Borrowing(
        radius, float(np.sqrt(max(one.scatter for one in good) * max(good, key=scores.__getitem__).scatter))
    )
