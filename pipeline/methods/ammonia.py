"""tau, T_ex, T_rot, T_kin and N from a joint fit of NH3 inversion lines."""

from collections.abc import Sequence

import numpy as np

from ...kernels.physics.ammonia import boltzmann_factor, doublet_opacity_ratio
from ...kernels.physics.strengths import line_strength
from ...kernels.solving.model.emitters import AMMONIA, BOLTZMANN, ORTHO
from ...kernels.solving.profiles.priors import HOTTEST_TROT
from ...kernels.solving.profiles.quantities import Thermometer
from ..config.fit import Fit
from ..config.schema import Config, Physics
from ..errors import InputError
from ..notes import Notes
from ..solvers import checks
from ..solvers.base import Method, Recipe
from ..solvers.profiles.maps import profile_recipe
from ..solvers.profiles.problem import Problem, limits_of, line_sign
from ..solvers.profiles.ratios import PeakRatios, check_ratio_settings, require_groups
from ..solvers.profiles.solver import ProfileFit
from ..species.model import Transition
from ..spectra.line.identify import OpenedLine
from ..spectra.scene import Scene
from ..spectra.signal.windows import Wants

_LARGEST_ORTHO_FACTOR = 10.0
_RELATIONS = {"swift": "Swift et al. 2005", "tafalla": "Tafalla et al. 2004"}


def check(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> None:
    if not lines[0].species._metastable:
        raise InputError(
            f'method: "ammonia" is for the built-in NH3, not {lines[0].species.name} from '
            f"{lines[0].species.source[:40]}."
        )
    names = [transition.name for _, transition in checks.own_lines(lines)]
    if names[:2] != ["(1,1)", "(2,2)"] or len(set(names)) < len(names):
        raise InputError(
            f"lines: method ammonia needs (1,1) and (2,2), once each, and has {', '.join(names)}. "
            'For one line, use "hyperfine-fit".'
        )
    checks.require_spectra(config.method, [line for line in lines if line.own], "rotation-diagram")
    if config.physics.trot is None and config.fit.estimate == "best-fit":
        notes.assume("with no `trot`, pixels without a detection of (2,2) get a limit on T_rot, but no N.")
    if config.fit.textbook:
        check_ratio_settings(config.fit)


def _as_ammonia(problem: Problem, transitions: Sequence[Transition], fit: Fit, physics: Physics) -> Problem:
    """With the doublets tied to (1,1) by T_rot. Ortho NH3 has a column of its own, and so says nothing of that."""
    thermometer = Thermometer(gap=physics.energy_gap, tafalla=physics.tkin_relation == "tafalla")
    with np.errstate(divide="ignore"):
        low, high = boltzmann_factor(np.array(limits_of(fit, "trot", 0.0, HOTTEST_TROT)), physics.energy_gap)
    problem, lowest = problem.with_parameter(low=low, high=high, start=0.05, longest_step=0.5), transitions[0]
    opacity, factor, power = np.ones(len(transitions)), np.full(len(transitions), BOLTZMANN), np.zeros(len(transitions))
    for band, line in list(enumerate(transitions))[1:]:
        j, constants = int(line._upper[0]), problem.layout.observations[band].line.constants
        strengths = line_strength(1, 1, 1), line_strength(j, j, j)
        whole = doublet_opacity_ratio(
            (lowest.upper_weight, line.upper_weight), strengths, (lowest.frequency, line.frequency)
        )
        opacity[band] = whole * constants.fraction / problem.mapped.constants.fraction
        power[band] = (line.upper_energy - lowest.upper_energy) / (transitions[1].upper_energy - lowest.upper_energy)
        if line.spin == "ortho":
            factor[band], power[band] = ORTHO, 1.0
            thermometer = thermometer._replace(ortho=constants, ortho_opacity=float(opacity[band]))
    if thermometer.ortho:
        problem = problem.with_parameter(low=0.0, high=_LARGEST_ORTHO_FACTOR, start=0.01, longest_step=1.0)
    emitter = problem.emitter.changed(kind=AMMONIA, opacity=opacity, level_factor=factor, level_power=power)
    return problem.changed(emitter=emitter, mapped=problem.mapped._replace(thermometer=thermometer))


def recipe(scene: Scene) -> Recipe:
    physics, fit = scene.config.physics, scene.config.fit
    count = 2 if fit.textbook else scene.own
    problem = Problem.of(scene.observations, range(count), fit, physics.detection, line_sign(scene))
    problem = _as_ammonia(problem, scene.transitions[:count], fit, physics)
    if fit.textbook:
        require_groups(scene.observations[0].line)
        found = profile_recipe(scene, PeakRatios(problem), "trot_limit")
    else:
        solver = ProfileFit(problem.with_anomalies() if fit.anomalies else problem, fit.components or 1)
        found = profile_recipe(scene, solver, "trot_limit", "chi2")
    relation = "TKINREL", _RELATIONS[physics.tkin_relation], "relation from T_rot to T_kin"
    return found._replace(facts=(*found.facts, relation))


METHOD = Method(
    "The NH3 inversion lines were modelled together, with one excitation temperature, velocity and width; "
    "their "
    "ratio gives the rotational temperature, at which the metastable levels were summed.",
    check,
    recipe,
    Wants(fitted=True),
)
