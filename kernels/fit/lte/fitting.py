"""The robust MAP estimate of all members at once, with ties and priors, by iteratively reweighted least squares."""

import math

import numpy as np

from ...jit import Array, inner
from ...model.emitters import OPACITY, SIGMA, VELOCITY
from ...model.products import normal_equations
from ...model.spectrum import ALL
from ...numerics.descent import advance, begin, least_chi2
from .outliers import (
    EXACT,
    LOOSEST,
    find_tolerance,
    mask_outliers,
    read_misfit,
    reset_weights,
    restore_weights,
    robust_cost,
    save_weights,
    weigh_down,
)
from .state import (
    CENTRE,
    CLOUD,
    COLUMN,
    TEMPERATURE,
    TOLERANCE,
    WIDTH,
    FitState,
    band_count,
    copy_members,
    evaluate_members,
    first_sigma,
    has_ratio,
    pick_lines,
    species_of,
)

# The longest step of each parameter; that of the velocity is in sigmas.
_MAX_STEPS = np.array([1.0, 0.5, 1.5, 0.5, 0.5])
# The fall in chi-square that is worth another step, in a rough and in a fine fit; and as a fraction of chi-square.
ROUGH = 1.0
_FINE = 0.02
_RELATIVE_PRECISION = 2e-6
# The optical depth from which a prior opposes it.
_OPAQUE = 30.0
# Rounds of smooth weights, and of masks.
_MOST_REWEIGHTINGS = 3
_MOST_MASKS = 4
# The mask is final once the number of its channels changes by under this fraction.
_MASK_CHANGE = 0.03
# With more masked channels than this under the model, a thorough fit tries other starts.
_FEW_MASKED = 3
# A warmer start adds these to ln T and ln N. It is repeated, up to so many times, while ln T rises by the last.
_WARMER = 0.9
_MORE_COLUMN = 0.6
_MOST_WARMINGS = 3
_LEAST_WARMING = 0.1
# What a new fit may add to the robust cost and still be kept: from plain least squares, and from a warmer start.
_PLAIN_ALLOWANCE = 1.0
_WARMER_ALLOWANCE = -10.0
# In place of the member that starts warmer.
_NONE = -1


@inner
def _is_tied(state: FitState, member: int, other: int, parameter: int) -> bool:
    """Return whether two members share a parameter. Those of one cloud share all that the config does not set apart."""
    if state.members[member, CLOUD] != state.members[other, CLOUD]:
        return False
    species = species_of(state, member)
    other_species = species_of(state, other)
    if parameter == COLUMN:
        return has_ratio(state, species, other_species)
    low = state.limits[:, 0, parameter]
    high = state.limits[:, 1, parameter]
    return bool(low[species] == low[other_species] and high[species] == high[other_species])


@inner
def _set_members(state: FitState) -> None:
    """Set the members' parameters from the descent's trial, and from their ties."""
    size = state.model.emitter.size
    log_ratio = state.line_list.log_ratio
    for i in range(state.count[0] * size):
        member = i // size
        parameter = i % size
        leading_member = state.leader[i] // size
        value = state.descent.trial[state.leader[i]]
        if parameter == COLUMN and leading_member != member:
            value += log_ratio[species_of(state, member)] - log_ratio[species_of(state, leading_member)]
        state.members[member, parameter] = value


@inner
def prepare(state: FitState) -> None:
    """Set the ties, the descent and the model's lines from the members."""
    descent = state.descent
    size = state.model.emitter.size
    descent.size[0] = state.count[0] * size
    for member in range(state.count[0]):
        limits = state.limits[species_of(state, member)]
        for parameter in range(size):
            leader = 0
            while leader < member and not _is_tied(state, member, leader, parameter):
                leader += 1
            i = member * size + parameter
            state.leader[i] = leader * size + parameter
            descent.trial[i] = state.members[member, parameter]
            descent.low[i] = limits[0, parameter]
            # The descent takes a parameter that follows another to be fixed.
            descent.high[i] = limits[1, parameter] if leader == member else limits[0, parameter]
            descent.max_step[i] = _MAX_STEPS[parameter]
        descent.max_step[member * size + VELOCITY] *= math.exp(state.members[member, SIGMA])
    begin(descent)
    _set_members(state)
    pick_lines(state)


