"""Sources that compute their samples from other samples, pixel by pixel, as they are read."""

from dataclasses import dataclass

import numpy as np

from ...kernels.jit import Array
from ...kernels.measure.baseline import subtract_baselines, subtract_polynomials
from ..engine.samples import DerivedSource, Samples
from .map_units import MapUnit


@dataclass(frozen=True, eq=False)
class Binned(DerivedSource):
    """Means of `factor` channels. A mean is blank if any of its channels is, so that the noise stays even."""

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
    """Return the Legendre polynomials (channel, term) up to this order, with the band from -1 to 1."""
    return np.ascontiguousarray(np.polynomial.legendre.legvander(np.linspace(-1, 1, channels), order))


@dataclass(frozen=True, eq=False)
class Baselined(DerivedSource):
    """Spectra less a polynomial that is fitted to all their channels."""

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
    """Spectra less baselines whose coefficients are known for each pixel."""

    samples: Samples
    basis: Array  # (channel, term)
    coefficients: Samples  # (term, y, x)

    @property
    def streams(self) -> bool:
        return self.samples.source.streams

    def read(self, channels: slice, rows: slice, columns: slice) -> Array:
        part = self.upstream(channels, rows, columns)
        planes = part.planes()
        coefficients = self.coefficients.cut(rows=rows, columns=columns).planes()
        subtract_polynomials(planes, np.ascontiguousarray(self.basis[channels]), coefficients)
        return planes.reshape(part.shape)


@dataclass(frozen=True, eq=False)
class Divided(DerivedSource):
    """A cube divided by a map, and blank where that map is not positive."""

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
