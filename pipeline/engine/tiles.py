"""The pieces into which a cube is cut, so that each fits in memory and can go to another worker."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# The most pixels in a tile. With this many, setting up each read takes little of the time.
MOST_PIXELS = 1 << 17


class Tile(NamedTuple):
    """A rectangle of pixels, with all their channels. The ends, `bottom` and `right`, are exclusive."""

    top: int
    bottom: int
    left: int
    right: int

    @classmethod
    def whole(cls, shape: tuple[int, ...]) -> "Tile":
        """Return the tile that covers a map of this shape (y, x)."""
        return cls(0, shape[0], 0, shape[1])

    @property
    def rows(self) -> slice:
        return slice(self.top, self.bottom)

    @property
    def columns(self) -> slice:
        return slice(self.left, self.right)

    @property
    def slices(self) -> tuple[slice, slice, slice]:
        """Its place in an array of shape (plane, y, x)."""
        return slice(None), self.rows, self.columns

    @property
    def shape(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def grown(self, margin: int, shape: tuple[int, ...]) -> "Tile":
        """Return the tile with a margin of pixels on each side, as far as a map of this shape (y, x) has them."""
        return Tile(
            top=max(self.top - margin, 0),
            bottom=min(self.bottom + margin, shape[0]),
            left=max(self.left - margin, 0),
            right=min(self.right + margin, shape[1]),
        )

    def within(self, outer: "Tile") -> "Tile":
        """Return the tile's place in a larger one."""
        return Tile(self.top - outer.top, self.bottom - outer.top, self.left - outer.left, self.right - outer.left)


class ChannelRange(NamedTuple):
    """Consecutive channels, with all their pixels. Smoothing and reprojection need whole planes, not spectra."""

    start: int
    stop: int

    @property
    def slices(self) -> tuple[slice, slice, slice]:
        """Its place in an array of shape (channel, y, x)."""
        return slice(self.start, self.stop), slice(None), slice(None)


Piece = Tile | ChannelRange


def even_pieces(length: int, longest: int) -> list[tuple[int, int]]:
    """Return (start, stop) of the fewest near-equal parts of a range that are no longer than `longest`."""
    count = math.ceil(length / max(longest, 1))
    return [(length * index // count, length * (index + 1) // count) for index in range(count)]


def tile_grid(shape: tuple[int, int], height: int, width: int) -> list[Tile]:
    """Return near-equal tiles of at most this height and width that cover a map, row by row."""
    row_ranges = even_pieces(shape[0], height)
    column_ranges = even_pieces(shape[1], width)
    return [Tile(*rows, *columns) for rows in row_ranges for columns in column_ranges]


def not_covered(tiles: Sequence[Tile], done: Sequence[Tile]) -> list[Tile]:
    """Return the tiles that have a pixel outside all of `done`, which may be cut differently and may overlap."""
    if not done:
        return list(tiles)
    # All edges together cut the map into cells, each of which lies wholly inside or outside any tile.
    row_edges = sorted({edge for tile in (*tiles, *done) for edge in (tile.top, tile.bottom)})
    column_edges = sorted({edge for tile in (*tiles, *done) for edge in (tile.left, tile.right)})

    def cells(tile: Tile) -> tuple[slice, slice]:
        rows = slice(bisect_left(row_edges, tile.top), bisect_left(row_edges, tile.bottom))
        columns = slice(bisect_left(column_edges, tile.left), bisect_left(column_edges, tile.right))
        return rows, columns

    is_done = np.zeros((len(row_edges), len(column_edges)), bool)
    for tile in done:
        is_done[cells(tile)] = True
    return [tile for tile in tiles if not is_done[cells(tile)].all()]
