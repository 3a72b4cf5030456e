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
    """A way to find the parameters of the spectral model. `around` are the fits of an earlier pass, if any."""

    problem: ProfileProblem
    components: int = 1  # the most in one pixel
    # Whether a posterior follows the profile likelihood in tau. Otherwise it is log-normal about the MAP estimate.
    traces_profile_likelihood: ClassVar[bool] = True

    @property
    def comparison(self) -> Comparison | None:
        """The sums over channels that count as the data, or None for the whole profile."""
        return None

    def best_fit(self, tile_data: TileData, around: Surroundings | None) -> Solutions:
        """Return the solutions without priors."""
        raise NotImplementedError

    def search(self, tile_data: TileData, spectra: Spectra) -> Components:
        """Return each pixel's velocity components, from its own spectra alone."""
        raise NotImplementedError

    def refit(self, tile_data: TileData, spectra: Spectra, components: Components, starts: Starts) -> None:
        """Improve the components with starting values from the neighbours, if the solver can use them."""

    def as_mapped(self, tile_data: TileData, out: Solutions) -> None:
        """Turn the first band's parameters into those of the line that is mapped, if that is another."""

    def derivation(self, tile_data: TileData, solutions: Solutions) -> Derivation:
        """Return the solutions as those of the mapped line, ready for its quantities to be derived."""
        self.as_mapped(tile_data, solutions)
        line = self.problem.mapped
        if tile_data.is_draw:
            line = line._replace(thin_tau=0.0)
        files = self.problem.layout.files
        return Derivation(line, tile_data.conditions, solutions, tile_data.bits, tile_data.input_errors, files)

    def components_of(self, tile_data: TileData, spectra: Spectra, around: Surroundings | None) -> Components:
        """Return the components from a search, or those of an earlier pass with its flags and without its spikes."""
        if around is None:
            return self.search(tile_data, spectra)
        earlier = around.central()
        spectra.bits[:] |= earlier.bits
        spectra.spikes[:] = earlier.spikes
        # A spike is stored as its channel plus 1, so that 0 means none.
        pixels, slots = np.nonzero(earlier.spikes)
        spectra.kelvins[pixels, earlier.spikes[pixels, slots] - 1] = np.nan
        return Components(count=earlier.count, parameters=earlier.parameters.reshape(earlier.count.size, -1))


class ProfileFit(ProfileSolver):
    """The least-squares fit of whole profiles."""

    def search(self, tile_data: TileData, spectra: Spectra) -> Components:
        problem = self.problem
        pixels = tile_data.bits.size
        parameters = np.zeros((pixels, self.components * problem.emitter.size))
        components = Components(count=np.zeros(pixels, np.int64), parameters=parameters)
        # Even a fit of one component tries a second, to flag the pixels that want it.
        fitter = problem.fitter(max(self.components, 2))
        find_components(fitter, problem.finder_for(tile_data), spectra, no_starts(pixels), components)
        return components

    def refit(self, tile_data: TileData, spectra: Spectra, components: Components, starts: Starts) -> None:
        fitter = self.problem.fitter(self.components)
        find_components(fitter, self.problem.finder_for(tile_data), spectra, starts, components)

    def best_fit(self, tile_data: TileData, around: Surroundings | None) -> Solutions:
        spectra = self.problem.spectra(tile_data)
        components = self.components_of(tile_data, spectra, around)
        solutions = self.problem.solutions(tile_data.bits.size, self.components)
        finish_best_fits(self.problem.fitter(self.components), spectra, components, tile_data.significance, solutions)
        return solutions
