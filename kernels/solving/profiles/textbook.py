"""The literature's route: tau from the ratio of peaks, and N corrected by tau/(1 - exp(-tau)).

It treats each group as one flat-topped line. Its results are put as the parameters of the profile model, whose
sigma is then the main group's equivalent width over sqrt(2 pi).
"""

import math
from typing import NamedTuple

import numpy as np

from ... import flags
from ...jit import Array, inner, kernel
from ...numerics.algebra import add_product, clear
from ...numerics.correlation import variance_inflation
from ...physics.constants import ROOT_TWO_PI
from ...physics.radiative import escape_probability, optical_depth
from ..integrals.opacity import optical_depth_from_ratio
from ..model.bands import AMPLITUDE, FACTOR, PARAMETERS, SIGMA, TAU, VELOCITY, Bands, Rows, channel_at
from ..model.normal import Solutions
from .fitting import SKIPPED, Rules, misplaced, tau_is_significant
from .matched_filter import Finder, Found, load_and_find

_MAIN, _SATELLITE, _AREA, _HIGHER = range(4)


class Groups(NamedTuple):
    spans: Array  # (group, 2) km/s: the main group, then the satellites whose peaks are averaged
    main_low: float  # km/s to the gaps on each side of the main group
    main_high: float
    main_share: float  # R of the main group
    satellite_share: float  # of one satellite
    higher_share: float  # of the second band's main group


@inner
def _channels(bands: Bands, band: int, low: float, high: float) -> tuple[int, int]:
    first, size = bands.edges[band], bands.edges[band + 1] - bands.edges[band]
    start = math.floor(channel_at(bands, band, low)[0] + 0.5)
    stop = math.floor(channel_at(bands, band, high)[0] + 1.5)
    return first + max(start, 0), first + min(stop, size)


@inner
def _peak(bands: Bands, band: int, rows: Rows, found: Found, low: float, high: float) -> tuple[float, float]:
    """The strongest channel near a group, and its variance."""
    start, stop = _channels(bands, band, found.velocity + low - found.sigma, found.velocity + high + found.sigma)
    peak, variance = np.nan, np.nan
    for c in range(start, stop):
        if rows.weight[c] > 0 and not rows.spectrum[c] / rows.weight[c] * found.snr <= peak * found.snr:
            peak, variance = rows.spectrum[c] / rows.weight[c], rows.weight[c] ** -2.0
    return peak, variance


@inner
def _measure(bands: Bands, groups: Groups, rows: Rows, found: Found, values: Array, covariance: Array) -> None:
    clear(covariance)
    values[_MAIN], covariance[_MAIN, _MAIN] = _peak(bands, 0, rows, found, groups.spans[0, 0], groups.spans[0, 1])
    total, variance, count = 0.0, 0.0, 0
    for group in range(1, groups.spans.shape[0]):
        peak, own = _peak(bands, 0, rows, found, groups.spans[group, 0], groups.spans[group, 1])
        if not np.isnan(peak):
            total, variance, count = total + peak, variance + own, count + 1
    values[_SATELLITE], covariance[_SATELLITE, _SATELLITE] = total / count, variance / count**2
    low = max(groups.spans[0, 0] - 4 * found.sigma, groups.main_low)
    high = min(groups.spans[0, 1] + 4 * found.sigma, groups.main_high)
    start, stop = _channels(bands, 0, found.velocity + low, found.velocity + high)
    width, inflation = 1 / bands.axis[0, 2], variance_inflation(bands.correlation[0], 1)
    values[_AREA] = 0.0
    for c in range(start, stop):
        if rows.weight[c] > 0:
            values[_AREA] += rows.spectrum[c] / rows.weight[c] * width
            covariance[_AREA, _AREA] += (width / rows.weight[c]) ** 2 * inflation
    covariance[_AREA, _MAIN] = covariance[_MAIN, _AREA] = covariance[_MAIN, _MAIN] * width * inflation
    values[_HIGHER] = 0.0
    if bands.gain.size > 1:
        peak, variance = _peak(bands, 1, rows, found, 0.0, 0.0)
        values[_HIGHER], covariance[_HIGHER, _HIGHER] = (0.0, np.inf) if np.isnan(peak) else (peak, variance)


