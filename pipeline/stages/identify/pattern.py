"""The pattern that a file's lines and their hyperfine components make on its velocity axis."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.physics.constants import LIGHT_SPEED_KMS
from ....kernels.physics.radiative import radio_velocity
from ...species.model import Transition

# Groups that together hold less than this of a line only add noise to its window.
_NEGLIGIBLE = 0.003
# K: the temperature at which the lines of one band are weighed against each other.
_TYPICAL_TEMPERATURE = 50.0


class Pattern(NamedTuple):
    offsets: Array  # km/s
    strengths: Array
    anchors: Array  # the strongest offset of each group; the likeliest to be seen alone comes first
    members: Array  # the transition that each offset belongs to

    def offsets_at(self, velocity: float) -> Array:
        """On a radio velocity axis, a moving source's pattern is compressed."""
        return self.offsets * (1 - velocity / LIGHT_SPEED_KMS)


def notable_groups(transition: Transition) -> dict[str, slice]:
    """The groups worth integrating, strongest first."""
    hyperfine = transition.hyperfine
    ranked = sorted(hyperfine.groups.items(), key=lambda item: hyperfine.strengths[item[1]].sum())
    left_out = np.cumsum([hyperfine.strengths[members].sum() for _, members in ranked]) < _NEGLIGIBLE
    return dict(ranked[int(left_out.sum()) :][::-1])


def expected_strength(line: Transition, first: Transition, temperature: float) -> float:
    """Relative to other thin lines of the same band."""
    return float(line.upper_weight * line.einstein_a * np.exp((first.upper_energy - line.upper_energy) / temperature))


def typical_strengths(transitions: Sequence[Transition]) -> list[float]:
    return [expected_strength(line, transitions[0], _TYPICAL_TEMPERATURE) for line in transitions]


def pattern_of(transitions: Sequence[Transition], likeliest: str | None = None) -> Pattern:
    """All components, relative to the first transition."""
    offsets, strengths, anchors, members = [], [], [], []
    for index, (line, weight) in enumerate(zip(transitions, typical_strengths(transitions), strict=True)):
        groups = notable_groups(line)
        for name in sorted(groups, key=lambda name: name != likeliest):
            offsets.append(
                line.hyperfine.offsets[groups[name]] + radio_velocity(line.frequency, transitions[0].frequency)
            )
            strengths.append(line.hyperfine.strengths[groups[name]] * weight)
            anchors.append(offsets[-1][np.argmax(strengths[-1])])
            members.append(np.full(offsets[-1].size, index))
    return Pattern(np.concatenate(offsets), np.concatenate(strengths), np.array(anchors), np.concatenate(members))
