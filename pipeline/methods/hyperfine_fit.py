"""tau, T_ex and N from a least-squares fit of the whole profile."""

from collections.abc import Sequence

from ..config.schema import Config
from ..errors import InputError
from ..notes import Notes
from ..solvers import checks
from ..solvers.base import Method, Recipe
from ..solvers.profiles.maps import profile_recipe
from ..solvers.profiles.problem import Problem, line_sign
from ..solvers.profiles.solver import ProfileFit
from ..spectra.line.identify import OpenedLine
from ..spectra.scene import Scene
from ..spectra.signal.windows import Wants


def check(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> None:
    checks.require_spectra(config.method, lines[:1])
    if config.fit.textbook:
        raise InputError('fit.textbook: peak ratios belong to method "hyperfine-ratio". Set that, or remove the key.')
    checks.note_one_line(config, lines, notes)


def recipe(scene: Scene) -> Recipe:
    fit = scene.config.fit
    problem = Problem.of(scene.observations, [0], fit, scene.config.physics.detection, line_sign(scene))
    return profile_recipe(
        scene, ProfileFit(problem.with_anomalies() if fit.anomalies else problem, fit.components or 1), "chi2"
    )


METHOD = Method(
    "Optical depth, excitation temperature, velocity and width were fitted to the whole line profile, with "
    "one excitation temperature for all hyperfine components.",
    check,
    recipe,
    Wants(sign=0.0, fitted=True),
)
