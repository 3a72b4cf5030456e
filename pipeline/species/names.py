"""Write the names of transitions, and find the lines that a typed name means."""

import re
from collections.abc import Sequence
from typing import Any, TypeVar

from ...kernels.physics.radiative import radio_velocity
from ..config.values import to_number
from ..errors import InputError
from .spelling import DASHES

# A `Transition`, which cannot be named here since its module imports this one.
Line = TypeVar("Line", bound=Any)

# A frequency names a line that is at most this far from it.
_LARGEST_OFFSET_KMS = 100.0
_MOST_EXAMPLES = 4
_MOST_LISTED = 6

# A quantum number with its leading sign or trailing parity, or a parity alone.
_LABEL = re.compile(r"(?:(?<![\w.])[-+])?[\w.]+(?:[-+](?![\w.]))?|[-+]")
# Such as "J=" or "(J,K) =".
_SYMBOLS_PREFIX = re.compile(r"^\s*\(?[JNK,_ ]+\)?\s*=", re.IGNORECASE)
# A dash that is no number's sign.
_LEVEL_SEPARATOR = re.compile(r"(?<![_(,\s])\s*-|\s-\s|\s-(?!.*-)")


def level_name(labels: Sequence[str]) -> str:
    """Return the name of a level: "1" for (1,), "12_3" for (12, 3) and "1_10" for (1, 1, 0)."""
    if len(labels) == 3 and len(labels[1] + labels[2]) == 2:
        return f"{labels[0]}_{labels[1]}{labels[2]}"
    return "_".join(labels)


def _normalise_label(label: str) -> str:
    without_plus = re.sub(r"^\+(?=\d)", "", label)
    return re.sub(r"^(-?)0+(?=\d+$)", r"\1", without_plus)


def split_labels(text: str) -> tuple[str, ...]:
    """Return the quantum numbers in a text, without leading zeros. Minus signs and parities are kept."""
    return tuple(_normalise_label(label) for label in _LABEL.findall(text.replace("_", " ")))


def parse_level(text: str) -> tuple[str, ...]:
    """Return the quantum numbers of a level, reading "1_10" as (1, 1, 0)."""
    compact = re.fullmatch(r"(\d+)_(\d)(\d)", text.strip())
    return compact.groups() if compact else split_labels(text)


def upper_and_lower(name: str) -> tuple[str, str]:
    """Return the texts of the upper and the lower level in a transition's name. The second is empty for "(1,1)"."""
    typed = DASHES.sub("-", _SYMBOLS_PREFIX.sub("", name))
    separator = _LEVEL_SEPARATOR.search(typed)
    if separator is None:
        return typed, ""
    return typed[: separator.start()], typed[separator.end() :]


def _readings(typed: str) -> list[tuple[str, ...]]:
    """Return the quantum numbers that a typed level can mean: "1_10" may be (1, 10) or (1, 1, 0)."""
    readings = [split_labels(typed), parse_level(typed)]
    digits = re.sub(r"[^\w+-]|_", "", typed)
    if len(digits) == 3:
        readings.append(tuple(digits))
    return [reading for reading in readings if reading]


def _level_matches(labels: Sequence[str], readings: list[tuple[str, ...]], *, exactly: bool) -> bool:
    """Return whether a level's quantum numbers start with one of the readings. With `exactly`, the rest must be 0."""
    for reading in readings:
        if tuple(labels[: len(reading)]) != reading:
            continue
        if not exactly or all(label == "0" for label in labels[len(reading) :]):
            return True
    return False


def _without_parity(labels: Sequence[str]) -> tuple[str, ...]:
    stripped = (label.rstrip("+-") for label in labels)
    return tuple(label for label in stripped if label)


def _lines_between(
    lines: Sequence[Line], upper: str, lower: str, *, ignore_parity: bool = False, exactly: bool = False
) -> list[Line]:
    """Return the lines between two typed levels."""
    upper_readings = _readings(upper)
    lower_readings = _readings(lower)

    def matches(labels: Sequence[str], readings: list[tuple[str, ...]]) -> bool:
        if ignore_parity:
            labels = _without_parity(labels)
        return _level_matches(labels, readings, exactly=exactly)

    return [
        line
        for line in lines
        if matches(line.upper_labels, upper_readings) and matches(line.lower_labels, lower_readings)
    ]


def _doublet_lines(lines: Sequence[Line], name: str) -> list[Line]:
    """Return the lines within the doublet (J, K), which is typed as "(1,1)" or "11"."""
    is_two_digits = re.fullmatch(r"\d\d", name.strip())
    j_and_k = tuple(name.strip()) if is_two_digits else split_labels(name)
    if len(j_and_k) != 2:
        return []
    return [line for line in lines if line.upper_labels[:2] == line.lower_labels[:2] == j_and_k]


def _find_by_quantum_numbers(lines: Sequence[Line], name: str) -> list[Line]:
    same_name = [line for line in lines if line.name == name.strip()]
    if same_name:
        return same_name
    upper, lower = upper_and_lower(name)
    if not lower:
        return _doublet_lines(lines, upper)
    candidates = _lines_between(lines, upper, lower) or _lines_between(lines, upper, lower, ignore_parity=True)
    if any(len(line.upper_labels) > 2 for line in candidates):
        # Further quantum numbers, such as a vibrational state, are taken to be 0 where they are not typed.
        return _lines_between(candidates, upper, lower, exactly=True) or candidates
    return candidates


def _find_by_frequency(lines: Sequence[Line], name: str) -> list[Line]:
    try:
        frequency = to_number(name, "Hz")
    except ValueError as error:
        raise InputError(f"transition: {error}.") from None
    nearest = min(lines, key=lambda line: abs(line.nearest_frequency(frequency) - frequency))
    offset = radio_velocity(frequency, nearest.nearest_frequency(frequency))
    return [nearest] if abs(offset) < _LARGEST_OFFSET_KMS else []


def find_transitions(species: str, lines: Sequence[Line], name: str) -> list[Line]:
    """Return the one or more lines that a name can mean. "12-11" means the whole K-ladder of a symmetric top."""
    if re.search(r"hz\s*$", name, re.IGNORECASE):
        candidates = _find_by_frequency(lines, name)
    else:
        candidates = _find_by_quantum_numbers(lines, name)
        if not candidates:
            parts = [part for line in lines for part in line.parts]
            candidates = _find_by_quantum_numbers(parts, name)
    if not candidates:
        examples = ", ".join(line.name for line in lines[:_MOST_EXAMPLES])
        raise InputError(
            f"transition: {species} has no line '{name}'. Its lines are named like {examples}; see `coldens lines`."
        )
    return candidates


def list_lines(lines: Sequence[Line]) -> str:
    """Return the names and frequencies of the first few lines, as text for a message."""
    text = ", ".join(f"{line.name} ({line.frequency / 1e6:.3f} MHz)" for line in lines[:_MOST_LISTED])
    if len(lines) > _MOST_LISTED:
        text += f" and {len(lines) - _MOST_LISTED} more"
    return text


def pick_one(species: str, name: str, candidates: Sequence[Line]) -> Line:
    """Return the only line that `name` was found to mean, or raise InputError if there are several."""
    if len(candidates) > 1:
        raise InputError(f"transition: '{name}' fits several lines of {species}: {list_lines(candidates)}. Name one.")
    return candidates[0]
