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
_NUMBER = re.compile(r"[-+]?(?:\d[\d.,]*|[.,]\d+)(?:[eEdD][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?\d{1,3}(?:([.,' ])\d{3})(?:\1\d{3})*(?!\1)[.,]\d*")
# A heading's word, with a unit in brackets that follows it.
_WORD = re.compile(r'"[^"]*"|[^\s(\[]+(?:\s*(?:\([^)]*\)|\[[^\]]*\]))?|\([^)]*\)|\[[^\]]*\]')
_SAMPLED_LINES = 200


class Columns(NamedTuple):
    values: Array  # (column, row); NaN for a blank cell
    headings: list[str]  # "" where there is none
    line_numbers: Array
    preamble: list[str]  # the lines before the first row, without their comment marks


def _cells(line: str, separator: str) -> list[str]:
    line = re.split(r"\s[#!]", line)[0].replace("\u2212", "-")
    if separator == " ":
        return [cell.strip('"') for cell in line.split()]
    parts = (
        next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if '"' in line else line.split(separator)
    )
    return [cell.strip() for cell in parts]


def _plain(cell: str) -> str:
    """Without the marks that group thousands, where a decimal mark shows that they do."""
    return cell.replace(grouped[1], "") if (grouped := _GROUPED.fullmatch(cell)) else cell


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell := _plain(cell))) and cell.count(",") + cell.count(".") < 2


def _numbers(cells: list[str]) -> list[str]:
    """Without the labels."""
    return [cell for cell in cells if _is_number(cell) or is_blank(cell)]


def _layout(lines: list[str]) -> tuple[str, int]:
    """The separator under which most lines are rows, and their usual number of values."""
    best = 0, " ", 0
    for separator in ";\t| ,":
        rows = [_cells(line, separator) for line in lines]
        counts = Counter(len(_numbers(cells)) for cells in rows if sum(map(_is_number, cells)) > 1)
        for width, count in counts.most_common(1):
            best = (count, separator, width) if count > best[0] else best
    return best[1:]


def _headings(preamble: list[str], separator: str, row: list[str]) -> list[str]:
    """From the last lines before the rows, such as one of names and one of units."""
    kept = [index for index, cell in enumerate(row) if _is_number(cell) or is_blank(cell)]
    filled, found = [index for index, cell in enumerate(row) if cell], [""] * len(row)
    for line in [line for line in preamble if re.search("[a-zA-Z]", line)][:-3:-1]:
        splits = [cell.strip() for cell in re.split(r"[|;\t]", line)], _cells(line, separator), _WORD.findall(line)
        cells = next((own for split in splits if len(own := [cell for cell in split if cell]) == len(filled)), None)
        if cells is None or ":" in line:
            break
        for index, cell in zip(filled, cells, strict=True):
            found[index] = f"{cell.strip(chr(34))} {found[index]}".strip()
    return [found[index] for index in kept]


def _to_values(path: Path, rows: list[list[str]], numbers: list[int]) -> Array:
    marks = {
        mark: next(
            (n for n, row in zip(numbers, rows, strict=True) if any(mark in _plain(c) for c in row if _is_number(c))), 0
        )
        for mark in ",."
    }
    if all(marks.values()):
        raise InputError(
            f"{path}: line {marks[',']} has a comma within a number and line {marks['.']} a point, so the comma may "
            "mark thousands or decimals. Save it with decimal points alone."
        )
    swap = str.maketrans(",dD", ".ee")
    return np.array(
        [[math.nan if is_blank(cell) else float(_plain(cell).translate(swap)) for cell in row] for row in rows]
    ).T


def _bad_row(path: Path, number: int, line: str, wanted: str) -> InputError:
    return InputError(f"{path}, line {number}: expected {wanted}, as in the other rows, not '{line.strip()[:60]}'.")


def _is_damaged_row(cells: list[str], row: list[str]) -> bool:
    """Whether a line above the rows is one of them with a bad cell, which must not pass for a heading."""
    fractions = [cell for cell in cells if _is_number(cell) and not cell.isdigit()]
    alike = sum(_is_number(one) == _is_number(other) for one, other in zip(cells, row, strict=False))
    return len(cells) == len(row) and bool(fractions) and alike == len(row) - 1 and not re.search("[:=]", cells[0])


def read_columns(path: Path, text: str, wanted: str) -> Columns:
    """wanted: what a row should hold, for messages."""
    lines = text.split("\n")
    if text.startswith("# %ECSV"):
        lines = [";".join(cell.replace(";", ",") for cell in cells) for cells in ecsv_cells(path, text)]
    filled = [
        (n, line)
        for n, line in enumerate(lines, 1)
        if line.strip(' \t,;|"') and not line.lstrip(' \t"').startswith(_COMMENT_MARKS)
    ]
    separator, width = _layout([line for _, line in filled[:: len(filled) // _SAMPLED_LINES + 1]])
    rows, numbers, first = [], [], list[str]()
    for number, line in filled:
        cells = _cells(line, separator)
        own = _numbers(cells)
        if (
            len(own) == width > 0
            and any(map(_is_number, own))
            and (first or sum(map(_is_number, own)) > 1 or len(own) == len(cells))
        ):
            rows.append(own)
            numbers.append(number)
            first = first or cells
        elif rows or (_is_number(cells[0]) and len(own) > 1 and len(own) == len(cells)):
            raise _bad_row(path, number, line, wanted)
    if not rows:
        raise InputError(f"{path}: holds no rows of {wanted}. Is it the right file?")
    for number, line in [pair for pair in filled if pair[0] == numbers[0] - 1]:
        if _is_damaged_row(_cells(line, separator), first):
            raise _bad_row(path, number, line, wanted)
    preamble = [line.strip().lstrip("#!%/ ") for line in lines[: numbers[0] - 1]]
    values, headings = _to_values(path, rows, numbers), _headings(preamble, separator, first)
    used = np.flatnonzero(~np.isnan(values).all(axis=1))
    return Columns(values[used], [headings[index] for index in used], np.array(numbers), preamble)
