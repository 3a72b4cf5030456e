"""A species from a `[molecule]` table."""

import functools

import numpy as np

from ....kernels.physics.partition import partition_table
from ...config.molecule import Molecule
from ...errors import InputError
from ..model import Levels, Species, Transition
from ..tabulated import table_from_points
from .level_lists import LevelList, asymmetric_levels, by_spin, highest_j, inversion_levels, top_levels
from .listed import listed_line
from .radicals import radical_levels, radical_lines
from .tops import asymmetric_lines, top_lines


def _lines(molecule: Molecule, kind: str | None) -> tuple[Transition, ...]:
    if molecule.electron_spin:
        return radical_lines(molecule)
    if kind in ("linear", "symmetric"):
        return tuple(top_lines(molecule, kind))
    listed = [listed_line(molecule, line) for line in molecule.lines]
    if not molecule.watson.dipoles:
        return tuple(listed)
    every = {line.name: line for line in (*asymmetric_lines(molecule), *listed)}
    # Low lines first, as a list would have them.
    return tuple(sorted(every.values(), key=lambda line: (line.upper_energy, line.frequency)))


def _partitions(molecule: Molecule, kind: str | None) -> dict[str | None, Levels]:
    if kind in ("linear", "symmetric"):
        ground = LevelList(np.zeros(1), np.ones(1), np.ones(1, bool))
        if molecule.electron_spin:
            return by_spin(ground, functools.partial(radical_levels, molecule), split=False)
        return by_spin(ground, functools.partial(top_levels, molecule, kind), split=False)
    if kind == "asymmetric":
        whole = functools.partial(asymmetric_levels, molecule, range(highest_j(molecule, kind) + 1))
        return by_spin(asymmetric_levels(molecule, range(3)), whole, split=bool(molecule.identical_spin))
    if kind == "ammonia":
        return _of_ammonia(molecule, metastable=False)
    if molecule.levels:
        return {None: Levels(functools.partial(partition_table, *np.array(molecule.levels).T))}
    temperatures, values = np.array(list(dict(molecule.partition).items())).T
    return {None: Levels(functools.partial(table_from_points, temperatures, values))}


def _of_ammonia(molecule: Molecule, *, metastable: bool) -> dict[str | None, Levels]:
    levels = functools.partial(inversion_levels, molecule, metastable=metastable)
    return by_spin(levels(), levels, split=True)


def build_species(name: str, molecule: Molecule) -> Species:
    kind = molecule.rotor or ("linear" if molecule.b else None)
    if not (lines := _lines(molecule, kind)):
        raise InputError(f"molecule: these constants give {name} no line below 2 THz. They are in MHz.")
    return Species(
        name,
        molecule.source,
        lines,
        _partitions(molecule, kind),
        mass=molecule.mass,
        rarity=molecule.rarity,
        metastable_levels=_of_ammonia(molecule, metastable=True) if kind == "ammonia" else {},
        checked=molecule.checked,
    )
