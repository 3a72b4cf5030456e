"""The rotation diagram: one column and one temperature for several lines.

The fit is to the intensities themselves, not to their logarithms, so that undetected lines count too. The
background and the opacity of every line and blend are in the model.
"""

import numpy as np

from ..jit import Array, Record, formula, inner, kernel
from ..measure import cores
from ..numerics.algebra import dot, quadratic_form
from ..numerics.descent import Descent, advance, at_limit, begin, converged, invert_hessian, least_chi2
from ..numerics.statistics import is_poor_fit
from ..physics import flags
from ..physics.column import (
    EXACT,
    HOTTEST_TEX,
    Conditions,
    LineConstants,
    column_per_opacity,
    conditions_at,
    minimising_tex,
    opaque_brightness,
)
from ..physics.constants import ROOT_TWO_PI
from ..physics.flags import SKIPPED
from ..physics.profiles import blend_peak, emergent_sums
from ..physics.radiative import excitation_temperature
from . import opacity
from .intensities import Intensities, System, freedom, noise_variance, reduce_system, weigh

DIAGRAM_MAPS = (*opacity.COLUMN_MAPS, "sigma", "sigma_error", "chi2")
_SIGMA_MAP = len(opacity.COLUMN_MAPS)
# The first three are logarithms.
_COLUMN, _TEMPERATURE, _SIGMA, _VELOCITY = range(4)
# km/s: a width at which any line is thin.
_UNKNOWN_WIDTH = 1e7
# Below this optical depth, a second solution lies beyond any likely column.
_BRANCHING_TAU = 0.5
_SHARE_ERROR = 2e-4


class Ladder(Record):
    """Lines of one species, gathered into blends; each blend has one measured intensity."""

    shared: LineConstants
    lines: Array  # (line, 5): frequency, A, R, E_u and g_u
    first: Array  # (blend + 1,) in components
    offsets: Array  # (component,) km/s, ascending within a blend
    strengths: Array  # (component,) within its line
    member: Array  # (component,) its line
    peak_table: Array  # of the first line
    depths: Array  # (component,) scratch
    opacities: Array  # (line,) scratch: tau_total


@formula
def _line(ladder: Ladder, index: int) -> LineConstants:
    row, shared = ladder.lines[index], ladder.shared
    return LineConstants(row[0], row[1], row[2], row[3], row[4], shared.paired, shared.scale, shared.log_q)


@inner
def _predict(ladder: Ladder, at: Conditions, data: Intensities, pixel: int, trial: Array, model: Array) -> float:
    """Fill the model's measurements, and return the share of the measured core."""
    temperature, sigma, blends = np.exp(trial[_TEMPERATURE]), np.exp(trial[_SIGMA]), ladder.first.size - 1
    for line in range(ladder.opacities.size):
        per_opacity = column_per_opacity(_line(ladder, line), temperature, np.nan)
        ladder.opacities[line] = np.exp(trial[_COLUMN]) / (per_opacity * ROOT_TWO_PI * sigma)
    model[blends], model[blends + 1], share = 0.0, 0.0, np.nan
    for blend in range(blends):
        a, b, measured = ladder.first[blend], ladder.first[blend + 1], blend == data.reference[pixel]
        for i in range(a, b):
            ladder.depths[i] = ladder.opacities[ladder.member[i]] * ladder.strengths[i]
        centre = data.core[cores.CENTRE, pixel] - trial[_VELOCITY]
        width = data.core[cores.WIDTH, pixel] if measured else 0.0
        area, shift, excess, own_share = emergent_sums(ladder.offsets[a:b], ladder.depths[a:b], sigma, centre, width)
        model[blend] = area * opaque_brightness(_line(ladder, ladder.member[a]), at, temperature)
        if measured:
            model[blends], model[blends + 1], share = shift, excess, own_share
    return share


