"""GILDAS images, of format version 1 and of version 2, which has been written since 2014."""

import math
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ....kernels.jit import Array
from ...engine.workspace import Workspace
from ..header import Header
from .image import Image, check_size

MAGIC = b"GILDAS"
_BLOCK_BYTES = 512
_WORD_BYTES = 4
# By the character after the magic word: the version, and the byte order.
_VERSIONS = {b"-": (1, "<"), b".": (1, ">"), b"<": (2, "<"), b">": (2, ">")}
# GILDAS's codes.
_STORED_TYPES = {-11: "f4", -12: "f8", -13: "i4"}
_PROJECTIONS = dict(enumerate(("ARC", "TAN", "SIN", "ARC", "STG", "ZEA", "AIT", "GLS", "SFL", "MOL", "NCP", "CAR")))
_FRAMES = {1: "LSRK", 2: "BARYCENT", 3: "TOPOCENT", 4: "GEOCENTR"}
_SKY_AXES = {"RA": "RA", "DEC": "DEC", "LII": "GLON", "L": "GLON", "BII": "GLAT", "B": "GLAT"}
# The field that has the source's coordinate along each kind of sky axis.
_SOURCE_COORDINATES = {"RA": "ra", "DEC": "dec", "GLON": "lii", "GLAT": "bii"}

Fields = dict[str, Any]
"""The values of a GILDAS header by name. Angles are in radians, frequencies in MHz and velocities in km/s."""


class _Section(NamedTuple):
    """A run of fields in the header."""

    layout: str  # for `struct`, without the byte order
    names: str  # separated by spaces; one with a star takes all remaining values


_STORAGE_START = 12
_STORAGE = _Section("i8xi", "type header_blocks")
# Version 1 has its sections at these bytes.
_VERSION_1 = {
    44: _Section("i4i", "axis_count *lengths"),
    64: _Section("12d", "*axes"),
    164: _Section("ff", "blank tolerance"),
    220: _Section("12s12s12s12s12s", "unit *axis_names"),
    280: _Section("12s4x12s4df", "system source ra dec lii bii epoch"),
    348: _Section("i3d", "projection a0 d0 angle"),
    400: _Section("3d2f", "frequency_step image_frequency rest_frequency velocity_step velocity"),
    440: _Section("3f", "major minor beam_angle"),
}
# Version 2 has two chains of sections, which start at these bytes. Each section points to the next.
_VERSION_2 = {
    64: (
        _Section("4xi7q", "axis_count *lengths"),
        _Section("ff", "blank tolerance"),
        _Section("", ""),  # the extrema
        _Section("21d", "*axes"),
        _Section("12s" * 8, "unit *axis_names"),
    ),
    _BLOCK_BYTES: (
        _Section("12s12s4df", "source system ra dec lii bii epoch"),
        _Section("3di", "a0 d0 angle projection"),
        _Section("3d2f20xi", "frequency_step image_frequency rest_frequency velocity_step velocity frame"),
        _Section("3f", "major minor beam_angle"),
    ),
}


def _unpack(head: bytes, start: int, byte_order: str, section: _Section) -> Fields:
    values = [
        value.decode("latin-1").strip("\0 ") if isinstance(value, bytes) else value
        for value in struct.unpack_from(byte_order + section.layout, head, start)
    ]
    fields = {}
    for index, name in enumerate(section.names.split()):
        fields[name.lstrip("*")] = values[index:] if name.startswith("*") else values[index]
    return fields


def _read_fields(head: bytes, version: int, byte_order: str) -> Fields:
    fields = _unpack(head, _STORAGE_START, byte_order, _STORAGE)
    if version == 1:
        for start, section in _VERSION_1.items():
            fields |= _unpack(head, start, byte_order, section)
        return fields | {"header_blocks": 1}
    for start, sections in _VERSION_2.items():
        for section in sections:
            length_in_words, next_word = struct.unpack_from(f"{byte_order}ii", head, start)
            body = start + 2 * _WORD_BYTES
            if length_in_words:
                fields |= _unpack(head, body, byte_order, section)
            start = max(_WORD_BYTES * (next_word - 1), body + _WORD_BYTES * length_in_words)
    return fields


