"""tau, T_ex and N from a least-squares fit of the whole profile."""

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
from .fitting.profiles.solver import ProfileFit
from .fitting.settings import resolve_profile_fit


def check(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> None:
    checks.require_spectra(config.method, lines[:1])
    if config.fit.textbook:
        raise InputError('fit.textbook: peak ratios belong to method "hyperfine-ratio". Set that, or remove the key.')
    checks.note_one_line(config, lines, notes)


def set_up(run_data: RunData) -> TileSolver:
    fit = run_data.config.fit
    problem = ProfileProblem.of(run_data.observations, [0], fit, run_data.config.physics.detection, line_sign(run_data))
    if fit.anomalies:
        problem = problem.with_anomalies()
    return set_up_profile_fit(run_data, ProfileFit(problem, fit.components or 1), CHI2)


METHOD = Method(
    summary="Optical depth, excitation temperature, velocity and width were fitted to the whole line profile, with "
    "one excitation temperature for all hyperfine components.",
    check=check,
    set_up=set_up,
    needs=WindowNeeds(sign=0.0, fitted=True),
    resolve_fit=resolve_profile_fit,
)
