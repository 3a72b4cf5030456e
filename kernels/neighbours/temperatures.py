"""A spatial prior on a component's temperature, from the evidence of the same gas in other pixels, without its own.

The neighbours' evidence is pooled as in a random-effects model. Its radius, its scatter and a trend with brightness
are chosen for the whole map by empirical Bayes: they are those that best predict each pixel from the others.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..fit.profiles.priors import Evidence, Prior, Scale, log_brightness, updated
from ..jit import Array
from ..model.emitters import SIGMA, TAU, VELOCITY
from ..numerics.quadrature import sum_along
from ..physics.radiative import escape_probability
from .fits import Surroundings, disc

# The values of `Pooling` that are tried, and the scatter from which the search starts.
_SQUARED_RADII = (2, 5, 10, 20, 40)
_SCATTERS = [0.0037 * 1.6**step for step in range(12)]
_TRENDS = (0.0, -0.2, 0.2, -0.4, -0.6, -0.8)
_FIRST_SCATTER = _SCATTERS[7]
# In ln likelihood: a trend must do this much better than one that is earlier in that list.
_AS_GOOD = 1.5
# In pixels.
_LONGEST_STRIDE = 16
# Two components are the same gas if their velocities differ by under this many times the sum of their sigmas.
_SAME_GAS = 2
# The trend is followed up to this difference in the logarithm of the brightness.
_MOST_BRIGHTER = 3
# The trend's error: at most, and per unit of the trend that a thin line lacks.
_TREND_ERROR = 0.15
_THIN_TREND_ERROR = 0.5
# The least scatter, in the logarithm, of the neighbours beyond the radius.
_FAR_SCATTER = 0.2
# Student's t as a sum of Gaussians: their shares, and their variances in squared widths.
_TAIL_SHARES = np.array([0.45, 0.45, 0.1])
_TAIL_VARIANCES = np.array([0.55, 1.6, 8.0])
# The width of that distribution which stands for a Gaussian of unit sigma.
_STUDENT_WIDTH = 0.85
# The step in a temperature's logarithm with which derivatives are taken.
_STEP = 0.01


class Lattice(NamedTuple):
    """The spacing at which neighbours are taken, so that they do not repeat the pixel's own noise."""

    stride: int  # in pixels
    inflation: float  # how many of them still share their noise

    @classmethod
    def of(cls, shared_pixels: float) -> "Lattice":
        """Return the lattice for this number of pixels along a row that share their noise."""
        stride = min(max(math.ceil(0.83 * shared_pixels), 1), _LONGEST_STRIDE)
        return cls(stride, max(shared_pixels / stride, 1.0) ** 2)

    @property
    def squared_radii(self) -> list[int]:
        """The squared radii, in strides, that are worth trying."""
        return [squared for squared in _SQUARED_RADII if self.stride * math.isqrt(squared) <= 2 * _LONGEST_STRIDE]


class Pooling(NamedTuple):
    """The hyperparameters of the spatial prior on one temperature."""

    squared_radius: int  # in strides; 0 for none
    scatter: float  # of the temperature's logarithm between a pixel and its surroundings
    trend: float = 0.0  # the power of the line's brightness that the evidence goes with: faint gas is often colder


class NeighbourEvidence(NamedTuple):
    """What the neighbours measure of one temperature. Arrays are (component, neighbour), the nearest first."""

    value: Array  # of the linear quantity of a `Scale`
    precision: Array  # 1 over its variance; 0 for none
    brighter: Array  # the logarithm of the component's brightness over the neighbour's
    share: Array  # of the trend that applies to the component

    def of_neighbours(self, neighbours: slice) -> "NeighbourEvidence":
        """Return the evidence of some of the neighbours."""
        return NeighbourEvidence(*(field[:, neighbours] for field in self))


def trend_share(parameters: Array, typical_tau: float) -> Array:
    """Return the share of the trend of T_ex with brightness that applies to components (component, parameter).

    A thick line's brightness measures its T_ex, but a thin line's mostly its column.
    """
    return 1 - 0.7 * escape_probability(1.4 * parameters[:, TAU] / typical_tau + 1e-9)


