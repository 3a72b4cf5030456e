"""A matched filter that finds a line's velocity and width, so that no fit needs a guess.

The spectrum is first collapsed along the hyperfine pattern, which keeps a satellite from passing for the
main group, and then smoothed to widths that double, by the a trous algorithm.
"""

import math
from typing import NamedTuple

import numpy as np

from ...jit import Array, Record, inner, vectorised
from ...model.bands import CORRELATION, Bands, Lines, channel_density
from ...model.spectrum import DATA, Model, load_spectrum
from ...numerics.statistics import student_threshold, tail_probability
from ...physics import flags
from .least_squares import MOST_SPIKES, Spectra

# Noise is taken to be at least this fraction of the peak, so that data without any can be weighted.
NOISE_FLOOR = 1e-4
_MOST_SCALES = 9
# Scales are compared by their signal-to-noise ratios in steps of 1 over this.
_SNR_STEPS = np.float32(256)
# A spike has this many sigma, and its two neighbours together have under 3 sigma plus this fraction of it.
_SPIKE_SIGMAS = 5.0
_SPIKE_WINGS = 0.1
# It is an unresolved line instead if the spectrum without it has this signal-to-noise ratio, in a line with a sigma of
# under this many channels, and it lies on a hyperfine component with at least this share of the strength.
_PATTERN_SIGMAS = 4
_UNRESOLVED_CHANNELS = 1.6
_WEAKEST_COMPONENT = 0.02


class MatchedFilter(Record):
    """The filter for the first band, with its buffers. Arrays are float32 unless said."""

    shifts: Array  # (tap,) int64: the channel in `padded` from which each tap reads
    taps: Array  # (tap,) the hyperfine strengths
    norms: Array  # (scale, channel): 1 over the filter's noise; 0 where the line may not be
    threshold: float  # the signal-to-noise ratio of a detection
    sign: float  # 1 for emission; 0 admits absorption too
    padded: Array  # (channel + margins,) the spectrum between zeros
    smoothed: Array  # (scale + 1, channel + margins): the collapsed spectrum, and then that at each scale

    def for_one_thread(self) -> "MatchedFilter":
        """Return a copy with buffers of its own."""
        return self.changed(padded=self.padded.copy(), smoothed=self.smoothed.copy())


class Match(NamedTuple):
    """The line that the filter has found."""

    snr: float  # negative in absorption
    velocity: float  # km/s
    sigma: float  # km/s


def _filter_noise(template: Array, bands: Bands, correlation: Array) -> Array:
    """Return the rms (channel,) of a centred template's sum over the first band's fitted channels, for unit noise."""
    channels = bands.edges[1]
    half = template.size // 2
    variance = np.zeros(channels)
    for basis, coupling in zip(bands.baseline, bands.coupling, strict=True):
        with_basis = np.correlate(np.pad(basis[:channels], half), template)
        with_coupling = np.correlate(np.pad(coupling[:channels], half), template)
        variance += 2 * (with_basis * with_coupling)
    fitted = np.pad((bands.weight[:channels] > 0).astype(float), half)
    # Every lag but 0 counts twice.
    for lag, rho in enumerate([0.5, *correlation[: template.size - 1]]):
        fitted_pairs = fitted[lag:] * fitted[: fitted.size - lag]
        products = template[lag:] * template[: template.size - lag]
        variance += 2 * rho * np.correlate(fitted_pairs, products)
    return np.sqrt(np.maximum(variance, 0))


def _roughness(template: Array, correlation: Array) -> float:
    """Return the rms change per channel of the template's output, over its rms, for correlated noise."""
    lags = np.concatenate([correlation[::-1], [1.0], correlation])

    def variance(taps: Array) -> float:
        return np.convolve(np.convolve(taps, taps[::-1]), lags).max()

    return math.sqrt(abs(variance(np.diff(template, prepend=0, append=0)) / variance(template)))


def _search_threshold(sigmas: float, roughness: list[float], channels: int) -> float:
    """Return the level that noise passes anywhere in a search as rarely as one sample passes `sigmas`.

    The expected number of crossings at each scale is from Rice's formula, and the level from bisection.
    """
    if not sigmas:
        return sigmas
    low = sigmas
    high = sigmas + 6
    for _ in range(30):
        level = (low + high) / 2
        tail = tail_probability(level)
        crossing = math.exp(-level * level / 2) / (2 * math.pi)
        expected = sum(min(channels * tail, tail + channels * rough * crossing) for rough in roughness)
        if expected > tail_probability(sigmas):
            low = level
        else:
            high = level
    return low


