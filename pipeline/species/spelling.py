"""Names of species, as people type them."""

import re
import unicodedata

DASHES = re.compile(r"--?>?|[\u2010-\u2015\u2212\u2192]")


def species_key(name: str) -> tuple[str, str | None]:
    """(comparable name, spin species): "p-NH3" gives ("nh3", "para"), and "N2H+" gives ("n2hp", None)."""
    text = DASHES.sub("-", unicodedata.normalize("NFKC", name)).strip().lower()
    spin = None
    if prefix := re.match(r"(o|p|ortho|para)[-_ ]|(ortho|para)|(o|p)(?=nh3$|h2co$|nh2d$|h2d(\+|p)$|h2cs$|h2s$)", text):
        spin, text = "ortho" if text[0] == "o" else "para", text[prefix.end() :]
    return re.sub(r"[\s_^${}\[\]-]", "", text).replace("plus", "p").replace("+", "p"), spin
