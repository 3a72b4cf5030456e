"""The species of a run that fits several, and how they are tied."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from ..config.lte import LteSpecies
from ..config.schema import Config
from ..errors import InputError, suggestion
from .library import Loaded, built_in_name, load_species, species_of
from .model import Species
from .spelling import species_key

_ISOTOPE = re.compile(r"1[23](?=C)|1[45](?=N)|1[678](?=O)|3[234](?=S)|(?:2[89]|30)(?=SI)|[-()]")


class Ingredient(NamedTuple):
    name: str  # as the config has it
    species: Species
    settings: LteSpecies  # with the files that were picked
    family: int = 0  # the ingredient whose temperature, velocity and width it shares, or itself
    log_ratio: float = math.nan  # ln N over that one's

    @property
    def folder(self) -> str:
        return re.sub(r"[^A-Za-z0-9+=,-]", "_", self.name)[:80]


def _key(name: str) -> tuple[str, str | None]:
    return species_key(built_in_name(name) or name)[0], species_key(name)[1]


def _place(name: str, names: Sequence[str], key: str) -> int:
    if _key(name) not in (keys := list(map(_key, names))):
        raise InputError(
            f"{key}: '{name}' is not one of the run's species.{suggestion(name, names)} Add it to `species`."
        )
    return keys.index(_key(name))


def _loaded(config: Config, index: int, own: LteSpecies) -> Loaded:
    if not (index or own.catalogue):
        return species_of(config)
    folder = config.catalogue if config.catalogue and config.catalogue.is_dir() else None
    return load_species(config.all_species[index], own.catalogue or folder, own.partition, config.compute.budget)


def _tied(found: Sequence[Ingredient]) -> list[Ingredient]:
    names, formulas = [one.name for one in found], [_ISOTOPE.sub("", one.species.name.upper()) for one in found]
    likes = [
        _place(like, names, f"lte.species.{one.name}.like")
        if isinstance(like := one.settings.like, str)
        else index
        if like is False
        else formulas.index(formulas[index])
        for index, one in enumerate(found)
    ]
    tied = []
    for index, one in enumerate(found):
        if one.settings.ratio and likes[index] == index:
            raise InputError(f"lte.species.{one.name}.ratio: it needs `like`, the species that it is a ratio to.")
        root, log_ratio, chain = index, 0.0, {index}
        while likes[root] != root:
            root, log_ratio = likes[root], log_ratio + math.log(found[root].settings.ratio or math.nan)
            if root in chain:
                raise InputError(
                    f"lte.species.{one.name}.like: these species follow each other in a circle. Set one to false."
                )
            chain.add(root)
        if one.settings.ratio and math.isnan(log_ratio):
            raise InputError(
                f"lte.species.{one.name}.ratio: give it relative to {names[root]}, which its `like` follows."
            )
        tied.append(one._replace(family=root, log_ratio=log_ratio))
    return tied


def mixture_of(config: Config) -> list[Ingredient]:
    """The run's own species first."""
    names = config.all_species
    tables = {_place(name, names, "lte.species"): table for name, table in config.lte.species.items()}
    found = []
    for index, name in enumerate(names):
        own = tables.get(index, LteSpecies())
        species, catalogue, partition = _loaded(config, index, own)
        found.append(Ingredient(name, species, own.model_copy(update={"catalogue": catalogue, "partition": partition})))
    for marks in (list(map(_key, names)), [one.folder.lower() for one in found]):
        if twice := [name for index, name in enumerate(names) if marks[index] in marks[:index]]:
            raise InputError(f"species: '{twice[0]}' is named twice. Remove one.")
    return _tied(found)


def with_mixture(config: Config, mixture: Sequence[Ingredient]) -> Config:
    """With the file that each species came from."""
    own, names = mixture[0].settings, tuple(one.name for one in mixture)
    tables = {one.name: one.settings for one in mixture}
    tables[names[0]] = own.model_copy(update={"catalogue": None, "partition": None})
    lte = config.lte.model_copy(
        update={"species": {name: table for name, table in tables.items() if table != LteSpecies()}}
    )
    return config.model_copy(
        update={
            "species": names if names[1:] else names[0],
            "catalogue": own.catalogue,
            "partition": own.partition,
            "lte": lte,
        }
    )
