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
from ..io.auxiliary import Field, Grid, Mask, values_in
from ..io.cube import Cube
from ..io.sky import Sky
from ..notes import Notes
from .align import Alignment
from .identify.lines import OpenedLine

# Settings that describe single pixels of the input, and have done their work once it is stacked.
OF_THE_INPUT = {"noise": None, "primary_beam": None, "primary_beam_corrected": True}
# A channel that fewer of a region's spectra reach would be noisier than the others.
_COVERED = 0.8
# About this many pixels of a velocity map give its median.
_MEDIAN_PIXELS = 100_000


def _sums(samples: Samples, zones: Apertures, shift: Field, footprints: Sequence[Mask], tile: Tile) -> Output:
    """Summarise a tile by its regions, and the sum and the count of their spectra, each (region, channel).

    Each spectrum is first moved by its `shift`, in channels.
    """
    from scipy.sparse import csr_array

    member_regions, member_pixels, _ = zones.members(tile)
    shifts = np.broadcast_to(values_in(shift, tile), tile.size)
    usable = np.isfinite(shifts)
    for footprint in footprints:
        usable &= footprint.within(tile, slice(0, 1))[0]
    kept = usable[member_pixels]
    regions, rows = np.unique(member_regions[kept], return_inverse=True)
    pixels, columns = np.unique(member_pixels[kept], return_inverse=True)
    if not regions.size:
        nothing = np.zeros((0, samples.shape[0]))
        return Output(summary=(regions, nothing, nothing))
    spectra = samples.tile(tile).spectra()[pixels]
    if spectra.shape[1] > 1:
        # Spectra of zeros are padding.
        spectra[~(np.abs(spectra) > 0).any(axis=1)] = np.nan
    if shifts.any():
        spectra = shifted(spectra, shifts[pixels])
    membership = csr_array((np.ones(rows.size), (rows, columns)), (regions.size, pixels.size))
    return Output(summary=(regions, membership @ np.nan_to_num(spectra), membership @ np.isfinite(spectra)))


@dataclass
class StackedGrid(Grid):
    """A grid whose pixels are the regions. Maps that go with the cubes are averaged over each region too."""

    original: Alignment = dataclasses.field(kw_only=True)
    zones: Apertures = dataclasses.field(kw_only=True)
    pixels: Array = dataclasses.field(kw_only=True)  # (zone,) how many spectra each stack has
    velocity: float = 0.0  # km/s: the median by which they were shifted

    def averaged(self, cube: Cube, shift: Field = 0.0) -> tuple[Cube, Array]:
        """Return the mean spectra of a cube on the original grid, and the number of spectra in each."""
        sums = np.zeros((len(self.zones.names), cube.axis.size))
        counts = np.zeros(sums.shape, np.float32)

        def add(_: Tile, regions: Array, tile_sums: Array, tile_counts: Array) -> None:
            sums[regions] += tile_sums
            counts[regions] += tile_counts

        step = Pass(
            label=f"Stacking {cube.name}",
            function=functools.partial(_sums, cube.samples, self.zones, shift, self.original.region),
            shape=cube.sky.shape,
            pixel_bytes=96 * cube.axis.size,
            inputs=[cube.samples],
        )
        self.workspace.run(step, add)
        most = counts.max(axis=1)
        sums /= np.where(counts >= np.maximum(_COVERED * most, 1)[:, None], counts, np.nan)
        means = Samples.in_memory(np.ascontiguousarray(sums.T[:, None], np.float32))
        stacks = dataclasses.replace(cube, samples=means, sky=self.sky, channel_beams=None, error=None)
        return stacks, most.astype(np.int64)

    def open(self, path: Path, frequency: float | None) -> Cube:
        return self.original.grid.open(path, frequency)

    def align(self, cube: Cube, *, smooth: bool) -> Cube:
        return self.averaged(self.original.grid.align(cube, smooth=smooth))[0]


def check_stack(config: Config, lines: Sequence[OpenedLine]) -> None:
    """Refuse the inputs and settings that cannot be stacked."""
    for line in lines:
        if line.cube.is_map:
            raise InputError(
                f"[stack]: it averages spectra, and {line.cube.name} is a map. Use `coldens table` on its result."
            )
        for key in ("mask", "mask_source", "window_center"):
            if getattr(line.settings, key):
                raise InputError(
                    f"{key}: [stack] cannot use it. `stack.regions` picks pixels, and `stack.velocity` aligns them."
                )
    if config.stack.velocity and config.source.velocity not in (None, 0.0):
        raise InputError("source.velocity: `stack.velocity` puts the line at 0 km/s. Remove one of them.")


def _median(velocity: Samples) -> float:
    """Return the median of a velocity map: of evenly spaced rows, or of all if those are blank."""
    step = max(velocity.pixels // _MEDIAN_PIXELS, 1)
    for rows in (slice(0, None, step), slice(None)):
        values = velocity.cut(rows=rows).planes()
        known = values[np.isfinite(values)]
        if known.size:
            return float(np.median(known))
    raise InputError("stack.velocity: the map is blank wherever the cube has pixels.")


def _stack_line(line: OpenedLine, grid: StackedGrid, velocity: Field) -> tuple[OpenedLine, Array]:
    """Return the line with its spectra averaged about their `velocity`, and the number of spectra in each stack."""
    cube, _ = grid.original.aligned(grid.original.cut(line.cube), line.settings)
    shift = velocity
    if isinstance(velocity, Samples):
        offsets = Samples.in_memory(velocity.array() - np.float32(grid.velocity))
        shift = offsets.scaled(-1 / float(cube.widths.mean()))
    cube, pixels = grid.averaged(cube, shift)
    covered = np.asarray(np.isfinite(cube.samples.planes()).any(axis=1))
    if covered.sum() < 2:
        raise InputError(f"[stack]: no region holds a spectrum of {cube.name}. Check the regions and `stack.velocity`.")
    cube = dataclasses.replace(cube, velocity=cube.axis - grid.velocity).cut(hull(covered))
    if line.settings.noise is not None:
        grid.notes.assume(f"{cube.name}: the given noise is that of single pixels; each stack's own is measured.")
    return line._replace(cube=cube, settings=line.settings.model_copy(update=OF_THE_INPUT)), pixels


def stacked(
    config: Config, lines: Sequence[OpenedLine], workspace: Workspace, notes: Notes
) -> tuple[list[OpenedLine], Alignment]:
    """Return the lines with one spectrum for each region, and the alignment on that row of regions."""
    original = Alignment.of(config.sky, [line.cube for line in lines], workspace, notes)
    zones = open_apertures(config.stack, original.grid.sky, original.grid.whole_shape, None, workspace, notes)
    velocity = original.grid.field("stack.velocity", config.stack.velocity or 0.0, "km/s", smooth=False)
    shape = (1, len(zones.names))
    grid = StackedGrid(
        sky=Sky(shape, {}),
        whole_shape=shape,
        beam=original.grid.beam,
        workspace=workspace,
        notes=notes,
        first=original.grid.first,
        original=original,
        zones=zones,
        pixels=np.zeros(0),
        velocity=_median(velocity) if isinstance(velocity, Samples) else 0.0,
    )
    stacks, pixels = zip(*(_stack_line(line, grid, velocity) for line in lines), strict=True)
    notes.assume(
        f"the spectra are averaged over {shape[1]} region(s), which are the maps' pixels, in the order of regions.ecsv."
    )
    return list(stacks), Alignment(dataclasses.replace(grid, pixels=pixels[0]), None, ())
