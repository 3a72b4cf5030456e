"""Moments and peaks of a line within its window."""

import numpy as np

from ..jit import Array, formula, inner, kernel
from ..numerics.correlation import correlated_dot
from .decoding import Slab, kelvin, slab_row
from .noise import STRIP

MOMENT_MAPS = ("moment0", "moment0_error", "moment1", "moment2", "peak", "noise")
MOMENT0, MOMENT0_ERROR, MOMENT1, MOMENT2, PEAK, NOISE = range(6)
_ZERO, _ONE, _INFINITY = np.float32(0), np.float32(1), np.float32(np.inf)


def empty_sums(pixels: int) -> tuple[Array, Array]:
    """(sums, extremes) for `add_moments`."""
    extremes = np.empty((3, pixels), np.float32)
    extremes[0], extremes[1], extremes[2] = -np.inf, np.inf, 0
    return np.zeros((3, pixels)), extremes


@formula
def _finite_or(value: np.float32, other: np.float32) -> np.float32:
    return value if abs(value) < _INFINITY else other


@formula
def _larger(known: np.float32, value: np.float32) -> np.float32:
    return value if value > known else known


@formula
def _smaller(known: np.float32, value: np.float32) -> np.float32:
    return value if value < known else known


@kernel
def add_moments(slab: Slab, velocity: Array, width: Array, sums: Array, extremes: Array) -> None:
    """Add T dv, T v dv and T v^2 dv to sums (3, pixel), and keep the largest T, the least, and a count.

    velocity: (channel,) km/s from the window's middle. width: (channel,) km/s. extremes: (3, pixel).
    Four channels go at once, which quarters the traffic to the sums; the last may repeat, with no weight.
    """
    last, blank = slab.starts.size - 1, slab.blank
    for row in range(slab.rows):
        for first in range(0, slab.columns, STRIP):
            n = min(STRIP, slab.columns - first)
            a = row * slab.columns + first
            s0, s1, s2 = sums[0, a : a + n], sums[1, a : a + n], sums[2, a : a + n]
            high, low, count = extremes[0, a : a + n], extremes[1, a : a + n], extremes[2, a : a + n]
            for i in range(0, last + 1, 4):
                j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
                r0, r1 = slab_row(slab, i, row, first, n), slab_row(slab, j, row, first, n)
                r2, r3 = slab_row(slab, k, row, first, n), slab_row(slab, m, row, first, n)
                g0, g1, g2, g3 = slab.gain[i], slab.gain[j], slab.gain[k], slab.gain[m]
                o0, o1, o2, o3 = slab.offset[i], slab.offset[j], slab.offset[k], slab.offset[m]
                u1, u2, u3 = np.float32(j > i), np.float32(k > j), np.float32(m > k)
                v = velocity[i]
                d1, d2, d3 = np.float32(velocity[j] - v), np.float32(velocity[k] - v), np.float32(velocity[m] - v)
                w0, w1 = np.float32(width[i]), np.float32(width[j]) * u1
                w2, w3 = np.float32(width[k]) * u2, np.float32(width[m]) * u3
                for x in range(n):
                    t0, t1 = kelvin(r0[x], g0, o0, blank), kelvin(r1[x], g1, o1, blank)
                    t2, t3 = kelvin(r2[x], g2, o2, blank), kelvin(r3[x], g3, o3, blank)
                    a0, a1 = w0 * _finite_or(t0, _ZERO), w1 * _finite_or(t1, _ZERO)
                    a2, a3 = w2 * _finite_or(t2, _ZERO), w3 * _finite_or(t3, _ZERO)
                    # About the first of the four, single precision is enough.
                    area, b1, b2, b3 = np.float64((a0 + a1) + (a2 + a3)), a1 * d1, a2 * d2, a3 * d3
                    lever = np.float64(b1 + b2 + b3)
                    moment = lever + v * area
                    s0[x] += area
                    s1[x] += moment
                    s2[x] += np.float64(b1 * d1 + b2 * d2 + b3 * d3) + v * (lever + moment)
                for x in range(n):
                    t0, t1 = kelvin(r0[x], g0, o0, blank), kelvin(r1[x], g1, o1, blank)
                    t2, t3 = kelvin(r2[x], g2, o2, blank), kelvin(r3[x], g3, o3, blank)
                    # Inf becomes NaN, which every comparison passes over.
                    t0, t1, t2, t3 = t0 + (t0 - t0), t1 + (t1 - t1), t2 + (t2 - t2), t3 + (t3 - t3)
                    high[x] = _larger(_larger(_larger(_larger(high[x], t0), t1), t2), t3)
                    low[x] = _smaller(_smaller(_smaller(_smaller(low[x], t0), t1), t2), t3)
                    seen = (_ONE if t0 == t0 else _ZERO) + (u1 if t1 == t1 else _ZERO)
                    count[x] += seen + (u2 if t2 == t2 else _ZERO) + (u3 if t3 == t3 else _ZERO)


