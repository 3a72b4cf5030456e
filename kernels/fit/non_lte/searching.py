"""The best model of a grid, from a scan and a descent, and intervals from the profile likelihood.

Throughout, `limits` is (2, parameter), the low and the high ones of all components, and `best` is (parameter,), the
best fit so far. `first` is the index at which one component's parameters begin.
"""

import numpy as np

from ...jit import Array, inner
from ...model.emitters import SIGMA, VELOCITY
from ...numerics.algebra import copy_values
from ...numerics.descent import Descent
from .likelihood import COLUMN, DENSITY, FILLING, SIZE, TEMPERATURE, Pixel, Profiles, descend

# A node of a scan is a component's parameters, and then chi-square.
_CHI2 = SIZE
# In chi-square: the tolerances of the fits at the nodes, of the best fit, and of the fits along a profile.
_SCAN_TOLERANCE = 0.1
_BEST_TOLERANCE = 1e-3
_PROFILE_TOLERANCE = 5e-3
# In ln N: a scan starts this far below the middle of the range.
_THIN_START = 3
# In ln density: a node this far from the best may lie in another valley.
_OTHER_VALLEY = 1.5
# In a parameter's logarithm: the longest first step along a profile, and the longest later one.
_FIRST_STEP = 0.7
_LONGEST_STEP = 1.5
_MOST_STEPS = 25
# In sigma: how near to 1 the root of the rise in chi-square must come.
_NEAR_ENOUGH = 0.03


@inner
def restart(limits: Array, best: Array, descent: Descent) -> None:
    """Prepare the descent to go on from the best fit, within the limits."""
    for i in range(descent.size[0]):
        descent.low[i] = limits[0, i]
        descent.high[i] = limits[1, i]
        descent.trial[i] = best[i]


@inner
def _restart_one(limits: Array, best: Array, first: int, descent: Descent) -> None:
    """Prepare the descent to fit one component at its present velocity, with all others fixed."""
    restart(limits, best, descent)
    for i in range(descent.size[0]):
        if not first + VELOCITY < i < first + SIZE:
            descent.low[i] = descent.high[i] = best[i]


@inner
def scan(
    pixel: Pixel, profiles: Profiles | None, limits: Array, best: Array, first: int, descent: Descent, nodes: Array
) -> int:
    """Fit one component's column at every second node of density and temperature. Return the number of those.

    nodes: (node, SIZE + 1) filled with the parameters and chi-square of each fit.
    """
    low = limits[0, first:]
    high = limits[1, first:]
    density_step = 2 * pixel.grid.step[0]
    temperature_step = 2 * pixel.grid.step[1]
    densities = int((high[DENSITY] - low[DENSITY]) / density_step + 1.5)
    temperatures = int((high[TEMPERATURE] - low[TEMPERATURE]) / temperature_step + 1.5)
    _restart_one(limits, best, first, descent)
    count = 0
    for j in range(temperatures):
        temperature = min(low[TEMPERATURE] + temperature_step * j, high[TEMPERATURE])
        descent.low[first + TEMPERATURE] = descent.high[first + TEMPERATURE] = temperature
        descent.trial[first + COLUMN] = (low[COLUMN] + high[COLUMN]) / 2 - _THIN_START
        descent.trial[first + SIGMA] = best[first + SIGMA]
        descent.trial[first + FILLING] = 0.0
        # From the dense end, where lines are brightest, so that each fit starts on the thin side of its answer.
        for i in range(densities):
            density = max(high[DENSITY] - density_step * i, low[DENSITY])
            descent.low[first + DENSITY] = descent.high[first + DENSITY] = density
            nodes[count, _CHI2] = descend(pixel, profiles, descent, _SCAN_TOLERANCE)
            copy_values(descent.trial[first:], nodes[count], SIZE)
            count += 1
    return count


@inner
def _best_node(nodes: Array, avoided: int) -> int:
    """Return the node with the least chi-square that is far from the avoided one, if there is one of those; else -1."""
    best = -1
    least_chi2 = np.inf
    for node in range(len(nodes)):
        is_far = avoided < 0 or abs(nodes[node, DENSITY] - nodes[avoided, DENSITY]) > _OTHER_VALLEY
        if is_far and nodes[node, _CHI2] < least_chi2:
            best = node
            least_chi2 = nodes[node, _CHI2]
    return best


@inner
def best_fit(
    pixel: Pixel, profiles: Profiles | None, limits: Array, best: Array, first: int, descent: Descent, nodes: Array
) -> float:
    """Descend from the best node of a scan, and from the best that lies far from it.

    The better result goes into `best`, and its chi-square is returned.
    """
    least_chi2 = np.inf
    node = -1
    for _ in range(2):
        node = _best_node(nodes, node)
        if node < 0:
            break
        _restart_one(limits, best, first, descent)
        copy_values(nodes[node], descent.trial[first:], SIZE)
        chi2 = descend(pixel, profiles, descent, _BEST_TOLERANCE)
        if chi2 < least_chi2:
            least_chi2 = chi2
            copy_values(descent.trial[first:], best[first:], SIZE)
    return least_chi2


@inner
def interval_end(
    pixel: Pixel,
    profiles: Profiles | None,
    limits: Array,
    best: Array,
    descent: Descent,
    least_chi2: float,
    parameter: int,
    guess: float,
) -> float:
    """Return the value of a parameter at which chi-square, with all else refitted, has risen by 1.

    It is NaN if the grid ends first. The root of the rise is nearly linear, so the value is bracketed by extrapolation
    and then found by regula falsi.

    guess: its distance from the best fit, whose sign says which end is wanted.
    """
    side = 1.0 if guess > 0 else -1.0
    limit = limits[1, parameter] if guess > 0 else limits[0, parameter]
    room = abs(limit - best[parameter])
    # The bracket: two distances, and the root of the rise at each.
    inside = 0.0
    inside_rise = 0.0
    outside = np.inf
    outside_rise = np.inf
    distance = min(abs(guess), _FIRST_STEP, room)
    restart(limits, best, descent)
    for _ in range(_MOST_STEPS):
        descent.low[parameter] = descent.high[parameter] = best[parameter] + side * distance
        rise = np.sqrt(max(descend(pixel, profiles, descent, _PROFILE_TOLERANCE) - least_chi2, 0.0))
        if abs(rise - 1) < _NEAR_ENOUGH:
            return best[parameter] + side * distance / rise
        if rise < 1:
            if distance >= room:
                return np.nan
            inside = distance
            inside_rise = rise
        else:
            outside = distance
            outside_rise = rise
        if outside == np.inf:
            distance = min(distance / max(rise, 0.3), distance + _LONGEST_STEP, room)
        else:
            fraction = (1 - inside_rise) / (outside_rise - inside_rise)
            distance = inside + (outside - inside) * min(max(fraction, 0.1), 0.9)
    return best[parameter] + side * distance