def _hyperfine_taps(bands: Bands, lines: Lines) -> tuple[Array, Array]:
    """Return the distinct offsets of the first band's lines, in whole channels, and the summed strength at each."""
    channels = bands.edges[1]
    first_band = slice(0, lines.first[1])
    steps = np.rint(lines.offsets[first_band] * channel_density(bands, 0)).astype(np.int64)
    shifts, index = np.unique(np.clip(steps, -channels, channels), return_inverse=True)
    return shifts, np.bincount(index, lines.strengths[first_band])


def new_matched_filter(
    bands: Bands, lines: Lines, allowed: Array, sigmas: float, freedom: float, sign: float
) -> MatchedFilter:
    """Return the filter for the first band.

    allowed: (channel,) where the line's centre may be.
    sigmas: the significance of a detection, after allowing for the search.
    freedom: the degrees of freedom of a pixel's noise.
    sign: as in `MatchedFilter`.
    """
    channels = bands.edges[1]
    allowed = allowed[:channels]
    correlation = bands.taps[0, CORRELATION, 1 : bands.reach[0, CORRELATION] + 1].astype(float)
    fitted_channels = (bands.weight[:channels] > 0).sum()
    scales = int(np.clip(math.log2(fitted_channels) - 1, 1, _MOST_SCALES))
    shifts, taps = _hyperfine_taps(bands, lines)
    reach = int(np.abs(shifts).max())
    template = np.zeros(2 * reach + 1)
    template[shifts + reach] = taps

    norms = np.zeros((scales, channels), np.float32)
    roughness = []
    for scale in range(scales):
        gap = np.zeros(2**scale - 1)
        template = np.convolve(template, np.concatenate([[0.25], gap, [0.5], gap, [0.25]]))
        noise = _filter_noise(template, bands, correlation)
        np.divide(1, noise, out=norms[scale], where=allowed & (noise > 1e-3 * noise.max()), casting="unsafe")
        roughness.append(_roughness(template, correlation))
    if not sign:
        # Each scale is searched for both signs.
        roughness += roughness
    level = _search_threshold(sigmas, roughness, int(allowed.sum()))

    width = channels + 2 * 2**scales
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
    """Return the largest signal-to-noise ratio in steps: a maximum vectorises for integers, but not for floats."""
    best = np.int32(0)
    for i in range(values.size):
        score = np.int32(values[i] * norms[i] * _SNR_STEPS)
        best = max(best, np.int32(abs(score)) if either_sign else score)
    return best


@inner
def _vertex(before: float, middle: float, after: float) -> float:
    """Return the offset, within half a step, of the top of the parabola through three values; 0 if it has none."""
    bend = 2 * middle - before - after
    if not (bend > 0 and before * after > 0):
        return 0.0
    return min(max(0.5 * (after - before) / bend, -0.5), 0.5)


