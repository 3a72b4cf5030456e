"""Read text files as editors and spreadsheets save them."""

import codecs
import re
from pathlib import Path

from .errors import InputError
from .notes import log

MEGABYTE = 10**6
# What tables write in place of a missing value.
_BLANK = re.compile(r"|#?n[/.]?a\.?|[-+]?(nan|inf)|null|indef|[-\u2013\u2014]+|\*+|\?", re.IGNORECASE)
# Control characters other than white space, the escape, and the end-of-file mark of DOS.
_BINARY_BYTE = re.compile(rb"[\x01-\x08\x0e-\x19]")
_DOS_END_OF_FILE = "\x1a"
# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def require_file(path: Path) -> None:
    """Raise InputError unless `path` is a file that can be read."""
    try:
        if path.is_dir():
            raise InputError(f"{path}: this is a folder. Give the path of a file.")
        path.open("rb").close()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path; in a config it is relative to the config.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None


def _marked_encoding(raw: bytes) -> str | None:
    """Return UTF-16 or UTF-32, if a byte order mark names one of them."""
    return next((encoding for mark, encoding in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)


def is_text(start: bytes) -> bool:
    """Return whether a file that starts with these bytes is text."""
    # Text in UTF-16 is half zeros.
    without_zeros = start.replace(b"\0", b"")
    if not without_zeros:
        return False
    return _marked_encoding(start) is not None or not _BINARY_BYTE.search(without_zeros)


def _read_bytes(path: Path, megabytes: int) -> bytes:
    require_file(path)
    limit = megabytes * MEGABYTE
    if path.stat().st_size <= limit:
        # A pipe or a device states no size, so the read is limited too.
        with path.open("rb") as file:
            raw = file.read(limit + 1)
        if len(raw) <= limit:
            return raw
    raise InputError(f"{path}: larger than the {megabytes} MB allowed for this kind of file. Is it the right one?")


def _unicode_encoding(raw: bytes) -> str:
    """Return the form of Unicode that a file's first bytes imply."""
    if marked := _marked_encoding(raw):
        return marked
    if b"\0" in raw[:2]:
        return "utf-16-le" if raw[0] else "utf-16-be"
    return "utf-8-sig"


def read_text(path: Path, megabytes: int, *, code_page: str | None = None) -> str:
    """Return a file's text, with plain line ends and spaces.

    A file larger than `megabytes` is refused. So is one that is not Unicode, unless `code_page` gives an encoding to
    fall back on.
    """
    raw = _read_bytes(path, megabytes)
    try:
        text = raw.decode(_unicode_encoding(raw))
    except UnicodeDecodeError as error:
        if code_page is None:
            line = raw[: error.start].count(b"\n") + 1
            raise InputError(f"{path}, line {line}: this is not UTF-8 or UTF-16 text. Save it as UTF-8.") from None
        text = raw.decode(code_page, errors="replace")
        log.warning("%s is not Unicode, so it is read as %s. If names look wrong, save it as UTF-8.", path, code_page)
    # Files that were joined keep the byte order marks of their parts.
    text = text.replace("\ufeff", "")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\N{NO-BREAK SPACE}", " ").rstrip(_DOS_END_OF_FILE)


def is_blank(cell: str) -> bool:
    """Return whether a table's cell says that it has no value."""
    return bool(_BLANK.fullmatch(cell.strip()))


def ecsv_cells(path: Path, text: str) -> list[list[str]]:
    """Return an ECSV table as rows of text. The first row has the headings, with units in brackets."""
    from astropy.table import Table

    try:
        table = Table.read(text.split("\n"), format="ascii.ecsv")
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: not valid ECSV ({str(error).splitlines()[0]}).") from None
    headings = []
    columns = []
    for name in table.colnames:
        unit = table[name].unit
        headings.append(f"{name} [{unit}]" if unit else name)
        columns.append(["" if value is None else str(value) for value in table[name].tolist()])
    rows = [list(row) for row in zip(*columns, strict=True)]
    return [headings, *rows]
