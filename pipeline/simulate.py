"""Simulated cubes with known truth, for `coldens simulate`, the demo and the tests."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..kernels.jit import Array
from ..kernels.numerics.correlation import smoothing_taps
from ..kernels.physics.column import column_per_opacity
from ..kernels.physics.constants import CMB_TEMPERATURE, ROOT_TWO_PI
from ..kernels.physics.profiles import blend, blend_peak
from ..kernels.physics.radiative import contrast, doppler_stretch, escape_probability, radio_frequency, radio_velocity
from .atomic import replacing
from .engine.tiles import even_pieces
from .results.fits_images import beam_cards, card_images, create_image, velocity_cards
from .results.registry import MAPS, MapKey
from .species.selection import SpectralLine

# The correlation of Hanning-smoothed noise at lags of 1 and 2 channels.
_HANNING_CORRELATION = np.array([2 / 3, 1 / 6])
# The field's centre in degrees, and its pixels and beam in arcsec.
_RIGHT_ASCENSION = 83.8
_DECLINATION = -5.4
_PIXEL_SIZE = 10.0
_BEAM_SIZE = 30.0
# A cube is written this many samples at a time.
_BLOCK_SAMPLES = 1 << 21
_MOST_QUADRATURE_NODES = 32
# A line is computed this many sigma from its components: alone, and in a band, where its velocity is the mean one.
_LINE_REACH = 9
_BAND_REACH = 12
# A default band has this many sigma of line, and as many again of baseline, on each side; and this many channels more.
_COVERED_SIGMAS = 8
_SPARE_CHANNELS = 32

Cards = list[tuple[str, Any]]


class Cloud(NamedTuple):
    """The gas along each line of sight. The fields are numbers, or arrays of one shape."""

    ntot: Any  # cm^-2
    tex: Any  # K
    sigma: Any  # km/s
    velocity: Any = 0.0  # km/s
    trot: Any = np.nan  # K, where it differs from T_ex
    continuum: Any = 0.0  # K, behind the gas

    def in_rows(self, rows: slice) -> "Cloud":
        """Return the cloud in some rows of its map."""
        return Cloud(*(np.asarray(value)[rows] if np.ndim(value) else value for value in self))


Gas = tuple[Sequence[SpectralLine], Cloud]
"""A species' lines in a band, and its cloud."""


def _offsets_from_middle(size: int) -> Array:
    """Return the y and x (2, y, x) of a square map's pixels from its middle, in units of its side."""
    return (np.mgrid[:size, :size] - (size - 1) / 2) / size


def dense_core(centre: Cloud, size: int) -> Cloud:
    """Return a core whose column and T_ex fall outwards from the given ones, while its width and T_rot rise.

    It has a velocity gradient, and `size` pixels a side.
    """
    y, x = _offsets_from_middle(size)
    profile = np.exp(-0.5 * (((x + 0.3 * y) / 0.2) ** 2 + (y / 0.25) ** 2))
    return Cloud(
        ntot=centre.ntot * profile,
        tex=CMB_TEMPERATURE + (centre.tex - CMB_TEMPERATURE) * (0.75 + 0.25 * profile),
        sigma=centre.sigma * (1.2 - 0.2 * profile),
        velocity=centre.velocity + 3 * centre.sigma * x,
        trot=centre.trot * (1.25 - 0.25 * profile),
        continuum=centre.continuum,
    )


def _filament_profile(across: Array, along: Array) -> Array:
    return np.exp(-0.5 * (across / 0.1) ** 2 - 0.5 * (along / 0.4) ** 2)


def crossing_filaments(centre: Cloud, size: int) -> tuple[Cloud, Cloud]:
    """Return two filaments that fade into the noise, each with a velocity gradient, and that blend where they cross."""
    y, x = _offsets_from_middle(size)
    horizontal = _filament_profile(across=y - 0.35 * x, along=x)
    vertical = _filament_profile(across=x + 0.25 * y, along=y)
    first = Cloud(
        ntot=centre.ntot * horizontal,
        tex=centre.tex * (0.85 + 0.15 * horizontal),
        sigma=centre.sigma,
        velocity=centre.velocity + 0.8 * x,
    )
    second = Cloud(
        ntot=0.7 * centre.ntot * vertical,
        tex=centre.tex * (0.75 + 0.15 * vertical),
        sigma=1.3 * centre.sigma,
        velocity=centre.velocity + 0.9 + 0.6 * y,
    )
    return first, second


def total_depth(line: SpectralLine, cloud: Cloud) -> Array:
    """Return the sum of the central optical depths of the line's hyperfine components."""
    per_opacity = np.vectorize(lambda tex, trot: column_per_opacity(line.constants, tex, trot))(cloud.tex, cloud.trot)
    return cloud.ntot / (per_opacity * ROOT_TWO_PI * cloud.sigma)


