"""The channels of a pixel that hold no line, and its noise and baseline from them."""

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
BEND, SCORES = PARTS, PARTS + 1
# One line may hide this share of the band, and leave enough to show a continuum.
_WIDEST_LINE = 0.55
FEWEST_CHANNELS = 8
# Of a spectrum's rms: what is below it is rounding.
_ROUNDING = 5e-5
# This many zeros in a row are padding.
_PADDING = 6
_ZERO = np.float32(0)
_FOREST = 8
# A line ends where the next channels are under this many sigma. Less would let it run along a tilted baseline.
_WING_LEVEL, _TIGHT_WING_LEVEL = 0.8, 2.0


class LineFreeBand(Record):
    """What is known of all pixels' channels."""

    candidates: Array  # (channel,) float32: 1 where it may be line-free
    weight: Array  # (channel,) float32: 1 over the relative noise
    parts: Array  # (PARTS + 1,) the channels at which they start and end
    bowl: Array  # (channel,) float32: a parabola
    basis: Array  # (term, channel) of the baseline
    inverse: Array  # (term, term) of its normal equations, if all candidates are free
    box_noise: Array  # (width,)
    sum_inflation: float  # channels per independent one, in a sum
    square_inflation: float  # and in a variance
    smoothness: float  # the noise over the roughness at `lag`
    lag: int
    level: float  # the signal-to-noise ratio of a line
    forest_level: float  # that among many lines, where a faint feature is likelier to be one more
    margin: float  # the share of a line's width that is left out on each side of it
    fewest_for_parts: int  # line-free channels, below which no continuum is believed


class _Pixel(Record):
    """Scratch space, (channel,) float32 unless said."""

    values: Array  # K; 0 where blank
    usable: Array  # 1 or 0
    free: Array  # 1 or 0
    residual: Array  # K, times the weight
    running: Array  # (channel + 1,) int32
    spare: Array
    precise: Array  # float64
    projections: Array  # (term,)
    coefficients: Array  # (term,)
    inverse: Array  # (term, term)
    gram: Array  # (term, term)
    every_term: Array  # (term,) true


