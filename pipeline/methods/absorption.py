"""N from a line in absorption against a continuum or the background."""

from collections.abc import Sequence

from ..config.schema import Config
from ..errors import InputError
from ..notes import Notes
from ..stages.identify.lines import OpenedLine
from ..stages.run_data import RunData
from ..stages.windows.resolving import WindowNeeds
from .common import checks
from .common.assumed_tex import set_up_assumed_tex
from .common.base import Method, TileSolver


def check(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> None:
    physics, first = config.physics, lines[0]
    checks.require_tex(config)
    checks.refuse_fit_settings(config)
    checks.require_width(config.method, first)
    if physics.tex == "minimum" and physics.continuum == 0:
        raise InputError(
            'physics.tex: "minimum" needs a `continuum` to absorb. Against the background alone, give T_ex in K.'
        )
    if (found := checks.assumed_contrast(config.physics, first.transitions[0].frequency)) is not None and found >= 0:
        raise InputError(
            f"physics.tex: at {physics.tex:g} K the line is not colder than what lies behind it. "
            "Lower it, or set `continuum`."
        )
    below_background = (
        isinstance(physics.tex, float) and isinstance(physics.background, float) and physics.tex < physics.background
    )
    if checks.is_cold_doublet(first.species, first.transitions[0]) and (below_background or physics.continuum == 0):
        checks.require_trot(config.physics, f"{first.species.name} {first.transitions[0].name}")
    checks.note_one_line(config, lines, notes)


def set_up(run_data: RunData) -> TileSolver:
    first = run_data.observations[0]
    if first.seen_sign > 0:
        raise InputError(
            f"physics.tex: the line in {first.cube.name} is in emission, so T_ex must be above the "
            "background and continuum."
        )
    return set_up_assumed_tex(run_data, -1.0, True)


METHOD = Method(
    "The optical depth was found from the depth of the absorption, and integrated over the line.",
    check,
    set_up,
    WindowNeeds(sign=-1.0),
)
