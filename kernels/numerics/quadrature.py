"""Moments and quantiles of many one-dimensional distributions, each on its own grid along the last axis."""

import numpy as np

from ..jit import Array

# In standard deviations from the mean: where a mixture's distribution function is worked out.
_PROBES = np.array([-2.4, -1.6, -1.05, -0.6, -0.2, 0.2, 0.6, 1.05, 1.6, 2.4], np.float32)
# The normal distribution function is 1/(1 + exp(-z (a + b z^2))), to 2e-4.
_LOGISTIC = np.float32(1.5976), np.float32(0.070566)
# Beyond this many standard deviations, that exponential would soon overflow in single precision.
_FARTHEST_Z = 7
# These keep divisions and logarithms finite for a distribution of no width.
_TINY = 1e-12
_TINY_VARIANCE = 1e-24
_LEAST_SHARE = 1e-6


def sum_along(values: Array) -> Array:
    """Return the sum over the last axis, in an order that does not depend on the other axes."""
    return np.ascontiguousarray(values).sum(axis=-1)


def even_grid(low: Array, high: Array, nodes: int) -> Array:
    """Return the middles (..., node) of equal cells from `low` to `high`."""
    fractions = (np.arange(nodes, dtype=low.dtype) + 0.5) / nodes
    return low[..., None] + (high - low)[..., None] * fractions


def stretched_grid(centre: Array, width: Array, low: Array, high: Array, nodes: int) -> tuple[Array, Array]:
    """Return the middles and sizes (row, node) of cells from `low` to `high`, equal in asinh((x - centre) / width).

    They are small within `width` of the centre, and grow with the distance from it. The arguments are (row,).
    """
    centre = np.clip(centre, low, high)
    first = np.arcsinh((low - centre) / width)
    last = np.arcsinh((high - centre) / width)
    along = even_grid(first, last, nodes)
    middles = centre[:, None] + width[:, None] * np.sinh(along)
    sizes = (width * (last - first) / nodes)[:, None] * np.cosh(along)
    return middles, sizes


def mean_and_variance(weights: Array, values: Array) -> tuple[Array, Array]:
    """Return the mean and the variance over the last axis, for weights that sum to 1."""
    mean = sum_along(weights * values)
    return mean, sum_along(weights * np.square(values - mean[..., None]))


def normalised(weights: Array) -> tuple[Array, Array]:
    """Return the weights scaled to sum to 1 over the last axis, and their sum before that."""
    total = sum_along(weights)
    return weights / np.maximum(total, np.finfo(weights.dtype).tiny)[..., None], total


def _log_odds(z: Array) -> Array:
    """Return ln(P / (1 - P)) for the normal distribution function P(z)."""
    return z * (_LOGISTIC[0] + _LOGISTIC[1] * z * z)


def normal_share(z: Array) -> Array:
    """Return the normal distribution function at z, to 2e-4."""
    return 1 / (1 + np.exp(-_log_odds(np.clip(z, -_FARTHEST_Z, _FARTHEST_Z))))


def _mixture_distribution(weights: Array, means: Array, variances: Array, mean: Array, sigma: Array) -> Array:
    """Return the distribution function (row, probe) of mixtures of Gaussians, at mean + sigma * _PROBES."""
    offsets = ((means - mean[:, None]) / sigma[:, None]).astype(np.float32)[:, None]
    steepness = (sigma[:, None] / np.sqrt(variances + _TINY_VARIANCE)).astype(np.float32)[:, None]
    by_node = normal_share((_PROBES[:, None] - offsets) * steepness)
    return sum_along(by_node * weights.astype(np.float32)[:, None]).astype(float)


def _crossing(log_odds: Array, level: float) -> Array:
    """Return where each row of log-odds (row, probe) reaches a level, by linear interpolation between _PROBES."""
    rows = np.arange(len(log_odds))
    after = np.clip((log_odds < level).sum(axis=1), 1, _PROBES.size - 1)
    before = after - 1
    rise = log_odds[rows, after] - log_odds[rows, before]
    fraction = np.clip((level - log_odds[rows, before]) / (rise + _TINY), 0, 1)
    return _PROBES[before] + fraction * (_PROBES[after] - _PROBES[before])


def mixture_quantiles(weights: Array, means: Array, variances: Array | float) -> Array:
    """Return the 16th, 50th and 84th percentiles (3, row) of mixtures of Gaussians.

    The arguments are (row, node). Each Gaussian stands for a cell of a grid, and is widened to meet its neighbours.
    """
    widened = variances + np.square(np.gradient(means, axis=-1)) / 8
    mean, variance_of_means = mean_and_variance(weights, means)
    sigma = np.sqrt(variance_of_means + sum_along(weights * widened)) + _TINY
    shares = np.clip(_mixture_distribution(weights, means, widened, mean, sigma), _LEAST_SHARE, 1 - _LEAST_SHARE)
    # A distribution function is nearly straight in log-odds.
    log_odds = np.log(shares / (1 - shares))
    return np.array([mean + sigma * _crossing(log_odds, level) for level in _log_odds(np.array([-1.0, 0.0, 1.0]))])
