"""Read the molecular data files of LAMDA, the Leiden Atomic and Molecular Database."""

import functools
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics.constants import KELVIN_PER_HERTZ, KELVIN_PER_WAVENUMBER
from ..errors import InputError
from .blends import LabelIndex, Labels, Rows, gather
from .model import Levels, Species
from .names import split_labels
from .tabulated import complete_up_to, table_from_levels

# Levels that are closer than this are hyperfine levels of one rotational level.
_HYPERFINE_SPREAD_KELVIN = 0.002
# The same limit for the fine structure of a doublet, whose second label is a half-integer J.
_DOUBLET_SPREAD_KELVIN = 0.3
# A listed frequency may differ from that between its levels by this fraction, plus the rounding of their energies.
_FREQUENCY_TOLERANCE = 0.02
_ENERGY_ROUNDING_HZ = 1e8


class Level(NamedTuple):
    """An energy level."""

    energy: float  # K
    weight: float
    labels: Labels


class Radiative(NamedTuple):
    """A radiative transition between two levels, which are counted from 0."""

    upper: int
    lower: int
    einstein_a: float  # 1/s
    frequency: float  # Hz

    @property
    def emits(self) -> bool:
        return self.frequency > 0 and self.einstein_a > 0


class Partner(NamedTuple):
    """The downward rate coefficients for collisions with one partner."""

    code: int  # 1 H2, 2 para-H2, 3 ortho-H2, 4 electrons, 5 H, 6 He, 7 H+
    temperatures: list[float]  # K
    rates: list[list[float]]  # the upper and the lower level, counted from 1, then cm^3/s at each temperature


class Lamda(NamedTuple):
    """The contents of a LAMDA file."""

    mass: float  # u
    levels: list[Level]
    lines: list[Radiative]
    partners: list[Partner]
    warning: str | None = None  # says which lines were left out


class _DataLine(NamedTuple):
    number: int
    fields: list[str]


class _Reader:
    """A cursor over a file's data lines. Each `wanted` says what is expected next, for the error message."""

    def __init__(self, path: Path, text: str) -> None:
        self.path = path
        self._lines: list[_DataLine] = []
        self._position = 0
        for number, line in enumerate(text.split("\n"), 1):
            fields = line.partition("!")[0].split()
            if fields and not fields[0].startswith("#"):
                self._lines.append(_DataLine(number, fields))

    @property
    def has_more(self) -> bool:
        return self._position < len(self._lines)

    @property
    def line_number(self) -> int:
        """The number in the file of the line that was read last."""
        if not self._lines:
            return 1
        return self._lines[min(self._position, len(self._lines)) - 1].number

    def error(self, wanted: str) -> InputError:
        """Return the error for the line that was read last."""
        ended = " The file ends here." if self._position > len(self._lines) else ""
        return InputError(f"{self.path}, line {self.line_number}: expected {wanted}.{ended} Download the file again.")

    def read_fields(self, wanted: str) -> list[str]:
        self._position += 1
        if self._position > len(self._lines):
            raise self.error(wanted)
        return self._lines[self._position - 1].fields

    def read_numbers(self, count: int, wanted: str) -> tuple[list[float], list[str]]:
        """Return the first `count` fields of the next line as numbers, and its other fields."""
        fields = self.read_fields(wanted)
        try:
            values = [_fortran_float(field) for field in fields[:count]]
        except ValueError:
            raise self.error(wanted) from None
        if len(values) < count or not all(map(math.isfinite, values)):
            raise self.error(wanted)
        return values, fields[count:]

    def skip_headings(self) -> None:
        """Skip headings that have lost their exclamation mark."""
        while self.has_more and self._lines[self._position].fields[0][0].isalpha():
            self._position += 1

    def read_count(self, wanted: str) -> int:
        """Return the whole number that is alone on the next line."""
        self.skip_headings()
        (value,), rest = self.read_numbers(1, wanted)
        has_more_numbers = bool(rest and re.match(r"[-\d.]", rest[0]))
        if value < 0 or not value.is_integer() or has_more_numbers:
            raise self.error(wanted)
        self.skip_headings()
        return int(value)


