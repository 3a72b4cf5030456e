"""Chi-square of a grid's models, against integrated intensities or against whole profiles, and its minimisation.

A velocity component's parameters are its velocity in km/s, and the logarithms of sigma, N, the density, T_kin and the
filling factor.
"""

from typing import NamedTuple

import numpy as np

from ...integrals.intensities import Intensities, System, reduce_system
from ...jit import Array, Record, formula, inner
from ...measure import cores
from ...model.emitters import BRIGHTNESS, OPACITY, SIGMA, VELOCITY
from ...model.non_lte_grid import BROADENING, BY_COLUMN, BY_DENSITY, BY_TEMPERATURE, VALUE, ModelGrid, look_up
from ...model.products import calibration_pull, normal_equations
from ...model.spectrum import ALL, DATA, FILE_MODEL, RESIDUAL, radiate, residual_chi2, restore_residual
from ...numerics.algebra import weighted_sum
from ...numerics.descent import Descent, advance, begin, least_chi2
from ...physics.column import Conditions
from ...physics.constants import FWHM_PER_SIGMA
from ..profiles.least_squares import Fitter

# The parameters that follow VELOCITY and SIGMA, and the number of all.
COLUMN, DENSITY, TEMPERATURE, FILLING, SIZE = range(2, 7)


class Profiles(Record):
    """A tile's spectra, and where a search has found their components."""

    fitter: Fitter  # its model has a multiplet for each line of the grid
    kelvins: Array  # (pixel, channel)
    noise: Array  # (pixel, band) K
    sum_noise: Array  # the same, raised as correlated noise and a baseline raise the error of a sum
    count: Array  # (pixel,) of components
    starts: Array  # (pixel, component, parameter): velocity and sigma first, in km/s


class Pixel(NamedTuple):
    """One pixel's problem."""

    grid: ModelGrid
    data: Intensities  # of the whole tile
    number: int  # of the pixel in it
    conditions: Conditions
    system: System  # scratch space for its equations
    values: Array  # (4, table) scratch space for `look_up`


@formula
def per_width(parameters: Array) -> float:
    """Return a component's ln(N per FWHM), which is the grid's third axis."""
    return parameters[COLUMN] - parameters[SIGMA] - np.log(FWHM_PER_SIGMA)


@inner
def _set_equation(pixel: Pixel, row: int, table: int, scale: float, is_logarithmic: bool, measured: float) -> float:
    """Fill a row of the system, but for the filling factor, for a model that is `scale` times a table. Return that.

    The scale must be proportional to sigma.
    """
    system = pixel.system
    values = pixel.values
    if is_logarithmic:
        model = scale * np.exp(values[VALUE, table])
        by_table = model
    else:
        model = scale * values[VALUE, table]
        by_table = scale
    system.model[row] = model
    system.residual[row] = measured - model
    system.jacobian[COLUMN, row] = by_table * values[BY_COLUMN, table]
    system.jacobian[SIGMA, row] = model - by_table * values[BY_COLUMN, table]
    system.jacobian[DENSITY, row] = by_table * values[BY_DENSITY, table]
    system.jacobian[TEMPERATURE, row] = by_table * values[BY_TEMPERATURE, table]
    return model


@inner
def _of_intensities(pixel: Pixel, descent: Descent) -> float:
    """Fill the descent's Hessian and gradient at `trial` from each line's W and one line's width. Return chi-square."""
    data = pixel.data
    trial = descent.trial
    lines = data.file.size
    look_up(pixel.grid, trial[DENSITY], trial[TEMPERATURE], per_width(trial), 2 * lines, pixel.values)
    sigma = np.exp(trial[SIGMA])
    filling = pixel.conditions.filling * np.exp(trial[FILLING])
    for line in range(lines):
        measured = data.area[line, pixel.number]
        area = _set_equation(pixel, line, line, sigma * filling, pixel.grid.logarithmic[line], measured)
        pixel.system.jacobian[FILLING, line] = area
    reference = data.reference[pixel.number]
    if reference >= 0:
        width_row = lines + 1
        _set_equation(
            pixel, width_row, BROADENING * lines + reference, sigma, True, data.core[cores.WIDTH, pixel.number]
        )
        pixel.system.jacobian[FILLING, width_row] = 0.0
    return reduce_system(pixel.system, descent)


