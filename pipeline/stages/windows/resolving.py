"""Deciding each line's transitions, group and channels, so that a repeat of the run has nothing left to find."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.numerics.statistics import LEAST_SEARCH_SIGMAS
from ....kernels.physics.radiative import radio_frequency
from ...config.values import Ranges, describe_ranges
from ...engine.samples import padded
from ...engine.workspace import Workspace
from ...errors import InputError
from ...io.cube import Cube
from ...notes import Notes
from ...species.model import Transition
from ...species.selection import group_offset, is_several, select_line
from ..identify.groups import named_group, needs_group
from ..identify.lines import OpenedLine
from ..identify.pattern import pattern_of
from ..identify.siblings import at_source_velocity, channels_of, siblings_of, warn_of_intruders
from .channels import WindowChannels, widened
from .group_choice import choose_group, group_is_open
from .locating import Location
from .placing import Placement, place_lines
from .reporting import report_found_window
from .searching import Search, Velocities
from .source import FoundVelocity
from .survey import survey_cube

# Where no line is seen, the window takes this share of what the pattern leaves of the band, or this many channels.
_DEFAULT_SHARE_OF_BAND = 0.25
_FEWEST_DEFAULT_CHANNELS = 4
# km/s. Offsets that agree within this are those of one hyperfine component.
_SAME_COMPONENT = 0.01
# A group's window gets a warning if other groups cover more than this share of it.
_BLENDED_SHARE = 0.3


@dataclass(frozen=True)
class WindowNeeds:
    """What a method needs of the windows."""

    sign: float = 1.0  # of the line; 0 for either
    fitted: bool = False  # it fits the line's profile
    fitted_if_split: bool = False  # it does so where any line has hyperfine groups
    separates_components: bool = False  # it fits several velocity components
    every_line: bool = False  # it takes any further line of the species that a band contains
    whole_band: bool = False  # it needs no window
    false_alarm: float = LEAST_SEARCH_SIGMAS  # the run's `search_sigmas`


class VelocityHints(NamedTuple):
    """What is known of a line beyond its settings."""

    drift: Velocities  # the range of `window_center`
    thorough: bool  # a found window is to contain the signal of every pixel, not only that of their mean
    costly: bool  # it is to be smoothed or reprojected


def swept(window: Ranges, drift: Velocities) -> Ranges:
    """Return all that a window covers as it follows a velocity map with this range."""
    return tuple((low + drift[0], high + drift[1]) for low, high in window)


def in_group_frame(line: OpenedLine, group: str, index: int = 0) -> Cube:
    """Return the line's cube with velocities relative to a hyperfine group of its transition with this index."""
    transition = line.transitions[index]
    return line.cube.referred_to(float(radio_frequency(group_offset(transition, group), transition.frequency)))


def check_window(line: OpenedLine, drift: Velocities = (-np.inf, np.inf)) -> None:
    """Raise InputError for a group that the line lacks, or a given window that can contain none of its channels."""
    settings = line.settings
    for transition in line.transitions:
        select_line(line.species, transition, settings.group or "all")
    if settings.window_center and not settings.window:
        raise InputError("window_center: it needs a `window`, which is then relative to each pixel's velocity.")
    if settings.window is None or line.cube.is_map:
        return
    covered = swept(settings.window, drift) if settings.window_center else settings.window
    groups = [settings.group] if settings.group else ["all", named_group(line.cube, line.transitions[0]) or "all"]
    cubes = [in_group_frame(line, group) for group in groups]
    if not any(cube.select(covered).any() for cube in cubes):
        raise InputError(
            f"window: {describe_ranges(settings.window)} holds no channel of {line.cube.name}, whose band is "
            f"{cubes[-1].describe_band()}. Change it, or leave it out to have it found."
        )


def _search_for(
    line: OpenedLine, hints: VelocityHints, is_first: bool, needs: WindowNeeds, workspace: Workspace
) -> Search:
    """Return the search for a line: with a survey if it has no window, and else with the location that gives."""
    settings = line.settings
    cube = line.cube
    has_one_group = not is_several(settings.group or "all")
    likeliest_group = settings.group if has_one_group else named_group(cube, line.transitions[0])
    search = Search(line, pattern_of(line.transitions, likeliest_group), siblings_of(line), hints.drift)
    if not cube.is_map and settings.window is None:
        search.survey = survey_cube(cube, settings, needs.sign, needs.false_alarm, workspace, thorough=hints.thorough)
    if cube.is_map or not settings.window:
        return search
    if group_is_open(line, is_first, needs.fitted) and not settings.window_center:
        # The line's velocity shows which groups the window contains.
        search.survey = survey_cube(cube, settings, needs.sign, needs.false_alarm, workspace)
        about_likeliest = in_group_frame(line, likeliest_group or "all").select(settings.window)
        search.locate_among(cube.select(settings.window) | about_likeliest)
    elif has_one_group or not needs_group(line.transitions[0]):
        low = settings.window[0][0] + hints.drift[0]
        high = settings.window[-1][1] + hints.drift[1]
        search.location = Location((low + high) / 2, low, high)
    return search


