"""A FITS header as plain values, whatever state its cards are in."""

import math
import re
import warnings
from dataclasses import dataclass, field
from typing import Any

_OLD_MATRIX = re.compile(r"(PC|CD)0*([1-9])_?0*([1-9])")
_MATTERS = re.compile(
    r"B(UNIT|MAJ|MIN|PA|SCALE|ZERO)|RESTFRE?Q|SPECSYS|C(TYPE|UNIT|RVAL|RPIX|DELT|ROTA)\d|(PC|CD)\d_\d"
)


@dataclass
class Header:
    values: dict[str, Any]
    history: list[str] = field(default_factory=list)
    unreadable: set[str] = field(default_factory=set)
    unit_comment: str = ""
    doubts: list[str] = field(default_factory=list)  # what its reader had to assume

    @classmethod
    def from_astropy(cls, header: Any) -> "Header":
        from astropy.io.fits import VerifyError

        result = cls({})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for card in header.cards:
                key = card.keyword.upper()
                try:
                    value = card.value
                except (VerifyError, ValueError):
                    # Such as text without quotes, or a number with a stray character.
                    card.verify("silentfix+ignore")
                    try:
                        value = card.value
                    except (VerifyError, ValueError):
                        result.unreadable.add(key)
                        continue
                if key == "HISTORY":
                    result.history.append(str(value))
                elif isinstance(value, str | int | float):
                    matrix = _OLD_MATRIX.fullmatch(key)
                    key = "{}{}_{}".format(*matrix.groups()) if matrix else key
                    if (first := result.values.setdefault(key, value)) != value and _MATTERS.fullmatch(key):
                        result.doubts.append(f"its header has {key} twice; {first!r} is used, and not {value!r}")
                    result.unit_comment += card.comment * (key == "BUNIT")
        return result

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def text(self, key: str) -> str:
        return str(self.values.get(key, "")).strip()

    def number(self, key: str, default: float = math.nan) -> float:
        """The card's value, also if it was written as text. A card that is there but garbled is an error."""
        if not self.text(key) and key not in self.unreadable:
            return default
        try:
            return float(self.text(key).upper().replace("D", "E"))
        except ValueError:
            raise ValueError(f"its {key} card is not a number. Mend the header") from None

    def step(self, axis: int) -> float:
        """World units per pixel along an axis, from CDELT and PC, or from CD; NaN if there is none."""
        if f"CD{axis}_{axis}" in self and not any(key.startswith("PC") and key[2:3].isdigit() for key in self.values):
            return self.number(f"CD{axis}_{axis}")
        scale, matrix = f"CDELT{axis}", f"PC{axis}_{axis}"
        if scale not in self and matrix not in self:
            return self.number(f"CD{axis}_{axis}")
        return self.number(scale, 1.0) * self.number(matrix, 1.0)
