"""Column density and optical depth at an assumed T_ex, pixel by pixel."""

from typing import Any, NamedTuple

import numpy as np

from ..jit import Array, formula, inner, kernel
from ..numerics.statistics import PLAIN_SIGMAS
from ..physics import flags
from ..physics.column import (
    EXACT,
    Conditions,
    LineConstants,
    column_per_intensity,
    column_per_opacity,
    conditions_at,
    opaque_brightness,
)
from ..physics.constants import ROOT_TWO_PI
from ..physics.error_budget import NOISE, PER_GAIN, PER_TEX, VALUE
from ..physics.profiles import blend_peak, emergent_sums
from ..physics.radiative import escape_probability, optical_depth
from .unresolved import Correction, Losses, Spectrum, correct_unresolved, noise_of, slope_with_gain

# The rows of a table of results, (row, pixel). N (cm^-2) and the peak optical depth each have the terms of the error
# budget, for one file. T_ex (K) and the upper limit on N (cm^-2) follow.
TERMS = PER_GAIN + 1
NTOT = 0
TAU = NTOT + TERMS
TEX = TAU + TERMS
NTOT_LIMIT = TEX + 1
ROWS = NTOT_LIMIT + 1

LIMIT_SIGMAS = 3.0
# The optical depth of a saturated channel in data without noise.
SATURATED_TAU = 14.0
# The peak optical depth of a Gaussian line whose thin column is 10% low.
THICK_TAU = 0.307
# Noise raises the highest channel by about this many sigma.
PEAK_BIAS = 1.5
# A correction for unresolved lines that is over this share of N is flagged if the line may be opaque.
_NOTABLE_LOSS = 0.05
# The equivalent width of a Gaussian over a window that reaches to three sigmas on either side.
_LINE_SHARE_OF_WINDOW = 0.42
# As a fraction of an opaque line's brightness: however noisy a channel is, it is not saturated below this.
_LARGEST_MARGIN = 0.5
# cm^-2 / (K km/s): beyond this, the contrast has vanished and N would overflow.
_LARGEST_COLUMN_PER_INTENSITY = 1e30
_RELATIVE_TEX_STEP = 1e-6
_MOST_NEWTON_STEPS = 40
_NEWTON_TOLERANCE = 1e-7
_BISECTIONS = 60


class Measured(NamedTuple):
    """The integrated intensity W (K km/s) and the peak (K), with their errors. Each is (pixel,)."""

    area: Array
    area_error: Array
    peak: Array
    peak_error: Array


class _Factors(NamedTuple):
    """The factors that depend on the conditions alone. Each slope is d ln(factor) / d T_ex."""

    opaque: float  # f dJ, K
    opaque_slope: float
    per_opacity: float  # F, cm^-2 / (km/s)
    per_opacity_slope: float
    per_intensity: float  # F / (f dJ), or a Rayleigh-Jeans form of it
    per_intensity_slope: float


@inner
def _factors(line: LineConstants, at: Conditions, form: int) -> _Factors:
    warmer = at.tex * (1 + _RELATIVE_TEX_STEP)
    step = warmer - at.tex
    opaque = opaque_brightness(line, at, at.tex)
    per_opacity = column_per_opacity(line, at.tex, at.trot)
    per_intensity = column_per_intensity(line, at, at.tex, form)
    return _Factors(
        opaque,
        (opaque_brightness(line, at, warmer) / opaque - 1) / step,
        per_opacity,
        (column_per_opacity(line, warmer, at.trot) / per_opacity - 1) / step,
        per_intensity,
        (column_per_intensity(line, at, warmer, form) / per_intensity - 1) / step,
    )


@formula
def upper_limit(area: Any, area_error: Any, per_intensity: Any) -> Any:
    """Return the column of max(W, 0) + 3 sigma_W, with W counted in the direction of the line."""
    return np.maximum(area * per_intensity, 0.0) + LIMIT_SIGMAS * area_error * abs(per_intensity)


