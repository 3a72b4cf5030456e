"""A user's Dask array as a source of samples.

A run reads its cubes several times. So the array is computed once, when its values are first needed, and then kept.
"""

import contextlib
import contextvars
import logging
import uuid
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...kernels.jit import Array
from ..errors import InputError
from .samples import Samples
from .scratch import new_name, reserve
from .sources import FileSource

Region = tuple[slice, slice, slice]


class Block(NamedTuple):
    """The part of a Dask array that a task was given."""

    token: str  # of the array's `DaskSource`
    region: Region  # with steps of 1
    values: Array


_TASK_BLOCKS: contextvars.ContextVar[Sequence[Block] | None] = contextvars.ContextVar("blocks", default=None)
# The computed form of each array, for as long as the user has that array, so that several stages share it.
_COMPUTED: dict[tuple[int, str, str | None], Any] = {}


@contextlib.contextmanager
def given(blocks: Sequence[Block]) -> Iterator[None]:
    """Within this context, a `DaskSource` is read from these blocks alone."""
    previous = _TASK_BLOCKS.set(blocks)
    try:
        yield
    finally:
        _TASK_BLOCKS.reset(previous)


def current_client() -> Any:
    """Return the dask.distributed client that Dask would compute on, or None."""
    import dask.base

    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


@dataclass(frozen=True)
class _FileTarget:
    """Lets Dask store chunks of any shape in a file, from any process."""

    file: FileSource

    def __setitem__(self, region: Region, values: Array) -> None:
        np.memmap(self.file.path, self.file.dtype, "r+", shape=self.file.shape)[region] = values


def _computed(array: Any, memory: int) -> Any:
    """Compute a Dask array on the user's scheduler. Return it persisted, or as a `FileSource` if it is too large."""
    if current_client() or array.nbytes <= memory:
        return array.persist()
    try:
        file = FileSource.native(reserve(new_name(None), 4 * array.size), array.shape)
    except InputError as error:
        logging.getLogger("coldens").warning("%s Until then, the Dask array is computed again for each pass.", error)
        return array
    array.astype(np.float32).store(_FileTarget(file), lock=False)
    return file


class DaskSource:
    """Samples from a Dask array (channel, y, x). Up to `memory` bytes of it may be kept in this process.

    Its values serve other sources of the same array for as long as `owner` exists, which by default is the array.
    """

    streams = True

    def __init__(self, array: Any, memory: int, owner: Any = None) -> None:
        self.token = uuid.uuid4().hex
        self.shape = array.shape
        self.array = array
        self.file: FileSource | None = None  # its values, once they have been written to one
        self._memory = memory
        self._owner = array if owner is None else owner
        self._is_computed = False

    def __getstate__(self) -> dict[str, Any]:
        # A task gets its blocks through the graph, and must not carry the whole array.
        return vars(self) | {"array": None, "_owner": None}

    def compute_once(self) -> None:
        """Compute the array and keep its values, unless that has been done."""
        if self._is_computed:
            return
        client = current_client()
        key = id(self._owner), self.array.name, client and client.id
        if key not in _COMPUTED:
            computed = _computed(self.array, self._memory)
            if computed is self.array:
                self._is_computed = True
                return
            _COMPUTED[key] = computed
            weakref.finalize(self._owner, _COMPUTED.pop, key)
        if isinstance(_COMPUTED[key], FileSource):
            self.file = _COMPUTED[key]
        else:
            self.array = _COMPUTED[key]
        self._is_computed = True

    def read(self, channels: slice, rows: slice, columns: slice) -> Array:
        blocks = _TASK_BLOCKS.get()
        if blocks is None:
            self.compute_once()
        if self.file:
            return self.file.read(channels, rows, columns)
        if blocks is None:
            return np.asarray(self.array[channels, rows, columns].compute())
        wanted = [range(length)[part] for length, part in zip(self.shape, (channels, rows, columns), strict=True)]
        for block in blocks:
            pairs = list(zip(wanted, block.region, strict=True))
            if block.token == self.token and all(_lies_within(indices, part) for indices, part in pairs):
                return block.values[tuple(_relative(indices, part.start) for indices, part in pairs)]
        raise RuntimeError("A pass read samples that it had not declared among its inputs and margin.")


def _lies_within(indices: range, part: slice) -> bool:
    return not indices or (part.start <= indices[0] and indices[-1] < part.stop)


def _relative(indices: range, start: int) -> slice:
    return slice(indices.start - start, indices.stop - start, indices.step) if indices else slice(0)


def dask_region(samples: Samples) -> tuple[DaskSource, Region] | None:
    """Return the Dask array from which these samples come, and the region of it that they need; or None."""
    samples = samples.origin()
    if not isinstance(samples.source, DaskSource) or samples.source.file:
        return None
    channels, rows, columns = (slice(part.start, part.stop) for part in samples.slices)
    return samples.source, (channels, rows, columns)
