"""Columns of numbers in a text file, with any separator, titles, comments, labels or decimal commas."""

import csv
import math
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...kernels.jit import Array
from ..errors import InputError
from ..text import ecsv_cells, is_blank

_COMMENT_MARKS = ("#", "!", "%", "//")
# In order of preference, where several fit equally well.
_SEPARATORS = ";\t| ,"
_NUMBER = re.compile(r"[-+]?(?:\d[\d.,]*|[.,]\d+)(?:[eEdD][-+]?\d+)?")
# A number whose thousands are grouped, and that has a decimal mark of another kind.
_GROUPED_NUMBER = re.compile(r"[-+]?\d{1,3}(?:([.,' ])\d{3})(?:\1\d{3})*(?!\1)[.,]\d*")
# A heading's word, with a unit in brackets that follows it.
_HEADING_WORD = re.compile(r'"[^"]*"|[^\s(\[]+(?:\s*(?:\([^)]*\)|\[[^\]]*\]))?|\([^)]*\)|\[[^\]]*\]')
# Decimal commas and Fortran's exponents, as `float` wants them.
_TO_PYTHON_NUMBER = str.maketrans(",dD", ".ee")
# How many lines decide the separator.
_SAMPLED_LINES = 200


class Columns(NamedTuple):
    """The numbers of a table, without its columns of labels or its empty ones."""

    values: Array  # (column, row); NaN for a blank cell
    headings: list[str]  # "" where there is none
    line_numbers: Array  # (row,), from 1
    preamble: list[str]  # the lines before the first row, without their comment marks


class _Row(NamedTuple):
    line_number: int
    cells: list[str]
    values: list[str]  # the cells that are numbers or blank


def _split_cells(line: str, separator: str) -> list[str]:
    """Return a line's cells, without any comment at its end."""
    line = re.split(r"\s[#!]", line)[0].replace("\u2212", "-")
    if separator == " ":
        return [cell.strip('"') for cell in line.split()]
    if '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def _ungrouped(cell: str) -> str:
    """Return the cell without the marks that group thousands, where a decimal mark shows that they do."""
    grouped = _GROUPED_NUMBER.fullmatch(cell)
    return cell.replace(grouped[1], "") if grouped else cell


def _is_number(cell: str) -> bool:
    cell = _ungrouped(cell)
    return bool(_NUMBER.fullmatch(cell)) and cell.count(",") + cell.count(".") < 2


def _is_value(cell: str) -> bool:
    """Return whether a cell is a number or a blank, and not a label."""
    return _is_number(cell) or is_blank(cell)


def _count_numbers(cells: list[str]) -> int:
    return sum(map(_is_number, cells))


def _find_layout(lines: list[str]) -> tuple[str, int]:
    """Return the separator under which most lines are rows of equal length, and their number of values."""
    layout = (" ", 0)
    most_rows = 0
    for separator in _SEPARATORS:
        rows = [_split_cells(line, separator) for line in lines]
        widths = Counter(sum(map(_is_value, cells)) for cells in rows if _count_numbers(cells) > 1)
        if not widths:
            continue
        width, row_count = widths.most_common(1)[0]
        if row_count > most_rows:
            layout = (separator, width)
            most_rows = row_count
    return layout


def _split_heading(line: str, separator: str, count: int) -> list[str] | None:
    """Return a line as this many headings, or None if there is no way to split it so."""
    at_bars = [cell.strip() for cell in re.split(r"[|;\t]", line)]
    for cells in (at_bars, _split_cells(line, separator), _HEADING_WORD.findall(line)):
        headings = [cell for cell in cells if cell]
        if len(headings) == count:
            return headings
    return None


def _find_headings(preamble: list[str], separator: str, first_row: list[str]) -> list[str]:
    """Return each value's heading, from the last two lines before the rows, such as one of names and one of units."""
    filled_columns = [index for index, cell in enumerate(first_row) if cell]
    headings = [""] * len(first_row)
    worded_lines = [line for line in preamble if re.search("[a-zA-Z]", line)]
    for line in reversed(worded_lines[-2:]):
        words = _split_heading(line, separator, len(filled_columns))
        if words is None or ":" in line:
            break
        for index, word in zip(filled_columns, words, strict=True):
            headings[index] = " ".join([word.strip('"'), headings[index]]).strip()
    return [heading for heading, cell in zip(headings, first_row, strict=True) if _is_value(cell)]


