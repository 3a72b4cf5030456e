"""Fitting a tile with a grid of excitation models."""

import numpy as np

from ...integrals.intensities import Intensities, System, freedom, noise_variance, weigh
from ...jit import Array, Record, inner, kernel
from ...measure import cores
from ...model.emitters import SIGMA, VELOCITY
from ...model.non_lte_grid import ModelGrid, look_up, near_failure
from ...model.spectrum import load_spectrum
from ...numerics.algebra import copy_into, copy_values, quadratic_form
from ...numerics.descent import Descent, at_limit, invert_hessian
from ...numerics.statistics import is_poor_fit
from ...physics import flags
from ...physics.column import conditions_at
from ...physics.constants import FWHM_PER_SIGMA
from ...physics.flags import SKIPPED
from ..profiles.residuals import judge_residual
from .likelihood import COLUMN, DENSITY, FILLING, SIZE, TEMPERATURE, Pixel, Profiles, descend, of_profiles, per_width
from .searching import best_fit, interval_end, restart, scan

LINE_MAPS = ("tau", "tau_error", "tex", "tex_error")
LEAST_FILLING = 0.01
_REACH = (0.0, 0.4, 1.5, 1.0, 0.4, 0.7)


class GridFits(Record):
    """Arrays are (pixel, ...), and NaN where there is no result."""

    best: Array  # (pixel, parameter)
    ends: Array  # (pixel, parameter, 2) of the 68% intervals from COLUMN on; NaN where the grid ends first
    covariance: Array  # (pixel, parameter, parameter), with what the data leave free held at its best value
    noise_share: Array  # of the variance of N, which has calibration besides
    chi2: Array
    lines: Array  # (pixel, component, line, LINE_MAPS)


def new_grid_fits(pixels: int, components: int, lines: int) -> GridFits:
    size = components * SIZE
    shapes = {"best": (size,), "ends": (size, 2), "covariance": (size, size), "noise_share": (), "chi2": ()}
    shapes["lines"] = components, lines, len(LINE_MAPS)
    return GridFits(**{name: np.full((pixels, *shape), np.nan) for name, shape in shapes.items()})


@inner
def _set_range(grid: ModelGrid, held: Array, sigma: float, low: Array, high: Array, best: Array) -> bool:
    """Of one component, about this ln sigma. Returns whether what is held lies on the grid."""
    usable = np.isfinite(sigma)
    for axis, which in enumerate((DENSITY, TEMPERATURE, COLUMN)):
        low[which] = grid.origin[axis] + (sigma + np.log(FWHM_PER_SIGMA) if which == COLUMN else 0.0)
        high[which] = low[which] + grid.step[axis] * (grid.tables.shape[axis] - 1)
        if axis < 2 and not np.isinf(held[axis]):
            usable = usable and low[which] - 1e-6 <= held[axis] <= high[which] + 1e-6
            low[which] = high[which] = held[axis]
        best[which] = low[which]
    low[FILLING], high[FILLING] = np.log(LEAST_FILLING) if np.isinf(held[2]) else 0.0, 0.0
    best[SIGMA], best[FILLING] = sigma, 0.0
    return usable


