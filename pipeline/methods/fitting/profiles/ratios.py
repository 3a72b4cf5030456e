"""The solvers that take tau from a ratio of intensities."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .....kernels.fit.profiles import textbook
from .....kernels.fit.profiles.components import Components
from .....kernels.fit.profiles.least_squares import Spectra
from .....kernels.fit.profiles.ratios import Comparison, solve_ratios
from .....kernels.fit.profiles.solutions import Solutions
from .....kernels.jit import Array
from .....kernels.neighbours.fits import Surroundings
from .....kernels.physics import flags
from ....config.fit import Fit
from ....errors import InputError
from ....species.selection import SpectralLine
from ...common.base import TileData
from .problem import main_gaps, main_share
from .solver import ProfileSolver

# Satellite groups within this factor of the strongest count as equally strong.
_EQUALLY_STRONG = 0.99


@dataclass(frozen=True, eq=False)
class Ratios(ProfileSolver):
    """The solver that matches the integrated intensities of hyperfine groups, or of two lines, with the model's."""

    window: Array | None = None  # `Comparison.window`, for two lines

    @property
    def comparison(self) -> Comparison:
        lines = [observation.line for observation in self.problem.layout.observations]
        low, high = main_gaps(lines[0])
        window = np.zeros(1) if self.window is None else self.window
        return Comparison(
            main_low=low, main_high=high, window=window, rare=lines[0].constants, common=lines[-1].constants
        )

    def match(self, tile_data: TileData, spectra: Spectra) -> Solutions:
        """Return the solutions whose sums are those of the spectra."""
        problem = self.problem
        solutions = problem.solutions(tile_data.bits.size, 1)
        solve_ratios(
            problem.fitter(2),
            problem.finder_for(tile_data),
            self.comparison,
            spectra,
            tile_data.conditions,
            tile_data.significance,
            solutions,
        )
        return solutions

    def search(self, tile_data: TileData, spectra: Spectra) -> Components:
        solutions = self.match(tile_data, spectra)
        # These flags describe the best fit, which is only the start of a posterior.
        spectra.bits[solutions.count > 0] &= ~(flags.LOWER_LIMIT | flags.AT_BOUND | flags.POOR_FIT)
        return Components(count=solutions.count, parameters=solutions.parameters)

    def best_fit(self, tile_data: TileData, around: Surroundings | None) -> Solutions:
        return self.match(tile_data, self.problem.spectra(tile_data))


class PeakRatios(ProfileSolver):
    """The textbook solver, which compares the peaks of hyperfine groups."""

    def best_fit(self, tile_data: TileData, around: Surroundings | None) -> Solutions:
        problem = self.problem
        solutions = problem.solutions(tile_data.bits.size, 1)
        textbook.read_peaks(
            problem.fitter(1).model,
            problem.finder_for(tile_data),
            problem.ranges,
            _textbook_groups([observation.line for observation in problem.layout.observations]),
            problem.spectra(tile_data),
            tile_data.significance,
            solutions,
        )
        return solutions


def _textbook_groups(lines: Sequence[SpectralLine]) -> textbook.Groups:
    """Return the groups that are compared: the main one, and the strongest satellite or several equally strong."""
    line = lines[0]
    shares = {name: float(line.strengths[members].sum()) for name, members in line.groups.items() if name != "main"}
    satellite_share = max(shares.values())
    satellites = [name for name, share in shares.items() if share > _EQUALLY_STRONG * satellite_share]
    low, high = main_gaps(line)
    return textbook.Groups(
        spans=np.array([line.offsets[line.groups[name]][[0, -1]] for name in ("main", *satellites)]),
        main_low=low,
        main_high=high,
        main_share=main_share(line),
        satellite_share=satellite_share,
        higher_share=main_share(lines[-1]),
    )


def check_ratio_settings(fit: Fit) -> None:
    """Refuse the settings of [fit] that a ratio cannot honour."""
    constrains_too_much = fit.constrains_parameters if fit.textbook else fit.fixed.tex or fit.bounds.tex
    if (fit.components or 1) > 1 or fit.anomalies or constrains_too_much:
        of_peaks = ", and peak ratios fix or bound nothing" if fit.textbook else ""
        raise InputError(
            f"[fit]: a ratio has one component, no anomalies and a free T_ex{of_peaks}. "
            "Use a profile fit for these settings."
        )


def require_groups(line: SpectralLine) -> None:
    """Refuse a line of which the run has only one hyperfine group."""
    if len(line.groups) < 2:
        raise InputError(
            f"method: a ratio needs two hyperfine groups, and this run has one of {line.label}. "
            'Use "hyperfine-fit" or "thin".'
        )
