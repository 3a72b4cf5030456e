"""Reading the shapes of DS9 and CRTF region files.

The `regions` package parses one statement at a time, since it passes over what it cannot read with a warning at most.
"""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..errors import InputError
from ..notes import Notes
from ..text import read_text
from .sky import Sky

if TYPE_CHECKING:
    from regions import PixelRegion

_LARGEST_FILE_MB = 1
_DS9_SYSTEMS = ("image", "physical", "wcs", "icrs", "fk5", "j2000", "fk4", "b1950", "galactic", "ecliptic")
_CRTF_SIGNATURE = "#CRTFv0"
_CRTF_SHAPE = re.compile(r"^[-+ ]*\w+ *\[ *\[", re.MULTILINE)
_CRTF_IN_PIXELS = re.compile(r"\[\s*\[?[-\d.]+pix")
_WITHOUT_AREA = re.compile(
    r"(\w+ )?point|line|text|vector|ruler|compass|projection|segment|symbol|ann\b", re.IGNORECASE
)
# The package would turn a name such as 007 into a number.
_NAME = re.compile(r"""\b(?:text|label)\s*=\s*(\{[^}]*\}|"[^"]*"|'[^']*')""")
# A semicolon ends a statement, except in a comment or a text.
_DS9_STATEMENT = re.compile(r"""(?:\{[^}]*\}|[^;#])*(?:#.*)?""")


class Shape(NamedTuple):
    """One shape of a region file."""

    region: "PixelRegion"  # never marked as excluding, which versions of the package treat differently
    excludes: bool
    name: str = ""


class _Statement(NamedTuple):
    line_number: int
    text: str
    preamble: str  # what must come before it for the package to read it alone


def _unusable(path: Path, line_number: int, cause: str) -> InputError:
    return InputError(
        f"{path}, line {line_number}: this region cannot be used: {cause}. Mend it, or save it again from DS9."
    )


def _system_of(sky: Sky) -> str:
    """Return DS9's name for the sky's coordinate system, which is what it means by "wcs"."""
    longitude = sky.cards.get("CTYPE1", "")[:4]
    if longitude == "GLON":
        return "galactic"
    if longitude == "ELON":
        return "ecliptic"
    return sky.cards.get("RADESYS", "fk5").lower()


def _ds9_statements(path: Path, text: str, sky: Sky) -> Iterator[_Statement]:
    aliases = {"physical": "image", "wcs": _system_of(sky)}
    system = "physical"
    global_settings = ""
    for line_number, line in enumerate(text.split("\n"), 1):
        for statement in map(str.strip, _DS9_STATEMENT.findall(line)):
            command = statement.split("#")[0].strip().lower()
            if command in _DS9_SYSTEMS:
                system = command
            elif command.startswith("global"):
                global_settings = "global include=0" if re.search(r"include\s*=\s*0", command) else ""
            elif command:
                if system == "physical" and sky.is_subimage:
                    raise _unusable(path, line_number, "it is in physical pixels, which in this cube are not its own")
                yield _Statement(line_number, statement, f"{global_settings}\n{aliases.get(system, system)}")


def _crtf_statements(text: str, sky: Sky) -> Iterator[_Statement]:
    system = _system_of(sky)
    system = {"fk5": "J2000", "fk4": "B1950"}.get(system, system.upper())
    preamble = f"{_CRTF_SIGNATURE}\nglobal coord={system}"
    for line_number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if line.lower().startswith("global"):
            preamble += f"\n{line}"
        elif line and not line.startswith("#"):
            # A frame does not affect a shape in pixels.
            yield _Statement(line_number, line, _CRTF_SIGNATURE if _CRTF_IN_PIXELS.search(line) else preamble)


def _parse_statement(statement: _Statement, file_format: str, sky: Sky) -> list[Shape]:
    """Return a statement's shapes in pixels. An annulus with several radii has more than one."""
    from regions import Regions

    body = statement.text.lstrip("+- ")
    if statement.preamble == _CRTF_SIGNATURE:
        body = re.sub(r",?\s*coord\s*=\s*\w+", "", body)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        regions = Regions.parse(f"{statement.preamble}\n{body}\n", format=file_format)
    if not len(regions):
        raise ValueError("it is no circle, ellipse, box, annulus or polygon that can be read")
    quoted_name = _NAME.search(statement.text)
    name = quoted_name[1][1:-1] if quoted_name else ""
    shapes = []
    for region in regions:
        is_on_sky = hasattr(region, "to_pixel")
        if is_on_sky and not sky.cards:
            raise ValueError("it is on the sky, and the cube has no sky coordinates")
        excludes = statement.text.startswith("-") or not region.meta.get("include", True)
        region.meta["include"] = True
        shapes.append(Shape(region.to_pixel(sky.wcs) if is_on_sky else region, excludes, name))
    if not np.isfinite(shapes[-1].region.area):
        raise ValueError("it is on the far side of the sky")
    return shapes


def read_shapes(path: Path, sky: Sky, notes: Notes) -> list[Shape]:
    """Return the shapes of a DS9 or CRTF file in the sky's pixels, in the order in which they add and take away."""
    text = read_text(path, _LARGEST_FILE_MB, code_page="cp1252")
    is_crtf = text.lstrip().upper().startswith("#CRTF") or _CRTF_SHAPE.search(text)
    statements = _crtf_statements(text, sky) if is_crtf else _ds9_statements(path, text, sky)
    shapes = []
    for statement in statements:
        if _WITHOUT_AREA.match(statement.text.lstrip("+- ")):
            notes.warn(f"{path.name}, line {statement.line_number}: this has no area, and is passed over.")
            continue
        if is_crtf and re.search(r"range\s*=", statement.preamble + statement.text):
            notes.warn(f"{path.name}: its spectral ranges are not used; `window` sets the channels.")
        try:
            shapes += _parse_statement(statement, "crtf" if is_crtf else "ds9", sky)
        except Exception as error:
            # The package raises whatever its parsing happens to meet.
            raise _unusable(path, statement.line_number, f"'{statement.text[:60]}': {error}") from None
    # In DS9 an exclusion applies to all shapes, and in CRTF to those before it.
    return shapes if is_crtf else sorted(shapes, key=lambda shape: shape.excludes)
