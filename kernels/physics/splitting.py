"""Hyperfine shifts of rotational levels, from quadrupole and spin-rotation constants (Hz)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .constants import KELVIN_PER_HERTZ
from .levels import asymmetric_top_levels
from .strengths import Labels, hyperfine_levels, wigner_6j


class _Nucleus(NamedTuple):
    spin: float
    quadrupole: float  # eQq, as for a linear molecule
    spin_rotation: float  # C


def symmetric_top_coupling(eqq: float, j: int, k: int) -> float:
    """Return the eQq that splits a linear molecule as this level of a symmetric top: eQq (1 - 3K^2/(J(J+1)))."""
    if j == 0:
        return 0.0
    return eqq * (1 - 3 * k * k / (j * (j + 1)))


def asymmetric_top_coupling(tensor: Sequence[float], constants: Sequence[float], j: int, ka: int, kc: int) -> float:
    """Return the eQq that splits a linear molecule as this level of an asymmetric top.

    It is -2 sum(chi_gg <J_g^2>)/(J(J+1)), where <J_g^2> = dE/dB_g is taken as a central difference.
    tensor: chi_aa, chi_bb and chi_cc. constants: A, B and C.
    """
    if j == 0:
        return 0.0
    level = j + ka - kc
    above = asymmetric_top_levels(j, *np.add(constants, tensor))[0][level]
    below = asymmetric_top_levels(j, *np.subtract(constants, tensor))[0][level]
    return float(below - above) / KELVIN_PER_HERTZ / (j * (j + 1))


def _shift(j: int, nucleus: _Nucleus, f: float) -> float:
    """Return the shift of the level F = J + I by one nucleus: Casimir's quadrupole energy plus C I.J."""
    spin = nucleus.spin
    twice_i_dot_j = f * (f + 1) - spin * (spin + 1) - j * (j + 1)
    shift = nucleus.spin_rotation * twice_i_dot_j / 2
    if j > 0 and spin >= 1:
        casimir = 0.75 * twice_i_dot_j * (twice_i_dot_j + 1) - spin * (spin + 1) * j * (j + 1)
        shift -= nucleus.quadrupole * casimir / (2 * spin * (2 * spin - 1) * (2 * j - 1) * (2 * j + 3))
    return shift


def _shifts_by_two_nuclei(j: int, first: _Nucleus, second: _Nucleus, total: float) -> dict[Labels, float]:
    """Return the shifts of the levels (F1, F) with F = `total`.

    The first nucleus is diagonal in F1 = J + I1, and the second in F2 = J + I2. 6j symbols carry the second to the
    basis of the first, where their sum is diagonalised.
    """
    f1_values = [f1 for f1, f in hyperfine_levels(j, (first.spin, second.spin)) if f == total]
    f2_values = [f2 for f2, f in hyperfine_levels(j, (second.spin, first.spin)) if f == total]

    def overlap(f1: float, f2: float) -> float:
        return np.sqrt((2 * f1 + 1) * (2 * f2 + 1)) * wigner_6j(first.spin, j, f1, second.spin, total, f2)

    recoupling = np.array([[overlap(f1, f2) for f2 in f2_values] for f1 in f1_values])
    by_first = np.diag([_shift(j, first, f1) for f1 in f1_values])
    by_second = np.diag([_shift(j, second, f2) for f2 in f2_values])
    hamiltonian = by_first + recoupling @ by_second @ recoupling.T
    # The levels take their labels from the basis states, in order of energy.
    order = np.argsort(np.diag(hamiltonian))
    energies = np.linalg.eigvalsh(hamiltonian)
    return {(f1_values[index], total): float(energy) for index, energy in zip(order, energies, strict=True)}


def hyperfine_shifts(
    j: int, spins: Sequence[float], couplings: Sequence[float], spin_rotations: Sequence[float]
) -> dict[Labels, float]:
    """Return the shift in Hz of each hyperfine level of J, for one nucleus or two.

    Each sequence has a value for each nucleus: its spin, its eQq and its C.
    """
    nuclei = [_Nucleus(spin, couplings[i], spin_rotations[i]) for i, spin in enumerate(spins)]
    labels = hyperfine_levels(j, spins)
    if len(nuclei) == 1:
        return {label: _shift(j, nuclei[0], label[0]) for label in labels}
    first, second = nuclei
    shifts: dict[Labels, float] = {}
    for total in {label[1] for label in labels}:
        shifts |= _shifts_by_two_nuclei(j, first, second, total)
    return shifts
