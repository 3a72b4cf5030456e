"""The executor that carries out passes and stores their results, on threads unless a subclass has other workers."""

import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...kernels.jit import Array
from .checkpoints import Checkpointer
from .passes import Collector, Output, Pass, Store
from .pixel_table import PixelTable
from .progress import progress
from .samples import Samples
from .scratch import ScratchCube, new_name, reserve
from .sources import FileSource
from .tiles import MOST_PIXELS, ChannelRange, Piece, Tile, tile_grid

Consumer = Callable[[Piece, Any], object]
# A small map is not shared among the workers in tiles of fewer pixels than this.
_FEWEST_PIXELS = 64


def _write_piece(function: Callable[[Piece], Array | Output], cube: ScratchCube, piece: Piece) -> Output:
    cube.write(piece, np.asarray(Output.of(function(piece)).planes))
    return Output()


class Workspace:
    """The workers, memory and scratch space of a run.

    Parameters
    ----------
    workers : int
        How many tasks run at once.
    task_bytes : int
        The memory that each task may use.
    scratch : Path, optional
        A folder that all workers can see. By default, the temporary folder is used, and as little as possible.
    checkpointer : Checkpointer, optional
        With one, every pass carries on where a killed run stopped.
    """

    def __init__(
        self,
        workers: int = 1,
        task_bytes: int = 10**8,
        scratch: Path | None = None,
        checkpointer: Checkpointer | None = None,
    ) -> None:
        self.workers = workers
        self.task_bytes = task_bytes
        self.scratch = scratch
        self.checkpointer = checkpointer
        # While nothing needs a scratch file, lazy maps can be computed on machines that cannot see this one's disk.
        self._uses_files = scratch is not None

    def run(self, step: Pass, collect: Collector | None = None) -> PixelTable:
        """Carry out a pass, and return its planes. Each tile's summary is handed to `collect`."""
        table = self.new_table(step.planes, step.shape)
        self._carry_out(step, table, collect)
        return table

    def summaries(self, step: Pass) -> list[tuple[Array, ...]]:
        """Carry out a pass, and return the summaries of its tiles, row by row across the map."""
        by_tile: dict[Tile, tuple[Array, ...]] = {}
        self.run(step, lambda tile, *summary: by_tile.update({tile: summary}))
        return [by_tile[tile] for tile in sorted(by_tile)]

    def run_into(self, step: Pass, store: Store, *, key: str | None = None) -> None:
        """Carry out a pass whose planes go into the caller's store.

        The last pass of a run gives the `key` of its settings, under which its checkpoints are kept.
        """
        self._carry_out(step, store, None, key)

    def run_to_cube(self, step: Pass, dtype: str = "f4") -> Samples:
        """Carry out a pass whose planes are a whole cube, and return that cube, which is kept in a file."""
        self._uses_files = True
        # In a run with checkpoints the file is its own checkpoint, and must outlive the scratch folder.
        path = self.checkpointer.cube_path(step.label) if self.checkpointer else new_name(self.scratch)
        by_channel = isinstance(self.pieces(step)[0], ChannelRange)
        cube = ScratchCube.at(path, (step.planes, *step.shape), dtype, by_channel=by_channel)
        cube.reserve()
        writing = dataclasses.replace(step, function=functools.partial(_write_piece, step.function, cube))
        self._carry_out(writing, cube, None)
        return cube.samples

    def _carry_out(
        self, step: Pass, store: Store | ScratchCube, collect: Collector | None, key: str | None = None
    ) -> None:
        def accept(piece: Any, output: Output) -> None:
            if output.planes is not None:
                store.write(piece, output.planes)
            if collect:
                collect(piece, *output.summary)

        pieces = self.pieces(step)
        if self.checkpointer:
            pieces = self.checkpointer.resume(step, pieces, store, accept, has_summary=bool(collect), key=key)
        with progress(step.label, len(pieces)) as advance:

            def consume(piece: Piece, returned: Array | Output) -> None:
                output = Output.of(returned)
                accept(piece, output)
                if self.checkpointer:
                    self.checkpointer.add(piece, output.summary)
                advance()

            self.execute(step, pieces, consume)

    def execute(self, step: Pass, pieces: Sequence[Piece], consume: Consumer) -> None:
        """Apply the pass's function to these pieces, and hand each result to `consume`, one at a time."""
        from dask.threaded import get

        lock = threading.Lock()
        stopped = threading.Event()

        def task(piece: Piece) -> None:
            returned = step.function(piece)
            with lock:
                if not stopped.is_set():
                    consume(piece, returned)

        graph = {(step.label, index): (functools.partial(task, piece),) for index, piece in enumerate(pieces)}
        try:
            get(graph, list(graph), num_workers=self.workers)
        finally:
            # After an error, tasks that are still running must not touch what the caller is putting away.
            with lock:
                stopped.set()

    def pieces(self, step: Pass) -> Sequence[Piece]:
        """Return the pieces on which a pass runs: its own, or tiles that fit in memory."""
        if step.pieces is not None:
            return step.pieces
        if step.margin:
            return self._tiles_with_margin(step)
        side = step.block_side
        height, width = step.shape
        blocks = math.ceil(height / side), math.ceil(width / side)
        return [
            Tile(top * side, min(bottom * side, height), left * side, min(right * side, width))
            for top, bottom, left, right in self.tiles(blocks, step.pixel_bytes * side**2, step.most_pixels // side**2)
        ]

    def tiles(self, shape: tuple[int, int], pixel_bytes: int, most_pixels: int = MOST_PIXELS) -> list[Tile]:
        """Return tiles that fit in memory. Each is whole rows, or part of one, and so one stretch of a plane."""
        pixels = self._tile_pixels(shape, pixel_bytes, most_pixels)
        return tile_grid(shape, pixels // shape[1], pixels)

    def _tiles_with_margin(self, step: Pass) -> list[Tile]:
        """Return tiles of whole rows, or squares where the rows that fit in memory would be mostly margin."""
        pixels = self._tile_pixels(step.shape, step.pixel_bytes, step.most_pixels)
        height, width = step.shape
        rows = pixels // width
        if rows >= min(4 * step.margin, height):
            margin_bytes = step.pixel_bytes * 2 * step.margin // max(rows, 4 * step.margin)
            return self.tiles(step.shape, step.pixel_bytes + margin_bytes, step.most_pixels)
        side = max(math.isqrt(pixels) - 2 * step.margin, 2 * step.margin)
        return tile_grid(step.shape, side, side)

    def _tile_pixels(self, shape: tuple[int, int], pixel_bytes: int, most_pixels: int) -> int:
        even_share = max(math.ceil(math.prod(shape) / self.workers), _FEWEST_PIXELS)
        return max(min(self.task_bytes // pixel_bytes, most_pixels, even_share), 1)

    def scratch_file(self, size: int) -> Path:
        """Return a new file of this many bytes, which every worker can see."""
        self._uses_files = True
        return reserve(new_name(self.scratch), size)

    def new_table(self, rows: int, sky_shape: tuple[int, int]) -> PixelTable:
        """Return a table of zeros: in a scratch file, or in memory if the tasks need no other scratch file."""
        shape = (rows, *sky_shape)
        if not (self._uses_files and rows):
            return PixelTable(Samples.in_memory(np.zeros(shape, np.float32)))
        path = self.scratch_file(4 * math.prod(shape))
        return PixelTable(Samples.of(FileSource.native(path, shape), shape))
