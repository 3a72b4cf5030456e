"""The likelihood of each component along tau, with all else refitted: what a posterior needs of the spectrum.

The fit is first settled under a prior on each T_ex. From there one tau at a time is stepped up and down, with the
other components following to first order. At each node the remaining parameters are taken as Gaussian.
"""

import math

import numpy as np

from ...jit import Array, Record, inner, kernel
from ...model.emitters import AMMONIA, AMPLITUDE, BOLTZMANN, SIGMA, TAU, VELOCITY
from ...model.products import normal_equations
from ...model.spectrum import ALL, evaluate, load_spectrum, set_aside
from ...numerics.algebra import add_product, copy_into, copy_values, quadratic_form, sweep
from ...numerics.descent import advance, begin, invert_hessian, least_chi2
from ...physics import flags
from ...physics.column import Conditions, conditions_at
from .best_fit import limit_flags, may_be_blend, shadowed
from .components import Components
from .least_squares import TOLERANCE, Fitter, Spectra, set_limits, set_reach
from .priors import FALL_WIDTH, SEEN_SHARE, STUDENT_FREEDOM, THICKEST_USUAL
from .ratios import Comparison, linearise_sums
from .residuals import judge_residual, weigh_groups
from .solutions import Solutions, store_solution

# Columns of a node: tau; chi-square, a, sigma and NH3's Boltzmann factor; their slopes with tau; the variances of
# the last three at this tau; the covariance of a and sigma; -2 ln of the room that velocity and ln sigma have; and
# half the second derivative of chi-square.
DEPTH, VALUES, SLOPES, VARIANCES, COVARIANCE, OCCAM, CURVATURE, COLUMNS = 0, 1, 5, 9, 12, 13, 14, 15
NODES_A_SIDE = 7
# A walk ends once chi-square has risen by this. A step is so many errors long, and at most this in ln(tau + scale).
_FAR_ENOUGH, _STEP_SIGMAS, _LONGEST_STEP = 16.0, 4.5, 0.7
# The relative error below which the posterior is taken to be Gaussian.
_GAUSSIAN = 0.06
# Rows of `Fitter.spare`.
_SETTLED, _POSITION, _TANGENT = range(3)


class Ridges(Record):
    """Arrays run over the components of all pixels, in one row."""

    prior: Array  # (component, 3): the centre and the width of ln |a/tau|, and its `least_contrast`
    nodes: Array  # (component, node, COLUMNS), NaN on entry; the middle one is the settled fit, and may be the only one
    scale: Array  # (component,) the tau from which the line saturates
    blend: Array  # (component,) whether a thinner blend would look the same
    table: Array  # scratch space, (parameter + 1, parameter + 1)
    tempering: Array  # scratch space: what correlated noise and misfit do to the variances of tau, a and the factor


