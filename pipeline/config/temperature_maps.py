"""Find the temperature map of an earlier result, and the maps of errors and flags that come with it."""

from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from .values import PROVENANCE

# Every map that coldens writes has this card, within its first ten FITS blocks.
_FORMAT_CARD = b"COLDFMT = "
_HEADER_BYTES = 10 * 2880


class TemperatureFiles(NamedTuple):
    """The paths of a temperature map, and of its errors and flags where coldens wrote it."""

    value: Path
    error: Path | None = None
    flags: Path | None = None


def is_our_map(path: Path) -> bool:
    """Return whether a file is a FITS map that coldens wrote."""
    try:
        with path.open("rb") as file:
            return _FORMAT_CARD in file.read(_HEADER_BYTES)
    except OSError:
        return False


def _map_in_result(key: str, directory: Path) -> Path:
    if not (directory / PROVENANCE).is_file():
        raise InputError(f"{key}: {directory} holds no complete result of coldens. Give a result, or a map.")
    path = directory / f"{key}.fits"
    if not path.is_file():
        raise InputError(f"{key}: the result in {directory} has no {path.name}.")
    return path


def temperature_files(key: str, path: Path) -> TemperatureFiles:
    """Return the files behind the key `tex`, `trot` or `tkin`, whose `path` is a result's directory or any map."""
    # A CASA image is a directory too.
    if path.is_dir() and not (path / "table.dat").is_file():
        path = _map_in_result(key, path)
    if not is_our_map(path):
        return TemperatureFiles(path)
    # The errors of tex_c2.fits are in tex_error_c2.fits.
    quantity, separator, component = path.stem.partition("_c")
    error = path.with_stem(f"{quantity}_error{separator}{component}")
    flags = path.with_name("flags.fits")
    return TemperatureFiles(path, error if is_our_map(error) else None, flags if is_our_map(flags) else None)
