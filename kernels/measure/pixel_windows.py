"""Each pixel's own channels: the velocities at which it or its neighbours show the line.

Three spectra are searched in turn: the sum of the nearest pixels, the pixel's own, and the sum of a wider square.
The sums leave out the pixel itself. Each adds only what the earlier ones have not covered. A window is a few
intervals of the source's velocity, and counts at every hyperfine group, seen or not.
"""

from typing import NamedTuple

import numpy as np

from ..jit import Array, Record, formula, inner, kernel
from ..numerics.algebra import sum_of, weighted_sum
from ..numerics.correlation import box_noise
from .neighbours import sum_of_rows
from .stretches import accumulate, best_box, grow

# A table of windows has the low and the high end of each interval, NaN where unused, and then one row of flags.
INTERVALS = 6
LEFT_OUT = 2 * INTERVALS
NEAR, OWN, WIDE = range(3)
# Noise is taken to be at least this fraction of the peak, so that data without any can be searched.
_NOISE_FLOOR = 1e-4
_MOST_FEATURES = 12
# A Gaussian that is cut off at this share of its peak loses a twentieth.
_CUT_OFF = 0.3
_WING_SIGMAS = 3.0
# Signal outside the window counts if it is this share of the line, and this many sigma in the pixel itself.
_NOTABLE_SHARE, _NOTABLE_SIGMAS = 0.05, 1.5


class GroupPattern(Record):
    """The hyperfine groups of all lines in a band, the strongest first."""

    centres: Array  # (group,) km/s from the source's velocity
    reach: Array  # (group, 2) km/s: what to add to an interval's ends to cover the group
    strengths: Array  # (group,) float32, over the strongest's
    shifts: Array  # (group,) channels from the strongest
    box_noise: Array  # (width,) of a box in the spectrum collapsed along the groups


def collapsed_box_noise(shifts: Array, strengths: Array, correlation: Array, longest: int) -> Array:
    """`GroupPattern.box_noise`, at the widths that `best_box` tries: boxes at neighbouring groups share channels."""
    apart, weights = np.abs(shifts[:, None] - shifts), np.outer(strengths, strengths)
    variance, noise = box_noise(correlation, int(apart.max()) + longest) ** 2, np.ones(longest + 1)
    for width in 2 ** np.arange(longest.bit_length()):
        shared = (variance[apart + width] + variance[np.abs(apart - width)]) / 2 - variance[apart]
        noise[width] = np.sqrt(np.sum(weights * shared))
    return noise


class WindowSearch(Record):
    axis: Array  # (channel,) km/s
    edges: Array  # (channel + 1,) km/s
    window: Array  # (channel,) float32: 1 where the line may be
    watched: Array  # (channel,) float32: 1 where signal earns a flag
    groups: GroupPattern
    box_noise: Array  # (width,)
    radii: tuple[int, int]  # of the near and the wide square
    inflation: tuple[float, float]  # of their sums' variance, by shared noise
    levels: tuple[float, float, float]  # the signal-to-noise ratio of a line in each of the three spectra
    band_ends: tuple[bool, bool]  # whether signal at the low and at the high end of the axis is cut off there
    tolerance: float  # km/s: how far from a velocity that is given for the pixel its line may lie


class _Pixel(Record):
    """Scratch space, (channel,) float32 unless said."""

    spectra: Array  # (3, channel)
    units: Array  # (3,) their noise; 0 for none
    open: Array  # 1 where no interval has reached yet
    collapsed: Array
    running: Array  # (2, channel + 1) int32
    intervals: Array  # (INTERVALS + 1, 2) km/s, ascending
    scores: Array  # (y, x, channel) of all pixels
    counts: Array  # (3, y, x)
    place: Array  # its y and x among those
    strips: Array  # (2, x, channel): the sums down the columns of the near and the wide square


class _Feature(NamedTuple):
    start: int
    stop: int
    core: float  # km/s
    snr: float


@kernel
def scale_spectra(spectra: Array, rms: Array, weight: Array, observed: Array) -> None:
    """Turn spectra (pixel, channel) into signal-to-noise ratios, 0 where blank. `weight` holds the line's sign."""
    for pixel in range(rms.size):
        spectrum, peak = spectra[pixel], np.int32(0)
        for c in range(spectrum.size):
            spectrum[c] = spectrum[c] * weight[c] if spectrum[c] == spectrum[c] else np.float32(0)
        # The order of positive floats is that of their bits, whose maximum vectorises.
        bits = spectrum.view(np.int32)
        for c in range(spectrum.size):
            peak = max(peak, np.int32(bits[c] & 0x7FFFFFFF))
        noise = max(_NOISE_FLOOR * np.int32(peak).view(np.float32), rms[pixel] if rms[pixel] > 0 else 0.0)
        observed[pixel] = peak > 0
        scale = np.float32(1 / noise if peak > 0 else 0.0)
        for c in range(spectrum.size):
            spectrum[c] *= scale


