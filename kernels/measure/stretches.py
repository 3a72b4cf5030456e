"""Finding the stretches of a spectrum that hold a line: the best of boxes that double in width, grown into the wings.

If a stretch keeps the step at which its growth stopped, Wald's identity makes its sum free of bias from the noise that
steered the growth.
"""

import numpy as np

from ..jit import Array, formula, inner

# Running sums are integers in units of 1/STEPS sigma: their maximum vectorises, and they lose nothing to rounding.
STEPS = 32
_BRIGHTEST = np.float32(2000 * STEPS)


@inner
def accumulate(values: Array, wanted: Array, scale: float, running: Array) -> None:
    """running (channel + 1,) int32: the running sum of values * wanted * scale. It may wrap; its differences hold."""
    factor = np.float32(scale * STEPS)
    after = running[1:]
    for c in range(values.size):
        after[c] = np.int32(np.rint(min(max(values[c] * wanted[c] * factor, -_BRIGHTEST), _BRIGHTEST)))
    total = running[0] = np.int32(0)
    for four in range(values.size // 4):
        c = 4 * four
        first, third = after[c], after[c + 2]
        half, other_half = np.int32(first + after[c + 1]), np.int32(third + after[c + 3])
        after[c], after[c + 1], after[c + 2] = total + first, total + half, total + half + third
        total = after[c + 3] = np.int32(total + (half + other_half))
    for c in range(values.size & ~3, values.size):
        total = after[c] = np.int32(total + after[c])


@inner
def box_sum(running: Array, start: int, stop: int) -> float:
    """In sigma."""
    return np.int32(running[stop] - running[start]) / STEPS


@formula
def largest_step(before: Array, after: Array, count: int) -> np.int32:
    """The largest of the first `count` differences, or 0."""
    highest = np.int32(0)
    for i in range(count):
        highest = max(highest, np.int32(after[i] - before[i]))
    return highest


@inner
def best_box(running: Array, noise: Array, level: float) -> tuple[int, int, float]:
    """(start, stop, signal-to-noise ratio) of the most significant box; all 0 if none is above the level.

    noise: (width,) of a box's sum.
    """
    best, best_sum, best_width, width, highest = level, np.int32(0), 0, 1, np.int32(2**30)
    while width < running.size:
        # A box holds no more than its two halves.
        limit, highest = best * STEPS * noise[width], np.int32(min(2 * int(highest), 2**30))
        if highest > limit:
            highest = largest_step(running, running[width:], running.size - width)
        if highest > limit:
            best, best_sum, best_width = highest / (STEPS * noise[width]), highest, width
        width *= 2
    for start in range(running.size - best_width if best_width else 0):
        if np.int32(running[start + best_width] - running[start]) == best_sum:
            return start, start + best_width, best
    return 0, 0, 0.0


@inner
def grow(running: Array, noise: Array, start: int, stop: int, level: float, kept: float) -> tuple[int, int]:
    """Widen a box while the next eighth of its width is above `level` sigma, or below it if that is negative.

    kept: the share of the last, empty step that stays in the stretch.
    """
    level, sign = abs(level), 1.0 if level > 0 else -1.0
    last = running.size - 1
    left, right = start > 0, stop < last
    while left or right:
        step = (stop - start + 10) // 8
        short = int(kept * step + 0.5)
        if left:
            to = max(start - step, 0)
            left = to > 0 and sign * box_sum(running, to, start) > level * noise[start - to]
            start = to if left or not to else start - short
        if right:
            to = min(stop + step, last)
            right = to < last and sign * box_sum(running, stop, to) > level * noise[to - stop]
            stop = to if right or to == last else stop + short
    return start, stop
