"""Fitting line intensities with a grid of excitation models, with intervals from the profile likelihood."""

from typing import NamedTuple

import numpy as np

from ... import flags
from ...flags import SKIPPED
from ...jit import Array, formula, inner, kernel
from ...measuring import cores
from ...numerics.algebra import copy_into, quadratic_form
from ...numerics.descent import Descent, advance, at_limit, begin, invert_curvature, least_chi2
from ...numerics.statistics import is_poor_fit
from ...physics.column import Conditions, conditions_at
from ...physics.constants import FWHM_PER_SIGMA
from .intensities import Intensities, System, freedom, noise_variance, reduce_system, weigh
from .model_grid import BROADENING, COOLNESS, DEPTH, TABLES, ModelGrid, look_up, near_failure

GRID_PARAMETERS = ("ntot", "density", "tkin")
GRID_MAPS = (
    *(name + suffix for name in GRID_PARAMETERS for suffix in ("", "_error", "_low", "_high")),
    *("ntot_error_stat", "sigma", "sigma_error", "chi2"),
)
LINE_MAPS = ("tau", "tau_error", "tex", "tex_error")
_STATISTICAL, _SIGMA_MAP, _CHI2_MAP = (GRID_MAPS.index(name) for name in ("ntot_error_stat", "sigma", "chi2"))
# All are logarithms.
_COLUMN, _DENSITY, _TEMPERATURE, _SIGMA = range(4)


class _Pixel(NamedTuple):
    grid: ModelGrid
    data: Intensities
    number: int
    at: Conditions
    system: System
    values: Array


@formula
def _per_width(trial: Array) -> float:
    return trial[_COLUMN] - trial[_SIGMA] - np.log(FWHM_PER_SIGMA)


@inner
def _descend(pixel: _Pixel, descent: Descent, tolerance: float) -> float:
    grid, data, system, values, trial = pixel.grid, pixel.data, pixel.system, pixel.values, descent.trial
    lines, reference = data.file.size, data.reference[pixel.number]
    begin(descent)
    while True:
        look_up(grid, trial[_DENSITY], trial[_TEMPERATURE], _per_width(trial), 2 * lines, values)
        sigma = np.exp(trial[_SIGMA])
        for k in range(lines + (reference >= 0)):
            row, table = (k, k) if k < lines else (lines + 1, BROADENING * lines + reference)
            scale, measured = (
                (sigma * pixel.at.filling, data.area[k, pixel.number])
                if k < lines
                else (sigma, data.core[cores.WIDTH, pixel.number])
            )
            model = scale * values[0, table]
            if k == lines or grid.logarithmic[k]:
                model = scale = scale * np.exp(values[0, table])
            system.model[row], system.residual[row] = model, measured - model
            system.jacobian[_COLUMN, row] = scale * values[3, table]
            system.jacobian[_SIGMA, row] = model - scale * values[3, table]
            system.jacobian[_DENSITY, row] = scale * values[1, table]
            system.jacobian[_TEMPERATURE, row] = scale * values[2, table]
        if not advance(descent, reduce_system(system, descent), tolerance):
            return least_chi2(descent)


@inner
def _set_limits(limits: Array, descent: Descent) -> None:
    for i in range(descent.trial.size):
        descent.low[i], descent.high[i] = limits[0, i], limits[1, i]


@inner
def _scan(pixel: _Pixel, limits: Array, descent: Descent, nodes: Array) -> int:
    """Fit the column at every other node of density and temperature. nodes: (node, parameters and chi-square)."""
    count, step = 0, pixel.grid.step
    _set_limits(limits, descent)
    densities = int((limits[1, _DENSITY] - limits[0, _DENSITY]) / (2 * step[0]) + 1.5)
    temperatures = int((limits[1, _TEMPERATURE] - limits[0, _TEMPERATURE]) / (2 * step[1]) + 1.5)
    for j in range(temperatures):
        # From the dense end, where lines are brightest, so that each fit starts on the thin side of its
        # answer.
        descent.trial[_COLUMN] = (limits[0, _COLUMN] + limits[1, _COLUMN]) / 2 - 3
        for i in range(densities):
            density = max(limits[1, _DENSITY] - 2 * step[0] * i, limits[0, _DENSITY])
            temperature = min(limits[0, _TEMPERATURE] + 2 * step[1] * j, limits[1, _TEMPERATURE])
            descent.low[_DENSITY] = descent.high[_DENSITY] = density
            descent.low[_TEMPERATURE] = descent.high[_TEMPERATURE] = temperature
            descent.trial[_SIGMA] = limits[2, _SIGMA] if i == 0 else descent.trial[_SIGMA]
            nodes[count, 4] = _descend(pixel, descent, 0.1)
            for k in range(4):
                nodes[count, k] = descent.trial[k]
            count += 1
    return count


