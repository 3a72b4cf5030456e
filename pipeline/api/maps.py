"""The public functions that open cubes and map them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..config.loading import load_config, read_toml
from ..engine.schedulers import local_workspace, session_workspace
from ..errors import InputError
from ..io.opening import in_kelvins, lacks_efficiency, normalise, open_stored
from ..notes import Notes
from ..runs.single import load_run, run_config
from .arrays import is_lazy, with_files
from .request import Request, config_for, dotted_keys
from .results import PathLike, Result, absolute_path

if TYPE_CHECKING:
    import xarray as xr
    from astropy.units import Quantity

    from .arrays import Source

_OPENING_KEYS = (
    "unit",
    "rest_frequency",
    "beam",
    "efficiency",
    "spectral_unit",
    "velocity_convention",
    "frame",
    "hdu",
    "columns",
)


def _output_directory(config: PathLike | Mapping[str, Any], changes: Mapping[str, Any]) -> Path:
    """Return where a config will write. Its arrays must be saved there before it can be validated."""
    if given := changes.get("output.directory") or changes.get("directory"):
        return absolute_path(given)
    if isinstance(config, Mapping):
        base = Path.cwd()
        tables = config
    else:
        base = absolute_path(config).parent
        tables = read_toml(absolute_path(config))
    return absolute_path(base / tables.get("output", {}).get("directory", "out"))


def run(
    config: PathLike | Mapping[str, Any],
    *,
    output: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Result:
    """Run a config and write its result, as `coldens run` does.

    Parameters
    ----------
    config : path or mapping
        A TOML file, or its tables. Arrays may stand for files; they are saved in the result's folder `inputs`, so
        that the run can be repeated.
    output : path, optional
        The output directory, in place of the config's.
    settings : mapping, optional
        Keys that override the config's, as `--set` does, such as ``{"tex": 20, "fit.components": 2}``.
    overwrite : bool
        Whether to replace a result that is in the directory already.

    Returns
    -------
    Result
        The directory, and a summary of the maps.

    Raises
    ------
    InputError
        If the config or a file cannot be used. The message names the cause and the remedy.
    """
    changes = dict(dotted_keys(settings or {}))
    if output is not None:
        changes["output.directory"] = absolute_path(output)

    def inputs_folder() -> Path:
        return _output_directory(config, changes) / "inputs"

    stored_changes = with_files(changes, inputs_folder)
    if isinstance(config, Mapping):
        provenance = run_config(load_config(with_files(config, inputs_folder), stored_changes), overwrite)
    else:
        provenance = run_config(load_run(Path(config), stored_changes), overwrite, absolute_path(config))
    return Result(Path(provenance.config["output"]["directory"]), provenance.summary)


def open_cube(source: "Source", *, memory: str = "1 GB", **overrides: Any) -> "xr.DataArray":
    """Open a cube, a spectrum or a moment-0 map as a lazy DataArray.

    Parameters
    ----------
    source : path, DataArray, HDU or one of spectral-cube's objects
        The data, in any unit of brightness and with any kind of spectral axis.
    memory : str
        The memory that all tasks together may use, which sets the size of the chunks.
    **overrides
        The keys of ``[[lines]]`` that describe a file: `unit`, `rest_frequency` (MHz), `beam` (arcsec), `efficiency`,
        `spectral_unit`, `velocity_convention`, `frame`, `hdu` and `columns`.

    Returns
    -------
    xarray.DataArray
        The brightness in K, with dimensions (velocity, y, x), on rising radio velocities in km/s. A moment-0 map is
        in K km/s, with dimensions (y, x). Among the attributes are `wcs`, `beam` (arcsec, arcsec, degrees),
        `rest_frequency` (Hz) and `assumptions`.
    """
    if unknown := set(overrides) - set(_OPENING_KEYS):
        raise InputError(f"open_cube: '{unknown.pop()}' is not one of {', '.join(_OPENING_KEYS)}.")
    config = config_for("open_cube", [source], {"species": "", "memory": memory, "lines": [overrides]})
    settings = config.lines[0]
    workspace = local_workspace(config.compute, None)
    cube = in_kelvins(normalise(open_stored(source, settings, workspace), settings), settings)
    notes = Notes()
    for assumption in cube.assumptions:
        notes.assume(f"{cube.name}: {assumption}.")
    if warning := lacks_efficiency(cube, settings):
        notes.warn(warning)
    return cube.to_xarray(workspace)


def map_cubes(
    *cubes: "Source",
    species: str | Sequence[str],
    tex: "float | Quantity | Source | xr.Dataset | Result | None" = None,
    method: str | None = None,
    window: "tuple[float, float] | Sequence[tuple[float, float]] | Quantity | None" = None,
    transition: str | Sequence[str] | None = None,
    catalogue: PathLike | None = None,
    **settings: Any,
) -> "xr.Dataset":
    """Map the column density of a species, and return the maps as a lazy Dataset.

    The steps that decide which maps there are run at once, on Dask's current scheduler: aligning the cubes, finding
    the windows and the noise, and a fit's passes over the neighbours. A Dask input is computed once for all of them.
    The maps themselves wait for `compute`.

    Parameters
    ----------
    *cubes : path, DataArray, HDU or one of spectral-cube's objects
        One cube, spectrum or moment-0 map for each observed line.
    species : str or sequence of str
        A built-in name such as "C18O", or any name together with `catalogue`. Method "lte" takes several.
    tex : float, Quantity, map, Dataset or Result, optional
        The excitation temperature, in K. An earlier result or its Dataset brings its errors and flags along.
    method : str, optional
        How N is found. By default it is picked from the species and the inputs.
    window : (low, high), a list of such ranges, or Quantity, optional
        The velocities of the line, in km/s. By default they are found, for each pixel.
    transition : str or sequence of str, optional
        Such as "1-0". By default it is the species' line in the band.
    catalogue : path, optional
        A JPL, CDMS or LAMDA file, or a folder of them.
    **settings
        Any other config key, such as ``calibration_error=0.1`` or ``fit={"components": 2}``. A key of ``[[lines]]``
        applies to every cube; ``lines=[{...}, {...}]`` gives each cube its own.

    Returns
    -------
    xarray.Dataset
        One variable for each map, such as `ntot` (cm^-2), `ntot_error`, `tau`, `tex` (K) and `flags`.

    Raises
    ------
    InputError
        If a cube or a setting cannot be used. The message names the cause and the remedy.
    """
    named = {"tex": tex, "method": method, "window": window, "transition": transition, "catalogue": catalogue}
    given = {key: value for key, value in named.items() if value is not None}
    config = config_for("map_cubes", cubes, given | settings, {"species": species})
    workspace = session_workspace(config.compute, has_dask_input=any(map(is_lazy, cubes)))
    return Request(config, cubes, workspace, Notes()).maps()
