"""Collect what is shown of one pixel's whole bands: each species' model, its brightest lines, and unknown lines."""

import itertools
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

_MOST_CLOSE_UPS = 8
# A model's line gets no close-up if its peak is below this many times the noise.
_FAINTEST_CLOSE_UP = 0.5
# The channels within this many dispersions of a peak belong to the same line.
_SAME_LINE_SIGMAS = 6
# A peak is named after a transition that lies within this many dispersions of it, plus this many km/s.
_NAMING_SIGMAS = 3
_NAMING_KMS = 1
# Of several such transitions, it is the brightest at this temperature.
_NAMING_KELVIN = 100

_MOST_UNKNOWN_LINES = 40
_MOST_CANDIDATES = 3
# A masked feature is listed if its area has this signal-to-noise ratio.
_UNKNOWN_LINE_SNR = 5.0
# Its candidates lie within one FWHM of it, or at least within this.
_LEAST_SEARCH_KMS = 1.0
# The dispersion that is assumed where no species was detected.
_DEFAULT_SIGMA_KMS = 2.0
# Keeps noiseless data from dividing by zero.
_LEAST_NOISE_KELVIN = 1e-30


class Band(NamedTuple):
    """One file's spectrum in one pixel."""

    frequency: Array  # (channel,), Hz, at the source's redshift
    data: Array  # (channel,), K
    models: Array  # (species, channel), K
    masked: Array  # (channel,): whether the fit left it out
    noise: float  # K


class CloseUp(NamedTuple):
    """A line that gets a panel of its own."""

    label: str
    band: int  # an index into `BandView.bands`
    rest_frequency: float  # Hz
    velocity: float  # km/s
    sigma: float  # km/s


class UnknownLine(NamedTuple):
    """A feature that none of the fitted species explains."""

    frequency_mhz: float  # at rest, if it has the source's velocity
    peak_k: float
    candidates: list[str]  # the built-in lines at that frequency


class BandView(NamedTuple):
    """All that is shown of one pixel of a fit of whole bands."""

    species: list[str]
    bands: list[Band]
    close_ups: list[CloseUp]
    unknown: list[UnknownLine]


class _Kinematics(NamedTuple):
    velocity: float  # km/s; NaN for a species that was not detected
    sigma: float  # km/s

    def to_rest(self, frequency: float) -> float:
        return frequency / radio_frequency(self.velocity, 1.0)


class _Feature(NamedTuple):
    frequency: float  # Hz, as observed
    peak: float  # K


def _likeliest_transition(species: Species, observed: float, kinematics: _Kinematics) -> Transition | None:
    """Return the transition behind a peak of a species' model, which lies at the frequency `observed` in Hz."""
    rest = kinematics.to_rest(observed)
    reach = _NAMING_SIGMAS * kinematics.sigma + _NAMING_KMS
    nearby = [line for line in species.transitions if abs(radio_velocity(line.nearest_frequency(rest), rest)) < reach]

    def log_brightness(line: Transition) -> float:
        return np.log(line.einstein_a * line.upper_weight) - line.upper_energy / _NAMING_KELVIN

    return max(nearby, key=log_brightness, default=None)


def _close_ups_of(species: Species, species_index: int, bands: list[Band], kinematics: _Kinematics) -> list[CloseUp]:
    """Return a species' brightest lines that no mask covers, with the brightest first."""
    snr_by_band = [np.nan_to_num(np.abs(band.models[species_index])) * ~band.masked / band.noise for band in bands]
    close_ups = []
    for _ in range(_MOST_CLOSE_UPS):
        band_index = int(np.argmax([np.nan_to_num(snr.max()) for snr in snr_by_band]))
        snr = snr_by_band[band_index]
        if not snr.max() > _FAINTEST_CLOSE_UP:
            break
        frequencies = bands[band_index].frequency
        observed = frequencies[snr.argmax()]
        snr[np.abs(radio_velocity(frequencies, observed)) < _SAME_LINE_SIGMAS * kinematics.sigma] = 0
        line = _likeliest_transition(species, observed, kinematics)
        if line:
            label = f"{species.name} {line.name}, {line.upper_energy:.0f} K"
            close_ups.append(CloseUp(label, band_index, line.nearest_frequency(observed), *kinematics))
    return close_ups