@inner
def _descend(ladder: Ladder, at: Conditions, data: Intensities, pixel: int, system: System, descent: Descent) -> None:
    trial, blends = descent.trial, data.file.size
    begin(descent)
    while True:
        _predict(ladder, at, data, pixel, trial, system.model)
        for i in range(trial.size):
            value, row = trial[i], system.jacobian[i]
            trial[i] += 1e-6
            if i < _SIGMA or descent.low[i] < descent.high[i]:
                _predict(ladder, at, data, pixel, trial, row)
            for k in range(row.size):
                row[k] = (row[k] - system.model[k]) * 1e6 if i < _SIGMA or descent.low[i] < descent.high[i] else 0.0
            trial[i] = value
        for k in range(blends + 2):
            system.residual[k] = (data.area[k, pixel] if k < blends else 0.0) - system.model[k]
        descent.max_step[_COLUMN], descent.max_step[_TEMPERATURE], descent.max_step[_SIGMA] = 1.0, 0.5, 0.4
        descent.max_step[_VELOCITY] = np.exp(trial[_SIGMA])
        if not advance(descent, reduce_system(system, descent), 1e-4):
            return


@inner
def _start(ladder: Ladder, at: Conditions, data: Intensities, pixel: int, system: System, descent: Descent) -> bool:
    """The best thin model over a few temperatures within the limits. False if none has a positive column."""
    trial, blends, reference = descent.trial, data.file.size, data.reference[pixel]
    best, column, temperature = 0.0, 0.0, 0.0
    trial[_COLUMN], trial[_SIGMA], trial[_VELOCITY] = 30.0, np.log(_UNKNOWN_WIDTH), 0.0
    low, high = descent.low[_TEMPERATURE], descent.high[_TEMPERATURE]
    for node in range(16 if high > low else 1):
        trial[_TEMPERATURE] = low + (high - low) * (node + 0.5) / 16
        _predict(ladder, at, data, pixel, trial, system.model)
        wanted, power = 0.0, 0.0
        for k in range(blends):
            if system.used[k]:
                wanted += system.model[k] * data.area[k, pixel] / system.noise[k, k]
                power += system.model[k] ** 2 / system.noise[k, k]
        if wanted > 0 and wanted**2 / power > best:
            best, column, temperature = wanted**2 / power, 30 + np.log(wanted / power), trial[_TEMPERATURE]
    trial[_COLUMN], trial[_TEMPERATURE] = column, temperature
    descent.low[_COLUMN], descent.high[_COLUMN] = column - 12, column + 6
    trial[_SIGMA] = np.log(
        data.core[cores.WIDTH, pixel] if reference >= 0 else at.sigma if at.sigma > 0 else _UNKNOWN_WIDTH
    )
    play = 0.0
    if reference >= 0:
        _predict(ladder, at, data, pixel, trial, system.model)
        strongest, play = ladder.first[reference], 2.0
        for i in range(ladder.first[reference], ladder.first[reference + 1]):
            strongest = i if ladder.depths[i] > ladder.depths[strongest] else strongest
        trial[_VELOCITY] = data.core[cores.CENTRE, pixel] - ladder.offsets[strongest]
    descent.low[_SIGMA], descent.high[_SIGMA] = trial[_SIGMA] - play, trial[_SIGMA] + play / 4
    descent.low[_VELOCITY] = trial[_VELOCITY] - play * np.exp(trial[_SIGMA])
    descent.high[_VELOCITY] = trial[_VELOCITY] + play * np.exp(trial[_SIGMA])
    return best > 0


@inner
def _fit(ladder: Ladder, at: Conditions, data: Intensities, pixel: int, system: System, descent: Descent) -> bool:
    if not (
        weigh(data, pixel, data.area[:, pixel], at.calibration, system)
        and _start(ladder, at, data, pixel, system, descent)
    ):
        return False
    _descend(ladder, at, data, pixel, system, descent)
    if at.calibration > 0:
        # Calibration errors that scale with the noisy data would pull the fit low.
        weigh(data, pixel, system.model, at.calibration, system)
        _descend(ladder, at, data, pixel, system, descent)
    return converged(descent) and invert_hessian(descent, descent.best_hessian)


