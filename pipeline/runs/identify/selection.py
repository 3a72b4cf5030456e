"""Which species a spectrum contains, by forward selection.

The species with the best odds from the places of its lines is fitted together with those already found. It keeps the
odds from the features that its model accounts for, and the features of all models are then closed to the others.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ...config.lte import LteSpecies
from ...stages.identify.line_table import LineTable
from ...stages.identify.presence import PresenceTest
from ...stages.identify.systemic import DECISIVE
from .fitting import SpeciesFit, SpectrumFitter

# ln of the odds from which a species is detected, and of those from which it is worth a fit and a mention.
DETECTED = DECISIVE
TENTATIVE = 0.0
# What no species explains in a band is negligible for one whose lines have this many times its area.
_OVER_UNEXPLAINED = 10.0


class Trial(NamedTuple):
    """A species that has been fitted."""

    fit: SpeciesFit
    log_odds: float  # -inf if its lines are missed, or are all those of other species
    significance: float  # in sigma
    features: set[int]  # those that its model accounts for
    # A header names its line, or its band shows no sign of unknown lines. A band of few line widths cannot give more.
    is_evident: bool

    @property
    def is_detected(self) -> bool:
        return self.fit.is_found and self.log_odds >= (TENTATIVE if self.is_evident else DETECTED)


@dataclass(eq=False)
class Selection:
    """The species that have been tried so far, and the features that are left for the others."""

    test: PresenceTest
    fitter: SpectrumFitter
    tables: Sequence[LineTable]
    sigmas: float  # the level at which a line is seen
    trials: dict[LineTable, Trial] = field(default_factory=dict)

    @property
    def detected(self) -> list[LineTable]:
        return [table for table, trial in self.trials.items() if trial.is_detected]

    @property
    def likely(self) -> list[LineTable]:
        """The species that are likelier present than not, which include the detected ones."""
        return [table for table, trial in self.trials.items() if trial.log_odds >= TENTATIVE]

    def final_fits(self) -> dict[LineTable, SpeciesFit]:
        """Return the fit of each likely species: from one of all detected ones, unless that loses its lines."""
        fits = {table: self.trials[table].fit for table in self.likely}
        if len(self.detected) < 2:
            return fits
        together = self.fitter.fit([(table.species, LteSpecies()) for table in self.detected])
        for table, fit in zip(self.detected, together, strict=True):
            matched, missed = self.fitter.count_lines(fit, self.sigmas)
            if matched > missed and self.fitter.explained(self.test.matcher.bands, [fit]):
                fits[table] = fit
        return fits

    def fit_with(self, table: LineTable, settings: LteSpecies) -> list[SpeciesFit]:
        """Return the fits of the detected species, and last that of one more."""
        return self.fitter.fit([*((other.species, LteSpecies()) for other in self.detected), (table.species, settings)])

    def _is_named(self, table: LineTable, features: Collection[int]) -> bool:
        """Return whether a species has the highest feature of a band whose header names one of its lines."""
        matcher = self.test.matcher
        own = {matcher.features[number] for number in features}
        named = (matcher.bands[index] for index in table.band[table.is_expected])
        return any(max(band.features, key=lambda feature: feature.height, default=None) in own for band in named)

    def _areas(self, numbers: Collection[int]) -> Array:
        """Return the area (band,) of some features, in sigma times channels."""
        matcher = self.test.matcher
        features = [matcher.features[number] for number in numbers]
        return np.array([np.abs(band.heights[band.channels_of(features)]).sum() for band in matcher.bands])

    def _accept_where_nothing_is_left(self) -> None:
        """Take species as evident in the bands that they explain together, which then have no unknown lines to fear."""
        likely = {table: self.trials[table] for table in self.likely}
        left = set(range(len(self.test.matcher.features))).difference(self.test.taken)
        unexplained = self._areas(left.difference(*(trial.features for trial in likely.values())))
        for table, trial in likely.items():
            own = trial.features.difference(*(other.features for other in likely.values() if other is not trial))
            if (self._areas(own) > _OVER_UNEXPLAINED * unexplained).any():
                self.trials[table] = trial._replace(is_evident=True)
                self.test = replace(self.test, taken={*self.test.taken, *own})

    def _log_rivalry(self, log_odds: Mapping[LineTable, float], features: Collection[int]) -> float:
        """Return ln of the factor by which the best other species makes these features likelier than chance does."""
        rivals = [table for table in log_odds if log_odds[table] > -DETECTED]
        with_them = np.logaddexp(0, [log_odds[table] for table in rivals])
        without_them = np.logaddexp(0, [self.test.log_odds(table, features) for table in rivals])
        return float(np.max(with_them - without_them, initial=0))

    def _trial(self, table: LineTable, fit: SpeciesFit, others: Mapping[LineTable, float]) -> Trial:
        """Return what is left of a species' odds after a fit. The `others` are not yet tried, and have these odds."""
        own = self.fitter.explained(self.test.matcher.bands, [fit])
        if fit.is_found:
            ignored = set(range(len(self.test.matcher.features))) - own
            matched, missed = self.fitter.count_lines(fit, self.sigmas)
        else:
            # LTE cannot give some lines, such as absorption against the CMB. Only missed ones speak against them.
            ignored = set()
            matched, missed = self.test.strong_lines(table, fit.tex)
        log_odds = -np.inf
        # In a rich band the prior odds alone may be even, but they are no evidence.
        if matched > missed and (own.difference(self.test.taken) or not fit.is_found):
            log_odds = self.test.log_odds(table, ignored) - self._log_rivalry(others, own)
        return Trial(fit, log_odds, self.test.significance(table, ignored), own, self._is_named(table, own))

    def _try(self, table: LineTable, others: Mapping[LineTable, float]) -> None:
        """Fit a species, and close its features to the others if it is detected."""
        fits = self.fit_with(table, LteSpecies())
        trial = self._trial(table, fits[-1], others)
        if self.detected and not trial.is_detected:
            # Beside other species, the robust fit may mask a lone bright line as an unknown one.
            (alone,) = self.fitter.fit([(table.species, LteSpecies())])
            trials = (trial, self._trial(table, alone, others))
            trial = max(trials, key=lambda each: (each.fit.is_found and each.log_odds >= TENTATIVE, each.log_odds))
        self.trials[table] = trial
        if trial.is_detected:
            explained = self.fitter.explained(self.test.matcher.bands, [*fits[:-1], trial.fit])
            self.test = replace(self.test, taken={*self.test.taken, *explained})

    def run(self) -> None:
        """Try the species in order of their odds, until none is likelier present than not."""
        while log_odds := {table: self.test.log_odds(table) for table in self.tables if table not in self.trials}:
            best = max(log_odds, key=lambda table: log_odds[table])
            if log_odds.pop(best) < TENTATIVE:
                break
            self._try(best, log_odds)
        self._accept_where_nothing_is_left()