def column_under_limit(limit: Array, area: Array, area_error: Array, sign: float) -> tuple[Array, Array]:
    """Return the column of W itself, which may be negative, and its noise. This inverts `upper_limit`."""
    per_intensity = limit / (np.maximum(sign * area, 0) + LIMIT_SIGMAS * area_error)
    return per_intensity * sign * area, per_intensity * area_error


@formula
def _unsaturated(brightness: float, opaque: float, noise: float) -> tuple[float, bool]:
    """Return the brightness, clipped to one sigma short of an opaque line's, and whether it was clipped."""
    margin = noise / abs(opaque) if noise > 0 else 0.0
    ceiling = 1 - min(max(margin, np.exp(-SATURATED_TAU)), _LARGEST_MARGIN)
    if brightness / opaque > ceiling:
        return ceiling * opaque, True
    return brightness, False


@formula
def _store(table: Array, row: int, pixel: int, value: float, noise: float, per_gain: float, per_tex: float) -> None:
    table[row + VALUE, pixel] = value
    table[row + NOISE, pixel] = abs(noise)
    table[row + PER_GAIN, pixel] = per_gain
    table[row + PER_TEX, pixel] = per_tex


@formula
def _store_tau(table: Array, pixel: int, factors: _Factors, tau: float, noise: float, per_gain: float) -> None:
    """Store tau. It depends on T / (f dJ) alone, so a higher contrast acts as a lower gain does."""
    _store(table, TAU, pixel, tau, noise, per_gain, -per_gain * factors.opaque_slope)


@formula
def _store_column(table: Array, pixel: int, factors: _Factors, opacity: float, noise: float, per_gain: float) -> None:
    """Store N = F int tau dv, given that integral, its noise and its slope with the gain, all in km/s."""
    per_tex = opacity * factors.per_opacity_slope - per_gain * factors.opaque_slope
    scale = factors.per_opacity
    _store(table, NTOT, pixel, scale * opacity, scale * noise, scale * per_gain, scale * per_tex)


@formula
def _limiting_area(data: Measured, pixel: int, factors: _Factors) -> float:
    """Return the largest int (1 - exp(-tau)) dv, in km/s, that an undetected pixel may show.

    It does not vary with the noise in W, so that the limit stays linear in W, which totals rely on.
    """
    least = LIMIT_SIGMAS * data.area_error[pixel] / abs(factors.opaque)
    return max(data.area[pixel] / factors.opaque, least)


@formula
def _raise_limit(data: Measured, pixel: int, factors: _Factors, correction: float, table: Array, bits: Array) -> None:
    """Raise the upper limit to the thin one times an opacity correction. If that is infinite, there is no limit."""
    limit = correction * upper_limit(data.area[pixel], data.area_error[pixel], factors.per_intensity)
    if limit == np.inf:
        table[NTOT_LIMIT, pixel] = np.nan
        bits[pixel] |= flags.TAU_UNCONSTRAINED
    elif limit > table[NTOT_LIMIT, pixel]:
        table[NTOT_LIMIT, pixel] = limit


@formula
def _allow_for_plain_peak(data: Measured, pixel: int, factors: _Factors, table: Array, bits: Array) -> None:
    """Raise the limit of a pixel that has a significant, thick peak, by the most that its opacity can add."""
    noise = data.peak_error[pixel]
    if not data.peak[pixel] / factors.opaque > PLAIN_SIGMAS * noise / abs(factors.opaque):
        return
    peak, is_saturated = _unsaturated(float(data.peak[pixel]), factors.opaque, noise)
    tau = optical_depth(peak, factors.opaque)
    if tau > THICK_TAU:
        _raise_limit(data, pixel, factors, np.inf if is_saturated else 1 / escape_probability(tau), table, bits)