@inner
def _channel_after(axis: Array, velocity: float) -> int:
    low, high = 0, axis.size
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if axis[middle] < velocity else (low, middle)
    return low


@inner
def _covered(axis: Array, reach: Array, group: int, low: float, high: float) -> tuple[int, int]:
    return _channel_after(axis, low + reach[group, 0]), _channel_after(axis, high + reach[group, 1])


@formula
def _close(at: _Pixel, start: int, stop: int) -> None:
    channels = at.open[start:stop]
    for c in range(channels.size):
        channels[c] = 0


@inner
def _add_interval(search: WindowSearch, at: _Pixel, count: int, low: float, high: float) -> int:
    """Returns the new count. Intervals that touch are merged, and so are the two nearest if there are too many."""
    for group in range(search.groups.centres.size):
        start, stop = _covered(search.axis, search.groups.reach, group, low, high)
        _close(at, start, stop)
    ends, place = at.intervals, count
    while place and ends[place - 1, 0] > low:
        ends[place, 0], ends[place, 1] = ends[place - 1, 0], ends[place - 1, 1]
        place -= 1
    ends[place, 0], ends[place, 1], count = low, high, count + 1
    while count > 1:
        nearest = 1
        for i in range(2, count):
            nearest = i if ends[i, 0] - ends[i - 1, 1] < ends[nearest, 0] - ends[nearest - 1, 1] else nearest
        if ends[nearest, 0] > ends[nearest - 1, 1] and count <= INTERVALS:
            break
        ends[nearest - 1, 1], count = max(ends[nearest - 1, 1], ends[nearest, 1]), count - 1
        for i in range(nearest, count):
            ends[i, 0], ends[i, 1] = ends[i + 1, 0], ends[i + 1, 1]
    return count


@inner
def _collapse(groups: GroupPattern, spectrum: Array, at: _Pixel) -> None:
    """Add each group's channels to those of the strongest, so that a satellite cannot pass for it."""
    n = spectrum.size
    for c in range(n):
        at.collapsed[c] = 0
    for group in range(groups.shifts.size):
        shift, strength = groups.shifts[group], groups.strengths[group]
        source, wanted, target = spectrum[max(shift, 0) :], at.open[max(shift, 0) :], at.collapsed[max(-shift, 0) :]
        for c in range(n - abs(shift)):
            target[c] += strength * source[c] * wanted[c]


@inner
def _next_feature(search: WindowSearch, at: _Pixel, which: int, level: float, by_groups: bool) -> _Feature:
    """The strongest stretch among the open channels; empty if none is above the level."""
    spectrum, scale, running = at.spectra[which], 1 / at.units[which], at.running[0]
    accumulate(spectrum, at.open, scale, running)
    boxes, noise = running, search.box_noise
    if by_groups and search.groups.shifts.size > 1:
        boxes, noise = at.running[1], search.groups.box_noise
        _collapse(search.groups, spectrum, at)
        accumulate(at.collapsed, at.open, scale, boxes)
    start, stop, snr = best_box(boxes, noise, level)
    core = 0.5 * (search.edges[start] + search.edges[stop])
    if snr > 0:
        independent = which == NEAR and search.inflation[0] < 2
        # A faint line is followed deeper.
        start, stop = grow(
            running, search.box_noise, start, stop, min(max(snr / 15, 0.3), 1.5), 0.3 if independent else 1.0
        )
    return _Feature(start, stop, core, snr)


@inner
def _source_interval(search: WindowSearch, start: int, stop: int, core: float) -> tuple[float, float]:
    """The source's velocities behind a stretch about the strongest group, in which others may be blended."""
    groups, low, high = search.groups, search.edges[start], search.edges[stop]
    first = last = groups.centres[0]
    velocity, least = core - first, (high - low) / 6
    for group in range(1, groups.centres.size):
        if low < velocity + groups.centres[group] < high and groups.strengths[group] > 0.1:
            first, last = min(first, groups.centres[group]), max(last, groups.centres[group])
    if first == last:
        return low - first, high - last
    return min(low - first, velocity - least), max(high - last, velocity + least)


