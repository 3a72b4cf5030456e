"""Interpolation on even grids."""

from typing import Any

import numpy as np

from ..jit import Array, formula, kernel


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


@kernel
def interpolate_planes(planes: Array, places: Array, out: Array) -> None:
    """Bilinear. planes: (plane, y, x). places: (2, point) x and y. out: (plane, point).

    The outer half of an edge pixel takes that pixel's value; beyond it, and next to a NaN, is NaN.
    """
    height, width = planes.shape[1], planes.shape[2]
    for index in range(planes.shape[0]):
        plane = planes[index]
        for point in range(places.shape[1]):
            x, y = places[0, point], places[1, point]
            if not (-0.5 <= x <= width - 0.5 and -0.5 <= y <= height - 0.5):
                out[index, point] = np.nan
                continue
            x, y = min(max(x, 0.0), width - 1.0), min(max(y, 0.0), height - 1.0)
            left, top = np.uint64(x), np.uint64(y)
            right, bottom = left + np.uint64(x > left), top + np.uint64(y > top)
            upper = plane[top, left] + (x - left) * (plane[top, right] - plane[top, left])
            lower = plane[bottom, left] + (x - left) * (plane[bottom, right] - plane[bottom, left])
            out[index, point] = upper + (y - top) * (lower - upper)
