"""The data files of the built-in species. Reading them needs no physics."""

import functools
import tomllib
from importlib import resources
from typing import Any

from .spelling import species_key


@functools.cache
def _table(file: str) -> dict[str, Any]:
    return tomllib.loads((resources.files(__package__) / "data" / file).read_text(encoding="utf-8"))


@functools.cache
def _files() -> list[str]:
    return sorted(
        file.name for file in (resources.files(__package__) / "data").iterdir() if file.name.endswith(".toml")
    )


def data_tables() -> list[dict[str, Any]]:
    return list(map(_table, _files()))


def data_table(name: str) -> dict[str, Any] | None:
    """Most spellings name the file, so that no other need be read."""
    key = species_key(name)[0]
    if f"{key}.toml" in _files():
        return _table(f"{key}.toml")
    spelt = (
        table for table in data_tables() if any(species_key(alias)[0] == key for alias in table.get("aliases", ()))
    )
    return next(spelt, None)
