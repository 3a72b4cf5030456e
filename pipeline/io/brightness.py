"""Brightness units, as headers spell them."""

import re
from collections import Counter
from typing import NamedTuple

# A temperature scale: Tmb, T_B, (Ta*), T_R* and the like.
_TEMPERATURE_SCALE = re.compile(r"[(\[]?\s*(?<![a-z])t_?\s?(mb|b|a|r)(?![a-z])\s*(\^?\*|')?\.?\s*[)\]]?", re.IGNORECASE)
_OTHER_NAMES_OF_TA = re.compile(r"(?i)antenna temp\w*|t_?\{?a\}?(?=\^?\*)|tastar")
# A slash, a bracket, a word with its exponent, or a separator.
_TOKEN = re.compile(r"(/)|(\()|(\))|([a-zµμ]+)(?:\s*(?:\^|\*\*)\s*)?\(?([-+]?\d)?(?(5)\)?)|[\s.*]", re.IGNORECASE)
# Each word's dimension and size.
_WORDS = {
    **dict.fromkeys(("k", "kelvin", "kelvins"), ("K", 1.0)),
    **dict.fromkeys(("jy", "jansky"), ("Jy", 1.0)),
    **dict.fromkeys(("ujy", "µjy", "μjy"), ("Jy", 1e-6)),
    **dict.fromkeys(("beam", "bm", "b"), ("beam", 1.0)),
    **dict.fromkeys(("pixel", "pix"), ("pixel", 1.0)),
    **dict.fromkeys(("sr", "ster", "steradian"), ("sr", 1.0)),
    **dict.fromkeys(("s", "sec"), ("s", 1.0)),
    "mk": ("K", 1e-3),
    "mjy": ("Jy", 1e-3),
    "km": ("km", 1.0),
    "m": ("km", 1e-3),
    **{prefix + "hz": ("Hz", 1e3**power) for power, prefix in enumerate(("", "k", "m", "g"))},
}
# The powers of (km, s, Hz) in a brightness, and in its integrals over velocity and frequency.
_NOT_INTEGRATED = (0, 0, 0)
_OVER_VELOCITY = (1, -1, 0)
_OVER_FREQUENCY = (0, 0, 1)
_MEGA_OVER_MILLI = 1e9


class Brightness(NamedTuple):
    """A unit of brightness, or of its integral over a line."""

    per: str | None  # None for kelvins; for janskys "beam", "pixel" or "sr"
    size: float  # in K or Jy, times km/s if integrated
    integrated: bool
    antenna: bool  # on an antenna-temperature scale, which lacks the beam efficiency
    assumption: str | None = None  # how an ambiguous spelling was read
    over_frequency: bool = False  # integrated, but `size` is times Hz


class _Product(NamedTuple):
    """A unit as a product of powers of the dimensions in `_WORDS`."""

    powers: Counter[str]
    size: float
    mjy_spelling: str  # as written, since its case tells milli from mega; "" if the unit has no such word


def _parse_product(text: str) -> _Product | None:
    """Return the dimensions and size of a unit such as "mJy/(beam) km s-1"; None if it has an unknown word."""
    powers: Counter[str] = Counter()
    size = 1.0
    mjy_spelling = ""
    # A slash inverts the next word, or all the words in the next brackets.
    word_sign = 1
    bracket_sign = 1
    position = 0
    while position < len(text):
        token = _TOKEN.match(text, position)
        if not token:
            return None
        position = token.end()
        slash, opening, closing, word, exponent = token.groups()
        if slash:
            word_sign = -1
        elif opening or closing:
            bracket_sign = word_sign if opening else 1
            word_sign = 1
        elif word:
            if word.lower() not in _WORDS:
                return None
            if word.lower() == "mjy":
                mjy_spelling = word
            dimension, factor = _WORDS[word.lower()]
            power = word_sign * bracket_sign * int(exponent or 1)
            powers[dimension] += power
            size *= factor**power
            word_sign = 1
    return _Product(powers, size, mjy_spelling)


def _is_antenna_scale(scale: re.Match[str] | None) -> bool:
    return scale is not None and scale[1].lower() in ("a", "r")


def _with_prefix_resolved(unit: Brightness, mjy_spelling: str, text: str) -> Brightness:
    """Return the unit, which was read in millijanskys, in megajanskys if that is what is meant."""
    if mjy_spelling[1:] == "Jy":
        is_mega = mjy_spelling[0] == "M"
    else:
        # In a header that is all one case, only the area tells milli from mega.
        is_mega = unit.per == "sr"
        prefix = "mega" if is_mega else "milli"
        unit = unit._replace(assumption=f"'{text}' is read as {prefix}janskys; `unit` overrides this")
    return unit._replace(size=unit.size * _MEGA_OVER_MILLI) if is_mega else unit


def parse_brightness(text: str) -> Brightness | None:
    """Return the unit that a text names, or None if it is not a brightness that converts to kelvins."""
    scale = _TEMPERATURE_SCALE.search(text)
    bare_unit = _TEMPERATURE_SCALE.sub(" ", text).strip(" .")
    if scale and not bare_unit:
        bare_unit = "K"
    product = _parse_product(bare_unit)
    if product is None:
        return None
    powers = product.powers
    integral = (powers.pop("km", 0), powers.pop("s", 0), powers.pop("Hz", 0))
    if integral not in (_NOT_INTEGRATED, _OVER_VELOCITY, _OVER_FREQUENCY):
        return None
    per = next((area for area in ("beam", "pixel", "sr") if powers == Counter({"Jy": 1, area: -1})), None)
    if per is None and powers != Counter(K=1):
        return None
    unit = Brightness(
        per=per,
        size=product.size,
        integrated=integral != _NOT_INTEGRATED,
        antenna=_is_antenna_scale(scale),
        over_frequency=integral == _OVER_FREQUENCY,
    )
    return _with_prefix_resolved(unit, product.mjy_spelling, text) if product.mjy_spelling else unit


def with_scale(unit: str, remarks: list[str]) -> str:
    """Return a unit in kelvins with "(Ta*)" added, if it names no scale and the first remark that does names that."""
    brightness = parse_brightness(unit)
    if brightness is None or brightness.per is not None or _TEMPERATURE_SCALE.search(unit):
        return unit
    for remark in remarks:
        if scale := _TEMPERATURE_SCALE.search(_OTHER_NAMES_OF_TA.sub("Ta", remark)):
            return f"{unit} (Ta*)" if _is_antenna_scale(scale) else unit
    return unit