@kernel
def thin_columns(
    line: LineConstants, conditions: Array, data: Measured, sign: float, form: int, table: Array, bits: Array
) -> None:
    """Fill the table with N = F W / (f dJ) and tau = -ln(1 - T_peak / (f dJ)), or with an upper limit on N.

    conditions: (Conditions, pixel or 1). sign: 1 for emission, -1 for absorption. form: of `column_per_intensity`.
    table: (ROWS, pixel), NaN on entry. bits: (pixel,) flags, with the undetected pixels already marked.
    """
    at = conditions_at(conditions, 0)
    factors = _factors(line, at, form)
    for pixel in range(bits.size):
        if bits[pixel] & flags.UNOBSERVED:
            continue
        if conditions.shape[1] > 1:
            at = conditions_at(conditions, pixel)
            factors = _factors(line, at, form)
        is_usable = at.tex > 0 and at.filling > 0 and abs(factors.per_intensity) < _LARGEST_COLUMN_PER_INTENSITY
        if not (is_usable and factors.opaque * sign > 0):
            bits[pixel] |= flags.NO_SOLUTION
            continue
        table[TEX, pixel] = at.tex
        if bits[pixel] & flags.UNDETECTED:
            table[NTOT_LIMIT, pixel] = upper_limit(data.area[pixel], data.area_error[pixel], factors.per_intensity)
            _allow_for_plain_peak(data, pixel, factors, table, bits)
            continue
        column = factors.per_intensity * data.area[pixel]
        noise = factors.per_intensity * data.area_error[pixel]
        _store(table, NTOT, pixel, column, noise, column, column * factors.per_intensity_slope)

        peak, is_saturated = _unsaturated(float(data.peak[pixel]), factors.opaque, data.peak_error[pixel])
        headroom = factors.opaque - peak
        tau = optical_depth(peak, factors.opaque)
        _store_tau(table, pixel, factors, tau, data.peak_error[pixel] / headroom, peak / headroom)
        if is_saturated:
            bits[pixel] |= flags.LOWER_LIMIT


class Channels(NamedTuple):
    """The spectra of a tile, and their noise."""

    spectra: Array  # (pixel, channel) K, NaN where left out
    noise: Array  # (pixel,) K
    profile: Array  # (channel,) the relative noise
    is_noisy: bool  # the data show that noise; a simulation may have none
    baseline_factor: Array  # (pixel,) by which a fitted baseline raises the error
    artefact_error: Array  # (pixel,) K km/s: the error of W from sidelobes and ripples


@inner
def _sum_channels(channels: Channels, pixel: int, opaque: float, spectrum: Spectrum) -> tuple[float, bool]:
    """Return sum_c tau_c dv_c in km/s, and whether any channel is saturated. Fill the spectrum and its slopes.

    The logarithm turns noise into opacity: half of the variance of tau in each channel. That bias is subtracted.
    """
    kelvins = channels.spectra[pixel]
    profile = channels.profile
    width = spectrum.width
    saturations = spectrum.saturation
    noises = spectrum.noise
    slopes = spectrum.opacity_slopes
    per_kelvin = 1 / opaque
    level = channels.noise[pixel] * abs(per_kelvin)
    has_bias = channels.is_noisy and level > 0
    opacity = 0.0
    has_saturated_channel = False
    for channel in range(width.size):
        if np.isnan(kelvins[channel]):
            saturations[channel] = np.nan
            noises[channel] = 0.0
            slopes[channel] = 0.0
            continue
        noise = level * profile[channel]
        saturation, is_saturated = _unsaturated(kelvins[channel] * per_kelvin, 1.0, noise)
        has_saturated_channel |= is_saturated
        slope = 1 / (1 - saturation)
        half_variance = 0.5 * (noise * slope) ** 2 if has_bias else 0.0
        opacity += (optical_depth(saturation, 1.0) - half_variance / (1 + half_variance)) * width[channel]
        saturations[channel] = saturation
        noises[channel] = noise
        slopes[channel] = slope * width[channel]
    return opacity, has_saturated_channel


