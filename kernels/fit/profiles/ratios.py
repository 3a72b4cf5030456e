"""Optical depth from the ratio of two hyperfine groups, or of two isotopologues, with the true blended profile.

This is the method of moments: four weighted sums of the spectrum are matched by the same sums of the model, which
means Z^T r = 0 for their weights Z. Two are the intensities whose ratio gives tau; the others give the velocity and
the width. The line's shape thus does not affect tau.
"""

from typing import Any

import numpy as np

from ...jit import Array, Record, formula, inner, kernel
from ...jit.lanes import LANES, load, store
from ...model.bands import channel_density
from ...model.emitters import AMPLITUDE, SIGMA, TAU, VELOCITY
from ...model.products import normal_equations, project, project_on_sums
from ...model.spectrum import ALL, DATA, DERIVATIVES, RESIDUAL, SUM_WEIGHTS, SUMS, WEIGHT, Model, blocks_of, evaluate
from ...numerics.algebra import clear, copy_into, copy_values, dot, invert, sweep
from ...numerics.descent import Descent, at_limit, hold_pressed, take_step
from ...physics import flags
from ...physics.column import Conditions, LineConstants, column_per_opacity, conditions_at, opaque_brightness
from ...physics.flags import SKIPPED
from ...physics.profiles import gaussian
from ...physics.radiative import excitation_temperature
from .best_fit import SIGNIFICANT_CHI2, limit_flags, tau_is_significant
from .least_squares import MODEL_VARIANCE, Fitter, Spectra, descend, set_limits, set_max_steps, start_component
from .matched_filter import MatchedFilter, load_and_find
from .residuals import judge_residual
from .solutions import Solutions, store_solution

# K: above this T_ex, the ratios between two isotopologues no longer change.
_HOTTEST_TEX = 300.0
_MOST_NEWTON_STEPS = 40
# Newton's method has converged once each step is under this fraction of its parameter.
_CONVERGED = 3e-3
# In chi-square: the tolerance of the least-squares fit from which it starts.
_ROUGH_TOLERANCE = 3.0
# In units of the typical tau: the rare line's optical depth in that fit.
_ROUGH_TAU = 0.3
# In the same units: if a tau above this is not measured, the thin limit is only a lower limit on N.
_THICK = 5
# A sum is left out if the earlier ones explain all but this fraction of its power.
_DEPENDENT = 1e-6


class Comparison(Record):
    """What is compared: with one band, its main group and the rest; with two, the rare line and the common."""

    main_low: float  # km/s from the line's velocity to the gaps on each side of the main group
    main_high: float
    window: Array  # (channel,) km/s: the rare line's channel widths within its window, else 0
    rare: LineConstants
    common: LineConstants


@inner
def _fill_sum_weights(model: Model, comparison: Comparison, parameters: Array) -> None:
    """Fill Z from the model's last evaluation. The sum that measures parameter i is in row SUM_WEIGHTS + i.

    Velocity, width and amplitude get the first band's derivatives, as in least squares, but for the width of two
    isotopologues, which gets the rare line's integrated intensity. tau gets the satellites, or the common line's core.
    """
    bands = model.bands
    rows = model.rows
    for start in blocks_of(model, 0):
        in_first_band = start < bands.edges[1]
        for c in range(start, start + LANES):
            offset = bands.velocity[c] - parameters[VELOCITY]
            for i in (VELOCITY, SIGMA, AMPLITUDE):
                # A product, so that the loop has no branch.
                rows[SUM_WEIGHTS + i, c] = rows[DERIVATIVES + i, c] * in_first_band
            if bands.file.size == 1:
                beyond_main = max(comparison.main_low - offset, offset - comparison.main_high)
                fraction_outside = min(max(beyond_main * channel_density(bands, 0) + 0.5, 0.0), 1.0)
                rows[SUM_WEIGHTS + TAU, c] = rows[DERIVATIVES + AMPLITUDE, c] * fraction_outside
            else:
                weight = rows[WEIGHT, c]
                rows[SUM_WEIGHTS + TAU, c] = 0.0 if in_first_band else gaussian(offset, parameters[SIGMA]) * weight
                rows[SUM_WEIGHTS + SIGMA, c] = comparison.window[c] / weight if weight > 0 else 0.0


@formula
def common_over_rare(comparison: Comparison, conditions: Conditions, amplitude: Any, tau: Any) -> tuple[Any, Any]:
    """Return the common line's contrast and opacity over the rare one's, at the T_ex of the rare line's a and tau."""
    rare = comparison.rare
    common = comparison.common
    tex = excitation_temperature(
        rare.frequency, amplitude / tau, conditions.background, conditions.continuum, conditions.filling
    )
    tex = np.fmax(np.fmin(tex, _HOTTEST_TEX), conditions.background + 1e-3)
    contrast = opaque_brightness(common, conditions, tex) / opaque_brightness(rare, conditions, tex)
    common_column = conditions.abundance_ratio * column_per_opacity(rare, tex, conditions.trot)
    return contrast, common_column / column_per_opacity(common, tex, conditions.trot)


