"""Linear molecules with electron spin S (doublet and triplet Sigma) and at most one nuclear spin I.

    H = rotation + gamma N.S + 2 lambda ((S.n)^2 - S^2/3)
        + b_F I.S + c ((I.n)(S.n) - I.S/3) + eQq (3 (I.n)^2 - I^2)/(4I(2I - 1)) + C_I I.N

n is the molecule's axis. The basis is Hund's case (b): J = N + S and F = J + I. Constants are in Hz.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from ..jit import Array
from .constants import KELVIN_PER_HERTZ
from .levels import linear_energy
from .strengths import hyperfine_levels, wigner_6j


class State(NamedTuple):
    """A basis state."""

    n: int  # N
    j: float  # J


# The reduced matrix element of a vector, from the electron spin, a bra and a ket.
ReducedElement = Callable[[float, State, State], float]


class Radical(NamedTuple):
    """The spins of a molecule, and its constants in Hz. The sequences are power series in N(N + 1)."""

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


def _reduced_momentum(j: float) -> float:
    """Return the reduced matrix element <j||j||j>."""
    return math.sqrt(j * (j + 1) * (2 * j + 1))


def _recoupling(bra: tuple[float, float], ket: tuple[float, float], spectator: float) -> float:
    """Return the factor that a vector's reduced element gains when its momentum is coupled to a spectator.

    The bra and the ket are each the momentum on which the vector acts, and its sum with the spectator.
    """
    bra_part, bra_sum = bra
    ket_part, ket_sum = ket
    sign = (-1) ** round(bra_part + spectator + ket_sum + 1)
    symbol = wigner_6j(bra_part, bra_sum, spectator, ket_sum, ket_part, 1)
    return sign * math.sqrt((2 * bra_sum + 1) * (2 * ket_sum + 1)) * symbol


def _axis_without_spin(bra_n: int, ket_n: int) -> float:
    """Return <N'||n||N>."""
    if abs(bra_n - ket_n) != 1:
        return 0.0
    return (bra_n - ket_n) * math.sqrt(max(bra_n, ket_n))


def _reduced_axis(spin: float, bra: State, ket: State) -> float:
    """Return <N' S J'||n||N S J>."""
    if abs(bra.n - ket.n) != 1:
        return 0.0
    return _axis_without_spin(bra.n, ket.n) * _recoupling(bra, ket, spin)


def _reduced_rotation(spin: float, bra: State, ket: State) -> float:
    """Return <N' S J'||N||N S J>."""
    if bra.n != ket.n:
        return 0.0
    return _reduced_momentum(ket.n) * _recoupling(bra, ket, spin)


def _reduced_electron_spin(spin: float, bra: State, ket: State) -> float:
    """Return <N' S J'||S||N S J>."""
    if bra.n != ket.n:
        return 0.0
    sign = (-1) ** round(bra.j - ket.j)
    return sign * _reduced_momentum(spin) * _recoupling((spin, bra.j), (spin, ket.j), ket.n)


def _scalar_product_factor(bra: float, ket: float, spin: float, total: float) -> float:
    """Return the factor that turns a vector's reduced element into the element of its scalar product with a spin.

    bra and ket are the momenta on which the vector acts, and total is their sum with the spin.
    """
    sign = (-1) ** round(ket + spin + total)
    return sign * wigner_6j(total, spin, bra, 1, ket, spin) * _reduced_momentum(spin)


def _matrix(element: Callable[[State, State], float], bras: list[State], kets: list[State]) -> Array:
    return np.array([[element(bra, ket) for ket in kets] for bra in bras])


def _hamiltonian(radical: Radical, total: float, states: list[State]) -> Array:
    """Return the Hamiltonian (state, state) in K, among the basis states of F = `total`."""
    s = radical.electron_spin
    i = radical.nuclear_spin

    def electron_spin_along_axis(bra: State, ket: State) -> float:
        if bra.j != ket.j:
            return 0.0
        return _axis_without_spin(bra.n, ket.n) * _scalar_product_factor(bra.n, ket.n, s, bra.j)

    def dot_nuclear_spin(reduced: ReducedElement) -> Array:
        def element(bra: State, ket: State) -> float:
            return _scalar_product_factor(bra.j, ket.j, i, total) * reduced(s, bra, ket) if i else 0.0

        return _matrix(element, states, states)

    n, j = np.array(states).T
    x = n * (n + 1)
    identity = np.eye(len(states))
    s_dot_axis = _matrix(electron_spin_along_axis, states, states)
    i_dot_axis = dot_nuclear_spin(_reduced_axis)
    i_dot_s = dot_nuclear_spin(_reduced_electron_spin)
    spin_rotation = polyval(x, radical.spin_rotation)
    spin_spin = polyval(np.add.outer(x, x) / 2, radical.spin_spin)

    matrix = np.diag(spin_rotation * (j * (j + 1) - x - s * (s + 1)) / 2)
    matrix += 2 * spin_spin * (s_dot_axis @ s_dot_axis - s * (s + 1) / 3 * identity)
    matrix += (radical.fermi_contact - radical.dipolar / 3) * i_dot_s + radical.dipolar * i_dot_axis @ s_dot_axis
    matrix += radical.nuclear_rotation * dot_nuclear_spin(_reduced_rotation)
    if i >= 1:
        matrix += radical.quadrupole * (3 * i_dot_axis @ i_dot_axis - i * (i + 1) * identity) / (4 * i * (2 * i - 1))
    return KELVIN_PER_HERTZ * matrix + np.diag(linear_energy(n, *radical.rotation))


def manifold(radical: Radical, total: float) -> Manifold:
    """Return the levels with F = `total`, by diagonalising the Hamiltonian for each parity."""
    states = [
        State(round(n), j)
        for (j,) in hyperfine_levels(total, [radical.nuclear_spin])
        for (n,) in hyperfine_levels(j, [radical.electron_spin])
    ]
    matrix = _hamiltonian(radical, total, states)
    energy = np.zeros(len(states))
    vectors = np.zeros_like(matrix)
    for parity in (0, 1):
        members = np.flatnonzero([state.n % 2 == parity for state in states])
        # The levels take their names from the basis states, in order of energy.
        members = members[np.argsort(np.diag(matrix)[members])]
        block = np.ix_(members, members)
        energy[members], vectors[block] = np.linalg.eigh(matrix[block])
    return Manifold(total, states, energy, vectors)


def manifold_strengths(radical: Radical, first: Manifold, second: Manifold) -> Array:
    """Return g_F S, which is the same from either level, as (level of the first, level of the second)."""

    def reduced_dipole(bra: State, ket: State) -> float:
        axis = _reduced_axis(radical.electron_spin, bra, ket)
        if axis == 0:
            return 0.0
        return axis * _recoupling((bra.j, first.total), (ket.j, second.total), radical.nuclear_spin)

    return np.square(first.vectors.T @ _matrix(reduced_dipole, first.states, second.states) @ second.vectors)
