"""One line in one tile: its samples, noise and moments."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...kernels.integrals.opacity import LIMIT_SIGMAS, PEAK_BIAS, THICK_TAU, Measured
from ...kernels.jit import Array
from ...kernels.measure import moments, outliers
from ...kernels.measure.baseline import baseline_variance, subtract_baselines
from ...kernels.numerics.statistics import LEAST_SEARCH_SIGMAS, student_threshold
from ...kernels.physics import flags
from ..engine.samples import Samples
from ..engine.tiles import Tile
from .line_data import LineData

# The share of the artefacts' rms that counts against a detection. That rms is a mean over the map, and rough, so a
# pixel that is marginal against it keeps its N, with a flag.
_ARTEFACT_SHARE = 2 / 3


class Integrals(NamedTuple):
    moments: Array  # (MOMENT_MAPS, pixel)
    blanks: Array  # (pixel,): whether some of its window is blank
    baseline_factor: Array  # (pixel,): by how much its baseline raises the error of W
    detection_share: Array  # (pixel,): the share of the error of W that counts against a detection
    artefact_error: Array  # (pixel,) K km/s: the part of the error of W that is not noise
    scan: Array  # (SCAN_ROWS, pixel): the signs of a spike, or of a line that W conceals

    @classmethod
    def of(cls, maps: Array) -> "Integrals":
        """Return these moments, with no blanks, baselines, artefacts or outliers."""
        pixels = maps.shape[1]
        return cls(
            moments=maps,
            blanks=np.zeros(pixels, bool),
            baseline_factor=np.ones(pixels),
            detection_share=np.ones(pixels, np.float32),
            artefact_error=np.zeros(pixels, np.float32),
            scan=np.zeros((outliers.SCAN_ROWS, pixels), np.float32),
        )


@dataclass(frozen=True, eq=False)
class TileLine:
    """One line in one tile. Arrays run over the tile's pixels, and the moments are summed when first needed."""

    observation: LineData
    tile: Tile
    samples: Samples
    sign: float  # 1 for emission, -1 for absorption, and 0 for either
    given_rms: Array  # K, or K km/s for a map
    freedom: Array | float  # the degrees of freedom of that rms
    chosen: Array | None  # (channel of the window's span, pixel); None if all pixels have the whole window
    empty: Array  # whether a mask leaves the pixel no channel

    @classmethod
    def of(cls, observation: LineData, tile: Tile, sign: float, hold: bool = False) -> "TileLine":
        """Return a tile of the line. `hold` keeps its samples in memory, for a caller that reads them again."""
        samples = observation.cube.samples.tile(tile)
        if hold or not samples.source.streams:
            samples = samples.loaded()
        rms, freedom = observation.noise.rms(samples, tile)
        chosen, empty = observation.chosen(tile)
        return cls(observation, tile, samples, sign, rms, freedom, chosen, empty)

    @functools.cached_property
    def _integrals(self) -> Integrals:
        pixels = self.tile.size
        maps = np.full((len(moments.MOMENT_MAPS), pixels), np.nan, np.float32)
        integrals = Integrals.of(maps)
        if self.observation.cube.is_map:
            area = self.samples.planes()[0]
            maps[moments.MOMENT0] = np.where(area != 0, area, np.nan)
            maps[moments.MOMENT0_ERROR] = np.where(np.isnan(maps[moments.MOMENT0]), np.nan, self.given_rms)
        else:
            self._integrate(integrals)
        for footprint in self.observation.footprints:
            maps[:, ~footprint.within(self.tile, slice(0, 1))[0]] = np.nan
        return integrals

    def _restricted(self, blanks: Array) -> tuple[Samples, Array]:
        """Return the samples that count, and four rows (row, pixel) that describe each pixel's channels.

        The rows are their number, their first and last velocity, and the variance of W over that of the noise. Pixels
        whose window ends at a blank channel are marked in `blanks`.
        """
        observation = self.observation
        span = observation.span
        samples = self.samples.cut(span)
        axis = observation.cube.axis[span]
        extents = np.empty((4, self.tile.size), np.float32)
        if self.chosen is None:
            extents[:] = np.array([[observation.window.sum()], [axis[0]], [axis[-1]], [observation.area_error**2]])
            return samples, extents
        planes = samples.planes()
        if observation.pixel_windows and np.isnan(planes.min()):
            missing = np.isnan(planes)
            blanks |= ((missing[1:] & self.chosen[:-1]) | (missing[:-1] & self.chosen[1:])).any(axis=0)
        weights = (observation.cube.widths * observation.noise.profile)[span]
        moments.restrict(planes, self.chosen, axis.copy(), weights, observation.noise.correlation, extents)
        return Samples.in_memory(planes.reshape(samples.shape)), extents

    def _baseline_variance(self, loads: Array) -> Array:
        """Return the variance that the baseline adds to a sum of channels, over the variance of the noise.

        `loads` (term, pixel or 1) is that sum of each of the baseline's terms.
        """
        noise = self.observation.noise
        assert noise.levels
        relative = np.mean(noise.profile[noise.free] ** 2) if noise.free.any() else 1.0
        return relative * baseline_variance(loads, noise.levels.covariance(self.tile))

    def _integrate(self, integrals: Integrals) -> None:
        """Sum the moments over each pixel's channels, decoding the samples as they are read."""
        observation = self.observation
        span = observation.span
        levels = observation.noise.levels
        axis = observation.cube.axis[span]
        widths = observation.cube.widths[span]
        window = observation.window[span]
        samples, extents = self._restricted(integrals.blanks)
        wanted_channels = extents[0]
        velocity_limits = extents[1:3]
        variance = extents[3].astype(float)
        if levels and levels.terms:
            counted = window[:, None] if self.chosen is None else self.chosen
            terms = levels.basis[span] * widths[:, None]
            loads = sum(np.outer(*pair) for pair in zip(terms, counted, strict=True))
            added = self._baseline_variance(np.asarray(loads))
            integrals.baseline_factor[:] = np.sqrt(1 + added / variance)
            variance += added

        sums, extremes = moments.empty_sums(self.tile.size)
        for part, slab in samples.slabs(window):
            moments.add_moments(slab, axis[part] - observation.middle, widths[part], sums, extremes)
            ends_stretch = part.stop == window.size or not window[part.stop]
            outliers.scan_channels(slab, widths[part], self.direction, ends_stretch, integrals.scan)
        highest, lowest, summed_channels = extremes
        has_blanks = summed_channels < wanted_channels
        if has_blanks.any():
            integrals.blanks[has_blanks] = True
            variance *= summed_channels / wanted_channels

        rms = self.given_rms.copy()
        lacks_noise = (rms == 0) & (highest > lowest)
        if observation.noise.level is None and lacks_noise.any():
            observation.noise.fill_masked_noise(self.samples, rms, lacks_noise)
        moments.finish_moments(
            sums,
            extremes,
            rms,
            np.sqrt(variance),
            velocity_limits,
            observation.middle,
            float(self.sign),
            integrals.moments,
        )
        self._add_artefacts(integrals)

    def _add_artefacts(self, integrals: Integrals) -> None:
        """Add to the error of W the map's artefacts, or the pixel's own dips if they are deeper.

        A dip is a sidelobe, which belongs in the sum, or absorption, which does not. The error spans both readings.
        """
        observation = self.observation
        artefacts = observation.noise.artefacts
        if not observation.may_have_artefacts:
            return
        spread = np.zeros(self.tile.size, np.float32)
        if artefacts:
            span = observation.span
            counted = observation.window[span, None] if self.chosen is None else self.chosen
            widths = observation.cube.widths[span].astype(np.float32)
            level = artefacts.level(integrals.moments[moments.NOISE])
            spread[:] = level * artefacts.error(counted * widths[:, None], span)
        dips = observation.pixel_windows.dips(self.tile) if observation.pixel_windows else 0
        error = integrals.moments[moments.MOMENT0_ERROR]
        # A detection's threshold allows for the uncertainty of the pixel's own rms, which the artefacts do not have.
        student_factor = student_threshold(LEAST_SEARCH_SIGMAS, self.freedom) / LEAST_SEARCH_SIGMAS
        against_detection = np.hypot(error, np.float32(_ARTEFACT_SHARE / student_factor) * spread)
        np.maximum(spread, dips, out=integrals.artefact_error)
        np.hypot(error, integrals.artefact_error, out=error)
        np.divide(against_detection, error, out=integrals.detection_share, where=error > 0)

    def perturbed(self, change: Array, gain: Array) -> "TileLine":
        """Return a Monte Carlo draw, (samples + change) * gain. `change` (channel, pixel) is in units of the noise."""
        model = self.observation.noise
        rms = self.moments[moments.MOMENT0_ERROR if self.observation.cube.is_map else moments.NOISE]
        noise = (change * np.nan_to_num(rms) * model.profile[:, None]).astype(np.float32, order="C")
        if model.baseline_terms and model.levels:
            levelled = noise.copy()
            subtract_baselines(levelled, model.baseline_noise_terms[0], model.free)
            noise = np.where(self.baseline_factor > 1, levelled, noise)
        planes = np.where(self.observed, (self.samples.planes() + noise) * gain, np.nan)
        samples = Samples.in_memory(planes.astype(np.float32).reshape(self.samples.shape))
        return dataclasses.replace(self, samples=samples, given_rms=rms.copy())

    @property
    def moments(self) -> Array:
        """The rows of `MOMENT_MAPS`, (row, pixel)."""
        return self._integrals.moments

    @property
    def blanks(self) -> Array:
        """Whether some of the pixel's window is blank."""
        return self._integrals.blanks

    @property
    def baseline_factor(self) -> Array:
        """By how much the pixel's baseline raises the error of W."""
        return self._integrals.baseline_factor

    @property
    def detection_share(self) -> Array:
        """The share of the error of W that counts against a detection; 1 without artefacts."""
        return self._integrals.detection_share

    @property
    def artefact_error(self) -> Array:
        """The part of the error of W that comes from sidelobes, ripples and dips, in K km/s."""
        return self._integrals.artefact_error

    @property
    def rms(self) -> Array:
        return self.moments[moments.NOISE]

    @property
    def observed(self) -> Array:
        return ~np.isnan(self.moments[moments.MOMENT0])

    @property
    def direction(self) -> float:
        """The sign of the line that an upper limit is for."""
        return float(self.sign or self.observation.seen_sign or 1.0)

    @property
    def scan(self) -> Array | None:
        """The rows (row, pixel) of `scan_channels`, or None without spectra."""
        return None if self.observation.cube.is_map else self._integrals.scan

    @property
    def dilution(self) -> Array:
        """The factor by which the channels lower the peak of a line that is not opaque."""
        return self.dilution_at(THICK_TAU)

    def dilution_at(self, tau: float) -> Array:
        """Return the true over the observed peak (pixel,) of a line with this optical depth.

        It follows from the equivalent width W / T_peak. Noise makes that look too small, so it is taken at its largest.
        """
        if self.observation.cube.is_map:
            return np.ones(self.tile.size, np.float32)
        area = np.abs(self.moments[moments.MOMENT0]) + np.nan_to_num(self.moments[moments.MOMENT0_ERROR])
        peak = np.abs(self.moments[moments.PEAK]) - PEAK_BIAS * np.nan_to_num(self.rms)
        return self.observation.resolution.dilution(area / np.where(peak > 0, peak, np.nan), tau)

    @property
    def leaves_out_signal(self) -> Array:
        """Whether the pixel has signal that W leaves out.

        That includes what cannot be told from a continuum, and absorption against one where emission is wanted.
        """
        windows = self.observation.pixel_windows
        levels = self.observation.noise.levels
        left_out = windows is not None and windows.leaves_out_signal(self.tile)
        if levels and levels.terms:
            absorbs = self.moments[moments.MOMENT0] < -LIMIT_SIGMAS * self.moments[moments.MOMENT0_ERROR]
            left_out |= levels.hides_continuum(self.tile) | (absorbs & (self.sign > 0) & (self.continuum() > self.rms))
        return self.observed & left_out

    def shown_moments(self, is_undetected: Array) -> Array:
        """Return the rows of `MOMENT_MAPS` as they are written: an undetected line has no mean velocity or width."""
        shown = self.moments.copy()
        shown[moments.MOMENT1, is_undetected] = np.nan
        shown[moments.MOMENT2, is_undetected] = np.nan
        return shown

    def continuum(self) -> Array:
        """Return the baseline that was subtracted, in K, in the middle of the window."""
        levels = self.observation.noise.levels
        span = self.observation.span
        assert levels
        terms = zip(levels.basis[(span.start + span.stop) // 2], levels.coefficients(self.tile), strict=True)
        return np.where(self.observed, sum(term * coefficient for term, coefficient in terms), np.nan)

    def _exceeds(self, sigmas: float, error: Array) -> Array:
        """Return whether W is this significant. Without errors, or at a level of 0, it always is."""
        if not sigmas:
            return np.ones(self.tile.size, bool)
        area = self.moments[moments.MOMENT0]
        signal = area * self.sign if self.sign else np.abs(area)
        return ~(signal <= np.float32(student_threshold(sigmas, self.freedom)) * error)

    def detected(self, sigmas: float) -> Array:
        """Return whether the pixel is observed and its W is significant."""
        error = self.moments[moments.MOMENT0_ERROR] * self.detection_share
        return self.observed & ~self.empty & self._exceeds(sigmas, error)

    def may_be_artefact(self, sigmas: float) -> Array:
        """Return whether the pixel has sidelobes, ripples or dips, and its W does not stand out from them."""
        return (self.detection_share < 1) & ~self._exceeds(sigmas, self.moments[moments.MOMENT0_ERROR])

    def flags(self) -> Array:
        """Return the flags that every method starts from. That for a weak line depends on the method."""
        marks = self.blanks * np.int16(flags.BLANK_CHANNELS) + self.empty * np.int16(flags.UNDETECTED)
        return np.where(self.observed, marks, np.int16(flags.UNOBSERVED))

    def window_spectra(self) -> Array:
        """Return the spectra in K, (pixel, channel of the window's span), with NaN for what is left out."""
        span = self.observation.span
        samples = self.samples.cut(span)
        if self.chosen is not None:
            samples = Samples.in_memory(
                np.where(self.chosen, samples.planes(), np.float32(np.nan)).reshape(samples.shape)
            )
        # NumPy's own transposing is ten times slower where a plane's size is a power of two.
        spectra = samples.spectra()
        spectra[:, ~self.observation.window[span]] = np.nan
        return spectra

    def measured(self, fit_peak: bool, spectra: Array | None = None) -> Measured:
        """Return W and the peak, with their errors.

        With `fit_peak`, the peak is that of a parabola through the crest. With `spectra`, a part of `window_spectra`,
        it is sought among those channels alone.
        """
        observation = self.observation
        levels = observation.noise.levels
        peak = self.moments[moments.PEAK] if spectra is None else np.fmax.reduce(spectra, axis=1)
        error = self.rms
        if fit_peak and not observation.cube.is_map:
            peak = peak.copy()
            error = error.copy()
            if spectra is None:
                spectra = self.window_spectra()
            moments.fitted_peaks(spectra, self.rms, observation.noise.correlation, peak, error)
        if levels and levels.terms:
            velocity = np.nan_to_num(self.moments[moments.MOMENT1], nan=observation.middle)
            loads = np.array([np.interp(velocity, observation.cube.axis, term) for term in levels.basis.T])
            error = np.hypot(error, self.rms * np.sqrt(self._baseline_variance(loads))).astype(np.float32)
        return Measured(self.moments[moments.MOMENT0], self.moments[moments.MOMENT0_ERROR], peak, error)
