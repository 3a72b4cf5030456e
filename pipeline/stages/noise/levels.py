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
from .neighbourhood import WIDE, Neighbourhood

# A pixel's share of the block sums, the scores and the table.
BYTES_PER_PIXEL = 260
# Channels with a line this many sigma high give no baseline, nor do those within this share of its width.
_BRIGHT_LINE_SIGMAS = 7
_BRIGHT_LINE_PADDING = 0.3
# The line must be in this many pixels, so that one bad pixel does not change the baselines of the others.
_FEWEST_BRIGHT_PIXELS = 2
# That applies if it leaves this many channels and this many times what a continuum needs, and if it matters.
_FEWEST_CLEAR_CHANNELS = 96
_CLEAR_OVER_NEEDED = 1.25
_NEARLY_ALL = 0.95

KnownLines = Callable[[Tile], Array]
"""Gives the channels (channel, pixel) of a tile that are known to contain the line."""


@dataclass(frozen=True, eq=False)
class NoiseLevels:
    """Every pixel's noise and baseline."""

    table: PixelTable  # with the rows of `line_free.PixelLevels.table`
    basis: Array  # (channel, term); no terms if no pixel has a baseline
    levelled: int  # the number of pixels that have one
    highest: float  # K: the brightest sample in the window, before any baseline is taken out

    @property
    def terms(self) -> int:
        return self.basis.shape[1]

    def coefficients(self, tile: Tile) -> Array:
        """Return the baselines' coefficients (term, pixel) in K."""
        return self.table.read(tile, slice(COEFFICIENTS, COEFFICIENTS + self.terms))

    def covariance(self, tile: Tile) -> Array:
        """Return the coefficients' covariance (term^2, pixel) for unit noise."""
        return self.table.read(tile, slice(COEFFICIENTS + self.terms, None))

    def hides_continuum(self, tile: Tile) -> Array:
        """Return where (pixel,) the neighbours have a continuum, but lines leave too few channels to take it out."""
        if not self.terms:
            return np.zeros(tile.size, bool)
        return self.table.read(tile, slice(HIDDEN, HIDDEN + 1))[0] > 0

    def taken_from(self, cube: Cube) -> Cube:
        """Return the cube less the baselines."""
        if not self.terms:
            return cube
        coefficients = self.table.samples.cut(slice(COEFFICIENTS, COEFFICIENTS + self.terms))
        return cube.holding(Levelled(cube.samples, self.basis, coefficients))


def _measure_tile(
    samples: Samples,
    line_free: LineFree,
    neighbourhood: Neighbourhood | None,
    window: Array,
    known_lines: KnownLines | None,
    tile: Tile,
) -> Output:
    """Return the tile's part of the table.

    Its summary is the number of pixels with a baseline, the highest sample in the window, and the number of pixels
    (channel,) with a bright line.
    """
    outer = tile.grown(neighbourhood.radii[WIDE], samples.shape[1:]) if neighbourhood else tile
    inner = tile.within(outer)
    samples = samples.tile(outer)
    if not samples.source.streams:
        samples = samples.loaded()
    pooled = functools.partial(neighbourhood.pooled, shape=outer.shape) if neighbourhood else None
    levels = line_free.measure(samples, pooled, known_lines(outer) if known_lines else None)
    highest = max(highest_sample(slab) for _, slab in samples.tile(inner).slabs(window))
    planes = levels.table.reshape(-1, *outer.shape)[inner.slices]
    levelled = planes[COEFFICIENTS : COEFFICIENTS + line_free.terms].any(axis=0).sum()
    # A continuum that could not be fitted has passed for a line in every channel.
    counts = np.zeros(outer.shape, bool)
    counts[inner.rows, inner.columns] = planes[HIDDEN] == 0
    bright_pixels = (levels.marks[counts.ravel()[levels.pixels]] >= _BRIGHT_LINE_SIGMAS).sum(axis=0)
    return Output(planes, summary=(np.array(levelled), np.array(highest), bright_pixels))


def _noise_pass(
    cube: Cube, line_free: LineFree, neighbourhood: Neighbourhood, window: Array, known_lines: KnownLines | None
) -> Pass:
    terms = line_free.terms
    # Only the search for a continuum looks at a pixel's neighbours.
    pooled_over = neighbourhood if terms and line_free.order is None else None
    bytes_per_channel = 4 if known_lines else 1
    if not cube.samples.source.streams:
        bytes_per_channel += 12
    return Pass(
        label=f"Measuring the noise of {cube.name}",
        function=functools.partial(_measure_tile, cube.samples, line_free, pooled_over, window, known_lines),
        shape=cube.sky.shape,
        pixel_bytes=BYTES_PER_PIXEL + 8 * terms**2 + bytes_per_channel * cube.axis.size,
        inputs=[cube.samples],
        margin=pooled_over.radii[WIDE] if pooled_over else 0,
        planes=COEFFICIENTS + terms * (terms + 1),
    )


def _clear_of_bright_lines(line_free: LineFree, bright_pixels: Array) -> Array | None:
    """Return the candidate channels without those of bright lines, if that is worth another pass.

    In the pixels where those lines are too faint to see, they would pass for a baseline.
    """
    is_bright = bright_pixels >= min(_FEWEST_BRIGHT_PIXELS, line_free.pixels)
    clear = line_free.candidates & ~padded(is_bright, _BRIGHT_LINE_PADDING)
    fewest = max(line_free.continuum_channels * _CLEAR_OVER_NEEDED, _FEWEST_CLEAR_CHANNELS)
    return clear if fewest < clear.sum() < _NEARLY_ALL * line_free.candidates.sum() else None


def measure_levels(
    cube: Cube,
    line_free: LineFree,
    neighbourhood: Neighbourhood,
    window: Array,
    workspace: Workspace,
    known_lines: KnownLines | None = None,
) -> NoiseLevels:
    """Measure every pixel's noise and baseline, and the brightest sample in the window (channel,)."""
    summaries: list[tuple[Array, ...]] = []
    step = _noise_pass(cube, line_free, neighbourhood, window, known_lines)
    table = workspace.run(step, lambda _, *summary: summaries.append(summary))
    levelled, highest, bright_pixels = map(np.array, zip(*summaries, strict=True))
    if not levelled.any():
        return NoiseLevels(table, line_free.basis[:, :0], 0, float(highest.max()))
    clear = _clear_of_bright_lines(line_free, bright_pixels.sum(axis=0))
    if clear is not None:
        return measure_levels(cube, replace(line_free, candidates=clear), neighbourhood, window, workspace, known_lines)
    return NoiseLevels(table, line_free.basis, int(levelled.sum()), float(highest.max()))