@inner
def _misfit(ladder: Ladder, at: Conditions, data: Intensities, pixel: int, system: System, descent: Descent) -> float:
    """Chi-square, plus that of the shape of the line's top."""
    share = _predict(ladder, at, data, pixel, descent.trial, system.model)
    variance = data.core[cores.SHARE_VARIANCE, pixel] + _SHARE_ERROR**2
    return least_chi2(descent) + (share - data.core[cores.SHARE, pixel]) ** 2 / variance


@inner
def _choose_branch(
    ladder: Ladder, at: Conditions, data: Intensities, pixel: int, system: System, descent: Descent
) -> int:
    """Two thick lines can be matched twice: by warm gas, and by more of a colder one.

    The line's shape settles it if it can. Otherwise the lower column stays, flagged if the other is near.
    """
    trial = descent.trial
    if data.reference[pixel] < 0 or _peak_depth(ladder, trial) < _BRANCHING_TAU:
        return 0
    first, misfit = (trial[0], trial[1], trial[2], trial[3]), _misfit(ladder, at, data, pixel, system, descent)
    trial[_COLUMN], trial[_TEMPERATURE], trial[_SIGMA] = first[0] + 1.5, first[1] - 0.2, first[2] - 0.3
    _descend(ladder, at, data, pixel, system, descent)
    gain, step = misfit - _misfit(ladder, at, data, pixel, system, descent), trial[_COLUMN] - first[0]
    distinct = converged(descent) and step > 0.02
    if not (distinct and gain > 4):
        trial[0], trial[1], trial[2], trial[3] = first
        _descend(ladder, at, data, pixel, system, descent)
    invert_hessian(descent, descent.best_hessian)
    return flags.LOWER_LIMIT if distinct and abs(gain) <= 4 and step < np.log(5) else 0


@inner
def _has_temperature(system: System, descent: Descent, significance: float) -> bool:
    """Beside a small error it takes signal in a second line: the error of a mere upper limit looks small too."""
    total, best = 0.0, 0.0
    for k in range(system.used.size - 2):
        power = system.model[k] ** 2 / system.noise[k, k] if system.used[k] else 0.0
        total, best = total + power, max(best, power)
    precise = descent.inverse[_TEMPERATURE, _TEMPERATURE] * significance**2 <= 1
    return precise and total - best >= significance**2 and not at_limit(descent, _TEMPERATURE)


@inner
def _peak_depth(ladder: Ladder, trial: Array) -> float:
    sigma = np.exp(trial[_SIGMA])
    per_opacity = column_per_opacity(_line(ladder, 0), np.exp(trial[_TEMPERATURE]), np.nan)
    return np.exp(trial[_COLUMN]) / (per_opacity * ROOT_TWO_PI * sigma) * blend_peak(ladder.peak_table, sigma)


@inner
def _store(ladder: Ladder, at: Conditions, system: System, descent: Descent, maps: Array) -> None:
    trial, covariance, slopes = descent.trial, descent.inverse, descent.step
    column, temperature, from_temperature = np.exp(trial[_COLUMN]), np.exp(trial[_TEMPERATURE]), 0.0
    maps[opacity.TEX] = temperature
    maps[opacity.TEX_ERROR] = temperature * np.sqrt(covariance[_TEMPERATURE, _TEMPERATURE])
    if descent.low[_TEMPERATURE] == descent.high[_TEMPERATURE]:
        maps[opacity.TEX_ERROR] = at.tex_error
        from_temperature = dot(covariance[_COLUMN], descent.best_hessian[_TEMPERATURE]) * at.tex_error / temperature
    maps[opacity.NTOT] = column
    maps[opacity.NTOT_ERROR] = column * np.sqrt(covariance[_COLUMN, _COLUMN] + from_temperature**2)
    maps[opacity.NTOT_ERROR_STAT] = column * np.sqrt(noise_variance(system, descent, _COLUMN))
    if trial[_SIGMA] < np.log(_UNKNOWN_WIDTH):
        tau = _peak_depth(ladder, trial)
        for i in range(trial.size):
            value = trial[i]
            trial[i] += 1e-6
            slopes[i], trial[i] = (_peak_depth(ladder, trial) - tau) * 1e6, value
        maps[opacity.TAU], maps[opacity.TAU_ERROR] = tau, np.sqrt(quadratic_form(slopes, covariance))
        maps[_SIGMA_MAP] = np.exp(trial[_SIGMA])
        maps[_SIGMA_MAP + 1] = maps[_SIGMA_MAP] * np.sqrt(covariance[_SIGMA, _SIGMA])


