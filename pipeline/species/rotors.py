"""A species from its constants."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics import degeneracy, levels, splitting
from ...kernels.physics.constants import KELVIN_PER_HERTZ
from ...kernels.physics.partition import HIGHEST_ENERGY, partition_table
from ...kernels.physics.radiative import einstein_a
from ...kernels.physics.strengths import hyperfine_strengths, line_strength
from ..config.molecule import ListedLine, Molecule
from ..errors import InputError
from .model import Levels, Species, Transition
from .names import level_name, parse_level
from .tabulated import table_from_points

MHZ = 1e6
_HIGHEST_LINE = 2e12
_HIGHEST_J = {"linear": 3000, "symmetric": 400, "asymmetric": 150}
# Lines are listed up to these, and hyperfine structure is computed up to the last.
_LISTED_J, _LISTED_K, _SPLIT_J = 100, 12, 20


class LevelList(NamedTuple):
    energy: Array
    weight: Array
    ortho: Array


def _constants(molecule: Molecule) -> tuple[float, float, float]:
    return (molecule.a or 0) * MHZ, (molecule.b or 0) * MHZ, (molecule.c or 0) * MHZ


def _top_energy(molecule: Molecule, j: Array | int, k: Array | int) -> Array:
    a, b, c = _constants(molecule)
    quartic, sextic = (np.array([*terms, 0, 0, 0][:3]) * MHZ for terms in (molecule.quartic, molecule.sextic))
    return levels.symmetric_top_energy(j, k, b, c or a or b, list(quartic), list(sextic))


def _top_weight(molecule: Molecule, j: Array | int, k: Array | int) -> Array:
    spin = molecule.identical_spin
    nuclear = 1 if spin is None else degeneracy.three_nuclei_weight(spin, k)
    return degeneracy.rotational_degeneracy(j) * degeneracy.k_degeneracy(k) * nuclear


def _highest_j(molecule: Molecule, kind: str) -> int:
    least = min(value for value in _constants(molecule) if value)
    return min(math.ceil(math.sqrt(HIGHEST_ENERGY / (KELVIN_PER_HERTZ * least))) + 2, _HIGHEST_J[kind])


def _top_levels(molecule: Molecule, kind: str) -> LevelList:
    j = np.arange(_highest_j(molecule, kind) + 1)
    # Distortion turns the energies over at some J, beyond which they mean nothing.
    j = j[: 1 + np.cumprod(np.diff(_top_energy(molecule, j, 0)) > 0).sum()]
    j, k = np.tril_indices(j.size) if kind == "symmetric" else (j, 0 * j)
    energy = _top_energy(molecule, j, k)
    a, b, c = _constants(molecule)
    rigid = levels.symmetric_top_energy(j, k, b, c or a or b)
    kept = (rigid < 1.5 * HIGHEST_ENERGY) & (energy >= 0.5 * rigid)
    return LevelList(energy[kept], _top_weight(molecule, j, k)[kept], k[kept] % 3 == 0)


def _asymmetric_levels(molecule: Molecule, js: range) -> LevelList:
    """In order of J and energy; with inversion, the lower states of all levels come first."""
    blocks = [(*levels.asymmetric_top_levels(j, *_constants(molecule)), np.full(2 * j + 1, j)) for j in js]
    energy, ka, kc, j = map(np.concatenate, zip(*blocks, strict=True))
    odd = degeneracy.exchange_is_odd(ka, kc, molecule.axis)
    if molecule.inversion:
        energy = np.concatenate([energy, energy + molecule.inversion * MHZ * KELVIN_PER_HERTZ])
        odd, j = np.concatenate([odd, ~odd]), np.concatenate([j, j])
    if (spin := molecule.identical_spin) is None:
        return LevelList(energy, degeneracy.rotational_degeneracy(j) * 1.0, np.zeros(j.size, bool))
    nuclear = degeneracy.two_nuclei_weight(spin, odd)
    return LevelList(energy, degeneracy.rotational_degeneracy(j) * nuclear, nuclear > (2 * spin + 1) * spin)


def _ammonia_levels(molecule: Molecule, *, metastable: bool) -> LevelList:
    _, b, c = _constants(molecule)
    energy, weight, j, k, upper = levels.ammonia_levels(40, b, c)
    # A metastable doublet counts as one level; (0,0) has only half of one.
    kept = (j == k) & upper if metastable else np.ones(j.size, bool)
    weight = np.where(metastable & (j == 0), weight / 2, weight)
    return LevelList(energy[kept], weight[kept], k[kept] % 3 == 0)


def _by_spin(lowest: LevelList, whole: functools.partial[LevelList], *, split: bool) -> dict[str | None, Levels]:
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


def _computed_components(
    molecule: Molecule, centre: float, upper: tuple[int, ...], lower: tuple[int, ...]
) -> tuple[Array, Array]:
    spins = [nucleus.spin for nucleus in molecule.nuclei]

    def shifts(level: tuple[int, ...]) -> dict[tuple[float, ...], float]:
        couplings = [
            splitting.asymmetric_top_coupling([chi * MHZ for chi in nucleus.tensor], _constants(molecule), *level)
            if len(level) == 3
            else splitting.symmetric_top_coupling(nucleus.quadrupole * MHZ, level[0], level[1] if level[1:] else 0)
            for nucleus in molecule.nuclei
        ]
        return splitting.hyperfine_shifts(level[0], spins, couplings, [n.spin_rotation * MHZ for n in molecule.nuclei])

    above = shifts(upper)
    below = shifts(lower)
    strengths = hyperfine_strengths(upper[0], lower[0], spins)
    return np.array([centre + above[u] - below[low] for u, low in strengths]), np.array(list(strengths.values()))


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


def _top_lines(molecule: Molecule, kind: str) -> Iterator[Transition]:
    for j, k in itertools.product(range(1, _LISTED_J + 1), range(_LISTED_K + 1 if kind == "symmetric" else 1)):
        if k >= j:
            continue
        upper, lower = ((j, k), (j - 1, k)) if kind == "symmetric" else ((j,), (j - 1,))
        energy = float(_top_energy(molecule, j, k))
        centre = (energy - float(_top_energy(molecule, j - 1, k))) / KELVIN_PER_HERTZ
        if not 1.5 * j * _constants(molecule)[1] < centre < _HIGHEST_LINE:
            continue
        labels = tuple(map(str, upper)), tuple(map(str, lower))
        name = "-".join(map(level_name, labels))
        split = bool(molecule.nuclei) and j <= _SPLIT_J
        yield Transition(
            name,
            molecule.references.get(name, 0) * MHZ or centre,
            einstein_a(centre, line_strength(j, j - 1, k), molecule.dipole),
            energy,
            float(_top_weight(molecule, j, k)),
            _upper=labels[0],
            _lower=labels[1],
            _splitting=functools.partial(_computed_components, molecule, centre, upper, lower) if split else None,
            _group_names=molecule.group_names.get(name, {}),
        )


def _upper_level(molecule: Molecule, line: ListedLine, upper: tuple[int, ...]) -> tuple[float, float, str | None]:
    """(energy, weight, spin species) of a listed line's upper level."""
    j = upper[0]
    if molecule.rotor == "ammonia":
        found, index = _ammonia_levels(molecule, metastable=True), j
    else:
        found, index = _asymmetric_levels(molecule, range(j, j + 1)), j + upper[1] - upper[2]
        if molecule.inversion and found.ortho[index] != (line.spin == "ortho"):
            index += 2 * j + 1
    has_spins = molecule.rotor == "ammonia" or bool(molecule.identical_spin)
    spin = ("ortho" if found.ortho[index] else "para") if has_spins else None
    return float(found.energy[index]), float(found.weight[index]), spin


