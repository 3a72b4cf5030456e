"""Level populations of optically thin gas in statistical equilibrium."""

import numpy as np

from ..jit import Array
from .constants import KELVIN_PER_HERTZ
from .radiative import radiation_temperature


def thin_populations(
    energy: Array, weight: Array, einstein_a: Array, collisions: Array, tkin: float, background: float
) -> Array:
    """The shares n_i that solve sum_j (n_j R_ji - n_i R_ij) = 0.

    einstein_a and collisions: (upper, lower) in 1/s, downwards. Upward rates follow from detailed balance.
    """
    gap, ratio = np.subtract.outer(energy, energy), np.divide.outer(weight, weight)
    size = np.maximum(np.abs(gap), 1e-9)
    with np.errstate(over="ignore", divide="ignore"):
        photons = radiation_temperature(size / KELVIN_PER_HERTZ, background) / size
    upward = ratio * (collisions * np.exp(-np.maximum(gap, -tkin) / tkin) + einstein_a * photons)
    rates = collisions + einstein_a * (1 + photons) + upward.T
    balance = rates.T - np.diag(rates.sum(axis=1))
    balance[0] = 1.0
    return np.linalg.solve(balance, np.eye(energy.size)[0])
