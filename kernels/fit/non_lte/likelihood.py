"""Chi-square of a grid's models, against integrated intensities or against whole profiles.

A velocity component's parameters are its velocity, and the logarithms of the others.
"""

from typing import NamedTuple

import numpy as np

from ...integrals.intensities import Intensities, System, reduce_system
from ...jit import Array, Record, formula, inner
from ...jit.lanes import LANES, load, store
from ...measure import cores
from ...model.emitters import BRIGHTNESS, OPACITY, SIGMA, VELOCITY
from ...model.non_lte_grid import BROADENING, ModelGrid, look_up
from ...model.products import calibration_pull, normal_equations
from ...model.spectrum import ALL, DATA, RESIDUAL, SPARE, Model, radiate, residual_chi2
from ...numerics.algebra import weighted_sum
from ...numerics.descent import Descent, advance, begin, least_chi2
from ...physics.column import Conditions
from ...physics.constants import FWHM_PER_SIGMA
from ..profiles.least_squares import Fitter

COLUMN, DENSITY, TEMPERATURE, FILLING, SIZE = range(2, 7)


class Profiles(Record):
    """A tile's spectra, and where a search has found their components."""

    fitter: Fitter  # its model has a multiplet for each line of the grid
    kelvins: Array  # (pixel, channel)
    noise: Array  # (pixel, band) K
    sum_noise: Array  # the same, raised as correlated noise and a baseline raise the error of a sum
    count: Array  # (pixel,)
    starts: Array  # (pixel, component, ...): velocity and sigma first


class Pixel(NamedTuple):
    grid: ModelGrid
    data: Intensities
    number: int
    at: Conditions
    system: System
    values: Array


@formula
def per_width(own: Array) -> float:
    return own[COLUMN] - own[SIGMA] - np.log(FWHM_PER_SIGMA)


@inner
def _of_intensities(pixel: Pixel, descent: Descent) -> float:
    grid, data, system, values, trial = pixel.grid, pixel.data, pixel.system, pixel.values, descent.trial
    lines, reference = data.file.size, data.reference[pixel.number]
    look_up(grid, trial[DENSITY], trial[TEMPERATURE], per_width(trial), 2 * lines, values)
    sigma, filling = np.exp(trial[SIGMA]), pixel.at.filling * np.exp(trial[FILLING])
    for k in range(lines + (reference >= 0)):
        row, table = (k, k) if k < lines else (lines + 1, BROADENING * lines + reference)
        scale, measured = (
            (sigma * filling, data.area[k, pixel.number])
            if k < lines
            else (sigma, data.core[cores.WIDTH, pixel.number])
        )
        model = scale * values[0, table]
        if k == lines or grid.logarithmic[k]:
            model = scale = scale * np.exp(values[0, table])
        system.model[row], system.residual[row] = model, measured - model
        system.jacobian[COLUMN, row] = scale * values[3, table]
        system.jacobian[SIGMA, row] = model - scale * values[3, table]
        system.jacobian[DENSITY, row] = scale * values[1, table]
        system.jacobian[TEMPERATURE, row] = scale * values[2, table]
        system.jacobian[FILLING, row] = model if k < lines else 0.0
    return reduce_system(system, descent)


@inner
def _excite(pixel: Pixel, own: Array, terms: Array) -> None:
    """The slopes by COLUMN are those at a fixed sigma."""
    lines, values, width = terms.shape[0], pixel.values, per_width(own)
    look_up(pixel.grid, own[DENSITY], own[TEMPERATURE], width, 2 * lines, values)
    filling, column = pixel.at.filling * np.exp(own[FILLING]), np.exp(width)
    for line in range(lines):
        for kind, table, scale in ((BRIGHTNESS, line, filling), (OPACITY, lines + line, column)):
            term, value = terms[line, kind], scale * values[0, table]
            if kind == BRIGHTNESS and pixel.grid.logarithmic[line]:
                value = scale = scale * np.exp(values[0, table])
            term[0], term[1 + FILLING] = value, value if kind == BRIGHTNESS else 0.0
            term[1 + COLUMN] = scale * values[3, table] + (value if kind == OPACITY else 0.0)
            term[1 + DENSITY], term[1 + TEMPERATURE] = scale * values[1, table], scale * values[2, table]


@inner
def _free_gain(model: Model, file: int, calibration: float, descent: Descent) -> float:
    """Solve for a file's gain under its prior. Returns the fall in chi-square."""
    n, pull = descent.size[0], descent.step
    calibration_pull(model, n // SIZE, file, pull)
    weight = 1 / (weighted_sum(model.rows[SPARE], model.rows[SPARE]) + calibration**-2.0)
    excess = weighted_sum(model.rows[SPARE], model.rows[RESIDUAL])
    for i in range(n):
        descent.gradient[i] -= pull[i] * excess * weight
        for j in range(n):
            descent.hessian[i, j] -= pull[i] * pull[j] * weight
    return excess * excess * weight


@inner
def of_profiles(pixel: Pixel, model: Model, calibration: float, descent: Descent) -> float:
    n, curvature, slope = descent.size[0], descent.hessian, descent.gradient
    for start in range(0, model.rows.shape[1], LANES):
        store(model.rows, (RESIDUAL, start), load(model.rows, (DATA, start)))
    for at in range(0, n, SIZE):
        _excite(pixel, descent.trial[at:], model.terms)
        radiate(model, at // SIZE, descent.trial[at + VELOCITY], np.exp(descent.trial[at + SIGMA]))
    chi2 = residual_chi2(model.rows)
    normal_equations(model, n // SIZE, ALL, curvature, slope)
    for file in range(model.bands.file.size if calibration > 0 else 0):
        chi2 -= _free_gain(model, file, calibration, descent)
    # At a fixed N, d/d(ln sigma) = sigma d/d(sigma) - d/d(ln N).
    for at in range(0, n, SIZE):
        sigma, wide, dense = np.exp(descent.trial[at + SIGMA]), at + SIGMA, at + COLUMN
        slope[wide] = sigma * slope[wide] - slope[dense]
        for i in range(n):
            curvature[wide, i] = sigma * curvature[wide, i] - curvature[dense, i]
        for i in range(n):
            curvature[i, wide] = sigma * curvature[i, wide] - curvature[i, dense]
    return chi2


@inner
def descend(pixel: Pixel, profiles: Profiles | None, descent: Descent, tolerance: float) -> float:
    begin(descent)
    while True:
        if profiles is None:
            chi2 = _of_intensities(pixel, descent)
        else:
            chi2 = of_profiles(pixel, profiles.fitter.model, pixel.at.calibration, descent)
        if not advance(descent, chi2, tolerance):
            return least_chi2(descent)
