"""A window for each pixel: the velocities at which it or its neighbours show the line.

Three spectra are searched in turn with a boxcar filter: the sum of the nearest pixels, the pixel's own, and the sum of
a wider square. The sums leave out the pixel itself. Each adds only what the earlier ones have not covered. A window is
a few intervals of the source's velocity, and applies at every hyperfine group, seen or not.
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
# The three spectra, in the order of the search.
NEAR, OWN, WIDE = range(3)
# The two squares, in the arrays that have only those.
_NEAR_SQUARE, _WIDE_SQUARE = range(2)
# The two ends of an interval.
_LOW, _HIGH = range(2)

# Noise is taken to be at least this fraction of the peak, so that data without any can be searched.
_NOISE_FLOOR = 1e-4
# A spectrum with more features than this is too crowded to have a window of its own.
_MOST_FEATURES = 12
# A Gaussian that is cut off at this fraction of its peak loses a twentieth.
_CUT_OFF = 0.3
# The signal-to-noise ratio that a wing needs in the wide square.
_WING_SIGMAS = 3.0
# Signal outside the window counts if it is this fraction of the line, and this many sigma in the pixel itself.
_NOTABLE_SHARE = 0.05
_NOTABLE_SIGMAS = 1.5
# A line is followed down to its signal-to-noise ratio over this, in sigma, but within the next two levels.
_GROWTH_CONTRAST = 15
_LOWEST_GROWTH_LEVEL = 0.3
_HIGHEST_GROWTH_LEVEL = 1.5
# Of the strongest hyperfine group: a weaker one does not widen a feature.
_WEAKEST_BLENDED = 0.1
# A side of the square lacks a signal if it has this many times less than the opposite side, by this many sigma.
_LOPSIDED_RATIO = 4
_LOPSIDED_SIGMAS = 1.5
# The channels that form an end of the band, and the signal-to-noise ratio of a line there.
_END_CHANNELS = 3
_END_SIGMAS = 4


class GroupPattern(Record):
    """The hyperfine groups of all lines in a band, the strongest first."""

    centres: Array  # (group,) km/s from the source's velocity
    reach: Array  # (group, 2) km/s: what to add to an interval's ends to cover the group
    strengths: Array  # (group,) float32, over the strongest's
    shifts: Array  # (group,) channels from the strongest
    box_noise: Array  # (width,) of a box in the spectrum collapsed along the groups


def collapsed_box_noise(shifts: Array, strengths: Array, correlation: Array, longest: int) -> Array:
    """Return `GroupPattern.box_noise`, at the widths that `best_box` tries; it is 1 at the others.

    Boxes at neighbouring groups share channels, so their covariances count.
    """
    apart = np.abs(shifts[:, None] - shifts)
    weights = np.outer(strengths, strengths)
    variance = box_noise(correlation, int(apart.max()) + longest) ** 2
    noise = np.ones(longest + 1)
    for width in 2 ** np.arange(longest.bit_length()):
        covariance = (variance[apart + width] + variance[np.abs(apart - width)]) / 2 - variance[apart]
        noise[width] = np.sqrt(np.sum(weights * covariance))
    return noise


class WindowSearch(Record):
    """The settings of the search, which all pixels share."""

    axis: Array  # (channel,) km/s
    edges: Array  # (channel + 1,) km/s
    window: Array  # (channel,) float32: 1 where the line may be
    watched: Array  # (channel,) float32: 1 where signal earns a flag
    groups: GroupPattern
    box_noise: Array  # (width,) of a sum of channels, in units of one channel's
    radii: tuple[int, int]  # of the near and the wide square, in pixels
    inflation: tuple[float, float]  # of their sums' variance, by correlated noise
    levels: tuple[float, float, float]  # the signal-to-noise ratio of a line in each of the three spectra
    band_ends: tuple[bool, bool]  # whether signal at the low and at the high end of the axis is cut off there
    tolerance: float  # km/s: how far from a velocity that is given for the pixel its line may lie


class _Pixel(Record):
    """The state of the search in one pixel, and the tile about it. Arrays are float32 unless said."""

    spectra: Array  # (3, channel): NEAR, OWN and WIDE
    noise: Array  # (3,) float64, of those spectra; 0 for one that has no pixels
    uncovered: Array  # (channel,) 1 where no interval has reached yet
    collapsed: Array  # (channel,) a spectrum, summed along the hyperfine groups
    running: Array  # (channel + 1,) int32, the running sum of a spectrum
    collapsed_running: Array  # and of the collapsed one
    intervals: Array  # (INTERVALS + 1, 2) float64 km/s, ascending
    scores: Array  # (y, x, channel) of all pixels
    counts: Array  # (3, y, x) of the observed pixels in each spectrum, with the middle one
    place: Array  # (2,) int64, the pixel's y and x among those
    column_sums: Array  # (2, x, channel): the sums down the columns of the near and the wide square


class _Feature(NamedTuple):
    """A range of channels that is significant."""

    start: int
    stop: int
    core: float  # km/s, the middle of its most significant box
    snr: float  # of that box; 0 if nothing was found


@kernel
def scale_spectra(spectra: Array, rms: Array, weight: Array, observed: Array) -> None:
    """Turn spectra into signal-to-noise ratios in place, with 0 where they are blank.

    spectra: (pixel, channel) float32 K.
    rms: (pixel,) K.
    weight: (channel,) the line's sign over the relative noise.
    observed: (pixel,) filled with whether the spectrum has any value but 0.
    """
    for pixel in range(rms.size):
        spectrum = spectra[pixel]
        for c in range(spectrum.size):
            spectrum[c] = spectrum[c] * weight[c] if spectrum[c] == spectrum[c] else np.float32(0)
        # Without their sign, floats are ordered as their bits are, and a maximum of integers vectorises.
        bits = spectrum.view(np.int32)
        peak_bits = np.int32(0)
        for c in range(spectrum.size):
            peak_bits = max(peak_bits, np.int32(bits[c] & 0x7FFFFFFF))
        peak = np.int32(peak_bits).view(np.float32)
        measured_noise = rms[pixel] if rms[pixel] > 0 else 0.0
        noise = max(_NOISE_FLOOR * peak, measured_noise)
        observed[pixel] = peak_bits > 0
        scale = np.float32(1 / noise if peak_bits > 0 else 0.0)
        for c in range(spectrum.size):
            spectrum[c] *= scale


@inner
def _channel_after(axis: Array, velocity: float) -> int:
    """Return the first channel at or above a velocity, by bisection."""
    low = 0
    high = axis.size
    while low < high:
        middle = (low + high) // 2
        if axis[middle] < velocity:
            low = middle + 1
        else:
            high = middle
    return low


@inner
def _covered(axis: Array, reach: Array, group: int, low: float, high: float) -> tuple[int, int]:
    """Return (start, stop) of the channels that an interval of the source's velocity covers at one hyperfine group."""
    return _channel_after(axis, low + reach[group, _LOW]), _channel_after(axis, high + reach[group, _HIGH])


