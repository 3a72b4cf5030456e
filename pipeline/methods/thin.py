"""N from the integrated intensity of an optically thin line."""

from collections.abc import Sequence
from dataclasses import replace

from ..config.schema import Config
from ..notes import Notes
from ..stages.identify.lines import OpenedLine
from ..stages.run_data import RunData
from .common import checks
from .common.assumed_tex import FORMS, set_up_assumed_tex
from .common.method import Method, TileSolver


def check(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> None:
    checks.require_tex(config)
    checks.require_emission(config.physics, lines)
    checks.refuse_fit_settings(config)
    checks.note_one_line(config, lines, notes)


def set_up(run_data: RunData) -> TileSolver:
    approximation = run_data.config.physics.approximation
    solver = set_up_assumed_tex(run_data, sign=1.0, corrects_opacity=False, form=FORMS[approximation])
    return replace(solver, cards=(("APPROX", approximation, "approximation to the thin formula"),))


METHOD = Method(
    summary="The line was taken to be optically thin, and the column density follows from its integrated intensity.",
    check=check,
    set_up=set_up,
    assumes_tex=True,
    ignores_opacity=True,
    takes_approximation=True,
)
