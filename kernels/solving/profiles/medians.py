"""From each component's posterior to the maps: medians, their errors with calibration, and the summed column."""

import numpy as np

from ...jit import Array
from ...physics.ammonia import boltzmann_factor
from ..model.emitters import BOLTZMANN
from .quantities import Derivation, Estimates, Gas, Linearised, Quantities, linearise_quantities, with_totals


def _settled(derivation: Derivation, percentiles: Quantities) -> Linearised:
    """The fit under the priors, at the median T_rot."""
    parameters, has_trot = derivation.parameters.copy(), np.zeros(derivation.pixel.size, bool)
    if thermometer := derivation.line.thermometer:
        has_trot = ~np.isnan(trot := percentiles["trot"][1])
        parameters[BOLTZMANN, has_trot] = boltzmann_factor(trot[has_trot], thermometer.gap)
    gas = Gas(at=derivation.at, parameters=parameters, assumed_tex=np.full(has_trot.size, np.nan), has_trot=has_trot)
    return linearise_quantities(derivation.line, gas, derivation.errors)


def _interval(name: str, percentiles: Array, systematic: Array) -> Quantities:
    """The maps of one quantity, with a relative error added in the logarithm."""
    low, median, high = percentiles
    if (widened := systematic > 0).any():
        low = np.where(widened, median * np.exp(-np.hypot(np.log(median / low), systematic)), low)
        high = np.where(widened, median * np.exp(np.hypot(np.log(high / median), systematic)), high)
    error = np.hypot((percentiles[2] - percentiles[0]) / 2, np.nan_to_num(systematic) * median)
    return {name: median, f"{name}_error": error, f"{name}_p16": low, f"{name}_p84": high}


def _totals(derivation: Derivation, found: Linearised, columns: Array) -> Quantities:
    """What the components' errors share cancels as it does in the settled fit; any excess of the posterior's adds."""

    def summed(values: Array) -> Array:
        return derivation.spread(values, 0.0).sum(axis=1)

    (low, median, high), (together, systematic) = map(summed, columns), derivation.total_variances(found)
    apart = summed(np.square((columns[2] - columns[0]) / 2))
    settled_apart = summed(derivation.variances(found, "ntot")[0])
    cancelled = np.nan_to_num((settled_apart - together) * np.minimum(apart / settled_apart, 1.0))
    error = np.sqrt(np.maximum(apart - cancelled, 0))
    shrunk = error / np.maximum((high - low) / 2, 1e-30)
    ends = np.array([median * (low / median) ** shrunk, median, median * (high / median) ** shrunk])
    totals = _interval("ntot", ends, np.sqrt(systematic) / summed(found.values["ntot"]))
    return totals | {"ntot_error_stat": (ends[2] - ends[0]) / 2}


def posterior_estimates(derivation: Derivation, percentiles: Quantities, sigmas: float) -> Estimates:
    """percentiles: (3, component). What has none, such as the velocity, is Gaussian about the settled fit."""
    found, each = _settled(derivation, percentiles), Quantities()
    for name, values in found.values.items():
        statistical, systematic = derivation.variances(found, name)
        if name in percentiles:
            each |= _interval(name, percentiles[name], np.sqrt(systematic) / values)
        else:
            each |= {name: values, f"{name}_error": np.sqrt(statistical + systematic) + 0 * values}
    return with_totals(derivation, each, _totals(derivation, found, percentiles["ntot"]), sigmas)
