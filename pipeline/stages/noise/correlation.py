"""The correlation of the noise between channels, and the spectrometer's response, from a sample.

Differences between nearby channels show the spectrometer's filter, even under a resolved line. Anything slower looks
the same in a ripple as in faint emission, so it is measured only in the quiet channels: those in which the sample as a
whole shows no line. Spectra here are (channel, pixel), with NaN where a sample is left out.
"""

from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.noise import difference_rms
from ....kernels.measure.response import DECIMALS, LAGS, Filter, likeliest_filter
from ....kernels.numerics.correlation import noise_power, variance_inflation
from ....kernels.numerics.statistics import LEAST_SEARCH_SIGMAS, SIGMA_PER_MAD
from ...engine.samples import padded, runs
from .sampling import has_data

# It takes this many quiet channels in a row to tell a slow part from the filter: twice the lags of a variogram.
FEWEST_QUIET_CHANNELS = 2 * LAGS.size
# In sigma: noise exceeds this in about two samples of a whole `NoiseSample`, so what does is a spike or a line.
_SPIKE_SIGMAS = 4.5
# In sigma: a wild sample is cut to this, so that its square fits in single precision.
_HIGHEST_SCORE = 1e9
# In sigma of one pixel: emission with a lower mean adds under 1% to a correlation, if it covers a quarter of the field.
_FAINTEST_EMISSION = 0.05
# A pixel that varies more than this many times the median one is scaled down to that, so that none outweighs the rest.
_MOST_RELATIVE_SPREAD = 1.5
# Real spectrometers differ from the known filters by about this much in a correlation coefficient.
_MODEL_ERROR = 0.01
# In channels: the longest correlation that is kept. A ripple that is slower is a baseline.
_MOST_LAGS = 32
# Of white noise's: long sums have at least this variance, and the power spectrum dips no further below zero.
_POWER_TOLERANCE = 0.1


class ChannelNoise(NamedTuple):
    """What a sample shows of the noise along the band."""

    correlation: Array  # (lag,)
    filter: Filter  # the spectrometer's; its own correlation leaves out any ripple
    smoothness: float | None  # the noise over the rms of its third differences, if enough channels are quiet


def dilated(marked: Array, reach: int) -> Array:
    """Return the marks widened by `reach` on both sides, along the first axis."""
    widened = marked.copy()
    for shift in range(1, reach + 1):
        widened[shift:] |= marked[:-shift]
        widened[:-shift] |= marked[shift:]
    return widened


def _mean(values: Array, axis: int) -> Array:
    """Return the mean of the finite values along an axis; 0 where there are none."""
    is_known = np.isfinite(values)
    return np.where(is_known, values, 0).sum(axis=axis, dtype=float) / np.maximum(is_known.sum(axis=axis), 1)


def scores_of(planes: Array, rms: Array) -> Array:
    """Return a sample (channel, y, x) as spectra in units of each pixel's rms (y, x); NaN for blanks and padding."""
    with np.errstate(all="ignore"):
        scores = (planes / rms).reshape(len(planes), -1)
    return np.where(has_data(scores), scores.clip(-_HIGHEST_SCORE, _HIGHEST_SCORE), np.nan).astype(np.float32)


def emission_channels(scores: Array) -> Array:
    """Return the channels (channel,) in which the mean of the spectra has a line, down to its faintest wings.

    Noise and ripples go as far down as up, and lines do not. So the mean's scatter on one side of zero sets the
    threshold on the other.
    """
    mean = _mean(np.clip(scores, -_SPIKE_SIGMAS, _SPIKE_SIGMAS), axis=1)
    emission = np.zeros(mean.size, bool)
    for signed in (mean, -mean):
        scatter = -SIGMA_PER_MAD * np.median(signed[signed < 0]) if (signed < 0).any() else 0.0
        for start, stop in runs(signed > _FAINTEST_EMISSION):
            emission[start:stop] = signed[start:stop].max() > LEAST_SEARCH_SIGMAS * scatter
    # A wing goes on beyond where noise first takes the mean to zero.
    return padded(emission)


def _without_steep_features(spectra: Array) -> Array:
    """Return the spectra less any spikes and narrow lines, which show as outliers among their differences."""
    # Most filters leave channels this far apart independent.
    lag = 3
    steps = np.abs(spectra[lag:] - spectra[:-lag])
    if not (steps > 0).any():
        return spectra
    is_steep = np.zeros(spectra.shape, bool)
    is_steep[1 : 1 - lag] = steps > _SPIKE_SIGMAS * SIGMA_PER_MAD * np.median(steps[steps > 0])
    return np.where(dilated(is_steep, lag), np.nan, spectra)


def _bounded(spectra: Array, variation: Array) -> Array:
    """Return the spectra with those scaled down whose `variation` (any, pixel) has an outlying rms."""
    spread = np.sqrt(_mean(variation**2, axis=0))
    if not spread.any():
        return np.full_like(spectra, np.nan)
    return spectra / np.maximum(spread, _MOST_RELATIVE_SPREAD * np.median(spread[spread > 0])).astype(np.float32)


