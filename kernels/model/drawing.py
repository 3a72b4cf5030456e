"""One cloud's line from its finished values, for showing. Plain NumPy."""

import numpy as np

from ..jit import Array
from ..physics.profiles import blend


def drawn_line(
    axis: Array, offsets: Array, depths: Array, velocity: float, sigma: float, opaque: float, response: Array
) -> Array:
    """(channel,) K, averaged over each channel and smoothed. depths: the tau of each hyperfine component."""
    nodes, weights = np.polynomial.legendre.leggauss(7)
    fine = axis[:, None] + np.gradient(axis)[:, None] * nodes / 2
    kelvins = -opaque * np.expm1(-blend(fine - velocity, offsets, depths, sigma)) @ weights / 2
    return np.convolve(kelvins, response)[response.size // 2 :][: axis.size]