@inner
def _evaluate_with_sums(fitter: Fitter, comparison: Comparison, conditions: Conditions) -> None:
    """Fill the model's residual, J and Z at `trial`."""
    model = fitter.model
    trial = fitter.descent.trial
    if model.bands.file.size == 2:
        contrast, opacity = common_over_rare(comparison, conditions, trial[AMPLITUDE], trial[TAU])
        model.emitter.contrast[1] = contrast
        model.emitter.opacity[1] = opacity
    evaluate(model, trial, 1, ALL)
    _fill_sum_weights(model, comparison, trial)


@inner
def _linearise(fitter: Fitter, comparison: Comparison, conditions: Conditions) -> None:
    """Set the descent's Hessian to Z^T J and its gradient to Z^T r, at `trial`."""
    _evaluate_with_sums(fitter, comparison, conditions)
    for k in range(SUMS):
        project(fitter.model, SUM_WEIGHTS + k, 1, fitter.descent.hessian[k])
    project_on_sums(fitter.model, RESIDUAL, fitter.descent.gradient)


@inner
def _regress_on_sums(fitter: Fitter) -> float:
    """Regress J and r on Z, and return r^T P r, with P as in `linearise_sums`.

    The coefficient of sum k in the derivative by parameter i is left in `Fitter.table`, at [k, SUMS + i].
    """
    model = fitter.model
    table = fitter.table
    # The table's variables are Z, then J, then r. Of those after Z, only the products with Z matter.
    last = 2 * SUMS
    clear(table)
    for k in range(SUMS):
        project_on_sums(model, SUM_WEIGHTS + k, table[k])
        project(model, SUM_WEIGHTS + k, 1, table[k, SUMS:])
    project_on_sums(model, RESIDUAL, table[last])
    power = fitter.projection
    for k in range(SUMS):
        power[k] = table[k, k]
        table[k, last] = table[last, k]
    for k in range(SUMS):
        if table[k, k] > _DEPENDENT * power[k]:
            sweep(table, last + 1, k)
        else:
            for i in range(last + 1):
                table[k, i] = table[i, k] = 0.0
    return -table[last, last]


@inner
def linearise_sums(fitter: Fitter, comparison: Comparison, conditions: Conditions) -> float:
    """Linearise at `trial` as a least-squares fit of the part of the spectrum that the sums see, and return r^T P r.

    J becomes P J, with the projection P = Z (Z^T Z)^-1 Z^T, and the descent gets its Hessian and gradient.
    The fitter must have room for two components.
    """
    model = fitter.model
    table = fitter.table
    _evaluate_with_sums(fitter, comparison, conditions)
    chi2 = _regress_on_sums(fitter)
    for start in blocks_of(model, 0):
        for i in range(SUMS):
            projected = table[0, SUMS + i] * load(model.rows, (SUM_WEIGHTS, start))
            for k in range(1, SUMS):
                projected += table[k, SUMS + i] * load(model.rows, (SUM_WEIGHTS + k, start))
            store(model.rows, (DERIVATIVES + i, start), projected)
    normal_equations(model, 1, ALL, fitter.descent.hessian, fitter.descent.gradient)
    return chi2


@inner
def _invert(descent: Descent, release: bool) -> bool:
    """Invert Z^T J over the free parameters; return False if it is singular. `release` frees those at a limit."""
    if release:
        for i in range(SUMS):
            descent.free[i] = descent.low[i] < descent.high[i]
    copy_into(descent.hessian, descent.scratch, SUMS)
    return invert(descent.scratch, descent.free[:SUMS], descent.inverse)


@inner
def _newton_step(descent: Descent) -> bool:
    """Set the step to (Z^T J)^-1 Z^T r, with what presses on a limit fixed. Return False if there is none."""
    solved = _invert(descent, True)
    while solved:
        for i in range(SUMS):
            descent.step[i] = dot(descent.inverse[i, :SUMS], descent.gradient) if descent.free[i] else 0.0
        if not hold_pressed(descent, descent.trial):
            break
        solved = _invert(descent, False)
    return solved


@formula
def _is_negligible(step: Array, parameters: Array, typical_tau: float) -> bool:
    return (
        abs(step[TAU]) < _CONVERGED * max(parameters[TAU], 0.1 * typical_tau)
        and abs(step[AMPLITUDE]) < _CONVERGED * abs(parameters[AMPLITUDE])
        and max(abs(step[VELOCITY]), abs(step[SIGMA])) < _CONVERGED * parameters[SIGMA]
    )


@inner
def _match(fitter: Fitter, comparison: Comparison, conditions: Conditions, solutions: Solutions, pixel: int) -> bool:
    """Match the sums by Newton's method from `trial`, and store the solution. Return whether it has converged."""
    descent = fitter.descent
    trial = descent.trial
    has_converged = False
    for _ in range(_MOST_NEWTON_STEPS):
        _linearise(fitter, comparison, conditions)
        if not _newton_step(descent):
            break
        set_max_steps(fitter)
        # The amplitude may grow quickly, but must not reach 0.
        is_shrinking = descent.step[AMPLITUDE] * trial[AMPLITUDE] < 0
        descent.max_step[AMPLITUDE] = abs(trial[AMPLITUDE]) * (0.7 if is_shrinking else 3.0)
        take_step(descent, trial)
        has_converged = _is_negligible(descent.step, trial, fitter.ranges.typical_tau)
        if has_converged:
            break
    _linearise(fitter, comparison, conditions)
    is_regular = _invert(descent, True)
    store_solution(fitter, True, solutions, pixel)
    return has_converged and is_regular


