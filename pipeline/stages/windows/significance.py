"""Putting a summed spectrum in units of its own noise, and finding the channels in which it has lines.

The noise and level are those of the spectrum's plateau: its flattest part, found by sigma clipping from the shortest
interval that contains a share of its values.
"""

from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.continuum import is_hump
from ....kernels.measure.stretches import BoxSearch
from ....kernels.measure.survey import find_lines
from ....kernels.numerics.statistics import SIGMA_PER_MAD, student_threshold, tail_probability, threshold_of_best
from ...engine.samples import runs
from ...io.derived_sources import polynomial_basis
from ..noise.line_free import BOXES_IN_BAND, BOXES_PER_CHANNEL
from .band_level import absorbed_level, has_dip, resting_level, short_range_noise, smoothing_inflation

# In channels: fewer do not show a baseline.
SHORTEST_BASELINE = 24
# A line ends where it falls to the noise, or to this fraction of the highest peak.
FAINTEST_WING = 0.01

_CLIP_SIGMAS = 3
_CLIPPING_ROUNDS = 12
# In sigma: nearer than this, a channel lies on a continuum.
_CLOSE_SIGMAS = 1.5
# A level is preferred to a slope that fits badly if it has this share as many such channels. Zero needs none.
_SHARE_OF_POOR_SLOPE = 0.7
# Clipping lowers the standard deviation of Gaussian noise by about this factor.
_CLIPPING_LOSS = 1.05
# Smoothed noise is up to four times what its roughness shows; more than this is the line.
_MOST_NOISE_PER_ROUGHNESS = 5
# The noise is at least this share of the spectrum's range, and is never zero.
_DYNAMIC_RANGE = 1e-4
_TINY = 1e-30

# How often a polynomial is refitted to the channels that lie nearest to it.
_FITTING_ROUNDS = 8
# And how often to those that do not lie above it.
_ENVELOPE_ROUNDS = 30
# A baseline is started from all channels, and from all but each two neighbours among this many parts of the band.
_PARTS_FOR_STARTS = 6
# A slope is a continuum if this share of the channels lie on it, also in each outer fifth of the band, and if it gives
# this many times as many quiet channels per unit of noise.
_SHARE_ON_SLOPE = 0.4
_GAIN_FROM_SLOPE = 1.3
# A plateau with less than this share of the channels is short. If it is taken for a line, it is this many sigma high.
_SHORT_PLATEAU_SHARE = 0.25
_FLAT_LINE_SIGMAS = 6

# Channels per independent one. A spectrum may be smoothed, so it is taken to have this many unless it shows fewer.
ASSUMED_INFLATION = 2.0
# A line ends where the next channels are under this many sigma.
_WING_SIGMAS = 0.5


class _Plateau(NamedTuple):
    """A spectrum, and its flattest part."""

    values: Array  # (channel,)
    level: float
    noise: float
    quiet: Array  # (channel,) those on the plateau

    @property
    def sigmas(self) -> Array:
        return (self.values - self.level) / self.noise

    @property
    def short_range_noise(self) -> float:
        """The noise without any broad lines that the plateau has taken in."""
        return float(np.clip(short_range_noise(self.values), _roughness(self.values), self.noise))

    def has_peak_on(self, side: float) -> bool:
        """Return whether a line of this sign stands out."""
        return bool(np.max(side * self.sigmas) > _FLAT_LINE_SIGMAS)


def _roughness(values: Array) -> float:
    """Return the noise that a spectrum's second differences give, if it is white. Theirs has 6 times the variance."""
    noise = SIGMA_PER_MAD * float(np.median(np.abs(np.diff(values, 2)))) / np.sqrt(6)
    return float(max(noise, _DYNAMIC_RANGE * np.ptp(values), _TINY))