@inner
def _best_fit(pixel: _Pixel, limits: Array, descent: Descent, nodes: Array, count: int, best: Array) -> float:
    """Descend from the best node, and from the best that lies far from it."""
    least, first = np.inf, -1
    for _ in range(2):
        pick = -1
        for node in range(count):
            apart = first < 0 or abs(nodes[node, _DENSITY] - nodes[first, _DENSITY]) > 1.5
            if apart and nodes[node, 4] < (np.inf if pick < 0 else nodes[pick, 4]):
                pick = node
        if pick < 0:
            break
        first = pick
        _set_limits(limits, descent)
        for k in range(4):
            descent.trial[k] = nodes[pick, k]
        chi2 = _descend(pixel, descent, 1e-3)
        if chi2 < least:
            least = chi2
            for k in range(4):
                best[k] = descent.trial[k]
    return least


@inner
def _interval_end(
    pixel: _Pixel, limits: Array, descent: Descent, best: Array, least: float, which: int, guess: float
) -> float:
    """Where chi-square, with all else refitted, has risen by 1; NaN if the grid ends first. `guess` is signed."""
    side = 1.0 if guess > 0 else -1.0
    room = abs(limits[1 if guess > 0 else 0, which] - best[which])
    inside = 0.0
    inside_rise = 0.0
    outside = np.inf
    outside_rise = np.inf
    distance = min(abs(guess), 0.7, room)
    _set_limits(limits, descent)
    for k in range(4):
        descent.trial[k] = best[k]
    for _ in range(25):
        descent.low[which] = descent.high[which] = best[which] + side * distance
        rise = np.sqrt(max(_descend(pixel, descent, 5e-3) - least, 0.0))
        if abs(rise - 1) < 0.03:
            return best[which] + side * distance / rise
        if rise < 1 and distance >= room:
            return np.nan
        if rise < 1:
            inside, inside_rise = distance, rise
        else:
            outside, outside_rise = distance, rise
        if outside == np.inf:
            distance = min(distance / max(rise, 0.3), distance + 1.5, room)
        else:
            distance = inside + (outside - inside) * min(
                max((1 - inside_rise) / (outside_rise - inside_rise), 0.1), 0.9
            )
    return best[which] + side * distance


@inner
def _store_lines(pixel: _Pixel, descent: Descent, maps: Array) -> int:
    """maps: (line, LINE_MAPS). Errors are linear, with whatever the data leave free held at its best value."""
    trial, values, slopes, lines, bits = descent.trial, pixel.values, descent.step, maps.shape[0], 0
    look_up(pixel.grid, trial[_DENSITY], trial[_TEMPERATURE], _per_width(trial), TABLES * lines, values)
    for k in range(lines):
        for row, table in ((0, DEPTH * lines + k), (2, COOLNESS * lines + k)):
            scale = np.exp(_per_width(trial)) if row == 0 else values[0, table] ** -2.0
            slopes[_COLUMN] = values[3, table] + (values[0, table] if row == 0 else 0.0)
            slopes[_DENSITY], slopes[_TEMPERATURE], slopes[_SIGMA] = (
                values[1, table],
                values[2, table],
                -slopes[_COLUMN],
            )
            maps[k, row] = scale * values[0, table]
            maps[k, row + 1] = scale * np.sqrt(quadratic_form(slopes, descent.inverse))
        bits |= flags.MASER if maps[k, 0] < 0 else 0
    return bits


