"""A few numbers for each pixel, which one pass over a cube leaves for the next."""

from dataclasses import dataclass
from typing import Any

from ...kernels.jit import Array
from .samples import EVERYTHING, Samples
from .sources import ArraySource, FileSource
from .tiles import Tile


@dataclass(frozen=True, eq=False)
class PixelTable:
    """Rows of float32 values for each pixel, in memory or in a scratch file. Rows that were never written are 0."""

    samples: Samples  # (row, y, x)

    @property
    def layout(self) -> dict[str, Any]:
        return {"planes": self.samples.shape[0], "shape": list(self.samples.shape[1:])}

    def write(self, tile: Tile, values: Array) -> None:
        """Store a tile's first rows, from values of shape (row, pixel) or (row, y, x)."""
        source = self.samples.source
        planes = values.reshape(-1, *tile.shape)
        if isinstance(source, ArraySource):
            source.array[: len(planes), tile.rows, tile.columns] = planes
            return
        assert isinstance(source, FileSource)
        # A file is written in unbroken stretches: the whole tile if it spans the map, and otherwise row by row.
        spans_the_map = tile.shape[1] == source.shape[2]
        height = tile.shape[0] if spans_the_map else 1
        for y in range(0, tile.shape[0], height):
            source.write((0, tile.top + y, tile.left), planes[:, y : y + height])

    def read(self, tile: Tile, rows: slice = EVERYTHING) -> Array:
        """Return a tile's values, of shape (row, pixel)."""
        return self.samples.tile(tile).cut(rows).planes()
