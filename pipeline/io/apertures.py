"""Sets of pixels: the labels of a map or a cube, the shapes of a region file, or rings."""

import dataclasses
import functools
import itertools
import math
import warnings
from collections.abc import Iterator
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
from .opening import normalise, open_stored
from .region_files import Shape, read_shapes
from .sky import Sky

_MOST_RINGS = 10_000


class Members(NamedTuple):
    """Pairs of a zone and a pixel of a tile; for a cube of labels, each pair once for each of its channels."""

    zone: Array
    pixel: Array
    channel: Array | None = None


@dataclass(eq=False)
class Apertures:
    """By itself, one zone of all pixels."""

    names: list[str]
    columns: dict[str, Array] = field(default_factory=dict)  # what else a table says of each

    @property
    def has_channels(self) -> bool:
        return False

    def members(self, tile: Tile) -> Members:
        return Members(np.zeros(tile.size, np.int64), np.arange(tile.size))


def _pixels_of(tile: Tile) -> Array:
    """(2, pixel): y and x."""
    return np.mgrid[tile.rows, tile.columns].reshape(2, -1)


@dataclass(eq=False, kw_only=True)
class _Rings(Apertures):
    edges: Array
    centre: Array  # (x, y)
    matrix: Array  # from pixels to arcsec in the rings' plane

    def radii(self, x: Array, y: Array) -> Array:
        (a, b), (c, d), across, along = *self.matrix, x - self.centre[0], y - self.centre[1]
        # A pixel that lies on an edge must not depend on rounding.
        return np.hypot(a * across + b * along, c * across + d * along) * (1 + 1e-9)

    def members(self, tile: Tile) -> Members:
        ring = np.searchsorted(self.edges, self.radii(*_pixels_of(tile)[::-1]), "right") - 1
        inside = np.flatnonzero((ring >= 0) & (ring < len(self.names)))
        return Members(ring[inside], inside)


def _ring_centre(given: tuple[float, float] | str | None, sky: Sky) -> Array:
    if not isinstance(given, str):
        return np.array(given or (np.array(sky.shape[::-1]) - 1) / 2)
    from astropy.coordinates import SkyCoord

    try:
        place = SkyCoord(given.replace(",", " "), unit=("hourangle" if ":" in given else "deg", "deg"))
    except Exception as error:
        raise InputError(f"centre: '{given}' is no position ({error}). Write it as \"05h35m17s -05d22m30s\".") from None
    if not np.isfinite(centre := np.array(sky.wcs.world_to_pixel(place), float)).all():
        raise InputError(f"centre: '{given}' is on the far side of the sky.")
    return centre


def _rings(settings: ApertureSettings, sky: Sky) -> Apertures:
    if not sky.cards:
        raise InputError("rings: their radii need sky coordinates, and these maps have none. Use `regions`.")
    sine, cosine = math.sin(math.radians(settings.angle)), math.cos(math.radians(settings.angle))
    turned = np.array([[sine, cosine], np.array([cosine, -sine]) / math.cos(math.radians(settings.inclination))])
    rings = _Rings(
        [], edges=np.array(settings.rings), centre=_ring_centre(settings.centre, sky), matrix=turned @ sky.scale_matrix
    )
    if rings.edges.size == 1:
        furthest = rings.radii(*np.meshgrid([0, sky.shape[1] - 1], [0, sky.shape[0] - 1])).max() / rings.edges[0]
        if furthest > _MOST_RINGS:
            raise InputError(
                f"rings: that width gives over {_MOST_RINGS} rings. It is in arcsec; check it and `centre`."
            )
        rings.edges = rings.edges[0] * np.arange(math.floor(furthest) + 2)
    rings.names = [f"{low:g} to {high:g} arcsec" for low, high in itertools.pairwise(rings.edges)]
    rings.columns = {"inner_radius": rings.edges[:-1], "outer_radius": rings.edges[1:]}
    return rings


