"""Any input to a `Cube`. Header quirks end here."""

import dataclasses
import math
import os
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics.constants import LIGHT_SPEED_KMS
from ...kernels.physics.flux import brightness_from_flux, gaussian_solid_angle
from ...kernels.physics.radiative import radio_frequency, radio_velocity
from ..config.schema import LineSettings
from ..engine.lazy import samples_of
from ..engine.samples import Samples
from ..engine.sources import FileSource, stamp_of
from ..engine.workspace import Workspace
from ..errors import InputError
from ..text import is_text, require_file
from . import spectral
from .axes import Axes, identify_axes
from .beams import Beam, beam_from_header, beams_from_table
from .brightness import Brightness, parse_brightness, with_scale
from .cube import Cube
from .formats import gildas, in_memory
from .formats.casa import is_casa_image, open_casa
from .formats.fitsfile import open_fits
from .formats.image import Image, check_size
from .formats.text_spectrum import open_text_spectrum
from .frames import TimeAndSite
from .header import Header
from .sky import Sky, sky_cards

_IMAGE_NAME = re.compile(r"\.(fits?|fts|fz|gz|bz2|lmv(-\w+)?|gdf)$", re.IGNORECASE)


class Stored(NamedTuple):
    """An input with its axes found, still in its own unit and channel order."""

    name: str
    header: Header
    axes: Axes
    samples: Samples
    assumptions: list[str]
    beams: Array | None = None
    velocity: Array | None = None  # radio, km/s, where the header does not give the axis
    channels: Array | None = None  # `Image.channels`
    error: Samples | None = None  # of a moment-0 map


def _open_file(path: Path, settings: LineSettings, workspace: Workspace) -> Image:
    """By what it holds; a name only keeps a damaged FITS file from being taken for text."""
    if is_casa_image(path):
        return open_casa(path, workspace)
    require_file(path)
    with path.open("rb") as file:
        start = file.read(512)
    if start.startswith(gildas.MAGIC):
        return gildas.open_gildas(path, workspace)
    if start.startswith((b"SIMPLE", b"\x1f\x8b", b"BZh")) or _IMAGE_NAME.search(path.name) or not is_text(start):
        return open_fits(path, settings.hdu, workspace)
    return open_text_spectrum(path, settings, workspace)


def _error_plane(error: Samples, assumptions: list[str]) -> Samples:
    if any(
        (error.cut(rows=slice(y, y + 1)).planes() < 0).any() for y in range(0, error.shape[1], error.shape[1] // 64 + 1)
    ):
        raise ValueError("it has two planes, and the second is no error of the first. Save the moment-0 plane alone")
    assumptions.append("its second plane is taken for the error of the first; `noise` overrides this")
    return error


def _from_file(path: Path, settings: LineSettings, workspace: Workspace) -> Stored:
    assumptions, stamp = list[str](), stamp_of(path) if path.exists() else None
    image = _open_file(path, settings, workspace)
    header, unit = image.header, parse_brightness(settings.unit or image.header.text("BUNIT"))
    integrated = bool(unit and unit.integrated)
    axes = identify_axes(
        header, image.lengths, assumptions.append, unit_given=bool(settings.spectral_unit), integrated=integrated
    )

    def step(axis: int | None) -> int:
        return math.prod(image.lengths[: axis - 1]) if axis else 1

    channels, rows, columns = (image.lengths[axis - 1] if axis else 1 for axis in axes[:3])
    size = np.dtype(image.dtype).itemsize
    offset = image.offset + axes.stokes_plane * step(axes.stokes) * size
    steps = step(axes.spectral) if axes.spectral else rows * columns, step(axes.y), step(axes.x)
    source = FileSource(
        image.path, offset, image.dtype, (channels, rows, columns), steps, stamp if image.path == path else None
    )
    scale, zero = header.number("BSCALE", 1), header.number("BZERO", 0)
    if not (abs(scale) > 0 and math.isfinite(scale + zero)):
        raise ValueError(f"its BSCALE is {scale:g} and its BZERO {zero:g}. Mend the header")
    # On floats, BLANK means nothing: NaN marks a blank.
    blank = int(header.values["BLANK"]) if "f" not in image.dtype and header.text("BLANK") else None
    samples = dataclasses.replace(Samples.of(source, source.shape).scaled(scale), zero=zero / scale, blank=blank)
    beams = None
    if image.beam_table is not None and not settings.beam:
        try:
            beams = beams_from_table(image.beam_table, channels, axes.stokes_plane)
        except (ValueError, KeyError, IndexError) as fault:
            raise ValueError(f"its BEAMS table cannot be used ({fault}). Set `beam`") from None
    second = dataclasses.replace(source, offset=offset + size * step(axes.errors))
    error = _error_plane(dataclasses.replace(samples, source=second), assumptions) if axes.errors else None
    return Stored(path.name, header, axes, samples, assumptions, beams, channels=image.channels, error=error)


def _from_memory(name: str, found: in_memory.InMemory, workspace: Workspace) -> Stored:
    check_size(name, shape := tuple(found.array.shape))
    axes = Axes(3 if shape[0] > 1 else None, 2, 1, bool(found.header.text("CTYPE1")), None, 0)
    return Stored(name, found.header, axes, samples_of(found.array, workspace), [], found.beams, found.velocity)


def open_stored(source: Any, settings: LineSettings, workspace: Workspace) -> Stored:
    """Find the data and axes of a path, or of an object in memory."""
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser().absolute()
        try:
            return _from_file(path, settings, workspace)
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"{path}: {error}.") from None
    if hasattr(source, "dims") and hasattr(source, "variable"):
        return _from_memory("the DataArray", in_memory.from_data_array(source, settings.rest_frequency), workspace)
    if hasattr(source, "unitless_filled_data") and source.ndim == 3:
        return _from_memory("the SpectralCube", in_memory.from_spectral_cube(source), workspace)
    if (hdu := as_hdu(source)) is not None:
        path = workspace.scratch_file(0)
        write_hdu(hdu, path)
        return open_stored(path, settings, workspace)._replace(name=f"the {type(source).__name__}")
    if isinstance(source, np.ndarray):
        return _from_memory("the array", in_memory.from_array(source), workspace)
    raise InputError(
        f"a cube must be a path, an HDU, a DataArray or one of spectral-cube's objects, not a {type(source).__name__}."
    )


