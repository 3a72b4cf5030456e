"""The levels that a partition function sums."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.physics import degeneracy, levels
from ....kernels.physics.constants import KELVIN_PER_HERTZ
from ....kernels.physics.partition import HIGHEST_ENERGY, partition_table
from ...config.molecule import Molecule
from ..model import Levels

MHZ = 1e6
_HIGHEST_J = {"linear": 3000, "symmetric": 400, "asymmetric": 150}


class LevelList(NamedTuple):
    energy: Array
    weight: Array
    ortho: Array


def rotational_constants(molecule: Molecule) -> tuple[float, float, float]:
    return (molecule.a or 0) * MHZ, (molecule.b or 0) * MHZ, (molecule.c or 0) * MHZ


def top_energy(molecule: Molecule, j: Array | int, k: Array | int) -> Array:
    a, b, c = rotational_constants(molecule)
    quartic, sextic = (np.array([*terms, 0, 0, 0][:3]) * MHZ for terms in (molecule.quartic, molecule.sextic))
    return levels.symmetric_top_energy(j, k, b, c or a or b, list(quartic), list(sextic))


def top_weight(molecule: Molecule, j: Array | int, k: Array | int) -> Array:
    spin = molecule.identical_spin
    nuclear = 1 if spin is None else degeneracy.three_nuclei_weight(spin, k)
    return degeneracy.rotational_degeneracy(j) * degeneracy.k_degeneracy(k) * nuclear


def highest_j(molecule: Molecule, kind: str) -> int:
    least = min(value for value in rotational_constants(molecule) if value)
    return min(math.ceil(math.sqrt(HIGHEST_ENERGY / (KELVIN_PER_HERTZ * least))) + 2, _HIGHEST_J[kind])


def top_levels(molecule: Molecule, kind: str) -> LevelList:
    j = np.arange(highest_j(molecule, kind) + 1)
    # Distortion turns the energies over at some J, beyond which they mean nothing.
    j = j[: 1 + np.cumprod(np.diff(top_energy(molecule, j, 0)) > 0).sum()]
    j, k = np.tril_indices(j.size) if kind == "symmetric" else (j, 0 * j)
    energy = top_energy(molecule, j, k)
    a, b, c = rotational_constants(molecule)
    rigid = levels.symmetric_top_energy(j, k, b, c or a or b)
    kept = (rigid < 1.5 * HIGHEST_ENERGY) & (energy >= 0.5 * rigid)
    return LevelList(energy[kept], top_weight(molecule, j, k)[kept], k[kept] % 3 == 0)


def asymmetric_levels(molecule: Molecule, js: range) -> LevelList:
    """In order of J and energy; with inversion, the lower states of all levels come first."""
    blocks = [(*levels.asymmetric_top_levels(j, *rotational_constants(molecule)), np.full(2 * j + 1, j)) for j in js]
    energy, ka, kc, j = map(np.concatenate, zip(*blocks, strict=True))
    odd = degeneracy.exchange_is_odd(ka, kc, molecule.axis)
    if molecule.inversion:
        energy = np.concatenate([energy, energy + molecule.inversion * MHZ * KELVIN_PER_HERTZ])
        odd, j = np.concatenate([odd, ~odd]), np.concatenate([j, j])
    if (spin := molecule.identical_spin) is None:
        return LevelList(energy, degeneracy.rotational_degeneracy(j) * 1.0, np.zeros(j.size, bool))
    nuclear = degeneracy.two_nuclei_weight(spin, odd)
    return LevelList(energy, degeneracy.rotational_degeneracy(j) * nuclear, nuclear > (2 * spin + 1) * spin)


def inversion_levels(molecule: Molecule, *, metastable: bool) -> LevelList:
    _, b, c = rotational_constants(molecule)
    energy, weight, j, k, upper = levels.ammonia_levels(40, b, c)
    # A metastable doublet counts as one level; (0,0) has only half of one.
    kept = (j == k) & upper if metastable else np.ones(j.size, bool)
    weight = np.where(metastable & (j == 0), weight / 2, weight)
    return LevelList(energy[kept], weight[kept], k[kept] % 3 == 0)


def by_spin(lowest: LevelList, whole: functools.partial[LevelList], *, split: bool) -> dict[str | None, Levels]:
    """The partition functions of all levels and of each spin species. `lowest` need only hold their ground states."""

    def member(found: LevelList, spin: str | None) -> Array:
        return (found.weight > 0) & (True if spin is None else found.ortho == (spin == "ortho"))

    def tabulate(spin: str | None) -> Array:
        found = whole()
        kept = member(found, spin) & (found.energy < 1.5 * HIGHEST_ENERGY)
        return partition_table(found.energy[kept] - found.energy[kept].min(), found.weight[kept])

    return {
        spin: Levels(functools.partial(tabulate, spin), float(lowest.energy[member(lowest, spin)].min()))
        for spin in ((None, "ortho", "para") if split else (None,))
        if member(lowest, spin).any()
    }


def computed_range(molecule: Molecule) -> tuple[float, float]:
    """The highest frequency, Hz, and upper energy, K, of the lines that are worked out."""
    gigahertz, kelvin, _ = molecule.checked or (400.0, 200.0, 0.0)
    return gigahertz * 1e9, kelvin
