"""The profile model T(v) = a phi(v) beta(tau phi(v)) on the channels of one or more lines.

phi is the blend of hyperfine components and beta the escape probability, so that a = f dJ tau, which stays
finite as tau goes to 0. The model is evaluated only near its components, and averaged over each channel.
"""

import math
from typing import NamedTuple

import numpy as np

from ...jit import Array, formula, inner, vectorised
from ...physics.constants import LIGHT_SPEED_KMS
from ...physics.radiative import escape_terms

# One velocity component's parameters. The last two are Boltzmann factors of further lines.
AMPLITUDE, TAU, VELOCITY, SIGMA, FACTOR, ORTHO_FACTOR = range(6)
PARAMETERS = 6
# Its rows: the profile, and the shapes of its derivatives by tau, velocity and sigma.
ROWS = 4
# Channels are switched on and off in blocks of this many.
BLOCK = 8
NARROWEST_CHANNELS = 0.2
_MOST_SAMPLES = 8
# Of a line's summed brightness.
_FAINTEST = 1e-5


class Bands(NamedTuple):
    """The lines' channels, end to end; each line is padded to whole blocks."""

    edges: Array  # (band + 1,) in channels
    velocity: Array  # (channel,) km/s
    weight: Array  # (channel,) 1 over the relative noise; 0 where it is not fitted
    axis: Array  # (band, 4): v0, and the channel number as a quadratic in v - v0
    first: Array  # (band + 1,) in hyperfine components
    offsets: Array  # (component,) km/s
    strengths: Array
    log_strengths: Array
    opacity: Array  # (band,): tau_total is the first band's times opacity * parameters[factor] ** power
    factor: Array
    power: Array
    gain: Array  # (band,) f dJ over the first band's
    correlation: Array  # (band, lag)
    file: Array  # (band,) those with one number share a calibration error
    always: Array  # (block,) switched on wherever the line is
    # (term, channel), U and V: a fitted baseline adds U^T V + V^T U to the covariance of the weighted spectrum.
    baseline: Array  # orthonormal within each band
    coupling: Array


class Rows(NamedTuple):
    """One pixel's spectrum, and the model on the channels that are switched on. All are over the noise."""

    spectrum: Array  # (channel,)
    weight: Array  # (channel,) 1/K
    place: Array  # (block,) where it starts among the channels that are on, or -1
    edges: Array  # (band + 1,) among those
    channel: Array  # (on,) the channel that each is
    data: Array  # (on,)
    scale: Array  # (on,) their weights
    basis: Array  # (2 ROWS, on)
    fine: Array  # (ROWS, sample)