@kernel
def highest_sample(slab: Slab) -> float:
    """The largest finite T, or 0. Positive floats are ordered as their bits are, whose maximum vectorises."""
    highest = np.int32(0)
    for c in range(slab.starts.size):
        gain, offset = slab.gain[c], slab.offset[c]
        for row in range(slab.rows):
            source = slab_row(slab, c, row, 0, slab.columns)
            for x in range(source.size):
                value = np.float32(_finite_or(kelvin(source[x], gain, offset, slab.blank), _ZERO))
                highest = max(highest, value.view(np.int32))
    return float(np.int32(highest).view(np.float32))


@kernel
def restrict(planes: Array, chosen: Array, velocity: Array, weights: Array, correlation: Array, facts: Array) -> None:
    """Blank the samples of planes (channel, pixel) that are not chosen, and describe each pixel's choice.

    weights: (channel,) float32. facts: (4, pixel) float32, filled with the number of channels, the first and the
    last one's velocity, and the variance of the sum of unit noise with those weights.
    """
    channels, pixels = planes.shape
    count, low, high, variance = facts[0], facts[1], facts[2], facts[3]
    for x in range(pixels):
        count[x], low[x], high[x], variance[x] = _ZERO, _ZERO, _ZERO, _ZERO
    for c in range(channels):
        plane, own, number = planes[c], chosen[c], np.float32(c)
        for x in range(pixels):
            plane[x] += _ZERO if own[x] else np.float32(np.nan)
            count[x] += _ONE if own[x] else _ZERO
            low[x] += _ONE if count[x] == _ZERO else _ZERO
            high[x] += number - high[x] if own[x] else _ZERO
        for lag in range(min(correlation.size, c) + 1):
            other = chosen[c - lag]
            term = np.float32(weights[c] * weights[c - lag] * (2 * correlation[lag - 1] if lag else 1.0))
            for x in range(pixels):
                variance[x] += term if own[x] & other[x] else _ZERO
    for x in range(pixels):
        low[x], high[x] = velocity[min(int(low[x]), channels - 1)], velocity[int(high[x])]


