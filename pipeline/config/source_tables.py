"""Read a batch's table of sources, as spreadsheets save it."""

import csv
import difflib
import io
import itertools
import re
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError
from ..notes import log
from ..text import ecsv_cells, is_blank, read_text
from .keys import all_keys, full_key, parse_value

LARGEST_TABLE_MB = 10
MOST_SOURCES = 100_000

_DELIMITERS = ",;\t|"
# The headings are sought in this many rows from the top.
_HEADING_ROWS = 20
# A heading this similar to a key (by difflib's ratio) is taken for a misspelling of it.
_MISSPELLING_SIMILARITY = 0.8
_MOST_LISTED_COMMENTS = 10
_NAME_COLUMNS = ("name", "source")
_WINDOW_COLUMNS = ("vmin", "vmax")
_FIRST_FILE = "lines.0.file"

_NAME_OR_FILE_HEADING = re.compile(r"#?\s*(name|source|file[ _]?\d*)", re.IGNORECASE)
_HEADING_WITH_UNIT = re.compile(r"(.+?)\s*[(\[]([^\d()\[\]][^()\[\]]*)[)\]]")
_DECIMAL_COMMA = re.compile(r"[-+\u2212]?\d*,\d+([eE][-+]?\d+)?( ?[^\d\s,].*)?")
_THOUSANDS_COMMA = re.compile(r"[-+\u2212]?[1-9]\d{0,2},\d{3}(?!\d).*")
_BARE_NUMBER = re.compile(r"[-+\u2212\d.eE]+")
_FILE_ENDING = re.compile(r"\.(fits?|fts|gz|fz|lmv|image|reg|cat|dat)$", re.IGNORECASE)


class Row(NamedTuple):
    """One source of a batch."""

    name: str
    settings: dict[str, Any]  # by dotted key
    problem: str | None = None  # what keeps this source alone from running


class _Column(NamedTuple):
    """What a heading means."""

    key: str  # a dotted config key, "name", "vmin" or "vmax"; empty for a column that is ignored
    unit: str = ""
    is_unknown: bool = False  # ignored, though the heading does not ask for that


class _Record(NamedTuple):
    """A row of the file, split into cells."""

    line_number: int  # of its last line
    cells: list[str]


def _parse_heading(heading: str) -> _Column:
    text = heading.strip()
    unit = ""
    if with_unit := _HEADING_WITH_UNIT.fullmatch(text):
        text, unit = with_unit.groups()
    key = re.sub(r"[\s-]+", "_", text.lower())

    if not key or key.startswith(("#", "note", "comment", "remark")):
        return _Column("")
    if key in _NAME_COLUMNS:
        return _Column("name", unit)
    if key in _WINDOW_COLUMNS:
        return _Column(key, unit)
    if file_heading := re.fullmatch(r"file_?([1-9]\d*)?", key):
        line_index = int(file_heading[1] or 1) - 1
        return _Column(f"lines.{line_index}.file")

    # A heading that is nearly a key is a slip; any other, such as `ra` or the latitude `b`, is the user's own.
    leaves = {name.rpartition(".")[2] for name in all_keys() if not name.startswith("molecule.")}
    is_dotted = "." in key.strip(".")
    if not is_dotted and not difflib.get_close_matches(key, leaves, cutoff=_MISSPELLING_SIMILARITY):
        return _Column("", is_unknown=True)
    return _Column(".".join(full_key(key)), unit)


def _parse_headings(path: Path, headings: _Record) -> list[_Column]:
    place = f"{path}, line {headings.line_number}"
    try:
        columns = [_parse_heading(heading) for heading in headings.cells]
    except InputError as error:
        raise InputError(f"{place}: {error} A column whose heading starts with # or 'note' is passed over.") from None
    keys = [column.key for column in columns if column.key]
    if len(set(keys)) < len(keys):
        raise InputError(f"{place}: two columns set '{max(keys, key=keys.count)}'. Remove one.")
    return columns


def _count_filled(cells: list[str]) -> int:
    return sum(1 for cell in cells if cell.strip())