def _first_line_with(mark: str, rows: list[_Row]) -> int | None:
    """Return the number of the first line that has this decimal mark in a number."""
    for row in rows:
        if any(mark in _ungrouped(cell) for cell in row.values if _is_number(cell)):
            return row.line_number
    return None


def _to_float(cell: str) -> float:
    return math.nan if is_blank(cell) else float(_ungrouped(cell).translate(_TO_PYTHON_NUMBER))


def _to_values(path: Path, rows: list[_Row]) -> Array:
    """Return the rows' values (column, row)."""
    line_with_comma = _first_line_with(",", rows)
    line_with_point = _first_line_with(".", rows)
    if line_with_comma and line_with_point:
        raise InputError(
            f"{path}: line {line_with_comma} has a comma within a number and line {line_with_point} a point, so the "
            "comma may mark thousands or decimals. Save it with decimal points alone."
        )
    return np.array([[_to_float(cell) for cell in row.values] for row in rows]).T


def _bad_row(path: Path, line_number: int, line: str, wanted: str) -> InputError:
    return InputError(
        f"{path}, line {line_number}: expected {wanted}, as in the other rows, not '{line.strip()[:60]}'."
    )


def _is_damaged_row(cells: list[str], first_row: list[str]) -> bool:
    """Return whether the line above the rows is one of them with a bad cell, which must not pass for a heading."""
    if len(cells) != len(first_row) or re.search("[:=]", cells[0]):
        return False
    has_fraction = any(_is_number(cell) and not cell.isdigit() for cell in cells)
    differences = sum(_is_number(cell) != _is_number(other) for cell, other in zip(cells, first_row, strict=True))
    return has_fraction and differences == 1


def _find_rows(path: Path, lines: dict[int, str], separator: str, width: int, wanted: str) -> list[_Row]:
    """Return the rows that have `width` values. Titles may come before them, but nothing else may follow."""
    rows: list[_Row] = []
    for line_number, line in lines.items():
        cells = _split_cells(line, separator)
        values = [cell for cell in cells if _is_value(cell)]
        has_labels = len(values) < len(cells)
        is_row = len(values) == width and any(map(_is_number, values))
        # Before the first row, a line of words with one number is a title.
        is_title = not rows and has_labels and _count_numbers(values) < 2
        if is_row and not is_title:
            rows.append(_Row(line_number, cells, values))
        elif rows or (_is_number(cells[0]) and len(values) > 1 and not has_labels):
            raise _bad_row(path, line_number, line, wanted)
    return rows


def _has_content(line: str) -> bool:
    return bool(line.strip(' \t,;|"')) and not line.lstrip(' \t"').startswith(_COMMENT_MARKS)


def _as_lines(path: Path, text: str) -> list[str]:
    """Return the text's lines; those of an ECSV file with semicolons between their cells."""
    if text.startswith("# %ECSV"):
        return [";".join(cell.replace(";", ",") for cell in cells) for cells in ecsv_cells(path, text)]
    return text.split("\n")


def read_columns(path: Path, text: str, wanted: str) -> Columns:
    """Return the columns of numbers in a file's text. `wanted` says, for messages, what a row should contain."""
    lines = _as_lines(path, text)
    content = {number: line for number, line in enumerate(lines, 1) if _has_content(line)}
    sampled_lines = list(content.values())[:: len(content) // _SAMPLED_LINES + 1]
    separator, width = _find_layout(sampled_lines)
    rows = _find_rows(path, content, separator, width, wanted)
    if not rows:
        raise InputError(f"{path}: holds no rows of {wanted}. Is it the right file?")
    first_row = rows[0].cells
    line_above = rows[0].line_number - 1
    if line_above in content and _is_damaged_row(_split_cells(content[line_above], separator), first_row):
        raise _bad_row(path, line_above, content[line_above], wanted)
    preamble = [line.strip().lstrip("#!%/ ") for line in lines[:line_above]]
    values = _to_values(path, rows)
    headings = _find_headings(preamble, separator, first_row)
    filled_columns = np.flatnonzero(~np.isnan(values).all(axis=1))
    return Columns(
        values=values[filled_columns],
        headings=[headings[index] for index in filled_columns],
        line_numbers=np.array([row.line_number for row in rows]),
        preamble=preamble,
    )
