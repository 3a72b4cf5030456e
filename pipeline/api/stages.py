"""A run's stages as lazy functions, from DataArrays to Datasets. Each chunk is one task on Dask's current scheduler."""

import dataclasses
import functools
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...kernels.integrals import opacity
from ...kernels.jit import Array
from ...kernels.measure import moments as moment_rows
from ...kernels.measure.line_free import FREEDOM, RMS
from ...kernels.numerics.statistics import student_threshold
from ...kernels.physics import flags
from ...kernels.physics.column import EXACT, Conditions, column_per_opacity
from ...kernels.physics.constants import CMB_TEMPERATURE, ROOT_TWO_PI
from ...kernels.physics.error_budget import TEX_NOISE, InputErrors
from ...kernels.physics.radiative import doppler_stretch
from ..config.fit import Fit
from ..config.schema import LineSettings
from ..config.values import to_number
from ..engine.samples import Samples
from ..engine.tiles import Tile
from ..errors import InputError
from ..io.cube import Cube
from ..io.sky import Sky
from ..methods.common.assumed_tex import COLUMN_KEYS, thick_tau
from ..methods.common.base import TileData
from ..methods.fitting.profiles.maps import ProfileMaps
from ..methods.fitting.profiles.problem import ProfileProblem
from ..methods.fitting.profiles.ratios import Ratios
from ..notes import SilentNotes
from ..results.registry import describe
from ..species.library import get_species
from ..species.model import Species
from ..species.selection import SpectralLine, select_line
from ..stages.identify.matching import named_line
from ..stages.line_data import LineData
from ..stages.moments import TileLine
from ..stages.noise.characterising import Characterised, characterise
from ..stages.noise.model import NoiseModel
from ..stages.noise.sampling import strip_of
from .blocks import as_dataset, channels_in, holding, lazy_cube, lazy_map, map_blocks

if TYPE_CHECKING:
    import xarray as xr

    from .blocks import Value, Window

_LAGS = 32
_MEASURED = ("tau", "tau_total", "tex", "velocity", "sigma")
_OF_HYPERFINE = (*(name + end for name in _MEASURED for end in ("", "_error")), "column_uncertainty", "flags")


@np.errstate(all="ignore")
def _characterised(cube: Cube, window: Array, free: Array, pixels: int, sample: Array) -> Array:
    """The one `Characterised` that all blocks share, in an array."""
    cube = holding(cube, sample)
    found = characterise(cube, LineSettings(file=Path("cube")), window, free, None, 1.0, SilentNotes())
    line_free = found.line_free and dataclasses.replace(found.line_free, pixels=pixels)
    return np.fromiter([found._replace(line_free=line_free, sample=found.sample._replace(planes=np.zeros(0)))], object)


@np.errstate(all="ignore")
def _noise_block(block: Array, shared: Array) -> Array:
    found: Characterised = shared[0]
    samples = Samples.in_memory(np.ascontiguousarray(block))
    if found.line_free is None:
        rms = found.model.measure(samples)
        return np.array([rms, np.full(rms.size, found.model.freedom)], np.float32).reshape(2, *block.shape[1:])
    return found.line_free.measure(samples).table[[RMS, FREEDOM]].reshape(2, *block.shape[1:])


def _along_band(shared: Array) -> Array:
    found: Characterised = shared[0]
    return np.concatenate(
        [np.pad(found.model.correlation, (0, _LAGS - found.model.correlation.size)), found.model.profile]
    )


def measure_noise(
    cube: "xr.DataArray", *, window: "Window | None" = None, noise_window: "Window | None" = None
) -> "xr.Dataset":
    """Each pixel's `noise` and degrees of `freedom`; the channels' `correlation`, and their relative noise, `profile`.

    It uses the channels of `noise_window`, or else those outside `window`, less any that hold a line in the pixel.
    """
    import dask.array as da

    axes, data = lazy_cube(cube)
    inside = channels_in(axes, "window", window)
    free = channels_in(axes, "noise_window", noise_window) & (
        ~inside if window is not None and noise_window is None else True
    )
    sample = data[(slice(None), *strip_of(data.shape))]
    characterised = functools.partial(_characterised, axes, inside, free, data[0].size)
    found = da.blockwise(
        characterised, "d", sample, "cyx", new_axes={"d": 1}, concatenate=True, meta=np.empty(0, object)
    )
    along = found.map_blocks(_along_band, chunks=(_LAGS + axes.axis.size,), meta=np.empty(0))
    maps = as_dataset(map_blocks(_noise_block, ("noise", "freedom"), [data], [found]), cube)
    return maps.assign(correlation=("lag", along[:_LAGS]), profile=("channel", along[_LAGS:]))


