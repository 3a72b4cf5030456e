"""Apertures in which maps are summed or spectra stacked: labels, the shapes of a region file, or rings."""

import functools
import itertools
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...kernels.jit import Array
from ..config.apertures import ApertureSettings
from ..config.schema import LineSettings
from ..engine.passes import Output, Pass
from ..engine.samples import Samples
from ..engine.tiles import Tile
from ..engine.workspace import Workspace
from ..errors import InputError
from ..notes import Notes
from ..text import is_text, require_file
from .cube import Cube
from .formats.fitsfile import FITS_SIGNATURES
from .opening import SIGNATURE_BYTES, normalise, open_stored
from .region_files import Shape, read_shapes
from .regridding import positions_in
from .sky import Sky

_MOST_RINGS = 10_000
# Radii are stretched by this factor, so that the ring of a pixel on an edge does not depend on rounding.
_EDGE_NUDGE = 1 + 1e-9
# Labels are read as float32, which has every whole number below this.
_LABEL_LIMIT = 1 << 24


class Members(NamedTuple):
    """Pairs of an aperture and a pixel of a tile; for a cube of labels, each pair once for each of its channels."""

    zone: Array  # the aperture's index
    pixel: Array  # the pixel's index in the tile
    channel: Array | None = None


@dataclass(eq=False)
class Apertures:
    """Named sets of pixels. This base class has a single one, of all pixels."""

    names: list[str]
    columns: dict[str, Array] = field(default_factory=dict)  # what else a table says of each

    @property
    def has_channels(self) -> bool:
        """Whether an aperture takes only some channels of its pixels."""
        return False

    def members(self, tile: Tile) -> Members:
        """Return which of a tile's pixels lie in which aperture."""
        return Members(np.zeros(tile.size, np.int64), np.arange(tile.size))


def _pixels_of(tile: Tile) -> Array:
    """Return the y and x (2, pixel) of a tile's pixels in the whole map."""
    return np.mgrid[tile.rows, tile.columns].reshape(2, -1)


@dataclass(eq=False, kw_only=True)
class _Rings(Apertures):
    """Concentric rings in a plane that may be inclined to the sky."""

    edges: Array  # arcsec
    centre: Array  # (x, y) in pixels
    deprojection: Array  # from pixels (x, y) to arcsec along the major and minor axes, in the rings' plane

    def members(self, tile: Tile) -> Members:
        y, x = _pixels_of(tile)
        ring = np.searchsorted(self.edges, _radii(x, y, self.centre, self.deprojection), "right") - 1
        inside = np.flatnonzero((ring >= 0) & (ring < len(self.names)))
        return Members(ring[inside], inside)


def _radii(x: Array, y: Array, centre: Array, deprojection: Array) -> Array:
    """Return the distances of pixels from the centre, in arcsec in the rings' plane."""
    dx = x - centre[0]
    dy = y - centre[1]
    along_major = deprojection[0, 0] * dx + deprojection[0, 1] * dy
    along_minor = deprojection[1, 0] * dx + deprojection[1, 1] * dy
    return np.hypot(along_major, along_minor) * _EDGE_NUDGE


def _ring_centre(given: tuple[float, float] | str | None, sky: Sky) -> Array:
    """Return the pixel (x, y) of a centre that is given in pixels, on the sky or not at all."""
    if not isinstance(given, str):
        return np.array(given) if given else sky.middle
    from astropy.coordinates import SkyCoord

    try:
        position = SkyCoord(given.replace(",", " "), unit=("hourangle" if ":" in given else "deg", "deg"))
    except Exception as error:
        raise InputError(f"centre: '{given}' is no position ({error}). Write it as \"05h35m17s -05d22m30s\".") from None
    centre = np.array(sky.wcs.world_to_pixel(position), float)
    if not np.isfinite(centre).all():
        raise InputError(f"centre: '{given}' is on the far side of the sky.")
    return centre


def _even_edges(width: float, sky: Sky, centre: Array, deprojection: Array) -> Array:
    """Return the edges of as many rings of this width, in arcsec, as cover the map."""
    corners_x, corners_y = np.meshgrid([0, sky.shape[1] - 1], [0, sky.shape[0] - 1])
    widths_to_corner = _radii(corners_x, corners_y, centre, deprojection).max() / width
    if widths_to_corner > _MOST_RINGS:
        raise InputError(f"rings: that width gives over {_MOST_RINGS} rings. It is in arcsec; check it and `centre`.")
    return width * np.arange(math.floor(widths_to_corner) + 2)


