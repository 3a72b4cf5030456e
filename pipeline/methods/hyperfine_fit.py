"""tau, T_ex and N from a least-squares fit of the whole profile."""

from collections.abc import Sequence

from ..config.schema import Config
from ..errors import InputError
from ..notes import Notes
from ..solvers import checks
from ..solvers.base import Method, Recipe
from ..solvers.profile import LeastSquares, line_sign
from ..spectra.line.identify import OpenedLine
from ..spectra.scene import Scene
from ..spectra.signal.windows import Wants


def check(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> None:
    checks.require_spectra(config, lines[:1])
    if config.fit.textbook:
        raise InputError('fit.textbook: peak ratios belong to method "hyperfine-ratio". Set that, or remove the key.')
    checks.note_one_line(config, lines, notes)


def recipe(scene: Scene) -> Recipe:
    return LeastSquares.of(scene, [0], line_sign(scene)).recipe("chi2")


METHOD = Method(
    "Optical depth, excitation temperature, velocity and width were fitted to the whole line profile, with "
    "one "
    "excitation temperature for all hyperfine components.",
    check,
    recipe,
    Wants(sign=0.0, fitted=True),
)
