"""Opening any input as a `Cube`: finding its samples, reading its axes, and converting it to kelvins.

No later stage has to know of a format or of a header's quirks.
"""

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
from .formats.fitsfile import FITS_SIGNATURES, open_fits
from .formats.image import Image, check_size
from .formats.text_spectrum import open_text_spectrum
from .frames import TimeAndSite
from .header import Header
from .sky import Sky, sky_cards
from .spectral import Assume, stated_velocities

_IMAGE_NAME = re.compile(r"\.(fits?|fts|fz|gz|bz2|lmv(-\w+)?|gdf)$", re.IGNORECASE)
# How much of a file's start shows its format.
SIGNATURE_BYTES = 512
# How many rows of a second plane are checked for the negative values that no error has.
_CHECKED_ERROR_ROWS = 64
# Beams whose areas differ by more than this factor are worth a note.
_VARYING_BEAM_AREA = 1.04


class Stored(NamedTuple):
    """An input with its axes found, still in its own unit and channel order."""

    name: str
    header: Header
    axes: Axes
    samples: Samples
    assumptions: list[str]
    beams: Array | None = None  # (channel, 3), where a table gives them
    velocity: Array | None = None  # radio, km/s, where the header does not give the axis
    channels: Array | None = None  # `Image.channels`
    error: Samples | None = None  # of a moment-0 map


def _open_file(path: Path, settings: LineSettings, workspace: Workspace) -> Image:
    """Open a file by its contents. Its name only keeps a damaged FITS file from being taken for text."""
    if is_casa_image(path):
        return open_casa(path, workspace)
    require_file(path)
    with path.open("rb") as file:
        start = file.read(SIGNATURE_BYTES)
    if start.startswith(gildas.MAGIC):
        return gildas.open_gildas(path, workspace)
    if start.startswith(FITS_SIGNATURES) or _IMAGE_NAME.search(path.name) or not is_text(start):
        return open_fits(path, settings.hdu, workspace)
    return open_text_spectrum(path, settings, workspace)


def _stride(image: Image, axis: int | None) -> int:
    """Return the number of samples between neighbours along an axis."""
    return math.prod(image.lengths[: axis - 1]) if axis else 1


def _file_source(image: Image, axes: Axes, stamp: tuple[int, int] | None) -> FileSource:
    """Return the image's Stokes I as (channel, y, x), whatever the order of its axes."""
    channels, rows, columns = (image.lengths[axis - 1] if axis else 1 for axis in (axes.spectral, axes.y, axes.x))
    channel_stride = _stride(image, axes.spectral) if axes.spectral else rows * columns
    strides = (channel_stride, _stride(image, axes.y), _stride(image, axes.x))
    offset = image.offset + axes.stokes_plane * _stride(image, axes.stokes) * np.dtype(image.dtype).itemsize
    return FileSource(image.path, offset, image.dtype, (channels, rows, columns), strides, stamp)


def _scaled_samples(source: FileSource, header: Header) -> Samples:
    """Return the source's samples with BSCALE, BZERO and BLANK applied."""
    scale = header.number("BSCALE", 1)
    zero = header.number("BZERO", 0)
    if not (abs(scale) > 0 and math.isfinite(scale + zero)):
        raise ValueError(f"its BSCALE is {scale:g} and its BZERO {zero:g}. Mend the header")
    # On floats, BLANK means nothing: NaN marks a blank.
    blank = int(header.values["BLANK"]) if "f" not in source.dtype and header.text("BLANK") else None
    return dataclasses.replace(Samples.of(source, source.shape).scaled(scale), zero=zero / scale, blank=blank)


def _channel_beams(image: Image, axes: Axes, channels: int) -> Array | None:
    if image.beam_table is None:
        return None
    try:
        return beams_from_table(image.beam_table, channels, axes.stokes_plane)
    except (ValueError, KeyError, IndexError) as error:
        raise ValueError(f"its BEAMS table cannot be used ({error}). Set `beam`") from None


