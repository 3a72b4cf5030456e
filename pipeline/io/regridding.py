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
from .beams import Beam
from .cube import Cube
from .sky import Sky

# Grids that agree within this many pixels are the same grid.
_SAME_PIXEL = 0.02
# Two grids are compared on a lattice with this many points a side.
_LATTICE_POINTS = 17
# The widest beam to smooth to, in pixels, unless the map is wider.
_WIDEST_BEAM = 200
# The margin that smoothing needs about a cut, in FWHM of the beam, and the one that interpolation needs, in pixels.
_MARGIN_IN_BEAMS = 2.5
_INTERPOLATION_MARGIN = 2
# A plane is padded by this many standard deviations of the kernel, so that the FFT does not wrap it round.
_PADDING_SIGMAS = 6
# Smaller numbers are slow in single precision.
_SMALLEST_TRANSFER = 1e-12
# What astropy needs to transform one pixel's coordinates.
_WCS_BYTES_PER_PIXEL = 400

Cut = tuple[slice, slice]
"""Rows and columns."""


def positions_in(sky: Sky, target: Sky, x: Array, y: Array) -> tuple[Array, Array]:
    """Return the x and y in `sky` of these pixels of the target; NaN for those off that projection."""
    from astropy.wcs.utils import pixel_to_pixel

    with warnings.catch_warnings():
        # They tell of those NaN.
        warnings.simplefilter("ignore")
        return pixel_to_pixel(target.wcs, sky.wcs, x, y)


def _lattice(sky: Sky) -> tuple[Array, Array]:
    """Return the x and y of points that span the grid, starting with its first pixel."""
    y, x = np.meshgrid(*(np.linspace(0, length - 1, _LATTICE_POINTS) for length in sky.shape))
    return x.ravel(), y.ravel()


def _grid_shift(sky: Sky, target: Sky) -> Array | None:
    """Return the (y, x) in `sky` of the target's first pixel, or None if the grids differ by more than a shift."""
    if not (sky.cards and target.cards):
        return np.subtract(target.origin, sky.origin)
    other_keys = {*sky.cards, *target.cards} - {"CRPIX1", "CRPIX2"}
    if all(sky.cards.get(key) == target.cards.get(key) for key in other_keys):
        return np.array([sky.cards[key] - target.cards[key] for key in ("CRPIX2", "CRPIX1")])
    target_x, target_y = _lattice(target)
    x, y = positions_in(sky, target, target_x, target_y)
    if max(np.ptp(x - target_x), np.ptp(y - target_y)) < _SAME_PIXEL:
        return np.array([y[0], x[0]])
    return None


def same_grid_cut(sky: Sky, target: Sky) -> Cut | None:
    """Return the rows and columns of `sky` that are the target's pixels, if there are such."""
    if sky.shape == target.shape == (1, 1) and sky.origin == target.origin == (0, 0):
        # Single spectra seldom carry a usable pixel grid.
        return slice(0, 1), slice(0, 1)
    shift = _grid_shift(sky, target)
    if shift is None:
        return None
    corner = shift.round().astype(int)
    if np.abs(shift - corner).max() > _SAME_PIXEL or corner.min() < 0 or (corner + target.shape > sky.shape).any():
        return None
    top, left = corner
    return slice(top, top + target.shape[0]), slice(left, left + target.shape[1])


def on_same_grid(cube: Cube, target: Sky) -> bool:
    """Return whether the target's pixels are some of the cube's, so that it needs no reprojection."""
    return same_grid_cut(cube.sky, target) is not None


def _smoothing_margin(cube: Cube, beam: Beam) -> int:
    """Return how many of the cube's pixels about a cut affect it when it is smoothed to this beam."""
    shortest_pixel_side = np.linalg.svd(cube.sky.scale_matrix)[1].min()
    width = beam.major / shortest_pixel_side
    if width > max(*cube.sky.shape, _WIDEST_BEAM):
        raise InputError(
            f"{cube.name}: a beam of {beam} is {width:.3g} of its pixels wide, far more than its whole map. "
            "Check `sky.beam` and the files' beams; `beam` is in arcsec, and BMAJ in degrees."
        )
    return math.ceil(_MARGIN_IN_BEAMS * width)