def _default_location(search: Search, notes: Notes) -> Location:
    """Return, for a band in which nothing is seen, the location that centres the pattern in the window or the band."""
    cube = search.cube
    window = search.line.settings.window
    offsets = search.pattern.offsets
    low, high = (window[0][0], window[-1][1]) if window else (cube.axis[0], cube.axis[-1])
    middle = (low + high) / 2
    room = high - low
    if np.ptp(offsets) < room:
        middle -= (offsets.min() + offsets.max()) / 2
        room -= np.ptp(offsets)
    elif not window:
        middle -= search.pattern.anchors[0]
    half_width = max(_DEFAULT_SHARE_OF_BAND * room, _FEWEST_DEFAULT_CHANNELS * cube.widths.max()) / 2
    if not window:
        place = "in the middle of the band"
        stated = [each for each in cube.stated_velocities if low < each + search.pattern.anchors[0] < high]
        if len(stated) == 1 and not cube.redshift:
            (middle,) = stated
            place = f"at the header's velocity of {middle:.1f} km/s"
        notes.warn(f"{cube.name}: no line stands out, so the window is put {place}. Limits depend on it; set `window`.")
    return Location(float(middle), float(middle - half_width), float(middle + half_width))


def _final_location(search: Search, notes: Notes) -> Location:
    if search.location:
        location = search.location
    elif search.cube.is_map:
        location = Location(0.0, 0.0, 0.0)
    else:
        location = _default_location(search, notes)
    if search.line.settings.window_center:
        return location._replace(velocity=sum(search.drift) / 2)
    return location


def _window_at(search: Search, location: Location, group: str, notes: Notes) -> Ranges:
    """Return the window of a line at this location: about each of the group's components, or about each transition."""
    line = search.line
    if len(line.transitions) > 1:
        offsets = np.concatenate([pattern_of([transition]).offsets for transition in line.transitions])
        return ((round(location.low + float(offsets.min()), 3), round(location.high + float(offsets.max()), 3)),)
    cube = in_group_frame(line, group)
    transition = line.transitions[0]
    offsets = search.pattern.offsets if group == "all" else select_line(line.species, transition, group).offsets
    selected = cube.select(location.around(offsets))
    if not selected.any():
        raise InputError(
            f"{cube.name}: at the source's velocity of {location.velocity:.1f} km/s, the line lies outside its band, "
            f"{cube.describe_band()}. Check `species`, or set `source.velocity` or `window`."
        )
    all_offsets = search.pattern.offsets - group_offset(transition, group)
    other_offsets = all_offsets[np.abs(all_offsets - offsets[:, None]).min(axis=0) > _SAME_COMPONENT]
    if (cube.select(location.around(other_offsets)) & selected).sum() > _BLENDED_SHARE * selected.sum():
        notes.warn(
            f"{cube.name}: other hyperfine groups reach into the window of the {group} one, so N may be too high. "
            "Narrow `window`."
        )
    without_other_lines = selected & ~search.unrelated_channels()
    return cube.ranges_of(without_other_lines if without_other_lines.any() else selected)


def _with_transitions_in_band(search: Search, covered: Ranges, needs: WindowNeeds, notes: Notes) -> OpenedLine:
    """Return the line with the transitions that its band contains at the source's velocity, if it may have several."""
    line = search.line
    takes_siblings = (
        needs.every_line and line.is_run_species and not (line.settings.hyperfine or line.species.metastable_levels)
    )
    siblings = search.siblings if takes_siblings else ()
    if len(line.transitions) == 1 and not siblings:
        return line
    velocity = search.location.velocity if search.location else (covered[0][0] + covered[-1][1]) / 2
    return at_source_velocity(line, siblings, velocity, covered, notes)


