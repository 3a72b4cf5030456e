"""Cubic interpolation on even grids."""

from typing import Any

import numpy as np

from ..jit import Array, formula


@formula
def cubic_weights(t: float) -> tuple[float, float, float, float]:
    """Lagrange weights at position t of the nodes at -1, 0, 1 and 2."""
    return (
        -t * (t - 1) * (t - 2) / 6,
        (t + 1) * (t - 1) * (t - 2) / 2,
        -(t + 1) * t * (t - 2) / 2,
        (t + 1) * t * (t - 1) / 6,
    )


@formula
def cubic_slopes(t: float) -> tuple[float, float, float, float]:
    """The derivatives of `cubic_weights`."""
    square = 3 * t * t
    return -(square - 6 * t + 2) / 6, (square - 4 * t - 1) / 2, -(square - 2 * t - 2) / 2, (square - 1) / 6


@formula
def interpolate(table: Array, position: Any) -> Any:
    """A table's value at a fractional index: cubic inside, and along the end slopes outside."""
    last = table.size - 1.0
    inside = np.fmin(np.fmax(position, 0.0), last)
    node = np.int64(np.fmin(np.fmax(inside, 1.0), last - 2))
    w = cubic_weights(inside - node)
    cubic = w[0] * table[node - 1] + w[1] * table[node] + w[2] * table[node + 1] + w[3] * table[node + 2]
    slope = (position < 0) * (table[1] - table[0]) + (position > last) * (table[-1] - table[-2])
    return cubic + (position - inside) * slope


def hermite(t: Array, first: Array, second: Array, first_slope: Array, second_slope: Array) -> Array:
    """The cubic with these values and slopes at t = 0 and 1."""
    rise = second - first
    return first + t * (rise + (1 - t) * ((1 - t) * (first_slope - rise) + t * (rise - second_slope)))
