"""One FITS file for each map, filled tile by tile, so that no whole map need be in memory."""

import copy
import functools
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ...kernels.jit import Array
from ..engine.samples import EVERYTHING, Samples
from ..engine.sources import FileSource
from ..engine.tiles import Tile
from .provenance import Record, subject_of
from .registry import FLAGS, describe, line_of
from .subfolders import record_of_species

_BLOCK = 2880


@functools.lru_cache(maxsize=1024, typed=True)
def _card_image(key: str, value: Any, comment: str = "") -> str:
    from astropy.io.fits import Card

    return str(Card(key, value, comment).image)


def card_images(cards: Iterable[Any]) -> str:
    """Header text for (keyword, value, comment). What is not printable ASCII is written as an escape."""
    images = []
    for key, value, *comment in cards:
        if isinstance(value, str):
            value = "".join(c if " " <= c <= "~" else c.encode("unicode_escape").decode() for c in value)
            comment = comment if len(value) + len("".join(comment)) < 58 else []
        if isinstance(value, float):
            # astropy would round to 16 digits, which moves coordinates.
            images.append(
                f"{key:8}= {repr(float(value)).upper():>20}{' / ' + comment[0] if any(comment) else ''}"[:80].ljust(80)
            )
        elif isinstance(value, int) and not comment:
            images.append(f"{key:8}= {'T' if value is True else value:>20}".ljust(80))
        else:
            images.append(_card_image(key, value, *comment))
    return "".join(images)


def header_bytes(bitpix: int, shape: tuple[int, ...], text: str, first: tuple[str, Any] = ("SIMPLE", True)) -> bytes:
    sizes = [
        ("BITPIX", bitpix),
        ("NAXIS", len(shape)),
        *((f"NAXIS{axis}", size) for axis, size in enumerate(shape[::-1], 1)),
    ]
    text = card_images([first, *sizes]) + text + "END".ljust(80)
    return text.ljust(math.ceil(len(text) / _BLOCK) * _BLOCK).encode("ascii")


def create_image(path: Path, shape: tuple[int, ...], dtype: str, text: str) -> FileSource:
    """An empty image with these further cards."""
    size = np.dtype(dtype).itemsize
    header = header_bytes(8 * size * (-1 if "f" in dtype else 1), shape, text)
    with path.open("wb") as file:
        file.write(header)
        file.truncate(len(header) + math.ceil(size * math.prod(shape) / _BLOCK) * _BLOCK)
    planes, rows, columns = (1, *shape)[-3:]
    return FileSource(path, len(header), dtype, (planes, rows, columns), (rows * columns, columns, 1))


def beam_cards(beam: Any) -> list[tuple[str, float]]:
    return [("BMAJ", beam[0] / 3600), ("BMIN", beam[1] / 3600), ("BPA", float(beam[2]))] if beam else []


def velocity_cards(first: float, step: float) -> list[tuple[str, Any]]:
    """A third axis of radio velocity, from km/s."""
    return [("CTYPE3", "VRAD"), ("CUNIT3", "m/s"), ("CRPIX3", 1.0), ("CRVAL3", first * 1e3), ("CDELT3", step * 1e3)]


def _own_cards(name: str, record: Record) -> list[Any]:
    cards: list[Any] = []
    entry, kind = describe(name), name.rpartition("/")[2]
    if entry:
        cards += [("BUNIT", entry.unit), ("BTYPE", kind), ("COMMENT", entry.description.replace("`", ""))]
    if kind == "flags":
        cards += [("COMMENT", f"{bit}: {text}") for bit, text in FLAGS.items()]
    if cube := record["cubes"].get(name):
        first, last = cube["velocity_kms"][:: -1 if cube["descends"] else 1]
        cards += (
            []
            if record["wcs"]
            else [
                (f"{key}{axis}", value)
                for axis in (1, 2)
                for key, value in (("CTYPE", "PIXEL"), ("CRPIX", 1.0), ("CRVAL", 0.0), ("CDELT", 1.0))
            ]
        )
        cards += velocity_cards(first, (last - first) / (cube["channels"] - 1))
    return [*cards, *zip(("SPECIES", "TRANSIT"), subject_of(record, name), strict=True)]


def _line_cards(line: dict[str, Any]) -> list[Any]:
    window = ", ".join(f"{low:g} to {high:g}" for low, high in line["window_kms"] or ())
    return [
        ("HFGROUP", line["group"], "hyperfine group in the window"),
        ("RESTFRQ", line["reference_frequency_hz"] / (1 + line.get("redshift", 0)), "[Hz] to which velocities refer"),
        *([("WINDOW", window, "[km/s]")] if window else []),
    ]


class MapFiles:
    """The files of a record's maps and cubes. A stack has the maps first, then the cubes' channels."""

    def __init__(self, folder: Path, record: Record) -> None:
        self.record, shape = record, tuple(record["shape"])
        sky = card_images([*record["wcs"].items(), *beam_cards(record["beam_arcsec"]), ("LONGSTRN", "OGIP 1.0")])
        lines = [card_images(_line_cards(line)) for line in record["lines"]]
        origin = [
            ("ORIGIN", f"coldens {record['versions']['coldens']}"),
            ("COLDFMT", record["format_version"], "output format"),
        ]
        # Sorted, since a repeat may open the files in another order.
        history = [("HISTORY", text) for text in sorted(record["assumptions"])]
        shared = card_images([*record["cards"], *origin, *history])
        self.sources = {}
        for name in (*record["maps"], *record["cubes"]):
            text = card_images(_own_cards(name, record)) + sky + lines[min(line_of(name), len(lines) - 1)] + shared
            own = (record["cubes"][name]["channels"], *shape) if name in record["cubes"] else shape
            (folder / name).parent.mkdir(exist_ok=True)
            dtype = ">i2" if name.endswith("flags") and describe(name) else "u1" if name.startswith("mask") else ">f4"
            self.sources[name] = create_image(folder / f"{name}.fits", own, dtype, text)

    def of_species(self, folder: str) -> "MapFiles":
        """Those in a further species' folder, under their plain names."""
        part = copy.copy(self)
        part.record = record_of_species(self.record, folder)
        part.sources = {
            name: self.sources[f"{folder}/{name}"] for name in (*part.record["maps"], *part.record["cubes"])
        }
        return part

    @property
    def layout(self) -> dict[str, Any]:
        return {"planes": list(self.sources), "shape": self.record["shape"]}

    def _order(self, name: str) -> slice:
        """Cubes keep the channel order of their input."""
        return slice(None, None, -1 if self.record["cubes"].get(name, {}).get("descends") else 1)

    def write(self, tile: Tile, stack: Array) -> None:
        start = 0
        for name, source in self.sources.items():
            source.write((0, tile.top, tile.left), stack[start : start + source.shape[0]][self._order(name)])
            start += source.shape[0]

    def read(self, tile: Tile) -> Array:
        parts = [
            source.read(EVERYTHING, tile.rows, tile.columns)[self._order(name)] for name, source in self.sources.items()
        ]
        return np.concatenate(parts, dtype=np.float32)

    @property
    def maps(self) -> dict[str, Samples]:
        return {name: Samples.of(self.sources[name], self.sources[name].shape) for name in self.record["maps"]}

    def image(self, name: str, rows: slice = EVERYTHING, columns: slice = EVERYTHING) -> Array:
        return self.sources[name].read(EVERYTHING, rows, columns)[0].astype(np.int16 if name == "flags" else np.float32)
