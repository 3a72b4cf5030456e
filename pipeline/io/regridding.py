"""Smoothing to a common beam and reprojecting to a common grid."""

import dataclasses
import functools
import math
import warnings

import numpy as np

from ...kernels.jit import Array
from ...kernels.numerics.interpolation import interpolate_planes
from ..engine.passes import Pass
from ..engine.samples import Samples
from ..engine.tiles import ChannelRange, even_pieces
from ..engine.workspace import Workspace
from ..errors import InputError
from .beams import NEARLY_EQUAL, Beam
from .cube import Cube
from .sky import Sky

# Grids that agree within this many pixels are the same grid.
_SAME_PIXEL = 0.02
# In pixels, unless the map is wider.
_WIDEST_BEAM = 200


def _positions_in(sky: Sky, target: Sky) -> tuple[Array, Array, Array, Array]:
    """A lattice of the target's pixels (x, y), and where they fall in `sky`."""
    from astropy.wcs.utils import pixel_to_pixel

    y, x = (part.ravel() for part in np.meshgrid(*(np.linspace(0, n - 1, 17) for n in target.shape)))
    with warnings.catch_warnings():
        # Of places that are off the other's projection; they come back as NaN.
        warnings.simplefilter("ignore")
        there_x, there_y = pixel_to_pixel(target.wcs, sky.wcs, x, y)
    return x, y, there_x, there_y


def same_grid_cut(sky: Sky, target: Sky) -> tuple[slice, slice] | None:
    """The rows and columns of `sky` that are the target's pixels, if there are such."""
    if sky.shape == target.shape == (1, 1) and sky.origin == target.origin == (0, 0):
        # Single spectra seldom carry a usable pixel grid.
        return slice(0, 1), slice(0, 1)
    if not (sky.cards and target.cards):
        shift = np.subtract(target.origin, sky.origin)
    elif all(sky.cards.get(key) == target.cards.get(key) for key in {*sky.cards, *target.cards} - {"CRPIX1", "CRPIX2"}):
        shift = np.array([sky.cards[key] - target.cards[key] for key in ("CRPIX2", "CRPIX1")])
    else:
        x, y, there_x, there_y = _positions_in(sky, target)
        if not max(np.ptp(there_x - x), np.ptp(there_y - y)) < _SAME_PIXEL:
            return None
        shift = np.array([there_y[0], there_x[0]])
    top, left = first = shift.round().astype(int)
    if np.abs(shift - first).max() > _SAME_PIXEL or first.min() < 0 or (first + target.shape > sky.shape).any():
        return None
    return slice(top, top + target.shape[0]), slice(left, left + target.shape[1])


def cut_around(cube: Cube, target: Sky, whole_shape: tuple[int, int], beam: Beam | None) -> Cube:
    """The part of a cube that the target grid needs, with a margin if it will be smoothed to `beam`."""
    if not (cube.sky.cards and target.cards) and cube.sky.shape != whole_shape:
        raise InputError(
            f"{cube.name}: its {cube.sky.shape[1]} x {cube.sky.shape[0]} pixels differ from the first file's "
            f"{whole_shape[1]} x {whole_shape[0]}, and without sky coordinates in both they cannot be lined "
            "up."
        )
    width = beam.major / np.linalg.svd(cube.sky.scale_matrix)[1].min() if beam else 0
    if width > max(*cube.sky.shape, _WIDEST_BEAM):
        raise InputError(
            f"{cube.name}: a beam of {beam} is {width:.3g} of its pixels wide, far more than its whole map. "
            "Check `sky.beam` and the files' beams; `beam` is in arcsec, and BMAJ in degrees."
        )
    margin = math.ceil(2.5 * width)
    if same := same_grid_cut(cube.sky, target):
        limits = [(part.start, part.stop) for part in same]
    else:
        *_, x, y = _positions_in(cube.sky, target)
        seen = np.isfinite(x)
        if not seen.any() or any(
            p[seen].max() < -0.5 or p[seen].min() > n - 0.5 for p, n in zip((y, x), cube.sky.shape, strict=True)
        ):
            raise InputError(
                f"{cube.name}: it does not overlap the first file on the sky. Check that both show one field."
            )
        limits = [(math.floor(p[seen].min()) - 2, math.ceil(p[seen].max()) + 3) for p in (y, x)]
    rows, columns = (slice(max(int(start) - margin, 0), int(stop) + margin) for start, stop in limits)
    return cube.cut(rows=rows, columns=columns)


def smoothing_needed(cube: Cube, beam: Beam | None) -> bool:
    if beam is None or cube.beam is None or not cube.sky.cards or cube.sky.shape == (1, 1):
        return False
    return not all(own.matches(beam) for own in beams_of(cube))


def beams_of(cube: Cube) -> set[Beam]:
    if cube.channel_beams is None:
        return {cube.beam} if cube.beam else set()
    return {Beam(*row) for row in cube.channel_beams.tolist() if math.isfinite(row[0])}


def fits_within(cube: Cube, beam: Beam) -> bool:
    return all(beam.widths_over(own)[0] > 1 - NEARLY_EQUAL for own in beams_of(cube))


def smoothing_covariance(cube: Cube, own: Beam, beam: Beam) -> Array:
    """Return the covariance, (2, 2) in the cube's pixels^2, of the kernel that turns its beam `own` into `beam`."""
    per_arcsec = np.linalg.inv(cube.sky.scale_matrix)
    added = beam.turned(-cube.north).covariance - own.turned(-cube.north).covariance
    return np.asarray(per_arcsec @ added @ per_arcsec.T)