@kernel
def fit_grid(
    grid: ModelGrid,
    conditions: Array,
    fixed: Array,
    data: Intensities,
    system: System,
    descent: Descent,
    maps: Array,
    line_maps: Array,
    best_fits: Array,
    bits: Array,
) -> None:
    """Fill maps (GRID_MAPS, pixel), line_maps (line, LINE_MAPS, pixel) and best_fits (4, pixel), all NaN on entry.

    fixed: (2, pixel) ln density and ln T_kin; infinite where free. A parameter whose interval runs off the grid
    keeps only the other end of it; `best_fits` has the logarithms of N, density, T_kin and sigma regardless.
    """
    shape, lines = grid.tables.shape, data.file.size
    values, nodes = np.zeros((4, shape[3])), np.zeros(((shape[0] + 2) * (shape[1] + 2), 5))
    limits, best, spread, is_free = np.zeros((3, 4)), np.zeros(4), np.zeros((4, 4)), np.zeros(4, np.bool_)
    descent.reach[_COLUMN] = 1.5
    descent.reach[_DENSITY] = 1.0
    descent.reach[_TEMPERATURE] = 0.4
    descent.reach[_SIGMA] = 0.4
    for index in range(bits.size):
        if bits[index] & SKIPPED:
            continue
        at, measured = conditions_at(conditions, index), data.reference[index] >= 0
        pixel = _Pixel(grid, data, index, at, system, values)
        sigma = np.log(data.core[cores.WIDTH, index] if measured else at.sigma)
        limits[0, _SIGMA] = sigma - 1.5 * measured
        limits[1, _SIGMA] = sigma + 0.5 * measured
        limits[2, _SIGMA] = sigma
        usable = np.isfinite(sigma + at.filling)
        for axis, which in enumerate((_DENSITY, _TEMPERATURE, _COLUMN)):
            shift = sigma + np.log(FWHM_PER_SIGMA) if which == _COLUMN else 0.0
            limits[0, which] = grid.origin[axis] + shift
            limits[1, which] = limits[0, which] + grid.step[axis] * (shape[axis] - 1)
            if axis < 2 and not np.isinf(fixed[axis, index]):
                usable = usable and limits[0, which] - 1e-6 <= fixed[axis, index] <= limits[1, which] + 1e-6
                limits[0, which] = limits[1, which] = fixed[axis, index]
        least, count = np.inf, 0
        if usable and weigh(data, index, data.area[:, index], at.calibration, system):
            count = _scan(pixel, limits, descent, nodes)
            least = _best_fit(pixel, limits, descent, nodes, count, best)
        if not least < np.inf or near_failure(grid, best[_DENSITY], best[_TEMPERATURE], _per_width(best)):
            bits[index] |= flags.NO_SOLUTION
            continue
        before = least
        for turn in range(2 if at.calibration > 0 else 1):
            if turn:
                # Calibration errors that scale with the noisy data would pull the fit low.
                weigh(data, index, system.model, at.calibration, system)
            for k in range(4):
                descent.trial[k] = best[k]
            least = _descend(pixel, descent, 1e-4)
        for k in range(4):
            best[k] = best_fits[k, index] = descent.trial[k]
            bits[index] |= flags.AT_BOUND if at_limit(descent, k) else 0
        spare = freedom(system, descent) - measured
        if spare > 0:
            maps[_CHI2_MAP, index] = least / spare
        bits[index] |= flags.POOR_FIT if is_poor_fit(least / max(spare, 1), max(spare, 1), np.inf) else 0
        invert_curvature(descent, descent.best_curvature)
        copy_into(descent.inverse, spread, len(spread))
        for which in range(3):
            own = maps[4 * which : 4 * which + 4, index]
            own[0], is_free[which] = np.exp(best[which]), False
            if limits[0, which] == limits[1, which]:
                continue
            guess = np.sqrt(spread[which, which]) if spread[which, which] > 0 else 0.5
            low = _interval_end(pixel, limits, descent, best, least, which, -guess)
            high = _interval_end(pixel, limits, descent, best, least, which, guess)
            for node in range(count):
                if nodes[node, 4] < before + 0.9:
                    value = nodes[node, which]
                    low = np.nan if value <= limits[0, which] else value if value < low else low
                    high = np.nan if value >= limits[1, which] else value if value > high else high
            own[1], own[2], own[3] = (np.exp(high) - np.exp(low)) / 2, np.exp(low), np.exp(high)
            if np.isnan(low + high):
                own[0], is_free[which] = np.nan, True
                bits[index] |= flags.PARAMETER_FREE
        for k in range(4):
            descent.trial[k] = best[k]
            descent.low[k], descent.high[k] = (best[k], best[k]) if is_free[k] else (limits[0, k], limits[1, k])
        _descend(pixel, descent, np.inf)
        invert_curvature(descent, descent.best_curvature)
        share = (
            noise_variance(system, descent, _COLUMN) / descent.inverse[_COLUMN, _COLUMN] if at.calibration > 0 else 1.0
        )
        maps[_STATISTICAL, index] = maps[1, index] * np.sqrt(share)
        maps[_SIGMA_MAP, index] = np.exp(best[_SIGMA])
        maps[_SIGMA_MAP + 1, index] = np.exp(best[_SIGMA]) * np.sqrt(descent.inverse[_SIGMA, _SIGMA])
        if not is_free[_COLUMN]:
            bits[index] |= _store_lines(pixel, descent, line_maps[:lines, :, index])