def bend_weights(parts: Array, channels: Array) -> Array:
    """(PARTS,) of unit length: the sum of the parts' scores that is 0 for a straight line through these channels."""
    counts = np.bincount(parts, minlength=PARTS)
    if not counts.all():
        return np.zeros(PARTS)
    middles = np.bincount(parts, channels - channels.mean()) / counts
    basis, triangle = np.linalg.qr(np.sqrt(counts)[:, None] * middles[:, None] ** np.arange(3))
    return np.ascontiguousarray(basis[:, 2] * np.sign(triangle[2, 2]))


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
    """Mark the pixels whose sums show more than noise, and fill scores (SCORES, pixel).

    count: (block, pixel), total: (PARTS, pixel) and highest: (pixel,) are from `add_power`.
    limits: on a part's score, and on `highest` over the rms. bending: (PARTS,) weights that give the bend.
    """
    blocks, pixels = count.shape
    variance, channels = np.zeros(pixels, np.float32), np.zeros(pixels, np.float32)
    for part in range(PARTS):
        own, sums = scores[part], total[part]
        for x in range(pixels):
            own[x] = 0
        for block in range(blocks):
            counts = count[block]
            for x in range(pixels if block * PARTS // blocks == part else 0):
                own[x] += counts[x]
        for x in range(pixels):
            channels[x] += own[x]
            own[x] = sums[x] / np.sqrt(max(own[x], np.float32(1)))
            variance[x] += own[x] * own[x]
    lost, spread = np.float32(PARTS * inflation), np.float32(inflation)
    for x in range(pixels):
        power = rms[x] * rms[x]
        left = (power * channels[x] - variance[x]) / max(channels[x] - lost, np.float32(1))
        variance[x] = np.float32(1) / np.sqrt(max(left, np.float32(0.01) * power) * spread) if power > 0 else 0
        suspect[x] = highest[x] > np.float32(limits[1]) * rms[x]
    bend = scores[BEND]
    for x in range(pixels):
        bend[x] = 0
    for part in range(PARTS):
        own, weight = scores[part], np.float32(bending[part])
        for x in range(pixels):
            own[x] *= variance[x]
            bend[x] += weight * own[x]
            suspect[x] |= abs(own[x]) > np.float32(limits[0])


@vectorised
def _tally(spectrum: Array, candidates: Array, first: np.float32) -> tuple[int, int, int]:
    """How many known samples differ from `first`, and how many candidates are negative, and zero."""
    others, negative, zeros = np.int32(0), np.int32(0), np.int32(0)
    for c in range(spectrum.size):
        others = np.int32(others + np.int32((spectrum[c] < first) | (spectrum[c] > first)))
        negative = np.int32(negative + np.int32(spectrum[c] * candidates[c] < 0))
        zeros = np.int32(zeros + np.int32(spectrum[c] == 0))
    return int(others), int(negative), int(zeros)


@inner
def _load(band: LineFreeBand, spectrum: Array, marks: Array, at: _Pixel) -> bool:
    """Returns whether the spectrum varies at all."""
    for c in range(spectrum.size):
        at.values[c] = spectrum[c] if spectrum[c] == spectrum[c] else _ZERO
    for c in range(spectrum.size):
        at.usable[c] = band.candidates[c] * np.float32((spectrum[c] == spectrum[c]) & (marks[c] == 0))
    first = 0
    while first < spectrum.size - 1 and spectrum[first] != spectrum[first]:
        first += 1
    (others, negative, zeros), run = _tally(spectrum, band.candidates, spectrum[first]), 0
    for c in range(spectrum.size if negative and zeros >= _PADDING else 0):
        run = run + 1 if spectrum[c] == 0 else 0
        for back in range(_PADDING if run >= _PADDING else 0):
            at.usable[c - back] = 0
    return others > 0


@inner
def _fit(band: LineFreeBand, at: _Pixel) -> bool:
    """Fit the baseline to the free channels, and fill the residual. False if there are too few."""
    terms, n, count = at.coefficients.size, at.values.size, sum_of(at.free)
    if terms and count <= terms:
        return False
    if terms and count == sum_of(band.candidates):
        copy_into(band.inverse, at.inverse, terms)
    elif terms:
        for j in range(terms):
            row = band.basis[j]
            for c in range(n):
                at.precise[c] = at.free[c] * row[c]
            for k in range(j + 1):
                at.gram[j, k] = at.gram[k, j] = dot(at.precise, band.basis[k])
        if not invert(at.gram, at.every_term, at.inverse):
            return False
    for c in range(n):
        at.precise[c] = at.free[c] * at.values[c]
    for j in range(terms):
        at.projections[j] = dot(at.precise, band.basis[j])
    for c in range(n):
        at.precise[c] = at.values[c]
    for j in range(terms):
        row, coefficient = band.basis[j], dot(at.inverse[j], at.projections)
        at.coefficients[j] = coefficient
        for c in range(n):
            at.precise[c] -= coefficient * row[c]
    for c in range(n):
        at.residual[c] = np.float32(at.precise[c]) * band.weight[c]
    return True


@inner
def _free_all(at: _Pixel) -> None:
    for c in range(at.free.size):
        at.free[c] = at.usable[c]


@inner
def _start_flat(band: LineFreeBand, at: _Pixel, sigma: float) -> None:
    """Put the baseline at the level that most channels are near."""
    n, most, level = at.values.size, 0.0, 0.0
    for trial in range(0, n, n // 48 + 1):
        near = 0.0
        for c in range(n if at.usable[trial] else 0):
            near += at.usable[c] * (abs(at.values[c] - at.values[trial]) < 1.5 * sigma)
        if near > most:
            most, level = near, at.values[trial]
    for c in range(n):
        at.residual[c] = (at.values[c] - level) * band.weight[c]


@inner
def _settle_baseline(band: LineFreeBand, at: _Pixel, sigma: float, spread: float) -> None:
    """Draw the baseline to where most channels lie, by dropping the bins furthest from it until noise is left.

    spread: of the bins about it, so far.
    """
    n = at.free.size
    size = min(max(n // 24, 1), 8)
    floor, before = 2.5 * sigma * band.box_noise[size] / size, -1.0
    for _ in range(20):
        limit, power, kept = max(1.5 * spread, floor), 0.0, 0.0
        for start in range(0, n, size):
            total, count = 0.0, 0.0
            for c in range(start, min(start + size, n)):
                total, count = total + at.residual[c] * at.usable[c], count + at.usable[c]
            keep = abs(total) <= limit * count
            for c in range(start, min(start + size, n)):
                at.free[c] = at.usable[c] if keep else 0
            if keep and count:
                power, kept = power + total * total / count, kept + count
        spread = np.sqrt(power / max(kept, 1.0))
        if (1.5 * spread < floor if limit == np.inf else not _fit(band, at)) or (limit == floor and kept <= before):
            return
        before = kept if limit == floor else -1.0


@inner
def _mark_lines(band: LineFreeBand, at: _Pixel, sigma: float, level: float, tight: bool, marks: Array) -> int:
    """Take the lines of either sign out of the free channels, narrow ones first, and count them.

    `tight` takes narrow ones alone, and no more of their wings than stands out.
    Their marks are the signal-to-noise ratio, at least 1, with the line's sign.
    """
    n, width, stale, lines = at.free.size, 1, True, 0
    _free_all(at)
    for c in range(n):
        marks[c] = 0
    wing, kept, margin = (_TIGHT_WING_LEVEL, 0.0, 0.0) if tight else (_WING_LEVEL, 1.0, band.margin)
    while width == 1 or (6 * width <= n and (width <= 8 or not tight)):
        if stale:
            accumulate(at.residual, at.free, 1 / sigma, at.running)
        limit, start, stale = np.int64(level * band.box_noise[width] * STEPS), 0, False
        before, after = at.running, at.running[width:]
        if max(largest_step(before, after, after.size), largest_step(after, before, after.size)) <= limit:
            start = n
        while start + width <= n:
            if abs(np.int32(at.running[start + width] - at.running[start])) <= limit:
                start += (width + 3) // 4
                continue
            sign = 1.0 if box_sum(at.running, start, start + width) > 0 else -1.0
            first, stop = grow(at.running, band.box_noise, start, start + width, sign * wing, kept)
            pad = int(margin * (stop - first) + 1)
            for c in range(max(first - pad, 0), min(stop + pad, n)):
                if at.free[c]:
                    at.free[c], marks[c] = 0, sign * min(max(sign * at.residual[c] / sigma, 1.0), 127.0)
            start, stale, lines = stop + pad, True, lines + 1
        width *= 2
    return lines


@inner
def _free_rms(band: LineFreeBand, at: _Pixel) -> tuple[float, float]:
    """(rms, number of channels)."""
    for c in range(at.free.size):
        at.spare[c] = at.free[c] * at.residual[c]
    count = sum_of(at.free)
    return np.sqrt(
        weighted_sum(at.spare, at.spare) / max(count - at.coefficients.size * band.sum_inflation, 1.0)
    ), count


@inner
def _find_free(band: LineFreeBand, at: _Pixel, sigma: float, floor: float, tight: bool, marks: Array) -> None:
    """Lines, baseline and noise in turn, until they agree."""
    level, terms = band.level, at.coefficients.size
    for _ in range(6):
        before, lines = sum_of(at.free), _mark_lines(band, at, sigma, level, tight, marks)
        count = sum_of(at.free)
        if terms and count < terms + 3:
            # Nothing shows where the baseline lies, so all channels get their say.
            _free_all(at)
            _fit(band, at)
            for c in range(at.free.size):
                at.free[c] = 0
            return
        if terms and (count != before or lines):
            _fit(band, at)
        rms = _free_rms(band, at)[0]
        settled = abs(rms / sigma - 1) < 0.2 and (not terms or abs(count - before) < 0.05 * count)
        if count < 2 * FEWEST_CHANNELS or (settled and (lines < _FOREST or level == band.forest_level)):
            return
        sigma, level = max(rms, floor), band.forest_level if lines >= _FOREST else level


@inner
def _score_parts(band: LineFreeBand, at: _Pixel, sigma: float, scores: Array) -> None:
    for c in range(at.free.size):
        at.spare[c] = at.values[c] * band.weight[c]
    for part in range(PARTS):
        free, values = at.free[band.parts[part] : band.parts[part + 1]], at.spare[band.parts[part] :]
        scores[part] = weighted_sum(free, values) / (sigma * np.sqrt(max(sum_of(free), 1.0) * band.sum_inflation))
    mean = np.float32(weighted_sum(at.free, band.bowl) / max(sum_of(at.free), 1.0))
    for c in range(at.free.size):
        at.spare[c] = at.free[c] * (band.bowl[c] - mean)
    power = weighted_sum(at.spare, at.spare) * band.sum_inflation
    scores[BEND] = weighted_sum(at.spare, at.residual) / (sigma * np.sqrt(power + 1e-30))


@inner
def _cuts_through(marks: Array, many: float) -> bool:
    """Whether many channels lie above the baseline and many below, as when it is drawn through a broad line."""
    above = below = 0
    for c in range(marks.size):
        above, below = above + (marks[c] > 1), below + (marks[c] < -1)
    return min(above, below) > many / 2


@inner
def _longest_gap(band: LineFreeBand, at: _Pixel) -> int:
    """The most candidates in a row that are not free."""
    longest = length = 0
    for c in range(at.free.size):
        length = 0 if at.free[c] else length + int(band.candidates[c])
        longest = max(longest, length)
    return longest


def examine(band: LineFreeBand, spectra: Array, marks: Array, levels: Array, scores: Array) -> None:
    """Fill levels (pixel, row) and scores (pixel, SCORES), both 0 on entry, for spectra (pixel, channel) in K.

    marks: (pixel, channel) int8. On entry, channels to leave out; on return, the other lines that were found.
    A pixel with few line-free channels gets its noise from its roughness, and one with no baseline NaN for it.
    """
    terms, n = band.basis.shape
    at = _Pixel(
        **{name: np.zeros(n, np.float32) for name in ("values", "usable", "free", "residual", "spare")},
        running=np.zeros(n + 1, np.int32),
        precise=np.zeros(n),
        projections=np.zeros(terms),
        coefficients=np.zeros(terms),
        inverse=np.zeros((terms, terms)),
        gram=np.zeros((terms, terms)),
        every_term=np.ones(terms, bool),
    )
    _examine(band, at, spectra, marks, levels, scores)


@kernel
def _examine(band: LineFreeBand, at: _Pixel, spectra: Array, marks: Array, levels: Array, scores: Array) -> None:
    (terms, n), most_hidden = band.basis.shape, _WIDEST_LINE * sum_of(band.candidates)
    for pixel in range(spectra.shape[0]):
        spectrum, own = spectra[pixel], levels[pixel]
        varies, usable = _load(band, spectrum, marks[pixel], at), sum_of(at.usable)
        size = np.sqrt(weighted_sum(at.values, at.values) / n)
        _free_all(at)
        if not (varies and _fit(band, at)):
            own[RMS] = 0.0 if varies else size
            for j in range(terms):
                own[COEFFICIENTS + j] = np.nan
            continue
        # Where few channels are usable, the line's own must show the noise too.
        every, floor = usable < 6 * FEWEST_CHANNELS, _ROUNDING * size
        for c in range(n):
            at.free[c] = spectrum[c] * band.weight[c] + (_ZERO if every | (at.usable[c] > 0) else np.float32(np.nan))
        rough = band.smoothness * roughness_of(at.free, band.lag, at.spare)
        _free_all(at)
        rms = _free_rms(band, at)[0]
        sigma, count, hidden = max(min(rms, 1.1 * rough) if rough else rms, floor), 0.0, False
        # A baseline that is off makes broad lines of its own, and a forest leaves little. A second try is tight.
        for again in range(2):
            if again:
                _start_flat(band, at, sigma)
            # Residuals no larger than the noise show that no line has drawn the baseline off.
            if terms and (again or rms > 1.08 * rough):
                _settle_baseline(band, at, sigma, 0.0 if again else np.inf)
            _find_free(band, at, sigma, floor, again > 0, marks[pixel])
            rms, count = _free_rms(band, at)
            hidden = count < band.fewest_for_parts or (count < most_hidden and _longest_gap(band, at) > most_hidden)
            hidden = hidden or (
                terms > 0 and band.fewest_for_parts > 0 and _cuts_through(marks[pixel], most_hidden / 3)
            )
            if not (terms and hidden):
                break
        own[RMS], own[FREEDOM] = rms, (count - terms) / band.square_inflation
        if count < FEWEST_CHANNELS or count < min(usable, n / 4, 3 * FEWEST_CHANNELS):
            own[RMS], own[FREEDOM] = rough, (n - 3) / 3
        for j in range(terms):
            own[COEFFICIENTS + j] = at.coefficients[j] if abs(at.coefficients[j]) > 1e-3 * floor else 0.0
            for k in range(terms):
                own[COEFFICIENTS + terms * (j + 1) + k] = at.inverse[j, k] * band.sum_inflation
        if band.fewest_for_parts:
            found = scores[pixel]
            _score_parts(band, at, max(own[RMS], floor), found)
            if hidden:
                # Too few to show a continuum; but they can measure one that the neighbours show, if it lies between.
                if terms and not (found[0] and found[PARTS - 1]):
                    own[COEFFICIENTS] = np.nan
                for part in range(PARTS):
                    found[part] = 0


@kernel
def find_continuum(scores: Array, level: float, found: Array, bent: Array) -> None:
    """Mark the pixels whose scores (SCORES, pixel) show a level or a slope, and those in which that is not straight.

    It must show at both ends, or in three of the parts.
    """
    first, second, third, fourth, bend = scores[0], scores[1], scores[2], scores[3], scores[BEND]
    for x in range(found.size):
        a, b, c, d = abs(first[x]), abs(second[x]), abs(third[x]), abs(fourth[x])
        spread, power = max(min(a, d), min(max(a, d), min(b, c))), a * a + b * b + c * c + d * d
        everywhere = spread > max(np.float32(2), np.float32(0.15) * max(max(a, b), max(c, d)))
        found[x] |= (power > np.float32(level * level)) & everywhere
        bent[x] |= bend[x] * bend[x] > max(np.float32(16), np.float32(0.15**2) * power)
