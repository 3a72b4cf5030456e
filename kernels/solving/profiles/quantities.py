"""From the profile model's parameters and their covariance to N, tau, temperatures and their errors."""

from typing import NamedTuple

import numpy as np

from ... import flags
from ...jit import Array, inner, kernel
from ...numerics.algebra import clear, quadratic_form
from ...physics.ammonia import rotational_temperature, swift_kinetic_temperature, tafalla_kinetic_temperature
from ...physics.column import (
    EXACT,
    Conditions,
    LineConstants,
    column_per_opacity,
    conditions_at,
    minimising_tex,
    opaque_brightness,
    with_trot,
)
from ...physics.constants import ROOT_TWO_PI
from ...physics.profiles import blend_peak
from ...physics.radiative import excitation_temperature
from ..integrals.opacity import LIMIT_SIGMAS
from ..model.bands import AMPLITUDE, FACTOR, ORTHO_FACTOR, PARAMETERS, SIGMA, TAU, VELOCITY
from ..model.normal import Solutions

QUANTITIES = ("ntot", "tau", "tau_total", "tau_main", "tex", "velocity", "sigma", "trot", "tkin", "ortho_para")
_NTOT, _TAU, _TAU_TOTAL, _TAU_MAIN, _TEX, _VELOCITY, _SIGMA, _TROT, _TKIN, _ORTHO_PARA = range(10)
TOTALS = ("ntot", "ntot_error", "ntot_error_stat", "trot_limit")


class Meaning(NamedTuple):
    """What the parameters stand for."""

    line: LineConstants
    peak_table: Array
    main_share: float  # the main group's part of tau_total
    gap: float  # K between the levels of the Boltzmann factor; 0 where there is none
    tafalla: bool
    ortho: LineConstants
    ortho_opacity: float  # the ortho line's tau_total over the first's, per ortho factor; 0 where there is none
    detection: float
    thin_tau: float  # what to report of an optical depth that is not significant


@inner
def _evaluate(meaning: Meaning, at: Conditions, own: Array, assumed_tex: float, has_trot: bool, values: Array) -> None:
    """`assumed_tex` is NaN where T_ex is measured, and infinite where it is T_rot."""
    line, tau = meaning.line, own[TAU]
    trot = rotational_temperature(own[FACTOR], meaning.gap) if has_trot else at.trot
    if np.isnan(assumed_tex):
        tex = excitation_temperature(line.frequency, own[AMPLITUDE] / tau, at.background, at.continuum, at.filling)
    else:
        tex = trot if assumed_tex == np.inf else assumed_tex
        tau = own[AMPLITUDE] / opaque_brightness(line, at, tex)
    per_opacity = column_per_opacity(line, tex, trot)
    known = tex > 0 and tau > 0 and not (meaning.gap > 0 and np.isnan(trot))
    values[_NTOT] = per_opacity * tau * ROOT_TWO_PI * own[SIGMA] if known else np.nan
    values[_TAU_TOTAL] = tau if np.isnan(assumed_tex) else meaning.thin_tau
    values[_TAU] = values[_TAU_TOTAL] * blend_peak(meaning.peak_table, own[SIGMA])
    values[_TAU_MAIN] = values[_TAU_TOTAL] * meaning.main_share
    values[_TEX], values[_VELOCITY], values[_SIGMA] = tex if tex > 0 else np.nan, own[VELOCITY], own[SIGMA]
    values[_TROT], values[_TKIN], values[_ORTHO_PARA] = np.nan, np.nan, np.nan
    if has_trot:
        values[_TROT] = trot
        values[_TKIN] = (
            tafalla_kinetic_temperature(trot) if meaning.tafalla else swift_kinetic_temperature(trot, meaning.gap)
        )
        if meaning.ortho_opacity > 0:
            ortho = column_per_opacity(meaning.ortho, tex, trot) / meaning.ortho.scale
            values[_ORTHO_PARA] = meaning.ortho_opacity * own[ORTHO_FACTOR] * ortho * line.scale / per_opacity


@inner
def _fallback_tex(meaning: Meaning, at: Conditions, sign: float, has_trot: bool, memory: Array) -> float:
    """The config's T_ex, or the one that needs the least column. `memory` keeps the last search."""
    if not np.isnan(at.tex):
        return at.tex
    if meaning.line.paired and sign > 0 and (has_trot or not np.isnan(at.trot)):
        return np.inf
    key = (sign, at.background, at.continuum, -1.0 if np.isnan(at.trot) else at.trot)
    if key != (memory[0], memory[1], memory[2], memory[3]):
        memory[0], memory[1], memory[2], memory[3] = key
        memory[4] = minimising_tex(meaning.line, at, sign, EXACT)
    return memory[4]


