"""What the stages need in order to work: tiles, a place for scratch files, and threads to run tasks on."""

import atexit
import functools
import math
import shutil
import tempfile
import threading
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Protocol

from ..errors import InputError
from .tiles import MOST_PIXELS, Tile, tile_grid

Task = Callable[[], Any]
Consumer = Callable[[int, Any], object]
TileJob = Callable[[Tile], Any]


class Store(Protocol):
    """Where a stack of planes goes, tile by tile."""

    @property
    def layout(self) -> dict[str, Any]:
        """Its `planes`, and the `shape` of each."""

    def write(self, tile: Tile, stack: Any, /) -> None: ...

    def read(self, tile: Tile, /) -> Any: ...


@functools.cache
def temporary_folder() -> Path:
    # Lazy arrays may point here for as long as the process lives.
    folder = tempfile.mkdtemp(prefix="coldens-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


class Workspace:
    """Runs tasks on Dask's threads. `compute` extends it with clusters and a progress bar."""

    def __init__(self, workers: int = 1, task_bytes: int = 10**8, scratch: Path | None = None) -> None:
        self.workers = workers
        self.task_bytes = task_bytes
        self.scratch = scratch
        # Until then, lazy maps can be computed on machines that do not see our temporary folder.
        self.needs_shared_files = scratch is not None
        # Takes over `fill` in a run that keeps checkpoints.
        self.keeper: Callable[[Store, Workspace, list[Tile], TileJob, str], None] | None = None

    def tiles(self, shape: tuple[int, int], pixel_bytes: int, most_pixels: int = MOST_PIXELS) -> list[Tile]:
        """Tiles within the memory budget. Each is whole rows, or part of one, and so one stretch of a plane."""
        pixels = self._tile_pixels(shape, pixel_bytes, most_pixels)
        return tile_grid(shape, pixels // shape[1], pixels)

    def tiles_with_margin(self, shape: tuple[int, int], pixel_bytes: int, margin: int) -> list[Tile]:
        """Tiles for a task that also reads a margin around its own: whole rows, unless those are mostly margin."""
        pixels = self._tile_pixels(shape, pixel_bytes, MOST_PIXELS)
        if pixels // shape[1] >= min(max(4 * margin, 1), shape[0]):
            return self.tiles(shape, pixel_bytes + pixel_bytes * 2 * margin // max(pixels // shape[1], 4 * margin, 1))
        side = max(math.isqrt(pixels) - 2 * margin, 2 * margin, 1)
        return tile_grid(shape, side, side)

    def _tile_pixels(self, shape: tuple[int, int], pixel_bytes: int, most_pixels: int) -> int:
        shared = max(math.ceil(math.prod(shape) / self.workers), 64)
        return max(min(self.task_bytes // pixel_bytes, most_pixels, shared), 1)

    def scratch_file(self, size: int) -> Path:
        """A new file of this many bytes, which every worker can see."""
        folder, self.needs_shared_files = self.scratch or temporary_folder(), True
        folder.mkdir(parents=True, exist_ok=True)
        if size > shutil.disk_usage(folder).free:
            raise InputError(
                f"{folder}: no room for {size / 1e9:.1f} GB of working data. Free some space or use another disk."
            )
        path = folder / uuid.uuid4().hex
        with path.open("wb") as file:
            file.truncate(size)
        return path

    def fill(self, store: Store, tiles: list[Tile], job: TileJob, label: str) -> None:
        """A pass over the map that is worth resuming."""
        if self.keeper:
            self.keeper(store, self, tiles, job, label)
        else:
            tasks = [functools.partial(job, tile) for tile in tiles]
            self.run(tasks, label, lambda index, stack: store.write(tiles[index], stack))

    def run(self, tasks: Sequence[Task], label: str, consume: Consumer) -> None:
        """Run the tasks, and hand each one's index and result to `consume`, one at a time, in any order."""
        from dask.threaded import get

        lock, stopped = threading.Lock(), threading.Event()

        def step(index: int) -> None:
            result = tasks[index]()
            with lock:
                if not stopped.is_set():
                    consume(index, result)

        graph = {(label, index): (functools.partial(step, index),) for index in range(len(tasks))}
        try:
            get(graph, list(graph), num_workers=self.workers)
        finally:
            # After an error, tasks that are still running must not touch what the caller is putting away.
            with lock:
                stopped.set()