@inner
def _prepare(
    pixel: Pixel, profiles: Profiles | None, held: Array, limits: Array, best: Array, descent: Descent
) -> bool:
    data, index, usable = pixel.data, pixel.number, np.isfinite(pixel.at.filling)
    if profiles is None:
        measured = data.reference[index] >= 0
        sigma = np.log(data.core[cores.WIDTH, index] if measured else pixel.at.sigma)
        limits[0, SIGMA], limits[1, SIGMA] = sigma - 1.5 * measured, sigma + 0.5 * measured
        usable &= _set_range(pixel.grid, held, sigma, limits[0], limits[1], best)
        usable = usable and weigh(data, index, data.area[:, index], pixel.at.calibration, pixel.system)
    else:
        descent.size[0] = SIZE * profiles.count[index]
        for at in range(0, descent.size[0], SIZE):
            velocity, sigma = profiles.starts[index, at // SIZE, 0], profiles.starts[index, at // SIZE, 1]
            low, high = limits[0, at:], limits[1, at:]
            low[VELOCITY], best[at + VELOCITY], high[VELOCITY] = velocity - 3 * sigma, velocity, velocity + 3 * sigma
            low[SIGMA], high[SIGMA] = np.log(sigma) - 1.0, np.log(sigma) + 0.7
            usable &= _set_range(pixel.grid, held, np.log(sigma), low, high, best[at:])
        load_spectrum(profiles.fitter.model, profiles.kelvins[index], profiles.sum_noise[index])
    for i in range(descent.size[0]):
        descent.max_step[i] = _REACH[i % SIZE] if i % SIZE else np.exp(best[i + SIGMA])
    return usable


@inner
def _store_lines(pixel: Pixel, descent: Descent, at: int, maps: Array) -> int:
    """maps: (line, LINE_MAPS), from the grid's last two tables of each line. Errors are linear."""
    own, values, slopes, lines, bits = descent.trial[at:], pixel.values, descent.step[:SIZE], maps.shape[0], 0
    look_up(pixel.grid, own[DENSITY], own[TEMPERATURE], per_width(own), values.shape[1], values)
    slopes[VELOCITY] = slopes[FILLING] = 0.0
    for k in range(lines):
        for row, table in ((0, values.shape[1] - 2 * lines + k), (2, values.shape[1] - lines + k)):
            scale = np.exp(per_width(own)) if row == 0 else values[0, table] ** -2.0
            slopes[COLUMN] = values[3, table] + (values[0, table] if row == 0 else 0.0)
            slopes[DENSITY], slopes[TEMPERATURE], slopes[SIGMA] = values[1, table], values[2, table], -slopes[COLUMN]
            maps[k, row] = scale * values[0, table]
            maps[k, row + 1] = scale * np.sqrt(quadratic_form(slopes, descent.inverse[at:, at:]))
        bits |= flags.MASER if maps[k, 0] < 0 else 0
    return bits


@inner
def _find_intervals(
    pixel: Pixel, profiles: Profiles | None, limits: Array, descent: Descent, least: float, nodes: Array, out: GridFits
) -> None:
    """nodes: those of each component's scan, with chi-square above the best."""
    best, ends, spread = out.best[pixel.number], out.ends[pixel.number], out.covariance[pixel.number]
    for which in range(descent.size[0]):
        own = which % SIZE
        if own < COLUMN or limits[0, which] == limits[1, which]:
            continue
        guess = np.sqrt(spread[which, which]) if spread[which, which] > 0 else 0.5
        low = interval_end(pixel, profiles, limits, best, descent, least, which, -guess)
        high = interval_end(pixel, profiles, limits, best, descent, least, which, guess)
        for node in nodes[which // SIZE]:
            if node[SIZE] < 0.9:
                low = np.nan if node[own] <= limits[0, which] else node[own] if node[own] < low else low
                high = np.nan if node[own] >= limits[1, which] else node[own] if node[own] > high else high
        # A source cannot fill more than the beam.
        ends[which, 0], ends[which, 1] = low, 0.0 if own == FILLING and np.isnan(high) else high


@inner
def _judge_fit(pixel: Pixel, profiles: Profiles | None, descent: Descent, least: float, out: GridFits) -> int:
    """Store the reduced chi-square, and return the flag of a poor fit."""
    index = pixel.number
    if profiles is None:
        spare = freedom(pixel.system, descent) - (pixel.data.reference[index] >= 0)
        out.chi2[index] = least / spare if spare > 0 else np.nan
        return flags.POOR_FIT if is_poor_fit(least / max(spare, 1), max(spare, 1), np.inf) else 0
    else:  # noqa: RET505 (Numba drops only whole branches)
        model = profiles.fitter.model
        empty_chi2 = load_spectrum(model, profiles.kelvins[index], profiles.noise[index])
        of_profiles(pixel, model, 0.0, descent)
        verdict = judge_residual(profiles.fitter, empty_chi2)
        load_spectrum(model, profiles.kelvins[index], profiles.sum_noise[index])
        out.chi2[index] = verdict.chi2
        return verdict.bits


@inner
def _noise_share(pixel: Pixel, profiles: Profiles | None, descent: Descent) -> float:
    whole = descent.inverse[COLUMN, COLUMN]
    if profiles is None:
        variance = noise_variance(pixel.system, descent, COLUMN)
    else:
        of_profiles(pixel, profiles.fitter.model, 0.0, descent)
        invert_hessian(descent, descent.hessian)
        variance = descent.inverse[COLUMN, COLUMN]
    return variance / whole


@kernel
def fit_grid(
    grid: ModelGrid,
    conditions: Array,
    held: Array,
    data: Intensities,
    profiles: Profiles | None,
    system: System,
    descent: Descent,
    out: GridFits,
    bits: Array,
) -> None:
    """held: (pixel, 3) ln density, ln T_kin and 0 for the filling factor; infinite where free."""
    shape, size = grid.tables.shape, descent.trial.size
    values, nodes = np.zeros((4, shape[3])), np.zeros((size // SIZE, (shape[0] + 2) * (shape[1] + 2), SIZE + 1))
    limits, best = np.zeros((2, size)), np.zeros(size)
    for index in range(bits.size):
        if bits[index] & SKIPPED:
            continue
        pixel, least, count = Pixel(grid, data, index, conditions_at(conditions, index), system, values), np.inf, 0
        usable, n = _prepare(pixel, profiles, held[index], limits, best, descent), descent.size[0]
        # Each component is searched for beside the others, and so twice.
        for turn in range(usable * (1 if n == SIZE else 2 * n // SIZE)):
            at = turn * SIZE % n
            count = scan(pixel, profiles, limits, best, at, descent, nodes[at // SIZE])
            least = best_fit(pixel, profiles, limits, best, at, descent, nodes[at // SIZE, :count])
            for node in range(count):
                nodes[at // SIZE, node, SIZE] -= least
        for at in range(0, n if least < np.inf else 0, SIZE):
            if near_failure(grid, best[at + DENSITY], best[at + TEMPERATURE], per_width(best[at:])):
                least = np.inf
        if not least < np.inf:
            bits[index] |= flags.NO_SOLUTION
            continue
        for turn in range(2 if pixel.at.calibration > 0 and profiles is None else 1):
            if turn:
                # Calibration errors that scale with the noisy data would pull the fit low.
                weigh(data, index, system.model, pixel.at.calibration, system)
            restart(limits, best, descent)
            least = descend(pixel, profiles, descent, 1e-4)
        copy_values(descent.trial, out.best[index], n)
        for k in range(n):
            bits[index] |= flags.AT_BOUND if at_limit(descent, k) and (k % SIZE != FILLING or descent.trial[k]) else 0
        bits[index] |= _judge_fit(pixel, profiles, descent, least, out)
        invert_hessian(descent, descent.best_hessian)
        copy_into(descent.inverse, out.covariance[index], n)
        _find_intervals(pixel, profiles, limits, descent, least, nodes[:, :count], out)
        restart(limits, out.best[index], descent)
        for k in range(n):
            if (
                k % SIZE >= COLUMN
                and limits[0, k] < limits[1, k]
                and np.isnan(out.ends[index, k, 0] + out.ends[index, k, 1])
            ):
                descent.low[k] = descent.high[k] = descent.trial[k]
                bits[index] |= flags.PARAMETER_FREE
        descend(pixel, profiles, descent, np.inf)
        invert_hessian(descent, descent.best_hessian)
        copy_into(descent.inverse, out.covariance[index], n)
        for at in range(0, n, SIZE):
            if descent.low[at + COLUMN] < descent.high[at + COLUMN]:
                bits[index] |= _store_lines(pixel, descent, at, out.lines[index, at // SIZE])
        out.noise_share[index] = _noise_share(pixel, profiles, descent) if pixel.at.calibration > 0 else 1.0
