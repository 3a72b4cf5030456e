"""The public stages that read spectra. Each makes some of the passes of a run, and has no arithmetic of its own."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...kernels.jit import Array
from ..config.schema import Physics
from ..engine.lazy import lazy_array
from ..engine.passes import Pass
from ..engine.tiles import Tile
from ..errors import InputError
from ..methods.common.method import load_method
from ..species.model import Species
from ..stages.line_data import LineData
from ..stages.measured_noise import MeasuredNoise
from ..stages.moments import TileLine
from ..stages.outliers import SPIKE_MARGIN
from ..stages.run_data import RunData
from ..stages.stored_moments import stored_names, stored_planes
from .columns import AS_FITTED
from .request import Request
from .stage_data import (
    CMB,
    FILLED_BEAM,
    Carried,
    noise_arrays,
    stage_dataset,
    stated_arguments,
)
from .stage_requests import (
    carried_from,
    in_line_frame,
    open_unidentified,
    prepare,
    stage_request,
    unidentified_request,
    whole_band,
)

if TYPE_CHECKING:
    import xarray as xr

    from .stage_data import Value, Window

_HYPERFINE_QUANTITIES = ("tau", "tau_total", "tex", "velocity", "sigma")
# The working memory of the moments, for one pixel and for each of its channels.
_BYTES_PER_PIXEL = 400
_BYTES_PER_CHANNEL = 24


def _noise_dataset(request: Request, run_data: RunData, carried: Carried, *, with_baseline: bool) -> "xr.Dataset":
    # The lines of one file share their noise, which the first of them stands for.
    first_lines: dict[int, LineData] = {}
    for line in run_data.observations:
        first_lines.setdefault(id(line.noise), line)
    measured = [MeasuredNoise.of(line, request.workspace) for line in first_lines.values()]
    if with_baseline:
        measured = [
            each.with_baseline_of(line.noise) for each, line in zip(measured, first_lines.values(), strict=True)
        ]
    like = request.cubes[[line.file for line in request.config.lines].index(run_data.settings[0].file)]
    return stage_dataset(list(map(noise_arrays, measured)), like, run_data.grid.beam, settings=carried.as_attribute())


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
        If some pixels have a continuum or baseline, `baseline` describes it, and later stages subtract that.
        The variables of a second file end in `_2`. The attribute `settings` has the windows of the whole map.
    """
    request = stage_request("find_windows", cubes, None, {"species": species} | settings)
    run_data = prepare(request)
    return _noise_dataset(request, run_data, carried_from(request, run_data), with_baseline=True)


def measure_noise(
    cube: "xr.DataArray", *, window: "Window | None" = None, noise_window: "Window | None" = None
) -> "xr.Dataset":
    """Measure the noise of a cube whose line need not be named. This reads the cube at once.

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
        and so on; and each channel's relative noise, `profile`. If some pixels have a continuum, the noise
        is measured about it, and later stages subtract any that their cube still has.
    """
    given = {"window": window, "noise_window": noise_window}
    if window is None and noise_window is None:
        given["noise_window"] = whole_band(open_unidentified(cube))
    settings = {key: value for key, value in given.items() if value is not None}
    request = unidentified_request("measure_noise", cube, None, settings)
    run_data = prepare(request)
    tables: dict[str, Any] = {"lines": [{"noise_window": run_data.settings[0].noise_window or []}]}
    carried = Carried(tables, request.notes, has_continuum=run_data.observations[0].has_baseline)
    return _noise_dataset(request, run_data, carried, with_baseline=False)


@dataclasses.dataclass(frozen=True, eq=False)
class _MomentPlanes:
    observation: LineData
    sign: float
    physics: Physics
    names: tuple[str, ...]

    @np.errstate(all="ignore")
    def __call__(self, tile: Tile) -> Array:
        planes = stored_planes(TileLine.of(self.observation, tile, self.sign), self.physics)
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
        request = stage_request("measure_moments", [cube], noise, settings)
    else:
        request = unidentified_request("measure_moments", cube, noise, settings)
    run_data = prepare(request)
    needs = load_method(run_data.config.method).needs
    if needs.whole_band:
        raise InputError(f"measure_moments: method {run_data.config.method} has no window. Use `fit_spectra`.")
    observation = run_data.observations[0]
    names = stored_names(observation, run_data.config.physics)
    step = Pass(
        label="Summing moments",
        function=_MomentPlanes(observation, needs.sign, run_data.config.physics, names),
        shape=observation.cube.sky.shape,
        pixel_bytes=_BYTES_PER_PIXEL + _BYTES_PER_CHANNEL * observation.window.size,
        inputs=[observation.cube.samples],
        margin=SPIKE_MARGIN,
        planes=len(names),
    )
    arrays = dict(zip(names, lazy_array(step, request.workspace), strict=True))
    if not knows_line:
        return stage_dataset([arrays], cube, middle=observation.middle)
    carried = carried_from(request, run_data)
    line = observation.line.species, observation.line.transition
    return stage_dataset(
        [arrays], cube, run_data.grid.beam, middle=observation.middle, line=line, settings=carried.as_attribute()
    )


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
        Any config key, as for `map_cubes`, in addition to those that `find_windows` was given. Keys on which the
        windows and the noise depend, such as `baseline` or `sky.beam`, are refused. A `window` applies to all pixels.

    Returns
    -------
    xarray.Dataset
        The maps of `map_cubes`.
    """
    if not Carried.of(noise).knows_line:
        raise InputError("noise: `fit_spectra` takes what `find_windows` returned, with its attributes.")
    return stage_request("fit_spectra", cubes, noise, settings).maps()


def hyperfine_optical_depth(
    cube: "xr.DataArray",
    noise: "xr.Dataset | Value",
    *,
    species: str | Species,
    transition: str | None = None,
    window: "Window | None" = None,
    background: float = CMB,
    filling_factor: "Value" = FILLED_BEAM,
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
    request_with = functools.partial(stage_request, "hyperfine_optical_depth", [cube], noise, species=molecule)
    carried = Carried.of(noise)
    if not carried.knows_line:
        settings = in_line_frame(request_with(settings)) | settings
    maps = request_with(settings).maps()
    arrays = {name + ending: maps[name + ending].data for name in _HYPERFINE_QUANTITIES for ending in ("", "_error")}
    arrays["column_uncertainty"] = (maps["ntot_error"] / maps["ntot"]).data
    arrays["flags"] = maps["flags"].data
    arrays["as_fitted"] = np.stack([arrays[name] if name in arrays else maps[name].data for name in AS_FITTED])
    line = maps.attrs["species"], maps.attrs["transition"]
    return stage_dataset([arrays], cube, maps.attrs.get("beam"), line=line, settings=carried.as_attribute())
