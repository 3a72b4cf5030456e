"""The levels and lines of linear molecules with electron spin."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator

import numpy as np

from ....kernels.physics.constants import KELVIN_PER_HERTZ
from ....kernels.physics.degeneracy import rotational_degeneracy
from ....kernels.physics.open_shell import Manifold, Radical, manifold, manifold_strengths
from ....kernels.physics.partition import HIGHEST_ENERGY
from ....kernels.physics.radiative import einstein_a
from ...config.molecule import Molecule, Nucleus
from ..blends import LabelIndex, Rows, gather
from ..model import Transition
from .level_lists import MHZ, LevelList, computed_range, highest_j

# A component with less g_F S is left out.
_FEEBLE = 1e-4


def _radical(molecule: Molecule, nucleus: Nucleus | None) -> Radical:
    radical = Radical(
        electron_spin=molecule.electron_spin or 0.0,
        rotation=[MHZ * term for term in (molecule.b or 0.0, *(molecule.quartic[:1] or (0.0,)), *molecule.sextic[:1])],
        spin_rotation=[MHZ * term for term in (*molecule.gamma, 0.0)],
        spin_spin=[MHZ * term for term in (*molecule.spin_spin, 0.0)],
    )
    if nucleus is None:
        return radical
    return radical._replace(
        nuclear_spin=nucleus.spin,
        fermi_contact=MHZ * nucleus.fermi_contact,
        dipolar=MHZ * nucleus.dipolar,
        quadrupole=MHZ * nucleus.quadrupole,
        nuclear_rotation=MHZ * nucleus.spin_rotation,
    )


def _manifolds(molecule: Molecule, radical: Radical, hottest: float) -> Iterator[Manifold]:
    first = (radical.electron_spin + radical.nuclear_spin) % 1
    every = (manifold(radical, first + step) for step in range(highest_j(molecule, "linear")))
    return itertools.takewhile(lambda own: own.energy.min() < hottest, every)


def radical_levels(molecule: Molecule) -> LevelList:
    """From the lowest. Hyperfine structure only multiplies the weights."""
    found = list(_manifolds(molecule, _radical(molecule, None), HIGHEST_ENERGY))
    energy = np.concatenate([own.energy for own in found])
    weight = np.concatenate([np.full(own.energy.size, rotational_degeneracy(own.total)) for own in found])
    nuclear = np.prod([2 * nucleus.spin + 1 for nucleus in molecule.nuclei])
    return LevelList(energy - energy.min(), weight * nuclear, np.zeros(energy.size, bool))


@functools.cache
def _label(number: float) -> str:
    return f"{number:g}"


def radical_lines(molecule: Molecule) -> tuple[Transition, ...]:
    """A doublet's are named by N. A triplet's levels lie kelvins apart, so its lines are named by N and J."""
    radical, (highest, hottest) = _radical(molecule, next(iter(molecule.nuclei), None)), computed_range(molecule)
    found = list(_manifolds(molecule, radical, hottest + 1))
    zero, shared = min(own.energy.min() for own in found[:3]), 1 if radical.electron_spin < 1 else 2
    numbers, levels, index = [], [], LabelIndex()
    for first, second in itertools.product(found, repeat=2):
        if abs(first.total - second.total) > 1:
            continue
        for (row, column), strength in np.ndenumerate(manifold_strengths(radical, first, second)):
            energy, weight = first.energy[row] - zero, rotational_degeneracy(first.total)
            frequency = (first.energy[row] - second.energy[column]) / KELVIN_PER_HERTZ
            if strength > _FEEBLE and 0 < frequency < 1.02 * highest and energy < hottest + 1:
                numbers.append((frequency, einstein_a(frequency, strength / weight, molecule.dipole), energy, weight))
                ends = [(*own.states[at], own.total) for own, at in ((first, row), (second, column))]
                names = [tuple(map(_label, end[: 3 if radical.nuclear_spin else 2])) for end in ends]
                levels.append([index[name[:size]] for size in (3, shared) for name in names])
    if not numbers:
        return ()
    frequency, a_ul, energy, weight = np.array(numbers).T
    lines = gather(Rows(frequency, a_ul, energy, weight, *np.hsplit(np.array(levels), 2)), list(index))
    return tuple(
        dataclasses.replace(line, frequency=molecule.centres.get(line.name, 0) * MHZ or line.frequency)
        for line in lines
        if line.frequency < highest and line.upper_energy < hottest
    )
