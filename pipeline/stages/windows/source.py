"""Finding the source in all of a run's files at once, and telling the user what else their bands contain."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...notes import Notes
from ...species.model import Species, Transition
from ..identify.explaining import Explanation, Match
from ..identify.features import SurveyedBand
from ..identify.lines import OpenedLine
from ..identify.matching import named_line
from ..identify.systemic import Proposal, SystemicVelocity, VelocitySearch
from ..identify.velocity_prior import Tuning, disagreeing_header, prior_about, prior_from_headers
from .locating import Location

# A note names this many lines or velocities.
_LISTED = 4
# The source's emission covers the velocities that this share of its lines reach. Blends make the others too wide.
_EXTENT_PERCENTILE = 25


class FoundVelocity(NamedTuple):
    """What a run records of the source, in km/s."""

    velocity: float
    others: tuple[float, ...] = ()  # those that would make other features the mapped lines


def find_source(
    lines: Sequence[OpenedLine],
    bands: Sequence[SurveyedBand],
    wanted: Mapping[Species, Sequence[Transition]],
    within: tuple[float, float] | None,
    placed: Mapping[Transition, Sequence[Proposal]] | None = None,
) -> SystemicVelocity | None:
    """Return the source's velocity in the bands of these lines, `within` a range of km/s if the config gives one."""
    if within:
        return VelocitySearch(bands, prior_about(*within), wanted, placed or {}, within).run()
    wanted = {species: list(transitions) for species, transitions in wanted.items()}
    tunings = []
    for line in lines:
        named = named_line(line.cube, line.species.transitions)
        if line.settings.transition or named in line.transitions:
            tunings.append(Tuning(line.cube, line.transitions[0].frequency))
        elif named:
            tunings.append(Tuning(line.cube, named.frequency, is_certain=False))
            wanted[line.species].append(named)
    cubes = [line.cube for line in lines]
    is_tuned = any(tuning.is_certain for tuning in tunings)
    source = VelocitySearch(bands, prior_from_headers(cubes, tunings), wanted, placed or {}, is_tuned=is_tuned).run()
    if source and not is_tuned and len(source.best.features) == 1:
        # The band was not meant for this line, so its one feature may well be an unknown one.
        (feature,) = source.best.features
        return source._replace(stated=disagreeing_header(cubes, source.best.velocity, feature.fwhm))
    return source


def emission_extent(explanation: Explanation) -> Location:
    """Return the source velocities that the features of an explanation's lines cover."""
    seen = [match for match in explanation.matches if match.feature]
    extents = []
    for match in [match for match in seen if match.is_centred] or seen:
        assert match.feature
        extents.append(np.array(match.feature.extent) - match.position)
    lows, highs = np.transpose(extents)
    below = float(np.percentile(lows, _EXTENT_PERCENTILE))
    above = float(np.percentile(highs, 100 - _EXTENT_PERCENTILE))
    return Location(explanation.velocity, explanation.velocity + below, explanation.velocity + above)


def rounded(velocity: float) -> float:
    """Return a velocity in km/s as run.toml records it."""
    return round(velocity, 2) + 0.0


def _listed(items: Sequence[str]) -> str:
    unique = list(dict.fromkeys(items))
    more = f" and {len(unique) - _LISTED} more" if len(unique) > _LISTED else ""
    return ", ".join(unique[:_LISTED]) + more


def note_velocity(velocity: float, best: Explanation, notes: Notes) -> None:
    """Note the velocity that was found, and the species whose lines show it."""
    names = [match.species.name for match in best.matches if match.feature]
    text = f"The source is at {velocity:.1f} km/s, from lines of {_listed(names)}."
    # A single line is where any reader of its spectrum would put it.
    if len(set(names)) > 1:
        notes.choose(text)
    else:
        notes.detail(text)


def note_other_lines(name: str, matches: Sequence[Match], notes: Notes) -> None:
    """Name the lines of other molecules in a file, the brightest first."""
    heights = {match.label: match.feature.height for match in matches if match.feature}
    labels = sorted(heights, key=lambda label: -heights[label])
    if labels:
        notes.choose(f"{name}: its band also contains {_listed(labels)}, which N does not include.")
    if len(labels) > _LISTED:
        notes.detail(f"{name}: all lines of other known molecules are {', '.join(labels)}.")


def warn_of_ambiguity(velocity: float, others: Sequence[float], notes: Notes) -> None:
    """Warn that the source may as well be at other velocities."""
    if others:
        notes.warn(
            f"the source's velocity is ambiguous. It was taken as {velocity:.1f} km/s, but the lines fit about as "
            f"well at {_listed([f'{other:.1f}' for other in others])} km/s, so what is mapped may be another "
            "molecule or another cloud. Set `source.velocity`."
        )
