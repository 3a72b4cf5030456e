"""Interpolation on even grids."""

from typing import Any

import numpy as np

from ..jit import Array, formula, kernel


@formula
def cubic_weights(t: float) -> tuple[float, float, float, float]:
    """Return the Lagrange weights at position t of the nodes at -1, 0, 1 and 2."""
    return (
        -t * (t - 1) * (t - 2) / 6,
        (t + 1) * (t - 1) * (t - 2) / 2,
        -(t + 1) * t * (t - 2) / 2,
        (t + 1) * t * (t - 1) / 6,
    )


@formula
def cubic_slopes(t: float) -> tuple[float, float, float, float]:
    """Return the derivatives of `cubic_weights` with respect to t."""
    square = 3 * t * t
    return (
        -(square - 6 * t + 2) / 6,
        (square - 4 * t - 1) / 2,
        -(square - 2 * t - 2) / 2,
        (square - 1) / 6,
    )


@formula
def interpolate(table: Array, position: Any) -> Any:
    """Return a table's value at a fractional index: cubic inside, and along the end slopes outside."""
    last = table.size - 1.0
    inside = np.fmin(np.fmax(position, 0.0), last)
    node = np.int64(np.fmin(np.fmax(inside, 1.0), last - 2))
    w = cubic_weights(inside - node)
    cubic = w[0] * table[node - 1] + w[1] * table[node] + w[2] * table[node + 1] + w[3] * table[node + 2]
    # Factors stand for conditions, since the position may be an array.
    slope = (position < 0) * (table[1] - table[0]) + (position > last) * (table[-1] - table[-2])
    return cubic + (position - inside) * slope


def hermite(t: Array, first: Array, second: Array, first_slope: Array, second_slope: Array) -> Array:
    """Return the value at t of the cubic that has these values and slopes at t = 0 and 1."""
    rise = second - first
    return first + t * (rise + (1 - t) * ((1 - t) * (first_slope - rise) + t * (rise - second_slope)))


@kernel
def interpolate_planes(planes: Array, places: Array, out: Array) -> None:
    """Fill `out` by bilinear interpolation of each plane at the same points.

    planes: (plane, y, x). places: (2, point) x and y, in pixels. out: (plane, point).
    The outer half of an edge pixel takes that pixel's value. Beyond it, and next to a NaN, the result is NaN.
    """
    _, height, width = planes.shape
    for index in range(planes.shape[0]):
        plane = planes[index]
        for point in range(places.shape[1]):
            x = places[0, point]
            y = places[1, point]
            if not (-0.5 <= x <= width - 0.5 and -0.5 <= y <= height - 0.5):
                out[index, point] = np.nan
                continue
            x = min(max(x, 0.0), width - 1.0)
            y = min(max(y, 0.0), height - 1.0)
            # Unsigned indices spare the test for negative ones.
            left = np.uint64(x)
            top = np.uint64(y)
            # A point on a pixel's centre does not use the next pixel, which may be NaN or not exist.
            right = left + np.uint64(x > left)
            bottom = top + np.uint64(y > top)
            upper = plane[top, left] + (x - left) * (plane[top, right] - plane[top, left])
            lower = plane[bottom, left] + (x - left) * (plane[bottom, right] - plane[bottom, left])
            out[index, point] = upper + (y - top) * (lower - upper)
