"""Draw one pixel's whole bands with each species' model, and its brightest lines close up. Lengths are in inches."""

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics.radiative import radio_velocity
from ..engine.samples import runs
from .band_view import Band, BandView, CloseUp
from .canvas import PAGE_WIDTH, Canvas, open_canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROW_HEIGHT = 2.1
_CLOSE_UP_COLUMNS = 4
_MOST_LEGEND_COLUMNS = 8
# A row has at most this many channels, unless the bands would then need more than the usual number of rows.
_ROW_CHANNELS = 2500
_USUAL_ROWS = 8
# Each gap starts a further row, up to this many.
_MOST_ROWS = 32
# A row goes on for this many channels into a gap, and so bridges a gap of twice as many.
_GAP_MARGIN_CHANNELS = 16
# A model is hidden where it is below this fraction of the highest, so that the colours do not cover each other.
_FAINTEST_MODEL = 0.003
# A close-up reaches this many dispersions, plus this many channels, to each side of its line.
_CLOSE_UP_SIGMAS = 10
_CLOSE_UP_CHANNELS = 3


class _Row(NamedTuple):
    band: Band
    channels: slice


def _draw_channels(axes: "Axes", band_axis: Array, band: Band, channels: slice, species: Sequence[str]) -> None:
    """Draw some channels of a band. `band_axis`, of shape (channel,), has the x of all of its channels."""
    x = band_axis[channels]
    models = band.models[:, channels]
    for start, stop in runs(band.masked[channels]):
        axes.axvspan(x[start], x[min(stop, x.size - 1)], color="0.9", linewidth=0)
    axes.plot(x, band.data[channels], drawstyle="steps-mid", color="0.2", linewidth=0.5)

    total_model = np.nan_to_num(models).sum(axis=0)
    height = max(np.abs(total_model).max(), 4 * band.noise)
    for index, (name, model) in enumerate(zip(species, models, strict=True)):
        visible = np.where(np.abs(model) > _FAINTEST_MODEL * height, model, np.nan)
        # The first species is red. The space keeps a name that starts with "_" in the legend.
        axes.plot(x, visible, color=f"C{(index + 3) % 10}", linewidth=1.1, label=f" {name}")
    # A bright unmodelled line must not flatten those that were fitted.
    low, high = axes.get_ylim()
    axes.set(xlim=(x.min(), x.max()), ylim=(max(low, -2 * height), min(high, 2 * height)), ylabel="T (K)")


def _fitted_stretches(band: Band) -> list[tuple[int, int]]:
    """Return the (start, stop) of each run of channels that have data and a model, with short gaps bridged."""
    is_fitted = np.isfinite(band.data + band.models[0])
    margin = _GAP_MARGIN_CHANNELS
    fitted_nearby = np.convolve(is_fitted, np.ones(2 * margin + 1))[margin:-margin]
    return runs(fitted_nearby > 0)


def _split_into_rows(bands: Sequence[Band]) -> list[_Row]:
    """Return the rows of the figure, in order of frequency."""
    stretches = [(band, start, stop) for band in bands for start, stop in _fitted_stretches(band)]
    channel_count = sum(stop - start for _, start, stop in stretches)
    longest_row = max(_ROW_CHANNELS, channel_count / _USUAL_ROWS)
    rows = []
    for band, start, stop in stretches:
        row_count = math.ceil((stop - start) / longest_row)
        edges = np.linspace(start, stop, row_count + 1).astype(int)
        rows += [_Row(band, slice(first, last)) for first, last in itertools.pairwise(edges)]
    rows.sort(key=lambda row: row.band.frequency[row.channels.start])
    return rows[:_MOST_ROWS]


def _draw_rows(canvas: Canvas, rows: Sequence[_Row], species: Sequence[str]) -> None:
    for index, (band, channels) in enumerate(rows):
        axes = canvas.add_axes(0.7, 0.35 + index * _ROW_HEIGHT, PAGE_WIDTH - 0.9, _ROW_HEIGHT - 0.55)
        _draw_channels(axes, band.frequency / 1e9, band, channels, species)
        axes.set(xlabel="frequency (GHz)")
        if index == 0:
            columns = min(len(species), _MOST_LEGEND_COLUMNS)
            axes.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=columns, frameon=False)


def _draw_close_up(axes: "Axes", view: BandView, close_up: CloseUp) -> None:
    band = view.bands[close_up.band]
    velocity = radio_velocity(band.frequency, close_up.rest_frequency)
    channel_width = abs(velocity[1] - velocity[0])
    reach = _CLOSE_UP_SIGMAS * close_up.sigma + _CLOSE_UP_CHANNELS * channel_width
    nearby = np.flatnonzero(np.abs(velocity - close_up.velocity) < reach)
    _draw_channels(axes, velocity, band, slice(nearby[0], nearby[-1] + 1), view.species)
    axes.set(xlabel="radio velocity (km/s)")
    axes.set_title(close_up.label, size=8.5, pad=3)


def band_figure(view: BandView, title: str) -> bytes:
    """Return a PNG of the bands in rows, with the close-ups below them."""
    rows = _split_into_rows(view.bands)
    row_count = len(rows) + math.ceil(len(view.close_ups) / _CLOSE_UP_COLUMNS)
    heading = "Masked channels are grey."
    if title:
        heading = f"{title}. {heading}"
    with open_canvas(0.3 + _ROW_HEIGHT * row_count) as canvas:
        canvas.add_text(0.7, 0.25, heading, size=10)
        _draw_rows(canvas, rows, view.species)
        for index, close_up in enumerate(view.close_ups):
            row, column = divmod(index, _CLOSE_UP_COLUMNS)
            left = 0.7 + column * (PAGE_WIDTH - 0.2) / _CLOSE_UP_COLUMNS
            top = 0.45 + (len(rows) + row) * _ROW_HEIGHT
            _draw_close_up(canvas.add_axes(left, top, 2.55, _ROW_HEIGHT - 0.7), view, close_up)
        return canvas.to_png()