@inner
def _is_lopsided(search: WindowSearch, at: _Pixel, start: int, stop: int) -> bool:
    """Whether one side of the square plainly lacks these channels' signal, as along a velocity gradient.

    Differences between sides do not depend on the noise in the middle.
    """
    radius, observed, row, column = search.radii[1], at.counts[OWN], at.place[0], at.place[1]
    left, right, below, above = (0.0, 0.0), (0.0, 0.0), (0.0, 0.0), (0.0, 0.0)
    for y in range(max(row - radius, 0), min(row + radius + 1, observed.shape[0])):
        for x in range(max(column - radius, 0), min(column + radius + 1, observed.shape[1])):
            total, count = sum_of(at.scores[y, x, start:stop]), observed[y, x]
            left = (left[0] + total, left[1] + count) if x < column else left
            right = (right[0] + total, right[1] + count) if x > column else right
            below = (below[0] + total, below[1] + count) if y < row else below
            above = (above[0] + total, above[1] + count) if y > row else above
    for one, other in ((left, right), (below, above)):
        if one[1] and other[1]:
            first, second = one[0] / one[1], other[0] / other[1]
            noise = search.box_noise[stop - start] * np.sqrt(search.inflation[1] * (1 / one[1] + 1 / other[1]))
            if min(first, second) < max(first, second) / 4 and abs(first - second) > 1.5 * noise:
                return True
    return False


@inner
def _add_wings(search: WindowSearch, at: _Pixel, count: int, feature: _Feature) -> int:
    """Add what the wide square shows beside a line that is already found, unless it belongs to other pixels."""
    start = feature.start
    while start < feature.stop:
        stop = start
        while stop < feature.stop and at.open[stop]:
            stop += 1
        before, after = max(start - 1, 0), min(stop, at.open.size - 1)
        # Next to the line, there is no search to allow for.
        touches = at.open[before] < search.window[before] or at.open[after] < search.window[after]
        if (
            stop > start
            and (touches or feature.snr > search.levels[WIDE])
            and not _is_lopsided(search, at, start, stop)
        ):
            offset = search.groups.centres[0]
            count = _add_interval(search, at, count, search.edges[start] - offset, search.edges[stop] - offset)
        start = stop + 1
    return count


@inner
def _find_intervals(search: WindowSearch, at: _Pixel, guide: Array) -> int:
    """Fill `at.intervals`, and return their number; 0 stands for the whole window."""
    count = 0
    for c in range(at.open.size):
        at.open[c] = search.window[c]
    for i in range(0, guide.size, 2):
        if guide[i] < guide[i + 1]:
            count = _add_interval(search, at, count, np.float64(guide[i]), np.float64(guide[i + 1]))
    for which in range(3):
        for_wings = which == WIDE and count > 0
        for number in range(_MOST_FEATURES + 1 if at.units[which] > 0 else 0):
            feature = _next_feature(search, at, which, _WING_SIGMAS if for_wings else search.levels[which], True)
            if not feature.snr:
                break
            if number == _MOST_FEATURES:
                return count * for_wings
            if for_wings:
                count = _add_wings(search, at, count, feature)
            else:
                low, high = _source_interval(search, feature.start, feature.stop, feature.core)
                count = _add_interval(search, at, count, low, high)
            _close(at, feature.start, feature.stop)
    return count


@inner
def _keep_near(search: WindowSearch, at: _Pixel, count: int, velocity: float) -> tuple[int, bool]:
    """Keep the intervals at a given velocity. Returns their number, and whether one close by was dropped."""
    ends, kept, dropped = at.intervals, 0, False
    for i in range(count):
        distance = max(ends[i, 0] - velocity, velocity - ends[i, 1])
        if distance < search.tolerance:
            ends[kept, 0], ends[kept, 1], kept = ends[i, 0], ends[i, 1], kept + 1
        else:
            dropped |= distance < 2 * search.tolerance
    if not kept:
        ends[0, 0], ends[0, 1] = velocity - search.tolerance, velocity + search.tolerance
    return max(kept, 1), dropped


@inner
def _leaves_out_signal(search: WindowSearch, at: _Pixel) -> bool:
    own, outside, channels = at.spectra[OWN], 0.0, 0.0
    line = weighted_sum(own, search.window)
    for c in range(own.size):
        at.open[c] = search.watched[c]
    for which in (NEAR, OWN):
        for _ in range(_MOST_FEATURES if at.units[which] > 0 else 0):
            start, stop = _next_feature(search, at, which, search.levels[which], False)[:2]
            if start == stop:
                break
            outside += weighted_sum(own[start:stop], at.open[start:stop])
            channels += sum_of(at.open[start:stop])
            _close(at, start, stop)
    return outside > max(_NOTABLE_SHARE * line, _NOTABLE_SIGMAS * search.box_noise[int(channels)])


