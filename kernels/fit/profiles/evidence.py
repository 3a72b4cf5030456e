"""What a component's own spectrum says of its temperatures, in a form that neighbours can pool."""

import numpy as np

from ...jit import Array
from .priors import Evidence
from .profile_likelihood import CURVATURE, DEPTH, SLOPES, VALUES, VARIANCES


def brightness_error(node: Array) -> Array:
    """The relative error of a at a given tau, from the middle nodes (component, COLUMNS)."""
    return np.minimum(np.sqrt(node[:, VARIANCES]) / np.abs(node[:, VALUES + 1]), 0.35)


def tau_error(node: Array) -> Array:
    """The relative error that the data alone leave."""
    return 1 / (node[:, DEPTH] * np.sqrt(np.maximum(node[:, CURVATURE], 1e-12)))


def evidence_of(node: Array, filling: Array) -> tuple[Evidence, Evidence]:
    """Of 1/|dJ| = f tau/|a|, and of the Boltzmann factor."""
    tau, amplitude, factor = node[:, DEPTH], node[:, VALUES + 1], node[:, VALUES + 3]
    variance, blur = 1 / np.maximum(node[:, CURVATURE], 1e-12), brightness_error(node)
    step, unit = -0.5 * node[:, SLOPES] * variance, filling / np.abs(amplitude)
    slope = unit * (1 - tau * node[:, SLOPES + 1] / amplitude)
    spread = slope * slope * variance + np.square(unit * tau / amplitude) * node[:, VARIANCES]
    # Both are ratios to a. A pixel in which noise has raised a gets more weight, so a weighted mean would be low.
    unbiased = 1 + 2 * blur * blur
    # For the same reason, the part of the factor's variance that grows with it counts only where it is significant.
    own = np.maximum(node[:, VARIANCES + 2] - np.square(factor * blur), 0.5 * node[:, VARIANCES + 2])
    grown = node[:, VARIANCES + 2] - own + np.square(node[:, SLOPES + 3]) * np.minimum(variance, np.square(0.5 * tau))
    factor_spread = np.where(own > 0, own + grown * factor**2 / (factor**2 + 25 * own), np.inf)
    # And a higher factor saturates the (2,2) line, which lowers its weight.
    return (
        Evidence(unbiased * (unit * tau + slope * step), unbiased**2 * spread),
        Evidence(unbiased * factor + 1.2 * tau * own, unbiased**2 * factor_spread),
    )
