"""Tables of sources, as spreadsheets save them."""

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
_NAME_COLUMNS = ("name", "source")
_KEY_HEADING = re.compile(r"#?\s*(name|source|file[ _]?\d*)", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"[-+\u2212]?\d*,\d+([eE][-+]?\d+)?( ?[^\d\s,].*)?")
_THOUSANDS = re.compile(r"[-+\u2212]?[1-9]\d{0,2},\d{3}(?!\d).*")
_WITH_UNIT = re.compile(r"(.+?)\s*[(\[]([^\d()\[\]][^()\[\]]*)[)\]]")
_WINDOW_ENDS = {"vmin": 0, "vmax": 1}


class Row(NamedTuple):
    name: str
    settings: dict[str, Any]  # by dotted key
    problem: str | None = None  # what keeps this source alone from running


class _Column(NamedTuple):
    key: str  # "" to pass over it
    unit: str = ""
    is_foreign: bool = False


def _column(heading: str) -> _Column:
    text, unit = match.groups() if (match := _WITH_UNIT.fullmatch(heading.strip())) else (heading.strip(), "")
    key = re.sub(r"[\s-]+", "_", text.lower())
    if not key or key.startswith(("#", "note", "comment", "remark")):
        return _Column("")
    if key in _NAME_COLUMNS or key in _WINDOW_ENDS:
        return _Column("name" if key in _NAME_COLUMNS else key, unit)
    if numbered := re.fullmatch(r"file_?([1-9]\d*)?", key):
        return _Column(f"lines.{int(numbered[1] or 1) - 1}.file")
    leaves = {name.rpartition(".")[2] for name in all_keys() if not name.startswith("molecule.")}
    # A heading that is nearly a key is a slip; any other, such as `ra` or the latitude `b`, is the user's own.
    if "." not in key.strip(".") and not difflib.get_close_matches(key, leaves, cutoff=0.8):
        return _Column("", is_foreign=True)
    return _Column(".".join(full_key(key)), unit)


def _records(path: Path, text: str) -> tuple[str, list[tuple[int, list[str]]]]:
    """The delimiter, and (line number, cells) from the heading on."""
    if text.startswith("# %ECSV"):
        return " ", list(enumerate(ecsv_cells(path, text), 1))
    found = []
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, cells) for cells in reader if any(cell.strip() for cell in cells)]
        except csv.Error:
            raise InputError(
                f"{path}, before line {reader.line_num}: a quote is not closed, or a cell is too long."
            ) from None
        for index, (_, cells) in enumerate(rows[:20]):
            if any(_KEY_HEADING.fullmatch(cell.strip()) for cell in cells):
                # "# " comments out the whole row of headings; "#" passes over one column.
                if cells[0].startswith("# ") or _KEY_HEADING.fullmatch(cells[0].strip()):
                    cells[0] = cells[0].lstrip("# ") or cells[0]
                found.append((filled := sum(bool(cell.strip()) for cell in cells), delimiter, rows[index:]))
                # A lone word may be a title.
                if filled > 1:
                    break
    if not found:
        raise InputError(
            f"{path}: no row of headings with a `name` or `file` column. Save the table as CSV, TSV or ECSV."
        )
    return max(found, key=lambda candidate: candidate[0])[1:]


def _has_comma(column: _Column, cell: str) -> bool:
    named = column.key in ("", "name") or column.key.endswith((".transition", ".file"))
    return not named and bool(_DECIMAL_COMMA.fullmatch(cell.strip()))


def _has_point(column: _Column, cell: str) -> bool:
    return "," not in cell and _has_comma(column, cell.replace(".", ","))


def _is_doubtful(column: _Column, cell: str) -> bool:
    """Whether its comma or point may as well mark thousands, or its comma part a beam's two axes."""
    if _has_comma(column, cell) and column.key.endswith("beam"):
        return True
    return _has_comma(column, cell := cell.replace(".", ",")) and bool(_THOUSANDS.fullmatch(cell.strip()))


def _decimal_marks(delimiter: str, cells: list[tuple[_Column, str]]) -> str:
    """Those that can be trusted to mark decimals, by the cells in which they can be nothing else."""
    commas, points = (any(has(*pair) and not _is_doubtful(*pair) for pair in cells) for has in (_has_comma, _has_point))
    return "," * ((commas or delimiter == ";") and not points) + "." * (not commas)


def _refuse_open_quote(path: Path, delimiter: str, columns: list[_Column], rows: list[tuple[int, list[str]]]) -> None:
    """A stray quote, such as a ditto mark, takes the rows after it into its cell. A note may have several lines."""
    for number, cells in rows:
        for column, cell in itertools.zip_longest(columns, cells):
            inner = (cell or "").split("\n")[1:]
            if any(
                line.strip()
                and ((column and column.key) or line.count(delimiter) >= min(len(columns) - 1, 2) or ".fits" in line)
                for line in inner
            ):
                first = number - sum(own.count("\n") for own in cells) + cell.endswith("\n")
                raise InputError(
                    f"{path}, line {first}: a quote is not closed in its row, and takes in the rows below. Remove it."
                )


