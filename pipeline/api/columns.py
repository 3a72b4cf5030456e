"""The public stage that turns measured moments or optical depths into column densities, without the spectra."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...kernels.integrals.gaussian import gaussian_column
from ...kernels.jit import Array
from ..engine.lazy import lazy_array
from ..engine.passes import Pass
from ..engine.samples import Samples
from ..engine.schedulers import session_workspace
from ..engine.tiles import Tile
from ..errors import InputError
from ..io.formats.in_memory import cards_from, placed
from ..methods.planning.checking import check_run, open_run
from ..methods.planning.mapping import MOMENT_ROWS, Job
from ..methods.planning.plan import make_job, plan_run_data
from ..species.model import Species
from ..species.selection import SpectralLine
from ..stages.run_data import RunData
from ..stages.stored_moments import OPTIONAL_PLANES, REQUIRED_PLANES, StoredLine, flag_bits
from .request import Request, config_for
from .stage_data import (
    ALL_GROUPS,
    CMB,
    FILLED_BEAM,
    NO_ERROR,
    THREE_SIGMA,
    Carried,
    chunk_pixels,
    require_variables,
    stacked_planes,
    stage_dataset,
    stated_arguments,
)

if TYPE_CHECKING:
    import xarray as xr

    from .stage_data import Value

_COLUMNS = ("ntot", "ntot_error", "ntot_error_stat", "ntot_limit")
_PROFILE = ("tau_total", "sigma", "tex", "velocity")
# The planes of the variable `as_fitted`.
AS_FITTED = (*_COLUMNS, *_PROFILE, "column_uncertainty")
# Of the settings that moments carry, these describe the line and the source, and not how the spectra were read.
_KEPT_TABLES = ("version", "catalogue", "partition", "molecule", "physics", "source")
_KEPT_LINE_KEYS = ("group", "hyperfine")
_BYTES_PER_PIXEL = 600


def _stand_in(measured: "xr.Dataset") -> "xr.DataArray":
    """Return a moment-0 map of zeros on the Dataset's pixels, by which a run finds its line and aligns its maps."""
    import xarray as xr

    attributes = measured.attrs | {"units": "K km/s"}
    try:
        placed(cards_from(attributes), measured)
    except InputError:
        # Pixels that were picked unevenly have no grid on the sky.
        del attributes["wcs"]
    zeros = np.broadcast_to(np.float32(0), (measured.sizes["y"], measured.sizes["x"]))
    return xr.DataArray(zeros, {axis: measured[axis].values for axis in "yx"}, ("y", "x"), attrs=attributes)


def _request(measured: "xr.Dataset", species: str | Species, settings: Mapping[str, Any]) -> Request:
    carried = Carried.of(measured)
    if carried.tables.get("method") == "absorption":
        raise InputError("column_density: the column of an absorption line needs its spectra. Use `fit_spectra`.")
    tables = {key: value for key, value in carried.tables.items() if key in _KEPT_TABLES}
    (carried_line,) = carried.tables.get("lines", [{}])
    line = {"group": "all", "noise": 1.0} | {key: carried_line[key] for key in _KEPT_LINE_KEYS if key in carried_line}
    if "line" in measured.attrs:
        line["transition"] = measured.attrs["line"][1]
    molecule = species if isinstance(species, Species) else None
    tables |= {"species": molecule.name if molecule else species, "method": "thin", "lines": [line]}
    cubes = [_stand_in(measured)]
    config = config_for("column_density", cubes, settings, tables)
    workspace = session_workspace(config.compute, has_dask_input=False, most_pixels=chunk_pixels(measured))
    return Request(config, cubes, workspace, carried.notes, molecule)


@dataclass(frozen=True, eq=False)
class _FromMoments:
    """Runs the job of a run's last pass on stored moments."""

    job: Job
    samples: Samples
    names: tuple[str, ...]  # of the planes of `samples`

    def __call__(self, tile: Tile) -> Array:
        planes = dict(zip(self.names, self.samples.tile(tile).planes(), strict=True))
        line = StoredLine.from_planes(self.job.observations[0], tile, planes)
        return self.job.stack(self.job.tile_data(tile, [line]))


def _as_line_at(run_data: RunData, velocity: float) -> RunData:
    """Return a run on the stand-in map as one on a line at this velocity, in km/s, whose peak is known."""
    observation = run_data.observations[0]
    observation = replace(observation, cube=replace(observation.cube, velocity=np.array([velocity])))
    return replace(run_data, observations=(observation,), assumed=replace(run_data.assumed, velocity=velocity))


def _thin_columns(measured: "xr.Dataset", request: Request) -> dict[str, Any]:
    require_variables(measured, REQUIRED_PLANES, "column_density")
    if request.config.physics.tex is None:
        raise InputError("tex: a column from moments needs an excitation temperature, in K.")
    run = check_run(request.config, request.cubes, request.workspace, request.notes, request.species)
    run_data = _as_line_at(plan_run_data(run, request.workspace, request.notes), measured.attrs.get("middle", 0.0))
    job = make_job(run_data, run.lines)
    job = replace(job, map_keys=tuple(key for key in job.map_keys if key not in MOMENT_ROWS))
    names = (*REQUIRED_PLANES, *(name for name in OPTIONAL_PLANES if name in measured))
    samples = stacked_planes(measured, names, request.workspace)
    return _lazy_planes(_FromMoments(job, samples, names), samples, [key.name for key in job.map_keys], request)


