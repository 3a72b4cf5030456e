"""tau from the ratio of hyperfine groups, and then T_ex and N."""

from collections.abc import Sequence

from ..config.schema import Config
from ..errors import InputError
from ..notes import Notes
from ..stages.identify.lines import OpenedLine
from ..stages.run_data import RunData
from ..stages.windows.resolving import WindowNeeds
from .common import checks
from .common.maps import CHI2
from .common.method import Method, TileSolver
from .fitting.profiles.maps import set_up_profile_fit
from .fitting.profiles.problem import ProfileProblem, line_sign
from .fitting.profiles.ratios import PeakRatios, Ratios, check_ratio_settings, require_groups
from .fitting.settings import resolve_ratio_fit


def check(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> None:
    checks.require_spectra(config.method, lines[:1])
    check_ratio_settings(config.fit)
    transition = lines[0].transitions[0]
    if len(transition.hyperfine.groups) < 2:
        raise InputError(
            f"method: {lines[0].species.name} {transition.name} has no separate hyperfine groups. "
            'Use "hyperfine-fit" or "thin".'
        )
    checks.note_one_line(config, lines, notes)


def set_up(run_data: RunData) -> TileSolver:
    require_groups(run_data.observations[0].line)
    fit = run_data.config.fit
    problem = ProfileProblem.of(run_data.observations, [0], fit, run_data.config.physics.detection, line_sign(run_data))
    if fit.textbook:
        return set_up_profile_fit(run_data, PeakRatios(problem))
    return set_up_profile_fit(run_data, Ratios(problem), CHI2)


METHOD = Method(
    summary="The optical depth was found from the ratio of the main hyperfine group to the others, and the "
    "excitation temperature from their brightness.",
    check=check,
    set_up=set_up,
    needs=WindowNeeds(sign=0.0, fitted=True),
    resolve_fit=resolve_ratio_fit,
)
