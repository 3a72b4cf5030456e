"""The species of a run that fits several at once, and the ties between their parameters."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from ..config.lte import LteSpecies
from ..config.schema import Config
from ..errors import InputError, suggestion
from .library import Loaded, built_in_name, load_species, species_of
from .model import Species
from .spelling import SpeciesKey, species_key

# Removing these from an upper-case name leaves the formula that isotopologues share.
_MASS_NUMBERS = re.compile(r"1[23](?=C)|1[45](?=N)|1[678](?=O)|3[234](?=S)|(?:2[89]|30)(?=SI)|[-()]")
_LONGEST_FOLDER_NAME = 80


class Ingredient(NamedTuple):
    """One species of a mixture."""

    name: str  # as the config spells it
    species: Species
    settings: LteSpecies  # with the files that were picked
    family: int = 0  # the index of the ingredient whose temperature, velocity and width it shares; perhaps its own
    log_ratio: float = math.nan  # ln of its N over that ingredient's; NaN where its N is free

    @property
    def folder(self) -> str:
        """The name of the subdirectory for its maps."""
        return re.sub(r"[^A-Za-z0-9+=,-]", "_", self.name)[:_LONGEST_FOLDER_NAME]


def _formula(species: Species) -> str:
    return _MASS_NUMBERS.sub("", species.name.upper())


def is_commoner_isotopologue(species: Species, other: Species) -> bool:
    """Return whether a species is the same molecule as another, with more abundant isotopes."""
    if species.rarity is None or other.rarity is None:
        return False
    return species.rarity < other.rarity and _formula(species) == _formula(other)


def _identity(name: str) -> SpeciesKey:
    """Return a key that is the same for all spellings and aliases of a species."""
    usual_name = built_in_name(name) or name
    return SpeciesKey(species_key(usual_name).formula, species_key(name).spin)


def _index_of(name: str, names: Sequence[str], config_key: str) -> int:
    """Return where a species is among the run's. `config_key` is the key that named it, for the error."""
    identities = [_identity(other) for other in names]
    if _identity(name) not in identities:
        raise InputError(
            f"{config_key}: '{name}' is not one of the run's species.{suggestion(name, names)} Add it to `species`."
        )
    return identities.index(_identity(name))


def _load(config: Config, index: int, settings: LteSpecies) -> Loaded:
    if index == 0 and not settings.catalogue:
        return species_of(config)
    catalogue = settings.catalogue
    # A single file as `catalogue` is the main species' alone; a folder serves all.
    if catalogue is None and config.catalogue and config.catalogue.is_dir():
        catalogue = config.catalogue
    return load_species(config.all_species[index], catalogue, settings.partition, config.compute.budget)


def _leaders(mixture: Sequence[Ingredient]) -> list[int]:
    """Return the index of the species that each one is `like`. One that is like no other has its own index."""
    names = [ingredient.name for ingredient in mixture]
    formulas = [_formula(ingredient.species) for ingredient in mixture]
    leaders = []
    for index, ingredient in enumerate(mixture):
        like = ingredient.settings.like
        if isinstance(like, str):
            leaders.append(_index_of(like, names, f"lte.species.{ingredient.name}.like"))
        elif like is False:
            leaders.append(index)
        else:
            first_isotopologue = formulas.index(formulas[index])
            leaders.append(first_isotopologue)
    return leaders


def _tie_to_root(mixture: Sequence[Ingredient], leaders: list[int], index: int) -> Ingredient:
    """Return an ingredient with its `family` and `log_ratio`, found by following `like` to its end."""
    ingredient = mixture[index]
    table = f"lte.species.{ingredient.name}"
    if ingredient.settings.ratio and leaders[index] == index:
        raise InputError(f"{table}.ratio: it needs `like`, the species that it is a ratio to.")
    root = index
    log_ratio = 0.0
    visited = {index}
    while leaders[root] != root:
        # One link without a ratio leaves N free.
        log_ratio += math.log(mixture[root].settings.ratio or math.nan)
        root = leaders[root]
        if root in visited:
            raise InputError(f"{table}.like: these species follow each other in a circle. Set one to false.")
        visited.add(root)
    if ingredient.settings.ratio and math.isnan(log_ratio):
        raise InputError(f"{table}.ratio: give it relative to {mixture[root].name}, which its `like` follows.")
    return ingredient._replace(family=root, log_ratio=log_ratio)


def tied(mixture: Sequence[Ingredient]) -> list[Ingredient]:
    """Return the ingredients with the ties that their settings ask for, and those between isotopologues."""
    leaders = _leaders(mixture)
    return [_tie_to_root(mixture, leaders, index) for index in range(len(mixture))]


def _refuse_repeats(names: Sequence[str], keys: Sequence[object]) -> None:
    for index, name in enumerate(names):
        if keys[index] in keys[:index]:
            raise InputError(f"species: '{name}' is named twice. Remove one.")


def mixture_of(config: Config) -> list[Ingredient]:
    """Return all species of a run, loaded and tied, with the main one first."""
    names = config.all_species
    tables = {_index_of(name, names, "lte.species"): table for name, table in config.lte.species.items()}
    mixture = []
    for index, name in enumerate(names):
        settings = tables.get(index, LteSpecies())
        species, catalogue, partition = _load(config, index, settings)
        settings = settings.model_copy(update={"catalogue": catalogue, "partition": partition})
        mixture.append(Ingredient(name, species, settings))
    _refuse_repeats(names, [_identity(name) for name in names])
    # Some file systems ignore case.
    _refuse_repeats(names, [ingredient.folder.lower() for ingredient in mixture])
    return tied(mixture)


def with_mixture(config: Config, mixture: Sequence[Ingredient]) -> Config:
    """Return a config that names these species, and the file that each was read from."""
    main = mixture[0]
    names = tuple(ingredient.name for ingredient in mixture)
    tables = {ingredient.name: ingredient.settings for ingredient in mixture}
    # The main species' files go at the top of the config.
    tables[main.name] = main.settings.model_copy(update={"catalogue": None, "partition": None})
    stated_tables = {name: table for name, table in tables.items() if table != LteSpecies()}
    return config.model_copy(
        update={
            "species": names if len(names) > 1 else main.name,
            "catalogue": main.settings.catalogue,
            "partition": main.settings.partition,
            "lte": config.lte.model_copy(update={"species": stated_tables}),
        }
    )
