"""JPL and CDMS line lists, with their partition-function tables."""

import functools
import html
import itertools
import math
import re
from array import array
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
from ..text import read_text
from .blends import LabelIndex, Labels, Rows, gather, without_repeats
from .model import Levels, Species, Transition
from .tabulated import table_from_points

_JPL_TEMPERATURES = (300, 225, 150, 75, 37.5, 18.75, 9.375)
_CDMS_TEMPERATURES = (1000, 500, *_JPL_TEMPERATURES, 5.0, 2.725)
TABLE_NAME = re.compile(r"catdir|partition|partfunc", re.IGNORECASE)


class _Row(NamedTuple):
    frequency: float
    intensity: float
    lower_energy: float
    upper_weight: int
    frequency_error: float
    tag: int
    spinless: int  # how many of the quantum numbers come before those of spins
    upper: tuple[str, ...]
    lower: tuple[str, ...]


def _coded_integer(field: str) -> int:
    """A number whose first character may be a letter: A is 10 and a is -1, so "A71" is 1071 and "a3" is -13."""
    if field[0].isupper():
        return int(f"{ord(field[0]) - ord('A') + 10}{field[1:]}")
    if field[0].islower():
        return -int(f"{ord(field[0]) - ord('a') + 1}{field[1:]}")
    return int(field)


@functools.lru_cache(maxsize=1 << 16)
def _labels(text: str) -> tuple[str, ...]:
    fields = [text[i : i + 2].rjust(2) for i in range(0, len(text.rstrip()), 2)]
    # A lone sign is a parity, and ** a number too large for its field.
    return tuple(f.strip() if f.strip() in ("", "+", "-", "**") else str(_coded_integer(f)) for f in fields)


def _entry(line: str) -> _Row:
    code = int(line[51:55])
    width = 2 * max(code % 10 or 10, 6) if len(line.rstrip()) > 79 else 12
    frequency, error = float(line[:13]) * 1e6, float(line[13:21])
    entry = _Row(
        # A negative error marks a frequency in cm^-1.
        frequency / 1e6 * KELVIN_PER_WAVENUMBER / KELVIN_PER_HERTZ if error < 0 else frequency,
        10 ** float(line[21:29]),
        float(line[31:41]) * KELVIN_PER_WAVENUMBER,
        _coded_integer(line[41:44]),
        error * 1e6 if error > 0 else 0.0,
        abs(int(line[44:51])),
        code // 100 % 5,
        _labels(line[55 : 55 + width]),
        _labels(line[55 + width : 55 + 2 * width]),
    )
    if not (all(map(math.isfinite, entry[:3])) and entry.frequency >= 0 and entry.upper_weight > 0):
        raise ValueError
    if not entry.upper or len(entry.upper) != len(entry.lower):
        raise ValueError
    return entry


class _List(NamedTuple):
    tag: int
    numbers: Array  # (row, 5): the first fields of a `_Row`
    indices: Array  # (row, 4): the upper and lower level, and the same without their spins
    labels: list[Labels]


def _read_list(path: Path, text: str) -> _List:
    """Row by row into arrays, since a list may have a million."""
    numbers, indices, index, tag, number = array("d"), array("i"), LabelIndex(), None, 0
    for number, found in enumerate(re.finditer("^.*$", text, re.MULTILINE), 1):
        if not (line := found[0]).strip() or line.lstrip().startswith(("#", "!", "<")):
            continue
        try:
            entry = _entry(line)
        except (ValueError, IndexError, OverflowError):
            raise InputError(
                f"{path}, line {number}: not a JPL/CDMS row, whose columns are fixed. Download the file again."
            ) from None
        if entry.tag != (tag := tag or entry.tag):
            raise InputError(f"{path}, line {number}: another species (tag {entry.tag}) starts. Keep one to a file.")
        numbers.extend(entry[:5])
        shared = slice(entry.spinless or None)
        indices.extend((index[entry.upper], index[entry.lower], index[entry.upper[shared]], index[entry.lower[shared]]))
    if tag is None:
        raise InputError(f"{path}: holds no lines.")
    return _List(
        tag, np.frombuffer(numbers).reshape(-1, 5), np.frombuffer(indices, np.intc).reshape(-1, 4), list(index)
    )


