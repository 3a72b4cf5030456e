"""Generalised least squares on several lines' integrated intensities, and on the core of the best of them."""

from typing import NamedTuple

import numpy as np

from ..jit import Array, Record, inner
from ..measure import cores
from ..numerics.algebra import clear, dot, invert
from ..numerics.descent import Descent

# Intensities and widths are taken to be uncertain by at least this fraction, as their models are.
_LEAST_ERROR = 1e-3


class Intensities(NamedTuple):
    area: Array  # (line, pixel) K km/s; NaN where a line was not observed
    error: Array
    file: Array  # (line,) those with one number share a calibration error
    reference: Array  # (pixel,) the line whose core was measured, or -1
    core: Array  # (CORE_ROWS, pixel)


class System(Record):
    """One pixel's measurements: the lines' intensities, then the core's centre and its width."""

    model: Array
    residual: Array
    jacobian: Array  # (parameter, measurement), of the model
    noise: Array  # covariance
    weight: Array  # the inverse of the covariance with calibration
    used: Array
    scratch: Array


def new_system(lines: int, parameters: int) -> System:
    n = lines + 2
    return System(
        model=np.zeros(n),
        residual=np.zeros(n),
        jacobian=np.zeros((parameters, n)),
        noise=np.zeros((n, n)),
        weight=np.zeros((n, n)),
        used=np.zeros(n, bool),
        scratch=np.zeros((n, n)),
    )


@inner
def _keep_positive(noise: Array, area: int, centre: int) -> None:
    """Take a line's area, centre and width as independent if no noise could have their covariance.

    A given channel correlation need not be a possible one.
    """
    width = centre + 1
    a, c, w = noise[area, area], noise[centre, centre], noise[width, width]
    ac, aw, cw = noise[area, centre], noise[area, width], noise[centre, width]
    if not (a * c > ac * ac and a * c * w + 2 * ac * aw * cw > a * cw * cw + c * aw * aw + w * ac * ac):
        for i, j in ((area, centre), (area, width), (centre, width)):
            noise[i, j] = noise[j, i] = 0.0


@inner
def weigh(data: Intensities, pixel: int, expected: Array, calibration: float, system: System) -> bool:
    """Set the covariance and its inverse. Calibration errors scale with the `expected` intensities."""
    lines, reference, core, noise = data.file.size, data.reference[pixel], data.core[:, pixel], system.noise
    clear(noise)
    for k in range(lines):
        area, error = data.area[k, pixel], data.error[k, pixel]
        noise[k, k] = max(error, _LEAST_ERROR * abs(area)) ** 2
        system.used[k] = np.isfinite(area + error) and noise[k, k] > 0
    has_core = reference >= 0 and min(core[cores.CENTRE_VARIANCE], core[cores.WIDTH_VARIANCE]) >= 0
    system.used[lines] = system.used[lines + 1] = has_core
    if has_core:
        floor = (_LEAST_ERROR * core[cores.WIDTH]) ** 2
        noise[lines, lines] = core[cores.CENTRE_VARIANCE] + floor
        noise[lines + 1, lines + 1] = core[cores.WIDTH_VARIANCE] + floor
        noise[lines, lines + 1] = noise[lines + 1, lines] = core[cores.CENTRE_BY_WIDTH]
        noise[reference, lines] = noise[lines, reference] = core[cores.AREA_BY_CENTRE]
        noise[reference, lines + 1] = noise[lines + 1, reference] = core[cores.AREA_BY_WIDTH]
        _keep_positive(noise, reference, lines)
    for i in range(lines + 2):
        for j in range(lines + 2):
            noise[i, j] = noise[i, j] if system.used[i] and system.used[j] else 0.0
            shared = max(i, j) < lines and data.file[i] == data.file[j]
            system.scratch[i, j] = noise[i, j] + (calibration**2 * expected[i] * expected[j] if shared else 0.0)
    return invert(system.scratch, system.used, system.weight)


@inner
def reduce_system(system: System, descent: Descent) -> float:
    """Fill the descent's curvature and slope, and return chi-square."""
    n, weighted, chi2 = system.used.size, system.scratch[0], 0.0
    for k in range(n):
        system.residual[k] = system.residual[k] if system.used[k] else 0.0
    for k in range(n):
        chi2 += system.residual[k] * dot(system.weight[k], system.residual)
    for i in range(descent.trial.size):
        for k in range(n):
            weighted[k] = dot(system.weight[k], system.jacobian[i])
        descent.gradient[i] = dot(weighted, system.residual)
        for j in range(i + 1):
            descent.hessian[i, j] = descent.hessian[j, i] = dot(weighted, system.jacobian[j])
    return chi2


@inner
def noise_variance(system: System, descent: Descent, parameter: int) -> float:
    """The part of a parameter's variance that is noise, once `invert_hessian` has run."""
    n, mixed, response = system.used.size, system.scratch[0], system.scratch[1]
    for k in range(n):
        mixed[k] = 0.0
        for i in range(descent.trial.size):
            mixed[k] += descent.inverse[parameter, i] * system.jacobian[i, k]
    for k in range(n):
        response[k] = dot(system.weight[k], mixed)
    total = 0.0
    for k in range(n):
        total += response[k] * dot(system.noise[k], response)
    return total


@inner
def freedom(system: System, descent: Descent) -> int:
    count = 0
    for used in system.used:
        count += used
    for i in range(descent.trial.size):
        count -= descent.low[i] < descent.high[i]
    return count
