"""Cubic interpolation on even grids."""

import math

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
def interpolate(table: Array, position: float) -> float:
    """A table's value at a fractional index: cubic inside, and along the end slopes outside."""
    last = table.size - 1
    if position >= last:
        return table[last] + (position - last) * (table[last] - table[last - 1])
    if not position > 0:
        return table[0] + position * (table[1] - table[0])
    node = min(max(math.floor(position), 1), last - 2)
    w = cubic_weights(position - node)
    return w[0] * table[node - 1] + w[1] * table[node] + w[2] * table[node + 1] + w[3] * table[node + 2]
