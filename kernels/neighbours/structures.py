"""Numbering components so that each number follows one structure across the sky, by region growing.

Numbers spread from the brightest pixel, through bright gas before faint. Each pixel remembers the velocity that every
number last had on the way to it, and gives its components the numbers whose velocities suit them best.
"""

import itertools

import numpy as np

from ..jit import Array, inner, kernel

# Columns of a pixel's lines (component, 2), in km/s. The width is 0 beyond its last component.
_VELOCITY, _WIDTH = range(2)
# The second column of a pixel's memory (number, 2): 1 if that number is seen there, else 0. The first is _VELOCITY.
_SEEN = 1
# Costs, in squared line widths: of a number that is not in use yet, of one that the next pixels lack, and the most
# that a difference in velocity can cost.
_NEW_COST = 6.0
_ABSENT_COST = 1.0
_HIGHEST_COST = 25.0
# Pixels are sorted into this many levels of brightness.
_LEVELS = 8


def _orders(numbers: int) -> Array:
    """Return every way (order, component) of giving the numbers to the components."""
    return np.array(list(itertools.permutations(range(numbers))))


@inner
def _best_order(lines: Array, memory: Array, orders: Array) -> int:
    """Return the index of the order that matches a pixel's lines to its memory at the least cost."""
    best = 0
    least_cost = np.inf
    for index in range(orders.shape[0]):
        cost = 0.0
        for component in range(orders.shape[1]):
            width = lines[component, _WIDTH]
            if not width > 0:
                continue
            number = orders[index, component]
            apart = ((lines[component, _VELOCITY] - memory[number, _VELOCITY]) / width) ** 2
            if np.isnan(apart):
                cost += _NEW_COST
            else:
                cost += apart / (1 + apart / _HIGHEST_COST) + _ABSENT_COST * (1 - memory[number, _SEEN])
        if cost < least_cost:
            best = index
            least_cost = cost
    return best


@inner
def _recall(memory: Array, done: Array, y: int, x: int) -> None:
    """Fill a pixel's memory from the adjacent pixels that are done.

    A number's velocity is the mean over those that see it, or else over all; it is NaN if the number is not in use.
    """
    for number in range(memory.shape[2]):
        total = 0.0
        weights = 0.0
        seen = 0.0
        for j in range(max(y - 1, 0), min(y + 2, done.shape[0])):
            for i in range(max(x - 1, 0), min(x + 2, done.shape[1])):
                if done[j, i] and not np.isnan(memory[j, i, number, _VELOCITY]):
                    weight = memory[j, i, number, _SEEN] + 1e-6
                    total += weight * memory[j, i, number, _VELOCITY]
                    weights += weight
                    seen = max(seen, memory[j, i, number, _SEEN])
        memory[y, x, number, _VELOCITY] = total / weights
        memory[y, x, number, _SEEN] = seen


@inner
def _remember(lines: Array, orders: Array, memory: Array) -> None:
    """Number a pixel's lines, and put their velocities in its memory."""
    order = orders[_best_order(lines, memory, orders)]
    for component in range(order.size):
        is_seen = lines[component, _WIDTH] > 0
        memory[order[component], _SEEN] = is_seen
        if is_seen:
            memory[order[component], _VELOCITY] = lines[component, _VELOCITY]


@kernel
def _spread(lines: Array, level: Array, orders: Array, queue: Array, done: Array, memory: Array) -> None:
    """Fill the memory of all pixels, by a breadth-first search that admits one more level at a time.

    level: (y, x); pixels of a lower level go first.
    queue: (pixel,) flat indices, of which the first is given.
    done: (y, x) false on entry.
    """
    height, width = level.shape
    queued = 0
    for admitted in range(_LEVELS + 1):
        head = 0
        while head < max(queued, 1):
            row = queue[head] // width
            column = queue[head] % width
            head += 1
            # The pixel itself comes first, which starts the search.
            for dx in (0, 1, -1):
                for dy in (0, 1, -1):
                    y = row + dy
                    x = column + dx
                    if 0 <= y < height and 0 <= x < width and not done[y, x] and level[y, x] <= admitted:
                        _recall(memory, done, y, x)
                        _remember(lines[y, x], orders, memory[y, x])
                        done[y, x] = True
                        queue[queued] = y * width + x
                        queued += 1


@kernel
def _choose(lines: Array, memory: Array, orders: Array, chosen: Array) -> None:
    for pixel in range(chosen.size):
        chosen[pixel] = _best_order(lines[pixel], memory[pixel], orders)


def numbers_of(lines: Array, memory: Array) -> Array:
    """Return the number (pixel, component) of the structure to which each component belongs.

    lines: (pixel, component, 2) velocities and widths in km/s; 0 beyond a pixel's components.
    memory: (pixel, number, 2), each pixel's part of what `follow_structures` returns.
    """
    orders = _orders(memory.shape[1])
    chosen = np.zeros(len(lines), np.int64)
    _choose(np.ascontiguousarray(lines, float), np.ascontiguousarray(memory, float), orders, chosen)
    return orders[chosen]


def _brightness_levels(brightness: Array) -> Array:
    """Return each pixel's quantile of brightness, from 0 for the brightest to _LEVELS for those without a line."""
    edges = np.ones(_LEVELS)
    if brightness.any():
        edges = np.quantile(brightness[brightness > 0], np.arange(_LEVELS) / _LEVELS)
    return _LEVELS - np.searchsorted(edges, brightness, "right")


def follow_structures(lines: Array, strengths: Array) -> Array:
    """Return the memory (y, x, number, 2) of each pixel, with the strongest structure first.

    lines: (y, x, component, 2) velocities and widths in km/s; 0 beyond a pixel's components.
    strengths: (y, x, component).
    """
    numbers = lines.shape[2]
    brightness = strengths.sum(axis=2)
    brightest = brightness.argmax()
    level = _brightness_levels(brightness)
    level.flat[brightest] = 0
    queue = np.full(brightness.size, brightest)
    done = np.zeros(brightness.shape, bool)
    memory = np.zeros(lines.shape)
    _spread(np.ascontiguousarray(lines, float), level, _orders(numbers), queue, done, memory)

    given = numbers_of(lines.reshape(-1, numbers, 2), memory.reshape(-1, numbers, 2))
    structure_strengths = np.bincount(given.ravel(), strengths.ravel(), numbers)
    return memory[:, :, np.argsort(-structure_strengths, kind="stable")]
