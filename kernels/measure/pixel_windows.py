"""A window for each pixel: the velocities at which it or its neighbours show the line.

Three spectra are searched in turn with a boxcar filter: the sum of the nearest pixels, the pixel's own, and the sum of
a wider square. The sums leave out the pixel itself. Each adds only what the earlier ones have not covered.

A channel is left out only if it is consistent with noise of either sign. Sidelobes then cancel in a sum over the map,
as they do in a plain sum of the cube. Absorption against a continuum is no sidelobe, and is left out.
"""

from typing import NamedTuple

import numpy as np

from ..jit import Array, Record, formula, inner, kernel
from ..numerics.algebra import sum_of, weighted_sum
from .intervals import ENDS, HIGH, INTERVALS, LOW, GroupPattern, covered_channels, insert_interval, keep_near
from .neighbours import sum_of_rows
from .stretches import accumulate, best_box, grow

# After the ends of its intervals, a pixel's row of the table has 1 if they leave out signal, and the depth of its dips.
LEFT_OUT = ENDS
DIPS = ENDS + 1
ROWS = ENDS + 2
# The three spectra, in the order of the search.
NEAR, OWN, WIDE = range(3)
# The two squares, in the arrays that have only those.
_NEAR_SQUARE, _WIDE_SQUARE = range(2)

# A spectrum with more features than this is too crowded to have a window of its own.
_MOST_FEATURES = 2 * INTERVALS
# A feature is followed into its wings while each step has this share of its signal-to-noise ratio, so that a faint one
# loses no more of its flux than a bright one. No step needs more than this many sigma.
_GROWTH_SHARE = 0.07
_GROWTH_SIGMAS = 1.5
# The step that ends the growth is kept, or its noise would bias W. Noise that the pixel does not share cannot do that,
# and then this share of the step is enough for the rest of the wing.
_KEPT_STEP = 0.3
# Of the strongest hyperfine group: a weaker one does not widen a feature.
_WEAKEST_BLENDED = 0.1
# Signal belongs to other pixels if one side of the wide square has this many times less of it than the opposite side.
_LOPSIDED_RATIO = 4
# Signal that a window leaves out earns a flag if it is this share of the line.
_NOTABLE_SHARE = 0.05
# In sigma: once a search has found signal, a smaller part or difference of it is ignored.
_NOTABLE_SIGMAS = 1.5
# This share of a window, at an end of the band, stands for what lies beyond. For a Gaussian they are about equal.
_END_SHARE = 0.08


class WindowSearch(Record):
    """The settings of the search, which all pixels share."""

    axis: Array  # (channel,) km/s
    edges: Array  # (channel + 1,) km/s
    window: Array  # (channel,) float32: 1 where the line may be
    watched: Array  # (channel,) float32: 1 where signal earns a flag
    absorbing: Array  # (channel,) float32: 1 where a dip is no sidelobe
    groups: GroupPattern
    box_noise: Array  # (width,) of a sum of channels, in units of one channel's
    radii: tuple[int, int]  # of the near and the wide square, in pixels
    inflation: tuple[float, float]  # of their sums' variance, by correlated noise
    levels: tuple[float, float, float]  # the signal-to-noise ratio of a line in each of the three spectra
    known_level: float  # the same for signal in a known place: beside the line, or at an end of the band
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
    despiked: Array  # the same without spikes, for the sums
    counts: Array  # (3, y, x) of the observed pixels in each spectrum, with the middle one
    place: Array  # (2,) int64, the pixel's y and x among those
    column_sums: Array  # (2, x, channel): the sums down the columns of the near and the wide square


class _Feature(NamedTuple):
    """A range of channels that is significant."""

    start: int
    stop: int
    core: float  # km/s, the middle of its most significant box
    snr: float  # of that box; 0 if nothing was found


@formula
def _cover(pixel: _Pixel, start: int, stop: int) -> None:
    """Take these channels out of the search."""
    channels = pixel.uncovered[start:stop]
    for c in range(channels.size):
        channels[c] = 0


