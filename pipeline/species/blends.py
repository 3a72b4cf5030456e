"""Rows that are fine or hyperfine components of one line, gathered into one transition."""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics.radiative import radio_velocity
from .model import Transition
from .names import level_name

# In km/s. Rows of one transition that lie further apart are parts that can be named alone; and two of the same levels
# that lie nearer are one line, given twice.
_LARGEST_GAP, _SAME_LINE = 50.0, 10.0
# Components are one transition if their strengths keep their ratio at any temperature: their energies agree within
# this many K, and their frequencies within this share.
_SAME_ENERGY, _SAME_FREQUENCY = 0.3, 0.02
Labels = tuple[str, ...]


class LabelIndex(dict[Labels, int]):
    """Gives each set of quantum numbers a number, so that a long list holds each only once."""

    def __missing__(self, labels: Labels) -> int:
        return self.setdefault(labels, len(self))


class Rows(NamedTuple):
    """Arrays are (row,), and (row, 2) for the upper and the lower level."""

    frequency: Array
    einstein_a: Array
    upper_energy: Array
    upper_weight: Array
    levels: Array  # numbers in a `LabelIndex`
    family: Array  # those of the quantum numbers that its components share
    frequency_error: Array | None = None

    def picked(self, rows: Array) -> "Rows":
        return Rows._make(column if column is None else column[rows] for column in self)


def without_repeats(rows: Rows) -> tuple[Rows, int]:
    """And how many there were. Each would add its strength again."""
    order = np.lexsort((rows.frequency, rows.upper_weight, *rows.levels.T))
    own = rows.picked(order)
    same = (own.levels[1:] == own.levels[:-1]).all(axis=1) & (np.diff(own.upper_weight) == 0)
    same &= (np.abs(np.diff(own.upper_energy)) < 0.01) & (
        radio_velocity(own.frequency[:-1], own.frequency[1:]) < _SAME_LINE
    )
    return rows.picked(np.sort(order[np.append(True, ~same)])), int(same.sum())


def _components(rows: Rows, start: int, stop: int) -> tuple[Array, Array]:
    """Frequencies, and thin intensities up to a factor."""
    frequency = rows.frequency[start:stop]
    return frequency, rows.upper_weight[start:stop] * rows.einstein_a[start:stop] / frequency**2


def _transitions(rows: Rows, labels: list[Labels], new_family: Array, begins: Array) -> Iterator[Transition]:
    """One for each run of rows. It keeps their sum of g_u A, which is what sets the opacity."""
    starts, shares = np.flatnonzero(begins), rows.upper_weight * rows.einstein_a
    totals, stops = np.add.reduceat(shares, starts), np.append(starts[1:], shares.size)
    frequencies, energies = (
        np.add.reduceat(shares * values, starts) / totals for values in (rows.frequency, rows.upper_energy)
    )
    is_whole = new_family[starts] & np.append(new_family[starts[1:]], True)
    apart = np.append(False, radio_velocity(rows.frequency[:-1], rows.frequency[1:]) > _LARGEST_GAP) & ~begins
    is_wide, name_of = np.add.reduceat(apart, starts) > 0, functools.cache(level_name)
    for index in itertools.chain.from_iterable(
        map(np.ndarray.tolist, np.array_split(np.argsort(frequencies, kind="stable"), 64))
    ):
        start, stop = int(starts[index]), int(stops[index])
        strongest, weight, parts = start, float(rows.upper_weight[start]), tuple[Transition, ...]()
        if stop > start + 1:
            strongest += int(shares[start:stop].argmax())
            weight = float(
                sum(dict(zip(rows.levels[start:stop, 0], rows.upper_weight[start:stop], strict=True)).values())
            )
        if is_wide[index]:
            own = np.arange(start, stop)
            parts = tuple(_transitions(rows.picked(own), labels, np.zeros(own.size, bool), (apart | begins)[own]))
        upper, lower = (labels[own] for own in (rows.family if is_whole[index] else rows.levels)[strongest].tolist())
        # The centre of a wide pattern may lie where there is no line.
        frequency = float(rows.frequency[strongest] if parts else frequencies[index])
        yield Transition(
            f"{name_of(upper)}-{name_of(lower)}",
            frequency,
            float(totals[index]) / weight * (frequency / float(frequencies[index])) ** 2,
            float(energies[index]),
            weight,
            upper_labels=upper,
            lower_labels=lower,
            splitting=functools.partial(_components, rows, start, stop) if stop > start + 1 else None,
            parts=parts,
            frequency_error=0.0 if rows.frequency_error is None else float(rows.frequency_error[strongest]),
        )


def gather(rows: Rows, labels: list[Labels]) -> tuple[Transition, ...]:
    """Transitions in order of frequency."""
    rows = rows.picked(np.lexsort((rows.einstein_a, rows.frequency, *rows.family.T)))
    new_family = np.append(True, (rows.family[1:] != rows.family[:-1]).any(axis=1))
    unlike = np.abs(np.diff(rows.upper_energy)) > _SAME_ENERGY
    unlike |= np.diff(rows.frequency) > _SAME_FREQUENCY * rows.frequency[1:]
    unlike &= radio_velocity(rows.frequency[:-1], rows.frequency[1:]) > _LARGEST_GAP
    return tuple(_transitions(rows, labels, new_family, new_family | np.append(True, unlike)))
