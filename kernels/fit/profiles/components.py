"""Finding a pixel's velocity components by forward selection, under the Bayesian information criterion.

Throughout, `empty_chi2` is the chi-square of no line, which measures the line's power.
"""

import math

import numpy as np

from ...jit import Array, Record, formula, inner, kernel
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
    fix_given_tex,
    misplaced,
    set_limits,
    start_component,
)
from .matched_filter import Match, MatchedFilter, find_line, load_and_find
from .priors import THICKEST_USUAL
from .residuals import POOR_FIT_SHARE, judge_residual

# A residual with this signal-to-noise ratio is worth trying another component on.
_WORTH_ANOTHER = 4.0
# What a component must take off chi-square if the neighbours have it too.
_SUPPORTED_PENALTY = 9.0
# Of the line's power: a second component that explains less hardly changes the first.
_NEGLIGIBLE_SHARE = 0.003
# A component that explains little must leave no more than this fraction of the excess in the reduced chi-square.
_EXCESS_LEFT = 0.15
# Components at one velocity are distinct if their widths differ by this factor.
_DISTINCT_WIDTHS = 2.5
# In its sigmas: how far from its centre the halves of a split component start, and how wide they are.
_SPLIT = 0.7
# In units of the typical tau: the most from which a component is fitted again beside a new one.
_THICKEST_START = 3


class Components(Record):
    """The velocity components of each pixel, the strongest first."""

    count: Array  # (pixel,) 0 where there is no solution
    parameters: Array  # (pixel, component * parameter)


class Starts(Record):
    """Solutions of other pixels that are worth trying in each."""

    count: Array  # (pixel, start) of components; 0 for none
    parameters: Array  # (pixel, start, component * parameter)
    support: Array  # (pixel,) the number of components that the neighbours support; 0 if there is nothing to try


@inner
def _penalty(fitter: Fitter) -> float:
    """Return what a component must take off chi-square: k ln n, by the Bayesian information criterion."""
    bands = fitter.model.bands
    free_parameters = 0
    for i in range(fitter.ranges.low.size):
        if fitter.ranges.low[i] < fitter.ranges.high[i]:
            free_parameters += 1
    channels = weighted_sum(bands.weight, bands.weight)
    return free_parameters * math.log(channels) * bands.sum_inflation


@inner
def _are_distinct_lines(fitter: Fitter) -> bool:
    """Return whether all components of `trial` are lines, and differ from each other in velocity or in width.

    Two that differ only in tau mimic unequal excitation, and inflate N.
    """
    trial = fitter.descent.trial
    size = fitter.model.emitter.size
    for first in range(0, fitter.descent.size[0], size):
        if misplaced(fitter.model.bands, fitter.ranges, trial[first:]):
            return False
        for other in range(0, first, size):
            narrow = min(trial[first + SIGMA], trial[other + SIGMA])
            broad = max(trial[first + SIGMA], trial[other + SIGMA])
            apart = abs(trial[first + VELOCITY] - trial[other + VELOCITY])
            if not (apart > narrow or broad > _DISTINCT_WIDTHS * narrow):
                return False
    return True


@inner
def _nearest(parameters: Array, count: int, size: int, velocity: float) -> int:
    """Return the component that is the fewest of its own sigmas from a velocity."""
    nearest = 0
    least_distance = np.inf
    for component in range(count):
        first = component * size
        distance = abs(parameters[first + VELOCITY] - velocity) / parameters[first + SIGMA]
        if distance < least_distance:
            nearest = component
            least_distance = distance
    return nearest


