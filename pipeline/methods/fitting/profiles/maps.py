"""From a tile to its maps, through one of the solvers of the spectral model."""

from dataclasses import dataclass

import numpy as np

from .....kernels.fit.profiles.quantities import (
    Estimates,
    MappedLine,
    Thermometer,
    anomaly_name,
    best_estimates,
)
from .....kernels.fit.profiles.solutions import Solutions
from .....kernels.jit import Array
from .....kernels.neighbours.anomalies import is_anomalous, pooled_groups
from .....kernels.neighbours.fits import Surroundings
from .....kernels.physics import flags
from .....kernels.physics.error_budget import Estimate
from ....errors import InputError
from ....results.registry import NTOT, MapKey
from ....stages.run_data import RunData
from ...common.assumed_tex import upper_limits
from ...common.base import Maps, TileData
from ...common.maps import (
    CHI2,
    COMPONENTS,
    NTOT_KEYS,
    NTOT_LIMIT,
    TAU,
    component_keys,
    component_maps,
    estimate_maps,
    total_column_maps,
    with_errors,
)
from ...common.method import Card, TileSolver
from .neighbours import Neighbours, component_order
from .passes import MOST_PIXELS, fit_neighbourhoods, pixel_bytes
from .posterior import USUAL_TEX, Posteriors
from .solver import ProfileSolver

TROT_LIMIT = MapKey("trot", "limit")
_WITH_PERCENTILES = ("ntot", "tau", "tau_total", "tex", "trot", "tkin")
# NH3 is flagged if T_ex is above this factor times T_kin, by this many sigmas.
_HOTTEST_TEX_OVER_TKIN = 1.1
_TOO_HOT_SIGMAS = 3


def _quantity_keys(line: MappedLine) -> dict[str, MapKey]:
    """Return the keys of the quantities that each component has, by their names among `Estimates`. N is first."""
    names = ["ntot", "tau", "tau_total", "tau_main", "tex", "velocity", "sigma"]
    if thermometer := line.thermometer:
        names.append("trot")
        if thermometer.relation:
            names.append("tkin")
        if thermometer.other:
            names.append("ortho_para")
    keys = {name: MapKey(name) for name in names}
    return keys | {anomaly_name(group): MapKey("anomaly", group=group.replace("-", "_")) for group, _ in line.anomalies}


def _percentile_keys(key: MapKey) -> tuple[MapKey, MapKey]:
    return key.with_statistic("p16"), key.with_statistic("p84")


def _contradicts_thermometer(thermometer: Thermometer, estimates: Estimates) -> Array:
    """Return the pixels with a component whose T_ex is above its T_kin, or that is too warm for the relation."""
    tex, trot, tkin = (estimates.each[name] for name in ("tex", "trot", "tkin"))
    excess = tex.value - _HOTTEST_TEX_OVER_TKIN * tkin.value
    is_above_tkin = excess > _TOO_HOT_SIGMAS * np.hypot(tex.error, tkin.error)
    lowest_trot, _ = trot.percentiles()
    is_too_warm = thermometer.is_too_warm(trot.value, lowest_trot)
    return np.asarray(((is_above_tkin | is_too_warm) & estimates.matters()).any(axis=1))


@dataclass(frozen=True, eq=False)
class ProfileMaps:
    """The function from a tile to the maps of a profile fit."""

    solver: ProfileSolver
    posteriors: Posteriors | None  # None for the best fit
    neighbours: Neighbours | None
    has_given_tex: bool = False
    uses_least_tex: bool = False  # the config's T_ex is "minimum"

    def _best_fit(self, tile_data: TileData, around: Surroundings | None) -> tuple[Solutions, Estimates]:
        solutions = self.solver.best_fit(tile_data, around)
        derivation = self.solver.derivation(tile_data, solutions)
        return solutions, best_estimates(derivation, tile_data.significance)

    def _flag_contradictions(
        self, tile_data: TileData, solutions: Solutions, estimates: Estimates, around: Surroundings | None
    ) -> None:
        """Flag hyperfine anomalies, in a pixel or in the sum of its neighbours, and impossible NH3 temperatures."""
        problem = self.solver.problem
        has_anomaly = is_anomalous(solutions.groups, problem.bands.sum_inflation)
        if self.neighbours and around:
            stride, inflation = self.neighbours.lattice
            pooled = pooled_groups(around, solutions.groups, stride)
            has_anomaly |= is_anomalous(pooled, problem.bands.sum_inflation * inflation)
        is_well_modelled = (solutions.count > 0) & ~tile_data.marked(flags.SECOND_COMPONENT)
        tile_data.mark(has_anomaly & is_well_modelled, flags.CONTRADICTED)
        if thermometer := problem.mapped.thermometer:
            tile_data.mark(_contradicts_thermometer(thermometer, estimates), flags.CONTRADICTED)

    def _percentile_maps(self, key: MapKey, estimate: Estimate) -> Maps:
        if not (self.posteriors and key.quantity in _WITH_PERCENTILES):
            return {}
        return dict(zip(_percentile_keys(key), estimate.percentiles(), strict=True))

    def _maps(
        self, tile_data: TileData, solutions: Solutions, estimates: Estimates, around: Surroundings | None
    ) -> Maps:
        self._flag_contradictions(tile_data, solutions, estimates, around)
        each = Maps()
        for name, key in _quantity_keys(self.solver.problem.mapped).items():
            each |= estimate_maps(key, estimates.each[name]) | self._percentile_maps(key, estimates.each[name])
        most = self.solver.components
        order = component_order(self.neighbours, tile_data.tile, solutions.count, solutions.parameters, most)
        maps = component_maps(each, solutions.count, order)

        # The largest optical depth across the profile is that of the deepest component.
        deepest = np.nan_to_num(each[TAU], nan=-1).argmax(axis=1)
        pixels = np.arange(deepest.size)
        maps |= {key: values[pixels, deepest] for key, values in each.items() if key.quantity == TAU.quantity}
        maps |= total_column_maps(estimates.total_column) | self._percentile_maps(NTOT, estimates.total_column)
        maps[TROT_LIMIT] = estimates.trot_limit
        maps[CHI2] = solutions.chi2
        if tile_data.wants_models:
            maps |= self.solver.problem.model_cubes(solutions)
        return maps

    def _posterior_maps(self, posteriors: Posteriors, tile_data: TileData, around: Surroundings | None) -> Maps:
        """Return the posterior's maps, except where the best fit does not measure tau and the config gives T_ex."""
        for_best_fit = tile_data._replace(bits=tile_data.bits.copy())
        maps = self._maps(tile_data, *posteriors.estimates(tile_data, self.neighbours, around), around)
        if not self.has_given_tex:
            return maps
        best_maps = self._maps(for_best_fit, *self._best_fit(for_best_fit, around), around)
        has_tex = self.uses_least_tex | ~np.isnan(tile_data.at.tex)
        takes_best_fit = for_best_fit.marked(flags.TAU_UNCONSTRAINED) & has_tex & ~np.isnan(best_maps[NTOT])
        tile_data.bits[takes_best_fit] = for_best_fit.bits[takes_best_fit]
        return {key: np.where(takes_best_fit, best_maps[key], values) for key, values in maps.items()}

    def __call__(self, tile_data: TileData) -> Maps:
        around = self.neighbours.around(tile_data.tile) if self.neighbours else None
        if self.posteriors:
            maps = self._posterior_maps(self.posteriors, tile_data, around)
        else:
            maps = self._maps(tile_data, *self._best_fit(tile_data, around), around)
        absorbs = not self.solver.problem.finder.sign and tile_data.lines[0].observation.seen_sign < 0
        maps[NTOT_LIMIT] = upper_limits(tile_data, -1.0 if absorbs else 1.0)
        return maps


