"""Optical depth from the ratio of two hyperfine groups, or of two isotopologues, with the true blended profile.

Four weighted sums Z of the spectrum are matched by the same sums of the model. Two are the intensities whose
ratio gives tau; the others give the velocity and the width. The line's shape thus has no say in tau.
The sums take the place of a second component's derivatives, so the model's products serve them too.
"""

from typing import Any

import numpy as np

from ...jit import Array, Record, formula, inner, kernel
from ...jit.lanes import LANES, load, store
from ...model.emitters import AMPLITUDE, FURTHER, SIGMA, TAU, VELOCITY, Emitter
from ...model.products import normal_equations, project
from ...model.spectrum import ALL, DATA, DERIVATIVES, WEIGHT, Model, evaluate
from ...numerics.algebra import copy_into, copy_values, dot, invert, sweep
from ...numerics.descent import Descent, at_limit, hold_pressed, take_step
from ...physics import flags
from ...physics.column import Conditions, LineConstants, column_per_opacity, conditions_at, opaque_brightness
from ...physics.flags import SKIPPED
from ...physics.profiles import gaussian
from ...physics.radiative import excitation_temperature
from .best_fit import limit_flags, tau_is_significant
from .least_squares import MODEL_VARIANCE, Fitter, Spectra, descend, set_limits, set_reach, start_component
from .matched_filter import MatchedFilter, load_and_find
from .residuals import judge_residual
from .solutions import Solutions, store_solution

_SIZE = FURTHER
_SUMS = DERIVATIVES + _SIZE
# The row of `Fitter.spare` that keeps the first, rough fit.
_ROUGH = 1


class Comparison(Record):
    """What is compared: with one band, its main group and the rest; with two, the rare line and the common."""

    main_low: float  # km/s from the line's velocity to the gaps on each side of the main group
    main_high: float
    window: Array  # (channel,) the rare line's channel widths within its window, else 0
    rare: LineConstants
    common: LineConstants


@inner
def _fill_sums(model: Model, comparison: Comparison, own: Array) -> None:
    """Z: parameter i goes with the sum in row _SUMS + i."""
    bands, rows, count = model.bands, model.rows, model.block_count[0]
    model.block_count[1] = count
    copy_values(model.blocks[0], model.blocks[1], count)
    copy_values(model.reaches[0], model.reaches[1], model.reaches.shape[1])
    for start in model.blocks[0, :count]:
        first = start < bands.edges[1]
        for c in range(start, start + LANES):
            offset, weight = bands.velocity[c] - own[VELOCITY], rows[WEIGHT, c]
            for i in (VELOCITY, SIGMA, AMPLITUDE):
                rows[_SUMS + i, c] = rows[DERIVATIVES + i, c] * first
            if bands.file.size == 1:
                outside = max(comparison.main_low - offset, offset - comparison.main_high) * bands.axis[0, 2] + 0.5
                rows[_SUMS + TAU, c] = rows[DERIVATIVES + AMPLITUDE, c] * min(max(outside, 0.0), 1.0)
            else:
                rows[_SUMS + TAU, c] = 0.0 if first else gaussian(offset, own[SIGMA]) * weight
                rows[_SUMS + SIGMA, c] = comparison.window[c] / weight if weight > 0 else 0.0


@formula
def common_over_rare(comparison: Comparison, at: Conditions, amplitude: Any, tau: Any) -> tuple[Any, Any]:
    """The common line's contrast and opacity over the rare one's, at the T_ex that the rare line's a and tau give."""
    rare, common = comparison.rare, comparison.common
    tex = excitation_temperature(rare.frequency, amplitude / tau, at.background, at.continuum, at.filling)
    tex = np.fmax(np.fmin(tex, 300.0), at.background + 1e-3)
    opacity = at.abundance_ratio * column_per_opacity(rare, tex, at.trot) / column_per_opacity(common, tex, at.trot)
    return opaque_brightness(common, at, tex) / opaque_brightness(rare, at, tex), opacity


