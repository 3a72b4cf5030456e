"""A temperature that an earlier result gives, and the files that come with it."""

from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from .values import PROVENANCE

# Every map of ours has this card.
_OUR_CARD, _HEADER_BYTES = b"COLDFMT = ", 10 * 2880


class Temperature(NamedTuple):
    value: Path
    error: Path | None = None
    flags: Path | None = None


def is_our_map(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return _OUR_CARD in file.read(_HEADER_BYTES)
    except OSError:
        return False


def temperature_files(key: str, path: Path) -> Temperature:
    """For `tex` or `trot`, given as a result's directory or as any map."""
    if path.is_dir() and not (path / "table.dat").is_file():
        if not (path / PROVENANCE).is_file():
            raise InputError(f"{key}: {path} holds no complete result of coldens. Give a result, or a map.")
        if not (path := path / f"{key}.fits").is_file():
            raise InputError(f"{key}: the result in {path.parent} has no {path.name}.")
    if not is_our_map(path):
        return Temperature(path)
    quantity, mark, component = path.stem.partition("_c")
    siblings = path.with_stem(f"{quantity}_error{mark}{component}"), path.with_name("flags.fits")
    return Temperature(path, *(sibling if is_our_map(sibling) else None for sibling in siblings))
