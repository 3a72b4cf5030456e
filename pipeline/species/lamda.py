"""LAMDA molecular data files."""

import functools
import itertools
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...kernels.physics.constants import KELVIN_PER_HERTZ, KELVIN_PER_WAVENUMBER
from ..errors import InputError
from .blends import LabelIndex, Rows, gather
from .model import Levels, Species
from .names import split_labels
from .tabulated import complete_up_to, table_from_levels

# Levels closer than this, in K, are hyperfine levels of one rotational level.
_SAME_LEVEL = 0.002
# The same for the fine structure of a doublet, whose second label is a J that ends in a half.
_SAME_DOUBLET = 0.3


class Level(NamedTuple):
    energy: float
    weight: float
    labels: tuple[str, ...]


class Radiative(NamedTuple):
    upper: int
    lower: int
    einstein_a: float
    frequency: float


class Partner(NamedTuple):
    code: int  # 1 H2, 2 para-H2, 3 ortho-H2, 4 electrons, 5 H, 6 He, 7 H+
    temperatures: list[float]
    rates: list[list[float]]  # upper, lower, then a rate for each temperature


class Lamda(NamedTuple):
    mass: float
    levels: list[Level]
    lines: list[Radiative]
    partners: list[Partner]
    doubt: str | None = None  # which lines were left out


class _Reader:
    """The file's data lines, one at a time."""

    def __init__(self, path: Path, text: str) -> None:
        self.path = path
        lines = [(number, line.split("!")[0].split()) for number, line in enumerate(text.split("\n"), 1)]
        self.lines = [(number, fields) for number, fields in lines if fields and fields[0][0] != "#"]
        self.position = 0

    def fail(self, wanted: str) -> InputError:
        number = self.lines[min(self.position, len(self.lines)) - 1][0] if self.lines else 1
        ended = " The file ends here." if self.position > len(self.lines) else ""
        return InputError(f"{self.path}, line {number}: expected {wanted}.{ended} Download the file again.")

    def fields(self, wanted: str) -> list[str]:
        self.position += 1
        if self.position > len(self.lines):
            raise self.fail(wanted)
        return self.lines[self.position - 1][1]

    def numbers(self, count: int, wanted: str) -> tuple[list[float], list[str]]:
        """The first `count` fields of the next line as numbers, and the other fields."""
        fields = self.fields(wanted)
        try:
            values = [to_float(field) for field in fields[:count]]
        except ValueError:
            raise self.fail(wanted) from None
        if len(values) < count or not all(map(math.isfinite, values)):
            raise self.fail(wanted)
        return values, fields[count:]

    def skip_headings(self) -> None:
        """Pass over headings that have lost their exclamation mark."""
        while self.position < len(self.lines) and self.lines[self.position][1][0][0].isalpha():
            self.position += 1

    def count(self, wanted: str) -> int:
        self.skip_headings()
        (value,), rest = self.numbers(1, wanted)
        if value < 0 or value % 1 or (rest and re.match(r"[-\d.]", rest[0])):
            raise self.fail(wanted)
        self.skip_headings()
        return int(value)


def to_float(field: str) -> float:
    return float(field.replace("D", "e").replace("d", "e"))


def _radiative(reader: _Reader, levels: list[Level]) -> Radiative | None:
    """None for one that does not fit the levels."""
    wanted = "a transition: number, upper level, lower level, A, and optionally GHz"
    (_, upper, lower, a_ul), rest = reader.numbers(4, wanted)
    if not (1 <= upper <= len(levels) and 1 <= lower <= len(levels) and a_ul >= 0):
        return None
    gap = (levels[int(upper) - 1].energy - levels[int(lower) - 1].energy) / KELVIN_PER_HERTZ
    try:
        listed = to_float(rest[0]) * 1e9 if rest else gap
    except ValueError:
        raise reader.fail(wanted) from None
    if not abs(listed - gap) <= 0.02 * abs(gap) + 1e8:
        # A lone further column may be E_u, with the frequency left out.
        if len(rest) > 1:
            return None
        listed = gap
    return Radiative(int(upper) - 1, int(lower) - 1, a_ul, listed)


