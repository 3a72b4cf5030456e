"""The correlation of the noise between channels and between pixels, from the autocorrelation of a sample."""

import math

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.noise import difference_rms
from ....kernels.numerics.correlation import difference_variance, noise_power

# Of Gaussian noise: its standard deviation over its median absolute deviation.
SIGMA_PER_MAD = 1.4826

# A channel has a stray line if its mean over the sample is this many robust sigma of such means, and this many sigma of
# one pixel. So many channels beside it are left out too.
_STRAY_LINE_SIGMAS = 6
_FAINTEST_STRAY_LINE = 0.5
_STRAY_LINE_REACH = 3
# The same for a spike in one pixel.
_SPIKE_SIGMAS = 4.5
_SPIKE_REACH = 5

# More than the usual lags are measured only where the last of those is still this high.
_USUAL_LAGS = 8
_MOST_LAGS = 32
_LINGERING_CORRELATION = 0.15
# A lag counts if it is this many standard errors from zero, and not negligible.
_FIRST_LAG_SIGMAS = 2.5
_LATER_LAG_SIGMAS = 2
_NEGLIGIBLE_CORRELATION = 0.015
_LOWEST_CORRELATION = -0.45
_HIGHEST_CORRELATION = 0.99
# The number of channels per independent one is about 1 plus this times the correlation at the first lag.
_INFLATION_PER_FIRST_LAG = 2.5
# Of white noise's: a correlation that leaves long sums less variance than this is not believed.
_LEAST_SUM_VARIANCE = 0.1
# A measured power spectrum may dip below zero by this share of its value at zero frequency, up to this much.
_POWER_SCATTER = 0.03
_DEEPEST_POWER_DIP = 0.1


def dilated(marked: Array, reach: int) -> Array:
    """Return the marks widened by `reach` on both sides, along the first axis."""
    widened = marked.copy()
    for shift in range(1, reach + 1):
        widened[shift:] |= marked[:-shift]
        widened[:-shift] |= marked[shift:]
    return widened


def quiet_scores(planes: Array, rms: Array, free: Array) -> Array:
    """Return the samples (channel, y, x) over their pixel's rms; 0 outside the free channels and near any line."""
    scores = planes * np.divide(1, rms, out=np.zeros_like(rms), where=rms > 0)
    scores[~free] = 0
    np.nan_to_num(scores, copy=False)
    observed_pixels = max(int((rms > 0).sum()), 1)
    mean = scores.reshape(len(scores), -1).sum(axis=1) / observed_pixels
    median_size = float(np.median(np.abs(mean[mean != 0]))) if mean.any() else 0.0
    stray_lines = np.abs(mean) > max(_FAINTEST_STRAY_LINE, _STRAY_LINE_SIGMAS * SIGMA_PER_MAD * median_size)
    scores[dilated(stray_lines, _STRAY_LINE_REACH)] = 0
    spikes = np.abs(scores) > _SPIKE_SIGMAS
    if spikes.any():
        scores[dilated(spikes, _SPIKE_REACH)] = 0
    return scores


def _lagged_products(values: Array, lag: int) -> Array:
    """Return, for each row of `values`, the sum of its products with the row that lies `lag` further on."""
    return np.einsum("ij,ij->i", values[lag:], values[: len(values) - lag]).astype(float)


def _autocorrelation(scores: Array, most_lags: int, terms_per_channel: float = 0.0) -> list[float]:
    """Return the autocorrelation along the first axis, from lag 1 until one is not significant. Zeros are left out.

    A baseline with this many terms per free channel takes a little from every lag, which is put back.
    """
    rows = scores.reshape(len(scores), -1)
    is_used = (rows != 0).astype(np.float32)
    variance = _lagged_products(rows, 0).sum() / max(_lagged_products(is_used, 0).sum(), 1)
    correlations: list[float] = []
    for lag in range(1, min(most_lags + 1, len(rows))):
        products = _lagged_products(rows, lag)
        pairs = _lagged_products(is_used, lag)
        if not pairs.sum() * variance:
            break
        rho = float(products.sum() / (pairs.sum() * variance))
        # Pixels within a beam repeat each other, so the standard error comes from the scatter between rows.
        scatter = np.linalg.norm(products / variance - rho * pairs) / pairs.sum()
        standard_error = max(scatter, pairs.sum() ** -0.5)
        first_lag = correlations[0] if correlations else rho
        lost_to_baseline = terms_per_channel * (1 + _INFLATION_PER_FIRST_LAG * max(first_lag, 0.0))
        rho = rho * (1 - lost_to_baseline) + lost_to_baseline
        needed_sigmas = _LATER_LAG_SIGMAS if correlations else _FIRST_LAG_SIGMAS
        if abs(rho) < max(needed_sigmas * standard_error, _NEGLIGIBLE_CORRELATION):
            break
        correlations.append(round(min(max(rho, _LOWEST_CORRELATION), _HIGHEST_CORRELATION), 3))
    return correlations


def _has_negative_power(correlation: Array) -> bool:
    """Return whether some sums would have a negative variance, by more than the measurement's scatter."""
    power = noise_power(correlation)
    return bool(power.min() < -min(_POWER_SCATTER * power[0], _DEEPEST_POWER_DIP))


def channel_correlation(scores: Array, terms_per_channel: float) -> tuple[float, ...]:
    """Return the noise's correlation at lags of 1, 2, ... channels, from `quiet_scores`.

    A long one is tapered until its cut-off end gives no negative variances.
    """
    correlation = np.array(_autocorrelation(scores, _USUAL_LAGS, terms_per_channel))
    if correlation.size == _USUAL_LAGS and correlation[-1] > _LINGERING_CORRELATION:
        correlation = np.array(_autocorrelation(scores, _MOST_LAGS, terms_per_channel))
    if not 1 + 2 * correlation.sum() > _LEAST_SUM_VARIANCE:
        return ()
    slight_taper = np.linspace(1, 0, correlation.size + 2)[1:-1] ** 0.1
    while correlation.size >= _USUAL_LAGS and _has_negative_power(correlation):
        correlation *= slight_taper
    return tuple(correlation.round(3).tolist())


def _third_difference_power(spectra: Array) -> float:
    return float(np.sum(difference_rms(np.ascontiguousarray(spectra)) ** 2))


def correlation_from_differences(spectra: Array) -> tuple[float, ...]:
    """Return the correlation of spectra (pixel, channel) that have no line-free channels.

    It is that of the smoothing (s, 1, s) which gives the observed ratio of the variances of fourth and third
    differences, or none if the ratio is consistent with white noise or beyond that of Hanning smoothing.
    """
    third = _third_difference_power(spectra)
    fourth = _third_difference_power(np.diff(spectra))
    if not third:
        return ()
    # From Hanning smoothing to none, so that the ratios rise.
    side_weights = np.linspace(0.5, 0, 26)
    correlations = np.column_stack([2 * side_weights, side_weights**2]) / (1 + 2 * side_weights**2)[:, None]
    ratios = np.array([difference_variance(4, rho) / difference_variance(3, rho) for rho in correlations])
    uncertainty = 3.0 / math.sqrt(spectra.size)
    lowest_ratio = 0.9 * ratios[0]
    highest_ratio = ratios[-1] * (1 - uncertainty - 0.005)
    if not lowest_ratio < fourth / third < highest_ratio:
        return ()
    return tuple(round(float(np.interp(fourth / third, ratios, at_lag)), 3) for at_lag in correlations.T)
