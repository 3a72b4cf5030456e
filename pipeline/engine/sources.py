"""Where samples come from. A file's source has a path, not data, so a task can carry it to any worker."""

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
# Touching a mapped byte can make a huge page on each side of it resident, which is this many bytes.
_HUGE_PAGES = 4 << 20
# A read that could make more bytes than this resident is copied, and not mapped.
_MOST_MAPPED = 160 << 20


def stamp_of(file: Path | int) -> tuple[int, int]:
    """Return the size and time of change of a path or an open file."""
    status = os.stat(file)
    return status.st_size, status.st_mtime_ns


class Source(Protocol):
    @property
    def streams(self) -> bool:
        """Whether reading a few channels at a time is as cheap as reading all at once."""

    def read(self, channels: slice, rows: slice, columns: slice) -> Array:
        """Return the stored values, of shape (channel, y, x). The slices have a positive step."""


@dataclass(frozen=True)
class FileSource:
    """An array that lies uncompressed in a file."""

    path: Path
    offset: int  # bytes before the first sample
    dtype: str
    shape: tuple[int, int, int]
    steps: tuple[int, int, int]  # samples between neighbours along (channel, y, x)
    stamp: tuple[int, int] | None = None  # an input's size and time, when its header was read

    @classmethod
    def native(cls, path: Path, shape: tuple[int, int, int], dtype: str = "f4") -> "FileSource":
        """Return the source for a file that is nothing but an array in C order."""
        return cls(path, 0, dtype, shape, (shape[1] * shape[2], shape[2], 1))

    @property
    def streams(self) -> bool:
        return self.steps[2] == 1 and self.steps[0] > 1

    def planes_to_map(self, rows: int) -> int:
        """Return how many planes `read` maps at once, and does not copy, for this many rows of each."""
        size = np.dtype(self.dtype).itemsize
        return _MOST_MAPPED // min(size * self.steps[0], size * rows * self.steps[1] + _HUGE_PAGES)

    def read(self, channels: slice, rows: slice, columns: slice) -> Array:
        size = np.dtype(self.dtype).itemsize
        picks = [range(length)[part] for length, part in zip(self.shape, (channels, rows, columns), strict=True)]
        shape = tuple(map(len, picks))
        start = self.offset + size * sum(pick.start * step for pick, step in zip(picks, self.steps, strict=True))
        strides = [size * pick.step * step for pick, step in zip(picks, self.steps, strict=True)]
        plane_bytes = size + (shape[1] - 1) * strides[1] + (shape[2] - 1) * strides[2]
        is_scattered = shape[0] * min(strides[0], plane_bytes + _HUGE_PAGES) > _MOST_MAPPED
        is_small = plane_bytes < min(_WORTH_MAPPING, strides[0])
        with open(self.path, "rb", buffering=0) as file:
            if self.stamp and stamp_of(file.fileno()) != self.stamp:
                raise changed_meanwhile(self.path)
            if self.streams and all(picks) and (is_scattered or is_small):
                return self._copy(file.fileno(), start, shape, strides, plane_bytes)
            # The mapping ends with the array, so resident memory never grows with the file.
            mapping = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            return np.ndarray(shape, self.dtype, mapping, start, strides)

    def _copy(self, descriptor: int, start: int, shape: tuple[int, ...], strides: list[int], plane_bytes: int) -> Array:
        """Read one stretch of each plane, or of each row if the rows lie far apart. Offsets and strides are bytes."""
        channels, rows, columns = shape
        row_bytes = np.dtype(self.dtype).itemsize + (columns - 1) * strides[2]
        if strides[1] > row_bytes + _WORTH_MAPPING:
            copied = np.empty((channels, rows, row_bytes), np.uint8)
            row_stride = row_bytes
        else:
            copied = np.empty((channels, 1, plane_bytes), np.uint8)
            row_stride = strides[1]
        starts = start + np.add.outer(strides[0] * np.arange(channels), strides[1] * np.arange(copied.shape[1]))
        if read_pieces(descriptor, starts.ravel(), copied.reshape(starts.size, -1)) < starts.size:
            raise OSError(f"{self.path} became shorter or unreadable while it was being read")
        return np.ndarray(shape, self.dtype, copied, 0, (copied.strides[0], row_stride, strides[2]))

    def write(self, corner: tuple[int, int, int], planes: Array) -> None:
        """Store planes from this (channel, y, x) on. Tasks may write at once."""
        first = sum(index * step for index, step in zip(corner, self.steps, strict=True))
        # Planes that span the file's rows are each one stretch of it. Narrower ones are written row by row.
        is_narrow = planes.ndim == 3 and planes.shape[2] < self.shape[2]
        with open(self.path, "r+b") as file:
            for channel, plane in enumerate(np.ascontiguousarray(planes, self.dtype)):
                stretches = plane if is_narrow else [plane]
                for row, stretch in enumerate(stretches):
                    file.seek(self.offset + (first + channel * self.steps[0] + row * self.steps[1]) * plane.itemsize)
                    file.write(stretch.data)


@dataclass(frozen=True, eq=False)
class ArraySource:
    """Anything that slices like a (channel, y, x) array: a NumPy array, or a view of a SpectralCube."""

    array: Any

    @property
    def streams(self) -> bool:
        return isinstance(self.array, np.ndarray)

    def read(self, channels: slice, rows: slice, columns: slice) -> Array:
        return np.asarray(self.array[channels, rows, columns])