@formula
def _cover(pixel: _Pixel, start: int, stop: int) -> None:
    """Take these channels out of the search."""
    channels = pixel.uncovered[start:stop]
    for c in range(channels.size):
        channels[c] = 0


@formula
def _set_interval(intervals: Array, index: int, low: float, high: float) -> None:
    intervals[index, _LOW] = low
    intervals[index, _HIGH] = high


@formula
def _gap_before(intervals: Array, index: int) -> float:
    return intervals[index, _LOW] - intervals[index - 1, _HIGH]


@inner
def _merge_intervals(intervals: Array, count: int) -> int:
    """Merge the intervals that touch, and the two nearest if there are too many. Return how many are left."""
    while count > 1:
        nearest = 1
        for i in range(2, count):
            if _gap_before(intervals, i) < _gap_before(intervals, nearest):
                nearest = i
        if intervals[nearest, _LOW] > intervals[nearest - 1, _HIGH] and count <= INTERVALS:
            break
        intervals[nearest - 1, _HIGH] = max(intervals[nearest - 1, _HIGH], intervals[nearest, _HIGH])
        count -= 1
        for i in range(nearest, count):
            _set_interval(intervals, i, intervals[i + 1, _LOW], intervals[i + 1, _HIGH])
    return count


@inner
def _add_interval(search: WindowSearch, pixel: _Pixel, count: int, low: float, high: float) -> int:
    """Add an interval to the pixel's `count`, and cover its channels at each group. Return the new count."""
    for group in range(search.groups.centres.size):
        start, stop = _covered(search.axis, search.groups.reach, group, low, high)
        _cover(pixel, start, stop)
    intervals = pixel.intervals
    place = count
    while place and intervals[place - 1, _LOW] > low:
        _set_interval(intervals, place, intervals[place - 1, _LOW], intervals[place - 1, _HIGH])
        place -= 1
    _set_interval(intervals, place, low, high)
    return _merge_intervals(intervals, count + 1)


