"""Linear molecules with electron spin S (doublet and triplet Sigma) and at most one nuclear spin I.

    H = rotation + gamma N.S + 2 lambda ((S.n)^2 - S^2/3)
        + b_F I.S + c ((I.n)(S.n) - I.S/3) + eQq (3 (I.n)^2 - I^2)/(4I(2I - 1)) + C_I I.N

n is the molecule's axis. The basis is Hund's case (b): J = N + S and F = J + I. Constants are in Hz.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..jit import Array
from .constants import KELVIN_PER_HERTZ
from .levels import linear_energy
from .strengths import hyperfine_levels, wigner_6j

State = tuple[int, float]  # N and J
Reduced = Callable[[float, State, State], float]


class Radical(NamedTuple):
    """The sequences are series in N(N + 1)."""

    electron_spin: float
    rotation: Sequence[float]  # B, D, H
    spin_rotation: Sequence[float] = (0.0,)  # gamma
    spin_spin: Sequence[float] = (0.0,)  # lambda
    nuclear_spin: float = 0.0
    fermi_contact: float = 0.0  # b_F
    dipolar: float = 0.0  # c
    quadrupole: float = 0.0  # eQq
    nuclear_rotation: float = 0.0  # C_I


class Manifold(NamedTuple):
    """The levels of one F. Each is named after the basis state that it is mostly made of."""

    total: float  # F
    states: list[State]
    energy: Array  # K
    vectors: Array  # (state, level)


def _size(spin: float) -> float:
    """<j||j||j>."""
    return math.sqrt(spin * (spin + 1) * (2 * spin + 1))


def _recoupled(bra: tuple[float, float], ket: tuple[float, float], spectator: float) -> float:
    """What a vector's reduced element gains when its momentum is coupled to another. Each is (own, total)."""
    sign = (-1) ** round(bra[0] + spectator + ket[1] + 1)
    return sign * math.sqrt((2 * bra[1] + 1) * (2 * ket[1] + 1)) * wigner_6j(*bra, spectator, *ket[::-1], 1)


def _axis_in_n(bra: int, ket: int) -> float:
    """<N'||n||N>."""
    return (bra - ket) * math.sqrt(max(bra, ket)) if abs(bra - ket) == 1 else 0.0


def _axis(spin: float, bra: State, ket: State) -> float:
    """<N' S J'||n||N S J>, as the next two are of N and of S."""
    return _axis_in_n(bra[0], ket[0]) and _axis_in_n(bra[0], ket[0]) * _recoupled(bra, ket, spin)


def _rotation(spin: float, bra: State, ket: State) -> float:
    return _size(ket[0]) * _recoupled(bra, ket, spin) if bra[0] == ket[0] else 0.0


def _electron(spin: float, bra: State, ket: State) -> float:
    if bra[0] != ket[0]:
        return 0.0
    return (-1) ** round(bra[1] - ket[1]) * _size(spin) * _recoupled((spin, bra[1]), (spin, ket[1]), ket[0])


def _dot(bra: float, ket: float, spin: float, total: float) -> float:
    """What turns a vector's reduced element between two momenta into that of its product with a spin."""
    return (-1) ** round(ket + spin + total) * wigner_6j(total, spin, bra, 1, ket, spin) * _size(spin)


def manifold(radical: Radical, total: float) -> Manifold:
    s, i = radical.electron_spin, radical.nuclear_spin
    states = [(round(n), j) for (j,) in hyperfine_levels(total, [i]) for (n,) in hyperfine_levels(j, [s])]

    def with_nucleus(reduced: Reduced) -> Array:
        return np.array([[i and _dot(a[1], b[1], i, total) * reduced(s, a, b) for b in states] for a in states])

    n, j = np.array(states).T
    x, one = n * (n + 1), np.eye(len(states))
    s_n = np.array(
        [[a[1] == b[1] and _axis_in_n(a[0], b[0]) * _dot(a[0], b[0], s, a[1]) for b in states] for a in states]
    )
    i_n, i_s, series = with_nucleus(_axis), with_nucleus(_electron), np.polynomial.polynomial.polyval
    matrix = np.diag(series(x, radical.spin_rotation) * (j * (j + 1) - x - s * (s + 1)) / 2)
    matrix += 2 * series(np.add.outer(x, x) / 2, radical.spin_spin) * (s_n @ s_n - s * (s + 1) / 3 * one)
    matrix += (radical.fermi_contact - radical.dipolar / 3) * i_s + radical.dipolar * i_n @ s_n
    matrix += radical.nuclear_rotation * with_nucleus(_rotation)
    if i >= 1:
        matrix += radical.quadrupole * (3 * i_n @ i_n - i * (i + 1) * one) / (4 * i * (2 * i - 1))
    matrix = KELVIN_PER_HERTZ * matrix + np.diag(linear_energy(n, *radical.rotation))
    energy, vectors = np.zeros(n.size), np.zeros_like(matrix)
    for parity in (0, 1):
        own = np.flatnonzero(n % 2 == parity)
        own = own[np.argsort(np.diag(matrix)[own])]
        energy[own], vectors[np.ix_(own, own)] = np.linalg.eigh(matrix[np.ix_(own, own)])
    return Manifold(total, states, energy, vectors)


def manifold_strengths(radical: Radical, first: Manifold, second: Manifold) -> Array:
    """(level of the first, level of the second): g_F S, the same from either level."""
    s, i = radical.electron_spin, radical.nuclear_spin
    reduced = [
        [
            _axis(s, a, b) and _axis(s, a, b) * _recoupled((a[1], first.total), (b[1], second.total), i)
            for b in second.states
        ]
        for a in first.states
    ]
    return np.square(first.vectors.T @ np.array(reduced) @ second.vectors)
