"""The line-free channels of each pixel, and its noise, baseline and continuum from them.

`screen` picks the pixels whose sums show more than noise. In those, `examine` alternates between masking lines with a
boxcar filter and fitting the baseline and the noise to the rest. `find_continuum` judges the scores of either.
"""

import numpy as np

from ..jit import Array, Record, inner, kernel, vectorised
from ..numerics.algebra import copy_into, dot, invert, sum_of, weighted_sum
from .noise import roughness_of
from .stretches import STEPS, accumulate, box_sum, grow, largest_step

# Rows of a table of levels; HIDDEN is 1 where lines hide a continuum that the neighbours have.
# The baseline's coefficients follow, and then their covariance for unit noise.
RMS, FREEDOM, HIDDEN, COEFFICIENTS = range(4)
# The channels are judged in this many parts, to tell a continuum, which lies under all, from a line.
PARTS = 4
# Scores are the mean of each part in sigma, and then their bend: a continuum has none, and a broad line has.
BEND = PARTS
SCORES = PARTS + 1
# The fewest line-free channels that can give the noise.
FEWEST_CHANNELS = 8

_ZERO = np.float32(0)
# One line may hide this fraction of the band, and leave enough to show a continuum.
_WIDEST_LINE = 0.55
# Of a spectrum's rms: what is below it is rounding.
_ROUNDING = 5e-5
# This many zeros in a row are padding.
_PADDING = 6
# This many lines make a forest, in which `LineFreeBand.forest_level` applies.
_FOREST = 8
# A line ends where the next channels are under this many sigma. Less would let it run along a tilted baseline.
_WING_LEVEL = 0.8
# The same in a tight search, and the widest box of such a search in channels.
_TIGHT_WING_LEVEL = 2.0
_WIDEST_TIGHT_BOX = 8
# A mark is a signal-to-noise ratio that fits in eight bits.
_HIGHEST_MARK = 127.0
# Channels within this many sigma of a level are near it, and about this many levels are tried.
_NEAR_SIGMAS = 1.5
_TRIAL_LEVELS = 48
# Bins are clipped at this many times their scatter, but at no less than this many times their noise.
_CLIP_SCATTERS = 1.5
_CLIP_SIGMAS = 2.5
_MOST_CLIPPINGS = 20
# Lines, baseline and noise agree once a round changes the noise and the line-free channels by under these fractions.
_NOISE_CHANGE = 0.2
_CHANNEL_CHANGE = 0.05
_MOST_ROUNDS = 6
# Over the noise that the roughness gives: the most that the first estimate may be, and the rms that shows lines.
_MOST_FIRST_NOISE = 1.1
_RMS_OF_LINES = 1.08
# A continuum shows in a part that has this many sigma, and this fraction of the highest part's score.
_PART_SIGMAS = np.float32(2)
_PART_SHARE = np.float32(0.15)
# It is bent if the squared bend exceeds this, and this fraction of the sum of the parts' squared scores.
_BEND_SQUARED = np.float32(4**2)
_BEND_SHARE_SQUARED = np.float32(0.15**2)


class LineFreeBand(Record):
    """What is known of the channels of all pixels."""

    candidates: Array  # (channel,) float32: 1 where it may be line-free
    weight: Array  # (channel,) float32: 1 over the relative noise
    parts: Array  # (PARTS + 1,) the channels at which they start and end
    bowl: Array  # (channel,) float32: a parabola, against which a spectrum's bend is measured
    basis: Array  # (term, channel) of the baseline
    inverse: Array  # (term, term) of its normal equations, if all candidates are free
    box_noise: Array  # (width,) of a sum of channels, in units of one channel's
    sum_inflation: float  # channels per independent one, in a sum
    square_inflation: float  # and in a variance
    smoothness: float  # the noise over the roughness at `lag`
    lag: int  # channels between the samples of `roughness_of`
    level: float  # the signal-to-noise ratio of a line
    forest_level: float  # that among many lines, where a faint feature is likelier to be one more
    margin: float  # the fraction of a line's width that is left out on each side of it
    fewest_for_parts: int  # line-free channels, below which no continuum is believed; 0 asks for no scores


class _Pixel(Record):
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
    normal_matrix: Array  # (term, term) float64
    inverse: Array  # (term, term) float64
    coefficients: Array  # (term,) float64 K
    every_term: Array  # (term,) true


