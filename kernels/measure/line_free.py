"""The line-free channels of each pixel, and its noise, baseline and continuum from them.

`examine` alternates between masking lines with a boxcar filter and fitting the baseline and the noise to the rest.
"""

import numpy as np

from ..jit import Array, inner, kernel
from ..numerics.algebra import dot, sum_of, weighted_sum
from .continuum import BEND, PARTS, PLAIN_SIGMAS, is_hump
from .noise import roughness_of
from .robust_baseline import (
    LineFreeBand,
    PixelState,
    clip_baseline,
    fit_baseline,
    free_all,
    load_spectrum,
    start_flat,
    start_from_ends,
)
from .stretches import BoxSearch, as_mark, mark_stretches

# Rows of a table of levels; HIDDEN is 1 where lines hide a continuum that the neighbours have.
# The baseline's coefficients follow, and then their covariance for unit noise.
RMS, FREEDOM, HIDDEN, COEFFICIENTS = range(4)
# The fewest line-free channels that can give the noise.
FEWEST_CHANNELS = 8

_ZERO = np.float32(0)
# One line may hide this fraction of the band, and leave enough to show a continuum that is not plain.
_WIDEST_LINE = 0.55
# Of a spectrum's rms: what is below it is rounding.
_ROUNDING = 5e-5
# Lines, baseline and noise agree once a round changes the noise and the line-free channels by under these fractions.
_NOISE_CHANGE = 0.2
_CHANNEL_CHANGE = 0.05
_MOST_ROUNDS = 6
# Over the noise that the roughness gives: the most that the first estimate may be, and the rms that shows lines.
_MOST_FIRST_NOISE = 1.1
_RMS_OF_LINES = 1.08
# So many channels give their own roughness. That of fewer may be this many times too low by chance.
_AMPLE_CHANNELS = 6 * FEWEST_CHANNELS
_ROUGHNESS_OF_LINES = 2.0


@inner
def _free_rms(band: LineFreeBand, pixel: PixelState) -> tuple[float, float]:
    """Return the rms of the residual in the line-free channels, in K, and the number of those."""
    for c in range(pixel.free.size):
        pixel.products[c] = pixel.free[c] * pixel.residual[c]
    count = sum_of(pixel.free)
    freedom = max(count - pixel.coefficients.size * band.sum_inflation, 1.0)
    return np.sqrt(weighted_sum(pixel.products, pixel.products) / freedom), count


@inner
def _fit_without_free_channels(band: LineFreeBand, pixel: PixelState) -> None:
    """Fit the baseline to all usable channels, since nothing shows where it lies, and leave none line-free."""
    free_all(pixel)
    fit_baseline(band, pixel)
    for c in range(pixel.free.size):
        pixel.free[c] = 0


@inner
def _find_free(
    band: LineFreeBand, search: BoxSearch, pixel: PixelState, sigma: float, floor: float, marks: Array
) -> None:
    """Find the lines, the baseline and the noise in turn, until they agree.

    sigma, floor: K, the first estimate of the noise, and the least that it may become.
    """
    terms = pixel.coefficients.size
    for _ in range(_MOST_ROUNDS):
        count_before = sum_of(pixel.free)
        free_all(pixel)
        pixel.significance[0] = mark_stretches(search, pixel.residual, sigma, pixel.free, pixel.running, marks)
        count = sum_of(pixel.free)
        channels_agree = True
        if terms:
            if count < terms + 3:
                _fit_without_free_channels(band, pixel)
                return
            if count != count_before or pixel.significance[0] > 0:
                fit_baseline(band, pixel)
            channels_agree = abs(count - count_before) < _CHANNEL_CHANGE * count
        rms = _free_rms(band, pixel)[0]
        noise_agrees = abs(rms / sigma - 1) < _NOISE_CHANGE
        if count < 2 * FEWEST_CHANNELS or (noise_agrees and channels_agree):
            return
        sigma = max(rms, floor)