@inner
def _correction_of_limit(spectrum: Array, width: Array, area: float) -> float:
    """Return the opacity correction of a line that fills a spectrum's channels and has this int y dv, in km/s."""
    window = 0.0
    for channel in range(width.size):
        window += 0.0 if np.isnan(spectrum[channel]) else width[channel]
    saturation = area / (_LINE_SHARE_OF_WINDOW * window)
    return np.inf if saturation >= 1 else optical_depth(saturation, 1.0) / saturation


@formula
def _is_uncertain(correction: Correction, opacity: float, tau: float, tau_noise: float) -> bool:
    """Return whether the correction for an unresolved line may be far too small."""
    if correction.may_be_opaque and correction.opacity > _NOTABLE_LOSS * opacity:
        return True
    return correction.is_too_narrow and tau + correction.depth - PEAK_BIAS * tau_noise > THICK_TAU


@kernel
def correct_by_channel(
    line: LineConstants,
    conditions: Array,
    data: Measured,
    channels: Channels,
    losses: Losses,
    corrects_peak: bool,
    spectrum: Spectrum,
    table: Array,
    bits: Array,
) -> None:
    """Replace the columns of `thin_columns` by N = F sum_c tau_c dv_c, plus what the channels do not resolve.

    Upper limits are corrected for opacity too, and with `corrects_peak` so is the tau of an unresolved line.

    spectrum: working memory, with the channels' widths and correlation.
    """
    at = conditions_at(conditions, 0)
    factors = _factors(line, at, EXACT)
    for pixel in range(bits.size):
        has_limit = not np.isnan(table[NTOT_LIMIT, pixel])
        if np.isnan(table[NTOT, pixel]) and not has_limit:
            continue
        if conditions.shape[1] > 1:
            at = conditions_at(conditions, pixel)
            factors = _factors(line, at, EXACT)
        if has_limit:
            area = _limiting_area(data, pixel, factors)
            factor = _correction_of_limit(channels.spectra[pixel], spectrum.width, area)
            _raise_limit(data, pixel, factors, factor, table, bits)
            continue

        opacity, is_saturated = _sum_channels(channels, pixel, factors.opaque, spectrum)
        lost = correct_unresolved(losses, spectrum, opacity, channels.is_noisy and channels.noise[pixel] > 0)
        noise = channels.baseline_factor[pixel] * noise_of(spectrum, spectrum.opacity_slopes)
        from_artefacts = channels.artefact_error[pixel] / factors.opaque
        error = np.sqrt(noise**2 + lost.opacity_error**2 + from_artefacts**2)
        per_gain = slope_with_gain(spectrum, spectrum.opacity_slopes)
        _store_column(table, pixel, factors, opacity + lost.opacity, error, per_gain)

        tau = table[TAU + VALUE, pixel]
        tau_noise = table[TAU + NOISE, pixel]
        if is_saturated or _is_uncertain(lost, opacity, tau, tau_noise if tau_noise > 0 else 0.0):
            bits[pixel] |= flags.LOWER_LIMIT
        if corrects_peak and lost.depth > 0:
            tau_noise = np.sqrt(tau_noise**2 + max(lost.depth_variance, 0.0))
            tau_per_gain = table[TAU + PER_GAIN, pixel] + lost.depth_per_gain
            _store_tau(table, pixel, factors, tau + lost.depth, tau_noise, tau_per_gain)


@inner
def _equivalent_width(offsets: Array, strengths: Array, depths: Array, sigma: float, tau_total: float) -> float:
    """Return int (1 - exp(-tau(v))) dv in km/s. `depths` is scratch memory, (component,)."""
    for i in range(offsets.size):
        depths[i] = tau_total * strengths[i]
    return emergent_sums(offsets, depths, sigma, 0.0, 0.0)[0]