@inner
def _add_interval(search: WindowSearch, pixel: _Pixel, count: int, low: float, high: float) -> int:
    """Add an interval to the pixel's `count`, and cover its channels at each group. Return the new count."""
    for group in range(search.groups.centres.size):
        start, stop = covered_channels(search.axis, search.groups.reach, group, low, high)
        _cover(pixel, start, stop)
    return insert_interval(pixel.intervals, count, low, high)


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
def _next_feature(
    search: WindowSearch, pixel: _Pixel, which: int, sign: float, level: float, by_groups: bool
) -> _Feature:
    """Return the most significant feature of this sign among the uncovered channels of one of the three spectra.

    It is empty if none is above `level` sigma. `by_groups` searches for the whole hyperfine pattern.
    """
    if not pixel.noise[which] > 0:
        return _Feature(0, 0, 0.0, 0.0)
    spectrum = pixel.spectra[which]
    scale = sign / pixel.noise[which]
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
        growth_level = min(_GROWTH_SHARE * snr, _GROWTH_SIGMAS)
        is_independent = which == NEAR and search.inflation[_NEAR_SQUARE] < 2
        kept = _KEPT_STEP if is_independent else 1.0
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
def _sides_differ(one: tuple[float, float], other: tuple[float, float], noise: float) -> bool:
    """Return whether one of two sides has much less wing for its peak. Each has the sums of both, and this noise."""
    wing, peak = one
    other_wing, other_peak = other
    if not (peak > 0 and other_peak > 0):
        return False
    ratio = wing / peak
    other_ratio = other_wing / other_peak
    is_much_less = min(ratio, other_ratio) < max(ratio, other_ratio) / _LOPSIDED_RATIO
    return is_much_less and abs(ratio - other_ratio) > _NOTABLE_SIGMAS * np.hypot(noise / peak, noise / other_peak)


@inner
def _is_lopsided(search: WindowSearch, pixel: _Pixel, start: int, stop: int, peak_channel: int) -> bool:
    """Return whether these channels' signal lies more to one side of the wide square than the line's peak does.

    It then belongs to other pixels, as along a velocity gradient. The test does not depend on the noise in the middle.
    """
    radius = search.radii[_WIDE_SQUARE]
    height, width, _ = pixel.despiked.shape
    row = pixel.place[0]
    column = pixel.place[1]
    left = right = below = above = (0.0, 0.0)
    for y in range(max(row - radius, 0), min(row + radius + 1, height)):
        for x in range(max(column - radius, 0), min(column + radius + 1, width)):
            wing = sum_of(pixel.despiked[y, x, start:stop])
            peak = pixel.despiked[y, x, peak_channel]
            if x < column:
                left = (left[0] + wing, left[1] + peak)
            elif x > column:
                right = (right[0] + wing, right[1] + peak)
            if y < row:
                below = (below[0] + wing, below[1] + peak)
            elif y > row:
                above = (above[0] + wing, above[1] + peak)
    noise = pixel.noise[WIDE] * search.box_noise[stop - start] / np.sqrt(2)
    return _sides_differ(left, right, noise) or _sides_differ(below, above, noise)


@inner
def _peak_channel(spectrum: Array) -> int:
    peak_channel = 0
    for c in range(spectrum.size):
        if spectrum[c] > spectrum[peak_channel]:
            peak_channel = c
    return peak_channel


@inner
def _add_wing(search: WindowSearch, pixel: _Pixel, count: int, feature: _Feature, stands_alone: bool) -> int:
    """Add the uncovered parts of a faint feature, unless they belong to other pixels. Return the new count.

    Only a feature that `stands_alone`, above the threshold of a search, need not touch the line.
    """
    uncovered = pixel.uncovered
    peak_channel = _peak_channel(pixel.spectra[NEAR])
    start = feature.start
    while start < feature.stop:
        stop = start
        while stop < feature.stop and uncovered[stop]:
            stop += 1
        before = max(start - 1, 0)
        after = min(stop, uncovered.size - 1)
        touches_line = uncovered[before] < search.window[before] or uncovered[after] < search.window[after]
        is_significant = touches_line or stands_alone
        if stop > start and is_significant and not _is_lopsided(search, pixel, start, stop, peak_channel):
            offset = search.groups.centres[0]
            count = _add_interval(search, pixel, count, search.edges[start] - offset, search.edges[stop] - offset)
        start = stop + 1
    return count


