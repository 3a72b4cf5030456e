"""Read the data files of the built-in species, without importing any physics."""

import functools
import tomllib
from importlib import resources
from typing import Any

from .spelling import species_key


@functools.cache
def _read_table(file: str) -> dict[str, Any]:
    return tomllib.loads((resources.files(__package__) / "data" / file).read_text(encoding="utf-8"))


@functools.cache
def _file_names() -> list[str]:
    folder = resources.files(__package__) / "data"
    return sorted(file.name for file in folder.iterdir() if file.name.endswith(".toml"))


def data_tables() -> list[dict[str, Any]]:
    """Return the `[molecule]` table of every built-in species, each with its `name`."""
    return [_read_table(file) for file in _file_names()]


def data_table(name: str) -> dict[str, Any] | None:
    """Return the table of the built-in species with this name or alias, or None."""
    key = species_key(name).formula
    # Most spellings name the file, so that no other need be read.
    if f"{key}.toml" in _file_names():
        return _read_table(f"{key}.toml")
    for table in data_tables():
        if any(species_key(alias).formula == key for alias in table.get("aliases", ())):
            return table
    return None