@kernel
def finish_moments(
    sums: Array, extremes: Array, noise: Array, error_scale: Array, ends: Array, middle: float, sign: float, maps: Array
) -> None:
    """Fill maps (MOMENT_MAPS, pixel); all are NaN where the pixel was not observed.

    noise: (pixel,) K. error_scale: (pixel,) sigma_W over the noise, km/s.
    ends: (2, pixel) km/s of its window, which noise could otherwise throw the mean velocity out of.
    sign: 1 takes the highest channel as the peak, -1 the lowest, 0 the one that goes with W.
    A spectrum that is one constant throughout is padding, not a noiseless measurement.
    """
    for pixel in range(noise.size):
        high, low, area, rms = extremes[0, pixel], extremes[1, pixel], sums[0, pixel], noise[pixel]
        flat = high == low and (high == 0 or abs(rms - abs(high)) < 1e-4 * abs(high))
        if extremes[2, pixel] == 0 or flat:
            for row in range(maps.shape[0]):
                maps[row, pixel] = np.nan
            continue
        mean = sums[1, pixel] / area
        maps[MOMENT0, pixel] = area
        maps[MOMENT0_ERROR, pixel] = rms * error_scale[pixel]
        maps[MOMENT1, pixel] = min(max(middle + mean, ends[0, pixel]), ends[1, pixel]) if area != 0 else np.nan
        maps[MOMENT2, pixel] = np.sqrt(sums[2, pixel] / area - mean * mean) if area != 0 else np.nan
        maps[PEAK, pixel] = high if (sign if sign != 0 else area) >= 0 else low
        maps[NOISE, pixel] = rms


@formula
def _smoothed(spectrum: Array, channel: int, sign: float) -> float:
    return sign * (spectrum[channel - 1] + spectrum[channel] + spectrum[channel + 1]) / 3


@inner
def _above(spectrum: Array, best: int, floor: float, sign: float, patience: int) -> tuple[int, int]:
    """The first and last channel about `best` that stay above `floor`, but for dips of `patience` channels."""
    left, right, c = best, best, best - 1
    while c >= 1 and left - c <= patience + 1:
        left, c = c if _smoothed(spectrum, c, sign) > floor else left, c - 1
    c = best + 1
    while c <= spectrum.size - 2 and c - right <= patience + 1:
        right, c = c if _smoothed(spectrum, c, sign) > floor else right, c + 1
    return left, right


@inner
def _parabola(spectrum: Array, left: int, right: int, weights: Array) -> float:
    """The middle of a least-squares parabola, by Savitzky and Golay's weights; NaN for under five channels."""
    n, total = right - left + 1, 0.0
    for i in range(n if n >= 5 else 0):
        weights[i] = 0.75 * (3 * n * n - 7 - 20 * (i - (n - 1) / 2) ** 2) / (n * (n * n - 4))
        total += weights[i] * spectrum[left + i]
    return total if n >= 5 else np.nan


@kernel
def fitted_peaks(spectra: Array, noise: Array, correlation: Array, peak: Array, error: Array) -> None:
    """Replace each peak by the middle of a parabola through the line's crest, and give its noise.

    The highest of many noisy channels is biased high. The crest is therefore placed between the half-power
    points, which that noise hardly moves, unless the line is so lopsided that its peak lies elsewhere. A
    crest under five channels wide keeps the peak channel. spectra: (pixel, channel); the rest (pixel,), K.
    """
    weights = np.empty(spectra.shape[1])
    for pixel in range(peak.size):
        spectrum, sign, rms = spectra[pixel], 1.0 if peak[pixel] >= 0 else -1.0, noise[pixel]
        best, top, error[pixel] = 0, 0.0, rms
        for c in range(1, spectrum.size - 1):
            if _smoothed(spectrum, c, sign) > top:
                best, top = c, _smoothed(spectrum, c, sign)
        if not (top > 0 and rms > 0):
            continue
        left, right = _above(spectrum, best, 0.45 * top, sign, 2)
        # The better the data, the less of the line may be taken for a parabola.
        trim = int((right - left + 1) / 2 * (1 - min(0.6, 1.05 * (rms / top) ** 0.25)) + 0.5)
        left, right = left + trim, right - trim
        value = _parabola(spectrum, left, right, weights)
        if not sign * value > top - 3.5 * rms:
            left, right = _above(spectrum, best, top - 2.5 * rms, sign, 0)
            value = _parabola(spectrum, left, right, weights)
        if np.isfinite(value):
            used = weights[: right - left + 1]
            peak[pixel], error[pixel] = value, rms * np.sqrt(correlated_dot(used, used, correlation))
