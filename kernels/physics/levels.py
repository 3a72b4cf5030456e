"""Rotational level energies, in K, from constants in Hz."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..jit import Array
from .constants import KELVIN_PER_HERTZ
from .degeneracy import rotational_degeneracy, three_nuclei_weight

AMMONIA_INVERSION = 1.14


def linear_energy(j: Any, b: float, d: float = 0.0, h: float = 0.0) -> Any:
    """E = (h/k)(B X - D X^2 + H X^3), with X = J(J+1)."""
    x = j * (j + 1.0)
    return KELVIN_PER_HERTZ * x * (b - x * (d - x * h))


def symmetric_top_energy(
    j: Any, k: Any, b: float, axial: float, quartic: Sequence[float] = (0, 0, 0), sextic: Sequence[float] = (0, 0, 0)
) -> Any:
    """E = (h/k)(B X + (Z - B) K^2 - D_J X^2 - D_JK X K^2 - D_K K^4 + H_J X^3 + H_JK X^2 K^2 + H_KJ X K^4).

    `axial` is Z: A for a prolate top, C for an oblate one. `quartic` is (D_J, D_JK, D_K) and `sextic` is
    (H_J, H_JK, H_KJ).
    """
    x, k2 = j * (j + 1.0), k * 1.0 * k
    per_k2 = axial - b - quartic[1] * x - quartic[2] * k2 + sextic[1] * x * x + sextic[2] * x * k2
    return linear_energy(j, b, quartic[0], sextic[0]) + KELVIN_PER_HERTZ * per_k2 * k2


def ladder_factor(j: int, k: Array, step: int) -> Array:
    """<J, K + step| J_+^step |J, K>."""
    return np.sqrt(np.prod([j * (j + 1.0) - (k + n) * (k + n + 1) for n in range(step)], axis=0))


def asymmetric_top_matrix(j: int, a: float, b: float, c: float) -> Array:
    """The lower triangle of a rigid top's Hamiltonian over K = -J..J, in Hz."""
    k = np.arange(-j, j + 1.0)
    matrix, low = np.diag((b + c) * (j * (j + 1.0) - k**2) / 2 + a * k**2), np.arange(k.size - 2)
    matrix[low + 2, low] = (b - c) / 4 * ladder_factor(j, k[low], 2)
    return matrix


def asymmetric_top_labels(j: int) -> tuple[Array, Array]:
    """Ka and Kc of the 2J+1 levels, ascending."""
    order = np.arange(2 * j + 1)
    return (order + 1) // 2, j - order // 2


def asymmetric_top_levels(j: int, a: float, b: float, c: float) -> tuple[Array, Array, Array]:
    """(energy, Ka, Kc) of the 2J+1 levels of a rigid asymmetric top, ascending, by diagonalisation."""
    matrix = asymmetric_top_matrix(j, a, b, c)
    # Even and odd K do not mix, and two half-size problems are four times quicker.
    energy = np.concatenate([np.linalg.eigvalsh(matrix[first::2, first::2]) for first in (0, 1)])
    return KELVIN_PER_HERTZ * np.sort(energy), *asymmetric_top_labels(j)


def asymmetry_parameter(a: float, b: float, c: float) -> float:
    """Ray's kappa = (2B - A - C)/(A - C): -1 for a prolate top, +1 for an oblate one."""
    return (2 * b - a - c) / (a - c)


def ammonia_levels(
    highest_j: int, b: float, c: float, inversion: float = AMMONIA_INVERSION
) -> tuple[Array, Array, Array, Array, Array]:
    """(energy, weight, J, K, is the upper 'a' level) of NH3, with zero energy at (0,0,a).

    Each K > 0 is two levels `inversion` K apart; K = 0 has only 'a' for even J and only 's' for odd J.
    """
    j, k, upper = np.array(
        [(j, k, upper) for j in range(highest_j + 1) for k in range(j + 1) for upper in ((0, 1) if k else (1 - j % 2,))]
    ).T
    energy = symmetric_top_energy(j, k, b, c) + inversion * (upper - 1)
    return energy, rotational_degeneracy(j) * three_nuclei_weight(0.5, k), j, k, upper.astype(bool)
