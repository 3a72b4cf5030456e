"""The units of auxiliary maps as headers spell them, which may be scaled or logarithmic."""

import math
import re
import unicodedata
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...kernels.jit import Array
from .spectral import unit_of

Conversion = Callable[[str], float | None]
"""Gives the factor from a plain unit, such as "m-2", to the wanted one; None if it does not convert."""

_SUPERSCRIPTS = re.compile("[\u207a\u207b\u2070\u00b9\u00b2\u00b3\u2074-\u2079]+")
_PLAIN_MARKS = str.maketrans("[]\u2212\u00d7\u00b7", "()-* ")
_LATEX_MARKUP = re.compile(r"\\(?:rm|mathrm|text|,|;)|[\\${}]")

# Each way to name a logarithm, and its base. As in the FITS standard, a plain "log" is to base 10.
_LOGARITHM_BASES = {
    r"ln|log_?e": math.e,
    r"log_?2": 2.0,
    r"(?:log|lg)[ _]?(?:10|\(10\))(?![\d.^*e+-])|log|lg|dex|logarithmic|logarithm": 10.0,
    r"db": 10**0.1,
}
# A quantity's symbol may follow without a space, as in "logN".
_END_OF_LOGARITHM = r"(?=[^a-z]|$|[nt](?:h|_|\b))"
# What is counted or measured, as in "H2/cm2", "N(H2) [cm-2]" or "T/K". It is not part of the unit.
_QUANTITY = re.compile(
    r"(?:n_?\s?\(h_?2\)|n_?h_?2|h_?2(?: molecules)?|molecules?|molec|mol|particles|n"
    r"|t_?(?:ex|kin|rot|dust|k|d)?)(?!\w)",
    re.IGNORECASE,
)
# A leading factor: 10^21, 2.5 x 10**(21), the FITS standard's 10+21 and 10(21), or 1e21.
_POWER_OF_TEN = re.compile(r"(?:(\d+\.?\d*)?\s*[x*]\s*)?10(?:\^|\*\*|(?=[-+(]))(?:\(([-+]?\d+)\)|([-+]?\d+))")
_DECIMAL = re.compile(r"[x*]?\s*(\d+\.?\d*e[-+]?\d+|\d+\.?\d*(?![\w.]))", re.IGNORECASE)
# By 10e21 people mean 1e21 as often as 1e22.
_AMBIGUOUS_FACTOR = re.compile(r"10e", re.IGNORECASE)

_PURE_NUMBERS = {
    **dict.fromkeys(("", "dimensionless", "unitless", "ratio", "fraction", "relative", "gain"), 1.0),
    **dict.fromkeys(("%", "percent", "per cent"), 0.01),
}


class MapUnit(NamedTuple):
    """How stored values become the wanted unit: `factor` * stored, or `factor` * `base` ** stored."""

    factor: float
    base: float | None = None  # of a logarithmic map

    def apply(self, stored: Array) -> Array:
        """Return stored values in the wanted unit."""
        with np.errstate(over="ignore"):
            return self.factor * (stored if self.base is None else self.base**stored)


class UnitParts(NamedTuple):
    """One reading of a unit's text: "log(1e21 cm-2)" has the base 10, the scale 1e21 and the plain unit "cm-2"."""

    base: float | None
    scale: float
    plain: str


def _without_markup(text: str) -> str:
    """Return the text with ASCII for its superscripts and LaTeX, and with round brackets only."""
    text = _SUPERSCRIPTS.sub(lambda power: "^" + unicodedata.normalize("NFKC", power[0]), text)
    text = _LATEX_MARKUP.sub("", text.replace("\\times", "*"))
    return text.translate(_PLAIN_MARKS)


def _unbracketed(text: str) -> str:
    """Return the text without punctuation at its ends, or brackets that enclose all of it."""
    text = text.strip(" ,;:_")
    if not (text.startswith("(") and text.endswith(")")):
        return text
    depth = 0
    for character in text[:-1]:
        depth += {"(": 1, ")": -1}.get(character, 0)
        if depth == 0:
            return text
    return _unbracketed(text[1:-1])