def _listed_line(molecule: Molecule, line: ListedLine) -> Transition:
    first, _, second = line.name.partition("-")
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
            split = functools.partial(_computed_components, molecule, frequency, upper, lower)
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


def build_species(name: str, molecule: Molecule) -> Species:
    kind = molecule.rotor or ("linear" if molecule.b else None)
    metastable: dict[str | None, Levels] = {}
    if kind in ("linear", "symmetric"):
        lines = tuple(_top_lines(molecule, kind))
        ground = LevelList(np.zeros(1), np.ones(1), np.ones(1, bool))
        partitions = _by_spin(ground, functools.partial(_top_levels, molecule, kind), split=False)
    else:
        lines = tuple(_listed_line(molecule, line) for line in molecule.lines)
        if kind == "asymmetric":
            whole = functools.partial(_asymmetric_levels, molecule, range(_highest_j(molecule, kind) + 1))
            partitions = _by_spin(_asymmetric_levels(molecule, range(3)), whole, split=bool(molecule.identical_spin))
        elif kind == "ammonia":
            every, doublets = (functools.partial(_ammonia_levels, molecule, metastable=m) for m in (False, True))
            partitions = _by_spin(every(), every, split=True)
            metastable = _by_spin(doublets(), doublets, split=True)
        else:
            partitions = {
                None: Levels(functools.partial(table_from_points, *np.array(list(dict(molecule.partition).items())).T))
            }
    if not lines:
        raise InputError(f"molecule: these constants give {name} no line below 2 THz. They are in MHz.")
    return Species(name, molecule.source, lines, partitions, None, molecule.mass, molecule.rarity, metastable)