@inner
def _is_extrapolation(band: LineFreeBand, pixel: PixelState, sigma: float, start: int, stop: int) -> bool:
    """Return whether these masked channels stand out only because the baseline is uncertain there."""
    terms = pixel.loads.size
    for j in range(terms):
        pixel.loads[j] = sum_of(band.basis[j, start:stop])
    from_baseline = 0.0
    for j in range(terms):
        from_baseline += band.sum_inflation * pixel.loads[j] * dot(pixel.inverse[j], pixel.loads)
    from_noise = band.search.noise[stop - start] ** 2
    limit = band.search.levels[0] * sigma * np.sqrt(from_noise + from_baseline)
    return from_baseline > from_noise and abs(sum_of(pixel.residual[start:stop])) < limit


@inner
def _release_extrapolations(band: LineFreeBand, pixel: PixelState, sigma: float, marks: Array) -> None:
    """Take as line-free again what the baseline's own uncertainty explains, if a baseline through it leaves only noise.

    A polynomial runs off where an end of the band is masked, and so confirms the line that it was masked for.
    """
    rms_before, count_before = _free_rms(band, pixel)
    start = 0
    while start < marks.size:
        stop = start + 1
        while stop < marks.size and int(marks[start]) * int(marks[stop]) > 0:
            stop += 1
        if marks[start] and _is_extrapolation(band, pixel, sigma, start, stop):
            for c in range(start, stop):
                pixel.free[c] = 1
        start = stop
    if sum_of(pixel.free) == count_before:
        return
    fit_baseline(band, pixel)
    is_noise = _free_rms(band, pixel)[0] < (1 + _NOISE_CHANGE) * max(rms_before, sigma)
    for c in range(marks.size):
        if marks[c] and pixel.free[c] and is_noise:
            marks[c] = 0
        elif marks[c]:
            pixel.free[c] = 0
    if not is_noise:
        fit_baseline(band, pixel)


@inner
def _score_parts(band: LineFreeBand, pixel: PixelState, sigma: float, scores: Array) -> None:
    """Fill scores (SCORES,) from the line-free channels, for a noise of `sigma` K."""
    free = pixel.free
    for c in range(free.size):
        pixel.weighted[c] = pixel.values[c] * band.weight[c]
    for part in range(PARTS):
        start = band.parts[part]
        free_in_part = free[start : band.parts[part + 1]]
        error = sigma * np.sqrt(max(sum_of(free_in_part), 1.0) * band.sum_inflation)
        scores[part] = weighted_sum(free_in_part, pixel.weighted[start:]) / error
    bowl = pixel.products
    mean = np.float32(weighted_sum(free, band.bowl) / max(sum_of(free), 1.0))
    for c in range(free.size):
        bowl[c] = free[c] * (band.bowl[c] - mean)
    power = weighted_sum(bowl, bowl) * band.sum_inflation
    scores[BEND] = weighted_sum(bowl, pixel.residual) / (sigma * np.sqrt(power + 1e-30))


@inner
def _cuts_through(marks: Array, many: float) -> bool:
    """Return whether over half of `many` channels lie above the baseline and as many below, as across a broad line."""
    above = 0
    below = 0
    for c in range(marks.size):
        above += marks[c] > 1
        below += marks[c] < -1
    return min(above, below) > many / 2


@inner
def _longest_gap(band: LineFreeBand, pixel: PixelState) -> int:
    """Return the most candidates in a row that are not line-free."""
    longest = 0
    length = 0
    for c in range(pixel.free.size):
        length = 0 if pixel.free[c] else length + int(band.candidates[c])
        longest = max(longest, length)
    return longest


@inner
def _follows_flank(band: LineFreeBand, pixel: PixelState, marks: Array) -> bool:
    """Return whether a whole end part of the band lies between the baseline and zero, as a line's other flank does."""
    for part in (0, PARTS - 1):
        start = band.parts[part]
        stop = band.parts[part + 1]
        total = 0
        for c in range(start, stop):
            total += int(marks[c])
        if sum_of(pixel.free[start:stop]) == 0 and total * pixel.coefficients[0] < 0:
            return True
    return False


@inner
def _is_hidden(band: LineFreeBand, pixel: PixelState, rms: float, count: float, marks: Array) -> bool:
    """Return whether lines leave too little, with these `count` line-free channels, to show a continuum."""
    if count < band.fewest_for_parts:
        return True
    widest_line = _WIDEST_LINE * sum_of(band.candidates)
    level = abs(pixel.coefficients[0]) if pixel.coefficients.size else 0.0
    is_plain = level * np.sqrt(count / band.sum_inflation) > PLAIN_SIGMAS * rms
    if not is_plain and count < widest_line and _longest_gap(band, pixel) > widest_line:
        return True
    if not (pixel.coefficients.size and band.fewest_for_parts):
        return False
    return _cuts_through(marks, widest_line / 3) or _follows_flank(band, pixel, marks)


