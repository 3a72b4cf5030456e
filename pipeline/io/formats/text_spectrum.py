"""A spectrum as columns of text, as CLASS, CARTA, CASA and spreadsheets export it."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ....kernels.jit import Array
from ...config.schema import LineSettings
from ...engine.workspace import Workspace
from ...text import read_text
from ..brightness import parse_brightness
from ..header import Header
from ..spectral import unit_of
from ..text_table import Columns, read_columns
from .image import LONGEST_AXIS, Image

LARGEST_SPECTRUM_MB = 50
_CLASS_BLANK = -1000.0
_BRACKETS = re.compile(r"\[([^\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)")
_AXIS_HEADING = re.compile(r"freq|vel|lsr|^(v|nu|f|x)\b", re.IGNORECASE)
_ERROR_HEADING = re.compile(r"err|rms|sigma|noise|unc|std|weight|resid|model|fit", re.IGNORECASE)
# The keys of comments that describe the axis and the intensity.
_AXIS_COMMENT_KEYS = "x[ _]?(?:label|unit)s?|cunit1"
_INTENSITY_COMMENT_KEYS = "y[ _]?(?:label|unit)s?|bunit|units?"
_FRAME = re.compile(r"(?<![a-z])v?_?(lsr[kd]?|bary|helio|topo)", re.IGNORECASE)
# Its groups are a unit before the number, the number, and a unit after it.
_REST_FREQUENCY = re.compile(
    r"rest[ _-]?fre?q\w*\s*(?:[(\[](\w+)[)\]])?\s*[:=]?\s*(\d[\d.]*(?:e[-+]?\d+)?)\s*([kmgt]?hz)?", re.IGNORECASE
)
# A rest frequency without a unit can only be in Hz if it is above this.
_CERTAINLY_HERTZ = 1e8
_CTYPE_BY_FAMILY = {"frequency": "FREQ", "velocity": "VRAD", "wavelength": "WAVE"}
_CTYPE_BY_CONVENTION = {"radio": "VRAD", "optical": "VOPT", "relativistic": "VELO-F2V"}

# A column may be the axis if this share of its steps lie within this fraction of their median.
_EVEN_SHARE = 0.9
_EVEN_TOLERANCE = 0.5
# The rest allow for the rounding of a printed axis, and are in channels.
# A step this near to the median is one channel.
_SINGLE_STEP_TOLERANCE = 0.55
# Another spectral window starts at a longer gap, or at a step that is this far from a whole number.
_LONGEST_GAP_IN_WINDOW = 4
_WHOLE_STEP_TOLERANCE = 0.4
# If the windows would be shorter than this on average, the steps are irregular instead.
_SHORTEST_MEAN_WINDOW = 16
# How far a channel may lie from the smooth axis, and how far that one's channel width from 1.
_POSITION_TOLERANCE = 0.3
_WIDTH_TOLERANCE = 0.1


def _is_evenly_spaced(column: Array) -> bool:
    steps = np.diff(column[np.isfinite(column)])
    if not steps.size:
        return False
    is_typical = np.abs(steps - np.median(steps)) < _EVEN_TOLERANCE * np.abs(np.median(steps))
    return bool(np.mean(is_typical) > _EVEN_SHARE)


def _is_channel_number(column: Array) -> bool:
    return bool(np.all(np.abs(np.diff(column)) == 1)) and column.min() in (0, 1)


def _axis_column(table: Columns, even_columns: list[int]) -> int:
    """Return the evenly spaced column that does not just number the channels, or else the next best guess."""
    for index in even_columns:
        if not _is_channel_number(table.values[index]):
            return index
    for index, heading in enumerate(table.headings):
        if _AXIS_HEADING.search(heading):
            return index
    return even_columns[0] if even_columns else 0


def _intensity_columns(table: Columns, axis_column: int, even_columns: list[int]) -> list[int]:
    """Return the columns that may be the intensity."""
    others = [index for index in range(len(table.values)) if index != axis_column]
    if len(others) > 1:
        others = [index for index in others if index not in even_columns]
        others = [index for index in others if np.ptp(np.nan_to_num(table.values[index])) > 0]
    candidates = []
    for index in others:
        heading = table.headings[index]
        # Errors come later and are all positive, where a spectrum's noise is not.
        looks_like_error = not heading and index != others[0] and not (table.values[index] < 0).any()
        if not looks_like_error and not _ERROR_HEADING.search(heading):
            candidates.append(index)
    return candidates


def _choose_columns(table: Columns, given: tuple[int, int] | None, header: Header) -> tuple[int, int]:
    """Return the indices of the axis and of the intensity. `given` counts from 1."""
    count = len(table.values)
    if given:
        if max(given) > count:
            raise ValueError(f"it has {count} columns of numbers, so `columns` cannot be {list(given)}")
        return given[0] - 1, given[1] - 1
    even_columns = [index for index, column in enumerate(table.values) if _is_evenly_spaced(column)]
    axis_column = _axis_column(table, even_columns)
    candidates = _intensity_columns(table, axis_column, even_columns)
    if len(candidates) != 1:
        raise ValueError(
            f"it has {count} columns of numbers. Set `columns` to those of the axis and the intensity, such as [1, 2]"
        )
    if count > 2:
        header.assumptions.append(
            f"of {count} columns, number {axis_column + 1} is read as the axis and {candidates[0] + 1} as the "
            "intensity; `columns` overrides this"
        )
    return axis_column, candidates[0]


def _label(table: Columns, column: int, comment_keys: str) -> str:
    """Return what comments such as "xLabel:" say of a column, followed by its heading."""
    comments = (re.match(rf"(?:{comment_keys})\s*[:=]\s*(.*)", line, re.IGNORECASE) for line in table.preamble)
    descriptions = [comment[1].strip("'\" \t,;") for comment in comments if comment]
    return " ".join([*descriptions, table.headings[column]]).strip()


def _unit_in(label: str, parse: Callable[[str], object]) -> str:
    """Return the first part of a label that `parse` understands: all of it, a bracket, an ending or a word."""
    words = re.split(r"[\s_,]+", label)
    brackets = ["".join(groups) for groups in _BRACKETS.findall(label)]
    endings = [" ".join(words[start:]) for start in range(len(words))]
    return next((part for part in (label, *brackets, *endings, *words) if part and parse(part)), "")


def _spectral_windows(channels: Array, steps: Array) -> list[Array]:
    """Return the indices of the rows of each spectral window, which has a grid of its own.

    `channels` has each row's channel, and `steps` the distances between the rows, in channels.
    """
    whole_steps = np.diff(channels)
    is_joint = (whole_steps > _LONGEST_GAP_IN_WINDOW) | (np.abs(steps - whole_steps) > _WHOLE_STEP_TOLERANCE)
    starts = np.flatnonzero(is_joint) + 1
    rows = np.arange(channels.size)
    return np.split(rows, starts) if starts.size < rows.size / _SHORTEST_MEAN_WINDOW else [rows]


def _smoothed_axis(axis: Array, channels: Array, step: float, line_numbers: Array) -> Array:
    """Return a rising axis without the rounding of its printing, from a parabola through each spectral window."""
    smoothed = axis.copy()
    for rows in _spectral_windows(channels, np.diff(axis) / step):
        degree = min(rows.size - 1, 2)
        parabola = np.polynomial.Polynomial.fit(channels[rows], axis[rows], degree, domain=[0, channels[-1]])
        smoothed[rows] = parabola(channels[rows])
        misfits = np.abs(smoothed[rows] - axis[rows])
        widths = np.diff(smoothed[rows]) / np.diff(channels[rows]) / step
        if misfits.max() > _POSITION_TOLERANCE * step or np.abs(widths - 1).max(initial=0) > _WIDTH_TOLERANCE:
            worst_line = line_numbers[rows[np.argmax(misfits)]]
            raise ValueError(
                f"its channels are not evenly spaced near line {worst_line}. Resample it, or save each part as a file "
                "of its own"
            )
    return smoothed


def _on_even_axis(axis: Array, intensity: Array, line_numbers: Array, header: Header) -> tuple[Array, Array]:
    """Return the axis and the intensity with blank channels in the gaps, in the file's direction."""
    direction = 1 if axis[0] < axis[-1] else -1
    order = np.argsort(axis, kind="stable")
    axis = axis[order]
    line_numbers = line_numbers[order]
    steps = np.diff(axis)
    if (steps == 0).any():
        row = np.argmin(steps)
        raise ValueError(
            f"lines {line_numbers[row]} and {line_numbers[row + 1]} have the same place on its axis. Save one "
            "spectrum, with more digits"
        )
    step = steps[np.abs(steps / np.median(steps) - 1) < _SINGLE_STEP_TOLERANCE].mean()
    if not np.ptp(axis) / step < LONGEST_AXIS:
        raise ValueError(f"its gaps make it over {LONGEST_AXIS} channels long. Save each part as a file of its own")
    channels = np.cumsum([0, *np.maximum(np.rint(steps / step), 1).astype(int)])
    smoothed = _smoothed_axis(axis, channels, step, line_numbers)
    spectrum = np.full(channels[-1] + 1, np.nan)
    spectrum[channels] = intensity[order]
    if missing := spectrum.size - axis.size:
        header.assumptions.append(f"its axis has gaps, whose {missing} channels are blank")
    full_axis = np.interp(np.arange(spectrum.size), channels, smoothed)
    return full_axis[::direction], spectrum[::direction]


