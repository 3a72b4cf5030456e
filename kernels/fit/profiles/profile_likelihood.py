"""The profile likelihood of each component's tau, with all else refitted: what a posterior needs of the spectrum.

From the MAP estimate, one tau at a time is stepped up and down, with the other components following to first order.
At each node the remaining parameters are taken as Gaussian, which is the Laplace approximation.
"""

import math

import numpy as np

from ...jit import Array, Record, formula, inner, kernel
from ...model.emitters import AMMONIA, AMPLITUDE, BOLTZMANN, SIGMA, TAU, VELOCITY
from ...model.spectrum import ALL, load_spectrum, set_aside
from ...numerics.algebra import copy_into, copy_values, quadratic_form, sweep
from ...physics import flags
from ...physics.column import Conditions, conditions_at
from .best_fit import limit_flags, may_be_blend, shadowed
from .components import Components
from .least_squares import Fitter, Spectra, component_count, set_max_steps
from .map_estimate import MOST_SHRINKING, add_priors, find_map_estimate, linearise_data, store_map_estimate
from .ratios import Comparison
from .residuals import judge_residual, weigh_groups
from .solutions import Solutions

# Columns of a node. The factor is NH3's Boltzmann factor.
NODE_TAU = 0
# The least chi-square at this tau, and the values that give it.
CHI2, BEST_AMPLITUDE, BEST_SIGMA, BEST_FACTOR = range(1, 5)
# Their derivatives by tau.
CHI2_SLOPE, AMPLITUDE_SLOPE, SIGMA_SLOPE, FACTOR_SLOPE = range(5, 9)
# Variances at this tau, and the covariance of a and sigma.
AMPLITUDE_VARIANCE, SIGMA_VARIANCE, FACTOR_VARIANCE, COVARIANCE = range(9, 13)
# -2 ln of the Occam factor of velocity and ln sigma: the room that the data leave them.
OCCAM = 13
# Half the second derivative of chi-square by tau.
CURVATURE = 14
COLUMNS = 15
NODES_A_SIDE = 7

# Entries of `ProfileLikelihoods.inflation`.
_OF_TAU, _OF_AMPLITUDE, _OF_FACTOR = range(3)
# A walk ends once chi-square has risen by this.
_FAR_ENOUGH = 16.0
# Its first step is this many errors long, and each is this much longer; but none is over this in ln(tau + scale).
_STEP_SIGMAS = 4.5
_STEP_GROWTH = 1.3
_LONGEST_STEP = 0.7
# A walk that must reach tau = 0 takes at least this fraction of the way at each step.
_LEAST_STEP_TO_THIN = 0.21
# The most Gauss-Newton steps at one node.
_MOST_REFITS = 4
# The relative error below which the posterior is taken to be Gaussian.
_GAUSSIAN = 0.06
# A parameter is fixed if the earlier ones explain all but this fraction of its part of the Hessian.
_DEGENERATE = 1e-7


class ProfileLikelihoods(Record):
    """The profile likelihoods of a tile. The first four arrays run over the components of all pixels, in one row."""

    prior: Array  # (component, 3): the centre and the width of ln |a/tau|, and its `least_contrast`
    nodes: Array  # (component, node, COLUMNS), NaN where unused; the middle one is the MAP estimate
    scale: Array  # (component,) the tau from which the line saturates
    blend: Array  # (component,) whether a thinner blend would look the same
    # The rest is scratch space for one pixel, and (parameter,) unless said.
    inflation: Array  # (3,) what correlated noise and misfit do to the variances of tau, a and the factor
    optimum: Array  # the MAP estimate
    position: Array  # the best parameters at the last node's tau
    tangent: Array  # their derivatives by tau
    middle_position: Array  # the same two at the middle node
    middle_tangent: Array
    direction: Array  # along which the data measure one parameter


def new_profile_likelihoods(fitter: Fitter, prior: Array, *, whole: bool) -> ProfileLikelihoods:
    """Return empty profiles for components with these priors. Unless they are to be `whole`, they have one node."""
    components = len(prior)
    nodes = 2 * NODES_A_SIDE + 1 if whole else 1
    size = fitter.descent.trial.size
    return ProfileLikelihoods(
        prior=prior,
        nodes=np.full((components, nodes, COLUMNS), np.nan),
        scale=np.zeros(components),
        blend=np.zeros(components, bool),
        inflation=np.zeros(3),
        optimum=np.zeros(size),
        position=np.zeros(size),
        tangent=np.zeros(size),
        middle_position=np.zeros(size),
        middle_tangent=np.zeros(size),
        direction=np.zeros(size),
    )