def _check_priors(run_data: RunData) -> None:
    tex_range = run_data.config.fit.priors.tex
    background = run_data.config.physics.background
    if tex_range and isinstance(background, float) and tex_range[0] <= background <= tex_range[1]:
        raise InputError(f"fit.priors.tex: the range must lie to one side of the background, {background:g} K.")


def _prior_cards(posteriors: Posteriors, neighbours: Neighbours | None) -> list[Card]:
    """Return the header cards that describe the weak and the spatial priors."""
    priors = posteriors.priors
    low, high = priors.tex or USUAL_TEX
    ranges = {"TEX": f"{low:g} to {high:g} K" + ("" if priors.tex else " from the background")}
    if thermometer := posteriors.line.thermometer:
        low, high = priors.trot or thermometer.usual
        ranges["TROT"] = f"{low:g} to {high:g} K"
    cards = []
    for temperature, (name, text) in enumerate(ranges.items()):
        cards.append((f"PRI{name}", text, "68% of the weak prior"))
        if neighbours and neighbours.poolings[temperature].squared_radius:
            spatial = neighbours.poolings[temperature]
            radius = neighbours.lattice.stride * spatial.squared_radius**0.5
            text = f"within {radius:.1f} pixels (scatter {spatial.scatter:.0%}, trend {spatial.trend:g})"
            cards.append((f"NBR{name}", text, ""))
    return cards


def _map_keys(solve: ProfileMaps, further: tuple[MapKey, ...]) -> tuple[MapKey, ...]:
    quantities = list(_quantity_keys(solve.solver.problem.mapped).values())
    keys = [*NTOT_KEYS, *with_errors(*quantities[1:]), *further]
    if solve.posteriors:
        for key in map(MapKey, _WITH_PERCENTILES):
            if key in quantities:
                keys += _percentile_keys(key)
    count = solve.solver.components
    if count > 1:
        # The maps of two components are always written; those of more, only if some pixel has them.
        if solve.neighbours and count > 2:
            count = solve.neighbours.most_components
        keys += [COMPONENTS, *component_keys(with_errors(*quantities), count)]
    return tuple(keys)


def set_up_profile_fit(run_data: RunData, solver: ProfileSolver, *further: MapKey) -> TileSolver:
    """Run the passes over the neighbours, if the config allows them, and return the solver of the maps.

    `further` are the maps that are written beyond those of each component's quantities.
    """
    fit = run_data.config.fit
    tex = run_data.config.physics.tex
    posteriors = None
    if fit.estimate == "posterior":
        _check_priors(run_data)
        posteriors = Posteriors(solver, fit.priors)
    neighbours = None
    if fit.neighbours and (posteriors or solver.components > 1):
        neighbours = fit_neighbourhoods(run_data, solver, posteriors)
    cards = [("ESTIMATE", str(fit.estimate), "")]
    if posteriors:
        cards += _prior_cards(posteriors, neighbours)
    solve = ProfileMaps(solver, posteriors, neighbours, has_given_tex=tex is not None, uses_least_tex=tex == "minimum")
    return TileSolver(
        keys=_map_keys(solve, further),
        solve=solve,
        sign=solver.problem.finder.sign,
        pixel_bytes=pixel_bytes(solver, neighbours, run_data.grid.workspace),
        most_pixels=MOST_PIXELS,
        modelled=len(solver.problem.order),
        cards=tuple(cards),
        fits_profile=True,
    )
