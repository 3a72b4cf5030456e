"""From a tile to the maps of method non-lte."""

from dataclasses import dataclass

import numpy as np

from .....kernels.fit.non_lte.grid_fit import LINE_MAPS, GridFits, fit_grid, new_grid_fits
from .....kernels.fit.non_lte.likelihood import COLUMN, DENSITY, FILLING, SIZE, TEMPERATURE, Profiles
from .....kernels.fit.profiles.least_squares import new_fitter
from .....kernels.fit.profiles.priors import log_brightness
from .....kernels.integrals import opacity
from .....kernels.integrals.intensities import Intensities, new_system
from .....kernels.jit import Array
from .....kernels.model.bands import Lines
from .....kernels.model.emitters import SIGMA, VELOCITY, hyperfine_emitter
from .....kernels.model.non_lte_grid import ModelGrid
from .....kernels.model.spectrum import new_model
from .....kernels.numerics.correlation import variance_inflation
from .....kernels.numerics.descent import new_descent
from .....kernels.physics import column, flags
from ....io.auxiliary import Field, values_in
from ....species.selection import SpectralLine
from ...common import several_lines
from ...common.assumed_tex import upper_limits
from ...common.base import Maps, TileData, line_suffix
from ..profiles.neighbours import Neighbours, numbered
from ..profiles.problem import ProfileProblem
from ..profiles.solver import ProfileFit

WITH_INTERVALS = {"ntot": COLUMN, "density": DENSITY, "tkin": TEMPERATURE, "filling_factor": FILLING}
# Shares of a pixel's intensity.
_NEGLIGIBLE, _FAINT = 0.03, 0.15
_NOT_FOUND = flags.UNDETECTED | flags.NO_SOLUTION


@dataclass(frozen=True, eq=False)
class WholeProfiles:
    """For hyperfine lines, and for pixels with several components."""

    grid: ModelGrid
    problem: ProfileProblem  # with a band for each line
    lines: Lines  # a multiplet for each line of the grid
    searches: tuple[ProfileFit, ...]  # each for the pixels in which those before it found nothing
    neighbours: Neighbours | None  # the results of the first
    everywhere: bool

    def search(self, tile_data: TileData) -> tuple[Array, Array]:
        """The number of components, and their velocity, sigma and area (pixel, component, 3)."""
        most = self.searches[0].components
        count, starts = np.zeros(tile_data.bits.size, np.int64), np.zeros((tile_data.bits.size, most, 3))
        for solver in self.searches:
            own = tile_data._replace(bits=np.where(count, np.int16(flags.UNDETECTED), tile_data.bits))
            around = self.neighbours.around(tile_data.tile) if self.neighbours and solver is self.searches[0] else None
            found = solver.found(own, solver.problem.spectra(own), around)
            new = (found.count > 0) & (count == 0)
            count[new], fits = found.count[new], found.parameters.reshape(count.size, most, -1)[new]
            areas = np.exp(log_brightness(fits, solver.problem.ranges.typical_tau)) * fits[..., SIGMA]
            starts[new] = np.dstack([fits[..., [VELOCITY, SIGMA]], areas * (np.arange(most) < count[new, None])])
            tile_data.mark(new & own.marked(flags.SECOND_COMPONENT), flags.SECOND_COMPONENT)
        return count, starts

    def profiles(self, tile_data: TileData, count: Array, starts: Array) -> Profiles:
        spectra, tile_lines = self.problem.spectra(tile_data), tile_data.lines[: len(self.problem.order)]
        emitter = hyperfine_emitter(self.grid.logarithmic.size).changed(size=SIZE)
        model = new_model(self.problem.bands, self.lines, emitter, starts.shape[1])
        raised = [
            one.baseline_factor * variance_inflation(one.observation.noise.correlation, 1) ** 0.5 for one in tile_lines
        ]
        return Profiles(
            fitter=new_fitter(model, self.problem.ranges),
            kelvins=spectra.kelvins,
            noise=spectra.noise,
            sum_noise=np.ascontiguousarray(spectra.noise * np.transpose(raised)),
            count=count,
            starts=starts,
        )

    def fit(
        self, tile_data: TileData, held: Array, data: Intensities, count: Array, starts: Array, out: GridFits
    ) -> None:
        """With as many of the search's components as this model needs, and can give an N."""
        before, bands, lines = tile_data.bits.copy(), self.problem.bands, len(self.problem.order)
        shares, channels = starts[..., 2] / starts[..., 2].sum(axis=1, keepdims=True), np.count_nonzero(bands.weight)
        penalty = SIZE * np.log(channels) * bands.sum_inflation / channels
        for number in range(1, count.max() + 1):
            tried, wanted = new_grid_fits(count.size, starts.shape[1], lines), count >= number
            profiles = self.profiles(tile_data, np.minimum(count, number), starts)
            bits, descent = np.where(wanted, before, np.int16(_NOT_FOUND)), profiles.fitter.descent
            fit_grid(
                self.grid, tile_data.conditions, held, data, profiles, new_system(lines, SIZE), descent, tried, bits
            )
            better = wanted & ~(tried.chi2 > out.chi2 - penalty * np.maximum(tried.chi2, 1))
            better &= (number == 1) | ~np.isnan(tried.chi2)
            lost = np.isnan(tried.ends[:, COLUMN::SIZE].sum(axis=2)) & (shares < _FAINT)
            lost = (shares * lost)[:, :number].sum(axis=1)
            tile_data.mark(better & (lost > _NEGLIGIBLE), flags.SIGNAL_LEFT_OUT)
            taken = better & (lost == 0)
            tile_data.bits[taken] = bits[taken]
            for name in ("best", "ends", "covariance", "noise_share", "chi2", "lines"):
                getattr(out, name)[taken] = getattr(tried, name)[taken]


