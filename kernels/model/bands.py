"""Where the model is evaluated: stretches of channels, and the lines that fall in them."""

from typing import Any

import numpy as np

from ..jit import Array, Record, formula, inner
from ..jit.lanes import LANES, Lanes, load

# A band's filters: what turns values at the channels' centres into data, what turns means over the channels into
# data, and the correlation of the noise.
FROM_CENTRES, FROM_MEANS, CORRELATION = range(3)
# The mean over a channel, from the values at its centre and its neighbours'.
_CHANNEL_MEAN = np.array([1, 22, 1]) / 24


class Bands(Record):
    """All bands end to end, in blocks of LANES channels. Spare channels between them keep the filters apart."""

    edges: Array  # (band + 1,) in channels
    band_of_block: Array
    velocity: Array  # (channel,) km/s
    weight: Array  # (channel,) float32: 1 over the relative noise; 0 where it is not fitted
    axis: Array  # (band, 4): v0, and the channel number as a quadratic in v - v0
    taps: Array  # (band, filter, distance) float32, of symmetric filters
    reach: Array  # (band, filter) the distance of the last tap
    sum_inflation: float  # channels of the first band per independent one, in a sum
    square_inflation: float  # and in a variance
    file: Array  # (band,) those with one number share a calibration error
    always: Array  # (block,) evaluated wherever the lines are
    # (term, channel) float32, U and V: a fitted baseline adds U^T V + V^T U to the covariance of the weighted data.
    baseline: Array  # orthonormal within each band
    coupling: Array


class Lines(Record):
    """Gaussians in opacity, sorted by band. Those of one multiplet share a T_ex and a total opacity."""

    first: Array  # (group + 1,) in lines; a group is those of one band, or of one mixed component in it
    multiplet: Array  # (line,)
    offsets: Array  # (line,) km/s
    strengths: Array  # (line,) its share of the multiplet
    log_strengths: Array


def band_filters(response: Array, correlation: Array) -> list[Array]:
    """The right halves of a band's three filters, from the spectrometer's whole response and rho_1, rho_2, ..."""
    whole = np.convolve(response, _CHANNEL_MEAN), response
    return [*(taps[taps.size // 2 :] for taps in whole), np.append(1.0, correlation)]


@formula
def channel_at(bands: Bands, band: int, velocity: float) -> tuple[Any, Any]:
    """The fractional channel, and the channels per km/s there."""
    v = velocity - bands.axis[band, 0]
    slope = bands.axis[band, 2] + bands.axis[band, 3] * v
    return bands.axis[band, 1] + slope * v, slope + bands.axis[band, 3] * v


@inner
def box_sigma(bands: Bands, band: int, width: int) -> float:
    """The noise of a sum of this many neighbouring channels of unit noise."""
    variance = float(width)
    for lag in range(1, min(bands.reach[band, CORRELATION] + 1, width)):
        variance += 2 * (width - lag) * bands.taps[band, CORRELATION, lag]
    return np.sqrt(max(variance, 0.1 * width))


@inner
def filtered(bands: Bands, band: int, kind: int, rows: Array, row: int, start: int) -> Lanes:
    """y_c = sum_k taps_|k| x_(c + k), for the block of rows[row] from this channel on."""
    taps = bands.taps
    result = taps[band, kind, 0] * load(rows, (row, start))
    for k in range(1, min(bands.reach[band, kind], start, rows.shape[1] - LANES - start) + 1):
        result += taps[band, kind, k] * (load(rows, (row, start - k)) + load(rows, (row, start + k)))
    return result
