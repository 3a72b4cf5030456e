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
        source.write((0, tile.top, tile.left), planes)

    def read(self, tile: Tile, rows: slice = EVERYTHING) -> Array:
        """Return a tile's values, of shape (row, pixel)."""
        return self.samples.tile(tile).cut(rows).planes()
