"""Choosing a spectrometer's response among known filters, by the likelihood of the noise's variogram.

The variogram at a lag of k channels is half the mean square of their difference. Noise that a filter has correlated
gives a variogram in proportion to 1 - rho_k. Baseline ripples and resolved lines add to it a part that rises slowly,
as k^2 at first. They have not smoothed the line, so that part is a nuisance parameter.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from ..jit import Array
from ..numerics.statistics import LEAST_SEARCH_SIGMAS

# In channels: the lags of a variogram, and the widths (Gaussian sigma) of the correlations that count as slow.
LAGS = np.arange(1, 9)
_SLOW_WIDTHS = np.array([2.0, 4.0, 16.0])
# In chi-square: what a filter, or a slow part, must gain over doing without it.
_LEAST_GAIN = LEAST_SEARCH_SIGMAS**2
# The noise makes at least this share of the variance between adjacent channels. A slow part alone is a wide filter.
_LEAST_NOISE_SHARE = 0.1
# A correlation is written with this many decimals.
DECIMALS = 3

_HANNING = np.array([1.0, 2.0, 1.0])


class Filter(NamedTuple):
    """One way in which a spectrum may have been smoothed."""

    name: str  # completes "the noise looks ..."
    correlation: Array  # (lag,) that it gives to white noise
    response: Array  # the symmetric weights, of unit sum, with which it mixes the means of a line over the channels


def _correlation_of(taps: Array, step: int = 1) -> Array:
    """Return the correlation (lag,) of white noise that is smoothed by these taps, and then sampled every `step`."""
    products = np.correlate(taps, taps, "full")[taps.size - 1 :: step]
    return np.trim_zeros((products[1:] / products[0]).round(DECIMALS), "b")


def _smoothed(name: str, taps: Array) -> Filter:
    return Filter(name, _correlation_of(taps), taps / taps.sum())


def _resampled(name: str, taps: Array, step: int = 1) -> Filter:
    """Return the filter of smoothing on one grid of channels, and sampling on another that is `step` times coarser.

    Its noise does not show how much it broadens a line. Its response is the three weights that, with the mean over a
    new channel, have the second moment of the taps and an old channel.
    """
    places = np.arange(taps.size)
    variance = np.cov(places, aweights=taps, ddof=0) + 1 / 12
    side = (variance / step**2 - 1 / 12) / 2
    return Filter(name, _correlation_of(taps, step), np.array([side, 1 - 2 * side, side]))


def _regridded(name: str, taps: Array) -> Filter:
    """Return the filter of these taps followed by linear interpolation, at offsets that vary from 0 to 1 channel."""
    # An offset t adds a variance of t (1 - t) to a line. Its mean is 1/6, as for this offset and for these weights.
    offset = (1 - 1 / math.sqrt(3)) / 2
    correlation = _correlation_of(np.convolve(taps, [offset, 1 - offset]))
    return Filter(name, correlation, np.convolve(taps / taps.sum(), [1 / 12, 5 / 6, 1 / 12]))


def _gaussian(sigma: float) -> Array:
    reach = math.ceil(3 * sigma)
    return np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)


@functools.cache
def _known_filters() -> tuple[list[Filter], Array]:
    """Return the filters, and for each -2 ln of its prior odds. Those of one kind share that kind's probability."""
    kinds = [
        [_smoothed("Hanning-smoothed", _HANNING)],
        [_smoothed("Hanning-smoothed twice", np.convolve(_HANNING, _HANNING))],
        [_resampled("Hanning-smoothed and binned by 2", np.convolve(_HANNING, np.ones(2)), 2)],
        [_resampled("Hanning-smoothed and binned by 4", np.convolve(_HANNING, np.ones(4)), 4)],
        [_resampled("Hanning-smoothed and decimated by 2", _HANNING, 2)],
        [_resampled("interpolated halfway between channels", np.ones(2))],
        [_regridded("regridded linearly", np.ones(1))],
        [_regridded("Hanning-smoothed and regridded linearly", _HANNING)],
        [_smoothed(f"smoothed by a boxcar of {width} channels", np.ones(width)) for width in (3, 5, 7)],
        [
            _smoothed(f"smoothed with weights of {side:.3g} on both sides", np.array([side, 1 - 2 * side, side]))
            for side in np.arange(8, 40) / 160
        ],
        [
            _smoothed(f"smoothed by a Gaussian with a sigma of {sigma:.2g} channels", _gaussian(sigma))
            for sigma in np.geomspace(0.75, 3, 21)
        ],
    ]
    filters = [_smoothed("not smoothed", np.ones(1)), *itertools.chain(*kinds)]
    penalties = [0.0, *(_LEAST_GAIN + 2 * math.log(len(kind)) for kind in kinds for _ in kind)]
    return filters, np.array(penalties)


