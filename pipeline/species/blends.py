"""Catalogue rows that are hyperfine components of one line, gathered into one transition."""

import functools
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics.radiative import radio_velocity
from .model import Transition
from .names import level_name

# Rows of one rotational transition that lie further apart than this, in km/s, are separate lines.
_LARGEST_GAP = 50.0


class Row(NamedTuple):
    frequency: float
    einstein_a: float
    upper_energy: float
    upper_weight: float
    upper: tuple[str, ...]
    lower: tuple[str, ...]
    family: tuple[tuple[str, ...], tuple[str, ...]]  # the quantum numbers that its components share


def _clusters(rows: Iterable[Row]) -> Iterator[list[Row]]:
    families = defaultdict(list)
    for row in sorted(rows):
        families[row.family].append(row)
    for members in families.values():
        cluster = [members[0]]
        for row in members[1:]:
            if radio_velocity(cluster[-1].frequency, row.frequency) > _LARGEST_GAP:
                yield cluster
                cluster = []
            cluster.append(row)
        yield cluster


def _components(rows: list[Row]) -> tuple[Array, Array]:
    return np.array([row.frequency for row in rows]), np.array([row.upper_weight * row.einstein_a for row in rows])


def gather(rows: Iterable[Row]) -> tuple[Transition, ...]:
    """Transitions in order of frequency. Each keeps its rows' sum of g_u A, which is what sets the opacity."""
    clusters = list(_clusters(rows))
    sharing = Counter(cluster[0].family for cluster in clusters)
    transitions = []
    for cluster in clusters:
        shares = [row.upper_weight * row.einstein_a for row in cluster]
        total, strongest = sum(shares), cluster[shares.index(max(shares))]
        weight = sum({row.upper: row.upper_weight for row in cluster}.values())
        upper, lower = strongest.family if sharing[strongest.family] == 1 else (strongest.upper, strongest.lower)
        transitions.append(
            Transition(
                f"{level_name(upper)}-{level_name(lower)}",
                sum(share * row.frequency for share, row in zip(shares, cluster, strict=True)) / total,
                total / weight,
                sum(share * row.upper_energy for share, row in zip(shares, cluster, strict=True)) / total,
                weight,
                _upper=upper,
                _lower=lower,
                _splitting=functools.partial(_components, cluster) if len(cluster) > 1 else None,
            )
        )
    return tuple(sorted(transitions, key=lambda transition: transition.frequency))