def gather(
    around: Surroundings, offsets: Array, parameters: Array, alone: Array, typical_tau: float
) -> list[NeighbourEvidence]:
    """Return, for each temperature, the evidence of each neighbour's component that lies at the same velocity.

    offsets: (neighbour, 2) in pixels.
    parameters: (component, parameter), of one component for each pixel of `around`.
    alone: (component,) whether it is its pixel's only one. It then matches a neighbour's only one at any velocity.
    """
    fits = around.fits
    indices = around.indices_at(offsets)
    counts = fits.count[indices]
    most = max(counts.max(initial=0), 1)
    # These are (component, neighbour, the neighbour's component).
    velocities = fits.parameters[:, :most, VELOCITY][indices]
    sigmas = fits.parameters[:, :most, SIGMA][indices]
    apart = np.abs(velocities - parameters[:, None, None, VELOCITY]) / (sigmas + parameters[:, None, None, SIGMA])
    apart[sigmas == 0] = np.inf
    nearest = apart.argmin(axis=2)
    is_near = np.take_along_axis(apart, nearest[..., None], 2)[..., 0] < _SAME_GAS
    is_same_gas = is_near | (alone[:, None] & (counts == 1))

    _, components, temperatures, _ = fits.evidence.shape
    places = indices * components + nearest
    evidence = fits.evidence.reshape(-1, temperatures, 2).take(places, axis=0)
    brighter = log_brightness(parameters, typical_tau)[:, None] - fits.brightness.take(places)
    brighter = np.clip(brighter, -_MOST_BRIGHTER, _MOST_BRIGHTER)
    # The whole trend applies to T_rot.
    shares = np.broadcast_arrays(trend_share(parameters, typical_tau)[:, None], 1.0, brighter)
    return [
        NeighbourEvidence(evidence[..., kind, 0], evidence[..., kind, 1] * is_same_gas, brighter, shares[kind])
        for kind in range(temperatures)
    ]


def _in_linear(scale: Scale, prior: Prior) -> tuple[Array, Array]:
    """Return a prior's centre and width in the linear quantity."""
    low = scale.linear(prior.centre - prior.width)
    high = scale.linear(prior.centre + prior.width)
    return scale.linear(prior.centre), np.abs(high - low) / 2


def spatial_prior(
    scale: Scale, weak: Prior, neighbours: NeighbourEvidence, pooling: Pooling, inflation: float
) -> Prior:
    """Return the weak prior, narrowed by the neighbours beyond the radius and then by those within it.

    The first step keeps a pixel among faint neighbours from falling back on the weak prior.

    inflation: `Lattice.inflation`.
    """
    within = len(disc(pooling.squared_radius))
    near = neighbours.of_neighbours(slice(within))
    far = neighbours.of_neighbours(slice(within, None))
    far_scatter = math.hypot(_FAR_SCATTER, 2 * pooling.scatter)
    loose = _narrowed(scale, weak, far, far_scatter, pooling.trend, inflation)
    tight = _narrowed(scale, loose, near, pooling.scatter, pooling.trend, inflation)
    return Prior(tight.centre, np.where(tight.width < weak.width, _STUDENT_WIDTH * tight.width, weak.width))


def _narrowed(
    scale: Scale, weak: Prior, neighbours: NeighbourEvidence, scatter: float, trend: float, inflation: float
) -> Prior:
    """Return a Gaussian prior times the neighbours' pooled evidence, widened by the scatter between pixels."""
    if not neighbours.value.size:
        return weak
    to_pixel = np.exp(trend * neighbours.share * neighbours.brighter)
    value = neighbours.value * to_pixel
    precision = neighbours.precision / (inflation * to_pixel * to_pixel)
    # The scatter in the linear quantity depends on the result, hence two rounds.
    pooled = weak
    for _ in range(2):
        centre, linear_scatter = _in_linear(scale, Prior(pooled.centre, scatter))
        scatter_variance = np.square(linear_scatter)[:, None]
        weights = precision / (1 + precision * scatter_variance)
        total_weight = sum_along(weights)
        mean = sum_along(weights * value) / np.maximum(total_weight, 1e-30)
        pooled = updated(scale, weak, Evidence(mean, 1 / total_weight))

    # Neighbours that disagree, as at a jump, widen the prior. Only those precise enough to show that count.
    leverage = weights * scatter_variance
    excess_chi2 = weights * np.square(value - mean[:, None]) - 1
    overdispersion = sum_along(leverage * excess_chi2) / (sum_along(leverage * leverage) + 1)
    local_variance = scatter**2 * (1 + np.maximum(overdispersion - 2, 0))

    # So does the error of the trend, for a pixel that is brighter or fainter than its neighbours.
    trend_error = min(_TREND_ERROR, 2.5 * scatter) + _THIN_TREND_ERROR * abs(trend) * (1 - neighbours.share[:, 0])
    extrapolation_error = trend_error * sum_along(weights * neighbours.brighter) / np.maximum(total_weight, 1e-30)
    extrapolation_error *= centre * scatter / np.sqrt(scatter_variance[:, 0])

    width = np.sqrt(np.square(pooled.width) + local_variance + extrapolation_error * extrapolation_error)
    return Prior(pooled.centre, np.where(total_weight > 0, np.minimum(width, weak.width), weak.width))


