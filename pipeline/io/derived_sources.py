"""Sources that compute their samples from other samples, pixel by pixel, as they are read."""

from dataclasses import dataclass

import numpy as np

from ...kernels.jit import Array
from ...kernels.measure.baseline import subtract_baselines, subtract_polynomials
from ..engine.samples import DerivedSource, Samples
from .map_units import MapUnit


@dataclass(frozen=True, eq=False)
class Binned(DerivedSource):
    """The mean of each `factor` channels; blank if any of them is, so that the noise stays even."""

    samples: Samples
    factor: int
    streams = False

    def upstream(self, channels: slice, rows: slice, columns: slice) -> Samples:
        return self.samples.cut(slice(channels.start * self.factor, channels.stop * self.factor), rows, columns)

    def read(self, channels: slice, rows: slice, columns: slice) -> Array:
        fine = self.upstream(channels, rows, columns).array()
        total = fine[:: self.factor].copy()
        for offset in range(1, self.factor):
            total += fine[offset :: self.factor]
        return total / np.float32(self.factor)


def polynomial_basis(channels: int, order: int) -> Array:
    return np.ascontiguousarray(np.polynomial.legendre.legvander(np.linspace(-1, 1, channels), order))


@dataclass(frozen=True, eq=False)
class Baselined(DerivedSource):
    """Less a polynomial fitted to all channels."""

    samples: Samples
    order: int
    streams = False

    def upstream(self, channels: slice, rows: slice, columns: slice) -> Samples:
        return self.samples.cut(rows=rows, columns=columns)

    def read(self, channels: slice, rows: slice, columns: slice) -> Array:
        part = self.upstream(channels, rows, columns)
        planes = part.planes()
        subtract_baselines(planes, polynomial_basis(len(planes), self.order), np.ones(len(planes), bool))
        return planes.reshape(part.shape)[channels]


@dataclass(frozen=True, eq=False)
class Levelled(DerivedSource):
    """Less each pixel's own baseline."""

    samples: Samples
    basis: Array  # (channel, term)
    coefficients: Samples  # (term, y, x)

    @property
    def streams(self) -> bool:
        return self.samples.source.streams

    def read(self, channels: slice, rows: slice, columns: slice) -> Array:
        part = self.upstream(channels, rows, columns)
        planes, basis = part.planes(), np.ascontiguousarray(self.basis[channels])
        subtract_polynomials(planes, basis, self.coefficients.cut(rows=rows, columns=columns).planes())
        return planes.reshape(part.shape)


@dataclass(frozen=True, eq=False)
class Divided(DerivedSource):
    """Over a map; blank where that is not positive."""

    samples: Samples
    divisor: Samples
    streams = False

    def read(self, channels: slice, rows: slice, columns: slice) -> Array:
        divisor = self.divisor.cut(rows=rows, columns=columns).array()
        return self.samples.cut(channels, rows, columns).array() / np.where(divisor > 0, divisor, np.nan)


@dataclass(frozen=True, eq=False)
class Multiplied(DerivedSource):
    """The product of two maps."""

    samples: Samples
    multiplier: Samples
    streams = False

    def read(self, channels: slice, rows: slice, columns: slice) -> Array:
        return self.samples.cut(channels, rows, columns).array() * self.multiplier.cut(channels, rows, columns).array()


@dataclass(frozen=True, eq=False)
class Exponentiated(DerivedSource):
    """The linear values of a logarithmic map.

    They are blank outside `possible` (low, high], since padding with 0 or -999 would otherwise pass for data.
    """

    samples: Samples
    unit: MapUnit
    possible: tuple[float, float]
    streams = False

    def read(self, channels: slice, rows: slice, columns: slice) -> Array:
        logarithms = self.samples.cut(channels, rows, columns).array()
        values = self.unit.apply(logarithms.astype(float))
        low, high = self.possible
        return np.where((values > low) & (values <= high), values, np.nan)
