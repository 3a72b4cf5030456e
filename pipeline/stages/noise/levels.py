"""The pass that measures every pixel's noise and baseline, and keeps them for the later ones."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.line_free import COEFFICIENTS, HIDDEN
from ....kernels.measure.moments import highest_sample
from ...engine.passes import Output, Pass
from ...engine.pixel_table import PixelTable
from ...engine.samples import Samples, padded
from ...engine.tiles import Tile
from ...engine.workspace import Workspace
from ...io.cube import Cube
from ...io.derived_sources import Levelled
from .line_free import LineFree
from .neighbourhood import Neighbourhood

# A pixel's share of the block sums, the scores and the table.
_BYTES_PER_PIXEL = 260
# Channels with a line this many sigma high in any pixel give no baseline, so long as this many others do.
_BRIGHT_LINE, _FEWEST_CLEAR = 7, 96


@dataclass(frozen=True, eq=False)
class NoiseLevels:
    table: PixelTable
    basis: Array  # (channel, term); no terms if no pixel has a baseline
    levelled: int  # the number of pixels that have one
    highest: float  # K: the brightest sample in the window, before any baseline is taken out

    @property
    def terms(self) -> int:
        return self.basis.shape[1]

    def coefficients(self, tile: Tile) -> Array:
        return self.table.read(tile, slice(COEFFICIENTS, COEFFICIENTS + self.terms))

    def covariance(self, tile: Tile) -> Array:
        """(term^2, pixel), for unit noise."""
        return self.table.read(tile, slice(COEFFICIENTS + self.terms, None))

    def hides_continuum(self, tile: Tile) -> Array:
        """Where the neighbours have a continuum, and lines leave too few channels to take it out."""
        return self.table.read(tile, slice(HIDDEN, HIDDEN + 1))[0] > 0 if self.terms else np.zeros(tile.size, bool)

    def taken_from(self, cube: Cube) -> Cube:
        coefficients = self.table.samples.cut(slice(COEFFICIENTS, COEFFICIENTS + self.terms))
        return cube.holding(Levelled(cube.samples, self.basis, coefficients)) if self.terms else cube


def _measure_tile(
    samples: Samples,
    line_free: LineFree,
    around: Neighbourhood | None,
    window: Array,
    own_channels: Callable[[Tile], Array] | None,
    tile: Tile,
) -> Output:
    """Return the tile's part of the table.

    Its summary is the number of pixels with a baseline, the highest sample in the window, and (channel,) the height of
    the highest line.
    """
    outer = tile.grown(around.radii[1], samples.shape[1:]) if around else tile
    part, inner = samples.tile(outer), tile.within(outer)
    part = part if part.source.streams else part.loaded()
    pooled = functools.partial(around.pooled, shape=outer.shape) if around else None
    table, _, marks = line_free.measure(part, pooled, own_channels(outer) if own_channels else None)
    highest = max(highest_sample(slab) for _, slab in part.tile(inner).slabs(window))
    planes = table.reshape(-1, *outer.shape)[inner.slices]
    levelled = planes[COEFFICIENTS : COEFFICIENTS + line_free.terms].any(axis=0).sum()
    return Output(planes, summary=(np.array(levelled), np.array(highest), marks.max(axis=0, initial=0)))


def measure_levels(
    cube: Cube,
    line_free: LineFree,
    around: Neighbourhood,
    window: Array,
    workspace: Workspace,
    own_channels: Callable[[Tile], Array] | None = None,
) -> NoiseLevels:
    """`own_channels` gives those (channel, pixel) of a tile that are known to hold the line."""
    terms = line_free.terms
    wanted = around if terms and line_free.order is None else None
    per_channel = 1 + 3 * bool(own_channels) + 12 * (not cube.samples.source.streams)
    step = Pass(
        label=f"Measuring the noise of {cube.name}",
        function=functools.partial(_measure_tile, cube.samples, line_free, wanted, window, own_channels),
        shape=cube.sky.shape,
        pixel_bytes=_BYTES_PER_PIXEL + 8 * terms**2 + per_channel * cube.axis.size,
        inputs=[cube.samples],
        margin=wanted.radii[1] if wanted else 0,
        planes=COEFFICIENTS + terms * (terms + 1),
    )
    summaries: list[tuple[Array, ...]] = []
    table = workspace.run(step, lambda _, *summary: summaries.append(summary))
    levelled, highest, heights = map(np.array, zip(*summaries, strict=True))
    # Where the lines of a bright pixel are too faint to see, they would pass for a baseline.
    clear = line_free.candidates & ~padded(heights.max(axis=0) >= _BRIGHT_LINE, 0.3)
    enough = max(line_free.continuum_channels * 1.25, _FEWEST_CLEAR)
    if any(levelled) and enough < clear.sum() < 0.95 * line_free.candidates.sum():
        return measure_levels(cube, replace(line_free, candidates=clear), around, window, workspace, own_channels)
    return NoiseLevels(table, line_free.basis[:, : terms * any(levelled)], int(levelled.sum()), float(highest.max()))