def _split_logarithm(text: str) -> tuple[float | None, str]:
    """Return the base of the logarithm that the text names, if any, and the rest of the text."""
    for spellings, base in _LOGARITHM_BASES.items():
        word = rf"(?<![a-z])(?:{spellings}){_END_OF_LOGARITHM}"
        rest, count = re.subn(rf"\(\s*{word}\s*\)|{word}", " ", text, count=1, flags=re.IGNORECASE)
        if count:
            return base, rest
    return None, text


def _split_scale(text: str) -> tuple[float, str]:
    """Return the factor with which the text starts, or 1, and the rest of the text."""
    if match := _POWER_OF_TEN.match(text):
        scale = float(f"{match[1] or 1}e{match[2] or match[3]}")
    elif match := _DECIMAL.match(text):
        scale = math.nan if _AMBIGUOUS_FACTOR.match(match[1]) else float(match[1])
    else:
        return 1.0, text
    return scale, _unbracketed(text[match.end() :].lstrip(" *."))


def readings_of(text: str) -> list[UnitParts]:
    """Return the ways in which a unit's text can be read, the likeliest first.

    There may be several, since the slash divides a quantity by its unit in "N/cm-2" but means "per" in "H2/cm2".
    """
    base, argument = _split_logarithm(_without_markup(text))
    argument = _unbracketed(argument)
    spellings = [argument]
    if quantity := _QUANTITY.match(argument):
        unit = _unbracketed(argument[quantity.end() :])
        spellings += [_unbracketed(unit.removeprefix("/")), unit]
    readings = []
    for spelling in spellings:
        scale, plain = _split_scale(spelling)
        if not 0 < scale < math.inf:
            continue
        readings.append(UnitParts(base, scale, plain))
        if quantity := _QUANTITY.match(plain):
            readings.append(UnitParts(base, scale, _unbracketed(plain[quantity.end() :])))
    return readings


def read_map_unit(text: str, convert: Conversion) -> MapUnit | None:
    """Return how values in the unit `text` become the wanted one, or None if they cannot.

    A logarithm that names no unit, such as "dex", is that of the wanted one.
    """
    for base, scale, plain in readings_of(text):
        if base and scale == 1 and not plain:
            return MapUnit(1.0, base)
        factor = convert(plain)
        if factor is not None:
            return MapUnit(scale * factor, base)
    return None


def names_a_unit(text: str) -> bool:
    """Return whether a BUNIT is more than a placeholder."""
    return text.lower() not in ("", "none", "unknown", "undefined")


def logarithm_base(text: str) -> float | None:
    """Return the base of the logarithm that a unit's text names, whatever else it says; None if it names none."""
    return _split_logarithm(_without_markup(text))[0]


def pure_number_factor(plain: str) -> float | None:
    """Return the factor from a dimensionless unit, such as "%", to a pure number; None for any other unit."""
    return _PURE_NUMBERS.get(plain.lower())


def physical_factor(plain: str, wanted: str) -> float | None:
    """Return the factor from a plain unit to the wanted one, such as "cm-2"; None if it does not convert."""
    spectral_unit = unit_of(plain)
    if wanted == "km/s" and spectral_unit and spectral_unit.family == "velocity":
        return spectral_unit.size
    import astropy.units as u

    plain = re.sub(r"(?i)^per\s+|^1?\s*/\s*", "1/", plain)
    plain = re.sub(r"\s+(?=[-+]\d)", "", plain)
    # astropy would multiply by any number that is left, though it is not clear what such a number means.
    if re.search(r"(?:^|[\s/])\(?\d", plain.removeprefix("1/")):
        return None
    for spelling in (plain, plain.lower(), plain.lower().removesuffix("s")):
        try:
            # astropy warns of spellings that the FITS standard merely discourages.
            with warnings.catch_warnings(action="ignore", category=u.UnitsWarning):
                unit = u.Unit(spelling)
            # astropy's own logarithmic units, such as magnitudes, convert by no factor.
            if isinstance(unit, u.UnitBase):
                return float(unit.to(wanted))
        except (ValueError, TypeError):
            continue
    return None
