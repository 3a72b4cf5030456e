"""One spectrum's baseline: by least squares where its line-free channels are known, and by clipping where not."""

import numpy as np

from ..jit import Array, Record, inner, vectorised
from ..numerics.algebra import copy_into, dot, invert, sum_of
from .stretches import BoxSearch

_ZERO = np.float32(0)
# This many zeros in a row are padding.
_PADDING = 6
# Channels within this many sigma of a level are near it, and about this many levels are tried.
_NEAR_SIGMAS = 1.5
_TRIAL_LEVELS = 48
# Bins are clipped at this many times their scatter, but at no less than this many times their noise.
_CLIP_SCATTERS = 1.5
_CLIP_SIGMAS = 2.5
_MOST_CLIPPINGS = 20


class LineFreeBand(Record):
    """What is known of the channels of all pixels."""

    candidates: Array  # (channel,) float32: 1 where it may be line-free
    weight: Array  # (channel,) float32: 1 over the relative noise
    parts: Array  # (PARTS + 1,) the channels at which they start and end
    bowl: Array  # (channel,) float32: a parabola, against which a spectrum's bend is measured
    basis: Array  # (term, channel) of the baseline
    inverse: Array  # (term, term) of its normal equations, if all candidates are free
    search: BoxSearch  # for lines
    tight_search: BoxSearch  # for narrow lines alone, without their faint wings
    sum_inflation: float  # channels per independent one, in a sum
    square_inflation: float  # and in a variance
    smoothness: float  # the noise over the roughness at `lag`
    lag: int  # channels between the samples of `roughness_of`
    fewest_for_parts: int  # line-free channels, below which no continuum is believed; 0 asks for no scores
    marks_all: bool  # whether a spectrum with a line gets marks in the channels that are no candidates too


class PixelState(Record):
    """The state of the search in one pixel. Arrays are (channel,) float32 unless said."""

    values: Array  # K; 0 where blank
    usable: Array  # 1 for the candidates that are neither blank, padding nor known lines; else 0
    free: Array  # 1 for those of them that are line-free; else 0
    residual: Array  # K about the baseline, times the weight
    running: Array  # (channel + 1,) int32, its running sum
    weighted: Array  # K, the values times the weight
    products: Array  # the terms of a sum that is being taken
    precise_products: Array  # the same in float64
    precise_residual: Array  # float64 K about the baseline
    projections: Array  # (term,) float64, the right side of the baseline's normal equations
    loads: Array  # (term,) float64, the sum of each term over some channels
    normal_matrix: Array  # (term, term) float64
    inverse: Array  # (term, term) float64
    coefficients: Array  # (term,) float64 K
    every_term: Array  # (term,) true
    significance: Array  # (1,) float64, the signal-to-noise ratio of the most significant line


@vectorised
def _tally(spectrum: Array, candidates: Array, first: np.float32) -> tuple[int, int, int]:
    """Return the numbers of samples that differ from `first`, of negative candidates, and of zeros. NaN is in none."""
    # The casts keep the loop in 32 bits, which doubles the lanes.
    different = np.int32(0)
    negative = np.int32(0)
    zero = np.int32(0)
    for c in range(spectrum.size):
        different = np.int32(different + np.int32((spectrum[c] < first) | (spectrum[c] > first)))
        negative = np.int32(negative + np.int32(spectrum[c] * candidates[c] < 0))
        zero = np.int32(zero + np.int32(spectrum[c] == 0))
    return int(different), int(negative), int(zero)


@inner
def _drop_padding(spectrum: Array, usable: Array) -> None:
    """Take long runs of zeros out of the usable channels."""
    run = 0
    for c in range(spectrum.size):
        run = run + 1 if spectrum[c] == 0 else 0
        if run >= _PADDING:
            for back in range(_PADDING):
                usable[c - back] = 0


@inner
def load_spectrum(band: LineFreeBand, spectrum: Array, marks: Array, pixel: PixelState) -> bool:
    """Fill the pixel's values and usable channels. Return whether the spectrum varies at all."""
    for c in range(spectrum.size):
        pixel.values[c] = spectrum[c] if spectrum[c] == spectrum[c] else _ZERO
    for c in range(spectrum.size):
        # A product, so that the loop vectorises.
        pixel.usable[c] = band.candidates[c] * np.float32((spectrum[c] == spectrum[c]) & (marks[c] == 0))
    first = 0
    while first < spectrum.size - 1 and np.isnan(spectrum[first]):
        first += 1
    different, negative, zero = _tally(spectrum, band.candidates, spectrum[first])
    # Without negative values there is no noise, and zeros are data.
    if negative and zero >= _PADDING:
        _drop_padding(spectrum, pixel.usable)
    return different > 0


