"""The fit of whole bands, set up for one run."""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .....kernels.fit.lte.pixels import BandPixels, blank_results, draw_bands, fit_bands
from .....kernels.fit.lte.results import BY_GAIN, EACH_SLOPES
from .....kernels.fit.lte.selection import Rules
from .....kernels.fit.lte.state import PARAMETERS, TEMPERATURE, FitState, new_fit_state
from .....kernels.fit.profiles.matched_filter import NOISE_FLOOR
from .....kernels.jit import Array
from .....kernels.measure import moments
from .....kernels.model.bands import Bands, channel_density
from .....kernels.model.lte import LineList
from .....kernels.numerics.correlation import variance_inflation
from .....kernels.numerics.statistics import student_threshold, threshold_of_best
from .....kernels.physics import flags
from .....kernels.physics.column import Conditions
from .....kernels.physics.radiative import radiation_temperature
from ....config.fit import Priors
from ....engine.samples import hull
from ....stages.conditions import AssumedConditions
from ....stages.run_data import RunData
from ...common.base import TileData
from ...common.input_errors import error_sources
from ..profiles.bands import BandLayout
from .limits import Limits
from .listing import band_layout, line_list_of

# The config's temperatures on which the fit may depend.
GIVEN_TEMPERATURES = ("tex",)
# K: the range that contains 68% of the prior on a temperature.
WEAK_PRIOR = (12.0, 200.0)
# The number of independent trials in a search near another species; and for each channel, in a search anywhere.
_TRIALS_NEAR = 40
_TRIALS_PER_CHANNEL = 3
# K at redshift 0: no gas is taken to be colder than this when deciding whether it may absorb.
_COLDEST_ABSORBER = 3.0
# Stands for infinite degrees of freedom, where the noise is given.
_MOST_FREEDOM = 1e9


class BandFits(NamedTuple):
    """The fits of a tile, laid out as kernels/fit/lte/results.py says."""

    table: Array  # (pixel, species, column)
    slopes: Array  # (pixel, species, quantity, input)

    def packed(self) -> Array:
        """Return the planes (plane, pixel) of a pass: for each species, its results and then its slopes."""
        pixels, species, quantities, inputs = self.slopes.shape
        slopes = self.slopes.reshape(pixels, species, quantities * inputs)
        return np.concatenate([self.table, slopes], axis=2).reshape(pixels, -1).T


def _initial_expectations(priors: Priors) -> Array:
    """Return a species' expectations before its neighbours are known: a prior on ln T, and no velocity or width."""
    given = priors.tex or priors.trot
    low, high = np.log(given or WEAK_PRIOR)
    return np.array([(low + high) / 2, max((high - low) / 2, 1e-3), bool(given), np.nan, np.nan])


