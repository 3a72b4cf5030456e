"""The form in which every reader of a file returns its array, and the limits on that array's size."""

import math
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from ....kernels.jit import Array
from ...engine.tiles import even_pieces
from ...engine.workspace import Workspace
from ...errors import InputError
from ..beams import BeamTable
from ..header import Header

MOST_AXES = 9
LONGEST_AXIS = 1 << 20
MOST_SAMPLES = 1 << 42
# Decompressing or masking a sample makes several copies of it, some in double precision.
_BYTES_PER_COPIED_SAMPLE = 24


class LazyArray(Protocol):
    """An array whose samples are read only when it is sliced."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, view: Any, /) -> Any: ...


class Image(NamedTuple):
    """An array that lies uncompressed in a file, in FITS order."""

    header: Header
    lengths: tuple[int, ...]  # NAXIS1, NAXIS2, ...
    path: Path
    offset: int  # bytes before the first sample
    dtype: str
    beam_table: BeamTable | None = None
    channels: Array | None = None  # the spectral axis's values in its CUNIT, where they are listed

    @classmethod
    def copied(cls, name: Path, header: Header, array: LazyArray, workspace: Workspace) -> "Image":
        """Return a copy in a scratch file of an array whose last axis is the first of the header."""
        lengths = tuple(map(int, array.shape[::-1]))
        check_size(name, lengths)
        return cls(header, lengths, store_array(array, workspace), 0, "f4")


def check_size(name: object, lengths: tuple[int, ...]) -> None:
    """Raise InputError if the axes' lengths are past the limits, before anything is allocated for them."""
    has_valid_axes = len(lengths) <= MOST_AXES and min(lengths) >= 0 and max(lengths) <= LONGEST_AXIS
    if not has_valid_axes or math.prod(lengths) > MOST_SAMPLES:
        claimed = " x ".join(map(str, lengths[:MOST_AXES]))
        raise InputError(
            f"{name}: its header claims {claimed} samples, past the limit of {LONGEST_AXIS} along an axis and "
            f"{MOST_SAMPLES:.1e} in all. The header is probably damaged."
        )


def store_array(array: LazyArray, workspace: Workspace) -> Path:
    """Write an array to a scratch file as float32, within the memory budget, and return the file's path."""
    shape = tuple(array.shape)
    path = workspace.scratch_file(4 * math.prod(shape))
    most_samples = max(workspace.task_bytes // _BYTES_PER_COPIED_SAMPLE, shape[-1])
    # Split the first axis whose single slices fit the budget.
    axis = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= most_samples)
    pieces = even_pieces(shape[axis], most_samples // math.prod(shape[axis + 1 :]))
    with path.open("r+b") as file:
        for outer_indices in np.ndindex(shape[:axis]):
            for start, stop in pieces:
                piece = array[(*outer_indices, slice(start, stop))]
                file.write(np.ascontiguousarray(piece, np.float32).data)
    return path