def _logarithms(line: str, temperatures: tuple[float, ...]) -> dict[float, float]:
    """From the end of a row, since a name may have any number of words."""
    # JPL's rows end with a version, and their columns may run together.
    if jpl := not temperatures and re.search(r"((?:\s*-?\d*\.\d{4}){7})\s*\d+\s*\*?\s*$", line):
        fields, temperatures = re.findall(r"-?\d*\.\d{4}", jpl[1]), _JPL_TEMPERATURES
    else:
        cells = line.replace("|", " ").split()
        fields = list(itertools.takewhile(lambda cell: re.fullmatch(r"-?\d*\.\d+|-{2,}|nan", cell), cells[::-1]))[::-1]
        temperatures = temperatures or (_JPL_TEMPERATURES if len(fields) == 7 else _CDMS_TEMPERATURES)
    logs = [math.nan if "--" in field else float(field) for field in fields[-len(temperatures) :]]
    return {t: log for t, log in zip(temperatures, logs, strict=True) if math.isfinite(log)}


def _partition_points(path: Path, tag: int) -> dict[float, float] | None:
    """Q by temperature from JPL's catdir.cat or CDMS's table, plain or with bars; None if the tag is absent."""
    temperatures: tuple[float, ...] = ()
    for number, line in enumerate(read_text(path, 20, code_page="cp1252").split("\n"), 1):
        if named := re.findall(r"Q\(\s*([\d.]+)", line):
            temperatures = tuple(map(float, named))
        elif re.match(rf"[\s|]*0*{tag}\b", line):
            try:
                points = {t: 10**log for t, log in _logarithms(line, temperatures).items()}
            except (ValueError, OverflowError):
                points = {}
            if 300 not in points or len(points) < 3:
                raise InputError(
                    f"{path}, line {number}: no usable partition function for tag {tag}; Q(300 K) is needed."
                )
            return points
    return None


class Entry(NamedTuple):
    """A row of a partition table."""

    tag: int
    name: str
    lines: int


def table_entries(text: str) -> list[Entry]:
    # In JPL's fixed columns, a long name may run into the count.
    jpl = r"([ \d]{6}) (.{13})([ \d]{6})(?=(?:\s*-?\d*\.\d{4}){7}\s*\d+\s*\*?\s*$)"
    cdms = r"[\s|]*(\d{4,6})[\s|]+(.+?)[\s|]+(\d+)[\s|]+(?:-?\d*\.\d+|---|nan)"
    rows = (re.match(jpl, line) or re.match(cdms, line) for line in html.unescape(text).split("\n"))
    return [
        Entry(int(row[1]), row[2].strip(), int(row[3])) for row in rows if row and row[1].strip() and row[3].strip()
    ]


def find_partition_table(catalogue: Path, tag: int) -> Path:
    """CDMS also has a catdir.cat, which lists its species and no Q."""
    faults = ""
    for path in sorted(catalogue.parent.iterdir()):
        try:
            if TABLE_NAME.search(path.name) and path.is_file() and _partition_points(path, tag):
                return path
        except InputError as fault:
            faults += f" {fault}"
    raise InputError(
        f"{catalogue}: its intensities mean nothing without the partition function of tag {tag}. Put JPL's "
        f"catdir.cat or CDMS's partition_function.html beside it, or name the table with `partition`.{faults}"
    )


