"""Working files, for what is too large to keep in memory."""

import atexit
import functools
import math
import shutil
import tempfile
import uuid
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...kernels.jit import Array
from ..errors import InputError
from .samples import Samples
from .sources import FileSource
from .tiles import ChannelRange, Piece


@functools.cache
def temporary_folder() -> Path:
    """Return a folder that lasts as long as this process, since lazy arrays may point into it."""
    folder = tempfile.mkdtemp(prefix="coldens-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def reserve(path: Path, size: int) -> Path:
    """Make a file of this many bytes, and return its path. What an existing file contains is kept."""
    path.parent.mkdir(parents=True, exist_ok=True)
    present = path.stat().st_size if path.exists() else 0
    if size - present > shutil.disk_usage(path.parent).free:
        raise InputError(
            f"{path.parent}: no room for {size / 1e9:.1f} GB of working data. Free some space or use another disk."
        )
    with path.open("ab") as file:
        file.truncate(size)
    return path


def new_name(folder: Path | None) -> Path:
    """Return an unused path in this folder, or in the temporary one."""
    return (folder or temporary_folder()) / uuid.uuid4().hex


@dataclass(frozen=True)
class ScratchCube:
    """A cube in a file. Tasks write their own pieces into it, so that these never travel between workers."""

    source: FileSource

    @classmethod
    def at(cls, path: Path, shape: tuple[int, int, int], dtype: str, *, by_channel: bool) -> "ScratchCube":
        """Return a cube of shape (channel, y, x), laid out so that each piece is one stretch of the file."""
        if by_channel:
            return cls(FileSource.native(path, shape, dtype))
        channels, _, width = shape
        return cls(FileSource(path, 0, dtype, shape, steps=(1, channels * width, channels)))

    def reserve(self) -> None:
        reserve(self.source.path, math.prod(self.source.shape) * np.dtype(self.source.dtype).itemsize)

    @property
    def samples(self) -> Samples:
        return Samples.of(self.source, self.source.shape)

    @property
    def layout(self) -> dict[str, Any]:
        return {"planes": self.source.shape[0], "shape": list(self.source.shape[1:])}

    def write(self, piece: Piece, planes: Array) -> None:
        """Store planes of shape (channel, y, x)."""
        if isinstance(piece, ChannelRange):
            self.source.write((piece.start, 0, 0), planes)
        else:
            self.source.write((0, piece.top, piece.left), np.moveaxis(planes, 0, -1)[None])

    def checksum(self, piece: Piece) -> bytes:
        """Return a checksum of what the file contains for this piece."""
        stored = self.source.read(*piece.slices)
        return zlib.crc32(stored.ravel(order="K").data).to_bytes(4, "little")
