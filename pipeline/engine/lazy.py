"""Passes as Dask graphs, with the user's own arrays in them and on the user's own scheduler."""

import dataclasses
import functools
import itertools
import operator
import uuid
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...kernels.jit import Array
from .dask_source import Block, DaskSource, Region, dask_region, given
from .passes import Output, Pass
from .samples import Samples
from .tiles import MOST_PIXELS, Piece, Tile
from .workspace import Consumer, Workspace

# The results of this many tasks for each worker are in memory at once.
_TASKS_PER_WORKER = 32


@dataclass(frozen=True, eq=False, repr=False)
class _Constant:
    """A task that gives a value. As a task, a pass's function travels to each worker once, and not with every tile."""

    value: Any

    def __call__(self) -> Any:
        return self.value


@dataclass(frozen=True, eq=False, repr=False)
class _Task:
    """Applies a pass's function to one piece, given the chunks of each Dask array that the piece needs."""

    piece: Piece
    regions: Sequence[tuple[str, Region]]  # each array's token, and the region that its chunks make up

    def __call__(self, function: Callable[[Piece], Any], *chunks: list[Any]) -> Any:
        blocks = [Block(*place, _joined(nested)) for place, nested in zip(self.regions, chunks, strict=True)]
        with given(blocks):
            return function(self.piece)


def _joined(nested: list[Any]) -> Array:
    """Return one array from lists of chunks along (channel, y, x), without a copy if there is only one."""
    if len(nested) == len(nested[0]) == len(nested[0][0]) == 1:
        return np.asarray(nested[0][0][0])
    return np.block(nested)


def _overlaps(sizes: Sequence[int], wanted: slice) -> list[tuple[int, slice]]:
    """Return the index of each chunk along an axis that the slice touches, with the slice's part of that chunk."""
    edges = [0, *itertools.accumulate(sizes)]
    touched = range(bisect_right(edges, wanted.start) - 1, min(bisect_left(edges, wanted.stop), len(sizes)))
    return [(index, slice(max(wanted.start - edges[index], 0), wanted.stop - edges[index])) for index in touched]


def _cut_chunks(array: Any, region: Region, name: str, layer: dict[Any, Any]) -> list[Any]:
    """Add tasks that cut a region out of an array's chunks, and return their keys as nested lists."""

    def cut(*overlaps: tuple[int, slice]) -> tuple[str, int]:
        indices, parts = zip(*overlaps, strict=True)
        key = (f"cut-{name}", len(layer))
        layer[key] = (operator.itemgetter(parts), (array.name, *indices))
        return key

    channels, rows, columns = map(_overlaps, array.chunks, region)
    return [[[cut(channel, row, column) for column in columns] for row in rows] for channel in channels]


def _graph(step: Pass, name: str, pieces: dict[Any, Piece], function: Callable[[Any], Any]) -> Any:
    """Return a graph with a task for each piece, under its key, which depends on the Dask arrays among the inputs."""
    from dask.highlevelgraph import HighLevelGraph

    layer: dict[Any, Any] = {f"function-{name}": (_Constant(function),)}
    arrays = {}
    for key, piece in pieces.items():
        regions = []
        chunks = []
        for source, region in filter(None, map(dask_region, step.parts_read(piece))):
            # Several lines of one file read the same samples.
            if (source.token, region) not in regions:
                arrays[source.token] = source.array
                regions.append((source.token, region))
                chunks.append(_cut_chunks(source.array, region, name, layer))
        layer[key] = (_Task(piece, regions), f"function-{name}", *chunks)
    return HighLevelGraph.from_collections(name, layer, dependencies=list(arrays.values()))


def _new_name() -> str:
    return f"coldens-{uuid.uuid4().hex}"


@dataclass(frozen=True, eq=False, repr=False)
class _Planes:
    """A pass's function, made to give only its planes, in the shape and type of a chunk."""

    function: Callable[[Tile], Array | Output]

    def __call__(self, tile: Tile) -> Array:
        return np.asarray(Output.of(self.function(tile)).planes, np.float32).reshape(-1, *tile.shape)


