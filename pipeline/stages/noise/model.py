"""The noise of each pixel, from its line-free channels."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.line_free import FEWEST_CHANNELS, FREEDOM, RMS
from ....kernels.measure.noise import difference_rms
from ....kernels.numerics.correlation import difference_variance, sum_errors, variance_inflation
from ...engine.samples import Samples
from ...engine.tiles import Tile
from ...io.auxiliary import Field, values_in
from ...io.cube import Cube
from .blocks import sum_blocks
from .levels import NoiseLevels
from .neighbourhood import Neighbourhood


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """A sample's noise is its pixel's rms times its channel's `profile`."""

    free: Array  # (channel,) those that are line-free in a typical pixel
    correlation: Array  # (lag,)
    profile: Array  # (channel,); its rms over the window is 1
    level: Field | None = None  # K; None to measure it in each pixel
    response: Field = 1.0  # the primary beam, by which `level` is divided
    baseline_terms: int = 0
    noisy: bool = False  # the data show noise; a simulation may have none, whatever `level` says
    shared_pixels: float = 1.0  # how many pixels along a row share their noise
    neighbourhood: Neighbourhood = field(default_factory=Neighbourhood)
    levels: NoiseLevels | None = None  # each pixel's own; without them, all of `free` count

    @property
    def from_differences(self) -> bool:
        return self.level is None and self.free.sum() < FEWEST_CHANNELS

    @property
    def freedom(self) -> float:
        """The degrees of freedom of a pixel's rms."""
        if self.level is not None:
            return math.inf
        if self.from_differences:
            return max(self.free.size - 3, 1) / 3
        return float(self.free.sum() - self.baseline_terms) / variance_inflation(self.correlation, 2)

    @property
    def smoothness(self) -> float:
        """The noise over the rms of its third differences."""
        return 1 / math.sqrt(max(difference_variance(3, self.correlation), 0.5))

    def _by_differences(self, spectra: Array) -> Array:
        return (difference_rms(spectra) * self.smoothness).astype(np.float32)

    def measure(self, samples: Samples) -> Array:
        """(pixel,) K from all of `free`, whatever `level` says."""
        if self.free.sum() < FEWEST_CHANNELS:
            return self._by_differences(samples.spectra())
        count = int(self.free.sum())
        rms = sum_blocks(samples, self.free, 1 / self.profile, variance_inflation(self.correlation, 2), self.noisy).rms
        if self.baseline_terms:
            lost = self.baseline_terms * variance_inflation(self.correlation, 1)
            rms *= np.float32(math.sqrt(count / max(count - lost, 1)))
        return rms

    def rms(self, samples: Samples, tile: Tile) -> tuple[Array, Array | float]:
        """(pixel,) K for the samples of a tile, and its degrees of freedom."""
        if self.level is None:
            if self.levels is None:
                # In single precision, as a table would give it.
                return self.measure(samples), float(np.float32(self.freedom))
            rms, freedom = self.levels.table.read(tile, slice(RMS, FREEDOM + 1))
            return rms, float(freedom[0]) if (freedom == freedom[0]).all() else freedom.astype(float)
        with np.errstate(all="ignore"):
            level = np.broadcast_to(np.divide(values_in(self.level, tile), values_in(self.response, tile)), tile.size)
            return np.where(np.isfinite(level) & (level > 0), level, np.nan).astype(np.float32), math.inf

    def sum_error(self, weights: Array) -> float:
        """The noise of a sum of channels with these weights, over the rms."""
        return float(sum_errors((weights * self.profile)[None], self.correlation)[0])

    def with_levels(self, levels: NoiseLevels) -> "NoiseModel":
        """Return the model with each pixel's own rms and baseline."""
        has_room_for_baseline = self.free.sum() >= 2 * levels.terms + 2
        return replace(self, levels=levels, baseline_terms=levels.terms if has_room_for_baseline else 0)

    def levelled(self, cube: Cube) -> Cube:
        return self.levels.taken_from(cube) if self.levels else cube

    def fill_masked_noise(self, samples: Samples, rms: Array, suspect: Array) -> None:
        """Where the free channels are blank, as in a masked cube, take the noise from the line's own channels."""
        spectra = samples.spectra()[suspect]
        blank = np.isnan(spectra[:, self.free]).all(axis=1)
        found = self._by_differences(spectra[blank])
        rms[np.flatnonzero(suspect)[blank]] = np.where(found > 0, found, np.nan)
