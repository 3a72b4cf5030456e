"""Signal masks by hysteresis thresholding: bright cores, grown to their faint edges.

Each tile labels its own connected regions, and those that touch a tile's border are joined afterwards. So the mask does
not depend on the tiles, and memory does not grow with the cube.
"""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ...config.schema import MaskSettings
from ...engine.passes import Output, Pass
from ...engine.tiles import Tile
from ...engine.workspace import Workspace
from ...io.cube import Cube
from ..line_data import LineData
from ..moments import TileLine
from ..noise.correlation import dilated

_BYTES_PER_SAMPLE = 40
# The rows of `_BorderRegions.samples`.
_CHANNEL, _Y, _X, _LABEL = range(4)


class _TileRegions(NamedTuple):
    """A tile's connected regions above the edge threshold."""

    labels: Array  # (channel, y, x); 0 outside them
    areas: Array  # (3, entry): a label, a channel, and the pixels that the region covers in that channel
    cores: Array  # the labels of those that reach the core threshold


class _BorderRegions(NamedTuple):
    """Those of a tile's regions that reach its border, with their `areas` and `cores`."""

    samples: Array  # (4, sample on the border): its channel, its y and x in the whole map, and its label
    areas: Array
    cores: Array


def _in_runs(above: Array, length: int) -> Array:
    """Return those of `above` (channel, ...) that lie in a run of this many channels."""
    starts = above[: len(above) - length + 1].copy()
    for shift in range(1, length):
        starts &= above[shift : shift + len(starts)]
    kept = np.zeros_like(above)
    for shift in range(length):
        kept[shift : shift + len(starts)] |= starts
    return kept


def _areas(labels: Array, channels: Array, channel_count: int, pixels: Array | None = None) -> Array:
    """Return `_TileRegions.areas` from entries that each have a label, a channel, and one or this many pixels."""
    entries = labels.astype(np.int64) * channel_count + channels
    if pixels is None:
        keys, totals = np.unique(entries, return_counts=True)
    else:
        keys, key_of_entry = np.unique(entries, return_inverse=True)
        totals = np.bincount(key_of_entry, pixels)
    return np.array([*np.divmod(keys, channel_count), totals])


def _find_regions(observation: LineData, settings: MaskSettings, sign: float, tile: Tile) -> _TileRegions:
    from scipy import ndimage

    tile_line = TileLine.of(observation, tile, sign)
    relative_noise = observation.noise.profile[observation.span, None].astype(np.float32)
    with np.errstate(all="ignore"):
        scores = sign * tile_line.window_spectra().T / (tile_line.rms * relative_noise)
    scores = scores.reshape(-1, *tile.shape)
    run_length = min(settings.channels, len(scores))
    labels, _ = ndimage.label(_in_runs(scores > min(settings.edge, settings.core), run_length))
    channel, y, x = np.nonzero(labels)
    cores = np.unique(labels[_in_runs(scores > settings.core, run_length)])
    return _TileRegions(labels, _areas(labels[channel, y, x], channel, len(scores)), cores)


def _find_border_regions(observation: LineData, settings: MaskSettings, sign: float, tile: Tile) -> Output:
    """Return a tile's `_BorderRegions` as its summary."""
    labels, areas, cores = _find_regions(observation, settings, sign, tile)
    labels[:, 1:-1, 1:-1] = 0
    channel, y, x = np.nonzero(labels)
    samples = np.array([channel, y + tile.top, x + tile.left, labels[channel, y, x]], np.int32)
    on_border = samples[_LABEL]
    return Output(
        summary=_BorderRegions(samples, areas[:, np.isin(areas[0], on_border)], np.intersect1d(cores, on_border))
    )


def _passing_labels(areas: Array, cores: Array, least_area: float) -> Array:
    """Return the labels of the regions that have a core, and that cover this many pixels in some channel."""
    labels, _, pixels = areas
    return np.intersect1d(cores, labels[pixels >= least_area])


def _touching_labels(after: Array, before: Array, across: int, edge: int, longest_side: int) -> Array:
    """Return the pairs of labels (2, pair) that touch across the edge between two tiles.

    `after` and `before` are the tiles' border samples. The first tile starts at `edge` along the axis `across`.
    """
    along = _X if across == _Y else _Y
    after = after[:, after[across] == edge]
    before = before[:, before[across] == edge - 1]
    places = [side[_CHANNEL].astype(np.int64) * longest_side + side[along] for side in (after, before)]
    _, in_after, in_before = np.intersect1d(*places, return_indices=True)
    return np.unique([after[_LABEL, in_after], before[_LABEL, in_before]], axis=1)


