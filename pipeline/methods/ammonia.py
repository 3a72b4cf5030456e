"""tau, T_ex, T_rot, T_kin and N from a joint fit of NH3 inversion lines."""

from collections.abc import Sequence

import numpy as np

from ...kernels.fit.profiles.priors import HOTTEST_TROT
from ...kernels.fit.profiles.quantities import Thermometer
from ...kernels.model.emitters import AMMONIA
from ...kernels.physics.ammonia import boltzmann_factor, doublet_opacity_ratio
from ...kernels.physics.strengths import line_strength
from ..config.schema import Config
from ..errors import InputError
from ..notes import Notes
from ..species.model import Transition
from ..stages.identify.lines import OpenedLine
from ..stages.run_data import RunData
from ..stages.windows.resolving import WindowNeeds
from .common import checks
from .common.base import Method, TileSolver
from .fitting.non_lte.rates import Rates
from .fitting.profiles.maps import set_up_profile_fit
from .fitting.profiles.problem import ProfileProblem, limits_of, line_sign
from .fitting.profiles.ratios import PeakRatios, check_ratio_settings, require_groups
from .fitting.profiles.solver import ProfileFit

_LARGEST_SPIN_FACTOR = 10.0
_COLD_PAIR = "(1,1)", "(2,2)"
_RELATIONS = {"swift": "Swift et al. 2005", "tafalla": "Tafalla et al. 2004"}


def _partner(transitions: Sequence[Transition]) -> int:
    """The line that gives T_rot with the first: the next of its spin species, if there is one."""
    return next((index for index, line in enumerate(transitions) if index and line.spin == transitions[0].spin), 1)


def check(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> None:
    if not lines[0].species.metastable_levels:
        raise InputError(
            f'method: "ammonia" is for the built-in NH3, not {lines[0].species.name} from '
            f"{lines[0].species.source[:40]}."
        )
    transitions = [transition for _, transition in checks.own_lines(lines)]
    names = [transition.name for transition in transitions]
    if not 2 <= len(set(names)) == len(names) or (config.fit.textbook and _partner(transitions) != 1):
        raise InputError(
            f"lines: method ammonia needs (1,1) and (2,2), or another pair, once each, and has {', '.join(names)}. "
            'For one line, use "hyperfine-fit".'
        )
    first, second = transitions[0], transitions[_partner(transitions)]
    if first.spin != second.spin and config.non_lte.rates:
        raise InputError("non_lte.rates: collisions do not link ortho and para NH3. Add a line, or remove the key.")
    if first.spin != second.spin:
        notes.warn(
            f"T_rot compares ortho with para NH3, and so assumes that their ratio is "
            f"{config.physics.ortho_para_ratio or 1:g}. `physics.ortho_para_ratio` sets it."
        )
    elif config.non_lte.rates:
        rates = Rates.of(config, notes)
        rates.makeup(first), rates.makeup(second)
    elif (first.name, second.name) != _COLD_PAIR:
        notes.assume(f"T_kin is not mapped: for {first.name} and {second.name} it needs `non_lte.rates`.")
    checks.require_spectra(config.method, [line for line in lines if line.own], "rotation-diagram")
    if config.physics.trot is None and config.fit.estimate == "best-fit":
        notes.assume("with no `trot`, pixels without a detection of the second line get a limit on T_rot, but no N.")
    if config.fit.textbook:
        check_ratio_settings(config.fit)


def _thermometer(pair: tuple[Transition, Transition], config: Config, notes: Notes) -> Thermometer:
    is_cold = (pair[0].name, pair[1].name) == _COLD_PAIR
    gap = config.physics.energy_gap if is_cold else pair[1].upper_energy - pair[0].upper_energy
    if config.non_lte.rates:
        return Thermometer(gap, "rates", Rates.of(config, notes).thermometer(pair, gap, config))
    return Thermometer(gap, config.physics.tkin_relation if is_cold else "")


def _as_ammonia(
    problem: ProfileProblem, transitions: Sequence[Transition], config: Config, notes: Notes
) -> ProfileProblem:
    """With the doublets tied to the lowest by T_rot. Beside a pair, the other spin species has a column of its own."""
    first, second, count = transitions[0], transitions[_partner(transitions)], len(transitions)
    thermometer = _thermometer((first, second), config, notes)._replace(first_is_ortho=first.spin == "ortho")
    with np.errstate(divide="ignore"):
        low, high = boltzmann_factor(np.array(limits_of(config.fit, "trot", 0.0, HOTTEST_TROT)), thermometer.gap)
    problem = problem.with_parameter(low=low, high=high, start=0.05, longest_step=0.5)
    opacity, power, other_spin = np.ones(count), np.zeros(count), np.zeros(count, bool)
    for band, line in enumerate(transitions):
        constants, js = (
            problem.layout.observations[band].line.constants,
            [int(one.upper_labels[0]) for one in (first, line)],
        )
        strengths = line_strength(*js[:1] * 3), line_strength(*js[1:] * 3)
        whole = doublet_opacity_ratio(
            (first.upper_weight, line.upper_weight), strengths, (first.frequency, line.frequency)
        )
        opacity[band] = whole * constants.fraction / problem.mapped.constants.fraction
        other_spin[band] = line.spin != first.spin == second.spin
        lowest = next(one for one in transitions if one.spin == line.spin) if other_spin[band] else first
        power[band] = (line.upper_energy - lowest.upper_energy) / (second.upper_energy - first.upper_energy)
        if other_spin[band] and line is lowest:
            thermometer = thermometer._replace(other=constants, other_opacity=float(opacity[band]))
        elif line.spin != lowest.spin:
            opacity[band] *= (config.physics.ortho_para_ratio or 1.0) ** (1 if line.spin == "ortho" else -1)
    if thermometer.other:
        problem = problem.with_parameter(low=0.0, high=_LARGEST_SPIN_FACTOR, start=0.01, longest_step=1.0)
    emitter = problem.emitter.changed(kind=AMMONIA, opacity=opacity, level_power=power, other_spin=other_spin)
    return problem.changed(emitter=emitter, mapped=problem.mapped._replace(thermometer=thermometer))


def set_up(run_data: RunData) -> TileSolver:
    physics, fit = run_data.config.physics, run_data.config.fit
    count = 2 if fit.textbook else run_data.own
    problem = ProfileProblem.of(run_data.observations, range(count), fit, physics.detection, line_sign(run_data))
    problem = _as_ammonia(problem, run_data.transitions[:count], run_data.config, run_data.grid.notes)
    if fit.textbook:
        require_groups(run_data.observations[0].line)
        found = set_up_profile_fit(run_data, PeakRatios(problem), "trot_limit")
    else:
        solver = ProfileFit(problem.with_anomalies() if fit.anomalies else problem, fit.components or 1)
        found = set_up_profile_fit(run_data, solver, "trot_limit", "chi2")
    assert problem.mapped.thermometer
    rates, relation = run_data.config.non_lte.rates, _RELATIONS.get(problem.mapped.thermometer.relation)
    relation = f"the rates in {rates.name}" if rates else relation
    return found._replace(
        facts=(*found.facts, *[("TKINREL", str(relation), "relation from T_rot to T_kin")] * bool(relation))
    )


METHOD = Method(
    "The NH3 inversion lines were modelled together, with one excitation temperature, velocity and width; "
    "their "
    "ratio gives the rotational temperature, at which the metastable levels were summed.",
    check,
    set_up,
    WindowNeeds(fitted=True),
)
