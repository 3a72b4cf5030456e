"""From each component's posterior to its estimates, and to that of the summed column.

Medians and intervals come from the posterior. The errors from calibration and given temperatures are the fractional
ones of the linearised MAP estimate. Percentiles are (3, component): the 16th, the 50th and the 84th.
"""

import numpy as np

from ...jit import Array
from ...model.emitters import BOLTZMANN
from ...physics.ammonia import boltzmann_factor
from ...physics.error_budget import Estimate
from .posterior import Posterior
from .quantities import Derivation, Estimates, GasProperties, Linearised, Quantities, collect_estimates

# In the logarithm: the widest error that a Gaussian approximation may have.
_WIDEST_LOG_ERROR = 1.2
# How far the median N of a blended component may lie from its MAP estimate: this many errors, plus this much in ln N.
_FURTHEST_SIGMAS = 3.0
_FURTHEST_MARGIN = 0.1


def _linearised_map_estimate(derivation: Derivation, percentiles: Quantities, has_trot: Array) -> Linearised:
    """Return the quantities at the MAP estimate, with the median T_rot where there is one."""
    parameters = derivation.parameters.copy()
    if thermometer := derivation.line.thermometer:
        median_trot = percentiles["trot"][1]
        is_known = ~np.isnan(median_trot)
        parameters[BOLTZMANN, is_known] = boltzmann_factor(median_trot[is_known], thermometer.gap)
    assumed_tex = np.full(has_trot.size, np.nan)
    gas = GasProperties(at=derivation.at, parameters=parameters, assumed_tex=assumed_tex, has_trot=has_trot)
    return derivation.linearise(gas)


def _log_normal_percentiles(estimate: Estimate, zero: Array | float = 0.0) -> Array:
    """Return the percentiles of a Gaussian in ln(value - zero), with the estimate's noise."""
    value = estimate.value - zero
    log_error = np.minimum(estimate.noise / np.abs(value), _WIDEST_LOG_ERROR)
    return np.sort(zero + value * np.exp(np.outer([-1, 0, 1], log_error)), axis=0)


def _reliable_percentiles(derivation: Derivation, at_map: dict[str, Estimate], posterior: Posterior) -> Quantities:
    """Return the percentiles, with log-normal ones where the profile likelihood is missing or misleads."""
    percentiles = posterior.percentiles
    median_column = percentiles["ntot"][1]
    _, map_column, high_column = _log_normal_percentiles(at_map["ntot"])
    furthest = _FURTHEST_SIGMAS * np.log(high_column / map_column) + _FURTHEST_MARGIN
    is_near = np.abs(np.log(median_column / map_column)) < furthest
    is_alone = derivation.solutions.count[derivation.pixel] == 1
    is_reliable = ~posterior.entangled & (is_near | (is_alone & np.isfinite(median_column)))
    if is_reliable.all():
        return percentiles
    reliable = {}
    for name, values in percentiles.items():
        is_kept = ~np.isnan(percentiles["trot"]) if name in ("trot", "tkin") else is_reliable
        zero = derivation.at.background if name == "tex" else 0.0
        reliable[name] = np.where(is_kept, values, _log_normal_percentiles(at_map[name], zero))
    return reliable


def _from_percentiles(percentiles: Array, at_map: Estimate) -> Estimate:
    """Return the estimate at the median, with the same fractional parts as at the MAP estimate."""
    low, median, high = percentiles
    parts = {source: np.nan_to_num(part / at_map.value) * median for source, part in at_map.parts.items()}
    return Estimate(median, np.abs(high - low) / 2, parts, interval=(low, high))


def _summed_percentiles(
    derivation: Derivation, columns: Array, each_at_map: Estimate, total_at_map: Estimate
) -> tuple[Array, Array]:
    """Return the percentiles (3, pixel) of the summed column, and its median over the sum of the medians.

    The data may fix a sum whose parts they leave open. So the components' errors cancel as far as they do at the MAP
    estimate, and the same share of the medians' offset from that estimate is taken back.
    """
    low, median, high = (derivation.summed(percentile) for percentile in columns)
    independent_variance = derivation.summed(np.square((columns[2] - columns[0]) / 2))
    map_independent_variance = derivation.summed(np.square(each_at_map.noise))
    map_variance = np.square(total_at_map.noise)

    scale = np.minimum(independent_variance / map_independent_variance, 1.0)
    cancelled_variance = np.nan_to_num((map_independent_variance - map_variance) * scale)
    cancelled_share = np.nan_to_num(np.clip(1 - map_variance / map_independent_variance, 0, 1))
    total = median + cancelled_share * np.nan_to_num(total_at_map.value - median)
    variance = np.fmax(independent_variance - cancelled_variance, cancelled_share * map_variance)

    # The interval keeps its skew, and shrinks in the logarithm to this variance.
    shrinkage = np.sqrt(variance) / np.maximum((high - low) / 2, 1e-30) * median / total
    relative_ends = np.array([low / median, np.ones(total.size), high / median])
    return total * relative_ends**shrinkage, total / median


def posterior_estimates(derivation: Derivation, posterior: Posterior, has_trot: Array, sigmas: float) -> Estimates:
    """Return the medians with their errors. A quantity without percentiles, like the velocity, is at the MAP."""
    linearised = _linearised_map_estimate(derivation, posterior.percentiles, has_trot)
    at_map = {name: derivation.estimate(linearised, name) for name in linearised.values}
    total_at_map = derivation.total_column(linearised)
    percentiles = _reliable_percentiles(derivation, at_map, posterior)
    total_percentiles, factor = _summed_percentiles(derivation, percentiles["ntot"], at_map["ntot"], total_at_map)
    percentiles = percentiles | {"ntot": percentiles["ntot"] * factor[derivation.pixel]}
    each = {
        name: _from_percentiles(percentiles[name], estimate) if name in percentiles else estimate
        for name, estimate in at_map.items()
    }
    return collect_estimates(derivation, each, _from_percentiles(total_percentiles, total_at_map), sigmas)
