"""Finding a pixel's velocity components, one at a time, for as long as the evidence asks for another."""

import math

import numpy as np

from ...jit import Array, Record, inner, kernel
from ...model.emitters import AMPLITUDE, SIGMA, TAU, VELOCITY
from ...model.spectrum import ALL, RESIDUAL, evaluate, load_spectrum
from ...numerics.algebra import copy_values, weighted_sum
from ...physics import flags
from ...physics.flags import SKIPPED
from .least_squares import (
    MODEL_VARIANCE,
    TOLERANCE,
    Fitter,
    Spectra,
    descend,
    hold_given_tex,
    misplaced,
    set_limits,
    start_component,
)
from .matched_filter import Match, MatchedFilter, find_line, load_and_find
from .priors import THICKEST_USUAL
from .residuals import DOUBTFUL_SHARE, judge_residual

# A residual with this signal-to-noise ratio is worth trying another component on.
_WORTH_ANOTHER = 4.0
# What a component that the neighbours have must take off chi-square.
_VOUCHED_FOR = 9.0
# Of the line's power: a second component that explains less hardly changes the first.
_MATTERS = 0.003
# Rows of `Fitter.spare`.
_ACCEPTED, _CANDIDATE = 1, 2


class Components(Record):
    """Those of each pixel, the strongest first."""

    count: Array  # (pixel,) 0 where there is no solution
    parameters: Array  # (pixel, component * parameter)


class Starts(Record):
    """Solutions of other pixels that are worth trying in each."""

    count: Array  # (pixel, start) of components; 0 for none
    parameters: Array  # (pixel, start, component * parameter)
    support: Array  # (pixel,) how many components the neighbours vouch for


@inner
def _penalty(fitter: Fitter) -> float:
    """What a component must take off chi-square: k ln n, by the Bayesian information criterion."""
    bands, free = fitter.model.bands, 0
    for i in range(fitter.ranges.low.size):
        free += fitter.ranges.low[i] < fitter.ranges.high[i]
    return free * math.log(weighted_sum(bands.weight, bands.weight)) * bands.sum_inflation


@inner
def _all_are_lines(fitter: Fitter) -> bool:
    """And differ in velocity or in width. Two that differ only in tau mimic unequal excitation, and inflate N."""
    trial, size, sound = fitter.descent.trial, fitter.model.emitter.size, True
    for at in range(0, fitter.descent.size[0], size):
        sound &= misplaced(fitter.model.bands, fitter.ranges, trial[at:]) == 0
        for other in range(0, at, size):
            narrow, broad = min(trial[at + SIGMA], trial[other + SIGMA]), max(trial[at + SIGMA], trial[other + SIGMA])
            sound &= abs(trial[at + VELOCITY] - trial[other + VELOCITY]) > narrow or broad > 2.5 * narrow
    return sound


@inner
def _nearest(parameters: Array, count: int, size: int, velocity: float) -> int:
    best, least = 0, np.inf
    for component in range(count):
        distance = abs(parameters[component * size + VELOCITY] - velocity) / parameters[component * size + SIGMA]
        if distance < least:
            best, least = component, distance
    return best


@inner
def _fit_one_more(fitter: Fitter, count: int, peak: Match, wanted: float, best: bool) -> float:
    """The better of two starts: a new component at the residual's peak, and the one nearest to it split in half.

    Returns chi-square, and leaves the fit as the candidate. Unless the `best` is asked for, any that is below
    `wanted` ends the search.
    """
    trial, accepted, size, least = fitter.descent.trial, fitter.spare[_ACCEPTED], fitter.model.emitter.size, np.inf
    near = _nearest(accepted, count, size, peak.velocity)
    sign, velocity, sigma = (
        accepted[near * size + AMPLITUDE],
        accepted[near * size + VELOCITY],
        accepted[near * size + SIGMA],
    )
    for split in range(2):
        copy_values(accepted, trial, count * size)
        if split:
            start_component(fitter, near, sign, velocity - 0.7 * sigma, 0.7 * sigma)
            start_component(fitter, count, sign, velocity + 0.7 * sigma, 0.7 * sigma)
        else:
            start_component(fitter, near, sign, velocity, sigma)
            start_component(fitter, count, peak.snr, peak.velocity, peak.sigma)
        trial[near * size + TAU] = min(accepted[near * size + TAU], 3 * fitter.ranges.typical_tau)
        set_limits(fitter, count + 1)
        chi2 = descend(fitter, 2 * TOLERANCE, min(wanted, least))
        if chi2 < least and _all_are_lines(fitter):
            least = chi2
            copy_values(trial, fitter.spare[_CANDIDATE], (count + 1) * size)
        if least < wanted and not best:
            break
    return least


@inner
def _store_by_strength(source: Array, count: int, size: int, target: Array) -> None:
    for at in range(0, count * size, size):
        area, rank = abs(source[at + AMPLITUDE] * source[at + SIGMA]), 0
        for other in range(0, count * size, size):
            rival = abs(source[other + AMPLITUDE] * source[other + SIGMA])
            rank += rival > area or (rival == area and other < at)
        copy_values(source[at:], target[rank * size :], size)


