"""A grid of excitation models over ln density, ln T_kin and ln(N per FWHM), and tricubic interpolation within it."""

import math

import numpy as np

from ..jit import Array, Record, inner
from ..numerics.interpolation import cubic_slopes, cubic_weights
from ..physics.constants import FWHM_PER_SIGMA, ROOT_TWO_PI
from ..physics.profiles import gaussian_shapes
from ..physics.radiative import contrast

# Each line's tables: W over sigma, ln of the observed over the true width, tau over N per FWHM, and 1/T_ex.
# For whole profiles the first two are dJ tau, and tau over N per FWHM, of each of the rates file's lines.
AREA, BROADENING = range(2)
# Rows of what `look_up` fills: a table's value, and its derivatives along the three axes.
VALUE, BY_DENSITY, BY_TEMPERATURE, BY_COLUMN = range(4)
# A flat-topped line this much wider than the FWHM has a Gaussian's peak optical depth.
FLAT_WIDTH_PER_FWHM = ROOT_TWO_PI / FWHM_PER_SIGMA
# The most negative optical depth that is tabulated. Beyond it, the gain of a maser would swamp the interpolation.
_STRONGEST_MASER = -5.0
# A node with a smaller weight does not affect an interpolated value.
_LEAST_WEIGHT = 0.02


class ModelGrid(Record):
    """Tables on even axes of ln density, ln T_kin and ln(N per FWHM). An axis has one node, or four and more."""

    origin: Array  # (3,) the first node of each axis
    step: Array  # (3,)
    tables: Array  # (density, temperature, column, table * line)
    logarithmic: Array  # (line,) its AREA table contains logarithms
    failed: Array  # (density, temperature, column): the solver did not converge


def _grid(axes: list[Array], first: Array, others: list[Array], failed: Array) -> ModelGrid:
    """Return the grid of these tables. The first is kept as logarithms for lines that are in emission throughout."""
    logarithmic = np.asarray((first > 0).all(axis=(0, 1, 2)))
    tables = [np.where(logarithmic, np.log(first), first), *others]
    return ModelGrid(
        origin=np.array([axis[0] for axis in axes]),
        step=np.array([axis[1] - axis[0] if axis.size > 1 else 1.0 for axis in axes]),
        tables=np.ascontiguousarray(np.concatenate(tables, axis=-1)),
        logarithmic=logarithmic,
        failed=failed,
    )


@np.errstate(all="ignore")
def tabulate(
    axes: list[Array], frequencies: Array, background: float, tau: Array, tex: Array, failed: Array
) -> ModelGrid:
    """Return the grid for fits to integrated intensities.

    A line is a Gaussian in tau, with T_R = dJ (1 - exp(-tau)) whatever the geometry, as in RADEX.

    axes: the nodes of the three axes.
    frequencies: (line,) Hz. background: K.
    tau, tex: (density, temperature, column, line), each model's peak optical depth, and T_ex in K.
    failed: as in `ModelGrid`.
    """
    tau = np.maximum(tau, _STRONGEST_MASER)
    correction, width = gaussian_shapes(tau.ravel()).reshape(2, *tau.shape)
    area = np.nan_to_num(contrast(frequencies, tex, background)) * ROOT_TWO_PI * tau / correction
    tau_per_column = tau / np.exp(axes[2])[:, None]
    return _grid(axes, area, [np.log(width), tau_per_column, 1 / tex], failed)