@inner
def _unmatched_chi2(fitter: Fitter, calibration: float) -> float:
    """Return the squared significance of what `_match` has left of the sum that measures tau.

    calibration: the fractional error of that sum, besides its noise.
    """
    project_on_sums(fitter.model, DATA, fitter.projection)
    variance = fitter.noise_matrix[TAU, TAU] + (calibration * fitter.projection[TAU]) ** 2
    return fitter.descent.gradient[TAU] ** 2 / variance


@inner
def _fit_roughly(fitter: Fitter) -> None:
    """Find a start for Newton's method, by least squares on the first band alone, and keep it as the rough fit."""
    descent = fitter.descent
    ranges = fitter.ranges
    emitter = fitter.model.emitter
    set_limits(fitter, 1)
    if emitter.opacity.size == 2:
        emitter.contrast[1] = 0.0
        emitter.opacity[1] = 1.0
        tau = min(max(_ROUGH_TAU * ranges.typical_tau, ranges.low[TAU]), ranges.high[TAU])
        descent.low[TAU] = descent.high[TAU] = tau
    descend(fitter, _ROUGH_TOLERANCE, np.inf)
    descent.low[TAU] = ranges.low[TAU]
    descent.high[TAU] = ranges.high[TAU]
    copy_values(descent.trial, fitter.rough_fit, SUMS)


@inner
def _start_thin(fitter: Fitter) -> None:
    """Set `trial` to a thin line about as bright as the rough fit, and fix its tau at 0."""
    descent = fitter.descent
    trial = descent.trial
    copy_values(fitter.rough_fit, trial, SUMS)
    trial[AMPLITUDE] /= 1 + 0.4 * trial[TAU] / fitter.ranges.typical_tau
    trial[TAU] = descent.low[TAU] = descent.high[TAU] = 0.0


@inner
def _solve_pixel(
    fitter: Fitter,
    comparison: Comparison,
    conditions: Conditions,
    contrast: Array,
    sigmas: float,
    empty_chi2: float,
    solutions: Solutions,
    pixel: int,
) -> int:
    """Match the sums from the start in `trial`, and again as a thin line if tau is not measured. Return the flags."""
    descent = fitter.descent
    has_isotopologues = fitter.model.emitter.opacity.size == 2
    _fit_roughly(fitter)
    solved = _match(fitter, comparison, conditions, solutions, pixel)
    unmatched = _unmatched_chi2(fitter, conditions.calibration if has_isotopologues else 0.0)
    bits = 0
    # Two isotopologues are not expected to have the model's shapes.
    if not has_isotopologues:
        verdict = judge_residual(fitter, empty_chi2)
        solutions.chi2[pixel] = verdict.chi2
        bits = verdict.bits
    is_measured = solved and tau_is_significant(descent.trial, solutions.covariance[pixel, TAU, TAU], sigmas, contrast)
    is_impossible = at_limit(descent, TAU) and unmatched > SIGNIFICANT_CHI2 + MODEL_VARIANCE * empty_chi2
    if is_impossible and sigmas > 0:
        bits |= flags.NO_SOLUTION
    elif descent.low[TAU] < descent.high[TAU] and not is_measured:
        if descent.trial[TAU] > _THICK * fitter.ranges.typical_tau:
            bits |= flags.LOWER_LIMIT
        _start_thin(fitter)
        solved = _match(fitter, comparison, conditions, solutions, pixel)
        solutions.thin[pixel, 0] = True
    if not solved:
        bits |= flags.NO_SOLUTION
    return bits | limit_flags(fitter, 1)


@kernel
def solve_ratios(
    fitter: Fitter,
    finder: MatchedFilter,
    comparison: Comparison,
    spectra: Spectra,
    conditions: Array,
    sigmas: float,
    solutions: Solutions,
) -> None:
    """Find the line in each pixel, fill the solutions with the one component that matches its sums, and set its flags.

    conditions: (Conditions, pixel or 1).
    sigmas: a tau counts as measured from this many times its error on.
    """
    bits = spectra.bits
    for pixel in range(bits.size):
        if bits[pixel] & SKIPPED:
            continue
        match, empty_chi2 = load_and_find(fitter.model, finder, spectra, pixel)
        if bits[pixel] & SKIPPED:
            continue
        start_component(fitter, 0, match.snr, match.velocity, match.sigma)
        pixel_conditions = conditions_at(conditions, pixel)
        bits[pixel] |= _solve_pixel(
            fitter, comparison, pixel_conditions, spectra.contrast[pixel], sigmas, empty_chi2, solutions, pixel
        )
        solutions.count[pixel] = 0 if bits[pixel] & flags.NO_SOLUTION else 1