@inner
def _overflows(search: WindowSearch, at: _Pixel) -> bool:
    """Whether signal runs off the band: strongly at one end, or at both, as a continuum would."""
    own, near, n = at.spectra[OWN], at.spectra[NEAR], at.open.size
    tenth, end = n // 10, min(3, n)
    if search.band_ends[0] and search.band_ends[1]:
        least = max(_NOTABLE_SHARE / 2 * weighted_sum(own, search.window), 3 * search.box_noise[tenth])
        if min(sum_of(own[:tenth]), sum_of(own[n - tenth :])) > least:
            return True
    for side in range(2):
        start, noise = side * (n - end), search.box_noise[end]
        edge = sum_of(own[start : start + end])
        seen = edge > 4 * noise or (edge > noise and sum_of(near[start : start + end]) > 4 * noise * at.units[NEAR] > 0)
        if search.band_ends[side] and seen:
            peak = 0.0
            for c in range(n - end + 1):
                peak = max(peak, sum_of(own[c : c + end]))
            if edge > _CUT_OFF * peak:
                return True
    return False


def find_windows(
    search: WindowSearch,
    scores: Array,
    counts: Array,
    corner: tuple[int, int],
    guides: Array,
    velocities: Array,
    windows: Array,
) -> None:
    """Fill windows (y, x, LEFT_OUT + 1), NaN on entry, for the pixels from `corner` on.

    scores: (y, x, channel) from `scale_spectra`, with a margin of pixels around those wanted.
    counts: (3, y, x) of observed pixels in the near square, at the pixel, and in the wide square.
    guides: (y, x, ends) intervals to start from. velocities: (y, x) km/s where to look, or NaN.
    """
    n = scores.shape[2]
    at = _Pixel(
        spectra=np.zeros((3, n), np.float32),
        units=np.ones(3),
        open=np.zeros(n, np.float32),
        collapsed=np.zeros(n, np.float32),
        running=np.zeros((2, n + 1), np.int32),
        intervals=np.zeros((INTERVALS + 1, 2)),
        scores=scores,
        counts=counts,
        place=np.zeros(2, np.int64),
        strips=np.zeros((2, *scores.shape[1:]), np.float32),
    )
    _find_windows(search, at, corner, guides, velocities, windows)


@kernel
def _find_windows(
    search: WindowSearch, at: _Pixel, corner: tuple[int, int], guides: Array, velocities: Array, windows: Array
) -> None:
    scores, counts, strips, (height, width, n) = at.scores, at.counts, at.strips, at.scores.shape
    rows = scores.reshape(height, width * n)
    watching = sum_of(search.watched) > 0
    for j in range(windows.shape[0]):
        y = corner[0] + j
        for ring in range(2):
            sum_of_rows(rows, y - search.radii[ring], y + search.radii[ring] + 1, strips[ring].reshape(width * n))
        for i in range(windows.shape[1]):
            x, found = corner[1] + i, windows[j, i]
            if not counts[OWN, y, x]:
                continue
            own, others = scores[y, x], (float(counts[NEAR, y, x] - 1), float(counts[WIDE, y, x] - 1))
            for ring in range(2):
                total = at.spectra[2 * ring]
                sum_of_rows(strips[ring], x - search.radii[ring], x + search.radii[ring] + 1, total)
                for c in range(n):
                    total[c] -= own[c]
                at.units[2 * ring] = np.sqrt(others[ring] * min(search.inflation[ring], others[ring]))
            total = at.spectra[OWN]
            for c in range(n):
                total[c] = own[c]
            at.place[0], at.place[1] = y, x
            count, left_out = _find_intervals(search, at, guides[j, i]), False
            if not np.isnan(velocities[j, i]):
                count, left_out = _keep_near(search, at, count, velocities[j, i])
            for k in range(count):
                found[2 * k], found[2 * k + 1] = at.intervals[k, 0], at.intervals[k, 1]
            found[LEFT_OUT] = left_out or _overflows(search, at) or (watching and _leaves_out_signal(search, at))


@kernel
def choose_channels(axis: Array, reach: Array, windows: Array, chosen: Array) -> None:
    """Mark in chosen (channel, pixel), false on entry, the channels of windows (ends, pixel)."""
    for k in range(0, LEFT_OUT, 2):
        lows, highs, lowest, highest = windows[k], windows[k + 1], np.inf, -np.inf
        for x in range(lows.size):
            if lows[x] < highs[x]:
                lowest, highest = min(lowest, lows[x]), max(highest, highs[x])
        for group in range(reach.shape[0]):
            start, stop = _covered(axis, reach, group, lowest, highest)
            for c in range(max(start - 1, 0), min(stop + 1, axis.size) if lowest < highest else 0):
                below, above, row = (
                    np.float32(axis[c] - reach[group, 0]),
                    np.float32(axis[c] - reach[group, 1]),
                    chosen[c],
                )
                for x in range(lows.size):
                    row[x] |= (lows[x] <= below) & (above < highs[x])
