"""Conversion of the samples in a file to kelvins, inside the loop that uses them."""

from typing import Any

import numpy as np

from ..jit import Array, Record, formula, kernel
from ..jit.samples import read_into, stored_value

# The `blank` of a file that has none: no 16-bit sample can equal it.
NO_BLANK = 1 << 20
# Pixels that are transposed at a time, so that their spectra stay in the cache.
_TRANSPOSED_PIXELS = 128


class Slab(Record):
    """Some channels of a tile, as they lie in the file.

    The dtype of `samples` says what they are: uint32 is big-endian float32, uint16 is big-endian int16,
    and float32 is itself. Sample (c, y, x) is samples[starts[c] + y * row_stride + x].
    """

    samples: Array  # (sample,)
    starts: Array  # (channel,) the index of each channel's first sample
    row_stride: int  # samples from one row to the next
    rows: int
    columns: int
    gain: Array  # (channel,) K per stored unit
    offset: Array  # (channel,) K; for integers only
    blank: int  # the stored integer that marks a blank sample


@kernel
def read_pieces(descriptor: int, starts: Array, pieces: Array) -> int:
    """Fill pieces (piece, byte) from these offsets in a file, without the GIL. Return how many were read whole."""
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
    """Return a view of `count` stored samples in one row of one channel, from column `first` on."""
    start = slab.starts[channel] + row * slab.row_stride + first
    return slab.samples[start : start + count]


@formula
def _finite_or_nan(value: np.float32) -> np.float32:
    return value if abs(value) < np.float32(np.inf) else np.float32(np.nan)


@kernel
def decode(slab: Slab, planes: Array) -> None:
    """Fill planes (channel, pixel) with the slab's samples in K. Infinite ones become NaN."""
    for channel in range(slab.starts.size):
        gain = slab.gain[channel]
        offset = slab.offset[channel]
        for row in range(slab.rows):
            source = slab_row(slab, channel, row, 0, slab.columns)
            target = planes[channel, row * slab.columns : (row + 1) * slab.columns]
            for x in range(slab.columns):
                target[x] = _finite_or_nan(kelvin(source[x], gain, offset, slab.blank))


@kernel
def decode_spectra(slab: Slab, spectra: Array, start: int) -> None:
    """Fill spectra (pixel, channel) with the slab's samples in K, from channel `start` on. Infinite ones become NaN."""
    for row in range(slab.rows):
        for first in range(0, slab.columns, _TRANSPOSED_PIXELS):
            count = min(_TRANSPOSED_PIXELS, slab.columns - first)
            target = spectra[row * slab.columns + first :]
            for channel in range(slab.starts.size):
                source = slab_row(slab, channel, row, first, count)
                gain = slab.gain[channel]
                offset = slab.offset[channel]
                # An unsigned index needs no test for wrapping around.
                place = np.uint64(start + channel)
                for x in range(count):
                    target[x, place] = _finite_or_nan(kelvin(source[x], gain, offset, slab.blank))
