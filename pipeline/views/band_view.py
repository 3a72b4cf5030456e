"""What there is to show of one pixel's whole bands: each species' model, the lines that matter, and those unknown."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics.constants import FWHM_PER_SIGMA
from ...kernels.physics.radiative import radio_frequency, radio_velocity
from ..engine.samples import runs
from ..methods.common.base import Maps, TileData
from ..methods.fitting.lte.maps import folders_of
from ..results.registry import MapKey
from ..species.library import built_in_names, get_species
from ..species.model import Species, Transition
from ..stages.run_data import RunData

_PANELS, _LISTED, _CANDIDATES = 8, 40, 3
# In units of the noise: a fainter feature is not listed.
_PLAIN = 5.0


class Band(NamedTuple):
    frequency: Array  # Hz, at the source's redshift
    data: Array
    models: Array  # (species, channel)
    masked: Array
    noise: float


class Panel(NamedTuple):
    label: str
    band: int
    rest_frequency: float
    velocity: float
    sigma: float


class UnknownLine(NamedTuple):
    frequency_mhz: float  # at rest, if it has the source's velocity
    peak_k: float
    candidates: list[str]


class BandView(NamedTuple):
    species: list[str]
    bands: list[Band]
    panels: list[Panel]
    unknown: list[UnknownLine]


def _near(species: Species, frequency: float, reach: float) -> list[Transition]:
    return [
        line
        for line in species.transitions
        if abs(radio_velocity(line.nearest_frequency(frequency), frequency)) < reach
    ]


def _panels(species: Species, index: int, bands: list[Band], velocity: float, sigma: float) -> list[Panel]:
    """Its brightest lines that no mask covers."""
    heights, found = [np.nan_to_num(np.abs(band.models[index])) * ~band.masked / band.noise for band in bands], []
    for _ in range(_PANELS):
        number = int(np.nanargmax([np.nan_to_num(own.max()) for own in heights]))
        if not heights[number].max() > 0.5:
            break
        seen = bands[number].frequency[heights[number].argmax()]
        heights[number][np.abs(radio_velocity(bands[number].frequency, seen)) < 6 * sigma] = 0
        if lines := _near(species, seen / radio_frequency(velocity, 1.0), 3 * sigma + 1):
            line = max(lines, key=lambda line: np.log(line.einstein_a * line.upper_weight) - line.upper_energy / 100)
            label = f"{species.name} {line.name}, {line.upper_energy:.0f} K"
            found.append(Panel(label, number, line.nearest_frequency(seen), velocity, sigma))
    return found


def _unknown(bands: list[Band], library: list[Species], velocity: float, sigma: float) -> list[UnknownLine]:
    peaks = []
    for band in bands:
        left = np.nan_to_num(band.data - band.models.sum(axis=0))
        for start, stop in runs(band.masked):
            top = start + int(np.abs(left[start:stop]).argmax())
            core = slice(start, stop), np.abs(left[start:stop]) * (np.abs(left[start:stop]) > 0.5 * abs(left[top]))
            if abs(left[start:stop].sum()) > _PLAIN * band.noise * np.sqrt(stop - start):
                peaks.append((float(np.average(band.frequency[core[0]], weights=core[1])), float(left[top])))
    names = [(species, line) for species in library for line in species.transitions]
    frequencies, found = np.array([line.frequency for _, line in names]), []
    for seen, height in sorted(peaks, key=lambda peak: -abs(peak[1]))[:_LISTED]:
        rest = seen / radio_frequency(velocity, 1.0)
        near = np.flatnonzero(np.abs(radio_velocity(frequencies, rest)) < max(FWHM_PER_SIGMA * sigma, 1.0))
        likeliest = sorted((names[i] for i in near), key=lambda pair: pair[1].upper_energy)[:_CANDIDATES]
        labels = [f"{species.name} {line.name} ({line.upper_energy:.0f} K)" for species, line in likeliest]
        found.append(UnknownLine(round(rest / 1e6, 2), height, labels))
    return sorted(found)


def band_view(run_data: RunData, tile_data: TileData, found: Maps, values: Mapping[str, float]) -> BandView:
    """For a patch of one pixel, and its `drawn_maps`."""
    mixture, folders, bands = run_data.mixture, folders_of(run_data.mixture), []
    for index, tile_line in enumerate(tile_data.lines):
        observation, masked = tile_line.observation, found[MapKey("masked", line=index)]
        models = np.array([found[MapKey("model", line=index, folder=folder)][:, 0] for folder in folders])
        frequency = radio_frequency(observation.cube.axis, observation.line.reference)
        noise = float(np.fmax(tile_line.rms[0], 1e-30))
        bands.append(Band(frequency, tile_line.samples.planes()[:, 0], models, masked[:, 0], noise))
    shapes = [
        (values[MapKey("velocity", folder=own).name], values[MapKey("sigma", folder=own).name]) for own in folders
    ]
    each = [_panels(one.species, i, bands, *shapes[i]) for i, one in enumerate(mixture) if np.isfinite(shapes[i][0])]
    panels = [own[rank] for rank in range(_PANELS) for own in each if rank < len(own)][:_PANELS]
    shape = next((own for own in shapes if np.isfinite(own[0])), (run_data.assumed.velocity, 2.0))
    named = [one.species.name for one in mixture]
    library = (
        [get_species(name) for name in built_in_names() if name not in named]
        if any(band.masked.any() for band in bands)
        else []
    )
    return BandView(named, bands, panels, _unknown(bands, library, *shape))
