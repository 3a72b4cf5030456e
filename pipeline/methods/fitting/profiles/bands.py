"""Laying out the channels of several observations as the bands of the spectral model."""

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

# In channels: how far an axis may depart from a parabola, and the curvature below which it counts as straight.
_LARGEST_DEPARTURE = 0.1
_NEGLIGIBLE_CURVATURE = 1e-4


@dataclass(frozen=True, eq=False)
class BandLayout:
    """Where the used channels of each observation lie among the model's."""

    observations: Sequence[LineData]
    used: Sequence[Array]  # for each observation, (channel of its cube,) bool

    @property
    def files(self) -> list[int]:
        """The numbers of the files, in the order in which `Bands.file` counts them."""
        return distinct_files(self.observations)

    @property
    def _filters(self) -> list[list[Array]]:
        return [band_filters(line.response, line.noise.correlation) for line in self.observations]

    @functools.cached_property
    def _margin(self) -> int:
        """The spare channels on each side of a band, which the longest filter needs."""
        return max(taps.size - 1 for filters in self._filters for taps in filters)

    @functools.cached_property
    def edges(self) -> Array:
        """The first channel of each band, and the end of the last, (band + 1,). All are multiples of LANES."""
        spans = [hull(used) for used in self.used]
        sizes = [span.stop - span.start + 2 * self._margin for span in spans]
        return np.cumsum([0, *(LANES * math.ceil(size / LANES) for size in sizes)])

    def place(self, band: int) -> slice:
        """Return the model's channels from a band's first used channel to its last."""
        start = int(self.edges[band]) + self._margin
        span = hull(self.used[band])
        return slice(start, start + span.stop - span.start)

    def spread(self, band: int, values: Array) -> Array:
        """Return values (..., channel of the cube) on the model's channels, with 0 on those that are not used."""
        used = self.used[band]
        spread = np.zeros((*values.shape[:-1], self.edges[-1]), values.dtype)
        spread[..., self.place(band)] = (values * used)[..., hull(used)]
        return spread

    def _axis(self, band: int) -> tuple[list[float], Array]:
        """Return a row of `Bands.axis`, which is a parabola from velocity to channel, and the band's velocities."""
        cube = self.observations[band].cube
        axis = cube.axis[hull(self.used[band])]
        place = self.place(band)
        channels = np.arange(place.start, place.stop)
        middle = float(axis.mean())
        offsets = axis - middle
        middle_channel, slope, curvature = np.polynomial.polynomial.polyfit(offsets, channels, 2)
        departures = middle_channel + (slope + curvature * offsets) * offsets - channels
        if np.abs(departures).max() > _LARGEST_DEPARTURE:
            raise InputError(
                f"{cube.name}: the channels on the two sides of a gap do not lie on one grid, "
                "which a fit needs. Keep `fit_window` to one side, or resample the spectrum."
            )
        if abs(curvature) * offsets[-1] ** 2 <= _NEGLIGIBLE_CURVATURE:
            curvature = 0.0
        before = axis[0] + np.arange(-self._margin, 0) / slope
        after = axis[-1] + np.arange(1, self.edges[band + 1] - place.stop + 1) / slope
        return [middle, middle_channel, slope, curvature], np.concatenate([before, axis, after])

    def _baseline_rows(self) -> Array:
        """Return `Bands.baseline` and `Bands.coupling`, (2, term, channel), with an orthonormal basis in each band."""
        terms = max(line.noise.baseline_terms for line in self.observations)
        rows = np.zeros((2, terms, self.edges[-1]), np.float32)
        for band, (line, used) in enumerate(zip(self.observations, self.used, strict=True)):
            basis, coupling = line.noise.baseline_noise_terms[:, used] / line.noise.profile[used, None]
            orthonormal, triangle = np.linalg.qr(basis)
            channels = self.place(band).start + np.flatnonzero(used[hull(used)])
            rows[:, : len(triangle), channels] = orthonormal.T, triangle @ coupling.T
        return rows

    def bands(self) -> Bands:
        """Return the bands as the kernels take them."""
        observations = self.observations
        count = len(observations)
        filters = self._filters
        axes, velocities = zip(*map(self._axis, range(count)), strict=True)
        padded_taps = [[np.pad(taps, (0, self._margin + 1 - taps.size)) for taps in band] for band in filters]
        weight = sum(self.spread(band, 1 / line.noise.profile) for band, line in enumerate(observations))
        baseline, coupling = self._baseline_rows()
        files = self.files
        return Bands(
            edges=self.edges,
            band_of_block=np.repeat(np.arange(count), np.diff(self.edges) // LANES),
            velocity=np.concatenate(velocities),
            weight=np.asarray(weight, np.float32),
            axis=np.array(axes),
            taps=np.array(padded_taps, np.float32),
            reach=np.array([[taps.size - 1 for taps in band] for band in filters]),
            sum_inflation=variance_inflation(observations[0].noise.correlation, 1),
            square_inflation=variance_inflation(observations[0].noise.correlation, 2),
            file=np.array([files.index(line.file) for line in observations]),
            always=np.zeros(self.edges[-1] // LANES, bool),
            baseline=baseline,
            coupling=coupling,
        )


def model_lines(lines: Sequence[SpectralLine]) -> Lines:
    """Return the hyperfine components of these lines, with one multiplet in each band."""
    sizes = [line.offsets.size for line in lines]
    strengths = np.concatenate([line.strengths for line in lines])
    return Lines(
        first=np.cumsum([0, *sizes]),
        multiplet=np.repeat(np.arange(len(lines)), sizes),
        offsets=np.concatenate([line.offsets for line in lines]),
        strengths=strengths,
        log_strengths=np.log(strengths),
    )
