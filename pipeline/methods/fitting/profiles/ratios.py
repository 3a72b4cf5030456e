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


@dataclass(frozen=True, eq=False)
class Ratios(ProfileSolver):
    window: Array | None = None  # `Comparison.window`, for two lines

    @property
    def comparison(self) -> Comparison:
        lines = [one.line for one in self.problem.layout.observations]
        low, high = main_gaps(lines[0])
        window = np.zeros(1) if self.window is None else self.window
        return Comparison(
            main_low=low, main_high=high, window=window, rare=lines[0].constants, common=lines[-1].constants
        )

    def match(self, tile_data: TileData, spectra: Spectra) -> Solutions:
        problem, out = self.problem, self.problem.solutions(tile_data.bits.size, 1)
        given = problem.fitter(2), problem.finder_for(tile_data), self.comparison, spectra, tile_data.conditions
        solve_ratios(*given, tile_data.significance, out)
        return out

    def search(self, tile_data: TileData, spectra: Spectra) -> Components:
        out = self.match(tile_data, spectra)
        # These are of the best fit, which is only a start.
        spectra.bits[out.count > 0] &= ~(flags.LOWER_LIMIT | flags.AT_BOUND | flags.POOR_FIT)
        return Components(count=out.count, parameters=out.parameters)

    def best_fit(self, tile_data: TileData, around: Surroundings | None) -> Solutions:
        return self.match(tile_data, self.problem.spectra(tile_data))


class PeakRatios(ProfileSolver):
    def best_fit(self, tile_data: TileData, around: Surroundings | None) -> Solutions:
        problem, out = self.problem, self.problem.solutions(tile_data.bits.size, 1)
        groups = _textbook_groups([one.line for one in problem.layout.observations])
        given = (
            problem.fitter(1).model,
            problem.finder_for(tile_data),
            problem.ranges,
            groups,
            problem.spectra(tile_data),
        )
        textbook.read_peaks(*given, tile_data.significance, out)
        return out


def _textbook_groups(lines: Sequence[SpectralLine]) -> textbook.Groups:
    """The main group against the strongest satellite, or the mean of equally strong ones."""
    line = lines[0]
    shares = {name: float(line.strengths[members].sum()) for name, members in line.groups.items() if name != "main"}
    names = ["main", *(name for name, share in shares.items() if share > 0.99 * max(shares.values()))]
    spans = np.array([line.offsets[line.groups[name]][[0, -1]] for name in names])
    low, high = main_gaps(line)
    return textbook.Groups(
        spans=spans,
        main_low=low,
        main_high=high,
        main_share=main_share(line),
        satellite_share=max(shares.values()),
        higher_share=main_share(lines[-1]),
    )


def check_ratio_settings(fit: Fit) -> None:
    held = fit.holds_parameters if fit.textbook else fit.fixed.tex or fit.bounds.tex
    if (fit.components or 1) > 1 or fit.anomalies or held:
        raise InputError(
            "[fit]: a ratio has one component, no anomalies and a free "
            f"T_ex{', and peak ratios fix or bound nothing' * fit.textbook}. "
            "Use a profile fit for these settings."
        )


def require_groups(line: SpectralLine) -> None:
    if len(line.groups) < 2:
        raise InputError(
            f"method: a ratio needs two hyperfine groups, and this run has one of {line.label}. "
            'Use "hyperfine-fit" or "thin".'
        )