@inner
def _roughness(band: LineFreeBand, pixel: PixelState, spectrum: Array, use_all: bool) -> float:
    """Return the noise in K that differences between channels give: between all of them, or the usable ones."""
    for c in range(spectrum.size):
        # Adding NaN blanks a channel without a branch.
        blank = _ZERO if use_all | (pixel.usable[c] > 0) else np.float32(np.nan)
        pixel.weighted[c] = spectrum[c] * band.weight[c] + blank
    return band.smoothness * roughness_of(pixel.weighted, band.lag, pixel.products)


@inner
def _noise_from_roughness(band: LineFreeBand, pixel: PixelState, spectrum: Array, usable: float) -> float:
    """Return the noise in K that differences between channels give, for a pixel with this many usable channels."""
    outside_lines = _roughness(band, pixel, spectrum, False)
    if usable >= _AMPLE_CHANNELS:
        return outside_lines
    # The channels of the known lines must show the noise too, unless a bright line makes them plainly rougher.
    everywhere = _roughness(band, pixel, spectrum, True)
    is_line = usable >= 2 * FEWEST_CHANNELS and 0 < _ROUGHNESS_OF_LINES * outside_lines < everywhere
    return outside_lines if is_line else everywhere


@inner
def _search(
    band: LineFreeBand, search: BoxSearch, pixel: PixelState, sigma: float, floor: float, marks: Array
) -> tuple[float, float, bool]:
    """Do the work of `_separate_lines` from the baseline that the pixel has so far."""
    _find_free(band, search, pixel, sigma, floor, marks)
    if pixel.coefficients.size and pixel.significance[0] > 0:
        _release_extrapolations(band, pixel, sigma, marks)
    rms, count = _free_rms(band, pixel)
    return rms, count, _is_hidden(band, pixel, rms, count, marks)


@inner
def _separate_lines(
    band: LineFreeBand, pixel: PixelState, rough_noise: float, floor: float, marks: Array
) -> tuple[float, float, bool]:
    """Find the line-free channels, starting from a baseline through all usable ones.

    Return their rms in K, their number, and whether lines hide any continuum.
    """
    has_baseline = pixel.coefficients.size > 0
    rms = _free_rms(band, pixel)[0]
    sigma = min(rms, _MOST_FIRST_NOISE * rough_noise) if rough_noise else rms
    sigma = max(sigma, floor)
    # Residuals no larger than the noise show that no line has drawn the baseline off.
    if has_baseline and rms > _RMS_OF_LINES * rough_noise:
        clip_baseline(band, pixel, sigma, np.inf)
    rms, count, hidden = _search(band, band.search, pixel, sigma, floor, marks)
    # A baseline that is off makes broad lines of its own, and wide margins leave little. So further tries are tight.
    # The first suits one broad line, on whose top clipping may have settled, and the second suits a forest.
    if has_baseline and hidden and start_from_ends(band, pixel):
        rms, count, hidden = _search(band, band.tight_search, pixel, sigma, floor, marks)
    if has_baseline and hidden:
        start_flat(band, pixel, sigma)
        clip_baseline(band, pixel, sigma, 0.0)
        rms, count, hidden = _search(band, band.tight_search, pixel, sigma, floor, marks)
    return rms, count, hidden


@inner
def _store_baseline(band: LineFreeBand, pixel: PixelState, floor: float, levels: Array) -> None:
    """Put the baseline's coefficients and their covariance in a pixel's levels. Those far below `floor` become 0."""
    terms = pixel.coefficients.size
    for j in range(terms):
        coefficient = pixel.coefficients[j]
        levels[COEFFICIENTS + j] = coefficient if abs(coefficient) > 1e-3 * floor else 0.0
        for k in range(terms):
            levels[COEFFICIENTS + terms * (j + 1) + k] = pixel.inverse[j, k] * band.sum_inflation