@inner
def _is_more_than_a_patch(fitter: Fitter, count: int, share: float, excess: float, empty_chi2: float) -> bool:
    """Whether the candidate explains much, or a little that stands apart, or nearly all that was wrong.

    No real line is quite Gaussian and in LTE, and components that only patch that up give wild columns.
    """
    candidate, size, apart = fitter.spare[_CANDIDATE], fitter.model.emitter.size, True
    last = candidate[(count - 1) * size :]
    for at in range(0, (count - 1) * size, size):
        apart &= abs(candidate[at + VELOCITY] - last[VELOCITY]) > 2 * (candidate[at + SIGMA] + last[SIGMA])
    if share > (_MATTERS if apart else DOUBTFUL_SHARE):
        return True
    evaluate(fitter.model, candidate, count, ALL)
    return judge_residual(fitter, empty_chi2).excess - 1 <= 0.15 * (excess - 1)


@inner
def _add_components(fitter: Fitter, finder: MatchedFilter, count: int, most: int, empty_chi2: float) -> tuple[int, int]:
    """Go on from the fit in `trial`. Returns the number accepted, and flags if one is allowed and two are wanted."""
    trial, size, allowance = fitter.descent.trial, fitter.model.emitter.size, MODEL_VARIANCE * empty_chi2
    copy_values(trial, fitter.spare[_ACCEPTED], count * size)
    while count < max(most, 2):
        chi2 = evaluate(fitter.model, fitter.spare[_ACCEPTED], count, ALL)
        excess = judge_residual(fitter, empty_chi2).excess
        peak = find_line(fitter.model.bands, finder, fitter.model.rows[RESIDUAL])
        if not (excess > 1 or peak.snr**2 > _WORTH_ANOTHER**2 + allowance):
            break
        wanted = chi2 - _penalty(fitter) - allowance
        better = _fit_one_more(fitter, count, peak, wanted, most > 1)
        if not better < wanted:
            break
        if most == 1:
            share = (chi2 - better) / empty_chi2
            is_poor = share > (_MATTERS if chi2 > 2 * better else DOUBTFUL_SHARE)
            return 1, flags.SECOND_COMPONENT * (share > _MATTERS) | flags.POOR_FIT * is_poor
        if not _is_more_than_a_patch(fitter, count + 1, (chi2 - better) / empty_chi2, excess, empty_chi2):
            break
        count += 1
        copy_values(fitter.spare[_CANDIDATE], fitter.spare[_ACCEPTED], count * size)
    return count, 0


@inner
def _cost(fitter: Fitter, count: int, support: int, empty_chi2: float) -> float:
    """Of so many components. Where the neighbours have them too, there was no search to allow for."""
    vouched = _VOUCHED_FOR * fitter.model.bands.sum_inflation
    searched = max(count - support, 0) * _penalty(fitter)
    return min(count, support) * vouched + searched + count * MODEL_VARIANCE * empty_chi2


@inner
def _thickness_cost(fitter: Fitter, parameters: Array, count: int) -> float:
    """A faint, opaque component can stand in for any flaw in the hyperfine pattern, and would outweigh all others."""
    size, cost = fitter.model.emitter.size, 0.0
    for tau in range(TAU, count * size, size):
        cost += 4 * math.log1p((parameters[tau] / (THICKEST_USUAL * fitter.ranges.typical_tau)) ** 2)
    return cost * fitter.model.bands.sum_inflation


@inner
def _try_starts(fitter: Fitter, starts: Starts, pixel: int, count: int, empty_chi2: float) -> int:
    """Replace the accepted fit by any that does better. Returns its number of components."""
    trial, size, support = fitter.descent.trial, fitter.model.emitter.size, starts.support[pixel]
    least = evaluate(fitter.model, fitter.spare[_ACCEPTED], count, ALL) + _cost(fitter, count, support, empty_chi2)
    least += _thickness_cost(fitter, fitter.spare[_ACCEPTED], count)
    for start in range(starts.count.shape[1]):
        others = starts.count[pixel, start]
        if others:
            copy_values(starts.parameters[pixel, start], trial, others * size)
            set_limits(fitter, others)
            cost = _cost(fitter, others, support, empty_chi2)
            cost += descend(fitter, 4 * TOLERANCE, least - cost)
            cost += _thickness_cost(fitter, trial, others)
            if cost < least and _all_are_lines(fitter):
                least, count = cost, others
                copy_values(trial, fitter.spare[_ACCEPTED], count * size)
    return count


@kernel
def find_components(fitter: Fitter, finder: MatchedFilter, spectra: Spectra, starts: Starts, found: Components) -> None:
    """Search every pixel that has no components yet, with no guess. In the others, try the starts."""
    size, bits = fitter.model.emitter.size, spectra.bits
    for pixel in range(bits.size):
        count = found.count[pixel]
        if bits[pixel] & SKIPPED or (count and not starts.support[pixel]):
            continue
        hold_given_tex(fitter.model, spectra.contrast[pixel])
        if count:
            empty_chi2 = load_spectrum(fitter.model, spectra.kelvins[pixel], spectra.noise[pixel])
            copy_values(found.parameters[pixel], fitter.spare[_ACCEPTED], count * size)
            count = _try_starts(fitter, starts, pixel, count, empty_chi2)
        else:
            match, empty_chi2 = load_and_find(fitter.model, finder, spectra, pixel)
            if bits[pixel] & SKIPPED:
                continue
            start_component(fitter, 0, match.snr, match.velocity, match.sigma)
            set_limits(fitter, 1)
            descend(fitter, TOLERANCE, np.inf)
            count, marks = _add_components(fitter, finder, 1, found.parameters.shape[1] // size, empty_chi2)
            bits[pixel] |= marks
        found.count[pixel] = count
        _store_by_strength(fitter.spare[_ACCEPTED], count, size, found.parameters[pixel])