def lazy_array(step: Pass, workspace: Workspace) -> Any:
    """Return the planes of a pass as a float32 Dask array (plane, y, x), with one chunk for each tile."""
    import dask.array as da

    tiles = [piece for piece in workspace.pieces(step) if isinstance(piece, Tile)]
    heights = {tile.top: tile.shape[0] for tile in tiles}
    widths = {tile.left: tile.shape[1] for tile in tiles}
    name = _new_name()
    keys = {(name, 0, *divmod(index, len(widths))): tile for index, tile in enumerate(tiles)}
    chunks = (step.planes,), tuple(heights.values()), tuple(widths.values())
    graph = _graph(step, name, dict(keys), _Planes(step.function))
    return da.Array(graph, name, chunks, meta=np.empty((0, 0, 0), np.float32))


@dataclass(frozen=True, eq=False, repr=False)
class _Read:
    samples: Samples

    def __call__(self, tile: Tile) -> Array:
        return self.samples.tile(tile).array()


def reading(samples: Samples, most_pixels: int = MOST_PIXELS) -> Pass:
    """Return the pass whose planes are the samples themselves."""
    return Pass(
        label="Reading",
        function=_Read(samples),
        shape=samples.shape[1:],
        pixel_bytes=8 * samples.shape[0],
        inputs=[samples],
        planes=samples.shape[0],
        most_pixels=most_pixels,
    )


def samples_of(array: Any, workspace: Workspace, owner: Any = None) -> Samples:
    """Return the samples of any array of shape (channel, y, x).

    A Dask array that only reads a file, as that of `open_cube` does, gives way to the file. Kernels then decode its
    samples as they sum them, which is much faster than making chunks first. `owner` is the user's own array, if
    this one is a transposed form of it.
    """
    if not hasattr(array, "__dask_graph__"):
        return Samples.in_memory(array)
    layer = array.__dask_graph__().layers.get(array.name, {})
    # Other kinds of layer would build all their tasks to answer.
    tasks = getattr(layer, "mapping", {})
    match tasks.get(f"function-{array.name}"):
        case (_Constant(_Planes(_Read(samples))),) if not dask_region(samples):
            return samples
    return Samples.of(DaskSource(array, workspace.workers * workspace.task_bytes, owner), array.shape)


class DaskWorkspace(Workspace):
    """A workspace for Python sessions, whose passes may read Dask arrays.

    `get` is the user's Dask scheduler, or None for threads. No tile has more than `most_pixels`.
    """

    def __init__(self, workers: int, task_bytes: int, get: Callable[..., Any] | None, most_pixels: int) -> None:
        super().__init__(workers, task_bytes)
        self._get = get
        self._most_pixels = most_pixels

    def pieces(self, step: Pass) -> Sequence[Piece]:
        # A file is read a few planes at a time, but a task is given all of its part of a Dask array at once.
        given_bytes = 8 * sum(samples.shape[0] for samples in step.inputs if dask_region(samples))
        most_pixels = min(step.most_pixels, self._most_pixels)
        return super().pieces(
            dataclasses.replace(step, pixel_bytes=step.pixel_bytes + given_bytes, most_pixels=most_pixels)
        )

    def execute(self, step: Pass, pieces: Sequence[Piece], consume: Consumer) -> None:
        from dask import threaded

        for source, _ in filter(None, map(dask_region, step.inputs)):
            source.compute_once()
        if self._get is None and not any(map(dask_region, step.inputs)):
            super().execute(step, pieces, consume)
            return
        get = self._get or functools.partial(threaded.get, num_workers=self.workers)
        batch_size = _TASKS_PER_WORKER * self.workers
        for first in range(0, len(pieces), batch_size):
            name = _new_name()
            batch = {(name, index): piece for index, piece in enumerate(pieces[first : first + batch_size])}
            graph = _graph(step, name, batch, step.function).cull(set(batch))
            for piece, returned in zip(batch.values(), get(graph, list(batch)), strict=True):
                consume(piece, returned)
