"""The lines of a species that may fall in a run's bands, and how likely each is to be seen."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.coincidences import visibility
from ....kernels.physics.radiative import radio_frequency, radio_velocity
from ...io.cube import Cube
from ...species.library import built_in_name
from ...species.model import Species, Transition
from .features import SurveyedBand
from .pattern import notable_groups

# K: the temperatures that a species may have, from a dark cloud's to a hot core's.
_TEMPERATURES = np.array([10.0, 30.0, 100.0, 300.0])
# The prior probability that a species which nobody named is seen rises with the number of features, up to this
# value. It is half of that at this many features.
_HIGHEST_PRESENCE = 0.8
_FEATURES_FOR_HALF = 15
# The species that give the brightest lines of nearly any cloud or galaxy, and the least such probability for them.
_COMMON_SPECIES = {"CO", "13CO", "C18O", "HCN", "HCO+", "HNC", "CS", "CN", "CCH", "N2H+", "H2CO", "CH3OH", "SO", "NH3"}
_COMMON_PRESENCE = 0.5
# The strongest lines that are kept at each temperature. Weaker ones add time, and little evidence.
_MOST_LINES = 40
# km/s: hyperfine groups lie this far from their line at most, unless it has `parts`.
_HYPERFINE_REACH = 60.0


@dataclass(frozen=True, eq=False)
class LineTable:
    """One species' hyperfine groups, each once for every band in which it may fall. Arrays are (line,)."""

    species: Species
    transitions: tuple[Transition, ...]
    band: Array
    frequency: Array  # Hz
    log_strengths: Array  # (temperature, line), if thin
    shares: Array  # (line,) its mean share of the intensity of the lines that it is weighed against
    visibilities: Array  # (temperature, line): the prior probability that it is seen
    is_expected: Array  # the run is to map it

    def positions(self, cubes: Sequence[Cube], velocities: Array) -> Array:
        """Return where the lines fall (velocity, line) on their bands' axes, for a source at each velocity."""
        references = np.array([cube.rest_frequency for cube in cubes])[self.band]
        return radio_velocity(radio_frequency(velocities[:, None], 1.0) * self.frequency, references)

    def log_strengths_near(self, temperature: float) -> Array:
        """Return the row (line,) of `log_strengths` that is nearest to a temperature in K."""
        return self.log_strengths[np.argmin(np.abs(np.log(_TEMPERATURES / temperature)))]


def _log_strengths(transitions: Sequence[Transition]) -> Array:
    """Return ln of each thin line's integrated intensity (temperature, line), up to a constant at each temperature."""
    weighted_rate = np.array([line.upper_weight * line.einstein_a / line.frequency**2 for line in transitions])
    energy = np.array([line.upper_energy for line in transitions])
    return np.log(np.maximum(weighted_rate, np.finfo(float).tiny)) - energy / _TEMPERATURES[:, None]


def rest_frequencies(cube: Cube, velocities: tuple[float, float]) -> tuple[float, float]:
    """Return the range of rest frequencies, Hz, that a source between these velocities can put in a band."""
    assert cube.rest_frequency
    low, high = radio_frequency(cube.axis[[-1, 0]], cube.rest_frequency) / radio_frequency(np.array(velocities), 1.0)
    return float(low), float(high)


def _lines_near(species: Species, low: float, high: float) -> list[Transition]:
    """Return the strongest of the lines that may have a hyperfine group between two frequencies."""
    low = radio_frequency(_HYPERFINE_REACH, low)
    high = radio_frequency(-_HYPERFINE_REACH, high)
    near = [line for line in species.transitions if any(low <= part <= high for part in line.part_frequencies)]
    if len(near) <= _MOST_LINES:
        return near
    strongest = np.argsort(-_log_strengths(near), axis=1, kind="stable")[:, :_MOST_LINES]
    return [near[index] for index in np.unique(strongest)]


def _groups_of(line: Transition) -> list[tuple[float, float]]:
    """Return the frequency in Hz of each of a line's hyperfine groups, and its strength over the strongest's."""
    hyperfine = line.hyperfine
    groups = []
    for components in notable_groups(line).values():
        strengths = hyperfine.strengths[components]
        offset = np.average(hyperfine.offsets[components], weights=strengths)
        groups.append((float(radio_frequency(offset, line.frequency)), float(strengths.sum())))
    return [(frequency, strength / groups[0][1]) for frequency, strength in groups]


def line_table(
    species: Species,
    bands: Sequence[SurveyedBand],
    velocities: tuple[float, float],
    expected: Collection[Transition] = (),
    is_likely: bool = False,
) -> LineTable | None:
    """Return the lines that a source between these velocities puts in the bands; None if there are none.

    If some lines are `expected`, the strongest of them is taken to be seen. Of any other species, a line is the less
    likely to be seen, the weaker it is against the species' best at that frequency or below. A species that
    `is_likely` counts as a common one.
    """
    rows = []
    for index, band in enumerate(bands):
        low, high = rest_frequencies(band.cube, velocities)
        near = dict.fromkeys([*expected, *_lines_near(species, low, high)])
        rows += [(line, index, *group) for line in near for group in _groups_of(line) if low <= group[0] <= high]
    if not rows:
        return None
    transitions, band_numbers, frequencies, shares = zip(*rows, strict=True)
    log_strengths = _log_strengths(transitions) + np.log(shares)
    if expected:
        presence = 1.0
        best = _log_strengths(list(expected))
    else:
        features = sum(len(band.features) for band in bands)
        presence = _HIGHEST_PRESENCE * features / (features + _FEATURES_FOR_HALF)
        if is_likely or built_in_name(species.name) in _COMMON_SPECIES:
            presence = max(presence, _COMMON_PRESENCE)
        highest = max(line.frequency for line in transitions)
        best = _log_strengths([line for line in species.transitions if line.frequency <= highest])
    return LineTable(
        species=species,
        transitions=transitions,
        band=np.array(band_numbers),
        frequency=np.array(frequencies),
        log_strengths=log_strengths,
        shares=np.exp(log_strengths - np.logaddexp.reduce(best, axis=1, keepdims=True)).mean(axis=0),
        visibilities=presence * visibility(log_strengths - best.max(axis=1, keepdims=True)),
        is_expected=np.array([line in expected for line in transitions]),
    )
