"""Which hyperfine group a window holds. A wrong guess makes N wrong by up to nine times, so doubt is an error."""

import numpy as np

from ....kernels.jit import Array
from ....kernels.physics.radiative import radio_velocity
from ...config.values import Ranges
from ...errors import InputError
from ...io.cube import Cube
from ...species.hyperfine import group_gap
from ...species.model import Transition
from ...species.selection import describe_groups, group_offset

# A window that holds this much of a line's strength holds all of it.
_WHOLE = 0.985


def needs_group(transition: Transition) -> bool:
    hyperfine = transition.hyperfine
    return max(hyperfine.strengths[members].sum() for members in hyperfine.groups.values()) < _WHOLE


def named_group(cube: Cube, transition: Transition) -> str | None:
    """The group that the header's rest frequency belongs to."""
    if not cube.named_frequency:
        return None
    named = radio_velocity(cube.named_near(transition.frequency), transition.frequency)
    distances = np.abs(transition.hyperfine.offsets - named)
    nearest = int(np.argmin(distances))
    if distances[nearest] > group_gap(transition.frequency):
        return None
    return next(
        name for name, members in transition.hyperfine.groups.items() if members.start <= nearest < members.stop
    )


def _covered(velocities: Array, window: Ranges, band: tuple[float, float]) -> Array:
    inside = np.any([(velocities >= low) & (velocities <= high) for low, high in window], axis=0)
    return inside & (velocities >= band[0]) & (velocities <= band[1])


def ask_for_group(cube: Cube, label: str, transition: Transition, reason: str, advice: str = "") -> InputError:
    return InputError(
        f"{cube.name}: {reason}, and N depends on it. Set `group` to one of {describe_groups(transition)}, or to "
        f'"all" if it does hold them all; `coldens lines {label}` shows where they lie.{advice}'
    )


def too_narrow_for_all(transition: Transition, window: Ranges) -> bool:
    """Whether no velocity would put the whole line inside the window's ends."""
    hyperfine = transition.hyperfine
    above = hyperfine.offsets - hyperfine.offsets[:, None]
    return bool((((above >= 0) & (above <= window[-1][1] - window[0][0])) @ hyperfine.strengths).max() < _WHOLE)


def _run_of_groups(
    transition: Transition, velocity: float, window: Ranges | None, band: tuple[float, float], fitted: bool
) -> str | None:
    """Few bands hold all of a pattern that is hundreds of km/s wide. A window's velocities are those of its run."""
    hyperfine = transition.hyperfine

    def run_within(ranges: Ranges) -> str | None:
        covered = _covered(velocity + hyperfine.offsets, ranges, band)
        if not (seen := [name for name, members in hyperfine.groups.items() if covered[members].any()]):
            return None
        held = hyperfine.strengths[hyperfine.groups[seen[0]].start : hyperfine.groups[seen[-1]].stop].sum()
        return f"{seen[0]}..{seen[-1]}" if fitted or hyperfine.strengths[covered].sum() >= _WHOLE * held else None

    if not (run := run_within((band,))) or not window:
        return run
    shift = group_offset(transition, run)
    run = run_within(tuple((low + shift, high + shift) for low, high in window))
    return run if run and group_offset(transition, run) == shift else None


def infer_group(cube: Cube, transition: Transition, velocity: float, window: Ranges | None, fitted: bool) -> str | None:
    """The group or groups that a window holds at the source's velocity; None if that is in doubt.

    No window means the whole band. A profile fit copes with missing groups, once two show which they are.
    """
    hyperfine, band = transition.hyperfine, (float(cube.axis[0]), float(cube.axis[-1]))
    covered = _covered(velocity + hyperfine.offsets, window or (band,), band)
    seen = [name for name, members in hyperfine.groups.items() if covered[members].any()]
    if hyperfine.strengths[covered].sum() >= _WHOLE:
        return "all"
    if transition.parts and (run := _run_of_groups(transition, velocity, window, band, fitted)):
        return run
    if fitted and len(seen) > 1:
        return "all"
    if (named := named_group(cube, transition)) is None:
        return None
    # The window of one group is in velocities relative to that group.
    shift = group_offset(transition, named)
    covered = _covered(
        velocity + hyperfine.offsets, tuple((low + shift, high + shift) for low, high in window or ()) or (band,), band
    )
    members = hyperfine.groups[named]
    share = hyperfine.strengths[covered].sum()
    own = hyperfine.strengths[members][covered[members]].sum()
    return named if own >= _WHOLE * max(share, hyperfine.strengths[members].sum()) else None
