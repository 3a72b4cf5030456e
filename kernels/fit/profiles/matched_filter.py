"""A matched filter that finds a line's velocity and width, so that no fit needs a guess.

The spectrum is first collapsed along the hyperfine pattern, which keeps a satellite from passing for the
main group, and then smoothed to widths that double.
"""

import math
from typing import NamedTuple

import numpy as np

from ...jit import Array, Record, inner, vectorised
from ...model.bands import CORRELATION, Bands, Lines
from ...model.spectrum import DATA, Model, load_spectrum
from ...numerics.statistics import student_threshold, tail_probability
from ...physics import flags
from .least_squares import MOST_SPIKES, Spectra

# Noise is taken to be at least this fraction of the peak, so that data without any can be weighed.
NOISE_FLOOR = 1e-4
_MOST_SCALES = 9


class MatchedFilter(Record):
    shifts: Array  # (tap,) channels
    taps: Array
    norms: Array  # (scale, channel): 1 over the filter's noise; 0 where the line may not be
    threshold: float
    sign: float  # 1 for emission; 0 admits absorption too
    padded: Array  # (channel + margins,)
    smoothed: Array  # (scale + 1, channel + margins)

    def for_one_thread(self) -> "MatchedFilter":
        """With buffers of its own."""
        return self.changed(padded=self.padded.copy(), smoothed=self.smoothed.copy())


class Match(NamedTuple):
    snr: float  # negative in absorption
    velocity: float
    sigma: float


def _filter_noise(template: Array, bands: Bands, correlation: Array) -> Array:
    """The rms of a centred template's sum over the first band's fitted channels, at each of them."""
    n, half = bands.edges[1], template.size // 2
    variance, padded = np.zeros(n), np.pad((bands.weight[:n] > 0) * 1.0, half)
    for term in zip(bands.baseline, bands.coupling, strict=True):
        variance += 2 * np.prod([np.correlate(np.pad(row[:n], half), template) for row in term], axis=0)
    for lag, rho in enumerate([0.5, *correlation[: template.size - 1]]):
        pairs, products = (values[lag:] * values[: values.size - lag] for values in (padded, template))
        variance += 2 * rho * np.correlate(pairs, products)
    return np.sqrt(np.maximum(variance, 0))


def _search_threshold(sigmas: float, roughness: list[float], channels: int) -> float:
    """The level that noise passes anywhere as rarely as `sigmas`, by Rice's count of crossings at each scale."""
    low, high = sigmas, sigmas + 6
    for _ in range(30 if sigmas else 0):
        level = (low + high) / 2
        tail, crossing = tail_probability(level), math.exp(-level * level / 2) / (2 * math.pi)
        expected = sum(min(channels * tail, tail + channels * rough * crossing) for rough in roughness)
        low, high = (level, high) if expected > tail_probability(sigmas) else (low, level)
    return low


def new_matched_filter(
    bands: Bands, lines: Lines, allowed: Array, sigmas: float, freedom: float, sign: float
) -> MatchedFilter:
    """A filter for the first band. allowed: (channel,) where the line's centre may be."""
    n, components = bands.edges[1], slice(0, lines.first[1])
    steps = np.rint(lines.offsets[components] * bands.axis[0, 2]).astype(np.int64)
    shifts, index = np.unique(np.clip(steps, -n, n), return_inverse=True)
    taps, reach = np.bincount(index, lines.strengths[components]), int(np.abs(shifts).max())
    fitted, correlation = (
        bands.weight[:n] > 0,
        bands.taps[0, CORRELATION, 1 : bands.reach[0, CORRELATION] + 1].astype(float),
    )
    scales = int(np.clip(math.log2(fitted.sum()) - 1, 1, _MOST_SCALES))
    template = np.zeros(2 * reach + 1)
    template[shifts + reach] = taps
    norms, roughness = np.zeros((scales, n), np.float32), []
    lags = np.concatenate([correlation[::-1], [1.0], correlation])
    for scale in range(scales):
        gap = np.zeros(2**scale - 1)
        template = np.convolve(template, np.concatenate([[0.25], gap, [0.5], gap, [0.25]]))
        noise = _filter_noise(template, bands, correlation)
        np.divide(1, noise, out=norms[scale], where=allowed[:n] & (noise > 1e-3 * noise.max()), casting="unsafe")
        slope = np.diff(template, prepend=0, append=0)
        slope_power, power = (np.convolve(values, values[::-1], "full") for values in (slope, template))
        roughness.append(math.sqrt(abs(np.convolve(slope_power, lags).max() / np.convolve(power, lags).max())))
    level = _search_threshold(sigmas, roughness * (1 if sign else 2), int(allowed[:n].sum()))
    width = n + 2 * 2**scales
    return MatchedFilter(
        shifts=shifts + reach,
        taps=taps.astype(np.float32),
        norms=norms,
        threshold=float(student_threshold(level, freedom)),
        sign=sign,
        padded=np.zeros(width + 2 * reach, np.float32),
        smoothed=np.zeros((scales + 1, width), np.float32),
    )


@vectorised
def _add_scaled(source: Array, factor: np.float32, target: Array) -> None:
    for i in range(target.size):
        target[i] += factor * source[i]


