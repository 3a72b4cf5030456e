"""tau from the ratio of hyperfine groups, then T_ex and N."""

from collections.abc import Sequence

from ..config.schema import Config
from ..errors import InputError
from ..notes import Notes
from ..solvers import checks
from ..solvers.base import Method, Recipe
from ..solvers.profiles.maps import profile_recipe
from ..solvers.profiles.problem import Problem, line_sign
from ..solvers.profiles.ratios import PeakRatios, Ratios, check_ratio_settings, require_groups
from ..spectra.line.identify import OpenedLine
from ..spectra.scene import Scene
from ..spectra.signal.windows import Wants


def check(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> None:
    checks.require_spectra(config.method, lines[:1])
    check_ratio_settings(config.fit)
    if len(lines[0].transitions[0].hyperfine.groups) < 2:
        raise InputError(
            f"method: {lines[0].species.name} {lines[0].transitions[0].name} has no separate hyperfine "
            'groups. Use "hyperfine-fit" or "thin".'
        )
    checks.note_one_line(config, lines, notes)


def recipe(scene: Scene) -> Recipe:
    require_groups(scene.observations[0].line)
    fit = scene.config.fit
    problem = Problem.of(scene.observations, [0], fit, scene.config.physics.detection, line_sign(scene))
    return (
        profile_recipe(scene, PeakRatios(problem)) if fit.textbook else profile_recipe(scene, Ratios(problem), "chi2")
    )


METHOD = Method(
    "The optical depth was found from the ratio of the main hyperfine group to the others, and the "
    "excitation temperature from their brightness.",
    check,
    recipe,
    Wants(sign=0.0, fitted=True),
)