def _window_channels(
    search: Search, line: OpenedLine, group: str, covered: Ranges, unmapped: Sequence[Transition]
) -> WindowChannels:
    cube = in_group_frame(line, group)
    by_transition = [in_group_frame(line, group, index).select(covered) for index in range(len(line.transitions))]
    in_window = np.any(by_transition, axis=0)
    in_line = in_window
    if not is_several(group):
        shifts = search.pattern.anchors - group_offset(line.transitions[0], group)
        other_groups = tuple((low + shift, high + shift) for low, high in covered for shift in shifts)
        in_line = in_window | cube.select(other_groups)
    return WindowChannels(cube, covered, in_window, in_line, channels_of(cube, unmapped, covered), search.survey)


def _with_settings(line: OpenedLine, **changes: object) -> OpenedLine:
    return line._replace(settings=line.settings.model_copy(update=changes))


def _with_flag_and_fit_windows(line: OpenedLine, channels: WindowChannels, watched: Array, fitted: bool) -> OpenedLine:
    """Return a line whose window was found with the `flag_window` and `fit_window` that it needs and lacks."""
    settings = line.settings
    if settings.pixel_windows and settings.flag_window is None:
        watched = watched & ~channels.in_line & ~channels.siblings
        line = _with_settings(line, flag_window=channels.cube.ranges_of(watched) or None)
    if fitted and not settings.fit_window:
        assert settings.window
        fit_window = widened(settings.window) if len(line.transitions) > 1 else channels.fit_window()
        line = _with_settings(line, fit_window=fit_window)
    return line


def _with_channels(
    search: Search, location: Location, group: str, placement: Placement, costly: bool, needs: WindowNeeds, notes: Notes
) -> OpenedLine:
    """Return a cube's line with its transitions, and with every window in its settings."""
    given = search.line.settings
    window = given.window or _window_at(search, location, group, notes)
    covered = swept(window, search.drift)
    line = _with_transitions_in_band(search, covered, needs, notes)
    line = _with_settings(line, window=window)
    unmapped = [sibling for sibling in search.siblings if sibling not in line.transitions]
    channels = _window_channels(search, line, group, covered, unmapped)
    warn_of_intruders(line, unmapped, covered, channels.in_window, notes)
    if given.noise_window is None and channels.in_window.any():
        if given.remove_continuum and given.baseline is None and channels.leaves_no_continuum():
            notes.assume(f"{line.cube.name}: its line fills the band, so no continuum is taken out.")
            line = _with_settings(line, remove_continuum=False)
        nearest_only = costly or search.survey is not None
        line = _with_settings(line, noise_window=channels.noise_window(given, nearest_only))
    if given.window:
        return line
    is_guess = search.location is None
    search.location = location
    left_out = search.near_signal(placement.is_given) | (placement.rival_channels(search) & ~channels.in_line)
    report_found_window(search, channels, left_out, placement.origin, placement.is_given, notes)
    if search.blends and given.blends is None:
        line = _with_settings(line, blends=tuple(dict.fromkeys(match.label for match in search.blends)))
    # A window that was only put in the middle of the band has no claim on a line that a pixel shows elsewhere.
    return _with_flag_and_fit_windows(line, channels, padded(left_out) | is_guess, needs.fitted)


def _resolved(
    search: Search, is_first: bool, placement: Placement, costly: bool, needs: WindowNeeds, notes: Notes
) -> OpenedLine:
    """Return the line with its group, transitions and windows written into its settings."""
    location = _final_location(search, notes)
    group = choose_group(search.line, location, is_first, needs.fitted, notes)
    line = (
        search.line if search.cube.is_map else _with_channels(search, location, group, placement, costly, needs, notes)
    )
    names = tuple(transition.name for transition in line.transitions)
    return _with_settings(line, group=group, transition=names[0] if len(names) == 1 else names)


def resolve_windows(
    lines: Sequence[OpenedLine],
    hints: Sequence[VelocityHints],
    aim: Velocities | None,
    needs: WindowNeeds,
    workspace: Workspace,
    notes: Notes,
) -> tuple[list[OpenedLine], FoundVelocity | None]:
    """Return the lines with every choice of transition, group and channels written into their settings.

    `aim` is the range of `source.velocity`. Without one, the velocity that was found is returned too.
    """
    for line, line_hints in zip(lines, hints, strict=True):
        check_window(line, line_hints.drift)
    searches = [_search_for(line, hints[index], index == 0, needs, workspace) for index, line in enumerate(lines)]
    placement = place_lines(searches, aim, needs.separates_components, notes)
    resolved = [
        _resolved(search, index == 0, placement, hints[index].costly, needs, notes)
        for index, search in enumerate(searches)
    ]
    return resolved, placement.found
