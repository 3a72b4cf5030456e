"""Identifying the spectral, sky and Stokes axes of a file."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .header import Header
from .spectral import KINDS, Assume, is_class_offset, unit_of

_LONGITUDE = re.compile(r"(RA--|[A-Z]LON|[A-Z]{2}LN)|RA$")
_LATITUDE = re.compile(r"(DEC-|[A-Z]LAT|[A-Z]{2}LT)|DEC$")
# The FITS standard's codes on a Stokes axis. The other negative ones are single polarisations.
_STOKES_I = 1
_NOT_INTENSITY = {2: "Q", 3: "U", 4: "V", -3: "RL", -4: "LR", -7: "XY", -8: "YX"}
# A header may describe axes beyond NAXIS, up to this one.
_LAST_DESCRIBED_AXIS = 5
# Smaller elements of the WCS matrix are rounding.
_NEGLIGIBLE_MIXING = 1e-12


class Axes(NamedTuple):
    """FITS axis numbers, from 1; None for an axis that the file lacks."""

    spectral: int | None
    y: int | None
    x: int | None
    celestial: bool  # x and y are a longitude and a latitude
    stokes: int | None
    stokes_plane: int  # the index of Stokes I, from 0
    errors: int | None = None  # along which a moment-0 map is followed by its error


def _stokes_axis(header: Header, among: Sequence[int]) -> int | None:
    return next((axis for axis in among if header.axis_type(axis) == "STOKES"), None)


def _stokes_plane(header: Header, axis: int, length: int, assume: Assume) -> int:
    """Return the index of the plane that has the total intensity."""
    reference_code = header.number(f"CRVAL{axis}", 1)
    step = np.nan_to_num(header.step(axis), nan=1.0)
    reference_pixel = header.number(f"CRPIX{axis}", 1)
    codes = [round(reference_code + (plane + 1 - reference_pixel) * step) for plane in range(length)]
    if length == 1:
        if codes[0] in _NOT_INTENSITY:
            raise ValueError(
                f"by CRVAL{axis}, CRPIX{axis} and CDELT{axis} it holds Stokes {_NOT_INTENSITY[codes[0]]} alone. "
                "Give a Stokes I cube, or mend those cards"
            )
        if codes[0] < 0:
            assume("its one polarisation is taken for Stokes I")
        return 0
    if _STOKES_I not in codes:
        raise ValueError("its Stokes axis has no I plane. Combine the polarisations first")
    assume(f"of {length} Stokes planes, I is used")
    return codes.index(_STOKES_I)


def _spectral_axis(header: Header, candidates: list[int], unit_given: bool) -> int | None:
    """Return the spectral axis among those longer than one pixel: by its CTYPE, or else by its unit."""
    if len(candidates) == 1 and is_class_offset(header, candidates[0]):
        return candidates[0]
    for axis in candidates:
        if header.axis_type(axis)[:4] in KINDS:
            return axis
    for axis in candidates:
        unit = unit_of(header.text(f"CUNIT{axis}"))
        # A length alone may be that of a spatial axis.
        if unit and unit.family != "wavelength":
            return axis
    if len(candidates) != 3:
        return None
    if not unit_given:
        raise ValueError("none of its axes has a spectral CTYPE or CUNIT. Set `spectral_unit` for the third axis")
    return candidates[-1]


def _sky_axes(header: Header, candidates: list[int], lengths: dict[int, int]) -> tuple[int | None, int | None, bool]:
    """Return the axes x and y, and whether they are a longitude and a latitude."""
    extended = [axis for axis in candidates if lengths[axis] > 1]
    if len(extended) > 2:
        raise ValueError(f"it has {len(extended)} axes besides the spectral one. Cut it down to two")
    longitude = next((axis for axis in candidates if _LONGITUDE.match(header.axis_type(axis))), None)
    latitude = next((axis for axis in candidates if _LATITUDE.match(header.axis_type(axis))), None)
    if longitude and latitude and set(extended) <= {longitude, latitude}:
        return longitude, latitude, True
    x, y, *_ = candidates if len(candidates) == 2 else [*extended, None, None]
    return x, y, False


def _refuse_mixing(header: Header, spectral: int, sky_axes: Sequence[int | None]) -> None:
    for matrix in ("PC", "CD"):
        for axis in sky_axes:
            for key in (f"{matrix}{axis}_{spectral}", f"{matrix}{spectral}_{axis}"):
                if abs(header.number(key, 0)) > _NEGLIGIBLE_MIXING:
                    raise ValueError(f"its {key} card mixes the spectral axis with the sky. Regrid it first")


def _error_axis(lengths: dict[int, int], stokes: int | None) -> int | None:
    """Return the axis of two planes along which a moment-0 map is followed by its error, if there is one."""
    return next((axis for axis, length in lengths.items() if axis > 2 and axis != stokes and length == 2), None)


def identify_axes(
    header: Header, lengths: Sequence[int], assume: Assume, *, unit_given: bool, integrated: bool
) -> Axes:
    """Return which axis is which, or raise ValueError with the cause and remedy.

    `lengths` is NAXIS1, NAXIS2, ... `unit_given` says that the config has a `spectral_unit`, and `integrated` that the
    data's unit is that of a moment-0 map.
    """
    length_of = dict(enumerate(lengths, 1))
    stokes = _stokes_axis(header, list(length_of))
    errors = _error_axis(length_of, stokes) if integrated else None
    remaining = [axis for axis in length_of if axis not in (stokes, errors)]
    spectral = _spectral_axis(header, [axis for axis in remaining if length_of[axis] > 1], unit_given)
    x, y, celestial = _sky_axes(header, [axis for axis in remaining if axis != spectral], length_of)
    if spectral:
        _refuse_mixing(header, spectral, (x, y))
    described_stokes = stokes or _stokes_axis(header, range(len(lengths) + 1, _LAST_DESCRIBED_AXIS + 1))
    stokes_plane = 0
    if described_stokes:
        stokes_plane = _stokes_plane(header, described_stokes, length_of.get(described_stokes, 1), assume)
    return Axes(spectral, y, x, celestial, stokes, stokes_plane, errors)