@inner
def _withhold_scores(pixel: PixelState, levels: Array, scores: Array) -> None:
    """Clear the scores of a pixel whose line-free channels are too few to show a continuum.

    They can still measure one that the neighbours show, but only if they lie at both ends of the band.
    """
    if pixel.coefficients.size and not (scores[0] and scores[PARTS - 1]):
        levels[COEFFICIENTS] = np.nan
    for part in range(PARTS):
        scores[part] = 0


@inner
def _examine_pixel(
    band: LineFreeBand,
    pixel: PixelState,
    spectrum: Array,
    marks: Array,
    levels: Array,
    scores: Array,
) -> None:
    """Do the work of `examine` for one spectrum."""
    terms, channels = band.basis.shape
    varies = load_spectrum(band, spectrum, marks, pixel)
    rms_about_zero = np.sqrt(weighted_sum(pixel.values, pixel.values) / channels)
    free_all(pixel)
    if not (varies and fit_baseline(band, pixel)):
        levels[RMS] = 0.0 if varies else rms_about_zero
        for j in range(terms):
            levels[COEFFICIENTS + j] = np.nan
        return
    usable = sum_of(pixel.usable)
    floor = _ROUNDING * rms_about_zero
    rough_noise = _noise_from_roughness(band, pixel, spectrum, usable)
    rms, count, hidden = _separate_lines(band, pixel, rough_noise, floor, marks)
    if count < FEWEST_CHANNELS or count < min(usable, channels / 4, 3 * FEWEST_CHANNELS):
        levels[RMS] = rough_noise
        levels[FREEDOM] = (channels - 3) / 3
    else:
        levels[RMS] = rms
        levels[FREEDOM] = (count - terms) / band.square_inflation
    _store_baseline(band, pixel, floor, levels)
    if band.marks_all and pixel.significance[0] > 0:
        for c in range(channels):
            if not band.candidates[c]:
                marks[c] = as_mark(pixel.residual[c] / max(levels[RMS], floor))
    if band.fewest_for_parts:
        _score_parts(band, pixel, max(levels[RMS], floor), scores)
        parts = scores[:PARTS]
        # A line that was too faint to be marked bends the spectrum by less than its own threshold.
        is_certain = terms > 0 and abs(scores[BEND]) > band.search.levels[0]
        if is_certain and is_hump(scores[BEND], sum_of(parts), weighted_sum(parts, parts)):
            levels[COEFFICIENTS] = np.nan
        if hidden:
            _withhold_scores(pixel, levels, scores)


def examine(band: LineFreeBand, spectra: Array, marks: Array, levels: Array, scores: Array) -> Array:
    """Find the lines in each spectrum, and its noise, baseline and scores from the other channels.

    A pixel with few line-free channels gets its noise from its roughness. One with no baseline gets NaN for it,
    as does one whose continuum would be the top of a broad line.
    Return the signal-to-noise ratio (pixel,) of each one's most significant line, or 0.

    spectra: (pixel, channel) float32 K.
    marks: (pixel, channel) int8. On entry, channels to leave out; on return, the other lines that were found.
    levels: (pixel, row) with the rows from RMS on, 0 on entry.
    scores: (pixel, SCORES), 0 on entry.
    """
    terms, channels = band.basis.shape
    pixel = PixelState(
        values=np.zeros(channels, np.float32),
        usable=np.zeros(channels, np.float32),
        free=np.zeros(channels, np.float32),
        residual=np.zeros(channels, np.float32),
        running=np.zeros(channels + 1, np.int32),
        weighted=np.zeros(channels, np.float32),
        products=np.zeros(channels, np.float32),
        precise_products=np.zeros(channels),
        precise_residual=np.zeros(channels),
        projections=np.zeros(terms),
        loads=np.zeros(terms),
        normal_matrix=np.zeros((terms, terms)),
        inverse=np.zeros((terms, terms)),
        coefficients=np.zeros(terms),
        every_term=np.ones(terms, bool),
        significance=np.zeros(1),
    )
    return _examine(band, pixel, spectra, marks, levels, scores)


@kernel
def _examine(
    band: LineFreeBand, pixel: PixelState, spectra: Array, marks: Array, levels: Array, scores: Array
) -> Array:
    significance = np.zeros(spectra.shape[0])
    for index in range(spectra.shape[0]):
        pixel.significance[0] = 0
        _examine_pixel(band, pixel, spectra[index], marks[index], levels[index], scores[index])
        significance[index] = pixel.significance[0]
    return significance