@inner
def _fit_one_more(fitter: Fitter, count: int, peak: Match, goal: float, try_both: bool) -> float:
    """Fit the `count` accepted components and one more. Leave that fit as the candidate, and return its chi-square.

    There are two starts: a new component at the residual's peak, and the one nearest to that split in half.
    Without `try_both`, the second is spared if the first comes below the goal.
    """
    trial = fitter.descent.trial
    size = fitter.model.emitter.size
    nearest = _nearest(fitter.accepted, count, size, peak.velocity)
    parameters = fitter.accepted[nearest * size :]
    sign = parameters[AMPLITUDE]
    velocity = parameters[VELOCITY]
    sigma = parameters[SIGMA]
    best_chi2 = np.inf
    for split in (False, True):
        copy_values(fitter.accepted, trial, count * size)
        if split:
            start_component(fitter, nearest, sign, velocity - _SPLIT * sigma, _SPLIT * sigma)
            start_component(fitter, count, sign, velocity + _SPLIT * sigma, _SPLIT * sigma)
        else:
            start_component(fitter, nearest, sign, velocity, sigma)
            start_component(fitter, count, peak.snr, peak.velocity, peak.sigma)
        trial[nearest * size + TAU] = min(parameters[TAU], _THICKEST_START * fitter.ranges.typical_tau)
        set_limits(fitter, count + 1)
        chi2 = descend(fitter, 2 * TOLERANCE, min(goal, best_chi2))
        if chi2 < best_chi2 and _are_distinct_lines(fitter):
            best_chi2 = chi2
            copy_values(trial, fitter.candidate, (count + 1) * size)
        if best_chi2 < goal and not try_both:
            break
    return best_chi2


@inner
def _store_by_strength(source: Array, count: int, size: int, target: Array) -> None:
    """Copy `count` components of `size` parameters each, in order of falling area."""
    for first in range(0, count * size, size):
        area = abs(source[first + AMPLITUDE] * source[first + SIGMA])
        rank = 0
        for other in range(0, count * size, size):
            other_area = abs(source[other + AMPLITUDE] * source[other + SIGMA])
            if other_area > area or (other_area == area and other < first):
                rank += 1
        copy_values(source[first:], target[rank * size :], size)


@inner
def _is_more_than_a_patch(fitter: Fitter, count: int, share: float, excess: float, empty_chi2: float) -> bool:
    """Return whether the candidate explains much, or a little that stands apart, or nearly all that was wrong.

    No real line is quite Gaussian and in LTE, and components that only patch that up give wild columns.

    count: the candidate's components. share: of the line's power that its last one explains.
    excess: `Verdict.excess` without that one.
    """
    candidate = fitter.candidate
    size = fitter.model.emitter.size
    newest = candidate[(count - 1) * size :]
    stands_apart = True
    for first in range(0, (count - 1) * size, size):
        apart = abs(candidate[first + VELOCITY] - newest[VELOCITY])
        stands_apart &= apart > 2 * (candidate[first + SIGMA] + newest[SIGMA])
    if share > (_NEGLIGIBLE_SHARE if stands_apart else POOR_FIT_SHARE):
        return True
    evaluate(fitter.model, candidate, count, ALL)
    return judge_residual(fitter, empty_chi2).excess - 1 <= _EXCESS_LEFT * (excess - 1)


@formula
def _second_component_flags(chi2: float, chi2_of_two: float, empty_chi2: float) -> int:
    """Return the flags of a fit that may have only one component, where a second is significant."""
    share = (chi2 - chi2_of_two) / empty_chi2
    if not share > _NEGLIGIBLE_SHARE:
        return 0
    if share > POOR_FIT_SHARE or chi2 > 2 * chi2_of_two:
        return flags.SECOND_COMPONENT | flags.POOR_FIT
    return flags.SECOND_COMPONENT


@inner
def _add_components(fitter: Fitter, finder: MatchedFilter, most: int, empty_chi2: float) -> tuple[int, int]:
    """Accept the one component in `trial`, and more while they are significant. Return their number, and flags.

    If at `most` one is allowed, a second is still tried, for the sake of the flags.
    """
    model = fitter.model
    size = model.emitter.size
    model_error = MODEL_VARIANCE * empty_chi2
    count = 1
    copy_values(fitter.descent.trial, fitter.accepted, size)
    while count < max(most, 2):
        chi2 = evaluate(model, fitter.accepted, count, ALL)
        excess = judge_residual(fitter, empty_chi2).excess
        peak = find_line(model.bands, finder, model.rows[RESIDUAL])
        if not (excess > 1 or peak.snr**2 > _WORTH_ANOTHER**2 + model_error):
            break
        goal = chi2 - _penalty(fitter) - model_error
        new_chi2 = _fit_one_more(fitter, count, peak, goal, most > 1)
        if not new_chi2 < goal:
            break
        if most == 1:
            return 1, _second_component_flags(chi2, new_chi2, empty_chi2)
        if not _is_more_than_a_patch(fitter, count + 1, (chi2 - new_chi2) / empty_chi2, excess, empty_chi2):
            break
        count += 1
        copy_values(fitter.candidate, fitter.accepted, count * size)
    return count, 0


