"""The channels of a pixel that hold no line, and its noise and baseline from them."""

from typing import NamedTuple

import numpy as np

from .algebra import invert
from .jit import Array, inner, kernel, vectorised
from .noise import dot, roughness_of
from .stretches import STEPS, accumulate, box_sum, grow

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
# Of a spectrum's peak: what is below it is rounding.
_ROUNDING = 1e-5
# This many zeros in a row are padding.
_PADDING = 6
_FOREST = 8
# A line ends where the next channels are under this many sigma. Less would let it run along a tilted baseline.
_WING_LEVEL = 0.8


class Band(NamedTuple):
    """What is known of all pixels' channels."""

    candidates: Array  # (channel,) bool: may be line-free
    weight: Array  # (channel,) float32: 1 over the relative noise
    part: Array  # (channel,) which of the PARTS it lies in
    basis: Array  # (term, channel) of the baseline
    box_noise: Array  # (width,)
    sum_inflation: float  # channels per independent one, in a sum
    square_inflation: float  # and in a variance
    smoothness: float  # the noise over the roughness at `lag`
    lag: int
    level: float  # the signal-to-noise ratio of a line
    forest_level: float  # that among many lines, where a faint feature is likelier to be one more
    margin: float  # the share of a line's width that is left out on each side of it
    fewest_for_parts: int  # line-free channels, below which no continuum is believed


class _Pixel(NamedTuple):
    """Scratch space, (channel,) float32 unless said."""

    values: Array  # K; 0 where blank
    usable: Array  # 1 or 0
    free: Array  # 1 or 0
    residual: Array  # K, times the weight
    running: Array  # (channel + 1,) int32
    squares: Array  # float64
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


@inner
def _load(band: Band, spectrum: Array, marks: Array, at: _Pixel) -> tuple[float, float]:
    """Returns the least and the greatest sample."""
    low, high, zeros, negative = np.inf, -np.inf, 0, False
    for c in range(spectrum.size):
        known = spectrum[c] == spectrum[c]
        at.values[c] = spectrum[c] if known else 0
        at.usable[c] = known and band.candidates[c] and marks[c] == 0
        if known:
            low, high = min(low, spectrum[c]), max(high, spectrum[c])
        negative |= band.candidates[c] and spectrum[c] < 0
    for c in range(spectrum.size if negative else 0):
        zeros = zeros + 1 if spectrum[c] == 0 else 0
        for back in range(_PADDING if zeros >= _PADDING else 0):
            at.usable[c - back] = 0
    return low, high


@vectorised
def _triple_dot(a: Array, b: Array, c: Array) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i] * c[i]
    return total


@inner
def _fit(band: Band, at: _Pixel) -> bool:
    """Fit the baseline to the free channels, and fill the residual. False if there are too few."""
    terms = at.coefficients.size
    for j in range(terms):
        at.squares[j] = _triple_dot(at.free, band.basis[j], at.values)
        for k in range(j + 1):
            at.gram[j, k] = at.gram[k, j] = _triple_dot(at.free, band.basis[j], band.basis[k])
    if terms and not (dot(at.free, at.free) > terms and invert(at.gram, at.every_term, at.inverse)):
        return False
    for j in range(terms):
        at.coefficients[j] = dot(at.inverse[j], at.squares[:terms])
    for c in range(at.values.size):
        at.squares[c] = at.values[c]
    for j in range(terms):
        row, coefficient = band.basis[j], at.coefficients[j]
        for c in range(row.size):
            at.squares[c] -= coefficient * row[c]
    for c in range(at.values.size):
        at.residual[c] = at.squares[c] * band.weight[c]
    return True


@inner
def _free_all(at: _Pixel) -> None:
    for c in range(at.free.size):
        at.free[c] = at.usable[c]


@inner
def _start_flat(band: Band, at: _Pixel, sigma: float) -> None:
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
def _settle_baseline(band: Band, at: _Pixel, sigma: float, spread: float) -> None:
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
def _mark_lines(band: Band, at: _Pixel, sigma: float, level: float, widest: int, marks: Array) -> int:
    """Take the lines of either sign out of the free channels, narrow ones first, and count them.

    Their marks are the signal-to-noise ratio, at least 1, with the line's sign.
    """
    n, width, stale, lines = at.free.size, 1, True, 0
    _free_all(at)
    for c in range(n):
        marks[c] = 0
    while width == 1 or width <= widest:
        if stale:
            accumulate(at.residual, at.free, 1 / sigma, at.running)
        limit, start, stale = np.int64(level * band.box_noise[width] * STEPS), 0, False
        while start + width <= n:
            if abs(np.int32(at.running[start + width] - at.running[start])) <= limit:
                start += (width + 3) // 4
                continue
            sign = 1.0 if box_sum(at.running, start, start + width) > 0 else -1.0
            first, stop = grow(at.running, band.box_noise, start, start + width, sign * _WING_LEVEL, 1.0)
            pad = int(band.margin * (stop - first) + 1)
            for c in range(max(first - pad, 0), min(stop + pad, n)):
                if at.free[c]:
                    at.free[c], marks[c] = 0, sign * min(max(sign * at.residual[c] / sigma, 1.0), 127.0)
            start, stale, lines = stop + pad, True, lines + 1
        width *= 2
    return lines


@inner
def _free_rms(band: Band, at: _Pixel) -> tuple[float, float]:
    """(rms, number of channels)."""
    count = dot(at.free, at.free)
    left = max(count - at.coefficients.size * band.sum_inflation, 1.0)
    return np.sqrt(_triple_dot(at.free, at.residual, at.residual) / left), count


