"""Names of transitions, as people type them."""

import re
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from ...kernels.physics.radiative import radio_velocity
from ..config.values import to_number
from ..errors import InputError
from .spelling import DASHES

Line = TypeVar("Line", bound=Any)
_NEAR_KMS = 100.0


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


def upper_and_lower(name: str) -> tuple[str, str]:
    """Split at the first dash that is no number's sign."""
    typed = DASHES.sub("-", re.sub(r"^\s*\(?[JNK,_ ]+\)?\s*=", "", name, flags=re.IGNORECASE))
    dash = re.search(r"(?<![_(,\s])\s*-|\s-\s|\s-(?!.*-)", typed)
    return (typed[: dash.start()], typed[dash.end() :]) if dash else (typed, "")


def _with_numbers(lines: Sequence[Line], name: str) -> list[Line]:
    if found := [line for line in lines if line.name == name.strip()]:
        return found
    upper, lower = upper_and_lower(name)
    if not lower:
        pair = tuple(upper.strip()) if re.fullmatch(r"\s*\d\d\s*", upper) else split_labels(upper)
        return [line for line in lines if len(pair) == 2 and line.upper_labels[:2] == line.lower_labels[:2] == pair]

    def matching(among: Sequence[Line], strip: Callable[[Sequence[str]], Sequence[str]], exactly: bool) -> list[Line]:
        return [
            line
            for line in among
            if _begins(strip(line.upper_labels), upper, exactly=exactly)
            and _begins(strip(line.lower_labels), lower, exactly=exactly)
        ]

    found = matching(lines, tuple, False) or matching(lines, _without_parity, False)
    return (any(len(line.upper_labels) > 2 for line in found) and matching(found, tuple, True)) or found


def find_transitions(species: str, lines: Sequence[Line], name: str) -> list[Line]:
    """The lines that a name can mean. "12-11" means the whole K-ladder of a symmetric top."""
    if re.search(r"hz\s*$", name, re.IGNORECASE):
        try:
            frequency = to_number(name, "Hz")
        except ValueError as error:
            raise InputError(f"transition: {error}.") from None
        nearest = min(lines, key=lambda line: abs(line.nearest_frequency(frequency) - frequency))
        found = [nearest] if abs(radio_velocity(frequency, nearest.nearest_frequency(frequency))) < _NEAR_KMS else []
    else:
        found = _with_numbers(lines, name) or _with_numbers([part for line in lines for part in line.parts], name)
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
