"""Names of species and transitions, as people type them."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any, TypeVar

from ...kernels.physics.radiative import radio_velocity
from ..config.values import to_number
from ..errors import InputError

Line = TypeVar("Line", bound=Any)
_DASHES = re.compile(r"--?>?|[\u2010-\u2015\u2212\u2192]")
_NEAR_KMS = 100.0


def species_key(name: str) -> tuple[str, str | None]:
    """(comparable name, spin species): "p-NH3" gives ("nh3", "para"), and "N2H+" gives ("n2hp", None)."""
    text = _DASHES.sub("-", unicodedata.normalize("NFKC", name)).strip().lower()
    spin = None
    if prefix := re.match(r"(o|p|ortho|para)[-_ ]|(ortho|para)|(o|p)(?=nh3$|h2co$|nh2d$)", text):
        spin, text = "ortho" if text[0] == "o" else "para", text[prefix.end() :]
    return re.sub(r"[\s_^${}-]", "", text).replace("plus", "p").replace("+", "p"), spin


def level_name(labels: Sequence[str]) -> str:
    """ "1" for (1,), "12_3" for (12, 3) and "1_10" for (1, 1, 0)."""
    if len(labels) == 3 and len(labels[1] + labels[2]) == 2:
        return f"{labels[0]}_{labels[1]}{labels[2]}"
    return "_".join(labels)


def split_labels(text: str) -> tuple[str, ...]:
    """Signs stay: that of a number, and a parity, alone or after one."""
    tokens = re.findall(r"(?:(?<![\w.])[-+])?[\w.]+(?:[-+](?![\w.]))?|[-+]", text.replace("_", " "))
    return tuple(re.sub(r"^(-?)0+(?=\d+$)", r"\1", re.sub(r"^\+(?=\d)", "", token)) for token in tokens)


def parse_level(text: str) -> tuple[str, ...]:
    """The quantum numbers of a level, reading "1_10" as (1, 1, 0)."""
    compact = re.fullmatch(r"(\d+)_(\d)(\d)", text.strip())
    return compact.groups() if compact else split_labels(text)


def _begins(labels: Sequence[str], typed: str, *, exactly: bool) -> bool:
    """Whether a level has the typed quantum numbers; if not `exactly`, it may have further ones."""
    digits = re.sub(r"[^\w+-]|_", "", typed)
    for wanted in (split_labels(typed), parse_level(typed), tuple(digits) if len(digits) == 3 else ()):
        if wanted and tuple(labels[: len(wanted)]) == wanted and not (exactly and set(labels[len(wanted) :]) - {"0"}):
            return True
    return False


def _without_parity(labels: Sequence[str]) -> list[str]:
    return [bare for label in labels if (bare := label.rstrip("+-"))]


def find_transitions(species: str, lines: Sequence[Line], name: str) -> list[Line]:
    """The lines that a name can mean. "12-11" means the whole K-ladder of a symmetric top."""
    if re.search(r"hz\s*$", name, re.IGNORECASE):
        try:
            frequency = to_number(name, "Hz")
        except ValueError as error:
            raise InputError(f"transition: {error}.") from None
        nearest = min(lines, key=lambda line: abs(line.frequency - frequency))
        found = [nearest] if abs(radio_velocity(frequency, nearest.frequency)) < _NEAR_KMS else []
    elif not (found := [line for line in lines if line.name == name.strip()]):
        typed = _DASHES.sub("-", re.sub(r"^\s*\(?[JNK,_ ]+\)?\s*=", "", name, flags=re.IGNORECASE))
        # The first dash that is no number's sign.
        dash = re.search(r"(?<![_(,\s])\s*-|\s-\s|\s-(?!.*-)", typed)
        upper, lower = (typed[: dash.start()], typed[dash.end() :]) if dash else (typed, "")
        if not dash:
            pair = tuple(typed.strip()) if re.fullmatch(r"\s*\d\d\s*", typed) else split_labels(typed)
            found = [line for line in lines if len(pair) == 2 and line._upper[:2] == line._lower[:2] == pair]
        else:
            found = [
                line
                for line in lines
                if _begins(line._upper, upper, exactly=False) and _begins(line._lower, lower, exactly=False)
            ]
            found = found or [
                line
                for line in lines
                if _begins(_without_parity(line._upper), upper, exactly=False)
                and _begins(_without_parity(line._lower), lower, exactly=False)
            ]
            if any(len(line._upper) > 2 for line in found):
                exact = [
                    x
                    for x in found
                    if _begins(x._upper, upper, exactly=True) and _begins(x._lower, lower, exactly=True)
                ]
                found = exact or found
    if not found:
        examples = ", ".join(line.name for line in lines[:4])
        raise InputError(
            f"transition: {species} has no line '{name}'. Its lines are named like {examples}; see `coldens lines`."
        )
    return found


def list_lines(lines: Sequence[Any]) -> str:
    shown = ", ".join(f"{line.name} ({line.frequency / 1e6:.3f} MHz)" for line in lines[:6])
    return shown + (f" and {len(lines) - 6} more" if len(lines) > 6 else "")


def pick_one(species: str, name: str, found: Sequence[Line]) -> Line:
    if len(found) > 1:
        raise InputError(f"transition: '{name}' fits several lines of {species}: {list_lines(found)}. Name one.")
    return found[0]