@inner
def _parameters(bands: Bands, groups: Groups, values: Array, thin: bool, own: Array) -> None:
    share = groups.satellite_share / groups.main_share
    tau = 0.0 if thin else optical_depth_from_ratio(values[_MAIN] / values[_SATELLITE], share)
    beta = escape_probability(tau)
    own[AMPLITUDE], own[TAU] = values[_MAIN] / (beta * groups.main_share), tau / groups.main_share
    own[SIGMA] = values[_AREA] / (values[_MAIN] * ROOT_TWO_PI)
    if bands.gain.size > 1:
        ratio = values[_HIGHER] / values[_MAIN]
        depths = ratio if thin else optical_depth(ratio * tau * beta, 1.0) / tau
        own[FACTOR] = depths * groups.main_share / (groups.higher_share * bands.opacity[1])


@kernel
def read_peaks(
    bands: Bands,
    finder: Finder,
    rules: Rules,
    groups: Groups,
    spectra: Array,
    noise: Array,
    opaque_limits: Array,
    rows: Rows,
    out: Solutions,
    bits: Array,
) -> None:
    """The arguments are those of `fit_profiles`."""
    values, covariance, gains = np.zeros(4), np.zeros((4, 4)), np.zeros((4, 4))
    slopes, nudged = np.zeros((PARAMETERS, 4)), np.zeros(PARAMETERS)
    for pixel in range(bits.size):
        if bits[pixel] & SKIPPED:
            continue
        found, _, marks = load_and_find(bands, finder, spectra[pixel], noise[pixel], rows)
        bits[pixel] |= marks
        if marks & SKIPPED:
            continue
        _measure(bands, groups, rows, found, values, covariance)
        own, spread = out.parameters[pixel], out.covariance[pixel]
        own[VELOCITY] = nudged[VELOCITY] = found.velocity
        for thin in (False, True):
            _parameters(bands, groups, values, thin, own)
            for j in range(4):
                value, step = values[j], 1e-6 * abs(values[_MAIN])
                values[j] += step
                _parameters(bands, groups, values, thin, nudged)
                values[j] = value
                for i in range(PARAMETERS):
                    slopes[i, j] = (nudged[i] - own[i]) / step
            clear(spread)
            add_product(slopes, covariance, slopes, 4, spread)
            out.thin[pixel, 0] = thin
            if tau_is_significant(rules, own[TAU], spread[TAU, TAU], own[AMPLITUDE], opaque_limits[pixel, 2]):
                break
        spread[VELOCITY, VELOCITY] = 2 * (found.sigma / found.snr) ** 2
        for i in range(4):
            for j in range(4):
                shared = (i == _HIGHER) == (j == _HIGHER) or bands.file[0] == bands.file[min(1, bands.file.size - 1)]
                gains[i, j] = values[i] * values[j] if shared else 0.0
        add_product(slopes, gains, slopes, 4, out.calibration[pixel])
        # LTE keeps a satellite between its thin share of the main group and the whole of it.
        share, sign = groups.satellite_share / groups.main_share, np.sign(found.snr)
        too_weak = (
            sign
            * (share * values[_MAIN] - values[_SATELLITE])
            / np.sqrt(covariance[1, 1] + share**2 * covariance[0, 0])
        )
        too_strong = sign * (values[_SATELLITE] - values[_MAIN]) / np.sqrt(covariance[1, 1] + covariance[0, 0])
        apart = found.sigma < min(-groups.main_low, groups.main_high)
        if not (max(too_weak, too_strong) < 3 and own[SIGMA] > 0 and apart):
            bits[pixel] |= flags.NO_SOLUTION
        bits[pixel] |= misplaced(bands, rules, own)
        out.components[pixel] = 0 if bits[pixel] & flags.NO_SOLUTION else 1
