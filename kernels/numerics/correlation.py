"""What correlated samples do to sums. A correlation is (lag,): rho_1, rho_2, ..."""

import math

import numpy as np

from ..jit import Array, formula, kernel
from .algebra import dot


@formula
def correlated_dot(a: Array, b: Array, correlation: Array) -> float:
    """sum_ij a_i b_j rho_|i-j|: the covariance of two weighted sums of unit noise.

    correlation: (lag,) rho_1, rho_2, ...
    """
    n = a.size
    total = dot(a, b)
    for lag in range(1, min(correlation.size + 1, n)):
        if correlation[lag - 1] != 0:
            total += correlation[lag - 1] * (dot(a[lag:], b[: n - lag]) + dot(a[: n - lag], b[lag:]))
    return total


@kernel
def sum_errors(weights: Array, correlation: Array) -> Array:
    """The standard deviation of sum_c w_c n_c, for unit noise and each row of weights (row, channel)."""
    errors = np.empty(weights.shape[0])
    for row in range(errors.size):
        errors[row] = np.sqrt(correlated_dot(weights[row], weights[row], correlation))
    return errors


@formula
def variance_inflation(correlation: Array, power: int) -> float:
    """1 + 2 sum rho^power: channels per independent one, in a long sum (power 1) or a variance (power 2)."""
    total = 1.0
    for rho in correlation:
        total += 2 * rho**power
    return total


def box_noise(correlation: Array, longest: int) -> Array:
    """The standard deviation of a sum of 0, 1, ... `longest` neighbouring channels of unit noise."""
    lags = np.zeros(longest + 1)
    lags[2 : correlation.size + 2] = correlation[: max(longest - 1, 0)]
    variance = np.arange(longest + 1) + 2 * np.cumsum(np.cumsum(lags))
    return np.sqrt(np.maximum(variance, 0.1 * np.arange(longest + 1)))


def noise_power(correlation: Array) -> Array:
    """1 + 2 sum rho_k cos(k w), for w from 0 to pi: the spectrum of unit noise."""
    return 1 + 2 * np.cos(np.outer(np.linspace(0, np.pi, 129), np.arange(1, correlation.size + 1))) @ correlation


def smoothing_taps(correlation: Array) -> Array:
    """A filter that gives white noise this correlation, and keeps its variance."""
    if not correlation.size:
        return np.ones(1)
    lags = np.zeros(256)
    lags[0], lags[1 : correlation.size + 1] = 1, 2 * correlation
    reach = 2 * correlation.size + 2
    taps = np.roll(np.fft.irfft(np.sqrt(np.maximum(np.fft.rfft(lags).real, 0))), reach)[: 2 * reach + 1]
    return taps / np.linalg.norm(taps)


def _without_ripple(correlation: Array) -> Array:
    """Smoothing gives rho_k <= rho_1^k. What stays above that is a ripple, which is added to the line."""
    slow = np.flatnonzero(correlation > np.abs(correlation[0]) ** np.arange(1, correlation.size + 1) + 0.03)
    if not slow.size:
        return correlation
    pedestal = correlation[slow[0]]
    return np.maximum(correlation[: slow[0]] - pedestal, 0) / max(1 - pedestal, 0.01)


def implied_response(correlation: Array) -> Array:
    """The symmetric filter of unit sum that correlates noise so, and has therefore smoothed the line."""
    correlation = _without_ripple(correlation) if correlation.size else correlation
    if not correlation.any():
        return np.ones(1)
    taps = smoothing_taps(correlation)
    # A filter reaches half as far as the correlation that it causes; the rest is the noise of the estimate.
    middle, reach = taps.size // 2, min(correlation.size, correlation.size // 2 + 1)
    taps = taps[middle - reach : middle + reach + 1]
    return taps / taps.sum()


def difference_variance(order: int, correlation: Array) -> float:
    """The variance of the n-th difference of unit noise along the band."""
    taps = np.array([[(-1.0) ** i * math.comb(order, i) for i in range(order + 1)]])
    return float(sum_errors(taps, correlation)[0] ** 2)