def _observation(
    cube: Cube, line: Any, window: Array, block: Array, rms: Array, correlation: Array, profile: Array
) -> LineData:
    level = Samples.in_memory(np.ascontiguousarray(rms[None], np.float32))
    noise = NoiseModel(
        ~window, np.array(np.trim_zeros(correlation, "b"), float), np.array(profile, float), level, noisy=True
    )
    return LineData(line, holding(cube, block), window, window, noise, 0)


def _noise_parts(noise: Any, cube: Any) -> tuple[Any, Any, list[Any]]:
    """Its level and freedom as maps, and its correlation and profile."""
    if not hasattr(noise, "data_vars"):
        return (
            lazy_map(noise, cube, "K", "noise"),
            lazy_map(1e9, cube, "", "noise"),
            [np.zeros(0), np.ones(cube.sizes["velocity"])],
        )
    if {"noise", "freedom", "correlation", "profile"} - set(noise) or noise["profile"].size != cube.sizes["velocity"]:
        raise InputError("noise: give what `measure_noise` returned for a cube with these channels, or a level in K.")
    return (
        lazy_map(noise["noise"], cube, "K", "noise"),
        lazy_map(noise["freedom"], cube, "", "noise"),
        [noise[name].data for name in ("correlation", "profile")],
    )


@np.errstate(all="ignore")
def _moments_block(cube: Cube, window: Array, *parts: Array) -> Array:
    shape = parts[0].shape[1:]
    tile_line = TileLine.of(_observation(cube, None, window, *parts), Tile(0, shape[0], 0, shape[1]), 1.0)
    return np.vstack([tile_line.moments, tile_line.flags()], dtype=np.float32).reshape(-1, *shape)


def measure_moments(
    cube: "xr.DataArray", noise: "xr.Dataset | Value", *, window: "Window | None" = None
) -> "xr.Dataset":
    """`moment0` with its error, `moment1`, `moment2`, `peak`, `noise` and `flags`, over `window` or all channels."""
    (axes, data), (rms, freedom, along) = lazy_cube(cube), _noise_parts(noise, cube)
    inside = channels_in(axes, "window", window)
    maps = map_blocks(
        functools.partial(_moments_block, axes, inside), (*moment_rows.MOMENT_MAPS, "flags"), [data, rms], along
    )
    return as_dataset(maps | {"freedom": freedom}, cube, middle=float(axes.axis[inside][[0, -1]].mean()))


def _line_for(species: str | Species, transition: str | None, group: str, frequency: Any) -> SpectralLine:
    molecule = get_species(species) if isinstance(species, str) else species
    if transition is not None:
        return select_line(molecule, molecule.transition(transition), group)
    hertz = None if frequency is None else to_number(frequency, "Hz")
    blank = Cube("", Samples.in_memory(np.zeros((1, 1, 1), "f4")), Sky((1, 1), {}), None, hertz, hertz)
    if not (line := named_line(blank, molecule.transitions)):
        raise InputError(f"transition: the rest frequency is that of no line of {molecule.name}. Name the line.")
    return select_line(molecule, line, group)


def _conditions(tex: Any, tex_noise: Any, background: float, filling: Any) -> Array:
    values = Conditions(tex, 0.0, tex_noise, np.nan, background, 0.0, filling, 0.0, np.nan, np.nan)
    return np.array(np.broadcast_arrays(*map(np.ravel, values)), float)


@np.errstate(all="ignore")
def _hyperfine_block(
    cube: Cube,
    line: SpectralLine,
    window: Array,
    background: float,
    block: Array,
    rms: Array,
    filling: Array,
    *along: Array,
) -> Array:
    observation, tile = _observation(cube, line, window, block, rms, *along), Tile(0, rms.shape[0], 0, rms.shape[1])
    tile_line = TileLine.of(observation, tile, 1.0)
    tile_data = TileData(
        tile,
        [tile_line],
        _conditions(np.nan, 0.0, background, filling / doppler_stretch(observation.middle)),
        tile_line.flags(),
        3.0,
    )
    solver = Ratios(ProfileProblem.of([observation], [0], Fit(components=1, estimate="best-fit"), 3.0, 1.0))
    maps = {key.name: values for key, values in ProfileMaps(solver, None, None)(tile_data).items()}
    maps |= {"flags": tile_data.bits}
    maps["column_uncertainty"] = maps["ntot_error"] / maps["ntot"]
    return np.array([maps[name] for name in _OF_HYPERFINE], np.float32).reshape(-1, *tile.shape)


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
    """`tau`, `tau_total`, `tex`, `velocity` and `sigma` with errors: the best fit of `hyperfine-ratio`.

    `column_uncertainty` is the relative error that they leave in N, with their correlations.
    """
    (axes, data), (rms, _, along) = lazy_cube(cube), _noise_parts(noise, cube)
    line = _line_for(species, transition, "all", axes.rest_frequency)
    if len(line.groups) < 2:
        raise InputError(f"hyperfine_optical_depth: {line.label} has no separate hyperfine groups.")
    axes = axes.referred_to(line.reference)
    function = functools.partial(
        _hyperfine_block, axes, line, channels_in(axes, "window", window), to_number(background, "K")
    )
    return as_dataset(
        map_blocks(function, _OF_HYPERFINE, [data, rms, lazy_map(filling_factor, cube, "", "filling_factor")], along),
        cube,
    )


