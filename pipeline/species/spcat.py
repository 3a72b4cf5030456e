"""Read JPL and CDMS line lists, which are in the fixed columns of Pickett's program SPCAT."""

import functools
import math
import re
from array import array
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics.constants import KELVIN_PER_HERTZ, KELVIN_PER_WAVENUMBER
from ...kernels.physics.degeneracy import rotational_degeneracy
from ...kernels.physics.partition import partition_sum
from ...kernels.physics.radiative import einstein_a, einstein_a_from_intensity
from ...kernels.physics.strengths import line_strength
from ..errors import InputError
from .blends import LabelIndex, Labels, Rows, gather, without_repeats
from .model import Levels, Species, Transition
from .partition_tables import REFERENCE_TEMPERATURE, find_partition_table, partition_points
from .tabulated import table_from_points

# The columns of a row.
_FREQUENCY = slice(0, 13)  # MHz
_FREQUENCY_ERROR = slice(13, 21)  # MHz
_LOG_INTENSITY = slice(21, 29)  # log10 of nm^2 MHz, at 300 K
_LOWER_ENERGY = slice(31, 41)  # cm^-1
_UPPER_WEIGHT = slice(41, 44)
_TAG = slice(44, 51)  # negative where the frequency is measured
_LABEL_FORMAT = slice(51, 55)
_LABELS_START = 55
# Each level has room for six quantum numbers of two characters; a longer row has up to ten.
_USUAL_LABEL_COUNT = 6
_USUAL_ROW_LENGTH = 79

# Two levels whose energies agree this well are the same.
_SAME_LEVEL_KELVIN = 0.01
# The dipole moment is checked on the lines up to this J, if there are enough; its square may vary by this factor.
_HIGHEST_CHECKED_J = 20
_FEWEST_CHECKED_LINES = 10
_DIPOLE_SQUARED_SPREAD = 1.2


class _Row(NamedTuple):
    frequency: float  # Hz
    intensity: float  # nm^2 MHz
    lower_energy: float  # K
    upper_weight: int
    frequency_error: float  # Hz
    tag: int
    rotational_count: int  # how many of the quantum numbers come before those of spins; 0 if there are no spins
    upper: Labels
    lower: Labels


class _LineList(NamedTuple):
    tag: int
    numbers: Array  # (row, 5): the first five fields of a `_Row`
    indices: Array  # (row, 4): the places in `labels` of the upper and lower level, and of the same without spins
    labels: list[Labels]


def row_tags(lines: Iterable[str]) -> Iterator[str]:
    """Yield the text in the tag's column, without its sign, for each line that is long enough to be a row."""
    for line in lines:
        if len(line) > _LABELS_START:
            yield line[_TAG].strip(" -")


def _coded_integer(field: str) -> int:
    """Return a number whose first character may be a letter. A is 10 and a is -1: "A71" is 1071, and "a3" is -13."""
    if field[0].isupper():
        return int(f"{ord(field[0]) - ord('A') + 10}{field[1:]}")
    if field[0].islower():
        return -int(f"{ord(field[0]) - ord('a') + 1}{field[1:]}")
    return int(field)


@functools.lru_cache(maxsize=1 << 16)
def _parse_labels(text: str) -> Labels:
    labels = []
    for start in range(0, len(text.rstrip()), 2):
        field = text[start : start + 2].rjust(2)
        # A lone sign is a parity, and ** is a number too large for its field.
        if field.strip() in ("", "+", "-", "**"):
            labels.append(field.strip())
        else:
            labels.append(str(_coded_integer(field)))
    return tuple(labels)