@inner
def _collapse(groups: GroupPattern, spectrum: Array, pixel: _Pixel) -> None:
    """Add each group's channels to those of the strongest, so that a satellite cannot pass for it."""
    channels = spectrum.size
    for c in range(channels):
        pixel.collapsed[c] = 0
    for group in range(groups.shifts.size):
        shift = groups.shifts[group]
        strength = groups.strengths[group]
        source = spectrum[max(shift, 0) :]
        wanted = pixel.uncovered[max(shift, 0) :]
        target = pixel.collapsed[max(-shift, 0) :]
        for c in range(channels - abs(shift)):
            target[c] += strength * source[c] * wanted[c]


@inner
def _next_feature(search: WindowSearch, pixel: _Pixel, which: int, level: float, by_groups: bool) -> _Feature:
    """Return the most significant feature among the uncovered channels of one of the three spectra.

    It is empty if none is above `level` sigma. `by_groups` searches for the whole hyperfine pattern.
    """
    spectrum = pixel.spectra[which]
    scale = 1 / pixel.noise[which]
    accumulate(spectrum, pixel.uncovered, scale, pixel.running)
    running = pixel.running
    noise = search.box_noise
    if by_groups and search.groups.shifts.size > 1:
        running = pixel.collapsed_running
        noise = search.groups.box_noise
        _collapse(search.groups, spectrum, pixel)
        accumulate(pixel.collapsed, pixel.uncovered, scale, running)
    start, stop, snr = best_box(running, noise, level)
    core = 0.5 * (search.edges[start] + search.edges[stop])
    if snr > 0:
        # A faint line is followed deeper.
        growth_level = min(max(snr / _GROWTH_CONTRAST, _LOWEST_GROWTH_LEVEL), _HIGHEST_GROWTH_LEVEL)
        # Noise that the pixel does not share cannot bias its sum, so less of the last step need be kept.
        is_independent = which == NEAR and search.inflation[_NEAR_SQUARE] < 2
        kept = 0.3 if is_independent else 1.0
        start, stop = grow(pixel.running, search.box_noise, start, stop, growth_level, kept)
    return _Feature(start, stop, core, snr)


@inner
def _source_interval(search: WindowSearch, feature: _Feature) -> tuple[float, float]:
    """Return the source's velocities behind a feature about the strongest group, in which others may be blended."""
    groups = search.groups
    low = search.edges[feature.start]
    high = search.edges[feature.stop]
    velocity = feature.core - groups.centres[0]
    first_group = groups.centres[0]
    last_group = groups.centres[0]
    for group in range(1, groups.centres.size):
        centre = groups.centres[group]
        if low < velocity + centre < high and groups.strengths[group] > _WEAKEST_BLENDED:
            first_group = min(first_group, centre)
            last_group = max(last_group, centre)
    if first_group == last_group:
        return low - first_group, high - last_group
    least_reach = (high - low) / 6
    return min(low - first_group, velocity - least_reach), max(high - last_group, velocity + least_reach)


@formula
def _sides_differ(one: tuple[float, float], other: tuple[float, float], noise: float, inflation: float) -> bool:
    """Return whether one of two sides, each a (sum, number of pixels), has significantly less signal than the other."""
    total, count = one
    other_total, other_count = other
    if not (count and other_count):
        return False
    mean = total / count
    other_mean = other_total / other_count
    error = noise * np.sqrt(inflation * (1 / count + 1 / other_count))
    is_much_less = min(mean, other_mean) < max(mean, other_mean) / _LOPSIDED_RATIO
    return is_much_less and abs(mean - other_mean) > _LOPSIDED_SIGMAS * error


