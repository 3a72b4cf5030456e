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
_FRAME = re.compile(r"(?<![a-z])v?_?(lsr[kd]?|bary|helio|topo)", re.IGNORECASE)
_REST = re.compile(
    r"rest[ _-]?fre?q\w*\s*(?:[(\[](\w+)[)\]])?\s*[:=]?\s*(\d[\d.]*(?:e[-+]?\d+)?)\s*([kmgt]?hz)?", re.IGNORECASE
)
_KINDS = {"frequency": "FREQ", "velocity": "VRAD", "wavelength": "WAVE"}


def _is_even(values: Array) -> bool:
    """As an axis is: in order, and nearly all its steps alike."""
    steps = np.diff(values[np.isfinite(values)])
    return steps.size > 0 and bool(np.mean(np.abs(steps - np.median(steps)) < 0.5 * np.abs(np.median(steps))) > 0.9)


def _choose_columns(table: Columns, given: tuple[int, int] | None, header: Header) -> tuple[int, int]:
    count, headings = len(table.values), table.headings
    if given:
        if max(given) > count:
            raise ValueError(f"it has {count} columns of numbers, so `columns` cannot be {list(given)}")
        return given[0] - 1, given[1] - 1
    even = [index for index in range(count) if _is_even(table.values[index])]
    counters = [
        index
        for index in even
        if np.all(np.abs(np.diff(table.values[index])) == 1) and table.values[index].min() in (0, 1)
    ]
    named = [index for index in range(count) if _AXIS_HEADING.search(headings[index])]
    axis = next(iter([index for index in even if index not in counters] or named or even or [0]))
    # Errors are all positive, where a spectrum's noise is not.
    others = [
        index
        for index in range(count)
        if index != axis and (count == 2 or (index not in even and np.ptp(np.nan_to_num(table.values[index])) > 0))
    ]
    likely = [
        i
        for i in others
        if not _ERROR_HEADING.search(headings[i]) and (i == others[0] or headings[i] or (table.values[i] < 0).any())
    ]
    if len(likely) != 1:
        raise ValueError(
            f"it has {count} columns of numbers. Set `columns` to those of the axis and the intensity, such as [1, 2]"
        )
    if count > 2:
        header.doubts.append(
            f"of {count} columns, number {axis + 1} is read as the axis and {likely[0] + 1} as the intensity; "
            "`columns` overrides this"
        )
    return axis, likely[0]


def _label(table: Columns, column: int, keys: str) -> str:
    """The column's heading, and what a comment such as "xLabel:" says."""
    found = (re.match(rf"(?:{keys})\s*[:=]\s*(.*)", line, re.IGNORECASE) for line in table.preamble)
    return " ".join([*(match[1].strip("'\" \t,;") for match in found if match), table.headings[column]]).strip()


def _unit_in(label: str, understood: Callable[[str], object]) -> str:
    words = re.split(r"[\s_,]+", label)
    parts = [
        label,
        *("".join(groups) for groups in _BRACKETS.findall(label)),
        *(" ".join(words[i:]) for i in range(len(words))),
        *words,
    ]
    return next((part for part in parts if part and understood(part)), "")


