"""Smoothing and reprojecting maps one tile at a time, so that no whole plane need be in memory."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...kernels.jit import Array
from ...kernels.numerics.interpolation import interpolate_planes
from ..engine.samples import Samples
from ..engine.tiles import Tile
from ..engine.workspace import Workspace
from .beams import Beam
from .cube import Cube
from .regridding import Smoother, same_grid_cut, smoothing_covariance, tabulate_places
from .sky import Sky

# The margin that smoothing needs: this many standard deviations of the kernel, and some pixels for a narrow one.
_MARGIN_SIGMAS = 6
_LEAST_MARGIN = 8


@dataclass(frozen=True, eq=False)
class TileRegridder:
    """The way from a source's pixels and beam to those of a target grid.

    Attributes
    ----------
    source_shape
        (y, x) of the source's grid.
    places
        Where the target's pixels lie in the source: its rows and columns, or else x and y as (2, y, x).
    smoothing
        The covariance of the Gaussian kernel, (2, 2) in the source's pixels^2, or None for no smoothing.
    zoom
        How many of the source's pixels lie along one of the target's.
    """

    source_shape: tuple[int, int]
    places: tuple[slice, slice] | Samples
    smoothing: Array | None
    zoom: float

    @classmethod
    def of(cls, source: Cube, target: Sky, beam: Beam | None, workspace: Workspace) -> "TileRegridder":
        """Return the regridder for maps on a cube's grid and beam. They are smoothed if a beam is given."""
        smoothing = smoothing_covariance(source, source.beam, beam) if beam and source.beam else None
        if cut := same_grid_cut(source.sky, target):
            return cls(source.sky.shape, cut, smoothing, 1.0)
        zoom = math.sqrt(abs(np.linalg.det(target.scale_matrix) / np.linalg.det(source.sky.scale_matrix)))
        return cls(source.sky.shape, tabulate_places(source.sky, target, workspace), smoothing, zoom)

    @property
    def margin(self) -> int:
        """How many of the source's pixels around a tile affect it by smoothing."""
        if self.smoothing is None:
            return 0
        widest = math.sqrt(max(self.smoothing.diagonal().max(), 0.0))
        return math.ceil(_MARGIN_SIGMAS * widest) + _LEAST_MARGIN

    @property
    def only_cuts(self) -> bool:
        """Whether the target's pixels are some of the source's, as they are."""
        return self.smoothing is None and not isinstance(self.places, Samples)

    def source_tile(self, tile: Tile) -> Tile | None:
        """Return the part of the source that lies under a tile of the target, or None if none does."""
        if not isinstance(self.places, Samples):
            top = self.places[0].start
            left = self.places[1].start
            return Tile(tile.top + top, tile.bottom + top, tile.left + left, tile.right + left)
        height, width = self.source_shape
        x, y = self.places.tile(tile).planes()
        is_near = (x > -1) & (x < width) & (y > -1) & (y < height)
        if not is_near.any():
            return None
        x = np.floor(x[is_near])
        y = np.floor(y[is_near])
        # Interpolation also reads the next pixel, and must not take the part's edge for the map's.
        return Tile(int(y.min()), int(y.max()) + 1, int(x.min()), int(x.max()) + 1).grown(2, self.source_shape)

    def regrid(self, read: Callable[[Tile], Array], planes: int, tile: Tile) -> Array:
        """Return a tile of the target, (plane, pixel) float32. `read` gives (plane, pixel) for one of the source."""
        under = self.source_tile(tile)
        if under is None:
            return np.full((planes, tile.size), np.nan, np.float32)
        part = under.grown(self.margin, self.source_shape)
        images = read(part).astype(np.float32).reshape(planes, *part.shape)
        if self.smoothing is not None:
            smoother = Smoother(part.shape, self.smoothing)
            for image in images:
                smoother.smooth(image)
        if not isinstance(self.places, Samples):
            return images[under.within(part).slices].reshape(planes, -1)
        places = self.places.tile(tile).planes() - np.array([[part.left], [part.top]], np.float32)
        regridded = np.empty((planes, tile.size), np.float32)
        interpolate_planes(images, places, regridded)
        return regridded
