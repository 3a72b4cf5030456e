"""A grid of excitation models over ln density, ln T_kin and ln(N per FWHM), and interpolation within it."""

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
# A flat-topped line this much wider than the FWHM has a Gaussian's peak optical depth.
FLAT_WIDTH_PER_FWHM = ROOT_TWO_PI / FWHM_PER_SIGMA
_STRONGEST_MASER = -5.0


class ModelGrid(Record):
    origin: Array  # (3,)
    step: Array  # (3,)
    tables: Array  # (density, temperature, column, TABLES * line); an axis has one node, or four and more
    logarithmic: Array  # (line,) its AREA table holds logarithms
    failed: Array  # (density, temperature, column): the solver did not converge


def _grid(axes: list[Array], first: Array, others: list[Array], failed: Array) -> ModelGrid:
    logarithmic = np.asarray((first > 0).all(axis=(0, 1, 2)))
    return ModelGrid(
        origin=np.array([axis[0] for axis in axes]),
        step=np.array([axis[1] - axis[0] if axis.size > 1 else 1.0 for axis in axes]),
        tables=np.ascontiguousarray(np.concatenate([np.where(logarithmic, np.log(first), first), *others], axis=-1)),
        logarithmic=logarithmic,
        failed=failed,
    )


@np.errstate(all="ignore")
def tabulate(
    axes: list[Array], frequencies: Array, background: float, tau: Array, tex: Array, failed: Array
) -> ModelGrid:
    """The grid from each model's tau and T_ex (density, temperature, column, line).

    A line is a Gaussian in tau, with T_R = dJ (1 - exp(-tau)) whatever the geometry, as in RADEX.
    """
    tau = np.maximum(tau, _STRONGEST_MASER)
    correction, width = gaussian_shapes(tau.ravel()).reshape(2, *tau.shape)
    area = np.nan_to_num(contrast(frequencies, tex, background)) * ROOT_TWO_PI * tau / correction
    return _grid(axes, area, [np.log(width), tau / np.exp(axes[2])[:, None], 1 / tex], failed)


@np.errstate(all="ignore")
def tabulate_profiles(
    axes: list[Array], frequencies: Array, background: float, tau: Array, tex: Array, failed: Array, members: Array
) -> ModelGrid:
    """members: (line of the file, observed line). The last has the sum of their tau, and their mean 1/T_ex."""
    tau = np.maximum(tau, _STRONGEST_MASER / members.sum(axis=0).max())
    depth, shares = tau / np.exp(axes[2])[:, None], np.abs(tau[-1, 0, 0])[:, None] * members
    emission = np.nan_to_num(contrast(frequencies, tex, background)) * tau
    return _grid(axes, emission, [depth, depth @ members, 1 / tex @ (shares / shares.sum(axis=0))], failed)


@inner
def _stencil(grid: ModelGrid, axis: int, value: float) -> tuple[int, int, tuple[float, ...], tuple[float, ...]]:
    """(first node, number of nodes, weights, weights of the slope). Beyond the ends, the grid goes on straight."""
    size, position = grid.tables.shape[axis], (value - grid.origin[axis]) / grid.step[axis]
    if size == 1:
        return 0, 1, (1.0, 0.0, 0.0, 0.0), (0.0, 0.0, 0.0, 0.0)
    inside = min(max(position, 0.0), size - 1.0)
    node, beyond, scale = min(max(math.floor(inside), 1), size - 3), position - inside, 1 / grid.step[axis]
    w, s = cubic_weights(inside - node), cubic_slopes(inside - node)
    weights = (w[0] + beyond * s[0], w[1] + beyond * s[1], w[2] + beyond * s[2], w[3] + beyond * s[3])
    return node - 1, 4, weights, (s[0] * scale, s[1] * scale, s[2] * scale, s[3] * scale)


@inner
def look_up(grid: ModelGrid, density: float, temperature: float, column: float, count: int, values: Array) -> None:
    """Fill values (4, table) with the first `count` tables and their slopes along the three axes."""
    i0, ni, wi, si = _stencil(grid, 0, density)
    j0, nj, wj, sj = _stencil(grid, 1, temperature)
    k0, _, wk, sk = _stencil(grid, 2, column)
    for q in range(count):
        value, by_density, by_temperature, by_column = 0.0, 0.0, 0.0, 0.0
        for i in range(ni):
            for j in range(nj):
                row = grid.tables[i0 + i, j0 + j, k0:, q]
                along = wk[0] * row[0] + wk[1] * row[1] + wk[2] * row[2] + wk[3] * row[3]
                value += wi[i] * wj[j] * along
                by_density += si[i] * wj[j] * along
                by_temperature += wi[i] * sj[j] * along
                by_column += wi[i] * wj[j] * (sk[0] * row[0] + sk[1] * row[1] + sk[2] * row[2] + sk[3] * row[3])
        values[0, q], values[1, q], values[2, q], values[3, q] = value, by_density, by_temperature, by_column


@inner
def near_failure(grid: ModelGrid, density: float, temperature: float, column: float) -> bool:
    """Whether the value here rests on a model that did not converge."""
    i0, ni, wi, _ = _stencil(grid, 0, density)
    j0, nj, wj, _ = _stencil(grid, 1, temperature)
    k0, nk, wk, _ = _stencil(grid, 2, column)
    for i in range(ni):
        for j in range(nj):
            for k in range(nk):
                if grid.failed[i0 + i, j0 + j, k0 + k] and abs(wi[i] * wj[j] * wk[k]) > 0.02:
                    return True
    return False