@dataclass(frozen=True, eq=False)
class BandProblem:
    """All that the pixels of a run have in common."""

    layout: BandLayout
    observation_of_band: tuple[int, ...]
    bands: Bands
    line_list: LineList
    limits: Limits
    assumed: AssumedConditions  # with no source size, which is a parameter here
    expected: Array  # (EXPECTATIONS,) before any neighbour is known
    trials: int  # the independent ones in a search over all allowed velocities
    components: int  # the most of one species in one pixel
    measures_continuum: bool  # what was removed from the spectra is taken to lie behind the gas
    needs_slopes: bool  # the run has an error of calibration or of T_ex

    @classmethod
    def of(cls, run_data: RunData) -> "BandProblem":
        """Return the problem of a run whose lines are whole bands."""
        config = run_data.config
        layout = band_layout(run_data)
        limits = Limits.of(run_data)
        velocities = limits.velocities(run_data.aim)
        inflation = max(float(variance_inflation(line.noise.correlation, 1)) for line in layout.observations)
        bands = layout.bands().changed(sum_inflation=max(inflation, 1.0))
        widest_range = max(high - low for low, high in velocities)
        densest = max(channel_density(bands, band) for band in range(bands.file.size))
        searched_channels = min(widest_range * densest, bands.velocity.size)
        cubes = [observation.cube for observation in run_data.observations]
        has_baseline = any(settings.baseline is not None for settings in run_data.settings)
        return cls(
            layout=layout,
            observation_of_band=tuple(cubes.index(observation.cube) for observation in layout.observations),
            bands=bands,
            line_list=line_list_of(run_data, layout, velocities, limits.has_size),
            limits=limits,
            assumed=dataclasses.replace(run_data.assumed, source_size=None),
            expected=_initial_expectations(config.fit.priors),
            trials=1 + math.ceil(_TRIALS_PER_CHANNEL * searched_channels),
            components=config.fit.components or 1,
            measures_continuum=config.physics.continuum == 0 and not has_baseline,
            needs_slopes=bool(error_sources(run_data, GIVEN_TEMPERATURES, has_peak_tex=False)),
        )

    @property
    def species(self) -> int:
        """The number of species."""
        return self.line_list.family.size

    @property
    def pixel_bytes(self) -> int:
        """The memory for one pixel: its spectra, its results and their slopes, and its neighbours' results."""
        results = 600 * self.species * (self.components + 1)
        return 4 * self.bands.velocity.size + results + 4 * self.blank_fits(1).slopes.nbytes + 12_000

    def _limits(self, tile_data: TileData, given_tex: Array) -> Array:
        """Return the limits of the parameters. In a Monte Carlo draw, the drawn T_ex replaces the given one."""
        limits = self.limits.table(tile_data.tile)
        if tile_data.is_draw:
            temperatures = limits[..., TEMPERATURE]
            is_given = temperatures == np.log(given_tex)[:, None, None]
            limits[..., TEMPERATURE] = np.where(is_given, np.log(tile_data.at.tex)[:, None, None], temperatures)
        return limits

    def _signs(self, background: Array, continuum: Array, limits: Array) -> Array:
        """Return 0 for the pixels in which lines may absorb, and else 1.

        Against the CMB alone, a dip is more likely an interferometer's bowl than a line.
        """
        frequency = self.layout.observations[0].line.reference
        behind = continuum.max(axis=1) + radiation_temperature(frequency, background)
        coldest = np.exp(limits[:, :, 0, TEMPERATURE].min(axis=1))
        coldest = np.maximum(coldest, _COLDEST_ABSORBER * (1 + self.assumed.redshift))
        return np.where(behind > radiation_temperature(frequency, coldest), 0.0, 1.0)

    def pixels(self, tile_data: TileData) -> BandPixels:
        """Return a tile's spectra and conditions as the kernels take them."""
        count = tile_data.bits.size
        lines = [tile_data.lines[index] for index in self.observation_of_band]
        # The tile's own filling factor includes any source size, which is a parameter here.
        given = Conditions(*self.assumed.table(tile_data.tile))
        tile_data = tile_data.with_conditions(filling=given.filling)

        kelvins = np.zeros((count, self.bands.velocity.size), np.float32)
        noise, continuum = np.empty((2, count, len(lines)))
        has_baseline = np.zeros(count, bool)
        for band, (line, used) in enumerate(zip(lines, self.layout.used, strict=True)):
            line.samples.cut(hull(used)).fill_spectra(kelvins, self.layout.place(band).start)
            noise[:, band] = np.maximum(line.rms, NOISE_FLOOR * np.abs(line.moments[moments.PEAK]))
            continuum[:, band] = tile_data.at.continuum
            levels = line.observation.noise.levels
            if levels and levels.terms:
                has_baseline |= levels.coefficients(tile_data.tile).any(axis=0)
                if self.measures_continuum:
                    continuum[:, band] = np.fmax(line.continuum(), 0.0) * (1 + self.assumed.redshift)

        limits = self._limits(tile_data, given.tex)
        return BandPixels(
            kelvins=kelvins,
            noise=noise,
            continuum=continuum,
            noise_freedom=np.full(count, np.minimum(lines[0].freedom, _MOST_FREEDOM), float),
            levelled=has_baseline,
            sign=self._signs(tile_data.at.background, continuum, limits),
            conditions=tile_data.conditions,
            limits=limits,
            expected=np.tile(self.expected, (count, self.species, 1)),
        )

    def _new_state(self) -> FitState:
        return new_fit_state(self.line_list, self.bands, self.components, self.limits.fits_size)

    def blank_fits(self, pixels: int) -> BandFits:
        """Return the fits of pixels in which nothing is found."""
        inputs = BY_GAIN + len(self.layout.files) if self.needs_slopes else 0
        slopes = np.zeros((pixels, self.species, EACH_SLOPES + PARAMETERS * self.components, inputs), np.float32)
        return BandFits(blank_results(pixels, self.species, self.components), slopes)

    def unpacked(self, packed: Array) -> BandFits:
        """Return the fits that a pass has stored, given as (pixel, species, column and then slope)."""
        table, slopes = self.blank_fits(1)
        columns = table.shape[2]
        return BandFits(packed[..., :columns], packed[..., columns:].reshape(len(packed), *slopes.shape[1:]))

    def _threshold(self, detection: float, trials: int) -> float:
        """Return the signal-to-noise ratio that the best of so many trials needs for this false-alarm level."""
        freedom = self.layout.observations[0].noise.freedom
        return float(student_threshold(threshold_of_best(detection, trials), freedom))

    def fit(self, tile_data: TileData, pixels: BandPixels, is_wanted: Array) -> BandFits:
        """Return the fits, which are blank where a pixel is not wanted."""
        fits = self.blank_fits(is_wanted.size)
        fitted = np.flatnonzero(is_wanted & ~tile_data.marked(flags.UNOBSERVED))
        if fitted.size:
            rules = Rules(
                components=self.components,
                known=self._threshold(tile_data.detection, 1),
                near=self._threshold(tile_data.detection, min(_TRIALS_NEAR, self.trials)),
                anywhere=self._threshold(tile_data.detection, self.trials),
            )
            fit_bands(self._new_state(), pixels, rules, fitted, fits.table, fits.slopes)
        return fits

    def drawn(self, tile_data: TileData, pixels: BandPixels, table: Array) -> list[tuple[Array, Array]]:
        """Return, for each file, the models (species, channel, pixel) in K and the mask (channel, pixel) of outliers.

        The models are NaN in the channels that are not fitted.
        """
        spectra = np.zeros((self.species, *pixels.kelvins.shape), np.float32)
        is_masked = np.zeros(pixels.kelvins.shape, bool)
        draw_bands(self._new_state(), pixels, np.ascontiguousarray(table), spectra, is_masked)
        shapes = [(line.observation.window.size, len(table)) for line in tile_data.lines]
        models = [np.full((self.species, *shape), np.nan, np.float32) for shape in shapes]
        masks = [np.zeros(shape, bool) for shape in shapes]
        for band, (index, used) in enumerate(zip(self.observation_of_band, self.layout.used, strict=True)):
            channels = self.layout.place(band).start + np.flatnonzero(used[hull(used)])
            models[index][:, used] = spectra[..., channels].swapaxes(1, 2)
            masks[index][used] = is_masked[:, channels].T
        return list(zip(models, masks, strict=True))
