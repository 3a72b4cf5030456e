"""N from the optical depth of each channel of a resolved line."""

from collections.abc import Sequence

from ..config.schema import Config
from ..notes import Notes
from ..solvers import checks
from ..solvers.assumed import assumed_recipe
from ..solvers.base import Method, Recipe
from ..spectra.line.identify import OpenedLine
from ..spectra.scene import Scene


def check(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> None:
    checks.require_tex(config)
    checks.require_emission(config.physics, lines)
    checks.refuse_fit_settings(config)
    checks.require_width(config.method, lines[0])
    checks.note_one_line(config, lines, notes)


def recipe(scene: Scene) -> Recipe:
    return assumed_recipe(scene, 1.0, True)


METHOD = Method(
    "The optical depth was found from the brightness at the adopted excitation temperature, and integrated "
    "over the line.",
    check,
    recipe,
)
