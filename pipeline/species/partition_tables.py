"""Read the tables of partition functions that JPL and CDMS publish beside their line lists."""

import html
import itertools
import math
import re
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from ..text import read_text

LARGEST_TABLE_MB = 20
# What the name of such a file contains.
TABLE_NAME = re.compile(r"catdir|partition|partfunc", re.IGNORECASE)
# A line list's intensities are those at this temperature, in K.
REFERENCE_TEMPERATURE = 300

# The temperatures of the columns in K, where no heading states them.
_JPL_TEMPERATURES = (300, 225, 150, 75, 37.5, 18.75, 9.375)
_CDMS_TEMPERATURES = (1000, 500, *_JPL_TEMPERATURES, 5.0, 2.725)
_FEWEST_POINTS = 3

_JPL_VALUE = r"-?\d*\.\d{4}"
# Seven values of log10 Q, which may run together, and then a version.
_JPL_ROW_END = rf"((?:\s*{_JPL_VALUE}){{7}})\s*\d+\s*\*?\s*$"
_VALUE_OR_BLANK = re.compile(r"-?\d*\.\d+|-{2,}|nan")
# A row starts with a tag, a name and a count of lines. In JPL's fixed columns, a long name may run into the count.
_JPL_ROW_START = re.compile(rf"([ \d]{{6}}) (.{{13}})([ \d]{{6}})(?={_JPL_ROW_END})")
_CDMS_ROW_START = re.compile(r"[\s|]*(\d{4,6})[\s|]+(.+?)[\s|]+(\d+)[\s|]+(?:-?\d*\.\d+|---|nan)")


class Entry(NamedTuple):
    """A species that a partition table lists."""

    tag: int
    name: str
    lines: int  # the number of rows in its line list


def table_entries(text: str) -> list[Entry]:
    """Return the species in the text of a partition table."""
    entries = []
    for line in html.unescape(text).split("\n"):
        row = _JPL_ROW_START.match(line) or _CDMS_ROW_START.match(line)
        if row and row[1].strip() and row[3].strip():
            entries.append(Entry(int(row[1]), row[2].strip(), int(row[3])))
    return entries


def _trailing_values(line: str) -> list[str]:
    """Return the cells at the end of a row that are values of log10 Q, or blanks. A name may have any words."""
    cells = line.replace("|", " ").split()
    from_the_end = list(itertools.takewhile(_VALUE_OR_BLANK.fullmatch, reversed(cells)))
    return from_the_end[::-1]


def _parse_row(line: str, temperatures: tuple[float, ...]) -> dict[float, float]:
    """Return Q by temperature in K. `temperatures` are those of the table's heading, and empty if it has none."""
    jpl_values = None if temperatures else re.search(_JPL_ROW_END, line)
    fields = re.findall(_JPL_VALUE, jpl_values[1]) if jpl_values else _trailing_values(line)
    if not temperatures:
        temperatures = _JPL_TEMPERATURES if len(fields) == len(_JPL_TEMPERATURES) else _CDMS_TEMPERATURES
    points = {}
    for temperature, field in zip(temperatures, fields[-len(temperatures) :], strict=True):
        if "--" not in field and math.isfinite(float(field)):
            points[temperature] = 10 ** float(field)
    return points


def partition_points(path: Path, tag: int) -> dict[float, float] | None:
    """Return a species' Q by temperature in K, or None if the table lacks its tag.

    The file is JPL's catdir.cat or CDMS's table, whose columns are separated by spaces or bars.
    """
    temperatures: tuple[float, ...] = ()
    for number, line in enumerate(read_text(path, LARGEST_TABLE_MB, code_page="cp1252").split("\n"), 1):
        if headings := re.findall(r"Q\(\s*([\d.]+)", line):
            temperatures = tuple(map(float, headings))
        elif re.match(rf"[\s|]*0*{tag}\b", line):
            try:
                points = _parse_row(line, temperatures)
            except (ValueError, OverflowError):
                points = {}
            if REFERENCE_TEMPERATURE not in points or len(points) < _FEWEST_POINTS:
                raise InputError(
                    f"{path}, line {number}: no usable partition function for tag {tag}; Q(300 K) is needed."
                )
            return points
    return None


def find_partition_table(catalogue: Path, tag: int) -> Path:
    """Return the first table in a line list's folder that has Q for its tag."""
    faults = ""
    for path in sorted(catalogue.parent.iterdir()):
        try:
            if TABLE_NAME.search(path.name) and path.is_file() and partition_points(path, tag):
                return path
        except InputError as fault:
            # CDMS also has a catdir.cat, which lists its species and no Q.
            faults += f" {fault}"
    raise InputError(
        f"{catalogue}: its intensities mean nothing without the partition function of tag {tag}. Put JPL's "
        f"catdir.cat or CDMS's partition_function.html beside it, or name the table with `partition`.{faults}"
    )