def _split_records(path: Path, text: str, delimiter: str) -> list[_Record]:
    """Return the rows that are not empty."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return [_Record(reader.line_num, cells) for cells in reader if _count_filled(cells)]
    except csv.Error:
        raise InputError(
            f"{path}, before line {reader.line_num}: a quote is not closed, or a cell is too long."
        ) from None


def _uncomment_headings(cells: list[str]) -> None:
    """Remove a "# " that comments out the whole row of headings. A "#" with no space ignores one column."""
    if cells[0].startswith("# ") or _NAME_OR_FILE_HEADING.fullmatch(cells[0].strip()):
        cells[0] = cells[0].lstrip("# ") or cells[0]


def _read_records(path: Path, text: str) -> tuple[str, list[_Record]]:
    """Return the delimiter that gives the most headings, and the rows from the headings on."""
    if text.startswith("# %ECSV"):
        return " ", [_Record(number, cells) for number, cells in enumerate(ecsv_cells(path, text), 1)]
    candidates = []
    for delimiter in _DELIMITERS:
        records = _split_records(path, text, delimiter)
        for index, (_, cells) in enumerate(records[:_HEADING_ROWS]):
            if not any(_NAME_OR_FILE_HEADING.fullmatch(cell.strip()) for cell in cells):
                continue
            _uncomment_headings(cells)
            heading_count = _count_filled(cells)
            candidates.append((heading_count, delimiter, records[index:]))
            # A lone word may be a title, so the search goes on after it.
            if heading_count > 1:
                break
    if not candidates:
        raise InputError(
            f"{path}: no row of headings with a `name` or `file` column. Save the table as CSV, TSV or ECSV."
        )
    _, delimiter, records = max(candidates, key=lambda candidate: candidate[0])
    return delimiter, records


def _has_decimal_comma(column: _Column, cell: str) -> bool:
    is_text = column.key in ("", "name") or column.key.endswith((".transition", ".file"))
    return not is_text and bool(_DECIMAL_COMMA.fullmatch(cell.strip()))


def _has_decimal_point(column: _Column, cell: str) -> bool:
    return "," not in cell and _has_decimal_comma(column, cell.replace(".", ","))


def _has_ambiguous_mark(column: _Column, cell: str) -> bool:
    """Return whether a cell's comma or point may as well mark thousands, or its comma separate a beam's axes."""
    if _has_decimal_comma(column, cell) and column.key.endswith("beam"):
        return True
    with_comma = cell.replace(".", ",")
    return _has_decimal_comma(column, with_comma) and bool(_THOUSANDS_COMMA.fullmatch(with_comma.strip()))


def _decimal_marks(delimiter: str, columns: list[_Column], records: list[_Record]) -> set[str]:
    """Return the marks that can be trusted to mark decimals, judged by the cells where they can be nothing else."""
    has_commas = False
    has_points = False
    for record in records:
        for column, cell in zip(columns, record.cells, strict=False):
            if not _has_ambiguous_mark(column, cell):
                has_commas |= _has_decimal_comma(column, cell)
                has_points |= _has_decimal_point(column, cell)
    if has_commas:
        return set() if has_points else {","}
    # Spreadsheets separate by semicolons where the comma marks decimals.
    if delimiter == ";" and not has_points:
        return {",", "."}
    return {"."}


def _contains_rows(cell: str, column: _Column | None, delimiter: str, column_count: int) -> bool:
    """Return whether a cell's further lines are rows of the table. Only a note may have several lines."""
    further_lines = [line for line in cell.split("\n")[1:] if line.strip()]
    if column and column.key:
        return bool(further_lines)
    delimiters_of_a_row = min(column_count - 1, 2)
    return any(line.count(delimiter) >= delimiters_of_a_row or ".fits" in line for line in further_lines)


def _refuse_open_quote(path: Path, delimiter: str, columns: list[_Column], records: list[_Record]) -> None:
    """Raise an error if a stray quote, such as a ditto mark, has taken the rows after it into its cell."""
    for last_line, cells in records:
        for column, cell in itertools.zip_longest(columns, cells):
            if cell and _contains_rows(cell, column, delimiter, len(columns)):
                first_line = last_line - "".join(cells).count("\n")
                if cell.endswith("\n"):
                    # The quote ran to the end of the file, whose last line break starts no line.
                    first_line += 1
                raise InputError(
                    f"{path}, line {first_line}: a quote is not closed in its row, and takes in the rows below. "
                    "Remove it."
                )


def _is_comment(columns: list[_Column], cells: list[str]) -> bool:
    first = cells[0].lstrip()
    if first.startswith("# "):
        return True
    # "#3" is a name, and an ignored column may contain anything.
    return first.startswith("#") and bool(columns[0].key) and not re.fullmatch(r"#\d+", first)


def _log_ignored(path: Path, columns: list[_Column], headings: list[str], records: list[_Record]) -> None:
    """Tell the user of unknown columns, and of rows that are commented out."""
    unknown = [heading.strip() for heading, column in zip(headings, columns, strict=True) if column.is_unknown]
    if unknown:
        log.warning("%s: these columns are no config keys, and are passed over: %s.", path.name, ", ".join(unknown))
    comments = [str(number) for number, cells in records if _is_comment(columns, cells) and any(cells[1:])]
    if comments:
        listed = ", ".join(comments[:_MOST_LISTED_COMMENTS])
        log.info("%s: line(s) %s start with #, and are passed over.", path.name, listed)


