"""The fit of whole bands, set up for one scene."""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .....kernels.fit.lte.pixels import BandPixels, blank_results, draw_bands, fit_bands
from .....kernels.fit.lte.results import BY_GAIN, EACH_SLOPES
from .....kernels.fit.lte.selection import Rules
from .....kernels.fit.lte.state import PARAMETERS, TEMPERATURE, FitState, new_fit_state
from .....kernels.jit import Array
from .....kernels.measure import moments
from .....kernels.model.bands import Bands
from .....kernels.model.lte import LineList
from .....kernels.numerics.correlation import variance_inflation
from .....kernels.numerics.statistics import student_threshold, threshold_of_best
from .....kernels.physics import flags
from .....kernels.physics.column import Conditions
from .....kernels.physics.radiative import radiation_temperature
from ....engine.samples import hull
from ....stages.conditions import AssumedConditions
from ....stages.run_data import RunData
from ...common.base import TileData
from ...common.input_errors import error_sources
from ..profiles.bands import BandLayout
from ..profiles.problem import NOISE_FLOOR
from .limits import Limits
from .listing import band_layout, line_list_of

# K, that hold 68% of the prior on a temperature.
WEAK_PRIOR = (12.0, 200.0)
# How many independent tries a search near another species amounts to; and one anywhere, for each finest step.
_TRIES_NEAR, _TRIES_PER_STEP = 40, 3
GIVEN_TEMPERATURES = ("tex",)


class BandFits(NamedTuple):
    """The fits of a tile, laid out as kernels/fit/lte/results.py says."""

    table: Array  # (pixel, species, column)
    slopes: Array  # (pixel, species, quantity, input)

    def packed(self) -> Array:
        """Return the planes (plane, pixel) of a pass: for each species, its results and then its slopes."""
        pixels, species, quantities, inputs = self.slopes.shape
        slopes = self.slopes.reshape(pixels, species, quantities * inputs)
        return np.concatenate([self.table, slopes], axis=2).reshape(pixels, -1).T