@dataclass(eq=False, kw_only=True)
class _Shapes(Apertures):
    """They may overlap. An excluding shape is taken out of all."""

    shapes: list[Shape]
    holes: list[Shape]

    @staticmethod
    def _inside(shapes: list[Shape], tile: Tile) -> Iterator[tuple[int, Array]]:
        from regions import PixCoord

        for index, shape in enumerate(shapes):
            box = shape.region.bounding_box
            part = Tile(
                max(box.iymin, tile.top),
                min(box.iymax, tile.bottom),
                max(box.ixmin, tile.left),
                min(box.ixmax, tile.right),
            )
            if min(part.shape) > 0:
                y, x = _pixels_of(part)
                yield index, ((y - tile.top) * tile.shape[1] + x - tile.left)[shape.region.contains(PixCoord(x, y))]

    def members(self, tile: Tile) -> Members:
        allowed = np.ones(tile.size, bool)
        for _, pixels in self._inside(self.holes, tile):
            allowed[pixels] = False
        found = [(index, pixels[allowed[pixels]]) for index, pixels in self._inside(self.shapes, tile)]
        zone = np.repeat([index for index, _ in found], [pixels.size for _, pixels in found]).astype(np.int64)
        return Members(zone, np.concatenate([np.zeros(0, np.int64), *(pixels for _, pixels in found)]))


def _shapes(path: Path, sky: Sky, notes: Notes) -> Apertures:
    every = read_shapes(path, sky, notes)
    if not (shapes := [shape for shape in every if not shape.excludes]):
        raise InputError(f"{path}: holds no region with an area.")
    names = [shape.name or str(number) for number, shape in enumerate(shapes, 1)]
    return _Shapes(names, shapes=shapes, holes=[shape for shape in every if shape.excludes])


@dataclass(eq=False, kw_only=True)
class _Labels(Apertures):
    """Each pixel takes the label of the nearest one of their own grid."""

    samples: Samples
    sky: Sky
    target: Sky
    values: Array  # rising
    planes: Array | None  # (channel of the data,): the labels' plane, or -1

    @property
    def has_channels(self) -> bool:
        return self.planes is not None

    def _read(self, tile: Tile) -> Array:
        """(plane, pixel)."""
        y, x = _pixels_of(tile)
        if self.sky.cards and self.target.cards and self.sky.cards != self.target.cards:
            from astropy.wcs.utils import pixel_to_pixel

            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                x, y = np.rint(np.nan_to_num(pixel_to_pixel(self.target.wcs, self.sky.wcs, x, y), nan=-1)).astype(
                    np.int64
                )
        elif not (self.sky.cards and self.target.cards) and self.sky.shape != self.target.shape:
            y, x = y + self.target.origin[0], x + self.target.origin[1]
        inside = (y >= 0) & (y < self.sky.shape[0]) & (x >= 0) & (x < self.sky.shape[1])
        labels = np.full((self.samples.shape[0], tile.size), np.nan, np.float32)
        if inside.any():
            y, x = y[inside], x[inside]
            block = Tile(int(y.min()), int(y.max()) + 1, int(x.min()), int(x.max()) + 1)
            labels[:, inside] = self.samples.tile(block).array()[:, y - block.top, x - block.left]
        return labels

    def members(self, tile: Tile) -> Members:
        labels = self._read(tile)
        if self.planes is not None:
            labels = labels[self.planes]
            labels[self.planes < 0] = np.nan
        channel, pixel = np.nonzero(labels >= self.values[0])
        return Members(
            np.searchsorted(self.values, labels[channel, pixel]), pixel, channel if self.has_channels else None
        )


def _labels_in(path: Path, samples: Samples, tile: Tile) -> Output:
    """Return the tile's distinct labels as its summary."""
    flat = samples.tile(tile).planes().ravel()
    # Labels come in long runs, and sorting only the first of each is much faster.
    starts_run = np.append(True, flat[1:] != flat[:-1])
    values = np.unique(flat[starts_run & np.isfinite(flat)])
    if (values != np.rint(values)).any() or np.abs(values).max(initial=0) >= 1 << 24:
        raise InputError(
            f"{path}: its values are not whole numbers below 2^24. If it has labels elsewhere, give `hdu`."
        )
    return Output(summary=(values,))


