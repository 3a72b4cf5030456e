"""Asymmetric tops with centrifugal distortion, and their line strengths. Constants are in Hz.

The basis is K = -J..J along a, with b as x and c as y: Watson's representation I^r.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..jit import Array
from .constants import KELVIN_PER_HERTZ
from .levels import asymmetric_top_matrix, ladder_factor


class Watson(NamedTuple):
    """The constants of Watson's Hamiltonian, in Hz. Terms that are left out are zero."""

    constants: Sequence[float]  # A, B, C
    reduction: str = "S"  # or "A"
    quartic: Sequence[float] = ()  # D_J, D_JK, D_K, d_1, d_2; or Delta_J, Delta_JK, Delta_K, delta_J, delta_K
    sextic: Sequence[float] = ()  # H_J, H_JK, H_KJ, H_K, h_1, h_2, h_3; or the Phi and phi in that order
    octic: Sequence[float] = ()  # L_J, L_JJK, L_JK, L_KKJ, L_K


class States(NamedTuple):
    """The 2J + 1 levels of one J, in order of Ka - Kc."""

    energy: Array  # K
    vectors: Array  # (K, level)


def _padded(terms: Sequence[float], length: int) -> Array:
    return np.pad(np.array(terms, float), (0, max(length - len(terms), 0)))


def _diagonal_distortion(x: float, k: Array, top: Watson) -> Array:
    """Return the centrifugal terms that are diagonal in K, in Hz, for x = J(J + 1)."""
    orders = (-_padded(top.quartic, 3)[:3], _padded(top.sextic, 4)[:4], _padded(top.octic, 5))
    distortion = np.zeros(k.size)
    for terms in orders:
        for n, term in enumerate(terms):
            distortion += term * x ** (len(terms) - 1 - n) * k ** (2 * n)
    return distortion


def _off_diagonal_distortion(x: float, k: Array, top: Watson) -> dict[int, Any]:
    """Return the centrifugal terms that couple K to K + step, by step, in Hz and without their ladder factors."""
    d = _padded(top.quartic, 5)
    h = _padded(top.sextic, 7)
    if top.reduction == "A":
        mean_square = (k[:-2] ** 2 + k[2:] ** 2) / 2
        mean_fourth = (k[:-2] ** 4 + k[2:] ** 4) / 2
        return {2: -d[3] * x - d[4] * mean_square + h[4] * x * x + h[5] * x * mean_square + h[6] * mean_fourth}
    return {2: d[3] * x + h[4] * x * x, 4: d[4] + h[5] * x, 6: h[6]}


def watson_matrix(j: int, top: Watson) -> Array:
    """Return the Hamiltonian (K, K) in Hz, in the A or the S reduction of Watson (1977)."""
    x = j * (j + 1.0)
    k = np.arange(-j, j + 1.0)
    matrix = asymmetric_top_matrix(j, *top.constants)
    # Far beyond the levels that it was fitted to, the series diverges, and would upset their order.
    limit = 0.5 * np.diag(matrix)
    matrix += np.diag(np.clip(_diagonal_distortion(x, k, top), -limit, limit))
    for step, coupling in _off_diagonal_distortion(x, k, top).items():
        columns = np.arange(k.size - step)
        matrix[columns + step, columns] += coupling * ladder_factor(j, k[columns], step)
    return np.tril(matrix) + np.tril(matrix, -1).T


def watson_states(j: int, top: Watson) -> States:
    """Return the levels of one J.

    They are solved in Wang's four symmetry blocks, so that the two levels of a close K-doublet do not mix.
    """
    matrix = watson_matrix(j, top)
    energy = np.zeros(2 * j + 1)
    vectors = np.zeros((2 * j + 1, 2 * j + 1))
    for lowest_ka, sign in ((0, 1), (1, -1), (1, 1), (2, -1)):
        ka = np.arange(lowest_ka, j + 1, 2)
        basis = np.zeros((2 * j + 1, ka.size))
        basis[j + ka, np.arange(ka.size)] = 1
        basis[j - ka, np.arange(ka.size)] = sign
        basis /= np.linalg.norm(basis, axis=0)
        # Of a doublet, the even combination is the upper level.
        levels = 2 * ka if sign > 0 else 2 * ka - 1
        energy[levels], mixing = np.linalg.eigh(basis.T @ matrix @ basis)
        vectors[:, levels] = basis @ mixing
    return States(KELVIN_PER_HERTZ * energy, vectors)


def _clebsch_gordan(j: int, step: int, q: int) -> Array:
    """Return the coefficients <J K 1 q | J + step, K + q> as a matrix (K + q, K), for a step of 0 or 1."""
    k = np.arange(-j, j + 1)
    if step and q:
        values = np.sqrt((j + q * k + 1) * (j + q * k + 2) / ((2 * j + 1) * (2 * j + 2)))
    elif step:
        values = np.sqrt((j - k + 1) * (j + k + 1) / ((2 * j + 1) * (j + 1)))
    elif q:
        values = -q * np.sqrt((j - q * k) * (j + q * k + 1) / 2) / np.sqrt(max(j * (j + 1), 1))
    else:
        values = k / np.sqrt(max(j * (j + 1), 1))
    return np.eye(2 * (j + step) + 1, 2 * j + 1, -step - q) * values


def axis_strengths(higher: States, lower: States) -> Array:
    """Return g_J S, which is the same from either level, as (axis a b c, level of the higher J, level of the lower J).

    The two J are equal or differ by one. Over all lines of a level, each axis sums to its 2J + 1.
    """
    j = lower.energy.size // 2
    step = (higher.energy.size - lower.energy.size) // 2
    down, along, up = (higher.vectors.T @ _clebsch_gordan(j, step, q) @ lower.vectors for q in (-1, 0, 1))
    return (2 * j + 1) * np.array([along**2, (down - up) ** 2 / 2, (down + up) ** 2 / 2])
