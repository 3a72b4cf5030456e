"""Starting values from neighbours: which of their solutions a pixel should try."""

import numpy as np

from ..fit.profiles.components import Starts
from ..jit import Array
from ..model.emitters import SIGMA, VELOCITY
from .fits import Surroundings, disc

# In pixels: the neighbours whose solutions are considered.
SQUARED_RADIUS = 10
# Only this many of the nearest are compared with the pixel in velocity.
_NEAREST = 12
# A number of components is supported if this many neighbours have it. One neighbour's component may be noise.
_WITNESSES = 3


def no_starts(pixels: int) -> Starts:
    """Return starts that give these pixels nothing to try."""
    return Starts(
        count=np.zeros((pixels, 0), np.int64), parameters=np.zeros((pixels, 0, 0)), support=np.zeros(pixels, np.int64)
    )


def _unmatched(parameters: Array, others: Array, count: Array) -> Array:
    """Return (pixel, neighbour) whether one of the pixel's components is over a width from all of the neighbour's.

    parameters: (pixel, component, parameter). others: (pixel, neighbour, component, parameter). count: (pixel,).
    """
    # Axes are (pixel, neighbour, the pixel's component, the neighbour's component).
    ours = parameters[:, None, :, None]
    theirs = others[:, :, None, :]
    apart = np.abs(ours[..., VELOCITY] - theirs[..., VELOCITY])
    is_matched = (apart < np.minimum(ours[..., SIGMA], theirs[..., SIGMA])).any(axis=3)
    exists = np.arange(parameters.shape[1]) < count[:, None, None]
    return (exists & ~is_matched).any(axis=2)


def neighbours_starts(around: Surroundings) -> Starts:
    """Return three starts for each pixel, from among the neighbours' solutions that the last pass has changed.

    They are the nearest with more components, the nearest with fewer, and the nearest with as many but elsewhere.
    """
    central = around.central()
    indices = around.indices_at(disc(SQUARED_RADIUS))
    counts = around.fits.count[indices]
    support = np.maximum(np.sort(counts, axis=1)[:, -_WITNESSES], 1)

    several = np.flatnonzero(central.count > 1)
    nearest = around.fits.parameters[indices[several, :_NEAREST]]
    elsewhere = np.zeros(counts.shape, bool)
    elsewhere[several, :_NEAREST] = _unmatched(central.parameters[several], nearest, central.count[several])

    difference = counts - central.count[:, None]
    has_more = (difference > 0) & (counts <= support[:, None])
    has_fewer = (difference < 0) & (counts >= support[:, None])
    has_others = (difference == 0) & elsewhere
    # (pixel, start, neighbour)
    wanted = np.stack([has_more, has_fewer, has_others], axis=1) & around.fits.fresh[indices][:, None]
    chosen = np.take_along_axis(indices, wanted.argmax(axis=2), axis=1)
    is_used = wanted.any(axis=2) & (central.count > 0)[:, None]
    count = np.where(is_used, around.fits.count[chosen], 0)
    return Starts(
        count=count,
        parameters=around.fits.parameters[chosen].reshape(*chosen.shape, -1),
        support=np.where(count.any(axis=1), support, 0),
    )
