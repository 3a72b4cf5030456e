"""Least squares on the spectral model, from a given start, by Levenberg-Marquardt descent."""

import numpy as np

from ...jit import Array, Record, formula, inner
from ...model.bands import Bands, channel_density
from ...model.emitters import AMPLITUDE, SIGMA, TAU, VELOCITY
from ...model.products import normal_equations
from ...model.spectrum import ALL, NARROWEST_CHANNELS, Model, evaluate
from ...numerics.descent import Descent, advance, begin, least_chi2, new_descent
from ...physics import flags

# A fit ends once chi-square can fall by less than this. Its last step, which is not evaluated, leaves about a
# hundredth of that.
TOLERANCE = 0.05
# The squared fractional error of the model itself, which does not count against a fit.
MODEL_VARIANCE = 2e-3**2
# The most channels of one spectrum that are blanked as spikes.
MOST_SPIKES = 3
# Columns of `Spectra.contrast`: at the least and the greatest T_ex that are allowed, and at the greatest that is
# plausible.
LEAST_ALLOWED, GREATEST_ALLOWED, GREATEST_PLAUSIBLE = range(3)

# A step that promises less than this fraction of the way to a goal will not lead there.
_HOPELESS = 0.05
# A component's sigma starts at this fraction of the observed one, which hyperfine structure and opacity widen.
_STARTING_WIDTH = 0.88
# In K: the amplitude to start from, which the first evaluation corrects, and the least that a fit may reach.
_STARTING_AMPLITUDE = 1e-3
_LEAST_AMPLITUDE = 1e-6
# A component within this many of its sigmas from an end of the band runs off it.
_EDGE_SIGMAS = 1.5


class Ranges(Record):
    """What one component's parameters may be. Arrays are (parameter,)."""

    low: Array  # equal limits fix a parameter
    high: Array
    start: Array  # used for the further parameters only, as is the next
    longest_step: Array
    first_velocity: float  # km/s, of the first band's fitted channels
    last_velocity: float
    typical_tau: float  # the tau_total of a line whose peak optical depth is about 1
    one_group: bool  # the first band has no second hyperfine group
    widest_resolved: float  # km/s: the sigma up to which a ratio of groups measures tau; 0 for one group
    group_edges: Array  # (group + 1,) km/s from the line's velocity: the middles of the gaps between the groups
    noise_freedom: float  # the degrees of freedom of a pixel's noise


class Spectra(Record):
    """A tile's data."""

    kelvins: Array  # (pixel, channel) float32; NaN where blank
    noise: Array  # (pixel, band) K
    contrast: Array  # (pixel, 3) f dJ in K, from LEAST_ALLOWED to GREATEST_PLAUSIBLE
    bits: Array  # (pixel,) flags, which solvers add to
    spikes: Array  # (pixel, spike) the channels, counted from 1, that the search has blanked


class Fitter(Record):
    """A model, its descent, and the scratch space of the fits that use them.

    Arrays are (parameter,) unless said, and run over the parameters of each component in turn.
    """

    model: Model
    ranges: Ranges
    descent: Descent
    evaluated: Array  # the parameters at which the model was evaluated, before the amplitudes were solved for
    growth: Array  # the factor by which that solution has scaled each column of the Jacobian
    accepted: Array  # the search for components: the best fit so far
    candidate: Array  # and the best with one component more
    free_fit: Array  # the best fit before any tau or T_ex is fixed
    free_variance: Array  # and its variances
    rough_fit: Array  # the least-squares fit from which a ratio fit starts
    first_optimum: Array  # the MAP estimate from the first start
    noise_matrix: Array  # (parameter, parameter) J^T C J, or Z^T C Z in a ratio fit; `store_solution` fills it
    projection: Array  # J^T or Z^T times a spectrum
    table: Array  # (parameter + 1, parameter + 1) normal equations for `sweep`


def new_fitter(model: Model, ranges: Ranges) -> Fitter:
    """Return a fitter with room for all of the model's components. Each thread needs its own."""
    size = model.block_count.size * model.emitter.size
    return Fitter(
        model=model,
        ranges=ranges,
        descent=new_descent(size),
        evaluated=np.zeros(size),
        growth=np.zeros(size),
        accepted=np.zeros(size),
        candidate=np.zeros(size),
        free_fit=np.zeros(size),
        free_variance=np.zeros(size),
        rough_fit=np.zeros(size),
        first_optimum=np.zeros(size),
        noise_matrix=np.zeros((size, size)),
        projection=np.zeros(size),
        table=np.zeros((size + 1, size + 1)),
    )


@formula
def component_count(fitter: Fitter) -> int:
    """Return the number of components that are being fitted."""
    return fitter.descent.size[0] // fitter.model.emitter.size


@inner
def fix_given_tex(model: Model, contrast: Array) -> None:
    """Fix each component's T_ex if a pixel's row of `Spectra.contrast` allows only one, and free it otherwise."""
    is_given = contrast[LEAST_ALLOWED] == contrast[GREATEST_ALLOWED]
    for component in range(model.fixed_contrast.size):
        model.fixed_contrast[component] = contrast[LEAST_ALLOWED] if is_given else np.nan


@inner
def set_limits(fitter: Fitter, count: int) -> None:
    """Prepare to fit the first `count` components of `trial`, each within the ranges and with the sign that it has."""
    descent = fitter.descent
    size = fitter.model.emitter.size
    descent.size[0] = count * size
    for first in range(0, count * size, size):
        for i in range(size):
            descent.low[first + i] = fitter.ranges.low[i]
            descent.high[first + i] = fitter.ranges.high[i]
        emits = descent.trial[first + AMPLITUDE] >= 0
        descent.low[first + AMPLITUDE] = 0.0 if emits else -np.inf
        descent.high[first + AMPLITUDE] = np.inf if emits else 0.0