@inner
def _has_trot(meaning: Meaning, solutions: Solutions, pixel: int, component: int) -> bool:
    index = component * PARAMETERS + FACTOR
    error = np.sqrt(solutions.covariance[pixel, index, index])
    return meaning.gap > 0 and meaning.detection * error < solutions.parameters[pixel, index] < 1


@inner
def _other_trot(meaning: Meaning, solutions: Solutions, pixel: int, component: int) -> float:
    """That of the pixel's other velocity component, which stands in where the config has none."""
    if solutions.components[pixel] < 2 or not _has_trot(meaning, solutions, pixel, 1 - component):
        return np.nan
    return rotational_temperature(solutions.parameters[pixel, (1 - component) * PARAMETERS + FACTOR], meaning.gap)


@kernel
def derive_quantities(
    meaning: Meaning, conditions: Array, solutions: Solutions, values: Array, errors: Array, totals: Array, bits: Array
) -> None:
    """Fill values and errors (component, QUANTITIES, pixel) and totals (TOTALS, pixel), all NaN on entry."""
    size, count = solutions.parameters.shape[1], len(QUANTITIES)
    centre, nudged, per_tex = np.empty(count), np.empty(count), np.empty(count)
    slopes, total_slopes, memory = np.zeros((count, size)), np.zeros(size), np.zeros(5)
    for pixel in range(bits.size):
        at = conditions_at(conditions, pixel)
        noise = solutions.covariance[pixel]
        gain = solutions.calibration[pixel]
        column, column_per_tex = 0.0, 0.0
        total_slopes[:] = 0.0
        for component in range(solutions.components[pixel]):
            first = component * PARAMETERS
            own = solutions.parameters[pixel, first : first + PARAMETERS]
            factor_error = np.sqrt(noise[first + FACTOR, first + FACTOR])
            has_trot = _has_trot(meaning, solutions, pixel, component)
            if meaning.gap > 0 and not has_trot:
                if np.isnan(at.trot):
                    at = with_trot(at, _other_trot(meaning, solutions, pixel, component))
                bits[pixel] |= 0 if np.isnan(at.trot) else flags.TEMPERATURE_ASSUMED
                highest = max(own[FACTOR], 0.0) + LIMIT_SIGMAS * factor_error
                if component == 0 and 0 < highest < 1:
                    totals[3, pixel] = rotational_temperature(highest, meaning.gap)
            tex = np.nan
            if solutions.thin[pixel, component]:
                tex = _fallback_tex(meaning, at, np.sign(own[AMPLITUDE]), has_trot, memory)
                tex = -1.0 if np.isnan(tex) else tex
                bits[pixel] |= flags.TAU_UNCONSTRAINED | flags.TEMPERATURE_ASSUMED
                bits[pixel] |= flags.LOWER_LIMIT if np.isnan(at.tex) else 0
            _evaluate(meaning, at, own, tex, has_trot, centre)
            clear(slopes)
            for i in range(PARAMETERS):
                value = own[i]
                step = min(1e-3 * np.sqrt(noise[first + i, first + i]), 1e-6 * abs(own[i]) + 1e-9)
                if step > 0:
                    own[i] += step
                    _evaluate(meaning, at, own, tex, has_trot, nudged)
                    own[i] = value
                    for q in range(count):
                        slopes[q, first + i] = (nudged[q] - centre[q]) / step
                total_slopes[first + i] = slopes[_NTOT, first + i]
            per_tex[:] = 0.0
            if tex == at.tex:
                _evaluate(meaning, at, own, tex * (1 + 1e-6), has_trot, nudged)
                for q in range(count):
                    per_tex[q] = (nudged[q] - centre[q]) / (tex * 1e-6)
            for q in range(count):
                if not np.isnan(centre[q]):
                    variance = quadratic_form(slopes[q], noise) + per_tex[q] ** 2 * (at.tex_error**2 + at.tex_noise**2)
                    if at.calibration > 0:
                        variance += at.calibration**2 * quadratic_form(slopes[q], gain)
                    values[component, q, pixel] = centre[q]
                    errors[component, q, pixel] = np.sqrt(max(variance, 0.0))
            column, column_per_tex = column + centre[_NTOT], column_per_tex + per_tex[_NTOT]
        if 0 < column < 1e30:
            statistical = quadratic_form(total_slopes, noise) + (column_per_tex * at.tex_noise) ** 2
            systematic = at.calibration**2 * quadratic_form(total_slopes, gain) + (column_per_tex * at.tex_error) ** 2
            totals[0, pixel] = column
            totals[1, pixel] = np.sqrt(statistical + systematic)
            totals[2, pixel] = np.sqrt(statistical)
        elif solutions.components[pixel]:
            bits[pixel] |= flags.NO_SOLUTION
