"""JPL and CDMS line lists, with their partition-function tables."""

import functools
import math
import re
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
from .blends import Row, gather
from .model import Levels, Species, Transition
from .tabulated import table_from_points

_JPL_TEMPERATURES = (300, 225, 150, 75, 37.5, 18.75, 9.375)
_CDMS_TEMPERATURES = (1000, 500, *_JPL_TEMPERATURES, 5.0, 2.725)
_TABLE_NAME = re.compile(r"catdir|partition", re.IGNORECASE)


class _Entry(NamedTuple):
    frequency: float
    intensity: float
    lower_energy: float
    upper_weight: int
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


def _labels(text: str) -> tuple[str, ...]:
    fields = [text[i : i + 2].rjust(2) for i in range(0, len(text.rstrip()), 2)]
    # A lone sign is a parity, and ** a number too large for its field.
    return tuple(f.strip() if f.strip() in ("", "+", "-", "**") else str(_coded_integer(f)) for f in fields)


def _entry(line: str) -> _Entry:
    code = int(line[51:55])
    width = 2 * max(code % 10 or 10, 6) if len(line.rstrip()) > 79 else 12
    frequency, error = float(line[:13]) * 1e6, float(line[13:21])
    entry = _Entry(
        # A negative error marks a frequency in cm^-1.
        frequency / 1e6 * KELVIN_PER_WAVENUMBER / KELVIN_PER_HERTZ if error < 0 else frequency,
        10 ** float(line[21:29]),
        float(line[31:41]) * KELVIN_PER_WAVENUMBER,
        _coded_integer(line[41:44]),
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


def _entries(path: Path, text: str) -> list[_Entry]:
    entries: list[_Entry] = []
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip() or line.lstrip().startswith(("#", "!", "<")):
            continue
        try:
            entries.append(_entry(line))
        except (ValueError, IndexError, OverflowError):
            raise InputError(
                f"{path}, line {number}: not a JPL/CDMS row, whose columns are fixed. Download the file again."
            ) from None
        if entries[-1].tag != entries[0].tag:
            raise InputError(
                f"{path}, line {number}: another species (tag {entries[-1].tag}) starts. Keep one to a file."
            )
    if not entries:
        raise InputError(f"{path}: holds no lines.")
    return entries


def _partition_points(path: Path, tag: int) -> dict[float, float] | None:
    """Q by temperature from JPL's catdir.cat or CDMS's table, plain or with bars; None if the tag is absent."""
    temperatures: tuple[float, ...] = ()
    for number, line in enumerate(read_text(path, 20, code_page="cp1252").split("\n"), 1):
        if named := re.findall(r"Q\(\s*([\d.]+)", line):
            temperatures = tuple(map(float, named))
        elif re.match(rf"[\s|]*0*{tag}\b", line):
            fields = line.replace("|", " ").split()
            if not temperatures:
                temperatures = _CDMS_TEMPERATURES if len(fields) > 13 else _JPL_TEMPERATURES
                # JPL's rows end with a version, which may be followed by an asterisk.
                fields = fields if len(fields) > 13 else re.findall(r"-?\d*\.\d{4}", line[26:])[:7]
            try:
                logs = [math.nan if "--" in field else float(field) for field in fields[-len(temperatures) :]]
                points = {t: 10**log for t, log in zip(temperatures, logs, strict=True) if math.isfinite(log)}
            except (ValueError, OverflowError):
                points = {}
            if 300 not in points or len(points) < 3:
                raise InputError(
                    f"{path}, line {number}: no usable partition function for tag {tag}; Q(300 K) is needed."
                )
            return points
    return None


def find_partition_table(catalogue: Path, tag: int) -> Path:
    for path in sorted(catalogue.parent.iterdir()):
        if _TABLE_NAME.search(path.name) and path.is_file() and _partition_points(path, tag):
            return path
    raise InputError(
        f"{catalogue}: its intensities mean nothing without the partition function of tag {tag}. Put JPL's "
        "catdir.cat or CDMS's partition_function.html beside it, or name the table with `partition`."
    )


def _levels(entries: list[_Entry], rows: list[Row], coldest: float, q: float) -> tuple[Array, Array] | None:
    """Levels that the list implies. Those that are never upper levels share what Q still lacks."""
    upper = {row.upper: (row.upper_energy, row.upper_weight) for row in rows}
    energies, weights = np.array(list(upper.values())).T
    bottom = {e.lower: e.lower_energy for e in entries if e.lower not in upper and e.lower[0].isdigit()}
    # A level may be listed split as an upper level and whole as a lower one.
    bottom = {labels: energy for labels, energy in bottom.items() if np.abs(energies - energy).min() > 0.01}
    missing = q - partition_sum(coldest, energies, weights)
    if not bottom or missing <= 0:
        return None
    low = np.array(list(bottom.values()))
    shares = rotational_degeneracy(np.array([int(k[0]) for k in bottom]))
    with np.errstate(divide="ignore"):
        shares = shares * missing / partition_sum(coldest, low, shares)
    return np.concatenate([low, energies]), np.concatenate([shares, weights])


def _doubt(path: Path, lines: tuple[Transition, ...]) -> str | None:
    """All lines of a linear molecule share one dipole moment, unless the list was made for another temperature."""
    ladder = [
        line
        for line in lines
        if len(line._upper) == 1 and line._lower[0].isdigit() and line._upper[0] == str(int(line._lower[0]) + 1)
    ]
    ratios = [
        line.einstein_a / einstein_a(line.frequency, line_strength(j, j - 1), 1.0)
        for line in ladder
        if (j := int(line._upper[0])) <= 20
    ]
    if len(ladder) < len(lines) or len(ratios) < 10 or max(ratios) < 1.2 * min(ratios):
        return None
    return (
        f"{path.name} is not a sound list for 300 K: its lines imply dipole moments from {math.sqrt(min(ratios)):.3g} "
        "to "
        f"{math.sqrt(max(ratios)):.3g} D. N will be wrong; download it again, or use a built-in species."
    )


def read_spcat(name: str, path: Path, text: str, table: Path | None) -> tuple[Species, Path]:
    """The species, and the partition table that was used."""
    entries = _entries(path, text)
    tag = entries[0].tag
    table = table or find_partition_table(path, tag)
    if not (points := _partition_points(table, tag)):
        raise InputError(f"{table}: has no row for tag {tag}. JPL and CDMS each have their own table.")
    # Where a list has a line both whole and split, counting both would double it.
    finest: dict[object, int] = {}
    families = [(e.upper[: e.spinless or None], e.lower[: e.spinless or None]) for e in entries]
    for entry, family in zip(entries, families, strict=True):
        finest[family] = max(finest.get(family, 0), len(entry.upper))
    kept = [(e, f) for e, f in zip(entries, families, strict=True) if len(e.upper) == finest[f] and e.frequency > 0]
    frequency, intensity, lower_energy, weight = np.array([entry[:4] for entry, _ in kept]).T
    with np.errstate(all="ignore"):
        a_ul = einstein_a_from_intensity(frequency, intensity, lower_energy, weight, points[300])
    rows = [
        Row(
            e.frequency,
            float(a),
            e.lower_energy + e.frequency * KELVIN_PER_HERTZ,
            e.upper_weight,
            e.upper,
            e.lower,
            family,
        )
        for (e, family), a in zip(kept, a_ul, strict=True)
        if 0 < a < math.inf
    ]
    coldest = min(points)
    levels = _levels([entry for entry, _ in kept], rows, coldest, points[coldest])
    tabulate = functools.partial(table_from_points, np.array(list(points)), np.array(list(points.values())), levels)
    caveat = f"Q of {name} is tabulated from {coldest:g} to {max(points):g} K, and extrapolated beyond."
    source = f"{path.name} (tag {tag}), with Q from {table.name}"
    lines = gather(rows)
    return Species(
        name,
        source,
        lines,
        {None: Levels(tabulate)},
        mass=float(tag // 1000),
        _caveat=caveat,
        _doubt=_doubt(path, lines),
    ), table