def true_maps(line: SpectralLine, cloud: Cloud) -> dict[str, Array]:
    """Return the maps that a perfect measurement of this line would give, by name."""
    parameters = {name: getattr(cloud, name) for name in ("ntot", "tex", "sigma", "velocity", "trot")}
    maps = {name: values for name, values in parameters.items() if not np.isnan(values).all()}
    tau_total = total_depth(line, cloud)
    peak_share = np.vectorize(lambda sigma: blend_peak(line.peak_table, sigma))(cloud.sigma)
    return maps | {"tau": tau_total * peak_share, "tau_total": tau_total}


def _channel_quadrature(channel_width: float, cloud: Cloud) -> tuple[Array, Array]:
    """Return the Gauss-Legendre offsets (km/s) and weights that average over a channel, for the narrowest line."""
    count = min(2 + math.ceil(2 * abs(channel_width) / np.min(cloud.sigma)), _MOST_QUADRATURE_NODES)
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return nodes * channel_width / 2, weights / 2


def _opaque_brightness(line: SpectralLine, cloud: Cloud) -> Array:
    """Return the brightness, K, of an opaque line above its background, in the source's frame."""
    continuum = cloud.continuum * doppler_stretch(cloud.velocity)
    return contrast(line.constants.frequency, cloud.tex, CMB_TEMPERATURE, continuum)


def brightness(line: SpectralLine, cloud: Cloud, axis: Array) -> Array:
    """Return a line's brightness (channel, ...) in K, averaged over each channel of an even axis in km/s."""
    channel_width = axis[1] - axis[0]
    tau_total = total_depth(line, cloud)
    stretch = doppler_stretch(cloud.velocity)
    from_centre = axis.reshape(-1, *[1] * np.broadcast(*cloud).ndim) - cloud.velocity
    # Only the channels near some component in some pixel are computed.
    in_source_frame = (from_centre * stretch).reshape(axis.size, -1)
    reach = _LINE_REACH * np.max(cloud.sigma) + abs(channel_width)
    lowest = in_source_frame.min(axis=1)[:, None] - reach
    highest = in_source_frame.max(axis=1)[:, None] + reach
    near = ((lowest < line.offsets) & (line.offsets < highest)).any(axis=1)
    absorbed = np.zeros(np.broadcast(from_centre, tau_total).shape)
    for offset, weight in zip(*_channel_quadrature(channel_width, cloud), strict=True):
        tau = tau_total * blend((from_centre[near] + offset) * stretch, line.offsets, line.strengths, cloud.sigma)
        absorbed[near] -= weight * np.expm1(-tau)
    return _opaque_brightness(line, cloud) * absorbed / stretch


def band_brightness(gases: Sequence[Gas], reference: float, axis: Array) -> Array:
    """Return the brightness (channel, ...) in K of all lines of several species, whose opacities add.

    The axis is in km/s about the reference frequency, which is in Hz.
    """
    first_cloud = gases[0][1]
    shape = np.broadcast(*first_cloud).shape
    offsets, weights = _channel_quadrature(axis[1] - axis[0], first_cloud)
    frequencies = radio_frequency((axis[:, None] + offsets).ravel(), reference)
    thin_brightness = np.zeros((frequencies.size, *shape))
    tau = np.zeros((frequencies.size, *shape))
    for lines, cloud in gases:
        stretch = doppler_stretch(cloud.velocity)
        for line in lines:
            velocity = radio_velocity(frequencies, line.reference)
            reach = np.abs(line.offsets).max() + _BAND_REACH * np.max(cloud.sigma)
            near = np.abs(velocity - np.mean(cloud.velocity)) < reach
            from_centre = (velocity[near].reshape(-1, *[1] * len(shape)) - cloud.velocity) * stretch
            line_tau = total_depth(line, cloud) * blend(from_centre, line.offsets, line.strengths, cloud.sigma)
            tau[near] += line_tau
            thin_brightness[near] += line_tau * _opaque_brightness(line, cloud) / stretch
    at_nodes = (thin_brightness * escape_probability(tau)).reshape(axis.size, offsets.size, *shape)
    return np.asarray(np.tensordot(weights, at_nodes, (0, 1)))


def hanning_smoothed(signal: Array) -> Array:
    """Return the signal Hanning-smoothed along its first axis, as by the spectrometer of `draw_noise`."""
    padded = np.concatenate([signal[:1], signal, signal[-1:]])
    return (padded[:-2] + 2 * signal + padded[2:]) / 4


def draw_noise(random: np.random.Generator, shape: tuple[int, ...], hanning: bool) -> Array:
    """Return Gaussian noise (channel, ...) of unit variance, white or Hanning-smoothed along the channels."""
    channels = shape[0]
    taps = smoothing_taps(_HANNING_CORRELATION if hanning else np.zeros(0))
    white = random.standard_normal((channels + taps.size - 1, *shape[1:]), np.float32)
    terms = (np.float32(tap) * white[shift : shift + channels] for shift, tap in enumerate(taps) if abs(tap) > 1e-9)
    return np.asarray(sum(terms))