@kernel
def fit_populations(
    ladder: Ladder,
    conditions: Array,
    data: Intensities,
    significance: float,
    system: System,
    descent: Descent,
    maps: Array,
    expected: Array,
    bits: Array,
) -> None:
    """Fill maps (DIAGRAM_MAPS, pixel) and the model's intensities (blend, pixel), both NaN on entry.

    A temperature that is not `significance` times its error gives way to the assumed one.
    """
    for pixel in range(bits.size):
        if bits[pixel] & SKIPPED:
            continue
        at, covariance = conditions_at(conditions, pixel), descent.inverse
        vanishing = excitation_temperature(ladder.shared.frequency, 0.0, at.background, at.continuum, 1.0)
        descent.low[_TEMPERATURE] = np.log(max(1.02 * vanishing, 1.0))
        descent.high[_TEMPERATURE] = np.log(HOTTEST_TEX)
        solved = _fit(ladder, at, data, pixel, system, descent)
        doubt = _choose_branch(ladder, at, data, pixel, system, descent) if solved else 0
        if solved and _has_temperature(system, descent, significance):
            bits[pixel] |= doubt
        else:
            tex = minimising_tex(_line(ladder, 0), at, 1.0, EXACT) if np.isnan(at.tex) else at.tex
            bits[pixel] |= flags.TEMPERATURE_ASSUMED | (flags.LOWER_LIMIT if np.isnan(at.tex) else 0)
            descent.low[_TEMPERATURE] = descent.high[_TEMPERATURE] = np.log(tex)
            solved = tex > vanishing and _fit(ladder, at, data, pixel, system, descent)
        if solved and (at_limit(descent, _COLUMN) or covariance[_COLUMN, _COLUMN] * significance**2 > 9):
            # Saturated lines fix no column; the thin one is the least that they need.
            bits[pixel] |= flags.TAU_UNCONSTRAINED | flags.LOWER_LIMIT
            descent.low[_TEMPERATURE] = descent.high[_TEMPERATURE] = descent.trial[_TEMPERATURE]
            data.reference[pixel] = -1
            at = Conditions(
                at.tex, at.tex_error, 0.0, at.trot, at.background, at.continuum, at.filling, at.calibration, 0.0, np.nan
            )
            solved = _fit(ladder, at, data, pixel, system, descent)
        if not solved:
            bits[pixel] |= flags.NO_SOLUTION
            continue
        _store(ladder, at, system, descent, maps[:, pixel])
        _predict(ladder, at, data, pixel, descent.trial, system.model)
        for k in range(expected.shape[0]):
            expected[k, pixel] = system.model[k]
        spare = freedom(system, descent)
        if spare > 0:
            maps[_SIGMA_MAP + 2, pixel] = least_chi2(descent) / spare
            bits[pixel] |= flags.POOR_FIT if is_poor_fit(least_chi2(descent) / spare, spare, np.inf) else 0
        bits[pixel] |= flags.AT_BOUND if at_limit(descent, _SIGMA) or at_limit(descent, _VELOCITY) else 0
