"""The velocities that the source may have, each with the species that it would make of the spectrum."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ....kernels.numerics.statistics import search_sigmas
from ...config.schema import Config
from ...io.cube import Cube
from ...methods.planning.checking import CheckedRun
from ...species.library import built_in_name
from ...species.model import Species, Transition
from ...stages.identify.bands import likely_velocities, lines_within
from ...stages.identify.explaining import Explanation, LineMatcher
from ...stages.identify.features import SurveyedBand
from ...stages.identify.line_table import LineTable, line_table, rest_frequencies
from ...stages.identify.lines import OpenedLine
from ...stages.identify.matching import named_known_line, named_line
from ...stages.identify.presence import PresenceTest
from ...stages.identify.systemic import DECISIVE, VelocitySearch
from ...stages.identify.velocity_prior import Expectation, Tuning, VelocityPrior, prior_about, prior_from_headers
from ...stages.windows.locating import Location
from ...stages.windows.source import emission_extent
from .fitting import SpectrumFitter
from .selection import Selection

# The prior probability that the line which a header names is seen.
_NAMED_PRESENCE = 0.5
# The weight in the prior of the velocities on a header's own axis, where it names a line.
_NAMED_GROUP_WEIGHT = 10.0
# The velocity search proposes the lines that have this probability. It is low, since the fits judge them.
_WORTH_READING = 0.2
# In FWHM, and at least in km/s: half of the range of velocities that sources with lines of that width have.
_REACH_IN_WIDTHS = 20.0
_GALACTIC_REACH = 120.0
# Observers tune to bright lines: the odds for a band that is explained by a line with all of its species' intensity.
_TUNING_ODDS = 100.0
# In FWHM: a fit seeks each species this far beyond the source's emission.
_MARGIN = 0.5
# In FWHM: the range of velocities over which lines stay on the centres of their features.
_COINCIDENCE_WIDTH = 0.25
# In channels: the FWHM that is assumed where no line shows one.
_ASSUMED_FWHM = 5.0


class Reading(NamedTuple):
    """The species in a spectrum, if the source is at one velocity."""

    selection: Selection
    log_posterior: float  # ln of the odds that this velocity and these species are right, against chance
    is_evident: bool  # a detected species is, and the velocity is a likely one

    @property
    def velocity(self) -> float:
        return self.selection.test.velocity

    @property
    def names(self) -> set[str]:
        """The names of the species that are likelier present than not."""
        return {table.species.name for table in self.selection.likely}

    @property
    def is_plausible(self) -> bool:
        """Whether it is likelier than chance, or has the line for which a band was observed."""
        has_named_line = any(table.is_expected.any() for table in self.selection.likely)
        return self.log_posterior > (-DECISIVE if has_named_line else 0.0) or self.is_evident


def _named_lines(cube: Cube, species: Sequence[Species]) -> Iterator[tuple[Species, Transition]]:
    """Yield the line that a header names. Only built-in species count, since long lists have one at any frequency."""
    known = named_known_line(cube)
    for each in species:
        if known and built_in_name(each.name) == known[0].name and (line := named_line(cube, each.transitions)):
            yield each, line


@dataclass(frozen=True, eq=False)
class Reader:
    """Reads one spectrum of each file at the velocities that its features suggest."""

    config: Config
    bands: Sequence[SurveyedBand]
    species: Sequence[Species]
    source_fwhm: float  # km/s: of the lines of the whole map, within which the spectrum may lie anywhere

    def _given_range(self) -> tuple[float, float] | None:
        """Return the velocities, km/s, to which the config confines the source."""
        settings = next((line for line in self.config.lines if line.window), self.config.lines[0])
        if self.config.source.velocity is None and not settings.window:
            return None
        low, high = likely_velocities(self.bands[0].cube, False, settings, self.config)
        margin = 0.0 if settings.window else max(self.source_fwhm - (high - low) / 2, 0.0)
        return low - margin, high + margin

    def _prior(self, tunings: Sequence[Tuning]) -> VelocityPrior:
        limits = self._given_range()
        if limits is None:
            cubes = [band.cube for band in self.bands]
            # A header names the hyperfine group that is in the band, so the source lies on the header's own axis.
            axes = [tuning.cube.axis for tuning in tunings]
            in_band = [
                Expectation(_NAMED_GROUP_WEIGHT / len(cubes), float(axis.mean()), float(np.ptp(axis)) / 2)
                for axis in axes
            ]
            # Wide lines are those of a galaxy, which recedes.
            reach = max(_REACH_IN_WIDTHS * self.source_fwhm, _GALACTIC_REACH)
            receding = Expectation(1.0, reach - _GALACTIC_REACH, reach)
            return VelocityPrior((*prior_from_headers(cubes, tunings).parts, *in_band, receding))
        given = self.config.source.velocity
        if isinstance(given, float) and self.source_fwhm:
            # Most velocities that are given are good to a line's width.
            return VelocityPrior((*prior_about(*limits).parts, Expectation(1.0, given, self.source_fwhm)))
        return prior_about(*limits)

    def search(self) -> VelocitySearch:
        """Return the search for the velocity, in which the lines that the headers name are expected."""
        wanted: dict[Species, list[Transition]] = {}
        tunings = []
        for band in self.bands:
            for species, line in _named_lines(band.cube, self.species):
                wanted.setdefault(species, []).append(line)
                tunings.append(Tuning(band.cube, line.frequency))
        limits = self._given_range() or (-np.inf, np.inf)
        return VelocitySearch(self.bands, self._prior(tunings), wanted, limits=limits, likely=_WORTH_READING)

    def _tables(self, location: Location, wanted: Mapping[Species, Sequence[Transition]]) -> list[LineTable]:
        """Return the lines of the species that have any in the observed channels."""
        matcher = LineMatcher(self.bands, ())
        velocities = (location.low, location.high)
        tables = []
        for species in self.species:
            table = line_table(species, self.bands, velocities, wanted.get(species, ()))
            if table is None or not matcher.is_observed(table, location.velocity).any():
                continue
            if any(lines_within(band.cube, species, velocities, self.config) for band in self.bands):
                share = _NAMED_PRESENCE if species in wanted else 1.0
                tables.append(replace(table, visibilities=share * table.visibilities))
        return tables

    def _fitter(self, tables: Sequence[LineTable], location: Location) -> SpectrumFitter:
        """Return the fitter, in which each file's velocities refer to the line nearest to its middle."""
        known = [(table.species, line) for table in tables for line in table.transitions]
        lines = []
        for band, settings in zip(self.bands, self.config.lines, strict=True):
            middle = np.mean(rest_frequencies(band.cube, (location.low, location.high)))
            species, line = min(known, key=lambda pair: abs(pair[1].frequency - middle))
            settings = settings.model_copy(update={"window": ((location.low, location.high),)})
            lines.append(OpenedLine(settings, band.cube.referred_to(line.frequency), species, (line,), True))
        return SpectrumFitter.of(CheckedRun(self.config, lines, None))

    def _selection(self, location: Location, fwhm: float, search: VelocitySearch) -> Selection | None:
        location = Location(location.velocity, location.low - _MARGIN * fwhm, location.high + _MARGIN * fwhm)
        tables = self._tables(location, search.wanted)
        if not tables:
            return None
        return Selection(
            test=PresenceTest(LineMatcher(self.bands, tables), location.velocity, fwhm),
            fitter=self._fitter(tables, location),
            tables=tables,
            sigmas=search_sigmas(self.config.physics.detection),
        )

    def _reading(self, parts: Sequence[Explanation], search: VelocitySearch) -> Reading | None:
        """Return the reading at the velocity of the first explanation. The others are further components."""
        location = emission_extent(parts[0])
        for part in parts[1:]:
            location = location.joined(emission_extent(part))
        fwhm = float(np.median([feature.fwhm for feature in parts[0].features]))
        selection = self._selection(location, fwhm, search)
        if selection is None:
            return None
        selection.run()
        if not selection.likely:
            return None
        log_prior = search.prior.log_density(np.array([location.velocity]))[0] + math.log(_COINCIDENCE_WIDTH * fwhm)
        log_evidence = sum(np.logaddexp(0, selection.trials[table].log_odds) for table in selection.likely)
        evident = [table for table in selection.detected if selection.trials[table].is_evident]
        matcher = selection.test.matcher
        shares = [table.shares[matcher.is_observed(table, location.velocity)].sum() for table in evident]
        log_prior = min(log_prior, 0.0)
        if not search.wanted:
            # No header says what the bands were tuned to.
            log_prior += math.log1p(_TUNING_ODDS * max(shares, default=0.0))
        is_usual = search.prior.impartial().shortfall(location.velocity) < DECISIVE
        return Reading(selection, float(log_prior + log_evidence), bool(evident) and is_usual)

    def readings(self, search: VelocitySearch) -> list[Reading]:
        """Return the best reading, if it is plausible, and then those that are not decisively worse."""
        source = search.run([species for species in self.species if species not in search.wanted])
        if source is None:
            return []
        components = [other for other in source.alternatives if source.is_component(self.bands, other)]
        rivals = [[other] for other in source.alternatives if other not in components]
        tried = (self._reading(parts, search) for parts in [[source.best, *components, *source.clouds], *rivals])
        readings = sorted((reading for reading in tried if reading), key=lambda reading: -reading.log_posterior)
        if not readings or not readings[0].is_plausible:
            return []
        return [reading for reading in readings if readings[0].log_posterior - reading.log_posterior < DECISIVE]

    def assumed(self, search: VelocitySearch) -> Selection | None:
        """Return a selection with no trials, for upper limits at the velocity that is likeliest beforehand.

        It is None if no species has a line in the bands there.
        """
        prior = search.prior.impartial()
        centres = np.array([part.centre for part in prior.parts])
        fwhm = self.source_fwhm or _ASSUMED_FWHM * float(np.median(self.bands[0].cube.widths))
        # Of those that are about as likely, the first is the plainest: 0 km/s, or what the config gives.
        for velocity in sorted(centres.tolist(), key=lambda centre: prior.shortfall(centre) > DECISIVE / 2):
            if selection := self._selection(Location(velocity, velocity, velocity), fwhm, search):
                return selection
        return None
