"""Optical depth from the ratio of two hyperfine groups, or of two isotopologues, with the true blended profile.

Four weighted sums of the spectrum are matched by the same sums of the model. Two are the intensities whose
ratio gives tau; the others give the velocity and the width. The line's shape thus has no say in tau.
"""

from typing import NamedTuple

import numpy as np

from ... import flags
from ...jit import Array, inner, kernel
from ...numerics.algebra import dot, invert
from ...numerics.descent import Descent, at_limit, hold_pressed, take_step
from ...physics.column import Conditions, LineConstants, column_per_opacity, conditions_at, opaque_brightness
from ...physics.profiles import gaussian
from ...physics.radiative import excitation_temperature
from ..model.bands import AMPLITUDE, PARAMETERS, ROWS, SIGMA, TAU, VELOCITY, Bands, Rows, fill_rows
from ..model.normal import Solutions, fill_mixing, multiply_rows, normal_equations, score_covariance, store_covariances
from .fitting import (
    MODEL_VARIANCE,
    SKIPPED,
    Rules,
    Work,
    descend,
    judge_residual,
    misplaced,
    set_reach,
    start_component,
    tau_is_significant,
)
from .matched_filter import Finder, load_and_find


class Pair(NamedTuple):
    """What is compared: with one band, its main group and the rest; with two, the rare line and the common."""

    main_low: float  # km/s from the line's velocity to the gaps on each side of the main group
    main_high: float
    window: Array  # (channel,) the rare line's channel widths within its window, else 0
    rare: LineConstants
    common: LineConstants
    picks: Array  # (band, parameter, row): parameter i goes with the sum in row ROWS + i


def sum_picks(bands: Bands) -> Array:
    picks = np.zeros((bands.gain.size, 2 * PARAMETERS, 2 * ROWS))
    picks[:, :ROWS, ROWS:] = np.eye(ROWS)
    return picks


@inner
def _fill_sums(bands: Bands, pair: Pair, own: Array, rows: Rows) -> None:
    basis, sums = rows.basis, rows.basis[ROWS:]
    for i in range(rows.edges[-1]):
        channel, first = rows.channel[i], i < rows.edges[1]
        offset = bands.velocity[channel] - own[VELOCITY]
        sums[AMPLITUDE, i], sums[VELOCITY, i] = (basis[0, i], basis[2, i]) if first else (0.0, 0.0)
        if bands.gain.size == 1:
            outside = max(pair.main_low - offset, offset - pair.main_high) * bands.axis[0, 2] + 0.5
            sums[TAU, i], sums[SIGMA, i] = basis[0, i] * min(max(outside, 0.0), 1.0), basis[3, i]
        else:
            sums[TAU, i] = 0.0 if first else gaussian(offset, own[SIGMA]) * rows.scale[i]
            sums[SIGMA, i] = pair.window[channel] / rows.scale[i] if rows.scale[i] > 0 else 0.0


@inner
def _relate(bands: Bands, pair: Pair, at: Conditions, own: Array) -> None:
    """Set the common line's opacity and brightness relative to the rare one's, at the T_ex so far."""
    tex = excitation_temperature(
        pair.rare.frequency, own[AMPLITUDE] / own[TAU], at.background, at.continuum, at.filling
    )
    tex = min(tex, 300.0) if tex > 0 and own[AMPLITUDE] != 0 else at.background + 10
    bands.gain[1] = opaque_brightness(pair.common, at, tex) / opaque_brightness(pair.rare, at, tex)
    rare, common = column_per_opacity(pair.rare, tex, at.trot), column_per_opacity(pair.common, tex, at.trot)
    bands.opacity[1] = at.abundance_ratio * rare / common


@inner
def _invert(descent: Descent) -> bool:
    for i in range(PARAMETERS):
        for j in range(PARAMETERS):
            descent.scratch[i, j] = descent.curvature[i, j]
    return invert(descent.scratch, descent.free, descent.inverse)


@inner
def _match(bands: Bands, rules: Rules, pair: Pair, at: Conditions, work: Work, descent: Descent) -> tuple[bool, float]:
    """Newton's method from `descent.trial`. Returns whether it settled, and how much it lowers chi-square."""
    own, products, explained = descent.trial, work.products, 0.0
    for _ in range(40):
        if bands.gain.size == 2:
            _relate(bands, pair, at, own)
        fill_rows(bands, own, work.rows)
        _fill_sums(bands, pair, own, work.rows)
        multiply_rows(work.rows, 2 * ROWS, products)
        fill_mixing(bands, own, products)
        explained = normal_equations(pair.picks, products, 2 * ROWS, descent.curvature, descent.slope)
        for i in range(PARAMETERS):
            descent.free[i], descent.best[i] = descent.low[i] < descent.high[i], own[i]
        while True:
            if not _invert(descent):
                return False, explained
            for i in range(PARAMETERS):
                descent.step[i] = dot(descent.inverse[i], descent.slope) if descent.free[i] else 0.0
            if not hold_pressed(descent, own):
                break
        set_reach(rules, descent)
        descent.reach[AMPLITUDE] = abs(own[AMPLITUDE]) * (0.7 if descent.step[AMPLITUDE] * own[AMPLITUDE] < 0 else 3.0)
        take_step(descent, descent.best)
        settled = abs(descent.step[TAU]) < 3e-3 * max(own[TAU], 0.1 * rules.typical_tau)
        settled = settled and abs(descent.step[AMPLITUDE]) < 3e-3 * abs(own[AMPLITUDE])
        if settled and max(abs(descent.step[VELOCITY]), abs(descent.step[SIGMA])) < 3e-3 * own[SIGMA]:
            return True, explained
    return False, explained


