"""Least squares for all members at once, with their ties and priors."""

import math

import numpy as np

from ...jit import Array, inner
from ...model.emitters import OPACITY, SIGMA, VELOCITY
from ...model.products import normal_equations
from ...model.spectrum import ALL
from ...numerics.descent import advance, begin, least_chi2
from .outliers import EXACT, LOOSEST, find_tolerance, mask_outliers, read_residual, robust_cost, trust_all, weigh_down
from .state import (
    CENTRE,
    CLOUD,
    COLUMN,
    TEMPERATURE,
    WIDTH,
    FitState,
    copy_members,
    evaluate_gas,
    pick_lines,
    species_of,
)

# The longest step of each parameter; that of the velocity is in sigmas.
_REACH = np.array([1.0, 0.5, 1.5, 0.5, 0.5])
# In chi-square.
ROUGH, _FINE = 1.0, 0.02
_OPAQUE = 30.0
_MOST_MASKS, _MOST_WARMINGS = 4, 3


@inner
def _is_tied(gas: FitState, member: int, other: int, parameter: int) -> bool:
    """Members of one cloud share all that the config does not set apart."""
    own, theirs = species_of(gas, member), species_of(gas, other)
    if gas.members[member, CLOUD] != gas.members[other, CLOUD]:
        return False
    if parameter == COLUMN:
        return not np.isnan(gas.line_list.log_ratio[own] + gas.line_list.log_ratio[theirs])
    low, high = gas.limits[:, 0, parameter], gas.limits[:, 1, parameter]
    return bool(low[own] == low[theirs] and high[own] == high[theirs])


@inner
def _follow(gas: FitState) -> None:
    """Set the members from the descent's trial."""
    size, ratios = gas.model.emitter.size, gas.line_list.log_ratio
    for i in range(gas.count[0] * size):
        member, leader, value = i // size, gas.leader[i] // size, gas.descent.trial[gas.leader[i]]
        if i % size == COLUMN and leader != member:
            value += ratios[species_of(gas, member)] - ratios[species_of(gas, leader)]
        gas.members[member, i % size] = value


@inner
def prepare(gas: FitState) -> None:
    """Set the ties, the descent and the model's lines from the members."""
    descent, size = gas.descent, gas.model.emitter.size
    descent.size[0] = gas.count[0] * size
    for i in range(descent.size[0]):
        member, parameter, leader = i // size, i % size, 0
        while leader < member and not _is_tied(gas, member, leader, parameter):
            leader += 1
        limits, gas.leader[i] = gas.limits[species_of(gas, member)], leader * size + parameter
        descent.trial[i], descent.low[i] = gas.members[member, parameter], limits[0, parameter]
        descent.high[i] = limits[int(leader == member), parameter]
        descent.max_step[i] = _REACH[parameter] * (
            math.exp(gas.members[member, SIGMA]) if parameter == VELOCITY else 1.0
        )
    begin(descent)
    _follow(gas)
    pick_lines(gas)


@inner
def fold(gas: FitState, values: Array) -> None:
    """Turn slopes by the model's parameters, sigma and ln(N/sigma), into those by the descent's."""
    size = gas.model.emitter.size
    for member in range(gas.count[0]):
        at = member * size
        values[at + SIGMA] = values[at + SIGMA] * gas.shapes[member, SIGMA] - values[at + COLUMN]
    for i in range(gas.count[0] * size):
        if gas.leader[i] != i:
            values[gas.leader[i]] += values[i]
            values[i] = 0.0


@inner
def fold_both(gas: FitState, matrix: Array) -> None:
    n = gas.descent.size[0]
    for i in range(n):
        fold(gas, matrix[i])
    for i in range(n):
        for j in range(i):
            matrix[i, j], matrix[j, i] = matrix[j, i], matrix[i, j]
    for i in range(n):
        fold(gas, matrix[i])