def _fortran_float(field: str) -> float:
    return float(field.replace("D", "e").replace("d", "e"))


def _read_levels(reader: _Reader) -> list[Level]:
    levels = []
    for expected_number in range(1, reader.read_count("the number of levels") + 1):
        wanted = f"level {expected_number}: number, energy in cm^-1, weight"
        (number, wavenumber, weight), rest = reader.read_numbers(3, wanted)
        if number != expected_number or weight <= 0:
            raise reader.error(wanted)
        labels = split_labels(" ".join(rest)) or (str(expected_number),)
        levels.append(Level(wavenumber * KELVIN_PER_WAVENUMBER, weight, labels))
    return levels


def _read_line(reader: _Reader, levels: list[Level]) -> Radiative | None:
    """Return the next radiative transition, or None if it is inconsistent with the levels."""
    wanted = "a transition: number, upper level, lower level, A, and optionally GHz"
    (_, upper_number, lower_number, einstein_a), rest = reader.read_numbers(4, wanted)
    if not (1 <= upper_number <= len(levels) and 1 <= lower_number <= len(levels) and einstein_a >= 0):
        return None
    upper = int(upper_number) - 1
    lower = int(lower_number) - 1
    from_levels = (levels[upper].energy - levels[lower].energy) / KELVIN_PER_HERTZ
    try:
        listed = _fortran_float(rest[0]) * 1e9 if rest else from_levels
    except ValueError:
        raise reader.error(wanted) from None

    if abs(listed - from_levels) <= _FREQUENCY_TOLERANCE * abs(from_levels) + _ENERGY_ROUNDING_HZ:
        return Radiative(upper, lower, einstein_a, listed)
    if len(rest) == 1:
        # A lone further column may be E_u, with the frequency left out.
        return Radiative(upper, lower, einstein_a, from_levels)
    return None


def _read_lines(reader: _Reader, levels: list[Level]) -> tuple[list[Radiative], str | None]:
    """Return the consistent radiative transitions, and a warning if any other was left out."""
    lines: dict[tuple[int, int], Radiative] = {}
    rejected = []
    for _ in range(reader.read_count("the number of radiative transitions")):
        line = _read_line(reader, levels)
        if line is None or (line.upper, line.lower) in lines:
            rejected.append(reader.line_number)
        else:
            lines[line.upper, line.lower] = line
    if not rejected:
        return list(lines.values()), None

    where = f"line {rejected[0]}"
    if len(rejected) > 1:
        where += f" and {len(rejected) - 1} more"
    fault = f"{reader.path}, {where}: the transition repeats another, or its frequency is not that between its levels."
    # If many transitions are inconsistent, it is the levels that are wrong.
    if len(rejected) > max(len(lines) / 2, 1):
        raise InputError(f"{fault} Download the file again.")
    return list(lines.values()), f"{fault} It is left out."


def _read_partner(reader: _Reader, level_count: int) -> Partner:
    reader.skip_headings()
    code = reader.read_fields("a collision partner")[0][0]
    if code not in "1234567":
        raise reader.error("a collision partner's code, 1 to 7")
    row_count = reader.read_count("the number of collisional transitions")
    temperature_count = reader.read_count("the number of temperatures")
    temperatures, _ = reader.read_numbers(temperature_count, f"{temperature_count} temperatures")
    reader.skip_headings()
    rates = []
    for _row in range(row_count):
        numbers, _ = reader.read_numbers(3 + temperature_count, f"two levels and {temperature_count} rates")
        upper, lower = numbers[1:3]
        if not (1 <= upper <= level_count and 1 <= lower <= level_count):
            raise reader.error(f"levels between 1 and {level_count}")
        rates.append(numbers[1:])
    return Partner(int(code), temperatures, rates)