@inner
def _count_cost(fitter: Fitter, count: int, support: int, empty_chi2: float) -> float:
    """Return the penalty on chi-square for `count` components.

    It is lower for those that the neighbours support, since there was no search to allow for.
    """
    supported = min(count, support) * (_SUPPORTED_PENALTY * fitter.model.bands.sum_inflation)
    searched = max(count - support, 0) * _penalty(fitter)
    return supported + searched + count * MODEL_VARIANCE * empty_chi2


@inner
def _thickness_cost(fitter: Fitter, parameters: Array, count: int) -> float:
    """Return the penalty on chi-square for optical depths above the usual.

    A faint, opaque component can stand in for any flaw in the hyperfine pattern, and would outweigh all others.
    """
    size = fitter.model.emitter.size
    usual = THICKEST_USUAL * fitter.ranges.typical_tau
    cost = 0.0
    for tau in range(TAU, count * size, size):
        cost += 4 * math.log1p((parameters[tau] / usual) ** 2)
    return cost * fitter.model.bands.sum_inflation


@inner
def _try_starts(fitter: Fitter, starts: Starts, pixel: int, count: int, empty_chi2: float) -> int:
    """Replace the accepted fit by that from any start whose penalised chi-square is lower. Return its components."""
    trial = fitter.descent.trial
    size = fitter.model.emitter.size
    support = starts.support[pixel]
    least_cost = evaluate(fitter.model, fitter.accepted, count, ALL)
    least_cost += _count_cost(fitter, count, support, empty_chi2)
    least_cost += _thickness_cost(fitter, fitter.accepted, count)
    for start in range(starts.count.shape[1]):
        start_count = starts.count[pixel, start]
        if not start_count:
            continue
        copy_values(starts.parameters[pixel, start], trial, start_count * size)
        set_limits(fitter, start_count)
        cost = _count_cost(fitter, start_count, support, empty_chi2)
        cost += descend(fitter, 4 * TOLERANCE, least_cost - cost)
        cost += _thickness_cost(fitter, trial, start_count)
        if cost < least_cost and _are_distinct_lines(fitter):
            least_cost = cost
            count = start_count
            copy_values(trial, fitter.accepted, count * size)
    return count


@kernel
def find_components(
    fitter: Fitter, finder: MatchedFilter, spectra: Spectra, starts: Starts, components: Components
) -> None:
    """Search every pixel that has no components yet, with no guess. In the others, try the starts."""
    size = fitter.model.emitter.size
    most = components.parameters.shape[1] // size
    bits = spectra.bits
    for pixel in range(bits.size):
        count = components.count[pixel]
        if bits[pixel] & SKIPPED or (count and not starts.support[pixel]):
            continue
        fix_given_tex(fitter.model, spectra.contrast[pixel])
        if count:
            empty_chi2 = load_spectrum(fitter.model, spectra.kelvins[pixel], spectra.noise[pixel])
            copy_values(components.parameters[pixel], fitter.accepted, count * size)
            count = _try_starts(fitter, starts, pixel, count, empty_chi2)
        else:
            match, empty_chi2 = load_and_find(fitter.model, finder, spectra, pixel)
            if bits[pixel] & SKIPPED:
                continue
            start_component(fitter, 0, match.snr, match.velocity, match.sigma)
            set_limits(fitter, 1)
            descend(fitter, TOLERANCE, np.inf)
            count, new_bits = _add_components(fitter, finder, most, empty_chi2)
            bits[pixel] |= new_bits
        components.count[pixel] = count
        _store_by_strength(fitter.accepted, count, size, components.parameters[pixel])