@inner
def _invert_normal_matrix(band: LineFreeBand, pixel: PixelState) -> bool:
    """Fill the pixel's `inverse` for its line-free channels. Return False if they cannot determine the baseline."""
    terms = pixel.coefficients.size
    count = sum_of(pixel.free)
    if count <= terms:
        return False
    if count == sum_of(band.candidates):
        copy_into(band.inverse, pixel.inverse, terms)
        return True
    for j in range(terms):
        row = band.basis[j]
        for c in range(row.size):
            pixel.precise_products[c] = pixel.free[c] * row[c]
        for k in range(j + 1):
            pixel.normal_matrix[j, k] = pixel.normal_matrix[k, j] = dot(pixel.precise_products, band.basis[k])
    return invert(pixel.normal_matrix, pixel.every_term, pixel.inverse)


@inner
def fit_baseline(band: LineFreeBand, pixel: PixelState) -> bool:
    """Fit the baseline to the line-free channels by least squares, and fill the residual. Return False if it fails."""
    terms = pixel.coefficients.size
    channels = pixel.values.size
    if terms:
        if not _invert_normal_matrix(band, pixel):
            return False
        for c in range(channels):
            pixel.precise_products[c] = pixel.free[c] * pixel.values[c]
        for j in range(terms):
            pixel.projections[j] = dot(pixel.precise_products, band.basis[j])
    for c in range(channels):
        pixel.precise_residual[c] = pixel.values[c]
    for j in range(terms):
        row = band.basis[j]
        coefficient = dot(pixel.inverse[j], pixel.projections)
        pixel.coefficients[j] = coefficient
        for c in range(channels):
            pixel.precise_residual[c] -= coefficient * row[c]
    for c in range(channels):
        pixel.residual[c] = np.float32(pixel.precise_residual[c]) * band.weight[c]
    return True


@inner
def free_all(pixel: PixelState) -> None:
    """Take all usable channels to be line-free."""
    for c in range(pixel.free.size):
        pixel.free[c] = pixel.usable[c]


@inner
def start_flat(band: LineFreeBand, pixel: PixelState, sigma: float) -> None:
    """Fill the residual about a flat baseline at the mode: the level that most channels are near."""
    values = pixel.values
    most_near = 0.0
    level = 0.0
    for trial in range(0, values.size, values.size // _TRIAL_LEVELS + 1):
        if not pixel.usable[trial]:
            continue
        near = 0.0
        for c in range(values.size):
            # A product, since a branch here would be unpredictable.
            near += pixel.usable[c] * (abs(values[c] - values[trial]) < _NEAR_SIGMAS * sigma)
        if near > most_near:
            most_near = near
            level = values[trial]
    for c in range(values.size):
        pixel.residual[c] = (values[c] - level) * band.weight[c]


@inner
def start_from_ends(band: LineFreeBand, pixel: PixelState) -> bool:
    """Fit the baseline to the two ends of the band, which one broad line leaves free. Return False if that fails."""
    free_all(pixel)
    for c in range((band.parts[0] + band.parts[1]) // 2, (band.parts[-2] + band.parts[-1]) // 2):
        pixel.free[c] = 0
    return fit_baseline(band, pixel)


@inner
def _clip_bins(pixel: PixelState, bin_size: int, limit: float) -> tuple[float, float]:
    """Take as line-free the bins whose mean residual is within a limit in K.

    Return the rms of their means, and the number of their channels.
    """
    channels = pixel.free.size
    power = 0.0
    kept = 0.0
    for start in range(0, channels, bin_size):
        stop = min(start + bin_size, channels)
        total = 0.0
        count = 0.0
        for c in range(start, stop):
            total += pixel.residual[c] * pixel.usable[c]
            count += pixel.usable[c]
        keep = abs(total) <= limit * count
        for c in range(start, stop):
            pixel.free[c] = pixel.usable[c] if keep else 0
        if keep and count:
            power += total * total / count
            kept += count
    return np.sqrt(power / max(kept, 1.0)), kept


@inner
def clip_baseline(band: LineFreeBand, pixel: PixelState, sigma: float, scatter: float) -> None:
    """Fit the baseline by iterative clipping: drop the bins furthest from it until only noise is left.

    sigma: K, the noise of a channel.
    scatter: K, of the bins about the baseline so far; infinite if it is yet to be measured.
    """
    bin_size = min(max(pixel.free.size // 24, 1), 8)
    noise_limit = _CLIP_SIGMAS * sigma * band.search.noise[bin_size] / bin_size
    kept_before = -1.0
    for _ in range(_MOST_CLIPPINGS):
        limit = max(_CLIP_SCATTERS * scatter, noise_limit)
        scatter, kept = _clip_bins(pixel, bin_size, limit)
        if limit == np.inf:
            # Nothing was clipped, so the fit is as before.
            if _CLIP_SCATTERS * scatter < noise_limit:
                return
        elif not fit_baseline(band, pixel):
            return
        if limit != noise_limit:
            kept_before = -1.0
        elif kept <= kept_before:
            return
        else:
            kept_before = kept