@dataclass(frozen=True)
class Telescope:
    """The band and the noise of a simulated observation."""

    channels: int
    channel_width: float  # km/s
    centre: float  # km/s
    noise: float  # K
    hanning: bool = False
    seed: int = 0

    @property
    def axis(self) -> Array:
        """The channels' velocities in km/s."""
        return self.centre + (np.arange(self.channels) - (self.channels - 1) / 2) * self.channel_width

    def covering(self, line: SpectralLine, sigma: float) -> "Telescope":
        """Return the telescope with enough channels for a line of this sigma (km/s), and for baseline on both sides."""
        line_reach = np.abs(line.offsets).max() + _COVERED_SIGMAS * sigma
        half_band = max(1.3 * line_reach, line_reach + _COVERED_SIGMAS * sigma)
        return dataclasses.replace(self, channels=2 * math.ceil(half_band / self.channel_width) + _SPARE_CHANNELS)

    def observe(self, signal: Array, first_row: int, shape: tuple[int, int]) -> Array:
        """Return the signal in some rows of a map, of this shape, with the spectrometer's smoothing and noise."""
        if self.hanning:
            signal = hanning_smoothed(signal)
        if signal.ndim == 1:
            signal = signal[:, None, None]
        random = np.random.default_rng([self.seed, first_row])
        return signal + self.noise * draw_noise(random, (self.channels, *shape), self.hanning)


def _sky_axis_cards(axis: int, ctype: str, length: int, centre: float, step: float) -> Cards:
    values = {"CTYPE": ctype, "CUNIT": "deg", "CRPIX": (length + 1) / 2, "CRVAL": centre, "CDELT": step}
    return [(f"{key}{axis}", value) for key, value in values.items()]


def sky_cards(shape: tuple[int, int]) -> Cards:
    """Return the cards of the sky coordinates and the beam of a simulated map of this shape (y, x)."""
    height, width = shape
    return [
        ("RADESYS", "ICRS"),
        *_sky_axis_cards(1, "RA---SIN", width, _RIGHT_ASCENSION, -_PIXEL_SIZE / 3600),
        *_sky_axis_cards(2, "DEC--SIN", height, _DECLINATION, _PIXEL_SIZE / 3600),
        *beam_cards((_BEAM_SIZE, _BEAM_SIZE, 0.0)),
    ]


def _write_cube(
    path: Path, signal_in: Callable[[slice], Array], reference: float, shape: tuple[int, int], telescope: Telescope
) -> None:
    height, width = shape
    cards = [
        ("EXTEND", True),
        ("BUNIT", "K"),
        *sky_cards(shape),
        *velocity_cards(telescope.axis[0], telescope.channel_width),
        ("RESTFRQ", reference),
        ("SPECSYS", "LSRK"),
        ("OBJECT", "simulated core"),
    ]
    image = create_image(path, (telescope.channels, height, width), ">f4", card_images(cards))
    for top, bottom in even_pieces(height, _BLOCK_SAMPLES // (telescope.channels * width)):
        image.write((0, top, 0), telescope.observe(signal_in(slice(top, bottom)), top, (bottom - top, width)))


def _append_truth(path: Path, truth: dict[MapKey, Array], shape: tuple[int, int]) -> dict[str, Array]:
    """Append the true maps to a file as extensions, and return them (y, x) by name."""
    from astropy.io import fits

    maps = {}
    for key, values in truth.items():
        maps[key.name] = np.broadcast_to(values, shape).astype(np.float32)
        cards = [("EXTNAME", key.name.upper()), ("TRUTH", True), ("BUNIT", MAPS[key.quantity].unit), *sky_cards(shape)]
        fits.append(path, maps[key.name], fits.Header(cards), verify=False)
    return maps


def simulate_cube(
    path: Path, line: SpectralLine, cloud: Cloud, shape: tuple[int, int], telescope: Telescope, *others: Cloud
) -> dict[str, Array]:
    """Write a line's cube with the true maps as extensions, and return those. Other clouds add to the line and N."""

    def signal_in(rows: slice) -> Array:
        return np.sum([brightness(line, part.in_rows(rows), telescope.axis) for part in (cloud, *others)], axis=0)

    truth = true_maps(line, cloud) | {"ntot": sum((other.ntot for other in others), cloud.ntot)}
    with replacing(path) as draft:
        _write_cube(draft, signal_in, line.reference, shape, telescope)
        return _append_truth(draft, {MapKey(name): values for name, values in truth.items()}, shape)


def simulate_band(
    path: Path, gases: Sequence[Gas], reference: float, shape: tuple[int, int], telescope: Telescope
) -> dict[str, Array]:
    """Write a band with several species, and return the true maps. Those of further species end in _2, _3, ..."""

    def signal_in(rows: slice) -> Array:
        return band_brightness([(lines, cloud.in_rows(rows)) for lines, cloud in gases], reference, telescope.axis)

    truth = {
        MapKey(quantity, line=index): getattr(cloud, quantity)
        for index, (_, cloud) in enumerate(gases)
        for quantity in ("ntot", "tex", "sigma", "velocity")
    }
    with replacing(path) as draft:
        _write_cube(draft, signal_in, reference, shape, telescope)
        return _append_truth(draft, truth, shape)
