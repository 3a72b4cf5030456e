"""Where the model is evaluated: ranges of channels, their filters, and the lines that fall in them."""

from typing import Any

import numpy as np

from ..jit import Array, Record, formula, inner
from ..jit.lanes import LANES, Lanes, load

# A band's filters: what turns values at the channels' centres into data, what turns means over the channels into
# data, and the correlation of the noise.
FROM_CENTRES, FROM_MEANS, CORRELATION = range(3)
# Columns of `Bands.axis`: the channel number is CHANNEL + DENSITY (v - ORIGIN) + BEND (v - ORIGIN)^2, for v in km/s.
_ORIGIN, _CHANNEL, _DENSITY, _BEND = range(4)
# The mean over a channel, from the values at its centre and its neighbours'.
_CHANNEL_MEAN = np.array([1, 22, 1]) / 24


class Bands(Record):
    """All bands end to end, in blocks of LANES channels. Spare channels between them keep the filters apart."""

    edges: Array  # (band + 1,) in channels
    band_of_block: Array  # (block,)
    velocity: Array  # (channel,) km/s
    weight: Array  # (channel,) float32: 1 over the relative noise; 0 where it is not fitted
    axis: Array  # (band, 4): v0, and the channel number as a quadratic in v - v0
    taps: Array  # (band, filter, distance) float32, of symmetric filters
    reach: Array  # (band, filter) the distance of the last tap
    sum_inflation: float  # channels of the first band per independent one, in a sum
    square_inflation: float  # and in a variance
    file: Array  # (band,) those with one number share a calibration error
    always: Array  # (block,) whether it is evaluated even if no line reaches it
    # (term, channel) float32, U and V: a fitted baseline adds U^T V + V^T U to the covariance of the weighted data.
    baseline: Array  # orthonormal within each band
    coupling: Array


class Lines(Record):
    """Gaussians in opacity, sorted by band. Those of one multiplet share a T_ex and a total opacity."""

    first: Array  # (group + 1,) in lines; a group is those of one band, or of one mixed component in it
    multiplet: Array  # (line,)
    offsets: Array  # (line,) km/s
    strengths: Array  # (line,) its share of the multiplet
    log_strengths: Array  # (line,)


def band_filters(response: Array, correlation: Array) -> list[Array]:
    """Return the right halves of a band's three filters, from the spectrometer's response and rho_1, rho_2, ..."""
    from_centres = np.convolve(response, _CHANNEL_MEAN)
    return [from_centres[from_centres.size // 2 :], response[response.size // 2 :], np.append(1.0, correlation)]


@formula
def channel_density(bands: Bands, band: int) -> float:
    """Return a band's number of channels per km/s, at the origin of its axis."""
    return bands.axis[band, _DENSITY]


@formula
def channel_at(bands: Bands, band: int, velocity: float) -> tuple[Any, Any]:
    """Return the fractional channel of a velocity in km/s, and the channels per km/s there."""
    offset = velocity - bands.axis[band, _ORIGIN]
    bend = bands.axis[band, _BEND] * offset
    mean_density = bands.axis[band, _DENSITY] + bend
    return bands.axis[band, _CHANNEL] + mean_density * offset, mean_density + bend


@inner
def box_sigma(bands: Bands, band: int, width: int) -> float:
    """Return the standard deviation of a sum of this many neighbouring channels of unit noise."""
    variance = float(width)
    for lag in range(1, min(bands.reach[band, CORRELATION] + 1, width)):
        variance += 2 * (width - lag) * bands.taps[band, CORRELATION, lag]
    return np.sqrt(max(variance, 0.1 * width))


@inner
def filtered(bands: Bands, band: int, kind: int, rows: Array, row: int, start: int) -> Lanes:
    """Return y_c = sum_k taps_|k| x_(c + k) for one block of x = rows[row], from channel `start` on.

    kind: FROM_CENTRES, FROM_MEANS or CORRELATION. Taps that would reach beyond the row are left out.
    """
    taps = bands.taps
    reach = min(bands.reach[band, kind], start, rows.shape[1] - LANES - start)
    result = taps[band, kind, 0] * load(rows, (row, start))
    for k in range(1, reach + 1):
        result += taps[band, kind, k] * (load(rows, (row, start - k)) + load(rows, (row, start + k)))
    return result
