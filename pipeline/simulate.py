"""Cubes with known truth."""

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
from .methods.common.base import line_suffix
from .results.fits_images import beam_cards, card_images, create_image, velocity_cards
from .results.registry import MAPS, describe
from .species.selection import SpectralLine

HANNING = np.array([2 / 3, 1 / 6])
_PIXEL_ARCSEC, _BEAM_ARCSEC = 10.0, 30.0
_BLOCK_SAMPLES = 1 << 21


class Cloud(NamedTuple):
    """Numbers, or arrays of one shape."""

    ntot: Any
    tex: Any
    sigma: Any
    velocity: Any = 0.0
    trot: Any = np.nan
    continuum: Any = 0.0


def dense_core(centre: Cloud, size: int) -> Cloud:
    """A core whose column, T_ex and width fall off from the given ones, with a velocity gradient."""
    y, x = (np.mgrid[:size, :size] - (size - 1) / 2) / size
    shape = np.exp(-0.5 * (((x + 0.3 * y) / 0.2) ** 2 + (y / 0.25) ** 2))
    tex = CMB_TEMPERATURE + (centre.tex - CMB_TEMPERATURE) * (0.75 + 0.25 * shape)
    return Cloud(
        centre.ntot * shape,
        tex,
        centre.sigma * (1.2 - 0.2 * shape),
        centre.velocity + 3 * centre.sigma * x,
        centre.trot * (1.25 - 0.25 * shape),
        centre.continuum,
    )


def crossing_filaments(centre: Cloud, size: int) -> tuple[Cloud, Cloud]:
    """Two that fade into the noise, each with a velocity gradient, and that blend where they cross."""
    y, x = (np.mgrid[:size, :size] - (size - 1) / 2) / size
    first, second = (
        np.exp(-0.5 * (across / 0.1) ** 2 - 0.5 * (along / 0.4) ** 2)
        for across, along in ((y - 0.35 * x, x), (x + 0.25 * y, y))
    )
    return (
        Cloud(centre.ntot * first, centre.tex * (0.85 + 0.15 * first), centre.sigma, centre.velocity + 0.8 * x),
        Cloud(
            0.7 * centre.ntot * second,
            centre.tex * (0.75 + 0.15 * second),
            1.3 * centre.sigma,
            centre.velocity + 0.9 + 0.6 * y,
        ),
    )


def total_depth(line: SpectralLine, cloud: Cloud) -> Array:
    per_opacity = np.vectorize(lambda tex, trot: column_per_opacity(line.constants, tex, trot))(cloud.tex, cloud.trot)
    return cloud.ntot / (per_opacity * ROOT_TWO_PI * cloud.sigma)


def true_maps(line: SpectralLine, cloud: Cloud) -> dict[str, Array]:
    total = total_depth(line, cloud)
    peak = np.vectorize(lambda sigma: blend_peak(line.peak_table, sigma))(cloud.sigma)
    known = {
        name: getattr(cloud, name)
        for name in ("ntot", "tex", "sigma", "velocity", "trot")
        if not np.isnan(getattr(cloud, name)).all()
    }
    return known | {"tau": total * peak, "tau_total": total}


def brightness(line: SpectralLine, cloud: Cloud, axis: Array) -> Array:
    """(channel, ...) K, averaged over each channel by Gauss-Legendre quadrature."""
    step, total = axis[1] - axis[0], total_depth(line, cloud)
    nodes, weights = np.polynomial.legendre.leggauss(min(2 + math.ceil(2 * abs(step) / np.min(cloud.sigma)), 32))
    along, stretch = (
        axis.reshape(-1, *[1] * np.broadcast(*cloud).ndim) - cloud.velocity,
        doppler_stretch(cloud.velocity),
    )
    absorbed, rest = np.zeros(np.broadcast(along, total).shape), (along * stretch).reshape(axis.size, -1)
    reach = 9 * np.max(cloud.sigma) + abs(step)
    near = (
        (rest.min(axis=1)[:, None] - reach < line.offsets) & (line.offsets < rest.max(axis=1)[:, None] + reach)
    ).any(axis=1)
    for shift, weight in zip(nodes * step / 2, weights, strict=True):
        depth = total * blend((along[near] + shift) * stretch, line.offsets, line.strengths, cloud.sigma)
        absorbed[near] -= weight / 2 * np.expm1(-depth)
    opaque = contrast(line.constants.frequency, cloud.tex, CMB_TEMPERATURE, cloud.continuum * stretch)
    return opaque * absorbed / stretch


def band_brightness(gases: Sequence[tuple[Sequence[SpectralLine], Cloud]], reference: float, axis: Array) -> Array:
    """The same for all lines of several species, whose opacities add. The axis is about the reference frequency."""
    step, shape = axis[1] - axis[0], np.broadcast(*gases[0][1]).shape
    nodes, weights = np.polynomial.legendre.leggauss(min(2 + math.ceil(2 * step / np.min(gases[0][1].sigma)), 32))
    fine = (axis[:, None] + nodes * step / 2).ravel()
    emission, depth = np.zeros((2, fine.size, *shape))
    for line, cloud in ((line, cloud) for lines, cloud in gases for line in lines):
        own, stretch = radio_velocity(radio_frequency(fine, reference), line.reference), doppler_stretch(cloud.velocity)
        near = np.abs(own - np.mean(cloud.velocity)) < np.abs(line.offsets).max() + 12 * np.max(cloud.sigma)
        along = (own[near].reshape(-1, *[1] * len(shape)) - cloud.velocity) * stretch
        tau = total_depth(line, cloud) * blend(along, line.offsets, line.strengths, cloud.sigma)
        depth[near] += tau
        emission[near] += (
            tau * contrast(line.constants.frequency, cloud.tex, CMB_TEMPERATURE, cloud.continuum * stretch) / stretch
        )
    return np.asarray(
        np.tensordot(weights / 2, (emission * escape_probability(depth)).reshape(axis.size, nodes.size, *shape), (0, 1))
    )


