"""Finding the source's systemic velocity, once for all bands and species.

Each pairing of a feature with a known line proposes a velocity. The posterior of a proposal is the prior times the
evidence from all known species, so the lines that nobody asked for help to place those that are to be mapped.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.coincidences import log_exclusion_factor
from ....kernels.physics.radiative import radio_frequency, radio_velocity
from ...species.library import built_in_name, built_in_names, get_species
from ...species.mixtures import is_commoner_isotopologue
from ...species.model import Species, Transition
from .explaining import LIKELY, Explanation, LineMatcher
from .features import Feature, SurveyedBand
from .line_table import LineTable, line_table
from .velocity_prior import VelocityPrior

# ln of the odds, 20 to 1, at which one velocity is preferred to another without ambiguity.
DECISIVE = math.log(20)
# So many pairings, the likeliest by themselves, are scored with all lines; and so many of those are examined in full.
_MOST_PAIRINGS = 2000
_EXAMINED_PROPOSALS = 8
_MOST_CLOUDS = 4
# ln of a factor in the prior. Within it of the likeliest velocity, no other molecule can be a rival for a lone line.
_LIKELY_SHORTFALL = 0.7


class Proposal(NamedTuple):
    """A velocity at which some line is at the centre of a feature. Both are in km/s."""

    velocity: float
    fwhm: float  # of that feature


class SystemicVelocity(NamedTuple):
    """The source's velocity, and the others that the data allow."""

    best: Explanation
    alternatives: tuple[Explanation, ...] = ()  # not decisively worse, the likeliest first
    clouds: tuple[Explanation, ...] = ()  # further sources, each with several of the run's lines on features of its own
    stated: float | None = None  # km/s: the header's velocity, if it disagrees and only one line speaks against it

    def is_component(self, bands: Sequence[SurveyedBand], alternative: Explanation) -> bool:
        """Return whether an alternative is near enough to the best to be another velocity component of one source."""
        if alternative.features & self.best.features:
            return False
        match = next(match for match in alternative.matches if match.feature)
        assert match.feature
        fwhm = min(feature.fwhm for feature in self.best.features)
        # Where the line that the alternative puts on this feature lies at the best velocity.
        position = match.position - alternative.velocity + self.best.velocity
        separation = match.feature.separation(position - fwhm, position + fwhm)
        line_width = match.feature.mean_width(fwhm)
        return separation <= bands[match.band].joining_distance(match.feature, line_width, self.best.features)

    def velocity(self, bands: Sequence[SurveyedBand]) -> float:
        """Return the best velocity, or if the source has several components, their mean weighted by area."""
        parts = [self.best, *(other for other in self.alternatives if self.is_component(bands, other))]
        areas = [sum(feature.height * feature.fwhm for feature in part.features) for part in parts]
        return float(np.average([part.velocity for part in parts], weights=areas))


def _refined(explanation: Explanation) -> Explanation:
    """Return the explanation with the median velocity of the features, each taken for the line nearest its centre."""
    offsets: dict[Feature, float] = {}
    for match in explanation.matches:
        if match.feature:
            offset = match.feature.centre - match.position
            offsets[match.feature] = min(offset, offsets.get(match.feature, offset), key=abs)
    # One feature has already given its velocity, with its hyperfine pattern.
    shift = float(np.median(list(offsets.values()))) if len(offsets) > 2 else 0.0
    return explanation._replace(velocity=explanation.velocity + shift)


