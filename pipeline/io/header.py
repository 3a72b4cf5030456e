"""A FITS header as plain values, whatever state its cards are in."""

import math
import re
import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from astropy.io import fits

# Old spellings of the WCS matrix, such as PC001002 and PC01_02.
_OLD_MATRIX_KEY = re.compile(r"(PC|CD)0*([1-9])_?0*([1-9])")
# The cards on which the maps depend, so that it matters which of two is used.
_ESSENTIAL_KEY = re.compile(
    r"B(UNIT|MAJ|MIN|PA|SCALE|ZERO)|RESTFRE?Q|SPECSYS|C(TYPE|UNIT|RVAL|RPIX|DELT|ROTA)\d|(PC|CD)\d_\d"
)


@dataclass
class Header:
    """The cards of a file. Readers of other formats than FITS translate their metadata into FITS cards."""

    values: dict[str, Any]
    history: list[str] = field(default_factory=list)
    unreadable: set[str] = field(default_factory=set)  # keys whose values cannot be parsed
    unit_comment: str = ""  # that of BUNIT, which may name the temperature scale
    assumptions: list[str] = field(default_factory=list)  # what its reader had to assume

    @classmethod
    def from_astropy(cls, header: "fits.Header") -> "Header":
        """Return the values of astropy's header. Of repeated cards, the first is used."""
        result = cls({})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for card in header.cards:
                result._add_card(card)
        return result

    def _add_card(self, card: "fits.Card") -> None:
        from astropy.io.fits import VerifyError

        key = card.keyword.upper()
        try:
            value = card.value
        except (VerifyError, ValueError):
            # Such as text without quotes, or a number with a stray character.
            card.verify("silentfix+ignore")
            try:
                value = card.value
            except (VerifyError, ValueError):
                self.unreadable.add(key)
                return
        if key == "HISTORY":
            self.history.append(str(value))
            return
        if not isinstance(value, str | int | float):
            return
        if matrix := _OLD_MATRIX_KEY.fullmatch(key):
            key = "{}{}_{}".format(*matrix.groups())
        first = self.values.setdefault(key, value)
        if first != value and _ESSENTIAL_KEY.fullmatch(key):
            self.assumptions.append(f"its header has {key} twice; {first!r} is used, and not {value!r}")
        if key == "BUNIT":
            self.unit_comment += card.comment

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def text(self, key: str) -> str:
        """Return the card's value as text, or "" if there is no such card."""
        return str(self.values.get(key, "")).strip()

    def number(self, key: str, default: float = math.nan) -> float:
        """Return the card's value, also if it was written as text. A garbled card raises ValueError."""
        if not self.text(key) and key not in self.unreadable:
            return default
        try:
            return float(self.text(key).upper().replace("D", "E"))
        except ValueError:
            raise ValueError(f"its {key} card is not a number. Mend the header") from None

    def axis_type(self, axis: int | None) -> str:
        """Return an axis's CTYPE in capitals, or "" if there is no such axis."""
        return self.text(f"CTYPE{axis}").upper()

    def step(self, axis: int) -> float:
        """Return the world units per pixel along an axis, from CDELT and PC, or from CD; NaN if there is none."""
        cdelt_key = f"CDELT{axis}"
        pc_key = f"PC{axis}_{axis}"
        cd_key = f"CD{axis}_{axis}"
        has_pc_matrix = any(key.startswith("PC") and key[2:3].isdigit() for key in self.values)
        if cd_key in self and not has_pc_matrix:
            return self.number(cd_key)
        if cdelt_key not in self and pc_key not in self:
            return self.number(cd_key)
        return self.number(cdelt_key, 1.0) * self.number(pc_key, 1.0)
