"""The public stages that read spectra. Each makes some of the passes of a run, and has no arithmetic of its own."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics.constants import CMB_TEMPERATURE
from ...kernels.physics.radiative import radio_velocity
from ..config.schema import Config, LineSettings
from ..config.values import Ranges, to_number
from ..config.writing import stated_keys
from ..engine.dask_source import dask_region
from ..engine.lazy import lazy_array
from ..engine.passes import Pass
from ..engine.schedulers import session_workspace
from ..engine.tiles import Tile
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
from ..stages.line_data import LineData
from ..stages.measured_noise import MeasuredNoise
from ..stages.moments import TileLine
from ..stages.run_data import RunData
from ..stages.stored_moments import stored_names, stored_planes
from .columns import AS_FITTED
from .request import Request, config_for
from .stage_data import Carried, chunk_pixels, measured_noise, noise_arrays, stage_dataset, stated_arguments

if TYPE_CHECKING:
    import xarray as xr

    from .stage_data import Value, Window

# A header's rest frequency that is this near to a built-in line's, in km/s, is taken for that line's.
_ROUNDING_KMS = 0.1
# Hz: for a cube in K that has no rest frequency. No measurement depends on it.
_ANY_FREQUENCY = 1e11
_HYPERFINE_QUANTITIES = ("tau", "tau_total", "tex", "velocity", "sigma")
# The working memory of the moments, for one pixel and for each of its channels.
_BYTES_PER_PIXEL = 400
_BYTES_PER_CHANNEL = 24


def _open(array: "xr.DataArray") -> Cube:
    """Return a stage's cube, opened but not read."""
    if set(getattr(array, "dims", ())) != {"velocity", "y", "x"} or hasattr(array, "data_vars"):
        raise InputError("a stage takes a DataArray with the dimensions velocity, y and x, as `open_cube` returns.")
    settings = LineSettings(file=Path("cube"))
    return in_kelvins(normalise(open_stored(array, settings, Workspace()), settings), settings)


def _open_unidentified(array: "xr.DataArray") -> Cube:
    """Return a stage's cube with the velocities that a run would most likely give it, though no species is named."""
    cube = _open(array)
    named = named_known_line(cube)
    # Headers round the frequency of their line. A run's velocities refer to the exact one.
    if named and abs(radio_velocity(cube.rest_frequency, named[1].frequency)) < _ROUNDING_KMS:
        return cube.referred_to(named[1].frequency)
    return cube.referred_to(cube.rest_frequency or _ANY_FREQUENCY)


def _whole_band(cube: Cube) -> Ranges:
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
            kelvins = to_number(level.item() if hasattr(level, "dims") else level, "K")
        except ValueError as error:
            raise InputError(f"noise: {error}.") from None
        # A simulation without noise has moments, but no errors.
        level = f"{kelvins!r} K" if kelvins else np.full(sky_shape, np.nan) * K
    elif hasattr(level, "dims"):
        level = level.assign_attrs(units=level.attrs.get("units", "K"))
    elif not hasattr(level, "unit"):
        level = np.asarray(level) * K
    return {"noise": level, "correlation": False, "noise_profile": False}