@inner
def _invert_curve_of_growth(
    offsets: Array, strengths: Array, depths: Array, sigma: float, peak_share: float, target: float
) -> tuple[float, float, bool]:
    """Return the tau_total with this equivalent width, the width's slope there, and whether the line is saturated.

    The width is concave in tau, so Newton's steps climb to the root from the thin value.
    """
    slope = ROOT_TWO_PI * sigma
    tau = target / slope
    if not tau > 0:
        return tau, slope, False
    for _ in range(_MOST_NEWTON_STEPS):
        width = _equivalent_width(offsets, strengths, depths, sigma, tau)
        slope = (_equivalent_width(offsets, strengths, depths, sigma, tau * 1.0001) - width) / (tau * 1e-4)
        step = (target - width) / slope
        tau += step
        if tau * peak_share > SATURATED_TAU:
            return SATURATED_TAU / peak_share, slope, True
        if abs(step) < _NEWTON_TOLERANCE * tau:
            break
    return tau, slope, False


@kernel
def correct_by_width(
    line: LineConstants,
    conditions: Array,
    data: Measured,
    offsets: Array,
    strengths: Array,
    peak_table: Array,
    keep_thin_column: bool,
    table: Array,
    bits: Array,
) -> None:
    """Solve W = f dJ int (1 - exp(-tau(v))) dv at the assumed line width, for a map that has no spectra.

    This replaces the tau of `thin_columns`, and its N and upper limit too unless `keep_thin_column`.

    offsets (km/s, ascending) and strengths (summing to 1): (component,). peak_table: for `blend_peak`.
    """
    depths = np.empty(offsets.size)
    for pixel in range(bits.size):
        at = conditions_at(conditions, pixel)
        if not (keep_thin_column or np.isnan(table[NTOT_LIMIT, pixel])) and at.sigma > 0:
            factors = _factors(line, at, EXACT)
            target = _limiting_area(data, pixel, factors)
            peak_share = blend_peak(peak_table, at.sigma)
            tau, _, is_opaque = _invert_curve_of_growth(offsets, strengths, depths, at.sigma, peak_share, target)
            correction = np.inf if is_opaque else tau * ROOT_TWO_PI * at.sigma / target
            _raise_limit(data, pixel, factors, correction, table, bits)
        if np.isnan(table[NTOT, pixel]):
            continue
        if not at.sigma > 0:
            if not keep_thin_column:
                _store(table, NTOT, pixel, np.nan, np.nan, np.nan, np.nan)
                bits[pixel] |= flags.NO_SOLUTION
            continue
        factors = _factors(line, at, EXACT)
        target = data.area[pixel] / factors.opaque
        peak_share = blend_peak(peak_table, at.sigma)
        tau, slope, is_saturated = _invert_curve_of_growth(offsets, strengths, depths, at.sigma, peak_share, target)
        if is_saturated:
            bits[pixel] |= flags.LOWER_LIMIT
        noise = data.area_error[pixel] / factors.opaque / slope
        per_gain = target / slope
        _store_tau(table, pixel, factors, tau * peak_share, noise * peak_share, per_gain * peak_share)
        if not keep_thin_column:
            thin_width = ROOT_TWO_PI * at.sigma
            _store_column(table, pixel, factors, tau * thin_width, noise * thin_width, per_gain * thin_width)


@formula
def brightness_ratio(tau: float, share: float) -> float:
    """Return T_main / T_satellite = (1 - exp(-tau)) / (1 - exp(-a tau)), where a is the satellite's `share`."""
    return escape_probability(tau) / (share * escape_probability(share * tau))


@formula
def optical_depth_from_ratio(ratio: float, share: float) -> float:
    """Return the optical depth of a strong line from its brightness relative to a weaker one.

    This solves ratio = (1 - exp(-tau)) / (1 - exp(-share tau)) by bisection in ln tau.

    Parameters
    ----------
    ratio : float
        The brightness of the strong line over that of the weak one.
    share : float
        The optical depth of the weak line over that of the strong one.

    Returns
    -------
    float
        The strong line's optical depth, or NaN unless 1 < ratio < 1 / share.
    """
    if not 1 < ratio < 1 / share:
        return np.nan
    # At these ends, the ratio is at its limits to double precision.
    low = 1e-12
    high = 40 / share
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        if brightness_ratio(middle, share) > ratio:
            low = middle
        else:
            high = middle
    return np.sqrt(low * high)
