"""Getting a species: built in, from a catalogue file, or from the config."""

import dataclasses
import functools
import math
import os
import re
import tomllib
from importlib import resources
from pathlib import Path
from typing import Any

from ..config.molecule import Molecule
from ..config.schema import Config
from ..errors import InputError, suggestion
from ..notes import Notes
from ..text import read_text
from .lamda import read_lamda
from .model import Species
from .names import species_key
from .rotors import build_species
from .spcat import read_spcat

LARGEST_CATALOGUE_MB = 200
_BYTES_PER_ROW, _ALWAYS_ALLOWED = 600, 10**8
_SPCAT_ROW = re.compile(r"[ \d]{5,8}\.\d{4}[ \d.-]{8}[ \d.-]{8}", re.MULTILINE)


@functools.cache
def _data_files() -> dict[str, dict[str, Any]]:
    files = sorted((resources.files(__package__) / "data").iterdir(), key=lambda file: file.name)
    tables = [tomllib.loads(file.read_text(encoding="utf-8")) for file in files if file.name.endswith(".toml")]
    return {table.pop("name"): table for table in tables}


def built_in_names() -> list[str]:
    return list(_data_files())


def built_in_name(name: str) -> str | None:
    """The usual spelling of a built-in species, without its spin prefix."""
    key = species_key(name)[0]
    for known, table in _data_files().items():
        if key in (species_key(spelling)[0] for spelling in (known, *table.get("aliases", ()))):
            return known
    return None


@functools.cache
def _built_in(name: str) -> Species:
    return build_species(name, Molecule.model_validate(_data_files()[name]))


def _of_one_spin(species: Species, spin: str | None) -> Species:
    if spin is None:
        return species
    lines = tuple(line for line in species.transitions if line.spin == spin)
    if spin not in species._levels or not lines:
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


def get_species(
    name: str, *, catalogue: str | os.PathLike[str] | None = None, partition: str | os.PathLike[str] | None = None
) -> Species:
    """A built-in species, or the one in `catalogue`: a LAMDA file, or a JPL/CDMS list with its `partition` table."""
    if catalogue is not None:
        table = None if partition is None else Path(partition).expanduser()
        species = read_catalogue(name, Path(catalogue).expanduser(), table)[0]
        if species._doubt:
            Notes().warn(species._doubt)
        return species
    if (known := built_in_name(name)) is None:
        raise InputError(
            f"species: '{name}' is not built in.{suggestion(name.upper(), built_in_names())} "
            "See `coldens lines` for the list, or give a JPL/CDMS or LAMDA file as `catalogue`."
        )
    return _of_one_spin(_built_in(known), species_key(name)[1])


def species_of(config: Config) -> tuple[Species, Path | None]:
    """The run's own species, and any partition table that it came with."""
    if config.catalogue:
        return read_catalogue(config.species, config.catalogue, config.partition, config.compute.budget)
    if config.molecule:
        return build_species(config.species, config.molecule), None
    return get_species(config.species), None
