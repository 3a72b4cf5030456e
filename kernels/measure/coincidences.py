"""The evidence that a species' lines coincide with a spectrum's features, as a Bayes factor against chance.

A line that is strong enough to be seen is a feature's centre, is blended in a feature, or is missed. Each factor is a
ratio of probability densities whose mean over random shifts is 1, so a forest, in which all lines fall on some
feature, gives little evidence.
"""

from typing import NamedTuple

import numpy as np

from ..jit import Array
from ..physics.constants import ROOT_TWO_PI
from ..physics.profiles import gaussian

# In place of a feature's number: the line falls on no feature, or on no channel.
MISSED = -1
UNOBSERVED = -2

# The prior probabilities that a line which should be seen is at a feature's centre, elsewhere in one, or in none.
_CENTRED = 0.75
_BLENDED = 0.2
_ABSENT = 0.05
# The weakest line that is seen lies anywhere within this many decades of a species' strongest.
_DYNAMIC_RANGE = 3.0
# Of the highest velocity that a source is expected to have: the prior falls with this power beyond it.
_TAIL_POWER = 6


class Targets(NamedTuple):
    """The features that lines may fall on. All arrays are (feature,)."""

    centre: Array  # km/s
    scatter: Array  # km/s: of a line's centre about it
    reach: Array  # km/s: the width of its band, times the prior probability that a line is this feature
    covered: Array  # the fraction of its band that features cover


def coincidence_factors(targets: Targets, feature: Array, position: Array) -> Array:
    """Return the Bayes factor of each line, given that it should be seen.

    feature: the number of the feature on which each line falls, or MISSED or UNOBSERVED.
    position: km/s, of each line on its band's axis. Both may have any shape.
    """
    factors = np.where(feature == MISSED, _ABSENT, 1.0)
    is_hit = feature >= 0
    hit = feature[is_hit]
    scatter = targets.scatter[hit]
    density = gaussian(position[is_hit] - targets.centre[hit], scatter) / (ROOT_TWO_PI * scatter)
    factors[is_hit] = _ABSENT + _BLENDED / targets.covered[hit] + _CENTRED * targets.reach[hit] * density
    return factors


def log_exclusion_factor(explained: int, features: int) -> float:
    """Return ln of the factor for matching `explained` of a band's features without replacement.

    `coincidence_factors` lets each line choose among all features. One that leaves fewer unexplained is likelier.
    """
    return float(-np.log1p(-np.arange(explained) / features).sum()) if explained else 0.0


def visibility(log_strength: Array) -> Array:
    """Return the prior probability that a line is seen if its species is, from ln of its strength over the best's."""
    return np.clip(1 + log_strength / (_DYNAMIC_RANGE * np.log(10)), 0.0, 1.0)


def _counted_once(factors: Array, feature: Array) -> Array:
    """Return the factors (velocity, line), with 1 for each line on a feature that an earlier line has."""
    rows = np.arange(len(feature))[:, None]
    keys = rows * (feature.max(initial=0) + 1) + feature
    hits = np.flatnonzero(feature >= 0)
    _, first = np.unique(keys.ravel()[hits], return_index=True)
    once = factors.copy()
    once.ravel()[np.delete(hits, first)] = 1.0
    return once


def species_evidence(factors: Array, feature: Array, visibilities: Array) -> tuple[Array, Array]:
    """Return ln of a species' Bayes factor (velocity,), and the probability (velocity, line) that each line is seen.

    The lines that are seen are the strongest k, at some temperature. With V_k the visibility of the k-th and r_j the
    factors, B = 1 - V_1 + sum_k (V_k - V_k+1) prod_j<=k r_j, averaged over the temperatures.

    factors, feature: (velocity, line), as in `coincidence_factors`.
    visibilities: (temperature, line), the prior probability that each line is seen.
    """
    orders = np.argsort(-visibilities, axis=1, kind="stable")
    log_terms = []
    for order, prior in zip(orders, visibilities, strict=True):
        log_factors = np.log(_counted_once(factors[:, order], feature[:, order]))
        log_products = np.pad(np.cumsum(log_factors, axis=1), ((0, 0), (1, 0)))
        weights = -np.diff(prior[order], prepend=1.0, append=0.0) / len(orders)
        with np.errstate(divide="ignore"):
            log_terms.append(log_products + np.log(weights))
    highest = np.max(log_terms, axis=(0, 2))
    terms = np.exp(np.array(log_terms) - highest[:, None])
    total = terms.sum(axis=(0, 2))
    seen = np.zeros(factors.shape)
    for order, at_temperature in zip(orders, terms, strict=True):
        seen[:, order] += np.cumsum(at_temperature[:, :0:-1], axis=1)[:, ::-1]
    return highest + np.log(total), seen / total[:, None]


def log_odds(log_evidence: Array, visibilities: Array) -> Array:
    """Return ln of the posterior odds that a species shows a line, from the result of `species_evidence`."""
    log_absent = np.log1p(-visibilities.max(axis=1).mean())
    return np.log(np.maximum(-np.expm1(log_absent - log_evidence), np.finfo(float).eps)) + log_evidence - log_absent


def log_chance(observed: float, shifted: Array, visibilities: Array) -> float:
    """Return ln of the probability that a random shift gives a species such high `log_odds`.

    That is the share of the `shifted` (shift,) that do. Where none does, it is Markov's bound: the odds over the prior
    odds are a likelihood ratio, whose mean over all shifts is 1. It is 1 if the lines have not raised the odds.
    """
    prior = visibilities.max(axis=1).mean()
    log_ratio = observed - np.log(prior / (1 - prior)) if prior else 0.0
    if log_ratio <= 0:
        return 0.0
    return float(np.log(np.mean(shifted >= observed)) if (shifted >= observed).any() else -log_ratio)


def predicted_heights(log_strengths: Array, is_measured: Array, heights: Array) -> Array:
    """Return the height (line,) that each thin line would have, at the best temperature; 0 if none is measured.

    log_strengths: (temperature, line).
    is_measured: (line,), the lines that have the given `heights`.
    """
    if not heights.size:
        return np.zeros(is_measured.size)
    residuals = np.log(heights) - log_strengths[:, is_measured]
    log_scales = np.median(residuals, axis=1, keepdims=True)
    misfits = np.abs(residuals - log_scales).sum(axis=1)
    is_best = np.isclose(misfits, misfits.min())
    return np.exp(np.median((log_strengths + log_scales)[is_best], axis=0))


def peak_ranges(spectrum: Array, lowest: float) -> list[tuple[int, int]]:
    """Return (start, stop) of the channels about each peak above `lowest`, down to half power or to a valley."""
    padded = np.pad(spectrum, 1)
    ranges = []
    for peak in np.flatnonzero((spectrum > lowest) & (spectrum > padded[:-2]) & (spectrum >= padded[2:])):
        half = spectrum[peak] / 2
        start = stop = peak + 1
        while half < padded[start - 1] <= padded[start]:
            start -= 1
        while half < padded[stop + 1] <= padded[stop]:
            stop += 1
        ranges.append((int(start) - 1, int(stop)))
    return ranges


def velocity_density(velocity: Array, centre: float, reach: Array | float) -> Array:
    """Return a prior density, per km/s, that is flat within `reach` km/s of `centre` and has power-law tails."""
    area = 2 * reach / np.sinc(1 / _TAIL_POWER)
    return 1 / (1 + ((velocity - centre) / reach) ** _TAIL_POWER) / area
