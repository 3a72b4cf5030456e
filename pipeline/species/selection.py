"""A transition as a run uses it: one hyperfine group or all, and the partition function that applies."""

import dataclasses
import functools
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics.column import LineConstants
from ...kernels.physics.profiles import blend_peak_table
from ...kernels.physics.radiative import radio_frequency, radio_velocity
from ..errors import InputError, suggestion
from .hyperfine_table import read_hyperfine_table
from .model import Species, Transition


@dataclass(frozen=True, eq=False)
class SpectralLine:
    """Plain numbers, so that a task can carry them."""

    species: str
    transition: str
    group: str
    reference: float  # Hz; velocities are relative to it
    offsets: Array  # km/s, ascending
    strengths: Array  # sum to 1 within the group
    groups: dict[str, slice]
    constants: LineConstants
    counts: str  # the spin species that N counts

    @property
    def label(self) -> str:
        return f"{self.species} {self.transition}"

    @functools.cached_property
    def peak_table(self) -> Array:
        return blend_peak_table(self.offsets, self.strengths)


def with_hyperfine_table(transition: Transition, path: Path) -> Transition:
    """The transition with a table's components. The table's zero is placed so that the centroid stays."""
    offsets, strengths = read_hyperfine_table(path, transition.frequency)
    own = transition.hyperfine
    zero = float(radio_frequency(own.strengths @ own.offsets - strengths @ offsets, transition.frequency))
    return dataclasses.replace(
        transition, frequency=zero, splitting=lambda: (radio_frequency(offsets, zero), strengths)
    )


def is_several(group: str) -> bool:
    """All groups, or a run of them such as "blue-1..red-3"."""
    return group == "all" or ".." in group


def _named_groups(species: str, transition: Transition, group: str) -> dict[str, slice]:
    groups = transition.hyperfine.groups
    names = list(groups)
    ends = [names[0], names[-1]] if group == "all" else group.split("..", 1)
    for end in ends:
        if end not in groups:
            raise InputError(
                f"group: {species} {transition.name} has no group '{end}'.{suggestion(end, groups)} "
                f'It has "all", {describe_groups(transition)}.'
            )
    places = [names.index(end) for end in ends]
    return {name: groups[name] for name in names[min(places) : max(places) + 1]}


def _strongest(transition: Transition, groups: dict[str, slice]) -> str:
    return max(groups, key=lambda name: (name == "main", transition.hyperfine.strengths[groups[name]].sum()))


def group_offset(transition: Transition, group: str) -> float:
    """The velocity offset of a group's reference: its strongest component, or with the main group the line's own."""
    hyperfine, name = transition.hyperfine, _strongest(transition, _named_groups("", transition, group))
    members = hyperfine.groups[name]
    return 0.0 if name == "main" else float(hyperfine.offsets[members][np.argmax(hyperfine.strengths[members])])


def describe_groups(transition: Transition) -> str:
    hyperfine = transition.hyperfine
    return ", ".join(
        f'"{name}" (R = {hyperfine.strengths[members].sum():.3f})' for name, members in hyperfine.groups.items()
    )


def select_line(
    species: Species,
    transition: Transition,
    group: str = "all",
    *,
    has_trot: bool = False,
    ortho_para_ratio: float | None = None,
) -> SpectralLine:
    hyperfine, named = transition.hyperfine, _named_groups(species.name, transition, group)
    members = slice(min(own.start for own in named.values()), max(own.stop for own in named.values()))
    reference = float(radio_frequency(group_offset(transition, group), transition.frequency))
    offsets = radio_velocity(radio_frequency(hyperfine.offsets[members], transition.frequency), reference)
    fraction = float(hyperfine.strengths[members].sum())

    # Ortho and para NH3 do not mix, so no one temperature relates them.
    spin = species.spin or (transition.spin if species.metastable_levels or ortho_para_ratio else None)
    if (spin is None and ortho_para_ratio) or spin not in species.levels:
        raise InputError(f"physics.ortho_para_ratio: {species.name} has no ortho and para forms here. Remove the key.")
    paired = has_trot and bool(species.metastable_levels)
    levels = (species.metastable_levels if paired else species.levels)[spin]
    scale, counts = 1.0, f"{spin} only" if spin else "all"
    if ortho_para_ratio:
        scale = 1 + (ortho_para_ratio if spin == "para" else 1 / ortho_para_ratio)
        counts = f"ortho + para at a ratio of {ortho_para_ratio:g}"
    elif spin is None and transition.spin:
        counts = "ortho + para in equilibrium"
    constants = LineConstants(
        float(transition.frequency),
        float(transition.einstein_a),
        fraction,
        float(transition.upper_energy - levels.zero),
        float(transition.upper_weight),
        paired,
        float(scale),
        levels.log_q,
    )
    strongest = _strongest(transition, named)
    groups = {
        "main" if name == strongest else name: slice(own.start - members.start, own.stop - members.start)
        for name, own in named.items()
    }
    strengths = hyperfine.strengths[members] / fraction
    return SpectralLine(species.name, transition.name, group, reference, offsets, strengths, groups, constants, counts)