@np.errstate(all="ignore")
def tabulate_profiles(
    axes: list[Array], frequencies: Array, background: float, tau: Array, tex: Array, failed: Array, members: Array
) -> ModelGrid:
    """Return the grid for fits to whole profiles. The arguments are those of `tabulate`, for the rates file's lines.

    members: (line of the file, observed line) which of the first make up each of the second. An observed line has
        the sum of their tau, and the mean of their 1/T_ex.
    """
    tau = np.maximum(tau, _STRONGEST_MASER / members.sum(axis=0).max())
    tau_per_column = tau / np.exp(axes[2])[:, None]
    # The mean is weighted by the opacities of the densest model, which is nearest to LTE.
    weights = np.abs(tau[-1, 0, 0])[:, None] * members
    mean_inverse_tex = 1 / tex @ (weights / weights.sum(axis=0))
    emission = np.nan_to_num(contrast(frequencies, tex, background)) * tau
    return _grid(axes, emission, [tau_per_column, tau_per_column @ members, mean_inverse_tex], failed)


@inner
def _stencil(grid: ModelGrid, axis: int, value: float) -> tuple[int, int, tuple[float, ...], tuple[float, ...]]:
    """Return the first node, the number of nodes, and their weights in the value and in its derivative, on one axis.

    Beyond its ends, the grid is extrapolated linearly.
    """
    size = grid.tables.shape[axis]
    if size == 1:
        return 0, 1, (1.0, 0.0, 0.0, 0.0), (0.0, 0.0, 0.0, 0.0)
    position = (value - grid.origin[axis]) / grid.step[axis]
    inside = min(max(position, 0.0), size - 1.0)
    beyond = position - inside
    node = min(max(math.floor(inside), 1), size - 3)
    w = cubic_weights(inside - node)
    s = cubic_slopes(inside - node)
    scale = 1 / grid.step[axis]
    weights = (w[0] + beyond * s[0], w[1] + beyond * s[1], w[2] + beyond * s[2], w[3] + beyond * s[3])
    slopes = (s[0] * scale, s[1] * scale, s[2] * scale, s[3] * scale)
    return node - 1, 4, weights, slopes


@inner
def look_up(grid: ModelGrid, density: float, temperature: float, column: float, count: int, values: Array) -> None:
    """Interpolate the first `count` tables at ln density, ln T_kin and ln(N per FWHM).

    values: (4, table), filled with the rows from VALUE to BY_COLUMN.
    """
    first_density, densities, density_weights, density_slopes = _stencil(grid, 0, density)
    first_temperature, temperatures, temperature_weights, temperature_slopes = _stencil(grid, 1, temperature)
    first_column, _, w, s = _stencil(grid, 2, column)
    for table in range(count):
        value = 0.0
        by_density = 0.0
        by_temperature = 0.0
        by_column = 0.0
        for i in range(densities):
            for j in range(temperatures):
                row = grid.tables[first_density + i, first_temperature + j, first_column:, table]
                at_column = w[0] * row[0] + w[1] * row[1] + w[2] * row[2] + w[3] * row[3]
                column_slope = s[0] * row[0] + s[1] * row[1] + s[2] * row[2] + s[3] * row[3]
                weight = density_weights[i] * temperature_weights[j]
                value += weight * at_column
                by_density += density_slopes[i] * temperature_weights[j] * at_column
                by_temperature += density_weights[i] * temperature_slopes[j] * at_column
                by_column += weight * column_slope
        values[VALUE, table] = value
        values[BY_DENSITY, table] = by_density
        values[BY_TEMPERATURE, table] = by_temperature
        values[BY_COLUMN, table] = by_column


@inner
def near_failure(grid: ModelGrid, density: float, temperature: float, column: float) -> bool:
    """Return whether the values that `look_up` gives here depend on a model that did not converge."""
    first_density, densities, density_weights, _ = _stencil(grid, 0, density)
    first_temperature, temperatures, temperature_weights, _ = _stencil(grid, 1, temperature)
    first_column, columns, column_weights, _ = _stencil(grid, 2, column)
    for i in range(densities):
        for j in range(temperatures):
            for k in range(columns):
                failed = grid.failed[first_density + i, first_temperature + j, first_column + k]
                weight = density_weights[i] * temperature_weights[j] * column_weights[k]
                if failed and abs(weight) > _LEAST_WEIGHT:
                    return True
    return False
