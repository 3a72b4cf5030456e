"""Averaging spectra by region. The stacks then stand in for a map's pixels, as one row, in the order of the regions."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...kernels.jit import Array
from ...kernels.numerics.shifting import shifted
from ..config.schema import Config
from ..engine.passes import Output, Pass
from ..engine.samples import Samples, hull
from ..engine.tiles import Tile
from ..engine.workspace import Workspace
from ..errors import InputError
from ..io.apertures import Apertures, open_apertures
from ..io.auxiliary import Field, Grid, values_in
from ..io.cube import Cube
from ..io.sky import Sky
from ..notes import Notes
from .align import Alignment
from .identify.lines import OpenedLine

# Settings that describe single pixels of the input, and have done their work once it is stacked.
OF_THE_INPUT = {"noise": None, "primary_beam": None, "primary_beam_corrected": True}
# A channel that fewer of a region's spectra reach would be noisier than the others.
_COVERED = 0.8


def _sums(samples: Samples, zones: Apertures, shift: Field, alignment: Alignment, tile: Tile) -> Output:
    """The tile's zones, and for each (zone, channel) the sum and the count. shift: in channels."""
    from scipy.sparse import csr_array

    zone, pixel, _ = zones.members(tile)
    moves = np.broadcast_to(values_in(shift, tile), tile.size)
    usable = np.isfinite(moves)
    for footprint in alignment.region:
        usable &= footprint.within(tile, slice(0, 1))[0]
    found, rows = np.unique(zone[usable[pixel]], return_inverse=True)
    pixels, columns = np.unique(pixel[usable[pixel]], return_inverse=True)
    if not found.size:
        return Output(summary=(found, np.zeros((0, samples.shape[0])), np.zeros((0, samples.shape[0]))))
    spectra = samples.tile(tile).spectra()[pixels]
    if spectra.shape[1] > 1:
        # Spectra of zeros are padding.
        spectra[~(np.abs(spectra) > 0).any(axis=1)] = np.nan
    spectra = shifted(spectra, moves[pixels]) if moves.any() else spectra
    weights = csr_array((np.ones(rows.size), (rows, columns)), (found.size, pixels.size))
    return Output(summary=(found, weights @ np.nan_to_num(spectra), weights @ np.isfinite(spectra)))


@dataclass
class StackedGrid(Grid):
    """Maps that go with the cubes are averaged over each region too."""

    original: Alignment = dataclasses.field(kw_only=True)
    zones: Apertures = dataclasses.field(kw_only=True)
    pixels: Array = dataclasses.field(kw_only=True)  # (zone,) how many spectra each stack has
    velocity: float = 0.0  # km/s: the median by which they were shifted

    def averaged(self, cube: Cube, shift: Field = 0.0) -> tuple[Cube, Array]:
        """Of a cube on the original grid; and the number of spectra in each stack."""
        sums = np.zeros((len(self.zones.names), cube.axis.size))
        counts = np.zeros(sums.shape, np.float32)

        def add(_: Tile, regions: Array, tile_sums: Array, tile_counts: Array) -> None:
            sums[regions] += tile_sums
            counts[regions] += tile_counts

        step = Pass(
            label=f"Stacking {cube.name}",
            function=functools.partial(_sums, cube.samples, self.zones, shift, self.original),
            shape=cube.sky.shape,
            pixel_bytes=96 * cube.axis.size,
            inputs=[cube.samples],
        )
        self.workspace.run(step, add)
        most = counts.max(axis=1)
        sums /= np.where(counts >= np.maximum(_COVERED * most, 1)[:, None], counts, np.nan)
        means = Samples.in_memory(np.ascontiguousarray(sums.T[:, None], np.float32))
        return dataclasses.replace(cube, samples=means, sky=self.sky, channel_beams=None, error=None), most.astype(
            np.int64
        )

    def open(self, path: Path, frequency: float | None) -> Cube:
        return self.original.grid.open(path, frequency)

    def align(self, cube: Cube, *, smooth: bool) -> Cube:
        return self.averaged(self.original.grid.align(cube, smooth=smooth))[0]


def check_stack(config: Config, lines: Sequence[OpenedLine]) -> None:
    for line in lines:
        if line.cube.is_map:
            raise InputError(
                f"[stack]: it averages spectra, and {line.cube.name} is a map. Use `coldens table` on its result."
            )
        if key := next((key for key in ("mask", "mask_source", "window_center") if getattr(line.settings, key)), None):
            raise InputError(
                f"{key}: [stack] cannot use it. `stack.regions` picks pixels, and `stack.velocity` aligns them."
            )
    if config.stack.velocity and config.source.velocity not in (None, 0.0):
        raise InputError("source.velocity: `stack.velocity` puts the line at 0 km/s. Remove one of them.")


def _median(velocity: Samples) -> float:
    step = max(velocity.pixels // 100_000, 1)
    for rows in (slice(0, None, step), slice(None)):
        if (known := (values := velocity.cut(rows=rows).planes())[np.isfinite(values)]).size:
            return float(np.median(known))
    raise InputError("stack.velocity: the map is blank wherever the cube has pixels.")


def stacked(
    config: Config, lines: Sequence[OpenedLine], workspace: Workspace, notes: Notes
) -> tuple[list[OpenedLine], Alignment]:
    original = Alignment.of(config.sky, [line.cube for line in lines], workspace, notes)
    sky, path = original.grid.sky, config.stack.velocity
    zones = open_apertures(config.stack, sky, original.grid.whole_shape, None, workspace, notes)
    row, velocity = (1, len(zones.names)), original.grid.field("stack.velocity", path or 0.0, "km/s", smooth=False)
    grid = StackedGrid(
        Sky(row, {}),
        row,
        original.grid.beam,
        workspace,
        notes,
        original.grid.first,
        original=original,
        zones=zones,
        pixels=np.zeros(0),
    )
    grid.velocity, found = _median(velocity) if isinstance(velocity, Samples) else 0.0, list[OpenedLine]()
    for line in lines:
        cube, shift = original.aligned(original.cut(line.cube), line.settings)[0], velocity
        if isinstance(velocity, Samples):
            per_channel = -1 / float(cube.widths.mean())
            shift = Samples.in_memory(velocity.array() - np.float32(grid.velocity)).scaled(per_channel)
        cube, pixels = grid.averaged(cube, shift)
        covered = np.asarray(np.isfinite(cube.samples.planes()).any(axis=1))
        if covered.sum() < 2:
            raise InputError(
                f"[stack]: no region holds a spectrum of {cube.name}. Check the regions and `stack.velocity`."
            )
        cube = dataclasses.replace(cube, velocity=cube.axis - grid.velocity).cut(hull(covered))
        if line.settings.noise is not None:
            notes.assume(f"{cube.name}: the given noise is that of single pixels; each stack's own is measured.")
        grid.pixels = grid.pixels if found else pixels
        found.append(line._replace(cube=cube, settings=line.settings.model_copy(update=OF_THE_INPUT)))
    notes.assume(
        f"the spectra are averaged over {row[1]} region(s), which are the maps' pixels, in the order of regions.ecsv."
    )
    return found, Alignment(grid, None, ())
