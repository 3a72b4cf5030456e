"""Column density and optical depth at an assumed T_ex, pixel by pixel."""

from typing import NamedTuple

import numpy as np

from ..jit import Array, formula, inner, kernel
from ..numerics.correlation import correlated_dot
from ..physics import flags
from ..physics.column import (
    Conditions,
    LineConstants,
    column_per_intensity,
    column_per_opacity,
    conditions_at,
    opaque_brightness,
)
from ..physics.constants import ROOT_TWO_PI
from ..physics.profiles import blend_peak, emergent_sums
from ..physics.radiative import escape_probability, optical_depth

COLUMN_MAPS = ("ntot", "ntot_error", "ntot_error_stat", "ntot_limit", "tau", "tau_error", "tex", "tex_error")
NTOT, NTOT_ERROR, NTOT_ERROR_STAT, NTOT_LIMIT, TAU, TAU_ERROR, TEX, TEX_ERROR = range(8)
LIMIT_SIGMAS = 3.0
# The opacity of a saturated channel in data without noise.
DEEPEST = 14.0
# The peak optical depth of a Gaussian line whose thin column is 10% low.
THICK_TAU = 0.307


class Measured(NamedTuple):
    """Each (pixel,): W and its error in K km/s, and the peak and its error in K."""

    area: Array
    area_error: Array
    peak: Array
    peak_error: Array


class _Factors(NamedTuple):
    """What depends on the conditions alone; each slope is d ln(value) / d T_ex."""

    opaque: float
    opaque_slope: float
    per_opacity: float
    per_opacity_slope: float
    per_intensity: float
    per_intensity_slope: float


@inner
def _factors(line: LineConstants, at: Conditions, form: int) -> _Factors:
    warm = at.tex * (1 + 1e-6)
    step = warm - at.tex
    opaque, per_opacity = opaque_brightness(line, at, at.tex), column_per_opacity(line, at.tex, at.trot)
    per_intensity = column_per_intensity(line, at, at.tex, form)
    return _Factors(
        opaque,
        (opaque_brightness(line, at, warm) / opaque - 1) / step,
        per_opacity,
        (column_per_opacity(line, warm, at.trot) / per_opacity - 1) / step,
        per_intensity,
        (column_per_intensity(line, at, warm, form) / per_intensity - 1) / step,
    )


@formula
def upper_limit(area: float, area_error: float, per_intensity: float) -> float:
    """The column of max(W, 0) + 3 sigma_W, with W counted in the direction of the line."""
    return max(area * per_intensity, 0.0) + LIMIT_SIGMAS * area_error * abs(per_intensity)


def column_under_limit(limit: Array, area: Array, area_error: Array, sign: float) -> tuple[Array, Array]:
    """The column of W itself, which may be negative, and its noise: the inverse of `upper_limit`."""
    per_intensity = limit / (np.maximum(sign * area, 0) + LIMIT_SIGMAS * area_error)
    return per_intensity * sign * area, per_intensity * area_error


@formula
def _unsaturated(brightness: float, opaque: float, noise: float) -> tuple[float, bool]:
    """The brightness, held one sigma short of an opaque line's, and whether it had to be."""
    margin = noise / abs(opaque) if noise > 0 else 0.0
    ceiling = 1 - min(max(margin, np.exp(-DEEPEST)), 0.5)
    if brightness / opaque > ceiling:
        return ceiling * opaque, True
    return brightness, False


@formula
def _errors(at: Conditions, noise: float, per_gain: float, per_tex: float) -> tuple[float, float]:
    """(total, statistical) error, from the noise term and the slopes with calibration and T_ex."""
    statistical = noise**2 + (per_tex * at.tex_noise) ** 2
    systematic = (per_gain * at.calibration) ** 2 + (per_tex * at.tex_error) ** 2
    return np.sqrt(statistical + systematic), np.sqrt(statistical)


