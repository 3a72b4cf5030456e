"""coldens from Python. Only the names in `__all__` are public.

They are imported on first use, so that the command line starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import InputError

if TYPE_CHECKING:
    from .api.columns import column_density
    from .api.maps import map_cubes, open_cube, run
    from .api.results import Result, column_ratio, read_maps, region_table, write_maps
    from .api.stages import find_windows, fit_spectra, hyperfine_optical_depth, measure_moments, measure_noise
    from .species.library import get_species
    from .views.plot_map import plot_map, wcs_of

__all__ = [
    "InputError",
    "Result",
    "column_density",
    "column_ratio",
    "find_windows",
    "fit_spectra",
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
# The module of each name.
_HOMES = {
    "Result": ".api.results",
    "column_density": ".api.columns",
    "column_ratio": ".api.results",
    "find_windows": ".api.stages",
    "fit_spectra": ".api.stages",
    "get_species": ".species.library",
    "hyperfine_optical_depth": ".api.stages",
    "map_cubes": ".api.maps",
    "measure_moments": ".api.stages",
    "measure_noise": ".api.stages",
    "open_cube": ".api.maps",
    "plot_map": ".views.plot_map",
    "read_maps": ".api.results",
    "region_table": ".api.results",
    "run": ".api.maps",
    "wcs_of": ".views.plot_map",
    "write_maps": ".api.results",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
