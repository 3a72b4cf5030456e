"""The run that a public stage stands for: its own arguments, on top of what the stage before it has settled."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...kernels.physics.radiative import radio_velocity
from ..config.schema import Config, LineSettings
from ..config.values import Ranges, to_number
from ..config.writing import stated_keys
from ..engine.dask_source import dask_region
from ..engine.schedulers import session_workspace
from ..engine.workspace import Workspace
from ..errors import InputError
from ..io.cube import Cube
from ..io.opening import in_kelvins, normalise, open_stored
from ..methods.common.method import load_method
from ..methods.planning.checking import open_run
from ..methods.planning.plan import prepare_lines
from ..notes import SilentNotes
from ..species.model import Levels, Species, Transition
from ..stages.identify.matching import named_known_line
from ..stages.measured_noise import MeasuredNoise
from ..stages.run_data import RunData
from .request import Request, config_for
from .stage_data import Carried, chunk_pixels, measured_noise

if TYPE_CHECKING:
    import xarray as xr

    from .stage_data import Value

# A header's rest frequency that is this near to a built-in line's, in km/s, is taken for that line's.
_ROUNDING_KMS = 0.1
# Hz: for a cube in K that has no rest frequency. No measurement depends on it.
_ANY_FREQUENCY = 1e11
# Of the keys of [[lines]], a later stage may change these. The windows and the noise depend on all others.
_FREE_LINE_KEYS = ("file", "window", "fit_window", "response")


def _open(array: "xr.DataArray") -> Cube:
    """Return a stage's cube, opened but not read."""
    if set(getattr(array, "dims", ())) != {"velocity", "y", "x"} or hasattr(array, "data_vars"):
        raise InputError("a stage takes a DataArray with the dimensions velocity, y and x, as `open_cube` returns.")
    settings = LineSettings(file=Path("cube"))
    return in_kelvins(normalise(open_stored(array, settings, Workspace()), settings), settings)


def open_unidentified(array: "xr.DataArray") -> Cube:
    """Return a stage's cube with the velocities that a run would most likely give it, though no species is named."""
    cube = _open(array)
    named = named_known_line(cube)
    # Headers round the frequency of their line. A run's velocities refer to the exact one.
    if named and abs(radio_velocity(cube.rest_frequency, named[1].frequency)) < _ROUNDING_KMS:
        return cube.referred_to(named[1].frequency)
    return cube.referred_to(cube.rest_frequency or _ANY_FREQUENCY)


def whole_band(cube: Cube) -> Ranges:
    return cube.ranges_of(np.ones(cube.axis.size, bool))


def _unidentified_species(cube: Cube) -> Species:
    """Return a species whose one line is at the cube's rest frequency, for stages that need no molecular data."""
    assert cube.rest_frequency
    line = Transition("1-0", cube.rest_frequency, einstein_a=1.0, upper_energy=1.0, upper_weight=1.0)
    return Species("unidentified line", "none", (line,), {None: Levels(functools.partial(np.zeros, 1))})


def _given_noise(level: Any, sky_shape: tuple[int, int]) -> dict[str, Any]:
    """Return the settings for white noise of this level, which is in K unless it has a unit."""
    from astropy.units import K

    if not np.ndim(level):
        try:
            kelvins = to_number(level.values.item() if hasattr(level, "dims") else level, "K")
        except ValueError as error:
            raise InputError(f"noise: {error}.") from None
        # A simulation without noise has moments, but no errors.
        level = f"{kelvins!r} K" if kelvins else np.full(sky_shape, np.nan) * K
    elif hasattr(level, "dims"):
        level = level.assign_attrs(units=level.attrs.get("units", "K"))
    elif not hasattr(level, "unit"):
        level = np.asarray(level) * K
    return {"noise": level, "correlation": False, "noise_profile": False}


def _preparation_keys(config: Config) -> dict[str, Any]:
    """Return the settings on which the windows and the noise depend, by their dotted keys."""
    keys = {key: getattr(config, key) for key in ("version", "species")}
    keys |= {f"source.{key}": getattr(config.source, key) for key in ("velocity", "redshift")}
    keys |= {f"sky.{key}": value for key, value in config.sky}
    for index, line in enumerate(config.lines):
        keys |= {f"lines.{index}.{key}": value for key, value in line if key not in _FREE_LINE_KEYS}
    keys["method"] = config.method != "auto" and load_method(config.method).needs.whole_band
    return keys


def _refuse_changes(caller: str, config: Config, earlier: Sequence[Config]) -> None:
    """Raise InputError for a setting that `find_windows` has already acted on, as it was given or as it was found."""
    earlier_keys = [_preparation_keys(each) for each in earlier]
    for key, value in _preparation_keys(config).items():
        if all(value != keys[key] for keys in earlier_keys):
            raise InputError(f"{caller}: the windows and the noise depend on `{key}`. Give it to `find_windows`.")