def _cut_for_reprojection(cube: Cube, target: Sky) -> Cut:
    """Return the cube's rows and columns that lie under the target. They may reach past its edges."""
    x, y = positions_in(cube.sky, target, *_lattice(target))
    on_projection = np.isfinite(x)

    def covered(positions: Array, length: int) -> slice:
        if not positions.size or positions.max() < -0.5 or positions.min() > length - 0.5:
            raise InputError(
                f"{cube.name}: it does not overlap the first file on the sky. Check that both show one field."
            )
        first = math.floor(positions.min()) - _INTERPOLATION_MARGIN
        last = math.ceil(positions.max()) + _INTERPOLATION_MARGIN
        return slice(first, last + 1)

    height, width = cube.sky.shape
    return covered(y[on_projection], height), covered(x[on_projection], width)


def cut_around(cube: Cube, target: Sky, whole_shape: tuple[int, int], beam: Beam | None) -> Cube:
    """Return the part of a cube that the target grid needs, with a margin if it will be smoothed to `beam`.

    `whole_shape` is that of the file from which the target was cut.
    """
    if not (cube.sky.cards and target.cards) and cube.sky.shape != whole_shape:
        raise InputError(
            f"{cube.name}: its {cube.sky.shape[1]} x {cube.sky.shape[0]} pixels differ from the first file's "
            f"{whole_shape[1]} x {whole_shape[0]}, and without sky coordinates in both they cannot be lined up."
        )
    margin = _smoothing_margin(cube, beam) if beam else 0
    needed = same_grid_cut(cube.sky, target) or _cut_for_reprojection(cube, target)
    rows, columns = (slice(max(int(part.start) - margin, 0), int(part.stop) + margin) for part in needed)
    return cube.cut(rows=rows, columns=columns)


def beams_of(cube: Cube) -> set[Beam]:
    """Return the distinct beams of a cube's channels."""
    if cube.channel_beams is None:
        return {cube.beam} if cube.beam else set()
    return {Beam(*row) for row in cube.channel_beams.tolist() if math.isfinite(row[0])}


def smoothing_needed(cube: Cube, beam: Beam | None) -> bool:
    """Return whether any of the cube's beams differs from this one, and the cube has a sky to smooth on."""
    if beam is None or cube.beam is None or not cube.sky.cards or cube.sky.shape == (1, 1):
        return False
    return not all(channel_beam.matches(beam) for channel_beam in beams_of(cube))


def fits_within(cube: Cube, beam: Beam) -> bool:
    """Return whether every channel of the cube can be smoothed to this beam."""
    return all(beam.contains(channel_beam) for channel_beam in beams_of(cube))


def smoothing_covariance(cube: Cube, from_beam: Beam, to_beam: Beam) -> Array:
    """Return the covariance of the Gaussian that turns one beam into the other, (x, y) in the cube's pixels^2."""
    pixels_per_arcsec = np.linalg.inv(cube.sky.scale_matrix)
    added = to_beam.turned(-cube.north).covariance - from_beam.turned(-cube.north).covariance
    return pixels_per_arcsec @ added @ pixels_per_arcsec.T


class Smoother:
    """Normalised convolution of planes (y, x) with a Gaussian, which leaves out the blank pixels.

    `covariance` is the Gaussian's, (x, y) in pixels^2. Any direction in which it is negative is not smoothed.
    """

    def __init__(self, shape: tuple[int, int], covariance: Array) -> None:
        from scipy import fft

        eigenvalues, eigenvectors = np.linalg.eigh(covariance)
        (xx, xy), (_, yy) = (eigenvectors * np.maximum(eigenvalues, 0)) @ eigenvectors.T
        self._padded_shape = [
            fft.next_fast_len(length + math.ceil(_PADDING_SIGMAS * math.sqrt(variance)) + 2, real=True)
            for length, variance in zip(shape, (yy, xx), strict=True)
        ]
        ky = fft.fftfreq(self._padded_shape[0])[:, None]
        kx = fft.rfftfreq(self._padded_shape[1])
        transfer = np.exp(-2 * np.pi**2 * (xx * kx**2 + 2 * xy * kx * ky + yy * ky**2))
        self._transfer = np.where(transfer > _SMALLEST_TRANSFER, transfer, 0).astype(np.float32)
        # Most cubes have one footprint in all planes, so its weights are kept.
        self._footprint = np.zeros(0, bool)
        self._inverse_weight = np.zeros(0)

    def _convolved(self, plane: Array) -> Array:
        from scipy import fft

        spectrum = fft.rfft2(plane, self._padded_shape)
        spectrum *= self._transfer
        padded = fft.irfft2(spectrum, self._padded_shape, overwrite_x=True)
        return np.asarray(padded[: plane.shape[0], : plane.shape[1]])

    def smooth(self, plane: Array) -> None:
        """Smooth a float32 plane in place. Blank pixels stay blank."""
        footprint = np.isfinite(plane)
        if not np.array_equal(footprint, self._footprint):
            weight = self._convolved(footprint.astype(np.float32))
            self._inverse_weight = 1 / np.where(footprint, weight, np.float32(np.nan))
            self._footprint = footprint
        np.copyto(plane, 0, where=~footprint)
        np.multiply(self._convolved(plane), self._inverse_weight, out=plane)


