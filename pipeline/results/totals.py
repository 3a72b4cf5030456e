"""Sums of N over regions, with their errors. A result's summary is the case of one region, the whole map.

The map is read in strips of rows that depend on the result alone, so that sums do not depend on the memory or the
workers. Noise is summed with its correlation between pixels. Each systematic source moves all pixels at once, so its
signed parts are summed first, and the sources are then added in quadrature.
"""

from typing import NamedTuple

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics.totals import gas_mass, molecule_count
from ..engine.tiles import Tile, even_pieces
from .columns import Columns, mapped_sources, noise_covariance
from .provenance import Provenance

_STRIP_PIXELS = 1 << 16
# A strip is at least this many times as high as the noise is shared, since the rows above it are summed again.
_STRIP_REACHES = 3


def strips_of(provenance: Provenance) -> list[Tile]:
    """Return the tiles of whole rows in which `RegionSums` takes a map, from the first row on."""
    height, width = provenance.shape
    rows = max(_STRIP_PIXELS // width, _STRIP_REACHES * noise_covariance(provenance).reach)
    return [Tile(top, bottom, 0, width) for top, bottom in even_pieces(height, rows)]


class Membership(NamedTuple):
    """Pairs of a region and a pixel in it, sorted by region and then in row order. Each is (pair,) int64."""

    region: Array
    y: Array
    x: Array

    @classmethod
    def of_one_region(cls, tile: Tile) -> "Membership":
        """Return the pairs that put all pixels of a tile into region 0."""
        y = np.repeat(np.arange(tile.top, tile.bottom), tile.shape[1])
        x = np.tile(np.arange(tile.left, tile.right), tile.shape[0])
        return cls(np.zeros(tile.size, np.int64), y, x)

    def take(self, pairs: Array) -> "Membership":
        """Return the pairs with these indices."""
        return Membership(self.region[pairs], self.y[pairs], self.x[pairs])

    def starts(self) -> Array:
        """Return the index of the first pair of each region that has any."""
        if not self.region.size:
            return np.zeros(0, np.int64)
        if self.region[0] == self.region[-1]:
            return np.zeros(1, np.int64)
        return np.append(0, np.flatnonzero(self.region[1:] != self.region[:-1]) + 1)


class Totals(NamedTuple):
    """The sum over each region, and its errors. Each is (region,), and NaN for a region with no pixel that counts."""

    value: Array
    noise: Array
    systematic: Array

    @property
    def error(self) -> Array:
        """The whole error."""
        return np.asarray(np.hypot(self.noise, self.systematic))

    def times(self, factor: float | Array) -> "Totals":
        """Return the totals times a factor that has no error."""
        return Totals(self.value * factor, self.noise * factor, self.systematic * factor)


class RegionSums:
    """Sums one quantity over each of several regions, as the strips of a map are added in turn.

    Attributes
    ----------
    pixels
        (region,) how many pixels have counted so far, which are those with a finite value.
    """

    def __init__(self, provenance: Provenance, regions: int) -> None:
        self._covariance = noise_covariance(provenance)
        self._sources = [source for source in mapped_sources(provenance) if not source.is_statistical]
        self.pixels = np.zeros(regions, np.int64)
        self._value = np.zeros(regions)
        self._mapped_value = np.zeros(regions)
        self._variance = np.zeros(regions)
        self._unattributed = np.zeros(regions)
        self._parts = {source.name: np.zeros(regions) for source in self._sources}
        # The pairs in the last rows so far, which share noise with the next strip.
        self._edge = Membership(*np.zeros((3, 0), np.int64))
        self._edge_noise = np.zeros(0)

    def add(self, strip: Tile, members: Membership, columns: Columns) -> None:
        """Add the next strip. `columns` has one entry for each pair of `members`."""
        starts = members.starts()
        regions = members.region[starts]
        counts = np.isfinite(columns.value)

        def accumulate(sums: Array, values: Array, where: Array = counts) -> None:
            if values.any():
                sums[regions] += np.add.reduceat(np.where(where, values, 0.0), starts)

        if starts.size:
            self.pixels[regions] += np.add.reduceat(counts, starts, dtype=np.int64)
            accumulate(self._value, columns.value)
            accumulate(self._unattributed, columns.unattributed)
            for name, sums in self._parts.items():
                accumulate(sums, columns.parts[name])
            if self._parts:
                accumulate(self._mapped_value, columns.value, counts & columns.is_mapped)
        self._add_noise(strip, members, np.where(counts, columns.noise, 0.0))

    def sums(self) -> Totals:
        """Return the sum over each region."""
        systematic_variance = self._unattributed**2
        for source in self._sources:
            part = self._parts[source.name]
            if source.kind != "calibration":
                part = part + self._share_of_undetected(part)
            systematic_variance = systematic_variance + part**2
        totals = Totals(self._value, np.sqrt(np.maximum(self._variance, 0.0)), np.sqrt(systematic_variance))
        return totals.times(np.where(self.pixels > 0, 1.0, np.nan))

    def means(self) -> Totals:
        """Return the mean over each region."""
        return self.sums().times(1 / np.maximum(self.pixels, 1))

    def _share_of_undetected(self, mapped_part: Array) -> Array:
        """Return the part that a temperature has in the undetected pixels, (region,).

        They have no map of it, so they take the fraction that the region's other pixels have, or else all regions'.
        """
        all_mapped = self._mapped_value.sum()
        fraction = np.full(mapped_part.size, mapped_part.sum() / all_mapped if all_mapped > 0 else 0.0)
        np.divide(mapped_part, self._mapped_value, out=fraction, where=self._mapped_value > 0)
        return np.asarray(fraction * (self._value - self._mapped_value))

    def _add_noise(self, strip: Tile, members: Membership, noise: Array) -> None:
        """Add the variance of all pairs of pixels of which at least one is in the strip."""
        if self._edge_noise.size:
            self._add_variance(self._edge, self._edge_noise, -1.0)
            members = Membership(*(np.concatenate(pair) for pair in zip(self._edge, members, strict=True)))
            noise = np.concatenate([self._edge_noise, noise])
            if self.pixels.size > 1:
                order = np.argsort(members.region, kind="stable")
                members = members.take(order)
                noise = noise[order]
        self._add_variance(members, noise, 1.0)
        near_edge = np.flatnonzero(members.y >= strip.bottom - self._covariance.reach)
        self._edge = members.take(near_edge)
        self._edge_noise = noise[near_edge]

    def _add_variance(self, members: Membership, noise: Array, sign: float) -> None:
        starts = members.starts()
        if starts.size:
            variances = self._covariance.variance_of_sum(noise, members.y, members.x, starts)
            self._variance[members.region[starts]] += sign * variances


class SourceScales(NamedTuple):
    """The factors on a sum of beam-averaged N, in cm^-2. Each is None if what it needs is not known."""

    molecules: float | None
    solar_masses: float | None

    @classmethod
    def of(
        cls, provenance: Provenance, distance: float | None = None, abundance: float | None = None
    ) -> "SourceScales":
        """Return the factors for a distance in pc and an abundance, which default to the run's."""
        source = provenance.config.get("source", {})
        distance = distance or source.get("distance")
        abundance = abundance or source.get("abundance")
        pixel_solid_angle = provenance.sky.pixel_solid_angle
        if not pixel_solid_angle or not distance:
            return cls(None, None)
        molecules = molecule_count(1.0, pixel_solid_angle, distance)
        return cls(molecules, gas_mass(molecules, abundance) if abundance else None)