@inner
def _is_lopsided(search: WindowSearch, pixel: _Pixel, start: int, stop: int) -> bool:
    """Return whether one side of the wide square lacks these channels' signal, as along a velocity gradient.

    Differences between sides do not depend on the noise in the middle.
    """
    radius = search.radii[_WIDE_SQUARE]
    observed = pixel.counts[OWN]
    row = pixel.place[0]
    column = pixel.place[1]
    # The sum of each side, and its number of pixels.
    left = right = below = above = (0.0, 0.0)
    for y in range(max(row - radius, 0), min(row + radius + 1, observed.shape[0])):
        for x in range(max(column - radius, 0), min(column + radius + 1, observed.shape[1])):
            total = sum_of(pixel.scores[y, x, start:stop])
            count = observed[y, x]
            if x < column:
                left = (left[0] + total, left[1] + count)
            elif x > column:
                right = (right[0] + total, right[1] + count)
            if y < row:
                below = (below[0] + total, below[1] + count)
            elif y > row:
                above = (above[0] + total, above[1] + count)
    noise = search.box_noise[stop - start]
    inflation = search.inflation[_WIDE_SQUARE]
    return _sides_differ(left, right, noise, inflation) or _sides_differ(below, above, noise, inflation)


@inner
def _add_wings(search: WindowSearch, pixel: _Pixel, count: int, feature: _Feature) -> int:
    """Add what the wide square shows beside a line that is already found, unless it belongs to other pixels.

    Return the new number of intervals.
    """
    uncovered = pixel.uncovered
    start = feature.start
    while start < feature.stop:
        stop = start
        while stop < feature.stop and uncovered[stop]:
            stop += 1
        before = max(start - 1, 0)
        after = min(stop, uncovered.size - 1)
        touches_line = uncovered[before] < search.window[before] or uncovered[after] < search.window[after]
        # Next to the line, there is no search to allow for.
        is_significant = touches_line or feature.snr > search.levels[WIDE]
        if stop > start and is_significant and not _is_lopsided(search, pixel, start, stop):
            offset = search.groups.centres[0]
            count = _add_interval(search, pixel, count, search.edges[start] - offset, search.edges[stop] - offset)
        start = stop + 1
    return count


@inner
def _start_from_guide(search: WindowSearch, pixel: _Pixel, guide: Array) -> int:
    """Begin a pixel's search with the intervals whose ends are in `guide`. Return their number."""
    for c in range(pixel.uncovered.size):
        pixel.uncovered[c] = search.window[c]
    count = 0
    for i in range(0, guide.size, 2):
        if guide[i] < guide[i + 1]:
            count = _add_interval(search, pixel, count, np.float64(guide[i]), np.float64(guide[i + 1]))
    return count


@inner
def _find_intervals(search: WindowSearch, pixel: _Pixel, guide: Array) -> int:
    """Fill the pixel's intervals, and return their number; 0 stands for the whole window."""
    count = _start_from_guide(search, pixel, guide)
    for which in range(3):
        if not pixel.noise[which] > 0:
            continue
        for_wings = which == WIDE and count > 0
        level = _WING_SIGMAS if for_wings else search.levels[which]
        for number in range(_MOST_FEATURES + 1):
            feature = _next_feature(search, pixel, which, level, True)
            if not feature.snr:
                break
            if number == _MOST_FEATURES:
                return count if for_wings else 0
            if for_wings:
                count = _add_wings(search, pixel, count, feature)
            else:
                low, high = _source_interval(search, feature)
                count = _add_interval(search, pixel, count, low, high)
            _cover(pixel, feature.start, feature.stop)
    return count