@np.errstate(all="ignore")
def _thin_block(line: SpectralLine, middle: float, background: float, detection: float, *planes: Array) -> Array:
    area, error, peak, rms, velocity, freedom, marks, tex, tex_error, filling = (plane.ravel() for plane in planes)
    is_weak = (area <= student_threshold(detection, freedom).astype(np.float32) * error) & (detection > 0)
    bits = (marks.astype(np.int16) | flags.UNDETECTED * is_weak | flags.UNOBSERVED * np.isnan(area)).astype(np.int16)
    maps, measured = (
        np.full((opacity.ROWS, area.size), np.nan, np.float32),
        opacity.Measured(*np.array([area, error, peak, rms], "f4")),
    )
    opacity.thin_columns(
        line.constants,
        _conditions(tex, tex_error, background, filling / doppler_stretch(middle)),
        measured,
        1.0,
        EXACT,
        maps,
        bits,
    )
    errors = InputErrors(tex={TEX_NOISE: tex_error})
    ntot, tau = (errors.propagate_terms(maps[row:], []) for row in (opacity.NTOT, opacity.TAU))
    tex, limit = maps[opacity.TEX], maps[opacity.NTOT_LIMIT]
    maps = np.array([ntot.value, ntot.error, ntot.error, limit, tau.value, tau.error, tex, tex_error + 0 * tex], "f4")
    is_low = tau.value * (1 - np.nan_to_num(1.5 * rms / np.abs(peak))) > thick_tau(line)
    maps[:4] *= doppler_stretch(np.where(np.isnan(velocity), middle, velocity)) ** 2 / doppler_stretch(middle)
    return np.vstack([maps, bits | flags.LOWER_LIMIT * is_low], dtype=np.float32).reshape(-1, *planes[0].shape)


@np.errstate(all="ignore")
def _opaque_block(
    line: SpectralLine, tau: Array, sigma: Array, tex: Array, velocity: Array, uncertainty: Array, bits: Array
) -> Array:
    known = np.isfinite(tex)
    per_opacity = np.where(
        known, column_per_opacity(line.constants, np.where(known, tex, 10.0).astype(float), np.nan), np.nan
    )
    column = per_opacity * ROOT_TWO_PI * sigma * tau * line.constants.fraction * doppler_stretch(velocity)
    return np.array([column, column * uncertainty, bits], np.float32)


def column_density(
    measured: "xr.Dataset",
    *,
    species: str | Species,
    transition: str | None = None,
    group: str = "all",
    tex: "Value | None" = None,
    tex_error: "Value" = 0.0,
    background: float = CMB_TEMPERATURE,
    filling_factor: "Value" = 1.0,
    detection: float = 3.0,
) -> "xr.Dataset":
    """`ntot`, its error and `flags`: thin, from moments and a `tex`; or from a hyperfine optical depth."""
    line, names = (
        _line_for(species, transition, group, measured.attrs.get("rest_frequency")),
        set(getattr(measured, "data_vars", ())),
    )

    def planes(*wanted: str) -> list[Any]:
        if lacking := set(wanted) - names:
            raise InputError(
                f"column_density: the Dataset lacks {', '.join(sorted(lacking))}. Give one that a stage returned."
            )
        return [
            lazy_map(measured[name], measured, entry.unit if (entry := describe(name)) else "", name) for name in wanted
        ]

    if "tau_total" in names:
        if tex is not None:
            raise InputError(
                "tex: these optical depths came with their own. Assign another to the Dataset, if you must."
            )
        blocks = planes("tau_total", "sigma", "tex", "velocity", "column_uncertainty", "flags")
        return as_dataset(
            map_blocks(functools.partial(_opaque_block, line), ("ntot", "ntot_error", "flags"), blocks, []), measured
        )
    if tex is None:
        raise InputError("tex: a column from moments needs an excitation temperature, in K.")
    blocks = planes("moment0", "moment0_error", "peak", "noise", "moment1", "freedom", "flags")
    blocks += [
        lazy_map(tex, measured, "K", "tex"),
        lazy_map(tex_error, measured, "K", "tex_error"),
        lazy_map(filling_factor, measured, "", "filling_factor"),
    ]
    function = functools.partial(
        _thin_block, line, measured.attrs.get("middle", 0.0), to_number(background, "K"), detection
    )
    return as_dataset(map_blocks(function, (*(key.name for key in COLUMN_KEYS), "flags"), blocks, []), measured)
