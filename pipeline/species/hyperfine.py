"""Hyperfine components and their named groups."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics.radiative import radio_velocity

# A component with less than this fraction of the line's strength does not join two groups.
_WEAK_FRACTION = 0.004
# A pattern whose rms spread is less than this, in km/s, is treated as one component.
_UNRESOLVED_KMS = 0.01
# Offsets that agree to this many decimals of km/s are one component.
_OFFSET_DECIMALS = 5
# Groups are separated by this frequency, within these limits in velocity.
_GROUP_GAP_HZ = 4e5
_GROUP_GAP_LIMITS_KMS = (0.8, 1.3)


@dataclass(frozen=True, eq=False)
class Hyperfine:
    """The hyperfine components of one transition.

    Attributes
    ----------
    offsets : ndarray, shape (component,)
        Velocity offsets from the transition's frequency in km/s, ascending.
    strengths : ndarray, shape (component,)
        Relative strengths, which sum to 1.
    groups : mapping of str to slice
        The components of each group, by its name, such as "main" or "outer-red".
    """

    offsets: Array
    strengths: Array
    groups: Mapping[str, slice]


def _side_names(colour: str, count: int) -> list[str]:
    """Return names for the groups on one side of the main one, from the inside out."""
    if count == 1:
        return [colour]
    if count == 2:
        return [f"inner-{colour}", f"outer-{colour}"]
    return [f"{colour}-{index + 1}" for index in range(count)]


def group_gap(frequency: float) -> float:
    """Return the gap in km/s that separates the hyperfine groups of a line at this frequency in Hz.

    It is smaller at high frequency, where the patterns shrink in velocity.
    """
    return float(np.clip(radio_velocity(frequency - _GROUP_GAP_HZ, frequency), *_GROUP_GAP_LIMITS_KMS))


def _split_into_groups(offsets: Array, strengths: Array, gap: float) -> list[slice]:
    """Split the components at each wide gap, and where only weak components bridge one."""
    steps = np.diff(offsets)
    after_wide_steps = np.flatnonzero(steps > gap) + 1
    edges = {0, offsets.size, *after_wide_steps.tolist()}
    strong = np.flatnonzero(strengths >= min(_WEAK_FRACTION, strengths.max()))
    for left, right in itertools.pairwise(strong.tolist()):
        if offsets[right] - offsets[left] > gap:
            edges.add(left + 1 + int(np.argmax(steps[left:right])))
    return [slice(start, stop) for start, stop in itertools.pairwise(sorted(edges))]


def build_hyperfine(offsets: Array, strengths: Array, gap: float, customary_names: Mapping[str, str]) -> Hyperfine:
    """Return the pattern of these components, with coincident ones merged and the groups named.

    `offsets` and `gap` are in km/s. Groups are named after their side of the strongest one, and `customary_names`
    replaces such names by those of the literature.
    """
    strengths = strengths / strengths.sum()
    centroid = strengths @ offsets
    variance = strengths @ (offsets - centroid) ** 2
    if variance < _UNRESOLVED_KMS**2:
        return Hyperfine(np.array([centroid]), np.ones(1), {"main": slice(0, 1)})

    offsets, merged_index = np.unique(offsets.round(_OFFSET_DECIMALS), return_inverse=True)
    offsets = offsets + 0.0  # turns -0.0 into 0.0
    strengths = np.bincount(merged_index, strengths)

    groups = _split_into_groups(offsets, strengths, gap)
    main = int(np.argmax([strengths[group].sum() for group in groups]))
    names = [*reversed(_side_names("blue", main)), "main", *_side_names("red", len(groups) - main - 1)]
    names = [customary_names.get(name, name) for name in names]
    return Hyperfine(offsets, strengths, dict(zip(names, groups, strict=True)))
