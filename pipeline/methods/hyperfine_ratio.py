"""tau from the ratio of hyperfine groups, then T_ex and N."""

from collections.abc import Sequence

from ..config.schema import Config
from ..errors import InputError
from ..notes import Notes
from ..stages.identify.lines import OpenedLine
from ..stages.run_data import RunData
from ..stages.windows.resolving import WindowNeeds
from .common import checks
from .common.base import Method, TileSolver
from .fitting.profiles.maps import set_up_profile_fit
from .fitting.profiles.problem import ProfileProblem, line_sign
from .fitting.profiles.ratios import PeakRatios, Ratios, check_ratio_settings, require_groups


def check(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> None:
    checks.require_spectra(config.method, lines[:1])
    check_ratio_settings(config.fit)
    if len(lines[0].transitions[0].hyperfine.groups) < 2:
        raise InputError(
            f"method: {lines[0].species.name} {lines[0].transitions[0].name} has no separate hyperfine "
            'groups. Use "hyperfine-fit" or "thin".'
        )
    checks.note_one_line(config, lines, notes)


def set_up(run_data: RunData) -> TileSolver:
    require_groups(run_data.observations[0].line)
    fit = run_data.config.fit
    problem = ProfileProblem.of(run_data.observations, [0], fit, run_data.config.physics.detection, line_sign(run_data))
    return (
        set_up_profile_fit(run_data, PeakRatios(problem))
        if fit.textbook
        else set_up_profile_fit(run_data, Ratios(problem), "chi2")
    )


METHOD = Method(
    "The optical depth was found from the ratio of the main hyperfine group to the others, and the "
    "excitation temperature from their brightness.",
    check,
    set_up,
    WindowNeeds(sign=0.0, fitted=True),
)
