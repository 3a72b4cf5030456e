"""The keys that all methods use, and the step from estimates and velocity components to maps."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ....kernels.jit import Array
from ....kernels.physics.error_budget import Estimate, Source
from ...results.registry import NTOT, MapKey
from .base import Maps

NTOT_ERROR = MapKey("ntot", "error")
NTOT_ERROR_STAT = MapKey("ntot", "error_stat")
NTOT_LIMIT = MapKey("ntot", "limit")
# Every method makes these.
NTOT_KEYS = (NTOT, NTOT_ERROR, NTOT_ERROR_STAT, NTOT_LIMIT)

TAU = MapKey("tau")
TEX = MapKey("tex")
TROT = MapKey("trot")
SIGMA = MapKey("sigma")
VELOCITY = MapKey("velocity")
CHI2 = MapKey("chi2")
COMPONENTS = MapKey("components")
FILLING_FACTOR = MapKey("filling_factor")


def error_of(key: MapKey) -> MapKey:
    """Return the key of a map's total error."""
    return key.with_statistic("error")


def with_errors(*keys: MapKey) -> tuple[MapKey, ...]:
    """Return each key followed by that of its error."""
    return tuple(each for key in keys for each in (key, error_of(key)))


def part_key(source: Source, folder: str = "") -> MapKey:
    """Return the key of the signed change of N with one source of error."""
    return MapKey("ntot", "error", source=source.name, folder=folder)


def estimate_maps(key: MapKey, estimate: Estimate) -> Maps:
    """Return the maps of a quantity and of its total error."""
    return {key: estimate.value, error_of(key): estimate.error}


def total_column_maps(column: Estimate) -> Maps:
    """Return the maps of a pixel's N, of its total and statistical errors, and of its signed parts."""
    maps = estimate_maps(NTOT, column)
    maps[NTOT_ERROR_STAT] = column.statistical_error
    return maps | {part_key(source): part for source, part in column.parts.items()}


def component_keys(keys: Iterable[MapKey], count: int) -> list[MapKey]:
    """Return the keys of these maps for each of `count` velocity components."""
    keys = list(keys)
    return [replace(key, component=number) for number in range(count) for key in keys]


def component_maps(each: Maps, count: Array, order: Array) -> Maps:
    """Return the maps of all velocity components, and that of their number.

    each: (pixel, component), with each pixel's strongest first. That one also gives the maps without a number.
    count: (pixel,). order: (pixel, number), the component that is written under each number.
    """
    pixels = np.arange(count.size)
    maps = {COMPONENTS: np.where(count > 0, count, np.nan)}
    for key, values in each.items():
        maps[key] = values[:, 0]
        for number, components in enumerate(order.T):
            maps[replace(key, component=number)] = values[pixels, components]
    return maps