@dataclass(frozen=True, eq=False)
class BandProblem:
    layout: BandLayout
    observation_of_band: tuple[int, ...]
    bands: Bands
    line_list: LineList
    limits: Limits
    assumed: AssumedConditions  # with no source size, which is a parameter here
    expected: Array  # (EXPECTATIONS,) before any neighbour has a say
    tries: int  # of a search anywhere
    components: int
    measures_continuum: bool  # takes what was removed from the spectra as the background
    needs_slopes: bool  # the run has an error of calibration or of T_ex

    @classmethod
    def of(cls, run_data: RunData) -> "BandProblem":
        config, layout, limits = run_data.config, band_layout(run_data), Limits.of(run_data)
        velocities, given = limits.velocities(run_data.aim), config.fit.priors.tex or config.fit.priors.trot
        inflation = max(float(variance_inflation(one.noise.correlation, 1)) for one in layout.observations)
        bands, (low, high) = layout.bands().changed(sum_inflation=max(inflation, 1.0)), np.log(given or WEAK_PRIOR)
        span = min(max(high - low for low, high in velocities) * bands.axis[:, 2].max(), bands.velocity.size)
        return cls(
            layout=layout,
            observation_of_band=tuple(
                [own.cube for own in run_data.observations].index(one.cube) for one in layout.observations
            ),
            bands=bands,
            line_list=line_list_of(run_data, layout, velocities, limits.has_size),
            limits=limits,
            assumed=dataclasses.replace(run_data.assumed, source_size=None),
            expected=np.array([(low + high) / 2, max((high - low) / 2, 1e-3), bool(given), np.nan, np.nan]),
            tries=1 + math.ceil(_TRIES_PER_STEP * span),
            components=config.fit.components or 1,
            measures_continuum=config.physics.continuum == 0 and all(one.baseline is None for one in run_data.settings),
            needs_slopes=bool(error_sources(run_data, GIVEN_TEMPERATURES, has_peak_tex=False)),
        )

    @property
    def species(self) -> int:
        return self.line_list.family.size

    @property
    def pixel_bytes(self) -> int:
        return 4 * self.bands.velocity.size + 600 * self.species * (self.components + 1) + 12_000

    def pixels(self, tile_data: TileData) -> BandPixels:
        count, tile_lines = tile_data.bits.size, [tile_data.lines[file] for file in self.observation_of_band]
        conditions = tile_data.conditions_of_each_pixel()
        # The patch's conditions have any source size in their filling factor.
        conditions[Conditions._fields.index("filling")] = Conditions(*self.assumed.table(tile_data.tile)).filling
        at, kelvins = Conditions(*conditions), np.zeros((count, self.bands.velocity.size), np.float32)
        (noise, continuum), levelled = np.empty((2, count, len(tile_lines))), np.zeros(count, bool)
        for band, (tile_line, used) in enumerate(zip(tile_lines, self.layout.used, strict=True)):
            tile_line.samples.cut(hull(used)).fill_spectra(kelvins, self.layout.place(band).start)
            noise[:, band] = np.maximum(tile_line.rms, NOISE_FLOOR * np.abs(tile_line.moments[moments.PEAK]))
            levels, continuum[:, band] = tile_line.observation.noise.levels, at.continuum
            if levels and levels.terms:
                levelled |= levels.coefficients(tile_data.tile).any(axis=0)
            if self.measures_continuum and levels and levels.terms:
                continuum[:, band] = np.fmax(tile_line.continuum(), 0.0) * (1 + self.assumed.redshift)
        limits = self.limits.table(tile_data.tile)
        if tile_data.is_draw:
            given = (
                limits[..., TEMPERATURE] == np.log(Conditions(*self.assumed.table(tile_data.tile)).tex)[:, None, None]
            )
            limits[..., TEMPERATURE] = np.where(given, np.log(at.tex)[:, None, None], limits[..., TEMPERATURE])
        frequency = tile_lines[0].observation.line.reference
        behind = continuum.max(axis=1) + radiation_temperature(frequency, at.background)
        coldest = np.exp(limits[:, :, 0, TEMPERATURE].min(axis=1))
        # Against the CMB alone, a dip is likelier an interferometer's bowl than a line.
        may_absorb = behind > radiation_temperature(frequency, np.maximum(coldest, 3.0 * (1 + self.assumed.redshift)))
        return BandPixels(
            kelvins=kelvins,
            noise=noise,
            continuum=continuum,
            noise_freedom=np.array(np.broadcast_to(np.minimum(tile_lines[0].freedom, 1e9), count), float),
            levelled=levelled,
            sign=np.where(may_absorb, 0.0, 1.0),
            conditions=conditions,
            limits=limits,
            expected=np.tile(self.expected, (count, self.species, 1)),
        )

    def _gas(self) -> FitState:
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

    def fit(self, tile_data: TileData, pixels: BandPixels, wanted: Array) -> BandFits:
        """Return the fits, which are blank where a pixel is not wanted."""
        out, freedom = (
            self.blank_fits(wanted.size),
            self.layout.observations[0].noise.freedom,
        )
        known, near, anywhere = (
            float(student_threshold(threshold_of_best(tile_data.detection, tries), freedom))
            for tries in (1, min(_TRIES_NEAR, self.tries), self.tries)
        )
        if (chosen := np.flatnonzero(wanted & ~tile_data.marked(flags.UNOBSERVED))).size:
            fit_bands(
                self._gas(),
                pixels,
                Rules(components=self.components, known=known, near=near, anywhere=anywhere),
                chosen,
                out.table,
                out.slopes,
            )
        return out

    def drawn(self, tile_data: TileData, pixels: BandPixels, results: Array) -> list[tuple[Array, Array]]:
        """For each file: the species' models (species, channel, pixel), NaN where it is not fitted, and the mask."""
        spectra, masked = (
            np.zeros((self.species, *pixels.kelvins.shape), np.float32),
            np.zeros(pixels.kelvins.shape, bool),
        )
        draw_bands(self._gas(), pixels, np.ascontiguousarray(results), spectra, masked)
        shapes = [(tile_line.observation.window.size, len(results)) for tile_line in tile_data.lines]
        found = [(np.full((self.species, *shape), np.nan, np.float32), np.zeros(shape, bool)) for shape in shapes]
        for band, (file, used) in enumerate(zip(self.observation_of_band, self.layout.used, strict=True)):
            for target, source in zip(found[file], (spectra, masked), strict=True):
                target[..., used, :] = source[..., self.layout.place(band)][..., used[hull(used)]].swapaxes(-1, -2)
        return found
