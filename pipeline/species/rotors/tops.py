"""The lines of linear molecules and of tops, and the splitting that their nuclei give them."""

import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.physics import asymmetric, levels, splitting
from ....kernels.physics.constants import KELVIN_PER_HERTZ
from ....kernels.physics.radiative import einstein_a
from ....kernels.physics.strengths import hyperfine_strengths, line_strength
from ...config.molecule import Molecule, Nucleus
from ..model import Splitting, Transition
from ..names import level_name
from .level_lists import MHZ, asymmetric_levels, computed_range, highest_j, rotational_constants, top_energy, top_weight

# (J,) of a linear molecule, (J, K) of a symmetric top, or (J, Ka, Kc) of an asymmetric one.
QuantumNumbers = tuple[int, ...]

# The lines of linear molecules and symmetric tops are listed up to these limits.
_HIGHEST_LISTED_HZ = 2e12
_HIGHEST_LISTED_J = 100
_HIGHEST_LISTED_K = 12
# Hyperfine structure is computed up to this J.
_HIGHEST_SPLIT_J = 20
# A line of an asymmetric top is left out if its g_J S mu^2 is less than this fraction of the largest mu^2,
_LEAST_STRENGTH = 1e-3
# or if its frequency is less than this.
_LOWEST_LISTED_HZ = 1e8


class _AsymmetricLevel(NamedTuple):
    numbers: QuantumNumbers
    energy: float  # K
    weight: float
    spin: str | None


def measured_frequency(measured_mhz: Mapping[str, float], name: str, computed: float) -> float:
    """Return a line's frequency in Hz: the one in a table of measurements if there is one, and else `computed`."""
    return measured_mhz.get(name, 0) * MHZ or computed


def _quadrupole_coupling(molecule: Molecule, nucleus: Nucleus, level: QuantumNumbers) -> float:
    """Return the effective quadrupole coupling of a nucleus in a rotational level, in Hz."""
    if len(level) == 3:
        tensor = [chi * MHZ for chi in nucleus.tensor]
        return splitting.asymmetric_top_coupling(tensor, rotational_constants(molecule), *level)
    k = level[1] if len(level) > 1 else 0
    return splitting.symmetric_top_coupling(nucleus.quadrupole * MHZ, level[0], k)


def computed_components(
    molecule: Molecule, centre: float, upper: QuantumNumbers, lower: QuantumNumbers
) -> tuple[Array, Array]:
    """Return the frequencies in Hz and the strengths of the hyperfine components of a line at `centre`, in Hz."""
    spins = [nucleus.spin for nucleus in molecule.nuclei]
    spin_rotation = [nucleus.spin_rotation * MHZ for nucleus in molecule.nuclei]

    def shifts(level: QuantumNumbers) -> dict[tuple[float, ...], float]:
        couplings = [_quadrupole_coupling(molecule, nucleus, level) for nucleus in molecule.nuclei]
        return splitting.hyperfine_shifts(level[0], spins, couplings, spin_rotation)

    upper_shifts = shifts(upper)
    lower_shifts = shifts(lower)
    strengths = hyperfine_strengths(upper[0], lower[0], spins)
    frequencies = [centre + upper_shifts[upper_fs] - lower_shifts[lower_fs] for upper_fs, lower_fs in strengths]
    return np.array(frequencies), np.array(list(strengths.values()))


def _splitting(molecule: Molecule, centre: float, upper: QuantumNumbers, lower: QuantumNumbers) -> Splitting | None:
    if not molecule.nuclei or max(upper[0], lower[0]) > _HIGHEST_SPLIT_J:
        return None
    return functools.partial(computed_components, molecule, centre, upper, lower)


def _labels(level: QuantumNumbers) -> tuple[str, ...]:
    return tuple(map(str, level))


def _line_name(upper: QuantumNumbers, lower: QuantumNumbers) -> str:
    return f"{level_name(_labels(upper))}-{level_name(_labels(lower))}"


def _top_line(molecule: Molecule, j: int, k: int) -> Transition | None:
    """Return the line from (J, K) to (J - 1, K), or None if it is out of range."""
    energy = float(top_energy(molecule, j, k))
    centre = (energy - float(top_energy(molecule, j - 1, k))) / KELVIN_PER_HERTZ
    # A rigid rotor has it at 2 B J. Far below that, the series for the distortion has broken down.
    _, b, _ = rotational_constants(molecule)
    if not 1.5 * j * b < centre < _HIGHEST_LISTED_HZ:
        return None
    k_label = (k,) if molecule.kind == "symmetric" else ()
    upper = (j, *k_label)
    lower = (j - 1, *k_label)
    name = _line_name(upper, lower)
    return Transition(
        name=name,
        frequency=measured_frequency(molecule.references, name, centre),
        einstein_a=einstein_a(centre, line_strength(j, j - 1, k), molecule.dipole),
        upper_energy=energy,
        upper_weight=float(top_weight(molecule, j, k)),
        upper_labels=_labels(upper),
        lower_labels=_labels(lower),
        splitting=_splitting(molecule, centre, upper, lower),
        group_names=molecule.group_names.get(name, {}),
    )


