"""Hyperfine shifts of rotational levels, from quadrupole and spin-rotation constants (Hz)."""

from collections.abc import Sequence

import numpy as np

from .constants import KELVIN_PER_HERTZ
from .levels import asymmetric_top_levels
from .strengths import Labels, hyperfine_levels, wigner_6j


def symmetric_top_coupling(eqq: float, j: int, k: int) -> float:
    """The eQq that gives a linear molecule this level's splitting: eQq (1 - 3K^2/(J(J+1)))."""
    return eqq * (1 - 3 * k * k / (j * (j + 1))) if j else 0.0


def asymmetric_top_coupling(tensor: Sequence[float], constants: Sequence[float], j: int, ka: int, kc: int) -> float:
    """The same for an asymmetric top: -2 sum(chi_gg <J_g^2>)/(J(J+1)), with <J_g^2> = dE/dB_g."""
    if j == 0:
        return 0.0
    above, below = (
        asymmetric_top_levels(j, *(np.array(constants) + sign * np.array(tensor)))[0][j + ka - kc] for sign in (1, -1)
    )
    return float(below - above) / KELVIN_PER_HERTZ / (j * (j + 1))


def _one_nucleus(j: int, spin: float, f: float, eqq: float, spin_rotation: float) -> float:
    """Casimir's quadrupole energy plus C I.J."""
    c = f * (f + 1) - spin * (spin + 1) - j * (j + 1)
    shift = spin_rotation * c / 2
    if j > 0 and spin >= 1:
        casimir = 0.75 * c * (c + 1) - spin * (spin + 1) * j * (j + 1)
        shift -= eqq * casimir / (2 * spin * (2 * spin - 1) * (2 * j - 1) * (2 * j + 3))
    return shift


def hyperfine_shifts(
    j: int, spins: Sequence[float], couplings: Sequence[float], spin_rotations: Sequence[float]
) -> dict[Labels, float]:
    """The shift of each hyperfine level of J, for one nucleus or two.

    The second nucleus is diagonal when it is coupled to J first; 6j symbols carry that to the basis
    (F1, F), where the sum is diagonalised.
    """
    first = (couplings[0], spin_rotations[0])
    labels = hyperfine_levels(j, spins)
    if len(spins) == 1:
        return {label: _one_nucleus(j, spins[0], label[0], *first) for label in labels}
    outer, second = spins
    shifts: dict[Labels, float] = {}
    for total in {label[1] for label in labels}:
        f1 = [label[0] for label in labels if label[1] == total]
        f2 = [label[0] for label in hyperfine_levels(j, (second, outer)) if label[1] == total]
        recoupling = np.array(
            [[np.sqrt((2 * a + 1) * (2 * b + 1)) * wigner_6j(outer, j, a, second, total, b) for b in f2] for a in f1]
        )
        weak = np.diag([_one_nucleus(j, second, b, couplings[1], spin_rotations[1]) for b in f2])
        matrix = np.diag([_one_nucleus(j, outer, a, *first) for a in f1]) + recoupling @ weak @ recoupling.T
        for index, energy in zip(np.argsort(np.diag(matrix)), np.linalg.eigvalsh(matrix), strict=True):
            shifts[f1[index], total] = float(energy)
    return shifts