@inner
def _find_free(band: Band, at: _Pixel, sigma: float, floor: float, widest: int, marks: Array) -> None:
    """Lines, baseline and noise in turn, until they agree."""
    level = band.level
    for _ in range(6):
        before = dot(at.free, at.free)
        if _mark_lines(band, at, sigma, level, widest, marks) >= _FOREST and level > band.forest_level:
            level, before = band.forest_level, 0.0
        if at.coefficients.size and dot(at.free, at.free) < at.coefficients.size + 3:
            # Nothing shows where the baseline lies, so all channels get their say.
            _free_all(at)
            _fit(band, at)
            for c in range(at.free.size):
                at.free[c] = 0
            return
        _fit(band, at)
        rms, count = _free_rms(band, at)
        if count < 2 * FEWEST_CHANNELS or (abs(rms / sigma - 1) < 0.1 and abs(count - before) < 0.02 * count):
            return
        sigma = max(rms, floor)


@inner
def _score_parts(band: Band, at: _Pixel, sigma: float, scores: Array) -> None:
    for part in range(PARTS):
        total, count = 0.0, 0.0
        for c in range(at.free.size):
            if band.part[c] == part:
                total, count = total + at.free[c] * at.values[c] * band.weight[c], count + at.free[c]
        scores[part] = total / (sigma * np.sqrt(max(count, 1.0) * band.sum_inflation))
    for c in range(at.free.size):
        at.squares[c] = band.basis[1, c] ** 2
    mean, along, power = dot(at.free, at.squares[: at.free.size]) / max(dot(at.free, at.free), 1.0), 0.0, 1e-30
    for c in range(at.free.size):
        shape = at.free[c] * (at.squares[c] - mean)
        along, power = along + shape * at.residual[c], power + shape * shape
    scores[BEND] = along / (sigma * np.sqrt(power * band.sum_inflation))


@inner
def _longest_gap(band: Band, at: _Pixel) -> int:
    """The most candidates in a row that are not free."""
    longest = length = 0
    for c in range(at.free.size):
        length = 0 if at.free[c] else length + band.candidates[c]
        longest = max(longest, length)
    return longest


@kernel
def examine(band: Band, spectra: Array, marks: Array, levels: Array, scores: Array) -> None:
    """Fill levels (pixel, row) and scores (pixel, SCORES), both 0 on entry, for spectra (pixel, channel) in K.

    marks: (pixel, channel) int8. On entry, channels to leave out; on return, the other lines that were found.
    A pixel with few line-free channels gets its noise from its roughness, and one with no baseline NaN for it.
    """
    terms, n = band.basis.shape
    candidates = 0
    for c in range(n):
        candidates += band.candidates[c]
    rows, matrices = np.zeros((4, n), np.float32), np.zeros((2, terms, terms))
    at = _Pixel(
        values=rows[0],
        usable=rows[1],
        free=rows[2],
        residual=rows[3],
        running=np.zeros(n + 1, np.int32),
        squares=np.zeros(n + terms),
        coefficients=np.zeros(terms),
        inverse=matrices[0],
        gram=matrices[1],
        every_term=np.ones(terms, np.bool_),
    )
    for pixel in range(spectra.shape[0]):
        spectrum, own = spectra[pixel], levels[pixel]
        low, high = _load(band, spectrum, marks[pixel], at)
        floor, usable = _ROUNDING * max(abs(low), abs(high)), dot(at.usable, at.usable)
        _free_all(at)
        if not (low < high and _fit(band, at)):
            own[RMS] = abs(high) if low == high else 0.0
            for j in range(terms):
                own[COEFFICIENTS + j] = np.nan
            continue
        for c in range(n):
            # Where few channels are usable, the line's own must show the noise too.
            at.free[c] = spectrum[c] * band.weight[c] if at.usable[c] or usable < 6 * FEWEST_CHANNELS else np.nan
        rough = band.smoothness * roughness_of(at.free, band.lag, at.squares)
        _free_all(at)
        rms = _free_rms(band, at)[0]
        sigma, count, hidden = max(min(rms, 1.1 * rough) if rough else rms, floor), 0.0, False
        # A baseline that is off makes broad lines of its own. A second try starts afresh, and looks for narrow ones.
        for again in range(2):
            if again:
                _start_flat(band, at, sigma)
            if terms:
                _settle_baseline(band, at, sigma, 0.0 if again else np.inf)
            _find_free(band, at, sigma, floor, min(n // 6, 8) if again else n // 6, marks[pixel])
            rms, count = _free_rms(band, at)
            hidden = count < band.fewest_for_parts or _longest_gap(band, at) > _WIDEST_LINE * candidates
            if not (terms and hidden):
                break
        own[RMS], own[FREEDOM] = rms, (count - terms) / band.square_inflation
        if count < FEWEST_CHANNELS or count < min(usable, n / 4, 3 * FEWEST_CHANNELS):
            own[RMS], own[FREEDOM] = rough, (n - 3) / 3
        for j in range(terms):
            own[COEFFICIENTS + j] = at.coefficients[j] if abs(at.coefficients[j]) > 1e-3 * floor else 0.0
            for k in range(terms):
                own[COEFFICIENTS + terms * (j + 1) + k] = at.inverse[j, k] * band.sum_inflation
        if terms and band.fewest_for_parts:
            found = scores[pixel]
            _score_parts(band, at, max(own[RMS], floor), found)
            if hidden:
                # Too few to show a continuum; but they can measure one that the neighbours show, if it lies between.
                own[COEFFICIENTS] = own[COEFFICIENTS] if found[0] and found[PARTS - 1] else np.nan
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
