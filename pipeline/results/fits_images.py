"""FITS headers and empty images, written without astropy's slow path, for the data to follow in tiles."""

import functools
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..engine.sources import FileSource

_BLOCK_BYTES = 2880
_CARD_BYTES = 80
# With more characters of text and comment together, a card would cut off the comment.
_MOST_CHARACTERS_WITH_COMMENT = 57


@functools.lru_cache(maxsize=1024, typed=True)
def _astropy_card(keyword: str, value: Any, comment: str) -> str:
    from astropy.io.fits import Card

    return str(Card(keyword, value, comment).image)


def _escaped(text: str) -> str:
    """Return printable ASCII, with a backslash escape for each other character."""
    return "".join(letter if " " <= letter <= "~" else letter.encode("unicode_escape").decode() for letter in text)


def _card_image(keyword: str, value: Any, comment: str = "") -> str:
    if isinstance(value, str):
        text = _escaped(value)
        has_room = len(text) + len(comment) <= _MOST_CHARACTERS_WITH_COMMENT
        return _astropy_card(keyword, text, comment if has_room else "")
    if isinstance(value, float):
        # astropy would round to 16 digits, which moves coordinates.
        image = f"{keyword:8}= {repr(float(value)).upper():>20}"
        if comment:
            image += f" / {comment}"
        return image[:_CARD_BYTES].ljust(_CARD_BYTES)
    if isinstance(value, int) and not isinstance(value, bool) and not comment:
        return f"{keyword:8}= {value:>20}".ljust(_CARD_BYTES)
    return _astropy_card(keyword, value, comment)


def card_images(cards: Iterable[Sequence[Any]]) -> str:
    """Return the header text of cards, each (keyword, value) or (keyword, value, comment)."""
    return "".join(_card_image(*card) for card in cards)


def _whole_blocks(size: int) -> int:
    return math.ceil(size / _BLOCK_BYTES) * _BLOCK_BYTES


def header_bytes(bitpix: int, shape: tuple[int, ...], text: str, first: tuple[str, Any] = ("SIMPLE", True)) -> bytes:
    """Return a whole header: the first card, those that describe an array of this shape, and then `text`."""
    sizes = [(f"NAXIS{axis}", size) for axis, size in enumerate(shape[::-1], 1)]
    header = card_images([first, ("BITPIX", bitpix), ("NAXIS", len(shape)), *sizes]) + text + "END".ljust(_CARD_BYTES)
    return header.ljust(_whole_blocks(len(header))).encode("ascii")


def create_image(path: Path, shape: tuple[int, ...], dtype: str, text: str) -> FileSource:
    """Create an image of zeros, (y, x) or (channel, y, x), whose header ends in `text`, and return its data."""
    sample_bytes = np.dtype(dtype).itemsize
    is_float = np.dtype(dtype).kind == "f"
    header = header_bytes(-8 * sample_bytes if is_float else 8 * sample_bytes, shape, text)
    with path.open("wb") as file:
        file.write(header)
        file.truncate(len(header) + _whole_blocks(sample_bytes * math.prod(shape)))
    planes, rows, columns = (1, *shape)[-3:]
    return FileSource(path, len(header), dtype, (planes, rows, columns), (rows * columns, columns, 1))


def beam_cards(beam: Sequence[float] | None) -> list[tuple[str, float]]:
    """Return the cards of a beam (major FWHM in arcsec, minor FWHM in arcsec, position angle in degrees)."""
    if not beam:
        return []
    major, minor, angle = beam
    return [("BMAJ", major / 3600), ("BMIN", minor / 3600), ("BPA", float(angle))]


def velocity_cards(first: float, step: float) -> list[tuple[str, Any]]:
    """Return the cards of a third axis of radio velocity, from its first value and its step in km/s."""
    return [("CTYPE3", "VRAD"), ("CUNIT3", "m/s"), ("CRPIX3", 1.0), ("CRVAL3", first * 1e3), ("CDELT3", step * 1e3)]