def as_hdu(source: Any) -> Any:
    """An HDU or HDUList as it is, or that of spectral-cube's spectrum or projection; else None."""
    if hasattr(type(source), "hdu") and getattr(source, "ndim", 3) < 3:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return source.hdu
    return source if hasattr(source, "writeto") else None


def write_hdu(hdu: Any, path: Path) -> None:
    with warnings.catch_warnings():
        # Our reader has its own say on cards that break the standard.
        warnings.simplefilter("ignore")
        hdu.writeto(path, output_verify="ignore", overwrite=True)


def _sky(stored: Stored, assumptions: list[str]) -> Sky:
    shape, axes, cards = stored.samples.shape[1:], stored.axes, stored.header.values
    is_subimage = any(cards.get(f"LTV{axis}", 0) != 0 or cards.get(f"LTM{axis}_{axis}", 1) != 1 for axis in (1, 2))
    if axes.celestial and axes.x and axes.y:
        try:
            return Sky(shape, sky_cards(stored.header, axes.x, axes.y), is_subimage=is_subimage)
        except ValueError as error:
            if shape != (1, 1):
                assumptions.append(
                    f"its sky coordinates are unusable ({str(error).strip().splitlines()[-1]}), so the maps have none"
                )
    elif shape != (1, 1):
        assumptions.append("it has no sky coordinates, so the maps have none")
    return Sky(shape, {}, is_subimage=is_subimage)


