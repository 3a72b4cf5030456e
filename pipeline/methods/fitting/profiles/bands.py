"""Observations as the spectral model takes them."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .....kernels.jit import Array
from .....kernels.jit.lanes import LANES
from .....kernels.model.bands import Bands, Lines, band_filters
from .....kernels.numerics.correlation import variance_inflation
from ....engine.samples import hull
from ....errors import InputError
from ....species.selection import SpectralLine
from ....stages.line_data import LineData
from ...common.input_errors import distinct_files


@dataclass(frozen=True, eq=False)
class BandLayout:
    """Where the used channels of each observation lie among the model's."""

    observations: Sequence[LineData]
    used: Sequence[Array]  # (channel of the cube,) for each

    @property
    def files(self) -> list[int]:
        """The numbers of the files, in the order in which `Bands.file` counts them."""
        return distinct_files(self.observations)

    @property
    def _filters(self) -> list[list[Array]]:
        return [band_filters(one.response, one.noise.correlation) for one in self.observations]

    @functools.cached_property
    def _margin(self) -> int:
        """The spare channels on each side of a band."""
        return max(taps.size - 1 for filters in self._filters for taps in filters)

    @functools.cached_property
    def edges(self) -> Array:
        sizes = [hull(used).stop - hull(used).start + 2 * self._margin for used in self.used]
        return np.cumsum([0, *(LANES * math.ceil(size / LANES) for size in sizes)])

    def place(self, band: int) -> slice:
        """Of the channels from the first used one to the last."""
        start, span = int(self.edges[band]) + self._margin, hull(self.used[band])
        return slice(start, start + span.stop - span.start)

    def spread(self, band: int, values: Array) -> Array:
        """Values (..., channel of the cube) on the model's channels; 0 on those that are not used."""
        spread = np.zeros((*values.shape[:-1], self.edges[-1]), values.dtype)
        spread[..., self.place(band)] = (values * self.used[band])[..., hull(self.used[band])]
        return spread

    def _axis(self, band: int) -> tuple[list[float], Array]:
        """A row of `Bands.axis`, and the band's velocities."""
        axis, place = self.observations[band].cube.axis[hull(self.used[band])], self.place(band)
        middle = float(axis.mean())
        at, slope, bend = np.polynomial.polynomial.polyfit(axis - middle, np.arange(place.start, place.stop), 2)
        if (
            np.abs(at + (slope + bend * (axis - middle)) * (axis - middle) - np.arange(place.start, place.stop)).max()
            > 0.1
        ):
            raise InputError(
                f"{self.observations[band].cube.name}: the channels on the two sides of a gap do not lie on one grid, "
                "which a fit needs. Keep `fit_window` to one side, or resample the spectrum."
            )
        before, after = np.arange(-self._margin, 0), np.arange(1, self.edges[band + 1] - place.stop + 1)
        velocities = np.concatenate([axis[0] + before / slope, axis, axis[-1] + after / slope])
        return [middle, at, slope, bend if abs(bend) * (axis[-1] - middle) ** 2 > 1e-4 else 0.0], velocities

    def _baseline_rows(self) -> Array:
        """`Bands.baseline` and `Bands.coupling`."""
        rows = np.zeros((2, max(one.noise.baseline_terms for one in self.observations), self.edges[-1]), np.float32)
        for band, (one, used) in enumerate(zip(self.observations, self.used, strict=True)):
            basis, coupling = one.baseline_noise_terms[:, used] / one.noise.profile[used, None]
            orthonormal, triangle = np.linalg.qr(basis)
            channels = self.place(band).start + np.flatnonzero(used[hull(used)])
            rows[:, : len(triangle), channels] = orthonormal.T, triangle @ coupling.T
        return rows

    def bands(self) -> Bands:
        observations, count, filters = self.observations, len(self.observations), self._filters
        axes, velocities = zip(*map(self._axis, range(count)), strict=True)
        taps = [[np.pad(row, (0, self._margin + 1 - row.size)) for row in own] for own in filters]
        weight = sum(self.spread(band, 1 / one.noise.profile) for band, one in enumerate(observations))
        files, (baseline, coupling) = self.files, self._baseline_rows()
        return Bands(
            edges=self.edges,
            band_of_block=np.repeat(np.arange(count), np.diff(self.edges) // LANES),
            velocity=np.concatenate(velocities),
            weight=np.asarray(weight, np.float32),
            axis=np.array(axes),
            taps=np.array(taps, np.float32),
            reach=np.array([[row.size - 1 for row in own] for own in filters]),
            sum_inflation=variance_inflation(observations[0].noise.correlation, 1),
            square_inflation=variance_inflation(observations[0].noise.correlation, 2),
            file=np.array([files.index(one.file) for one in observations]),
            always=np.zeros(self.edges[-1] // LANES, bool),
            baseline=baseline,
            coupling=coupling,
        )


def model_lines(lines: Sequence[SpectralLine]) -> Lines:
    """One multiplet in each band."""
    sizes, strengths = [line.offsets.size for line in lines], np.concatenate([line.strengths for line in lines])
    return Lines(
        first=np.cumsum([0, *sizes]),
        multiplet=np.repeat(np.arange(len(lines)), sizes),
        offsets=np.concatenate([line.offsets for line in lines]),
        strengths=strengths,
        log_strengths=np.log(strengths),
    )
