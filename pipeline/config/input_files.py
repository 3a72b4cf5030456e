"""List the files that a config names, and those that its run reads."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from .schema import Config
from .temperature_maps import temperature_files


def _paths_in(value: Any) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, BaseModel | dict):
        for item in dict(value).values():
            yield from _paths_in(item)
    elif isinstance(value, tuple):
        for item in value:
            yield from _paths_in(item)


def stated_paths(config: Config) -> list[Path]:
    """Return every input path that the config names, once each."""
    inputs = {key: value for key, value in config if key not in ("output", "compute")}
    return list(dict.fromkeys(_paths_in(inputs)))


def input_paths(config: Config) -> list[Path]:
    """Return every file that a run reads, once each.

    An earlier result that gives a temperature is replaced by the maps that are read from it.
    """
    temperatures = {"tex": config.physics.tex, "trot": config.physics.trot, "tkin": config.source.tkin}
    temperature_maps: list[Path] = []
    for key, value in temperatures.items():
        if isinstance(value, Path):
            temperature_maps.extend(file for file in temperature_files(key, value) if file)

    stated = [path for path in stated_paths(config) if path in temperature_maps or path not in temperatures.values()]
    paths = list(dict.fromkeys([*stated, *temperature_maps]))
    if config.catalogue and config.catalogue.is_dir() and config.catalogue in paths:
        # Of a folder of line lists, a run names the files that it picks.
        paths.remove(config.catalogue)
    return paths