@inner
def fold(state: FitState, derivatives: Array) -> None:
    """Turn derivatives (parameter,) by the model's parameters into those by the descent's, using the chain rule.

    The model has sigma and ln(N/sigma) where the descent has ln sigma and ln N, and it knows of no ties.
    """
    size = state.model.emitter.size
    for member in range(state.count[0]):
        width = member * size + SIGMA
        derivatives[width] = derivatives[width] * state.shapes[member, SIGMA] - derivatives[member * size + COLUMN]
    for i in range(state.count[0] * size):
        if state.leader[i] != i:
            derivatives[state.leader[i]] += derivatives[i]
            derivatives[i] = 0.0


@inner
def fold_both(state: FitState, matrix: Array) -> None:
    """Apply `fold` to the rows and to the columns of a symmetric matrix (parameter, parameter)."""
    n = state.descent.size[0]
    for i in range(n):
        fold(state, matrix[i])
    for i in range(n):
        for j in range(i):
            matrix[i, j], matrix[j, i] = matrix[j, i], matrix[i, j]
    for i in range(n):
        fold(state, matrix[i])


@inner
def prior_precision(state: FitState, index: int) -> float:
    """Return 1 over the variance of a parameter's prior, scaled to a chi-square that takes channels as independent."""
    size = state.model.emitter.size
    return state.model.bands.sum_inflation / state.members[index // size, WIDTH + index % size] ** 2


@inner
def _add_opacity_prior(state: FitState, member: int) -> float:
    """Add to the normal equations a prior against an extreme tau of a member's thickest line. Return its chi-square.

    Cold, opaque gas mimics any lines of equal height. The prior is half a Gaussian in ln tau, with a variance of 2.
    """
    model = state.model
    bands = band_count(state)
    thickest = -1
    highest_tau = _OPAQUE
    for line in range(model.lines.first[member * bands], model.lines.first[(member + 1) * bands]):
        if model.terms[line, OPACITY, 0] > highest_tau:
            thickest = line
            highest_tau = model.terms[line, OPACITY, 0]
    if thickest < 0:
        return 0.0
    terms = model.terms[thickest, OPACITY]
    tau = terms[0]
    first = member * model.emitter.size
    precision = model.bands.sum_inflation / 2
    excess = math.log(tau / _OPAQUE)
    for i in (COLUMN, TEMPERATURE):
        state.descent.gradient[first + i] -= precision * excess * terms[1 + i] / tau
        for j in (COLUMN, TEMPERATURE):
            state.descent.hessian[first + i, first + j] += precision * (terms[1 + i] / tau) * (terms[1 + j] / tau)
    return precision * excess * excess


@inner
def linearise(state: FitState) -> float:
    """Fill the descent's Hessian and gradient at the members, and return chi-square, all with the priors."""
    descent = state.descent
    size = state.model.emitter.size
    chi2 = evaluate_members(state)
    normal_equations(state.model, state.count[0], ALL, descent.hessian, descent.gradient)
    for member in range(state.count[0]):
        chi2 += _add_opacity_prior(state, member)
    fold(state, descent.gradient)
    fold_both(state, descent.hessian)
    for i in range(descent.size[0]):
        if descent.low[i] < descent.high[i]:
            row = state.members[i // size]
            from_centre = row[i % size] - row[CENTRE + i % size]
            precision = prior_precision(state, i)
            descent.hessian[i, i] += precision
            descent.gradient[i] -= precision * from_centre
            chi2 += precision * from_centre * from_centre
    return chi2


@inner
def descend(state: FitState, least_fall: float) -> None:
    """Fit with the weights as they are, and leave the model and the misfit at the solution.

    least_fall: the fall in chi-square that is worth another step.
    """
    prepare(state)
    chi2 = linearise(state)
    while advance(state.descent, chi2, max(least_fall, _RELATIVE_PRECISION * chi2)):
        _set_members(state)
        chi2 = linearise(state)
    # A rough fit may stay at its last evaluation, if that was the best.
    if least_fall < ROUGH or chi2 > least_chi2(state.descent):
        _set_members(state)
        linearise(state)
    read_misfit(state)


@inner
def refresh(state: FitState) -> None:
    """Fill the misfit of the members as they are."""
    prepare(state)
    evaluate_members(state)
    read_misfit(state)


@inner
def _tighten(state: FitState) -> tuple[float, int]:
    """Fit under ever stricter weights, and then under masks. Return the tolerance, and the count of `mask_outliers`."""
    tolerance = LOOSEST
    for _ in range(_MOST_REWEIGHTINGS):
        weigh_down(state, tolerance)
        descend(state, ROUGH)
        needed = find_tolerance(state)
        if needed < 0.02 or needed > 0.6 * tolerance:
            break
        tolerance = max(needed, tolerance / 3)
    masked = 0
    for round_number in range(_MOST_MASKS):
        masked_before = masked
        tolerance = find_tolerance(state)
        masked = mask_outliers(state, tolerance, first_sigma(state))
        if round_number > 0 and abs(masked - masked_before) <= _MASK_CHANGE * masked:
            break
        descend(state, _FINE)
        if masked == 0:
            break
    return tolerance, masked


@inner
def _restart(state: FitState, tolerance: float, warmer: int) -> float:
    """Fit from another start, keep the better of the two fits, and return its tolerance.

    warmer: the member that starts warmer; or _NONE, to start from plain least squares.
    """
    cost = robust_cost(state, max(tolerance, EXACT))
    copy_members(state.members, state.before_restart, state.count[0])
    if warmer == _NONE:
        allowance = _PLAIN_ALLOWANCE
        reset_weights(state)
        descend(state, ROUGH)
    else:
        allowance = _WARMER_ALLOWANCE
        state.members[warmer, TEMPERATURE] += _WARMER
        state.members[warmer, COLUMN] += _MORE_COLUMN
        refresh(state)
    new_tolerance = _tighten(state)[0]
    if robust_cost(state, max(tolerance, EXACT)) < cost + allowance:
        return new_tolerance
    copy_members(state.before_restart, state.members, state.count[0])
    remask(state, tolerance)
    return tolerance


@inner
def fit_robustly(state: FitState, thorough: bool) -> float:
    """Fit from the members and their misfit as they are, and return the tolerance of the result.

    Masks can hide a flaw of the start: the flat top of a thick line, or the high lines of gas that is warmer than its
    opaque ones show. So where they cover part of the model, a thorough fit tries other starts.
    """
    tolerance, masked = _tighten(state)
    if not (thorough and masked > _FEW_MASKED):
        return tolerance
    tolerance = _restart(state, tolerance, _NONE)
    for member in range(state.count[0]):
        index = member * state.model.emitter.size + TEMPERATURE
        if not (tolerance > EXACT and state.descent.low[index] < state.descent.high[index]):
            continue
        for _ in range(_MOST_WARMINGS):
            before = state.members[member, TEMPERATURE]
            tolerance = _restart(state, tolerance, member)
            if state.members[member, TEMPERATURE] < before + _LEAST_WARMING:
                break
    return tolerance


@inner
def fit_loosely(state: FitState, first_new: int) -> None:
    """Fit with the members from `first_new` on, whose lines get the loosest masks. All other channels keep theirs."""
    tolerance = state.assumed[TOLERANCE]
    save_weights(state)
    refresh(state)
    weigh_down(state, LOOSEST)
    descend(state, ROUGH)
    mask_outliers(state, LOOSEST, first_sigma(state))
    if first_new:
        restore_weights(state, first_new)
        state.assumed[TOLERANCE] = tolerance
    descend(state, _FINE)


@inner
def remask(state: FitState, tolerance: float) -> None:
    """Restore the mask and the model of members that were fitted before, with this tolerance."""
    refresh(state)
    mask_outliers(state, tolerance, first_sigma(state))
    descend(state, _FINE)
