"""The ratio of two results' columns, tile by tile, with the errors that they share cancelled."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...kernels.integrals.opacity import LIMIT_SIGMAS, upper_limit
from ...kernels.jit import Array
from ...kernels.physics import flags
from ..engine.tiles import Tile
from ..io.tile_regridding import TileRegridder
from .columns import mapped_sources, noise_covariance, read_columns
from .provenance import ErrorSource
from .registry import FLAG_MAP, FLAGS, MapKey
from .result import StoredResult
from .shared_errors import SharedSource, estimated_part

RATIO_MAPS = (
    MapKey("ratio"),
    MapKey("ratio", "error"),
    MapKey("ratio", "error_stat"),
    MapKey("ratio", "upper_limit"),
    MapKey("ratio", "lower_limit"),
    FLAG_MAP,
)
# A regridded pixel has a flag if more than this share of its weight comes from pixels with that flag.
_FLAGGED_SHARE = 0.25
# Where the noise is not known, it is detected if more than this share comes from detected pixels.
_DETECTED_SHARE = 0.5


class Term(NamedTuple):
    """The numerator or the denominator. Each is (pixel,) in cm^-2, but for `shared` and the flags."""

    value: Array  # for an undetected pixel, the column of its W
    noise: Array  # apart from the shared sources
    systematic: Array  # apart from the shared sources; it has the sign of `value`
    shared: Array  # (source, pixel): the signed part of each shared source
    limit: Array
    bits: Array


@dataclass(frozen=True, eq=False)
class TermReader:
    """Reads one result's columns on the ratio's grid and beam."""

    result: StoredResult
    sources: list[ErrorSource]  # those that it shares with the other result
    regridder: TileRegridder
    carried_flags: list[int] = field(default_factory=list)  # those that occur, and must be regridded

    @classmethod
    def of(
        cls, result: StoredResult, sources: list[ErrorSource], regridder: TileRegridder, tiles: list[Tile]
    ) -> "TermReader":
        """Return the reader. `tiles` cover the result's own grid."""
        if regridder.only_cuts:
            return cls(result, sources, regridder)
        occurring = 0
        for tile in tiles:
            occurring |= int(np.bitwise_or.reduce(result.flags(tile)))
        occurring &= ~(flags.UNOBSERVED | flags.UNDETECTED)
        return cls(result, sources, regridder, [bit for bit in FLAGS if occurring & bit])

    def read(self, tile: Tile) -> Term:
        """Return the term in a tile of the ratio's grid."""
        if not self.regridder.only_cuts:
            return self._regridded(tile)
        source_tile = self.regridder.source_tile(tile)
        assert source_tile
        return self._on_own_grid(source_tile)

    def _on_own_grid(self, tile: Tile) -> Term:
        columns = read_columns(self.result, tile)
        noise_variance = columns.noise**2
        systematic_variance = columns.unattributed**2
        for source in mapped_sources(self.result.provenance):
            if not source.is_statistical and source not in self.sources:
                systematic_variance += columns.parts[source.name] ** 2

        shared = np.empty((len(self.sources), tile.size))
        for part, source in zip(shared, self.sources, strict=True):
            is_mapped = source.name in columns.parts
            part[:] = columns.parts[source.name] if is_mapped else estimated_part(self.result, source, columns, tile)
            if source.is_statistical:
                noise_variance -= part**2
            elif not is_mapped:
                systematic_variance -= part**2
        return Term(
            value=columns.value,
            noise=np.sqrt(np.maximum(noise_variance, 0.0)),
            systematic=np.copysign(np.sqrt(np.maximum(systematic_variance, 0.0)), columns.value),
            shared=shared,
            limit=self.result.pixels("ntot_limit", tile),
            bits=self.result.flags(tile),
        )

    def _planes_to_regrid(self, tile: Tile) -> Array:
        """Return (plane, pixel): value, noise, systematic, where it is detected, the shared parts, and each flag."""
        term = self._on_own_grid(tile)
        is_detected = (term.bits & flags.UNDETECTED) == 0
        marks = [((term.bits & bit) != 0) & is_detected for bit in self.carried_flags]
        planes = np.array([term.value, term.noise, term.systematic, is_detected, *term.shared, *marks], np.float32)
        planes[:, ~np.isfinite(term.value)] = np.nan
        return planes

    def _regridded(self, tile: Tile) -> Term:
        """Return the term smoothed together with the undetected pixels' columns, and then detected anew."""
        count = 4 + len(self.sources) + len(self.carried_flags)
        planes = self.regridder.regrid(self._planes_to_regrid, count, tile).astype(float)
        value, noise, systematic, detected_share = planes[:4]
        shared, flagged_shares = np.split(planes[4:], [len(self.sources)])

        is_statistical = np.array([source.is_statistical for source in self.sources], bool)
        if self.regridder.smoothing is not None:
            remaining = noise_covariance(self.result.provenance).rms_after_smoothing(self.regridder.smoothing)
            noise *= remaining
            shared[is_statistical] *= remaining
        all_noise = np.sqrt(noise**2 + np.sum(shared[is_statistical] ** 2, axis=0))

        bits = np.zeros(tile.size, np.int16)
        for bit, share in zip(self.carried_flags, flagged_shares, strict=True):
            bits[share > _FLAGGED_SHARE] |= bit
        is_detected = np.where(np.isnan(all_noise), detected_share > _DETECTED_SHARE, value > LIMIT_SIGMAS * all_noise)
        bits[~is_detected] = flags.UNDETECTED
        bits[np.isnan(value)] = flags.UNOBSERVED
        return Term(value, noise, systematic, shared, upper_limit(value, all_noise, 1.0), bits)


