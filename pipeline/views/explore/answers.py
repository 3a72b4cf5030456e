"""Answer the page's questions about a result, as plain data for JSON."""

import base64
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ....kernels.jit import Array
from ...engine.samples import runs
from ...engine.tiles import Tile
from ...errors import InputError
from ...notes import log
from ...results.registry import FLAG_MAP, FLAGS, REMEDIES
from ...results.result import StoredResult
from ..pixel_values import describe_values
from ..pixels import PixelView, PixelViewer
from ..sky_axes import format_coordinates
from ..summary_figure import COLOUR_PERCENTILES
from ..viewer import first_pixel, open_viewer, view_of

Answer = dict[str, Any]

# A larger part of a map is sampled down to this.
_MOST_PIXELS = 600**2
_TICKS = 4
_MOST_SPECTRA = 6
_MOST_SHADED_SPANS = 300


def _to_base64(values: Array) -> str:
    """Return an array as the page decodes it: little-endian float32, in base64."""
    return base64.b64encode(np.ascontiguousarray(values, "<f4").tobytes()).decode()


def _spectrum_panel(
    label: str, axis_title: str, x: Array, data: Array, is_shaded: Array, model_parts: Mapping[str, Array]
) -> Answer:
    """Return one spectrum for the page. All arrays have shape (channel,), and `x` may rise or fall."""
    half_widths = np.abs(np.gradient(x)) / 2
    spans = []
    for start, stop in runs(is_shaded)[:_MOST_SHADED_SPANS]:
        low, high = sorted([x[start], x[stop - 1]])
        spans.append([float(low - half_widths[start]), float(high + half_widths[stop - 1])])
    return {
        "label": label,
        "axis": axis_title,
        # Single precision would not resolve a frequency, so x is sent as offsets from its first value.
        "origin": float(x[0]),
        "x": _to_base64(x - x[0]),
        "data": _to_base64(data),
        "shaded": spans,
        "parts": [[name, _to_base64(values)] for name, values in model_parts.items()],
    }


def _spectrum_panels(view: PixelView) -> list[Answer]:
    panels = []
    if view.bands:
        for band in view.bands.bands:
            models = dict(zip(view.bands.species, band.models, strict=True))
            label = "masked channels are shaded"
            panels.append(
                _spectrum_panel(label, "frequency (GHz)", band.frequency / 1e9, band.data, band.masked, models)
            )
    for name, velocity, data, window, components in view.spectra[:_MOST_SPECTRA]:
        label = f"{name}; the window is shaded"
        panels.append(_spectrum_panel(label, "radio velocity (km/s)", velocity, data, window, components))
    return panels


def _tick_pixels(start: int, stop: int) -> Array:
    """Return evenly spaced whole pixel coordinates in a range."""
    return np.unique(np.rint(start + (stop - 1 - start) * (np.arange(_TICKS) + 0.5) / _TICKS))


class Answers:
    """One result, kept open for the page's three questions: `result`, `image` and `pixel`."""

    def __init__(self, directory: Path) -> None:
        self.stored = StoredResult.open(directory)
        self.provenance = self.stored.provenance
        self.maps = self.stored.maps
        self.sky = self.provenance.sky
        self.wcs = self.sky.wcs
        self.viewer: PixelViewer | None = None
        try:
            self.viewer = open_viewer(self.stored)
        except InputError as error:
            log.warning("%s The page shows the maps and their values alone.", error)
        # The first view loads what all others need.
        self.pixel(*first_pixel(self.provenance))

    def result(self) -> Answer:
        """Return what the page needs in order to start: the title, the maps, and the flags that occur."""
        keys = {name: self.provenance.maps[name] for name in self.maps}
        counts = self.provenance.summary.get("flags")
        # Where the flags were not counted, any may occur.
        occurring = [bit for bit in FLAGS if not counts or counts.get(str(bit))]
        return {
            "title": self.provenance.title,
            "shape": self.sky.shape,
            "pixel": first_pixel(self.provenance),
            "maps": [{"name": name, "label": key.label, "unit": key.unit} for name, key in keys.items()],
            "flags": [{"bit": bit, "meaning": FLAGS[bit]} for bit in occurring],
            "doubts": sum(REMEDIES),  # the bits of all flags that need attention
        }

    def image(self, name: str, tile: Tile) -> Answer:
        """Return a part of a map and of its flags, with only every n-th pixel if it is large."""
        step = math.ceil(math.sqrt(tile.size / _MOST_PIXELS))
        rows = slice(tile.top, tile.bottom, step)
        columns = slice(tile.left, tile.right, step)
        values = self.maps[name].cut(rows=rows, columns=columns).array()[0]
        flag_map = self.maps.get(FLAG_MAP.in_folder(self.provenance.maps[name].folder).name)
        bits = flag_map.cut(rows=rows, columns=columns).array()[0] if flag_map else np.zeros(values.shape)
        finite = values[np.isfinite(values)]
        return {
            "origin": [tile.left, tile.top],
            "step": step,
            "width": values.shape[1],
            "values": _to_base64(values),
            "flags": _to_base64(bits),
            "range": np.percentile(finite, COLOUR_PERCENTILES).tolist() if finite.size else [0, 1],
            "axes": self._axes(tile),
        }

    def pixel(self, x: int, y: int) -> Answer:
        """Return a pixel's position, values, flags and spectra."""
        if self.viewer:
            view = view_of(self.stored, self.viewer, x, y, "")
        else:
            view = PixelView("", [], self.stored.values_at(x, y))
        bits = int(view.values.get("flags", 0))
        return {
            "pixel": [x, y],
            "place": self._describe_place(x, y),
            "values": [(label, text) for label, text in describe_values(view.values) if label != "flags"],
            "flags": [f"{bit}: {meaning}. {REMEDIES.get(bit, '')}" for bit, meaning in FLAGS.items() if bits & bit],
            "panels": _spectrum_panels(view),
        }

    def _describe_place(self, x: int, y: int) -> str:
        if self.provenance.regions:
            return self.provenance.regions["name"][x]
        if not self.wcs:
            return ""
        longitudes, latitudes = format_coordinates(self.sky, np.array([x]), np.array([y]))
        return f"{longitudes[0]} {latitudes[0]}"

    def _axes(self, tile: Tile) -> list[Answer]:
        """Return the title and the ticks of the x and the y axis, labelled along the lower and the left edge."""
        x = _tick_pixels(tile.left, tile.right)
        y = _tick_pixels(tile.top, tile.bottom)
        if self.wcs:
            x_title, y_title = (self.sky.cards[card][:4].strip("-") for card in ("CTYPE1", "CTYPE2"))
            x_labels, _ = format_coordinates(self.sky, x, np.full(x.size, tile.top))
            _, y_labels = format_coordinates(self.sky, np.full(y.size, tile.left), y)
        else:
            x_title = "x (pixel)"
            y_title = "y (pixel)"
            x_labels = [f"{tick:.0f}" for tick in x]
            y_labels = [f"{tick:.0f}" for tick in y]
        return [
            {"title": x_title, "at": x.tolist(), "text": x_labels},
            {"title": y_title, "at": y.tolist(), "text": y_labels},
        ]
