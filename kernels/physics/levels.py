"""Rotational level energies, in K, from constants in Hz."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..jit import Array
from .constants import KELVIN_PER_HERTZ
from .degeneracy import rotational_degeneracy, three_nuclei_weight

# K: the energy between the two levels of an inversion doublet.
AMMONIA_INVERSION = 1.14


def linear_energy(j: Any, b: float, d: float = 0.0, h: float = 0.0) -> Any:
    """Return the energy of a rotational level of a linear molecule.

    E = h (B X - D X^2 + H X^3), with X = J(J+1)

    Parameters
    ----------
    j : int or ndarray
        The rotational quantum number J.
    b : float
        The rotational constant B, in Hz.
    d, h : float, optional
        The centrifugal distortion constants D and H, in Hz.

    Returns
    -------
    float or ndarray
        The energy E/k above J = 0, in K.
    """
    x = j * (j + 1.0)
    return KELVIN_PER_HERTZ * x * (b - x * (d - x * h))


def symmetric_top_energy(
    j: Any, k: Any, b: float, axial: float, quartic: Sequence[float] = (0, 0, 0), sextic: Sequence[float] = (0, 0, 0)
) -> Any:
    """Return the energy of a rotational level of a symmetric top.

    E = h (B X + (Z - B) K^2 - D_J X^2 - D_JK X K^2 - D_K K^4 + H_J X^3 + H_JK X^2 K^2 + H_KJ X K^4),
    with X = J(J+1)

    Parameters
    ----------
    j : int or ndarray
        The rotational quantum number J.
    k : int or ndarray
        The projection K of J on the symmetry axis.
    b : float
        The rotational constant B, in Hz.
    axial : float
        The constant Z about the symmetry axis, in Hz: A for a prolate top, and C for an oblate one.
    quartic : sequence of float, optional
        The distortion constants (D_J, D_JK, D_K), in Hz.
    sextic : sequence of float, optional
        The distortion constants (H_J, H_JK, H_KJ), in Hz.

    Returns
    -------
    float or ndarray
        The energy E/k above J = 0, in K.
    """
    x = j * (j + 1.0)
    k_squared = k * 1.0 * k
    per_k_squared = axial - b - quartic[1] * x - quartic[2] * k_squared + sextic[1] * x * x + sextic[2] * x * k_squared
    return linear_energy(j, b, quartic[0], sextic[0]) + KELVIN_PER_HERTZ * per_k_squared * k_squared


def ladder_factor(j: int, k: Array, step: int) -> Array:
    """Return the matrix element <J, K + step| J_+^step |J, K> of the raising operator, for each K."""
    return np.sqrt(np.prod([j * (j + 1.0) - (k + n) * (k + n + 1) for n in range(step)], axis=0))


def asymmetric_top_matrix(j: int, a: float, b: float, c: float) -> Array:
    """Return the lower triangle of a rigid top's Hamiltonian over K = -J..J, in Hz."""
    k = np.arange(-j, j + 1.0)
    matrix = np.diag((b + c) * (j * (j + 1.0) - k**2) / 2 + a * k**2)
    columns = np.arange(k.size - 2)
    matrix[columns + 2, columns] = (b - c) / 4 * ladder_factor(j, k[columns], 2)
    return matrix


def asymmetric_top_labels(j: int) -> tuple[Array, Array]:
    """Return Ka and Kc of the 2J + 1 levels of an asymmetric top, in order of energy."""
    order = np.arange(2 * j + 1)
    return (order + 1) // 2, j - order // 2


def asymmetric_top_levels(j: int, a: float, b: float, c: float) -> tuple[Array, Array, Array]:
    """Return the 2J + 1 levels of a rigid asymmetric top, by diagonalising its Hamiltonian.

    Parameters
    ----------
    j : int
        The rotational quantum number J.
    a, b, c : float
        The rotational constants A >= B >= C, in Hz.

    Returns
    -------
    energy : ndarray
        The energies E/k above J = 0, in K, ascending.
    ka, kc : ndarray
        The quantum numbers Ka and Kc of each level.
    """
    matrix = asymmetric_top_matrix(j, a, b, c)
    # Even and odd K do not mix, and two half-size problems are four times quicker.
    energy = np.concatenate([np.linalg.eigvalsh(matrix[first::2, first::2]) for first in (0, 1)])
    return KELVIN_PER_HERTZ * np.sort(energy), *asymmetric_top_labels(j)


def asymmetry_parameter(a: float, b: float, c: float) -> float:
    """Return Ray's asymmetry parameter, kappa = (2B - A - C)/(A - C).

    Parameters
    ----------
    a, b, c : float
        The rotational constants A >= B >= C, in Hz.

    Returns
    -------
    float
        Kappa, from -1 for a prolate top to +1 for an oblate one.
    """
    return (2 * b - a - c) / (a - c)


def _ammonia_labels(highest_j: int) -> Iterator[tuple[int, int, bool]]:
    """Yield J and K of each level of NH3, and whether it is the upper one of its doublet."""
    for j in range(highest_j + 1):
        yield j, 0, j % 2 == 0
        for k in range(1, j + 1):
            yield j, k, False
            yield j, k, True


def ammonia_levels(
    highest_j: int, b: float, c: float, inversion: float = AMMONIA_INVERSION
) -> tuple[Array, Array, Array, Array, Array]:
    """Return the rotation-inversion levels of NH3.

    Each K > 0 has a lower 's' and an upper 'a' level. K = 0 has only 'a' for even J, and only 's' for odd J.

    Parameters
    ----------
    highest_j : int
        The highest J to include.
    b, c : float
        The rotational constants B and C, in Hz.
    inversion : float, optional
        The energy between the two levels of a doublet, in K.

    Returns
    -------
    energy : ndarray
        The energy E/k of each level above (0,0,a), in K.
    weight : ndarray
        Its statistical weight, g_J g_nuc.
    j, k : ndarray
        Its quantum numbers J and K.
    upper : ndarray of bool
        Whether it is an 'a' level.
    """
    j, k, upper = np.array(list(_ammonia_labels(highest_j))).T
    energy = symmetric_top_energy(j, k, b, c) + inversion * (upper - 1)
    weight = rotational_degeneracy(j) * three_nuclei_weight(0.5, k)
    return energy, weight, j, k, upper.astype(bool)
