"""Lines that a species lists one by one."""

import functools

import numpy as np

from ....kernels.jit import Array
from ....kernels.physics.radiative import einstein_a
from ....kernels.physics.strengths import hyperfine_strengths, line_strength
from ...config.molecule import ListedLine, Molecule
from ...errors import InputError
from ..model import Transition
from ..names import parse_level, upper_and_lower
from .level_lists import MHZ, asymmetric_levels, inversion_levels
from .tops import computed_components


def _listed_components(line: ListedLine, upper_j: int, lower_j: int) -> tuple[Array, Array]:
    strengths, n = hyperfine_strengths(upper_j, lower_j, line.spins), len(line.spins)
    offsets = {(row[:n], row[n : 2 * n]): row[-1] for row in line.components}
    if set(offsets) != set(strengths):
        raise InputError(
            f"molecule.lines: {line.name} needs a row for each of the {len(strengths)} components that its spins allow."
        )
    return np.array([line.frequency * MHZ + offsets[key] * 1e3 for key in strengths]), np.array(
        list(strengths.values())
    )


def _upper_level(molecule: Molecule, line: ListedLine, upper: tuple[int, ...]) -> tuple[float, float, str | None]:
    """(energy, weight, spin species) of a listed line's upper level."""
    j = upper[0]
    if molecule.rotor == "ammonia":
        found, index = inversion_levels(molecule, metastable=True), j
    else:
        found, index = asymmetric_levels(molecule, range(j, j + 1)), j + upper[1] - upper[2]
        if molecule.inversion and found.ortho[index] != (line.spin == "ortho"):
            index += 2 * j + 1
    has_spins = molecule.rotor == "ammonia" or bool(molecule.identical_spin)
    spin = ("ortho" if found.ortho[index] else "para") if has_spins else None
    return float(found.energy[index]), float(found.weight[index]), spin


def listed_line(molecule: Molecule, line: ListedLine) -> Transition:
    first, second = upper_and_lower(line.name)
    labels = parse_level(first), parse_level(second or first)
    frequency, a_ul = line.frequency * MHZ, line.einstein_a
    energy, weight, doublet, split = 0.0, 0.0, False, None
    spin: str | None = line.spin
    if molecule.rotor or line.components:
        size = {"ammonia": 2, "asymmetric": 3}.get(molecule.rotor or "", len(labels[0]))
        if not all(len(level) == size and all(map(str.isdigit, level)) for level in labels):
            raise InputError(f"molecule.lines: name '{line.name}' by its quantum numbers, as in \"1_10-1_11\".")
        upper, lower = tuple(map(int, labels[0])), tuple(map(int, labels[1]))
        if line.components:
            split = functools.partial(_listed_components, line, upper[0], lower[0])
        elif molecule.nuclei:
            split = functools.partial(computed_components, molecule, frequency, upper, lower)
        if molecule.rotor:
            if size == 3 and not all(0 <= ka + kc - j <= 1 and max(ka, kc) <= j for j, ka, kc in (upper, lower)):
                raise InputError(f"molecule.lines: '{line.name}' names a level that an asymmetric top lacks.")
            energy, weight, spin = _upper_level(molecule, line, upper)
            doublet = upper[:2] == lower[:2]
        if doublet and molecule.dipole and not a_ul:
            a_ul = einstein_a(frequency, line_strength(upper[0], lower[0], upper[1]), molecule.dipole)
    if not a_ul:
        raise InputError(f"molecule.lines: {line.name} needs einstein_a.")
    energy, weight = line.upper_energy or energy, line.upper_weight or weight
    return Transition(line.name, frequency, a_ul, energy, weight, spin, doublet, *labels, split)
