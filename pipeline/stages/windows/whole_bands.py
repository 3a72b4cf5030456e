"""The range of velocities in which a fit of whole bands seeks its species, found once for all pixels."""

from collections.abc import Sequence

from ...config.schema import Config
from ...engine.workspace import Workspace
from ...notes import Notes
from ...species.mixtures import Ingredient
from ...species.model import Species, Transition
from ..identify.bands import likely_velocities, lines_within
from ..identify.lines import OpenedLine
from ..identify.matching import named_line
from .locating import Location, tolerance_of
from .searching import surveyed_band
from .source import (
    FoundVelocity,
    emission_extent,
    find_source,
    note_other_lines,
    note_velocity,
    rounded,
    warn_of_ambiguity,
)
from .survey import survey_cube

# The share of the emission's extent that is added on each side, for the pixels that are too faint to show in it.
_MARGIN = 0.25


def _wanted_lines(
    lines: Sequence[OpenedLine], mixture: Sequence[Ingredient], config: Config
) -> dict[Species, list[Transition]]:
    """Return the lines of each species that a source at a likely velocity puts in the bands."""
    wanted: dict[Species, list[Transition]] = {ingredient.species: [] for ingredient in mixture}
    for line in lines:
        is_named = named_line(line.cube, line.transitions) is not None
        velocities = likely_velocities(line.cube, is_named, line.settings, config)
        for species, transitions in wanted.items():
            transitions += lines_within(line.cube, species, velocities, config)
    return wanted


def _with_window(line: OpenedLine, location: Location) -> OpenedLine:
    margin = max(_MARGIN * (location.high - location.low), tolerance_of(line.cube))
    window = ((rounded(location.low - margin), rounded(location.high + margin)),)
    # With that window, a repeat of the run might otherwise pick another line.
    changes = {"window": window, "reference_line": line.transitions[0].frequency / 1e6}
    return line._replace(settings=line.settings.model_copy(update=changes))


def with_velocity_range(
    lines: Sequence[OpenedLine],
    mixture: Sequence[Ingredient],
    config: Config,
    false_alarm: float,
    workspace: Workspace,
    notes: Notes,
) -> tuple[list[OpenedLine], FoundVelocity | None]:
    """Return the bands with the source's velocities as their `window`, and its velocity if that was not given.

    They stay as they are if the config has a window or a map of velocities, or if no known line is seen.
    """
    given = config.source.velocity
    if any(line.settings.window for line in lines) or not (given is None or isinstance(given, float)):
        return list(lines), None
    bands = [
        surveyed_band(line.cube, survey_cube(line.cube, line.settings, 0.0, false_alarm, workspace, thorough=True))
        for line in lines
    ]
    within = None if given is None else likely_velocities(lines[0].cube, False, lines[0].settings, config)
    wanted = _wanted_lines(lines, mixture, config)
    source = find_source(lines, bands, wanted, within)
    if source is None:
        return list(lines), None

    location = emission_extent(source.best)
    for cloud in source.clouds:
        location = location.joined(emission_extent(cloud))
    others = [] if source.stated is None else [rounded(source.stated)]
    for alternative in source.alternatives:
        if given is not None or source.is_component(bands, alternative):
            location = location.joined(emission_extent(alternative))
        elif not location.low <= alternative.velocity <= location.high:
            others.append(rounded(alternative.velocity))
    for index, line in enumerate(lines):
        matches = [match for match in source.best.matches if match.band == index and match.species not in wanted]
        note_other_lines(line.cube.name, matches, notes)
    if given is not None:
        location = location.joined(Location(given, given, given))
        return [_with_window(line, location) for line in lines], None
    found = FoundVelocity(rounded(source.velocity(bands)), tuple(others))
    note_velocity(found.velocity, source.best, notes)
    warn_of_ambiguity(found.velocity, others, notes)
    return [_with_window(line, location) for line in lines], found