@inner
def prior_precision(gas: FitState, index: int) -> float:
    """In units of the fit's own chi-square, which counts correlated channels as independent."""
    size = gas.model.emitter.size
    return gas.model.bands.sum_inflation / gas.members[index // size, WIDTH + index % size] ** 2


@inner
def _doubt_opacity(gas: FitState, member: int) -> float:
    """A prior against extreme tau, since cold, opaque gas mimics any lines of equal height. Returns chi-square."""
    model, bands, top = gas.model, gas.sky.shape[1], -1
    for line in range(model.lines.first[member * bands], model.lines.first[(member + 1) * bands]):
        top = line if model.terms[line, OPACITY, 0] > (model.terms[top, OPACITY, 0] if top >= 0 else _OPAQUE) else top
    if top < 0:
        return 0.0
    terms, at, precision = model.terms[top, OPACITY], member * model.emitter.size, model.bands.sum_inflation / 2
    excess = math.log(terms[0] / _OPAQUE)
    for i in (COLUMN, TEMPERATURE):
        gas.descent.gradient[at + i] -= precision * excess * terms[1 + i] / terms[0]
        for j in (COLUMN, TEMPERATURE):
            gas.descent.hessian[at + i, at + j] += precision * (terms[1 + i] / terms[0]) * (terms[1 + j] / terms[0])
    return precision * excess * excess


@inner
def linearise(gas: FitState) -> float:
    """Fill the descent's curvature and slope at the members, and return chi-square with the priors."""
    descent, size, chi2 = gas.descent, gas.model.emitter.size, evaluate_gas(gas)
    normal_equations(gas.model, gas.count[0], ALL, descent.hessian, descent.gradient)
    for member in range(gas.count[0]):
        chi2 += _doubt_opacity(gas, member)
    fold(gas, descent.gradient)
    fold_both(gas, descent.hessian)
    for i in range(descent.size[0]):
        if descent.low[i] < descent.high[i]:
            own, precision = gas.members[i // size], prior_precision(gas, i)
            away = own[i % size] - own[CENTRE + i % size]
            descent.hessian[i, i] += precision
            descent.gradient[i] -= precision * away
            chi2 += precision * away * away
    return chi2


@inner
def descend(gas: FitState, tolerance: float) -> None:
    """Fit with the weights as they are, and leave the model and the residual at the solution."""
    prepare(gas)
    chi2 = linearise(gas)
    while advance(gas.descent, chi2, max(tolerance, 2e-6 * chi2)):
        _follow(gas)
        chi2 = linearise(gas)
    if tolerance < ROUGH or chi2 > least_chi2(gas.descent):
        _follow(gas)
        linearise(gas)
    read_residual(gas)


@inner
def refresh(gas: FitState) -> None:
    """The residual of the members as they are."""
    prepare(gas)
    evaluate_gas(gas)
    read_residual(gas)


@inner
def _tighten(gas: FitState) -> tuple[float, int]:
    """Fit under ever stricter weights, and then under masks. Returns the tolerance, and how much is masked."""
    tolerance, masked = LOOSEST, -1
    for _ in range(3):
        weigh_down(gas, tolerance)
        descend(gas, ROUGH)
        needed = find_tolerance(gas)
        if needed < 0.02 or needed > 0.6 * tolerance:
            break
        tolerance = max(needed, tolerance / 3)
    for _ in range(_MOST_MASKS):
        tolerance, before = find_tolerance(gas), masked
        masked = mask_outliers(gas, tolerance, math.exp(gas.members[0, SIGMA]))
        if abs(masked - before) <= 0.03 * masked and before >= 0:
            break
        descend(gas, _FINE)
        if masked == 0:
            break
    return tolerance, masked


@inner
def _try_again(gas: FitState, tolerance: float, warmer: int) -> float:
    """Keep the better of this fit and another: with one member warmer, or, for -1, from plain least squares."""
    cost = robust_cost(gas, max(tolerance, EXACT))
    copy_members(gas.members, gas.saved[0], gas.count[0])
    if warmer < 0:
        trust_all(gas)
        descend(gas, ROUGH)
    else:
        gas.members[warmer, TEMPERATURE] += 0.9
        gas.members[warmer, COLUMN] += 0.6
        refresh(gas)
    other = _tighten(gas)[0]
    if robust_cost(gas, max(tolerance, EXACT)) < cost + (1.0 if warmer < 0 else -10.0):
        return other
    copy_members(gas.saved[0], gas.members, gas.count[0])
    remask(gas, tolerance)
    return tolerance


@inner
def settle(gas: FitState, thorough: bool) -> float:
    """Fit from the members and their residual as they are. Returns the tolerance.

    Masks can hide a flaw of the start: the flat top of a thick line, or the high lines of gas that is warmer than its
    opaque ones show. So where they cover part of the model, a thorough fit tries other starts.
    """
    tolerance, masked = _tighten(gas)
    for member in range(-1, gas.count[0] if thorough and masked > 3 else -1):
        index = member * gas.model.emitter.size + TEMPERATURE
        if member < 0 or (tolerance > EXACT and gas.descent.low[index] < gas.descent.high[index]):
            for _ in range(1 if member < 0 else _MOST_WARMINGS):
                before, tolerance = gas.members[max(member, 0), TEMPERATURE], _try_again(gas, tolerance, member)
                if gas.members[max(member, 0), TEMPERATURE] < before + 0.1:
                    break
    return tolerance


@inner
def remask(gas: FitState, tolerance: float) -> None:
    """Go back to members that were settled before."""
    refresh(gas)
    mask_outliers(gas, tolerance, math.exp(gas.members[0, SIGMA]))
    descend(gas, _FINE)
