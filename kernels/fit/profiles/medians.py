"""From each component's posterior to the maps: medians, their errors with calibration, and the summed column."""

import numpy as np

from ...jit import Array
from ...model.emitters import BOLTZMANN
from ...physics.ammonia import boltzmann_factor
from .posterior import Posterior
from .quantities import Derivation, Estimates, GasProperties, Linearised, Quantities, linearise_quantities, with_totals

# In the logarithm: the widest error of a Gaussian, and how many of them a median may lie from the settled fit.
_WIDEST, _FURTHEST = 1.2, 3.0


def _settled(derivation: Derivation, percentiles: Quantities, has_trot: Array) -> Linearised:
    """The fit under the priors, at any median T_rot."""
    parameters = derivation.parameters.copy()
    if thermometer := derivation.line.thermometer:
        known = ~np.isnan(trot := percentiles["trot"][1])
        parameters[BOLTZMANN, known] = boltzmann_factor(trot[known], thermometer.gap)
    gas = GasProperties(
        at=derivation.at, parameters=parameters, assumed_tex=np.full(has_trot.size, np.nan), has_trot=has_trot
    )
    return linearise_quantities(derivation.line, gas, derivation.errors)


def _mended(derivation: Derivation, found: Linearised, percentiles: Quantities, entangled: Array) -> Quantities:
    """Where there is no ridge, or it is of no use or leads far from the settled fit, a Gaussian in the logarithms."""

    def gaussian(name: str) -> Array:
        zero = derivation.at.background if name == "tex" else 0.0
        value, error = found.values[name] - zero, np.sqrt(derivation.variances(found, name)[0])
        return np.sort(zero + value * np.exp(np.outer([-1, 0, 1], np.minimum(error / np.abs(value), _WIDEST))), axis=0)

    _, settled, high = gaussian("ntot")
    near = np.abs(np.log(percentiles["ntot"][1] / settled)) < _FURTHEST * np.log(high / settled) + 0.1
    alone = derivation.solutions.count[derivation.pixel] == 1
    if (usable := ~entangled & (near | (alone & np.isfinite(percentiles["ntot"][1])))).all():
        return percentiles
    return {
        name: np.where(~np.isnan(percentiles["trot"]) if name in ("trot", "tkin") else usable, values, gaussian(name))
        for name, values in percentiles.items()
    }


def _interval(name: str, percentiles: Array, systematic: Array) -> Quantities:
    """The maps of one quantity, with a relative error added in the logarithm."""
    low, median, high = percentiles
    if (widened := systematic > 0).any():
        low = np.where(widened, median * np.exp(-np.hypot(np.log(median / low), systematic)), low)
        high = np.where(widened, median * np.exp(np.hypot(np.log(high / median), systematic)), high)
    error = np.hypot((percentiles[2] - percentiles[0]) / 2, np.nan_to_num(systematic) * median)
    return {name: median, f"{name}_error": error, f"{name}_p16": low, f"{name}_p84": high}


def _totals(derivation: Derivation, found: Linearised, columns: Array) -> tuple[Quantities, Array]:
    """The maps of the summed column, and its ratio to the sum of the medians.

    What the components' errors share cancels as it does in the settled fit, and so does that share of the medians'
    offsets from it: the data may fix a sum whose parts they leave open.
    """

    def summed(values: Array) -> Array:
        return derivation.spread(values, 0.0).sum(axis=1)

    (low, median, high), (together, systematic) = map(summed, columns), derivation.total_variances(found)
    apart, settled = summed(np.square((columns[2] - columns[0]) / 2)), summed(found.values["ntot"])
    settled_apart = summed(derivation.variances(found, "ntot")[0])
    cancelled = np.nan_to_num((settled_apart - together) * np.minimum(apart / settled_apart, 1.0))
    shared = np.nan_to_num(np.clip(1 - together / settled_apart, 0, 1))
    total = median + shared * np.nan_to_num(settled - median)
    variance = np.fmax(apart - cancelled, shared * together)
    shrunk = np.sqrt(variance) / np.maximum((high - low) / 2, 1e-30) * median / total
    ends = total * np.array([low / median, np.ones(total.size), high / median]) ** shrunk
    totals = _interval("ntot", ends, np.sqrt(systematic) / settled)
    return totals | {"ntot_error_stat": (ends[2] - ends[0]) / 2}, total / median


def posterior_estimates(derivation: Derivation, posterior: Posterior, has_trot: Array, sigmas: float) -> Estimates:
    """What has no percentiles, such as the velocity, is Gaussian about the settled fit."""
    percentiles, entangled = posterior.percentiles, posterior.entangled
    found, each = _settled(derivation, percentiles, has_trot), Quantities()
    percentiles = _mended(derivation, found, percentiles, entangled)
    totals, factor = _totals(derivation, found, percentiles["ntot"])
    percentiles = percentiles | {"ntot": percentiles["ntot"] * factor[derivation.pixel]}
    for name, values in found.values.items():
        statistical, systematic = derivation.variances(found, name)
        if name in percentiles:
            each |= _interval(name, percentiles[name], np.sqrt(systematic) / values)
        else:
            each |= {name: values, f"{name}_error": np.sqrt(statistical + systematic) + 0 * values}
    return with_totals(derivation, each, totals, sigmas)
