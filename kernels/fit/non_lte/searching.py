"""The best model of a grid, and intervals from the profile likelihood.

limits: (2, parameter) of all components. `at` is where a component's parameters begin.
"""

import numpy as np

from ...jit import Array, inner
from ...model.emitters import SIGMA, VELOCITY
from ...numerics.algebra import copy_values
from ...numerics.descent import Descent
from .likelihood import COLUMN, DENSITY, FILLING, SIZE, TEMPERATURE, Pixel, Profiles, descend


@inner
def restart(limits: Array, best: Array, descent: Descent) -> None:
    for i in range(descent.size[0]):
        descent.low[i], descent.high[i], descent.trial[i] = limits[0, i], limits[1, i], best[i]


@inner
def _restart_one(limits: Array, best: Array, at: int, descent: Descent) -> None:
    """With the other components held, and this one's velocity."""
    restart(limits, best, descent)
    for i in range(descent.size[0]):
        if not at + VELOCITY < i < at + SIZE:
            descent.low[i] = descent.high[i] = best[i]


@inner
def scan(
    pixel: Pixel, profiles: Profiles | None, limits: Array, best: Array, at: int, descent: Descent, nodes: Array
) -> int:
    """Fit the column at every other node of density and temperature. nodes: (node, SIZE parameters and chi-square)."""
    count, step, (low, high) = 0, pixel.grid.step, (limits[0, at:], limits[1, at:])
    _restart_one(limits, best, at, descent)
    densities = int((high[DENSITY] - low[DENSITY]) / (2 * step[0]) + 1.5)
    temperatures = int((high[TEMPERATURE] - low[TEMPERATURE]) / (2 * step[1]) + 1.5)
    for j in range(temperatures):
        # From the dense end, where lines are brightest, so that each fit starts on the thin side of its answer.
        descent.trial[at + COLUMN], descent.trial[at + SIGMA] = (low[COLUMN] + high[COLUMN]) / 2 - 3, best[at + SIGMA]
        descent.trial[at + FILLING] = 0.0
        for i in range(densities):
            density = max(high[DENSITY] - 2 * step[0] * i, low[DENSITY])
            temperature = min(low[TEMPERATURE] + 2 * step[1] * j, high[TEMPERATURE])
            descent.low[at + DENSITY] = descent.high[at + DENSITY] = density
            descent.low[at + TEMPERATURE] = descent.high[at + TEMPERATURE] = temperature
            nodes[count, SIZE] = descend(pixel, profiles, descent, 0.1)
            copy_values(descent.trial[at:], nodes[count], SIZE)
            count += 1
    return count


@inner
def best_fit(
    pixel: Pixel, profiles: Profiles | None, limits: Array, best: Array, at: int, descent: Descent, nodes: Array
) -> float:
    """Descend from the best node, and from the best that lies far from it."""
    least, first = np.inf, -1
    for _ in range(2):
        pick = -1
        for node in range(len(nodes)):
            apart = first < 0 or abs(nodes[node, DENSITY] - nodes[first, DENSITY]) > 1.5
            if apart and nodes[node, SIZE] < (np.inf if pick < 0 else nodes[pick, SIZE]):
                pick = node
        if pick < 0:
            break
        first = pick
        _restart_one(limits, best, at, descent)
        copy_values(nodes[pick], descent.trial[at:], SIZE)
        chi2 = descend(pixel, profiles, descent, 1e-3)
        if chi2 < least:
            least = chi2
            copy_values(descent.trial[at:], best[at:], SIZE)
    return least


@inner
def interval_end(
    pixel: Pixel,
    profiles: Profiles | None,
    limits: Array,
    best: Array,
    descent: Descent,
    least: float,
    which: int,
    guess: float,
) -> float:
    """Where chi-square, with all else refitted, has risen by 1; NaN if the grid ends first. `guess` is signed."""
    side = 1.0 if guess > 0 else -1.0
    room = abs(limits[1 if guess > 0 else 0, which] - best[which])
    inside, inside_rise, outside, outside_rise = 0.0, 0.0, np.inf, np.inf
    distance = min(abs(guess), 0.7, room)
    restart(limits, best, descent)
    for _ in range(25):
        descent.low[which] = descent.high[which] = best[which] + side * distance
        rise = np.sqrt(max(descend(pixel, profiles, descent, 5e-3) - least, 0.0))
        if abs(rise - 1) < 0.03:
            return best[which] + side * distance / rise
        if rise < 1 and distance >= room:
            return np.nan
        if rise < 1:
            inside, inside_rise = distance, rise
        else:
            outside, outside_rise = distance, rise
        if outside == np.inf:
            distance = min(distance / max(rise, 0.3), distance + 1.5, room)
        else:
            distance = inside + (outside - inside) * min(
                max((1 - inside_rise) / (outside_rise - inside_rise), 0.1), 0.9
            )
    return best[which] + side * distance
