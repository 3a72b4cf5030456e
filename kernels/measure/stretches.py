"""A search for the ranges of channels that contain a line: a boxcar filter at widths that double, grown into the wings.

If a range keeps the step at which its growth stopped, Wald's identity makes its sum free of bias from the noise that
steered the growth.
"""

import numpy as np

from ..jit import Array, formula, inner

# Running sums are integers in units of 1/STEPS sigma: their maximum vectorises, and they lose nothing to rounding.
STEPS = 32
# A sample is clipped at 2000 sigma, so that the sum over a box fits in 32 bits.
_BRIGHTEST = np.float32(2000 * STEPS)
_LARGEST_SUM = 2**30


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
