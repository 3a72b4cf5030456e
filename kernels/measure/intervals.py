"""A pixel's window as a few intervals of the source's velocity, which apply at every hyperfine group, seen or not."""

import numpy as np

from ..jit import Array, Record, formula, inner, kernel
from ..numerics.correlation import box_noise

# A window has at most this many intervals. In a table, each has its low and its high end, NaN where unused.
INTERVALS = 6
ENDS = 2 * INTERVALS
LOW, HIGH = range(2)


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
def covered_channels(axis: Array, reach: Array, group: int, low: float, high: float) -> tuple[int, int]:
    """Return (start, stop) of the channels that an interval of the source's velocity covers at one hyperfine group."""
    return _channel_after(axis, low + reach[group, LOW]), _channel_after(axis, high + reach[group, HIGH])


@formula
def _set_interval(intervals: Array, index: int, low: float, high: float) -> None:
    intervals[index, LOW] = low
    intervals[index, HIGH] = high


@formula
def _gap_before(intervals: Array, index: int) -> float:
    return intervals[index, LOW] - intervals[index - 1, HIGH]


@inner
def _merge_intervals(intervals: Array, count: int) -> int:
    """Merge the intervals that touch, and the two nearest if there are too many. Return how many are left."""
    while count > 1:
        nearest = 1
        for i in range(2, count):
            if _gap_before(intervals, i) < _gap_before(intervals, nearest):
                nearest = i
        if intervals[nearest, LOW] > intervals[nearest - 1, HIGH] and count <= INTERVALS:
            break
        intervals[nearest - 1, HIGH] = max(intervals[nearest - 1, HIGH], intervals[nearest, HIGH])
        count -= 1
        for i in range(nearest, count):
            _set_interval(intervals, i, intervals[i + 1, LOW], intervals[i + 1, HIGH])
    return count


@inner
def insert_interval(intervals: Array, count: int, low: float, high: float) -> int:
    """Insert an interval among the first `count` of `intervals` (INTERVALS + 1, 2), in order. Return the new count."""
    place = count
    while place and intervals[place - 1, LOW] > low:
        _set_interval(intervals, place, intervals[place - 1, LOW], intervals[place - 1, HIGH])
        place -= 1
    _set_interval(intervals, place, low, high)
    return _merge_intervals(intervals, count + 1)


@inner
def keep_near(intervals: Array, count: int, velocity: float, tolerance: float) -> tuple[int, bool]:
    """Keep the intervals within `tolerance` of a velocity, both in km/s, or else take that range.

    Return their number, and whether one within twice the tolerance was dropped.
    """
    kept = 0
    dropped = False
    for i in range(count):
        distance = max(intervals[i, LOW] - velocity, velocity - intervals[i, HIGH])
        if distance < tolerance:
            _set_interval(intervals, kept, intervals[i, LOW], intervals[i, HIGH])
            kept += 1
        elif distance < 2 * tolerance:
            dropped = True
    if not kept:
        _set_interval(intervals, 0, velocity - tolerance, velocity + tolerance)
        kept = 1
    return kept, dropped


@kernel
def choose_channels(axis: Array, reach: Array, windows: Array, chosen: Array) -> None:
    """Mark the channels that lie in each pixel's window.

    axis: (channel,) km/s.
    reach: `GroupPattern.reach`.
    windows: (end, pixel) km/s.
    chosen: (channel, pixel) bool, false on entry.
    """
    for k in range(0, ENDS, 2):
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
            start, stop = covered_channels(axis, reach, group, lowest, highest)
            for c in range(max(start - 1, 0), min(stop + 1, axis.size)):
                highest_low = np.float32(axis[c] - reach[group, LOW])
                lowest_high = np.float32(axis[c] - reach[group, HIGH])
                row = chosen[c]
                for x in range(lows.size):
                    row[x] |= (lows[x] <= highest_low) & (lowest_high < highs[x])
