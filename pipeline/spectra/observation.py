"""One line on the run's grid, and its moments in a tile."""

import functools
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...kernels import flags, moments
from ...kernels.baseline import baseline_coupling, subtract_baselines
from ...kernels.jit import Array
from ...kernels.noise import student_threshold, sum_errors
from ...kernels.opacity import Measured
from ..config.values import Ranges
from ..cubes.auxiliary import Field, Mask, values_in
from ..cubes.cube import Cube
from ..cubes.derived import polynomial_basis
from ..cubes.samples import Samples, hull
from ..species.selection import SpectralLine
from ..workspace import Tile
from .noise.model import NoiseModel


class Selector(Protocol):
    def within(self, tile: Tile, channels: slice) -> Array:
        """(channel, pixel): which samples count."""


@dataclass(frozen=True, eq=False)
class MovingWindow:
    """A window about each pixel's own velocity."""

    centre: Field
    window: Ranges
    axis: Array

    def within(self, tile: Tile, channels: slice) -> Array:
        offsets = self.axis[channels, None] - values_in(self.centre, tile)
        return np.any([(offsets >= low) & (offsets <= high) for low, high in self.window], axis=0)


@dataclass(frozen=True, eq=False)
class Observation:
    """Paths and small arrays only, so that every task can carry it."""

    line: SpectralLine
    cube: Cube  # velocities refer to `line.reference`
    window: Array  # (channel,)
    fitted: Array  # (channel,) those that a profile fit uses
    noise: NoiseModel
    file: int  # lines with one number share a calibration error
    footprints: tuple[Mask, ...] = ()  # pixels outside are unobserved
    selectors: tuple[Selector, ...] = ()  # samples outside are left out of the window
    line_width: Field = np.nan  # FWHM, km/s
    seen_sign: float = 0.0  # of the line in the mean spectrum; 0 if it does not show

    @functools.cached_property
    def span(self) -> slice:
        return hull(self.window)

    @functools.cached_property
    def baseline_doubt(self) -> Array:
        """(2, channel, term): the baseline's basis, and its coupling to the noise. No terms without a baseline."""
        noise = self.noise
        if not noise.baseline_terms:
            return np.zeros((2, self.window.size, 0))
        basis = polynomial_basis(self.window.size, noise.baseline_terms - 1)
        return np.array([basis, baseline_coupling(basis, noise.free, noise.profile, noise.correlation)])

    @functools.cached_property
    def _sum_errors(self) -> Array:
        """sigma_W over the rms, without and with the doubt that a fitted baseline adds."""
        weights = self.window * self.cube.widths
        plain = sum_errors((weights * self.noise.profile)[None], self.noise.correlation)[0]
        added = 2 * np.dot(*(weights @ self.baseline_doubt))
        return np.array([plain, np.sqrt(max(plain**2 + added, 0.0))])

    @property
    def area_error(self) -> float:
        """sigma_W over the rms, km/s."""
        return float(self._sum_errors[1])

    @property
    def baseline_factor(self) -> float:
        return self.area_error / float(self._sum_errors[0])

    def read(self, tile: Tile, sign: float, hold: bool = False) -> "Reading":
        """The tile's noise and moments. `hold` keeps its samples in memory for further use."""
        samples = self.cube.samples.tile(tile)
        if hold or not samples.source.streams:
            samples = samples.loaded()
        inside = np.ones(tile.size, bool)
        for footprint in self.footprints:
            inside &= footprint.within(tile, slice(0, 1))[0]
        chosen, empty = None, np.zeros(tile.size, bool)
        if self.selectors:
            whole = self.window[self.span, None]
            chosen = functools.reduce(np.logical_and, (part.within(tile, self.span) for part in self.selectors), whole)
            # A pixel without signal keeps the whole window, which gives it an upper limit.
            empty[:] = ~chosen.any(axis=0)
            chosen = np.where(empty, whole, chosen)
        return Reading.of(self, samples, self.noise.rms(samples, tile), inside, chosen, empty, sign)