def _open_rings(settings: ApertureSettings, sky: Sky) -> Apertures:
    if not sky.cards:
        raise InputError("rings: their radii need sky coordinates, and these maps have none. Use `regions`.")
    sine = math.sin(math.radians(settings.angle))
    cosine = math.cos(math.radians(settings.angle))
    major_axis = np.array([sine, cosine])
    minor_axis = np.array([cosine, -sine]) / math.cos(math.radians(settings.inclination))
    deprojection = np.array([major_axis, minor_axis]) @ sky.scale_matrix
    centre = _ring_centre(settings.centre, sky)
    edges = np.array(settings.rings)
    if edges.size == 1:
        edges = _even_edges(edges[0], sky, centre, deprojection)
    return _Rings(
        names=[f"{low:g} to {high:g} arcsec" for low, high in itertools.pairwise(edges)],
        columns={"inner_radius": edges[:-1], "outer_radius": edges[1:]},
        edges=edges,
        centre=centre,
        deprojection=deprojection,
    )


def _pixels_inside(shape: Shape, tile: Tile) -> Array:
    """Return the indices of the tile's pixels whose centres lie in a shape."""
    from regions import PixCoord

    box = shape.region.bounding_box
    overlap = Tile(
        top=max(box.iymin, tile.top),
        bottom=min(box.iymax, tile.bottom),
        left=max(box.ixmin, tile.left),
        right=min(box.ixmax, tile.right),
    )
    if min(overlap.shape) <= 0:
        return np.zeros(0, np.int64)
    y, x = _pixels_of(overlap)
    indices = (y - tile.top) * tile.shape[1] + x - tile.left
    return indices[shape.region.contains(PixCoord(x, y))]


@dataclass(eq=False, kw_only=True)
class _Shapes(Apertures):
    """The shapes of a region file, which may overlap. An excluding shape is taken out of all."""

    shapes: list[Shape]
    holes: list[Shape]

    def members(self, tile: Tile) -> Members:
        allowed = np.ones(tile.size, bool)
        for hole in self.holes:
            allowed[_pixels_inside(hole, tile)] = False
        by_shape = [_pixels_inside(shape, tile) for shape in self.shapes]
        by_shape = [pixels[allowed[pixels]] for pixels in by_shape]
        aperture = np.repeat(np.arange(len(by_shape)), [pixels.size for pixels in by_shape])
        return Members(aperture, np.concatenate(by_shape))


def _open_shapes(path: Path, sky: Sky, notes: Notes) -> Apertures:
    all_shapes = read_shapes(path, sky, notes)
    shapes = [shape for shape in all_shapes if not shape.excludes]
    if not shapes:
        raise InputError(f"{path}: holds no region with an area.")
    names = [shape.name or str(number) for number, shape in enumerate(shapes, 1)]
    return _Shapes(names, shapes=shapes, holes=[shape for shape in all_shapes if shape.excludes])


@dataclass(eq=False, kw_only=True)
class _Labels(Apertures):
    """A map or cube of labels, as source finders write it. Each pixel of the data takes the nearest label."""

    samples: Samples
    sky: Sky  # of the labels
    target: Sky  # of the data
    values: Array  # the distinct labels, rising
    planes: Array | None  # (channel of the data,): the labels' plane, or -1; None for a map

    @property
    def has_channels(self) -> bool:
        return self.planes is not None

    def _nearest_pixels(self, tile: Tile) -> tuple[Array, Array]:
        """Return the y and x in the labels' grid of a tile's pixels. They may lie outside it."""
        y, x = _pixels_of(tile)
        if not (self.sky.cards and self.target.cards):
            if self.sky.shape == self.target.shape:
                return y, x
            return y + self.target.origin[0], x + self.target.origin[1]
        if self.sky.cards != self.target.cards:
            positions = np.nan_to_num(positions_in(self.sky, self.target, x, y), nan=-1)
            x, y = np.rint(positions).astype(np.int64)
        return y, x

    def _read(self, tile: Tile) -> Array:
        """Return the labels (plane, pixel) of a tile of the data; NaN outside the labels' grid."""
        y, x = self._nearest_pixels(tile)
        inside = (y >= 0) & (y < self.sky.shape[0]) & (x >= 0) & (x < self.sky.shape[1])
        labels = np.full((self.samples.shape[0], tile.size), np.nan, np.float32)
        if inside.any():
            y = y[inside]
            x = x[inside]
            box = Tile(int(y.min()), int(y.max()) + 1, int(x.min()), int(x.max()) + 1)
            labels[:, inside] = self.samples.tile(box).array()[:, y - box.top, x - box.left]
        return labels

    def members(self, tile: Tile) -> Members:
        labels = self._read(tile)
        if self.planes is not None:
            labels = labels[self.planes]
            labels[self.planes < 0] = np.nan
        channel, pixel = np.nonzero(labels >= self.values[0])
        aperture = np.searchsorted(self.values, labels[channel, pixel])
        return Members(aperture, pixel, channel if self.has_channels else None)


