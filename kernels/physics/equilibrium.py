"""Level populations of optically thin gas in statistical equilibrium."""

import numpy as np

from ..jit import Array
from .constants import KELVIN_PER_HERTZ
from .radiative import radiation_temperature

# K. It stands in for the gap between a level and itself, which would give 0/0.
_SMALLEST_GAP = 1e-9


def thin_populations(
    energy: Array, weight: Array, einstein_a: Array, collisions: Array, tkin: float, background: float
) -> Array:
    """Return the fractional populations n_i that solve sum_j (n_j R_ji - n_i R_ij) = 0.

    energy: (level,) K. weight: (level,). tkin, background: K.
    einstein_a and collisions: (upper, lower) downward rates in 1/s. Upward rates follow from detailed balance.
    """
    gap = np.subtract.outer(energy, energy)
    weight_ratio = np.divide.outer(weight, weight)
    photon_energy = np.maximum(np.abs(gap), _SMALLEST_GAP)
    with np.errstate(over="ignore", divide="ignore"):
        occupation = radiation_temperature(photon_energy / KELVIN_PER_HERTZ, background) / photon_energy
    # Far above the diagonal there are no rates, and the exponential would overflow.
    boltzmann = np.exp(-np.maximum(gap, -tkin) / tkin)
    upward = weight_ratio * (collisions * boltzmann + einstein_a * occupation)
    rates = collisions + einstein_a * (1 + occupation) + upward.T
    balance = rates.T - np.diag(rates.sum(axis=1))
    # One equation is redundant, and gives way to sum n_i = 1.
    balance[0] = 1.0
    return np.linalg.solve(balance, np.eye(energy.size)[0])
