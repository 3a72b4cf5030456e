"""N from the optical depth of each channel of a resolved line."""

from collections.abc import Sequence

from ..config.schema import Config
from ..notes import Notes
from ..stages.identify.lines import OpenedLine
from ..stages.run_data import RunData
from .common import checks
from .common.assumed_tex import set_up_assumed_tex
from .common.method import Method, TileSolver


def check(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> None:
    checks.require_tex(config)
    checks.require_emission(config.physics, lines)
    checks.refuse_fit_settings(config)
    checks.require_width(config.method, lines[0])
    checks.note_one_line(config, lines, notes)


def set_up(run_data: RunData) -> TileSolver:
    return set_up_assumed_tex(run_data, sign=1.0, corrects_opacity=True)


METHOD = Method(
    summary="The optical depth was found from the brightness at the adopted excitation temperature, and integrated "
    "over the line.",
    check=check,
    set_up=set_up,
    assumes_tex=True,
)