@inner
def _relate(emitter: Emitter, comparison: Comparison, at: Conditions, own: Array) -> None:
    emitter.contrast[1], emitter.opacity[1] = common_over_rare(comparison, at, own[AMPLITUDE], own[TAU])


@inner
def _all_products(fitter: Fitter, comparison: Comparison, at: Conditions) -> None:
    """The normal equations of J and Z together."""
    model, descent = fitter.model, fitter.descent
    if model.bands.file.size == 2:
        _relate(model.emitter, comparison, at, descent.trial)
    evaluate(model, descent.trial, 1, ALL)
    _fill_sums(model, comparison, descent.trial)
    normal_equations(model, 2, ALL, descent.hessian, descent.gradient)


@inner
def _linearise(fitter: Fitter, comparison: Comparison, at: Conditions) -> None:
    """curvature = Z^T J and slope = Z^T r."""
    descent = fitter.descent
    _all_products(fitter, comparison, at)
    copy_into(descent.hessian[_SIZE:], descent.hessian, _SIZE)
    copy_values(descent.gradient[_SIZE:], descent.gradient, _SIZE)


@inner
def linearise_sums(fitter: Fitter, comparison: Comparison, at: Conditions, table: Array) -> float:
    """As a fit of the part of the spectrum that the sums see: J becomes P J, with P = Z (Z^T Z)^-1 Z^T.

    Fills the descent's curvature and slope, and returns r^T P r. table: scratch space, (9, 9).
    """
    model, descent, n = fitter.model, fitter.descent, 2 * _SIZE
    _all_products(fitter, comparison, at)
    copy_into(descent.hessian, table, n)
    for i in range(n):
        table[i, n] = table[n, i] = descent.gradient[i]
    table[n, n] = 0.0
    for k in range(_SIZE, n):
        used = table[k, k] > 1e-6 * descent.hessian[k, k]
        for i in range(0 if used else n + 1):
            table[k, i] = table[i, k] = 0.0
        if used:
            sweep(table, n + 1, k)
    for start in model.blocks[0, : model.block_count[0]]:
        for i in range(_SIZE):
            projected = table[_SIZE, i] * load(model.rows, (_SUMS, start))
            for k in range(1, _SIZE):
                projected += table[_SIZE + k, i] * load(model.rows, (_SUMS + k, start))
            store(model.rows, (DERIVATIVES + i, start), projected)
    normal_equations(model, 1, ALL, descent.hessian, descent.gradient)
    return -table[n, n]


@inner
def _invert(descent: Descent, release: bool) -> bool:
    """`release` frees what was held at a limit."""
    for i in range(_SIZE if release else 0):
        descent.free[i] = descent.low[i] < descent.high[i]
    copy_into(descent.hessian, descent.scratch, _SIZE)
    return invert(descent.scratch, descent.free[:_SIZE], descent.inverse)


@inner
def _newton_step(descent: Descent) -> bool:
    """step = (Z^T J)^-1 Z^T r, within the limits. False if there is none."""
    solved = _invert(descent, True)
    while solved:
        for i in range(_SIZE):
            descent.step[i] = dot(descent.inverse[i, :_SIZE], descent.gradient) if descent.free[i] else 0.0
        if not hold_pressed(descent, descent.trial):
            break
        solved = _invert(descent, False)
    return solved


@inner
def _match(fitter: Fitter, comparison: Comparison, at: Conditions, out: Solutions, pixel: int) -> bool:
    """Newton's method from `trial`, and its solution stored. Returns whether it settled."""
    descent, own, step, settled = fitter.descent, fitter.descent.trial, fitter.descent.step, False
    for _ in range(40):
        _linearise(fitter, comparison, at)
        if not _newton_step(descent):
            break
        set_reach(fitter)
        descent.max_step[AMPLITUDE] = abs(own[AMPLITUDE]) * (0.7 if step[AMPLITUDE] * own[AMPLITUDE] < 0 else 3.0)
        take_step(descent, own)
        settled = abs(step[TAU]) < 3e-3 * max(own[TAU], 0.1 * fitter.ranges.typical_tau)
        settled &= abs(step[AMPLITUDE]) < 3e-3 * abs(own[AMPLITUDE])
        settled &= max(abs(step[VELOCITY]), abs(step[SIGMA])) < 3e-3 * own[SIGMA]
        if settled:
            break
    _linearise(fitter, comparison, at)
    settled &= _invert(descent, True)
    store_solution(fitter, _SIZE, out, pixel)
    return settled


