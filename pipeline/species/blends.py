"""Gather the rows of a line list that are fine or hyperfine components of one line into one transition."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics.radiative import radio_velocity
from .model import Transition
from .names import level_name

# Where the rows of one transition lie further apart, they form parts that can be named alone.
_LARGEST_GAP_KMS = 50.0
# Two rows between the same levels that agree this well are one line, given twice.
_REPEAT_KMS = 10.0
_REPEAT_KELVIN = 0.01
# Components are one transition if their strengths keep their ratio at any temperature. That is so if their upper
# energies and their frequencies agree this well.
_SAME_ENERGY_KELVIN = 0.3
_SAME_FREQUENCY_FRACTION = 0.02

# The quantum numbers of a level, as text.
Labels = tuple[str, ...]


class LabelIndex(dict[Labels, int]):
    """A numbering of sets of quantum numbers, so that a long list stores each only once.

    Looking up a new set gives it the next number.
    """

    def __missing__(self, labels: Labels) -> int:
        return self.setdefault(labels, len(self))


class Rows(NamedTuple):
    """The rows of a line list. Arrays are (row,), or (row, 2) for the upper and the lower level."""

    frequency: Array  # Hz
    einstein_a: Array  # 1/s
    upper_energy: Array  # K
    upper_weight: Array
    levels: Array  # (row, 2): all quantum numbers, as numbers in a `LabelIndex`
    family: Array  # (row, 2): likewise, but only those that the components of one line share
    frequency_error: Array | None = None  # Hz

    def take(self, selection: Array) -> "Rows":
        """Return the rows that an array of indices or a boolean mask selects."""
        return Rows._make(None if column is None else column[selection] for column in self)

    def velocity_steps(self) -> Array:
        """Return how far each row lies above the one before it in frequency, in km/s; shape (row - 1,)."""
        return radio_velocity(self.frequency[:-1], self.frequency[1:])


def without_repeats(rows: Rows) -> tuple[Rows, int]:
    """Return the rows that repeat no other, and the number of repeats. Each repeat would add its strength again."""
    order = np.lexsort((rows.frequency, rows.upper_weight, *rows.levels.T))
    ordered = rows.take(order)
    repeats_previous = (ordered.levels[1:] == ordered.levels[:-1]).all(axis=1)
    repeats_previous &= np.diff(ordered.upper_weight) == 0
    repeats_previous &= np.abs(np.diff(ordered.upper_energy)) < _REPEAT_KELVIN
    repeats_previous &= ordered.velocity_steps() < _REPEAT_KMS
    kept = order[np.append(True, ~repeats_previous)]
    return rows.take(np.sort(kept)), int(repeats_previous.sum())


def _components(rows: Rows, start: int, stop: int) -> tuple[Array, Array]:
    """Return the frequencies in Hz of a run of rows, and their optically thin intensities up to a factor."""
    frequency = rows.frequency[start:stop]
    return frequency, rows.upper_weight[start:stop] * rows.einstein_a[start:stop] / frequency**2


def _total_upper_weight(rows: Rows, start: int, stop: int) -> float:
    """Return the sum of g_u over the distinct upper levels of a run of rows."""
    weight_by_level = dict(zip(rows.levels[start:stop, 0], rows.upper_weight[start:stop], strict=True))
    return float(sum(weight_by_level.values()))


def _merge_runs(rows: Rows, labels: list[Labels], starts_family: Array, starts_run: Array) -> Iterator[Transition]:
    """Yield a transition for each run of rows, in order of frequency.

    The masks, of shape (row,), mark the first row of each family and of each run. A transition keeps the sum of g_u A
    of its rows, which sets the opacity. Its frequency and energy are means with those weights.
    """
    strengths = rows.upper_weight * rows.einstein_a
    starts = np.flatnonzero(starts_run)
    stops = np.append(starts[1:], strengths.size)
    total_strengths = np.add.reduceat(strengths, starts)
    centroids = np.add.reduceat(strengths * rows.frequency, starts) / total_strengths
    energies = np.add.reduceat(strengths * rows.upper_energy, starts) / total_strengths

    is_whole_family = starts_family[starts] & np.append(starts_family[starts[1:]], True)
    follows_gap = np.append(False, rows.velocity_steps() > _LARGEST_GAP_KMS) & ~starts_run
    has_parts = np.add.reduceat(follows_gap, starts) > 0
    starts_part = starts_run | follows_gap
    name_of = functools.cache(level_name)

    for run in map(int, np.argsort(centroids, kind="stable")):
        start = int(starts[run])
        stop = int(stops[run])
        strongest = start
        weight = float(rows.upper_weight[start])
        splitting = None
        if stop > start + 1:
            strongest += int(strengths[start:stop].argmax())
            weight = _total_upper_weight(rows, start, stop)
            splitting = functools.partial(_components, rows, start, stop)

        centroid = float(centroids[run])
        frequency = centroid
        parts: tuple[Transition, ...] = ()
        if has_parts[run]:
            members = np.arange(start, stop)
            parts = tuple(_merge_runs(rows.take(members), labels, np.zeros(members.size, bool), starts_part[members]))
            # The centroid of a wide pattern may lie where there is no line.
            frequency = float(rows.frequency[strongest])

        # Only a whole family can go by the quantum numbers that its rows share.
        label_numbers = rows.family if is_whole_family[run] else rows.levels
        upper, lower = label_numbers[strongest].tolist()
        yield Transition(
            name=f"{name_of(labels[upper])}-{name_of(labels[lower])}",
            frequency=frequency,
            # The opacity goes as A / frequency^2, and must not depend on the choice of frequency.
            einstein_a=float(total_strengths[run]) / weight * (frequency / centroid) ** 2,
            upper_energy=float(energies[run]),
            upper_weight=weight,
            upper_labels=labels[upper],
            lower_labels=labels[lower],
            splitting=splitting,
            parts=parts,
            frequency_error=0.0 if rows.frequency_error is None else float(rows.frequency_error[strongest]),
        )


def gather(rows: Rows, labels: list[Labels]) -> tuple[Transition, ...]:
    """Return the transitions that the rows form, in order of frequency. `labels` lists the rows' `LabelIndex`."""
    rows = rows.take(np.lexsort((rows.einstein_a, rows.frequency, *rows.family.T)))
    starts_family = np.append(True, (rows.family[1:] != rows.family[:-1]).any(axis=1))

    differs_from_previous = np.abs(np.diff(rows.upper_energy)) > _SAME_ENERGY_KELVIN
    differs_from_previous |= np.diff(rows.frequency) > _SAME_FREQUENCY_FRACTION * rows.frequency[1:]
    # Rows that blend stay together, whatever their energies.
    differs_from_previous &= rows.velocity_steps() > _LARGEST_GAP_KMS
    starts_run = starts_family | np.append(True, differs_from_previous)
    return tuple(_merge_runs(rows, labels, starts_family, starts_run))
