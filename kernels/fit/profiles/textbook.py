"""The literature's route: tau from the ratio of peaks, and N corrected by tau/(1 - exp(-tau)).

It treats each group as one flat-topped line. Its results are put as the parameters of the profile model, whose
sigma is then the main group's equivalent width over sqrt(2 pi).
"""

import math

import numpy as np

from ...integrals.opacity import optical_depth_from_ratio
from ...jit import Array, Record, inner, kernel
from ...model.bands import Bands, channel_at
from ...model.emitters import AMPLITUDE, BOLTZMANN, SIGMA, TAU, VELOCITY
from ...model.spectrum import DATA, WEIGHT, Model
from ...numerics.algebra import add_product, clear
from ...physics import flags
from ...physics.constants import ROOT_TWO_PI
from ...physics.flags import SKIPPED
from ...physics.radiative import escape_probability, optical_depth
from .best_fit import tau_is_significant
from .least_squares import Ranges, Spectra, misplaced
from .matched_filter import Match, MatchedFilter, load_and_find
from .solutions import Solutions

_MAIN, _SATELLITE, _AREA, _HIGHER = range(4)


class Groups(Record):
    spans: Array  # (group, 2) km/s: the main group, then the satellites whose peaks are averaged
    main_low: float  # km/s to the gaps on each side of the main group
    main_high: float
    main_share: float  # R of the main group
    satellite_share: float  # of one satellite
    higher_share: float  # of the second band's main group


@inner
def _channels(bands: Bands, band: int, low: float, high: float) -> tuple[int, int]:
    start = math.floor(channel_at(bands, band, low)[0] + 0.5)
    stop = math.floor(channel_at(bands, band, high)[0] + 1.5)
    return max(start, bands.edges[band]), min(stop, bands.edges[band + 1])


@inner
def _peak(model: Model, band: int, found: Match, low: float, high: float) -> tuple[float, float]:
    """The strongest channel near a group, and its variance."""
    start, stop = _channels(model.bands, band, found.velocity + low - found.sigma, found.velocity + high + found.sigma)
    peak, variance = np.nan, np.nan
    for c in range(start, stop):
        value, weight = np.float64(model.rows[DATA, c]), np.float64(model.rows[WEIGHT, c])
        if weight > 0 and not value / weight * found.snr <= peak * found.snr:
            peak, variance = value / weight, weight**-2.0
    return peak, variance


@inner
def _measure(model: Model, groups: Groups, found: Match, values: Array, covariance: Array) -> None:
    bands, data, weight = model.bands, model.rows[DATA], model.rows[WEIGHT]
    clear(covariance)
    values[_MAIN], covariance[_MAIN, _MAIN] = _peak(model, 0, found, groups.spans[0, 0], groups.spans[0, 1])
    total, variance, count = 0.0, 0.0, 0
    for group in range(1, groups.spans.shape[0]):
        peak, own = _peak(model, 0, found, groups.spans[group, 0], groups.spans[group, 1])
        if not np.isnan(peak):
            total, variance, count = total + peak, variance + own, count + 1
    values[_SATELLITE], covariance[_SATELLITE, _SATELLITE] = total / count, variance / count**2
    low = max(groups.spans[0, 0] - 4 * found.sigma, groups.main_low)
    high = min(groups.spans[0, 1] + 4 * found.sigma, groups.main_high)
    start, stop = _channels(bands, 0, found.velocity + low, found.velocity + high)
    width, inflation = 1 / bands.axis[0, 2], bands.sum_inflation
    values[_AREA] = 0.0
    for c in range(start, stop):
        if weight[c] > 0:
            values[_AREA] += data[c] / weight[c] * width
            covariance[_AREA, _AREA] += (width / weight[c]) ** 2 * inflation
    covariance[_AREA, _MAIN] = covariance[_MAIN, _AREA] = covariance[_MAIN, _MAIN] * width * inflation
    values[_HIGHER] = 0.0
    if bands.file.size > 1:
        peak, variance = _peak(model, 1, found, 0.0, 0.0)
        values[_HIGHER], covariance[_HIGHER, _HIGHER] = (0.0, np.inf) if np.isnan(peak) else (peak, variance)


