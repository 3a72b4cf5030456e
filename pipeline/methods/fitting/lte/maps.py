"""From a tile to the maps of a fit of whole bands. Each further species has its maps in a folder."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .....kernels.fit.lte import results
from .....kernels.fit.lte.pixels import BandPixels
from .....kernels.fit.lte.state import PARAMETERS
from .....kernels.jit import Array
from .....kernels.physics import flags
from .....kernels.physics.error_budget import Estimate, InputErrors, LogNormalEstimate
from .....kernels.physics.flux import gaussian_filling_factor
from ....results.registry import FLAG_MAP, NTOT, MapKey
from ....species.mixtures import Ingredient
from ...common.base import Maps, TileData
from ...common.maps import (
    CHI2,
    COMPONENTS,
    FILLING_FACTOR,
    NTOT_KEYS,
    NTOT_LIMIT,
    SIGMA,
    TAU,
    TEX,
    TROT,
    VELOCITY,
    component_keys,
    component_maps,
    error_of,
    estimate_maps,
    total_column_maps,
    with_errors,
)
from .limits import KEYS
from .neighbours import FirstFits
from .problem import BandFits, BandProblem

_SOURCE_SIZE = MapKey("source_size")
# The maps that are columns of the kernel's results.
_COLUMNS = {
    NTOT_LIMIT: results.LIMIT,
    TAU: results.TAU,
    CHI2: results.CHI2,
    MapKey("moment0"): results.AREA,
    MapKey("moment0", "error"): results.AREA_ERROR,
}
# A larger error of ln N says nothing more, and could overflow.
_LARGEST_LOG_ERROR = 5.0


def folders_of(mixture: Sequence[Ingredient]) -> tuple[str, ...]:
    """Return the folder of each species' maps."""
    return ("", *(ingredient.folder for ingredient in mixture[1:]))


def drawn_maps(
    problem: BandProblem, folders: Sequence[str], tile_data: TileData, pixels: BandPixels, table: Array
) -> Maps:
    """Return the cubes (channel, pixel) of each file: each species' model, their sum, and the mask of outliers."""
    cubes = Maps()
    for line, (models, is_masked) in enumerate(problem.drawn(tile_data, pixels, table)):
        models[..., tile_data.marked(flags.UNOBSERVED)] = np.nan
        for folder, model in zip(folders, models, strict=True):
            cubes[MapKey("model", line=line, folder=folder)] = model
        cubes[MapKey("total_model", line=line)] = models.sum(axis=0)
        cubes[MapKey("masked", line=line)] = is_masked
    return cubes


