"""Compare the names of species, however people spell them."""

import re
import unicodedata
from typing import NamedTuple

# Hyphens, dashes, minus signs and arrows.
DASHES = re.compile(r"--?>?|[\u2010-\u2015\u2212\u2192]")
# A bare "o" or "p" may be oxygen or phosphorus, so it is a prefix only before these formulas.
_SPIN_PREFIX = re.compile(r"(o|p|ortho|para)[-_ ]|(ortho|para)|(o|p)(?=nh3$|h2co$|nh2d$|h2d(\+|p)$|h2cs$|h2s$)")
# Spaces, and the markup of LaTeX.
_DECORATION = re.compile(r"[\s_^${}\[\]-]")


class SpeciesKey(NamedTuple):
    """A species' name in a form that can be compared."""

    formula: str  # in lower case, with "p" for "+"
    spin: str | None  # "ortho", "para" or None


def species_key(name: str) -> SpeciesKey:
    """Return the key of a name: "p-NH3" gives ("nh3", "para"), and "N2H+" gives ("n2hp", None)."""
    text = DASHES.sub("-", unicodedata.normalize("NFKC", name)).strip().lower()
    spin = None
    if prefix := _SPIN_PREFIX.match(text):
        spin = "ortho" if text.startswith("o") else "para"
        text = text[prefix.end() :]
    formula = _DECORATION.sub("", text).replace("plus", "p").replace("+", "p")
    return SpeciesKey(formula, spin)