def _parse_row(line: str) -> _Row:
    """Return the fields of a row. A malformed one raises ValueError, IndexError or OverflowError."""
    # Its last digit is the number of quantum numbers, with 0 for 10. Its hundreds, modulo 5, count those before spins.
    label_format = int(line[_LABEL_FORMAT])
    label_count = _USUAL_LABEL_COUNT
    if len(line.rstrip()) > _USUAL_ROW_LENGTH:
        label_count = max(label_format % 10 or 10, _USUAL_LABEL_COUNT)
    lower_start = _LABELS_START + 2 * label_count
    upper = _parse_labels(line[_LABELS_START:lower_start])
    lower = _parse_labels(line[lower_start : lower_start + 2 * label_count])
    if not upper or len(upper) != len(lower):
        raise ValueError

    frequency = float(line[_FREQUENCY]) * 1e6
    error = float(line[_FREQUENCY_ERROR])
    if error < 0:
        # A negative error marks a frequency in cm^-1.
        frequency = frequency / 1e6 * KELVIN_PER_WAVENUMBER / KELVIN_PER_HERTZ
    frequency_error = error * 1e6 if error > 0 else 0.0
    intensity = 10 ** float(line[_LOG_INTENSITY])
    lower_energy = float(line[_LOWER_ENERGY]) * KELVIN_PER_WAVENUMBER
    upper_weight = _coded_integer(line[_UPPER_WEIGHT])
    is_finite = math.isfinite(frequency) and math.isfinite(intensity) and math.isfinite(lower_energy)
    if not is_finite or frequency < 0 or upper_weight <= 0:
        raise ValueError

    tag = abs(int(line[_TAG]))
    rotational_count = label_format // 100 % 5
    return _Row(frequency, intensity, lower_energy, upper_weight, frequency_error, tag, rotational_count, upper, lower)


def _parse_list(path: Path, text: str) -> _LineList:
    """Return a whole list. It may have a million rows, so they go one by one into compact arrays."""
    numbers = array("d")
    indices = array("i")
    index = LabelIndex()
    tag = None
    for number, match in enumerate(re.finditer("^.*$", text, re.MULTILINE), 1):
        line = match[0]
        if not line.strip() or line.lstrip().startswith(("#", "!", "<")):
            continue
        try:
            row = _parse_row(line)
        except (ValueError, IndexError, OverflowError):
            raise InputError(
                f"{path}, line {number}: not a JPL/CDMS row, whose columns are fixed. Download the file again."
            ) from None
        tag = tag or row.tag
        if row.tag != tag:
            raise InputError(f"{path}, line {number}: another species (tag {row.tag}) starts. Keep one to a file.")
        numbers.extend(row[:5])
        rotational = slice(row.rotational_count or None)
        indices.extend((index[row.upper], index[row.lower], index[row.upper[rotational]], index[row.lower[rotational]]))
    if tag is None:
        raise InputError(f"{path}: holds no lines.")
    return _LineList(
        tag, np.frombuffer(numbers).reshape(-1, 5), np.frombuffer(indices, np.intc).reshape(-1, 4), list(index)
    )


def _is_finest_splitting(rows: Rows, labels: list[Labels]) -> Array:
    """Return which rows have the most quantum numbers of any in their family; shape (row,)."""
    _, family = np.unique(rows.family @ np.array([len(labels), 1]), return_inverse=True)
    label_counts = np.array([len(level) for level in labels])[rows.levels[:, 0]]
    most_in_family = np.zeros(family.size, int)
    np.maximum.at(most_in_family, family, label_counts)
    return label_counts == most_in_family[family]


def _usable_rows(line_list: _LineList, reference_q: float) -> Rows:
    """Return the rows that have a frequency and an intensity, which Q(300 K) turns into Einstein A."""
    frequency, intensity, lower_energy, upper_weight, frequency_error = line_list.numbers.T
    with np.errstate(all="ignore"):
        a_ul = einstein_a_from_intensity(frequency, intensity, lower_energy, upper_weight, reference_q)
    rows = Rows(
        frequency=frequency,
        einstein_a=a_ul,
        upper_energy=lower_energy + frequency * KELVIN_PER_HERTZ,
        upper_weight=upper_weight,
        levels=line_list.indices[:, :2],
        family=line_list.indices[:, 2:],
        frequency_error=frequency_error,
    )
    # Where a list has a line both whole and split, counting both would double it.
    is_finest = _is_finest_splitting(rows, line_list.labels)
    return rows.take(is_finest & (frequency > 0) & (a_ul > 0) & (a_ul < math.inf))


def _last_occurrences(levels: Array) -> tuple[Array, Array]:
    """Return the distinct levels, and the last row in which each occurs."""
    distinct, from_the_end = np.unique(levels[::-1], return_index=True)
    return distinct, levels.size - 1 - from_the_end


