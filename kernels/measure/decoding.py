"""Stored samples to kelvins, inside the loop that uses them."""

from typing import Any

import numpy as np

from ..jit import Array, Record, formula, kernel
from ..jit.samples import read_into, stored_value

NO_BLANK = 1 << 20


class Slab(Record):
    """Some channels of a tile, as they lie in the file.

    The dtype of `samples` says what they are: uint32 is big-endian float32, uint16 is big-endian int16,
    and float32 is itself. Sample (c, y, x) is samples[starts[c] + y * row_stride + x].
    """

    samples: Array
    starts: Array
    row_stride: int
    rows: int
    columns: int
    gain: Array  # (channel,) K per stored unit
    offset: Array  # (channel,) K; for integers only
    blank: int


@kernel
def read_pieces(descriptor: int, starts: Array, pieces: Array) -> int:
    """Fill pieces (piece, byte) from these places in a file, without the GIL. Returns how many were read whole."""
    for i in range(starts.size):
        if read_into(descriptor, pieces[i], starts[i]) != pieces.shape[1]:
            return i
    return starts.size


@formula
def kelvin(raw: Any, gain: Any, offset: Any, blank: Any) -> Any:
    """Return one sample in K, or NaN where it is blank. Only integers have an offset and a blank value."""
    stored = stored_value(raw)
    if isinstance(raw, np.uint16):
        return np.float32(np.nan) if stored == np.float32(blank) else stored * gain + offset
    return stored * gain


@formula
def slab_row(slab: Slab, channel: int, row: int, first: int, count: int) -> Array:
    start = slab.starts[channel] + row * slab.row_stride + first
    return slab.samples[start : start + count]


@kernel
def decode(slab: Slab, planes: Array) -> None:
    """Fill planes (channel, pixel) with kelvins; Inf becomes NaN."""
    for channel in range(slab.starts.size):
        gain, offset = slab.gain[channel], slab.offset[channel]
        for row in range(slab.rows):
            source = slab_row(slab, channel, row, 0, slab.columns)
            target = planes[channel, row * slab.columns : (row + 1) * slab.columns]
            for x in range(slab.columns):
                value = kelvin(source[x], gain, offset, slab.blank)
                target[x] = value if abs(value) < np.float32(np.inf) else np.float32(np.nan)


@kernel
def decode_spectra(slab: Slab, spectra: Array, start: int) -> None:
    """The same into spectra (pixel, channel) from channel `start`, a few pixels at a time to stay in the cache."""
    for row in range(slab.rows):
        for first in range(0, slab.columns, 128):
            n = min(128, slab.columns - first)
            target = spectra[row * slab.columns + first :]
            for channel in range(slab.starts.size):
                source = slab_row(slab, channel, row, first, n)
                gain = slab.gain[channel]
                offset = slab.offset[channel]
                for x in range(n):
                    value = kelvin(source[x], gain, offset, slab.blank)
                    target[x, np.uint64(start + channel)] = (
                        value if abs(value) < np.float32(np.inf) else np.float32(np.nan)
                    )
