"""What the page asks of a result, as plain data."""

import base64
import math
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
from ..band_view import BandView
from ..pixels import PixelView, PixelViewer, describe_values
from ..viewer import first_pixel, open_viewer, view_of

_MOST_PIXELS, _TICKS, _MOST_PANELS = 600**2, 4, 6


def _packed(values: Array) -> str:
    return base64.b64encode(np.ascontiguousarray(values, "<f4").tobytes()).decode()


def _panel(label: str, axis: str, x: Array, data: Array, shaded: Array, parts: dict[str, Array]) -> dict[str, Any]:
    half = np.abs(np.gradient(x)) / 2
    spans = [sorted([x[start], x[stop - 1]]) + np.array([-half[start], half[stop - 1]]) for start, stop in runs(shaded)]
    return {
        "label": label,
        "axis": axis,
        # Single precision would not hold a frequency.
        "origin": float(x[0]),
        "x": _packed(x - x[0]),
        "data": _packed(data),
        "shaded": np.array(spans[:300]).tolist(),
        "parts": [[name, _packed(values)] for name, values in parts.items()],
    }


def _band_panels(view: BandView) -> list[dict[str, Any]]:
    return [
        _panel(
            "masked channels are shaded",
            "frequency (GHz)",
            band.frequency / 1e9,
            band.data,
            band.masked,
            dict(zip(view.species, band.models, strict=True)),
        )
        for band in view.bands
    ]


class Answers:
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

    def result(self) -> dict[str, Any]:
        counts, entries = (
            self.provenance.summary.get("flags", {}),
            {name: self.provenance.maps[name].entry for name in self.maps},
        )
        return {
            "title": self.provenance.title,
            "shape": self.sky.shape,
            "pixel": first_pixel(self.provenance),
            "maps": [
                {"name": name, "label": entry.label if entry else name, "unit": entry.unit if entry else ""}
                for name, entry in entries.items()
            ],
            "flags": [{"bit": bit, "meaning": text} for bit, text in FLAGS.items() if counts.get(str(bit), not counts)],
            "doubts": sum(REMEDIES),
        }

    def _positions(self, x: Array, y: Array) -> list[tuple[str, str]]:
        from astropy.coordinates import Angle

        is_equatorial, known = self.sky.cards["CTYPE1"].startswith("RA"), np.nan_to_num(self.wcs.all_pix2world(x, y, 0))
        digits = max(math.ceil(-math.log10(np.abs(self.sky.scale_matrix).max())), 0)
        if not is_equatorial:
            return [(f"{along % 360:.{digits + 4}f}", f"{up:.{digits + 4}f}") for along, up in known.T]
        along = Angle(known[0] % 360, "deg").to_string("hourangle", sep=":", precision=digits + 1, pad=True)
        return list(
            zip(
                along.tolist(),
                Angle(known[1], "deg").to_string(sep=":", precision=digits, alwayssign=True).tolist(),
                strict=True,
            )
        )

    def _axes(self, tile: Tile) -> list[dict[str, Any]]:
        """Labelled along the lower and the left edge."""
        x, y = (
            np.unique(np.rint(low + (high - 1 - low) * (np.arange(_TICKS) + 0.5) / _TICKS))
            for low, high in (tile[2:], tile[:2])
        )
        if not self.wcs:
            return [
                {"title": f"{name} (pixel)", "at": at.tolist(), "text": [f"{one:.0f}" for one in at]}
                for name, at in (("x", x), ("y", y))
            ]
        places = self._positions(x, np.full(x.size, tile.top)), self._positions(np.full(y.size, tile.left), y)
        return [
            {
                "title": self.sky.cards[f"CTYPE{axis + 1}"][:4].strip("-"),
                "at": at.tolist(),
                "text": [pair[axis] for pair in places[axis]],
            }
            for axis, at in enumerate((x, y))
        ]

    def image(self, name: str, tile: Tile) -> dict[str, Any]:
        """Every n-th pixel of a part of a map, and of its flags."""
        step = math.ceil(math.sqrt(tile.size / _MOST_PIXELS))
        view = {"rows": slice(tile.top, tile.bottom, step), "columns": slice(tile.left, tile.right, step)}
        marks = self.maps.get(FLAG_MAP.in_folder(self.provenance.maps[name].folder).name)
        values = self.maps[name].cut(**view).array()[0]
        known = values[np.isfinite(values)]
        return {
            "origin": [tile.left, tile.top],
            "step": step,
            "width": values.shape[1],
            "values": _packed(values),
            "flags": _packed(marks.cut(**view).array()[0] if marks else np.zeros(values.shape)),
            "range": np.percentile(known, [1, 99.5]).tolist() if known.size else [0, 1],
            "axes": self._axes(tile),
        }

    def pixel(self, x: int, y: int) -> dict[str, Any]:
        if self.viewer:
            view = view_of(self.stored, self.viewer, x, y, "")
        else:
            view = PixelView("", [], self.stored.values_at(x, y))
        panels = (
            _band_panels(view.bands)
            if view.bands
            else [
                _panel(
                    f"{own.label}; the window is shaded",
                    "radio velocity (km/s)",
                    own.velocity,
                    own.data,
                    own.window,
                    dict(own.components),
                )
                for own in view.spectra[:_MOST_PANELS]
            ]
        )
        bits, names = int(view.values.get("flags", 0)), (self.provenance.regions or {}).get("name")
        place = names[x] if names else " ".join(self._positions(np.array([x]), np.array([y]))[0]) if self.wcs else ""
        return {
            "pixel": [x, y],
            "place": place,
            "values": [row for row in describe_values(view.values) if row[0] != "flags"],
            "flags": [f"{bit}: {text}. {REMEDIES.get(bit, '')}" for bit, text in FLAGS.items() if bits & bit],
            "panels": panels,
        }