@dataclass(frozen=True, eq=False)
class VelocitySearch:
    """The search for a source's velocity in some bands."""

    bands: Sequence[SurveyedBand]
    prior: VelocityPrior
    # The run's species, each with the lines that it is to map.
    wanted: Mapping[Species, Sequence[Transition]] = field(default_factory=dict)
    # Velocities from matching whole hyperfine patterns to the features. They replace those of these lines' groups.
    placed: Mapping[Transition, Sequence[Proposal]] = field(default_factory=dict)
    # km/s: no velocity outside this range is considered.
    limits: tuple[float, float] = (-np.inf, np.inf)
    # The probability from which a line counts as seen.
    likely: float = LIKELY
    # Whether a header or the config names a line that is wanted.
    is_tuned: bool = True

    def _range(self) -> tuple[float, float]:
        """Return the range that covers the likely velocities, and those that put a band's reference line in it."""
        ends = [end for likely in self.prior.likely_ranges for end in likely]
        if self.wanted:
            ends += [end for band in self.bands for end in band.edges[[0, -1]]]
            ends += [proposal.velocity for proposals in self.placed.values() for proposal in proposals]
        low, high = np.clip([min(ends), max(ends)], *self.limits)
        return float(low), float(high)

    def _is_commoner(self, species: Species) -> bool:
        """Return whether a species is a more abundant isotopologue of one of the run's, and so is there if that is."""
        return any(is_commoner_isotopologue(species, wanted) for wanted in self.wanted)

    def tables(self, species: Sequence[Species]) -> list[LineTable]:
        """Return the lines of those of the species that have any in the bands."""
        velocities = self._range()
        tables = (
            line_table(each, self.bands, velocities, self.wanted.get(each, ()), self._is_commoner(each))
            for each in species
        )
        return [table for table in tables if table]

    def _pairings(self, table: LineTable) -> Iterator[Array]:
        """Yield, for each band, the velocity, FWHM and weight (3, pairing) of every line on every feature."""
        is_free = np.array([line not in self.placed for line in table.transitions])
        for index, band in enumerate(self.bands):
            assert band.cube.rest_frequency
            lines = is_free & (table.band == index)
            rows = [(feature.centre, feature.fwhm, feature.height) for feature in band.features]
            centres, widths, heights = np.reshape(rows, (-1, 3)).T[:, :, None]
            velocities = radio_velocity(radio_frequency(centres, band.cube.rest_frequency), table.frequency[lines])
            weights = heights * table.visibilities[:, lines].max(axis=0)
            yield np.reshape(np.broadcast_arrays(velocities, widths, weights), (3, -1))

    def _proposals(self, tables: Sequence[LineTable]) -> tuple[Array, Array]:
        """Return the likeliest proposed velocities within the limits, and their features' FWHM."""
        placed = [(*proposal, np.inf) for proposals in self.placed.values() for proposal in proposals]
        paired = [pairings for table in tables for pairings in self._pairings(table)]
        velocities, widths, weights = np.hstack([np.reshape(placed, (-1, 3)).T, *paired])
        low, high = self._range()
        is_allowed = (velocities >= low - widths / 2) & (velocities <= high + widths / 2)
        allowed = np.flatnonzero(is_allowed & (weights > 0))
        scores = np.log(weights[allowed]) + self.prior.log_density(velocities[allowed])
        likeliest = allowed[np.argsort(-scores, kind="stable")[:_MOST_PAIRINGS]]
        return velocities[likeliest], widths[likeliest]

    def _log_exclusion(self, explanation: Explanation) -> float:
        explained = explanation.features
        counts = [(len(explained.intersection(band.features)), len(band.features)) for band in self.bands]
        return sum(log_exclusion_factor(*pair) for pair in counts)

    def _ranked(self, matcher: LineMatcher, taken: set[int]) -> list[tuple[float, Explanation]]:
        """Return ln of the posterior, and the explanation, of the best separate proposals, the best first."""
        velocities, widths = self._proposals(matcher.tables)
        if not velocities.size:
            return []
        # A proposal stands for all velocities within its feature's width.
        log_priors = self.prior.log_density(velocities, widths) + np.log(widths)
        # Here several species may claim one feature, so this only picks the proposals that are worth examining.
        rough = log_priors + sum(matcher.log_evidence(table, velocities, taken)[0] for table in matcher.tables)
        ranked: list[tuple[float, Explanation]] = []
        is_open = np.ones(velocities.size, bool)
        while is_open.any() and len(ranked) < _EXAMINED_PROPOSALS:
            index = np.flatnonzero(is_open)[np.argmax(rough[is_open])]
            is_open &= np.abs(velocities - velocities[index]) > np.maximum(widths, widths[index]) / 2
            explanation = matcher.explain(float(velocities[index]), taken)
            if matcher.numbers_of(explanation.matches) - taken:
                log_posterior = float(log_priors[index]) + explanation.log_evidence + self._log_exclusion(explanation)
                ranked.append((log_posterior, explanation))
        return sorted(ranked, key=lambda pair: -pair[0])

    def _further_clouds(self, matcher: LineMatcher, taken: set[int]) -> tuple[Explanation, ...]:
        """Return the velocities at which the run's own lines explain several of the features that are not taken."""
        clouds: list[Explanation] = []
        while len(taken) + 2 <= len(matcher.features) and len(clouds) < _MOST_CLOUDS:
            ranked = self._ranked(matcher, taken)
            if not ranked:
                break
            cloud = ranked[0][1]
            numbers = matcher.numbers_of(cloud.matches)
            # Each feature that is left is one more trial.
            needed = DECISIVE / 2 + math.log(len(matcher.features) - len(taken))
            needed += self.prior.impartial().shortfall(cloud.velocity)
            if len(numbers - taken) < 2 or cloud.log_evidence < needed:
                break
            clouds.append(cloud)
            taken = taken | numbers
        return tuple(clouds)

    def _other_built_in_species(self) -> list[Species]:
        wanted_names = {built_in_name(species.name) for species in self.wanted}
        return [get_species(name) for name in built_in_names() if name not in wanted_names]

    def _is_conclusive(self, matcher: LineMatcher, explanation: Explanation) -> bool:
        """Return whether the run's own lines explain every feature, at a likely velocity, so that no others can."""
        explains_all = len(explanation.features) == len(matcher.features)
        return explains_all and self.prior.shortfall(explanation.velocity) < _LIKELY_SHORTFALL

    def _brightest_cloud(self, plausible: Sequence[tuple[float, Explanation]]) -> Explanation:
        """Return the first explanation, or a better one that puts the same lines on another cloud's features."""
        # One that leaves nothing to map is taken only if no other is plausible.
        plausible = [pair for pair in plausible if any(match.is_expected for match in pair[1].matches)] or plausible
        first = plausible[0][1]

        def lines_seen(explanation: Explanation) -> set[Transition]:
            return {match.transition for match in explanation.matches if match.feature}

        def impartial_posterior(pair: tuple[float, Explanation]) -> float:
            velocity = np.array([pair[1].velocity])
            return pair[0] + float((self.prior.impartial().log_density(velocity) - self.prior.log_density(velocity))[0])

        clouds = [pair for pair in plausible if lines_seen(pair[1]) == lines_seen(first)]
        return max(clouds, key=impartial_posterior)[1]

    def run(self, known: Sequence[Species] | None = None) -> SystemicVelocity | None:
        """Return the source's velocity, or None if no known line explains any feature.

        The `known` species, by default all built-in ones, may have lines in the bands besides the run's own.
        """
        if not any(band.features for band in self.bands):
            return None
        own = LineMatcher(self.bands, self.tables(list(self.wanted)), self.likely, self.is_tuned)
        matcher = own
        ranked = self._ranked(own, set())
        # Loading every species takes longer than mapping a small cube.
        if not (ranked and self._is_conclusive(own, ranked[0][1])):
            others = self._other_built_in_species() if known is None else known
            matcher = LineMatcher(self.bands, [*own.tables, *self.tables(others)], self.likely, self.is_tuned)
            ranked = self._ranked(matcher, set())
        if not ranked:
            return None
        plausible = [pair for pair in ranked if ranked[0][0] - pair[0] < DECISIVE]
        best = self._brightest_cloud(plausible)
        alternatives = tuple(_refined(other) for _, other in plausible if other is not best)
        return SystemicVelocity(
            _refined(best), alternatives, self._further_clouds(own, matcher.numbers_of(best.matches))
        )
