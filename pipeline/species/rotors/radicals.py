"""The levels and lines of linear molecules with electron spin."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ....kernels.physics.constants import KELVIN_PER_HERTZ
from ....kernels.physics.degeneracy import rotational_degeneracy
from ....kernels.physics.open_shell import Manifold, Radical, manifold, manifold_strengths
from ....kernels.physics.partition import HIGHEST_ENERGY
from ....kernels.physics.radiative import einstein_a
from ...config.molecule import Molecule, Nucleus
from ..blends import LabelIndex, Labels, Rows, gather
from ..model import Transition
from .level_lists import MHZ, LevelList, computed_range, highest_j
from .tops import measured_frequency

# A component with less g_F S is left out.
_LEAST_STRENGTH = 1e-4
# Components are computed this far beyond the range of the lines, so that a line at its edge has them all.
_ENERGY_MARGIN_KELVIN = 1
_FREQUENCY_MARGIN = 1.02


class _Component(NamedTuple):
    frequency: float  # Hz
    einstein_a: float  # 1/s
    upper_energy: float  # K
    upper_weight: float
    upper: Labels
    lower: Labels


def _radical(molecule: Molecule, nucleus: Nucleus | None) -> Radical:
    """Return the constants of the Hamiltonian in Hz, with the hyperfine terms of `nucleus`."""
    distortion = molecule.quartic[0] if molecule.quartic else 0.0
    rotation = (molecule.b or 0.0, distortion, *molecule.sextic[:1])
    radical = Radical(
        electron_spin=molecule.electron_spin or 0.0,
        rotation=[MHZ * term for term in rotation],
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


def _manifolds(molecule: Molecule, radical: Radical, highest_energy: float) -> list[Manifold]:
    """Return the levels of each total angular momentum F, for as long as any lies below an energy in K."""
    lowest_f = (radical.electron_spin + radical.nuclear_spin) % 1
    manifolds = (manifold(radical, lowest_f + step) for step in range(highest_j(molecule)))
    return list(itertools.takewhile(lambda levels: levels.energy.min() < highest_energy, manifolds))


def radical_levels(molecule: Molecule) -> LevelList:
    """Return the fine-structure levels, with energies from the lowest. Nuclear spins only multiply the weights."""
    manifolds = _manifolds(molecule, _radical(molecule, None), HIGHEST_ENERGY)
    energy = np.concatenate([levels.energy for levels in manifolds])
    weight = np.concatenate([np.full(levels.energy.size, rotational_degeneracy(levels.total)) for levels in manifolds])
    nuclear_weight = np.prod([2 * nucleus.spin + 1 for nucleus in molecule.nuclei])
    return LevelList(energy - energy.min(), weight * nuclear_weight, is_ortho=np.zeros(energy.size, bool))


@functools.cache
def _format_number(number: float) -> str:
    return f"{number:g}"


def _level_labels(radical: Radical, levels: Manifold, index: int) -> Labels:
    """Return (N, J, F) of a level, or (N, J) where there is no nuclear spin."""
    labels = tuple(map(_format_number, (*levels.states[index], levels.total)))
    return labels if radical.nuclear_spin else labels[:2]


def _components(molecule: Molecule, radical: Radical) -> Iterator[_Component]:
    """Yield the allowed electric-dipole components, up to a little beyond the molecule's range."""
    highest_frequency, highest_energy = computed_range(molecule)
    highest_frequency *= _FREQUENCY_MARGIN
    highest_energy += _ENERGY_MARGIN_KELVIN
    manifolds = _manifolds(molecule, radical, highest_energy)
    ground_energy = min(levels.energy.min() for levels in manifolds[:3])

    for upper, lower in itertools.product(manifolds, repeat=2):
        if abs(upper.total - lower.total) > 1:
            continue
        weight = rotational_degeneracy(upper.total)
        for (upper_index, lower_index), strength in np.ndenumerate(manifold_strengths(radical, upper, lower)):
            energy = upper.energy[upper_index] - ground_energy
            frequency = (upper.energy[upper_index] - lower.energy[lower_index]) / KELVIN_PER_HERTZ
            if strength > _LEAST_STRENGTH and 0 < frequency < highest_frequency and energy < highest_energy:
                yield _Component(
                    frequency=frequency,
                    einstein_a=einstein_a(frequency, strength / weight, molecule.dipole),
                    upper_energy=energy,
                    upper_weight=weight,
                    upper=_level_labels(radical, upper, upper_index),
                    lower=_level_labels(radical, lower, lower_index),
                )


def _gather_components(components: list[_Component], shared_count: int) -> tuple[Transition, ...]:
    """Return the lines that components form. Those of one line share their first `shared_count` quantum numbers."""
    index = LabelIndex()
    levels = []
    families = []
    for component in components:
        levels.append((index[component.upper], index[component.lower]))
        families.append((index[component.upper[:shared_count]], index[component.lower[:shared_count]]))
    frequency, a_ul, energy, weight = np.array([component[:4] for component in components]).T
    return gather(Rows(frequency, a_ul, energy, weight, np.array(levels), np.array(families)), list(index))


def radical_lines(molecule: Molecule) -> tuple[Transition, ...]:
    """Return the lines within the molecule's range.

    A doublet's lines are named by N. A triplet's levels lie kelvins apart, so its lines are named by N and J.
    """
    radical = _radical(molecule, molecule.nuclei[0] if molecule.nuclei else None)
    components = list(_components(molecule, radical))
    if not components:
        return ()
    is_doublet = radical.electron_spin < 1
    highest_frequency, highest_energy = computed_range(molecule)
    lines = []
    for line in _gather_components(components, shared_count=1 if is_doublet else 2):
        if line.frequency < highest_frequency and line.upper_energy < highest_energy:
            frequency = measured_frequency(molecule.centres, line.name, line.frequency)
            lines.append(dataclasses.replace(line, frequency=frequency))
    return tuple(lines)
