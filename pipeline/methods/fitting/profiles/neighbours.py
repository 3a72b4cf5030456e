"""The fits that a pass over the map has left, and what a pixel takes from them."""

import math
from dataclasses import dataclass

import numpy as np

from .....kernels.jit import Array
from .....kernels.model.emitters import SIGMA, VELOCITY
from .....kernels.neighbours import anomalies, starts
from .....kernels.neighbours.fits import Fits, Surroundings
from .....kernels.neighbours.structures import numbers_of
from .....kernels.neighbours.temperatures import Lattice, Pooling
from ....engine.pixel_table import PixelTable
from ....engine.tiles import Tile


@dataclass(frozen=True, eq=False)
class Structures:
    """The memory of `follow_structures`, on every `step`-th row and column."""

    table: PixelTable
    step: int

    @property
    def count(self) -> int:
        return self.table.samples.shape[0] // 2

    def numbers(self, tile: Tile, parameters: Array) -> Array:
        """(pixel, number) for parameters (pixel, component, parameter) that are 0 beyond a pixel's components."""
        y, x = np.mgrid[tile.rows, tile.columns].reshape(2, -1) // self.step
        block = Tile(int(y[0]), int(y[-1]) + 1, int(x[0]), int(x[-1]) + 1)
        memory = self.table.read(block).T.reshape(*block.shape, -1, 2)[y - block.top, x - block.left]
        return numbers_of(parameters[:, : self.count, [VELOCITY, SIGMA]], memory)


@dataclass(frozen=True, eq=False)
class Neighbours:
    table: PixelTable
    form: Fits  # of the table's rows
    lattice: Lattice
    borrowings: tuple[Pooling, ...] = ()  # for T_ex, and for any T_rot
    lenders: int = 0  # the squared radius of all who lend, in strides
    structures: Structures | None = None

    @property
    def margin(self) -> int:
        squared = max(anomalies.SQUARED_RADIUS, self.lenders)
        return max(self.lattice.stride * math.isqrt(squared), math.isqrt(starts.SQUARED_RADIUS))

    @property
    def most_components(self) -> int:
        """The most components in any pixel."""
        return self.structures.count if self.structures else 1

    def around(self, tile: Tile) -> Surroundings:
        block = tile.grown(self.margin, self.table.samples.shape[1:])
        fits, inner = self.form.unpacked(np.pad(self.table.read(block), ((0, 0), (0, 1)))), tile.within(block)
        rows, columns = np.mgrid[inner.rows, inner.columns].reshape(2, -1)
        return Surroundings(fits=fits, shape=block.shape, rows=rows, columns=columns)


def component_order(neighbours: Neighbours | None, tile: Tile, count: Array, parameters: Array, most: int) -> Array:
    """(pixel, number): the component that has each. Without structures, the strongest is the first."""
    plain = np.broadcast_to(np.arange(most), (count.size, most))
    if not (neighbours and neighbours.structures):
        return plain
    own = np.where((plain < count[:, None])[..., None], parameters.reshape(*plain.shape, -1), 0.0)
    order = np.argsort(neighbours.structures.numbers(tile, own), axis=1)
    return np.hstack([order, plain[:, order.shape[1] :]])
