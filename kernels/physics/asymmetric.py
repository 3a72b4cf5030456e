"""Asymmetric tops with centrifugal distortion, and their line strengths. Constants are in Hz.

The basis is K = -J..J along a, with b as x and c as y: Watson's representation I^r.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..jit import Array
from .constants import KELVIN_PER_HERTZ
from .levels import asymmetric_top_matrix, ladder_factor


class Watson(NamedTuple):
    """Terms that are left out are zero."""

    constants: Sequence[float]  # A, B, C
    reduction: str = "S"  # or "A"
    quartic: Sequence[float] = ()  # D_J, D_JK, D_K, d_1, d_2; or Delta_J, Delta_JK, Delta_K, delta_J, delta_K
    sextic: Sequence[float] = ()  # H_J, H_JK, H_KJ, H_K, h_1, h_2, h_3; or the Phi and phi in that order
    octic: Sequence[float] = ()  # L_J, L_JJK, L_JK, L_KKJ, L_K


class States(NamedTuple):
    """The 2J + 1 levels of one J, in order of Ka - Kc."""

    energy: Array  # K
    vectors: Array  # (K, level)


def watson_matrix(j: int, top: Watson) -> Array:
    """The Hamiltonian (K, K) in Hz, in the A or the S reduction of Watson (1977)."""
    d, h, octic = (np.pad(np.array(terms, float), (0, 7 - len(terms))) for terms in top[2:])
    x, k = j * (j + 1.0), np.arange(-j, j + 1.0)
    matrix = asymmetric_top_matrix(j, *top.constants)
    orders = (-d[:3], h[:4], octic[:5])
    stretch = sum(term * x ** (len(terms) - 1 - n) * k ** (2 * n) for terms in orders for n, term in enumerate(terms))
    # Far beyond the levels that it was fitted to, the series diverges, and would upset their order.
    matrix += np.diag(np.clip(stretch, -0.5 * np.diag(matrix), 0.5 * np.diag(matrix)))
    if top.reduction == "A":
        square, fourth = ((k[:-2] ** power + k[2:] ** power) / 2 for power in (2, 4))
        couplings = {2: -d[3] * x - d[4] * square + h[4] * x * x + h[5] * x * square + h[6] * fourth}
    else:
        couplings = {2: d[3] * x + h[4] * x * x, 4: d[4] + h[5] * x, 6: h[6]}
    for step, coupling in couplings.items():
        low = np.arange(k.size - step)
        matrix[low + step, low] += coupling * ladder_factor(j, k[low], step)
    return np.tril(matrix) + np.tril(matrix, -1).T


def watson_states(j: int, top: Watson) -> States:
    """Solved in Wang's four symmetry blocks, so that the two levels of a close K-doublet do not mix."""
    matrix, energy, vectors = watson_matrix(j, top), np.zeros(2 * j + 1), np.zeros((2 * j + 1, 2 * j + 1))
    for first, sign in ((0, 1), (1, -1), (1, 1), (2, -1)):
        ka = np.arange(first, j + 1, 2)
        basis = np.zeros((2 * j + 1, ka.size))
        basis[j + ka, np.arange(ka.size)] = 1
        basis[j - ka, np.arange(ka.size)] = sign
        basis /= np.linalg.norm(basis, axis=0)
        # Of a doublet, the even combination is the upper level.
        place = 2 * ka - (sign < 0)
        energy[place], mixing = np.linalg.eigh(basis.T @ matrix @ basis)
        vectors[:, place] = basis @ mixing
    return States(KELVIN_PER_HERTZ * energy, vectors)


def _coupling(j: int, step: int, q: int) -> Array:
    """The Clebsch-Gordan coefficients <J K 1 q | J + step, K + q> as a matrix (K + q, K), for a step of 0 or 1."""
    k = np.arange(-j, j + 1)
    if step and q:
        values = np.sqrt((j + q * k + 1) * (j + q * k + 2) / ((2 * j + 1) * (2 * j + 2)))
    elif step:
        values = np.sqrt((j - k + 1) * (j + k + 1) / ((2 * j + 1) * (j + 1)))
    else:
        values = (-q * np.sqrt((j - q * k) * (j + q * k + 1) / 2) if q else k) / np.sqrt(max(j * (j + 1), 1))
    return np.eye(2 * (j + step) + 1, 2 * j + 1, -step - q) * values


def axis_strengths(higher: States, lower: States) -> Array:
    """(axis a b c, level of the higher J, level of the lower J): g_J S, the same from either level.

    The two J are equal or differ by one. Over all lines of a level, each axis sums to its 2J + 1.
    """
    j, step = lower.energy.size // 2, (higher.energy.size - lower.energy.size) // 2
    down, along, up = (higher.vectors.T @ _coupling(j, step, q) @ lower.vectors for q in (-1, 0, 1))
    return (2 * j + 1) * np.array([along**2, (down - up) ** 2 / 2, (down + up) ** 2 / 2])
