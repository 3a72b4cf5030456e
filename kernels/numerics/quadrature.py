"""Many one-dimensional distributions at once, each on a grid of its own along the last axis. Plain NumPy."""

import numpy as np

from ..jit import Array

# In standard deviations from the mean: where a mixture's distribution function is worked out.
_PROBES = np.array([-2.4, -1.6, -1.05, -0.6, -0.2, 0.2, 0.6, 1.05, 1.6, 2.4], np.float32)
# The normal distribution function is 1/(1 + exp(-z (a + b z^2))), to 2e-4.
_LOGISTIC = np.float32(1.5976), np.float32(0.070566)


def sum_along(values: Array) -> Array:
    """Over the last axis, in an order that the other axes have no say in."""
    return np.ascontiguousarray(values).sum(axis=-1)


def even_grid(low: Array, high: Array, nodes: int) -> Array:
    """The middles of equal cells."""
    return low[..., None] + (high - low)[..., None] * ((np.arange(nodes, dtype=low.dtype) + 0.5) / nodes)


def stretched_grid(centre: Array, width: Array, low: Array, high: Array, nodes: int) -> tuple[Array, Array]:
    """The middles and sizes of cells that are small within `width` of the centre, and grow with the distance."""
    centre = np.clip(centre, low, high)
    first, last = np.arcsinh((low - centre) / width), np.arcsinh((high - centre) / width)
    along = even_grid(first, last, nodes)
    return centre[:, None] + width[:, None] * np.sinh(along), (width * (last - first) / nodes)[:, None] * np.cosh(along)


def mean_and_variance(weights: Array, values: Array) -> tuple[Array, Array]:
    """For weights that sum to 1."""
    mean = sum_along(weights * values)
    return mean, sum_along(weights * np.square(values - mean[..., None]))


def normalised(weights: Array) -> tuple[Array, Array]:
    """And their sum."""
    total = sum_along(weights)
    return weights / np.maximum(total, np.finfo(weights.dtype).tiny)[..., None], total


def _log_odds(z: Array) -> Array:
    return z * (_LOGISTIC[0] + _LOGISTIC[1] * z * z)


def normal_share(z: Array) -> Array:
    """The normal distribution function."""
    return 1 / (1 + np.exp(-_log_odds(np.clip(z, -7, 7))))


def mixture_quantiles(weights: Array, means: Array, variances: Array | float) -> Array:
    """(3, row): the 16th, 50th and 84th percentiles of Gaussians (row, node) that stand for the cells of a grid."""
    variances = variances + np.square(np.gradient(means, axis=-1)) / 8
    middle, spread = mean_and_variance(weights, means)
    spread = np.sqrt(spread + sum_along(weights * variances)) + 1e-12
    offsets = ((means - middle[:, None]) / spread[:, None]).astype(np.float32)[:, None]
    steepness = (spread[:, None] / np.sqrt(variances + 1e-24)).astype(np.float32)[:, None]
    shares = sum_along(normal_share((_PROBES[:, None] - offsets) * steepness) * weights.astype(np.float32)[:, None])
    shares = np.clip(shares.astype(float), 1e-6, 1 - 1e-6)
    odds, rows, found = np.log(shares / (1 - shares)), np.arange(len(shares)), []
    for wanted in _log_odds(np.array([-1.0, 0.0, 1.0])):
        after = np.clip((odds < wanted).sum(axis=1), 1, _PROBES.size - 1)
        part = np.clip((wanted - odds[rows, after - 1]) / (odds[rows, after] - odds[rows, after - 1] + 1e-12), 0, 1)
        found.append(middle + spread * (_PROBES[after - 1] + part * (_PROBES[after] - _PROBES[after - 1])))
    return np.array(found)
