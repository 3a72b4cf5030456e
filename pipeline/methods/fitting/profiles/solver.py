"""What the solvers of the spectral model have in common, and the one that fits whole profiles."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .....kernels.fit.profiles.best_fit import finish_best_fits
from .....kernels.fit.profiles.components import Components, Starts, find_components
from .....kernels.fit.profiles.least_squares import Spectra
from .....kernels.fit.profiles.quantities import Derivation
from .....kernels.fit.profiles.ratios import Comparison
from .....kernels.fit.profiles.solutions import Solutions
from .....kernels.neighbours.fits import Surroundings
from .....kernels.neighbours.starts import no_starts
from ...common.base import TileData
from .problem import ProfileProblem


@dataclass(frozen=True, eq=False)
class ProfileSolver:
    problem: ProfileProblem
    components: int = 1
    has_ridges: ClassVar[bool] = True  # else a posterior is Gaussian about the settled fit, in the logarithms

    @property
    def comparison(self) -> Comparison | None:
        """The sums that count as data; None for the whole profile."""
        return None

    def best_fit(self, tile_data: TileData, around: Surroundings | None) -> Solutions:
        """around: the fits of an earlier pass."""
        raise NotImplementedError

    def search(self, tile_data: TileData, spectra: Spectra) -> Components:
        raise NotImplementedError

    def refit(self, tile_data: TileData, spectra: Spectra, found: Components, starts: Starts) -> None:
        """Try the neighbours' solutions."""

    def as_mapped(self, tile_data: TileData, out: Solutions) -> None:
        """Turn the first band's parameters into those of the line that is mapped."""

    def derivation(self, tile_data: TileData, solutions: Solutions) -> Derivation:
        """Return the solutions as those of the mapped line, ready for its quantities to be derived."""
        self.as_mapped(tile_data, solutions)
        line = self.problem.mapped
        if tile_data.is_draw:
            line = line._replace(thin_tau=0.0)
        files = self.problem.layout.files
        return Derivation(line, tile_data.conditions, solutions, tile_data.bits, tile_data.input_errors, files)

    def components_of(self, tile_data: TileData, spectra: Spectra, around: Surroundings | None) -> Components:
        """By a search, or as an earlier pass left them."""
        if around is None:
            return self.search(tile_data, spectra)
        own = around.central()
        spectra.bits[:] |= own.bits
        spectra.spikes[:] = own.spikes
        spectra.kelvins[np.nonzero(own.spikes)[0], own.spikes[own.spikes > 0] - 1] = np.nan
        return Components(count=own.count, parameters=own.parameters.reshape(own.count.size, -1))


class ProfileFit(ProfileSolver):
    def search(self, tile_data: TileData, spectra: Spectra) -> Components:
        problem, pixels = self.problem, tile_data.bits.size
        parameters = np.zeros((pixels, self.components * problem.emitter.size))
        found, fitter = (
            Components(count=np.zeros(pixels, np.int64), parameters=parameters),
            problem.fitter(max(self.components, 2)),
        )
        find_components(fitter, problem.finder_for(tile_data), spectra, no_starts(pixels), found)
        return found

    def refit(self, tile_data: TileData, spectra: Spectra, found: Components, starts: Starts) -> None:
        find_components(
            self.problem.fitter(self.components), self.problem.finder_for(tile_data), spectra, starts, found
        )

    def best_fit(self, tile_data: TileData, around: Surroundings | None) -> Solutions:
        spectra, out = self.problem.spectra(tile_data), self.problem.solutions(tile_data.bits.size, self.components)
        found = self.components_of(tile_data, spectra, around)
        finish_best_fits(self.problem.fitter(self.components), spectra, found, tile_data.significance, out)
        return out