def _add_axis_cards(header: Header, label: str, settings: LineSettings) -> None:
    unit_name = settings.spectral_unit or _unit_in(label, unit_of)
    unit = unit_of(unit_name)
    if unit is None:
        raise ValueError(
            'the unit of its axis is not stated or not understood. Set `spectral_unit`, such as "km/s" or "MHz"'
        )
    ctype = _CTYPE_BY_FAMILY[unit.family]
    if unit.family == "velocity":
        if convention := re.search("|".join(_CTYPE_BY_CONVENTION), label.lower()):
            ctype = _CTYPE_BY_CONVENTION[convention[0]]
        elif not settings.velocity_convention:
            header.assumptions.append("its velocities are read as radio ones; `velocity_convention` overrides this")
    frame = _FRAME.search(label)
    header.values |= {"CTYPE1": ctype, "CUNIT1": unit_name, "SPECSYS": frame[1] if frame else ""}


def _add_rest_frequency(header: Header, preamble: list[str]) -> None:
    for comment in filter(None, map(_REST_FREQUENCY.search, preamble)):
        unit_before, number, unit_after = comment.groups()
        default_unit = "Hz" if float(number) > _CERTAINLY_HERTZ else ""
        if unit := unit_of(unit_before or unit_after or default_unit):
            header.values["RESTFRQ"] = float(number) * unit.size
        else:
            header.assumptions.append(
                f"its rest frequency of {number} has no unit, and is not used; `rest_frequency` gives one"
            )