@formula
def _is_adjustable(fitter: Fitter, first: int, index: int) -> bool:
    """Return whether a parameter is refitted along the profile of the component that starts at `first`."""
    descent = fitter.descent
    if index == first + TAU:
        return False
    emitter = fitter.model.emitter
    if index == first + BOLTZMANN and emitter.size > BOLTZMANN and emitter.kind == AMMONIA:
        # The model is linear in the Boltzmann factor, whose likelihood therefore goes on below 0.
        return descent.low[index] < descent.high[index]
    return descent.low[index] < descent.trial[index] < descent.high[index]


@inner
def _eliminate(
    fitter: Fitter, profiles: ProfileLikelihoods, priors: Array, component: int, chi2: float, node: Array
) -> float:
    """Solve the normal equations for all but the component's tau, without its own prior, by the sweep operator.

    This fills `Fitter.table`, the component's position and tangent, and the node's OCCAM. It returns what the
    component's velocity, width and amplitude take off chi-square.
    """
    descent = fitter.descent
    trial = descent.trial
    table = fitter.table
    n = descent.size[0]
    size = fitter.model.emitter.size
    first = component * size
    copy_into(descent.hessian, table, n)
    copy_values(descent.gradient, table[n], n)
    table[n, n] = chi2
    add_priors(fitter, priors, component, fitter.model.bands.sum_inflation, table, table[n])
    for i in range(n):
        table[i, n] = table[n, i]

    gain = 0.0
    node[OCCAM] = 0.0
    # The other components go first, so that this one's pivots allow for them.
    for turn in range(n):
        i = (first + size + turn) % n
        descent.free[i] = _is_adjustable(fitter, first, i) and table[i, i] > _DEGENERATE * descent.hessian[i, i]
        if not descent.free[i]:
            continue
        if first <= i < first + TAU:
            gain += table[i, n] ** 2 / table[i, i]
        if i == first + VELOCITY:
            node[OCCAM] += math.log(table[i, i])
        elif i == first + SIGMA:
            node[OCCAM] += math.log(table[i, i] * trial[i] ** 2)
        sweep(table, n + 1, i)

    for i in range(first, first + size):
        step = table[i, n] if descent.free[i] else 0.0
        max_step = descent.max_step[i] if i < first + TAU else np.inf
        profiles.position[i] = trial[i] + min(max(step, -max_step), max_step)
        profiles.tangent[i] = -table[i, first + TAU] if descent.free[i] else 0.0
    return gain


@formula
def _factor_index(fitter: Fitter, first: int) -> int:
    """Return the index of a component's Boltzmann factor. An emitter without one gets its last parameter instead."""
    return first + min(BOLTZMANN, fitter.model.emitter.size - 1)


@inner
def _variance_inflation(fitter: Fitter, direction: Array, index: int) -> float:
    """Return d^T J^T C J d over d^T J^T J d, along the direction d in which the data measure one parameter.

    This follows `_eliminate`. direction: (parameter,) scratch.
    """
    descent = fitter.descent
    n = descent.size[0]
    for i in range(n):
        if descent.free[i]:
            direction[i] = -fitter.table[i, index]
        else:
            direction[i] = 1.0 if i == index else 0.0
    ratio = quadratic_form(direction[:n], fitter.noise_matrix) / quadratic_form(direction[:n], descent.hessian)
    return ratio if 0 < ratio < np.inf else fitter.model.bands.sum_inflation


@inner
def _record(fitter: Fitter, profiles: ProfileLikelihoods, first: int, node: Array) -> None:
    """Fill a node, but for its OCCAM, from what `_eliminate` has left of the component that starts at `first`."""
    table = fitter.table
    free = fitter.descent.free
    inflation = profiles.inflation
    n = fitter.descent.size[0]
    tau = first + TAU
    a = first + AMPLITUDE
    sigma = first + SIGMA
    factor = _factor_index(fitter, first)
    node[NODE_TAU] = fitter.descent.trial[tau]
    node[CHI2] = table[n, n] / inflation[_OF_TAU]
    node[CHI2_SLOPE] = -2 * table[tau, n] / inflation[_OF_TAU]
    node[CURVATURE] = table[tau, tau] / inflation[_OF_TAU]
    node[BEST_AMPLITUDE] = profiles.position[a]
    node[BEST_SIGMA] = profiles.position[sigma]
    node[BEST_FACTOR] = profiles.position[factor]
    node[AMPLITUDE_SLOPE] = profiles.tangent[a]
    node[SIGMA_SLOPE] = profiles.tangent[sigma]
    node[FACTOR_SLOPE] = profiles.tangent[factor]
    # Among the swept parameters, the table is minus their covariance.
    node[AMPLITUDE_VARIANCE] = -table[a, a] * inflation[_OF_AMPLITUDE] if free[a] else 0.0
    node[SIGMA_VARIANCE] = -table[sigma, sigma] * inflation[_OF_AMPLITUDE] if free[sigma] else 0.0
    node[COVARIANCE] = -table[a, sigma] * inflation[_OF_AMPLITUDE] if free[a] and free[sigma] else 0.0
    has_factor = free[factor] and fitter.model.emitter.kind == AMMONIA
    node[FACTOR_VARIANCE] = -table[factor, factor] * inflation[_OF_FACTOR] if has_factor else 0.0


