"""Settling each line's transition, group and channels, so that nothing is left to find in a repeat of the run."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....kernels.physics.radiative import radio_frequency
from ...config.values import Ranges, describe_ranges
from ...engine.samples import padded
from ...engine.workspace import Workspace
from ...errors import InputError
from ...io.cube import Cube
from ...notes import Notes
from ...species.model import Transition
from ...species.selection import group_offset, is_several, select_line
from ..identify.groups import ask_for_group, infer_group, named_group, needs_group, too_narrow_for_all
from ..identify.lines import OpenedLine
from ..identify.pattern import pattern_of
from ..identify.siblings import at_source_velocity, channels_of, siblings_of, warn_of_intruders
from .channels import WindowChannels, widened
from .locating import Location
from .searching import Others, Search, Velocities
from .survey import survey_cube


@dataclass(frozen=True)
class WindowNeeds:
    """What a method needs of the windows."""

    sign: float = 1.0  # of the line; 0 for either
    fitted: bool = False
    fitted_if_split: bool = False  # where any line has hyperfine groups
    gap: float = 5.0  # km/s within which a second velocity component joins the window
    every_line: bool = False  # it takes any further line of the species that a band holds
    whole_band: bool = False  # it needs no window


class VelocityHints(NamedTuple):
    """What is known of a line beyond its settings."""

    drift: Velocities  # the range of `window_center`
    aim: Velocities | None  # the range of `source.velocity`
    thorough: bool  # a found window is to hold the signal of every pixel, not only that of their mean
    costly: bool  # it is to be smoothed or reprojected


def swept(window: Ranges, drift: tuple[float, float]) -> Ranges:
    """All that a window covers as it follows a velocity map."""
    return tuple((low + drift[0], high + drift[1]) for low, high in window)


def in_group_frame(line: OpenedLine, group: str, index: int = 0) -> Cube:
    transition = line.transitions[index]
    return line.cube.referred_to(float(radio_frequency(group_offset(transition, group), transition.frequency)))


def check_window(line: OpenedLine, drift: tuple[float, float] = (-np.inf, np.inf)) -> None:
    settings, first = line.settings, line.transitions[0]
    for transition in line.transitions:
        select_line(line.species, transition, settings.group or "all")
    if settings.window_center and not settings.window:
        raise InputError("window_center: it needs a `window`, which is then relative to each pixel's velocity.")
    if settings.window is None or line.cube.is_map:
        return
    drift = drift if settings.window_center else (0.0, 0.0)
    groups = [settings.group] if settings.group else ["all", named_group(line.cube, first) or "all"]
    cubes = [in_group_frame(line, group) for group in groups]
    if not any(cube.select(swept(settings.window, drift)).any() for cube in cubes):
        raise InputError(
            f"window: {describe_ranges(settings.window)} holds no channel of {line.cube.name}, whose band is "
            f"{cubes[-1].describe_band()}. Change it, or leave it out to have it found."
        )


def _start_search(
    line: OpenedLine, hints: VelocityHints, is_first: bool, needs: WindowNeeds, workspace: Workspace
) -> Search:
    settings, cube, first, drift = line.settings, line.cube, line.transitions[0], hints.drift
    one_group = not is_several(settings.group or "all")
    likeliest = settings.group if one_group else named_group(cube, first)
    search = Search(line, pattern_of(line.transitions, likeliest), siblings_of(line), drift, hints.aim)
    in_doubt = (
        settings.group is None and needs_group(first) and len(line.transitions) == 1 and (is_first or not needs.fitted)
    )
    if not cube.is_map and settings.window is None:
        search.run(needs.sign, needs.gap, hints.thorough, workspace)
    elif settings.window and not cube.is_map and not settings.window_center and in_doubt:
        search.survey = survey_cube(cube, settings, needs.sign, workspace)
        within = cube.select(settings.window) | in_group_frame(line, likeliest or "all").select(settings.window)
        search.location = search.locate(within, needs.gap)
    elif settings.window and not cube.is_map and (one_group or not needs_group(first)):
        low, high = settings.window[0][0] + drift[0], settings.window[-1][1] + drift[1]
        search.location = Location((low + high) / 2, low, high)
    return search


def _follow(search: Search, anchor: Search, gap: float, notes: Notes) -> None:
    """Make a found window agree with the first line that was seen: they come from the same gas."""
    cube, lead, own = search.line.cube, anchor.location, search.location
    if search is anchor or lead is None or search.survey is None or search.line.settings.window:
        return
    if own is None or not own.overlaps(lead):
        own = search.locate(cube.select(lead.around(search.pattern.offsets)), gap)
    if own is None or not own.overlaps(lead):
        notes.choose(f"{cube.name}: no line stands out, so its window follows that of {anchor.line.cube.name}.")
        search.location = lead
    else:
        search.location = own.joined(lead) if search.line.species is anchor.line.species else own


def _default_location(search: Search, notes: Notes) -> Location:
    """For a band in which nothing is seen: the pattern in the middle of the window or the band."""
    cube, window, offsets = search.line.cube, search.line.settings.window, search.pattern.offsets
    low, high = (window[0][0], window[-1][1]) if window else (cube.axis[0], cube.axis[-1])
    fits = np.ptp(offsets) < high - low
    middle = (low + high) / 2 - (
        (offsets.min() + offsets.max()) / 2 if fits else 0 if window else search.pattern.anchors[0]
    )
    half = max((high - low - fits * np.ptp(offsets)) / 8, 2 * cube.widths.max())
    if not window:
        notes.warn(
            f"{cube.name}: no line stands out, so the window is put in the middle of the band. "
            "Limits depend on it; set `window`."
        )
    return Location(float(middle), float(middle - half), float(middle + half))


def _group(search: Search, location: Location, is_first: bool, needs: WindowNeeds, notes: Notes) -> str:
    settings, cube, first = search.line.settings, search.line.cube, search.line.transitions[0]
    if settings.group == "all" and settings.window and not needs.fitted and too_narrow_for_all(first, settings.window):
        notes.warn(
            f'{cube.name}: the window is too narrow for all hyperfine groups, so with group "all" N is too low. '
            "Widen `window`, or set `group`."
        )
    if len(search.line.transitions) > 1 and settings.window and not (settings.group or needs.fitted):
        for transition in search.line.transitions:
            if too_narrow_for_all(transition, settings.window):
                reason = f"its window is too narrow for all hyperfine groups of {transition.name}"
                raise ask_for_group(cube, search.line.species.name, transition, reason)
    if settings.group or not needs_group(first) or len(search.line.transitions) > 1 or (needs.fitted and not is_first):
        return settings.group or "all"
    label = f"{search.line.species.name} {first.name}"
    if cube.is_map:
        raise ask_for_group(
            cube, search.line.species.name, first, f"a map does not show which hyperfine groups of {label} it holds"
        )
    window = settings.window
    if settings.window_center and window:
        window = tuple((low + location.velocity, high + location.velocity) for low, high in window)
    if (group := infer_group(cube, first, location.velocity, window, needs.fitted)) is None:
        where = "window" if window else "band"
        reason = (
            f"with {label} at {location.velocity:.1f} km/s, its {where} holds only some of the hyperfine components"
        )
        advice = (
            f" With one group, give `window` at the source's velocity, about {location.low:.1f} to {location.high:.1f}"
            " km/s, or leave it out."
        )
        raise ask_for_group(cube, search.line.species.name, first, reason, advice * bool(window))
    held = f"the hyperfine groups {group}" if is_several(group) else f"the {group} hyperfine group alone"
    notes.choose(f"{cube.name}: the window holds {'all hyperfine groups' if group == 'all' else held}.")
    return group


def _found_window(search: Search, location: Location, group: str, notes: Notes) -> Ranges:
    line, cube, every = search.line, in_group_frame(search.line, group), search.pattern.offsets
    if len(line.transitions) > 1:
        spread = np.concatenate([pattern_of([transition]).offsets for transition in line.transitions])
        return ((round(location.low + float(spread.min()), 3), round(location.high + float(spread.max()), 3)),)
    offsets = every if group == "all" else select_line(line.species, line.transitions[0], group).offsets
    selected = cube.select(location.around(offsets))
    if not selected.any():
        raise InputError(
            f"{cube.name}: the line at {location.velocity:.1f} km/s lies outside its band, "
            f"{cube.describe_band()}. Set `window`."
        )
    relative = every - group_offset(line.transitions[0], group)
    foreign = relative[np.abs(relative - offsets[:, None]).min(axis=0) > 0.01]
    if (cube.select(location.around(foreign)) & selected).sum() > 0.3 * selected.sum():
        notes.warn(
            f"{cube.name}: other hyperfine groups reach into the window of the {group} one, so N may be too high. "
            "Narrow `window`."
        )
    return cube.ranges_of(selected)


def _band(
    search: Search, line: OpenedLine, group: str, covered: Ranges, left_out: Sequence[Transition]
) -> WindowChannels:
    cube = in_group_frame(line, group)
    chosen = np.any([in_group_frame(line, group, i).select(covered) for i in range(len(line.transitions))], axis=0)
    shifts = np.zeros(0) if is_several(group) else search.pattern.anchors - group_offset(line.transitions[0], group)
    siblings = cube.select(tuple((low + shift, high + shift) for low, high in covered for shift in shifts))
    return WindowChannels(cube, covered, chosen, chosen | siblings, channels_of(cube, left_out, covered), search.survey)


def _report_found(search: Search, band: WindowChannels, others: Others, notes: Notes) -> None:
    name, settings = band.cube.name, search.line.settings
    own = "each pixel has its own channels within" if settings.pixel_windows else "the window is"
    notes.detail(f"{name}: {own} {describe_ranges(band.window)}.")
    if band.is_cut_off():
        notes.warn(
            f"{name}: the line runs to the edge of the band, so N misses its wings. "
            "If that is a continuum, set `baseline`."
        )
    assert search.survey
    if search.aim and not (search.survey.found & band.chosen).any():
        notes.warn(f"{name}: no line stands out at `source.velocity`, so the window is put about it.")
    listed = others.near | others.rivals | (not search.aim and band.other_signal())
    if listed.any():
        ranges = search.line.cube.ranges_of(listed)
        shown = describe_ranges(ranges[:2]) + f" and {len(ranges) - 2} more place(s)" * (len(ranges) > 2)
        if len(ranges) > 2:
            notes.detail(f"{name}: all other signal lies at {describe_ranges(ranges)}.")
        doubt = " The brightest line was taken, but may be another molecule's." * bool(others.rivals.any())
        advice = "" if search.aim else " Set `source.velocity` to say which is wanted, or `window` to take in more."
        notes.warn(f"{name}: there is also signal at {shown}, which the window leaves out.{doubt}{advice}")


def _settle(search: Search, is_first: bool, hints: VelocityHints, needs: WindowNeeds, notes: Notes) -> OpenedLine:
    line, settings = search.line, search.line.settings
    location = search.location or (Location(0.0, 0.0, 0.0) if line.cube.is_map else _default_location(search, notes))
    if settings.window_center:
        location = location._replace(velocity=sum(search.drift) / 2)
    group = _group(search, location, is_first, needs, notes)
    changes: dict[str, object] = {"group": group}
    if not line.cube.is_map:
        changes["window"] = window = settings.window or _found_window(search, location, group, notes)
        covered = swept(window, search.drift)
        may_join = needs.every_line and line.own and not (settings.hyperfine or line.species.metastable_levels)
        if len(line.transitions) > 1 or (may_join and search.siblings):
            velocity = search.location.velocity if search.location else (covered[0][0] + covered[-1][1]) / 2
            line = at_source_velocity(line, search.siblings * may_join, velocity, covered, notes)
        left_out = [other for other in search.siblings if other not in line.transitions]
        band = _band(search, line, group, covered, left_out)
        warn_of_intruders(line, left_out, covered, band.chosen, notes)
        if settings.noise_window is None and band.chosen.any():
            changes["noise_window"] = band.noise_window(
                settings, nearest_only=hints.costly or search.survey is not None
            )
        if not settings.window:
            others = search.others(location)
            _report_found(search, band, others, notes)
            if settings.pixel_windows and settings.flag_window is None:
                watched = padded(others.near | others.rivals) & ~band.own & ~band.siblings
                changes["flag_window"] = band.cube.ranges_of(watched) or None
            if needs.fitted and not settings.fit_window:
                changes["fit_window"] = widened(window) if len(line.transitions) > 1 else band.fit_window()
    names = tuple(transition.name for transition in line.transitions)
    changes["transition"] = names[0] if len(names) == 1 else names
    return line._replace(settings=settings.model_copy(update=changes))


def resolve_windows(
    lines: Sequence[OpenedLine], hints: Sequence[VelocityHints], needs: WindowNeeds, workspace: Workspace, notes: Notes
) -> list[OpenedLine]:
    """The lines with every choice written into their settings."""
    for line, known in zip(lines, hints, strict=True):
        check_window(line, known.drift)
    searches = [_start_search(line, hints[i], i == 0, needs, workspace) for i, line in enumerate(lines)]
    anchor = next((search for search in searches if search.location), searches[0])
    for search in searches:
        _follow(search, anchor, needs.gap, notes)
    return [_settle(search, i == 0, hints[i], needs, notes) for i, search in enumerate(searches)]
