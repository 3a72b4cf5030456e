"""From a tile to the maps of a fit with a grid of excitation models."""

from dataclasses import dataclass

import numpy as np

from .....kernels.fit.non_lte import grid_fit
from .....kernels.fit.non_lte.grid_fit import GridFits, fit_grid, new_grid_fits
from .....kernels.fit.non_lte.likelihood import COLUMN, DENSITY, FILLING, SIZE, TEMPERATURE
from .....kernels.fit.profiles.quantities import variance_of
from .....kernels.integrals import opacity
from .....kernels.integrals.intensities import Intensities, new_system
from .....kernels.jit import Array
from .....kernels.model import emitters
from .....kernels.model.non_lte_grid import ModelGrid
from .....kernels.numerics.descent import new_descent
from .....kernels.physics import column, flags
from .....kernels.physics.error_budget import Estimate, split_error
from ....io.auxiliary import Field, values_in
from ....results.registry import NTOT, MapKey
from ....species.selection import SpectralLine
from ...common import several_lines
from ...common.assumed_tex import correct_by_width, upper_limits
from ...common.base import Maps, TileData
from ...common.input_errors import distinct_files
from ...common.maps import (
    CHI2,
    COMPONENTS,
    FILLING_FACTOR,
    NTOT_ERROR,
    NTOT_ERROR_STAT,
    NTOT_LIMIT,
    SIGMA,
    VELOCITY,
    component_keys,
    component_maps,
    error_of,
    total_column_maps,
    with_errors,
)
from ..profiles.neighbours import component_order
from .whole_profiles import FoundComponents, WholeProfiles

_LTE_RATIO = MapKey("lte_ratio")


def _line_columns(line: int) -> dict[MapKey, int]:
    """Return the keys of one line's maps, with their columns in `GridFits.lines`."""
    return {
        MapKey("tau", line=line): grid_fit.LINE_TAU,
        MapKey("tau", "error", line=line): grid_fit.LINE_TAU_ERROR,
        MapKey("tex", line=line): grid_fit.LINE_TEX,
        MapKey("tex", "error", line=line): grid_fit.LINE_TEX_ERROR,
    }


def _interval_maps(key: MapKey, value: Array, low: Array, high: Array) -> Maps:
    return {
        key: value,
        error_of(key): (high - low) / 2,
        key.with_statistic("low"): low,
        key.with_statistic("high"): high,
    }


def _summed_column_maps(each: Maps, fits: GridFits) -> Maps:
    """Return the maps of the summed column, in which the components' intervals add as their covariance says."""
    is_present = ~np.isnan(fits.best[:, COLUMN::SIZE])
    is_pair = is_present[:, :, None] & is_present[:, None]
    covariance = fits.covariance[:, COLUMN::SIZE, COLUMN::SIZE]
    errors = np.sqrt(np.diagonal(covariance, 0, 1, 2))
    correlation = np.nan_to_num(covariance / errors[:, :, None] / errors[:, None])

    def summed_distance(ends: Array) -> Array:
        distance = ends - each[NTOT]
        variance = np.where(is_pair, distance[:, :, None] * distance[:, None] * correlation, 0.0).sum(axis=(1, 2))
        return np.sqrt(np.abs(variance))

    total = np.where(is_present, each[NTOT], 0.0).sum(axis=1)
    low = total - summed_distance(each[NTOT.with_statistic("low")])
    high = total + summed_distance(each[NTOT.with_statistic("high")])
    return _interval_maps(NTOT, total, low, high)