@kernel
def thin_columns(
    line: LineConstants, conditions: Array, data: Measured, sign: float, form: int, maps: Array, bits: Array
) -> None:
    """N = F W/(f dJ), and tau = -ln(1 - T_peak/(f dJ)).

    maps: (COLUMN_MAPS, pixel), NaN on entry. bits: (pixel,) flags, with the undetected already marked.
    """
    at = conditions_at(conditions, 0)
    factors = _factors(line, at, form)
    for pixel in range(bits.size):
        if bits[pixel] & flags.UNOBSERVED:
            continue
        if conditions.shape[1] > 1:
            at = conditions_at(conditions, pixel)
            factors = _factors(line, at, form)
        usable = at.tex > 0 and at.filling > 0 and abs(factors.per_intensity) < 1e30
        if not (usable and factors.opaque * sign > 0):
            bits[pixel] |= flags.NO_SOLUTION
            continue
        maps[TEX, pixel] = at.tex
        maps[TEX_ERROR, pixel] = np.sqrt(at.tex_error**2 + at.tex_noise**2)
        if bits[pixel] & flags.UNDETECTED:
            maps[NTOT_LIMIT, pixel] = upper_limit(data.area[pixel], data.area_error[pixel], factors.per_intensity)
            continue
        column = factors.per_intensity * data.area[pixel]
        maps[NTOT, pixel] = column
        maps[NTOT_ERROR, pixel], maps[NTOT_ERROR_STAT, pixel] = _errors(
            at, factors.per_intensity * data.area_error[pixel], column, column * factors.per_intensity_slope
        )
        peak, saturated = _unsaturated(float(data.peak[pixel]), factors.opaque, data.peak_error[pixel])
        per_gain = peak / (factors.opaque - peak)
        maps[TAU, pixel] = optical_depth(peak, factors.opaque)
        maps[TAU_ERROR, pixel] = _errors(
            at, data.peak_error[pixel] / (factors.opaque - peak), per_gain, per_gain * factors.opaque_slope
        )[0]
        if saturated:
            bits[pixel] |= flags.LOWER_LIMIT


@inner
def _store_opacity(
    at: Conditions, factors: _Factors, opacity: float, noise: float, per_gain: float, column: Array
) -> None:
    """N and its errors from int tau dv, its noise, and its slope with the data's scale."""
    per_tex = opacity * factors.per_opacity_slope - per_gain * factors.opaque_slope
    total, statistical = _errors(at, noise, per_gain, per_tex)
    column[NTOT] = factors.per_opacity * opacity
    column[NTOT_ERROR] = factors.per_opacity * total
    column[NTOT_ERROR_STAT] = factors.per_opacity * statistical


@kernel
def correct_by_channel(
    line: LineConstants,
    conditions: Array,
    spectra: Array,
    noise: Array,
    width: Array,
    profile: Array,
    correlation: Array,
    noisy: bool,
    baseline_factor: Array,
    maps: Array,
    bits: Array,
) -> None:
    """Replace the columns of `thin_columns` by N = F sum_c tau_c dv.

    spectra: (pixel, channel) K, NaN where left out. noise: (pixel,) K. width: (channel,) km/s.
    profile: (channel,) relative noise. The logarithm turns noise into opacity, half its variance in each
    channel; if the data are `noisy`, that is taken off. A fitted baseline raises each pixel's error by a factor.
    """
    weights = np.empty(width.size)
    at = conditions_at(conditions, 0)
    factors = _factors(line, at, 0)
    for pixel in range(bits.size):
        if np.isnan(maps[NTOT, pixel]):
            continue
        if conditions.shape[1] > 1:
            at = conditions_at(conditions, pixel)
            factors = _factors(line, at, 0)
        opacity, per_gain = 0.0, 0.0
        for c in range(width.size):
            weights[c] = 0.0
            if np.isnan(spectra[pixel, c]):
                continue
            brightness, saturated = _unsaturated(float(spectra[pixel, c]), factors.opaque, noise[pixel] * profile[c])
            if saturated:
                bits[pixel] |= flags.LOWER_LIMIT
            slope = width[c] / (factors.opaque - brightness)
            spread = noise[pixel] * profile[c] / (factors.opaque - brightness) if noisy and noise[pixel] > 0 else 0.0
            opacity += (optical_depth(brightness, factors.opaque) - 0.5 * spread**2 / (1 + 0.5 * spread**2)) * width[c]
            per_gain += slope * brightness
            weights[c] = slope * profile[c]
        error = baseline_factor[pixel] * noise[pixel] * np.sqrt(correlated_dot(weights, weights, correlation))
        _store_opacity(at, factors, opacity, error, per_gain, maps[:, pixel])