@inner
def _excite(pixel: Pixel, parameters: Array, terms: Array) -> None:
    """Fill the model's terms (line, 2, 1 + parameter) for one component. Those by COLUMN are at a fixed sigma."""
    lines = terms.shape[0]
    values = pixel.values
    log_column = per_width(parameters)
    look_up(pixel.grid, parameters[DENSITY], parameters[TEMPERATURE], log_column, 2 * lines, values)
    filling = pixel.conditions.filling * np.exp(parameters[FILLING])
    column = np.exp(log_column)
    for line in range(lines):
        if pixel.grid.logarithmic[line]:
            amplitude = filling * np.exp(values[VALUE, line])
            by_table = amplitude
        else:
            amplitude = filling * values[VALUE, line]
            by_table = filling
        brightness = terms[line, BRIGHTNESS]
        brightness[0] = amplitude
        brightness[1 + COLUMN] = by_table * values[BY_COLUMN, line]
        brightness[1 + DENSITY] = by_table * values[BY_DENSITY, line]
        brightness[1 + TEMPERATURE] = by_table * values[BY_TEMPERATURE, line]
        brightness[1 + FILLING] = amplitude

        table = lines + line
        tau = column * values[VALUE, table]
        opacity = terms[line, OPACITY]
        opacity[0] = tau
        opacity[1 + COLUMN] = column * values[BY_COLUMN, table] + tau
        opacity[1 + DENSITY] = column * values[BY_DENSITY, table]
        opacity[1 + TEMPERATURE] = column * values[BY_TEMPERATURE, table]
        opacity[1 + FILLING] = 0.0


@inner
def _free_gain(fitter: Fitter, file: int, calibration: float, descent: Descent) -> float:
    """Eliminate a file's gain from the normal equations, under a Gaussian prior. Return the fall in chi-square.

    calibration: the width of that prior.
    """
    rows = fitter.model.rows
    n = descent.size[0]
    pull = fitter.projection
    calibration_pull(fitter.model, n // SIZE, file, pull)
    gain_variance = 1 / (weighted_sum(rows[FILE_MODEL], rows[FILE_MODEL]) + calibration**-2.0)
    excess = weighted_sum(rows[FILE_MODEL], rows[RESIDUAL])
    for i in range(n):
        descent.gradient[i] -= pull[i] * excess * gain_variance
        for j in range(n):
            descent.hessian[i, j] -= pull[i] * pull[j] * gain_variance
    return excess * excess * gain_variance


@formula
def by_log_sigma(sigma: float, by_sigma: float, by_log_column: float) -> float:
    """Return a derivative at a fixed N, by the chain rule: d/d(ln sigma) = sigma d/d(sigma) - d/d(ln N)."""
    return sigma * by_sigma - by_log_column


@inner
def _to_log_sigma(descent: Descent, first: int) -> None:
    """Turn one component's derivatives by sigma into those by its logarithm."""
    hessian = descent.hessian
    width = first + SIGMA
    column = first + COLUMN
    sigma = np.exp(descent.trial[width])
    descent.gradient[width] = by_log_sigma(sigma, descent.gradient[width], descent.gradient[column])
    for i in range(descent.size[0]):
        hessian[width, i] = by_log_sigma(sigma, hessian[width, i], hessian[column, i])
    for i in range(descent.size[0]):
        hessian[i, width] = by_log_sigma(sigma, hessian[i, width], hessian[i, column])


@inner
def of_profiles(pixel: Pixel, fitter: Fitter, calibration: float, descent: Descent) -> float:
    """Fill the descent's Hessian and gradient at `trial` from the spectrum in the fitter's model. Return chi-square.

    calibration: the fractional error of each file's gain, which is fitted too if that is not 0.
    """
    model = fitter.model
    count = descent.size[0] // SIZE
    restore_residual(model.rows, DATA)
    for component in range(count):
        parameters = descent.trial[component * SIZE :]
        _excite(pixel, parameters, model.terms)
        radiate(model, component, parameters[VELOCITY], np.exp(parameters[SIGMA]))
    chi2 = residual_chi2(model.rows)
    normal_equations(model, count, ALL, descent.hessian, descent.gradient)
    if calibration > 0:
        for file in range(model.bands.file.size):
            chi2 -= _free_gain(fitter, file, calibration, descent)
    for component in range(count):
        _to_log_sigma(descent, component * SIZE)
    return chi2


@inner
def descend(pixel: Pixel, profiles: Profiles | None, descent: Descent, tolerance: float) -> float:
    """Fit from `trial`, to the profiles if there are any and else to the intensities. Return chi-square."""
    begin(descent)
    while True:
        if profiles is None:
            chi2 = _of_intensities(pixel, descent)
        else:
            chi2 = of_profiles(pixel, profiles.fitter, pixel.conditions.calibration, descent)
        if not advance(descent, chi2, tolerance):
            return least_chi2(descent)
