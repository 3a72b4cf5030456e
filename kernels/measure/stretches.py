"""A search for the ranges of channels that contain a line: a boxcar filter at widths that double, grown into the wings.

If a range keeps the step at which its growth stopped, Wald's identity makes its sum free of bias from the noise that
steered the growth.
"""

import numpy as np

from ..jit import Array, Record, formula, inner

# Running sums are integers in units of 1/STEPS sigma: their maximum vectorises, and they lose nothing to rounding.
STEPS = 32
# A sample is clipped at 2000 sigma, so that the sum over a box fits in 32 bits.
_BRIGHTEST = np.float32(2000 * STEPS)
_LARGEST_SUM = 2**30
# A mark is a signal-to-noise ratio that fits in eight bits.
_HIGHEST_MARK = 127.0


@inner
def accumulate(values: Array, wanted: Array, scale: float, running: Array) -> None:
    """Fill `running` with the running sum of values * wanted * scale, in units of 1/STEPS.

    The sum may wrap around; its differences are still right.

    values: (channel,) float32.
    wanted: (channel,) float32, 1 or 0.
    running: (channel + 1,) int32; the first is 0.
    """
    factor = np.float32(scale * STEPS)
    sums = running[1:]
    for c in range(values.size):
        clipped = min(max(values[c] * wanted[c] * factor, -_BRIGHTEST), _BRIGHTEST)
        sums[c] = np.int32(np.rint(clipped))
    total = np.int32(0)
    running[0] = total
    # Four channels go at once, which shortens the chain of additions that wait for each other.
    for quartet in range(values.size // 4):
        c = 4 * quartet
        first = sums[c]
        third = sums[c + 2]
        first_pair = np.int32(first + sums[c + 1])
        second_pair = np.int32(third + sums[c + 3])
        sums[c] = total + first
        sums[c + 1] = total + first_pair
        sums[c + 2] = total + first_pair + third
        total = np.int32(total + (first_pair + second_pair))
        sums[c + 3] = total
    for c in range(4 * (values.size // 4), values.size):
        total = np.int32(total + sums[c])
        sums[c] = total


@inner
def box_sum(running: Array, start: int, stop: int) -> float:
    """Return the sum of channels start:stop, in units of one channel's noise, from a running sum of `accumulate`."""
    return np.int32(running[stop] - running[start]) / STEPS


@formula
def largest_step(before: Array, after: Array, count: int) -> np.int32:
    """Return the largest of the first `count` differences after - before, or 0 if none is positive."""
    highest = np.int32(0)
    for i in range(count):
        highest = max(highest, np.int32(after[i] - before[i]))
    return highest


@inner
def best_box(running: Array, noise: Array, level: float) -> tuple[int, int, float]:
    """Return (start, stop, signal-to-noise ratio) of the most significant box; all 0 if none is above `level`.

    running: (channel + 1,) from `accumulate`.
    noise: (width,) the standard deviation of a box's sum, in units of one channel's.
    """
    best_snr = level
    best_sum = np.int32(0)
    best_width = 0
    highest = np.int32(_LARGEST_SUM)
    width = 1
    while width < running.size:
        needed = best_snr * STEPS * noise[width]
        # No box exceeds twice the highest of half its width, which often spares the search.
        highest = np.int32(min(2 * int(highest), _LARGEST_SUM))
        if highest > needed:
            highest = largest_step(running, running[width:], running.size - width)
        if highest > needed:
            best_snr = highest / (STEPS * noise[width])
            best_sum = highest
            best_width = width
        width *= 2
    if best_width:
        for start in range(running.size - best_width):
            if np.int32(running[start + best_width] - running[start]) == best_sum:
                return start, start + best_width, best_snr
    return 0, 0, 0.0


@inner
def grow(running: Array, noise: Array, start: int, stop: int, level: float, kept: float) -> tuple[int, int]:
    """Return (start, stop) of a box, widened on each side while the next eighth of its width is significant.

    running, noise: as for `best_box`.
    level: the signal-to-noise ratio that a step needs; negative for a line in absorption.
    kept: the fraction of the last, insignificant step that stays in the box.
    """
    sign = 1.0 if level > 0 else -1.0
    needed = abs(level)
    channels = running.size - 1
    grows_left = start > 0
    grows_right = stop < channels
    while grows_left or grows_right:
        step = (stop - start + 10) // 8
        last_step = int(kept * step + 0.5)
        if grows_left:
            end = max(start - step, 0)
            grows_left = end > 0 and sign * box_sum(running, end, start) > needed * noise[start - end]
            if grows_left or end == 0:
                start = end
            else:
                start -= last_step
        if grows_right:
            end = min(stop + step, channels)
            grows_right = end < channels and sign * box_sum(running, stop, end) > needed * noise[end - stop]
            if grows_right or end == channels:
                stop = end
            else:
                stop += last_step
    return start, stop


@formula
def as_mark(sigmas: float) -> float:
    """Return a signal-to-noise ratio, clipped to what a mark can store."""
    return min(max(sigmas, -_HIGHEST_MARK), _HIGHEST_MARK)


class BoxSearch(Record):
    """The settings of `mark_stretches`."""

    noise: Array  # (width,) the standard deviation of a box's sum, in units of one channel's
    levels: Array  # (channel + 1,) the signal-to-noise ratio of a line, once that many channels are marked
    widest: int  # channels in a box
    both_signs: bool  # whether lines in absorption count too
    wing_level: float  # the `level` of `grow`
    kept: float  # and its `kept`
    margin: float  # the fraction of a line's width that is marked on each side of it
    padding: int  # and the channels that are marked beyond that


@inner
def _mark_boxes(
    search: BoxSearch, values: Array, sigma: float, width: int, level: float, free: Array, running: Array, marks: Array
) -> tuple[int, float]:
    """Mark the lines that boxes of one width find. Return the number of channels, and the highest significance."""
    limit = np.int64(level * search.noise[width] * STEPS)
    shifted = running[width:]
    if max(largest_step(running, shifted, shifted.size), largest_step(shifted, running, shifted.size)) <= limit:
        return 0, 0.0
    marked = 0
    significance = 0.0
    start = 0
    while start + width <= values.size:
        total = np.int32(running[start + width] - running[start])
        if (abs(total) if search.both_signs else total) <= limit:
            start += (width + 3) // 4
            continue
        sign = 1.0 if total > 0 else -1.0
        first, stop = grow(running, search.noise, start, start + width, sign * search.wing_level, search.kept)
        significance = max(significance, level, sign * box_sum(running, first, stop) / search.noise[stop - first])
        pad = int(search.margin * (stop - first)) + search.padding
        for c in range(max(first - pad, 0), min(stop + pad, values.size)):
            if free[c]:
                free[c] = 0
                marks[c] = sign * max(sign * as_mark(values[c] / sigma), 1.0)
                marked += 1
        start = stop + pad
    return marked, significance


@inner
def mark_stretches(search: BoxSearch, values: Array, sigma: float, free: Array, running: Array, marks: Array) -> float:
    """Mark all lines of a spectrum, and return the signal-to-noise ratio of the most significant, or 0.

    Narrow lines come first, and are blanked before the search for wider ones, so that a forest keeps its gaps.

    values: (channel,) float32, with the noise `sigma`.
    free: (channel,) float32, 1 in the channels to search. It is set to 0 in the lines.
    running: (channel + 1,) int32 scratch.
    marks: (channel,) int8, filled with the signal-to-noise ratio in each line, at least 1, with the line's sign.
    """
    for c in range(marks.size):
        marks[c] = 0
    marked = 0
    highest = 0.0
    sum_is_stale = True
    width = 1
    while width <= search.widest:
        if sum_is_stale:
            accumulate(values, free, 1 / sigma, running)
        added, significance = _mark_boxes(search, values, sigma, width, search.levels[marked], free, running, marks)
        sum_is_stale = added > 0
        marked += added
        highest = max(highest, significance)
        width *= 2
    return highest
