"""Noise that is correlated between channels: the variance of sums, and the smoothing that it implies.

A correlation is an array (lag,) of the coefficients rho_1, rho_2, ... Unit noise has variance 1 in each channel.
"""

import math

import numpy as np

from ..jit import Array, formula, kernel
from .algebra import dot

# A sum's variance is at least this share of that for white noise, whatever a noisy estimate of rho would give.
_LEAST_VARIANCE_SHARE = 0.1
# The length of the Fourier transforms between a correlation and its power spectrum.
_TRANSFORM_LENGTH = 256


@formula
def correlated_dot(a: Array, b: Array, correlation: Array) -> float:
    """Return sum_ij a_i b_j rho_|i-j|, the covariance of two weighted sums of unit noise.

    a, b: (channel,) the weights.
    """
    n = a.size
    total = dot(a, b)
    for lag in range(1, min(correlation.size + 1, n)):
        if correlation[lag - 1] != 0:
            total += correlation[lag - 1] * (dot(a[lag:], b[: n - lag]) + dot(a[: n - lag], b[lag:]))
    return total


@kernel
def sum_errors(weights: Array, correlation: Array) -> Array:
    """Return the standard deviation of sum_c w_c n_c for unit noise n, for each row of weights (row, channel)."""
    errors = np.empty(weights.shape[0])
    for row in range(errors.size):
        errors[row] = np.sqrt(correlated_dot(weights[row], weights[row], correlation))
    return errors


@formula
def variance_inflation(correlation: Array, power: int) -> float:
    """Return 1 + 2 sum_k rho_k^power, the number of channels for each independent one.

    The power is 1 for a long sum of channels, and 2 for an estimate of their variance.
    """
    total = 1.0
    for rho in correlation:
        total += 2 * rho**power
    return total


def box_noise(correlation: Array, longest: int) -> Array:
    """Return the standard deviation of a sum of 0, 1, ... `longest` neighbouring channels of unit noise."""
    lags = np.zeros(longest + 1)
    lags[2 : correlation.size + 2] = correlation[: max(longest - 1, 0)]
    widths = np.arange(longest + 1)
    # The double sum gives each lag k the weight width - k.
    variance = widths + 2 * np.cumsum(np.cumsum(lags))
    return np.sqrt(np.maximum(variance, _LEAST_VARIANCE_SHARE * widths))


def noise_power(correlation: Array) -> Array:
    """Return the power spectrum of unit noise, 1 + 2 sum_k rho_k cos(k w), for w from 0 to pi."""
    frequencies = np.linspace(0, np.pi, _TRANSFORM_LENGTH // 2 + 1)
    lags = np.arange(1, correlation.size + 1)
    return 1 + 2 * np.cos(np.outer(frequencies, lags)) @ correlation


def smoothing_taps(correlation: Array) -> Array:
    """Return the symmetric filter that gives white noise this correlation, and keeps its variance."""
    if not correlation.size:
        return np.ones(1)
    one_sided = np.zeros(_TRANSFORM_LENGTH)
    one_sided[0] = 1
    one_sided[1 : correlation.size + 1] = 2 * correlation
    power = np.maximum(np.fft.rfft(one_sided).real, 0)
    reach = 2 * correlation.size + 2
    taps = np.roll(np.fft.irfft(np.sqrt(power)), reach)[: 2 * reach + 1]
    return taps / np.linalg.norm(taps)


def difference_variance(order: int, correlation: Array) -> float:
    """Return the variance of the differences of this order between neighbouring channels of unit noise."""
    taps = np.array([[(-1.0) ** i * math.comb(order, i) for i in range(order + 1)]])
    return float(sum_errors(taps, correlation)[0] ** 2)
