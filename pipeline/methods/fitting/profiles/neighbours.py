"""The fits that a pass over the map has stored, and what a pixel takes from them."""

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
    """The velocity and width of each structure, from `follow_structures`, on every `step`-th row and column."""

    table: PixelTable
    step: int

    @property
    def count(self) -> int:
        """The number of structures."""
        return self.table.samples.shape[0] // 2

    def numbers(self, tile: Tile, parameters: Array) -> Array:
        """Return the structure (pixel, component) of each component.

        parameters: (pixel, component, parameter), which are 0 beyond a pixel's components.
        """
        y, x = np.mgrid[tile.rows, tile.columns].reshape(2, -1) // self.step
        block = Tile(int(y[0]), int(y[-1]) + 1, int(x[0]), int(x[-1]) + 1)
        coarse = self.table.read(block).T.reshape(*block.shape, -1, 2)
        structures = coarse[y - block.top, x - block.left]
        return numbers_of(parameters[:, : self.count, [VELOCITY, SIGMA]], structures)


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The stored fits of all pixels, with the spatial priors that have been chosen for them."""

    table: PixelTable
    template: Fits  # has the shapes and types of the table's rows
    lattice: Lattice
    poolings: tuple[Pooling, ...] = ()  # the spatial priors on T_ex, and on any T_rot
    squared_reach: int = 0  # in strides: the squared radius of the neighbours that enter a spatial prior
    structures: Structures | None = None  # None if no pixel has several components

    @property
    def margin(self) -> int:
        """The distance, in pixels, of the furthest neighbour that is used."""
        squared_strides = max(anomalies.SQUARED_RADIUS, self.squared_reach)
        return max(self.lattice.stride * math.isqrt(squared_strides), math.isqrt(starts.SQUARED_RADIUS))

    @property
    def most_components(self) -> int:
        """The most components in any pixel."""
        return self.structures.count if self.structures else 1

    def around(self, tile: Tile) -> Surroundings:
        """Return the fits of a tile and of its margin."""
        block = tile.grown(self.margin, self.table.samples.shape[1:])
        # One more, empty pixel stands for all that lie beyond the map.
        fits = self.template.unpacked(np.pad(self.table.read(block), ((0, 0), (0, 1))))
        inner = tile.within(block)
        rows, columns = np.mgrid[inner.rows, inner.columns].reshape(2, -1)
        return Surroundings(fits=fits, shape=block.shape, rows=rows, columns=columns)


def component_order(neighbours: Neighbours | None, tile: Tile, count: Array, parameters: Array, most: int) -> Array:
    """Return the component (pixel, number) that is written under each number.

    A number follows one structure across the sky. Without structures, the strongest component is the first.
    """
    by_strength = np.broadcast_to(np.arange(most), (count.size, most))
    if not (neighbours and neighbours.structures):
        return by_strength
    is_present = by_strength < count[:, None]
    parameters = np.where(is_present[..., None], parameters.reshape(count.size, most, -1), 0.0)
    order = np.argsort(neighbours.structures.numbers(tile, parameters), axis=1)
    return np.hstack([order, by_strength[:, order.shape[1] :]])
