"""Build a species from a `[molecule]` table."""

import functools

import numpy as np

from ....kernels.physics.partition import partition_table
from ...config.molecule import Molecule
from ...errors import InputError
from ..model import Levels, Species, Transition
from ..tabulated import table_from_points
from .level_lists import LevelList, asymmetric_levels, highest_j, inversion_levels, partitions_by_spin, top_levels
from .listed import listed_line
from .radicals import radical_levels, radical_lines
from .tops import asymmetric_lines, top_lines

# The ground states of both spin species of an asymmetric top lie among these J.
_LOWEST_JS = range(3)


def _lines(molecule: Molecule) -> tuple[Transition, ...]:
    if molecule.electron_spin:
        return radical_lines(molecule)
    if molecule.kind in ("linear", "symmetric"):
        return tuple(top_lines(molecule))
    listed = [listed_line(molecule, line) for line in molecule.lines]
    if not molecule.watson.dipoles:
        return tuple(listed)
    # A listed line replaces a computed one of the same name.
    by_name = {line.name: line for line in (*asymmetric_lines(molecule), *listed)}
    # Low lines first, as a list would have them.
    return tuple(sorted(by_name.values(), key=lambda line: (line.upper_energy, line.frequency)))


def _ammonia_partitions(molecule: Molecule, *, metastable: bool) -> dict[str | None, Levels]:
    all_levels = functools.partial(inversion_levels, molecule, metastable=metastable)
    return partitions_by_spin(all_levels(), all_levels, has_spin_species=True)


def _partitions(molecule: Molecule) -> dict[str | None, Levels]:
    """Return the partition function of all levels (key None), and of each spin species where there are any."""
    if molecule.kind in ("linear", "symmetric"):
        ground_state = LevelList(energy=np.zeros(1), weight=np.ones(1), is_ortho=np.ones(1, bool))
        list_levels = radical_levels if molecule.electron_spin else top_levels
        return partitions_by_spin(ground_state, functools.partial(list_levels, molecule), has_spin_species=False)
    if molecule.kind == "asymmetric":
        lowest = asymmetric_levels(molecule, _LOWEST_JS)
        all_levels = functools.partial(asymmetric_levels, molecule, range(highest_j(molecule) + 1))
        return partitions_by_spin(lowest, all_levels, has_spin_species=bool(molecule.identical_spin))
    if molecule.kind == "ammonia":
        return _ammonia_partitions(molecule, metastable=False)
    if molecule.levels:
        energies, weights = np.array(molecule.levels).T
        return {None: Levels(functools.partial(partition_table, energies, weights))}
    q_by_temperature = dict(molecule.partition)
    temperatures, values = np.array(list(q_by_temperature.items())).T
    return {None: Levels(functools.partial(table_from_points, temperatures, values))}


def build_species(name: str, molecule: Molecule) -> Species:
    """Return the species that a table describes. Partition functions and hyperfine patterns wait until first use."""
    lines = _lines(molecule)
    if not lines:
        raise InputError(f"molecule: these constants give {name} no line below 2 THz. They are in MHz.")
    return Species(
        name=name,
        source=molecule.source,
        transitions=lines,
        levels=_partitions(molecule),
        mass=molecule.mass,
        rarity=molecule.rarity,
        metastable_levels=_ammonia_partitions(molecule, metastable=True) if molecule.kind == "ammonia" else {},
        checked=molecule.checked,
    )
