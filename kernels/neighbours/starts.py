"""Which of the neighbours' solutions a pixel should try."""

import numpy as np

from ..fit.profiles.components import Starts
from ..jit import Array
from ..model.emitters import SIGMA, VELOCITY
from .fits import Surroundings, disc

SQUARED_RADIUS = 10
_NEAREST = 12


def no_starts(pixels: int) -> Starts:
    return Starts(
        count=np.zeros((pixels, 0), np.int64), parameters=np.zeros((pixels, 0, 0)), support=np.zeros(pixels, np.int64)
    )


def _unmatched(own: Array, others: Array, count: Array) -> Array:
    """(pixel, neighbour): whether one of the pixel's components is over a width from all of the neighbour's."""
    apart = np.abs(own[:, None, :, None, VELOCITY] - others[:, :, None, :, VELOCITY])
    near = apart < np.minimum(own[:, None, :, None, SIGMA], others[:, :, None, :, SIGMA])
    return (~near.any(axis=3) & (np.arange(own.shape[1]) < count[:, None, None])).any(axis=2)


def neighbours_starts(around: Surroundings) -> Starts:
    """The nearest solution with more components, with fewer, and with as many but elsewhere, among the fresh ones."""
    own, indices = around.own(), around.at(disc(SQUARED_RADIUS))
    counts, pixels = around.fits.count[indices], np.arange(own.count.size)
    # One neighbour's component may be noise.
    support = np.maximum(np.sort(counts, axis=1)[:, -3], 1)
    differences, blended = counts - own.count[:, None], np.flatnonzero(own.count > 1)
    elsewhere = np.zeros(counts.shape, bool)
    theirs = around.fits.parameters[indices[blended, :_NEAREST]]
    elsewhere[blended, :_NEAREST] = _unmatched(own.parameters[blended], theirs, own.count[blended])
    kinds = (differences > 0) & (counts <= support[:, None]), (differences < 0) & (counts >= support[:, None])
    wanted = np.stack([*kinds, (differences == 0) & elsewhere], axis=1)
    wanted &= around.fits.fresh[indices][:, None]
    chosen = indices[pixels[:, None], wanted.argmax(axis=2)]
    count = around.fits.count[chosen] * (wanted.any(axis=2) & (own.count > 0)[:, None])
    parameters = around.fits.parameters[chosen].reshape(*chosen.shape, -1)
    return Starts(count=count, parameters=parameters, support=support * count.any(axis=1))