def _label_values(path: Path, samples: Samples, workspace: Workspace) -> Array:
    """A dendrogram counts from 0 and marks the rest with -1; other finders mark it with 0."""
    step = Pass(
        label=f"Listing the labels of {path.name}",
        function=functools.partial(_labels_in, path, samples),
        shape=samples.shape[1:],
        pixel_bytes=16 * samples.shape[0],
    )
    values = np.unique(np.concatenate([labels for (labels,) in workspace.summaries(step)]))
    if not (values := values[values >= (0 if values.min(initial=0) < 0 else 1)]).size:
        raise InputError(f"{path}: holds no label above 0.")
    return values


def _planes(path: Path, labels: Cube | None, count: int, data: Cube | None) -> Array | None:
    if count == 1:
        return None
    if data is None:
        raise InputError(
            f"{path}: a cube of labels needs a result with `output.channels`; a stack takes a map of them."
        )
    if labels is None:
        if count != data.axis.size:
            raise InputError(
                f"{path}: it has no spectral axis, and {count} planes where the result has {data.axis.size}."
            )
        return np.arange(count)[:: -1 if data.descends else 1]
    axis = labels.referred_to(data.rest_frequency).axis if data.rest_frequency else labels.axis
    planes = np.rint(np.interp(data.axis, axis, np.arange(count))).astype(np.int64)
    planes[np.abs(axis[planes] - data.axis) > 0.501 * labels.widths[planes]] = -1
    if planes.max() < 0:
        raise InputError(f"{path}: it covers {labels.describe_band()}, but the result {data.describe_band()}.")
    return planes


def _labels(
    path: Path, hdu: int | str | None, sky: Sky, whole: tuple[int, int], data: Cube | None, workspace: Workspace
) -> Apertures:
    settings = LineSettings(file=path, hdu=hdu)
    try:
        cube = normalise(open_stored(path, settings, workspace), settings, data.rest_frequency if data else None)
        known: Cube | None = cube
    except InputError as error:
        if "spectral_unit" not in str(error):
            raise
        stored = open_stored(path, settings.model_copy(update={"spectral_unit": "km/s"}), workspace)
        flat = stored._replace(axes=stored.axes._replace(spectral=None))
        cube, known = dataclasses.replace(normalise(flat, settings), samples=stored.samples), None
    if not (cube.sky.cards and sky.cards) and cube.sky.shape not in (sky.shape, whole):
        raise InputError(
            f"{path}: it has {cube.sky.shape[1]} x {cube.sky.shape[0]} pixels and the maps {sky.shape[1]} x "
            f"{sky.shape[0]}, and without sky coordinates in both they cannot be lined up."
        )
    planes, values = _planes(path, known, cube.samples.shape[0], data), _label_values(path, cube.samples, workspace)
    names = [f"{value:.0f}" for value in values]
    return _Labels(
        names,
        {"label": values.astype(np.int64)},
        samples=cube.samples,
        sky=cube.sky,
        target=sky,
        values=values,
        planes=planes,
    )


def open_apertures(
    settings: ApertureSettings, sky: Sky, whole: tuple[int, int], data: Cube | None, workspace: Workspace, notes: Notes
) -> Apertures:
    """On this sky, which is a cut of one of that whole shape. `data` has the channels for a cube of labels."""
    if settings.rings:
        return _rings(settings, sky)
    if not (path := settings.regions):
        return Apertures(["all"])
    if not path.is_dir():
        require_file(path)
        with path.open("rb") as file:
            start = file.read(512)
        if is_text(start) and not start.startswith((b"SIMPLE", b"\x1f\x8b", b"BZh")):
            return _shapes(path, sky, notes)
    return _labels(path, settings.hdu, sky, whole, data, workspace)
