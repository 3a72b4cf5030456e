"""The energy levels of linear molecules and tops, and the partition functions that sum them."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.physics import degeneracy, levels
from ....kernels.physics.constants import KELVIN_PER_HERTZ
from ....kernels.physics.partition import HIGHEST_ENERGY, partition_table
from ...config.molecule import Molecule
from ..model import Levels

MHZ = 1e6

# These limit the work for a heavy molecule.
_HIGHEST_J: dict[str | None, int] = {"linear": 3000, "symmetric": 400, "asymmetric": 150}
_HIGHEST_AMMONIA_J = 40
# Levels above this energy, in K, are not summed.
_ENERGY_CUTOFF = 1.5 * HIGHEST_ENERGY
# Where distortion leaves less than this fraction of the rigid rotor's energy, its series has broken down.
_LEAST_FRACTION_OF_RIGID = 0.5
# The range of the computed lines, where `checked` does not give one.
_DEFAULT_HIGHEST_HZ = 400e9
_DEFAULT_HIGHEST_KELVIN = 200.0


class LevelList(NamedTuple):
    """Energy levels. Each array has shape (level,)."""

    energy: Array  # K
    weight: Array
    is_ortho: Array


def rotational_constants(molecule: Molecule) -> tuple[float, float, float]:
    """Return A, B and C in Hz, with 0 for one that is not given."""
    return (molecule.a or 0) * MHZ, (molecule.b or 0) * MHZ, (molecule.c or 0) * MHZ


def _top_constants(molecule: Molecule) -> tuple[float, float]:
    """Return B, and the constant about the axis, in Hz: C of an oblate top and A of a prolate one."""
    a, b, c = rotational_constants(molecule)
    # A linear molecule has only K = 0, so its axial constant does not matter.
    return b, c or a or b


def _three_terms(terms: tuple[float, ...]) -> list[float]:
    """Return distortion constants in Hz, from up to three in MHz."""
    padded = (*terms, 0.0, 0.0, 0.0)
    return [term * MHZ for term in padded[:3]]


def top_energy(molecule: Molecule, j: Array | int, k: Array | int) -> Array:
    """Return the energy in K of the level (J, K) of a symmetric top or linear molecule, with its distortion."""
    b, axial = _top_constants(molecule)
    return levels.symmetric_top_energy(j, k, b, axial, _three_terms(molecule.quartic), _three_terms(molecule.sextic))


def top_weight(molecule: Molecule, j: Array | int, k: Array | int) -> Array:
    """Return the statistical weight g_J g_K g_I of the level (J, K)."""
    spin = molecule.identical_spin
    nuclear_weight = 1 if spin is None else degeneracy.three_nuclei_weight(spin, k)
    return degeneracy.rotational_degeneracy(j) * degeneracy.k_degeneracy(k) * nuclear_weight


def highest_j(molecule: Molecule) -> int:
    """Return a J beyond which all levels lie above `HIGHEST_ENERGY`, or else the limit for this kind of rotor."""
    least_constant = min(constant for constant in rotational_constants(molecule) if constant)
    j = math.ceil(math.sqrt(HIGHEST_ENERGY / (KELVIN_PER_HERTZ * least_constant))) + 2
    return min(j, _HIGHEST_J[molecule.kind])


def top_levels(molecule: Molecule) -> LevelList:
    """Return the levels of a linear molecule or symmetric top."""
    all_js = np.arange(highest_j(molecule) + 1)
    # Distortion turns the energies over at some J, beyond which they mean nothing.
    is_rising = np.diff(top_energy(molecule, all_js, 0)) > 0
    j_count = 1 + int(np.cumprod(is_rising).sum())
    if molecule.kind == "symmetric":
        j, k = np.tril_indices(j_count)
    else:
        j = all_js[:j_count]
        k = np.zeros_like(j)

    energy = top_energy(molecule, j, k)
    rigid_energy = levels.symmetric_top_energy(j, k, *_top_constants(molecule))
    kept = (rigid_energy < _ENERGY_CUTOFF) & (energy >= _LEAST_FRACTION_OF_RIGID * rigid_energy)
    return LevelList(energy[kept], top_weight(molecule, j, k)[kept], is_ortho=k[kept] % 3 == 0)


def asymmetric_levels(molecule: Molecule, js: range) -> LevelList:
    """Return the levels of a rigid asymmetric top with these J, in order of J and then of energy.

    With inversion, the lower states of all levels come first, and then the upper ones.
    """
    blocks = [levels.asymmetric_top_levels(j, *rotational_constants(molecule)) for j in js]
    energy, ka, kc = map(np.concatenate, zip(*blocks, strict=True))
    j_of_level = np.concatenate([np.full(2 * j + 1, j) for j in js])
    is_odd = degeneracy.exchange_is_odd(ka, kc, molecule.axis)
    if molecule.inversion:
        energy = np.concatenate([energy, energy + molecule.inversion * MHZ * KELVIN_PER_HERTZ])
        is_odd = np.concatenate([is_odd, ~is_odd])
        j_of_level = np.concatenate([j_of_level, j_of_level])

    rotational_weight = degeneracy.rotational_degeneracy(j_of_level)
    spin = molecule.identical_spin
    if spin is None:
        return LevelList(energy, rotational_weight.astype(float), is_ortho=np.zeros(energy.size, bool))
    nuclear_weight = degeneracy.two_nuclei_weight(spin, is_odd)
    para_weight = (2 * spin + 1) * spin
    return LevelList(energy, rotational_weight * nuclear_weight, is_ortho=nuclear_weight > para_weight)


def inversion_levels(molecule: Molecule, *, metastable: bool) -> LevelList:
    """Return all levels of ammonia, or with `metastable` one level for each doublet with J = K, in order of J."""
    _, b, c = rotational_constants(molecule)
    energy, weight, j, k, is_upper = levels.ammonia_levels(_HIGHEST_AMMONIA_J, b, c)
    is_ortho = k % 3 == 0
    if not metastable:
        return LevelList(energy, weight, is_ortho)
    # (0,0) is only half of a doublet.
    weight = np.where(j == 0, weight / 2, weight)
    kept = (j == k) & is_upper
    return LevelList(energy[kept], weight[kept], is_ortho[kept])


def _is_member(level_list: LevelList, spin: str | None) -> Array:
    """Return which levels exist and belong to a spin species; None stands for both species."""
    exists = level_list.weight > 0
    if spin is None:
        return exists
    return exists & (level_list.is_ortho == (spin == "ortho"))


def partitions_by_spin(
    lowest: LevelList, all_levels: Callable[[], LevelList], *, has_spin_species: bool
) -> dict[str | None, Levels]:
    """Return the partition functions of all levels (key None) and of each spin species.

    `lowest` need only contain their ground states. `all_levels` is called when a table is first used.
    """

    def tabulate(spin: str | None) -> Array:
        level_list = all_levels()
        kept = _is_member(level_list, spin) & (level_list.energy < _ENERGY_CUTOFF)
        energy = level_list.energy[kept]
        return partition_table(energy - energy.min(), level_list.weight[kept])

    spins = (None, "ortho", "para") if has_spin_species else (None,)
    partitions = {}
    for spin in spins:
        energies = lowest.energy[_is_member(lowest, spin)]
        if energies.size:
            partitions[spin] = Levels(functools.partial(tabulate, spin), zero=float(energies.min()))
    return partitions


def computed_range(molecule: Molecule) -> tuple[float, float]:
    """Return the highest frequency in Hz, and the highest upper energy in K, of the lines that are computed."""
    if molecule.checked is None:
        return _DEFAULT_HIGHEST_HZ, _DEFAULT_HIGHEST_KELVIN
    gigahertz, kelvin, _ = molecule.checked
    return gigahertz * 1e9, kelvin
