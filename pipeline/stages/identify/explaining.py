"""Which species explain the features of a run's bands, for a source at a given velocity."""

import functools
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.coincidences import (
    UNOBSERVED,
    Targets,
    coincidence_factors,
    predicted_heights,
    species_evidence,
)
from ...species.model import Species, Transition
from .features import Feature, SurveyedBand
from .line_table import LineTable

# The lines of one source agree in velocity to this share of their FWHM, and are centred to this share of a channel.
_SCATTER_PER_FWHM = 0.25
_SCATTER_PER_CHANNEL = 0.3
# A known line is likelier to be a bright feature, in proportion to its height, down to this share of the highest.
_FAINTEST_WEIGHT = 1 / 30
# A line counts as seen if that has this probability, 3 to 1, so that few are named by chance.
LIKELY = 0.75
# The prior probability that all lines to be mapped are too faint to see.
_ALL_TOO_FAINT = 0.15
# That none of them lies in any band: if a header or the config names one, and if they are only near the bands.
_NAMED_OUTSIDE = 0.01
_UNNAMED_OUTSIDE = 0.3


class Match(NamedTuple):
    """A line that should be seen, given the others of its species."""

    species: Species
    transition: Transition
    band: int
    feature: Feature | None  # on which it falls; None if it is missed
    position: float  # km/s on the band's axis
    is_expected: bool  # the run is to map it
    height: float  # in sigma, as the species' lines on features of their own predict it; 0 if it has none

    @property
    def is_centred(self) -> bool:
        """Whether the line lies between the half-power points of its feature."""
        return self.feature is not None and self.feature.low <= self.position <= self.feature.high

    @property
    def label(self) -> str:
        return f"{self.species.name} {self.transition.name}"


class Explanation(NamedTuple):
    """What a source at one velocity makes of the features."""

    velocity: float  # km/s
    log_evidence: float  # ln of the Bayes factor against chance coincidences
    matches: tuple[Match, ...]  # of the species that are likely to be present

    @property
    def features(self) -> set[Feature]:
        """The features that the lines fall on."""
        return {match.feature for match in self.matches if match.feature}


@dataclass(frozen=True, eq=False)
class LineMatcher:
    """Matches tables of lines to the features of some bands, which it numbers in one sequence."""

    bands: Sequence[SurveyedBand]
    tables: Sequence[LineTable]
    likely: float = LIKELY  # the probability from which a line counts as seen
    is_tuned: bool = True  # a header or the config names a line that is expected

    @functools.cached_property
    def features(self) -> list[Feature]:
        return [feature for band in self.bands for feature in band.features]

    @functools.cached_property
    def targets(self) -> Targets:
        rows = []
        for band in self.bands:
            heights = np.array([feature.height for feature in band.features])
            weights = np.maximum(heights, _FAINTEST_WEIGHT * heights.max(initial=0))
            for feature, weight in zip(band.features, weights, strict=True):
                channel_width = band.cube.widths[feature.channels].min()
                scatter = np.hypot(_SCATTER_PER_FWHM * feature.fwhm, _SCATTER_PER_CHANNEL * channel_width)
                rows.append(
                    (
                        feature.centre,
                        scatter,
                        band.width * weight / weights.sum(),
                        band.lines.sum() / band.observed.sum(),
                    )
                )
        return Targets(*np.reshape(rows, (-1, len(Targets._fields))).T)

    def _placed(self, table: LineTable, velocities: Array) -> tuple[Array, Array]:
        """Return each line's position (velocity, line), and the number of the feature there."""
        positions = table.positions([band.cube for band in self.bands], velocities)
        return positions, self.features_at(table, positions)

    def features_at(self, table: LineTable, positions: Array) -> Array:
        """Return the number of the feature at each position (velocity, line) of a table's lines, in km/s."""
        numbers = np.empty(positions.shape, int)
        first = 0
        for index, band in enumerate(self.bands):
            in_band = band.feature_at(positions[:, table.band == index])
            numbers[:, table.band == index] = np.where(in_band >= 0, in_band + first, in_band)
            first += len(band.features)
        return numbers

    def is_observed(self, table: LineTable, velocity: float) -> Array:
        """Return which of a table's lines (line,) fall on observed channels, for a source at this velocity."""
        return self._placed(table, np.array([velocity]))[1][0] != UNOBSERVED

    def log_evidence(self, table: LineTable, velocities: Array, taken: Collection[int] = ()) -> tuple[Array, Array]:
        """Return ln of a species' Bayes factor (velocity,), and the probability (velocity, line) that a line is seen.

        A line on one of the `taken` features, which something else explains, counts neither for it nor against it.
        """
        positions, numbers = self._placed(table, velocities)
        factors = coincidence_factors(self.targets, numbers, positions)
        factors[np.isin(numbers, list(taken))] = 1.0
        log_evidence, seen = species_evidence(factors, numbers, table.visibilities)
        is_observed = numbers != UNOBSERVED
        if table.is_expected.any():
            outside = _NAMED_OUTSIDE if self.is_tuned else _UNNAMED_OUTSIDE
            log_evidence = np.logaddexp(np.log1p(-_ALL_TOO_FAINT) + log_evidence, np.log(_ALL_TOO_FAINT))
            log_evidence[~is_observed[:, table.is_expected].any(axis=1)] += np.log(outside)
        return log_evidence, seen * is_observed

    def _matches(self, table: LineTable, velocity: float, is_seen: Array, taken: Collection[int]) -> list[Match]:
        """Return the table's lines that should be seen (line,), each with the feature that it falls on."""
        (positions,), (numbers,) = self._placed(table, np.array([velocity]))
        is_clean = is_seen & (numbers >= 0) & ~np.isin(numbers, list(taken))
        measured = np.array([self.features[number].height for number in numbers[is_clean]])
        heights = predicted_heights(table.log_strengths, is_clean, measured)
        return [
            Match(
                species=table.species,
                transition=table.transitions[line],
                band=int(table.band[line]),
                feature=self.features[numbers[line]] if numbers[line] >= 0 else None,
                position=float(positions[line]),
                is_expected=bool(table.is_expected[line]),
                height=float(heights[line]),
            )
            for line in np.flatnonzero(is_seen)
        ]

    def explain(self, velocity: float, taken: Collection[int] = ()) -> Explanation:
        """Return the explanation at a velocity. Species take their features in turn, the best supported first."""
        velocities = np.array([velocity])
        taken = set(taken)
        alone = [float(self.log_evidence(table, velocities, taken)[0][0]) for table in self.tables]
        total = 0.0
        matches: list[Match] = []
        for index in np.argsort(np.negative(alone), kind="stable"):
            table = self.tables[index]
            if alone[index] <= 0 and not table.is_expected.any():
                total += alone[index]
                continue
            (log_evidence,), (seen,) = self.log_evidence(table, velocities, taken)
            total += log_evidence
            matches += self._matches(table, velocity, seen > self.likely, taken)
            taken |= self.numbers_of(matches)
        return Explanation(velocity, total, tuple(matches))

    def numbers_of(self, matches: Sequence[Match]) -> set[int]:
        """Return the numbers of the features that some lines fall on."""
        explained = {match.feature for match in matches}
        return {number for number, feature in enumerate(self.features) if feature in explained}