def _has_new_window(config: Config, earlier: Sequence[Config]) -> bool:
    windows = [[line.window for line in each.lines] for each in (config, *earlier)]
    return any(window not in before for window, *before in zip(*windows, strict=True))


def _without_pixel_windows(config: Config, settled: Config) -> Config:
    """Return a config with a new window, which as in a run is that of every pixel."""
    lines = []
    for line, before in zip(config.lines, settled.lines, strict=True):
        fit_window = None if line.fit_window == before.fit_window else line.fit_window
        lines.append(line.model_copy(update={"pixel_windows": None, "flag_window": None, "fit_window": fit_window}))
    return config.model_copy(update={"lines": tuple(lines)})


def stage_request(
    caller: str,
    cubes: Sequence["xr.DataArray"],
    noise: "xr.Dataset | Value | None",
    settings: Mapping[str, Any],
    species: Species | None = None,
) -> Request:
    """Return a stage's run: the settings that `noise` carries, overridden by these."""
    opened = [_open(cube) for cube in cubes]
    carried = Carried.of(noise)
    measured: list[MeasuredNoise] = []
    if hasattr(noise, "data_vars"):
        measured = measured_noise(noise, len(cubes))  # type: ignore[arg-type]
    elif noise is not None:
        settings = _given_noise(noise, opened[0].sky.shape) | dict(settings)
    if species:
        settings = {**settings, "species": species.name}
    config = config_for(caller, cubes, settings, carried.tables)
    if carried.knows_line:
        earlier = [config_for(caller, cubes, {}, tables) for tables in (carried.tables, carried.given)]
        _refuse_changes(caller, config, earlier)
        if _has_new_window(config, earlier):
            config = _without_pixel_windows(config, settled=earlier[0])
            measured = [dataclasses.replace(each, pixel_windows=None) for each in measured]
    else:
        # The cube may have had its continuum subtracted by the user since its noise was measured.
        measured = [dataclasses.replace(each, has_unknown_baseline=carried.has_continuum) for each in measured]
    if config.sky.region or config.stack.is_wanted:
        raise InputError(f"{caller}: a stage keeps its cube's pixels. Cut it with `isel`, or stack with `map_cubes`.")
    has_dask_input = any(dask_region(cube.samples) for cube in opened)
    workspace = session_workspace(config.compute, has_dask_input=has_dask_input, most_pixels=chunk_pixels(cubes[0]))
    return Request(config, cubes, workspace, carried.notes, species, measured)


def unidentified_request(
    caller: str, cube: "xr.DataArray", noise: "xr.Dataset | Value | None", settings: Mapping[str, Any]
) -> Request:
    """Return the run of a stage that has no species. Without a window, it takes all channels."""
    opened = open_unidentified(cube)
    settings = {"method": "thin", "transition": "1-0", "window": whole_band(opened)} | dict(settings)
    return stage_request(caller, [cube], noise, settings, _unidentified_species(opened))


def in_line_frame(request: Request) -> dict[str, Any]:
    """Return the whole band as a window, and the `noise_window` of `measure_noise`, in the named line's velocities."""
    (line,) = open_run(request.config, request.cubes, request.workspace, SilentNotes(), request.species).lines
    settings: dict[str, Any] = {"window": whole_band(line.cube), "group": "all"}
    if noise_window := line.settings.noise_window:
        settings["noise_window"] = line.cube.ranges_of(open_unidentified(request.cubes[0]).select(noise_window))
    return settings


def prepare(request: Request) -> RunData:
    """Open the cubes, and find whatever the request does not give of their windows and noise."""
    run = open_run(request.config, request.cubes, request.workspace, request.notes, request.species)
    return prepare_lines(run, request.workspace, request.notes, request.measured)


def carried_from(request: Request, run_data: RunData) -> Carried:
    """Return what a stage hands on, with which a later one has nothing left to find."""
    given = request.config
    settled = run_data.config
    # A run sorts its lines, but the user's cubes keep their order.
    remaining = list(settled.lines)
    lines = []
    for line in given.lines:
        index = [other.file for other in remaining].index(line.file)
        lines.append(remaining.pop(index))
    # Whether `auto` ends on "thin" or on "thick" is decided with the T_ex, when the maps are made.
    method = given.method if settled.method == "thin" else settled.method
    settled = settled.model_copy(update={"lines": tuple(lines), "method": method, "fit": given.fit})
    return Carried(stated_keys(settled), request.notes, given=stated_keys(given))