@inner
def _add_wings(search: WindowSearch, pixel: _Pixel, count: int) -> int:
    """Add the faint signal that the wide square, or a lone spectrum, shows about the line. Return the new count."""
    widest = WIDE if pixel.noise[WIDE] > 0 else OWN
    for _ in range(_MOST_FEATURES):
        feature = _next_feature(search, pixel, widest, 1.0, search.known_level, True)
        if not feature.snr:
            break
        count = _add_wing(search, pixel, count, feature, feature.snr > search.levels[widest])
        _cover(pixel, feature.start, feature.stop)
    return count


@inner
def _take(pixel: _Pixel, feature: _Feature) -> tuple[float, float]:
    """Cover a feature. Return the sum of the pixel's own spectrum in the channels that this adds, and their number."""
    uncovered = pixel.uncovered[feature.start : feature.stop]
    total = weighted_sum(pixel.spectra[OWN, feature.start : feature.stop], uncovered)
    channels = sum_of(uncovered)
    _cover(pixel, feature.start, feature.stop)
    return total, channels


@inner
def _add_features(search: WindowSearch, pixel: _Pixel, count: int, which: int) -> int:
    """Add all features of one of the three spectra, or the whole window if they are too many. Return the new count."""
    for _ in range(_MOST_FEATURES):
        feature = _next_feature(search, pixel, which, 1.0, search.levels[which], True)
        if not feature.snr:
            return count
        _cover(pixel, feature.start, feature.stop)
        low, high = _source_interval(search, feature)
        count = _add_interval(search, pixel, count, low, high)
    return _add_interval(search, pixel, count, -np.inf, np.inf)


@inner
def _add_dips(search: WindowSearch, pixel: _Pixel, count: int, continuum: float) -> tuple[int, float]:
    """Add the dips that the nearest pixels share, as they do sidelobes and bowls, which are at least a beam wide.

    A dip that is no deeper than the `continuum`, in sigma, or that is in the `absorbing` channels, stays out. Return
    the new number of intervals, and the sum of the pixel's own spectrum in the added dips.
    """
    total = 0.0
    neighbours = pixel.counts[NEAR, pixel.place[0], pixel.place[1]] - 1
    for _ in range(_MOST_FEATURES):
        feature = _next_feature(search, pixel, NEAR, -1.0, search.levels[NEAR], True)
        if not feature.snr:
            return count, total
        part = slice(feature.start, feature.stop)
        depth = -weighted_sum(pixel.spectra[NEAR, part], pixel.uncovered[part])
        absorbing = weighted_sum(search.absorbing[part], pixel.uncovered[part])
        own, channels = _take(pixel, feature)
        if 2 * absorbing > channels or (continuum > 0 and depth <= continuum * neighbours * channels):
            continue
        total += own
        low, high = _source_interval(search, feature)
        count = _add_interval(search, pixel, count, low, high)
    return _add_interval(search, pixel, count, -np.inf, np.inf), total


@inner
def _find_intervals(
    search: WindowSearch, pixel: _Pixel, guide: Array, with_dips: bool, continuum: float
) -> tuple[int, float]:
    """Fill the pixel's intervals, starting from the ends in `guide`.

    Return their number, where 0 stands for the whole window, and the depth of the dips in them in sigma times channels.
    """
    for c in range(pixel.uncovered.size):
        pixel.uncovered[c] = search.window[c]
    count = 0
    for i in range(0, guide.size, 2):
        if guide[i] < guide[i + 1]:
            count = _add_interval(search, pixel, count, np.float64(guide[i]), np.float64(guide[i + 1]))
    count = _add_features(search, pixel, count, NEAR)
    count = _add_features(search, pixel, count, OWN)
    is_faint = count == 0
    if is_faint:
        count = _add_features(search, pixel, count, WIDE)
    dips = 0.0
    if count and with_dips:
        count, dips = _add_dips(search, pixel, count, continuum)
    if not is_faint:
        count = _add_wings(search, pixel, count)
    if count and np.isinf(pixel.intervals[0, LOW]):
        count = 0
    return count, max(-dips, 0.0)


