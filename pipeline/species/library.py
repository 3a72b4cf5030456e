"""Load a species: a built-in one, one from a catalogue file, or one that the config writes out."""

import dataclasses
import functools
import math
import os
import re
import shlex
from pathlib import Path
from typing import Any, NamedTuple

from ..config.molecule import Molecule
from ..config.schema import Config
from ..errors import InputError, suggestion
from ..notes import Notes
from ..text import read_text
from .built_in import data_table, data_tables
from .databases.folders import downloads_folder, pick_file
from .lamda import read_lamda
from .model import Species
from .rotors.building import build_species
from .spcat import read_spcat
from .spelling import species_key

LARGEST_CATALOGUE_MB = 200
# The memory that a row of a JPL/CDMS list takes once it is read.
_BYTES_PER_ROW = 600
# A list that needs no more than this is read whatever the memory budget.
_ALWAYS_ALLOWED_BYTES = 10**8
# The frequency, its error and the intensity, in fixed columns.
_SPCAT_ROW = re.compile(r"[ \d]{5,8}\.\d{4}[ \d.-]{8}[ \d.-]{8}", re.MULTILINE)


@functools.cache
def _data_files() -> dict[str, dict[str, Any]]:
    return {table["name"]: table for table in data_tables()}


def built_in_names() -> list[str]:
    """Return the usual spellings of all built-in species."""
    return list(_data_files())


def built_in_name(name: str) -> str | None:
    """Return the usual spelling of a built-in species, without its spin prefix; None if it is not built in."""
    table = data_table(name)
    return table["name"] if table else None


def spellings_of(name: str) -> list[str]:
    """Return the names under which a database may list a species, starting with `name`."""
    # The aliases of a built-in species would also match its other spin species.
    table = None if species_key(name).spin else data_table(name)
    if table is None:
        return [name]
    return [name, table["name"], *table.get("aliases", ())]


@functools.cache
def _built_in_species(name: str) -> Species:
    keys = {key: value for key, value in (data_table(name) or {}).items() if key != "name"}
    return build_species(name, Molecule.model_validate(keys))


def _restrict_to_spin(species: Species, spin: str | None) -> Species:
    """Return the ortho or para form of a species, or the whole species if `spin` is None."""
    if spin is None:
        return species
    lines = tuple(line for line in species.transitions if line.spin == spin)
    if spin not in species.levels or not lines:
        raise InputError(f"species: {species.name} has no {spin} form here. Leave the prefix out.")
    return dataclasses.replace(species, name=f"{spin[0]}-{species.name}", transitions=lines, spin=spin)


def _is_spcat(path: Path, text: str) -> bool:
    first_lines = text[:2000].split("\n")[:5]
    return path.suffix.lower() == ".cat" or any(_SPCAT_ROW.match(line) for line in first_lines)


def read_catalogue(
    name: str, path: Path, partition: Path | None, budget: float = math.inf
) -> tuple[Species, Path | None]:
    """Return the species in a JPL/CDMS or LAMDA file, and the partition table that the former needed.

    A list that would take more than `budget` bytes of memory is refused.
    """
    text = read_text(path, LARGEST_CATALOGUE_MB, code_page="cp1252")
    if not _is_spcat(path, text):
        return read_lamda(name, path, text), None
    needed_bytes = _BYTES_PER_ROW * text.count("\n")
    if needed_bytes > max(budget, _ALWAYS_ALLOWED_BYTES):
        raise InputError(
            f"{path}: its lines need {needed_bytes / 1e9:.2f} GB, more than compute.memory. Raise that, or download "
            "the list for a range of frequencies."
        )
    return read_spcat(name, path, text, partition)


def _find_catalogue(name: str, catalogue: Path | None) -> Path | None:
    """Return the file from which to read a species, or None for a built-in one.

    The order is: the given file, a file in the given folder, the built-in species, and a download.
    """
    if catalogue:
        if not catalogue.is_dir():
            return catalogue
        if in_folder := pick_file(catalogue, spellings_of(name)):
            return in_folder
    if built_in_name(name):
        return None
    if downloads_folder().is_dir() and (downloaded := pick_file(downloads_folder(), [name])):
        return downloaded
    searched = f"built in or in {catalogue}" if catalogue else "built in"
    raise InputError(
        f"species: '{name}' is not {searched}.{suggestion(name.upper(), built_in_names())} See `coldens lines` for the "
        f"list, download it with `coldens catalogue get {shlex.quote(name)}`, or give a JPL/CDMS or LAMDA file as "
        "`catalogue`."
    )


class Loaded(NamedTuple):
    """A species, and the files that it was read from, if any."""

    species: Species
    catalogue: Path | None = None
    partition: Path | None = None


def load_species(name: str, catalogue: Path | None, partition: Path | None, budget: float = math.inf) -> Loaded:
    """Return a species by name. `catalogue` is a file or a folder, and `budget` limits the memory in bytes."""
    path = _find_catalogue(name, catalogue)
    if path:
        species, partition_table = read_catalogue(name, path, partition, budget)
        return Loaded(species, path, partition_table)
    species = _built_in_species(built_in_name(name))
    return Loaded(_restrict_to_spin(species, species_key(name).spin))


def get_species(
    name: str, *, catalogue: str | os.PathLike[str] | None = None, partition: str | os.PathLike[str] | None = None
) -> Species:
    """Return a species, with its transitions and its partition function.

    Parameters
    ----------
    name : str
        A built-in or downloaded species, such as "C18O" or "N2H+", in any common spelling. The prefix "o-" or "p-"
        selects one spin species of a built-in one. With a `catalogue` file, any name will do.
    catalogue : str or path, optional
        A LAMDA file, a JPL/CDMS line list, or a folder of such files in which `name` is looked up. It takes
        precedence over the built-in species.
    partition : str or path, optional
        The partition-function table of a JPL/CDMS list. The default is one in the list's folder.

    Returns
    -------
    Species
        Its `transitions` have frequencies in Hz, Einstein coefficients in 1/s and upper energies in K. Use
        `Species.transition` to look one up, and `Species.partition_function` for Q(T).

    Raises
    ------
    InputError
        If the species is unknown, or a file cannot be read or is malformed.

    Examples
    --------
    >>> line = get_species("C18O").transition("1-0")
    >>> round(line.frequency / 1e9, 3)
    109.782
    """
    catalogue_path = None if catalogue is None else Path(catalogue).expanduser()
    partition_path = None if partition is None else Path(partition).expanduser()
    species = load_species(name, catalogue_path, partition_path).species
    if species.warning:
        Notes().warn(species.warning)
    return species


def species_of(config: Config) -> Loaded:
    """Return the main species of a run, which is the first that its config names."""
    name = config.all_species[0]
    if config.molecule:
        return Loaded(build_species(name, config.molecule))
    return load_species(name, config.catalogue, config.partition, config.compute.budget)
