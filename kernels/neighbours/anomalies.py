"""A test for hyperfine groups that are too bright or too faint for one T_ex."""

import numpy as np

from ..jit import Array
from ..numerics.quadrature import sum_along
from .fits import Surroundings, disc

# In strides: the neighbours whose sums are pooled.
SQUARED_RADIUS = 5
# A group must be off the model by this fraction of itself, and by this many sigma more.
_LEAST_DEVIATION = 0.12
_SIGMAS = 3.0
# Of the line's power: a fainter group says little about tau.
_FAINTEST = 0.01


def is_anomalous(sums: Array, inflation: float) -> Array:
    """Return whether each pixel has a hyperfine group that differs significantly from the model.

    sums: (pixel, group, 2) from `weigh_groups`.
    inflation: the variance of those sums, over what it is for white noise.
    """
    excess = np.abs(sums[..., 0])
    power = np.maximum(sums[..., 1], 0)
    deviates = excess > _LEAST_DEVIATION * power + _SIGMAS * np.sqrt(inflation * power)
    is_bright = power > np.maximum(_FAINTEST * sum_along(power)[:, None], inflation)
    return sum_along(deviates & is_bright) > 0


def pooled_groups(around: Surroundings, sums: Array, stride: int) -> Array:
    """Return each pixel's sums (pixel, group, 2) plus its neighbours', which can show what one spectrum cannot."""
    pooled = sums
    for indices in around.indices_at(stride * disc(SQUARED_RADIUS)).T:
        pooled = pooled + around.fits.groups[indices]
    return pooled