@dataclass(frozen=True, eq=False)
class Reading:
    """One line in one tile. Arrays run over its pixels."""

    observation: Observation
    samples: Samples
    inside: Array
    chosen: Array | None  # (channel of the window's span, pixel)
    empty: Array  # a mask leaves it no channel
    sign: float
    moments: Array  # (MOMENT_MAPS, pixel)
    blanks: Array  # some of its window is blank

    @classmethod
    def of(
        cls,
        observation: Observation,
        samples: Samples,
        rms: Array,
        inside: Array,
        chosen: Array | None,
        empty: Array,
        sign: float,
    ) -> "Reading":
        maps = np.full((len(moments.MOMENT_MAPS), rms.size), np.nan, np.float32)
        blanks = np.zeros(rms.size, bool)
        reading = cls(observation, samples, inside, chosen, empty, sign, maps, blanks)
        if observation.cube.is_map:
            area = samples.planes()[0]
            maps[moments.MOMENT0] = np.where(area != 0, area, np.nan)
            maps[moments.MOMENT0_ERROR] = np.where(np.isnan(maps[moments.MOMENT0]), np.nan, rms)
        else:
            reading._integrate(rms)
        if not inside.all():
            maps[:, ~inside] = np.nan
        return reading

    def _integrate(self, rms: Array) -> None:
        observation, span, pixels = self.observation, self.observation.span, rms.size
        axis = observation.cube.axis[span]
        widths = observation.cube.widths[span]
        window = observation.window[span]
        middle, source = float(axis.mean()), self.samples.cut(span)
        wanted, scale = np.float32(window.sum()), np.full(pixels, observation.area_error)
        if self.chosen is not None:
            source = Samples.in_memory(np.where(self.chosen, source.planes(), np.float32(np.nan)).reshape(source.shape))
            weights = np.ascontiguousarray(self.chosen.T * (widths * observation.noise.profile[span]))
            wanted = self.chosen.sum(axis=0, dtype=np.float32)
            added = observation.area_error**2 - observation._sum_errors[0] ** 2
            scale = np.sqrt(
                sum_errors(weights, observation.noise.correlation) ** 2 + max(added, 0) * (wanted / window.sum()) ** 2
            )
        sums, extremes = moments.empty_sums(pixels)
        for part, slab in source.slabs(window):
            moments.add_moments(slab, axis[part] - middle, widths[part], sums, extremes)
        np.less(extremes[2], wanted, out=self.blanks)
        if self.blanks.any():
            scale *= np.sqrt(extremes[2] / wanted)
        if observation.noise.level is None and (suspect := (rms == 0) & (extremes[0] > extremes[1])).any():
            observation.noise.mend_masked(self.samples, rms, suspect)
        moments.finish_moments(sums, extremes, rms, scale, middle, float(self.sign), self.moments)

    def perturbed(self, change: Array, gain: Array) -> "Reading":
        """The same with (samples + change) * gain, for a change in units of the noise, (channel, pixel)."""
        observation = self.observation
        rms = self.moments[moments.MOMENT0_ERROR if observation.cube.is_map else moments.NOISE]
        noise = (change * np.nan_to_num(rms) * observation.noise.profile[:, None]).astype(np.float32, order="C")
        if terms := observation.noise.baseline_terms:
            subtract_baselines(noise, polynomial_basis(len(noise), terms - 1), observation.noise.free)
        planes = (self.samples.planes() + noise) * gain
        samples = Samples.in_memory(planes.astype(np.float32).reshape(self.samples.shape))
        return Reading.of(observation, samples, rms.copy(), self.observed, self.chosen, self.empty, self.sign)

    @property
    def rms(self) -> Array:
        return self.moments[moments.NOISE]

    @property
    def observed(self) -> Array:
        return ~np.isnan(self.moments[moments.MOMENT0])

    def detected(self, sigmas: float) -> Array:
        """Whether W is significant. Without errors, or with a level of 0, every observed pixel is."""
        area, error = self.moments[moments.MOMENT0], self.moments[moments.MOMENT0_ERROR]
        threshold = np.float32(student_threshold(sigmas, self.observation.noise.freedom))
        weak = (area * self.sign if self.sign else np.abs(area)) <= threshold * error if sigmas else False
        return self.observed & ~(weak | self.empty)

    def flags(self) -> Array:
        """All but the flag for a weak line, which depends on the method."""
        marks = self.blanks * np.int16(flags.BLANK_CHANNELS) + self.empty * np.int16(flags.UNDETECTED)
        return np.where(self.observed, marks, np.int16(flags.UNOBSERVED))

    def window_spectra(self) -> Array:
        """(pixel, channel of the window's span) K; NaN for what is left out."""
        span = self.observation.span
        counted = self.observation.window[span, None] if self.chosen is None else self.chosen
        return np.ascontiguousarray(np.where(counted, self.samples.cut(span).planes(), np.float32(np.nan)).T)

    def measured(self, fit_peak: bool) -> Measured:
        peak, error = self.moments[moments.PEAK], self.rms
        if fit_peak and not self.observation.cube.is_map:
            peak, error = peak.copy(), error.copy()
            moments.fitted_peaks(self.window_spectra(), self.rms, self.observation.noise.correlation, peak, error)
        if self.observation.noise.baseline_terms:
            span = self.observation.span
            added = 2 * self.observation.baseline_doubt[:, span].prod(axis=0).sum(axis=1)
            under_line = np.interp(self.moments[moments.MOMENT1], self.observation.cube.axis[span], added)
            error = np.hypot(error, self.rms * np.sqrt(np.fmax(under_line, 0))).astype(np.float32)
        return Measured(self.moments[moments.MOMENT0], self.moments[moments.MOMENT0_ERROR], peak, error)
