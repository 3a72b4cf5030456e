"""tau, T_ex, T_rot, T_kin and N from a joint fit of NH3 inversion lines."""

from collections.abc import Sequence
from dataclasses import replace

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
from .common.maps import CHI2
from .common.method import Card, Method, TileSolver
from .fitting.non_lte.rates import Rates
from .fitting.profiles.maps import TROT_LIMIT, set_up_profile_fit
from .fitting.profiles.problem import ProfileProblem, limits_of, line_sign
from .fitting.profiles.ratios import PeakRatios, check_ratio_settings, require_groups
from .fitting.profiles.solver import ProfileFit
from .fitting.settings import resolve_profile_fit

# The upper bound on the parameter that scales the opacity of the other spin species.
_LARGEST_SPIN_FACTOR = 10.0
_COLD_PAIR = "(1,1)", "(2,2)"
_RELATIONS = {"swift": "Swift et al. 2005", "tafalla": "Tafalla et al. 2004"}


def _partner(transitions: Sequence[Transition]) -> int:
    """Return the line that gives T_rot with the first: the next of its spin species, or else the second."""
    for index in range(1, len(transitions)):
        if transitions[index].spin == transitions[0].spin:
            return index
    return 1


def _check_pair(config: Config, first: Transition, second: Transition, notes: Notes) -> None:
    """Refuse, or note the limits of, the pair of lines that gives T_rot."""
    if first.spin != second.spin:
        if config.non_lte.rates:
            raise InputError("non_lte.rates: collisions do not link ortho and para NH3. Add a line, or remove the key.")
        notes.warn(
            f"T_rot compares ortho with para NH3, and so assumes that their ratio is "
            f"{config.physics.ortho_para_ratio or 1:g}. `physics.ortho_para_ratio` sets it."
        )
    elif config.non_lte.rates:
        rates = Rates.of(config, notes)
        # Each of these raises an error if the file lacks the line.
        rates.makeup(first)
        rates.makeup(second)
    elif (first.name, second.name) != _COLD_PAIR:
        notes.assume(f"T_kin is not mapped: for {first.name} and {second.name} it needs `non_lte.rates`.")


