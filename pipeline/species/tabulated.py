"""Tables of ln Q at `TABLE_TEMPERATURES`, from a few tabulated values or from a level list that stops early."""

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics.partition import TABLE_TEMPERATURES, partition_sum, partition_table

# A sum over levels is complete to about 1% at temperatures below its highest energy over this.
_ENERGY_OVER_TEMPERATURE = 6.0
# A Q that rises more slowly than T to this power is that of a linear rotor.
_STEEPEST_LINEAR_ROTOR = 1.1
# Levels give the shape of Q if they start this near to zero, and reproduce its coldest values this well in ln Q.
_GROUND_STATE_KELVIN = 0.5
_LEVELS_TOLERANCE = 0.02


def _extrapolate_above(log_q: Array, limit: float) -> Array:
    """Return the table with its values above `limit`, in K, replaced.

    Q goes on with a continuous slope towards the power law of a linear rotor (T) or of a top (T^1.5).
    """
    # The factor keeps a limit that is on the grid from being rounded below its point.
    last = max(int(np.searchsorted(TABLE_TEMPERATURES, limit * 1.0001)) - 1, 1)
    log_step = np.log(TABLE_TEMPERATURES[1] / TABLE_TEMPERATURES[0])
    slope = (log_q[last] - log_q[last - 1]) / log_step
    power = 1.0 if slope < _STEEPEST_LINEAR_ROTOR else max(slope, 1.5)
    temperature_ratio = TABLE_TEMPERATURES[last:] / TABLE_TEMPERATURES[last]
    rise = np.log1p(max(slope, 0) / power * (temperature_ratio**power - 1))
    return np.concatenate([log_q[:last], log_q[last] + rise])


def complete_up_to(energies: Array) -> float:
    """Return the temperature in K up to which a sum over levels with these energies, in K, can be trusted."""
    return float(np.ptp(energies)) / _ENERGY_OVER_TEMPERATURE


def table_from_levels(energies: Array, weights: Array) -> Array:
    """Return ln Q summed over levels with energies in K, and extrapolated where they are too few."""
    log_q = partition_table(energies - energies.min(), weights)
    return _extrapolate_above(log_q, complete_up_to(energies))


def table_from_points(temperatures: Array, values: Array, levels: tuple[Array, Array] | None = None) -> Array:
    """Return ln Q through the `values` of Q at `temperatures` in K, by monotonic cubic interpolation in ln T.

    `levels` are energies in K and weights. If they reproduce the two coldest points, they give the shape between and
    below the points. Otherwise Q is continued below them as a power law that levels off at 1, the least weight of a
    ground state.
    """
    from scipy.interpolate import PchipInterpolator

    order = np.argsort(temperatures)
    temperatures = temperatures[order]
    values = values[order]
    nodes = np.log(temperatures)
    grid = np.log(TABLE_TEMPERATURES)
    clipped_grid = np.clip(grid, nodes[0], nodes[-1])

    if levels and levels[0].min() < _GROUND_STATE_KELVIN:
        energies, weights = levels
        log_excess = np.log(values / partition_sum(temperatures, energies, weights))
        if np.abs(log_excess[:2]).max() < _LEVELS_TOLERANCE:
            log_level_sum = partition_table(energies - energies.min(), weights)
            log_q = log_level_sum + PchipInterpolator(nodes, log_excess)(clipped_grid)
            return _extrapolate_above(log_q, temperatures[-1])

    curve = PchipInterpolator(nodes, np.log(values))
    coldest_slope = curve(nodes[0], 1)
    log_q = curve(clipped_grid) + np.minimum(grid - nodes[0], 0) * coldest_slope
    floor = min(0.0, np.log(values[0]))
    return _extrapolate_above(np.maximum(log_q, floor), temperatures[-1])