@inner
def _keep_near(search: WindowSearch, pixel: _Pixel, count: int, velocity: float) -> tuple[int, bool]:
    """Keep the intervals at a given velocity. Return their number, and whether one close by was dropped."""
    intervals = pixel.intervals
    kept = 0
    dropped = False
    for i in range(count):
        distance = max(intervals[i, _LOW] - velocity, velocity - intervals[i, _HIGH])
        if distance < search.tolerance:
            _set_interval(intervals, kept, intervals[i, _LOW], intervals[i, _HIGH])
            kept += 1
        elif distance < 2 * search.tolerance:
            dropped = True
    if not kept:
        _set_interval(intervals, 0, velocity - search.tolerance, velocity + search.tolerance)
        kept = 1
    return kept, dropped


@inner
def _leaves_out_signal(search: WindowSearch, pixel: _Pixel) -> bool:
    """Return whether the watched channels contain signal that is significant, and not negligible against the line."""
    spectrum = pixel.spectra[OWN]
    line = weighted_sum(spectrum, search.window)
    for c in range(spectrum.size):
        pixel.uncovered[c] = search.watched[c]
    outside = 0.0
    channels = 0.0
    for which in (NEAR, OWN):
        if not pixel.noise[which] > 0:
            continue
        for _ in range(_MOST_FEATURES):
            feature = _next_feature(search, pixel, which, search.levels[which], False)
            if feature.start == feature.stop:
                break
            uncovered = pixel.uncovered[feature.start : feature.stop]
            outside += weighted_sum(spectrum[feature.start : feature.stop], uncovered)
            channels += sum_of(uncovered)
            _cover(pixel, feature.start, feature.stop)
    return outside > max(_NOTABLE_SHARE * line, _NOTABLE_SIGMAS * search.box_noise[int(channels)])


@inner
def _fills_band(search: WindowSearch, spectrum: Array) -> bool:
    """Return whether the first and the last tenth of the band both show signal, as they would for a continuum."""
    tenth = spectrum.size // 10
    needed = max(_NOTABLE_SHARE / 2 * weighted_sum(spectrum, search.window), 3 * search.box_noise[tenth])
    return min(sum_of(spectrum[:tenth]), sum_of(spectrum[spectrum.size - tenth :])) > needed


@inner
def _is_cut_off(search: WindowSearch, pixel: _Pixel, start: int, width: int) -> bool:
    """Return whether these channels, at an end of the band, are significant and a large fraction of the line's peak."""
    spectrum = pixel.spectra[OWN]
    noise = search.box_noise[width]
    edge = sum_of(spectrum[start : start + width])
    is_seen = edge > _END_SIGMAS * noise
    if not is_seen and edge > noise:
        near_edge = sum_of(pixel.spectra[NEAR, start : start + width])
        is_seen = near_edge > _END_SIGMAS * noise * pixel.noise[NEAR] > 0
    if not is_seen:
        return False
    peak = 0.0
    for c in range(spectrum.size - width + 1):
        peak = max(peak, sum_of(spectrum[c : c + width]))
    return edge > _CUT_OFF * peak


@inner
def _overflows(search: WindowSearch, pixel: _Pixel) -> bool:
    """Return whether signal runs off the band: strongly at one end, or at both."""
    at_low_end, at_high_end = search.band_ends
    if at_low_end and at_high_end and _fills_band(search, pixel.spectra[OWN]):
        return True
    channels = pixel.uncovered.size
    width = min(_END_CHANNELS, channels)
    if at_low_end and _is_cut_off(search, pixel, 0, width):
        return True
    return bool(at_high_end) and _is_cut_off(search, pixel, channels - width, width)