def _is_comment(columns: list[_Column], cells: list[str]) -> bool:
    first = cells[0].lstrip()
    return first.startswith("# ") or (
        first.startswith("#") and bool(columns[0].key) and not re.fullmatch(r"#\d+", first)
    )


def _with_unit(value: Any, unit: str) -> Any:
    if isinstance(value, list):
        return [_with_unit(item, unit) for item in value]
    return value if isinstance(value, str) else f"{value} {unit}"


def _value(column: _Column, cell: str, folder: Path) -> Any:
    leaf = column.key.rpartition(".")[2]
    if leaf == "file" or re.search(r"\.(fits?|fts|gz|fz|lmv|image|reg|cat|dat)$", cell, re.IGNORECASE):
        path = folder / Path(cell).expanduser()
        return path if path.exists() else folder / Path(cell.replace("\\", "/")).expanduser()
    if _has_comma(column, cell):
        cell = cell.replace(",", ".", 1)
    if column.unit and re.fullmatch(r"[-+\u2212\d.eE]+", cell):
        return f"{cell} {column.unit}"
    value = cell if column.key in _WINDOW_ENDS else parse_value(column.key, cell)
    return _with_unit(value, column.unit) if column.unit and isinstance(value, list) else value


def _row(place: str, columns: list[_Column], cells: list[str], folder: Path, marks: str) -> Row:
    pairs = (
        (column, cell.strip()) for column, cell in zip(columns, cells, strict=False) if column.key and cell.strip()
    )
    filled = {column: cell for column, cell in pairs if column.key == "name" or not is_blank(cell)}
    settings = {column.key: _value(column, cell, folder) for column, cell in filled.items() if column.key != "name"}
    name = next((cell for column, cell in filled.items() if column.key == "name"), None)
    if ends := [settings.pop(key) for key in _WINDOW_ENDS if key in settings]:
        settings["lines.window"] = ends
    if name is None and "lines.0.file" not in settings:
        raise InputError(f"{place}: the row has neither a name nor a file. Give it one.")
    problem = None
    if any(cell.strip() for cell in cells[len(columns) :]):
        problem = f"{place}: the row has more cells than there are headings. Put quotes around any value with a comma."
    elif (
        any(column.key.endswith(".file") and column not in filled for column in columns)
        and "lines.0.file" not in settings
    ):
        problem = f"{place}: the row has no file."
    elif doubts := [cell for item, cell in filled.items() if _is_doubtful(item, cell) and not set(cell) & set(marks)]:
        mark = "comma" if "," in doubts[0] else "point"
        problem = f"{place}: the {mark} in '{doubts[0]}' is ambiguous. Write 1.4, 1400 or, for a beam, [20, 15]."
    return Row(name or source_name(settings["lines.0.file"]), settings, problem)


def source_name(path: Path) -> str:
    return Path(re.sub(r"\.(gz|fz|bz2)$", "", path.name)).stem


def read_sources(path: Path) -> list[Row]:
    """Columns are `name`, `file`, `file2`, ..., `vmin`, `vmax` and config keys. Paths start at the table's folder."""
    delimiter, ((number, headings), *rows) = _records(path, read_text(path, LARGEST_TABLE_MB, code_page="cp1252"))
    try:
        columns = [_column(heading) for heading in headings]
    except InputError as error:
        raise InputError(
            f"{path}, line {number}: {error} A column whose heading starts with # or 'note' is passed over."
        ) from None
    keys = [column.key for column in columns if column.key]
    if len(set(keys)) < len(keys):
        raise InputError(f"{path}, line {number}: two columns set '{max(keys, key=keys.count)}'. Remove one.")
    _refuse_open_quote(path, delimiter, columns, [(number, headings), *rows])
    if foreign := [heading.strip() for heading, column in zip(headings, columns, strict=True) if column.is_foreign]:
        log.warning("%s: these columns are no config keys, and are passed over: %s.", path.name, ", ".join(foreign))
    if comments := [str(number) for number, cells in rows if _is_comment(columns, cells) and any(cells[1:])]:
        log.info("%s: line(s) %s start with #, and are passed over.", path.name, ", ".join(comments[:10]))
    rows = [(number, cells) for number, cells in rows if not _is_comment(columns, cells) and cells != headings]
    if not 0 < len(rows) <= MOST_SOURCES:
        raise InputError(f"{path}: holds {len(rows)} sources; a batch takes 1 to {MOST_SOURCES}.")
    marks = _decimal_marks(delimiter, [pair for _, cells in rows for pair in zip(columns, cells, strict=False)])
    folder = path.absolute().parent
    return [_row(f"{path}, line {number}", columns, cells, folder, marks) for number, cells in rows]
