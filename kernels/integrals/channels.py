"""The optical depth and the column density in each channel. This is plain NumPy."""

import numpy as np

from ..jit import Array
from ..physics.profiles import blend, gaussian
from ..physics.radiative import optical_depth

# As fractions of an opaque line's brightness: how far short of it a saturated channel is taken to be.
_SMALLEST_MARGIN = 1e-6
_LARGEST_MARGIN = 0.5
_NODES_PER_CHANNEL = 5


def measured_channels(
    kelvins: Array, opaque: Array, noise: Array, widths: Array, is_thin: bool
) -> tuple[Array, Array, Array]:
    """Return tau = -ln(1 - T / (f dJ)), and up to a common factor each channel's column and its noise.

    A saturated channel is taken to be one sigma short of opaque. If the line `is_thin`, the column is proportional
    to the brightness, and otherwise to tau. All three results are (channel, pixel).

    kelvins, noise: (channel, pixel) K. opaque: (pixel,) f dJ in K. widths: (channel,) km/s.
    """
    margin = np.clip(np.nan_to_num(noise / np.abs(opaque)), _SMALLEST_MARGIN, _LARGEST_MARGIN)
    saturation = np.minimum(kelvins / opaque, 1 - margin)
    tau = optical_depth(saturation, 1.0)
    widths = widths[:, None]
    if is_thin:
        return tau, kelvins / opaque * widths, noise * widths
    slope = 1 / (1 - saturation)
    return tau, tau * widths, slope * noise * widths


def modelled_channels(
    axis: Array, widths: Array, offsets: Array, strengths: Array, velocity: Array, sigma: Array
) -> tuple[Array, Array]:
    """Return one Gaussian component's tau over tau_total, and its share of N, in each channel (channel, pixel).

    The first has the hyperfine pattern, and the second does not. Both are averaged over each channel by
    Gauss-Legendre quadrature.

    axis, widths: (channel,) km/s. offsets (km/s), strengths: (hyperfine component,). velocity, sigma: (pixel,) km/s.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_NODES_PER_CHANNEL)
    tau = np.zeros((axis.size, velocity.size))
    profile = np.zeros((axis.size, velocity.size))
    for node, weight in zip(nodes / 2, weights / 2, strict=True):
        from_centre = (axis + node * widths)[:, None] - velocity
        tau += weight * blend(from_centre, offsets, strengths, sigma)
        profile += weight * gaussian(from_centre, sigma)
    area = profile * widths[:, None]
    return tau, area / area.sum(axis=0)
