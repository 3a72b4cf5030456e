"""N from a line in absorption against a continuum or the background."""

from collections.abc import Sequence

from ..config.schema import Config, Physics
from ..errors import InputError
from ..notes import Notes
from ..stages.identify.lines import OpenedLine
from ..stages.run_data import RunData
from ..stages.windows.resolving import WindowNeeds
from .common import checks
from .common.assumed_tex import set_up_assumed_tex
from .common.method import Method, TileSolver


def _is_colder_than_background(physics: Physics) -> bool:
    if isinstance(physics.tex, float) and isinstance(physics.background, float) and physics.tex < physics.background:
        return True
    # With nothing else to absorb, it must be.
    return physics.continuum == 0


def check(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> None:
    physics = config.physics
    species = lines[0].species
    transition = lines[0].transitions[0]
    checks.require_tex(config)
    checks.refuse_fit_settings(config)
    checks.require_width(config.method, lines[0])
    if physics.tex == "minimum" and physics.continuum == 0:
        raise InputError(
            'physics.tex: "minimum" needs a `continuum` to absorb. Against the background alone, give T_ex in K.'
        )
    contrast = checks.assumed_contrast(physics, transition.frequency)
    if contrast is not None and contrast >= 0:
        raise InputError(
            f"physics.tex: at {physics.tex:g} K the line is not colder than what lies behind it. "
            "Lower it, or set `continuum`."
        )
    if checks.is_cold_doublet(species, transition) and _is_colder_than_background(physics):
        checks.require_trot(physics, f"{species.name} {transition.name}")
    checks.note_one_line(config, lines, notes)


def set_up(run_data: RunData) -> TileSolver:
    first = run_data.observations[0]
    if first.seen_sign > 0:
        raise InputError(
            f"physics.tex: the line in {first.cube.name} is in emission, so T_ex must be above the "
            "background and continuum."
        )
    return set_up_assumed_tex(run_data, sign=-1.0, corrects_opacity=True)


METHOD = Method(
    summary="The optical depth was found from the depth of the absorption, and integrated over the line.",
    check=check,
    set_up=set_up,
    needs=WindowNeeds(sign=-1.0),
    assumes_tex=True,
)
