"""tau, T_ex, T_rot, T_kin and N from a joint fit of NH3 inversion lines."""

from collections.abc import Sequence

import numpy as np

from ...kernels.physics.ammonia import boltzmann_factor, doublet_opacity_ratio
from ...kernels.physics.strengths import line_strength
from ...kernels.solving.model import bands as model
from ..config.schema import Config
from ..errors import InputError
from ..notes import Notes
from ..solvers import checks
from ..solvers.base import Method, Recipe
from ..solvers.profile import MEASURED, LeastSquares, limits_of, line_sign
from ..spectra.line.identify import OpenedLine
from ..spectra.scene import Scene
from ..spectra.signal.windows import Wants
from .hyperfine_ratio import PeakRatios, check_ratio_settings, require_groups

_HOTTEST_TROT = 500.0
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
    checks.require_spectra(config, [line for line in lines if line.own])
    if config.physics.trot is None:
        notes.assume("with no `trot`, pixels without a detection of (2,2) get a limit on T_rot, but no N.")
    if config.fit.textbook:
        check_ratio_settings(config)


def recipe(scene: Scene) -> Recipe:
    physics, fit = scene.config.physics, scene.config.fit
    count = 2 if fit.textbook else scene.own
    solver = (PeakRatios if fit.textbook else LeastSquares).of(scene, range(count), line_sign(scene))
    if fit.textbook:
        require_groups(scene.observations[0].line)
    bands, rules, transitions = solver.bands, solver.rules, scene.transitions[:count]
    meaning = solver.meaning._replace(gap=physics.energy_gap, tafalla=physics.tkin_relation == "tafalla")
    lowest, quantities = transitions[0], [*MEASURED, "trot", "tkin"]
    for band, line in list(enumerate(transitions))[1:]:
        j, constants = int(line._upper[0]), scene.observations[band].line.constants
        strengths = line_strength(1, 1, 1), line_strength(j, j, j)
        whole = doublet_opacity_ratio(
            (lowest.upper_weight, line.upper_weight), strengths, (lowest.frequency, line.frequency)
        )
        bands.opacity[band] = whole * constants.fraction / meaning.line.fraction
        bands.power[band] = (line.upper_energy - lowest.upper_energy) / (
            transitions[1].upper_energy - lowest.upper_energy
        )
        if line.spin == "ortho":
            # Ortho NH3 has a column of its own, so its line says nothing of T_rot.
            bands.factor[band], bands.power[band] = model.ORTHO_FACTOR, 1.0
            rules.high[model.ORTHO_FACTOR] = _LARGEST_ORTHO_FACTOR
            quantities = [*quantities, "ortho_para"]
            meaning = meaning._replace(ortho=constants, ortho_opacity=float(bands.opacity[band]))
    with np.errstate(divide="ignore"):
        rules.low[model.FACTOR], rules.high[model.FACTOR] = boltzmann_factor(
            np.array(limits_of(fit, "trot", 0.0, _HOTTEST_TROT)), physics.energy_gap
        )
    found = solver.changed(meaning=meaning, quantities=tuple(quantities)).recipe(
        "trot_limit", *(() if fit.textbook else ("chi2",))
    )
    return found._replace(facts=(("TKINREL", _RELATIONS[physics.tkin_relation], "relation from T_rot to T_kin"),))


METHOD = Method(
    "The NH3 inversion lines were modelled together, with one excitation temperature, velocity and width; "
    "their "
    "ratio gives the rotational temperature, at which the metastable levels were summed.",
    check,
    recipe,
    Wants(fitted=True),
)
