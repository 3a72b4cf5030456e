"""Other lines of a file's species that may share its band, such as the rest of a K-ladder."""

from collections.abc import Sequence

import numpy as np

from ....kernels.jit import Array
from ....kernels.physics.radiative import radio_frequency
from ...config.values import Ranges
from ...io.cube import Cube
from ...notes import Notes
from ...species.model import Transition
from .lines import MOST_LINES, OpenedLine
from .pattern import expected_strength

# km/s from the band.
_REACH = 3000.0
# A line counts if gas this warm (K) would give it this share of the strongest mapped one.
_WARM, _NOTABLE = 150.0, 0.02
# This share of a sibling's window may lie in the mapped one before its core does.
_WINGS = 0.3


def siblings_of(line: OpenedLine) -> tuple[Transition, ...]:
    """Strongest first."""
    cube, first = line.cube, line.transitions[0]
    if cube.is_map:
        return ()
    low, high = radio_frequency(cube.axis[[-1, 0]] + [_REACH, -_REACH], first.frequency)
    listed = {(transition.name, transition.spin) for transition in line.transitions}
    floor = _NOTABLE * max(expected_strength(transition, first, _WARM) for transition in line.transitions)
    strengths = {
        other: expected_strength(other, first, _WARM)
        for other in line.species.transitions
        if low <= other.frequency <= high and (other.name, other.spin) not in listed
    }
    notable = [other for other, strength in strengths.items() if strength > floor]
    return tuple(sorted(notable, key=lambda other: -strengths[other])[:MOST_LINES])


def channels_of(cube: Cube, transitions: Sequence[Transition], window: Ranges) -> Array:
    """(channel,) those in the window about any of the transitions."""
    chosen = np.zeros(cube.axis.size, bool)
    for transition in transitions:
        chosen |= cube.referred_to(transition.frequency).select(window)
    return chosen


def _in_band(cube: Cube, transition: Transition, velocity: float) -> bool:
    axis = cube.referred_to(transition.frequency).axis
    return bool(axis[0] < velocity < axis[-1])


def at_source_velocity(
    line: OpenedLine, siblings: Sequence[Transition], velocity: float, window: Ranges, notes: Notes
) -> OpenedLine:
    """The line with the transitions that its band holds, now that the source's velocity is known.

    Where `transition` lists them, a sibling joins only if it is blended with one.
    """
    cube = line.cube
    kept = [transition for transition in line.transitions if _in_band(cube, transition, velocity)]
    waiting = [other for other in siblings if _in_band(cube, other, velocity)]
    while waiting and len(kept) < MOST_LINES:
        taken = channels_of(cube, kept, window)
        joining = (o for o in waiting if not line.settings.transition or (channels_of(cube, [o], window) & taken).any())
        if (other := next(joining, None)) is None:
            break
        waiting.remove(other)
        kept.append(other)
    if not kept:
        return line
    kept.sort(key=lambda transition: transition.upper_energy)
    if dropped := [transition.name for transition in line.transitions if transition not in kept]:
        notes.choose(f"{cube.name}: at the source's velocity, {', '.join(dropped)} fall outside its band.")
    if added := [transition.name for transition in kept if transition not in line.transitions]:
        reason = "a blend with the listed lines" if line.settings.transition else "at the source's velocity, its band"
        notes.choose(f"{cube.name}: {reason} also holds {', '.join(added)}, now fitted too.")
    return line._replace(transitions=tuple(kept), cube=cube.referred_to(kept[0].frequency))


def warn_of_intruders(
    line: OpenedLine, siblings: Sequence[Transition], window: Ranges, chosen: Array, notes: Notes
) -> None:
    shares = ((other, channels_of(line.cube, [other], window)) for other in siblings)
    if names := [other.name for other, own in shares if (own & chosen).sum() > _WINGS * own.sum()]:
        notes.warn(
            f"{line.cube.name}: {line.species.name} {', '.join(names[:4])} reaches into the window, so N may be too "
            'high. Narrow `window`, or use method "rotation-diagram", which fits blends.'
        )
