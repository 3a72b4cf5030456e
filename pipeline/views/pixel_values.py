"""List the main values of one pixel as text, for the terminal, the figures and the explorer."""

from collections.abc import Mapping

import numpy as np

from ..config.fit import MOST_COMPONENTS
from ..results.registry import MapKey, flags_in_words, parse_name
from .rounding import with_error

_MAIN_MAPS = (
    "ratio",
    "ratio_upper_limit",
    "ratio_lower_limit",
    "ntot",
    "ntot_limit",
    "tau",
    "tau_total",
    "tex",
    "trot",
    "trot_limit",
    "tkin",
    "density",
    "velocity",
    "sigma",
    "source_size",
    "mach",
    "moment0",
    "chi2",
)
_QUANTITIES_OF_COMPONENTS = ("ntot", "velocity")
_MAPS_OF_FURTHER_SPECIES = ("ntot", "ntot_limit", "trot", "velocity", "sigma")


def _listed_keys(values: Mapping[str, float]) -> list[MapKey]:
    """Return the keys of the maps that are listed if the pixel has a value in them, in order."""
    keys = [parse_name(name) for name in _MAIN_MAPS]
    # The plain maps are those of the strongest component, which need not be the first. So all are listed.
    if values.get("components", 0) > 1:
        for component in range(MOST_COMPONENTS):
            keys += [MapKey(quantity, component=component) for quantity in _QUANTITIES_OF_COMPONENTS]
    folders = dict.fromkeys(name.rpartition("/")[0] for name in values if "/" in name)
    for folder in folders:
        keys += [parse_name(name).in_folder(folder) for name in _MAPS_OF_FURTHER_SPECIES]
    return keys


def describe_values(values: Mapping[str, float]) -> list[tuple[str, str]]:
    """Return a label and a text, with error and unit, for each main value of a pixel. `values` is by map name."""
    rows = []
    for key in _listed_keys(values):
        value = values.get(key.name, np.nan)
        if not np.isfinite(value):
            continue
        # A limit has no error.
        error = values.get(key.with_statistic("error").name) if key.statistic == "value" else None
        rows.append((key.label, f"{with_error(value, error)} {key.unit}".strip()))
    if "flags" in values:
        rows.append(("flags", flags_in_words(int(values["flags"]))))
    return rows