def bend_weights(parts: Array, channels: Array) -> Array:
    """Return the weights (PARTS,), of unit length, of the sum of the parts' scores that is 0 for any straight line.

    parts, channels: (candidate,) the part and the number of each candidate channel.
    """
    counts = np.bincount(parts, minlength=PARTS)
    if not counts.all():
        return np.zeros(PARTS)
    middles = np.bincount(parts, channels - channels.mean()) / counts
    # The third of the orthogonal polynomials over the parts.
    basis, triangle = np.linalg.qr(np.sqrt(counts)[:, None] * middles[:, None] ** np.arange(3))
    return np.ascontiguousarray(basis[:, 2] * np.sign(triangle[2, 2]))


@inner
def _sum_parts(count: Array, total: Array, scores: Array, channels: Array, explained: Array) -> None:
    """Set each part's score to its sum over the root of its count, in K.

    channels, explained: (pixel,), to which the parts' counts and their squared scores are added.
    """
    blocks, pixels = count.shape
    for part in range(PARTS):
        part_scores = scores[part]
        sums = total[part]
        # The scores first serve to count the part's channels.
        for x in range(pixels):
            part_scores[x] = 0
        for block in range(blocks):
            if block * PARTS // blocks == part:
                counts = count[block]
                for x in range(pixels):
                    part_scores[x] += counts[x]
        for x in range(pixels):
            channels[x] += part_scores[x]
            part_scores[x] = sums[x] / np.sqrt(max(part_scores[x], np.float32(1)))
            explained[x] += part_scores[x] * part_scores[x]


@kernel
def screen(
    count: Array,
    total: Array,
    highest: Array,
    rms: Array,
    inflation: float,
    limits: tuple[float, float],
    bending: Array,
    scores: Array,
    suspect: Array,
) -> None:
    """Mark the pixels whose sums show more than noise, and fill their scores.

    A part's score is its mean over the error that the scatter within the parts gives, as in an analysis of variance.

    count: (block, pixel), total: (PARTS, pixel) K and highest: (pixel,) K are from `add_power`.
    rms: (pixel,) K.
    inflation: channels per independent one, in a sum.
    limits: on a part's score, and on `highest` over the rms.
    bending: (PARTS,) from `bend_weights`.
    scores: (SCORES, pixel) float32.
    suspect: (pixel,) bool.
    """
    pixels = count.shape[1]
    score_limit = np.float32(limits[0])
    peak_limit = np.float32(limits[1])
    channels = np.zeros(pixels, np.float32)
    explained = np.zeros(pixels, np.float32)
    _sum_parts(count, total, scores, channels, explained)

    lost_freedom = np.float32(PARTS * inflation)
    inverse_error = np.empty(pixels, np.float32)
    for x in range(pixels):
        power = rms[x] * rms[x]
        variance = (power * channels[x] - explained[x]) / max(channels[x] - lost_freedom, np.float32(1))
        error = np.sqrt(max(variance, np.float32(0.01) * power) * np.float32(inflation))
        inverse_error[x] = np.float32(1) / error if power > 0 else 0
        suspect[x] = highest[x] > peak_limit * rms[x]

    bend = scores[BEND]
    for x in range(pixels):
        bend[x] = 0
    for part in range(PARTS):
        part_scores = scores[part]
        weight = np.float32(bending[part])
        for x in range(pixels):
            part_scores[x] *= inverse_error[x]
            bend[x] += weight * part_scores[x]
            suspect[x] |= abs(part_scores[x]) > score_limit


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
def _load(band: LineFreeBand, spectrum: Array, marks: Array, pixel: _Pixel) -> bool:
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
def _invert_normal_matrix(band: LineFreeBand, pixel: _Pixel) -> bool:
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
def _fit_baseline(band: LineFreeBand, pixel: _Pixel) -> bool:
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
def _free_all(pixel: _Pixel) -> None:
    """Take all usable channels to be line-free."""
    for c in range(pixel.free.size):
        pixel.free[c] = pixel.usable[c]