def _variogram_of(correlation: Array, order: int = 0) -> Array:
    """Return the variogram (lag,) of unit noise with this correlation, or that of its differences of this order."""
    one_sided = np.concatenate([[1.0], correlation, np.zeros(LAGS.size + order)])[: LAGS.size + order + 1]
    # Differencing a series differences its autocovariance twice.
    autocovariance = (-1) ** order * np.diff(np.append(one_sided[order:0:-1], one_sided), 2 * order)
    return np.asarray(autocovariance[0] - autocovariance[1:])


def _sampling_covariance(variogram: Array, pairs: Array) -> Array:
    """Return the covariance (lag, lag) of a variogram from lag 1 on, by Bartlett's formula in the frequency domain.

    pairs: (lag,) how many independent spectra's pairs of channels have measured it.
    """
    frequencies = np.pi * (np.arange(4 * LAGS.size) + 0.5) / (4 * LAGS.size)
    waves = np.cos(np.outer(np.arange(variogram.size + 1), frequencies))
    # Differences between adjacent channels have a power spectrum even where the spectrum itself drifts.
    autocovariance = np.diff(np.concatenate([variogram[:1], [0], variogram]), 2)
    power = (2 * autocovariance @ waves[:-1] - autocovariance[0]) / (2 - 2 * waves[1])
    parts = power * (1 - waves[1:])
    common = 2 * parts @ parts.T / frequencies.size / pairs[0]
    # Longer lags lack some pairs, at the ends of each stretch of channels.
    return np.asarray(common + np.diag(2 * variogram**2 * np.maximum(1 / pairs - 1 / pairs[0], 0)))


def likeliest_filter(variogram: Array, pairs: Array, model_error: float, order: int = 0) -> Filter:
    """Return the known filter with the highest posterior probability.

    The amplitudes of the noise and of the slow part are fitted by non-negative, generalised least squares.

    variogram: (lag,) at `LAGS`, in any unit; NaN where it is not measured.
    pairs: (lag,) the number of pairs of channels, counting only independent spectra.
    model_error: the fraction by which the true variogram may differ from that of its filter.
    order: how often the spectra were differenced before their variogram was taken.
    """
    filters, penalties = _known_filters()
    count = np.cumprod(variogram > 0).sum()
    if not count:
        return filters[0]
    variogram = variogram[:count] / variogram[0]
    covariance = _sampling_covariance(variogram, pairs[:count]) + np.diag((model_error * variogram) ** 2)
    # It is triangular, so the first lag stays by itself.
    whitening = np.linalg.inv(np.linalg.cholesky(covariance)).T
    target = variogram @ whitening
    noise = np.array([_variogram_of(candidate.correlation, order)[:count] for candidate in filters]) @ whitening
    slow_correlations = np.exp(-0.5 * (np.arange(1, LAGS.size + order + 1) / _SLOW_WIDTHS[:, None]) ** 2)
    slow = np.array([_variogram_of(correlation, order)[:count] for correlation in slow_correlations]) @ whitening
    # Spectra are differenced because they have lines, so a slow part is then expected.
    slow_penalty = 0.0 if order else _LEAST_GAIN
    costs = np.full(len(filters), np.inf)
    for terms in itertools.product([False, True], repeat=len(slow)):
        nuisance = np.broadcast_to(slow[list(terms)], (len(filters), sum(terms), target.size))
        design = np.concatenate([noise[:, None], nuisance], axis=1)
        normal_matrix = design @ design.transpose(0, 2, 1)
        # The slight ridge is for a wide Gaussian filter, which a slow term repeats, and for bands with few lags.
        normal_matrix *= 1 + 1e-10 * np.eye(design.shape[1])
        amplitudes = np.linalg.solve(normal_matrix, (design @ target)[:, :, None])[:, :, 0]
        parts = amplitudes[:, :, None] * design
        chi2 = np.sum((parts.sum(axis=1) - target) ** 2, axis=1)
        is_allowed = (amplitudes >= 0).all(axis=1) & (parts[:, 0, 0] >= _LEAST_NOISE_SHARE * parts[:, :, 0].sum(axis=1))
        costs = np.minimum(costs, np.where(is_allowed, chi2 + slow_penalty * any(terms), np.inf))
    return filters[int(np.argmin(costs + penalties))]


def filter_behind(correlation: Array) -> Filter:
    """Return the known filter that best explains a correlation (lag,) which is exact to its decimals."""
    return likeliest_filter(_variogram_of(correlation), np.full(LAGS.size, np.inf), 10.0**-DECIMALS)
