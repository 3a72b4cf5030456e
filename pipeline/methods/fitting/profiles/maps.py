"""From a tile to its maps, through one of the solvers of the spectral model."""

from dataclasses import dataclass

import numpy as np

from .....kernels.fit.profiles.quantities import Derivation, Estimates, best_estimates
from .....kernels.fit.profiles.solutions import Solutions
from .....kernels.jit import Array
from .....kernels.neighbours.anomalies import is_anomalous, pooled_groups
from .....kernels.neighbours.fits import Surroundings
from .....kernels.physics import flags
from .....kernels.physics.column import TEX
from ....errors import InputError
from ....stages.run_data import RunData
from ...common.assumed_tex import upper_limits
from ...common.base import Maps, TileData, TileSolver, with_errors
from .neighbours import Neighbours, numbered
from .passes import MOST_PIXELS, fit_neighbourhoods, pixel_bytes
from .posterior import USUAL_TEX, Posteriors
from .solver import ProfileSolver

_MEASURED = ("tau", "tau_total", "tau_main", "tex", "velocity", "sigma")
_WITH_PERCENTILES = ("ntot", "tau", "tau_total", "tex", "trot", "tkin")
_PERCENTILES = {"_p16": -1, "_p84": 1}


@dataclass(frozen=True, eq=False)
class ProfileMaps:
    solver: ProfileSolver
    posteriors: Posteriors | None
    neighbours: Neighbours | None
    given_tex: str | None  # "minimum", or "given" in the conditions

    def _best_fit(self, tile_data: TileData, around: Surroundings | None) -> tuple[Solutions, Estimates]:
        found, line = self.solver.best_fit(tile_data, around), self.solver.problem.mapped
        self.solver.as_mapped(tile_data, found)
        line = line._replace(thin_tau=0.0) if tile_data.is_draw else line
        return found, best_estimates(
            Derivation(line, tile_data.conditions, found, tile_data.bits), tile_data.significance
        )

    def _contradictions(
        self, tile_data: TileData, found: Solutions, estimates: Estimates, around: Surroundings | None
    ) -> None:
        problem, each = self.solver.problem, estimates.each
        anomalous = is_anomalous(found.groups, problem.bands.sum_inflation)
        if self.neighbours and around:
            stride, inflation = self.neighbours.lattice
            anomalous |= is_anomalous(
                pooled_groups(around, found.groups, stride), problem.bands.sum_inflation * inflation
            )
        tile_data.mark(anomalous & (found.count > 0) & ~tile_data.marked(flags.SECOND_COMPONENT), flags.CONTRADICTED)
        if thermometer := problem.mapped.thermometer:
            least = each.get("trot_p16", each["trot"] - each["trot_error"])
            above = each["tex"] - 1.1 * each["tkin"] > 3 * np.hypot(each["tex_error"], each["tkin_error"])
            doubted = (above | thermometer.is_too_warm(each["trot"], least)) & estimates.matters()
            tile_data.mark(doubted.any(axis=1), flags.CONTRADICTED)

    def _maps(self, tile_data: TileData, found: Solutions, estimates: Estimates, around: Surroundings | None) -> Maps:
        self._contradictions(tile_data, found, estimates, around)
        (each, maps), numbers, pixels = (
            estimates,
            numbered(self.neighbours, tile_data.tile, found.count, found.parameters, self.solver.components),
            np.arange(tile_data.bits.size),
        )
        # The largest optical depth across the profile is the deepest component's.
        deepest = np.nan_to_num(each["tau"], nan=-1).argmax(axis=1)
        for name, values in each.items():
            of_peak = name in (*with_errors("tau"), "tau_p16", "tau_p84")
            maps.setdefault(name, values[pixels, deepest if of_peak else 0])
            maps |= {f"{name}_c{index + 1}": values[pixels, own] for index, own in enumerate(numbers.T)}
        maps["chi2"], maps["components"] = found.chi2, np.where(found.count, found.count, np.nan)
        return maps | (self.solver.problem.model_cubes(found) if tile_data.wants_models else {})

    def _with_given_tex(self, tile_data: TileData, around: Surroundings | None, before: Array, maps: Maps) -> None:
        """Where the best fit does not measure tau, it takes the config's T_ex in place of any prior."""
        plain = tile_data._replace(bits=before)
        best = self._maps(plain, *self._best_fit(plain, around), around)
        for name in set(_WITH_PERCENTILES) & set(best):
            best |= {name + ending: best[name] + side * best[f"{name}_error"] for ending, side in _PERCENTILES.items()}
        given = (self.given_tex == "minimum") | ~np.isnan(tile_data.conditions[TEX])
        taken = plain.marked(flags.TAU_UNCONSTRAINED) & given & ~np.isnan(best["ntot"])
        maps |= {name: np.where(taken, best[name], maps[name]) for name in set(maps) & set(best)}
        tile_data.bits[taken] = plain.bits[taken]

    def __call__(self, tile_data: TileData) -> Maps:
        around, before = self.neighbours.around(tile_data.tile) if self.neighbours else None, tile_data.bits.copy()
        if self.posteriors:
            maps = self._maps(tile_data, *self.posteriors.estimates(tile_data, self.neighbours, around), around)
            if self.given_tex:
                self._with_given_tex(tile_data, around, before, maps)
        else:
            maps = self._maps(tile_data, *self._best_fit(tile_data, around), around)
        absorbs = not self.solver.problem.finder.sign and tile_data.lines[0].observation.seen_sign < 0
        return maps | {"ntot_limit": upper_limits(tile_data, -1.0 if absorbs else 1.0)}