def _implied_levels(rows: Rows, labels: list[Labels], temperature: float, q: float) -> tuple[Array, Array] | None:
    """Return the energies in K and the weights of the levels that a list implies, or None if it implies too few.

    A list states only the weights of upper levels. The levels that are never upper ones get weights in proportion to
    2J + 1, scaled so that the sum over all levels is `q` at `temperature`.
    """
    upper_levels, upper_rows = _last_occurrences(rows.levels[:, 0])
    lower_levels, lower_rows = _last_occurrences(rows.levels[:, 1])
    upper_energies = rows.upper_energy[upper_rows]
    upper_weights = rows.upper_weight[upper_rows]
    lower_energies = (rows.upper_energy - rows.frequency * KELVIN_PER_HERTZ)[lower_rows]

    bottom_energies = []
    bottom_js = []
    for index in np.flatnonzero(~np.isin(lower_levels, upper_levels)):
        j_label = labels[lower_levels[index]][0]
        energy = lower_energies[index]
        # A level may be listed split as an upper level and whole as a lower one.
        if j_label.isdigit() and np.abs(upper_energies - energy).min() > _SAME_LEVEL_KELVIN:
            bottom_energies.append(energy)
            bottom_js.append(int(j_label))
    missing_q = q - partition_sum(temperature, upper_energies, upper_weights)
    if not bottom_js or missing_q <= 0:
        return None

    degeneracies = rotational_degeneracy(np.array(bottom_js))
    with np.errstate(divide="ignore"):
        bottom_weights = degeneracies * missing_q / partition_sum(temperature, np.array(bottom_energies), degeneracies)
    return np.concatenate([bottom_energies, upper_energies]), np.concatenate([bottom_weights, upper_weights])


def _is_linear_rotor_line(line: Transition) -> bool:
    """Return whether a line is J to J - 1, with no other quantum number."""
    if len(line.upper_labels) != 1 or not line.lower_labels[0].isdigit():
        return False
    return line.upper_labels[0] == str(int(line.lower_labels[0]) + 1)


def _dipole_warning(path: Path, lines: tuple[Transition, ...]) -> str | None:
    """Return a warning if the lines of a linear molecule imply different dipole moments.

    They do if the list was made for another temperature than 300 K.
    """
    if not all(map(_is_linear_rotor_line, lines)):
        return None
    squared_dipoles = []
    for line in lines:
        j = int(line.upper_labels[0])
        if j <= _HIGHEST_CHECKED_J:
            squared_dipoles.append(line.einstein_a / einstein_a(line.frequency, line_strength(j, j - 1), 1.0))
    if len(squared_dipoles) < _FEWEST_CHECKED_LINES:
        return None
    least = min(squared_dipoles)
    most = max(squared_dipoles)
    if most < _DIPOLE_SQUARED_SPREAD * least:
        return None
    return (
        f"{path.name} is not a sound list for 300 K: its lines imply dipole moments from {math.sqrt(least):.3g} to "
        f"{math.sqrt(most):.3g} D. N will be wrong; download it again, or use a built-in species."
    )


def read_spcat(name: str, path: Path, text: str, table: Path | None) -> tuple[Species, Path]:
    """Return the species in a line list, and the partition table that was used: `table`, or one beside the list."""
    line_list = _parse_list(path, text)
    tag = line_list.tag
    labels = line_list.labels
    table = table or find_partition_table(path, tag)
    q_by_temperature = partition_points(table, tag)
    if not q_by_temperature:
        raise InputError(f"{table}: has no row for tag {tag}. JPL and CDMS each have their own table.")

    rows = _usable_rows(line_list, q_by_temperature[REFERENCE_TEMPERATURE])
    # Its arrays are large, and the rows are copies.
    del line_list
    if not rows.frequency.size:
        raise InputError(f"{path}: none of its lines has a frequency and an intensity. Download the file again.")
    rows, repeat_count = without_repeats(rows)

    coldest = min(q_by_temperature)
    levels = _implied_levels(rows, labels, coldest, q_by_temperature[coldest])
    temperatures = np.array(list(q_by_temperature))
    q_values = np.array(list(q_by_temperature.values()))
    lines = gather(rows, labels)

    warnings = []
    if dipole_warning := _dipole_warning(path, lines):
        warnings.append(dipole_warning)
    if repeat_count:
        warnings.append(f"{path.name}: {repeat_count} row(s) repeat another, and are left out.")
    species = Species(
        name=name,
        source=f"{path.name} (tag {tag}), with Q from {table.name}",
        transitions=lines,
        levels={None: Levels(functools.partial(table_from_points, temperatures, q_values, levels))},
        mass=float(tag // 1000),  # a tag's thousands are the molecular weight
        caveat=f"Q of {name} is tabulated from {coldest:g} to {max(q_by_temperature):g} K, and extrapolated beyond.",
        warning=" ".join(warnings) or None,
    )
    return species, table
