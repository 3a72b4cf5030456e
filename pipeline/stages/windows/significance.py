"""Putting a summed spectrum in units of its own noise, and finding the channels in which it has lines.

The noise and level are those of the spectrum's plateau: its flattest part, found by sigma clipping from the shortest
interval that contains a share of its values.
"""

from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ...engine.samples import runs
from ...io.derived_sources import polynomial_basis
from ..noise.correlation import SIGMA_PER_MAD

# In channels: fewer do not show a baseline.
SHORTEST_BASELINE = 24
# A line ends where it falls to the noise, or to this fraction of the highest peak.
FAINTEST_WING = 0.01

_CLIP_SIGMAS = 3
_CLIPPING_ROUNDS = 12
# Clipping lowers the standard deviation of Gaussian noise by about this factor.
_CLIPPING_LOSS = 1.05
# Smoothed noise is up to four times what its roughness shows; more than this is the line.
_MOST_NOISE_PER_ROUGHNESS = 5
# The noise is at least this share of the spectrum's range, and is never zero.
_DYNAMIC_RANGE = 1e-4
_TINY = 1e-30

# How often a polynomial is refitted to the plateau that it gives: at one degree, and at each of rising degrees.
_FITTING_ROUNDS = 8
_ROUNDS_PER_DEGREE = 4
# A slope is a continuum if this share of the channels lie on it, also in each outer fifth of the band, and if it gives
# this many times as many quiet channels per unit of noise.
_SHARE_ON_SLOPE = 0.4
_GAIN_FROM_SLOPE = 1.3
# A plateau with less than this share of the channels is short. If it is taken for a line, it is this many sigma high.
_SHORT_PLATEAU_SHARE = 0.25
_FLAT_LINE_SIGMAS = 6

# The widths of the boxcar filters, in channels; the band must be this many times as wide.
_BOXCAR_WIDTHS = (1, 3, 9, 27)
_BAND_PER_BOXCAR = 4
# The noise of a boxcar's mean is taken as this many times that of white noise, since the channels may be smoothed.
_CORRELATION_ALLOWANCE = 1.5
# The signal-to-noise ratio of a line in a boxcar, and in single channels, of which there are more.
_BOXCAR_SIGMAS = 5.0
_SINGLE_CHANNEL_SIGMAS = 6.0


class _Plateau(NamedTuple):
    """A spectrum, and its flattest part."""

    values: Array  # (channel,)
    level: float
    noise: float
    quiet: Array  # (channel,) those on the plateau

    @property
    def sigmas(self) -> Array:
        return (self.values - self.level) / self.noise


