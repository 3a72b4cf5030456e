"""The maximum a posteriori (MAP) estimate of a pixel's components, under priors on each one's T_ex and tau.

A prior is a row (3,) for each component: the centre and the width of Student's t in ln |a/tau|, and the value of that
logarithm from `least_contrast`. With a `Comparison`, only its sums count as data.
"""

import math

from ...jit import Array, inner
from ...model.emitters import AMPLITUDE, TAU
from ...model.products import normal_equations
from ...model.spectrum import ALL, evaluate
from ...numerics.algebra import add_product, copy_into, copy_values
from ...numerics.descent import advance, begin, invert_hessian, least_chi2
from ...physics.column import Conditions
from .least_squares import TOLERANCE, Fitter, component_count, set_limits, set_max_steps
from .priors import FALL_WIDTH, SEEN_SHARE, STUDENT_FREEDOM, THICKEST_USUAL
from .ratios import Comparison, linearise_sums
from .solutions import Solutions, store_solution

# Columns of a component's prior.
_CENTRE, _WIDTH, _LEAST = range(3)
# In place of the component whose prior is left out.
_NONE = -1
# The prior is in logarithms, so a and tau must not come near 0 in one step. They may lose this fraction.
MOST_SHRINKING = 0.7
_LEAST_REMAINING = 0.3
# A component is in a tail of its prior from this many widths on.
_TAIL_WIDTHS = 3
# It is not moved to the prior's centre if it would have to absorb more than this fraction there.
_MOST_ABSORBED = 0.9


@inner
def linearise_data(fitter: Fitter, comparison: Comparison | None, conditions: Conditions, only: int) -> float:
    """Fill the descent's Hessian and gradient at `trial` from the data alone, and return their chi-square.

    only: as for `evaluate`.
    """
    if comparison is not None:
        return linearise_sums(fitter, comparison, conditions)
    descent = fitter.descent
    count = component_count(fitter)
    chi2 = evaluate(fitter.model, descent.trial, count, only)
    normal_equations(fitter.model, count, only, descent.hessian, descent.gradient)
    return chi2


@inner
def add_priors(fitter: Fitter, priors: Array, skipped: int, weight: float, hessian: Array, gradient: Array) -> float:
    """Add the priors at `trial` to normal equations, as reweighted least squares. Return their part of chi-square.

    They are Student's t in z = (ln |a/tau| - centre)/width, half a Gaussian below the least contrast, and
    1/(1 + (tau/usual)^2).

    priors: (component, 3). skipped: a component whose priors are left out, or a negative number.
    weight: of the priors against the data's chi-square, which counts correlated channels as independent.
    """
    size = fitter.model.emitter.size
    trial = fitter.descent.trial
    usual_tau = THICKEST_USUAL * fitter.ranges.typical_tau
    penalty = 0.0
    for component in range(component_count(fitter)):
        if component == skipped:
            continue
        a = component * size + AMPLITUDE
        tau = component * size + TAU
        width = priors[component, _WIDTH]
        log_contrast = math.log(abs(trial[a]) / trial[tau])
        z = (log_contrast - priors[component, _CENTRE]) / width
        shortfall = min(log_contrast - priors[component, _LEAST], 0.0) / FALL_WIDTH
        # Half the first and second derivatives of the penalty by the logarithm of the contrast.
        student_weight = weight * (STUDENT_FREEDOM + 1) / (STUDENT_FREEDOM + z * z) / width
        slope = student_weight * z + weight * shortfall / FALL_WIDTH
        curvature = student_weight / width
        if shortfall < 0:
            curvature += weight / FALL_WIDTH**2
        by_a = 1 / trial[a]
        by_tau = -1 / trial[tau]
        hessian[a, a] += curvature * by_a * by_a
        hessian[tau, tau] += curvature * by_tau * by_tau
        hessian[a, tau] += curvature * by_a * by_tau
        hessian[tau, a] = hessian[a, tau]
        gradient[a] -= slope * by_a
        gradient[tau] -= slope * by_tau
        penalty += weight * ((STUDENT_FREEDOM + 1) * math.log1p(z * z / STUDENT_FREEDOM) + shortfall * shortfall)

        tau_weight = 2 * weight / (usual_tau * usual_tau + trial[tau] * trial[tau])
        hessian[tau, tau] += tau_weight
        gradient[tau] -= tau_weight * trial[tau]
        penalty += 2 * weight * math.log1p((trial[tau] / usual_tau) ** 2)
    return penalty


