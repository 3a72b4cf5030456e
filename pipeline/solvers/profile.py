"""From a tile to its maps, through one of the solvers of the spectral model."""

from dataclasses import dataclass

import numpy as np

from ...kernels.solving.profiles.best_fit import settle_best_fits
from ...kernels.solving.profiles.components import Components, find_components
from ...kernels.solving.profiles.quantities import Derivation, derive_quantities
from ...kernels.solving.profiles.solutions import Solutions
from .assumed import upper_limits
from .base import Maps, Patch, Recipe, with_errors
from .problem import Problem

_MEASURED = ("tau", "tau_total", "tau_main", "tex", "velocity", "sigma")


@dataclass(frozen=True, eq=False)
class ProfileSolver:
    """The steps after a solver kernel. A subclass supplies `solve`."""

    problem: Problem
    components: int = 1

    def solve(self, patch: Patch) -> Solutions:
        raise NotImplementedError

    def __call__(self, patch: Patch) -> Maps:
        found, line = self.solve(patch), self.problem.mapped
        derivation = Derivation(
            line._replace(thin_tau=0.0) if patch.is_draw else line, patch.conditions, found, patch.bits
        )
        each, maps = derive_quantities(derivation, patch.significance)
        # The largest optical depth across the profile is the deepest component's.
        deepest, pixels = np.nan_to_num(each["tau"], nan=-1).argmax(axis=1), np.arange(patch.bits.size)
        for name, values in each.items():
            maps.setdefault(name, values[pixels, deepest if name in with_errors("tau") else 0])
            maps |= {f"{name}_c{index + 1}": column for index, column in enumerate(values.T)}
        absorbs = not self.problem.finder.sign and patch.readings[0].observation.seen_sign < 0
        maps["ntot_limit"] = upper_limits(patch, -1.0 if absorbs else 1.0)
        maps["chi2"], maps["components"] = found.chi2, np.where(found.count, found.count, np.nan)
        return maps | (self.problem.model_cubes(found) if patch.wants_models else {})

    def recipe(self, *further: str, modelled: bool = True) -> Recipe:
        problem, quantities = self.problem, list(_MEASURED)
        if thermometer := problem.mapped.thermometer:
            quantities += ["trot", "tkin", *["ortho_para"] * bool(thermometer.ortho)]
        names = ["ntot", "ntot_error", "ntot_error_stat", "ntot_limit", *with_errors(*quantities), *further]
        if self.components > 1:
            names.append("components")
            names += [f"{name}_c{n + 1}" for n in range(self.components) for name in with_errors("ntot", *quantities)]
        parameters = self.components * problem.emitter.size
        return Recipe(
            names=tuple(names),
            solve=self,
            sign=problem.finder.sign,
            pixel_bytes=4 * int(problem.bands.edges[-1]) + 40 * parameters**2 + 400 * parameters,
            most_pixels=4096,
            modelled=len(problem.order) * modelled,
        )


class BestFit(ProfileSolver):
    def solve(self, patch: Patch) -> Solutions:
        problem, pixels = self.problem, patch.bits.size
        spectra, fitter = problem.spectra(patch), problem.fitter(max(self.components, 2))
        out = problem.solutions(pixels, self.components)
        found = Components(count=np.zeros(pixels, np.int64), parameters=np.zeros_like(out.parameters))
        find_components(fitter, problem.finder_for(patch), spectra, found)
        settle_best_fits(fitter, spectra, found, patch.significance, out)
        return out
