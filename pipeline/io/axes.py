"""Which of a file's axes is which."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .header import Header
from .spectral import KINDS, is_class_offset, unit_of

_LONGITUDE = re.compile(r"(RA--|[A-Z]LON|[A-Z]{2}LN)|RA$")
_LATITUDE = re.compile(r"(DEC-|[A-Z]LAT|[A-Z]{2}LT)|DEC$")
_NOT_INTENSITY = {2: "Q", 3: "U", 4: "V", -3: "RL", -4: "LR", -7: "XY", -8: "YX"}


class Axes(NamedTuple):
    """FITS axis numbers, from 1; None for an axis that the file lacks."""

    spectral: int | None
    y: int | None
    x: int | None
    celestial: bool
    stokes: int | None
    stokes_plane: int
    errors: int | None = None  # along which a moment-0 map is followed by its error


def _stokes_plane(header: Header, axis: int, length: int, assume: Callable[[str], None]) -> int:
    first, step = header.number(f"CRVAL{axis}", 1), np.nan_to_num(header.step(axis), nan=1.0)
    codes = [round(first + (plane + 1 - header.number(f"CRPIX{axis}", 1)) * step) for plane in range(length)]
    if length == 1:
        if codes[0] in _NOT_INTENSITY:
            raise ValueError(
                f"by CRVAL{axis}, CRPIX{axis} and CDELT{axis} it holds Stokes {_NOT_INTENSITY[codes[0]]} alone. "
                "Give a Stokes I cube, or mend those cards"
            )
        if codes[0] < 0:
            assume("its one polarisation is taken for Stokes I")
        return 0
    if 1 not in codes:
        raise ValueError("its Stokes axis has no I plane. Combine the polarisations first")
    assume(f"of {length} Stokes planes, I is used")
    return codes.index(1)


def _refuse_mixing(header: Header, spectral: int, sky: Sequence[int | None]) -> None:
    for key in (
        f"{matrix}{i}_{j}" for matrix in ("PC", "CD") for axis in sky for i, j in ((axis, spectral), (spectral, axis))
    ):
        if abs(header.number(key, 0)) > 1e-12:
            raise ValueError(f"its {key} card mixes the spectral axis with the sky. Regrid it first")


def identify_axes(
    header: Header, lengths: Sequence[int], assume: Callable[[str], None], *, unit_given: bool, integrated: bool
) -> Axes:
    """`lengths` is NAXIS1, NAXIS2, ... Raises ValueError with the cause and remedy."""
    length = dict(enumerate(lengths, 1))
    ctype = {axis: header.text(f"CTYPE{axis}").upper() for axis in length}
    long = [axis for axis in length if length[axis] > 1]

    def first(test: Callable[[int], object], among: Sequence[int]) -> int | None:
        return next((axis for axis in among if test(axis)), None)

    stokes = first(lambda axis: ctype[axis] == "STOKES", list(length))
    errors = (
        len(lengths) > 2 and integrated and first(lambda axis: axis > 2 and axis != stokes and length[axis] == 2, long)
    ) or None
    long = [axis for axis in long if axis not in (stokes, errors)]
    spectral = (
        first(lambda axis: len(long) == 1 and is_class_offset(header, axis), long)
        or first(lambda axis: ctype[axis][:4] in KINDS, long)
        or first(lambda axis: (unit_of(header.text(f"CUNIT{axis}")) or ("wavelength",))[0] != "wavelength", long)
    )
    if spectral is None and len(long) == 3:
        if not unit_given:
            raise ValueError("none of its axes has a spectral CTYPE or CUNIT. Set `spectral_unit` for the third axis")
        spectral = long[-1]
    others = [axis for axis in length if axis not in (spectral, stokes, errors)]
    longitude = first(lambda axis: _LONGITUDE.match(ctype[axis]), others)
    latitude = first(lambda axis: _LATITUDE.match(ctype[axis]), others)
    spatial = [axis for axis in long if axis != spectral]
    celestial = longitude is not None and latitude is not None and set(spatial) <= {longitude, latitude}
    if len(spatial) > 2:
        raise ValueError(f"it has {len(spatial)} axes besides the spectral one. Cut it down to two")
    if not celestial:
        longitude, latitude = ([*spatial, None, None] if len(others) != 2 else others)[:2]
    if spectral:
        _refuse_mixing(header, spectral, (longitude, latitude))
    # A header may describe an axis beyond NAXIS.
    described = stokes or first(
        lambda axis: header.text(f"CTYPE{axis}").upper() == "STOKES", range(len(lengths) + 1, 6)
    )
    plane = _stokes_plane(header, described, length.get(described, 1), assume) if described else 0
    return Axes(spectral, latitude, longitude, celestial, stokes, plane, errors)
