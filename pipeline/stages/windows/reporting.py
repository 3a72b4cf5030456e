"""Telling the user of a window that was found, and of the signal that it leaves out."""

from ...config.values import describe_ranges
from ...notes import Notes
from .channels import WindowChannels
from .searching import OtherSignal, Search

# A warning lists this many ranges, and the report has the rest.
_LISTED_RANGES = 2


def _warn_of_other_signal(search: Search, channels: WindowChannels, others: OtherSignal, notes: Notes) -> None:
    name = channels.cube.name
    left_out = others.near | others.rivals
    if not search.aim:
        left_out |= channels.notable_strays()
    if not left_out.any():
        return
    ranges = search.cube.ranges_of(left_out)
    places = describe_ranges(ranges[:_LISTED_RANGES])
    if len(ranges) > _LISTED_RANGES:
        places += f" and {len(ranges) - _LISTED_RANGES} more place(s)"
        notes.detail(f"{name}: all other signal lies at {describe_ranges(ranges)}.")
    warning = f"{name}: there is also signal at {places}, which the window leaves out."
    if others.rivals.any():
        warning += " The brightest line was taken, but may be another molecule's."
    if not search.aim:
        warning += " Set `source.velocity` to say which is wanted, or `window` to take in more."
    notes.warn(warning)


def report_found_window(search: Search, channels: WindowChannels, others: OtherSignal, notes: Notes) -> None:
    """Note the window, and warn if the line is cut off or missing, or if other signal may have been meant."""
    assert search.survey
    name = channels.cube.name
    wording = "each pixel has its own channels within" if search.line.settings.pixel_windows else "the window is"
    notes.detail(f"{name}: {wording} {describe_ranges(channels.window)}.")
    if channels.is_cut_off():
        notes.warn(
            f"{name}: the line runs to the edge of the band, so N misses its wings. "
            "If that is a continuum, set `baseline`."
        )
    if search.aim and not (search.survey.lines & channels.in_window).any():
        notes.warn(f"{name}: no line stands out at `source.velocity`, so the window is put about it.")
    _warn_of_other_signal(search, channels, others, notes)
