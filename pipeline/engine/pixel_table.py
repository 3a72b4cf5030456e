"""A few numbers for each pixel, which one pass over a cube leaves for the next."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...kernels.jit import Array
from .samples import EVERYTHING, Samples
from .sources import ArraySource, FileSource
from .tiles import Tile
from .workspace import Workspace


@dataclass(frozen=True, eq=False)
class PixelTable:
    """Rows that were never written are 0."""

    samples: Samples  # (row, y, x)

    @classmethod
    def create(cls, rows: int, sky: tuple[int, int], workspace: Workspace) -> "PixelTable":
        """In a scratch file; or in memory, for tasks to carry, if they need no other scratch file."""
        shape = (rows, *sky)
        if not workspace.needs_shared_files:
            return cls(Samples.in_memory(np.zeros(shape, np.float32)))
        return cls(Samples.of(FileSource.native(workspace.scratch_file(4 * rows * sky[0] * sky[1]), shape), shape))

    @property
    def layout(self) -> dict[str, Any]:
        return {"planes": self.samples.shape[0], "shape": list(self.samples.shape[1:])}

    def write(self, tile: Tile, values: Array) -> None:
        """The first rows, from values (row, pixel)."""
        source, planes = self.samples.source, values.reshape(-1, *tile.shape)
        if isinstance(source, ArraySource):
            source.array[: len(planes), tile.rows, tile.columns] = planes
            return
        assert isinstance(source, FileSource)
        height = tile.shape[0] if tile.shape[1] == source.shape[2] else 1
        for y in range(0, tile.shape[0], height):
            source.write((0, tile.top + y, tile.left), planes[:, y : y + height])

    def read(self, tile: Tile, rows: slice = EVERYTHING) -> Array:
        """(row, pixel) float32."""
        return self.samples.tile(tile).cut(rows).planes()