def _mean_and_count(products: Array) -> tuple[float, int]:
    """Return the mean of the finite products, and their number."""
    is_known = np.isfinite(products)
    count = int(np.count_nonzero(is_known))
    return (float(products.sum(dtype=float, where=is_known)) / count if count else np.nan), count


def _measure_filter(spectra: Array, sharing: float, order: int) -> Filter:
    """Return the likeliest filter, from the differences of this order along the spectra."""
    spectra = np.diff(spectra, order, axis=0)
    spectra = _without_steep_features(_bounded(spectra, np.diff(spectra, axis=0)))
    variogram, pairs = np.array([_mean_and_count((spectra[lag:] - spectra[:-lag]) ** 2) for lag in LAGS]).T
    return likeliest_filter(variogram, pairs / sharing, _MODEL_ERROR, order)


def _tapered(correlation: Array) -> Array:
    """Return a correlation tapered until its cut-off end gives no sum a negative variance."""
    slight_taper = np.linspace(1, 0, correlation.size + 2)[1:-1] ** 0.1
    power = noise_power(correlation)
    while power.min() < -_POWER_TOLERANCE or power[0] < _POWER_TOLERANCE:
        correlation = correlation * slight_taper
        power = noise_power(correlation)
    return correlation


def _measure_correlation(
    spectra: Array, expected: Array, most_lags: int, sharing: float, terms_per_channel: float
) -> Array:
    """Return the autocorrelation of line-free spectra, or the `expected` one (lag,) if they are consistent with it.

    It ends where it falls to zero (Geyer's initial positive sequence). A baseline with this many terms per free channel
    takes a little from every lag, which is put back.
    """
    spectra = _bounded(spectra, spectra)
    variance, samples = _mean_and_count(spectra**2)
    inflation = variance_inflation(expected, 1)
    lost_to_baseline = terms_per_channel * inflation
    measured = []
    for lag in range(1, most_lags + 1):
        covariance, pairs = _mean_and_count(spectra[lag:] * spectra[:-lag])
        rho = covariance / variance * (1 - lost_to_baseline) + lost_to_baseline
        if not pairs or (lag > max(expected.size, 1) and rho < _MODEL_ERROR):
            break
        measured.append(rho)
    # What matters to the error of a sum of channels is the sum over lags. Bartlett's formula gives its variance.
    lags = np.arange(1, len(measured) + 1)
    excess = np.cumsum(measured - np.pad(expected, (0, lags.size))[: lags.size])
    error = np.sqrt(lags * (inflation**2 * sharing / max(samples, 1) + _MODEL_ERROR**2))
    if (np.abs(excess) > LEAST_SEARCH_SIGMAS * error).any():
        return _tapered(np.append(measured, expected[lags.size :])).round(DECIMALS)
    return expected


def _measure_smoothness(quiet_spectra: Array, terms_per_channel: float) -> float | None:
    """Return the noise over the rms of its third differences, or None if too few channels are quiet.

    It is measured if it can be, since a model's value depends on small differences between the correlations.
    """
    roughness = difference_rms(np.ascontiguousarray(quiet_spectra.T))
    is_measured = (roughness > 0) & (np.isfinite(quiet_spectra).sum(axis=0) >= FEWEST_QUIET_CHANNELS)
    if not is_measured.any():
        return None
    rms = np.sqrt(_mean(quiet_spectra**2, axis=0) / (1 - terms_per_channel))
    return float(np.median(rms[is_measured] / roughness[is_measured]))


def measure_channel_noise(
    with_lines: Array, scores: Array, rms: Array, quiet: Array, sharing: float, terms_per_channel: float
) -> ChannelNoise:
    """Return the correlation between channels, and the spectrometer's filter.

    Parameters
    ----------
    with_lines, scores
        From `scores_of`: the sample, and the same with NaN in each pixel's lines.
    rms
        Each pixel's noise (y, x), by which those were divided.
    quiet
        The line-free channels (channel,) that are not among the `emission_channels`.
    sharing
        How many of the spectra are worth one that is independent.
    terms_per_channel
        The terms of any baseline that was taken out, per free channel.
    """
    is_spike = dilated(np.abs(scores) > _SPIKE_SIGMAS, 2)
    # A short spectrum that is divided by its own rms has a biased correlation, so that is undone for typical pixels.
    levels = np.minimum(rms.ravel() / np.median(rms[rms > 0]), _MOST_RELATIVE_SPREAD) if (rms > 0).any() else 1.0
    noise = np.where(quiet[:, None] & ~is_spike, scores * levels, np.float32(np.nan))
    stretches = runs(np.asarray(np.isfinite(noise).any(axis=1)))
    if any(stop - start >= FEWEST_QUIET_CHANNELS for start, stop in stretches):
        spectrometer = _measure_filter(noise, sharing, order=0)
        most_lags = _MOST_LAGS
        smoothness = _measure_smoothness(noise, terms_per_channel)
    else:
        # Second differences take out nearly all of a resolved line, however bright.
        spectrometer = _measure_filter(with_lines * levels, sharing, order=2)
        most_lags = spectrometer.correlation.size
        smoothness = None
    correlation = _measure_correlation(noise, spectrometer.correlation, most_lags, sharing, terms_per_channel)
    return ChannelNoise(correlation, spectrometer, smoothness)
