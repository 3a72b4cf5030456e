"""Hyperfine groups that are too bright or too faint for one T_ex."""

import numpy as np

from ..jit import Array
from ..numerics.quadrature import sum_along
from .fits import Surroundings, disc

SQUARED_RADIUS = 5
# A group must be off the model by this share of itself, and by this many sigma more.
_SHARE, _SIGMAS = 0.12, 3.0
# Of the line's power: a fainter group says little of tau.
_FAINTEST = 0.01


def is_anomalous(sums: Array, inflation: float) -> Array:
    """From the sums (pixel, group, 2) of `weigh_groups`, whose noise is so many times that of white noise."""
    excess, power = np.abs(sums[..., 0]), np.maximum(sums[..., 1], 0)
    off = excess > _SHARE * power + _SIGMAS * np.sqrt(inflation * power)
    return sum_along(off & (power > np.maximum(_FAINTEST * sum_along(power)[:, None], inflation))) > 0


def pooled_groups(around: Surroundings, own: Array, stride: int) -> Array:
    """The pixel's sums and its neighbours', which can show what one spectrum cannot."""
    return sum((around.fits.groups[indices] for indices in around.at(stride * disc(SQUARED_RADIUS)).T), own)
