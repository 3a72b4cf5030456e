"""Where samples come from. A source holds a path, not data, so a task can carry it to any worker."""

import mmap
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ...kernels.jit import Array
from ...kernels.measure.decoding import read_pieces
from ..errors import changed_meanwhile

# Below this many bytes a channel, copying is cheaper than the page faults of a mapping.
_WORTH_MAPPING = 1 << 13
# Touching a mapped byte can make a huge page on each side of it resident. Past this total, reads are copied.
_HUGE_PAGES, _MOST_MAPPED = 4 << 20, 160 << 20


def stamp_of(file: Path | int) -> tuple[int, int]:
    found = os.stat(file)
    return found.st_size, found.st_mtime_ns


class Source(Protocol):
    @property
    def streams(self) -> bool:
        """Whether reading a few channels at a time is as cheap as reading all at once."""

    def read(self, channels: slice, rows: slice, columns: slice) -> Array:
        """(channel, y, x) stored values. Slices have a positive step."""


@dataclass(frozen=True)
class FileSource:
    """An array that lies uncompressed in a file."""

    path: Path
    offset: int
    dtype: str
    shape: tuple[int, int, int]
    steps: tuple[int, int, int]  # samples between neighbours along (channel, y, x)
    stamp: tuple[int, int] | None = None  # an input's size and time, when its header was read

    @classmethod
    def native(cls, path: Path, shape: tuple[int, int, int], dtype: str = "f4") -> "FileSource":
        return cls(path, 0, dtype, shape, (shape[1] * shape[2], shape[2], 1))

    @property
    def streams(self) -> bool:
        return self.steps[2] == 1 and self.steps[0] > 1

    def planes_to_map(self, rows: int) -> int:
        """How many planes `read` maps at once, and does not copy, for this many rows of each."""
        size = np.dtype(self.dtype).itemsize
        return _MOST_MAPPED // min(size * self.steps[0], size * rows * self.steps[1] + _HUGE_PAGES)

    def read(self, channels: slice, rows: slice, columns: slice) -> Array:
        size = np.dtype(self.dtype).itemsize
        picks = [range(length)[part] for length, part in zip(self.shape, (channels, rows, columns), strict=True)]
        shape = tuple(map(len, picks))
        start = self.offset + size * sum(pick.start * step for pick, step in zip(picks, self.steps, strict=True))
        strides = [size * pick.step * step for pick, step in zip(picks, self.steps, strict=True)]
        span = size + (shape[1] - 1) * strides[1] + (shape[2] - 1) * strides[2]
        scattered = shape[0] * min(strides[0], span + _HUGE_PAGES) > _MOST_MAPPED
        with open(self.path, "rb", buffering=0) as file:
            if self.stamp and stamp_of(file.fileno()) != self.stamp:
                raise changed_meanwhile(self.path)
            if not (self.streams and all(picks) and (scattered or span < min(_WORTH_MAPPING, strides[0]))):
                # The mapping ends with the array, so resident memory never grows with the file.
                mapping = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
                return np.ndarray(shape, self.dtype, mapping, start, strides)
            row = size + (shape[2] - 1) * strides[2]
            by_row = strides[1] > row + _WORTH_MAPPING
            copied = np.empty((shape[0], *((shape[1], row) if by_row else (1, span))), np.uint8)
            starts = start + np.add.outer(strides[0] * np.arange(shape[0]), strides[1] * np.arange(copied.shape[1]))
            if read_pieces(file.fileno(), starts.ravel(), copied.reshape(starts.size, -1)) < starts.size:
                raise OSError(f"{self.path} became shorter or unreadable while it was being read")
        return np.ndarray(shape, self.dtype, copied, 0, (copied.strides[0], row if by_row else strides[1], strides[2]))

    def write(self, corner: tuple[int, int, int], planes: Array) -> None:
        """Store planes from (channel, y, x) on; each must be one stretch of the file. Tasks may write at once."""
        first = sum(index * step for index, step in zip(corner, self.steps, strict=True))
        with open(self.path, "r+b") as file:
            for channel, plane in enumerate(np.ascontiguousarray(planes, self.dtype)):
                file.seek(self.offset + (first + channel * self.steps[0]) * plane.itemsize)
                file.write(plane.data)


@dataclass(frozen=True, eq=False)
class ArraySource:
    """Anything that slices like a (channel, y, x) array: a NumPy array, or a view of a SpectralCube."""

    array: Any

    @property
    def streams(self) -> bool:
        return isinstance(self.array, np.ndarray)

    def read(self, channels: slice, rows: slice, columns: slice) -> Array:
        return np.asarray(self.array[channels, rows, columns])