@inner
def _equations(fitter: Fitter, comparison: Comparison | None, at: Conditions, ridges: Ridges, only: int) -> float:
    if comparison is not None:
        return linearise_sums(fitter, comparison, at, ridges.table)
    model, descent = fitter.model, fitter.descent
    chi2 = evaluate(model, descent.trial, descent.size[0] // model.emitter.size, only)
    normal_equations(model, descent.size[0] // model.emitter.size, only, descent.hessian, descent.gradient)
    return chi2


@inner
def _add_priors(fitter: Fitter, prior: Array, skipped: int, weight: float, curvature: Array, slope: Array) -> float:
    """Student's t in z = (ln |a/tau| - centre)/width, and the falls towards low contrast and towards high tau.

    They enter as reweighted least squares. Returns their part of chi-square.
    """
    size, trial, penalty = fitter.model.emitter.size, fitter.descent.trial, 0.0
    for component in range(fitter.descent.size[0] // size):
        if component != skipped:
            a, tau, width = component * size + AMPLITUDE, component * size + TAU, prior[component, 1]
            contrast = math.log(abs(trial[a]) / trial[tau])
            z, fall = (contrast - prior[component, 0]) / width, min(contrast - prior[component, 2], 0.0) / FALL_WIDTH
            pull = weight * (STUDENT_FREEDOM + 1) / (STUDENT_FREEDOM + z * z) / width
            force, stiffness = pull * z + weight * fall / FALL_WIDTH, pull / width + weight * (fall < 0) / FALL_WIDTH**2
            by_a, by_tau = 1 / trial[a], -1 / trial[tau]
            curvature[a, a] += stiffness * by_a * by_a
            curvature[tau, tau] += stiffness * by_tau * by_tau
            curvature[a, tau] = curvature[tau, a] = curvature[a, tau] + stiffness * by_a * by_tau
            slope[a] -= force * by_a
            slope[tau] -= force * by_tau
            penalty += weight * ((STUDENT_FREEDOM + 1) * math.log1p(z * z / STUDENT_FREEDOM) + fall * fall)
            usual = THICKEST_USUAL * fitter.ranges.typical_tau
            pull = 2 * weight / (usual * usual + trial[tau] * trial[tau])
            curvature[tau, tau] += pull
            slope[tau] -= pull * trial[tau]
            penalty += 2 * weight * math.log1p((trial[tau] / usual) ** 2)
    return penalty


@inner
def _descend(fitter: Fitter, comparison: Comparison | None, at: Conditions, ridges: Ridges, prior: Array) -> float:
    """Descend from `trial` under the priors. Returns the data's chi-square, with their equations at `trial`."""
    descent, size, weight = fitter.descent, fitter.model.emitter.size, fitter.model.bands.sum_inflation
    for tau in range(TAU, descent.size[0], size):
        likely = abs(descent.trial[tau - TAU + AMPLITUDE]) * math.exp(-prior[tau // size, 0])
        descent.trial[tau] = descent.trial[tau] if descent.trial[tau] > 0.01 * likely else 0.5 * likely
    begin(descent)
    going = True
    while True:
        chi2 = _equations(fitter, comparison, at, ridges, ALL)
        if not going:
            return chi2
        total = chi2 + _add_priors(fitter, prior, ALL, weight, descent.hessian, descent.gradient)
        set_reach(fitter)
        for tau in range(TAU, descent.size[0], size):
            # The prior is in logarithms, so neither may come near 0 in one step.
            descent.low[tau] = 0.3 * min(descent.trial[tau], descent.best[tau])
            descent.max_step[tau - TAU + AMPLITUDE] = 0.7 * abs(descent.best[tau - TAU + AMPLITUDE])
        going = advance(descent, total, TOLERANCE * weight)
        if not going and total == least_chi2(descent):
            copy_values(descent.best, descent.trial, descent.size[0])
            _add_priors(fitter, prior, ALL, -weight, descent.hessian, descent.gradient)
            return chi2


@inner
def _leave_tails(fitter: Fitter, prior: Array) -> bool:
    """Move each component that is far from its prior's centre there, at equal brightness. Returns whether any was."""
    trial, size, moved = fitter.descent.trial, fitter.model.emitter.size, False
    for component in range(fitter.descent.size[0] // size):
        own, per_tau = trial[component * size :], SEEN_SHARE / fitter.ranges.typical_tau
        excess = math.log(abs(own[AMPLITUDE]) / own[TAU]) - prior[component, 0]
        absorbed = -math.expm1(-per_tau * own[TAU]) * math.exp(excess)
        if abs(excess) > 3 * prior[component, 1] and absorbed < 0.9:
            tau = -math.log1p(-absorbed) / per_tau
            own[AMPLITUDE], own[TAU], moved = own[AMPLITUDE] * tau / own[TAU] * math.exp(-excess), tau, True
    return moved


@inner
def _settle(
    fitter: Fitter, comparison: Comparison | None, at: Conditions, ridges: Ridges, prior: Array, count: int
) -> float:
    """As `_descend`. Heavy tails allow two optima, so one in a tail is compared with that near the centre."""
    descent, first, chi2 = fitter.descent, np.inf, np.inf
    for attempt in range(3):
        set_limits(fitter, count)
        chi2 = _descend(fitter, comparison, at, ridges, prior)
        if attempt == 0:
            first = least_chi2(descent)
            copy_values(descent.trial, fitter.spare[_SETTLED], descent.size[0])
            if not _leave_tails(fitter, prior):
                break
        elif attempt == 1 and not least_chi2(descent) < first + TOLERANCE:
            copy_values(fitter.spare[_SETTLED], descent.trial, descent.size[0])
        else:
            break
    return chi2


@inner
def _store(fitter: Fitter, ridges: Ridges, prior: Array, excess: float, out: Solutions, pixel: int) -> bool:
    """With the priors' share of the covariance. Leaves J^T C J in the descent's scratch. False if it is singular."""
    descent, table, n, weight = fitter.descent, ridges.table, fitter.descent.size[0], fitter.model.bands.sum_inflation
    copy_into(descent.hessian, table, n)
    _add_priors(fitter, prior, ALL, weight, table, table[n])
    solved = invert_hessian(descent, table)
    copy_values(descent.step, fitter.spare[_TANGENT], n)
    store_solution(fitter, 0, out, pixel)
    for i in range(n):
        for j in range(n):
            table[i, j] = weight * (table[i, j] - descent.hessian[i, j])
            out.covariance[pixel, i, j] *= excess
        if abs(fitter.spare[_TANGENT, i]) < 0.1 * descent.max_step[i]:
            out.parameters[pixel, i] = min(
                max(descent.trial[i] + fitter.spare[_TANGENT, i], descent.low[i]), descent.high[i]
            )
    add_product(descent.inverse, table, descent.inverse, n, out.covariance[pixel, :n, :n])
    return solved


@inner
def _eliminate(fitter: Fitter, ridges: Ridges, prior: Array, component: int, chi2: float, node: Array) -> float:
    """Solve for all but the component's tau, without its own prior, and note where its parameters go from here.

    Fills the node's OCCAM. Returns what its velocity, width and amplitude take off chi-square.
    """
    descent, table, n, size = fitter.descent, ridges.table, fitter.descent.size[0], fitter.model.emitter.size
    trial, first, gain = descent.trial, component * size, 0.0
    copy_into(descent.hessian, table, n)
    copy_values(descent.gradient, table[n], n)
    table[n, n], node[OCCAM] = chi2, 0.0
    _add_priors(fitter, prior, component, fitter.model.bands.sum_inflation, table, table[n])
    for i in range(n):
        table[i, n] = table[n, i]
    for turn in range(n):
        i = (first + size + turn) % n
        # The model is linear in the Boltzmann factor, whose likelihood so goes on below 0.
        linear = i == first + BOLTZMANN and size > BOLTZMANN and fitter.model.emitter.kind == AMMONIA
        inside = descent.low[i] < trial[i] < descent.high[i] or (linear and descent.low[i] < descent.high[i])
        descent.free[i] = inside and i != first + TAU and table[i, i] > 1e-7 * descent.hessian[i, i]
        if descent.free[i]:
            gain += table[i, n] ** 2 / table[i, i] if first <= i < first + TAU else 0.0
            if i == first + VELOCITY or i == first + SIGMA:
                node[OCCAM] += math.log(table[i, i] * (trial[i] ** 2 if i == first + SIGMA else 1.0))
            sweep(table, n + 1, i)
    for i in range(first, first + size):
        step, room = table[i, n] if descent.free[i] else 0.0, descent.max_step[i] if i < first + TAU else np.inf
        fitter.spare[_POSITION, i] = trial[i] + min(max(step, -room), room)
        fitter.spare[_TANGENT, i] = -table[i, first + TAU] if descent.free[i] else 0.0
    return gain


@inner
def _temper(fitter: Fitter, ridges: Ridges, first: int, excess: float) -> None:
    """d^T J^T C J d over d^T J^T J d, along the direction d in which the data measure tau, a and the factor."""
    descent, n = fitter.descent, fitter.descent.size[0]
    for kind in range(3):
        own = first + min((TAU, AMPLITUDE, BOLTZMANN)[kind], fitter.model.emitter.size - 1)
        for i in range(n):
            descent.step[i] = -ridges.table[i, own] if descent.free[i] else 1.0 * (i == own)
        ratio = quadratic_form(descent.step[:n], descent.scratch) / quadratic_form(descent.step[:n], descent.hessian)
        ridges.tempering[kind] = excess * (ratio if 0 < ratio < np.inf else fitter.model.bands.sum_inflation)


@inner
def _record(fitter: Fitter, ridges: Ridges, first: int, node: Array) -> None:
    descent, table, n, tempering = fitter.descent, ridges.table, fitter.descent.size[0], ridges.tempering
    node[DEPTH], node[CURVATURE] = descent.trial[first + TAU], table[first + TAU, first + TAU] / tempering[0]
    node[VALUES], node[SLOPES] = table[n, n] / tempering[0], -2 * table[first + TAU, n] / tempering[0]
    for kind in range(3):
        i = first + min((AMPLITUDE, SIGMA, BOLTZMANN)[kind], fitter.model.emitter.size - 1)
        node[VALUES + 1 + kind], node[SLOPES + 1 + kind] = fitter.spare[_POSITION, i], fitter.spare[_TANGENT, i]
        varies = descent.free[i] and (kind < 2 or fitter.model.emitter.kind == AMMONIA)
        node[VARIANCES + kind] = -table[i, i] * tempering[max(kind, 1)] if varies else 0.0
    both = descent.free[first + AMPLITUDE] and descent.free[first + SIGMA]
    node[COVARIANCE] = -table[first + AMPLITUDE, first + SIGMA] * tempering[1] if both else 0.0


@inner
def _move(fitter: Fitter, first: int, change: float) -> None:
    """To the last solution, and on along its tangent by this much of tau; in the logarithms of a and sigma."""
    descent = fitter.descent
    for i in range(first, first + fitter.model.emitter.size):
        value, shift = fitter.spare[_POSITION, i], fitter.spare[_TANGENT, i] * change
        if i == first + AMPLITUDE or i == first + SIGMA:
            shift = value * math.expm1(min(max(shift / value, -1.0), 1.0))
        descent.trial[i] = min(max(value + shift, descent.low[i]), descent.high[i])
    set_reach(fitter)
    descent.max_step[first + AMPLITUDE] = 0.7 * abs(descent.trial[first + AMPLITUDE])


@inner
def _walk(
    fitter: Fitter, comparison: Comparison | None, at: Conditions, ridges: Ridges, row: int, component: int, side: int
) -> None:
    """From the middle node, whose solution is the last one, to one side."""
    first, nodes, scale = component * fitter.model.emitter.size, ridges.nodes[row], ridges.scale[row]
    prior, middle = ridges.prior[row - component :], NODES_A_SIDE
    least, to_the_end = nodes[middle, VALUES], side < 0 and ridges.blend[row]
    for index in range(middle + side, middle + side * (NODES_A_SIDE + 1), side):
        before, node = nodes[index - side], nodes[index]
        step = _STEP_SIGMAS / (math.sqrt(max(before[CURVATURE], 1e-12)) * (before[DEPTH] + scale))
        step = min(step * 1.3 ** (abs(index - middle) - 1), _LONGEST_STEP)
        step = max(step, 0.21 * math.log1p(nodes[middle, DEPTH] / scale)) if to_the_end else step
        tau = min(max((before[DEPTH] + scale) * math.exp(side * step) - scale, 0.0), fitter.ranges.high[TAU])
        if tau == before[DEPTH]:
            return
        change = (before[DEPTH] + scale) * math.log((tau + scale) / (before[DEPTH] + scale))
        for _ in range(4):
            _move(fitter, first, change)
            fitter.descent.trial[first + TAU], change = tau, 0.0
            chi2 = _equations(fitter, comparison, at, ridges, component)
            if _eliminate(fitter, ridges, prior, component, chi2, node) < 2 * ridges.tempering[1]:
                break
        _record(fitter, ridges, first, node)
        node[DEPTH], least = tau if abs(node[VALUES]) < np.inf else np.nan, min(least, node[VALUES])
        if np.isnan(node[DEPTH]) or (node[VALUES] > least + _FAR_ENOUGH and not to_the_end):
            return


@inner
def _is_gaussian(node: Array) -> bool:
    """Whether the data alone fix all so well that no prior and no skew matter."""
    sharp = node[CURVATURE] * (_GAUSSIAN * node[DEPTH]) ** 2 > 1
    sharp &= node[VARIANCES] < (_GAUSSIAN * node[VALUES + 1]) ** 2
    # T_rot goes with the logarithm of the factor.
    return sharp and node[VARIANCES + 2] <= (2 * _GAUSSIAN * node[VALUES + 3]) ** 2


@inner
def _trace(
    fitter: Fitter, comparison: Comparison | None, at: Conditions, ridges: Ridges, row: int, chi2: float, excess: float
) -> None:
    """The ridges of all of a pixel's components, from this row on."""
    descent, size, middle = fitter.descent, fitter.model.emitter.size, ridges.nodes.shape[1] // 2
    count, settled = descent.size[0] // size, fitter.spare[_SETTLED]
    for i in range(descent.size[0]):
        settled[i], descent.low[i] = descent.trial[i], 0.0 if i % size == TAU else descent.low[i]
    for component in range(count):
        first, node = component * size, ridges.nodes[row + component, middle]
        ridges.scale[row + component] = fitter.ranges.typical_tau
        if comparison is not None:
            ridges.scale[row + component] /= fitter.model.emitter.opacity[-1]
        _eliminate(fitter, ridges, ridges.prior[row:], component, chi2, node)
        _temper(fitter, ridges, first, excess)
        _record(fitter, ridges, first, node)
        if middle and (ridges.blend[row + component] or not _is_gaussian(node)):
            set_aside(fitter.model, component, settled[first + AMPLITUDE])
            copy_values(fitter.spare[_POSITION], descent.best, descent.size[0])
            copy_values(fitter.spare[_TANGENT], descent.best_gradient, descent.size[0])
            for side in range(-1, 2, 2):
                _walk(fitter, comparison, at, ridges, row + component, component, side)
                copy_values(descent.best, fitter.spare[_POSITION], descent.size[0])
                copy_values(descent.best_gradient, fitter.spare[_TANGENT], descent.size[0])
            copy_values(settled, descent.trial, descent.size[0])
            if component + 1 < count:
                chi2 = _equations(fitter, comparison, at, ridges, component)


@kernel
def trace_ridges(
    fitter: Fitter,
    comparison: Comparison | None,
    spectra: Spectra,
    conditions: Array,
    found: Components,
    ridges: Ridges,
    out: Solutions,
) -> None:
    """Settle each pixel's components, and fill their ridges. With a comparison, only its sums count as data."""
    row, model = 0, fitter.model
    for pixel in range(found.count.size):
        count, at = found.count[pixel], conditions_at(conditions, pixel)
        if not count:
            continue
        empty_chi2 = load_spectrum(model, spectra.kelvins[pixel], spectra.noise[pixel])
        copy_values(found.parameters[pixel], fitter.descent.trial, count * model.emitter.size)
        chi2 = _settle(fitter, comparison, at, ridges, ridges.prior[row:], count)
        bits, excess = limit_flags(fitter, 1) | (flags.POOR_FIT if shadowed(fitter) else 0), 1.0
        # Two isotopologues are not expected to have the model's shapes.
        if comparison is None or model.bands.file.size == 1:
            out.chi2[pixel], excess, marks = judge_residual(fitter, empty_chi2)
            weigh_groups(fitter, out.groups[pixel])
            bits |= marks
        if model.bands.baseline.size:
            chi2 = _equations(fitter, comparison, at, ridges, ALL)
        if _store(fitter, ridges, ridges.prior[row:], excess, out, pixel) and not bits & flags.NO_SOLUTION:
            for component in range(count):
                sigma = fitter.descent.trial[component * model.emitter.size + SIGMA]
                ridges.blend[row + component] = may_be_blend(fitter.ranges, sigma, empty_chi2)
            _trace(fitter, comparison, at, ridges, row, chi2, excess)
            out.count[pixel] = count
        spectra.bits[pixel] |= bits | (0 if out.count[pixel] else flags.NO_SOLUTION)
        row += count
