"""Hyperfine components and their named groups."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics.radiative import radio_velocity

_FEEBLE = 0.004
# A pattern whose rms spread is less than this, in km/s, is treated as one component.
_UNRESOLVED = 0.01


@dataclass(frozen=True, eq=False)
class Hyperfine:
    offsets: Array
    """Velocity offsets from the transition's frequency, km/s, ascending."""
    strengths: Array
    """Relative strengths, which sum to 1."""
    groups: Mapping[str, slice]
    """The components of each group, by name."""


def _side_names(colour: str, count: int) -> list[str]:
    """Names for the groups on one side of the main one, from the inside out."""
    if count <= 2:
        return [[], [colour], [f"inner-{colour}", f"outer-{colour}"]][count]
    return [f"{colour}-{index + 1}" for index in range(count)]


def group_gap(frequency: float) -> float:
    """Components further apart than this, in km/s, belong to different groups. Patterns shrink at high frequency."""
    return float(np.clip(radio_velocity(frequency - 4e5, frequency), 0.8, 1.3))


def _group_edges(offsets: Array, strengths: Array, gap: float) -> list[int]:
    """Split at each wide gap, and where only feeble components bridge one."""
    steps, strong = np.diff(offsets), np.flatnonzero(strengths >= min(_FEEBLE, strengths.max()))
    edges = {0, offsets.size, *(np.flatnonzero(steps > gap) + 1).tolist()}
    for left, right in itertools.pairwise(strong.tolist()):
        if offsets[right] - offsets[left] > gap:
            edges.add(left + 1 + int(np.argmax(steps[left:right])))
    return sorted(edges)


def build_hyperfine(offsets: Array, strengths: Array, gap: float, customary: Mapping[str, str]) -> Hyperfine:
    """Merge coincident components, normalise, and name the groups after their side of the strongest."""
    strengths = strengths / strengths.sum()
    centre = strengths @ offsets
    if strengths @ (offsets - centre) ** 2 < _UNRESOLVED**2:
        return Hyperfine(np.array([centre]), np.ones(1), {"main": slice(0, 1)})
    offsets, index = np.unique(offsets.round(5), return_inverse=True)
    strengths = np.bincount(index, strengths)
    edges = _group_edges(offsets, strengths, gap)
    groups = list(map(slice, edges, edges[1:]))
    main = int(np.argmax([strengths[group].sum() for group in groups]))
    names = [*_side_names("blue", main)[::-1], "main", *_side_names("red", len(groups) - main - 1)]
    return Hyperfine(offsets + 0.0, strengths, {customary.get(n, n): g for n, g in zip(names, groups, strict=True)})