@inner
def _move(fitter: Fitter, profiles: ProfileLikelihoods, first: int, change: float) -> None:
    """Set a component of `trial` to its position, extrapolated along the tangent by this change of tau.

    a and sigma are extrapolated in their logarithms.
    """
    descent = fitter.descent
    for i in range(first, first + fitter.model.emitter.size):
        value = profiles.position[i]
        shift = profiles.tangent[i] * change
        if i == first + AMPLITUDE or i == first + SIGMA:
            shift = value * math.expm1(min(max(shift / value, -1.0), 1.0))
        descent.trial[i] = min(max(value + shift, descent.low[i]), descent.high[i])
    set_max_steps(fitter)
    descent.max_step[first + AMPLITUDE] = MOST_SHRINKING * abs(descent.trial[first + AMPLITUDE])


@inner
def _walk(
    fitter: Fitter,
    comparison: Comparison | None,
    conditions: Conditions,
    profiles: ProfileLikelihoods,
    first_row: int,
    component: int,
    side: int,
) -> None:
    """Fill a component's nodes on one side, -1 or 1, of the middle one, which must be the present position.

    Each is predicted along the tangent and then corrected. Steps are taken in ln(tau + scale).
    first_row: of the pixel's components in the profiles.
    """
    first = component * fitter.model.emitter.size
    priors = profiles.prior[first_row:]
    nodes = profiles.nodes[first_row + component]
    scale = profiles.scale[first_row + component]
    # A line that may be a blend needs its profile all the way to the thin limit.
    must_reach_thin = side < 0 and profiles.blend[first_row + component]
    least_chi2 = nodes[NODES_A_SIDE, CHI2]
    for steps_taken in range(NODES_A_SIDE):
        before = nodes[NODES_A_SIDE + side * steps_taken]
        node = nodes[NODES_A_SIDE + side * (steps_taken + 1)]
        shifted_tau = before[NODE_TAU] + scale
        step = _STEP_SIGMAS / (math.sqrt(max(before[CURVATURE], 1e-12)) * shifted_tau)
        step = min(step * _STEP_GROWTH**steps_taken, _LONGEST_STEP)
        if must_reach_thin:
            step = max(step, _LEAST_STEP_TO_THIN * math.log1p(nodes[NODES_A_SIDE, NODE_TAU] / scale))
        tau = min(max(shifted_tau * math.exp(side * step) - scale, 0.0), fitter.ranges.high[TAU])
        if tau == before[NODE_TAU]:
            return
        change = shifted_tau * math.log((tau + scale) / shifted_tau)
        for _ in range(_MOST_REFITS):
            _move(fitter, profiles, first, change)
            fitter.descent.trial[first + TAU] = tau
            change = 0.0
            chi2 = linearise_data(fitter, comparison, conditions, component)
            if _eliminate(fitter, profiles, priors, component, chi2, node) < 2 * profiles.inflation[_OF_AMPLITUDE]:
                break
        _record(fitter, profiles, first, node)
        if not abs(node[CHI2]) < np.inf or np.isnan(tau):
            node[NODE_TAU] = np.nan
            return
        least_chi2 = min(least_chi2, node[CHI2])
        if node[CHI2] > least_chi2 + _FAR_ENOUGH and not must_reach_thin:
            return


@inner
def _is_gaussian(node: Array) -> bool:
    """Return whether the data alone determine all so well at the middle node that no prior and no skew matter."""
    tau_is_sharp = node[CURVATURE] * (_GAUSSIAN * node[NODE_TAU]) ** 2 > 1
    amplitude_is_sharp = node[AMPLITUDE_VARIANCE] < (_GAUSSIAN * node[BEST_AMPLITUDE]) ** 2
    # T_rot goes with the logarithm of the factor, which may therefore be less certain.
    factor_is_sharp = node[FACTOR_VARIANCE] <= (2 * _GAUSSIAN * node[BEST_FACTOR]) ** 2
    return tau_is_sharp and amplitude_is_sharp and factor_is_sharp


