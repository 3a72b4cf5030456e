"""Least squares on the spectral model, from a given start."""

import numpy as np

from ...jit import Array, Record, inner
from ...model.bands import Bands
from ...model.emitters import AMPLITUDE, SIGMA, TAU, VELOCITY
from ...model.products import normal_equations
from ...model.spectrum import ALL, NARROWEST_CHANNELS, Model, evaluate
from ...numerics.algebra import copy_values
from ...numerics.descent import Descent, advance, begin, least_chi2, new_descent
from ...physics import flags

# The last step, which is taken unseen, leaves about a hundredth of this in chi-square.
TOLERANCE = 0.05
# The squared fractional error of the model itself, which is not held against a fit.
MODEL_VARIANCE = 2e-3**2
MOST_SPIKES = 3
# A step that promises less than this share of the way to a goal will not lead there.
_HOPELESS = 0.05


class Ranges(Record):
    """What one component's parameters may be. Arrays are (parameter,)."""

    low: Array  # equal limits fix a parameter
    high: Array
    start: Array  # of the further parameters, as is the next
    longest_step: Array
    first_velocity: float  # of the first band's fitted channels
    last_velocity: float
    typical_tau: float  # the tau_total of a line whose peak optical depth is about 1
    one_group: bool  # the first band has no second hyperfine group
    widest_resolved: float  # the sigma up to which a ratio of groups measures tau; 0 for one group
    group_edges: Array  # (group + 1,) km/s from the line's velocity: the middles of the gaps between the groups
    noise_freedom: float  # the degrees of freedom of a pixel's noise


class Spectra(Record):
    """A tile's data."""

    kelvins: Array  # (pixel, channel) float32; NaN where blank
    noise: Array  # (pixel, band) K
    contrast: Array  # (pixel, 3) f dJ at the least and the greatest T_ex allowed, and at the hottest believed
    bits: Array  # (pixel,) flags, which solvers add to
    spikes: Array  # (pixel, spike) the channels, counted from 1, that the search has blanked


class Fitter(Record):
    model: Model
    ranges: Ranges
    descent: Descent  # its parameters are those of each component in turn
    spare: Array  # (3, parameter)


def new_fitter(model: Model, ranges: Ranges) -> Fitter:
    size = model.block_count.size * model.emitter.size
    return Fitter(model=model, ranges=ranges, descent=new_descent(size), spare=np.zeros((3, size)))


@inner
def hold_given_tex(model: Model, contrast: Array) -> None:
    """Let go of each component's T_ex, unless its range is one value."""
    for component in range(model.held_contrast.size):
        model.held_contrast[component] = contrast[0] if contrast[0] == contrast[1] else np.nan


@inner
def set_limits(fitter: Fitter, count: int) -> None:
    """Fit the first `count` components of `trial`, each within the ranges and with the sign that it has."""
    descent, ranges, size = fitter.descent, fitter.ranges, fitter.model.emitter.size
    descent.size[0] = count * size
    for at in range(0, count * size, size):
        for i in range(size):
            descent.low[at + i], descent.high[at + i] = ranges.low[i], ranges.high[i]
        emits = descent.trial[at + AMPLITUDE] >= 0
        descent.low[at + AMPLITUDE], descent.high[at + AMPLITUDE] = (0.0, np.inf) if emits else (-np.inf, 0.0)


@inner
def start_component(fitter: Fitter, component: int, sign: float, velocity: float, width: float) -> None:
    """`width` is the sigma of the line as it is seen, which its hyperfine structure widens."""
    own = fitter.descent.trial[component * fitter.model.emitter.size :]
    for i in range(fitter.model.emitter.size):
        own[i] = fitter.ranges.start[i]
    own[VELOCITY], own[SIGMA] = velocity, 0.88 * width
    own[AMPLITUDE], own[TAU] = 1e-3 if sign > 0 else -1e-3, fitter.ranges.typical_tau