@dataclass(frozen=True, eq=False)
class BandFit:
    """The solver of method lte. It refits the pixels of the first pass that gain from their neighbours."""

    problem: BandProblem
    first: FirstFits
    folders: tuple[str, ...]  # of each species' maps

    def _species_keys(self, species: int) -> list[MapKey]:
        limits = self.problem.limits
        parameters = [NTOT, TEX, VELOCITY, SIGMA]
        if limits.is_free(species, "source_size"):
            parameters.append(_SOURCE_SIZE)
        keys = [*NTOT_KEYS, *_COLUMNS, *with_errors(*parameters, TROT)]
        if limits.has_size:
            keys.append(FILLING_FACTOR)
        keys.append(FLAG_MAP)
        if self.first.most_components > 1:
            keys += [COMPONENTS, *component_keys(with_errors(*parameters), self.first.most_components)]
        return list(dict.fromkeys(keys))

    @property
    def keys(self) -> tuple[MapKey, ...]:
        """The maps that are written."""
        return tuple(
            key.in_folder(folder) for species, folder in enumerate(self.folders) for key in self._species_keys(species)
        )

    def _estimate(self, errors: InputErrors, value: Array, noise: Array, slopes: Array) -> Estimate:
        """Return the estimate of a fitted quantity, given the kernel's slopes (..., input)."""
        if not slopes.shape[-1]:
            return Estimate(value, noise)
        per_gain = {file: slopes[..., results.BY_GAIN + index] for index, file in enumerate(self.problem.layout.files)}
        return errors.propagate(value, noise, per_gain=per_gain, per_tex=slopes[..., results.BY_TEX])

    def _maps_of_each_component(self, errors: InputErrors, table: Array, slopes: Array) -> Maps:
        """Return the maps (pixel, component) of the parameters. All but the velocity were fitted as logarithms."""
        most = self.first.most_components
        components = table[:, results.EACH :].reshape(len(table), -1, 2, PARAMETERS)[:, :most]
        errors = errors.apply(lambda part: part[:, None])
        maps = Maps()
        for parameter, key in enumerate(map(MapKey, KEYS)):
            parameter_slopes = slopes[:, results.EACH_SLOPES + parameter :: PARAMETERS][:, :most]
            value, noise = np.moveaxis(components[..., parameter], 2, 0)
            estimate = self._estimate(errors, value, noise, parameter_slopes)
            if key != VELOCITY:
                estimate = LogNormalEstimate.from_logarithm(np.exp(value), estimate)
            maps |= estimate_maps(key, estimate)
        return maps

    def _species_maps(self, errors: InputErrors, table: Array, slopes: Array) -> Maps:
        """Return the maps of one species, from its results (pixel, column) and slopes (pixel, quantity, input)."""
        count = table[:, results.COUNT]
        most = self.first.most_components
        by_strength = np.broadcast_to(np.arange(most), (count.size, most))
        maps = component_maps(self._maps_of_each_component(errors, table, slopes), count, by_strength)
        maps |= {key: table[:, column] for key, column in _COLUMNS.items()}

        column = table[:, results.NTOT]
        log_column = self._estimate(
            errors, np.log(column), table[:, results.LOG_NOISE], slopes[:, results.TOTAL_SLOPES]
        )
        maps |= total_column_maps(LogNormalEstimate.from_logarithm(column, log_column, _LARGEST_LOG_ERROR))
        bits = table[:, results.BITS].astype(np.int16)
        maps[FLAG_MAP] = bits | results.flags_of_uncertain_column(log_column.statistical_error, maps[TAU], bits)

        # An undetected species has the `tex` of its upper limit, but no `trot`.
        maps[TROT] = np.where(count > 0, maps[TEX], np.nan)
        maps[error_of(TROT)] = maps[error_of(TEX)]
        if self.problem.limits.has_size:
            maps[FILLING_FACTOR] = gaussian_filling_factor(maps[_SOURCE_SIZE], *self.problem.line_list.beam[0])
        return maps

    def _fit(self, tile_data: TileData) -> tuple[BandFits, BandPixels | None]:
        """Return the final fits, and the tile's spectra if they had to be read."""
        problem = self.problem
        fits = problem.unpacked(self.first.read(tile_data.tile).copy())
        expected = np.tile(problem.expected, (tile_data.bits.size, problem.species, 1))
        needs_refit = self.first.inform(tile_data.tile, expected) | tile_data.is_draw
        if not (needs_refit.any() or tile_data.wants_models):
            return fits, None
        pixels = problem.pixels(tile_data).changed(expected=expected)
        refits = replace(problem, components=self.first.most_components).fit(tile_data, pixels, needs_refit)
        for stored, refitted in zip(fits, refits, strict=True):
            stored[needs_refit, :, : refitted.shape[2]] = refitted[needs_refit]
        return fits, pixels

    def __call__(self, tile_data: TileData) -> Maps:
        fits, pixels = self._fit(tile_data)
        # A whole band nearly always has a blank channel somewhere, and the fit does not need it.
        shared_bits = tile_data.bits & ~np.int16(flags.BLANK_CHANNELS)
        maps = Maps()
        for species, folder in enumerate(self.folders):
            species_maps = self._species_maps(tile_data.input_errors, fits.table[:, species], fits.slopes[:, species])
            species_maps[FLAG_MAP] |= shared_bits
            maps |= {key.in_folder(folder): values for key, values in species_maps.items()}
        tile_data.bits[:] = maps[FLAG_MAP]
        if pixels and tile_data.wants_models:
            maps |= drawn_maps(self.problem, self.folders, tile_data, pixels, fits.table)
        return maps