@inner
def _area_at(offsets: Array, strengths: Array, depths: Array, sigma: float, tau: float) -> float:
    for i in range(offsets.size):
        depths[i] = tau * strengths[i]
    return emergent_sums(offsets, depths, sigma, 0.0, 0.0)[0]


@kernel
def correct_by_width(
    line: LineConstants,
    conditions: Array,
    data: Measured,
    offsets: Array,
    strengths: Array,
    peak_table: Array,
    keep_thin_column: bool,
    maps: Array,
    bits: Array,
) -> None:
    """For a map without spectra: solve W = f dJ int (1 - exp(-tau(v))) dv at the assumed line width.

    offsets (km/s, ascending) and strengths (summing to 1): (component,).
    """
    depths = np.empty(offsets.size)
    for pixel in range(bits.size):
        at = conditions_at(conditions, pixel)
        if np.isnan(maps[NTOT, pixel]):
            continue
        if not at.sigma > 0:
            if not keep_thin_column:
                maps[NTOT, pixel] = maps[NTOT_ERROR, pixel] = maps[NTOT_ERROR_STAT, pixel] = np.nan
                bits[pixel] |= flags.NO_SOLUTION
            continue
        factors = _factors(line, at, 0)
        target, thin_area = data.area[pixel] / factors.opaque, ROOT_TWO_PI * at.sigma
        peak = blend_peak(peak_table, at.sigma)
        tau, slope = target / thin_area, thin_area
        # The area is concave in tau, so Newton's steps climb to the root from the thin value.
        for _ in range(40 if tau > 0 else 0):
            area = _area_at(offsets, strengths, depths, at.sigma, tau)
            slope = (_area_at(offsets, strengths, depths, at.sigma, tau * 1.0001) - area) / (tau * 1e-4)
            step = (target - area) / slope
            tau += step
            if tau * peak > DEEPEST:
                tau = DEEPEST / peak
                bits[pixel] |= flags.LOWER_LIMIT
                break
            if abs(step) < 1e-7 * tau:
                break
        error, per_gain = data.area_error[pixel] / factors.opaque / slope, target / slope
        maps[TAU, pixel] = tau * peak
        maps[TAU_ERROR, pixel] = peak * _errors(at, error, per_gain, per_gain * factors.opaque_slope)[0]
        if not keep_thin_column:
            _store_opacity(at, factors, tau * thin_area, error * thin_area, per_gain * thin_area, maps[:, pixel])


@formula
def brightness_ratio(tau: float, share: float) -> float:
    """T_m/T_s = (1 - exp(-tau)) / (1 - exp(-a tau)), for a weak line with `share` a of the opacity."""
    return escape_probability(tau) / (share * escape_probability(share * tau))


@formula
def optical_depth_from_ratio(ratio: float, share: float) -> float:
    """The strong line's tau from one `brightness_ratio`; NaN unless 1 < ratio < 1/share."""
    if not 1 < ratio < 1 / share:
        return np.nan
    low, high = 1e-12, 40 / share
    for _ in range(60):
        middle = np.sqrt(low * high)
        if brightness_ratio(middle, share) > ratio:
            low = middle
        else:
            high = middle
    return np.sqrt(low * high)