def _component_maps(out: GridFits, held: Array) -> Maps:
    """(pixel, component). A parameter whose interval runs off the grid keeps only the other end of it."""
    best, ends = out.best.reshape(len(held), -1, SIZE), np.exp(out.ends.reshape(len(held), -1, SIZE, 2))
    errors, maps = np.sqrt(np.diagonal(out.covariance, 0, 1, 2)).reshape(best.shape), Maps()
    for name, which in WITH_INTERVALS.items():
        low, high = ends[:, :, which, 0], ends[:, :, which, 1]
        is_held = which != COLUMN and ~np.isinf(held[:, which - DENSITY, None])
        maps[name] = np.where(is_held | ~np.isnan(low + high), np.exp(best[..., which]), np.nan)
        maps |= {f"{name}_error": (high - low) / 2, f"{name}_low": low, f"{name}_high": high}
    maps |= {"sigma": np.exp(best[..., SIGMA]), "sigma_error": np.exp(best[..., SIGMA]) * errors[..., SIGMA]}
    maps |= {"velocity": best[..., VELOCITY], "velocity_error": errors[..., VELOCITY]}
    for line in range(out.lines.shape[2]):
        maps |= {name + line_suffix(line): out.lines[:, :, line, index] for index, name in enumerate(LINE_MAPS)}
    return maps


def _total_column(each: Maps, out: GridFits) -> Maps:
    """The components' intervals add as their covariance says."""
    covariance, present = out.covariance[:, COLUMN::SIZE, COLUMN::SIZE], ~np.isnan(out.best[:, COLUMN::SIZE])
    errors, pairs = np.sqrt(np.diagonal(covariance, 0, 1, 2)), present[:, :, None] & present[:, None]
    correlation = np.nan_to_num(covariance / errors[:, :, None] / errors[:, None])
    total, ends = np.where(present, each["ntot"], 0.0).sum(axis=1), Maps()
    for name, side in (("ntot_low", -1), ("ntot_high", 1)):
        reach = each[name] - each["ntot"]
        variance = np.where(pairs, reach[:, :, None] * reach[:, None] * correlation, 0.0).sum(axis=(1, 2))
        ends[name] = total + side * np.sqrt(np.abs(variance))
    return ends | {"ntot": total, "ntot_error": (ends["ntot_high"] - ends["ntot_low"]) / 2}


