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
    """The selected hyperfine components of a transition, as plain numbers that a task can carry."""

    species: str
    transition: str
    group: str  # as it was asked for: "all", one group's name, or a run of groups
    reference: float  # Hz; velocities are relative to it
    offsets: Array  # (component,), km/s, ascending
    strengths: Array  # (component,), which sum to 1 over the selection
    groups: dict[str, slice]  # the components of each selected group; the strongest is named "main"
    constants: LineConstants
    counts: str  # the spin species that N counts, in words

    @property
    def label(self) -> str:
        """The name for messages and figures, such as "C18O 1-0"."""
        return f"{self.species} {self.transition}"

    @functools.cached_property
    def peak_table(self) -> Array:
        """The `blend_peak_table` of the selected components."""
        return blend_peak_table(self.offsets, self.strengths)


def with_hyperfine_table(transition: Transition, path: Path) -> Transition:
    """Return the transition with the components in a user's table.

    Its frequency becomes the table's zero, which is placed so that the line's centroid does not move.
    """
    offsets, strengths = read_hyperfine_table(path, transition.frequency)
    centroid = transition.hyperfine.strengths @ transition.hyperfine.offsets
    table_centroid = strengths @ offsets
    zero = float(radio_frequency(centroid - table_centroid, transition.frequency))
    return dataclasses.replace(
        transition, frequency=zero, splitting=lambda: (radio_frequency(offsets, zero), strengths)
    )


def is_several(group: str) -> bool:
    """Return whether a name selects all groups, or a run of them such as "blue-1..red-3"."""
    return group == "all" or ".." in group


def _selected_groups(species: str, transition: Transition, group: str) -> dict[str, slice]:
    """Return the components of each group that `group` selects, in order of velocity."""
    groups = transition.hyperfine.groups
    if group == "all":
        return dict(groups)
    ends = group.split("..", 1)
    for end in ends:
        if end not in groups:
            raise InputError(
                f"group: {species} {transition.name} has no group '{end}'.{suggestion(end, groups)} "
                f'It has "all", {describe_groups(transition)}.'
            )
    names = list(groups)
    indices = [names.index(end) for end in ends]
    return {name: groups[name] for name in names[min(indices) : max(indices) + 1]}


def _strongest_group(transition: Transition, groups: dict[str, slice]) -> str:
    if "main" in groups:
        return "main"
    return max(groups, key=lambda name: transition.hyperfine.strengths[groups[name]].sum())


def group_offset(transition: Transition, group: str) -> float:
    """Return the offset in km/s, from the transition's frequency, to which a selection's velocities refer.

    It is 0 if the main group is selected, and else that of the strongest component of the strongest group.
    """
    name = _strongest_group(transition, _selected_groups("", transition, group))
    if name == "main":
        return 0.0
    hyperfine = transition.hyperfine
    members = hyperfine.groups[name]
    return float(hyperfine.offsets[members][np.argmax(hyperfine.strengths[members])])


def describe_groups(transition: Transition) -> str:
    """Return the names of a transition's groups and their relative strengths, as text for a message."""
    hyperfine = transition.hyperfine
    return ", ".join(
        f'"{name}" (R = {hyperfine.strengths[members].sum():.3f})' for name, members in hyperfine.groups.items()
    )


def _summed_spin(species: Species, transition: Transition, ortho_para_ratio: float | None) -> str | None:
    """Return the spin species whose levels the partition function sums, or None for all levels."""
    spin = species.spin
    # Ortho and para NH3 do not mix, so no one temperature relates them.
    if spin is None and (species.metastable_levels or ortho_para_ratio):
        spin = transition.spin
    if (spin is None and ortho_para_ratio) or spin not in species.levels:
        raise InputError(f"physics.ortho_para_ratio: {species.name} has no ortho and para forms here. Remove the key.")
    return spin


def _spin_correction(spin: str | None, transition: Transition, ortho_para_ratio: float | None) -> tuple[float, str]:
    """Return the factor from the column of the summed levels to the reported N, and what that N counts."""
    if ortho_para_ratio:
        other_over_summed = ortho_para_ratio if spin == "para" else 1 / ortho_para_ratio
        return 1 + other_over_summed, f"ortho + para at a ratio of {ortho_para_ratio:g}"
    if spin:
        return 1.0, f"{spin} only"
    if transition.spin:
        return 1.0, "ortho + para in equilibrium"
    return 1.0, "all"


def select_line(
    species: Species,
    transition: Transition,
    group: str = "all",
    *,
    has_trot: bool = False,
    ortho_para_ratio: float | None = None,
) -> SpectralLine:
    """Return the components that `group` selects, with the constants that turn their opacity into N.

    With `has_trot`, the partition function of ammonia sums its metastable doublets at a rotational temperature. With
    `ortho_para_ratio`, N counts both spin species at that ratio.
    """
    hyperfine = transition.hyperfine
    selected = _selected_groups(species.name, transition, group)
    first = min(members.start for members in selected.values())
    stop = max(members.stop for members in selected.values())
    reference = float(radio_frequency(group_offset(transition, group), transition.frequency))
    frequencies = radio_frequency(hyperfine.offsets[first:stop], transition.frequency)
    fraction = float(hyperfine.strengths[first:stop].sum())

    strongest = _strongest_group(transition, selected)
    groups = {}
    for name, members in selected.items():
        groups["main" if name == strongest else name] = slice(members.start - first, members.stop - first)

    spin = _summed_spin(species, transition, ortho_para_ratio)
    sums_doublets = has_trot and bool(species.metastable_levels)
    levels = species.metastable_levels[spin] if sums_doublets else species.levels[spin]
    scale, counts = _spin_correction(spin, transition, ortho_para_ratio)
    constants = LineConstants(
        float(transition.frequency),
        float(transition.einstein_a),
        fraction,
        float(transition.upper_energy - levels.zero),
        float(transition.upper_weight),
        sums_doublets,
        float(scale),
        levels.log_q,
    )
    return SpectralLine(
        species=species.name,
        transition=transition.name,
        group=group,
        reference=reference,
        offsets=radio_velocity(frequencies, reference),
        strengths=hyperfine.strengths[first:stop] / fraction,
        groups=groups,
        constants=constants,
        counts=counts,
    )
