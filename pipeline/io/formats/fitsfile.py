"""Finding the image in a FITS file, and unpacking it if it is compressed."""

import bz2
import contextlib
import gzip
import math
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ...engine.workspace import Workspace
from ...errors import InputError
from ...text import require_file
from ..beams import BeamTable
from ..header import Header
from .image import MOST_AXES, Image, check_size, store_array

if TYPE_CHECKING:
    from astropy.io import fits

    HDU: TypeAlias = fits.PrimaryHDU | fits.ImageHDU | fits.CompImageHDU | fits.BinTableHDU

# The first bytes of a plain, a gzipped and a bzipped FITS file.
FITS_SIGNATURES = (b"SIMPLE", b"\x1f\x8b", b"BZh")
_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open}
_BLOCK_BYTES = 2880
_CARD_BYTES = 80
_LONGEST_HEADER_BYTES = 10000 * _BLOCK_BYTES
_COPIED_BYTES = 1 << 20
# By BITPIX.
_STORED_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_SCALING_KEYS = ("BSCALE", "BZERO", "BLANK")


def _lengths(header: "fits.Header") -> tuple[int, ...]:
    """Return NAXIS1, NAXIS2, ..., as far as is needed to see that there are too many."""
    count = min(int(header["NAXIS"]), MOST_AXES + 1)
    return tuple(int(header[f"NAXIS{axis}"]) for axis in range(1, count + 1))


def _has_end_card(block: bytes) -> bool:
    return any(block[start : start + 8] == b"END     " for start in range(0, _BLOCK_BYTES, _CARD_BYTES))


def _check_first_header(name: Path, file: IO[bytes]) -> None:
    """Raise InputError if the file is not FITS, or if reading it would take unbounded time or memory."""
    from astropy.io import fits

    first_block = file.read(_BLOCK_BYTES)
    if not first_block.startswith(b"SIMPLE  ="):
        raise InputError(
            f"{name}: not a FITS file. Give FITS (plain, gzipped or tile-compressed), a CASA image, a GILDAS "
            "cube or a text spectrum."
        )
    block = first_block
    while not _has_end_card(block):
        block = file.read(_BLOCK_BYTES)
        if not block or file.tell() > _LONGEST_HEADER_BYTES:
            raise InputError(f"{name}: its header has no end. The file is truncated or damaged; copy it again.")
    lengths = _lengths(fits.Header.fromstring(first_block.decode("latin-1")))
    check_size(name, lengths or (0,))


def _uncompressed(path: Path, workspace: Workspace) -> Path:
    """Check the file's first header, and return its path, or that of an unpacked copy if it is gzipped or bzipped."""
    with path.open("rb") as file:
        open_compressed = _DECOMPRESSORS.get(file.read(2))
        if open_compressed is None:
            file.seek(0)
            _check_first_header(path, file)
            return path
    with open_compressed(path, "rb") as compressed:
        _check_first_header(path, compressed)
        compressed.seek(0)
        copy = workspace.scratch_file(0)
        with copy.open("wb") as file:
            while block := compressed.read(_COPIED_BYTES):
                file.write(block)
    return copy


def _is_image(hdu: "HDU") -> bool:
    return bool(hdu.is_image and hdu.header.get("NAXIS", 0) and all(_lengths(hdu.header)))


def _beam_table(hdu: "HDU") -> BeamTable | None:
    """Return the columns of CASA's BEAMS table or of AIPS's CG table; None for any other HDU."""
    if hdu.is_image or hdu.name not in ("BEAMS", "AIPS CG"):
        return None
    default_unit = "deg" if hdu.name == "AIPS CG" else ""
    return {
        column.name.upper(): (np.array(hdu.data[column.name]), column.unit or default_unit) for column in hdu.columns
    }


def _find_image(name: Path, hdus: "fits.HDUList", wanted: int | str | None) -> int:
    """Return the index of the wanted image, or of the first one."""
    for index, hdu in enumerate(hdus):
        is_wanted = wanted is None or wanted == index or str(wanted).upper() == hdu.name.upper()
        if is_wanted and _is_image(hdu):
            return index
    missing = "no image" if wanted is None else f"no image in extension {wanted!r}"
    raise InputError(f"{name}: holds {missing}. It may be a table or be truncated; `hdu` picks an extension.")


def _inherit(header: Header, primary: Header) -> None:
    """Add the primary header's cards to an extension's, since beams and rest frequencies are often left there."""
    not_inherited = list(_SCALING_KEYS)
    if primary.number("NAXIS", 0):
        not_inherited.append("BUNIT")
    inherited = {key: value for key, value in primary.values.items() if key not in not_inherited}
    header.values = inherited | header.values
    header.history = primary.history + header.history


def _note_later_images(header: Header, later_hdus: "fits.HDUList") -> None:
    # A simulated cube is followed by its true maps.
    names = [hdu.name for hdu in later_hdus if _is_image(hdu) and "TRUTH" not in hdu.header]
    if names:
        header.assumptions.append(f"its first image is used, and not {', '.join(names[:4])}; `hdu` picks another")


@contextlib.contextmanager
def _as_input_errors(name: Path) -> Iterator[None]:
    """Turn what astropy raises for a damaged file into InputError. Failures of the system pass."""
    from astropy.io.fits import VerifyError

    try:
        with warnings.catch_warnings():
            # They are of cards and padding that break the standard. `Header` and the check of the size cover both.
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except (OSError, EOFError, zlib.error, ValueError, KeyError, TypeError, IndexError, VerifyError) as error:
        if isinstance(error, OSError) and error.errno:
            raise
        raise InputError(f"{name}: the file is truncated or damaged ({error}). Copy it again.") from None


def _locate_samples(name: Path, path: Path, hdu: "HDU", header: Header, workspace: Workspace) -> Image:
    """Return where the HDU's samples lie in the file at `path`, or in a scratch file if they are tile-compressed."""
    from astropy.io import fits

    lengths = _lengths(hdu.header)
    if isinstance(hdu, fits.CompImageHDU):
        # astropy applies these as it decompresses.
        for key in _SCALING_KEYS:
            header.values.pop(key, None)
        return Image(header, lengths, store_array(hdu.section, workspace), 0, "f4")
    offset = hdu.fileinfo()["datLoc"]
    dtype = _STORED_TYPES[int(header.number("BITPIX"))]
    needed_bytes = offset + math.prod(lengths) * np.dtype(dtype).itemsize
    file_bytes = path.stat().st_size
    if file_bytes < needed_bytes:
        raise InputError(
            f"{name}: truncated: its header needs {needed_bytes} bytes, and it has {file_bytes}. Copy it again."
        )
    return Image(header, lengths, path, offset, dtype)


def open_fits(name: Path, wanted: int | str | None, workspace: Workspace) -> Image:
    """Return the image in the wanted extension of a FITS file, or its first image."""
    from astropy.io import fits

    require_file(name)
    with _as_input_errors(name):
        path = _uncompressed(name, workspace)
        with fits.open(path, memmap=False) as hdus:
            index = _find_image(name, hdus, wanted)
            hdu = hdus[index]
            header = Header.from_astropy(hdu.header)
            check_size(name, _lengths(hdu.header))
            if index > 0:
                _inherit(header, Header.from_astropy(hdus[0].header))
            beam_table = next(filter(None, map(_beam_table, hdus)), None)
            if wanted is None:
                _note_later_images(header, hdus[index + 1 :])
            return _locate_samples(name, path, hdu, header, workspace)._replace(beam_table=beam_table)