@inner
def set_reach(fitter: Fitter) -> None:
    descent, size = fitter.descent, fitter.model.emitter.size
    for at in range(0, descent.size[0], size):
        own, reach = descent.trial[at:], descent.max_step[at:]
        for i in range(size):
            reach[i] = fitter.ranges.longest_step[i]
        reach[VELOCITY], reach[SIGMA] = 2 * own[SIGMA], 0.5 * own[SIGMA]
        reach[AMPLITUDE], reach[TAU] = np.inf, 2 * max(own[TAU], fitter.ranges.typical_tau)


@inner
def linearise(fitter: Fitter) -> float:
    """Fill the descent's curvature and slope at `trial`, and return chi-square."""
    model, descent, size = fitter.model, fitter.descent, fitter.model.emitter.size
    count = descent.size[0] // size
    for component in range(count):
        own, held = descent.trial[component * size :], model.held_contrast[component]
        if not np.isnan(held):
            own[AMPLITUDE] = held * own[TAU]
        elif own[AMPLITUDE] == 0:
            # Its other derivatives would be lost, and it could not come back.
            own[AMPLITUDE] = 1e-6 if descent.high[component * size + AMPLITUDE] > 0 else -1e-6
    chi2 = evaluate(model, descent.trial, count, ALL)
    normal_equations(model, count, ALL, descent.hessian, descent.gradient)
    return chi2


@inner
def _solve_amplitudes(fitter: Fitter) -> float:
    """Move each amplitude to its best, which straightens the valley of tau and a. Returns the fall in chi-square.

    The model is linear in them, so this needs no evaluation: r falls by J_a da, and the component's other
    derivatives grow as a does.
    """
    descent, size, n, fall = fitter.descent, fitter.model.emitter.size, fitter.descent.size[0], 0.0
    curvature, slope, trial, growth = descent.hessian, descent.gradient, descent.trial, descent.step
    for i in range(n):
        growth[i] = 1.0
    for _ in range(1 if n == size else 3):
        for at in range(AMPLITUDE, n, size):
            if curvature[at, at] > 0:
                best = min(max(trial[at] + slope[at] / curvature[at, at], descent.low[at]), descent.high[at])
                change = best - trial[at]
                fall += change * (2 * slope[at] - change * curvature[at, at])
                for i in range(n):
                    slope[i] -= change * curvature[at, i]
                for i in range(at - AMPLITUDE, at - AMPLITUDE + size):
                    growth[i] = 1.0 if i == at else best / fitter.spare[0, at]
                trial[at] = best
    for i in range(n):
        slope[i] *= growth[i]
        for j in range(n):
            curvature[i, j] *= growth[i] * growth[j]
    return fall


@inner
def descend(fitter: Fitter, tolerance: float, goal: float) -> float:
    """Fit from `trial`, and return chi-square. The further that is above the goal, the sooner it gives up."""
    descent = fitter.descent
    begin(descent)
    while True:
        chi2 = linearise(fitter)
        copy_values(descent.trial, fitter.spare[0], descent.size[0])
        chi2 -= _solve_amplitudes(fitter)
        set_reach(fitter)
        if not advance(descent, chi2, max(tolerance, _HOPELESS * (min(chi2, least_chi2(descent)) - goal))):
            return least_chi2(descent)


@inner
def misplaced(bands: Bands, ranges: Ranges, own: Array) -> int:
    """Flags for a component that is no line: one that runs off the band, a lone channel, or nothing at all."""
    edge = min(own[VELOCITY] - ranges.first_velocity, ranges.last_velocity - own[VELOCITY]) < 1.5 * own[SIGMA]
    narrowest = ranges.low[SIGMA] < ranges.high[SIGMA] and own[SIGMA] * bands.axis[0, 2] < 1.01 * NARROWEST_CHANNELS
    return flags.AT_BOUND | flags.NO_SOLUTION if edge or (ranges.one_group and narrowest) or own[AMPLITUDE] == 0 else 0