@inner
def _at_band_ends(search: WindowSearch, pixel: _Pixel) -> tuple[float, float]:
    """Return the pixel's signal at those ends of the band that cut it off, and the number of channels in that sum."""
    at_low_end, at_high_end = search.band_ends
    total = 0.0
    channels = 0.0
    if not (at_low_end or at_high_end):
        return total, channels
    width = int(_END_SHARE * (sum_of(search.window) - sum_of(pixel.uncovered))) + 1
    needed = search.known_level * search.box_noise[width]
    for is_cut, start in ((at_low_end, 0), (at_high_end, search.window.size - width)):
        own = sum_of(pixel.spectra[OWN, start : start + width])
        near = sum_of(pixel.spectra[NEAR, start : start + width])
        if is_cut and (own > needed or near > needed * pixel.noise[NEAR] > 0):
            total += own
            channels += width
    return total, channels


@inner
def _leaves_out_signal(search: WindowSearch, pixel: _Pixel, is_watching: bool) -> bool:
    """Return whether notable signal runs off the band, or lies in the watched channels."""
    outside, channels = _at_band_ends(search, pixel)
    if is_watching:
        for c in range(pixel.uncovered.size):
            pixel.uncovered[c] = search.watched[c]
        for which in (NEAR, OWN):
            for _ in range(_MOST_FEATURES):
                feature = _next_feature(search, pixel, which, 1.0, search.levels[which], False)
                if not feature.snr:
                    break
                total, width = _take(pixel, feature)
                outside += total
                channels += width
    if not outside > _NOTABLE_SIGMAS * search.box_noise[min(int(channels), search.window.size)]:
        return False
    return outside > _NOTABLE_SHARE * weighted_sum(pixel.spectra[OWN], search.window)


def find_windows(
    search: WindowSearch,
    scores: Array,
    despiked: Array,
    counts: Array,
    corner: tuple[int, int],
    guides: Array,
    velocities: Array,
    continua: Array,
    windows: Array,
) -> None:
    """Find the window of each pixel in a block, and flag those that leave out signal.

    scores, despiked: (y, x, channel) from `scale_spectra`, with a margin of pixels around the block.
    counts: (3, y, x) of observed pixels in the near square, at the pixel, and in the wide square.
    corner: (y, x) of the block's first pixel in those three arrays. The others cover the block alone.
    guides: (y, x, end) km/s, intervals to start from.
    velocities: (y, x) km/s where to look, or NaN.
    continua: (y, x) in sigma, the continuum that was taken out.
    windows: (y, x, ROWS), NaN on entry; filled with the intervals in km/s, the flag, and the dips in sigma channels.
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
        despiked=despiked,
        counts=counts,
        place=np.zeros(2, np.int64),
        column_sums=np.zeros((2, *scores.shape[1:]), np.float32),
    )
    _find_windows(search, pixel, corner, guides, velocities, continua, windows)


@inner
def _load_spectra(search: WindowSearch, pixel: _Pixel, y: int, x: int) -> None:
    """Fill the three spectra of the pixel at (y, x) and their noise, from the column sums about its row."""
    middle = pixel.despiked[y, x]
    for square in range(2):
        which = NEAR if square == _NEAR_SQUARE else WIDE
        radius = search.radii[square]
        total = pixel.spectra[which]
        sum_of_rows(pixel.column_sums[square], x - radius, x + radius + 1, total)
        for c in range(middle.size):
            total[c] -= middle[c]
        others = float(pixel.counts[which, y, x] - 1)
        pixel.noise[which] = np.sqrt(others * min(search.inflation[square], others))
    own = pixel.scores[y, x]
    spectrum = pixel.spectra[OWN]
    for c in range(middle.size):
        spectrum[c] = own[c]
    pixel.place[0] = y
    pixel.place[1] = x


@kernel
def _find_windows(
    search: WindowSearch,
    pixel: _Pixel,
    corner: tuple[int, int],
    guides: Array,
    velocities: Array,
    continua: Array,
    windows: Array,
) -> None:
    height, width, channels = pixel.scores.shape
    rows = pixel.despiked.reshape(height, width * channels)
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
            velocity = velocities[j, i]
            count, dips = _find_intervals(search, pixel, guides[j, i], np.isnan(velocity), continua[j, i])
            dropped = False
            if not np.isnan(velocity):
                count, dropped = keep_near(pixel.intervals, count, velocity, search.tolerance)
            window = windows[j, i]
            for k in range(count):
                window[2 * k] = pixel.intervals[k, LOW]
                window[2 * k + 1] = pixel.intervals[k, HIGH]
            window[LEFT_OUT] = dropped or _leaves_out_signal(search, pixel, is_watching)
            window[DIPS] = dips