def _request(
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
    if "window" in settings:
        # As in a run, a given window is that of every pixel.
        measured = [dataclasses.replace(each, pixel_windows=None) for each in measured]
        for line in carried.tables.get("lines", ()):
            for key in ("pixel_windows", "flag_window", "fit_window"):
                line.pop(key, None)
    if species:
        settings = {**settings, "species": species.name}
    config = config_for(caller, cubes, settings, carried.tables)
    if config.sky.region or config.stack.is_wanted:
        raise InputError(f"{caller}: a stage keeps its cube's pixels. Cut it with `isel`, or stack with `map_cubes`.")
    has_dask_input = any(dask_region(cube.samples) for cube in opened)
    workspace = session_workspace(config.compute, has_dask_input=has_dask_input, most_pixels=chunk_pixels(cubes[0]))
    return Request(config, cubes, workspace, carried.notes, species, measured)


def _unidentified_request(
    caller: str, cube: "xr.DataArray", noise: "xr.Dataset | Value | None", settings: Mapping[str, Any]
) -> Request:
    """Return the run of a stage that has no species. Without a window, it takes all channels."""
    opened = _open_unidentified(cube)
    settings = {"method": "thin", "transition": "1-0", "window": _whole_band(opened)} | dict(settings)
    return _request(caller, [cube], noise, settings, _unidentified_species(opened))


def _in_line_frame(request: Request) -> dict[str, Any]:
    """Return the whole band as a window, and the `noise_window` of `measure_noise`, in the named line's velocities."""
    (line,) = open_run(request.config, request.cubes, request.workspace, SilentNotes(), request.species).lines
    settings: dict[str, Any] = {"window": _whole_band(line.cube), "group": "all"}
    if noise_window := line.settings.noise_window:
        settings["noise_window"] = line.cube.ranges_of(_open_unidentified(request.cubes[0]).select(noise_window))
    return settings


def _prepare(request: Request) -> RunData:
    """Open the cubes, and find whatever the request does not give of their windows and noise."""
    run = open_run(request.config, request.cubes, request.workspace, request.notes, request.species)
    return prepare_lines(run, request.workspace, request.notes, request.measured)


def _settled_tables(given: Config, run_data: RunData) -> dict[str, Any]:
    """Return the config tables with which a later stage has nothing left to find."""
    settled = run_data.config
    # A run sorts its lines, but the user's cubes keep their order.
    remaining = list(settled.lines)
    lines = []
    for line in given.lines:
        index = [other.file for other in remaining].index(line.file)
        lines.append(remaining.pop(index))
    # Whether `auto` ends on "thin" or on "thick" is decided with the T_ex, when the maps are made.
    method = given.method if settled.method == "thin" else settled.method
    return stated_keys(settled.model_copy(update={"lines": tuple(lines), "method": method, "fit": given.fit}))


def _noise_dataset(request: Request, run_data: RunData, tables: dict[str, Any]) -> "xr.Dataset":
    # The lines of one file share their noise, which the first of them stands for.
    first_lines: dict[int, LineData] = {}
    for line in run_data.observations:
        first_lines.setdefault(id(line.noise), line)
    arrays = [noise_arrays(MeasuredNoise.of(line, request.workspace)) for line in first_lines.values()]
    like = request.cubes[[line.file for line in request.config.lines].index(run_data.settings[0].file)]
    return stage_dataset(arrays, like, settings=Carried(tables, request.notes).as_attribute())


def find_windows(*cubes: "xr.DataArray", species: str | Sequence[str], **settings: Any) -> "xr.Dataset":
    """Find a species' line, each pixel's window, any continuum, and the noise, as a run does first.

    Windows and noise are found together, since each needs the other. This reads the cubes at once.

    Parameters
    ----------
    *cubes : xarray.DataArray
        One cube for each observed line, as `open_cube` returns it.
    species : str or sequence of str
        As for `map_cubes`.
    **settings
        Any config key, as for `map_cubes`. The later stages inherit them. Give here those that decide the method,
        such as `tex` for a line with hyperfine structure, because the method decides what the windows must contain.

    Returns
    -------
    xarray.Dataset
        The variables of `measure_noise`, with `pixel_windows` and `window_reach` in km/s unless a `window` was given.
        Those of a second file end in `_2`. The attribute `settings` has the windows of the whole map.
    """
    request = _request("find_windows", cubes, None, {"species": species} | settings)
    run_data = _prepare(request)
    return _noise_dataset(request, run_data, _settled_tables(request.config, run_data))


def measure_noise(
    cube: "xr.DataArray", *, window: "Window | None" = None, noise_window: "Window | None" = None
) -> "xr.Dataset":
    """Measure the noise and any continuum of a cube whose line need not be named. This reads the cube at once.

    Parameters
    ----------
    cube : xarray.DataArray
        As `open_cube` returns it.
    window : (low, high), a list of such ranges, or Quantity, optional
        The velocities of the line, in km/s. The noise comes from the other channels.
    noise_window : the same, optional
        The velocities that give the noise, in km/s. Channels with a line in a given pixel are left out in any case.

    Returns
    -------
    xarray.Dataset
        Each pixel's `noise` in K, with its degrees of `freedom`; the `correlation` between channels at lags of 1, 2
        and so on; and each channel's relative noise, `profile`. If some pixels have a continuum, `baseline` describes
        it, and later stages subtract it.
    """
    given = {"window": window, "noise_window": noise_window}
    if window is None and noise_window is None:
        given["noise_window"] = _whole_band(_open_unidentified(cube))
    settings = {key: value for key, value in given.items() if value is not None}
    request = _unidentified_request("measure_noise", cube, None, settings)
    run_data = _prepare(request)
    line = _settled_tables(request.config, run_data)["lines"][0]
    return _noise_dataset(request, run_data, {"lines": [{"noise_window": line.get("noise_window", [])}]})


@dataclasses.dataclass(frozen=True, eq=False)
class _MomentPlanes:
    observation: LineData
    sign: float
    detection: float
    names: tuple[str, ...]

    @np.errstate(all="ignore")
    def __call__(self, tile: Tile) -> Array:
        planes = stored_planes(TileLine.of(self.observation, tile, self.sign), self.detection)
        return np.array([planes[name] for name in self.names], np.float32)


def measure_moments(
    cube: "xr.DataArray", noise: "xr.Dataset | Value", *, window: "Window | None" = None
) -> "xr.Dataset":
    """Return the moments of a line as a lazy Dataset.

    Parameters
    ----------
    cube : xarray.DataArray
        As `open_cube` returns it.
    noise : xarray.Dataset, float, Quantity or map
        What `find_windows` or `measure_noise` returned for this cube, or the level of white noise in K.
    window : (low, high), a list of such ranges, or Quantity, optional
        The velocities to sum over, in km/s. By default they are those of `find_windows`, or else all channels.

    Returns
    -------
    xarray.Dataset
        `moment0` and `moment0_error` in K km/s; `moment1` and `moment2` in km/s, where the line is detected; `peak`,
        `noise` and any `continuum` in K; and `flags`. The other variables are there for `column_density`. Velocities
        refer to the line of `find_windows`, or else to the line at the cube's rest frequency.
    """
    settings = {} if window is None else {"window": window}
    knows_line = Carried.of(noise).knows_line
    if knows_line:
        request = _request("measure_moments", [cube], noise, settings)
    else:
        request = _unidentified_request("measure_moments", cube, noise, settings)
    run_data = _prepare(request)
    needs = load_method(run_data.config.method).needs
    if needs.whole_band:
        raise InputError(f"measure_moments: method {run_data.config.method} has no window. Use `fit_spectra`.")
    observation = run_data.observations[0]
    names = stored_names(observation)
    step = Pass(
        label="Summing moments",
        function=_MomentPlanes(observation, needs.sign, run_data.config.physics.detection, names),
        shape=observation.cube.sky.shape,
        pixel_bytes=_BYTES_PER_PIXEL + _BYTES_PER_CHANNEL * observation.window.size,
        inputs=[observation.cube.samples],
        planes=len(names),
    )
    arrays = dict(zip(names, lazy_array(step, request.workspace), strict=True))
    if not knows_line:
        return stage_dataset([arrays], cube, middle=observation.middle)
    carried = Carried(_settled_tables(request.config, run_data), request.notes)
    line = observation.line.species, observation.line.transition
    return stage_dataset([arrays], cube, middle=observation.middle, line=line, settings=carried.as_attribute())


def fit_spectra(*cubes: "xr.DataArray", noise: "xr.Dataset", **settings: Any) -> "xr.Dataset":
    """Map cubes by any method, with the windows and the noise that `find_windows` has found.

    A fit makes its passes over the neighbours at once. The maps themselves wait for `compute`.

    Parameters
    ----------
    *cubes : xarray.DataArray
        The cubes that `find_windows` was given, in the same order.
    noise : xarray.Dataset
        What `find_windows` returned, with any edits of your own.
    **settings
        Any config key, as for `map_cubes`, in addition to those that `find_windows` was given.

    Returns
    -------
    xarray.Dataset
        The maps of `map_cubes`.
    """
    if not Carried.of(noise).knows_line:
        raise InputError("noise: `fit_spectra` takes what `find_windows` returned, with its attributes.")
    return _request("fit_spectra", cubes, noise, settings).maps()


def hyperfine_optical_depth(
    cube: "xr.DataArray",
    noise: "xr.Dataset | Value",
    *,
    species: str | Species,
    transition: str | None = None,
    window: "Window | None" = None,
    background: float = CMB_TEMPERATURE,
    filling_factor: "Value" = 1.0,
) -> "xr.Dataset":
    """Return the optical depth from the ratio of hyperfine groups, as the best fit of method "hyperfine-ratio".

    Parameters
    ----------
    cube : xarray.DataArray
        As `open_cube` returns it.
    noise : xarray.Dataset, float, Quantity or map
        What `find_windows` or `measure_noise` returned for this cube, or the level of white noise in K.
    species : str or Species
        A built-in name, or what `get_species` returned.
    transition : str, optional
        Such as "1-0". By default it is the species' line in the band.
    window : (low, high), a list of such ranges, or Quantity, optional
        The velocities of all groups, in km/s. By default they are those of `find_windows`, or else all channels.
    background : float
        The Planck temperature of the background, in K.
    filling_factor : float or map
        The fraction of the beam that the source fills.

    Returns
    -------
    xarray.Dataset
        Lazy maps of `tau`, `tau_total`, `tex` (K), `velocity` and `sigma` (km/s), with their errors, and `flags`.
        `column_uncertainty` is the relative error that they leave in N. `as_fitted` is there for `column_density`.
    """
    settings: dict[str, Any] = {"species": species, "method": "hyperfine-ratio", "estimate": "best-fit"}
    settings |= stated_arguments(
        transition=transition, window=window, background=background, filling_factor=filling_factor
    )
    molecule = species if isinstance(species, Species) else None
    request_with = functools.partial(_request, "hyperfine_optical_depth", [cube], noise, species=molecule)
    carried = Carried.of(noise)
    if not carried.knows_line:
        settings = _in_line_frame(request_with(settings)) | settings
    maps = request_with(settings).maps()
    arrays = {name + ending: maps[name + ending].data for name in _HYPERFINE_QUANTITIES for ending in ("", "_error")}
    arrays["column_uncertainty"] = (maps["ntot_error"] / maps["ntot"]).data
    arrays["flags"] = maps["flags"].data
    arrays["as_fitted"] = np.stack([maps[name].data for name in AS_FITTED])
    line = maps.attrs["species"], maps.attrs["transition"]
    return stage_dataset([arrays], cube, line=line, settings=carried.as_attribute())
