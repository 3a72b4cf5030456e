"""One step of a run, declared once: a function of a tile, what it reads, and what it gives.

A `Workspace` carries a pass out and stores the result. `lazy.lazy_array` turns the same pass into a Dask array.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from ...kernels.jit import Array
from .samples import Samples
from .tiles import MOST_PIXELS, Piece, Tile


class Output(NamedTuple):
    """What a pass gives for one tile. A function that gives planes alone may return them as they are."""

    planes: Array | None = None
    """Values for each pixel, of shape (plane, y, x) or (plane, pixel)."""
    summary: tuple[Array, ...] = ()
    """Numeric arrays that describe the tile as a whole, such as sums over its pixels."""

    @classmethod
    def of(cls, returned: "Array | Output") -> "Output":
        return returned if isinstance(returned, Output) else cls(planes=returned)


@dataclass(frozen=True, eq=False, kw_only=True)
class Pass:
    """A function that is applied to every tile of a map.

    Its result must not depend on how the map is cut into tiles, nor on their order.
    """

    label: str
    """What the progress bar shows. It also names the pass's checkpoints."""
    function: Callable[[Any], Array | Output]
    """Called with each tile. It must pickle, and should carry paths and small arrays only."""
    shape: tuple[int, int]
    """The shape (y, x) of the map."""
    pixel_bytes: int = 1
    """The working memory that the function needs for each pixel, which sets the size of the tiles."""
    inputs: Sequence[Samples] = ()
    """The cubes that the function reads. Where one is a Dask array, each task is given its part."""
    margin: int = 0
    """How many pixels around its tile the function reads of the inputs."""
    planes: int = 0
    """How many values the function gives for each pixel."""
    most_pixels: int = MOST_PIXELS
    """The most pixels in a tile. Slow functions ask for fewer, so that the work is shared out evenly."""
    block_side: int = 1
    """Tiles are made of whole square blocks with this many pixels a side, for a function that sums such blocks."""
    pieces: Sequence[Piece] | None = None
    """The tiles or ranges of channels, if the pass must choose them itself."""

    def parts_read(self, piece: Piece) -> list[Samples]:
        """Return the part of each input that the function reads for this piece."""
        if isinstance(piece, Tile):
            piece = piece.grown(self.margin, self.shape)
        return [samples.cut(*piece.slices) for samples in self.inputs]


class Store(Protocol):
    """Where the planes of a pass go, tile by tile."""

    @property
    def layout(self) -> dict[str, Any]:
        """Its `planes`, and the `shape` of each. A checkpoint is used only by a store with the same layout."""

    def write(self, tile: Tile, stack: Array, /) -> None: ...

    def read(self, tile: Tile, /) -> Array: ...


Collector = Callable[..., object]
"""Called with each tile, followed by the arrays of its summary. Calls come one at a time, in any order."""