@inner
def _start_flat(band: LineFreeBand, pixel: _Pixel, sigma: float) -> None:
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
def _clip_bins(pixel: _Pixel, bin_size: int, limit: float) -> tuple[float, float]:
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
def _clip_baseline(band: LineFreeBand, pixel: _Pixel, sigma: float, scatter: float) -> None:
    """Fit the baseline by iterative clipping: drop the bins furthest from it until only noise is left.

    sigma: K, the noise of a channel.
    scatter: K, of the bins about the baseline so far; infinite if it is yet to be measured.
    """
    bin_size = min(max(pixel.free.size // 24, 1), 8)
    noise_limit = _CLIP_SIGMAS * sigma * band.box_noise[bin_size] / bin_size
    kept_before = -1.0
    for _ in range(_MOST_CLIPPINGS):
        limit = max(_CLIP_SCATTERS * scatter, noise_limit)
        scatter, kept = _clip_bins(pixel, bin_size, limit)
        if limit == np.inf:
            # Nothing was clipped, so the fit is as before.
            if _CLIP_SCATTERS * scatter < noise_limit:
                return
        elif not _fit_baseline(band, pixel):
            return
        if limit != noise_limit:
            kept_before = -1.0
        elif kept <= kept_before:
            return
        else:
            kept_before = kept


@inner
def _mark_boxes(
    band: LineFreeBand, pixel: _Pixel, sigma: float, level: float, tight: bool, width: int, marks: Array
) -> int:
    """Mark the lines that boxes of one width find in the pixel's running sum, as `_mark_lines` does, and count them."""
    running = pixel.running
    channels = pixel.free.size
    limit = np.int64(level * band.box_noise[width] * STEPS)
    shifted = running[width:]
    if max(largest_step(running, shifted, shifted.size), largest_step(shifted, running, shifted.size)) <= limit:
        return 0
    wing_level = _TIGHT_WING_LEVEL if tight else _WING_LEVEL
    last_step_kept = 0.0 if tight else 1.0
    margin = 0.0 if tight else band.margin
    lines = 0
    start = 0
    while start + width <= channels:
        if abs(np.int32(running[start + width] - running[start])) <= limit:
            start += (width + 3) // 4
            continue
        sign = 1.0 if box_sum(running, start, start + width) > 0 else -1.0
        first, stop = grow(running, band.box_noise, start, start + width, sign * wing_level, last_step_kept)
        pad = int(margin * (stop - first) + 1)
        for c in range(max(first - pad, 0), min(stop + pad, channels)):
            if pixel.free[c]:
                pixel.free[c] = 0
                marks[c] = sign * min(max(sign * pixel.residual[c] / sigma, 1.0), _HIGHEST_MARK)
        start = stop + pad
        lines += 1
    return lines


@inner
def _mark_lines(band: LineFreeBand, pixel: _Pixel, sigma: float, level: float, tight: bool, marks: Array) -> int:
    """Take the lines of either sign out of the line-free channels, narrow ones first, and return their number.

    sigma: K, the noise. level: the signal-to-noise ratio of a line.
    tight: take narrow lines alone, and no more of their wings than stands out.
    marks: (channel,) filled with the signal-to-noise ratio in each line, at least 1, with the line's sign.
    """
    channels = pixel.free.size
    _free_all(pixel)
    for c in range(channels):
        marks[c] = 0
    widest = max(channels // 6, 1)
    if tight:
        widest = min(widest, _WIDEST_TIGHT_BOX)
    lines = 0
    sum_is_stale = True
    width = 1
    while width <= widest:
        if sum_is_stale:
            accumulate(pixel.residual, pixel.free, 1 / sigma, pixel.running)
        new_lines = _mark_boxes(band, pixel, sigma, level, tight, width, marks)
        sum_is_stale = new_lines > 0
        lines += new_lines
        width *= 2
    return lines


@inner
def _free_rms(band: LineFreeBand, pixel: _Pixel) -> tuple[float, float]:
    """Return the rms of the residual in the line-free channels, in K, and the number of those."""
    for c in range(pixel.free.size):
        pixel.products[c] = pixel.free[c] * pixel.residual[c]
    count = sum_of(pixel.free)
    freedom = max(count - pixel.coefficients.size * band.sum_inflation, 1.0)
    return np.sqrt(weighted_sum(pixel.products, pixel.products) / freedom), count


@inner
def _fit_without_free_channels(band: LineFreeBand, pixel: _Pixel) -> None:
    """Fit the baseline to all usable channels, since nothing shows where it lies, and leave none line-free."""
    _free_all(pixel)
    _fit_baseline(band, pixel)
    for c in range(pixel.free.size):
        pixel.free[c] = 0


@inner
def _find_free(band: LineFreeBand, pixel: _Pixel, sigma: float, floor: float, tight: bool, marks: Array) -> None:
    """Find the lines, the baseline and the noise in turn, until they agree.

    sigma, floor: K, the first estimate of the noise, and the least that it may become.
    """
    level = band.level
    terms = pixel.coefficients.size
    for _ in range(_MOST_ROUNDS):
        count_before = sum_of(pixel.free)
        lines = _mark_lines(band, pixel, sigma, level, tight, marks)
        count = sum_of(pixel.free)
        channels_agree = True
        if terms:
            if count < terms + 3:
                _fit_without_free_channels(band, pixel)
                return
            if count != count_before or lines:
                _fit_baseline(band, pixel)
            channels_agree = abs(count - count_before) < _CHANNEL_CHANGE * count
        rms = _free_rms(band, pixel)[0]
        noise_agrees = abs(rms / sigma - 1) < _NOISE_CHANGE
        is_new_forest = lines >= _FOREST and level != band.forest_level
        if count < 2 * FEWEST_CHANNELS or (noise_agrees and channels_agree and not is_new_forest):
            return
        sigma = max(rms, floor)
        if is_new_forest:
            level = band.forest_level


@inner
def _score_parts(band: LineFreeBand, pixel: _Pixel, sigma: float, scores: Array) -> None:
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
def _longest_gap(band: LineFreeBand, pixel: _Pixel) -> int:
    """Return the most candidates in a row that are not line-free."""
    longest = 0
    length = 0
    for c in range(pixel.free.size):
        length = 0 if pixel.free[c] else length + int(band.candidates[c])
        longest = max(longest, length)
    return longest


@inner
def _is_hidden(band: LineFreeBand, pixel: _Pixel, count: float, widest_line: float, marks: Array) -> bool:
    """Return whether lines leave too little, with these `count` line-free channels, to show a continuum."""
    if count < band.fewest_for_parts:
        return True
    if count < widest_line and _longest_gap(band, pixel) > widest_line:
        return True
    return pixel.coefficients.size > 0 and band.fewest_for_parts > 0 and _cuts_through(marks, widest_line / 3)


@inner
def _noise_from_roughness(band: LineFreeBand, pixel: _Pixel, spectrum: Array, usable: float) -> float:
    """Return the noise in K that differences between channels give, for a pixel with this many usable channels."""
    # Where few channels are usable, those of the known lines must show the noise too.
    use_all = usable < 6 * FEWEST_CHANNELS
    for c in range(spectrum.size):
        # Adding NaN blanks a channel without a branch.
        blank = _ZERO if use_all | (pixel.usable[c] > 0) else np.float32(np.nan)
        pixel.weighted[c] = spectrum[c] * band.weight[c] + blank
    return band.smoothness * roughness_of(pixel.weighted, band.lag, pixel.products)


@inner
def _separate_lines(
    band: LineFreeBand, pixel: _Pixel, rough_noise: float, floor: float, widest_line: float, marks: Array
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
        _clip_baseline(band, pixel, sigma, np.inf)
    _find_free(band, pixel, sigma, floor, False, marks)
    rms, count = _free_rms(band, pixel)
    hidden = _is_hidden(band, pixel, count, widest_line, marks)
    if has_baseline and hidden:
        # A baseline that is off makes broad lines of its own, and a forest leaves little. The second try is tight.
        _start_flat(band, pixel, sigma)
        _clip_baseline(band, pixel, sigma, 0.0)
        _find_free(band, pixel, sigma, floor, True, marks)
        rms, count = _free_rms(band, pixel)
        hidden = _is_hidden(band, pixel, count, widest_line, marks)
    return rms, count, hidden


@inner
def _store_baseline(band: LineFreeBand, pixel: _Pixel, floor: float, levels: Array) -> None:
    """Put the baseline's coefficients and their covariance in a pixel's levels. Those far below `floor` become 0."""
    terms = pixel.coefficients.size
    for j in range(terms):
        coefficient = pixel.coefficients[j]
        levels[COEFFICIENTS + j] = coefficient if abs(coefficient) > 1e-3 * floor else 0.0
        for k in range(terms):
            levels[COEFFICIENTS + terms * (j + 1) + k] = pixel.inverse[j, k] * band.sum_inflation


@inner
def _withhold_scores(pixel: _Pixel, levels: Array, scores: Array) -> None:
    """Clear the scores of a pixel whose line-free channels are too few to show a continuum.

    They can still measure one that the neighbours show, but only if they lie at both ends of the band.
    """
    if pixel.coefficients.size and not (scores[0] and scores[PARTS - 1]):
        levels[COEFFICIENTS] = np.nan
    for part in range(PARTS):
        scores[part] = 0


@inner
def _examine_pixel(
    band: LineFreeBand, pixel: _Pixel, widest_line: float, spectrum: Array, marks: Array, levels: Array, scores: Array
) -> None:
    """Do the work of `examine` for one spectrum. widest_line: the most channels that one line may hide."""
    terms, channels = band.basis.shape
    varies = _load(band, spectrum, marks, pixel)
    rms_about_zero = np.sqrt(weighted_sum(pixel.values, pixel.values) / channels)
    _free_all(pixel)
    if not (varies and _fit_baseline(band, pixel)):
        levels[RMS] = 0.0 if varies else rms_about_zero
        for j in range(terms):
            levels[COEFFICIENTS + j] = np.nan
        return
    usable = sum_of(pixel.usable)
    floor = _ROUNDING * rms_about_zero
    rough_noise = _noise_from_roughness(band, pixel, spectrum, usable)
    rms, count, hidden = _separate_lines(band, pixel, rough_noise, floor, widest_line, marks)
    if count < FEWEST_CHANNELS or count < min(usable, channels / 4, 3 * FEWEST_CHANNELS):
        levels[RMS] = rough_noise
        levels[FREEDOM] = (channels - 3) / 3
    else:
        levels[RMS] = rms
        levels[FREEDOM] = (count - terms) / band.square_inflation
    _store_baseline(band, pixel, floor, levels)
    if band.fewest_for_parts:
        _score_parts(band, pixel, max(levels[RMS], floor), scores)
        if hidden:
            _withhold_scores(pixel, levels, scores)


def examine(band: LineFreeBand, spectra: Array, marks: Array, levels: Array, scores: Array) -> None:
    """Find the lines in each spectrum, and its noise, baseline and scores from the other channels.

    A pixel with few line-free channels gets its noise from its roughness. One with no baseline gets NaN for it.

    spectra: (pixel, channel) float32 K.
    marks: (pixel, channel) int8. On entry, channels to leave out; on return, the other lines that were found.
    levels: (pixel, row) with the rows from RMS on, 0 on entry.
    scores: (pixel, SCORES), 0 on entry.
    """
    terms, channels = band.basis.shape
    pixel = _Pixel(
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
        normal_matrix=np.zeros((terms, terms)),
        inverse=np.zeros((terms, terms)),
        coefficients=np.zeros(terms),
        every_term=np.ones(terms, bool),
    )
    _examine(band, pixel, spectra, marks, levels, scores)


@kernel
def _examine(band: LineFreeBand, pixel: _Pixel, spectra: Array, marks: Array, levels: Array, scores: Array) -> None:
    widest_line = _WIDEST_LINE * sum_of(band.candidates)
    for index in range(spectra.shape[0]):
        _examine_pixel(band, pixel, widest_line, spectra[index], marks[index], levels[index], scores[index])


@kernel
def find_continuum(scores: Array, level: float, found: Array, bent: Array) -> None:
    """Mark the pixels whose scores show a level or a slope, and those in which that is not straight.

    It must show at both ends, or in three of the parts.

    scores: (SCORES, pixel) float32.
    level: what the root of the sum of the parts' squared scores must exceed.
    found, bent: (pixel,) bool; marks that they have on entry stay.
    """
    first = scores[0]
    second = scores[1]
    third = scores[2]
    fourth = scores[3]
    bend = scores[BEND]
    for x in range(found.size):
        a = abs(first[x])
        b = abs(second[x])
        c = abs(third[x])
        d = abs(fourth[x])
        power = a * a + b * b + c * c + d * d
        at_both_ends = min(a, d)
        in_three_parts = min(max(a, d), min(b, c))
        highest = max(max(a, b), max(c, d))
        is_everywhere = max(at_both_ends, in_three_parts) > max(_PART_SIGMAS, _PART_SHARE * highest)
        found[x] |= (power > np.float32(level * level)) & is_everywhere
        bent[x] |= bend[x] * bend[x] > max(_BEND_SQUARED, _BEND_SHARE_SQUARED * power)
