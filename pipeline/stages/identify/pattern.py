"""The pattern that a file's lines and their hyperfine components make on its velocity axis."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.physics.constants import LIGHT_SPEED_KMS
from ....kernels.physics.radiative import radio_velocity
from ...species.model import Transition

# Groups that together have less than this of a line only add noise to its window.
_NEGLIGIBLE_STRENGTH = 0.003
# K: the temperature at which the lines of one band are weighed against each other.
_TYPICAL_TEMPERATURE = 50.0


class Pattern(NamedTuple):
    """The hyperfine components of one or more transitions. All but `anchors` are (component,)."""

    offsets: Array  # km/s from the first transition
    strengths: Array  # relative, if thin
    anchors: Array  # (group,) the offset of its strongest component; the likeliest to be seen alone comes first
    members: Array  # the index of the transition to which each belongs

    @property
    def anchor_strengths(self) -> Array:
        """The strength (group,) of each group's strongest component."""
        return np.array([self.strengths[self.offsets == anchor].max() for anchor in self.anchors])

    def offsets_at(self, velocity: float) -> Array:
        """Return the offsets for a source at this velocity, km/s. On a radio velocity axis they are compressed."""
        return self.offsets * (1 - velocity / LIGHT_SPEED_KMS)


def notable_groups(transition: Transition) -> dict[str, slice]:
    """Return the components of each group that is worth integrating, strongest group first."""
    hyperfine = transition.hyperfine
    strengths = {name: hyperfine.strengths[components].sum() for name, components in hyperfine.groups.items()}
    weakest_first = sorted(strengths, key=lambda name: strengths[name])
    is_negligible = np.cumsum([strengths[name] for name in weakest_first]) < _NEGLIGIBLE_STRENGTH
    notable = weakest_first[int(is_negligible.sum()) :]
    return {name: hyperfine.groups[name] for name in reversed(notable)}


def expected_strength(line: Transition, first: Transition, temperature: float) -> float:
    """Return g_u A exp(-(E_u - E_first) / T): a line's strength in LTE, relative to other thin lines of its band."""
    return float(line.upper_weight * line.einstein_a * np.exp((first.upper_energy - line.upper_energy) / temperature))


def typical_strengths(transitions: Sequence[Transition]) -> list[float]:
    """Return the relative strengths of the lines of one band, at a typical temperature."""
    return [expected_strength(line, transitions[0], _TYPICAL_TEMPERATURE) for line in transitions]


def pattern_of(transitions: Sequence[Transition], likeliest: str | None = None) -> Pattern:
    """Return the pattern of the transitions' notable groups. That named `likeliest` comes first in each."""
    offsets = []
    strengths = []
    anchors = []
    members = []
    for index, (line, weight) in enumerate(zip(transitions, typical_strengths(transitions), strict=True)):
        line_offset = radio_velocity(line.frequency, transitions[0].frequency)
        groups = notable_groups(line)
        for name in sorted(groups, key=lambda name: name != likeliest):
            group_offsets = line.hyperfine.offsets[groups[name]] + line_offset
            group_strengths = line.hyperfine.strengths[groups[name]] * weight
            offsets.append(group_offsets)
            strengths.append(group_strengths)
            anchors.append(group_offsets[np.argmax(group_strengths)])
            members.append(np.full(group_offsets.size, index))
    return Pattern(np.concatenate(offsets), np.concatenate(strengths), np.array(anchors), np.concatenate(members))
