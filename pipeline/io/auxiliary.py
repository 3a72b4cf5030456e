"""Maps and masks that go with the cubes, brought to the cubes' grid."""

import functools
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...kernels.jit import Array
from ..config.schema import LineSettings
from ..engine.samples import Samples
from ..engine.tiles import Tile
from ..engine.workspace import Workspace
from ..errors import InputError
from ..notes import Notes
from .beams import Beam
from .cube import Cube
from .derived_sources import Multiplied
from .map_values import converted_error_map, converted_map, refuse_impossible_number
from .opening import normalise, open_stored
from .regridding import cut_around, fits_within, on_same_grid, regrid, smoothing_needed
from .sky import Sky

Field = float | Samples
"""One number for all pixels, or a map."""

# After reprojection, a pixel is in a mask if more than this share of it is. A flag needs a smaller share.
_MASKED_SHARE = 0.5
_FLAGGED_SHARE = 0.25


def values_in(field: Field, tile: Tile) -> Array | float:
    """Return a field's values (pixel,) in a tile, or its one number."""
    return field.tile(tile).planes()[0].astype(float) if isinstance(field, Samples) else field


@dataclass
class Grid:
    """The pixels and beam on which a run's maps are made."""

    sky: Sky
    whole_shape: tuple[int, int]  # (y, x) of the first file, before any region was cut
    beam: Beam | None
    workspace: Workspace
    notes: Notes
    first: Cube | None = None  # the cube whose velocity frame is the run's

    def open(self, path: Path, frequency: float | None) -> Cube:
        """Open a file in the run's frames of the sky and of velocity. `frequency` stands in for a missing one."""
        settings = LineSettings(file=path)
        cube = normalise(open_stored(path, settings, self.workspace), settings, frequency).facing(self.sky)
        if cube.sky.cards:
            for assumption in cube.assumptions:
                self.notes.assume(f"{cube.name}: {assumption}.")
        return cube.in_frame_of(self.first, self.notes) if self.first else cube

    def align(self, cube: Cube, *, smooth: bool) -> Cube:
        """Return the cube on this grid; with `smooth`, also at this beam, unless its own is coarser."""
        beam = self.beam if smooth and self.beam and smoothing_needed(cube, self.beam) else None
        if beam and not fits_within(cube, beam):
            self.notes.assume(f"{cube.name}: its beam of {cube.beam} is coarser than the cubes'; it is used as it is.")
            beam = None
        cube = cut_around(cube, self.sky, self.whole_shape, beam)
        self.note_alignment(cube, beam)
        return regrid(cube, self.sky, beam, self.workspace)

    def note_alignment(self, cube: Cube, beam: Beam | None) -> None:
        """Tell the user how the cube is brought to this grid, and that it is smoothed to `beam` if there is one."""
        if beam:
            self.notes.assume(f"{cube.name}: smoothed from {cube.beam} to {beam}.")
        if not on_same_grid(cube, self.sky):
            self.notes.assume(f"{cube.name}: reprojected bilinearly to the first file's grid.")
        elif bool(cube.sky.cards) != bool(self.sky.cards) and self.sky.shape != (1, 1):
            self.notes.assume(f"{cube.name}: matched pixel by pixel, since one file has no sky coordinates.")

    def open_map(self, key: str, path: Path, frequency: float | None = None) -> Cube:
        """Open the file of a config key that needs a map, and refuse a cube."""
        cube = self.open(path, frequency)
        if not cube.is_map:
            raise InputError(f"{key}: {path} has {cube.axis.size} channels, but a map is needed.")
        return cube

    def field(
        self, key: str, value: float | Path, unit: str, frequency: float | None = None, *, smooth: bool = True
    ) -> Field:
        """Return a config value that is a number or the path of a map, in `unit` and on this grid.

        `frequency`, in Hz, converts a map in flux units that has no rest frequency of its own.
        """
        if not isinstance(value, Path):
            refuse_impossible_number(key, value, unit)
            return value
        cube = converted_map(key, self.open_map(key, value, frequency), unit, self.notes)
        return self._aligned_map(cube, smooth=smooth)

    def error_field(
        self, key: str, error: float | Path, unit: str, value: Field, frequency: float | None = None
    ) -> Field:
        """Return the error of the field `value` in `unit`, from a number or the path of a map.

        A map may also give it as a fraction of the value, or as the error of its logarithm.
        """
        if not isinstance(error, Path):
            refuse_impossible_number(key, error, unit)
            return error
        cube, is_fractional = converted_error_map(key, self.open_map(key, error, frequency), unit, self.notes)
        samples = self._aligned_map(cube, smooth=True)
        if not is_fractional:
            return samples
        if isinstance(value, Samples):
            return Samples.of(Multiplied(samples, value), samples.shape)
        if math.isnan(value):
            raise InputError(
                f"{key}: in '{cube.unit}', {cube.name} is relative to a value that is not given as a number or a map. "
                f"Give the error in {unit}."
            )
        return samples.scaled(value)

    def _aligned_map(self, cube: Cube, *, smooth: bool) -> Samples:
        if smooth and self.beam and cube.beam is None:
            self.notes.assume(f"{cube.name}: it has no beam, so it is not smoothed to the maps' {self.beam}.")
        return self.align(cube, smooth=smooth).samples


