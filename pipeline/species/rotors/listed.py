"""Complete the lines that a `[molecule]` table lists one by one, from its rotor."""

import functools
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.physics.radiative import einstein_a
from ....kernels.physics.strengths import hyperfine_strengths, line_strength
from ...config.molecule import ListedLine, Molecule
from ...errors import InputError
from ..blends import Labels
from ..model import Splitting, Transition
from ..names import parse_level, upper_and_lower
from .level_lists import MHZ, asymmetric_levels, inversion_levels
from .tops import QuantumNumbers, computed_components

_KHZ = 1e3
# A level is (J, K) of ammonia, and (J, Ka, Kc) of an asymmetric top.
_QUANTUM_NUMBER_COUNTS: dict[str | None, int] = {"ammonia": 2, "asymmetric": 3}


class _UpperLevel(NamedTuple):
    energy: float  # K
    weight: float
    spin: str | None


def _listed_components(line: ListedLine, upper_j: int, lower_j: int) -> tuple[Array, Array]:
    """Return the listed frequencies in Hz of a line's hyperfine components, and their computed strengths."""
    strengths = hyperfine_strengths(upper_j, lower_j, line.spins)
    spin_count = len(line.spins)
    offsets_khz = {}
    for row in line.components:
        upper_fs = row[:spin_count]
        lower_fs = row[spin_count : 2 * spin_count]
        offsets_khz[upper_fs, lower_fs] = row[-1]
    if set(offsets_khz) != set(strengths):
        raise InputError(
            f"molecule.lines: {line.name} needs a row for each of the {len(strengths)} components that its spins allow."
        )
    frequencies = [line.frequency * MHZ + offsets_khz[component] * _KHZ for component in strengths]
    return np.array(frequencies), np.array(list(strengths.values()))


def _exists_in_asymmetric_top(j: int, ka: int, kc: int) -> bool:
    return ka + kc in (j, j + 1) and max(ka, kc) <= j


def _quantum_numbers(
    molecule: Molecule, line: ListedLine, upper_labels: Labels, lower_labels: Labels
) -> tuple[QuantumNumbers, QuantumNumbers]:
    """Return the quantum numbers of the upper and the lower level, which must suit the rotor."""
    count = _QUANTUM_NUMBER_COUNTS.get(molecule.rotor, len(upper_labels))
    for labels in (upper_labels, lower_labels):
        if len(labels) != count or not all(label.isdigit() for label in labels):
            raise InputError(f"molecule.lines: name '{line.name}' by its quantum numbers, as in \"1_10-1_11\".")
    upper = tuple(map(int, upper_labels))
    lower = tuple(map(int, lower_labels))
    if molecule.rotor == "asymmetric" and not (_exists_in_asymmetric_top(*upper) and _exists_in_asymmetric_top(*lower)):
        raise InputError(f"molecule.lines: '{line.name}' names a level that an asymmetric top lacks.")
    return upper, lower


def _splitting(molecule: Molecule, line: ListedLine, upper: QuantumNumbers, lower: QuantumNumbers) -> Splitting | None:
    if line.components:
        return functools.partial(_listed_components, line, upper[0], lower[0])
    if molecule.nuclei:
        return functools.partial(computed_components, molecule, line.frequency * MHZ, upper, lower)
    return None


def _upper_level(molecule: Molecule, line: ListedLine, upper: QuantumNumbers) -> _UpperLevel:
    """Return a listed line's upper level as the rotor gives it."""
    if molecule.rotor == "ammonia":
        level_list = inversion_levels(molecule, metastable=True)
        index = upper[0]
    else:
        j, ka, kc = upper
        level_list = asymmetric_levels(molecule, range(j, j + 1))
        index = j + ka - kc
        if molecule.inversion and level_list.is_ortho[index] != (line.spin == "ortho"):
            # The other inversion state of this level has the other spin.
            index += 2 * j + 1
    spin = None
    if molecule.rotor == "ammonia" or molecule.identical_spin:
        spin = "ortho" if level_list.is_ortho[index] else "para"
    return _UpperLevel(float(level_list.energy[index]), float(level_list.weight[index]), spin)


def listed_line(molecule: Molecule, line: ListedLine) -> Transition:
    """Return the transition of a listed line. What it does not state comes from the molecule's constants."""
    upper_text, lower_text = upper_and_lower(line.name)
    upper_labels = parse_level(upper_text)
    # A doublet such as (1,1) is named by one level.
    lower_labels = parse_level(lower_text or upper_text)
    frequency = line.frequency * MHZ
    a_ul = line.einstein_a
    level = _UpperLevel(0.0, 0.0, line.spin)
    is_doublet = False
    splitting = None

    if molecule.rotor or line.components:
        upper, lower = _quantum_numbers(molecule, line, upper_labels, lower_labels)
        splitting = _splitting(molecule, line, upper, lower)
        if molecule.rotor:
            level = _upper_level(molecule, line, upper)
            is_doublet = upper[:2] == lower[:2]
        if is_doublet and molecule.dipole and not a_ul:
            j, k = upper[:2]
            a_ul = einstein_a(frequency, line_strength(j, j, k), molecule.dipole)
    if not a_ul:
        raise InputError(f"molecule.lines: {line.name} needs einstein_a.")
    return Transition(
        name=line.name,
        frequency=frequency,
        einstein_a=a_ul,
        upper_energy=line.upper_energy or level.energy,
        upper_weight=line.upper_weight or level.weight,
        spin=level.spin,
        is_doublet=is_doublet,
        upper_labels=upper_labels,
        lower_labels=lower_labels,
        splitting=splitting,
    )
