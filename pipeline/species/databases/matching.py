"""Decide which of a database's entries a typed name means."""

import enum
import re
from collections.abc import Callable, Sequence
from typing import TypeVar

from ..spelling import species_key

Item = TypeVar("Item")

# Where the formula ends in an entry's name, and its state begins: "CO, v=1", "HCN v2=1" or "hco+@xpol".
_STATE_START = re.compile(r"\s*[,;@]|\s+v|[- _]v[t\d]*=")
_GROUND_STATE = re.compile(r"[,;\s-]*(vt?|v\d+)\s*=\s*0")
_TRAILING_MASS_NUMBER = re.compile(r"([A-Z][a-z]?)-(\d{2})-?")


class Closeness(enum.IntEnum):
    """How well a typed name fits an entry; higher is better."""

    NONE = 0
    OTHER_STATE = 1  # of the same molecule
    GROUND_STATE = 2
    EXACT = 3  # its tag, its file's name, or its name with the state


def _without_state(listed: str) -> str:
    return _STATE_START.split(listed)[0]


def plain_name(listed: str) -> str:
    """Return an entry's name without its state, and with isotopes as people write them: "CO-18, v=0" gives "C18O"."""
    return _TRAILING_MASS_NUMBER.sub(r"\2\1", _without_state(listed).strip())


def is_other_state(listed: str) -> bool:
    """Return whether an entry's name gives a state other than the ground state, as "HCN, v2=1" does."""
    state = _STATE_START.search(listed)
    # In LAMDA, "@" names a version of the collision rates, and no state.
    return bool(state and "@" not in state[0] and not _GROUND_STATE.match(listed, state.start()))


def _is_label(typed: str, label: str) -> bool:
    if label.isdigit():
        # The file of tag 30502 is c030502.cat.
        return typed.lstrip("c0").removesuffix(".cat") == label.lstrip("0")
    return typed == label.lower()


def closeness(typed: str, listed: str, label: str) -> Closeness:
    """Return how well a typed name fits the entry with the name `listed`, and the tag or file name `label`."""
    typed = typed.strip().lower()
    key = species_key(typed)
    state = _STATE_START.search(listed)
    if _is_label(typed, label) or (state and key == species_key(listed)):
        return Closeness.EXACT
    if key not in (species_key(plain_name(listed)), species_key(_without_state(listed))):
        return Closeness.NONE
    return Closeness.OTHER_STATE if is_other_state(listed) else Closeness.GROUND_STATE


def best_matches(items: Sequence[Item], score: Callable[[Item], float]) -> list[Item]:
    """Return the items that share the highest score, or none if that is 0."""
    scores = [score(item) for item in items]
    best = max(scores, default=0)
    if not best:
        return []
    return [item for item, item_score in zip(items, scores, strict=True) if item_score == best]
