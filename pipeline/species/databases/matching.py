"""Which of a database's entries a name means."""

import re
from collections.abc import Callable, Sequence
from typing import TypeVar

from ..spelling import species_key

Item = TypeVar("Item")
_STATE = re.compile(r"\s*[,;@]|\s+v|[- _]v[t\d]*=")
_GROUND = re.compile(r"[,;\s-]*(vt?|v\d+)\s*=\s*0")


def plain_name(listed: str) -> str:
    """Without its state, and with isotopes as people write them: "CO-18, v=0" gives "C18O"."""
    return re.sub(r"([A-Z][a-z]?)-(\d{2})-?", r"\2\1", _STATE.split(listed)[0].strip())


def closeness(typed: str, listed: str, label: str) -> int:
    """3 for its tag or file name, 2 for the ground state of that molecule, 1 for another state, and else 0."""
    typed, state = typed.strip().lower(), _STATE.search(listed)
    if typed.lstrip("c0").removesuffix(".cat") == label.lstrip("0") if label.isdigit() else typed == label.lower():
        return 3
    if state and species_key(typed) == species_key(listed):
        return 3
    if species_key(typed) not in (species_key(plain_name(listed)), species_key(_STATE.split(listed)[0])):
        return 0
    return 1 if state and "@" not in state[0] and not _GROUND.match(listed, state.start()) else 2


def best_matches(items: Sequence[Item], score: Callable[[Item], float]) -> list[Item]:
    scores = list(map(score, items))
    return [item for item, own in zip(items, scores, strict=True) if own and own == max(scores)]