def _levels(rows: Rows, labels: list[Labels], coldest: float, q: float) -> tuple[Array, Array] | None:
    """Levels that the list implies. Those that are never upper levels share what Q still lacks."""

    def last_rows(levels: Array) -> tuple[Array, Array]:
        found, first = np.unique(levels[::-1], return_index=True)
        return found, levels.size - 1 - first

    (upper, above), (lower, below) = map(last_rows, rows.levels.T)
    energies, weights = rows.upper_energy[above], rows.upper_weight[above]
    low = (rows.upper_energy - rows.frequency * KELVIN_PER_HERTZ)[below]
    # A level may be listed split as an upper level and whole as a lower one.
    bottom = [
        i
        for i in np.flatnonzero(~np.isin(lower, upper))
        if labels[lower[i]][0].isdigit() and np.abs(energies - low[i]).min() > 0.01
    ]
    missing = q - partition_sum(coldest, energies, weights)
    if not bottom or missing <= 0:
        return None
    shares = rotational_degeneracy(np.array([int(labels[lower[i]][0]) for i in bottom]))
    with np.errstate(divide="ignore"):
        shares = shares * missing / partition_sum(coldest, low[bottom], shares)
    return np.concatenate([low[bottom], energies]), np.concatenate([shares, weights])


def _doubt(path: Path, lines: tuple[Transition, ...]) -> str | None:
    """All lines of a linear molecule share one dipole moment, unless the list was made for another temperature."""
    ladder = [
        line
        for line in lines
        if len(line.upper_labels) == 1
        and line.lower_labels[0].isdigit()
        and line.upper_labels[0] == str(int(line.lower_labels[0]) + 1)
    ]
    ratios = [
        line.einstein_a / einstein_a(line.frequency, line_strength(j, j - 1), 1.0)
        for line in ladder
        if (j := int(line.upper_labels[0])) <= 20
    ]
    if len(ladder) < len(lines) or len(ratios) < 10 or max(ratios) < 1.2 * min(ratios):
        return None
    return (
        f"{path.name} is not a sound list for 300 K: its lines imply dipole moments from {math.sqrt(min(ratios)):.3g} "
        "to "
        f"{math.sqrt(max(ratios)):.3g} D. N will be wrong; download it again, or use a built-in species."
    )


def _rows(listed: _List, q300: float) -> Rows:
    frequency, intensity, lower_energy, weight, error = listed.numbers.T
    with np.errstate(all="ignore"):
        a_ul = einstein_a_from_intensity(frequency, intensity, lower_energy, weight, q300)
    rows = Rows(
        frequency,
        a_ul,
        lower_energy + frequency * KELVIN_PER_HERTZ,
        weight,
        listed.indices[:, :2],
        listed.indices[:, 2:],
        error,
    )
    # Where a list has a line both whole and split, counting both would double it.
    family = np.unique(rows.family @ np.array([len(listed.labels), 1]), return_inverse=True)[1]
    depth, finest = np.array(list(map(len, listed.labels)))[rows.levels[:, 0]], np.zeros(family.size, int)
    np.maximum.at(finest, family, depth)
    return rows.picked((depth == finest[family]) & (frequency > 0) & (a_ul > 0) & (a_ul < math.inf))


def read_spcat(name: str, path: Path, text: str, table: Path | None) -> tuple[Species, Path]:
    """The species, and the partition table that was used."""
    tag = (listed := _read_list(path, text)).tag
    table = table or find_partition_table(path, tag)
    if not (points := _partition_points(table, tag)):
        raise InputError(f"{table}: has no row for tag {tag}. JPL and CDMS each have their own table.")
    if not (rows := _rows(listed, points[300])).frequency.size:
        raise InputError(f"{path}: none of its lines has a frequency and an intensity. Download the file again.")
    (rows, repeats), labels, coldest = without_repeats(rows), listed.labels, min(points)
    del listed
    levels = _levels(rows, labels, coldest, points[coldest])
    tabulate = functools.partial(table_from_points, np.array(list(points)), np.array(list(points.values())), levels)
    caveat = f"Q of {name} is tabulated from {coldest:g} to {max(points):g} K, and extrapolated beyond."
    source = f"{path.name} (tag {tag}), with Q from {table.name}"
    lines = gather(rows, labels)
    doubts = [_doubt(path, lines), repeats and f"{path.name}: {repeats} row(s) repeat another, and are left out."]
    return Species(
        name,
        source,
        lines,
        {None: Levels(tabulate)},
        mass=float(tag // 1000),
        caveat=caveat,
        warning=" ".join(doubt for doubt in doubts if doubt) or None,
    ), table
