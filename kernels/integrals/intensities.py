"""Generalised least squares on the integrated intensities of several lines, and on the core of the best of them.

A pixel's measurements are the intensity of each line, then the centre of the core, and then its width. With their
covariance V, the weights are W = V^-1, the Hessian is J^T W J, and the gradient is J^T W r.
"""

from typing import NamedTuple

import numpy as np

from ..jit import Array, Record, inner
from ..measure import cores
from ..numerics.algebra import clear, dot, invert
from ..numerics.descent import Descent

# Intensities and widths are taken to be uncertain by at least this fraction, as their models are.
_LEAST_ERROR = 1e-3
CORE_MEASUREMENTS = 2


class Intensities(NamedTuple):
    """The measurements of a tile."""

    area: Array  # (line, pixel) K km/s; NaN where a line was not observed
    error: Array  # (line, pixel) K km/s
    file: Array  # (line,) counted from 0; lines with one number share a calibration error
    reference: Array  # (pixel,) the line whose core was measured, or -1
    core: Array  # (CORE_ROWS, pixel)


class System(Record):
    """The linearised problem of one pixel."""

    model: Array  # (measurement,)
    residual: Array  # (measurement,)
    jacobian: Array  # (parameter, measurement), of the model
    best_jacobian: Array  # the same at the best parameters so far
    noise: Array  # (measurement, measurement) the covariance from noise
    weight: Array  # the inverse of the covariance from noise and calibration
    used: Array  # (measurement,) bool
    per_gain: Array  # (line,) K km/s: the change of each intensity with the logarithm of its file's gain
    # The rest is scratch memory.
    covariance: Array  # (measurement, measurement), destroyed when it is inverted
    unweighted_response: Array  # (measurement,)
    response: Array  # (measurement,)
    quantity_gradient: Array  # (parameter,) of the quantity whose error is wanted
    parameter_response: Array  # (parameter,) H^-1 times that gradient


def new_system(lines: int, parameters: int) -> System:
    """Return the working memory of one thread."""
    measurements = lines + CORE_MEASUREMENTS
    return System(
        model=np.zeros(measurements),
        residual=np.zeros(measurements),
        jacobian=np.zeros((parameters, measurements)),
        best_jacobian=np.zeros((parameters, measurements)),
        noise=np.zeros((measurements, measurements)),
        weight=np.zeros((measurements, measurements)),
        used=np.zeros(measurements, bool),
        per_gain=np.zeros(lines),
        covariance=np.zeros((measurements, measurements)),
        unweighted_response=np.zeros(measurements),
        response=np.zeros(measurements),
        quantity_gradient=np.zeros(parameters),
        parameter_response=np.zeros(parameters),
    )


@inner
def _set_symmetric(matrix: Array, row: int, column: int, value: float) -> None:
    matrix[row, column] = value
    matrix[column, row] = value


@inner
def _keep_positive_definite(noise: Array, area: int, centre: int, width: int) -> None:
    """Take a line's area, centre and width as independent if their covariance fails Sylvester's criterion.

    That can happen because a channel correlation that the user gives need not be a possible one.
    """
    a = noise[area, area]
    c = noise[centre, centre]
    w = noise[width, width]
    ac = noise[area, centre]
    aw = noise[area, width]
    cw = noise[centre, width]
    has_positive_minor = a * c > ac * ac
    has_positive_determinant = a * c * w + 2 * ac * aw * cw > a * cw * cw + c * aw * aw + w * ac * ac
    if not (has_positive_minor and has_positive_determinant):
        _set_symmetric(noise, area, centre, 0.0)
        _set_symmetric(noise, area, width, 0.0)
        _set_symmetric(noise, centre, width, 0.0)


@inner
def _add_core(data: Intensities, pixel: int, system: System) -> None:
    """Add the core's centre and width to the measurements, if the pixel has them."""
    reference = data.reference[pixel]
    core = data.core[:, pixel]
    centre = data.file.size
    width = centre + 1
    has_core = reference >= 0 and min(core[cores.CENTRE_VARIANCE], core[cores.WIDTH_VARIANCE]) >= 0
    system.used[centre] = has_core
    system.used[width] = has_core
    if not has_core:
        return
    noise = system.noise
    least_variance = (_LEAST_ERROR * core[cores.WIDTH]) ** 2
    noise[centre, centre] = core[cores.CENTRE_VARIANCE] + least_variance
    noise[width, width] = core[cores.WIDTH_VARIANCE] + least_variance
    _set_symmetric(noise, centre, width, core[cores.CENTRE_BY_WIDTH])
    _set_symmetric(noise, reference, centre, core[cores.AREA_BY_CENTRE])
    _set_symmetric(noise, reference, width, core[cores.AREA_BY_WIDTH])
    _keep_positive_definite(noise, reference, centre, width)