def stated_name(path: Path, text: str) -> str:
    """Return the first word of a LAMDA file's entry for the molecule's name."""
    return _Reader(path, text).read_fields("the molecule's name")[0]


def parse_lamda(path: Path, text: str) -> Lamda:
    """Return the contents of a LAMDA file, from its text. `path` names it in messages."""
    reader = _Reader(path, text)
    reader.read_fields("the molecule's name")
    reader.skip_headings()
    (mass,), _ = reader.read_numbers(1, "the molecular weight")
    levels = _read_levels(reader)
    lines, warning = _read_lines(reader, levels)
    if not any(line.emits for line in lines):
        raise reader.error("at least one radiative transition")
    partner_count = reader.read_count("the number of collision partners") if reader.has_more else 0
    partners = [_read_partner(reader, len(levels)) for _ in range(partner_count)]
    return Lamda(mass, levels, lines, partners, warning)


def _common_prefix(label_sets: list[Labels]) -> Labels:
    prefix = []
    for column in zip(*label_sets, strict=False):
        if len(set(column)) > 1:
            break
        prefix.append(column[0])
    return tuple(prefix)


def _rotational_labels(levels: list[Level]) -> list[Labels]:
    """Return, for each level, the quantum numbers that it shares with the other levels of its hyperfine multiplet."""
    energies = np.array([level.energy for level in levels])
    shared = []
    for energy, _, labels in levels:
        is_doublet = labels[0].isdigit() and len(labels) > 1 and labels[1].endswith(".5")
        spread = _DOUBLET_SPREAD_KELVIN if is_doublet else _HYPERFINE_SPREAD_KELVIN
        nearby = [levels[index].labels for index in np.flatnonzero(np.abs(energies - energy) < spread)]
        shared.append(_common_prefix([other for other in nearby if other[0] == labels[0]]))
    return shared


def _label_lines(levels: list[Level], lines: list[Radiative]) -> tuple[Array, Array, list[Labels]]:
    """Return the arrays `levels` and `family` of `Rows`, and the quantum numbers to which they refer."""
    index = LabelIndex()
    level_numbers = [(index[levels[line.upper].labels], index[levels[line.lower].labels]) for line in lines]
    rotational = _rotational_labels(levels)
    family_numbers = []
    for line in lines:
        upper = rotational[line.upper]
        lower = rotational[line.lower]
        depth = min(len(upper), len(lower))
        family_numbers.append((index[upper[:depth]], index[lower[:depth]]))
    return np.array(level_numbers), np.array(family_numbers), list(index)


def read_lamda(name: str, path: Path, text: str) -> Species:
    """Return the species in a LAMDA file, with a partition function that is summed over its levels."""
    mass, levels, all_lines, _, warning = parse_lamda(path, text)
    energies = np.array([level.energy for level in levels])
    weights = np.array([level.weight for level in levels])
    lines = [line for line in all_lines if line.emits]
    upper = np.array([line.upper for line in lines])
    level_numbers, family_numbers, labels = _label_lines(levels, lines)
    rows = Rows(
        frequency=np.array([line.frequency for line in lines]),
        einstein_a=np.array([line.einstein_a for line in lines]),
        upper_energy=energies[upper] - energies.min(),
        upper_weight=weights[upper],
        levels=level_numbers,
        family=family_numbers,
    )
    caveat = (
        f"N counts the spin species that {path.name} lists. Its levels give Q up to "
        f"{complete_up_to(energies):.0f} K; above that Q is extrapolated."
    )
    return Species(
        name=name,
        source=f"{path.name} (LAMDA)",
        transitions=gather(rows, labels),
        levels={None: Levels(functools.partial(table_from_levels, energies, weights))},
        mass=mass,
        caveat=caveat,
        warning=warning,
    )