@dataclass(frozen=True, eq=False)
class GridFit:
    lines: int
    grid: ModelGrid | None  # of integrated intensities, unless all pixels need whole profiles
    whole: WholeProfiles | None
    held: tuple[Field, Field, Field]  # density, T_kin and a further filling factor; infinite where free
    lte: SpectralLine  # the first line, with the levels of the rates file
    sign: float

    def _fit(self, tile_data: TileData, held: Array) -> tuple[GridFits, Array]:
        """And the components' numbers."""
        data, pixels, whole = (
            several_lines.gather(tile_data, tile_data.lines[: self.lines], self.sign),
            tile_data.bits.size,
            self.whole,
        )
        most = whole.searches[0].components if whole else 1
        out, system = new_grid_fits(pixels, most, self.lines), new_system(self.lines, SIZE)
        wanted, numbers = np.zeros(pixels, bool), np.zeros((pixels, 1), int)
        if whole:
            count, starts = whole.search(tile_data)
            wanted = count > (not whole.everywhere)
            tile_data.mark(~wanted & whole.everywhere & ~tile_data.marked(flags.SKIPPED), flags.UNDETECTED)
            whole.fit(tile_data, held, data, count * wanted, starts, out)
            numbers = numbered(whole.neighbours, tile_data.tile, count, starts, most)
        if self.grid:
            bits = np.where(wanted, np.int16(_NOT_FOUND), tile_data.bits)
            fit_grid(self.grid, tile_data.conditions, held, data, None, system, new_descent(SIZE), out, bits)
            tile_data.bits[~wanted] = bits[~wanted]
            if whole:
                # Integrals do not measure the velocity, but the search did.
                alone = ~wanted & ~np.isnan(out.best[:, VELOCITY])
                out.best[alone, VELOCITY] = np.where(count, starts[:, 0, VELOCITY], np.nan)[alone]
                out.covariance[alone, VELOCITY, VELOCITY] = np.nan
        return out, numbers

    def __call__(self, tile_data: TileData) -> Maps:
        held = np.column_stack(
            [np.broadcast_to(values_in(field, tile_data.tile), tile_data.bits.size) for field in self.held]
        )
        out, numbers = self._fit(tile_data, held := np.log(held, dtype=float))
        each, count = _component_maps(out, held), (~np.isnan(out.best[:, COLUMN::SIZE])).sum(axis=1)
        maps, total = {name: values[:, 0] for name, values in each.items()}, _total_column(each, out)
        maps |= {name: np.where(count > 1, values, maps[name]) for name, values in total.items()}
        for number, own in enumerate(numbers.T if self.whole else ()):
            maps |= {f"{name}_c{number + 1}": values[np.arange(own.size), own] for name, values in each.items()}
        maps |= {"ntot_error_stat": maps["ntot_error"] * np.sqrt(out.noise_share), "chi2": out.chi2}
        maps["components"] = np.where(count, count, np.nan)
        if self.held[2] == np.inf:
            tile_data = tile_data._replace(conditions=tile_data.conditions_of_each_pixel())
            tile_data.conditions[column.Conditions._fields.index("filling")] *= np.exp(
                np.nan_to_num(out.best[:, FILLING])
            )
        else:
            del maps["filling_factor"]
        lte = self._lte_column(tile_data, np.exp(out.best[:, TEMPERATURE]), np.exp(out.best[:, SIGMA]))
        maps["lte_ratio"], maps["ntot_limit"] = (
            np.where(count > 1, np.nan, maps["ntot"] / lte),
            upper_limits(tile_data, 1.0),
        )
        return several_lines.without_unknown_errors(maps, tile_data.lines[: self.lines])

    def _lte_column(self, tile_data: TileData, tkin: Array, sigma: Array) -> Array:
        """From the first line with its opacity, at the config's T_ex or else at T_kin; NaN where that is saturated."""
        conditions = tile_data.conditions_of_each_pixel()
        conditions[column.TEX] = np.where(np.isnan(conditions[column.TEX]), tkin, conditions[column.TEX])
        conditions[column.Conditions._fields.index("sigma")] = sigma
        bits, maps = np.zeros_like(tile_data.bits), tile_data.blank(len(opacity.COLUMN_MAPS))
        line, data = self.lte, tile_data.lines[0].measured(False)
        data = data._replace(peak=np.zeros_like(data.peak))
        opacity.thin_columns(line.constants, conditions, data, 1.0, column.EXACT, maps, bits)
        opacity.correct_by_width(
            line.constants, conditions, data, line.offsets, line.strengths, line.peak_table, False, maps, bits
        )
        return np.where((bits & flags.LOWER_LIMIT == 0) & (maps[opacity.NTOT] > 0), maps[opacity.NTOT], np.nan)
