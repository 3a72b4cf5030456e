"""One line in one tile: its samples, noise and moments."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...kernels.integrals.opacity import LIMIT_SIGMAS, Measured
from ...kernels.jit import Array
from ...kernels.measure import moments
from ...kernels.measure.baseline import baseline_variance, subtract_baselines
from ...kernels.numerics.statistics import student_threshold
from ...kernels.physics import flags
from ..engine.samples import Samples
from ..engine.tiles import Tile
from .line_data import LineData


class _Integrals(NamedTuple):
    moments: Array  # (MOMENT_MAPS, pixel)
    blanks: Array  # (pixel,) some of its window is blank
    baseline_factor: Array  # (pixel,) how much its baseline raises the error of W


@dataclass(frozen=True, eq=False)
class TileLine:
    """Arrays run over the tile's pixels."""

    observation: LineData
    tile: Tile
    samples: Samples
    sign: float
    given_rms: Array  # K, or K km/s for a map
    freedom: Array | float  # of that
    chosen: Array | None  # (channel of the window's span, pixel)
    empty: Array  # a mask leaves it no channel

    @classmethod
    def of(cls, observation: LineData, tile: Tile, sign: float, hold: bool = False) -> "TileLine":
        """`hold` keeps the samples in memory for further use."""
        samples = observation.cube.samples.tile(tile)
        if hold or not samples.source.streams:
            samples = samples.loaded()
        return cls(observation, tile, samples, sign, *observation.noise.rms(samples, tile), *observation.chosen(tile))

    @functools.cached_property
    def _integrals(self) -> _Integrals:
        pixels = self.tile.size
        maps = np.full((len(moments.MOMENT_MAPS), pixels), np.nan, np.float32)
        found = _Integrals(maps, np.zeros(pixels, bool), np.ones(pixels))
        if self.observation.cube.is_map:
            area = self.samples.planes()[0]
            maps[moments.MOMENT0] = np.where(area != 0, area, np.nan)
            maps[moments.MOMENT0_ERROR] = np.where(np.isnan(maps[moments.MOMENT0]), np.nan, self.given_rms)
        else:
            self._integrate(found)
        for footprint in self.observation.footprints:
            maps[:, ~footprint.within(self.tile, slice(0, 1))[0]] = np.nan
        return found

    def _restricted(self, blanks: Array) -> tuple[Samples, Array]:
        """The window's samples, and the `facts` of `moments.restrict`. Marks the pixels that end at a blank channel."""
        observation, span = self.observation, self.observation.span
        source, axis, facts = self.samples.cut(span), observation.cube.axis[span], np.empty((4, self.tile.size), "f4")
        if self.chosen is None:
            facts[:] = np.array([[observation.window.sum()], [axis[0]], [axis[-1]], [observation.area_error**2]])
            return source, facts
        planes, weights = source.planes(), (observation.cube.widths * observation.noise.profile)[span]
        if observation.pixel_windows and np.isnan(planes.min()):
            missing = np.isnan(planes)
            blanks |= ((missing[1:] & self.chosen[:-1]) | (missing[:-1] & self.chosen[1:])).any(axis=0)
        moments.restrict(planes, self.chosen, axis.copy(), weights, observation.noise.correlation, facts)
        return Samples.in_memory(planes.reshape(source.shape)), facts

    def _baseline_variance(self, loads: Array) -> Array:
        """Over that of the noise, for a sum with these loads (term, pixel or 1) on the baseline's terms."""
        noise = self.observation.noise
        assert noise.levels
        relative = np.mean(noise.profile[noise.free] ** 2) if noise.free.any() else 1.0
        return relative * baseline_variance(loads, noise.levels.covariance(self.tile))

    def _integrate(self, found: _Integrals) -> None:
        observation, span, levels = self.observation, self.observation.span, self.observation.noise.levels
        axis, widths, window = observation.cube.axis[span], observation.cube.widths[span], observation.window[span]
        source, facts = self._restricted(found.blanks)
        wanted, variance, rms = facts[0], facts[3].astype(float), self.given_rms.copy()
        if levels and levels.terms:
            counted = window[:, None] if self.chosen is None else self.chosen
            terms = levels.basis[span] * widths[:, None]
            loads = sum(np.outer(*pair) for pair in zip(terms, counted, strict=True))
            added = self._baseline_variance(np.asarray(loads))
            found.baseline_factor[:] = np.sqrt(1 + added / variance)
            variance += added
        sums, extremes = moments.empty_sums(rms.size)
        for part, slab in source.slabs(window):
            moments.add_moments(slab, axis[part] - observation.middle, widths[part], sums, extremes)
        if (short := extremes[2] < wanted).any():
            found.blanks[short] = True
            variance *= extremes[2] / wanted
        if observation.noise.level is None and (suspect := (rms == 0) & (extremes[0] > extremes[1])).any():
            observation.noise.fill_masked_noise(self.samples, rms, suspect)
        scale, sign = np.sqrt(variance), float(self.sign)
        moments.finish_moments(sums, extremes, rms, scale, facts[1:3], observation.middle, sign, found.moments)

    def perturbed(self, change: Array, gain: Array) -> "TileLine":
        """The same with (samples + change) * gain, for a change in units of the noise, (channel, pixel)."""
        model = self.observation.noise
        rms = self.moments[moments.MOMENT0_ERROR if self.observation.cube.is_map else moments.NOISE]
        noise = (change * np.nan_to_num(rms) * model.profile[:, None]).astype(np.float32, order="C")
        if model.baseline_terms and model.levels:
            levelled = noise.copy()
            subtract_baselines(levelled, self.observation.baseline_noise_terms[0], model.free)
            noise = np.where(self.baseline_factor > 1, levelled, noise)
        planes = np.where(self.observed, (self.samples.planes() + noise) * gain, np.nan)
        samples = Samples.in_memory(planes.astype(np.float32).reshape(self.samples.shape))
        return dataclasses.replace(self, samples=samples, given_rms=rms.copy())

    @property
    def moments(self) -> Array:
        return self._integrals.moments

    @property
    def blanks(self) -> Array:
        return self._integrals.blanks

    @property
    def baseline_factor(self) -> Array:
        return self._integrals.baseline_factor

    @property
    def rms(self) -> Array:
        return self.moments[moments.NOISE]

    @property
    def observed(self) -> Array:
        return ~np.isnan(self.moments[moments.MOMENT0])

    @property
    def leaves_out_signal(self) -> Array:
        """That includes what cannot be told from a continuum, and absorption against one where emission is wanted."""
        windows, levels = self.observation.pixel_windows, self.observation.noise.levels
        left_out = windows is not None and windows.leaves_out_signal(self.tile)
        if levels and levels.terms:
            absorbs = self.moments[moments.MOMENT0] < -LIMIT_SIGMAS * self.moments[moments.MOMENT0_ERROR]
            left_out |= levels.hides_continuum(self.tile) | (absorbs & (self.sign > 0) & (self.continuum() > self.rms))
        return self.observed & left_out

    def continuum(self) -> Array:
        """K: the baseline that was taken out, in the middle of the window."""
        levels, span = self.observation.noise.levels, self.observation.span
        assert levels
        terms = zip(levels.basis[(span.start + span.stop) // 2], levels.coefficients(self.tile), strict=True)
        return np.where(self.observed, sum(term * coefficient for term, coefficient in terms), np.nan)

    def detected(self, sigmas: float) -> Array:
        """Whether W is significant. Without errors, or with a level of 0, every observed pixel is."""
        area, error = self.moments[moments.MOMENT0], self.moments[moments.MOMENT0_ERROR]
        threshold = np.float32(student_threshold(sigmas, self.freedom))
        weak = (area * self.sign if self.sign else np.abs(area)) <= threshold * error if sigmas else False
        return self.observed & ~(weak | self.empty)

    def flags(self) -> Array:
        """All but the flag for a weak line, which depends on the method."""
        marks = self.blanks * np.int16(flags.BLANK_CHANNELS) + self.empty * np.int16(flags.UNDETECTED)
        return np.where(self.observed, marks, np.int16(flags.UNOBSERVED))

    def window_spectra(self) -> Array:
        """(pixel, channel of the window's span) K; NaN for what is left out."""
        span = self.observation.span
        samples, window = self.samples.cut(span), self.observation.window[span]
        if self.chosen is not None:
            samples = Samples.in_memory(
                np.where(self.chosen, samples.planes(), np.float32(np.nan)).reshape(samples.shape)
            )
        # NumPy's own transposing is ten times slower where a plane's size is a power of two.
        spectra = samples.spectra()
        spectra[:, ~window] = np.nan
        return spectra

    def measured(self, fit_peak: bool, spectra: Array | None = None) -> Measured:
        """With `spectra`, a part of `window_spectra`, the peak is the highest among those."""
        observation, levels = self.observation, self.observation.noise.levels
        peak, error = self.moments[moments.PEAK] if spectra is None else np.fmax.reduce(spectra, axis=1), self.rms
        if fit_peak and not observation.cube.is_map:
            peak, error, spectra = peak.copy(), error.copy(), self.window_spectra() if spectra is None else spectra
            moments.fitted_peaks(spectra, self.rms, observation.noise.correlation, peak, error)
        if levels and levels.terms:
            velocity = np.nan_to_num(self.moments[moments.MOMENT1], nan=observation.middle)
            loads = np.array([np.interp(velocity, observation.cube.axis, term) for term in levels.basis.T])
            error = np.hypot(error, self.rms * np.sqrt(self._baseline_variance(loads))).astype(np.float32)
        return Measured(self.moments[moments.MOMENT0], self.moments[moments.MOMENT0_ERROR], peak, error)
