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
EVERYTHING = slice(None)


def _forward(indices: range) -> slice:
    ascending = indices if indices.step > 0 else indices[::-1]
    return slice(ascending.start, ascending.stop, ascending.step)


def runs(selected: Array) -> list[tuple[int, int]]:
    """(start, stop) of each stretch of true values."""
    padded = np.concatenate(([False], selected, [False]))
    edges = np.flatnonzero(padded[1:] != padded[:-1]).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def padded(selected: Array, share: float = 0.2) -> Array:
    """With each stretch of true values widened by this share of its length, and by one, on both sides."""
    wider = selected.copy()
    for start, stop in runs(selected):
        pad = int((stop - start) * share) + 1
        wider[max(start - pad, 0) : stop + pad] = True
    return wider


def hull(selected: Array) -> slice:
    """From the first true value to the last."""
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
    """kelvins = gain[channel] * (stored + zero), or NaN where stored == blank."""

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
        parts = self.channels[channels], self.rows[rows], self.columns[columns], self.gain[channels]
        return Samples(self.source, *parts, self.zero, self.blank)

    def scaled(self, factor: Array | float) -> "Samples":
        return dataclasses.replace(self, gain=self.gain * factor)

    def tile(self, tile: Tile) -> "Samples":
        return self.cut(rows=tile.rows, columns=tile.columns)

    def loaded(self) -> "Samples":
        """The same samples, read once and held in memory."""
        return Samples.in_memory(self.array())

    def slab(self, weights: Array | float = 1.0) -> Slab:
        """All channels at once, undecoded."""
        stored = self.source.read(*self.slices)
        size, kind = stored.itemsize, _KERNEL_TYPES.get(stored.dtype.str)
        zero, blank = self.zero, self.blank
        plain = (
            min(stored.strides) >= 0 and (stored.shape[2] == 1 or stored.strides[2] == size) and stored.flags.aligned
        )
        if kind is None or not plain or (zero and kind is not np.uint16):
            with np.errstate(over="ignore", invalid="ignore"):
                values = (stored + np.float64(zero) if zero else stored).astype(np.float32, order="C")
            if blank is not None:
                values[stored == blank] = np.nan
            stored, size, kind, zero, blank = values, 4, np.float32, 0.0, None
        channels, rows, columns = stored.shape
        step, row_stride = stored.strides[0] // size, stored.strides[1] // size
        span = (channels - 1) * step + (rows - 1) * row_stride + columns
        flat = as_strided(stored, (span,), (size,), writeable=False).view(kind)
        order = np.arange(channels) if self.channels.step > 0 else np.arange(channels - 1, -1, -1)
        if row_stride == columns:
            rows, columns = 1, rows * columns
        gain = self.gain * weights
        offset = (gain * zero).astype(np.float32)
        return Slab(
            samples=flat,
            starts=order * step,
            row_stride=row_stride,
            rows=rows,
            columns=columns,
            gain=gain.astype(np.float32),
            offset=offset,
            blank=NO_BLANK if blank is None else blank,
        )

    def slabs(self, selected: Array, weights: Array | None = None) -> Iterator[tuple[slice, Slab]]:
        """The selected channels, a few at a time, undecoded; `weights` scales each channel."""
        channels = min(max(_SLAB_SAMPLES // self.pixels, 16), 256)
        if isinstance(self.source, FileSource):
            # Each mapping costs as much as reading several planes of it.
            channels = max(channels, min(self.source.planes_to_map(len(self.rows)), 4 * channels, 256))
        # Kernels take channels by fours.
        channels -= channels % 4
        for start, stop in runs(selected):
            for first in range(start, stop, channels):
                part = slice(first, min(first + channels, stop))
                yield part, self.cut(part).slab(1.0 if weights is None else weights[part])

    def planes(self) -> Array:
        """(channel, pixel) float32."""
        planes = np.empty((len(self.channels), self.pixels), np.float32)
        if not self.source.streams:
            decode(self.slab(), planes)
            return planes
        for part, slab in self.slabs(np.ones(len(self.channels), bool)):
            decode(slab, planes[part])
        return planes

    def array(self) -> Array:
        """(channel, y, x) float32."""
        return self.planes().reshape(self.shape)

    def spectra(self) -> Array:
        """(pixel, channel) float32."""
        spectra = np.empty((self.pixels, len(self.channels)), np.float32)
        self.fill_spectra(spectra, 0)
        return spectra

    def fill_spectra(self, spectra: Array, start: int) -> None:
        """Write into spectra (pixel, channel), from this channel on."""
        everything = np.ones(len(self.channels), bool)
        for part, slab in self.slabs(everything) if self.source.streams else [(slice(0, None), self.slab())]:
            decode_spectra(slab, spectra, start + part.start)