def tabulate_places(sky: Sky, target: Sky, workspace: Workspace) -> Samples:
    """Return the x and y in `sky` of each of the target's pixels, as (2, y, x); NaN off that projection.

    This is not a pass, since a WCS cannot be shared between threads.
    """
    table = workspace.new_table(2, target.shape)
    for tile in workspace.tiles(target.shape, _WCS_BYTES_PER_PIXEL):
        y, x = np.indices(tile.shape).reshape(2, -1)
        places = positions_in(sky, target.cut(tile.rows, tile.columns), x, y)
        table.write(tile, np.array(places, np.float32))
    return table.samples


def _smooth_planes(planes: Array, cube: Cube, first_channel: int, beam: Beam) -> None:
    """Smooth consecutive planes (channel, y, x) of the cube in place, each from its own beam."""
    smoother = None
    previous_beam = None
    for channel, plane in enumerate(planes, first_channel):
        channel_beam = cube.beam if cube.channel_beams is None else Beam(*cube.channel_beams[channel])
        if channel_beam is None or not math.isfinite(channel_beam.major):
            continue
        if smoother is None or channel_beam != previous_beam:
            smoother = Smoother(cube.sky.shape, smoothing_covariance(cube, channel_beam, beam))
            previous_beam = channel_beam
        smoother.smooth(plane)


def _regrid_planes(cube: Cube, places: Cut | Samples, beam: Beam | None, channels: ChannelRange) -> Array:
    """Return these planes smoothed and on the target grid, whose pixels lie at `places` in the cube."""
    planes = cube.samples.cut(*channels.slices).array()
    for plane in planes:
        # Among noise, an exact zero is padding.
        if not plane.all() and (plane < 0).any():
            plane[plane == 0] = np.nan
    if beam:
        _smooth_planes(planes, cube, channels.start, beam)
    if not isinstance(places, Samples):
        rows, columns = places
        return planes[:, rows, columns]
    reprojected = np.empty((len(planes), *places.shape[1:]), np.float32)
    interpolate_planes(planes, places.planes(), reprojected.reshape(len(planes), -1))
    return reprojected


def regrid(cube: Cube, target: Sky, beam: Beam | None, workspace: Workspace) -> Cube:
    """Return the cube on the target grid, smoothed first if a beam is given, and interpolated bilinearly.

    The result is stored: this stage wants whole planes and the next wants whole spectra, and chained
    lazily each tile would redo every plane.
    """
    cut = same_grid_cut(cube.sky, target)
    if cut and beam is None:
        return dataclasses.replace(cube.cut(rows=cut[0], columns=cut[1]), sky=target)
    channels = cube.axis.size
    plane_bytes = 8 * (cube.samples.pixels + math.prod(target.shape))
    most_planes = min(workspace.task_bytes // plane_bytes, math.ceil(channels / workspace.workers))
    places = cut or tabulate_places(cube.sky, target, workspace)
    step = Pass(
        label=f"Aligning {cube.name}",
        function=functools.partial(_regrid_planes, cube, places, beam),
        shape=target.shape,
        inputs=[cube.samples],
        planes=channels,
        pieces=[ChannelRange(*ends) for ends in even_pieces(channels, most_planes)],
    )
    return dataclasses.replace(
        cube,
        samples=workspace.run_to_cube(step),
        sky=target,
        beam=beam or cube.beam,
        channel_beams=cube.channel_beams if beam is None else None,
        north=0.0,
    )
