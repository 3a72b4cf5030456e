"""Catalogue rows that are hyperfine components of one line, gathered into one transition."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics.radiative import radio_velocity
from .model import Transition
from .names import level_name

# In km/s. Rows of one rotational transition that lie further apart are separate lines; and two of the same levels that
# lie nearer are one line, given twice.
_LARGEST_GAP, _SAME_LINE = 50.0, 10.0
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

    def picked(self, rows: Array) -> "Rows":
        return Rows(*(column[rows] for column in self))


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
    return rows.frequency[start:stop], rows.upper_weight[start:stop] * rows.einstein_a[start:stop]


def gather(rows: Rows, labels: list[Labels]) -> tuple[Transition, ...]:
    """Transitions in order of frequency. Each keeps its rows' sum of g_u A, which is what sets the opacity."""
    rows = rows.picked(np.lexsort((rows.einstein_a, rows.frequency, *rows.family.T)))
    new_family = np.append(True, (rows.family[1:] != rows.family[:-1]).any(axis=1))
    apart = np.append(True, radio_velocity(rows.frequency[:-1], rows.frequency[1:]) > _LARGEST_GAP)
    starts, shares = np.flatnonzero(new_family | apart), rows.upper_weight * rows.einstein_a
    totals, stops = np.add.reduceat(shares, starts), np.append(starts[1:], shares.size)
    frequencies, energies = (
        np.add.reduceat(shares * values, starts) / totals for values in (rows.frequency, rows.upper_energy)
    )
    is_whole = new_family[starts] & np.append(new_family[starts[1:]], True)
    transitions, name_of = [], functools.cache(level_name)
    for index in itertools.chain.from_iterable(
        map(np.ndarray.tolist, np.array_split(np.argsort(frequencies, kind="stable"), 64))
    ):
        start, stop = int(starts[index]), int(stops[index])
        strongest, weight = start, float(rows.upper_weight[start])
        if stop > start + 1:
            strongest += int(shares[start:stop].argmax())
            weight = float(
                sum(dict(zip(rows.levels[start:stop, 0], rows.upper_weight[start:stop], strict=True)).values())
            )
        upper, lower = (labels[own] for own in (rows.family if is_whole[index] else rows.levels)[strongest].tolist())
        transitions.append(
            Transition(
                f"{name_of(upper)}-{name_of(lower)}",
                float(frequencies[index]),
                float(totals[index]) / weight,
                float(energies[index]),
                weight,
                _upper=upper,
                _lower=lower,
                _splitting=functools.partial(_components, rows, start, stop) if stop > start + 1 else None,
            )
        )
    return tuple(transitions)
