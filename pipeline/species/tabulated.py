"""Partition functions from tables and from level lists that stop early."""

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics.partition import TABLE_TEMPERATURES, partition_sum, partition_table

# A level list is complete to about a percent up to its highest energy over this.
_COMPLETE_BELOW = 6.0


def _continued(log_q: Array, limit: float) -> Array:
    """Above `limit`, go on smoothly towards the power law of a linear rotor (T) or of a top (T^1.5)."""
    last = max(int(np.searchsorted(TABLE_TEMPERATURES, limit * 1.0001)) - 1, 1)
    ratio = TABLE_TEMPERATURES[last:] / TABLE_TEMPERATURES[last]
    slope = (log_q[last] - log_q[last - 1]) / np.log(TABLE_TEMPERATURES[1] / TABLE_TEMPERATURES[0])
    power = 1.0 if slope < 1.1 else max(slope, 1.5)
    return np.concatenate([log_q[:last], log_q[last] + np.log1p(max(slope, 0) / power * (ratio**power - 1))])


def complete_up_to(energies: Array) -> float:
    """The temperature up to which a sum over these levels can be trusted."""
    return float(np.ptp(energies)) / _COMPLETE_BELOW


def table_from_levels(energies: Array, weights: Array) -> Array:
    return _continued(partition_table(energies - energies.min(), weights), complete_up_to(energies))


def table_from_points(temperatures: Array, values: Array, levels: tuple[Array, Array] | None = None) -> Array:
    """A table of ln Q through tabulated points.

    Levels, if they reproduce the coldest points, give the shape between and below them. Otherwise Q is
    continued below the table as a power law that levels off at 1, the least that a ground state weighs.
    """
    from scipy.interpolate import PchipInterpolator

    order = np.argsort(temperatures)
    temperatures, values = temperatures[order], values[order]
    nodes, grid = np.log(temperatures), np.log(TABLE_TEMPERATURES)
    inside = np.clip(grid, nodes[0], nodes[-1])
    if levels and levels[0].min() < 0.5:
        excess = np.log(values / partition_sum(temperatures, *levels))
        if np.abs(excess[:2]).max() < 0.02:
            shape = partition_table(levels[0] - levels[0].min(), levels[1])
            return _continued(shape + PchipInterpolator(nodes, excess)(inside), temperatures[-1])
    curve = PchipInterpolator(nodes, np.log(values))
    log_q = curve(inside) + np.minimum(grid - nodes[0], 0) * curve(nodes[0], 1)
    return _continued(np.maximum(log_q, min(0.0, np.log(values[0]))), temperatures[-1])