@inner
def _unmatched(fitter: Fitter, calibration: float) -> float:
    """The squared significance of what is left of the sum that goes with tau, after `_match`."""
    descent, row = fitter.descent, _SIZE + TAU
    project(fitter.model, DATA, 2, descent.step)
    return descent.gradient[TAU] ** 2 / (descent.scratch[row, row] + (calibration * descent.step[row]) ** 2)


@inner
def _fit_roughly(fitter: Fitter) -> None:
    """A start for Newton's method, from the first band alone."""
    descent, ranges, emitter = fitter.descent, fitter.ranges, fitter.model.emitter
    set_limits(fitter, 1)
    if emitter.opacity.size == 2:
        emitter.contrast[1], emitter.opacity[1] = 0.0, 1.0
        descent.low[TAU] = descent.high[TAU] = min(max(0.3 * ranges.typical_tau, ranges.low[TAU]), ranges.high[TAU])
    descend(fitter, 3.0, np.inf)
    descent.low[TAU], descent.high[TAU] = ranges.low[TAU], ranges.high[TAU]
    copy_values(descent.trial, fitter.spare[_ROUGH], _SIZE)


@inner
def _start_thin(fitter: Fitter) -> None:
    descent, own = fitter.descent, fitter.descent.trial
    copy_values(fitter.spare[_ROUGH], own, _SIZE)
    own[AMPLITUDE] /= 1 + 0.4 * own[TAU] / fitter.ranges.typical_tau
    own[TAU], descent.low[TAU], descent.high[TAU] = 0.0, 0.0, 0.0


@kernel
def solve_ratios(
    fitter: Fitter,
    finder: MatchedFilter,
    comparison: Comparison,
    spectra: Spectra,
    conditions: Array,
    sigmas: float,
    out: Solutions,
) -> None:
    """A tau counts as measured from `sigmas` times its error on. The fitter has room for two components."""
    descent, own, bits, emitter = fitter.descent, fitter.descent.trial, spectra.bits, fitter.model.emitter
    for pixel in range(bits.size):
        if bits[pixel] & SKIPPED:
            continue
        match, empty_chi2 = load_and_find(fitter.model, finder, spectra, pixel)
        if bits[pixel] & SKIPPED:
            continue
        at, isotopologues = conditions_at(conditions, pixel), emitter.opacity.size == 2
        start_component(fitter, 0, match.snr, match.velocity, match.sigma)
        _fit_roughly(fitter)
        solved, marks = _match(fitter, comparison, at, out, pixel), 0
        unmatched = _unmatched(fitter, at.calibration * isotopologues)
        if not isotopologues:
            out.chi2[pixel], _, marks = judge_residual(fitter, empty_chi2)
        measured = solved and tau_is_significant(
            own, out.covariance[pixel, TAU, TAU], sigmas, spectra.contrast[pixel, 2]
        )
        if at_limit(descent, TAU) and unmatched > 9 + MODEL_VARIANCE * empty_chi2 and sigmas > 0:
            marks |= flags.NO_SOLUTION
        elif descent.low[TAU] < descent.high[TAU] and not measured:
            marks |= flags.LOWER_LIMIT if own[TAU] > 5 * fitter.ranges.typical_tau else 0
            _start_thin(fitter)
            solved, out.thin[pixel, 0] = _match(fitter, comparison, at, out, pixel), True
        bits[pixel] |= marks | limit_flags(fitter, 1) | (0 if solved else flags.NO_SOLUTION)
        out.count[pixel] = 0 if bits[pixel] & flags.NO_SOLUTION else 1