@inner
def set_weights(data: Intensities, pixel: int, expected: Array, calibration: float, system: System) -> bool:
    """Set the covariance of a pixel's measurements and its inverse. Return whether it has one.

    The fractional `calibration` error scales with the `expected` intensities, (line,) in K km/s.
    """
    lines = data.file.size
    noise = system.noise
    clear(noise)
    for line in range(lines):
        area = data.area[line, pixel]
        error = data.error[line, pixel]
        noise[line, line] = max(error, _LEAST_ERROR * abs(area)) ** 2
        system.used[line] = np.isfinite(area + error) and noise[line, line] > 0
        system.per_gain[line] = expected[line]
    _add_core(data, pixel, system)
    for i in range(system.used.size):
        for j in range(system.used.size):
            if not (system.used[i] and system.used[j]):
                noise[i, j] = 0.0
            system.covariance[i, j] = noise[i, j]
            if max(i, j) < lines and data.file[i] == data.file[j]:
                system.covariance[i, j] += calibration**2 * expected[i] * expected[j]
    return invert(system.covariance, system.used, system.weight)


@inner
def reduce_system(system: System, descent: Descent) -> float:
    """Fill the descent's Hessian and gradient, and return chi-square."""
    measurements = system.used.size
    for k in range(measurements):
        if not system.used[k]:
            system.residual[k] = 0.0
    chi2 = 0.0
    for k in range(measurements):
        chi2 += system.residual[k] * dot(system.weight[k], system.residual)
    for i in range(descent.trial.size):
        for k in range(measurements):
            system.response[k] = dot(system.weight[k], system.jacobian[i])
        descent.gradient[i] = dot(system.response, system.residual)
        for j in range(i + 1):
            _set_symmetric(descent.hessian, i, j, dot(system.response, system.jacobian[j]))
    return chi2


@inner
def select_parameter(system: System, parameter: int, slope: float) -> None:
    """Set `quantity_gradient` for a quantity that depends on one parameter alone."""
    for i in range(system.quantity_gradient.size):
        system.quantity_gradient[i] = 0.0
    system.quantity_gradient[parameter] = slope


@inner
def propagate_errors(data: Intensities, system: System, descent: Descent, per_gain: Array) -> float:
    """Return the variance from noise of the quantity with `quantity_gradient`, once the Hessian is inverted.

    The quantity responds to the measurements as R = W J H^-1 g, so its variance is R^T V_noise R. Its slope with the
    logarithm of each file's gain goes into per_gain, (file,).
    """
    parameters = descent.trial.size
    measurements = system.used.size
    for i in range(parameters):
        system.parameter_response[i] = 0.0
        for j in range(parameters):
            system.parameter_response[i] += system.quantity_gradient[j] * descent.inverse[j, i]
    for k in range(measurements):
        system.unweighted_response[k] = 0.0
        for i in range(parameters):
            system.unweighted_response[k] += system.parameter_response[i] * system.jacobian[i, k]
    for k in range(measurements):
        system.response[k] = dot(system.weight[k], system.unweighted_response)
    for file in range(per_gain.size):
        slope = 0.0
        for line in range(data.file.size):
            if system.used[line] and data.file[line] == file:
                slope += system.response[line] * system.per_gain[line]
        per_gain[file] = slope
    variance = 0.0
    for k in range(measurements):
        variance += system.response[k] * dot(system.noise[k], system.response)
    return variance


@inner
def degrees_of_freedom(system: System, descent: Descent) -> int:
    """Return the number of measurements less the number of free parameters."""
    count = 0
    for is_used in system.used:
        if is_used:
            count += 1
    for i in range(descent.trial.size):
        if descent.low[i] < descent.high[i]:
            count -= 1
    return count