@inner
def _store(bands: Bands, pair: Pair, work: Work, descent: Descent, out: Solutions, pixel: int) -> bool:
    for i in range(PARAMETERS):
        descent.free[i], out.parameters[pixel, i] = descent.low[i] < descent.high[i], descent.trial[i]
    solved = _invert(descent)
    score_covariance(bands, work.rows, pair.picks, work.products, 2 * ROWS, descent.scratch)
    noise, gain = out.covariance[pixel], out.calibration[pixel]
    store_covariances(bands, pair.picks, work.products, 2 * ROWS, descent.inverse, descent.scratch, noise, gain)
    return solved


@kernel
def solve_ratios(
    bands: Bands,
    finder: Finder,
    rules: Rules,
    pair: Pair,
    spectra: Array,
    noise: Array,
    conditions: Array,
    opaque_limits: Array,
    work: Work,
    descent: Descent,
    out: Solutions,
    relations: Array,
    bits: Array,
) -> None:
    """The arguments are those of `fit_profiles`. relations (pixel, 2) gets the last band's gain and opacity."""
    work.products.ties[0] = np.nan
    for pixel in range(bits.size):
        if bits[pixel] & SKIPPED:
            continue
        at, own = conditions_at(conditions, pixel), descent.trial
        found, empty_chi2, marks = load_and_find(bands, finder, spectra[pixel], noise[pixel], work.rows)
        bits[pixel] |= marks
        if marks & SKIPPED:
            continue
        start_component(rules, found, descent, 0)
        if bands.gain.size == 2:
            # The first, rough fit is of the rare line alone.
            bands.gain[1], bands.opacity[1] = 0.0, 1.0
            descent.low[TAU] = descent.high[TAU] = min(max(0.3 * rules.typical_tau, rules.low[TAU]), rules.high[TAU])
        descend(bands, rules, work, descent, empty_chi2, 3.0)
        descent.low[TAU], descent.high[TAU] = rules.low[TAU], rules.high[TAU]
        for i in range(PARAMETERS):
            work.kept[i] = own[i]
        settled, explained = _match(bands, rules, pair, at, work, descent)
        solved = _store(bands, pair, work, descent, out, pixel) and settled
        if bands.gain.size == 1:
            out.chi2[pixel], marks = judge_residual(bands, rules, work, descent, empty_chi2 - explained)
        # At a limit of tau, the sum that goes with it is left unmatched.
        unmatched = descent.slope[TAU] ** 2 / (
            descent.scratch[TAU, TAU]
            + (at.calibration * work.products.projection[-1, ROWS + TAU]) ** 2 * (bands.gain.size - 1)
        )
        variance = out.covariance[pixel, TAU, TAU]
        if at_limit(descent, TAU) and unmatched > 9 + MODEL_VARIANCE * empty_chi2 and rules.significance > 0:
            marks |= flags.NO_SOLUTION
        elif rules.low[TAU] < rules.high[TAU] and not (
            solved and tau_is_significant(rules, own[TAU], variance, own[AMPLITUDE], opaque_limits[pixel, 2])
        ):
            marks |= flags.LOWER_LIMIT if own[TAU] > 5 * rules.typical_tau else 0
            for i in range(PARAMETERS):
                own[i] = work.kept[i]
            own[AMPLITUDE] /= 1 + 0.4 * own[TAU] / rules.typical_tau
            own[TAU], descent.low[TAU], descent.high[TAU], out.thin[pixel, 0] = 0.0, 0.0, 0.0, True
            solved = _match(bands, rules, pair, at, work, descent)[0] and _store(bands, pair, work, descent, out, pixel)
        if at_limit(descent, TAU) or at_limit(descent, VELOCITY) or at_limit(descent, SIGMA):
            marks |= flags.AT_BOUND
        bits[pixel] |= marks | misplaced(bands, rules, own) | (0 if solved else flags.NO_SOLUTION)
        relations[pixel, 0], relations[pixel, 1] = bands.gain[-1], bands.opacity[-1]
        out.components[pixel] = 0 if bits[pixel] & flags.NO_SOLUTION else 1
