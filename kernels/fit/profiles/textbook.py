"""The literature's route: tau from the ratio of peaks, and N corrected by tau/(1 - exp(-tau)).

It treats each group as one flat-topped line. Its results are put as the parameters of the profile model, whose
sigma is then the main group's equivalent width over sqrt(2 pi). Errors are propagated linearly.
"""

import math

import numpy as np

from ...integrals.opacity import optical_depth_from_ratio
from ...jit import Array, Record, inner, kernel
from ...model.bands import Bands, channel_at, channel_density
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

# The measured values: the main group's peak and the satellites' mean peak in K, the main group's integrated intensity
# in K km/s, and the peak of the second band's main group in K.
_MAIN, _SATELLITE, _AREA, _HIGHER, _MEASURED = range(5)
# The main group is integrated out to this many of the line's sigmas.
_AREA_SIGMAS = 4
# A ratio of peaks may lie this many sigma outside the range of LTE.
_LTE_SIGMAS = 3


class Groups(Record):
    """The hyperfine groups whose peaks are compared."""

    spans: Array  # (group, 2) km/s: the main group, then the satellites whose peaks are averaged
    main_low: float  # km/s to the gaps on each side of the main group
    main_high: float
    main_share: float  # R of the main group
    satellite_share: float  # of one satellite
    higher_share: float  # of the second band's main group


@inner
def _channels(bands: Bands, band: int, low: float, high: float) -> tuple[int, int]:
    """Return (start, stop) of a band's channels between two velocities."""
    start = math.floor(channel_at(bands, band, low)[0] + 0.5)
    stop = math.floor(channel_at(bands, band, high)[0] + 1.5)
    return max(start, bands.edges[band]), min(stop, bands.edges[band + 1])


@inner
def _peak(model: Model, band: int, match: Match, low: float, high: float) -> tuple[float, float]:
    """Return the strongest channel, in K, and its variance, near a group from `low` to `high` km/s; NaN for none."""
    start, stop = _channels(model.bands, band, match.velocity + low - match.sigma, match.velocity + high + match.sigma)
    peak = np.nan
    variance = np.nan
    for c in range(start, stop):
        weight = np.float64(model.rows[WEIGHT, c])
        value = np.float64(model.rows[DATA, c]) / weight
        # The signal-to-noise ratio carries the line's sign, and the comparison is true for the first channel.
        if weight > 0 and not value * match.snr <= peak * match.snr:
            peak = value
            variance = weight**-2.0
    return peak, variance


@inner
def _mean_satellite(model: Model, groups: Groups, match: Match) -> tuple[float, float]:
    """Return the mean peak, in K, of the satellites that were observed, and its variance."""
    total = 0.0
    total_variance = 0.0
    count = 0
    for group in range(1, groups.spans.shape[0]):
        peak, variance = _peak(model, 0, match, groups.spans[group, 0], groups.spans[group, 1])
        if not np.isnan(peak):
            total += peak
            total_variance += variance
            count += 1
    return total / count, total_variance / count**2


@inner
def _measure(model: Model, groups: Groups, match: Match, values: Array, covariance: Array) -> None:
    """Fill the measured values (_MEASURED,) and their covariance."""
    bands = model.bands
    data = model.rows[DATA]
    weight = model.rows[WEIGHT]
    clear(covariance)
    values[_MAIN], covariance[_MAIN, _MAIN] = _peak(model, 0, match, groups.spans[0, 0], groups.spans[0, 1])
    values[_SATELLITE], covariance[_SATELLITE, _SATELLITE] = _mean_satellite(model, groups, match)

    low = max(groups.spans[0, 0] - _AREA_SIGMAS * match.sigma, groups.main_low)
    high = min(groups.spans[0, 1] + _AREA_SIGMAS * match.sigma, groups.main_high)
    start, stop = _channels(bands, 0, match.velocity + low, match.velocity + high)
    width = 1 / channel_density(bands, 0)
    values[_AREA] = 0.0
    for c in range(start, stop):
        if weight[c] > 0:
            values[_AREA] += data[c] / weight[c] * width
            covariance[_AREA, _AREA] += (width / weight[c]) ** 2 * bands.sum_inflation
    covariance[_AREA, _MAIN] = covariance[_MAIN, _AREA] = covariance[_MAIN, _MAIN] * width * bands.sum_inflation

    values[_HIGHER] = 0.0
    if bands.file.size > 1:
        peak, variance = _peak(model, 1, match, 0.0, 0.0)
        if np.isnan(peak):
            covariance[_HIGHER, _HIGHER] = np.inf
        else:
            values[_HIGHER] = peak
            covariance[_HIGHER, _HIGHER] = variance


