"""Bringing a run's files to one grid and one beam."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..config.schema import LineSettings, SkySettings
from ..engine.samples import Samples
from ..engine.sources import FileSource
from ..engine.workspace import Workspace
from ..errors import InputError
from ..io.auxiliary import Field, Grid, Mask
from ..io.beams import Beam, common_beam
from ..io.cube import Cube
from ..io.cutout import cut_region
from ..io.derived_sources import Divided
from ..io.formats.image import store_array
from ..io.regridding import beams_of, cut_around, fits_within, on_same_grid, regrid, smoothing_needed
from ..notes import Notes


def _check_smoothable(cube: Cube, beam: Beam) -> None:
    if cube.beam is None or not cube.sky.cards or cube.sky.shape == (1, 1):
        raise InputError(
            f"sky.beam: smoothing needs a map with sky coordinates and a beam, which {cube.name} lacks. Set `beam`."
        )
    if not fits_within(cube, beam):
        raise InputError(
            f"sky.beam: {beam} is smaller than the {common_beam(beams_of(cube))} of {cube.name}. Choose a larger one."
        )


def _target_beam(sky: SkySettings, cubes: Sequence[Cube], notes: Notes) -> Beam | None:
    """Return the beam to smooth to, or None to leave all files as they are."""
    if sky.beam:
        beam = Beam(*sky.beam)
        for cube in cubes:
            _check_smoothable(cube, beam)
        return beam
    beams = {beam for cube in cubes for beam in beams_of(cube)}
    if len({cube.name for cube in cubes}) == 1 or not beams:
        return None
    beam = common_beam(beams)
    for cube in cubes:
        if cube.beam is None:
            notes.assume(f"{cube.name}: it has no beam, and is taken to have that of the other files.")
        elif not cube.beam.matches(beam) and not smoothing_needed(cube, beam):
            notes.warn(
                f"{cube.name}: its beam of {cube.beam} cannot be smoothed to {beam}, so ratios assume a "
                "source larger than both. Method lte allows for each beam, given `source_size`."
            )
    return beam


@dataclass(frozen=True, eq=False)
class Alignment:
    """The grid and beam that all files of a run are brought to."""

    grid: Grid
    smoothing: Beam | None  # the beam to smooth to, if any
    region: tuple[Mask, ...]  # pixels outside it are unobserved

    @classmethod
    def of(cls, settings: SkySettings, cubes: Sequence[Cube], workspace: Workspace, notes: Notes) -> "Alignment":
        """Return the alignment on the first cube's grid, cut to `sky.region`."""
        first = cubes[0]
        smoothing = _target_beam(settings, cubes, notes)
        sky, inside = cut_region(first.sky, settings.region, notes)
        beam = smoothing if smoothing_needed(first, smoothing) else first.beam or smoothing
        region: tuple[Mask, ...] = ()
        if inside is not None:
            shape = (1, *sky.shape)
            stored = FileSource.native(store_array(inside[None], workspace), shape)
            region = (Mask(Samples.of(stored, shape), np.zeros((1, 1), int)),)
        sets_velocity_frame = next((cube for cube in cubes if cube.frame and not cube.is_map), None)
        return cls(Grid(sky, first.sky.shape, beam, workspace, notes, sets_velocity_frame), smoothing, region)

    def beam_for(self, cube: Cube) -> Beam | None:
        """Return the beam that this cube must be smoothed to, or None."""
        return self.smoothing if smoothing_needed(cube, self.smoothing) else None

    def cut(self, cube: Cube) -> Cube:
        """Return the part of the cube that the grid needs."""
        return cut_around(cube, self.grid.sky, self.grid.whole_shape, self.beam_for(cube))

    def is_costly(self, cube: Cube) -> bool:
        """Return whether the cube must be smoothed or reprojected, which takes a pass and a scratch file."""
        return self.beam_for(cube) is not None or not on_same_grid(cube, self.grid.sky)

    def aligned(self, cube: Cube, settings: LineSettings) -> tuple[Cube, Field]:
        """Return the cube on the run's grid and corrected for its primary beam, and that beam's response."""
        grid = self.grid
        beam = self.beam_for(cube)
        response = grid.field("primary_beam", settings.primary_beam or 1.0, "", smooth=False)
        divide = isinstance(response, Samples) and not settings.primary_beam_corrected
        if divide and beam:
            # Smoothing first would spread the primary beam's fall into its middle.
            native_grid = replace(grid, sky=cube.sky)
            native_response = native_grid.field("primary_beam", settings.primary_beam or 1.0, "", smooth=False)
            assert isinstance(native_response, Samples)
            cube = cube.holding(Divided(cube.samples, native_response))
        grid.note_alignment(cube, beam)
        cube = regrid(cube, grid.sky, beam, grid.workspace)
        if divide and not beam and isinstance(response, Samples):
            cube = cube.holding(Divided(cube.samples, response))
        return cube, response