def top_lines(molecule: Molecule) -> Iterator[Transition]:
    """Yield the lines of a linear molecule or symmetric top, in order of J and then of K."""
    highest_k = _HIGHEST_LISTED_K if molecule.kind == "symmetric" else 0
    for j in range(1, _HIGHEST_LISTED_J + 1):
        for k in range(min(j - 1, highest_k) + 1):
            if line := _top_line(molecule, j, k):
                yield line


def _watson_states(molecule: Molecule) -> list[asymmetric.States]:
    """Return the eigenstates of Watson's Hamiltonian for J = 0, 1, ..., for as long as any lies in the range."""
    watson = molecule.watson

    def in_hertz(terms: tuple[float, ...]) -> list[float]:
        return [term * MHZ for term in terms]

    top = asymmetric.Watson(
        constants=in_hertz(watson.constants) if watson.constants else rotational_constants(molecule),
        reduction=watson.reduction,
        quartic=in_hertz(watson.fourth_order),
        sextic=in_hertz(watson.sixth_order),
        octic=in_hertz(watson.eighth_order),
    )
    _, highest_energy = computed_range(molecule)
    blocks = (asymmetric.watson_states(j, top) for j in range(highest_j(molecule) + 1))
    return list(itertools.takewhile(lambda states: states.energy.min() < highest_energy, blocks))


def _levels_of_j(molecule: Molecule, j: int, states: asymmetric.States) -> list[_AsymmetricLevel]:
    """Return the 2J + 1 levels of one J, with the energies of `states` and the weights of the rigid rotor."""
    rigid = asymmetric_levels(molecule, range(j, j + 1))
    all_ka, all_kc = levels.asymmetric_top_labels(j)
    level_list = []
    for index, energy in enumerate(states.energy):
        spin = None
        if molecule.identical_spin:
            spin = "ortho" if rigid.is_ortho[index] else "para"
        numbers = (j, int(all_ka[index]), int(all_kc[index]))
        level_list.append(_AsymmetricLevel(numbers, float(energy), float(rigid.weight[index]), spin))
    return level_list


def _asymmetric_line(
    molecule: Molecule, upper: _AsymmetricLevel, lower: _AsymmetricLevel, strength: float
) -> Transition:
    """Return the line between two levels. `strength` is its g_J S mu^2, in debye^2."""
    name = _line_name(upper.numbers, lower.numbers)
    centre = measured_frequency(molecule.centres, name, (upper.energy - lower.energy) / KELVIN_PER_HERTZ)
    upper_j = upper.numbers[0]
    return Transition(
        name=name,
        frequency=measured_frequency(molecule.references, name, centre),
        einstein_a=float(einstein_a(centre, strength / (2 * upper_j + 1), 1.0)),
        upper_energy=upper.energy,
        upper_weight=upper.weight,
        spin=upper.spin,
        is_doublet=upper.numbers[:2] == lower.numbers[:2],
        upper_labels=_labels(upper.numbers),
        lower_labels=_labels(lower.numbers),
        splitting=_splitting(molecule, centre, upper.numbers, lower.numbers),
    )


def asymmetric_lines(molecule: Molecule) -> Iterator[Transition]:
    """Yield the lines of an asymmetric top within its range."""
    highest_frequency, highest_energy = computed_range(molecule)
    states = _watson_states(molecule)
    levels_by_j = [_levels_of_j(molecule, j, states_of_j) for j, states_of_j in enumerate(states)]
    squared_dipoles = np.square(molecule.watson.dipoles or ())

    for j in range(1, len(states)):
        for other_j in (j - 1, j):
            # Each of these is (level of j, level of other_j).
            strengths = np.tensordot(squared_dipoles, asymmetric.axis_strengths(states[j], states[other_j]), 1)
            gaps = np.subtract.outer(states[j].energy, states[other_j].energy) / KELVIN_PER_HERTZ
            is_listed = strengths > _LEAST_STRENGTH * squared_dipoles.max()
            is_listed &= (np.abs(gaps) > _LOWEST_LISTED_HZ) & (np.abs(gaps) < highest_frequency)
            is_listed &= np.maximum.outer(states[j].energy, states[other_j].energy) < highest_energy
            if other_j == j:
                # Within one J, each pair of levels occurs twice.
                is_listed &= gaps > 0

            for row, column in np.argwhere(is_listed).tolist():
                upper = levels_by_j[j][row]
                lower = levels_by_j[other_j][column]
                if upper.weight == 0:
                    # Spin statistics forbid this level.
                    continue
                if gaps[row, column] < 0:
                    upper, lower = lower, upper
                yield _asymmetric_line(molecule, upper, lower, strengths[row, column])
