"""The fits of a block of pixels, as one pass leaves them for the next."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..fit.profiles.priors import log_brightness
from ..jit import Array
from ..model.emitters import AMPLITUDE, SIGMA

# Of the strongest component.
_FADED = 1e-3


class Fits(NamedTuple):
    """Arrays are (pixel, ...), and 0 beyond a pixel's components."""

    count: Array  # type: ignore[assignment]
    fresh: Array  # the pass has changed that number
    bits: Array  # the flags of the search
    spikes: Array  # `Spectra.spikes`
    parameters: Array  # (pixel, component, parameter), the strongest first
    brightness: Array  # (pixel, component) from `log_brightness`
    errors: Array  # (pixel, component, 2) from `tau_error` and `brightness_error`
    evidence: Array  # (pixel, component, temperature, 2): a value, and 1 over its variance
    groups: Array  # (pixel, group, 2) from `weigh_groups`

    def packed(self) -> Array:
        """(row, pixel) float32."""
        return np.concatenate([part.reshape(len(part), -1).T for part in self], dtype=np.float32)

    def unpacked(self, rows: Array) -> "Fits":
        """Others of the same form, from what `packed` gave."""
        ends = np.cumsum([math.prod(part.shape[1:]) for part in self])
        pairs = zip(np.split(rows, ends[:-1]), self, strict=True)
        return Fits(
            *(own.T.astype(part.dtype, order="C").reshape(rows.shape[1], *part.shape[1:]) for own, part in pairs)
        )

    def tidied(self, typical_tau: float) -> "Fits":
        """With the strongest component first, and without those that have faded to nothing under the priors."""
        strengths = np.abs(self.parameters[..., AMPLITUDE] * self.parameters[..., SIGMA])
        order = np.arange(len(strengths))[:, None], np.argsort(-strengths, axis=1, kind="stable")
        kept = (strengths > _FADED * strengths.max(axis=1, keepdims=True))[order]
        parameters = self.parameters[order] * kept[..., None]
        return self._replace(
            count=kept.sum(axis=1),
            parameters=parameters,
            brightness=log_brightness(parameters, typical_tau),
            errors=self.errors[order] * kept[..., None],
            evidence=self.evidence[order] * kept[..., None, None],
        )

    def picked(self, pixels: Array) -> "Fits":
        return Fits(*(part[pixels] for part in self))


@functools.cache
def disc(squared_radius: int) -> Array:
    """(offset, 2): (dy, dx) within this distance, the nearest first, without the middle."""
    reach = math.isqrt(squared_radius)
    offsets = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T
    distances = np.square(offsets).sum(axis=1)
    return offsets[np.argsort(distances, kind="stable")[1 : (distances <= squared_radius).sum()]]


class Surroundings(NamedTuple):
    """The fits about some pixels."""

    fits: Fits  # of a block, and then of one empty pixel that stands for all beyond the map
    shape: tuple[int, int]  # of the block
    rows: Array  # (pixel,) the places in it
    columns: Array

    def at(self, offsets: Array) -> Array:
        """(pixel, offset): indices into `fits`."""
        y, x = self.rows[:, None] + offsets[:, 0], self.columns[:, None] + offsets[:, 1]
        inside = (y >= 0) & (y < self.shape[0]) & (x >= 0) & (x < self.shape[1])
        return np.where(inside, y * self.shape[1] + x, len(self.fits.count) - 1)

    def about(self, pixels: Array) -> "Surroundings":
        return self._replace(rows=self.rows[pixels], columns=self.columns[pixels])

    def own(self) -> Fits:
        return self.fits.picked(self.rows * self.shape[1] + self.columns)