def _error_plane(image: Image, axis: int, first_plane: FileSource) -> Samples:
    """Return the second plane along this axis, or raise ValueError if that cannot be the error of the first."""
    offset = first_plane.offset + _stride(image, axis) * np.dtype(image.dtype).itemsize
    error = _scaled_samples(dataclasses.replace(first_plane, offset=offset), image.header)
    height = error.shape[1]
    for y in range(0, height, height // _CHECKED_ERROR_ROWS + 1):
        if (error.cut(rows=slice(y, y + 1)).planes() < 0).any():
            raise ValueError(
                "it has two planes, and the second is no error of the first. Save the moment-0 plane alone"
            )
    return error


def _from_file(path: Path, settings: LineSettings, workspace: Workspace) -> Stored:
    # Taken before the header is read, so that any later change of the file shows.
    stamp = stamp_of(path) if path.exists() else None
    image = _open_file(path, settings, workspace)
    unit = parse_brightness(settings.unit or image.header.text("BUNIT"))
    assumptions: list[str] = []
    axes = identify_axes(
        image.header,
        image.lengths,
        assumptions.append,
        unit_given=bool(settings.spectral_unit),
        integrated=bool(unit and unit.integrated),
    )
    source = _file_source(image, axes, stamp if image.path == path else None)
    samples = _scaled_samples(source, image.header)
    beams = None if settings.beam else _channel_beams(image, axes, source.shape[0])
    error = None
    if axes.errors:
        error = _error_plane(image, axes.errors, source)
        assumptions.append("its second plane is taken for the error of the first; `noise` overrides this")
    return Stored(path.name, image.header, axes, samples, assumptions, beams, channels=image.channels, error=error)


def _from_memory(name: str, data: in_memory.InMemory, workspace: Workspace, owner: Any = None) -> Stored:
    shape = tuple(data.array.shape)
    check_size(name, shape)
    axes = Axes(
        spectral=3 if shape[0] > 1 else None,
        y=2,
        x=1,
        celestial=bool(data.header.text("CTYPE1")),
        stokes=None,
        stokes_plane=0,
    )
    return Stored(name, data.header, axes, samples_of(data.array, workspace, owner), [], data.beams, data.velocity)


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
        data = in_memory.from_data_array(source, settings.rest_frequency)
        return _from_memory("the DataArray", data, workspace, owner=source.data)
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
    """Return an HDU or HDUList as it is, or the HDU of spectral-cube's spectrum or projection; else None."""
    if hasattr(type(source), "hdu") and getattr(source, "ndim", 3) < 3:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return source.hdu
    return source if hasattr(source, "writeto") else None


def write_hdu(hdu: Any, path: Path) -> None:
    """Write an HDU or HDUList to a file, whatever state its header is in."""
    with warnings.catch_warnings():
        # Our reader deals with cards that break the standard.
        warnings.simplefilter("ignore")
        hdu.writeto(path, output_verify="ignore", overwrite=True)


def _read_sky(stored: Stored, assume: Assume) -> Sky:
    shape = stored.samples.shape[1:]
    axes = stored.axes
    values = stored.header.values
    is_subimage = any(values.get(f"LTV{axis}", 0) != 0 or values.get(f"LTM{axis}_{axis}", 1) != 1 for axis in (1, 2))
    problem = "it has no sky coordinates"
    if axes.celestial and axes.x and axes.y:
        try:
            return Sky(shape, sky_cards(stored.header, axes.x, axes.y), is_subimage=is_subimage)
        except ValueError as error:
            problem = f"its sky coordinates are unusable ({str(error).strip().splitlines()[-1]})"
    if shape != (1, 1):
        assume(f"{problem}, so the maps have none")
    return Sky(shape, {}, is_subimage=is_subimage)


def _read_velocities(
    stored: Stored, settings: LineSettings, named_frequency: float | None, line_frequency: float | None, assume: Assume
) -> tuple[Array | None, float | None]:
    """Return the channels' radio velocities in km/s, or None for a map, and the rest frequency that they refer to."""
    rest = named_frequency or line_frequency
    velocity = stored.velocity
    if velocity is None and stored.axes.spectral:
        length = stored.samples.shape[0]
        frequency, velocity = spectral.read_spectral_axis(
            stored.header, stored.axes.spectral, length, named_frequency, settings, assume, stored.channels
        )
        if velocity is None and frequency is not None:
            rest = rest or float(frequency.mean())
            return radio_velocity(frequency, rest), rest
    if velocity is not None and rest and not named_frequency:
        assume(f"it has no rest frequency, so its velocities are taken to refer to {rest / 1e6:.4f} MHz")
    return velocity, rest


def _read_beams(stored: Stored, settings: LineSettings, assume: Assume) -> tuple[Beam | None, Array | None]:
    """Return the beam, and those (channel, 3) of a table if there is one. The beam is then the median by area."""
    if settings.beam:
        return Beam(*settings.beam), None
    beam, assumption = beam_from_header(stored.header)
    if assumption:
        assume(assumption)
    if stored.beams is not None and np.isfinite(stored.beams).any():
        valid = stored.beams[np.isfinite(stored.beams[:, 0])]
        by_area = np.argsort(valid[:, 0] * valid[:, 1])
        beam = Beam(*map(float, valid[by_area[len(valid) // 2]]))
    return beam, stored.beams


def _normalise(stored: Stored, settings: LineSettings, line_frequency: float | None) -> Cube:
    header = stored.header
    assumptions = list(stored.assumptions)
    header_frequency = spectral.rest_frequency(header)
    named_frequency = settings.rest_frequency * 1e6 if settings.rest_frequency else header_frequency
    velocity, rest_frequency = _read_velocities(stored, settings, named_frequency, line_frequency, assumptions.append)
    beam, channel_beams = _read_beams(stored, settings, assumptions.append)
    frame = spectral.frame_name(settings.frame) if settings.frame else spectral.frame_of(header, stored.axes.spectral)
    sky = _read_sky(stored, assumptions.append)
    remarks_on_scale = [header.text("TEMPSCAL"), header.unit_comment, header.text("BTYPE")]
    cube = Cube(
        name=stored.name,
        samples=stored.samples,
        sky=sky,
        velocity=velocity,
        rest_frequency=rest_frequency,
        named_frequency=named_frequency,
        beam=beam,
        channel_beams=channel_beams,
        frame=frame,
        unit=settings.unit or with_scale(header.text("BUNIT"), remarks_on_scale),
        header_unit=header.text("BUNIT"),
        target=header.text("OBJECT"),
        stated_velocities=stated_velocities(header),
        assumptions=tuple(dict.fromkeys([*header.assumptions, *assumptions])),
        header_frequency=header_frequency,
        time_and_site=TimeAndSite.of(header),
    )
    if stored.error:
        return dataclasses.replace(cube, error=dataclasses.replace(cube, samples=stored.error))
    if cube.axis[0] > cube.axis[-1]:
        return dataclasses.replace(cube.cut(slice(None, None, -1)), descends=True)
    return cube


def normalise(stored: Stored, settings: LineSettings, line_frequency: float | None = None) -> Cube:
    """Return the input as a cube with its axes, beam and frame, but with samples that are still in the file's unit.

    `line_frequency`, in Hz, stands in for a missing rest frequency.
    """
    try:
        return _normalise(stored, settings, line_frequency)
    except ValueError as error:
        raise InputError(f"{stored.name}: {error}.") from None


def _solid_angle(cube: Cube, per: str) -> Array | float:
    """Return the steradians in the beam, pixel or steradian that a flux is given for; by channel if that varies."""
    if per == "beam":
        if cube.beam is None:
            raise InputError(f"{cube.name}: its unit is per beam, but it has no beam. Set `beam`.")
        if cube.channel_beams is None:
            return cube.beam.solid_angle
        return gaussian_solid_angle(cube.channel_beams[:, 0], cube.channel_beams[:, 1])
    if per == "pixel":
        if not cube.sky.pixel_solid_angle:
            raise InputError(
                f"{cube.name}: its unit is per pixel, but it has no sky coordinates to give a pixel's size."
            )
        return cube.sky.pixel_solid_angle
    return 1.0


def kelvin_per_unit(cube: Cube, unit: Brightness) -> Array:
    """Return the factors (channel,) from a unit to K, or to K km/s for an integrated one.

    Flux becomes Rayleigh-Jeans brightness at each channel's own frequency and beam.
    """
    if unit.per is None and not unit.over_frequency:
        return np.full(cube.axis.size, unit.size)
    if not cube.rest_frequency:
        raise InputError(f"{cube.name}: '{cube.unit}' needs a frequency to be converted. Set `rest_frequency`.")
    observed_frequency = radio_frequency(cube.axis, cube.rest_frequency) / (1 + cube.redshift)
    size = unit.size * LIGHT_SPEED_KMS / observed_frequency if unit.over_frequency else unit.size
    if unit.per is None:
        return np.asarray(size)
    return brightness_from_flux(size, observed_frequency, _solid_angle(cube, unit.per))


def in_kelvins(cube: Cube, settings: LineSettings) -> Cube:
    """Return the cube in K, or K km/s, and divided by any `efficiency`."""
    unit = parse_brightness(cube.unit)
    if unit is None:
        problem = f"the unit '{cube.unit}' is not a brightness that converts to K" if cube.unit else "it has no BUNIT"
        plain, flux = ("K km/s", "Jy/beam km/s") if cube.is_map else ("K", "Jy/beam")
        raise InputError(
            f'{cube.name}: {problem}. Set `unit`, for example to "{plain}" or "{flux}" (--set unit="{plain}").'
        )
    assumptions = list(cube.assumptions)
    if unit.assumption:
        assumptions.append(unit.assumption)
    if cube.beam and cube.channel_beams is not None:
        areas = cube.channel_beams[:, 0] * cube.channel_beams[:, 1]
        if np.nanmax(areas) > _VARYING_BEAM_AREA * np.nanmin(areas):
            assumptions.append(
                f"its beam varies by channel; the median is {cube.beam}, and `sky.beam` smooths all to one"
            )
    factor = kelvin_per_unit(cube, unit) / (settings.efficiency or 1)
    return dataclasses.replace(
        cube, samples=cube.samples.scaled(factor), kelvin_per_unit=factor, assumptions=tuple(assumptions)
    )


def require_line_unit(cube: Cube) -> None:
    """Raise InputError for spectra in an integrated unit, and for a map in another, which could be anything."""
    unit = parse_brightness(cube.unit)
    if unit is None or unit.integrated == cube.is_map:
        return
    example = "K" if unit.per is None else f"Jy/{unit.per}"
    if cube.is_map:
        raise InputError(
            f"{cube.name}: it has no channels, so it must be a moment-0 map, but its unit is '{cube.unit}'. If that "
            f'is wrong, set `unit`, for example to "{example} km/s".'
        )
    raise InputError(
        f"{cube.name}: it has channels, but its unit is '{cube.unit}'. If that is wrong, set `unit`, for example to "
        f'"{example}". If it is a stack of maps, save the moment-0 plane alone.'
    )


def lacks_efficiency(cube: Cube, settings: LineSettings) -> str | None:
    """Return the warning for antenna temperatures that no efficiency corrects, if it applies."""
    unit = parse_brightness(cube.unit)
    if unit and unit.antenna and not settings.efficiency:
        return f"{cube.name}: '{cube.unit}' is an antenna temperature, so N will be too low. Set `efficiency`."
    return None