def _normalise(stored: Stored, settings: LineSettings, line_frequency: float | None) -> Cube:
    header, assumptions = stored.header, list(stored.assumptions)
    named = settings.rest_frequency * 1e6 if settings.rest_frequency else spectral.rest_frequency(header)
    rest, velocity = named or line_frequency, stored.velocity
    from_velocities = velocity is not None
    if velocity is None and stored.axes.spectral:
        length = stored.samples.shape[0]
        frequency, velocity = spectral.read_spectral_axis(
            header, stored.axes.spectral, length, named, settings, assumptions.append, stored.channels
        )
        from_velocities = frequency is None
        if velocity is None and frequency is not None:
            rest = rest or float(frequency.mean())
            velocity = radio_velocity(frequency, rest)
    if from_velocities and rest and not named:
        assumptions.append(f"it has no rest frequency, so its velocities are taken to refer to {rest / 1e6:.4f} MHz")

    beam, note = (Beam(*settings.beam), None) if settings.beam else beam_from_header(header)
    assumptions += [note] if note else []
    beams = None if settings.beam else stored.beams
    if beams is not None and np.isfinite(beams).any():
        valid = beams[np.isfinite(beams[:, 0])]
        beam = Beam(*map(float, valid[np.argsort(valid[:, 0] * valid[:, 1])[len(valid) // 2]]))
    frame = spectral.frame_name(settings.frame) if settings.frame else spectral.frame_of(header, stored.axes.spectral)
    remarks = [header.text("TEMPSCAL"), header.unit_comment, header.text("BTYPE")]
    sky = _sky(stored, assumptions)
    cube = Cube(
        name=stored.name,
        samples=stored.samples,
        sky=sky,
        velocity=velocity,
        rest_frequency=rest,
        named_frequency=named,
        beam=beam,
        channel_beams=beams,
        frame=frame,
        unit=settings.unit or with_scale(header.text("BUNIT"), remarks),
        header_unit=header.text("BUNIT"),
        target=header.text("OBJECT"),
        assumptions=tuple(dict.fromkeys([*header.assumptions, *assumptions])),
        header_frequency=spectral.rest_frequency(header),
        occasion=TimeAndSite.of(header),
    )
    if stored.error:
        return dataclasses.replace(cube, error=dataclasses.replace(cube, samples=stored.error))
    return dataclasses.replace(cube.cut(slice(None, None, -1)), descends=True) if cube.axis[0] > cube.axis[-1] else cube


def normalise(stored: Stored, settings: LineSettings, line_frequency: float | None = None) -> Cube:
    """Axes, beam and frame, with the samples still in the file's unit. `line_frequency` stands in for a missing one."""
    try:
        return _normalise(stored, settings, line_frequency)
    except ValueError as error:
        raise InputError(f"{stored.name}: {error}.") from None


def kelvin_per_unit(cube: Cube, unit: Brightness) -> Array:
    """(channel,) factors. Flux becomes Rayleigh-Jeans brightness at each channel's own frequency and beam."""
    if unit.per is None and not unit.over_frequency:
        return np.full(cube.axis.size, unit.size)
    if not cube.rest_frequency:
        raise InputError(f"{cube.name}: '{cube.unit}' needs a frequency to be converted. Set `rest_frequency`.")
    observed = radio_frequency(cube.axis, cube.rest_frequency) / (1 + cube.redshift)
    size = unit.size * LIGHT_SPEED_KMS / observed if unit.over_frequency else unit.size
    if unit.per is None:
        return np.asarray(size)
    solid_angle: Any = 1.0
    if unit.per == "beam":
        if cube.beam is None:
            raise InputError(f"{cube.name}: its unit is per beam, but it has no beam. Set `beam`.")
        beams = cube.channel_beams
        solid_angle = cube.beam.solid_angle if beams is None else gaussian_solid_angle(beams[:, 0], beams[:, 1])
    elif unit.per == "pixel" and not (solid_angle := cube.sky.pixel_solid_angle):
        raise InputError(f"{cube.name}: its unit is per pixel, but it has no sky coordinates to give a pixel's size.")
    return brightness_from_flux(size, observed, solid_angle)


def in_kelvins(cube: Cube, settings: LineSettings) -> Cube:
    if (unit := parse_brightness(cube.unit)) is None:
        problem = f"the unit '{cube.unit}' is not a brightness that converts to K" if cube.unit else "it has no BUNIT"
        plain, flux = ("K km/s", "Jy/beam km/s") if cube.is_map else ("K", "Jy/beam")
        raise InputError(
            f'{cube.name}: {problem}. Set `unit`, for example to "{plain}" or "{flux}" (--set unit="{plain}").'
        )
    assumptions = [*cube.assumptions, *([unit.assumption] if unit.assumption else [])]
    if cube.beam and cube.channel_beams is not None:
        areas = cube.channel_beams[:, 0] * cube.channel_beams[:, 1]
        if np.nanmax(areas) > 1.04 * np.nanmin(areas):
            assumptions.append(
                f"its beam varies by channel; the median is {cube.beam}, and `sky.beam` smooths all to one"
            )
    factor = kelvin_per_unit(cube, unit) / (settings.efficiency or 1)
    return dataclasses.replace(
        cube, samples=cube.samples.scaled(factor), kelvin_per_unit=factor, assumptions=tuple(assumptions)
    )


def require_line_unit(cube: Cube) -> None:
    """Spectra are in K and moment-0 maps in K km/s; a map in K could be anything."""
    if (unit := parse_brightness(cube.unit)) and unit.integrated != cube.is_map:
        example = ("K" if unit.per is None else f"Jy/{unit.per}") + " km/s" * cube.is_map
        shape = "no channels, so it must be a moment-0 map" if cube.is_map else "channels"
        raise InputError(
            f"{cube.name}: it has {shape}, but its unit is '{cube.unit}'. If that is wrong, set `unit`, for example to "
            f'"{example}".' + " If it is a stack of maps, save the moment-0 plane alone." * (not cube.is_map)
        )


def lacks_efficiency(cube: Cube, settings: LineSettings) -> str | None:
    """The warning for antenna temperatures that no efficiency corrects."""
    if (unit := parse_brightness(cube.unit)) and unit.antenna and not settings.efficiency:
        return f"{cube.name}: '{cube.unit}' is an antenna temperature, so N will be too low. Set `efficiency`."
    return None
