"""What a component's own spectrum says of its temperatures, as Gaussian likelihoods that neighbours can pool.

Throughout, `node` is (component, COLUMNS): the middle node of each component's profile likelihood.
"""

import numpy as np

from ...jit import Array
from .priors import Evidence
from .profile_likelihood import (
    AMPLITUDE_SLOPE,
    AMPLITUDE_VARIANCE,
    BEST_AMPLITUDE,
    BEST_FACTOR,
    CHI2_SLOPE,
    CURVATURE,
    FACTOR_SLOPE,
    FACTOR_VARIANCE,
    NODE_TAU,
)

# The corrections for bias are of second order, so a relative error of a enters them only up to this.
_LARGEST_BRIGHTNESS_ERROR = 0.35
_LEAST_CURVATURE = 1e-12


def brightness_error(node: Array) -> Array:
    """Return the relative error of a at a given tau."""
    relative = np.sqrt(node[:, AMPLITUDE_VARIANCE]) / np.abs(node[:, BEST_AMPLITUDE])
    return np.minimum(relative, _LARGEST_BRIGHTNESS_ERROR)


def tau_error(node: Array) -> Array:
    """Return the relative error of tau that the data alone leave."""
    return 1 / (node[:, NODE_TAU] * np.sqrt(np.maximum(node[:, CURVATURE], _LEAST_CURVATURE)))


def _inverse_contrast(node: Array, tau_variance: Array, filling: Array) -> Evidence:
    """Return f tau/|a| at the minimum of chi-square without the priors, which one Newton step from the node reaches."""
    tau = node[:, NODE_TAU]
    amplitude = node[:, BEST_AMPLITUDE]
    newton_step = -0.5 * node[:, CHI2_SLOPE] * tau_variance
    per_tau = filling / np.abs(amplitude)
    slope = per_tau * (1 - tau * node[:, AMPLITUDE_SLOPE] / amplitude)
    variance = slope * slope * tau_variance + np.square(per_tau * tau / amplitude) * node[:, AMPLITUDE_VARIANCE]
    return Evidence(per_tau * tau + slope * newton_step, variance)


def _factor_variances(node: Array, tau_variance: Array) -> tuple[Array, Array]:
    """Return the part of the Boltzmann factor's variance that does not grow with it, and the variance to weight it by.

    A weight that depends on the value would bias a weighted mean, so the rest counts only if the factor is significant.
    """
    factor = node[:, BEST_FACTOR]
    at_given_tau = node[:, FACTOR_VARIANCE]
    constant = np.maximum(at_given_tau - np.square(factor * brightness_error(node)), 0.5 * at_given_tau)
    through_tau = np.square(node[:, FACTOR_SLOPE]) * np.minimum(tau_variance, np.square(0.5 * node[:, NODE_TAU]))
    growing = at_given_tau - constant + through_tau
    return constant, np.where(constant > 0, constant + growing * factor**2 / (factor**2 + 25 * constant), np.inf)


def evidence_of(node: Array, filling: Array) -> tuple[Evidence, Evidence]:
    """Return the evidence on 1/|dJ| = f tau/|a|, in 1/K, and that on NH3's Boltzmann factor."""
    tau_variance = 1 / np.maximum(node[:, CURVATURE], _LEAST_CURVATURE)
    inverse_contrast = _inverse_contrast(node, tau_variance, filling)
    constant_variance, factor_variance = _factor_variances(node, tau_variance)
    # Both are ratios to a. A pixel in which noise has raised a gets more weight, so a weighted mean would be low.
    relative_error = brightness_error(node)
    correction = 1 + 2 * relative_error * relative_error
    # A higher factor also saturates the (2,2) line, which lowers its weight.
    saturation_bias = 1.2 * node[:, NODE_TAU] * constant_variance
    return (
        Evidence(correction * inverse_contrast.value, correction**2 * inverse_contrast.variance),
        Evidence(correction * node[:, BEST_FACTOR] + saturation_bias, correction**2 * factor_variance),
    )
