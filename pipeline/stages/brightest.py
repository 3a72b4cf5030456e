"""The one spectrum that shows a source's lines best: the mean of its brightest pixels."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...kernels.jit import Array
from ...kernels.measure.brightest import brightest_patch, mean_spectrum, significant_flux
from ...kernels.numerics.statistics import LEAST_SEARCH_SIGMAS, threshold_of_best
from ..engine.passes import Pass
from ..engine.samples import Samples
from ..engine.tiles import Tile
from ..engine.workspace import Workspace
from ..io.auxiliary import Mask
from ..io.cube import Cube
from ..io.sky import Sky
from .noise.sampling import take_sample

_BYTES_PER_SAMPLE = 24
# Tiles of this many samples stay in the processor's cache.
_TILE_SAMPLES = 1 << 20


class BrightestSpectrum(NamedTuple):
    """One spectrum of each file, from the same pixels."""

    cubes: list[Cube]  # each has one pixel
    pixels: int  # how many were averaged
    peak: tuple[int, int] | None  # (y, x) of the brightest; None if none stands out, and they are spread over the map


def _is_inside(region: Sequence[Mask], tile: Tile) -> Array:
    """Return which pixels (pixel,) of a tile are in all of the masks."""
    is_inside = np.ones(tile.size, bool)
    for mask in region:
        is_inside &= mask.within(tile, slice(0, 1))[0]
    return is_inside


@np.errstate(all="ignore")
def _tile_flux(cubes: Sequence[Samples], region: Sequence[Mask], sigmas: float, tile: Tile) -> Array:
    flux = sum(significant_flux(samples.tile(tile).planes(), sigmas) for samples in cubes)
    return np.where(_is_inside(region, tile), flux, 0.0)[None]


def _flux_map(cubes: Sequence[Cube], region: Sequence[Mask], sigmas: float, workspace: Workspace) -> Array:
    """Return the significant flux (y, x) of all cubes together."""
    samples = [cube.samples for cube in cubes]
    channels = max(cube.axis.size for cube in cubes)
    step = Pass(
        label="Finding the brightest pixels",
        function=functools.partial(_tile_flux, samples, region, sigmas),
        shape=cubes[0].sky.shape,
        pixel_bytes=_BYTES_PER_SAMPLE * channels,
        inputs=samples,
        planes=1,
        most_pixels=max(_TILE_SAMPLES // channels, 1),
    )
    return workspace.run(step).samples.array()[0]


def _as_cube(cube: Cube, spectrum: Array) -> Cube:
    samples = Samples.in_memory(spectrum.astype(np.float32)[:, None, None])
    return dataclasses.replace(cube, samples=samples, sky=Sky((1, 1), {}), channel_beams=None)


def _patch_planes(cube: Cube, rows: Array, columns: Array) -> Array:
    """Return the spectra (channel, pixel) of some pixels that lie close together."""
    box = cube.samples.cut(rows=slice(rows.min(), rows.max() + 1), columns=slice(columns.min(), columns.max() + 1))
    return box.array()[:, rows - rows.min(), columns - columns.min()]


def _sampled_planes(cubes: Sequence[Cube], region: Sequence[Mask]) -> list[Array]:
    """Return each cube's spectra (channel, pixel) in a sample of the observed pixels."""
    sample = take_sample(max(cubes, key=lambda cube: cube.axis.size).samples)
    is_inside = np.ones(sample.y.size, bool)
    for mask in region:
        is_inside &= sample.read(mask.samples)[0] > mask.threshold
    return [sample.read(cube.samples)[:, is_inside if is_inside.any() else ...] for cube in cubes]


def brightest_spectrum(cubes: Sequence[Cube], workspace: Workspace, region: Sequence[Mask] = ()) -> BrightestSpectrum:
    """Return the mean spectrum of the brightest pixel and its neighbours, in cubes that are on one grid.

    If no pixel has a line by itself, the mean is over a sample of the whole `region`. So noise never picks the pixels.
    """
    sigmas = threshold_of_best(LEAST_SEARCH_SIGMAS, sum(cube.samples.pixels * cube.axis.size for cube in cubes))
    flux = _flux_map(cubes, region, sigmas, workspace) if cubes[0].samples.pixels > 1 else np.ones((1, 1))
    peak = None
    if flux.any():
        rows, columns = brightest_patch(flux)
        peak = int(rows[0]), int(columns[0])
        planes = [_patch_planes(cube, rows, columns) for cube in cubes]
    else:
        planes = _sampled_planes(cubes, region)
    spectra = [_as_cube(cube, mean_spectrum(each, sigmas)) for cube, each in zip(cubes, planes, strict=True)]
    return BrightestSpectrum(spectra, planes[0].shape[1], peak)