def _on_even_axis(axis: Array, values: Array, lines: Array, header: Header) -> tuple[Array, Array]:
    """With blank channels in the gaps, and without the rounding of the printed axis."""
    order = np.argsort(axis, kind="stable")
    steps = np.diff(ordered := axis[order])
    if (steps == 0).any():
        first, second = lines[order[np.argmin(steps) :][:2]]
        raise ValueError(
            f"lines {first} and {second} have the same place on its axis. Save one spectrum, with more digits"
        )
    step = steps[np.abs(steps / np.median(steps) - 1) < 0.55].mean()
    if not np.ptp(ordered) / step < LONGEST_AXIS:
        raise ValueError(f"its gaps make it over {LONGEST_AXIS} channels long. Save each part as a file of its own")
    places = np.cumsum([0, *np.maximum(np.rint(steps / step), 1).astype(int)])
    # Each spectral window has a grid of its own, beyond a gap or overlapping the last.
    joints = np.flatnonzero((np.diff(places) > 4) | (np.abs(steps / step - np.diff(places)) > 0.4)) + 1
    for part in np.split(np.arange(axis.size), joints if joints.size < axis.size / 16 else []):
        smooth = np.polynomial.Polynomial.fit(
            places[part], ordered[part], min(part.size - 1, 2), domain=[0, places[-1]]
        )(places[part])
        widths = np.diff(smooth) / np.diff(places[part]) / step
        if np.abs(smooth - ordered[part]).max() > 0.3 * step or np.abs(widths - 1).max(initial=0) > 0.1:
            raise ValueError(
                "its channels are not evenly spaced near line "
                f"{lines[order[part[np.argmax(np.abs(smooth - ordered[part]))]]]}. Resample it, or save each part as "
                "a file of its own"
            )
        ordered[part] = smooth
    filled = np.full(places[-1] + 1, np.nan)
    filled[places] = values[order]
    if missing := filled.size - axis.size:
        header.doubts.append(f"its axis has gaps, whose {missing} channels are blank")
    direction = 1 if axis[0] < axis[-1] else -1
    return np.interp(np.arange(filled.size), places, ordered)[::direction], filled[::direction]


def _describe_axis(header: Header, label: str, settings: LineSettings, preamble: list[str]) -> None:
    unit = settings.spectral_unit or _unit_in(label, unit_of)
    if not (found := unit_of(unit)):
        raise ValueError(
            'the unit of its axis is not stated or not understood. Set `spectral_unit`, such as "km/s" or "MHz"'
        )
    stated = re.search("optical|radio|relativistic", label, re.IGNORECASE)
    kind = {"opt": "VOPT", "rel": "VELO-F2V"}.get(
        stated[0].lower()[:3] if stated and found[0] == "velocity" else "", _KINDS[found[0]]
    )
    if kind == "VRAD" and not (stated or settings.velocity_convention):
        header.doubts.append("its velocities are read as radio ones; `velocity_convention` overrides this")
    header.values |= {"CTYPE1": kind, "CUNIT1": unit, "SPECSYS": frame[1] if (frame := _FRAME.search(label)) else ""}
    for rest in filter(None, map(_REST.search, preamble)):
        if size := unit_of(rest[1] or rest[3] or ("Hz" if float(rest[2]) > 1e8 else "")):
            header.values["RESTFRQ"] = float(rest[2]) * size[1]
        else:
            header.doubts.append(
                f"its rest frequency of {rest[2]} has no unit, and is not used; `rest_frequency` gives one"
            )


def open_text_spectrum(path: Path, settings: LineSettings, workspace: Workspace) -> Image:
    """Raises ValueError with the cause and remedy."""
    wanted = "a velocity or frequency and an intensity"
    table, header = read_columns(path, read_text(path, LARGEST_SPECTRUM_MB, code_page="cp1252"), wanted), Header({})
    if len(table.values) < 2 or table.values.shape[1] < 3:
        raise ValueError(f"a spectrum needs three rows or more, each with {wanted}")
    x, y = _choose_columns(table, settings.columns, header)
    axis, values = table.values[x], table.values[y]
    if not np.isfinite(axis).all():
        raise ValueError(f"line {table.line_numbers[~np.isfinite(axis)][0]} has no place on the axis. Remove that row")
    if (values == _CLASS_BLANK).any():
        header.doubts.append(f"intensities of {_CLASS_BLANK:g}, which is CLASS's mark, are blank")
    _describe_axis(header, _label(table, x, "x[ _]?(?:label|unit)s?|cunit1"), settings, table.preamble)
    label = _label(table, y, "y[ _]?(?:label|unit)s?|bunit|units?")
    header.values["BUNIT"], header.unit_comment = _unit_in(label, parse_brightness), label
    axis, values = _on_even_axis(axis, np.where(values == _CLASS_BLANK, np.nan, values), table.line_numbers, header)
    return Image.copied(path, header, values, workspace)._replace(channels=axis)