def _sound_lines(reader: _Reader, levels: list[Level]) -> tuple[list[Radiative], str | None]:
    """And a warning of the others. If many are unsound, it is the levels that are in doubt."""
    lines, unsound = dict[tuple[int, int], Radiative](), []
    for _ in range(reader.count("the number of radiative transitions")):
        if (line := _radiative(reader, levels)) is None or lines.setdefault(line[:2], line) is not line:
            unsound.append(reader.lines[reader.position - 1][0])
    if not unsound:
        return list(lines.values()), None
    where = f"line {unsound[0]}" + f" and {len(unsound) - 1} more" * (len(unsound) > 1)
    fault = f"{reader.path}, {where}: the transition repeats another, or its frequency is not that between its levels."
    if len(unsound) > max(len(lines) / 2, 1):
        raise InputError(f"{fault} Download the file again.")
    return list(lines.values()), f"{fault} It is left out."


def _partner(reader: _Reader, levels: int) -> Partner:
    reader.skip_headings()
    code = reader.fields("a collision partner")[0][0]
    if code not in "1234567":
        raise reader.fail("a collision partner's code, 1 to 7")
    rows = reader.count("the number of collisional transitions")
    columns = reader.count("the number of temperatures")
    temperatures = reader.numbers(columns, f"{columns} temperatures")[0]
    reader.skip_headings()
    rates = []
    for _ in range(rows):
        rates.append(reader.numbers(3 + columns, f"two levels and {columns} rates")[0][1:])
        if not all(1 <= level <= levels for level in rates[-1][:2]):
            raise reader.fail(f"levels between 1 and {levels}")
    return Partner(int(code), temperatures, rates)


def parse_lamda(path: Path, text: str) -> Lamda:
    reader = _Reader(path, text)
    reader.fields("the molecule's name")
    reader.skip_headings()
    (mass,), _ = reader.numbers(1, "the molecular weight")
    levels = []
    for index in range(reader.count("the number of levels")):
        wanted = f"level {index + 1}: number, energy in cm^-1, weight"
        (number, energy, weight), labels = reader.numbers(3, wanted)
        if number != index + 1 or weight <= 0:
            raise reader.fail(wanted)
        levels.append(
            Level(energy * KELVIN_PER_WAVENUMBER, weight, split_labels(" ".join(labels)) or (str(index + 1),))
        )
    lines, doubt = _sound_lines(reader, levels)
    if not any(line.frequency > 0 and line.einstein_a > 0 for line in lines):
        raise reader.fail("at least one radiative transition")
    count = reader.count("the number of collision partners") if reader.position < len(reader.lines) else 0
    return Lamda(mass, levels, lines, [_partner(reader, len(levels)) for _ in range(count)], doubt)


def _rotational_labels(levels: list[Level]) -> list[tuple[str, ...]]:
    """For each level, the quantum numbers that it shares with its hyperfine siblings."""
    energies = np.array([level.energy for level in levels])
    shared = []
    for level in levels:
        is_doublet = level.labels[0].isdigit() and "".join(level.labels[1:2]).endswith(".5")
        within = _SAME_DOUBLET if is_doublet else _SAME_LEVEL
        near = [levels[i].labels for i in np.flatnonzero(np.abs(energies - level.energy) < within)]
        columns = zip(*(labels for labels in near if labels[0] == level.labels[0]), strict=False)
        shared.append(tuple(column[0] for column in itertools.takewhile(lambda c: len(set(c)) == 1, columns)))
    return shared


def read_lamda(name: str, path: Path, text: str) -> Species:
    mass, levels, lines, _, doubt = parse_lamda(path, text)
    energies, weights = np.array([level[:2] for level in levels]).T
    shared, index = _rotational_labels(levels), LabelIndex()
    lines = [line for line in lines if line.frequency > 0 and line.einstein_a > 0]
    upper, _, a_ul, frequency = map(np.array, zip(*lines, strict=True))
    rows = Rows(
        frequency=frequency,
        einstein_a=a_ul,
        upper_energy=energies[upper] - energies.min(),
        upper_weight=weights[upper],
        levels=np.array([[index[levels[own].labels] for own in line[:2]] for line in lines]),
        family=np.array(
            [[index[shared[own][: min(len(shared[i]) for i in line[:2])]] for own in line[:2]] for line in lines]
        ),
    )
    caveat = (
        f"N counts the spin species that {path.name} lists. Its levels give Q up to "
        f"{complete_up_to(energies):.0f} K; above that Q is extrapolated."
    )
    partition = Levels(functools.partial(table_from_levels, energies, weights))
    return Species(
        name,
        f"{path.name} (LAMDA)",
        gather(rows, list(index)),
        {None: partition},
        mass=mass,
        caveat=caveat,
        warning=doubt,
    )
