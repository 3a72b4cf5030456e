"""Getting a species: built in, from a catalogue file, or from the config."""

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
_BYTES_PER_ROW, _ALWAYS_ALLOWED = 600, 10**8
_SPCAT_ROW = re.compile(r"[ \d]{5,8}\.\d{4}[ \d.-]{8}[ \d.-]{8}", re.MULTILINE)


@functools.cache
def _data_files() -> dict[str, dict[str, Any]]:
    return {table["name"]: table for table in data_tables()}


def built_in_names() -> list[str]:
    return list(_data_files())


def built_in_name(name: str) -> str | None:
    """The usual spelling of a built-in species, without its spin prefix."""
    return (data_table(name) or {}).get("name")


def spellings_of(name: str) -> list[str]:
    table = data_table(name) if species_key(name)[1] is None else None
    return [name, table["name"], *table.get("aliases", ())] if table else [name]


@functools.cache
def _built_in(name: str) -> Species:
    keys = {key: value for key, value in (data_table(name) or {}).items() if key != "name"}
    return build_species(name, Molecule.model_validate(keys))


def _of_one_spin(species: Species, spin: str | None) -> Species:
    if spin is None:
        return species
    lines = tuple(line for line in species.transitions if line.spin == spin)
    if spin not in species.levels or not lines:
        raise InputError(f"species: {species.name} has no {spin} form here. Leave the prefix out.")
    return dataclasses.replace(species, name=f"{spin[0]}-{species.name}", transitions=lines, spin=spin)


def read_catalogue(
    name: str, path: Path, partition: Path | None, budget: float = math.inf
) -> tuple[Species, Path | None]:
    """The species in a JPL/CDMS or LAMDA file, and the partition table that the former needed."""
    text = read_text(path, LARGEST_CATALOGUE_MB, code_page="cp1252")
    if path.suffix.lower() == ".cat" or any(_SPCAT_ROW.match(line) for line in text[:2000].split("\n")[:5]):
        if (needed := _BYTES_PER_ROW * text.count("\n")) > max(budget, _ALWAYS_ALLOWED):
            raise InputError(
                f"{path}: its lines need {needed / 1e9:.2f} GB, more than compute.memory. Raise that, or download "
                "the list "
                "for a range of frequencies."
            )
        return read_spcat(name, path, text, partition)
    return read_lamda(name, path, text), None


def list_file(name: str, catalogue: Path | None) -> Path | None:
    """The file that a species is read from: the given one, one in the given folder, or a download. None if built in."""
    if catalogue and (found := pick_file(catalogue, spellings_of(name)) if catalogue.is_dir() else catalogue):
        return found
    if built_in_name(name):
        return None
    if downloads_folder().is_dir() and (found := pick_file(downloads_folder(), [name])):
        return found
    raise InputError(
        f"species: '{name}' is not built in{f' or in {catalogue}' if catalogue else ''}."
        f"{suggestion(name.upper(), built_in_names())} See `coldens lines` for the list, download it with "
        f"`coldens catalogue get {shlex.quote(name)}`, or give a JPL/CDMS or LAMDA file as `catalogue`."
    )


class Loaded(NamedTuple):
    species: Species
    catalogue: Path | None = None  # the file that it came from
    partition: Path | None = None


def load_species(name: str, catalogue: Path | None, partition: Path | None, budget: float = math.inf) -> Loaded:
    if path := list_file(name, catalogue):
        species, table = read_catalogue(name, path, partition, budget)
        return Loaded(species, path, table)
    return Loaded(_of_one_spin(_built_in(built_in_name(name)), species_key(name)[1]))


def get_species(
    name: str, *, catalogue: str | os.PathLike[str] | None = None, partition: str | os.PathLike[str] | None = None
) -> Species:
    """A built-in or downloaded species, or the one in `catalogue`.

    That is a LAMDA file, a JPL/CDMS list with its `partition` table, or a folder of such files.
    """
    source, table = (None if path is None else Path(path).expanduser() for path in (catalogue, partition))
    species = load_species(name, source, table).species
    if species.warning:
        Notes().warn(species.warning)
    return species


def species_of(config: Config) -> Loaded:
    """The run's own species."""
    if config.molecule:
        return Loaded(build_species(config.all_species[0], config.molecule))
    return load_species(config.all_species[0], config.catalogue, config.partition, config.compute.budget)
