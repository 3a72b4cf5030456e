"""The spectrum of one velocity component from its finished values, for plots. Plain NumPy."""

import numpy as np

from ..jit import Array
from ..physics.profiles import blend

# Gauss-Legendre nodes across a channel.
_NODES = 7


def drawn_line(
    axis: Array, offsets: Array, depths: Array, velocity: float, sigma: float, opaque: float, response: Array
) -> Array:
    """Return T = opaque (1 - exp(-tau(v))) in K, averaged over each channel and smoothed by the spectrometer.

    axis: (channel,) km/s.
    offsets, depths: (hyperfine component,) the offset in km/s and the peak optical depth of each.
    velocity, sigma: km/s.
    opaque: K, the brightness of an opaque line.
    response: (tap,) the spectrometer's, centred and of unit sum.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    fine_axis = axis[:, None] + np.gradient(axis)[:, None] * nodes / 2
    tau = blend(fine_axis - velocity, offsets, depths, sigma)
    kelvins = -opaque * np.expm1(-tau) @ weights / 2
    first = response.size // 2
    return np.convolve(kelvins, response)[first : first + axis.size]