def open_text_spectrum(path: Path, settings: LineSettings, workspace: Workspace) -> Image:
    """Return a copy of the spectrum in a text file, or raise ValueError with the cause and remedy."""
    wanted = "a velocity or frequency and an intensity"
    table = read_columns(path, read_text(path, LARGEST_SPECTRUM_MB, code_page="cp1252"), wanted)
    if len(table.values) < 2 or table.values.shape[1] < 3:
        raise ValueError(f"a spectrum needs three rows or more, each with {wanted}")
    header = Header({})
    axis_column, intensity_column = _choose_columns(table, settings.columns, header)
    axis = table.values[axis_column]
    intensity = table.values[intensity_column]
    if not np.isfinite(axis).all():
        raise ValueError(f"line {table.line_numbers[~np.isfinite(axis)][0]} has no place on the axis. Remove that row")
    if (intensity == _CLASS_BLANK).any():
        header.assumptions.append(f"intensities of {_CLASS_BLANK:g}, which is CLASS's mark, are blank")
        intensity = np.where(intensity == _CLASS_BLANK, np.nan, intensity)
    _add_axis_cards(header, _label(table, axis_column, _AXIS_COMMENT_KEYS), settings)
    _add_rest_frequency(header, table.preamble)
    intensity_label = _label(table, intensity_column, _INTENSITY_COMMENT_KEYS)
    header.values["BUNIT"] = _unit_in(intensity_label, parse_brightness)
    header.unit_comment = intensity_label
    axis, intensity = _on_even_axis(axis, intensity, table.line_numbers, header)
    return Image.copied(path, header, intensity, workspace)._replace(channels=axis)
