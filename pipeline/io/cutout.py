"""The part of the sky that a run maps."""

import functools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...kernels.jit import Array
from ..errors import InputError
from ..notes import Notes
from ..text import read_text
from .sky import Sky

_DS9_SYSTEMS = ("image", "physical", "wcs", "icrs", "fk5", "j2000", "fk4", "b1950", "galactic", "ecliptic")
_WITHOUT_AREA = re.compile(
    r"(\w+ )?point|line|text|vector|ruler|compass|projection|segment|symbol|ann\b", re.IGNORECASE
)
# The package would turn a name such as 007 into a number.
_NAME = re.compile(r"""\b(?:text|label)\s*=\s*(\{[^}]*\}|"[^"]*"|'[^']*')""")
# A semicolon ends a statement, except in a comment or a text.
_STATEMENT = re.compile(r"""(?:\{[^}]*\}|[^;#])*(?:#.*)?""")


class Shape(NamedTuple):
    region: (
        Any  # of the `regions` package, in pixels; it is never marked as excluding, which versions treat differently
    )
    excludes: bool
    name: str = ""


def _own_system(sky: Sky) -> str:
    """What DS9 means by "wcs"."""
    return {"GLON": "galactic", "ELON": "ecliptic"}.get(sky.cards.get("CTYPE1", "")[:4]) or sky.cards.get(
        "RADESYS", "fk5"
    ).lower()


def _ds9_statements(text: str, sky: Sky) -> Iterator[tuple[int, str, str]]:
    """Each shape's line number and text, and what must come before it."""
    system, shared = "physical", ""
    for number, line in enumerate(text.split("\n"), 1):
        for statement in filter(None, map(str.strip, _STATEMENT.findall(line))):
            word = statement.split("#")[0].strip().lower()
            if word in _DS9_SYSTEMS:
                system = word
            elif word.startswith("global"):
                shared = "global include=0" if re.search(r"include\s*=\s*0", word) else ""
            elif word:
                if system == "physical" and sky.is_subimage:
                    raise ValueError(number, "it is in physical pixels, which in this cube are not its own")
                yield (
                    number,
                    statement,
                    f"{shared}\n{ {'physical': 'image', 'wcs': _own_system(sky)}.get(system, system) }",
                )


def _crtf_statements(text: str, sky: Sky) -> Iterator[tuple[int, str, str]]:
    system = {"fk5": "J2000", "fk4": "B1950"}.get(_own_system(sky), _own_system(sky).upper())
    before = f"#CRTFv0\nglobal coord={system}"
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if line.lower().startswith("global"):
            before += f"\n{line}"
        elif line and not line.startswith("#"):
            # Its own frame has no say over a shape in pixels.
            yield number, line, "#CRTFv0" if re.search(r"\[\s*\[?[-\d.]+pix", line) else before


def _shapes(statement: str, before: str, form: str, sky: Sky) -> list[Shape]:
    """The package passes over what it cannot read, with a warning at most."""
    from regions import Regions

    body = statement.lstrip("+- ")
    if form == "crtf" and before == "#CRTFv0":
        body = re.sub(r",?\s*coord\s*=\s*\w+", "", body)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = Regions.parse(f"{before}\n{body}\n", format=form)
    if not len(found):
        raise ValueError("it is no circle, ellipse, box, annulus or polygon that can be read")
    shapes = []
    for region in found:
        if hasattr(region, "to_pixel") and not sky.cards:
            raise ValueError("it is on the sky, and the cube has no sky coordinates")
        excludes, region.meta["include"] = statement.startswith("-") or not region.meta.get("include", True), True
        name = found_name[1][1:-1] if (found_name := _NAME.search(statement)) else ""
        shapes.append(Shape(region.to_pixel(sky.wcs) if hasattr(region, "to_pixel") else region, excludes, name))
    return shapes


def read_shapes(path: Path, sky: Sky, notes: Notes) -> list[Shape]:
    """Those of a DS9 or CRTF file, in the order in which they add and take away."""
    text, shapes, number, statement = read_text(path, 1, code_page="cp1252"), [], 0, ""
    form = (
        "crtf"
        if text.lstrip().upper().startswith("#CRTF") or re.search(r"^[-+ ]*\w+ *\[ *\[", text, re.MULTILINE)
        else "ds9"
    )
    try:
        for number, statement, before in (_crtf_statements if form == "crtf" else _ds9_statements)(text, sky):
            if _WITHOUT_AREA.match(statement.lstrip("+- ")):
                notes.warn(f"{path.name}, line {number}: this has no area, and is passed over.")
                continue
            if form == "crtf" and re.search(r"range\s*=", before + statement):
                notes.warn(f"{path.name}: its spectral ranges are not used; `window` sets the channels.")
            shapes += _shapes(statement, before, form, sky)
            if not np.isfinite(shapes[-1].region.area):
                raise ValueError("it is on the far side of the sky")
    except Exception as error:
        # The package raises whatever its parsing happens to meet.
        number, cause = (
            error.args
            if len(error.args) == 2 and isinstance(error.args[0], int)
            else (number, f"'{statement[:60]}': {error}")
        )
        raise InputError(
            f"{path}, line {number}: this region cannot be used: {cause}. Mend it, or save it again from DS9."
        ) from None
    # In DS9 an exclusion applies to all shapes, and in CRTF to those before it.
    return shapes if form == "crtf" else sorted(shapes, key=lambda shape: shape.excludes)


def cut_region(sky: Sky, region: Path | tuple[int, int, int, int] | None, notes: Notes) -> tuple[Sky, Array | None]:
    """The grid of a pixel box or of a file's regions, and for the latter which pixels are inside."""
    if region is None:
        return sky, None
    size = f"{sky.shape[1]} x {sky.shape[0]} pixels"
    if isinstance(region, tuple):
        left, right, top, bottom = region
        if min(region) < 0 or right >= sky.shape[1] or bottom >= sky.shape[0]:
            raise InputError(f"sky.region: {list(region)} reaches outside the first file's {size}, which count from 0.")
        return sky.cut(slice(top, bottom + 1), slice(left, right + 1)), None
    from regions import PixCoord

    shapes = read_shapes(region, sky, notes)
    boxes = [shape.region.bounding_box for shape in shapes if not shape.excludes]
    # Exclusions alone are taken from the whole field.
    slices = (
        functools.reduce(lambda a, b: a.union(b), boxes).get_overlap_slices(sky.shape)[0]
        if boxes
        else tuple(slice(0, n) for n in sky.shape)
    )
    if not shapes or slices is None:
        raise InputError(f"{region}: holds no region that overlaps the first file's {size}.")
    y, x = np.broadcast_arrays(*np.ogrid[slices])
    inside = np.full(x.shape, not boxes)
    for shape in shapes:
        inside[shape.region.contains(PixCoord(x, y))] = not shape.excludes
    if not inside.any():
        raise InputError(f"{region}: its regions hold no pixel's centre. Use a shape with an area.")
    return sky.cut(*slices), inside
