"""Thresholds and tail probabilities."""

import math
import sys
from statistics import NormalDist
from typing import Any

import numpy as np

from ..jit import formula

# The degrees of freedom for which the approximation of Student's t is used, and the limit of its exponent.
_LEAST_FREEDOM = 3.0
MOST_FREEDOM = 1e12
_LARGEST_EXPONENT = 80.0
# A fit is poor if its chi-square is as unlikely as this many standard deviations.
_POOR_FIT_SIGMAS = 4.0
# In sigma: the false-alarm level of a search for signal, unless `detection` is stricter.
LEAST_SEARCH_SIGMAS = 3.0
# The standard deviation of Gaussian noise, over its median absolute deviation.
SIGMA_PER_MAD = 1.4826


@formula
def chi_square_quantile(freedom: float, sigmas: float) -> float:
    """Return the reduced chi-square that lies `sigmas` into the upper tail, by the Wilson-Hilferty approximation."""
    variance = 2 / (9 * freedom)
    return (1 - variance + sigmas * np.sqrt(variance)) ** 3


def student_threshold(sigmas: float, freedom: Any) -> Any:
    """Return the signal-to-noise ratio that is as rare as `sigmas`, when the noise is itself an estimate.

    It approximates the quantile of Student's t, for an estimate with these degrees of freedom.
    """
    freedom = np.clip(freedom, _LEAST_FREEDOM, MOST_FREEDOM)
    exponent = sigmas**2 * (freedom - 1.5) / (freedom - 1) ** 2
    return np.sqrt(freedom * np.expm1(np.minimum(exponent, _LARGEST_EXPONENT)))


def tail_probability(sigmas: float) -> float:
    """Return the probability that a standard normal variable exceeds `sigmas`."""
    return math.erfc(sigmas / math.sqrt(2)) / 2


def equivalent_sigmas(log_probability: float) -> float:
    """Return the level that a standard normal variable exceeds with this probability, or 0 if that is over a half."""
    probability = math.exp(max(log_probability, math.log(sys.float_info.min)))
    return -NormalDist().inv_cdf(probability) if probability < 0.5 else 0.0


def search_sigmas(detection: float) -> float:
    """Return the false-alarm level, in Gaussian sigma, from which every search for signal derives its threshold.

    It is `detection`, but a lenient one does not apply: channels that noise has selected would bias the flux.
    """
    return max(detection, LEAST_SEARCH_SIGMAS)


def threshold_of_best(sigmas: float, trials: int) -> float:
    """Return the level that the best of several independent trials exceeds as rarely as one exceeds `sigmas`.

    This is Bonferroni's correction.
    """
    if sigmas == 0 or trials <= 1:
        return sigmas
    return -NormalDist().inv_cdf(tail_probability(sigmas) / trials)


# In sigma: a feature is plain to see if it passes a search of a thousand channels, more than any window has.
PLAIN_SIGMAS = threshold_of_best(LEAST_SEARCH_SIGMAS, 1000)


@formula
def is_poor_fit(chi2: float, freedom: float, noise_freedom: float) -> bool:
    """Return whether a reduced chi-square is four sigma too high, given how well the noise itself is known.

    freedom and noise_freedom are the degrees of freedom of the fit and of the estimate of the noise.
    """
    return freedom > 0 and chi2 > chi_square_quantile(1 / (1 / freedom + 1 / noise_freedom), _POOR_FIT_SIGMAS)
