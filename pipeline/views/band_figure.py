"""The figure of one pixel's whole bands."""

import io
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics.radiative import radio_velocity
from ..engine.samples import runs
from .band_view import Band, BandView
from .figures import box, drawing, pixel_figure
from .pixels import PixelView

_WIDTH, _ROW_INCHES, _COLUMNS, _MOST_ROWS, _ROW_CHANNELS = 13.2, 2.1, 4, 8, 2500


def _draw(axes: Any, x: Array, band: Band, part: slice, species: Sequence[str]) -> None:
    x, data, models = x[part], band.data[part], band.models[:, part]
    for start, stop in runs(band.masked[part]):
        axes.axvspan(x[start], x[min(stop, x.size - 1)], color="0.9", linewidth=0)
    axes.plot(x, data, drawstyle="steps-mid", color="0.2", linewidth=0.5)
    top = max(np.nanmax(np.abs(np.nan_to_num(models).sum(axis=0))), 4 * band.noise)
    for index, (name, model) in enumerate(zip(species, models, strict=True)):
        shown = np.where(np.abs(model) > 0.003 * top, model, np.nan)
        axes.plot(x, shown, color=f"C{(index + 3) % 10}", linewidth=1.1, label=f" {name}")
    # A bright intruder must not flatten the lines that were fitted.
    low, high = axes.get_ylim()
    axes.set(xlim=(x.min(), x.max()), ylim=(max(low, -2 * top), min(high, 2 * top)), ylabel="T (K)")


def _rows(view: BandView) -> list[tuple[Band, slice]]:
    """Each band between its gaps, in as many rows as its channels need and the page has room for."""
    stretches = [
        (band, start, stop)
        for band in view.bands
        for start, stop in runs(np.convolve(np.isfinite(band.data + band.models[0]), np.ones(33))[16:-16] > 0)
    ]
    longest = max(_ROW_CHANNELS, sum(stop - start for _, start, stop in stretches) / _MOST_ROWS)
    rows = []
    for band, start, stop in stretches:
        edges = np.linspace(start, stop, math.ceil((stop - start) / longest) + 1).astype(int)
        rows += [(band, slice(first, last)) for first, last in itertools.pairwise(edges)]
    return sorted(rows, key=lambda row: row[0].frequency[row[1].start])[: 4 * _MOST_ROWS]


def band_figure(view: BandView, title: str) -> bytes:
    image, rows = io.BytesIO(), _rows(view)
    with drawing(_WIDTH, 0.3 + _ROW_INCHES * (len(rows) + math.ceil(len(view.panels) / _COLUMNS)), image) as figure:
        figure.text(*box(figure, 0.7, 0.25, 0, 0)[:2], f"{title} Masked channels are grey.".strip(), size=10)
        for index, (band, part) in enumerate(rows):
            axes = figure.add_axes(box(figure, 0.7, 0.35 + index * _ROW_INCHES, _WIDTH - 0.9, _ROW_INCHES - 0.55))
            _draw(axes, band.frequency / 1e9, band, part, view.species)
            axes.set(xlabel="frequency (GHz)")
            if not index:
                axes.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=min(len(view.species), 8), frameon=False)
        for index, panel in enumerate(view.panels):
            left, top = (
                0.7 + index % _COLUMNS * (_WIDTH - 0.2) / _COLUMNS,
                0.45 + (len(rows) + index // _COLUMNS) * _ROW_INCHES,
            )
            axes, band = figure.add_axes(box(figure, left, top, 2.55, _ROW_INCHES - 0.7)), view.bands[panel.band]
            velocity = radio_velocity(band.frequency, panel.rest_frequency)
            near = np.flatnonzero(
                np.abs(velocity - panel.velocity) < 10 * panel.sigma + 3 * abs(velocity[1] - velocity[0])
            )
            _draw(axes, velocity, band, slice(near[0], near[-1] + 1), view.species)
            axes.set(xlabel="radio velocity (km/s)")
            axes.set_title(panel.label, size=8.5, pad=3)
    return image.getvalue()


def pixel_picture(views: Sequence[PixelView], every_line: bool) -> bytes | None:
    """Whole bands are shown for the first pixel alone. None if there is nothing to draw."""
    if views and views[0].bands:
        return band_figure(views[0].bands, f"{views[0].title}." * bool(views[0].title))
    return pixel_figure(views, every_line) if any(view.spectra or view.diagram for view in views) else None
