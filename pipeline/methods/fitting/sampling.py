"""An even sample of a map's pixels, which does not depend on the tiles."""

import numpy as np

from ....kernels.jit import Array
from ...engine.tiles import Tile

_GOLDEN_RATIO = 0.6180339887498949


def is_sampled(tile: Tile, map_width: int, share: float) -> Array:
    """Return which of a tile's pixels belong to a sample of this share of the map.

    Multiples of the golden ratio spread evenly, whatever the map's width.
    """
    numbers = tile.top * map_width + tile.left + np.arange(tile.size)
    return numbers * _GOLDEN_RATIO % 1 < share
