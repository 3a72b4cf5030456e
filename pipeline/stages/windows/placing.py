"""Placing the lines of all files at the source's one velocity."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from ....kernels.jit import Array
from ...notes import Notes
from ...species.model import Species, Transition
from ..identify.explaining import Explanation
from ..identify.systemic import Proposal, SystemicVelocity
from .locating import Location, tolerance_of
from .searching import Search, Velocities
from .source import FoundVelocity, emission_extent, find_source, note_velocity, rounded, warn_of_ambiguity


@dataclass
class Placement:
    """How the lines came to be where they are."""

    is_given: bool  # the config has `source.velocity`
    found: FoundVelocity | None = None
    origin: str | None = None  # the velocity about which a window is put if no file shows the line, in words
    rivals: list[Explanation] = field(default_factory=list)  # velocities that put the line on other features

    def rival_channels(self, search: Search) -> Array:
        """Return the channels (channel,) of the features that would be a file's line at a rival velocity."""
        matches = [match for rival in self.rivals for match in rival.matches if match.is_expected]
        return search.band.channels_of([match.feature for match in matches if match.feature])


def _find(searches: Sequence[Search], within: Velocities | None) -> SystemicVelocity | None:
    wanted: dict[Species, list[Transition]] = {}
    placed: dict[Transition, list[Proposal]] = {}
    for search in searches:
        wanted.setdefault(search.line.species, []).extend(search.line.transitions)
        for transition, proposals in search.proposals().items():
            placed.setdefault(transition, []).extend(proposals)
    lines = [search.line for search in searches]
    source = find_source(lines, [search.band for search in searches], wanted, within, placed)
    if source:
        for search in searches:
            search.note_other_molecules(source.best)
    return source


def _about(aim: Velocities, search: Search, extent: Location | None) -> Location:
    """Return the location of a line that is not seen: as wide as the source's other lines, if it has any."""
    tolerance = tolerance_of(search.cube)
    location = Location(sum(aim) / 2, aim[0] - tolerance, aim[1] + tolerance)
    return location.joined(extent) if extent else location


def _place_at_given(searches: Sequence[Search], aim: Velocities) -> None:
    extent = None
    # A map of velocities has no one value at which other molecules' lines could be recognised.
    if aim[0] == aim[1]:
        tolerance = max(tolerance_of(search.cube) for search in searches)
        if source := _find(searches, (aim[0] - tolerance, aim[1] + tolerance)):
            extent = emission_extent(source.best)
    for search in searches:
        search.locate_at(aim)
        if search.location is None:
            search.location = _about(aim, search, extent)
        elif aim[0] < aim[1]:
            search.location = search.location.joined(_about(aim, search, None))


def _features_taken(alternative: Explanation, searches: Sequence[Search]) -> list[bool]:
    """Return, for each feature on which an alternative puts a mapped line, whether the windows have all of it."""
    is_taken = []
    for match in alternative.matches:
        search = searches[match.band]
        if match.is_expected and match.feature and search.location:
            is_taken.append(bool(search.explained(search.location)[match.feature.channels].all()))
    return is_taken


def _weigh_alternatives(source: SystemicVelocity, searches: Sequence[Search], notes: Notes) -> Placement:
    """Return what the other velocities that fit mean for the pixels.

    Where the line would be another feature, only the pixels that show that one are ambiguous. All are if it would be
    none, or if a mapped feature would be another transition.
    """
    first = searches[0].location
    assert first
    has_ladder = any(search.full_pattern.members.any() for search in searches)
    rivals = []
    others = [] if source.stated is None else [rounded(source.stated)]
    for alternative in source.alternatives:
        if first.low <= alternative.velocity <= first.high:
            continue
        is_taken = _features_taken(alternative, searches)
        if not is_taken or (has_ladder and any(is_taken)):
            others.append(rounded(alternative.velocity))
        elif not all(is_taken):
            rivals.append(alternative)
    found = FoundVelocity(rounded(source.velocity([search.band for search in searches])), tuple(others))
    note_velocity(found.velocity, source.best, notes)
    warn_of_ambiguity(found.velocity, [*others, *(rival.velocity for rival in rivals)], notes)
    return Placement(is_given=False, found=found, rivals=rivals)


def _follow(search: Search, leader: Search, notes: Notes) -> None:
    """Make a found location agree with that of the first line that was seen: they come from the same gas."""
    lead = leader.location
    if search is leader or lead is None:
        return
    if search.location is None:
        search.locate_among(search.cube.select(lead.around(search.pattern.offsets)))
    if search.location is None or not search.location.overlaps(lead):
        notes.choose(f"{search.cube.name}: no line stands out, so its window follows that of {leader.cube.name}.")
        search.location = lead
        search.components = []
    elif search.line.species is leader.line.species:
        search.location = search.location.joined(lead)


def _follow_leader(all_searches: Sequence[Search], searches: Sequence[Search], notes: Notes) -> bool:
    """Make the searches follow the first of all files that has a location, and return whether there is one."""
    leader = next((search for search in all_searches if search.location), None)
    if leader:
        for search in searches:
            _follow(search, leader, notes)
    return leader is not None


def place_lines(all_searches: Sequence[Search], aim: Velocities | None, separates: bool, notes: Notes) -> Placement:
    """Set the location of each file that was surveyed for want of a window.

    `aim` is the range of `source.velocity`. `separates` says that the method fits several velocity components.
    """
    searches = [search for search in all_searches if search.survey and not search.line.settings.window]
    if not searches:
        return Placement(aim is not None)
    if aim:
        _place_at_given(searches, aim)
        _follow_leader(all_searches, searches, notes)
        return Placement(True, origin="`source.velocity`")

    # Another file's given window says where the source is.
    windowed = next((search.location for search in all_searches if search.location), None)
    source = _find(searches, (windowed.low, windowed.high) if windowed else None)
    if source is None:
        _follow_leader(all_searches, searches, notes)
        return Placement(False)
    velocity = source.best.velocity
    for search in searches:
        search.locate_at((velocity, velocity))
        search.join_components(separates)
    origin = None
    if not _follow_leader(all_searches, searches, notes):
        origin = f"the source's velocity of {velocity:.1f} km/s"
        extent = emission_extent(source.best)
        for search in searches:
            search.location = _about((velocity, velocity), search, extent)
    placement = _weigh_alternatives(source, searches, notes)
    placement.origin = origin
    return placement
