"""Signal masks: bright cores, grown to their faint edges.

Each tile labels its own regions, and those that touch a tile's border are joined afterwards. So the mask does
not depend on the tiles, and memory does not grow with the cube.
"""

import dataclasses
import functools
import itertools
from collections import defaultdict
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

_BYTES_PER_SAMPLE = 40


class _Regions(NamedTuple):
    """A tile's regions that reach its border, and what decides whether they are kept."""

    border: Array  # (4, sample): channel, y and x in the whole map, and label
    areas: Array  # (3, entry): label, channel, and the pixels that it covers there
    cores: Array  # the labels that hold a core


def _in_runs(above: Array, length: int) -> Array:
    """Those of `above` that lie in a run of this many channels."""
    starts = above[: len(above) - length + 1].copy()
    for shift in range(1, length):
        starts &= above[shift : shift + len(starts)]
    kept = np.zeros_like(above)
    for shift in range(length):
        kept[shift : shift + len(starts)] |= starts
    return kept


def _label(observation: LineData, settings: MaskSettings, sign: float, tile: Tile) -> tuple[Array, Array, Array]:
    """(labels (channel, y, x), areas, cores), as in `_Regions`."""
    from scipy import ndimage

    tile_line, span = TileLine.of(observation, tile, sign), observation.span
    with np.errstate(all="ignore"):
        scores = (
            sign
            * tile_line.window_spectra().T
            / (tile_line.rms * observation.noise.profile[span, None].astype(np.float32))
        )
    scores = scores.reshape(-1, *tile.shape)
    length = min(settings.channels, len(scores))
    labels = ndimage.label(_in_runs(scores > min(settings.edge, settings.core), length))[0]
    channel, y, x = np.nonzero(labels)
    keys, counts = np.unique(labels[channel, y, x].astype(np.int64) * len(scores) + channel, return_counts=True)
    return (
        labels,
        np.array([*np.divmod(keys, len(scores)), counts]),
        np.unique(labels[_in_runs(scores > settings.core, length)]),
    )


def _border_regions(observation: LineData, settings: MaskSettings, sign: float, tile: Tile) -> Output:
    labels, areas, cores = _label(observation, settings, sign, tile)
    labels[:, 1:-1, 1:-1] = 0
    channel, y, x = np.nonzero(labels)
    border = np.array([channel, y + tile.top, x + tile.left, labels[channel, y, x]], np.int32)
    return Output(summary=_Regions(border, areas[:, np.isin(areas[0], border[3])], np.intersect1d(cores, border[3])))


def _passing(areas: Array, cores: Array, least_area: float) -> Array:
    return np.intersect1d(cores, areas[0, areas[2] >= least_area])


def _join(parts: list[_Regions], tiles: list[Tile], shape: tuple[int, int, int], least_area: float) -> list[Array]:
    """For each tile, the labels of its border regions that pass as a whole."""
    from scipy import sparse

    firsts = np.cumsum([0, *(int(part.border[3].max(initial=0)) + 1 for part in parts)])
    ending_at = defaultdict(list)
    for index, tile in enumerate(tiles):
        ending_at[1, tile.bottom, tile.left].append(index)
        ending_at[2, tile.top, tile.right].append(index)
    links = [np.zeros((2, 0), int)]
    for index, tile in enumerate(tiles):
        for axis, edge in ((1, tile.top), (2, tile.left)):
            for other in ending_at[axis, tile.top, tile.left]:
                here, there = (
                    parts[i].border[:, parts[i].border[axis] == at] for i, at in ((index, edge), (other, edge - 1))
                )
                places = (side[0].astype(np.int64) * max(shape) + side[3 - axis] for side in (here, there))
                _, mine, theirs = np.intersect1d(*places, return_indices=True)
                links.append(np.unique([here[3, mine] + firsts[index], there[3, theirs] + firsts[other]], axis=1))
    pairs = np.concatenate(links, axis=1)
    graph = sparse.coo_matrix((np.ones(pairs.shape[1], bool), tuple(pairs)), shape=(firsts[-1],) * 2)
    whole = sparse.csgraph.connected_components(graph, directed=False)[1].astype(np.int64)
    label, channel, count = np.concatenate(
        [np.add(part.areas, [[first], [0], [0]]) for part, first in zip(parts, firsts, strict=False)], axis=1
    )
    keys, entry = np.unique(whole[label] * shape[0] + channel, return_inverse=True)
    cores = whole[np.concatenate([part.cores + first for part, first in zip(parts, firsts, strict=False)])]
    kept = np.isin(
        whole, _passing(np.array([*np.divmod(keys, shape[0]), np.bincount(entry, count)]), cores, least_area)
    )
    return [np.flatnonzero(kept[first:stop]) for first, stop in itertools.pairwise(firsts)]


def _tile_mask(
    observation: LineData, settings: MaskSettings, sign: float, least_area: float, joined: dict[Tile, Array], tile: Tile
) -> Array:
    """Return the tile's mask (channel, y, x). `joined` gives each tile's border regions that pass as a whole."""
    labels, areas, cores = _label(observation, settings, sign, tile)
    kept = np.zeros(int(labels.max()) + 1, bool)
    kept[_passing(areas, cores, least_area)] = kept[joined[tile]] = True
    core = kept[labels]
    mask = core.copy()
    for shift in range(1, min(settings.pad + 1, len(mask))):
        mask[shift:] |= core[:-shift]
        mask[:-shift] |= core[shift:]
    return mask


def signal_mask(observation: LineData, settings: MaskSettings, sign: float, workspace: Workspace) -> Cube:
    """A stored cube of ones and zeros over the window's span."""
    cube = observation.cube.cut(observation.span)
    shape, pixel = cube.samples.shape, cube.sky.pixel_solid_angle
    least_area = settings.beams * (cube.beam.solid_angle / pixel if cube.beam and pixel else 1.0)
    least_area = min(least_area, cube.samples.pixels)
    held = 0 if cube.samples.source.streams else 12 * observation.window.size
    labelling = Pass(
        label=f"Finding signal in {cube.name}",
        function=functools.partial(_border_regions, observation, settings, sign),
        shape=cube.sky.shape,
        pixel_bytes=_BYTES_PER_SAMPLE * shape[0] + held,
        inputs=[observation.cube.samples],
    )
    regions: dict[Tile, _Regions] = {}
    workspace.run(labelling, lambda tile, *summary: regions.update({tile: _Regions(*summary)}))
    tiles = sorted(regions)
    joined = dict(zip(tiles, _join([regions[tile] for tile in tiles], tiles, shape, least_area), strict=True))
    growing = dataclasses.replace(
        labelling,
        label="Growing the mask",
        function=functools.partial(_tile_mask, observation, settings, sign, least_area, joined),
        planes=shape[0],
        # Labels mean something only within the tile that they were found in.
        pieces=tiles,
    )
    return dataclasses.replace(cube, samples=workspace.run_to_cube(growing, "u1"))