@inner
def _derive(model: Model, groups: Groups, values: Array, thin: bool, parameters: Array) -> None:
    """Fill the parameters, but for the velocity, from the measured values. `thin` takes tau to be 0."""
    thin_ratio = groups.satellite_share / groups.main_share
    main_tau = 0.0 if thin else optical_depth_from_ratio(values[_MAIN] / values[_SATELLITE], thin_ratio)
    beta = escape_probability(main_tau)
    parameters[AMPLITUDE] = values[_MAIN] / (beta * groups.main_share)
    parameters[TAU] = main_tau / groups.main_share
    parameters[SIGMA] = values[_AREA] / (values[_MAIN] * ROOT_TWO_PI)
    if parameters.size > BOLTZMANN:
        peak_ratio = values[_HIGHER] / values[_MAIN]
        tau_ratio = peak_ratio if thin else optical_depth(peak_ratio * main_tau * beta, 1.0) / main_tau
        parameters[BOLTZMANN] = tau_ratio * groups.main_share / (groups.higher_share * model.emitter.opacity[1])


@inner
def _allowed_by_lte(groups: Groups, values: Array, covariance: Array, sign: float) -> bool:
    """Return whether a satellite lies between its thin share of the main group and all of it, within the noise."""
    thin_ratio = groups.satellite_share / groups.main_share
    main_variance = covariance[_MAIN, _MAIN]
    satellite_variance = covariance[_SATELLITE, _SATELLITE]
    shortfall = sign * (thin_ratio * values[_MAIN] - values[_SATELLITE])
    excess = sign * (values[_SATELLITE] - values[_MAIN])
    too_weak = shortfall / np.sqrt(satellite_variance + thin_ratio**2 * main_variance)
    too_strong = excess / np.sqrt(satellite_variance + main_variance)
    return max(too_weak, too_strong) < _LTE_SIGMAS


@inner
def _differentiate(model: Model, groups: Groups, values: Array, thin: bool, parameters: Array, slopes: Array) -> None:
    """Fill slopes (value, parameter) with the derivatives of `_derive`, by finite differences from its result."""
    step = 1e-6 * abs(values[_MAIN])
    for j in range(values.size):
        value = values[j]
        values[j] += step
        _derive(model, groups, values, thin, slopes[j])
        values[j] = value
        for i in range(parameters.size):
            slopes[j, i] = 0.0 if i == VELOCITY else (slopes[j, i] - parameters[i]) / step


@inner
def _add_gains(bands: Bands, values: Array, slopes: Array, per_gain: Array) -> None:
    """Add to per_gain (file, parameter) what each measured value does when its file's gain changes."""
    for j in range(_MEASURED):
        file = bands.file[-1] if j == _HIGHER else bands.file[0]
        for i in range(slopes.shape[1]):
            per_gain[file, i] += slopes[j, i] * values[j]


@kernel
def read_peaks(
    model: Model,
    finder: MatchedFilter,
    ranges: Ranges,
    groups: Groups,
    spectra: Spectra,
    sigmas: float,
    solutions: Solutions,
) -> None:
    """Find the line in each pixel, fill the solutions from the peaks of its groups, and set its flags.

    sigmas: a tau counts as measured from this many times its error on.
    """
    values = np.zeros(_MEASURED)
    value_covariance = np.zeros((_MEASURED, _MEASURED))
    slopes = np.zeros((_MEASURED, model.emitter.size))
    bits = spectra.bits
    for pixel in range(bits.size):
        if bits[pixel] & SKIPPED:
            continue
        match = load_and_find(model, finder, spectra, pixel)[0]
        if bits[pixel] & SKIPPED:
            continue
        _measure(model, groups, match, values, value_covariance)
        parameters = solutions.parameters[pixel]
        covariance = solutions.covariance[pixel]
        for thin in (False, True):
            _derive(model, groups, values, thin, parameters)
            _differentiate(model, groups, values, thin, parameters, slopes)
            clear(covariance)
            add_product(slopes.T, value_covariance, slopes.T, _MEASURED, covariance)
            solutions.thin[pixel, 0] = thin
            if tau_is_significant(parameters, covariance[TAU, TAU], sigmas, spectra.contrast[pixel]):
                break
        parameters[VELOCITY] = match.velocity
        covariance[VELOCITY, VELOCITY] = 2 * (match.sigma / match.snr) ** 2
        _add_gains(model.bands, values, slopes, solutions.per_gain[pixel])

        is_possible = _allowed_by_lte(groups, values, value_covariance, np.sign(match.snr)) and parameters[SIGMA] > 0
        groups_are_apart = match.sigma < min(-groups.main_low, groups.main_high)
        if not (is_possible and groups_are_apart):
            bits[pixel] |= flags.NO_SOLUTION
        bits[pixel] |= misplaced(model.bands, ranges, parameters)
        solutions.count[pixel] = 0 if bits[pixel] & flags.NO_SOLUTION else 1
