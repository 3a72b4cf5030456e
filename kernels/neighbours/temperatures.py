"""A component's prior on a temperature, from the evidence of the same gas in other pixels, without its own."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..fit.profiles.priors import Evidence, Prior, Scale, log_brightness, updated
from ..jit import Array
from ..model.emitters import SIGMA, TAU, VELOCITY
from ..numerics.quadrature import sum_along
from ..physics.radiative import escape_probability
from .fits import Surroundings, disc

_SQUARED_RADII = (2, 5, 10, 20, 40)
_LONGEST_STRIDE = 16
_SCATTERS = [0.0037 * 1.6**step for step in range(12)]
_TRENDS = (0.0, -0.2, 0.2, -0.4, -0.6, -0.8)
# The trend's error: at most, and per unit of the trend that a thin line lacks.
_TREND_DOUBT, _THIN_DOUBT = 0.15, 0.5
_FAR_SCATTER = 0.2
# Student's t as a sum of Gaussians: their shares, and their variances in squared widths.
_TAILS = np.array([0.45, 0.45, 0.1]), np.array([0.55, 1.6, 8.0])
# Its width for a Gaussian of unit sigma.
_WIDTH = 0.85
# In ln likelihood: a trend must do this much better than a smaller one.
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

    @property
    def squared_radii(self) -> list[int]:
        """Those worth trying, in strides."""
        return [squared for squared in _SQUARED_RADII if self.stride * math.isqrt(squared) <= 2 * _LONGEST_STRIDE]


class Borrowing(NamedTuple):
    squared_radius: int  # in strides; 0 for none
    scatter: float  # of the temperature's logarithm between a pixel and its surroundings
    trend: float = 0.0  # the power of the line's brightness that the evidence goes with: faint gas is often colder


class NeighbourEvidence(NamedTuple):
    """(component, neighbour), the nearest first."""

    value: Array
    precision: Array
    brighter: Array  # the logarithm of the component's brightness over the neighbour's
    share: Array  # of the trend that holds for it


def trend_share(own: Array, typical_tau: float) -> Array:
    """A thick line's brightness is its T_ex, but a thin line's mostly its column."""
    return 1 - 0.7 * escape_probability(1.4 * own[:, TAU] / typical_tau + 1e-9)


def gather(
    around: Surroundings, offsets: Array, own: Array, alone: Array, typical_tau: float
) -> list[NeighbourEvidence]:
    """For each temperature, the evidence of each neighbour's component that lies at the same velocity.

    own: (component, parameter), one for each pixel of `around`. alone: whether it is its pixel's only one.
    """
    fits, indices = around.fits, around.at(offsets)
    counts = fits.count[indices]
    velocities, sigmas = (
        fits.parameters[:, : max(counts.max(initial=0), 1), kind][indices] for kind in (VELOCITY, SIGMA)
    )
    apart = np.abs(velocities - own[:, None, None, VELOCITY]) / (sigmas + own[:, None, None, SIGMA])
    apart[sigmas == 0] = np.inf
    nearest = apart.argmin(axis=2)
    same = (np.take_along_axis(apart, nearest[..., None], 2)[..., 0] < 2) | (alone[:, None] & (counts == 1))
    flat, places = fits.evidence.reshape(-1, *fits.evidence.shape[2:]), indices * fits.evidence.shape[1] + nearest
    theirs = fits.brightness.take(places)
    brighter = log_brightness(own, typical_tau)[:, None] - theirs
    brighter = np.clip(brighter, -3, 3)
    evidence = flat.take(places, axis=0)
    shares = np.broadcast_arrays(trend_share(own, typical_tau)[:, None], 1.0, brighter)
    return [
        NeighbourEvidence(evidence[..., kind, 0], evidence[..., kind, 1] * same, brighter, shares[kind])
        for kind in range(flat.shape[1])
    ]


def _in_linear(scale: Scale, prior: Prior) -> tuple[Array, Array]:
    low, high = (scale.linear(prior.centre + side * prior.width) for side in (-1, 1))
    return scale.linear(prior.centre), np.abs(high - low) / 2


def borrowed_prior(scale: Scale, weak: Prior, lent: NeighbourEvidence, borrowing: Borrowing, inflation: float) -> Prior:
    """The weak prior, narrowed by all that is lent beyond the radius and then by what lies within it.

    The first keeps a pixel among faint neighbours from falling back on the weak prior.
    """
    count = len(disc(borrowing.squared_radius))
    near, far = (NeighbourEvidence(*(part[:, own] for part in lent)) for own in (slice(count), slice(count, None)))
    loose = _narrowed(scale, weak, far, math.hypot(_FAR_SCATTER, 2 * borrowing.scatter), borrowing.trend, inflation)
    found = _narrowed(scale, loose, near, borrowing.scatter, borrowing.trend, inflation)
    return Prior(found.centre, np.where(found.width < weak.width, _WIDTH * found.width, weak.width))


def _narrowed(
    scale: Scale, weak: Prior, lent: NeighbourEvidence, scatter: float, trend: float, inflation: float
) -> Prior:
    """A Gaussian prior times the neighbours' pooled evidence, and widened by the scatter."""
    if not lent.value.size:
        return weak
    factor, found = np.exp(trend * lent.share * lent.brighter), weak
    value, precision = lent.value * factor, lent.precision / (inflation * factor * factor)
    for _ in range(2):
        centre, error = _in_linear(scale, Prior(found.centre, scatter))
        spread = np.square(error)[:, None]
        weights = precision / (1 + precision * spread)
        total = sum_along(weights)
        mean = sum_along(weights * value) / np.maximum(total, 1e-30)
        found = updated(scale, weak, Evidence(mean, 1 / total))
    # Neighbours that disagree, as at a jump, vouch for less. Only those that could tell have a say.
    say = weights * spread
    discord = sum_along(say * (weights * np.square(value - mean[:, None]) - 1)) / (sum_along(say * say) + 1)
    doubt = min(_TREND_DOUBT, 2.5 * scatter) + _THIN_DOUBT * abs(trend) * (1 - lent.share[:, 0])
    unlike = doubt * sum_along(weights * lent.brighter) / np.maximum(total, 1e-30)
    unlike *= centre * scatter / np.sqrt(spread[:, 0])
    width = np.sqrt(np.square(found.width) + scatter**2 * (1 + np.maximum(discord - 2, 0)) + unlike * unlike)
    return Prior(found.centre, np.where(total > 0, np.minimum(width, weak.width), weak.width))