@dataclass(frozen=True, eq=False)
class GridFit:
    """The solver of method non-lte."""

    line_count: int
    intensity_grid: ModelGrid | None  # None if all pixels need whole profiles
    whole_profiles: WholeProfiles | None
    density: Field  # cm^-3; infinite where it is free
    tkin: Field  # K; the same
    fits_filling_factor: bool
    lte_line: SpectralLine  # the first line, for the comparison with LTE
    sign: float

    @property
    def _parameters(self) -> dict[MapKey, int]:
        """The parameters that have intervals."""
        parameters = {NTOT: COLUMN, MapKey("density"): DENSITY, MapKey("tkin"): TEMPERATURE}
        if self.fits_filling_factor:
            parameters[FILLING_FACTOR] = FILLING
        return parameters

    @property
    def keys(self) -> tuple[MapKey, ...]:
        """The maps that are written."""
        keys: list[MapKey] = []
        for key in self._parameters:
            keys += [*with_errors(key), key.with_statistic("low"), key.with_statistic("high")]
        keys += [NTOT_ERROR_STAT, *with_errors(SIGMA), CHI2, NTOT_LIMIT]
        for line in range(self.line_count):
            keys += _line_columns(line)
        keys.append(_LTE_RATIO)
        if whole := self.whole_profiles:
            keys += with_errors(VELOCITY)
            count = whole.neighbours.most_components if whole.neighbours else whole.most_components
            if count > 1:
                keys += [COMPONENTS, *component_keys(with_errors(*self._parameters, VELOCITY, SIGMA), count)]
        return tuple(keys)

    def _fixed_values(self, tile_data: TileData) -> Array:
        """Return the logarithms (pixel, 3) of the density, T_kin and a further filling factor; infinite where free."""
        fields = self.density, self.tkin, np.inf if self.fits_filling_factor else 1.0
        columns = [np.broadcast_to(values_in(field, tile_data.tile), tile_data.bits.size) for field in fields]
        return np.log(np.column_stack(columns), dtype=float)

    def _fit_intensities(
        self, tile_data: TileData, fixed: Array, data: Intensities, is_wanted: Array, fits: GridFits
    ) -> None:
        assert self.intensity_grid
        bits = np.where(is_wanted, tile_data.bits, np.int16(flags.UNDETECTED))
        system = new_system(self.line_count, SIZE)
        fit_grid(self.intensity_grid, tile_data.conditions, fixed, data, None, system, new_descent(SIZE), fits, bits)
        tile_data.bits[is_wanted] = bits[is_wanted]

    def _fit(self, tile_data: TileData, fixed: Array, files: int) -> tuple[GridFits, Array]:
        """Return the fits, and the component (pixel, number) that is written under each number."""
        pixels = tile_data.bits.size
        data = several_lines.gather(tile_data, tile_data.lines[: self.line_count], self.sign)
        whole = self.whole_profiles
        if not whole:
            fits = new_grid_fits(pixels, 1, self.line_count, files)
            self._fit_intensities(tile_data, fixed, data, np.ones(pixels, bool), fits)
            return fits, np.zeros((pixels, 0), int)

        fits = new_grid_fits(pixels, whole.most_components, self.line_count, files)
        count, shapes = whole.search(tile_data)
        if whole.serves_every_pixel:
            needs_profile = count > 0
            tile_data.mark(~needs_profile & ~tile_data.marked(flags.SKIPPED), flags.UNDETECTED)
        else:
            needs_profile = count > 1
        whole.fit(tile_data, fixed, data, FoundComponents(np.where(needs_profile, count, 0), shapes), fits)
        if self.intensity_grid:
            self._fit_intensities(tile_data, fixed, data, ~needs_profile, fits)
            # Integrated intensities do not measure the velocity, but the search did.
            velocity = emitters.VELOCITY
            is_fitted = ~needs_profile & ~np.isnan(fits.best[:, velocity])
            fits.best[is_fitted, velocity] = np.where(count, shapes[:, 0, velocity], np.nan)[is_fitted]
            fits.covariance[is_fitted, velocity, velocity] = np.nan
        return fits, component_order(whole.neighbours, tile_data.tile, count, shapes, whole.most_components)

    def _maps_of_each_component(self, fits: GridFits, fixed: Array) -> Maps:
        """Return maps (pixel, component). A parameter whose interval runs off the grid keeps only the other end."""
        best = fits.best.reshape(len(fixed), -1, SIZE)
        ends = np.exp(fits.ends.reshape(*best.shape, 2))
        errors = np.sqrt(np.diagonal(fits.covariance, 0, 1, 2)).reshape(best.shape)
        maps = Maps()
        for key, parameter in self._parameters.items():
            low = ends[:, :, parameter, 0]
            high = ends[:, :, parameter, 1]
            is_known = ~np.isnan(low + high)
            if parameter != COLUMN:
                is_known |= ~np.isinf(fixed[:, parameter - DENSITY, None])
            maps |= _interval_maps(key, np.where(is_known, np.exp(best[..., parameter]), np.nan), low, high)
        maps[SIGMA] = np.exp(best[..., emitters.SIGMA])
        maps[error_of(SIGMA)] = maps[SIGMA] * errors[..., emitters.SIGMA]
        maps[VELOCITY] = best[..., emitters.VELOCITY]
        maps[error_of(VELOCITY)] = errors[..., emitters.VELOCITY]
        for line in range(self.line_count):
            maps |= {key: fits.lines[:, :, line, index] for key, index in _line_columns(line).items()}
        return maps

    def _column_estimate(self, tile_data: TileData, maps: Maps, fits: GridFits, files: list[int]) -> Estimate:
        """Return N with the error of its interval, which includes calibration, split among the sources."""
        columns = np.nan_to_num(np.exp(fits.best[:, COLUMN::SIZE]))
        linear_error = np.sqrt(variance_of(columns, fits.covariance[:, COLUMN::SIZE, COLUMN::SIZE]))
        per_gain = dict(zip(files, np.nansum(columns[..., None] * fits.per_gain, axis=1).T, strict=True))
        linear_parts = tile_data.input_errors.propagate(maps[NTOT], linear_error, per_gain=per_gain).parts
        return split_error(maps[NTOT], maps[NTOT_ERROR], linear_error, linear_parts)

    def _lte_column(self, tile_data: TileData, fits: GridFits) -> Array:
        """Return N from the first line with its opacity, at the config's T_ex or else at T_kin; NaN if saturated."""
        given_tex = tile_data.at.tex
        tex = np.where(np.isnan(given_tex), np.exp(fits.best[:, TEMPERATURE]), given_tex)
        in_lte = tile_data.with_conditions(tex=tex, sigma=np.exp(fits.best[:, emitters.SIGMA]))
        in_lte = in_lte._replace(bits=np.zeros_like(tile_data.bits))
        data = tile_data.lines[0].measured(False)
        # Only the integrated intensity is to decide whether the line is saturated.
        data = data._replace(peak=np.zeros_like(data.peak))
        table = tile_data.blank(opacity.ROWS)
        opacity.thin_columns(self.lte_line.constants, in_lte.conditions, data, 1.0, column.EXACT, table, in_lte.bits)
        correct_by_width(in_lte, self.lte_line, data, table)
        return np.where(~in_lte.marked(flags.LOWER_LIMIT) & (table[opacity.NTOT] > 0), table[opacity.NTOT], np.nan)

    def __call__(self, tile_data: TileData) -> Maps:
        tile_lines = tile_data.lines[: self.line_count]
        files = distinct_files(line.observation for line in tile_lines)
        fixed = self._fixed_values(tile_data)
        fits, order = self._fit(tile_data, fixed, len(files))
        count = (~np.isnan(fits.best[:, COLUMN::SIZE])).sum(axis=1)

        each = self._maps_of_each_component(fits, fixed)
        maps = component_maps(each, count, order)
        for key, summed in _summed_column_maps(each, fits).items():
            maps[key] = np.where(count > 1, summed, maps[key])
        maps |= total_column_maps(self._column_estimate(tile_data, maps, fits, files))
        maps[CHI2] = fits.chi2
        if self.fits_filling_factor:
            fitted_filling = np.exp(np.nan_to_num(fits.best[:, FILLING]))
            tile_data = tile_data.with_conditions(filling=tile_data.at.filling * fitted_filling)
        maps[_LTE_RATIO] = np.where(count > 1, np.nan, maps[NTOT] / self._lte_column(tile_data, fits))
        maps[NTOT_LIMIT] = upper_limits(tile_data, 1.0)
        return several_lines.without_unknown_errors(maps, tile_lines)
