"""Load all species of a folder of line lists, each once, under the names by which a run finds them."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...kernels.physics.radiative import radio_velocity
from ..errors import InputError
from ..notes import Notes
from ..text import read_text
from .databases.folders import ListFile, list_file, list_files
from .databases.matching import is_other_state, plain_name
from .lamda import stated_name
from .library import LARGEST_CATALOGUE_MB, Loaded, built_in_name, built_in_names, load_species, read_catalogue
from .model import Species
from .spelling import species_key

# Two lists are of one species if most of this many of the lowest lines of one are in the other, to this many km/s.
_COMPARED_LINES = 10
_SAME_LINE = 3.0


def _built_in_spelling(name: str) -> str | None:
    """Return the usual spelling of a built-in species with its spin prefix, or None if it is not built in."""
    usual = built_in_name(name)
    spin = species_key(name).spin
    return f"{spin[0]}-{usual}" if usual and spin else usual


def _name_of(file: ListFile) -> str:
    """Return a list's species as people write it. A LAMDA file's own name for it serves if the file's name does not."""
    if is_other_state(file.name):
        return file.name
    name = plain_name(file.name)
    if not (file.is_line_list or built_in_name(name)):
        stated = stated_name(file.path, read_text(file.path, LARGEST_CATALOGUE_MB, code_page="cp1252"))
        if built_in_name(stated) or species_key(stated) == species_key(name):
            name = stated
    return _built_in_spelling(name) or name


def _has_lines_of(species: Species, other: Species) -> bool:
    """Return whether most of the other's lowest lines are among this species' own."""
    lowest = sorted(other.transitions, key=lambda line: line.upper_energy)[:_COMPARED_LINES]
    own = np.array([line.frequency for line in species.transitions])
    return bool(np.median([np.abs(radio_velocity(own, line.frequency)).min() for line in lowest]) < _SAME_LINE)


def _is_covered_by(species: Species, other: Species) -> bool:
    """Return whether a species is the other, or one of its spin species, under any name."""
    key = species_key(species.name)
    other_key = species_key(other.name)
    if key.formula == other_key.formula:
        return key.spin == other_key.spin or None in (key.spin, other_key.spin)
    is_as_heavy = bool(species.mass and other.mass and round(species.mass) == round(other.mass))
    return is_as_heavy and _has_lines_of(other, species)


def _read_all(files: Sequence[ListFile], partition: Path | None, budget: float, notes: Notes) -> list[Loaded]:
    """Return the readable lists, those to be preferred first: line lists, whole species, and those with more lines."""
    ranked = []
    for file in files:
        try:
            name = _name_of(file)
            species, table = read_catalogue(name, file.path, partition, budget)
        except InputError as error:
            notes.warn(f"a list is left out. {error}")
            continue
        rank = (not file.is_line_list, species_key(name).spin is not None, not built_in_name(name))
        ranked.append(((*rank, -len(species.transitions)), Loaded(species, file.path, table)))
    return [loaded for _, loaded in sorted(ranked, key=lambda pair: pair[0])]


def load_all(catalogue: Path | None, partition: Path | None, notes: Notes, budget: float = math.inf) -> list[Loaded]:
    """Return the species in a list or a folder of lists, and then the built-in ones that it lacks.

    A list that cannot be read gets a warning. `budget` limits the memory for each, in bytes.
    """
    listed = []
    if catalogue:
        if not catalogue.exists():
            raise InputError(f"catalogue: {catalogue} does not exist. Give a folder of JPL/CDMS or LAMDA files.")
        files = list_files(catalogue, notes) if catalogue.is_dir() else [list_file(catalogue)]
        listed = _read_all(files, partition, budget, notes)
        if not listed:
            raise InputError(
                f"catalogue: {catalogue} has no readable JPL/CDMS list (.cat) or LAMDA file (.dat). Download some "
                "with `coldens catalogue get`, or leave it out to use the built-in species."
            )
    kept: list[Loaded] = []
    for loaded in [*listed, *(load_species(name, None, None) for name in built_in_names())]:
        if not any(_is_covered_by(loaded.species, other.species) for other in kept):
            kept.append(loaded)
    return kept