def _connected_regions(borders: dict[Tile, _BorderRegions], first_labels: Array, longest_side: int) -> Array:
    """Return the number of the whole region to which each tile's label belongs.

    The tiles' labels are numbered on from one to the next, each from its entry in `first_labels`.
    """
    from scipy import sparse

    first_label = dict(zip(borders, first_labels, strict=False))
    by_bottom_left = {(tile.bottom, tile.left): tile for tile in borders}
    by_top_right = {(tile.top, tile.right): tile for tile in borders}
    links = [np.zeros((2, 0), int)]
    for tile, border in borders.items():
        corner = (tile.top, tile.left)
        for neighbour, across, edge in (
            (by_bottom_left.get(corner), _Y, tile.top),
            (by_top_right.get(corner), _X, tile.left),
        ):
            if neighbour is not None:
                pairs = _touching_labels(border.samples, borders[neighbour].samples, across, edge, longest_side)
                links.append(pairs + np.array([[first_label[tile]], [first_label[neighbour]]]))
    pairs = np.concatenate(links, axis=1)
    label_count = first_labels[-1]
    graph = sparse.coo_matrix((np.ones(pairs.shape[1], bool), tuple(pairs)), shape=(label_count, label_count))
    _, region_of_label = sparse.csgraph.connected_components(graph, directed=False)
    return region_of_label.astype(np.int64)


def _passing_border_labels(
    borders: dict[Tile, _BorderRegions], shape: tuple[int, int, int], least_area: float
) -> dict[Tile, Array]:
    """Return, for each tile, the labels of its border regions that pass once they are joined across the tiles."""
    label_counts = [int(border.samples[_LABEL].max(initial=0)) + 1 for border in borders.values()]
    first_labels = np.cumsum([0, *label_counts])
    region_of_label = _connected_regions(borders, first_labels, max(shape))
    numbered = list(zip(borders.values(), first_labels[:-1], strict=True))
    labels = np.concatenate([border.areas[0] + first for border, first in numbered])
    channels, pixels = np.concatenate([border.areas[1:] for border in borders.values()], axis=1)
    areas = _areas(region_of_label[labels], channels, shape[0], pixels)
    cores = region_of_label[np.concatenate([border.cores + first for border, first in numbered])]
    passes = np.isin(region_of_label, _passing_labels(areas, cores, least_area))
    by_tile = (np.flatnonzero(passes[first:stop]) for first, stop in itertools.pairwise(first_labels))
    return dict(zip(borders, by_tile, strict=True))


def _tile_mask(
    observation: LineData, settings: MaskSettings, sign: float, least_area: float, joined: dict[Tile, Array], tile: Tile
) -> Array:
    """Return the tile's mask (channel, y, x). `joined` gives each tile's border regions that pass as a whole."""
    labels, areas, cores = _find_regions(observation, settings, sign, tile)
    passes = np.zeros(int(labels.max()) + 1, bool)
    passes[_passing_labels(areas, cores, least_area)] = True
    passes[joined[tile]] = True
    return dilated(passes[labels], min(settings.pad, len(labels) - 1))


def _least_area(cube: Cube, beams: float) -> float:
    """Return the pixels in this many beams, or in half of the map if that is less. Without a beam, a pixel is one."""
    pixel_solid_angle = cube.sky.pixel_solid_angle
    pixels_per_beam = cube.beam.solid_angle / pixel_solid_angle if cube.beam and pixel_solid_angle else 1.0
    # In a map smaller than a beam, one faint corner must not make a bright source undetected.
    return min(beams * pixels_per_beam, (cube.samples.pixels + 1) // 2)


def signal_mask(observation: LineData, settings: MaskSettings, sign: float, workspace: Workspace) -> Cube:
    """Return the mask of the signal of this sign, as a stored cube of ones and zeros over the window's span."""
    cube = observation.cube.cut(observation.span)
    shape = cube.samples.shape
    least_area = _least_area(cube, settings.beams)
    loaded_bytes = 0 if cube.samples.source.streams else 12 * observation.window.size
    labelling = Pass(
        label=f"Finding signal in {cube.name}",
        function=functools.partial(_find_border_regions, observation, settings, sign),
        shape=cube.sky.shape,
        pixel_bytes=_BYTES_PER_SAMPLE * shape[0] + loaded_bytes,
        inputs=[observation.cube.samples],
    )
    borders: dict[Tile, _BorderRegions] = {}
    workspace.run(labelling, lambda tile, *summary: borders.update({tile: _BorderRegions(*summary)}))
    tiles = sorted(borders)
    joined = _passing_border_labels({tile: borders[tile] for tile in tiles}, shape, least_area)
    growing = dataclasses.replace(
        labelling,
        label="Growing the mask",
        function=functools.partial(_tile_mask, observation, settings, sign, least_area, joined),
        planes=shape[0],
        # Labels mean something only within the tile that they were found in.
        pieces=tiles,
    )
    return dataclasses.replace(cube, samples=workspace.run_to_cube(growing, "u1"))
