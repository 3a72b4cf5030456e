"""GILDAS images, of format version 1 and of version 2, which has been written since 2014."""

import math
import struct
from pathlib import Path
from typing import Any

import numpy as np

from ....kernels.jit import Array
from ...engine.workspace import Workspace
from ..header import Header
from .image import Image, check_size

MAGIC = b"GILDAS"
_BLOCK = 512
# The character after the magic word: the version, and the byte order.
_FORMS = {b"-": (1, "<"), b".": (1, ">"), b"<": (2, "<"), b">": (2, ">")}
_TYPES = {-11: "f4", -12: "f8", -13: "i4"}
_PROJECTIONS = dict(enumerate(("ARC", "TAN", "SIN", "ARC", "STG", "ZEA", "AIT", "GLS", "SFL", "MOL", "NCP", "CAR")))
_SKY_AXES = {"RA": "RA", "DEC": "DEC", "LII": "GLON", "L": "GLON", "BII": "GLAT", "B": "GLAT"}
_FRAMES = {1: "LSRK", 2: "BARYCENT", 3: "TOPOCENT", 4: "GEOCENTR"}
# Each section's struct format and fields. Version 1 has them at fixed bytes; in version 2 each points to the next.
_VERSION_1 = (
    (44, "i4i", "count *lengths"),
    (64, "12d", "*axes"),
    (164, "ff", "blank tolerance"),
    (220, "12s12s12s12s12s", "unit *codes"),
    (280, "12s4x12s4df", "system source ra dec lii bii epoch"),
    (348, "i3d", "projection a0 d0 angle"),
    (400, "3d2f", "step image rest channel velocity"),
    (440, "3f", "major minor beam_angle"),
)
_FIRST_BLOCK = (
    ("4xi7q", "count *lengths"),
    ("ff", "blank tolerance"),
    ("", ""),
    ("21d", "*axes"),
    ("12s" * 8, "unit *codes"),
)
_SECOND_BLOCK = (
    ("12s12s4df", "source system ra dec lii bii epoch"),
    ("3di", "a0 d0 angle projection"),
    ("3d2f20xi", "step image rest channel velocity frame"),
    ("3f", "major minor beam_angle"),
)


def _unpack(head: bytes, start: int, form: str, names: str) -> dict[str, Any]:
    """A name with a star takes all remaining values."""
    values = [
        v.decode("latin-1").strip("\0 ") if isinstance(v, bytes) else v for v in struct.unpack_from(form, head, start)
    ]
    return {name.lstrip("*"): values[i:] if name[0] == "*" else values[i] for i, name in enumerate(names.split())}


def _fields(head: bytes, version: int, order: str) -> dict[str, Any]:
    fields = _unpack(head, 12, f"{order}i8xi", "type blocks")
    if version == 1:
        for start, form, names in _VERSION_1:
            fields |= _unpack(head, start, order + form, names)
        return fields | {"blocks": 1}
    for start, sections in ((64, _FIRST_BLOCK), (_BLOCK, _SECOND_BLOCK)):
        for form, names in sections:
            words, following = struct.unpack_from(f"{order}ii", head, start)
            fields |= _unpack(head, start + 8, order + form, names) if words else {}
            start = max(4 * (following - 1), start + 8 + 4 * words)
    return fields


def _sky_axis(fields: dict[str, Any], kind: str, pixel: float, value: float, step: float) -> dict[str, Any]:
    """Values are offsets from the centre of the projection, in radians."""
    longitude, code = kind in ("RA", "GLON"), fields.get("projection", 0)
    if code not in _PROJECTIONS:
        raise ValueError(f"its projection, number {code}, is not known. Export it as FITS")
    source = fields.get({"RA": "ra", "DEC": "dec", "GLON": "lii", "GLAT": "bii"}[kind], 0.0)
    centre, offset = (fields["a0" if longitude else "d0"], value) if code else (value or source, 0.0)
    return {
        "CTYPE": kind.ljust(5, "-") + _PROJECTIONS[code],
        "CRPIX": pixel - offset / step,
        "CRVAL": math.degrees(centre),
        "CDELT": math.degrees(step),
        "CROTA": math.degrees(fields["angle"]) if code else 0.0,
    }


def _axis(fields: dict[str, Any], code: str, pixel: float, value: float, step: float) -> dict[str, Any]:
    if code in _SKY_AXES:
        return _sky_axis(fields, _SKY_AXES[code], pixel, value, step or math.nan)
    if code.startswith("FREQ") and fields.get("channel") and fields.get("rest") and step:
        # Its frequencies are those in the frame of the source, whose velocity is given apart.
        pixel += (fields["rest"] * (value > fields["rest"] / 2) - value) / step
        code, value, step = "VELOCITY", fields["velocity"], fields["channel"]
    kind, unit = {"VELO": ("VRAD", "km/s"), "FREQ": ("FREQ", "MHz")}.get(code[:4], (code, ""))
    return {"CTYPE": kind, "CUNIT": unit, "CRPIX": pixel, "CRVAL": value, "CDELT": step}


def _header(fields: dict[str, Any]) -> Header:
    values: dict[str, Any] = {"BUNIT": fields["unit"], "OBJECT": fields.get("source", "")}
    for axis in range(fields["count"]):
        cards = _axis(fields, fields["codes"][axis].upper(), *fields["axes"][3 * axis : 3 * axis + 3])
        values |= {f"{key}{axis + 1}": value for key, value in cards.items()}
    values |= {
        card: math.degrees(fields.get(key, 0))
        for card, key in (("BMAJ", "major"), ("BMIN", "minor"), ("BPA", "beam_angle"))
    }
    values |= {"RESTFRQ": 1e6 * fields.get("rest", 0), "SPECSYS": _FRAMES.get(fields.get("frame", 0), "")}
    if fields.get("system", "").upper() == "ICRS":
        values["RADESYS"] = "ICRS"
    elif fields.get("epoch", 0) > 0:
        values["EQUINOX"] = fields["epoch"]
    return Header(values)


class _Blanked:
    def __init__(self, array: Array, blank: float, tolerance: float) -> None:
        self.array, self.shape, self.blank, self.tolerance = array, array.shape, blank, tolerance

    def __getitem__(self, view: Any) -> Array:
        values = np.asarray(self.array[view])
        return np.where(np.abs(values - self.blank) <= self.tolerance, np.nan, values)


def open_gildas(path: Path, workspace: Workspace) -> Image:
    """Raises ValueError with the cause and remedy."""
    with path.open("rb") as file:
        head = file.read(2 * _BLOCK)
    if head[6:7] not in _FORMS or head[7:12] != b"IMAGE":
        raise ValueError("it is a GILDAS file, but no image in IEEE numbers. Export it as FITS")
    version, order = _FORMS[head[6:7]]
    try:
        fields = _fields(head, version, order)
        lengths, dtype = tuple(fields["lengths"][: fields["count"]]), order + _TYPES[fields["type"]]
        check_size(path, lengths)
        header, data = _header(fields), np.memmap(path, dtype, "r", _BLOCK * fields["blocks"], lengths[::-1])
    except (struct.error, KeyError, IndexError, OverflowError):
        raise ValueError("its GILDAS header is damaged. Copy it again") from None
    except ValueError as error:
        raise ValueError("it is truncated. Copy it again" if "mmap" in str(error) else error) from None
    return Image.copied(path, header, _Blanked(data, fields.get("blank", 0), fields.get("tolerance", -1)), workspace)
