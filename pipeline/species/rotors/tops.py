"""The lines of linear molecules and of tops, and the splitting that their nuclei give them."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from ....kernels.jit import Array
from ....kernels.physics import asymmetric, levels, splitting
from ....kernels.physics.constants import KELVIN_PER_HERTZ
from ....kernels.physics.radiative import einstein_a
from ....kernels.physics.strengths import hyperfine_strengths, line_strength
from ...config.molecule import Molecule
from ..model import Transition
from ..names import level_name
from .level_lists import MHZ, asymmetric_levels, computed_range, highest_j, rotational_constants, top_energy, top_weight

_HIGHEST_LINE = 2e12
# Lines are listed up to these, and hyperfine structure is computed up to the last.
_LISTED_J, _LISTED_K, _SPLIT_J = 100, 12, 20
# Of an asymmetric top's largest mu^2: a line with less g_J S mu^2 is left out.
_FEEBLE = 1e-3


def computed_components(
    molecule: Molecule, centre: float, upper: tuple[int, ...], lower: tuple[int, ...]
) -> tuple[Array, Array]:
    spins = [nucleus.spin for nucleus in molecule.nuclei]

    def shifts(level: tuple[int, ...]) -> dict[tuple[float, ...], float]:
        couplings = [
            splitting.asymmetric_top_coupling(
                [chi * MHZ for chi in nucleus.tensor], rotational_constants(molecule), *level
            )
            if len(level) == 3
            else splitting.symmetric_top_coupling(nucleus.quadrupole * MHZ, level[0], level[1] if level[1:] else 0)
            for nucleus in molecule.nuclei
        ]
        return splitting.hyperfine_shifts(level[0], spins, couplings, [n.spin_rotation * MHZ for n in molecule.nuclei])

    above = shifts(upper)
    below = shifts(lower)
    strengths = hyperfine_strengths(upper[0], lower[0], spins)
    return np.array([centre + above[u] - below[low] for u, low in strengths]), np.array(list(strengths.values()))


def top_lines(molecule: Molecule, kind: str) -> Iterator[Transition]:
    for j, k in itertools.product(range(1, _LISTED_J + 1), range(_LISTED_K + 1 if kind == "symmetric" else 1)):
        if k >= j:
            continue
        upper, lower = ((j, k), (j - 1, k)) if kind == "symmetric" else ((j,), (j - 1,))
        energy = float(top_energy(molecule, j, k))
        centre = (energy - float(top_energy(molecule, j - 1, k))) / KELVIN_PER_HERTZ
        if not 1.5 * j * rotational_constants(molecule)[1] < centre < _HIGHEST_LINE:
            continue
        labels = tuple(map(str, upper)), tuple(map(str, lower))
        name = "-".join(map(level_name, labels))
        split = bool(molecule.nuclei) and j <= _SPLIT_J
        yield Transition(
            name,
            molecule.references.get(name, 0) * MHZ or centre,
            einstein_a(centre, line_strength(j, j - 1, k), molecule.dipole),
            energy,
            float(top_weight(molecule, j, k)),
            upper_labels=labels[0],
            lower_labels=labels[1],
            splitting=functools.partial(computed_components, molecule, centre, upper, lower) if split else None,
            group_names=molecule.group_names.get(name, {}),
        )


def _watson_states(molecule: Molecule) -> list[asymmetric.States]:
    """For each J, as far as any level lies in the range."""
    given = molecule.watson
    a, *orders = (
        np.array(terms) * MHZ
        for terms in (given.constants or (), given.fourth_order, given.sixth_order, given.eighth_order)
    )
    top = asymmetric.Watson(a.tolist() or rotational_constants(molecule), given.reduction, *map(list, orders))
    states = (asymmetric.watson_states(j, top) for j in range(highest_j(molecule, "asymmetric") + 1))
    return list(itertools.takewhile(lambda own: own.energy.min() < computed_range(molecule)[1], states))


def asymmetric_lines(molecule: Molecule) -> Iterator[Transition]:
    states, (highest, hottest) = _watson_states(molecule), computed_range(molecule)
    rigid = [asymmetric_levels(molecule, range(j, j + 1)) for j in range(len(states))]
    labels = [
        [(j, int(ka), int(kc)) for ka, kc in zip(*levels.asymmetric_top_labels(j), strict=True)]
        for j in range(len(states))
    ]
    squares = np.square(molecule.watson.dipoles or ())
    for j, step in itertools.product(range(1, len(states)), (1, 0)):
        other = j - step
        strengths = np.tensordot(squares, asymmetric.axis_strengths(states[j], states[other]), 1)
        gaps = np.subtract.outer(states[j].energy, states[other].energy) / KELVIN_PER_HERTZ
        wanted = (strengths > _FEEBLE * squares.max()) & (np.abs(gaps) < highest) & ((gaps > 0) | (other < j))
        wanted &= (np.maximum.outer(states[j].energy, states[other].energy) < hottest) & (np.abs(gaps) > 1e8)
        for row, column in np.argwhere(wanted & (rigid[j].weight[:, None] > 0)).tolist():
            (upper_j, index), (lower_j, below) = ((j, row), (other, column))[:: 1 if gaps[row, column] > 0 else -1]
            upper, lower = labels[upper_j][index], labels[lower_j][below]
            names = tuple(map(str, upper)), tuple(map(str, lower))
            name = "-".join(map(level_name, names))
            centre = molecule.centres.get(name, 0) * MHZ or float(abs(gaps[row, column]))
            split = bool(molecule.nuclei) and j <= _SPLIT_J
            yield Transition(
                name,
                molecule.references.get(name, 0) * MHZ or centre,
                float(einstein_a(centre, strengths[row, column] / (2 * upper_j + 1), 1.0)),
                float(states[upper_j].energy[index]),
                float(rigid[upper_j].weight[index]),
                ("ortho" if rigid[upper_j].ortho[index] else "para") if molecule.identical_spin else None,
                is_doublet=upper[:2] == lower[:2],
                upper_labels=names[0],
                lower_labels=names[1],
                splitting=functools.partial(computed_components, molecule, centre, upper, lower) if split else None,
            )
