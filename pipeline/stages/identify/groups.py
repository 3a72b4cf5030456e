"""Inferring which hyperfine group a window contains.

A wrong guess makes N wrong by up to nine times, so an ambiguous case is an error.
"""

import numpy as np

from ....kernels.jit import Array
from ....kernels.physics.radiative import radio_velocity
from ...config.values import Ranges
from ...errors import InputError
from ...io.cube import Cube
from ...species.hyperfine import group_gap
from ...species.model import Transition
from ...species.selection import describe_groups, group_offset

# A window with this share of a line's strength counts as having all of it.
_NEARLY_ALL = 0.985


def needs_group(transition: Transition) -> bool:
    """Return whether a line's strength is spread over several hyperfine groups."""
    hyperfine = transition.hyperfine
    return max(hyperfine.strengths[components].sum() for components in hyperfine.groups.values()) < _NEARLY_ALL


def named_group(cube: Cube, transition: Transition) -> str | None:
    """Return the group to which the header's rest frequency belongs, if any."""
    if not cube.named_frequency:
        return None
    hyperfine = transition.hyperfine
    named_offset = radio_velocity(cube.named_near(transition.frequency), transition.frequency)
    distances = np.abs(hyperfine.offsets - named_offset)
    nearest = int(np.argmin(distances))
    if distances[nearest] > group_gap(transition.frequency):
        return None
    return next(name for name, components in hyperfine.groups.items() if components.start <= nearest < components.stop)


def ask_for_group(cube: Cube, species_name: str, transition: Transition, reason: str, advice: str = "") -> InputError:
    """Return the error that asks the user to set `group`."""
    return InputError(
        f"{cube.name}: {reason}, and N depends on it. Set `group` to one of {describe_groups(transition)}, or to "
        f'"all" if it does hold them all; `coldens lines {species_name}` shows where they lie.{advice}'
    )


def too_narrow_for_all(transition: Transition, window: Ranges) -> bool:
    """Return whether no velocity would put the whole line between the window's ends."""
    hyperfine = transition.hyperfine
    width = window[-1][1] - window[0][0]
    # Each row is for a window that starts at one of the components.
    distances = hyperfine.offsets - hyperfine.offsets[:, None]
    is_inside = (distances >= 0) & (distances <= width)
    return bool((is_inside @ hyperfine.strengths).max() < _NEARLY_ALL)


def _covered(cube: Cube, transition: Transition, velocity: float, window: Ranges | None, shift: float = 0.0) -> Array:
    """Return which components (component,) lie in the band, and in the window if there is one.

    `velocity` is the source's, and `shift` the offset of the group to which the window's velocities refer, in km/s.
    """
    velocities = velocity + transition.hyperfine.offsets
    covered = (velocities >= cube.axis[0]) & (velocities <= cube.axis[-1])
    if window:
        covered &= np.any([(velocities >= low + shift) & (velocities <= high + shift) for low, high in window], axis=0)
    return covered


def _groups_with_any(transition: Transition, covered: Array) -> list[str]:
    return [name for name, components in transition.hyperfine.groups.items() if covered[components].any()]


def _covered_run(transition: Transition, covered: Array, fitted: bool) -> str | None:
    """Return the run of groups "first..last" that has the covered components. An integral needs nearly all of it."""
    hyperfine = transition.hyperfine
    groups = _groups_with_any(transition, covered)
    if not groups:
        return None
    first = groups[0]
    last = groups[-1]
    run_strength = hyperfine.strengths[hyperfine.groups[first].start : hyperfine.groups[last].stop].sum()
    if fitted or hyperfine.strengths[covered].sum() >= _NEARLY_ALL * run_strength:
        return f"{first}..{last}"
    return None


def _run_of_groups(
    cube: Cube, transition: Transition, velocity: float, window: Ranges | None, fitted: bool
) -> str | None:
    """Return the run of groups that a band contains of a pattern that is hundreds of km/s wide.

    A window's velocities refer to that run, so it must not change the run's offset.
    """
    in_band = _covered_run(transition, _covered(cube, transition, velocity, None), fitted)
    if not in_band or not window:
        return in_band
    shift = group_offset(transition, in_band)
    in_window = _covered_run(transition, _covered(cube, transition, velocity, window, shift), fitted)
    return in_window if in_window and group_offset(transition, in_window) == shift else None


def _contains_only(group: str, cube: Cube, transition: Transition, velocity: float, window: Ranges | None) -> bool:
    """Return whether a window, in velocities relative to a group, has nearly all of that and nearly nothing else."""
    strengths = transition.hyperfine.strengths
    components = transition.hyperfine.groups[group]
    covered = _covered(cube, transition, velocity, window, group_offset(transition, group))
    covered_of_group = strengths[components][covered[components]].sum()
    return bool(covered_of_group >= _NEARLY_ALL * max(strengths[covered].sum(), strengths[components].sum()))


def infer_group(cube: Cube, transition: Transition, velocity: float, window: Ranges | None, fitted: bool) -> str | None:
    """Return the group or groups that a window contains at the source's velocity (km/s); None if that is ambiguous.

    No window means the whole band. A profile fit copes with missing groups, once two show which they are.
    """
    covered = _covered(cube, transition, velocity, window)
    if transition.hyperfine.strengths[covered].sum() >= _NEARLY_ALL:
        return "all"
    if transition.parts and (run := _run_of_groups(cube, transition, velocity, window, fitted)):
        return run
    if fitted and len(_groups_with_any(transition, covered)) > 1:
        return "all"
    named = named_group(cube, transition)
    if named is not None and _contains_only(named, cube, transition, velocity, window):
        return named
    return None
