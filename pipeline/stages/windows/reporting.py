"""Telling the user of a window that was found, and of the signal that it leaves out."""

from ....kernels.jit import Array
from ...config.values import describe_ranges
from ...notes import Notes
from .channels import WindowChannels
from .locating import Component
from .searching import Search
from .source import note_other_lines

# A warning lists this many ranges, and the report has the rest.
_LISTED_RANGES = 2


def _warn_of_other_signal(search: Search, left_out: Array, is_given: bool, notes: Notes) -> None:
    name = search.cube.name
    ranges = search.cube.ranges_of(left_out)
    places = describe_ranges(ranges[:_LISTED_RANGES])
    if len(ranges) > _LISTED_RANGES:
        places += f" and {len(ranges) - _LISTED_RANGES} more place(s)"
        notes.detail(f"{name}: all other signal lies at {describe_ranges(ranges)}.")
    warning = f"{name}: there is also signal at {places}, which the window leaves out."
    if not is_given:
        warning += " Set `source.velocity` to say which is wanted, or `window` to take in more."
    notes.warn(warning)


def _note_components(search: Search, notes: Notes) -> None:
    """Note the velocity components of a line that has several. Hyperfine groups of one may have joined separately."""
    separate: list[Component] = []
    for component in search.components:
        if all(abs(component.velocity - other.velocity) > max(component.fwhm, other.fwhm) for other in separate):
            separate.append(component)
    if len(separate) > 1:
        velocities = ", ".join(f"{velocity:.1f}" for velocity in sorted(each.velocity for each in separate))
        notes.choose(f"{search.cube.name}: its window includes velocity components at {velocities} km/s.")


def report_found_window(
    search: Search, channels: WindowChannels, left_out: Array, origin: str | None, is_given: bool, notes: Notes
) -> None:
    """Note the window, and warn if the line is cut off, missing or blended, or if other signal may have been meant.

    `left_out` (channel,) has that signal. `origin` names the velocity at which the line was sought, if there was one.
    """
    name = channels.cube.name
    wording = "each pixel has its own channels within" if search.line.settings.pixel_windows else "the window is"
    notes.detail(f"{name}: {wording} {describe_ranges(channels.window)}.")
    _note_components(search, notes)
    note_other_lines(name, search.foreign, notes)
    if channels.is_cut_off():
        notes.warn(
            f"{name}: the line runs to the edge of the band, so N misses its wings. "
            "If that is a continuum, set `baseline`."
        )
    if origin and not search.components:
        notes.warn(f"{name}: no line stands out at {origin}, so the window is put about it.")
    if search.blends:
        labels = ", ".join(dict.fromkeys(match.label for match in search.blends))
        notes.warn(f'{name}: the line is blended with {labels}, so N may be too high. Fit both with method "lte".')
    if left_out.any():
        _warn_of_other_signal(search, left_out, is_given, notes)