def _labels_in(path: Path, samples: Samples, tile: Tile) -> Output:
    """Return the tile's distinct labels as its summary."""
    flat = samples.tile(tile).planes().ravel()
    # Labels come in long runs, and sorting only the first of each is much faster.
    starts_run = np.append(True, flat[1:] != flat[:-1])
    values = np.unique(flat[starts_run & np.isfinite(flat)])
    if (values != np.rint(values)).any() or np.abs(values).max(initial=0) >= _LABEL_LIMIT:
        raise InputError(
            f"{path}: its values are not whole numbers below 2^24. If it has labels elsewhere, give `hdu`."
        )
    return Output(summary=(values,))


def _label_values(path: Path, samples: Samples, workspace: Workspace) -> Array:
    """Return the distinct labels of a file, rising, without that of the background."""
    step = Pass(
        label=f"Listing the labels of {path.name}",
        function=functools.partial(_labels_in, path, samples),
        shape=samples.shape[1:],
        pixel_bytes=16 * samples.shape[0],
    )
    values = np.unique(np.concatenate([labels for (labels,) in workspace.summaries(step)]))
    # A dendrogram counts from 0 and marks the background with -1; other finders mark it with 0.
    first_label = 0 if values.min(initial=0) < 0 else 1
    values = values[values >= first_label]
    if not values.size:
        raise InputError(f"{path}: holds no label above 0.")
    return values


def _matching_planes(path: Path, labels: Cube, data: Cube | None) -> Array | None:
    """Return the labels' plane for each of the data's channels, or -1 for none; None for a map of labels."""
    count = labels.samples.shape[0]
    if count == 1:
        return None
    if data is None:
        raise InputError(
            f"{path}: a cube of labels needs a result with `output.channels`; a stack takes a map of them."
        )
    if labels.velocity is None:
        if count != data.axis.size:
            raise InputError(
                f"{path}: it has no spectral axis, and {count} planes where the result has {data.axis.size}."
            )
        return np.arange(count)[::-1] if data.descends else np.arange(count)
    comparable = labels.referred_to(data.rest_frequency) if data.rest_frequency else labels
    planes = comparable.nearest_channels(data.axis)
    if planes.max() < 0:
        raise InputError(f"{path}: it covers {labels.describe_band()}, but the result {data.describe_band()}.")
    return planes


def _open_label_file(path: Path, hdu: int | str | None, rest_frequency: float | None, workspace: Workspace) -> Cube:
    """Open a map or cube of labels. A cube without a usable spectral axis keeps its planes, and has no velocities."""
    settings = LineSettings(file=path, hdu=hdu)
    try:
        return normalise(open_stored(path, settings, workspace), settings, rest_frequency)
    except InputError as error:
        if "spectral_unit" not in str(error):
            raise
    stored = open_stored(path, settings.model_copy(update={"spectral_unit": "km/s"}), workspace)
    return normalise(stored._replace(axes=stored.axes._replace(spectral=None)), settings)


def _open_labels(
    path: Path, hdu: int | str | None, sky: Sky, whole_shape: tuple[int, int], data: Cube | None, workspace: Workspace
) -> Apertures:
    labels = _open_label_file(path, hdu, data.rest_frequency if data else None, workspace)
    if not (labels.sky.cards and sky.cards) and labels.sky.shape not in (sky.shape, whole_shape):
        raise InputError(
            f"{path}: it has {labels.sky.shape[1]} x {labels.sky.shape[0]} pixels and the maps {sky.shape[1]} x "
            f"{sky.shape[0]}, and without sky coordinates in both they cannot be lined up."
        )
    planes = _matching_planes(path, labels, data)
    values = _label_values(path, labels.samples, workspace)
    return _Labels(
        names=[f"{value:.0f}" for value in values],
        columns={"label": values.astype(np.int64)},
        samples=labels.samples,
        sky=labels.sky,
        target=sky,
        values=values,
        planes=planes,
    )


def _is_region_file(path: Path) -> bool:
    if path.is_dir():
        return False
    require_file(path)
    with path.open("rb") as file:
        start = file.read(SIGNATURE_BYTES)
    return is_text(start) and not start.startswith(FITS_SIGNATURES)


def open_apertures(
    settings: ApertureSettings, sky: Sky, whole: tuple[int, int], data: Cube | None, workspace: Workspace, notes: Notes
) -> Apertures:
    """Return the apertures that the settings ask for, on this sky.

    `whole` is the shape of the file from which the sky was cut. `data` has the channels for a cube of labels.
    """
    if settings.rings:
        return _open_rings(settings, sky)
    if not settings.regions:
        return Apertures(["all"])
    if _is_region_file(settings.regions):
        return _open_shapes(settings.regions, sky, notes)
    return _open_labels(settings.regions, settings.hdu, sky, whole, data, workspace)