def hanning_smoothed(signal: Array) -> Array:
    """Along the first axis, as a spectrometer that gives the noise of `draw_noise` smooths the line."""
    padded = np.concatenate([signal[:1], signal, signal[-1:]])
    return (padded[:-2] + 2 * signal + padded[2:]) / 4


def draw_noise(random: np.random.Generator, shape: tuple[int, ...], hanning: bool) -> Array:
    """Of unit variance, with the channels first."""
    taps = smoothing_taps(HANNING if hanning else HANNING[:0])
    white = random.standard_normal((shape[0] + taps.size - 1, *shape[1:]), np.float32)
    return np.asarray(
        sum(np.float32(tap) * white[shift : shift + shape[0]] for shift, tap in enumerate(taps) if abs(tap) > 1e-9)
    )


@dataclass(frozen=True)
class Telescope:
    channels: int
    channel_width: float  # km/s
    centre: float  # km/s
    noise: float  # K
    hanning: bool = False
    seed: int = 0

    @property
    def axis(self) -> Array:
        return self.centre + (np.arange(self.channels) - (self.channels - 1) / 2) * self.channel_width

    def covering(self, line: SpectralLine, sigma: float) -> "Telescope":
        """With enough channels for the whole line and as much baseline again."""
        reach = np.abs(line.offsets).max() + 8 * sigma
        return dataclasses.replace(
            self, channels=2 * math.ceil(max(1.3 * reach, reach + 8 * sigma) / self.channel_width) + 32
        )


def sky_cards(shape: tuple[int, int]) -> list[tuple[str, Any]]:
    cards: list[tuple[str, Any]] = [("RADESYS", "ICRS")]
    for axis, (kind, centre, sign) in enumerate((("RA---SIN", 83.8, -1), ("DEC--SIN", -5.4, 1)), 1):
        values = kind, "deg", (shape[2 - axis] + 1) / 2, centre, sign * _PIXEL_ARCSEC / 3600
        cards += [
            (f"{key}{axis}", value)
            for key, value in zip(("CTYPE", "CUNIT", "CRPIX", "CRVAL", "CDELT"), values, strict=True)
        ]
    return cards + beam_cards((_BEAM_ARCSEC, _BEAM_ARCSEC, 0.0))


def _rows_of(cloud: Cloud, rows: slice) -> Cloud:
    return Cloud(*(np.asarray(value)[rows] if np.ndim(value) else value for value in cloud))


def simulate_cube(
    path: Path, line: SpectralLine, cloud: Cloud, shape: tuple[int, int], telescope: Telescope, *others: Cloud
) -> dict[str, Array]:
    """Write the cube, with the true maps as extensions, and return those. Other clouds add to its spectra and its N."""

    def signal(rows: slice) -> Array:
        return np.sum([brightness(line, _rows_of(own, rows), telescope.axis) for own in (cloud, *others)], axis=0)

    truth = true_maps(line, cloud) | {"ntot": sum((own.ntot for own in others), cloud.ntot)}
    with replacing(path) as draft:
        return _write(draft, signal, line.reference, truth, shape, telescope)


def simulate_band(
    path: Path,
    gases: Sequence[tuple[Sequence[SpectralLine], Cloud]],
    reference: float,
    shape: tuple[int, int],
    telescope: Telescope,
) -> dict[str, Array]:
    """The same for several species. The true maps of the further ones end in _2, _3, ..."""

    def signal(rows: slice) -> Array:
        return band_brightness([(lines, _rows_of(cloud, rows)) for lines, cloud in gases], reference, telescope.axis)

    truth = {
        name + line_suffix(index): getattr(cloud, name)
        for index, (_, cloud) in enumerate(gases)
        for name in ("ntot", "tex", "sigma", "velocity")
    }
    with replacing(path) as draft:
        return _write(draft, signal, reference, truth, shape, telescope)


def _write(
    path: Path,
    signal_of: Callable[[slice], Array],
    reference: float,
    known: dict[str, Array],
    shape: tuple[int, int],
    telescope: Telescope,
) -> dict[str, Array]:
    from astropy.io import fits

    axis, sky = telescope.axis, sky_cards(shape)
    cards = [
        ("EXTEND", True),
        ("BUNIT", "K"),
        *sky,
        *velocity_cards(axis[0], telescope.channel_width),
        ("RESTFRQ", reference),
    ]
    store = create_image(
        path, (axis.size, *shape), ">f4", card_images([*cards, ("SPECSYS", "LSRK"), ("OBJECT", "simulated core")])
    )
    for top, bottom in even_pieces(shape[0], _BLOCK_SAMPLES // (axis.size * shape[1])):
        signal = signal_of(slice(top, bottom))
        signal = hanning_smoothed(signal) if telescope.hanning else signal
        noise = draw_noise(
            np.random.default_rng([telescope.seed, top]), (axis.size, bottom - top, shape[1]), telescope.hanning
        )
        store.write((0, top, 0), (signal if signal.ndim == 3 else signal[:, None, None]) + telescope.noise * noise)
    truth = {name: np.broadcast_to(values, shape).astype(np.float32) for name, values in known.items()}
    for name, values in truth.items():
        fits.append(
            path,
            values,
            fits.Header(
                [("EXTNAME", name.upper()), ("TRUTH", True), ("BUNIT", (describe(name) or MAPS["ntot"]).unit), *sky]
            ),
            verify=False,
        )
    return truth
