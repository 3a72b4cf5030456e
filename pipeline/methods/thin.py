"""N from the integrated intensity of an optically thin line."""

from collections.abc import Sequence

from ..config.schema import Config
from ..notes import Notes
from ..solvers import checks
from ..solvers.assumed import FORMS, assumed_recipe
from ..solvers.base import Method, Recipe
from ..spectra.line.identify import OpenedLine
from ..spectra.scene import Scene


def check(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> None:
    checks.require_tex(config)
    checks.require_emission(config.physics, lines)
    checks.refuse_fit_settings(config)
    checks.note_one_line(config, lines, notes)


def recipe(scene: Scene) -> Recipe:
    approximation = scene.config.physics.approximation
    facts = (("APPROX", approximation, "approximation to the thin formula"),)
    return assumed_recipe(scene, 1.0, False, FORMS[approximation])._replace(facts=facts)


METHOD = Method(
    "The line was taken to be optically thin, and the column density follows from its integrated intensity.",
    check,
    recipe,
)
