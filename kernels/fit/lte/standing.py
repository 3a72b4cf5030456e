"""Whether a species' lines plainly stand in the misfit, whatever the search and the masks have made of them.

A robust fit can take a bright line of an odd shape for another molecule's. The species is then not absent, and an
upper limit on it would be false.
"""

import math

from ...jit import formula, inner
from ...model.lte import PROBES, nearest_node
from ...numerics.statistics import LEAST_SEARCH_SIGMAS, PLAIN_SIGMAS
from .outliers import read_misfit, reset_weights
from .searching import measure_probes, predict_probes
from .state import SIZE, FitState, Probes, evaluate_members, middle_of_range, pick_lines

# The steps in which the velocity and the width are moved towards those of a line.
_REFINEMENTS = 3
# A line is missing if it is under this share of what the best one predicts, which LTE is surely good for.
_MISSING_SHARE = 1 / 3


@inner
def forget_masks(state: FitState) -> None:
    """Give every channel its full weight, and fill the misfit of the members as they are, even if there are none."""
    reset_weights(state)
    pick_lines(state)
    evaluate_members(state)
    read_misfit(state)


@formula
def _height(probes: Probes, probe: int) -> float:
    """Return a probe's height in K, counted in the direction in which the species would show."""
    return probes.height[probe] * math.copysign(1.0, probes.emission[probe])


@formula
def _is_usable(probes: Probes, probe: int) -> bool:
    """Return whether a probe is observed, and not hidden by a line of the opposite sign."""
    is_observed = probes.inverse_error[probe] > 0 and probes.emission[probe] != 0
    return is_observed and _height(probes, probe) > -PLAIN_SIGMAS * probes.noise[probe]


@formula
def _stands(probes: Probes, probe: int, sigmas: float) -> bool:
    """Return whether a probe is this significant, and a Gaussian explains more of its channels than it leaves."""
    height = _height(probes, probe)
    return height > sigmas * probes.noise[probe] and height * probes.inverse_error[probe] > 1


@inner
def _probes_agree(probes: Probes) -> bool:
    """Return whether the most sensitive probe plainly stands, and no more of the others are missing than stand."""
    best = -1
    best_sensitivity = 0.0
    for probe in range(PROBES):
        if _is_usable(probes, probe) and abs(probes.emission[probe]) > best_sensitivity * probes.noise[probe]:
            best = probe
            best_sensitivity = abs(probes.emission[probe]) / probes.noise[probe]
    if best < 0 or not _stands(probes, best, PLAIN_SIGMAS):
        return False
    votes = 0
    for probe in range(PROBES):
        if not _is_usable(probes, probe):
            continue
        # Opacity would only raise the weaker lines above this thin prediction.
        predicted = _height(probes, best) * min(abs(probes.emission[probe] / probes.emission[best]), 1.0)
        if _height(probes, probe) + LEAST_SEARCH_SIGMAS * probes.noise[probe] < _MISSING_SHARE * predicted:
            votes -= 1
        elif _stands(probes, probe, LEAST_SEARCH_SIGMAS):
            votes += 1
    return votes >= 0


@inner
def standing_shape(state: FitState, species: int, velocity: float, sigma: float, kelvin: float) -> tuple[float, float]:
    """Return the velocity and sigma, in km/s, of a species' lines if they stand in the misfit at a velocity; else NaN.

    sigma: a first guess, within which the lines must lie. kelvin: the temperature that sets their strengths.
    """
    log_size = middle_of_range(state, species, SIZE)
    centre = velocity
    # The reach must not grow with the refined width, or in a forest the search would always end on some line.
    reach = max(sigma, state.finest)
    for _ in range(_REFINEMENTS):
        centre, sigma = measure_probes(state, species, centre, sigma, log_size)
        sigma = max(sigma, state.finest)
    if abs(centre - velocity) < reach:
        measure_probes(state, species, centre, sigma, log_size)
        predict_probes(state, species, sigma, nearest_node(kelvin), kelvin)
        if _probes_agree(state.probes):
            return centre, sigma
    return math.nan, math.nan
