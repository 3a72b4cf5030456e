"""Numbering components so that each number follows one structure across the sky.

Numbers spread from the brightest pixel, through bright gas before faint. Each pixel remembers the velocity that every
number last had on the way to it, and gives its components the numbers whose velocities suit them best.
"""

import itertools

import numpy as np

from ..jit import Array, inner, kernel

# Costs, in squared line widths: of a number that is not in use yet, of one that the next pixels lack, and the most.
_NEW, _ABSENT, _FURTHEST = 6.0, 1.0, 25.0
_LEVELS = 8


def _orders(numbers: int) -> Array:
    return np.array(list(itertools.permutations(range(numbers))))


@inner
def _best_order(lines: Array, memory: Array, orders: Array) -> int:
    """lines: (component, 2) velocities and widths, 0 beyond the last. memory: (number, 2) velocities, and 1 if seen."""
    best, least = 0, np.inf
    for index in range(orders.shape[0]):
        cost = 0.0
        for component in range(orders.shape[1]):
            number, width = orders[index, component], lines[component, 1]
            apart = ((lines[component, 0] - memory[number, 0]) / width) ** 2
            own = _NEW if np.isnan(apart) else apart / (1 + apart / _FURTHEST) + _ABSENT * (1 - memory[number, 1])
            cost += own if width > 0 else 0.0
        if cost < least:
            best, least = index, cost
    return best


@inner
def _recall(memory: Array, done: Array, y: int, x: int) -> None:
    """From the pixels around that have their numbers: the mean of those that see each, or else of all."""
    for number in range(memory.shape[2]):
        total, weights, seen = 0.0, 0.0, 0.0
        for j in range(max(y - 1, 0), min(y + 2, done.shape[0])):
            for i in range(max(x - 1, 0), min(x + 2, done.shape[1])):
                if done[j, i] and not np.isnan(memory[j, i, number, 0]):
                    weight = memory[j, i, number, 1] + 1e-6
                    total, weights = total + weight * memory[j, i, number, 0], weights + weight
                    seen = max(seen, memory[j, i, number, 1])
        memory[y, x, number, 0], memory[y, x, number, 1] = total / weights, seen


@kernel
def _spread(lines: Array, level: Array, orders: Array, queue: Array, done: Array, memory: Array) -> None:
    """queue: (pixel,) flat indices, of which the first is given. Pixels of a lower level go first."""
    (height, width), filled = level.shape, 0
    for reached in range(_LEVELS + 1):
        head = 0
        while head < max(filled, 1):
            row, column, head = queue[head] // width, queue[head] % width, head + 1
            for place in range(9):
                y, x = row + (place + 1) % 3 - 1, column + (place // 3 + 1) % 3 - 1
                if 0 <= y < height and 0 <= x < width and not done[y, x] and level[y, x] <= reached:
                    _recall(memory, done, y, x)
                    order = orders[_best_order(lines[y, x], memory[y, x], orders)]
                    for component in range(order.size):
                        own, seen = memory[y, x, order[component]], lines[y, x, component, 1] > 0
                        own[0], own[1] = lines[y, x, component, 0] if seen else own[0], seen
                    done[y, x], queue[filled], filled = True, y * width + x, filled + 1


@kernel
def _choose(lines: Array, memory: Array, orders: Array, chosen: Array) -> None:
    for pixel in range(chosen.size):
        chosen[pixel] = _best_order(lines[pixel], memory[pixel], orders)


def numbers_of(lines: Array, memory: Array) -> Array:
    """(pixel, component) from lines (pixel, component, 2) and each pixel's part of `follow_structures`."""
    orders, chosen = _orders(memory.shape[1]), np.zeros(len(lines), np.int64)
    _choose(np.ascontiguousarray(lines, float), np.ascontiguousarray(memory, float), orders, chosen)
    return orders[chosen]


def follow_structures(lines: Array, strengths: Array) -> Array:
    """The memory (y, x, number, 2) of each pixel, with the strongest structure first.

    lines: (y, x, component, 2) velocities and widths. strengths: (y, x, component).
    """
    total, numbers = strengths.sum(axis=2), lines.shape[2]
    edges = np.quantile(total[total > 0], np.arange(_LEVELS) / _LEVELS) if total.any() else np.ones(_LEVELS)
    level, memory = _LEVELS - np.searchsorted(edges, total, "right"), np.zeros(lines.shape)
    queue = np.full(total.size, total.argmax())
    level.flat[queue[0]] = 0
    _spread(np.ascontiguousarray(lines, float), level, _orders(numbers), queue, np.zeros(total.shape, bool), memory)
    given = numbers_of(lines.reshape(-1, numbers, 2), memory.reshape(-1, numbers, 2))
    return memory[:, :, np.argsort(-np.bincount(given.ravel(), strengths.ravel(), numbers), kind="stable")]