@dataclass(frozen=True, eq=False)
class Mask:
    """Which samples of a cube count: those at which `samples` is above the threshold."""

    samples: Samples
    planes: Array  # (shift, channel): the plane of `samples` for each of the cube's channels, or -1 for none
    threshold: float = 0.0

    @classmethod
    def matching(cls, mask: Cube, cube: Cube, grid: Grid, shifts: Array) -> "Mask":
        """Return a mask from a map, or from a cube by the nearest velocity, repeated at each of the shifts (km/s)."""
        if mask.is_map:
            planes = np.zeros((1, cube.axis.size), int)
        else:
            planes = np.unique(mask.nearest_channels(cube.axis - shifts[:, None]), axis=0)
        if planes.max() < 0:
            raise InputError(f"{mask.name}: it covers {mask.describe_band()}, but {cube.name} {cube.describe_band()}.")
        if on_same_grid(mask, grid.sky):
            return cls(grid.align(mask, smooth=False).samples, planes)
        covered_share = grid.align(mask.holding(_Indicator(mask.samples)), smooth=False)
        return cls(covered_share.samples, planes, _MASKED_SHARE)

    @classmethod
    def of_flag(cls, flags: Cube, bit: int, grid: Grid) -> "Mask":
        """Return the mask of the pixels in which a map of flags has this bit."""
        covered_share = grid.align(flags.holding(_Indicator(flags.samples, bit)), smooth=False)
        return cls(covered_share.samples, np.zeros((1, 1), int), _FLAGGED_SHARE)

    def within(self, tile: Tile, channels: slice) -> Array:
        """Return which samples (channel, pixel) of a tile count, at any of the shifts."""
        planes = self.planes[:, channels]
        first = int(planes[planes >= 0].min(initial=self.planes.max()))
        last = max(int(planes.max()), first)
        is_set = self.samples.tile(tile).cut(slice(first, last + 1)).planes() > self.threshold
        by_shift = (is_set[np.maximum(row - first, 0)] & (row >= 0)[:, None] for row in planes)
        return functools.reduce(np.logical_or, by_shift)


@dataclass(frozen=True, eq=False)
class _Indicator:
    """A source that is 1 where a mask is positive, or has a bit, and 0 elsewhere, so that it can be interpolated."""

    samples: Samples
    bit: int = 0
    streams = False

    def read(self, channels: slice, rows: slice, columns: slice) -> Array:
        values = self.samples.cut(channels, rows, columns).array()
        if self.bit:
            values = np.nan_to_num(values).astype(int) & self.bit
        return (values > 0).astype(np.float32)
