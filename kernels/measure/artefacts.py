"""The error that sidelobes and ripples add to a sum of channels, as a first-order autoregressive process."""

import numpy as np

from ..jit import Array


def artefact_variance(loads: Array, correlation: float) -> Array:
    """Return sum_ij x_i x_j r^|i - j| for each pixel, as (pixel,).

    loads: (channel, pixel) x, each channel's weight in the sum times the rms of its artefacts.
    correlation: r, between neighbouring channels.
    """
    variance = np.zeros(loads.shape[1])
    earlier = np.zeros(loads.shape[1])
    for load in loads:
        variance += load * (load + 2 * earlier)
        earlier = correlation * (earlier + load)
    return variance
