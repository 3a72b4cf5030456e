"""Finding the stretches of a spectrum that hold a line: the best of boxes that double in width, grown into the wings.

If a stretch keeps the step at which its growth stopped, Wald's identity makes its sum free of bias from the noise that
steered the growth.
"""

import numpy as np

from ..jit import Array, inner, vectorised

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
    for c in range(values.size):
        total = np.int32(total + after[c])
        after[c] = total


@inner
def box_sum(running: Array, start: int, stop: int) -> float:
    """In sigma."""
    return np.int32(running[stop] - running[start]) / STEPS


@vectorised
def largest_step(before: Array, after: Array, either_sign: bool) -> np.int32:
    highest, lowest = np.int32(0), np.int32(0)
    for i in range(after.size):
        step = np.int32(after[i] - before[i])
        highest, lowest = max(highest, step), min(lowest, step)
    return lowest if either_sign and -lowest > highest else highest


@inner
def best_box(running: Array, noise: Array, widest: int, level: float, either_sign: bool) -> tuple[int, int, float]:
    """(start, stop, signal-to-noise ratio) of the most significant box; all 0 if none is above the level.

    noise: (width,) of a box's sum.
    """
    best, best_sum, best_width, width = level, np.int32(0), 0, 1
    while width <= widest:
        total = largest_step(running, running[width:], either_sign)
        if abs(total) > best * STEPS * noise[width]:
            best, best_sum, best_width = abs(total) / (STEPS * noise[width]), total, width
        width *= 2
    for start in range(running.size - best_width if best_width else 0):
        if np.int32(running[start + best_width] - running[start]) == best_sum:
            return start, start + best_width, best if best_sum > 0 else -best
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
