"""A pixel's column, channel by channel. Plain NumPy; arrays are (channel, pixel) unless they are one or the other."""

import numpy as np

from ..jit import Array
from ..physics.profiles import blend, gaussian
from ..physics.radiative import optical_depth


def measured_channels(
    kelvins: Array, opaque: Array, noise: Array, widths: Array, is_thin: bool
) -> tuple[Array, Array, Array]:
    """tau, and up to a factor each channel's column and its noise. A saturated channel is one sigma short of opaque."""
    margin = np.clip(np.nan_to_num(noise / np.abs(opaque)), 1e-6, 0.5)
    share = np.minimum(kelvins / opaque, 1 - margin)
    tau, slope = optical_depth(share, 1.0), 1.0 if is_thin else 1 / (1 - share)
    return tau, (kelvins / opaque if is_thin else tau) * widths[:, None], slope * noise * widths[:, None]


def modelled_channels(
    axis: Array, widths: Array, offsets: Array, strengths: Array, velocity: Array, sigma: Array
) -> tuple[Array, Array]:
    """Of one component: tau over tau_total, with its hyperfine pattern; and its share of N, without."""
    nodes, weights = np.polynomial.legendre.leggauss(5)
    tau = share = np.zeros((axis.size, velocity.size))
    for node, weight in zip(nodes / 2, weights / 2, strict=True):
        along = (axis + node * widths)[:, None] - velocity
        tau, share = tau + weight * blend(along, offsets, strengths, sigma), share + weight * gaussian(along, sigma)
    return tau, share * widths[:, None] / (share * widths[:, None]).sum(axis=0)