@dataclass(frozen=True, eq=False)
class _FromOpticalDepth:
    """Gives the fit's own N where the profile is as it was fitted, and elsewhere that of the edited profile."""

    line: SpectralLine
    samples: Samples  # `_PROFILE`, the relative error of N, the flags, and perhaps `AS_FITTED`

    @np.errstate(all="ignore")
    def __call__(self, tile: Tile) -> Array:
        given, bits, as_fitted = np.split(self.samples.tile(tile).planes(), [len(_PROFILE) + 1, len(_PROFILE) + 2])
        *profile, uncertainty = given
        column = gaussian_column(self.line.constants, *profile)
        errors = np.array([column * uncertainty] * 2)
        limit = np.full(tile.size, np.nan)
        if as_fitted.size:
            fitted_column, fitted_errors, fitted_limit, fitted = np.split(as_fitted, [1, 3, 4])
            is_unedited = (given == fitted) | (np.isnan(given) & np.isnan(fitted))
            has_fitted_profile = is_unedited[: len(_PROFILE)].all(axis=0)
            column = np.where(has_fitted_profile, fitted_column, column)
            errors = np.where(is_unedited.all(axis=0), fitted_errors, column * uncertainty)
            limit = np.where(has_fitted_profile, fitted_limit, limit)
        return np.vstack([column, errors, limit, flag_bits(bits)])


def _opaque_columns(measured: "xr.Dataset", request: Request) -> dict[str, Any]:
    names = [*_PROFILE, "column_uncertainty", "flags"]
    require_variables(measured, names, "column_density")
    run = open_run(request.config, request.cubes, request.workspace, request.notes, request.species)
    line = plan_run_data(run, request.workspace, request.notes).observations[0].line
    if "as_fitted" in measured and tuple(measured.attrs.get("line", ())) == (line.species, line.transition):
        names.append("as_fitted")
    samples = stacked_planes(measured, names, request.workspace)
    return _lazy_planes(_FromOpticalDepth(line, samples), samples, [*_COLUMNS, "flags"], request)


def _lazy_planes(function: Any, samples: Samples, names: list[str], request: Request) -> dict[str, Any]:
    step = Pass(
        label="Finding columns",
        function=function,
        shape=samples.shape[1:],
        pixel_bytes=_BYTES_PER_PIXEL,
        inputs=[samples],
        planes=len(names),
    )
    return dict(zip(names, lazy_array(step, request.workspace), strict=True))


def column_density(
    measured: "xr.Dataset",
    *,
    species: str | Species,
    transition: str | None = None,
    group: str = ALL_GROUPS,
    tex: "Value | None" = None,
    tex_error: "Value" = NO_ERROR,
    background: float = CMB,
    filling_factor: "Value" = FILLED_BEAM,
    detection: float = THREE_SIGMA,
) -> "xr.Dataset":
    """Return the column density as a lazy Dataset: from moments by method "thin", or from a hyperfine optical depth.

    An argument that is left out takes any value that `find_windows` was given or has found.

    Parameters
    ----------
    measured : xarray.Dataset
        What `measure_moments` or `hyperfine_optical_depth` returned, with any edits of your own.
    species : str or Species
        A built-in name, or what `get_species` returned.
    transition : str, optional
        Such as "1-0". By default it is the line at the cube's rest frequency.
    group : str
        The hyperfine group that the moments were summed over.
    tex : float, Quantity or map, optional
        The excitation temperature, in K. Moments need one, and optical depths have their own.
    tex_error : float, Quantity or map
        Its error, in K, which counts as systematic.
    background : float
        The Planck temperature of the background, in K.
    filling_factor : float or map
        The fraction of the beam that the source fills.
    detection : float
        The significance, in sigma, below which a pixel gets only an upper limit.

    Returns
    -------
    xarray.Dataset
        `ntot`, `ntot_error`, `ntot_error_stat` and `ntot_limit` in cm^-2, and `flags`. Moments also give `tau` and
        `tex`, with their errors.
    """
    if not hasattr(measured, "data_vars") or not {"y", "x"} <= set(measured.dims):
        raise InputError("column_density: it takes the Dataset that a stage returned, with its y and x dimensions.")
    has_optical_depth = "tau_total" in measured
    if has_optical_depth and tex is not None:
        raise InputError("tex: these optical depths came with their own. Assign another to the Dataset, if you must.")
    settings = stated_arguments(
        transition=transition,
        group=group,
        tex=tex,
        tex_error=tex_error,
        background=background,
        filling_factor=filling_factor,
        detection=detection,
    )
    request = _request(measured, species, settings)
    if not has_optical_depth:
        return stage_dataset([_thin_columns(measured, request)], measured)
    for key in sorted(settings.keys() - {"transition", "group"}):
        request.notes.warn(f"column_density: `{key}` has no effect on an optical depth that is already measured.")
    return stage_dataset([_opaque_columns(measured, request)], measured)