def _prior_facts(
    run_data: RunData, posteriors: Posteriors, neighbours: Neighbours | None
) -> list[tuple[str, str, str]]:
    priors, background, facts = posteriors.priors, run_data.config.physics.background, []
    if priors.tex and isinstance(background, float) and priors.tex[0] <= background <= priors.tex[1]:
        raise InputError(f"fit.priors.tex: the range must lie to one side of the background, {background:g} K.")
    ranges = {"TEX": "{:g} to {:g} K".format(*priors.tex or USUAL_TEX) + ("" if priors.tex else " from the background")}
    if posteriors.line.thermometer:
        ranges["TROT"] = "{:g} to {:g} K".format(*priors.trot or posteriors.line.thermometer.usual)
    for kind, (name, text) in enumerate(ranges.items()):
        facts.append((f"PRI{name}", text, "68% of the weak prior"))
        if neighbours and (borrowing := neighbours.borrowings[kind]).squared_radius:
            radius = neighbours.lattice.stride * borrowing.squared_radius**0.5
            facts.append(
                (
                    f"NBR{name}",
                    f"within {radius:.1f} pixels (scatter {borrowing.scatter:.0%}, trend {borrowing.trend:g})",
                    "",
                )
            )
    return facts


def set_up_profile_fit(run_data: RunData, solver: ProfileSolver, *further: str, modelled: bool = True) -> TileSolver:
    """Runs the passes over the neighbours, if the config allows them. further: the names of other maps."""
    fit, problem, tex = run_data.config.fit, solver.problem, run_data.config.physics.tex
    posteriors = Posteriors(solver, fit.priors) if fit.estimate == "posterior" else None
    if posteriors:
        _prior_facts(run_data, posteriors, None)
    wanted = fit.neighbours and (posteriors or solver.components > 1)
    neighbours, quantities = fit_neighbourhoods(run_data, solver, posteriors) if wanted else None, list(_MEASURED)
    if thermometer := problem.mapped.thermometer:
        quantities += ["trot", *["tkin"] * bool(thermometer.relation), *["ortho_para"] * bool(thermometer.other)]
    quantities += [name for name, _ in problem.mapped.anomalies]
    names = ["ntot", "ntot_error", "ntot_error_stat", "ntot_limit", *with_errors(*quantities), *further]
    if posteriors:
        names += [name + ending for name in _WITH_PERCENTILES if name in names for ending in _PERCENTILES]
    if solver.components > 1:
        used = solver.components
        if neighbours and used > 2:
            used = neighbours.structures.count if neighbours.structures else 1
        names.append("components")
        names += [f"{name}_c{n + 1}" for n in range(used) for name in with_errors("ntot", *quantities)]
    return TileSolver(
        names=tuple(names),
        solve=ProfileMaps(solver, posteriors, neighbours, tex if tex in (None, "minimum") else "given"),
        sign=problem.finder.sign,
        pixel_bytes=pixel_bytes(solver, neighbours, run_data.grid.workspace),
        most_pixels=MOST_PIXELS,
        modelled=len(problem.order) * modelled,
        facts=(
            ("ESTIMATE", str(fit.estimate), ""),
            *(_prior_facts(run_data, posteriors, neighbours) if posteriors else ()),
        ),
    )
