"""The model of a cube's noise: its level in each pixel and channel, and its correlations."""

import functools
import math
from dataclasses import dataclass, field, replace

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.baseline import baseline_coupling
from ....kernels.measure.line_free import FEWEST_CHANNELS, FREEDOM, RMS
from ....kernels.measure.noise import difference_rms
from ....kernels.measure.response import Filter, filter_behind
from ....kernels.numerics.correlation import difference_variance, sum_errors, variance_inflation
from ...engine.samples import Samples
from ...engine.tiles import Tile
from ...io.auxiliary import Field, values_in
from ...io.cube import Cube
from ...io.derived_sources import polynomial_basis
from .artefacts import Artefacts
from .blocks import sum_blocks
from .correlation import ChannelNoise
from .levels import NoiseLevels
from .neighbourhood import Neighbourhood

# A robust rms of third differences has about one degree of freedom for this many of them.
_DIFFERENCES_PER_FREEDOM = 3
# The variance of the third differences of unit noise is taken as at least this. Measured correlations may give less.
_LEAST_DIFFERENCE_VARIANCE = 0.5


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The noise of a cube. That of a sample is its pixel's rms times its channel's `profile`."""

    free: Array  # (channel,) those that are line-free in a typical pixel
    correlation: Array  # (lag,) between channels, from lag 1
    profile: Array  # (channel,) the relative noise; its rms over the window is 1
    level: Field | None = None  # K; None to measure it in each pixel
    response: Field = 1.0  # the primary beam, by which `level` is divided
    baseline_terms: int = 0  # of the polynomial that is fitted to the free channels
    noisy: bool = False  # the data show noise; a simulation may have none, whatever `level` says
    shared_pixels: float = 1.0  # how many pixels along a row share their noise
    neighbourhood: Neighbourhood = field(default_factory=Neighbourhood)
    measured: ChannelNoise | None = None  # what the sample shows, even if `correlation` is given
    levels: NoiseLevels | None = None  # each pixel's own; without them, all of `free` count
    artefacts: Artefacts | None = None  # sidelobes or ripples, which add to the error of W

    @property
    def from_differences(self) -> bool:
        """Whether the rms comes from differences between channels, for want of line-free ones."""
        return self.level is None and self.free.sum() < FEWEST_CHANNELS

    @property
    def freedom(self) -> float:
        """The degrees of freedom of a pixel's rms."""
        if self.level is not None:
            return math.inf
        if self.from_differences:
            return max(self.free.size - 3, 1) / _DIFFERENCES_PER_FREEDOM
        return float(self.free.sum() - self.baseline_terms) / variance_inflation(self.correlation, 2)

    @property
    def filter(self) -> Filter:
        """The spectrometer's filter: that which the sample shows, unless another correlation than its own is given.

        A repeat of a run is given the measured correlation, and so finds the same filter.
        """
        if self.measured and np.array_equal(self.measured.correlation, self.correlation):
            return self.measured.filter
        return filter_behind(self.correlation)

    @property
    def smoothness(self) -> float:
        """The noise over the rms of its third differences."""
        return 1 / math.sqrt(max(difference_variance(3, self.correlation), _LEAST_DIFFERENCE_VARIANCE))

    def _by_differences(self, spectra: Array) -> Array:
        return (difference_rms(spectra) * self.smoothness).astype(np.float32)

    def measure(self, samples: Samples) -> Array:
        """Return each pixel's rms (pixel,) in K, measured in all of `free`, whatever `level` says."""
        if self.free.sum() < FEWEST_CHANNELS:
            return self._by_differences(samples.spectra())
        rms = sum_blocks(samples, self.free, 1 / self.profile, variance_inflation(self.correlation, 2), self.noisy).rms
        if self.baseline_terms:
            channels = int(self.free.sum())
            lost_to_baseline = self.baseline_terms * variance_inflation(self.correlation, 1)
            rms *= np.float32(math.sqrt(channels / max(channels - lost_to_baseline, 1)))
        return rms

    def rms(self, samples: Samples, tile: Tile) -> tuple[Array, Array | float]:
        """Return the rms (pixel,) in K of a tile with these samples, and its degrees of freedom."""
        if self.level is not None:
            return self._given_rms(self.level, tile), math.inf
        if self.levels is None:
            # In single precision, as a table would give it.
            return self.measure(samples), float(np.float32(self.freedom))
        rms, freedom = self.levels.table.read(tile, slice(RMS, FREEDOM + 1))
        if (freedom == freedom[0]).all():
            return rms, float(freedom[0])
        return rms, freedom.astype(float)

    def _given_rms(self, level: Field, tile: Tile) -> Array:
        """Return the level over the primary beam (pixel,); NaN where that is not positive."""
        with np.errstate(all="ignore"):
            rms = np.broadcast_to(np.divide(values_in(level, tile), values_in(self.response, tile)), tile.size)
            return np.where(np.isfinite(rms) & (rms > 0), rms, np.nan).astype(np.float32)

    def sum_error(self, weights: Array) -> float:
        """Return the noise of a sum of channels with these weights (channel,), in units of the rms."""
        return float(sum_errors((weights * self.profile)[None], self.correlation)[0])

    @functools.cached_property
    def baseline_noise_terms(self) -> Array:
        """A typical pixel's baseline basis and its coupling to the noise, (2, channel, term); no terms if none."""
        if not self.baseline_terms:
            return np.zeros((2, self.free.size, 0))
        basis = polynomial_basis(self.free.size, self.baseline_terms - 1)
        return np.array([basis, baseline_coupling(basis, self.free, self.profile, self.correlation)])

    def levelled_sum_error(self, weights: Array) -> float:
        """Return `sum_error` once a typical pixel's baseline has been fitted and subtracted."""
        basis_sums, coupling_sums = weights @ self.baseline_noise_terms
        return math.sqrt(max(self.sum_error(weights) ** 2 + 2 * np.dot(basis_sums, coupling_sums), 0.0))

    def with_levels(self, levels: NoiseLevels) -> "NoiseModel":
        """Return the model with each pixel's own rms and baseline."""
        has_room_for_baseline = self.free.sum() >= 2 * levels.terms + 2
        return replace(self, levels=levels, baseline_terms=levels.terms if has_room_for_baseline else 0)

    def levelled(self, cube: Cube) -> Cube:
        """Return the cube less any baselines that were measured."""
        return self.levels.taken_from(cube) if self.levels else cube

    def fill_masked_noise(self, samples: Samples, rms: Array, suspect: Array) -> None:
        """Fill in the rms (pixel,) of the suspect pixels whose free channels are all blank, as in a masked cube.

        It comes from differences between the line's own channels.
        """
        spectra = samples.spectra()[suspect]
        is_masked = np.isnan(spectra[:, self.free]).all(axis=1)
        measured = self._by_differences(spectra[is_masked])
        rms[np.flatnonzero(suspect)[is_masked]] = np.where(measured > 0, measured, np.nan)
