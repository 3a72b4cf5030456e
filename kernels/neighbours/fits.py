"""The fits of a block of pixels, as one pass over the map leaves them for the next."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..fit.profiles.priors import log_brightness
from ..jit import Array
from ..model.emitters import AMPLITUDE, SIGMA

# A component whose area is under this fraction of the strongest's is dropped.
_FADED = 1e-3


class Fits(NamedTuple):
    """The components of some pixels. Arrays are (pixel, ...), and 0 beyond a pixel's components."""

    count: Array  # type: ignore[assignment]
    fresh: Array  # whether the pass has changed that number of components
    bits: Array  # the flags of the search
    spikes: Array  # `Spectra.spikes`
    parameters: Array  # (pixel, component, parameter), the strongest first
    brightness: Array  # (pixel, component) from `log_brightness`
    errors: Array  # (pixel, component, 2) from `tau_error` and `brightness_error`
    evidence: Array  # (pixel, component, temperature, 2): a value, and 1 over its variance
    groups: Array  # (pixel, group, 2) from `weigh_groups`

    def packed(self) -> Array:
        """Return all fields as one table (row, pixel) of float32."""
        return np.concatenate([field.reshape(len(field), -1).T for field in self], dtype=np.float32)

    def unpacked(self, rows: Array) -> "Fits":
        """Return the fits in a table from `packed`. Their fields have the types and the inner shapes of these."""
        pixels = rows.shape[1]
        ends = np.cumsum([math.prod(field.shape[1:]) for field in self])
        fields = [
            part.T.astype(like.dtype, order="C").reshape(pixels, *like.shape[1:])
            for part, like in zip(np.split(rows, ends[:-1]), self, strict=True)
        ]
        return Fits(*fields)

    def tidied(self, typical_tau: float) -> "Fits":
        """Return these with the strongest component first, and without those that have faded under the priors."""
        areas = np.abs(self.parameters[..., AMPLITUDE] * self.parameters[..., SIGMA])
        pixels = np.arange(len(areas))[:, None]
        order = np.argsort(-areas, axis=1, kind="stable")
        kept = (areas > _FADED * areas.max(axis=1, keepdims=True))[pixels, order]
        parameters = self.parameters[pixels, order] * kept[..., None]
        return self._replace(
            count=kept.sum(axis=1),
            parameters=parameters,
            brightness=log_brightness(parameters, typical_tau),
            errors=self.errors[pixels, order] * kept[..., None],
            evidence=self.evidence[pixels, order] * kept[..., None, None],
        )

    def picked(self, pixels: Array) -> "Fits":
        """Return the fits of these pixels."""
        return Fits(*(field[pixels] for field in self))


@functools.cache
def disc(squared_radius: int) -> Array:
    """Return the offsets (offset, 2), as (dy, dx), within a distance; the nearest first, and without (0, 0)."""
    reach = math.isqrt(squared_radius)
    offsets = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T
    squared_distances = np.square(offsets).sum(axis=1)
    order = np.argsort(squared_distances, kind="stable")
    inside = (squared_distances <= squared_radius).sum()
    return offsets[order[1:inside]]


class Surroundings(NamedTuple):
    """Some pixels, and the fits of a block that contains them and their neighbours."""

    fits: Fits  # of the block, and then of one empty pixel that stands for all beyond the map
    shape: tuple[int, int]  # of the block
    rows: Array  # (pixel,) the pixels' places in it
    columns: Array

    def indices_at(self, offsets: Array) -> Array:
        """Return the indices (pixel, offset) into `fits` of the neighbours at offsets (offset, 2)."""
        height, width = self.shape
        y = self.rows[:, None] + offsets[:, 0]
        x = self.columns[:, None] + offsets[:, 1]
        inside = (y >= 0) & (y < height) & (x >= 0) & (x < width)
        empty_pixel = len(self.fits.count) - 1
        return np.where(inside, y * width + x, empty_pixel)

    def about(self, pixels: Array) -> "Surroundings":
        """Return the surroundings of some of the pixels."""
        return self._replace(rows=self.rows[pixels], columns=self.columns[pixels])

    def central(self) -> Fits:
        """Return the fits of the pixels themselves."""
        return self.fits.picked(self.rows * self.shape[1] + self.columns)
