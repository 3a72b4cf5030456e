"""Finding the image in a FITS file, and unpacking it if it is compressed."""

import bz2
import contextlib
import gzip
import math
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...engine.workspace import Workspace
from ...errors import InputError
from ...text import require_file
from ..beams import BeamTable
from ..header import Header
from .image import Image, check_size, store_array

_LONGEST_HEADER = 2880 * 10000
_STORED_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_PACKERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open}


def _lengths(header: Any) -> tuple[int, ...]:
    return tuple(int(header[f"NAXIS{axis}"]) for axis in range(1, min(int(header["NAXIS"]), 10) + 1))


def _check_first_header(name: Path, file: Any) -> None:
    from astropy.io import fits

    block = text = file.read(2880)
    if not block.startswith(b"SIMPLE  ="):
        raise InputError(
            f"{name}: not a FITS file. Give FITS (plain, gzipped or tile-compressed), a CASA image, a GILDAS "
            "cube or a text spectrum."
        )
    while b"END".ljust(8) not in (block[start : start + 8] for start in range(0, 2880, 80)):
        block = file.read(2880)
        if not block or file.tell() > _LONGEST_HEADER:
            raise InputError(f"{name}: its header has no end. The file is truncated or damaged; copy it again.")
    check_size(name, _lengths(fits.Header.fromstring(text.decode("latin-1"))) or (0,))


def _unpacked(path: Path, opener: Callable[..., Any], workspace: Workspace) -> Path:
    with opener(path, "rb") as packed:
        _check_first_header(path, packed)
        packed.seek(0)
        target = workspace.scratch_file(0)
        with target.open("wb") as file:
            while block := packed.read(1 << 20):
                file.write(block)
    return target


def _is_image(hdu: Any) -> bool:
    return bool(hdu.is_image and hdu.header.get("NAXIS", 0) and all(_lengths(hdu.header)))


def _beam_table(hdu: Any) -> BeamTable | None:
    """CASA's BEAMS, or AIPS's CG table, whose default unit is the degree."""
    if hdu.is_image or hdu.name not in ("BEAMS", "AIPS CG"):
        return None
    default = "deg" if hdu.name == "AIPS CG" else ""
    return {column.name.upper(): (np.array(hdu.data[column.name]), column.unit or default) for column in hdu.columns}


def _choose(name: Path, hdus: Any, wanted: int | str | None) -> int:
    for index, hdu in enumerate(hdus):
        named = wanted is None or wanted == index or str(wanted).upper() == hdu.name.upper()
        if named and _is_image(hdu):
            return index
    which = "no image" if wanted is None else f"no image in extension {wanted!r}"
    raise InputError(f"{name}: holds {which}. It may be a table or be truncated; `hdu` picks an extension.")


@contextlib.contextmanager
def _as_input_errors(name: Path) -> Iterator[None]:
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


def open_fits(name: Path, wanted: int | str | None, workspace: Workspace) -> Image:
    from astropy.io import fits

    require_file(name)
    with _as_input_errors(name):
        with name.open("rb") as file:
            packer = _PACKERS.get(file.read(2))
            file.seek(0)
            if not packer:
                _check_first_header(name, file)
        path = _unpacked(name, packer, workspace) if packer else name
        with fits.open(path, memmap=False) as hdus:
            index = _choose(name, hdus, wanted)
            hdu = hdus[index]
            lengths, header = _lengths(hdu.header), Header.from_astropy(hdu.header)
            check_size(name, lengths)
            if index:
                # Beams and rest frequencies are often left in the primary header.
                inherited = Header.from_astropy(hdus[0].header)
                own = ("BSCALE", "BZERO", "BLANK", "BUNIT")[: 4 if inherited.number("NAXIS", 0) else 3]
                header.values = {k: v for k, v in inherited.values.items() if k not in own} | header.values
                header.history = inherited.history + header.history
            table = next(filter(None, map(_beam_table, hdus)), None)
            if wanted is None and (
                others := [
                    other.name for other in hdus[index + 1 :] if _is_image(other) and "TRUTH" not in other.header
                ]
            ):
                header.doubts.append(f"its first image is used, and not {', '.join(others[:4])}; `hdu` picks another")
            if isinstance(hdu, fits.CompImageHDU):
                for applied in ("BSCALE", "BZERO", "BLANK"):
                    header.values.pop(applied, None)
                return Image(header, lengths, store_array(hdu.section, workspace), 0, "f4", table)
            start, dtype = hdu.fileinfo()["datLoc"], _STORED_TYPES[int(header.number("BITPIX"))]
            if path.stat().st_size < (end := start + math.prod(lengths) * np.dtype(dtype).itemsize):
                raise InputError(
                    f"{name}: truncated: its header needs {end} bytes, and it has {path.stat().st_size}. Copy it again."
                )
            return Image(header, lengths, path, start, dtype, table)