def _with_unit(value: Any, unit: str) -> Any:
    if isinstance(value, list):
        return [_with_unit(item, unit) for item in value]
    return value if isinstance(value, str) else f"{value} {unit}"


def _parse_path(cell: str, folder: Path) -> Path:
    path = folder / Path(cell).expanduser()
    if path.exists():
        return path
    # The table may have been written on Windows.
    return folder / Path(cell.replace("\\", "/")).expanduser()


def _parse_cell(column: _Column, cell: str, folder: Path) -> Any:
    """Return the value that a cell gives its key, with the heading's unit."""
    leaf = column.key.rpartition(".")[2]
    if leaf == "file" or _FILE_ENDING.search(cell):
        return _parse_path(cell, folder)
    if _has_decimal_comma(column, cell):
        cell = cell.replace(",", ".", 1)
    if column.unit and _BARE_NUMBER.fullmatch(cell):
        return f"{cell} {column.unit}"
    if column.key in _WINDOW_COLUMNS:
        return cell
    value = parse_value(column.key, cell)
    if column.unit and isinstance(value, list):
        return _with_unit(value, column.unit)
    return value


def _filled_cells(columns: list[_Column], cells: list[str]) -> dict[_Column, str]:
    """Return the cells that set something. "NA" is a blank in any column but that of names."""
    filled = {}
    for column, cell in zip(columns, cells, strict=False):
        if column.key and cell.strip() and (column.key == "name" or not is_blank(cell)):
            filled[column] = cell.strip()
    return filled


def _row_problem(columns: list[_Column], cells: list[str], decimal_marks: set[str]) -> str | None:
    """Return what keeps a row from running, if anything does."""
    if _count_filled(cells[len(columns) :]):
        return "the row has more cells than there are headings. Put quotes around any value with a comma."
    filled = _filled_cells(columns, cells)
    has_first_file = any(column.key == _FIRST_FILE for column in filled)
    lacks_a_file = any(column.key.endswith(".file") and column not in filled for column in columns)
    if lacks_a_file and not has_first_file:
        return "the row has no file."
    for column, cell in filled.items():
        if _has_ambiguous_mark(column, cell) and decimal_marks.isdisjoint(cell):
            mark = "comma" if "," in cell else "point"
            return f"the {mark} in '{cell}' is ambiguous. Write 1.4, 1400 or, for a beam, [20, 15]."
    return None


def _parse_row(path: Path, columns: list[_Column], record: _Record, decimal_marks: set[str]) -> Row:
    place = f"{path}, line {record.line_number}"
    folder = path.absolute().parent
    name = None
    settings = {}
    for column, cell in _filled_cells(columns, record.cells).items():
        if column.key == "name":
            name = cell
        else:
            settings[column.key] = _parse_cell(column, cell, folder)
    window = [settings.pop(key) for key in _WINDOW_COLUMNS if key in settings]
    if window:
        settings["lines.window"] = window

    if name is None:
        if _FIRST_FILE not in settings:
            raise InputError(f"{place}: the row has neither a name nor a file. Give it one.")
        name = source_name(settings[_FIRST_FILE])
    problem = _row_problem(columns, record.cells, decimal_marks)
    return Row(name, settings, f"{place}: {problem}" if problem else None)


def source_name(path: Path) -> str:
    """Return the name of a source that is known only by its file: "orion.fits.gz" gives "orion"."""
    return Path(re.sub(r"\.(gz|fz|bz2)$", "", path.name)).stem


def read_sources(path: Path) -> list[Row]:
    """Return the sources in a CSV, TSV or ECSV table.

    Its columns are `name`, `file`, `file2`, ..., `vmin`, `vmax` and config keys. Paths start at the table's folder.
    """
    text = read_text(path, LARGEST_TABLE_MB, code_page="cp1252")
    delimiter, records = _read_records(path, text)
    headings, *body = records
    columns = _parse_headings(path, headings)
    _refuse_open_quote(path, delimiter, columns, records)
    _log_ignored(path, columns, headings.cells, body)

    # Tables that were joined repeat their headings.
    sources = [record for record in body if not _is_comment(columns, record.cells) and record.cells != headings.cells]
    if not 0 < len(sources) <= MOST_SOURCES:
        raise InputError(f"{path}: holds {len(sources)} sources; a batch takes 1 to {MOST_SOURCES}.")
    decimal_marks = _decimal_marks(delimiter, columns, sources)
    return [_parse_row(path, columns, record, decimal_marks) for record in sources]