def find_windows(
    search: WindowSearch,
    scores: Array,
    counts: Array,
    corner: tuple[int, int],
    guides: Array,
    velocities: Array,
    windows: Array,
) -> None:
    """Find the window of each pixel in a block, and flag those that leave out signal.

    scores: (y, x, channel) from `scale_spectra`, with a margin of pixels around the block.
    counts: (3, y, x) of observed pixels in the near square, at the pixel, and in the wide square.
    corner: (y, x) of the block's first pixel in those two arrays. The others cover the block alone.
    guides: (y, x, end) km/s, intervals to start from.
    velocities: (y, x) km/s where to look, or NaN.
    windows: (y, x, LEFT_OUT + 1), NaN on entry; filled with the intervals in km/s, and the flag.
    """
    channels = scores.shape[2]
    pixel = _Pixel(
        spectra=np.zeros((3, channels), np.float32),
        noise=np.ones(3),
        uncovered=np.zeros(channels, np.float32),
        collapsed=np.zeros(channels, np.float32),
        running=np.zeros(channels + 1, np.int32),
        collapsed_running=np.zeros(channels + 1, np.int32),
        intervals=np.zeros((INTERVALS + 1, 2)),
        scores=scores,
        counts=counts,
        place=np.zeros(2, np.int64),
        column_sums=np.zeros((2, *scores.shape[1:]), np.float32),
    )
    _find_windows(search, pixel, corner, guides, velocities, windows)


@inner
def _load_spectra(search: WindowSearch, pixel: _Pixel, y: int, x: int) -> None:
    """Fill the three spectra of the pixel at (y, x) and their noise, from the column sums about its row."""
    middle = pixel.scores[y, x]
    for square in range(2):
        which = NEAR if square == _NEAR_SQUARE else WIDE
        radius = search.radii[square]
        total = pixel.spectra[which]
        sum_of_rows(pixel.column_sums[square], x - radius, x + radius + 1, total)
        for c in range(middle.size):
            total[c] -= middle[c]
        others = float(pixel.counts[which, y, x] - 1)
        pixel.noise[which] = np.sqrt(others * min(search.inflation[square], others))
    spectrum = pixel.spectra[OWN]
    for c in range(middle.size):
        spectrum[c] = middle[c]
    pixel.place[0] = y
    pixel.place[1] = x


@kernel
def _find_windows(
    search: WindowSearch, pixel: _Pixel, corner: tuple[int, int], guides: Array, velocities: Array, windows: Array
) -> None:
    height, width, channels = pixel.scores.shape
    rows = pixel.scores.reshape(height, width * channels)
    is_watching = sum_of(search.watched) > 0
    for j in range(windows.shape[0]):
        y = corner[0] + j
        for square in range(2):
            radius = search.radii[square]
            sum_of_rows(rows, y - radius, y + radius + 1, pixel.column_sums[square].reshape(width * channels))
        for i in range(windows.shape[1]):
            x = corner[1] + i
            if not pixel.counts[OWN, y, x]:
                continue
            _load_spectra(search, pixel, y, x)
            count = _find_intervals(search, pixel, guides[j, i])
            dropped = False
            if not np.isnan(velocities[j, i]):
                count, dropped = _keep_near(search, pixel, count, velocities[j, i])
            window = windows[j, i]
            for k in range(count):
                window[2 * k] = pixel.intervals[k, _LOW]
                window[2 * k + 1] = pixel.intervals[k, _HIGH]
            window[LEFT_OUT] = (
                dropped or _overflows(search, pixel) or (is_watching and _leaves_out_signal(search, pixel))
            )


@kernel
def choose_channels(axis: Array, reach: Array, windows: Array, chosen: Array) -> None:
    """Mark the channels that lie in each pixel's window.

    axis: (channel,) km/s.
    reach: `GroupPattern.reach`.
    windows: (end, pixel) km/s.
    chosen: (channel, pixel) bool, false on entry.
    """
    for k in range(0, LEFT_OUT, 2):
        lows = windows[k]
        highs = windows[k + 1]
        lowest = np.inf
        highest = -np.inf
        for x in range(lows.size):
            if lows[x] < highs[x]:
                lowest = min(lowest, lows[x])
                highest = max(highest, highs[x])
        if not lowest < highest:
            continue
        for group in range(reach.shape[0]):
            start, stop = _covered(axis, reach, group, lowest, highest)
            for c in range(max(start - 1, 0), min(stop + 1, axis.size)):
                highest_low = np.float32(axis[c] - reach[group, _LOW])
                lowest_high = np.float32(axis[c] - reach[group, _HIGH])
                row = chosen[c]
                for x in range(lows.size):
                    row[x] |= (lows[x] <= highest_low) & (lowest_high < highs[x])