@inner
def _best_scale(finder: MatchedFilter, spectrum: Array) -> int:
    """Fill the filter's `smoothed` from a spectrum, and return the scale with the highest signal-to-noise ratio."""
    scales, channels = finder.norms.shape
    width = finder.smoothed.shape[1]
    margin = 1 << scales
    inside = finder.padded[(finder.padded.size - channels) // 2 :]
    for i in range(channels):
        inside[i] = spectrum[i]
    collapsed = finder.smoothed[0]
    for i in range(width):
        collapsed[i] = 0
    for tap in range(finder.taps.size):
        _add_scaled(finder.padded[finder.shifts[tap] :], finder.taps[tap], collapsed)
    best = 0
    best_score = np.int32(-1)
    for scale in range(scales):
        gap = 1 << scale
        source = finder.smoothed[scale]
        target = finder.smoothed[scale + 1]
        _smooth(source, source[gap:], source[2 * gap :], target[gap : width - gap])
        score = _highest(target[margin : margin + channels], finder.norms[scale], finder.sign == 0)
        if score > best_score:
            best = scale
            best_score = score
    return best


@inner
def find_line(bands: Bands, finder: MatchedFilter, spectrum: Array) -> Match:
    """Return the best match in a spectrum (channel,) that is in units of its noise.

    Its velocity and width are interpolated between channels and between scales.
    """
    scales, channels = finder.norms.shape
    margin = 1 << scales
    scale = _best_scale(finder, spectrum)
    values = finder.smoothed[scale + 1, margin:]
    norms = finder.norms[scale]
    channel = 0
    snr = 0.0
    for i in range(channels):
        score = values[i] * norms[i]
        if (abs(score) if finder.sign == 0 else score) > abs(snr):
            channel = i
            snr = score
    sign = 1.0 if snr >= 0 else -1.0
    crest = finder.smoothed[scale + 1, margin + channel - 1 :]
    offset = _vertex(sign * crest[0], sign * crest[1], sign * crest[2])
    fractional_scale = float(scale)
    if 0 < scale < scales - 1:
        narrower = finder.smoothed[scale, margin + channel] * finder.norms[scale - 1, channel]
        wider = finder.smoothed[scale + 2, margin + channel] * finder.norms[scale + 1, channel]
        fractional_scale += _vertex(sign * narrower, sign * snr, sign * wider)
    # The variances 4^s / 2 of the smoothings add up.
    sigma = np.sqrt((4 ** (fractional_scale + 1) - 1) / 6)
    density = channel_density(bands, 0)
    return Match(snr, bands.velocity[channel] + offset / density, sigma / density)


@inner
def _spike(spectrum: Array) -> int:
    """Return the strongest channel of a spectrum in units of its noise, if it is high and stands alone; else -1."""
    channel = -1
    top = _SPIKE_SIGMAS
    for i in range(spectrum.size):
        if abs(spectrum[i]) > top:
            channel = i
            top = abs(spectrum[i])
    if channel < 0:
        return -1
    before = spectrum[channel - 1] if channel > 0 else 0.0
    after = spectrum[channel + 1] if channel + 1 < spectrum.size else 0.0
    stands_alone = (before + after) * np.sign(spectrum[channel]) < 3 + _SPIKE_WINGS * top
    return channel if stands_alone else -1


@inner
def _is_unresolved_line(model: Model, finder: MatchedFilter, spectrum: Array, channel: int) -> bool:
    """Return whether the rest of the hyperfine pattern shows that a lone high channel is one of its components."""
    height = spectrum[channel]
    spectrum[channel] = 0.0
    match = find_line(model.bands, finder, spectrum)
    spectrum[channel] = height
    density = channel_density(model.bands, 0)
    if not (abs(match.snr) > _PATTERN_SIGMAS and match.sigma * density < _UNRESOLVED_CHANNELS):
        return False
    lines = model.lines
    for line in range(lines.first[1]):
        distance = abs(model.bands.velocity[channel] - match.velocity - lines.offsets[line]) * density
        if distance < 1 and lines.strengths[line] > _WEAKEST_COMPONENT:
            return True
    return False


@inner
def load_and_find(model: Model, finder: MatchedFilter, spectra: Spectra, pixel: int) -> tuple[Match, float]:
    """Load a pixel's spectrum, search it, and set its flags. Return the match and the chi-square of no line.

    A lone high channel is blanked as a spike, unless the rest of the hyperfine pattern shows it to be an
    unresolved line.
    """
    first_band = model.rows[DATA, : model.bands.edges[1]]
    empty_chi2 = load_spectrum(model, spectra.kelvins[pixel], spectra.noise[pixel])
    for spike in range(MOST_SPIKES):
        channel = _spike(first_band)
        if channel < 0 or _is_unresolved_line(model, finder, first_band, channel):
            break
        spectra.kelvins[pixel, channel] = np.nan
        spectra.spikes[pixel, spike] = channel + 1
        spectra.bits[pixel] |= flags.BLANK_CHANNELS
        empty_chi2 = load_spectrum(model, spectra.kelvins[pixel], spectra.noise[pixel])
    match = find_line(model.bands, finder, first_band)
    if not abs(match.snr) > finder.threshold:
        spectra.bits[pixel] |= flags.UNDETECTED
    return match, empty_chi2