def _close_ups(species: list[Species], bands: list[Band], kinematics: list[_Kinematics]) -> list[CloseUp]:
    """Return the brightest line of each detected species, then the second brightest of each, and so on."""
    by_species = [
        _close_ups_of(species[index], index, bands, motion)
        for index, motion in enumerate(kinematics)
        if np.isfinite(motion.velocity)
    ]
    in_turn = [close_up for rank in itertools.zip_longest(*by_species) for close_up in rank if close_up]
    return in_turn[:_MOST_CLOSE_UPS]


def _masked_features(band: Band) -> list[_Feature]:
    """Return the significant residuals in a band's masked channels, each at its centroid above half maximum."""
    residuals = np.nan_to_num(band.data - band.models.sum(axis=0))
    features = []
    for start, stop in runs(band.masked):
        residual = residuals[start:stop]
        if abs(residual.sum()) > _UNKNOWN_LINE_SNR * band.noise * np.sqrt(stop - start):
            heights = np.abs(residual)
            weights = np.where(heights > 0.5 * heights.max(), heights, 0)
            centroid = np.average(band.frequency[start:stop], weights=weights)
            features.append(_Feature(float(centroid), float(residual[heights.argmax()])))
    return features


def _unknown_lines(bands: list[Band], fitted_names: list[str], kinematics: _Kinematics) -> list[UnknownLine]:
    """Return the brightest masked features in order of frequency, each with the built-in lines that it could be."""
    features = [feature for band in bands for feature in _masked_features(band)]
    if not features:
        return []
    features.sort(key=lambda feature: abs(feature.peak), reverse=True)

    others = [get_species(name) for name in built_in_names() if name not in fitted_names]
    library = [(species, line) for species in others for line in species.transitions]
    library_frequencies = np.array([line.frequency for _, line in library])
    reach = max(FWHM_PER_SIGMA * kinematics.sigma, _LEAST_SEARCH_KMS)

    unknown = []
    for feature in features[:_MOST_UNKNOWN_LINES]:
        rest = kinematics.to_rest(feature.frequency)
        nearby = np.flatnonzero(np.abs(radio_velocity(library_frequencies, rest)) < reach)
        # A line from a low level is the likeliest.
        candidates = sorted((library[index] for index in nearby), key=lambda candidate: candidate[1].upper_energy)
        labels = [
            f"{species.name} {line.name} ({line.upper_energy:.0f} K)" for species, line in candidates[:_MOST_CANDIDATES]
        ]
        unknown.append(UnknownLine(round(rest / 1e6, 2), feature.peak, labels))
    return sorted(unknown)


def _bands(tile_data: TileData, drawn: Maps, folders: tuple[str, ...]) -> list[Band]:
    bands = []
    for index, tile_line in enumerate(tile_data.lines):
        observation = tile_line.observation
        band = Band(
            frequency=radio_frequency(observation.cube.axis, observation.line.reference),
            data=tile_line.samples.planes()[:, 0],
            models=np.array([drawn[MapKey("model", line=index, folder=folder)][:, 0] for folder in folders]),
            masked=drawn[MapKey("masked", line=index)][:, 0],
            noise=float(np.fmax(tile_line.rms[0], _LEAST_NOISE_KELVIN)),
        )
        bands.append(band)
    return bands


def band_view(run_data: RunData, tile_data: TileData, drawn: Maps, values: Mapping[str, float]) -> BandView:
    """Return the view of a tile of one pixel, from its `drawn_maps` and its values in the result's maps."""
    folders = folders_of(run_data.mixture)
    bands = _bands(tile_data, drawn, folders)
    species = [ingredient.species for ingredient in run_data.mixture]
    names = [molecule.name for molecule in species]
    kinematics = []
    for folder in folders:
        velocity = values[MapKey("velocity", folder=folder).name]
        sigma = values[MapKey("sigma", folder=folder).name]
        kinematics.append(_Kinematics(velocity, sigma))
    # Unknown lines are taken to move like the first species that was detected.
    detected = [motion for motion in kinematics if np.isfinite(motion.velocity)]
    source = detected[0] if detected else _Kinematics(run_data.assumed.velocity, _DEFAULT_SIGMA_KMS)
    return BandView(names, bands, _close_ups(species, bands, kinematics), _unknown_lines(bands, names, source))