@inner
def start_component(fitter: Fitter, component: int, sign: float, velocity: float, width: float) -> None:
    """Set one component of `trial` to its starting values. `width` is the line's observed sigma, in km/s."""
    size = fitter.model.emitter.size
    parameters = fitter.descent.trial[component * size :]
    for i in range(size):
        parameters[i] = fitter.ranges.start[i]
    parameters[VELOCITY] = velocity
    parameters[SIGMA] = _STARTING_WIDTH * width
    parameters[AMPLITUDE] = _STARTING_AMPLITUDE if sign > 0 else -_STARTING_AMPLITUDE
    parameters[TAU] = fitter.ranges.typical_tau


@inner
def set_max_steps(fitter: Fitter) -> None:
    """Limit the next step of each parameter to the range over which the model is nearly linear about `trial`."""
    descent = fitter.descent
    size = fitter.model.emitter.size
    for first in range(0, descent.size[0], size):
        parameters = descent.trial[first:]
        max_step = descent.max_step[first:]
        for i in range(size):
            max_step[i] = fitter.ranges.longest_step[i]
        max_step[VELOCITY] = 2 * parameters[SIGMA]
        max_step[SIGMA] = 0.5 * parameters[SIGMA]
        max_step[AMPLITUDE] = np.inf
        max_step[TAU] = 2 * max(parameters[TAU], fitter.ranges.typical_tau)


@inner
def linearise(fitter: Fitter) -> float:
    """Fill the descent's Hessian and gradient at `trial`, and return chi-square."""
    model = fitter.model
    descent = fitter.descent
    count = component_count(fitter)
    for component in range(count):
        first = component * model.emitter.size
        amplitude = first + AMPLITUDE
        fixed_contrast = model.fixed_contrast[component]
        if not np.isnan(fixed_contrast):
            descent.trial[amplitude] = fixed_contrast * descent.trial[first + TAU]
        elif descent.trial[amplitude] == 0:
            # Its other derivatives would be lost, and it could not come back.
            descent.trial[amplitude] = _LEAST_AMPLITUDE if descent.high[amplitude] > 0 else -_LEAST_AMPLITUDE
    chi2 = evaluate(model, descent.trial, count, ALL)
    normal_equations(model, count, ALL, descent.hessian, descent.gradient)
    return chi2


@inner
def _solve_amplitudes(fitter: Fitter) -> float:
    """Move each amplitude to its best value, by coordinate descent, and return the fall in chi-square.

    As in variable projection, that straightens the valley of tau and a. The model is linear in the amplitudes, so
    this needs no evaluation: r falls by J_a da, and the component's other derivatives grow as a does.
    """
    descent = fitter.descent
    hessian = descent.hessian
    gradient = descent.gradient
    trial = descent.trial
    growth = fitter.growth
    size = fitter.model.emitter.size
    n = descent.size[0]
    for i in range(n):
        fitter.evaluated[i] = trial[i]
        growth[i] = 1.0
    fall = 0.0
    rounds = 1 if n == size else 3
    for _ in range(rounds):
        for first in range(0, n, size):
            a = first + AMPLITUDE
            if not hessian[a, a] > 0:
                continue
            best = min(max(trial[a] + gradient[a] / hessian[a, a], descent.low[a]), descent.high[a])
            change = best - trial[a]
            fall += change * (2 * gradient[a] - change * hessian[a, a])
            for i in range(n):
                gradient[i] -= change * hessian[a, i]
            for i in range(first, first + size):
                growth[i] = 1.0 if i == a else best / fitter.evaluated[a]
            trial[a] = best
    for i in range(n):
        gradient[i] *= growth[i]
        for j in range(n):
            hessian[i, j] *= growth[i] * growth[j]
    return fall


@inner
def descend(fitter: Fitter, tolerance: float, goal: float) -> float:
    """Fit from `trial`, leave the solution there, and return its chi-square.

    tolerance: the fall in chi-square that is worth another step.
    goal: the chi-square that would be of use. The further the fit is above it, the sooner it gives up.
    """
    descent = fitter.descent
    begin(descent)
    while True:
        chi2 = linearise(fitter)
        chi2 -= _solve_amplitudes(fitter)
        set_max_steps(fitter)
        above_goal = min(chi2, least_chi2(descent)) - goal
        if not advance(descent, chi2, max(tolerance, _HOPELESS * above_goal)):
            return least_chi2(descent)


@inner
def misplaced(bands: Bands, ranges: Ranges, parameters: Array) -> int:
    """Return the flags of a component that is no line: one that runs off the band, a lone channel, or nothing."""
    velocity = parameters[VELOCITY]
    sigma = parameters[SIGMA]
    runs_off = min(velocity - ranges.first_velocity, ranges.last_velocity - velocity) < _EDGE_SIGMAS * sigma
    width_is_free = ranges.low[SIGMA] < ranges.high[SIGMA]
    is_narrowest = width_is_free and sigma * channel_density(bands, 0) < 1.01 * NARROWEST_CHANNELS
    if runs_off or (ranges.one_group and is_narrowest) or parameters[AMPLITUDE] == 0:
        return flags.AT_BOUND | flags.NO_SOLUTION
    return 0