def _measured(term: Term) -> Array:
    """Return the column where it is detected and positive, and else NaN."""
    return np.where(((term.bits & flags.SKIPPED) == 0) & (term.value > 0), term.value, np.nan)


def _limit(term: Term) -> Array:
    """Return the upper limit where the line is not detected, and else NaN."""
    return np.where(term.bits & flags.UNDETECTED, term.limit, np.nan)


def _fractional_variances(top: Term, bottom: Term, sources: list[SharedSource]) -> tuple[Array, Array]:
    """Return the statistical and the systematic variance of ln(top / bottom), each (pixel,).

    A shared source with the fractional parts a and b adds a^2 + b^2 - 2 rho a b, which is 0 where they are alike.
    """
    statistical = (top.noise / top.value) ** 2 + (bottom.noise / bottom.value) ** 2
    systematic = (top.systematic / top.value) ** 2 + (bottom.systematic / bottom.value) ** 2
    for source, in_top, in_bottom in zip(sources, top.shared / top.value, bottom.shared / bottom.value, strict=True):
        variance = (in_top - in_bottom) ** 2 + 2 * (1 - source.correlation) * in_top * in_bottom
        if source.is_statistical:
            statistical += variance
        else:
            systematic += variance
    return statistical, systematic


@dataclass(frozen=True, eq=False)
class Ratio:
    """The function of a tile that gives the `RATIO_MAPS`, as (map, y, x) float32."""

    top: TermReader
    bottom: TermReader
    shared: list[SharedSource]
    scale: float

    def __call__(self, tile: Tile) -> Array:
        with np.errstate(all="ignore"):
            top = self.top.read(tile)
            bottom = self.bottom.read(tile)
            ratio = self.scale * _measured(top) / _measured(bottom)
            statistical, systematic = _fractional_variances(top, bottom, self.shared)
            bits = top.bits | bottom.bits
            bits[np.isnan(ratio) & ((bits & flags.SKIPPED) == 0)] |= flags.NO_SOLUTION
            maps = [
                ratio,
                ratio * np.sqrt(statistical + systematic),
                ratio * np.sqrt(statistical),
                self.scale * _limit(top) / _measured(bottom),
                self.scale * _measured(top) / _limit(bottom),
                bits,
            ]
            stack = np.array(maps, np.float32)
        stack[np.isinf(stack)] = np.nan
        return stack.reshape(-1, *tile.shape)