@inner
def _descend(fitter: Fitter, comparison: Comparison | None, conditions: Conditions, priors: Array) -> float:
    """Descend from `trial` under the priors. Return the data's chi-square, and leave their equations at `trial`."""
    descent = fitter.descent
    size = fitter.model.emitter.size
    weight = fitter.model.bands.sum_inflation
    n = descent.size[0]
    for first in range(0, n, size):
        # A component that least squares left thin starts nearer to its prior.
        likely_tau = abs(descent.trial[first + AMPLITUDE]) * math.exp(-priors[first // size, _CENTRE])
        if not descent.trial[first + TAU] > 0.01 * likely_tau:
            descent.trial[first + TAU] = 0.5 * likely_tau
    begin(descent)
    goes_on = True
    while True:
        chi2 = linearise_data(fitter, comparison, conditions, ALL)
        if not goes_on:
            return chi2
        penalised = chi2 + add_priors(fitter, priors, _NONE, weight, descent.hessian, descent.gradient)
        set_max_steps(fitter)
        for first in range(0, n, size):
            tau = first + TAU
            descent.low[tau] = _LEAST_REMAINING * min(descent.trial[tau], descent.best[tau])
            descent.max_step[first + AMPLITUDE] = MOST_SHRINKING * abs(descent.best[first + AMPLITUDE])
        goes_on = advance(descent, penalised, TOLERANCE * weight)
        if not goes_on and penalised == least_chi2(descent):
            # The last evaluation was the best, so taking the priors out again spares another.
            copy_values(descent.best, descent.trial, n)
            add_priors(fitter, priors, _NONE, -weight, descent.hessian, descent.gradient)
            return chi2


@inner
def _leave_tails(fitter: Fitter, priors: Array) -> bool:
    """Move each component that is far from its prior's centre there, at equal brightness. Return whether any was."""
    size = fitter.model.emitter.size
    seen_per_tau = SEEN_SHARE / fitter.ranges.typical_tau
    moved = False
    for component in range(component_count(fitter)):
        parameters = fitter.descent.trial[component * size :]
        excess = math.log(abs(parameters[AMPLITUDE]) / parameters[TAU]) - priors[component, _CENTRE]
        absorbed = -math.expm1(-seen_per_tau * parameters[TAU]) * math.exp(excess)
        if abs(excess) > _TAIL_WIDTHS * priors[component, _WIDTH] and absorbed < _MOST_ABSORBED:
            tau = -math.log1p(-absorbed) / seen_per_tau
            parameters[AMPLITUDE] = parameters[AMPLITUDE] * tau / parameters[TAU] * math.exp(-excess)
            parameters[TAU] = tau
            moved = True
    return moved


@inner
def find_map_estimate(
    fitter: Fitter, comparison: Comparison | None, conditions: Conditions, priors: Array, count: int
) -> float:
    """Move the first `count` components of `trial` to their MAP estimate, and return the data's chi-square.

    The descent is left with the data's equations there. Heavy tails allow two optima, so one in a tail of a prior is
    compared with that near its centre.
    """
    descent = fitter.descent
    set_limits(fitter, count)
    chi2 = _descend(fitter, comparison, conditions, priors)
    first_cost = least_chi2(descent)
    copy_values(descent.trial, fitter.first_optimum, descent.size[0])
    if not _leave_tails(fitter, priors):
        return chi2
    set_limits(fitter, count)
    chi2 = _descend(fitter, comparison, conditions, priors)
    if least_chi2(descent) < first_cost + TOLERANCE:
        return chi2
    copy_values(fitter.first_optimum, descent.trial, descent.size[0])
    set_limits(fitter, count)
    return _descend(fitter, comparison, conditions, priors)


@inner
def store_map_estimate(fitter: Fitter, priors: Array, excess: float, solutions: Solutions, pixel: int) -> bool:
    """Store the MAP estimate, with its covariance in the Laplace approximation. Return False if that is singular.

    excess: `Verdict.excess`, by which the data's part of the covariance is raised.
    """
    descent = fitter.descent
    n = descent.size[0]
    weight = fitter.model.bands.sum_inflation
    covariance = solutions.covariance[pixel]
    table = fitter.table
    copy_into(descent.hessian, table, n)
    add_priors(fitter, priors, _NONE, weight, table, table[n])
    is_regular = invert_hessian(descent, table)
    store_solution(fitter, False, solutions, pixel)
    # The priors' part of the Hessian takes the place of J^T C J in their part of the covariance.
    for i in range(n):
        for j in range(n):
            table[i, j] = weight * (table[i, j] - descent.hessian[i, j])
            covariance[i, j] *= excess
    add_product(descent.inverse, table, descent.inverse, n, covariance[:n, :n])
    # The descent's last step was not taken; where it is short, it is a better estimate.
    for i in range(n):
        if abs(descent.step[i]) < 0.1 * descent.max_step[i]:
            stepped = descent.trial[i] + descent.step[i]
            solutions.parameters[pixel, i] = min(max(stepped, descent.low[i]), descent.high[i])
    return is_regular