@inner
def _parameters(model: Model, groups: Groups, values: Array, thin: bool, own: Array) -> None:
    share = groups.satellite_share / groups.main_share
    tau = 0.0 if thin else optical_depth_from_ratio(values[_MAIN] / values[_SATELLITE], share)
    beta = escape_probability(tau)
    own[AMPLITUDE], own[TAU] = values[_MAIN] / (beta * groups.main_share), tau / groups.main_share
    own[SIGMA] = values[_AREA] / (values[_MAIN] * ROOT_TWO_PI)
    if own.size > BOLTZMANN:
        ratio = values[_HIGHER] / values[_MAIN]
        depths = ratio if thin else optical_depth(ratio * tau * beta, 1.0) / tau
        own[BOLTZMANN] = depths * groups.main_share / (groups.higher_share * model.emitter.opacity[1])


@inner
def _allowed_by_lte(groups: Groups, values: Array, covariance: Array, sign: float) -> bool:
    """A satellite lies between its thin share of the main group and the whole of it, within three sigma."""
    share, main, satellite = groups.satellite_share / groups.main_share, covariance[0, 0], covariance[1, 1]
    too_weak = sign * (share * values[_MAIN] - values[_SATELLITE]) / np.sqrt(satellite + share**2 * main)
    too_strong = sign * (values[_SATELLITE] - values[_MAIN]) / np.sqrt(satellite + main)
    return max(too_weak, too_strong) < 3


@inner
def _differentiate(model: Model, groups: Groups, values: Array, thin: bool, own: Array, slopes: Array) -> None:
    """Fill slopes (value, parameter) by finite differences."""
    for j in range(values.size):
        value, step = values[j], 1e-6 * abs(values[_MAIN])
        values[j] += step
        _parameters(model, groups, values, thin, slopes[j])
        values[j] = value
        for i in range(own.size):
            slopes[j, i] = 0.0 if i == VELOCITY else (slopes[j, i] - own[i]) / step


@kernel
def read_peaks(
    model: Model, finder: MatchedFilter, ranges: Ranges, groups: Groups, spectra: Spectra, sigmas: float, out: Solutions
) -> None:
    """A tau counts as measured from `sigmas` times its error on."""
    values, covariance, slopes, bits = np.zeros(4), np.zeros((4, 4)), np.zeros((4, model.emitter.size)), spectra.bits
    for pixel in range(bits.size):
        if bits[pixel] & SKIPPED:
            continue
        found = load_and_find(model, finder, spectra, pixel)[0]
        if bits[pixel] & SKIPPED:
            continue
        _measure(model, groups, found, values, covariance)
        own, spread = out.parameters[pixel], out.covariance[pixel]
        for thin in (False, True):
            _parameters(model, groups, values, thin, own)
            _differentiate(model, groups, values, thin, own, slopes)
            clear(spread)
            add_product(slopes.T, covariance, slopes.T, 4, spread)
            out.thin[pixel, 0] = thin
            if tau_is_significant(own, spread[TAU, TAU], sigmas, spectra.contrast[pixel, 2]):
                break
        own[VELOCITY], spread[VELOCITY, VELOCITY] = found.velocity, 2 * (found.sigma / found.snr) ** 2
        for j in range(4):
            for i in range(own.size):
                out.per_gain[pixel, model.bands.file[-1 if j == _HIGHER else 0], i] += slopes[j, i] * values[j]
        apart = found.sigma < min(-groups.main_low, groups.main_high)
        if not (_allowed_by_lte(groups, values, covariance, np.sign(found.snr)) and own[SIGMA] > 0 and apart):
            bits[pixel] |= flags.NO_SOLUTION
        bits[pixel] |= misplaced(model.bands, ranges, own)
        out.count[pixel] = 0 if bits[pixel] & flags.NO_SOLUTION else 1
