"""Brightness units, as headers spell them."""

import re
from collections import Counter
from typing import NamedTuple

_SCALE = re.compile(r"[(\[]?\s*(?<![a-z])t_?\s?(mb|b|a|r)(?![a-z])\s*(\^?\*|')?\.?\s*[)\]]?", re.IGNORECASE)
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


class Brightness(NamedTuple):
    per: str | None  # None for kelvins; for janskys "beam", "pixel" or "sr"
    size: float  # in K or Jy, times km/s if integrated
    integrated: bool
    antenna: bool  # on an antenna-temperature scale, which lacks the beam efficiency
    doubt: str | None = None
    over_frequency: bool = False  # integrated, but `size` is times Hz


def parse_brightness(text: str) -> Brightness | None:
    """None if the text is not a brightness that converts to kelvins."""
    scale = _SCALE.search(text)
    bare = _SCALE.sub(" ", text).strip(" .") or ("K" if scale else "")
    powers: Counter[str] = Counter()
    size, position, group_sign, sign, mega = 1.0, 0, 1, 1, ""
    while position < len(bare):
        if not (token := _TOKEN.match(bare, position)):
            return None
        position = token.end()
        slash, opening, closing, word, exponent = token.groups()
        if slash:
            sign = -1
        elif opening or closing:
            group_sign, sign = sign if opening else 1, 1
        elif word:
            if word.lower() not in _WORDS:
                return None
            dimension, factor = _WORDS[word.lower()]
            mega = word if word.lower() == "mjy" else mega
            power, sign = sign * group_sign * int(exponent or 1), 1
            powers[dimension] += power
            size *= factor**power
    velocity = powers.pop("km", 0), powers.pop("s", 0), powers.pop("Hz", 0)
    per = next((area for area in ("beam", "pixel", "sr") if powers == Counter({"Jy": 1, area: -1})), None)
    if velocity not in ((0, 0, 0), (1, -1, 0), (0, 0, 1)) or not (per or powers == Counter(K=1)):
        return None
    doubt = None
    if mega:
        # In a header that is all one case, only the area tells milli from mega.
        is_mega = mega[0] == "M" if mega[1:] == "Jy" else per == "sr"
        size *= 1e9 if is_mega else 1
        doubt = (
            None
            if mega[1:] == "Jy"
            else f"'{text}' is read as {'mega' if is_mega else 'milli'}janskys; `unit` overrides this"
        )
    return Brightness(per, size, any(velocity), bool(scale and scale[1].lower() in "ar"), doubt, bool(velocity[2]))


def with_scale(unit: str, remarks: list[str]) -> str:
    """A unit in kelvins with the antenna scale that it lacks, if the first remark to name a scale names that."""
    found = parse_brightness(unit)
    named = (
        _SCALE.search(re.sub(r"(?i)antenna temp\w*|t_?\{?a\}?(?=\^?\*)|tastar", "Ta", remark)) for remark in remarks
    )
    scale = next(filter(None, named), None)
    unstated = found and found.per is None and not _SCALE.search(unit)
    return f"{unit} (Ta*)" if unstated and scale and scale[1].lower() in "ar" else unit