def error_alone(scale: Scale, spatial: Prior, precision: Array) -> Array:
    """Return the error of a temperature's logarithm that a component's own evidence, of this precision, leaves.

    It is taken at the centre of the spatial prior, which the component's noise does not affect.
    """
    change = _in_linear(scale, Prior(spatial.centre, _STEP))[1]
    return _STEP / (change * np.sqrt(precision))


def with_own_noise(scale: Scale, prior: Prior, relative: Array) -> Prior:
    """Return the prior, widened by a relative error of the linear quantity."""
    centre, change = _in_linear(scale, Prior(prior.centre, _STEP))
    return Prior(prior.centre, np.hypot(prior.width, _STUDENT_WIDTH * relative * _STEP * centre / change))


def unless_measured(weak: Prior, spatial: Prior, need: Array) -> Prior:
    """Return the spatial prior where it is needed, and the weak one where the component measures the temperature.

    need: (component,) its own error, over one that is small enough. The priors are blended between 1 and 1.1.
    """
    weak_share = np.clip(np.nan_to_num((1.1 - need) / 0.1), 0, 1)
    width = spatial.width * (weak.width / spatial.width) ** weak_share
    shift = (weak.centre - spatial.centre) * weak_share * np.square(width / weak.width)
    return Prior(spatial.centre + shift, width)


class ValidationSample(NamedTuple):
    """A sample of components, whose own evidence is to be predicted from their neighbours'."""

    evidence: Evidence
    brightness_error: Array  # (component,) relative
    neighbours: NeighbourEvidence
    repeats: float  # how many of the components share their noise


def _log_prediction(scale: Scale, prior: Prior, sample: ValidationSample, trend: Array) -> float:
    """Return the logarithm of the predictive density of the sample's evidence under these priors."""
    evidence = sample.evidence
    centre, width = _in_linear(scale, prior)
    # Through the trend, the noise of a component's brightness is in both its prior and its evidence.
    shared_noise = trend * (2 + trend) * np.square(centre * sample.brightness_error)
    noise = np.maximum(evidence.variance + shared_noise, 0.2 * evidence.variance)
    variance = noise[:, None] + np.square(width)[:, None] * _TAIL_VARIANCES
    density = _TAIL_SHARES * np.exp(-0.5 * np.square(evidence.value - centre)[:, None] / variance) / np.sqrt(variance)
    # A floor keeps a few failed fits from deciding the result.
    outlier_density = 1e-4 / np.sqrt(evidence.variance + np.square(centre))
    return float(np.log(sum_along(density) + outlier_density).sum()) / sample.repeats


def _with_best_scatter(score: Callable[[Pooling], float], pooling: Pooling) -> Pooling:
    """Return the pooling at the maximum of the score that lies uphill in the scatter."""
    while True:
        index = _SCATTERS.index(pooling.scatter)
        adjacent = [pooling._replace(scatter=scatter) for scatter in _SCATTERS[max(index - 1, 0) : index + 2]]
        better = max(adjacent, key=score)
        if not score(better) > score(pooling):
            return pooling
        pooling = better


def _rms_scatter(score: Callable[[Pooling], float], best: Pooling) -> float:
    """Return the root mean square of the scatter's posterior, under a uniform prior.

    The best value would not do, because the sample may only set an upper limit.
    """
    scatters = []
    weights = []
    for scatter in _SCATTERS:
        log_likelihood = score(best._replace(scatter=scatter)) - score(best)
        scatters.append(scatter)
        weights.append(scatter * math.exp(min(log_likelihood, 50.0)))
        if scatter > best.scatter and weights[-1] < 0.01 * max(weights):
            break
    return math.sqrt(np.average(np.square(scatters), weights=weights))


def choose_pooling(scale: Scale, weak: Prior, sample: ValidationSample, lattice: Lattice) -> Pooling:
    """Return the radius, scatter and trend with which the neighbours best predict the sample, searched in turn."""

    @functools.cache
    def score(pooling: Pooling) -> float:
        prior = spatial_prior(scale, weak, sample.neighbours, pooling, lattice.inflation)
        return _log_prediction(scale, prior, sample, pooling.trend * sample.neighbours.share[:, 0])

    radii = lattice.squared_radii
    best = _with_best_scatter(score, Pooling(radii[len(radii) // 2], _FIRST_SCATTER))
    by_trend = [_with_best_scatter(score, best._replace(trend=trend)) for trend in _TRENDS]
    good_enough = max(map(score, by_trend)) - _AS_GOOD
    best = next(pooling for pooling in by_trend if not score(pooling) < good_enough)
    by_radius = [_with_best_scatter(score, best._replace(squared_radius=radius)) for radius in radii]
    best = max(by_radius, key=score)
    return best._replace(scatter=_rms_scatter(score, best))
