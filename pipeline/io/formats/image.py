"""What every reader of a file returns."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ....kernels.jit import Array
from ...engine.tiles import even_pieces
from ...engine.workspace import Workspace
from ...errors import InputError
from ..beams import BeamTable
from ..header import Header

LONGEST_AXIS = 1 << 20
MOST_SAMPLES = 1 << 42


class Image(NamedTuple):
    """An array that lies uncompressed in a file, in FITS order."""

    header: Header
    lengths: tuple[int, ...]  # NAXIS1, NAXIS2, ...
    path: Path
    offset: int
    dtype: str
    beam_table: BeamTable | None = None
    channels: Array | None = None  # the spectral axis's values in its CUNIT, where they are listed

    @classmethod
    def copied(cls, name: Path, header: Header, array: Any, workspace: Workspace) -> "Image":
        """From a lazily sliced array whose last axis is the first of the header."""
        check_size(name, lengths := tuple(map(int, array.shape[::-1])))
        return cls(header, lengths, store_array(array, workspace), 0, "f4")


def check_size(name: object, lengths: tuple[int, ...]) -> None:
    if len(lengths) > 9 or min(lengths) < 0 or max(lengths) > LONGEST_AXIS or math.prod(lengths) > MOST_SAMPLES:
        raise InputError(
            f"{name}: its header claims {' x '.join(map(str, lengths[:9]))} samples, past the limit of "
            f"{LONGEST_AXIS} "
            f"along an axis and {MOST_SAMPLES:.1e} in all. The header is probably damaged."
        )


def store_array(array: Any, workspace: Workspace) -> Path:
    """Write a lazily sliced array to scratch as float32, within the memory budget."""
    shape = tuple(array.shape)
    path = workspace.scratch_file(4 * math.prod(shape))
    # Split the first axis whose single slices fit the budget.
    budget = max(workspace.task_bytes // 24, shape[-1])
    axis = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= budget)
    with path.open("r+b") as file:
        for outer in np.ndindex(shape[:axis]):
            for start, stop in even_pieces(shape[axis], budget // math.prod(shape[axis + 1 :])):
                file.write(np.ascontiguousarray(array[(*outer, slice(start, stop))], np.float32).data)
    return path
