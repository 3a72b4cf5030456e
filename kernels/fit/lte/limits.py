"""The upper limits on the species that a pixel's fit does not contain."""

import math

import numpy as np

from ...integrals.opacity import upper_limit
from ...jit import Array, inner
from ...model.emitters import SIGMA, VELOCITY
from ...physics import flags
from .outliers import reset_weights
from .results import AREA, AREA_ERROR, BITS, EACH, LIMIT
from .searching import Start
from .selection import Rules, join_absent, thin_column
from .standing import forget_masks, standing_shape
from .state import (
    SIZE,
    SPECIES,
    TEMPERATURE,
    FitState,
    middle_of_range,
    share_out,
    species_of,
)

# The widest line that is looked for has a sigma of this share of the range of velocities.
_WIDEST_SHARE = 0.25


@inner
def _tighten_limits(state: FitState, first_absent: int, out: Array) -> None:
    """Store the upper limit on N of each absent species, where it is lower than the one that is stored."""
    for member in range(first_absent, state.count[0]):
        results = out[species_of(state, member)]
        results[BITS] = flags.UNDETECTED
        column, error, area_per_column = thin_column(state, member)
        limit = upper_limit(column, error, 1.0)
        if limit < np.inf and not limit >= results[LIMIT]:
            results[LIMIT] = limit
            results[AREA] = column * area_per_column
            results[AREA_ERROR] = error * area_per_column
            results[EACH + TEMPERATURE] = state.members[member, TEMPERATURE]
            results[EACH + SIZE] = state.members[member, SIZE]


@inner
def _is_contradicted(state: FitState, absent: Array, fallback: Start) -> bool:
    """Return whether the lines of a member from `join_absent` plainly stand in the misfit at the source's velocity.

    That velocity is the member's own, that of the first search's best start, or the middle of the species' range.
    """
    species = int(absent[SPECIES])
    kelvin = math.exp(absent[TEMPERATURE])
    if not np.isnan(standing_shape(state, species, absent[VELOCITY], math.exp(absent[SIGMA]), kelvin)[0]):
        return True
    if state.count[0] == 0 and fallback.gain > 0:
        sigma = math.exp(fallback.log_sigma)
        if not np.isnan(standing_shape(state, species, fallback.velocity, sigma, kelvin)[0]):
            return True
    middle = middle_of_range(state, species, VELOCITY)
    span = state.limits[species, 1, VELOCITY] - state.limits[species, 0, VELOCITY]
    widest = math.exp(absent[SIGMA]) if state.count[0] else _WIDEST_SHARE * span
    sigma = state.finest
    while sigma <= max(widest, state.finest):
        if not np.isnan(standing_shape(state, species, middle, sigma, kelvin)[0]):
            return True
        sigma *= 2
    return False


@inner
def limit_absent(state: FitState, expected: Array, fallback: Start, rules: Rules, out: Array) -> None:
    """Store an upper limit on N for each species without members, in out (species, column).

    Unknown lines can only raise a limit, and their masks only weaken it. So it is the lower of the limits with and
    without the masks. A species whose lines plainly stand in the spectrum gets a flag, and no limit.
    """
    present = state.count[0]
    join_absent(state, expected, fallback, rules)
    _tighten_limits(state, present, out)
    reset_weights(state)
    share_out(state)
    _tighten_limits(state, present, out)

    joined = state.count[0]
    state.count[0] = present
    forget_masks(state)
    for member in range(present, joined):
        if _is_contradicted(state, state.members[member], fallback):
            results = out[species_of(state, member)]
            results[BITS] = flags.UNDETECTED | flags.SIGNAL_LEFT_OUT
            results[LIMIT] = np.nan
