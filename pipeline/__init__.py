"""coldens from Python. Only the names in `__all__` are public.

They are imported on first use, so that the command line starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import InputError

if TYPE_CHECKING:
    from .api.maps import map_cubes, open_cube, run
    from .api.results import Result, column_ratio, read_maps, region_table, write_maps
    from .api.stages import column_density, hyperfine_optical_depth, measure_moments, measure_noise
    from .species.library import get_species
    from .views.plot_map import plot_map, wcs_of

__all__ = [
    "InputError",
    "Result",
    "column_density",
    "column_ratio",
    "get_species",
    "hyperfine_optical_depth",
    "map_cubes",
    "measure_moments",
    "measure_noise",
    "open_cube",
    "plot_map",
    "read_maps",
    "region_table",
    "run",
    "wcs_of",
    "write_maps",
]
_HOMES = {
    ".api.results": ("Result", "column_ratio", "read_maps", "region_table", "write_maps"),
    ".species.library": ("get_species",),
    ".views.plot_map": ("plot_map", "wcs_of"),
    ".api.stages": ("column_density", "hyperfine_optical_depth", "measure_moments", "measure_noise"),
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = next((module for module, names in _HOMES.items() if name in names), ".api.maps")
    return getattr(importlib.import_module(home, __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