def _find_plateau(values: Array, least_noise: float) -> _Plateau:
    """Return the flattest part of a spectrum, which may be as little as three tenths of it."""
    ordered = np.sort(values)
    size = max(values.size * 3 // 10, 2)
    start = int(np.argmin(ordered[size - 1 :] - ordered[: values.size - size + 1]))
    level = float(np.median(ordered[start : start + size]))
    # The second differences of unit white noise have a variance of 6.
    second_differences = np.abs(np.diff(values, 2)) if values.size > 2 else np.zeros(1)
    roughness = SIGMA_PER_MAD * float(np.median(second_differences)) / np.sqrt(6)
    roughness = max(roughness, least_noise, _DYNAMIC_RANGE * float(np.ptp(values)), _TINY)
    noise = roughness
    for _ in range(_CLIPPING_ROUNDS):
        quiet = np.abs(values - level) <= _CLIP_SIGMAS * noise
        if quiet.sum() < 2:
            break
        level = float(np.median(values[quiet]))
        noise = float(np.clip(_CLIPPING_LOSS * values[quiet].std(), roughness, _MOST_NOISE_PER_ROUGHNESS * roughness))
    return _Plateau(values, level, noise, quiet)


def _flattened(plateau: _Plateau, degrees: list[int], least_noise: float) -> _Plateau:
    """Return the plateau after a polynomial of each degree in turn has been fitted to it and subtracted."""
    for degree in degrees:
        values = plateau.values
        quiet = plateau.quiet
        if quiet.sum() > 2 * degree + 2:
            basis = polynomial_basis(values.size, degree)
            coefficients = np.linalg.lstsq(basis[quiet], values[quiet])[0]
            plateau = _find_plateau(values - basis @ coefficients, least_noise)
    return plateau


def _with_all_channels(plateau: _Plateau) -> _Plateau:
    return plateau._replace(quiet=np.ones_like(plateau.quiet))


def _without_slope(plateau: _Plateau, fewest_channels: float, least_noise: float) -> _Plateau | None:
    """Return the plateau about a straight line, if that is a continuum with at least this many channels on it."""
    if fewest_channels > plateau.values.size:
        return None
    sloping = _flattened(_with_all_channels(plateau), [1] * _FITTING_ROUNDS, least_noise)
    on_slope = sloping.quiet
    # A continuum's slope reaches both ends of the band, which the flank of a broad line does not.
    fifths = np.array_split(on_slope, 5)
    share_at_ends = min(fifths[0].mean(), fifths[-1].mean())
    is_long = on_slope.sum() >= fewest_channels and min(on_slope.mean(), share_at_ends) > _SHARE_ON_SLOPE
    is_better = on_slope.sum() / sloping.noise > _GAIN_FROM_SLOPE * plateau.quiet.sum() / plateau.noise
    return sloping if is_long and is_better else None


def _without_baseline(plateau: _Plateau, order: int, least_noise: float) -> _Plateau:
    """Return the plateau about a polynomial of this order, from the better of two starts.

    The full order at once may bend into the line, and a rising one may lose a strongly curved baseline.
    """
    rising_degrees = [degree for degree in range(1, order + 1) for _ in range(_ROUNDS_PER_DEGREE)]
    gradually = _flattened(plateau, rising_degrees, least_noise)
    at_once = _flattened(_with_all_channels(plateau), [order] * _FITTING_ROUNDS, least_noise)
    return max(gradually, at_once, key=lambda fitted: fitted.quiet.sum() / np.sqrt(fitted.noise))


def in_sigmas(values: Array, order: int | None, channels_for_slope: float, least_noise: float) -> Array:
    """Return a spectrum (channel,) less its level or baseline, in units of its noise.

    `order` is that of the config's baseline. A slope is taken out in any case if `channels_for_slope` lie on it.
    """
    plateau = _find_plateau(values, least_noise)
    if sloping := _without_slope(plateau, channels_for_slope, least_noise):
        return sloping.sigmas
    if order:
        return _without_baseline(plateau, order, least_noise).sigmas
    is_short = plateau.quiet.mean() < _SHORT_PLATEAU_SHARE or plateau.quiet.sum() < SHORTEST_BASELINE
    if order is None and is_short and abs(plateau.level) > plateau.noise:
        # A short plateau away from zero is the line's wings or its flat top, not a baseline.
        return values / min(plateau.noise, max(abs(plateau.level) / _FLAT_LINE_SIGMAS, least_noise))
    return plateau.sigmas


def line_channels(signal: Array) -> Array:
    """Return the channels (channel,) of the positive lines of a spectrum in sigma.

    They are found with boxcar filters, narrow ones first. Each line is blanked before the search for wider ones.
    """
    in_line = np.zeros(signal.size, bool)
    residual = signal.copy()
    for width in _BOXCAR_WIDTHS:
        if width > 1 and _BAND_PER_BOXCAR * width > signal.size:
            break
        smoothed = np.convolve(residual, np.ones(width), "same") / width
        noise = min(_CORRELATION_ALLOWANCE / np.sqrt(width), 1.0)
        threshold = noise * (_SINGLE_CHANNEL_SIGMAS if width == 1 else _BOXCAR_SIGMAS)
        for start, stop in runs(smoothed > max(noise, FAINTEST_WING * signal.max())):
            if smoothed[start:stop].max() > threshold:
                in_line[start:stop] = True
                residual[start:stop] = 0
    return in_line