def check(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> None:
    species = lines[0].species
    if not species.metastable_levels:
        raise InputError(f'method: "ammonia" is for the built-in NH3, not {species.name} from {species.source[:40]}.')
    transitions = [transition for _, transition in checks.own_lines(lines)]
    names = [transition.name for transition in transitions]
    has_distinct_lines = len(names) >= 2 and len(set(names)) == len(names)
    if not has_distinct_lines or (config.fit.textbook and _partner(transitions) != 1):
        raise InputError(
            f"lines: method ammonia needs (1,1) and (2,2), or another pair, once each, and has {', '.join(names)}. "
            'For one line, use "hyperfine-fit".'
        )
    _check_pair(config, transitions[0], transitions[_partner(transitions)], notes)
    checks.require_spectra(config.method, [line for line in lines if line.is_run_species], "rotation-diagram")
    if config.physics.trot is None and config.fit.estimate == "best-fit":
        notes.assume("with no `trot`, pixels without a detection of the second line get a limit on T_rot, but no N.")
    if config.fit.textbook:
        check_ratio_settings(config.fit)


def _thermometer(first: Transition, second: Transition, config: Config, notes: Notes) -> Thermometer:
    is_cold_pair = (first.name, second.name) == _COLD_PAIR
    gap = config.physics.energy_gap if is_cold_pair else second.upper_energy - first.upper_energy
    first_is_ortho = first.spin == "ortho"
    if config.non_lte.rates:
        table = Rates.of(config, notes).thermometer((first, second), gap, config)
        return Thermometer(gap, "rates", table, first_is_ortho=first_is_ortho)
    return Thermometer(gap, config.physics.tkin_relation if is_cold_pair else "", first_is_ortho=first_is_ortho)


def _opacity_ratio(first: Transition, other: Transition) -> float:
    """Return the tau_total of another doublet over that of the first, at a Boltzmann factor of 1."""
    first_j = int(first.upper_labels[0])
    other_j = int(other.upper_labels[0])
    strengths = line_strength(first_j, first_j, first_j), line_strength(other_j, other_j, other_j)
    return doublet_opacity_ratio(
        (first.upper_weight, other.upper_weight), strengths, (first.frequency, other.frequency)
    )


def _with_tied_doublets(
    problem: ProfileProblem, transitions: Sequence[Transition], config: Config, notes: Notes
) -> ProfileProblem:
    """Return the problem in which T_rot ties each doublet to the lowest of its spin species.

    If the pair that gives T_rot is of one spin species, the other has a free column. A mixed pair assumes their ratio.
    """
    first = transitions[0]
    second = transitions[_partner(transitions)]
    thermometer = _thermometer(first, second, config, notes)
    with np.errstate(divide="ignore"):
        low, high = boltzmann_factor(np.array(limits_of(config.fit, "trot", 0.0, HOTTEST_TROT)), thermometer.gap)
    problem = problem.with_parameter(low=low, high=high, start=0.05, longest_step=0.5)

    opacity = np.ones(len(transitions))
    level_power = np.zeros(len(transitions))
    has_free_column = np.zeros(len(transitions), bool)
    for band, line in enumerate(transitions):
        constants = problem.layout.observations[band].line.constants
        opacity[band] = _opacity_ratio(first, line) * constants.fraction / problem.mapped.constants.fraction
        has_free_column[band] = line.spin != first.spin and first.spin == second.spin
        lowest = first
        if has_free_column[band]:
            lowest = next(transition for transition in transitions if transition.spin == line.spin)
        level_power[band] = (line.upper_energy - lowest.upper_energy) / (second.upper_energy - first.upper_energy)
        if has_free_column[band] and line is lowest:
            thermometer = thermometer._replace(other=constants, other_opacity=float(opacity[band]))
        elif line.spin != lowest.spin:
            opacity[band] *= (config.physics.ortho_para_ratio or 1.0) ** (1 if line.spin == "ortho" else -1)
    if thermometer.other:
        problem = problem.with_parameter(low=0.0, high=_LARGEST_SPIN_FACTOR, start=0.01, longest_step=1.0)
    emitter = problem.emitter.changed(
        kind=AMMONIA, opacity=opacity, level_power=level_power, other_spin=has_free_column
    )
    return replace(problem, emitter=emitter, mapped=problem.mapped._replace(thermometer=thermometer))


def _relation_cards(config: Config, thermometer: Thermometer | None) -> tuple[Card, ...]:
    if not (thermometer and thermometer.relation):
        return ()
    rates = config.non_lte.rates
    relation = f"the rates in {rates.name}" if rates else _RELATIONS[thermometer.relation]
    return (("TKINREL", relation, "relation from T_rot to T_kin"),)


def set_up(run_data: RunData) -> TileSolver:
    config = run_data.config
    fit = config.fit
    count = 2 if fit.textbook else run_data.main_lines
    problem = ProfileProblem.of(run_data.observations, range(count), fit, config.physics.detection, line_sign(run_data))
    problem = _with_tied_doublets(problem, run_data.transitions[:count], config, run_data.grid.notes)
    if fit.textbook:
        require_groups(run_data.observations[0].line)
        solver = set_up_profile_fit(run_data, PeakRatios(problem), TROT_LIMIT)
    else:
        if fit.anomalies:
            problem = problem.with_anomalies()
        solver = set_up_profile_fit(run_data, ProfileFit(problem, fit.components or 1), TROT_LIMIT, CHI2)
    return replace(solver, cards=solver.cards + _relation_cards(config, problem.mapped.thermometer))


METHOD = Method(
    summary="The NH3 inversion lines were modelled together, with one excitation temperature, velocity and width; "
    "their ratio gives the rotational temperature, at which the metastable levels were summed.",
    check=check,
    set_up=set_up,
    needs=WindowNeeds(fitted=True),
    resolve_fit=resolve_profile_fit,
    uses_every_line=True,
    measures_trot=True,
)