def new_rows(bands: Bands) -> Rows:
    n = bands.velocity.size
    place, edges, channel = (np.zeros(size, np.int64) for size in (n // BLOCK, bands.edges.size, n))
    fine = np.zeros((ROWS, n * _MOST_SAMPLES + 2))
    return Rows(
        np.zeros(n), np.zeros(n), place, edges, channel, np.zeros(n), np.zeros(n), np.zeros((2 * ROWS, n)), fine
    )


@formula
def relative_opacity(bands: Bands, band: int, parameters: Array) -> tuple[float, float]:
    """A band's tau_total over the first band's, and the slope of that with its Boltzmann factor."""
    power = bands.power[band]
    if power == 0:
        return bands.opacity[band], 0.0
    factor = parameters[bands.factor[band]]
    slope = bands.opacity[band] * (1.0 if power == 1 else factor ** (power - 1))
    return slope * factor, slope * power


@formula
def channel_at(bands: Bands, band: int, velocity: float) -> tuple[float, float]:
    """The fractional channel within a band, and the channels per km/s there."""
    v = velocity - bands.axis[band, 0]
    slope = bands.axis[band, 2] + bands.axis[band, 3] * v
    return bands.axis[band, 1] + slope * v, slope + bands.axis[band, 3] * v


@formula
def _position(bands: Bands, band: int, component: int, velocity: float) -> tuple[float, float]:
    return channel_at(bands, band, velocity + bands.offsets[component] * (1 - velocity / LIGHT_SPEED_KMS))


@formula
def _fading(depth: float) -> float:
    return 2 * np.log(max(depth, 1.0) / _FAINTEST)


@formula
def _reach(bands: Bands, component: int, fading: float) -> float:
    """In sigma: beyond it, a component is too faint to matter."""
    return np.sqrt(max(fading + 2 * bands.log_strengths[component], 4.0))


@inner
def _switch_on(bands: Bands, band: int, parameters: Array, rows: Rows) -> None:
    start, stop = bands.edges[band] // BLOCK, bands.edges[band + 1] // BLOCK
    for block in range(start, stop):
        rows.place[block] = 0 if bands.always[block] else -1
    for at in range(0, parameters.size, PARAMETERS):
        own = parameters[at : at + PARAMETERS]
        fading = _fading(own[TAU] * relative_opacity(bands, band, own)[0])
        for component in range(bands.first[band], bands.first[band + 1]):
            centre, density = _position(bands, band, component, own[VELOCITY])
            reach = _reach(bands, component, fading) * own[SIGMA] * density
            low, high = (centre - reach - 1) / BLOCK, (centre + reach + 2) / BLOCK
            for block in range(start + max(math.floor(low), 0), min(start + math.floor(high) + 1, stop)):
                rows.place[block] = 0
    count = rows.edges[band]
    for block in range(start, stop):
        if rows.place[block] == 0:
            rows.place[block] = count
            for i in range(BLOCK):
                to, of = np.uint64(count + i), np.uint64(block * BLOCK + i)
                rows.channel[to], rows.data[to], rows.scale[to] = of, rows.spectrum[of], rows.weight[of]
            count += BLOCK
    rows.edges[band + 1] = count


@vectorised
def _add_gaussian(phi: Array, odd: Array, even: Array, x: float, step: float, strength: float, fall: float) -> None:
    """Add g, g x and g x^2 from x onwards. Each g follows from the last by two products."""
    value, ratio = strength * np.exp(-0.5 * x * x), np.exp(-step * (x + 0.5 * step))
    for i in range(phi.size):
        phi[i] += value
        odd[i] += value * x
        even[i] += value * x * x
        value, ratio, x = value * ratio, ratio * fall, x + step


@vectorised
def _saturate(phi: Array, by_tau: Array, odd: Array, even: Array, depth: float, sigma: float) -> None:
    for i in range(phi.size):
        beta, slope = escape_terms(depth * phi[i])
        clear = (1 - depth * phi[i] * beta) / sigma
        by_tau[i] = phi[i] * phi[i] * slope
        phi[i] *= beta
        odd[i] *= clear
        even[i] *= clear


@vectorised
def _average(fine: Array, samples: int, scale: Array, row: Array) -> None:
    """Means over channels: the midpoint rule with its first correction. `fine` has a spare sample at each end."""
    if samples == 1:
        before, middle, after = fine[:-2], fine[1:-1], fine[2:]
        for i in range(row.size):
            row[i] = scale[i] * (middle[i] * (22 / 24) + (before[i] + after[i]) * (1 / 24))
        return
    for i in range(row.size):
        at = np.uint64(i * samples)
        total = (
            fine[at] - fine[at + np.uint64(1)] - fine[at + np.uint64(samples)] + fine[at + np.uint64(samples + 1)]
        ) / 24
        for k in range(1, samples + 1):
            total += fine[at + np.uint64(k)]
        row[i] = scale[i] * total / samples


@inner
def _fill_component(bands: Bands, band: int, own: Array, first_row: int, rows: Rows) -> None:
    start, stop = rows.edges[band], rows.edges[band + 1]
    depth, sigma = own[TAU] * relative_opacity(bands, band, own)[0], own[SIGMA]
    samples = min(math.ceil(1.5 / (sigma * bands.axis[band, 2])), _MOST_SAMPLES)
    size, fading = (stop - start) * samples + 2, _fading(depth)
    phi = rows.fine[0, :size]
    by_tau = rows.fine[1, :size]
    odd = rows.fine[2, :size]
    even = rows.fine[3, :size]
    for i in range(size):
        phi[i], odd[i], even[i] = 0.0, 0.0, 0.0
    length = (bands.edges[band + 1] - bands.edges[band]) * samples
    known_step, fall = 0.0, 1.0
    for component in range(bands.first[band], bands.first[band + 1]):
        centre, density = _position(bands, band, component, own[VELOCITY])
        centre, step = (centre + 0.5) * samples - 0.5, 1 / (sigma * density * samples)
        reach = _reach(bands, component, fading) / step
        low, high = max(math.ceil(centre - reach), -1), min(math.floor(centre + reach), length)
        if high <= low:
            continue
        if step != known_step:
            known_step, fall = step, np.exp(-step * step)
        block = max(low, 0) // (BLOCK * samples)
        at = low + 1 + (rows.place[bands.edges[band] // BLOCK + block] - start - block * BLOCK) * samples
        end = at + high - low + 1
        _add_gaussian(
            phi[at:end], odd[at:end], even[at:end], (low - centre) * step, step, bands.strengths[component], fall
        )
    _saturate(phi, by_tau, odd, even, depth, sigma)
    for row in range(ROWS):
        _average(rows.fine[row, :size], samples, rows.scale[start:stop], rows.basis[first_row + row, start:stop])


@inner
def fill_rows(bands: Bands, parameters: Array, rows: Rows) -> None:
    """Evaluate the rows of one or two velocity components; they do not depend on the amplitudes."""
    for band in range(bands.gain.size):
        _switch_on(bands, band, parameters, rows)
        for component in range(parameters.size // PARAMETERS):
            own = parameters[component * PARAMETERS : (component + 1) * PARAMETERS]
            _fill_component(bands, band, own, component * ROWS, rows)


@inner
def add_model(bands: Bands, parameters: Array, rows: Rows, bands_wanted: int, sign: float, target: Array) -> None:
    """Add the model that `fill_rows` left, times `sign`, to target (channel,)."""
    for band in range(bands_wanted):
        for component in range(parameters.size // PARAMETERS):
            own = parameters[component * PARAMETERS : (component + 1) * PARAMETERS]
            height = sign * own[AMPLITUDE] * bands.gain[band] * relative_opacity(bands, band, own)[0]
            for i in range(rows.edges[band], rows.edges[band + 1]):
                target[rows.channel[i]] += height * rows.basis[component * ROWS, i]
