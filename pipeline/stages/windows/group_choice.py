"""Choosing the hyperfine group or groups that a file's window contains, or asking the user for them."""

from ...notes import Notes
from ...species.selection import is_several
from ..identify.groups import ask_for_group, infer_group, needs_group, too_narrow_for_all
from ..identify.lines import OpenedLine
from .locating import Location


def _check_width_for_integrals(line: OpenedLine, notes: Notes) -> None:
    """Warn, or raise InputError, if a given window is too narrow for the groups that it is taken to contain."""
    settings = line.settings
    if not settings.window:
        return
    if settings.group == "all" and too_narrow_for_all(line.transitions[0], settings.window):
        notes.warn(
            f'{line.cube.name}: the window is too narrow for all hyperfine groups, so with group "all" N is too low. '
            "Widen `window`, or set `group`."
        )
    if settings.group or len(line.transitions) == 1:
        return
    for transition in line.transitions:
        if too_narrow_for_all(transition, settings.window):
            reason = f"its window is too narrow for all hyperfine groups of {transition.name}"
            raise ask_for_group(line.cube, line.species.name, transition, reason)


def group_is_open(line: OpenedLine, is_first: bool, fitted: bool) -> bool:
    """Return whether the group has to be inferred. A fit's further files follow the velocity of its first."""
    if line.settings.group or len(line.transitions) > 1:
        return False
    return needs_group(line.transitions[0]) and (is_first or not fitted)


def _inferred_group(line: OpenedLine, location: Location, fitted: bool) -> str:
    cube = line.cube
    transition = line.transitions[0]
    label = f"{line.species.name} {transition.name}"
    if cube.is_map:
        reason = f"a map does not show which hyperfine groups of {label} it holds"
        raise ask_for_group(cube, line.species.name, transition, reason)
    window = line.settings.window
    if line.settings.window_center and window:
        window = tuple((low + location.velocity, high + location.velocity) for low, high in window)
    group = infer_group(cube, transition, location.velocity, window, fitted)
    if group is not None:
        return group
    part = "window" if window else "band"
    reason = f"with {label} at {location.velocity:.1f} km/s, its {part} holds only some of the hyperfine components"
    advice = ""
    if window:
        advice = (
            f" With one group, give `window` at the source's velocity, about {location.low:.1f} to {location.high:.1f}"
            " km/s, or leave it out."
        )
    raise ask_for_group(cube, line.species.name, transition, reason, advice)


def _describe_group(group: str) -> str:
    if group == "all":
        return "all hyperfine groups"
    return f"the hyperfine groups {group}" if is_several(group) else f"the {group} hyperfine group alone"


def choose_group(line: OpenedLine, location: Location, is_first: bool, fitted: bool, notes: Notes) -> str:
    """Return the value of `group` for a line at this location. `fitted` says that the method fits its profile."""
    if not fitted:
        _check_width_for_integrals(line, notes)
    if not group_is_open(line, is_first, fitted):
        return line.settings.group or "all"
    group = _inferred_group(line, location, fitted)
    notes.choose(f"{line.cube.name}: the window holds {_describe_group(group)}.")
    return group
