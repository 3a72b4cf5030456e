"""Siblings: other lines of a file's species that may share its band, such as the rest of a K-ladder."""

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

# km/s from the band, since the source's velocity is not known yet.
_REACH = 3000.0
# A line counts if gas this warm, in K, would give it this share of the strongest mapped one.
_WARM_GAS = 150.0
_NOTABLE_SHARE = 0.02
# This share of a sibling's window may lie in the mapped one before its core does.
_WING_SHARE = 0.3


def siblings_of(line: OpenedLine) -> tuple[Transition, ...]:
    """Return the species' notable lines near the band that are not among the line's transitions, strongest first."""
    if line.cube.is_map:
        return ()
    first = line.transitions[0]
    low, high = radio_frequency(line.cube.axis[[-1, 0]] + [_REACH, -_REACH], first.frequency)
    mapped = {(transition.name, transition.spin) for transition in line.transitions}
    strongest = max(expected_strength(transition, first, _WARM_GAS) for transition in line.transitions)
    strengths = {
        other: expected_strength(other, first, _WARM_GAS)
        for other in line.species.transitions
        if low <= other.frequency <= high and (other.name, other.spin) not in mapped
    }
    notable = [other for other, strength in strengths.items() if strength > _NOTABLE_SHARE * strongest]
    return tuple(sorted(notable, key=lambda other: -strengths[other])[:MOST_LINES])


def channels_of(cube: Cube, transitions: Sequence[Transition], window: Ranges) -> Array:
    """Return the channels (channel,) in the window about any of the transitions."""
    channels = np.zeros(cube.axis.size, bool)
    for transition in transitions:
        channels |= cube.referred_to(transition.frequency).select(window)
    return channels


def _in_band(cube: Cube, transitions: Sequence[Transition], velocity: float) -> list[Transition]:
    """Return the transitions that a source at this velocity, km/s, puts in the band."""
    axes = (cube.referred_to(transition.frequency).axis for transition in transitions)
    return [transition for transition, axis in zip(transitions, axes, strict=True) if axis[0] < velocity < axis[-1]]


def _with_blends(cube: Cube, listed: list[Transition], siblings: list[Transition], window: Ranges) -> list[Transition]:
    """Return the listed transitions, and the siblings whose windows overlap theirs, directly or through others."""
    kept = list(listed)
    waiting = list(siblings)
    while waiting and len(kept) < MOST_LINES:
        taken = channels_of(cube, kept, window)
        blended = next((other for other in waiting if (channels_of(cube, [other], window) & taken).any()), None)
        if blended is None:
            break
        waiting.remove(blended)
        kept.append(blended)
    return kept


def _note_changes(line: OpenedLine, kept: Sequence[Transition], notes: Notes) -> None:
    name = line.cube.name
    if dropped := [transition.name for transition in line.transitions if transition not in kept]:
        notes.choose(f"{name}: at the source's velocity, {', '.join(dropped)} fall outside its band.")
    if added := [transition.name for transition in kept if transition not in line.transitions]:
        reason = "a blend with the listed lines" if line.settings.transition else "at the source's velocity, its band"
        notes.choose(f"{name}: {reason} also holds {', '.join(added)}, now fitted too.")


def at_source_velocity(
    line: OpenedLine, siblings: Sequence[Transition], velocity: float, window: Ranges, notes: Notes
) -> OpenedLine:
    """Return the line with the transitions that its band contains, now that the source's velocity is known.

    Where `transition` lists them, a sibling joins only if it is blended with one.
    """
    cube = line.cube
    mapped = _in_band(cube, line.transitions, velocity)
    candidates = _in_band(cube, siblings, velocity)
    if line.settings.transition:
        kept = _with_blends(cube, mapped, candidates, window)
    else:
        kept = (mapped + candidates)[:MOST_LINES]
    if not kept:
        return line
    kept.sort(key=lambda transition: transition.upper_energy)
    _note_changes(line, kept, notes)
    return line._replace(transitions=tuple(kept), cube=cube.referred_to(kept[0].frequency))


def warn_of_intruders(
    line: OpenedLine, siblings: Sequence[Transition], window: Ranges, in_window: Array, notes: Notes
) -> None:
    """Warn of the siblings that have more than their wings in the mapped channels, `in_window` (channel,)."""
    names = []
    for sibling in siblings:
        channels = channels_of(line.cube, [sibling], window)
        if (channels & in_window).sum() > _WING_SHARE * channels.sum():
            names.append(sibling.name)
    if names:
        notes.warn(
            f"{line.cube.name}: {line.species.name} {', '.join(names[:4])} reaches into the window, so N may be too "
            'high. Narrow `window`, or use method "rotation-diagram", which fits blends.'
        )
