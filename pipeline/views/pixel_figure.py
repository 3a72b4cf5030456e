"""Draw the spectra, rotation diagrams and values of single pixels. Lengths are in inches."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..engine.samples import runs
from .band_figure import band_figure
from .canvas import PAGE_WIDTH, Canvas, open_canvas, typeset_units
from .pixel_values import describe_values
from .pixels import Diagram, PixelView, Spectrum

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ROW_HEIGHT = 2.4
# The column of text at the right of each row.
_VALUES_WIDTH = 3
_VALUES_CHARACTERS = 44
# The panels in a row, where each pixel has one row and where one pixel has as many as it needs.
_PANELS_OF_A_PIXEL = 2
_PANELS_FOR_EVERY_LINE = 3

_DATA_COLOUR = "0.15"
_MODEL_COLOUR = "#d1342f"
_WINDOW_COLOUR = "#dcebf7"
# A line that is fainter than the first, in sigma, is drawn as an upper limit at the second.
_DETECTED_SIGMAS = 2
_LIMIT_SIGMAS = 3


def _draw_spectrum(axes: "Axes", spectrum: Spectrum) -> None:
    velocity = spectrum.velocity
    half_widths = np.gradient(velocity) / 2
    for start, stop in runs(spectrum.window):
        low = velocity[start] - half_widths[start]
        high = velocity[stop - 1] + half_widths[stop - 1]
        axes.axvspan(low, high, color=_WINDOW_COLOUR, linewidth=0)
    axes.axhline(0, color="0.6", linewidth=0.6)
    axes.plot(velocity, spectrum.data, drawstyle="steps-mid", color=_DATA_COLOUR, linewidth=0.7)
    if spectrum.model is not None:
        axes.plot(velocity, spectrum.model, color=_MODEL_COLOUR, linewidth=1.0)
    if len(spectrum.components) > 1:
        for component in spectrum.components.values():
            axes.plot(velocity, component, "--", linewidth=0.8)
    axes.set(xlim=velocity[[0, -1]], xlabel="radio velocity (km/s)", ylabel="T (K)")
    axes.locator_params(nbins=5)
    axes.text(0.02, 0.96, spectrum.label, transform=axes.transAxes, va="top")


def _draw_diagram(axes: "Axes", diagram: Diagram) -> None:
    energy, column, error, model = diagram
    # A line with no error counts as detected.
    is_limit = column < _DETECTED_SIGMAS * error
    is_detected = ~is_limit
    log_error = np.nan_to_num(error / column)
    upper_limit = np.maximum(column, 0) + _LIMIT_SIGMAS * error
    axes.plot(energy, np.log(model), color=_MODEL_COLOUR, linewidth=1.0)
    axes.errorbar(
        energy[is_detected],
        np.log(column[is_detected]),
        log_error[is_detected],
        fmt="o",
        color=_DATA_COLOUR,
        markersize=4,
    )
    axes.plot(energy[is_limit], np.log(upper_limit[is_limit]), "v", color="0.5")
    axes.set(xlabel="E_u (K)", ylabel="ln(N_u/g_u), corrected")


def _room_for_spectra(view: PixelView, most_panels: int) -> int:
    return most_panels - 1 if view.diagram else most_panels


def draw_spectrum_row(canvas: Canvas, top: float, width: float, view: PixelView, most_panels: int) -> None:
    """Draw a view's title, its first spectra, and its rotation diagram if it has one."""
    panels: list[Spectrum | Diagram] = list(view.spectra[: _room_for_spectra(view, most_panels)])
    if view.diagram:
        panels.append(view.diagram)
    canvas.add_text(0.7, top + 0.22, view.title, size=10)
    for index, panel in enumerate(panels):
        pitch = width / len(panels)
        axes = canvas.add_axes(0.7 + index * pitch, top + 0.3, pitch - 0.85, ROW_HEIGHT - 0.8)
        if isinstance(panel, Diagram):
            _draw_diagram(axes, panel)
        else:
            _draw_spectrum(axes, panel)


def _values_text(values: Mapping[str, float]) -> str:
    lines = []
    for label, text in describe_values(values):
        typeset = typeset_units(text).replace("+-", "±")
        lines += textwrap.wrap(f"{label}: {typeset}", _VALUES_CHARACTERS)
    return "\n".join(lines)


def _spread_over_rows(view: PixelView) -> list[PixelView]:
    """Return the view, and after it one for each further row that its spectra need."""
    further = view.spectra[_room_for_spectra(view, _PANELS_FOR_EVERY_LINE) :]
    starts = range(0, len(further), _PANELS_FOR_EVERY_LINE)
    return [view, *(PixelView("", further[start : start + _PANELS_FOR_EVERY_LINE], {}) for start in starts)]


def _spectra_figure(rows: Sequence[PixelView], most_panels: int) -> bytes:
    spectra_width = PAGE_WIDTH - _VALUES_WIDTH
    with open_canvas(ROW_HEIGHT * len(rows)) as canvas:
        for index, view in enumerate(rows):
            top = index * ROW_HEIGHT
            draw_spectrum_row(canvas, top, spectra_width, view, most_panels)
            canvas.add_text(spectra_width, top + 0.3, _values_text(view.values), va="top", size=8.5)
        return canvas.to_png()


def pixel_figure(views: Sequence[PixelView], every_line: bool) -> bytes | None:
    """Return a PNG with a row for each pixel: its spectra with the model, and its values. None if it would be empty.

    With `every_line`, and for whole bands, it shows only the first pixel, but all of its spectra.
    """
    if not views:
        return None
    first = views[0]
    if first.bands:
        return band_figure(first.bands, first.title)
    if not any(view.spectra or view.diagram for view in views):
        return None
    if every_line:
        return _spectra_figure(_spread_over_rows(first), _PANELS_FOR_EVERY_LINE)
    return _spectra_figure(views, _PANELS_OF_A_PIXEL)