def _sky_axis_cards(fields: Fields, kind: str, pixel: float, value: float, step: float) -> dict[str, Any]:
    """Return a sky axis's cards. With a projection, its values are offsets from that one's centre."""
    projection = fields.get("projection", 0)
    if projection not in _PROJECTIONS:
        raise ValueError(f"its projection, number {projection}, is not known. Export it as FITS")
    if projection:
        centre = fields["a0" if kind in ("RA", "GLON") else "d0"]
        offset = value
        rotation = fields["angle"]
    else:
        centre = value or fields.get(_SOURCE_COORDINATES[kind], 0.0)
        offset = 0.0
        rotation = 0.0
    return {
        "CTYPE": kind.ljust(5, "-") + _PROJECTIONS[projection],
        "CRPIX": pixel - offset / step,
        "CRVAL": math.degrees(centre),
        "CDELT": math.degrees(step),
        "CROTA": math.degrees(rotation),
    }


def _axis_cards(fields: Fields, name: str, pixel: float, value: float, step: float) -> dict[str, Any]:
    """Return the FITS cards of an axis, without its number, from its reference pixel, value and step."""
    if name in _SKY_AXES:
        return _sky_axis_cards(fields, _SKY_AXES[name], pixel, value, step or math.nan)
    rest = fields.get("rest_frequency")
    if name.startswith("FREQ") and fields.get("velocity_step") and rest and step:
        # Its frequencies are those in the frame of the source, whose velocity is given apart. They may be offsets.
        value_at_rest = rest if value > rest / 2 else 0.0
        pixel += (value_at_rest - value) / step
        name = "VELOCITY"
        value = fields["velocity"]
        step = fields["velocity_step"]
    ctype, unit = {"VELO": ("VRAD", "km/s"), "FREQ": ("FREQ", "MHz")}.get(name[:4], (name, ""))
    return {"CTYPE": ctype, "CUNIT": unit, "CRPIX": pixel, "CRVAL": value, "CDELT": step}


def _as_header(fields: Fields) -> Header:
    cards: dict[str, Any] = {"BUNIT": fields["unit"], "OBJECT": fields.get("source", "")}
    for axis in range(fields["axis_count"]):
        name = fields["axis_names"][axis].upper()
        for key, value in _axis_cards(fields, name, *fields["axes"][3 * axis : 3 * axis + 3]).items():
            cards[f"{key}{axis + 1}"] = value
    cards["BMAJ"] = math.degrees(fields.get("major", 0))
    cards["BMIN"] = math.degrees(fields.get("minor", 0))
    cards["BPA"] = math.degrees(fields.get("beam_angle", 0))
    cards["RESTFRQ"] = 1e6 * fields.get("rest_frequency", 0)
    cards["SPECSYS"] = _FRAMES.get(fields.get("frame", 0), "")
    if fields.get("system", "").upper() == "ICRS":
        cards["RADESYS"] = "ICRS"
    elif fields.get("epoch", 0) > 0:
        cards["EQUINOX"] = fields["epoch"]
    return Header(cards)


@dataclass(frozen=True, eq=False)
class _Blanked:
    """An array with NaN for the values within a tolerance of the blank. A negative tolerance blanks nothing."""

    array: Array
    blank: float
    tolerance: float

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    def __getitem__(self, view: Any) -> Array:
        values = np.asarray(self.array[view])
        return np.where(np.abs(values - self.blank) <= self.tolerance, np.nan, values)


def open_gildas(path: Path, workspace: Workspace) -> Image:
    """Return a copy of a GILDAS image, or raise ValueError with the cause and remedy."""
    with path.open("rb") as file:
        head = file.read(2 * _BLOCK_BYTES)
    if head[6:7] not in _VERSIONS or head[7:12] != b"IMAGE":
        raise ValueError("it is a GILDAS file, but no image in IEEE numbers. Export it as FITS")
    version, byte_order = _VERSIONS[head[6:7]]
    try:
        fields = _read_fields(head, version, byte_order)
        lengths = tuple(fields["lengths"][: fields["axis_count"]])
        dtype = byte_order + _STORED_TYPES[fields["type"]]
        check_size(path, lengths)
        header = _as_header(fields)
        data = np.memmap(path, dtype, "r", _BLOCK_BYTES * fields["header_blocks"], lengths[::-1])
    except (struct.error, KeyError, IndexError, OverflowError):
        raise ValueError("its GILDAS header is damaged. Copy it again") from None
    except ValueError as error:
        raise ValueError("it is truncated. Copy it again" if "mmap" in str(error) else error) from None
    blanked = _Blanked(data, fields.get("blank", 0), fields.get("tolerance", -1))
    return Image.copied(path, header, blanked, workspace)