class Smoother:
    """Convolves planes with a Gaussian of this covariance (x, y; pixels), leaving out what was not observed."""

    def __init__(self, shape: tuple[int, int], covariance: Array) -> None:
        from scipy import fft

        values, vectors = np.linalg.eigh(covariance)
        (xx, xy), (_, yy) = (vectors * np.maximum(values, 0)) @ vectors.T
        self.padded = [
            fft.next_fast_len(n + math.ceil(6 * math.sqrt(s)) + 2, real=True)
            for n, s in zip(shape, (yy, xx), strict=True)
        ]
        ky, kx = fft.fftfreq(self.padded[0])[:, None], fft.rfftfreq(self.padded[1])
        transfer = np.exp(-2 * np.pi**2 * (xx * kx**2 + 2 * xy * kx * ky + yy * ky**2))
        # Smaller numbers are slow in single precision.
        self.transfer = np.where(transfer > 1e-12, transfer, 0).astype(np.float32)
        self.valid, self.inverse_weight = np.zeros(0, bool), np.zeros(0)

    def _convolved(self, plane: Array) -> Array:
        from scipy import fft

        spectrum = fft.rfft2(plane, self.padded)
        spectrum *= self.transfer
        return np.asarray(fft.irfft2(spectrum, self.padded, overwrite_x=True)[: plane.shape[0], : plane.shape[1]])

    def smooth(self, plane: Array) -> None:
        """In place. Most cubes have one footprint, whose weights are kept."""
        if not np.array_equal(valid := np.isfinite(plane), self.valid):
            self.valid, self.inverse_weight = (
                valid,
                1 / np.where(valid, self._convolved(valid.astype(np.float32)), np.float32(np.nan)),
            )
        np.copyto(plane, 0, where=~valid)
        np.multiply(self._convolved(plane), self.inverse_weight, out=plane)


def _places(sky: Sky, target: Sky) -> Array:
    """(2, pixel of the target): its x and y in `sky`; NaN off that projection."""
    from astropy.wcs.utils import pixel_to_pixel

    y, x = np.indices(target.shape).reshape(2, -1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return np.array(pixel_to_pixel(target.wcs, sky.wcs, x, y))


def tabulate_places(sky: Sky, target: Sky, workspace: Workspace) -> Samples:
    """Return `_places` for the whole target. This is not a pass, since a WCS cannot be shared between threads."""
    table = workspace.new_table(2, target.shape)
    for tile in workspace.tiles(target.shape, 400):
        table.write(tile, _places(sky, target.cut(tile.rows, tile.columns)).astype(np.float32))
    return table.samples


def _regrid_planes(cube: Cube, where: tuple[slice, slice] | Samples, beam: Beam | None, piece: ChannelRange) -> Array:
    """Return these planes smoothed and on the target grid. `where` is the target's rows and columns, or `_places`."""
    planes = cube.samples.cut(*piece.slices).array()
    smoothers: dict[Beam, Smoother] = {}
    for channel, plane in enumerate(planes, piece.start):
        # Among noise, an exact zero is padding.
        if not plane.all() and (plane < 0).any():
            plane[plane == 0] = np.nan
        own = cube.beam if cube.channel_beams is None else Beam(*cube.channel_beams[channel])
        if beam and own and math.isfinite(own.major):
            if own not in smoothers:
                smoothers = {own: Smoother(cube.sky.shape, smoothing_covariance(cube, own, beam))}
            smoothers[own].smooth(plane)
    if isinstance(where, Samples):
        moved = np.empty((len(planes), *where.shape[1:]), np.float32)
        interpolate_planes(planes, where.planes(), moved.reshape(len(planes), -1))
        return moved
    return planes[:, where[0], where[1]]


def on_same_grid(cube: Cube, target: Sky) -> bool:
    return same_grid_cut(cube.sky, target) is not None


def regrid(cube: Cube, target: Sky, beam: Beam | None, workspace: Workspace) -> Cube:
    """The cube on the target grid, smoothed first if a beam is given.

    The result is stored: this stage wants whole planes and the next wants whole spectra, and chained
    lazily each tile would redo every plane.
    """
    if beam is None and (same := same_grid_cut(cube.sky, target)):
        return dataclasses.replace(cube.cut(rows=same[0], columns=same[1]), sky=target)
    channels = cube.axis.size
    plane_bytes = 8 * (cube.samples.pixels + math.prod(target.shape))
    most_planes = min(workspace.task_bytes // plane_bytes, math.ceil(channels / workspace.workers))
    where = same_grid_cut(cube.sky, target) or tabulate_places(cube.sky, target, workspace)
    step = Pass(
        label=f"Aligning {cube.name}",
        function=functools.partial(_regrid_planes, cube, where, beam),
        shape=target.shape,
        inputs=[cube.samples],
        planes=channels,
        pieces=[ChannelRange(*ends) for ends in even_pieces(channels, most_planes)],
    )
    samples = workspace.run_to_cube(step)
    beams = cube.channel_beams if beam is None else None
    return dataclasses.replace(
        cube, samples=samples, sky=target, beam=beam or cube.beam, channel_beams=beams, north=0.0
    )