@vectorised
def _smooth(before: Array, middle: Array, after: Array, target: Array) -> None:
    for i in range(target.size):
        target[i] = np.float32(0.25) * (before[i] + after[i]) + np.float32(0.5) * middle[i]


@vectorised
def _highest(values: Array, norms: Array, either_sign: bool) -> np.int32:
    """The largest signal-to-noise ratio, times 256: a maximum of integers vectorises, and one of floats does not."""
    best = np.int32(0)
    for i in range(values.size):
        score = np.int32(values[i] * norms[i] * np.float32(256))
        best = max(best, np.int32(abs(score)) if either_sign else score)
    return best


@inner
def _vertex(before: float, middle: float, after: float) -> float:
    bend = 2 * middle - before - after
    return min(max(0.5 * (after - before) / bend, -0.5), 0.5) if bend > 0 and before * after > 0 else 0.0


@inner
def find_line(bands: Bands, finder: MatchedFilter, spectrum: Array) -> Match:
    """The best match in a spectrum (channel,) that is in units of its noise."""
    scales, n = finder.norms.shape
    width, margin = finder.smoothed.shape[1], 1 << scales
    inside, collapsed = finder.padded[(finder.padded.size - n) // 2 :][:n], finder.smoothed[0]
    for i in range(n):
        inside[i] = spectrum[i]
    for i in range(width):
        collapsed[i] = 0
    for tap in range(finder.taps.size):
        _add_scaled(finder.padded[finder.shifts[tap] :], finder.taps[tap], collapsed)
    top, best = np.int32(-1), 0
    for scale in range(scales):
        gap, source, target = 1 << scale, finder.smoothed[scale], finder.smoothed[scale + 1]
        _smooth(source, source[gap:], source[2 * gap :], target[gap : width - gap])
        score = _highest(target[margin : margin + n], finder.norms[scale], finder.sign == 0)
        if score > top:
            top, best = score, scale
    values, norms = finder.smoothed[best + 1, margin:], finder.norms[best]
    channel, snr = 0, 0.0
    for i in range(n):
        score = values[i] * norms[i]
        if (abs(score) if finder.sign == 0 else score) > abs(snr):
            channel, snr = i, score
    sign, level = (1.0 if snr >= 0 else -1.0), float(best)
    row = finder.smoothed[best + 1, margin + channel - 1 :]
    offset = _vertex(sign * row[0], sign * row[1], sign * row[2])
    if 0 < best < scales - 1:
        narrower = finder.smoothed[best, margin + channel] * finder.norms[best - 1, channel]
        wider = finder.smoothed[best + 2, margin + channel] * finder.norms[best + 1, channel]
        level += _vertex(sign * narrower, sign * snr, sign * wider)
    sigma = np.sqrt((4 ** (level + 1) - 1) / 6)
    return Match(snr, bands.velocity[channel] + offset / bands.axis[0, 2], sigma / bands.axis[0, 2])


@inner
def _spike(spectrum: Array) -> int:
    """The strongest channel if it stands alone, else -1."""
    channel, top = -1, 5.0
    for i in range(spectrum.size):
        if abs(spectrum[i]) > top:
            channel, top = i, abs(spectrum[i])
    if channel < 0:
        return -1
    beside = (spectrum[channel - 1] if channel else 0.0) + (
        spectrum[channel + 1] if channel + 1 < spectrum.size else 0.0
    )
    return channel if beside * np.sign(spectrum[channel]) < 3 + 0.1 * top else -1


@inner
def _on_a_line(model: Model, found: Match, channel: int) -> bool:
    bands, lines = model.bands, model.lines
    for line in range(lines.first[1]):
        distance = abs(bands.velocity[channel] - found.velocity - lines.offsets[line]) * bands.axis[0, 2]
        if distance < 1 and lines.strengths[line] > 0.02:
            return found.sigma * bands.axis[0, 2] < 1.6
    return False


@inner
def load_and_find(model: Model, finder: MatchedFilter, spectra: Spectra, pixel: int) -> tuple[Match, float]:
    """Load a pixel's spectrum and search it. Returns the match and the chi-square of no line, and sets its flags.

    A lone high channel is blanked as a spike, unless the rest of the hyperfine pattern shows it to be an
    unresolved line.
    """
    first, spikes = model.rows[DATA, : model.bands.edges[1]], 0
    while True:
        empty_chi2 = load_spectrum(model, spectra.kelvins[pixel], spectra.noise[pixel])
        channel = _spike(first) if spikes < MOST_SPIKES else -1
        if channel >= 0:
            height, first[channel] = first[channel], 0.0
            found, first[channel] = find_line(model.bands, finder, first), height
            if not (abs(found.snr) > 4 and _on_a_line(model, found, channel)):
                spectra.kelvins[pixel, channel], spectra.spikes[pixel, spikes] = np.nan, channel + 1
                spikes += 1
                continue
        found = find_line(model.bands, finder, first)
        spectra.bits[pixel] |= flags.BLANK_CHANNELS if spikes else 0
        spectra.bits[pixel] |= 0 if abs(found.snr) > finder.threshold else flags.UNDETECTED
        return found, empty_chi2
