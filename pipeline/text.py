"""Text files as editors and spreadsheets save them."""

import codecs
import re
from pathlib import Path

from .errors import InputError
from .notes import log

MEGABYTE = 10**6
_BLANK = re.compile(r"|#?n[/.]?a\.?|[-+]?(nan|inf)|null|indef|[-\u2013\u2014]+|\*+|\?", re.IGNORECASE)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def require_file(path: Path) -> None:
    try:
        if path.is_dir():
            raise InputError(f"{path}: this is a folder. Give the path of a file.")
        path.open("rb").close()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path; in a config it is relative to the config.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None


def is_text(start: bytes) -> bool:
    """By a file's first bytes."""
    plain = start.replace(b"\0", b"")
    return bool(plain) and (
        start.startswith(tuple(mark for mark, _ in _MARKS)) or not re.search(rb"[\x01-\x08\x0e-\x19]", plain)
    )


def read_text(path: Path, megabytes: int, *, code_page: str | None = None) -> str:
    """A file's text with plain line ends. `code_page` is the encoding to fall back on if it is not Unicode."""
    require_file(path)
    with path.open("rb") as file:
        raw = b"" if path.stat().st_size > megabytes * MEGABYTE else file.read(megabytes * MEGABYTE + 1)
    if max(len(raw), path.stat().st_size) > megabytes * MEGABYTE:
        raise InputError(f"{path}: larger than the {megabytes} MB allowed for this kind of file. Is it the right one?")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if code_page is None:
            line = raw[: error.start].count(b"\n") + 1
            raise InputError(f"{path}, line {line}: this is not UTF-8 or UTF-16 text. Save it as UTF-8.") from None
        text = raw.decode(code_page, errors="replace")
        log.warning("%s is not Unicode, so it is read as %s. If names look wrong, save it as UTF-8.", path, code_page)
    # Files that were joined keep the marks of their parts.
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").replace("\u00a0", " ").rstrip("\x1a")


def is_blank(cell: str) -> bool:
    """Whether a table's cell says that it has no value."""
    return bool(_BLANK.fullmatch(cell.strip()))


def ecsv_cells(path: Path, text: str) -> list[list[str]]:
    """The headings, with units in brackets, and then the rows."""
    from astropy.table import Table

    try:
        table = Table.read(text.split("\n"), format="ascii.ecsv")
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: not valid ECSV ({str(error).splitlines()[0]}).") from None
    headings = [f"{name} [{table[name].unit}]" if table[name].unit else name for name in table.colnames]
    columns = [["" if value is None else str(value) for value in table[name].tolist()] for name in table.colnames]
    return [headings, *map(list, zip(*columns, strict=True))]
