"""tau from the ratio of hyperfine groups, then T_ex and N."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...kernels.jit import Array
from ...kernels.solving.model.bands import new_rows
from ...kernels.solving.model.normal import Solutions
from ...kernels.solving.profiles import fitting, ratios, textbook
from ..config.schema import Config, Fit
from ..errors import InputError
from ..notes import Notes
from ..solvers import checks
from ..solvers.base import Method, Patch, Recipe
from ..solvers.profile import Problem, ProfileSolver, line_sign, main_gaps, main_share
from ..species.selection import SpectralLine
from ..spectra.line.identify import OpenedLine
from ..spectra.scene import Scene
from ..spectra.signal.windows import Wants


@dataclass(frozen=True, eq=False)
class Ratios(ProfileSolver):
    pair: ratios.Pair | None = None

    def solve(self, patch: Patch, given: Problem, out: Solutions) -> None:
        self.match(patch, given, out)

    def match(self, patch: Patch, given: Problem, out: Solutions) -> Array:
        """Returns (pixel, 2): the last band's gain and opacity."""
        assert self.pair
        bands = self.bands._replace(gain=self.bands.gain.copy(), opacity=self.bands.opacity.copy())
        relations, scratch = np.ones((patch.bits.size, 2)), fitting.new_work(bands)[:2]
        finder, rules, spectra, noise, limits = given
        inputs = bands, finder, rules, self.pair, spectra, noise, patch.conditions, limits
        ratios.solve_ratios(*inputs, *scratch, out, relations, patch.bits)
        return relations


class PeakRatios(ProfileSolver):
    def solve(self, patch: Patch, given: Problem, out: Solutions) -> None:
        groups = _textbook_groups([patch.readings[index].observation.line for index in self.order])
        finder, rules, spectra, noise, limits = given
        textbook.read_peaks(
            self.bands, finder, rules, groups, spectra, noise, limits, new_rows(self.bands), out, patch.bits
        )


def _textbook_groups(lines: Sequence[SpectralLine]) -> textbook.Groups:
    """The main group against the strongest satellite, or the mean of equally strong ones."""
    line = lines[0]
    shares = {name: float(line.strengths[members].sum()) for name, members in line.groups.items() if name != "main"}
    names = ["main", *(name for name, share in shares.items() if share > 0.99 * max(shares.values()))]
    spans = np.array([line.offsets[line.groups[name]][[0, -1]] for name in names])
    return textbook.Groups(spans, *main_gaps(line), main_share(line), max(shares.values()), main_share(lines[-1]))


def check_ratio_settings(config: Config) -> None:
    fit = config.fit
    if fit.components > 1 or fit.fixed.tex or fit.bounds.tex or (fit.textbook and fit != Fit(textbook=True)):
        raise InputError(
            "[fit]: a ratio has one component and a free "
            f"T_ex{', and peak ratios fix or bound nothing' * fit.textbook}. "
            "Use a profile fit for these settings."
        )


def require_groups(line: SpectralLine) -> None:
    if len(line.groups) < 2:
        raise InputError(
            f"method: a ratio needs two hyperfine groups, and this run has one of {line.label}. "
            'Use "hyperfine-fit" or "thin".'
        )


def check(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> None:
    checks.require_spectra(config, lines[:1])
    check_ratio_settings(config)
    if len(lines[0].transitions[0].hyperfine.groups) < 2:
        raise InputError(
            f"method: {lines[0].species.name} {lines[0].transitions[0].name} has no separate hyperfine "
            'groups. Use "hyperfine-fit" or "thin".'
        )
    checks.note_one_line(config, lines, notes)


def recipe(scene: Scene) -> Recipe:
    line = scene.observations[0].line
    require_groups(line)
    if scene.config.fit.textbook:
        return PeakRatios.of(scene, [0], line_sign(scene)).recipe()
    solver = Ratios.of(scene, [0], line_sign(scene))
    pair = ratios.Pair(*main_gaps(line), np.zeros(1), line.constants, line.constants, ratios.sum_picks(solver.bands))
    return solver.changed(pair=pair).recipe("chi2")


METHOD = Method(
    "The optical depth was found from the ratio of the main hyperfine group to the others, and the "
    "excitation "
    "temperature from their brightness.",
    check,
    recipe,
    Wants(sign=0.0, fitted=True),
)
