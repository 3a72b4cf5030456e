"""The noise of each pixel, from its line-free channels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ....kernels.jit import Array
from ....kernels.noise import (
    add_power,
    clipped_rms,
    difference_rms,
    difference_variance,
    outlier_factor,
    variance_inflation,
)
from ...cubes.auxiliary import Field, values_in
from ...cubes.samples import Samples
from ...workspace import Tile

FEWEST_FREE_CHANNELS = 8
_MOST_BLOCKS = 16


def noise_blocks(free: Array) -> Array:
    """(block, channel): the free channels in consecutive blocks, so that a stray line spoils few of them."""
    channels = np.flatnonzero(free)
    blocks = np.zeros((min(max(channels.size // 5, 1), _MOST_BLOCKS), free.size), bool)
    blocks[np.arange(channels.size) * len(blocks) // max(channels.size, 1), channels] = True
    return blocks


def block_rms(samples: Samples, blocks: Array, weights: Array | None, spread: float, noisy: bool) -> Array:
    """(pixel,) rms without the outlying blocks. `spread` is the number of channels per independent one.

    In `noisy` data, a block of zeros is padding.
    """
    power, count = np.zeros((2, len(blocks), samples.pixels), np.float32)
    for block, selected in enumerate(blocks):
        for _, slab in samples.slabs(selected, weights):
            add_power(slab, power[block], count[block])
    if noisy:
        count *= power > 0
    rms = np.empty(samples.pixels, np.float32)
    clipped_rms(power, count, outlier_factor(blocks.sum() / len(blocks) / spread, len(blocks)), rms)
    return rms


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """A sample's noise is its pixel's rms times its channel's `profile`."""

    free: Array  # (channel,)
    correlation: Array  # (lag,)
    profile: Array  # (channel,); its rms over the window is 1
    level: Field | None = None  # K; None to measure it in each pixel
    response: Field = 1.0  # the primary beam, by which `level` is divided
    baseline_terms: int = 0
    noisy: bool = False  # the data show noise; a simulation may have none, whatever `level` says
    shared_pixels: float = 1.0  # how many pixels along a row share their noise

    @property
    def from_differences(self) -> bool:
        return self.level is None and self.free.sum() < FEWEST_FREE_CHANNELS

    @property
    def freedom(self) -> float:
        """The degrees of freedom of a pixel's rms."""
        if self.level is not None:
            return math.inf
        if self.from_differences:
            return max(self.free.size - 3, 1) / 3
        return float(self.free.sum() - self.baseline_terms) / variance_inflation(self.correlation, 2)

    def _by_differences(self, spectra: Array) -> Array:
        gain = math.sqrt(max(difference_variance(3, self.correlation), 0.5))
        return (difference_rms(spectra) / gain).astype(np.float32)

    def measure(self, samples: Samples) -> Array:
        """(pixel,) K, whatever `level` says."""
        if self.free.sum() < FEWEST_FREE_CHANNELS:
            return self._by_differences(samples.spectra())
        count, blocks = int(self.free.sum()), noise_blocks(self.free)
        rms = block_rms(samples, blocks, 1 / self.profile, variance_inflation(self.correlation, 2), self.noisy)
        if self.baseline_terms:
            lost = self.baseline_terms * variance_inflation(self.correlation, 1)
            rms *= np.float32(math.sqrt(count / max(count - lost, 1)))
        return rms

    def rms(self, samples: Samples, tile: Tile) -> Array:
        """(pixel,) K for the samples of a tile."""
        if self.level is None:
            return self.measure(samples)
        with np.errstate(all="ignore"):
            level = np.broadcast_to(np.divide(values_in(self.level, tile), values_in(self.response, tile)), tile.size)
            return np.where(np.isfinite(level) & (level > 0), level, np.nan).astype(np.float32)

    def mend_masked(self, samples: Samples, rms: Array, suspect: Array) -> None:
        """Where the free channels are blank, as in a masked cube, take the noise from the line's own channels."""
        spectra = samples.spectra()[suspect]
        blank = np.isnan(spectra[:, self.free]).all(axis=1)
        found = self._by_differences(spectra[blank])
        rms[np.flatnonzero(suspect)[blank]] = np.where(found > 0, found, np.nan)


def padded_correlations(models: Sequence[NoiseModel]) -> Array:
    """(line, lag), with zeros for the lags that a line lacks."""
    table = np.zeros((len(models), max(model.correlation.size for model in models)))
    for row, model in zip(table, models, strict=True):
        row[: model.correlation.size] = model.correlation
    return table
