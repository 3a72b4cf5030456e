"""Writing a result's maps and cubes, one FITS file for each, tile by tile so that none need be whole in memory."""

from pathlib import Path
from typing import Any

import numpy as np

from ...kernels.jit import Array
from ..engine.samples import EVERYTHING, Samples
from ..engine.sources import FileSource
from ..engine.tiles import Tile
from .fits_images import beam_cards, card_images, create_image, velocity_cards
from .provenance import CubeLayout, LineRecord, Provenance
from .registry import FLAG_MAP, FLAGS, MapKey
from .result import StoredResult

Cards = list[tuple[Any, ...]]


def _quantity_cards(key: MapKey) -> Cards:
    cards: Cards = []
    if key.entry:
        cards += [("BUNIT", key.unit), ("BTYPE", key.stem), ("COMMENT", key.entry.description.replace("`", ""))]
    if key.in_folder("") == FLAG_MAP:
        cards += [("COMMENT", f"{bit}: {text}") for bit, text in FLAGS.items()]
    return cards


def _cube_cards(cube: CubeLayout, has_wcs: bool) -> Cards:
    cards: Cards = []
    if not has_wcs:
        # Readers take a third axis only if the first two are described.
        for axis in (1, 2):
            cards += [(f"CTYPE{axis}", "PIXEL"), (f"CRPIX{axis}", 1.0), (f"CRVAL{axis}", 0.0), (f"CDELT{axis}", 1.0)]
    first, last = reversed(cube.velocity_kms) if cube.descends else cube.velocity_kms
    return [*cards, *velocity_cards(first, (last - first) / (cube.channels - 1))]


def _line_cards(line: LineRecord) -> Cards:
    cards: Cards = [
        ("HFGROUP", line.group, "hyperfine group in the window"),
        ("RESTFRQ", line.reference_frequency_hz / (1 + line.redshift), "[Hz] to which velocities refer"),
    ]
    if line.window_kms:
        cards.append(("WINDOW", ", ".join(f"{low:g} to {high:g}" for low, high in line.window_kms), "[km/s]"))
    return cards


def _run_cards(provenance: Provenance) -> Cards:
    # Sorted, since a repeat may open the files in another order.
    history = [("HISTORY", text) for text in sorted(provenance.assumptions)]
    return [
        *provenance.cards,
        ("ORIGIN", f"coldens {provenance.versions['coldens']}"),
        ("COLDFMT", provenance.format_version, "output format"),
        *history,
    ]


def _headers(provenance: Provenance) -> dict[str, str]:
    """Return the header text of each map and cube, by name."""
    sky_text = card_images([*provenance.wcs.items(), *beam_cards(provenance.beam_arcsec), ("LONGSTRN", "OGIP 1.0")])
    line_texts = [card_images(_line_cards(line)) for line in provenance.lines]
    run_text = card_images(_run_cards(provenance))
    headers = {}
    for name, key in provenance.keys.items():
        cards = _quantity_cards(key)
        if name in provenance.cubes:
            cards += _cube_cards(provenance.cubes[name], bool(provenance.wcs))
        species, transition = provenance.subject(key)
        cards += [("SPECIES", species), ("TRANSIT", transition)]
        headers[name] = card_images(cards) + sky_text + line_texts[provenance.line_index(key)] + run_text
    return headers


class MapFiles:
    """The new FITS files of a provenance's maps and cubes.

    They are filled from stacks (plane, y, x), which have the maps first, and then each cube's channels in order
    of rising velocity.
    """

    def __init__(self, folder: Path, provenance: Provenance) -> None:
        self.folder = folder
        self.provenance = provenance
        self.sources: dict[str, FileSource] = {}
        headers = _headers(provenance)
        for name, key in provenance.keys.items():
            cube = provenance.cubes.get(name)
            shape = (cube.channels, *provenance.shape) if cube else provenance.shape
            path = folder / key.file_name
            path.parent.mkdir(exist_ok=True)
            self.sources[name] = create_image(path, shape, key.dtype, headers[name])

    @property
    def layout(self) -> dict[str, Any]:
        """What checkpoints must agree on in order to be of these files."""
        return {"planes": list(self.sources), "shape": list(self.provenance.shape)}

    def write(self, tile: Tile, stack: Array) -> None:
        """Store a tile's stack."""
        start = 0
        for name, source in self.sources.items():
            stop = start + source.shape[0]
            source.write((0, tile.top, tile.left), stack[start:stop][self._channel_order(name)])
            start = stop

    def read(self, tile: Tile) -> Array:
        """Return a tile's stack as float32."""
        parts = [
            source.read(EVERYTHING, tile.rows, tile.columns)[self._channel_order(name)]
            for name, source in self.sources.items()
        ]
        return np.concatenate(parts, dtype=np.float32)

    def as_result(self) -> StoredResult:
        """Return a reader of the files, which need not parse their headers."""
        opened = {name: Samples.of(source, source.shape) for name, source in self.sources.items()}
        return StoredResult(self.folder, self.provenance, opened)

    def _channel_order(self, name: str) -> slice:
        """Return the slice between a stack's channels and a file's, which keeps the order of its input."""
        cube = self.provenance.cubes.get(name)
        return slice(None, None, -1) if cube and cube.descends else EVERYTHING