@inner
def _fill_middle_node(
    fitter: Fitter, profiles: ProfileLikelihoods, priors: Array, component: int, chi2: float, excess: float, node: Array
) -> None:
    """Fill a component's node at the MAP estimate, and the inflation of the variances for all its nodes."""
    first = component * fitter.model.emitter.size
    _eliminate(fitter, profiles, priors, component, chi2, node)
    for kind, index in enumerate((first + TAU, first + AMPLITUDE, _factor_index(fitter, first))):
        profiles.inflation[kind] = excess * _variance_inflation(fitter, profiles.direction, index)
    _record(fitter, profiles, first, node)


@inner
def _trace(
    fitter: Fitter,
    comparison: Comparison | None,
    conditions: Conditions,
    profiles: ProfileLikelihoods,
    first_row: int,
    chi2: float,
    excess: float,
) -> None:
    """Fill the nodes of all of a pixel's components, from the MAP estimate in `trial` with the data's chi-square."""
    descent = fitter.descent
    n = descent.size[0]
    size = fitter.model.emitter.size
    count = component_count(fitter)
    middle = profiles.nodes.shape[1] // 2
    copy_values(descent.trial, profiles.optimum, n)
    for tau in range(TAU, n, size):
        descent.low[tau] = 0.0
    for component in range(count):
        row = first_row + component
        node = profiles.nodes[row, middle]
        profiles.scale[row] = fitter.ranges.typical_tau
        if comparison is not None:
            # Of two isotopologues, the common one saturates first.
            profiles.scale[row] /= fitter.model.emitter.opacity[-1]
        _fill_middle_node(fitter, profiles, profiles.prior[first_row:], component, chi2, excess, node)
        if not middle or (_is_gaussian(node) and not profiles.blend[row]):
            continue
        set_aside(fitter.model, component, profiles.optimum[component * size + AMPLITUDE])
        copy_values(profiles.position, profiles.middle_position, n)
        copy_values(profiles.tangent, profiles.middle_tangent, n)
        for side in (-1, 1):
            _walk(fitter, comparison, conditions, profiles, first_row, component, side)
            copy_values(profiles.middle_position, profiles.position, n)
            copy_values(profiles.middle_tangent, profiles.tangent, n)
        copy_values(profiles.optimum, descent.trial, n)
        if component + 1 < count:
            chi2 = linearise_data(fitter, comparison, conditions, component)


@kernel
def trace_profile_likelihoods(
    fitter: Fitter,
    comparison: Comparison | None,
    spectra: Spectra,
    conditions: Array,
    components: Components,
    profiles: ProfileLikelihoods,
    solutions: Solutions,
) -> None:
    """Fill the solutions with the MAP estimate of each pixel's components, fill their profiles, and add to the flags.

    comparison: if there is one, only its sums count as data.
    conditions: (Conditions, pixel or 1).
    """
    model = fitter.model
    size = model.emitter.size
    first_row = 0
    for pixel in range(components.count.size):
        count = components.count[pixel]
        if not count:
            continue
        pixel_conditions = conditions_at(conditions, pixel)
        priors = profiles.prior[first_row:]
        empty_chi2 = load_spectrum(model, spectra.kelvins[pixel], spectra.noise[pixel])
        copy_values(components.parameters[pixel], fitter.descent.trial, count * size)
        chi2 = find_map_estimate(fitter, comparison, pixel_conditions, priors, count)
        bits = limit_flags(fitter, 1)
        if shadowed(fitter):
            bits |= flags.POOR_FIT
        excess = 1.0
        # Two isotopologues are not expected to have the model's shapes.
        if comparison is None or model.bands.file.size == 1:
            verdict = judge_residual(fitter, empty_chi2)
            solutions.chi2[pixel] = verdict.chi2
            excess = verdict.excess
            bits |= verdict.bits
            weigh_groups(fitter, solutions.groups[pixel])
        if model.bands.baseline.size:
            # Judging the residual has taken a baseline out of it.
            chi2 = linearise_data(fitter, comparison, pixel_conditions, ALL)
        if store_map_estimate(fitter, priors, excess, solutions, pixel) and not bits & flags.NO_SOLUTION:
            for component in range(count):
                sigma = fitter.descent.trial[component * size + SIGMA]
                profiles.blend[first_row + component] = may_be_blend(fitter.ranges, sigma, empty_chi2)
            _trace(fitter, comparison, pixel_conditions, profiles, first_row, chi2, excess)
            solutions.count[pixel] = count
        else:
            bits |= flags.NO_SOLUTION
        spectra.bits[pixel] |= bits
        first_row += count
