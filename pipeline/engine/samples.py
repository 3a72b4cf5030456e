"""A view of a source in kelvins, with channels in order of rising velocity."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ...kernels.jit import Array
from ...kernels.measure.decoding import NO_BLANK, Slab, decode, decode_spectra
from .sources import ArraySource, FileSource, Source
from .tiles import Tile

# Kernels read these stored types as they are; NumPy converts the others first.
_KERNEL_TYPES = {">f4": np.uint32, ">i2": np.uint16, np.dtype("f4").str: np.float32}
# A slab of a file stays mapped while it is read; this many samples keep resident memory small.
_SLAB_SAMPLES = 1 << 21
_FEWEST_SLAB_CHANNELS = 16
_MOST_SLAB_CHANNELS = 256
EVERYTHING = slice(None)


def _forward(indices: range) -> slice:
    ascending = indices if indices.step > 0 else indices[::-1]
    return slice(ascending.start, ascending.stop, ascending.step)


def runs(selected: Array) -> list[tuple[int, int]]:
    """Return (start, stop) of each stretch of true values."""
    padded = np.concatenate(([False], selected, [False]))
    edges = np.flatnonzero(padded[1:] != padded[:-1]).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def padded(selected: Array, share: float = 0.2) -> Array:
    """Return a copy with each stretch of true values widened on both sides, by this share of its length plus one."""
    wider = selected.copy()
    for start, stop in runs(selected):
        pad = int((stop - start) * share) + 1
        wider[max(start - pad, 0) : stop + pad] = True
    return wider


def hull(selected: Array) -> slice:
    """Return the slice from the first true value to the last."""
    indices = np.flatnonzero(selected)
    return slice(int(indices[0]), int(indices[-1]) + 1)


class DerivedSource:
    """The base of sources that compute their samples, pixel by pixel, from other `samples`."""

    samples: "Samples"

    def upstream(self, channels: slice, rows: slice, columns: slice) -> "Samples":
        """Return the part of `samples` that is needed for this part of the source."""
        return self.samples.cut(channels, rows, columns)


@dataclass(frozen=True, eq=False)
class Samples:
    """A lazy view (channel, y, x) of a source. Cutting or scaling it reads nothing.

    Its values are gain[channel] * (stored + zero), or NaN where stored == blank. The ranges are indices into the
    source; that of the channels may run backwards.
    """

    source: Source
    channels: range
    rows: range
    columns: range
    gain: Array
    zero: float = 0.0
    blank: int | None = None

    @classmethod
    def of(cls, source: Source, shape: tuple[int, ...]) -> "Samples":
        return cls(source, range(shape[0]), range(shape[1]), range(shape[2]), np.ones(shape[0]))

    @classmethod
    def in_memory(cls, array: Array) -> "Samples":
        return cls.of(ArraySource(array), array.shape)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.channels), len(self.rows), len(self.columns)

    @property
    def pixels(self) -> int:
        return len(self.rows) * len(self.columns)

    @property
    def slices(self) -> tuple[slice, slice, slice]:
        """Its channels, rows and columns in the source, in rising order."""
        return _forward(self.channels), _forward(self.rows), _forward(self.columns)

    def origin(self) -> "Samples":
        """Return the samples of a file or array from which these are computed, or these if they are read directly."""
        if isinstance(self.source, DerivedSource):
            return self.source.upstream(*self.slices).origin()
        return self

    def cut(self, channels: slice = EVERYTHING, rows: slice = EVERYTHING, columns: slice = EVERYTHING) -> "Samples":
        return Samples(
            source=self.source,
            channels=self.channels[channels],
            rows=self.rows[rows],
            columns=self.columns[columns],
            gain=self.gain[channels],
            zero=self.zero,
            blank=self.blank,
        )

    def scaled(self, factor: Array | float) -> "Samples":
        return dataclasses.replace(self, gain=self.gain * factor)

    def tile(self, tile: Tile) -> "Samples":
        return self.cut(rows=tile.rows, columns=tile.columns)

    def loaded(self) -> "Samples":
        """Return the same samples, read once and kept in memory."""
        return Samples.in_memory(self.array())

    def _kernels_can_read(self, stored: Array) -> bool:
        """Return whether kernels can decode these stored values as they lie in memory."""
        kind = _KERNEL_TYPES.get(stored.dtype.str)
        has_unbroken_rows = stored.shape[2] == 1 or stored.strides[2] == stored.itemsize
        is_plain = min(stored.strides) >= 0 and has_unbroken_rows and stored.flags.aligned
        # An offset added to floats would lose digits in single precision.
        return kind is not None and is_plain and (not self.zero or kind is np.uint16)

    def _converted(self, stored: Array) -> Array:
        """Return stored + zero as float32, with NaN for blanks."""
        with np.errstate(over="ignore", invalid="ignore"):
            shifted = stored + np.float64(self.zero) if self.zero else stored
            values = shifted.astype(np.float32, order="C")
        if self.blank is not None:
            values[stored == self.blank] = np.nan
        return values

    def slab(self, weights: Array | float = 1.0) -> Slab:
        """Return all channels undecoded, for a kernel that decodes each sample as it uses it.

        This fused read spares a copy of the cube. `weights` scales each channel.
        """
        stored = self.source.read(*self.slices)
        zero = self.zero
        blank = self.blank
        if not self._kernels_can_read(stored):
            stored = self._converted(stored)
            zero = 0.0
            blank = None
        channels, rows, columns = stored.shape
        channel_stride = stored.strides[0] // stored.itemsize
        row_stride = stored.strides[1] // stored.itemsize
        span = (channels - 1) * channel_stride + (rows - 1) * row_stride + columns
        flat = as_strided(stored, (span,), (stored.itemsize,), writeable=False).view(_KERNEL_TYPES[stored.dtype.str])
        order = np.arange(channels) if self.channels.step > 0 else np.arange(channels - 1, -1, -1)
        if row_stride == columns:
            # Rows that follow each other are one long row, which suits vector instructions better.
            columns *= rows
            rows = 1
        gain = self.gain * weights
        return Slab(
            samples=flat,
            starts=order * channel_stride,
            row_stride=row_stride,
            rows=rows,
            columns=columns,
            gain=gain.astype(np.float32),
            offset=(gain * zero).astype(np.float32),
            blank=NO_BLANK if blank is None else blank,
        )

    def slabs(self, selected: Array, weights: Array | None = None) -> Iterator[tuple[slice, Slab]]:
        """Yield the selected channels a few at a time, each with their slab. `weights` scales each channel."""
        channels = min(max(_SLAB_SAMPLES // self.pixels, _FEWEST_SLAB_CHANNELS), _MOST_SLAB_CHANNELS)
        if isinstance(self.source, FileSource):
            # Each mapping costs as much as reading several planes of it.
            channels = max(channels, min(self.source.planes_to_map(len(self.rows)), 4 * channels, _MOST_SLAB_CHANNELS))
        # Kernels take channels by fours.
        channels -= channels % 4
        for start, stop in runs(selected):
            for first in range(start, stop, channels):
                part = slice(first, min(first + channels, stop))
                yield part, self.cut(part).slab(1.0 if weights is None else weights[part])

    def planes(self) -> Array:
        """Return the values as float32, of shape (channel, pixel)."""
        planes = np.empty((len(self.channels), self.pixels), np.float32)
        if not self.source.streams:
            decode(self.slab(), planes)
            return planes
        for part, slab in self.slabs(np.ones(len(self.channels), bool)):
            decode(slab, planes[part])
        return planes

    def array(self) -> Array:
        """Return the values as float32, of shape (channel, y, x)."""
        return self.planes().reshape(self.shape)

    def spectra(self) -> Array:
        """Return the values as float32, of shape (pixel, channel)."""
        spectra = np.empty((self.pixels, len(self.channels)), np.float32)
        self.fill_spectra(spectra, 0)
        return spectra

    def fill_spectra(self, spectra: Array, start: int) -> None:
        """Write the values into `spectra` (pixel, channel), from channel `start` on."""
        if not self.source.streams:
            decode_spectra(self.slab(), spectra, start)
            return
        for part, slab in self.slabs(np.ones(len(self.channels), bool)):
            decode_spectra(slab, spectra, start + part.start)
