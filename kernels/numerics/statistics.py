"""Thresholds and tail probabilities."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np

from ..jit import formula


@formula
def chi_square_quantile(freedom: float, sigmas: float) -> float:
    """The reduced chi-square that lies `sigmas` into the upper tail (Wilson and Hilferty)."""
    variance = 2 / (9 * freedom)
    return (1 - variance + sigmas * np.sqrt(variance)) ** 3


def student_threshold(sigmas: float, freedom: Any) -> Any:
    """The signal-to-noise ratio that is as rare as `sigmas`, when the noise is itself an estimate."""
    freedom = np.clip(freedom, 3.0, 1e12)
    return np.sqrt(freedom * np.expm1(np.minimum(sigmas**2 * (freedom - 1.5) / (freedom - 1) ** 2, 80.0)))


def tail_probability(sigmas: float) -> float:
    return math.erfc(sigmas / math.sqrt(2)) / 2


def threshold_of_best(sigmas: float, trials: int) -> float:
    """The level that the best of several independent tries passes as rarely as one passes `sigmas`."""
    return -NormalDist().inv_cdf(tail_probability(sigmas) / trials) if sigmas and trials > 1 else sigmas


@formula
def is_poor_fit(chi2: float, freedom: float, noise_freedom: float) -> bool:
    """Whether a reduced chi-square is four sigma too high, given how well the noise itself is known."""
    return freedom > 0 and chi2 > chi_square_quantile(1 / (1 / freedom + 1 / noise_freedom), 4.0)