def _find_plateau(values: Array) -> _Plateau:
    """Return the flattest part of a spectrum, which may be as little as three tenths of it."""
    ordered = np.sort(values)
    size = max(values.size * 3 // 10, 2)
    start = int(np.argmin(ordered[size - 1 :] - ordered[: values.size - size + 1]))
    level = float(np.median(ordered[start : start + size]))
    roughness = _roughness(values)
    noise = roughness
    for _ in range(_CLIPPING_ROUNDS):
        quiet = np.abs(values - level) <= _CLIP_SIGMAS * noise
        if quiet.sum() < 2:
            break
        level = float(np.median(values[quiet]))
        noise = float(np.clip(_CLIPPING_LOSS * values[quiet].std(), roughness, _MOST_NOISE_PER_ROUGHNESS * roughness))
    return _Plateau(values, level, noise, quiet)


def _less_polynomial(values: Array, basis: Array, fitted: Array) -> Array:
    """Return a spectrum less the polynomial, with this basis (channel, term), that fits some of its channels."""
    return values - basis @ np.linalg.lstsq(basis[fitted], values[fitted])[0]


def _flattened(values: Array, basis: Array, quiet: Array) -> _Plateau:
    """Return the plateau about a polynomial that is fitted to the quiet channels, and then to its own plateau."""
    for _ in range(_FITTING_ROUNDS):
        if quiet.sum() > 2 * basis.shape[1]:
            values = _less_polynomial(values, basis, quiet)
        plateau = _find_plateau(values)
        if np.array_equal(plateau.quiet, quiet):
            break
        quiet = plateau.quiet
    return plateau


def _without_slope(plateau: _Plateau, basis: Array, fewest_channels: float) -> _Plateau | None:
    """Return the plateau about a straight line, if that is a continuum with at least this many channels on it."""
    if fewest_channels > plateau.values.size:
        return None
    sloping = _flattened(plateau.values, basis, np.ones_like(plateau.quiet))
    on_slope = sloping.quiet
    # A continuum's slope reaches both ends of the band, which the flank of a broad line does not.
    fifths = np.array_split(on_slope, 5)
    share_at_ends = min(fifths[0].mean(), fifths[-1].mean())
    is_long = on_slope.sum() >= fewest_channels and min(on_slope.mean(), share_at_ends) > _SHARE_ON_SLOPE
    is_better = on_slope.sum() / sloping.noise > _GAIN_FROM_SLOPE * plateau.quiet.sum() / plateau.noise
    return sloping if is_long and is_better else None


def _without_baseline(values: Array, basis: Array) -> _Plateau:
    """Return the plateau about a polynomial with this basis (channel, term).

    A fit to all channels bends into a bright line. So least trimmed squares is started with each third of the band left
    out in turn, and the longest and quietest plateau is taken.
    """
    part = np.arange(values.size) * _PARTS_FOR_STARTS // values.size
    starts = [part >= 0, *((part < first) | (part > first + 1) for first in range(_PARTS_FOR_STARTS - 1))]
    plateaus = []
    for nearest in starts:
        for _ in range(_FITTING_ROUNDS):
            distances = np.abs(_less_polynomial(values, basis, nearest))
            nearest = distances <= np.quantile(distances, 1 - 2 / _PARTS_FOR_STARTS)
        plateaus.append(_flattened(values, basis, nearest))
    return max(plateaus, key=lambda plateau: plateau.quiet.sum() / np.sqrt(plateau.noise))


def _overflows_band(plateau: _Plateau, parabola: Array) -> bool:
    """Return whether no peak stands out of a plateau, which itself bends towards zero at both ends as a line does."""
    if plateau.quiet.sum() < SHORTEST_BASELINE:
        return False
    orthonormal, triangle = np.linalg.qr(parabola[plateau.quiet])
    scores = np.sign(np.diag(triangle)) * (plateau.values[plateau.quiet] @ orthonormal) / _roughness(plateau.values)
    scores /= np.sqrt(ASSUMED_INFLATION)
    side = np.sign(plateau.level)
    if plateau.has_peak_on(side) or not is_hump(scores[2], scores[0], scores @ scores):
        return False
    # A line that is narrower than the band rises above the parabola, and may stand on a continuum.
    residual = _less_polynomial(plateau.values, parabola, np.ones_like(plateau.quiet))
    return not has_dip(-side * residual, 0.0, plateau.short_range_noise)


def _about_rest(plateau: _Plateau, sloping: _Plateau | None) -> Array | None:
    """Return the spectrum in sigma about its true level, if the plateau, or that about a slope, has taken in lines."""
    side = np.sign(plateau.level)
    noise = plateau.short_range_noise
    likeliest = sloping or plateau
    has_peak = likeliest.has_peak_on(side) and bool(likeliest.quiet.mean() > 0.5)
    level = resting_level(side * plateau.values, abs(plateau.level), noise, has_peak)
    if level is None:
        return None
    signal = (plateau.values - side * level) / noise
    if sloping is None:
        return signal
    # A slope that has tilted into the lines leaves structure, but may have as many channels near it as the true level.
    residual = side * (sloping.values - sloping.level)
    fits_badly = has_dip(residual, 0.0, noise) or (not has_peak and has_dip(-residual, 0.0, noise))
    on_level, on_slope = (np.count_nonzero(np.abs(each) < _CLOSE_SIGMAS) for each in (signal, residual / noise))
    needed = (_SHARE_OF_POOR_SLOPE if level else 0) * on_slope if fits_badly else on_slope
    return signal if on_level >= needed else None


def _about_envelope(plateau: _Plateau, basis: Array, side: float, faintest: float) -> Array | None:
    """Return the spectrum in sigma about a baseline under its broad lines, if the plateau has taken those in.

    Zero means nothing here, so the lines are told from ripples by the wanted `side`, and by an rms over `faintest`.
    """
    noise = plateau.short_range_noise
    values = side * (plateau.values - plateau.level)
    if plateau.noise < max(faintest, _CLOSE_SIGMAS * noise) or not has_dip(-values, 0.0, noise):
        return None
    # Asymmetric clipping lowers the polynomial until only noise lies below it.
    low = np.ones(values.size, bool)
    for _ in range(_ENVELOPE_ROUNDS):
        values = _less_polynomial(values, basis, low)
        low = values < _CLOSE_SIGMAS * noise
        if low.sum() <= 2 * basis.shape[1]:
            return None
    return side * values / noise


def _in_sigmas(
    values: Array, basis: Array, order: int | None, channels_for_slope: float, absorbs: bool, faintest: float
) -> Array:
    """Do the work of `in_sigmas` for the observed channels, given polynomials (channel, term) at those."""
    plateau = _find_plateau(values)
    is_off_zero = order is None and abs(plateau.level) > plateau.noise
    if absorbs and is_off_zero and plateau.level > 0 and not plateau.has_peak_on(1):
        noise = plateau.short_range_noise
        if (continuum := absorbed_level(values, plateau.level, noise)) is not None:
            return (values - continuum) / noise
    if is_off_zero and _overflows_band(plateau, basis[:, :3]):
        return values / _roughness(values)
    sloping = _without_slope(plateau, basis[:, :2], channels_for_slope)
    is_short = plateau.quiet.mean() < _SHORT_PLATEAU_SHARE or plateau.quiet.sum() < SHORTEST_BASELINE
    if is_off_zero and is_short and not sloping:
        # A short plateau away from zero is the line's wings or its flat top, not a baseline.
        return values / min(plateau.noise, abs(plateau.level) / _FLAT_LINE_SIGMAS)
    if order is None:
        signal = _about_rest(plateau, sloping)
    else:
        if order and not sloping:
            plateau = _without_baseline(values, basis[:, : order + 1])
        terms = max(order + 1, 2 if sloping else 1)
        signal = _about_envelope(sloping or plateau, basis[:, :terms], -1.0 if absorbs else 1.0, faintest)
    return (sloping or plateau).sigmas if signal is None else signal


def in_sigmas(
    values: Array, order: int | None, channels_for_slope: float, absorbs: bool = False, faintest: float = 0.0
) -> Array:
    """Return a spectrum (channel,) less its level or baseline, in units of its noise.

    `order` is that of the config's baseline. A slope is taken out in any case if `channels_for_slope` lie on it.
    `absorbs` says that the method expects absorption, which settles whether the top of broad structure is a continuum.
    Under a baseline, broad structure with an rms below `faintest` counts as ripples.
    A few blank channels, which are NaN, are filled from their neighbours. A gap between spectral windows becomes 0.
    """
    observed = np.flatnonzero(np.isfinite(values))
    basis = polynomial_basis(values.size, max(order or 0, 2))[observed]
    sigmas = _in_sigmas(values[observed], basis, order, channels_for_slope, absorbs, faintest)
    signal = np.interp(np.arange(values.size), observed, sigmas)
    for start, stop in runs(np.isnan(values)):
        if stop - start >= SHORTEST_BASELINE:
            signal[start:stop] = 0
    return signal


def about_zero(values: Array) -> Array:
    """Return a spectrum (channel,) in units of its noise, with no level taken out. Blank channels become 0."""
    observed = values[np.isfinite(values)]
    return np.asarray(np.nan_to_num(values) / max(short_range_noise(observed), _roughness(observed)))


def _measured_box_noise(signal: Array, widest: int) -> Array:
    """Return the noise (channel + 1,) of a sum of 0, 1, ... channels of a spectrum in sigma.

    It is measured on the negative sums, which positive lines leave alone and ripples do not. It is no less than what
    the channels' smoothing gives, and no more than that of channels which all agree.
    """
    running = np.append(0, np.cumsum(signal))
    tried = 2 ** np.arange(widest.bit_length())
    one_sigma_low = np.array([np.quantile(running[n:] - running[:-n], tail_probability(1)) for n in tried])
    widths = np.arange(running.size)
    inflation = np.interp(widths, tried, np.minimum(one_sigma_low, 0) ** 2 / tried)
    least = min(smoothing_inflation(signal), ASSUMED_INFLATION)
    return np.minimum(np.sqrt(widths * np.maximum(inflation, least)), widths)


def line_channels(signal: Array, false_alarm: float) -> Array:
    """Return the channels (channel,) of the positive lines of a spectrum in sigma.

    Noise gives one as rarely as it passes `false_alarm` sigma.
    """
    widest = max(signal.size // BOXES_IN_BAND, 1)
    sigmas = threshold_of_best(false_alarm, BOXES_PER_CHANNEL * signal.size)
    level = float(student_threshold(sigmas, max(signal.size / ASSUMED_INFLATION, SHORTEST_BASELINE)))
    search = BoxSearch(
        noise=_measured_box_noise(signal, widest),
        levels=np.full(signal.size + 1, level),
        widest=widest,
        both_signs=False,
        wing_level=_WING_SIGMAS,
        kept=0.0,
        margin=0.0,
        padding=0,
    )
    pedestal = max(FAINTEST_WING * signal.max() - _WING_SIGMAS, 0)
    return find_lines(search, (signal - pedestal).astype(np.float32)) > 0