def error_alone(scale: Scale, borrowed: Prior, own_precision: Array) -> Array:
    """Of the logarithm, without any prior. It is judged at the neighbours' value, which its noise has no say in."""
    return 0.01 / (_in_linear(scale, Prior(borrowed.centre, 0.01))[1] * np.sqrt(own_precision))


def with_own_noise(scale: Scale, prior: Prior, relative: Array) -> Prior:
    """Widened by a relative error of the linear quantity."""
    centre, change = _in_linear(scale, Prior(prior.centre, 0.01))
    return Prior(prior.centre, np.hypot(prior.width, _WIDTH * relative * 0.01 * centre / change))


def unless_measured(weak: Prior, borrowed: Prior, need: Array) -> Prior:
    """The weak prior again where the need, which is a component's own error over one that is enough, is under 1."""
    share = np.clip(np.nan_to_num((1.1 - need) / 0.1), 0, 1)
    width = borrowed.width * (weak.width / borrowed.width) ** share
    return Prior(borrowed.centre + (weak.centre - borrowed.centre) * share * np.square(width / weak.width), width)


class Trial(NamedTuple):
    """A sample of components, whose own evidence the neighbours are to foretell."""

    own: Evidence
    blur: Array  # the relative noise of each one's brightness
    lent: NeighbourEvidence
    repeats: float  # how many of them share their noise


def _log_prediction(scale: Scale, prior: Prior, trial: Trial, trend: Array) -> float:
    """Through the trend, the noise of a component's brightness is in both its prior and its evidence."""
    (centre, width), own = _in_linear(scale, prior), trial.own
    noise = np.maximum(own.variance + trend * (2 + trend) * np.square(centre * trial.blur), 0.2 * own.variance)
    variance = noise[:, None] + np.square(width)[:, None] * _TAILS[1]
    density = _TAILS[0] * np.exp(-0.5 * np.square(own.value - centre)[:, None] / variance) / np.sqrt(variance)
    return float(np.log(sum_along(density) + 1e-4 / np.sqrt(own.variance + np.square(centre))).sum()) / trial.repeats


def choose_borrowing(scale: Scale, weak: Prior, trial: Trial, lattice: Lattice) -> Borrowing:
    """The radius, scatter and trend that do so best."""
    radii = lattice.squared_radii

    @functools.cache
    def score(one: Borrowing) -> float:
        return _log_prediction(
            scale,
            borrowed_prior(scale, weak, trial.lent, one, lattice.inflation),
            trial,
            one.trend * trial.lent.share[:, 0],
        )

    def best_scatter(one: Borrowing) -> Borrowing:
        """Uphill from the one that it has."""
        while True:
            index = _SCATTERS.index(one.scatter)
            near = [one._replace(scatter=size) for size in _SCATTERS[max(index - 1, 0) : index + 2]]
            if not score(better := max(near, key=score)) > score(one):
                return one
            one = better

    best = best_scatter(Borrowing(radii[len(radii) // 2], _SCATTERS[7]))
    trends = [best_scatter(best._replace(trend=trend)) for trend in _TRENDS]
    best = next(one for one in trends if not score(one) < max(map(score, trends)) - _AS_GOOD)
    best = max((best_scatter(best._replace(squared_radius=radius)) for radius in radii), key=score)
    # The sample may only set a limit, so this is the root mean square under a prior that is even in the scatter.
    sizes, weights = [], []
    for size in _SCATTERS:
        sizes.append(size)
        weights.append(size * math.exp(min(score(best._replace(scatter=size)) - score(best), 50.0)))
        if size > best.scatter and weights[-1] < 0.01 * max(weights):
            break
    return best._replace(scatter=math.sqrt(np.average(np.square(sizes), weights=weights)))
