"""The odds that a species is present in one spectrum, whose velocity is known, and how often chance gives such odds.

In one spectrum the lines of a species agree in velocity far better than in the mean of a map, but each species may
have a velocity of its own. The evidence is averaged over that offset.
"""

import functools
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.coincidences import (
    MISSED,
    UNOBSERVED,
    Targets,
    coincidence_factors,
    log_chance,
    log_odds,
    species_evidence,
)
from ....kernels.numerics.statistics import equivalent_sigmas
from ....kernels.physics.profiles import gaussian
from .explaining import LineMatcher
from .line_table import LineTable

# The scatter of a line about its feature's centre: in FWHM, in FWHM over the signal-to-noise ratio, and in channels.
_SCATTER_PER_FWHM = 0.05
_SCATTER_FROM_NOISE = 0.5
_SCATTER_PER_CHANNEL = 0.1
# In FWHM: a species' offset from the source has one of these dispersions, and is tried at these values.
_OFFSET_DISPERSIONS = np.array([0.05, 0.3])
_OFFSETS = np.linspace(-0.72, 0.72, 19)
# A line is likelier to be a bright feature than a faint one, by this power of its height.
_WEIGHT_POWER = 0.5
# In FWHM: spectrum without a line that is added to bands with one feature, since they may have been cut about it. It
# counts for less with each further feature.
_PRIOR_BANDWIDTH = 50.0
# The number of shifts that give the distribution of the odds by chance.
_SHIFTS = 200
# A strong line has this share of the intensity of its species' strongest in the bands.
_STRONG_SHARE = 1 / 3


@dataclass(frozen=True, eq=False)
class PresenceTest:
    """Tests species against the features that are not `taken` by others. All velocities are in km/s."""

    matcher: LineMatcher
    velocity: float
    fwhm: float
    taken: Collection[int] = ()
    padding: float = _PRIOR_BANDWIDTH

    @functools.cached_property
    def _targets(self) -> Targets:
        """The features, as places for the lines of one more species. Those that are taken do not crowd them."""
        features = self.matcher.features
        weights = np.array([feature.height for feature in features]) ** _WEIGHT_POWER
        open_weight = np.delete(weights, np.array(list(self.taken), int)).sum()
        bandwidth = sum(band.width for band in self.matcher.bands) + self.padding * self.fwhm / max(len(features), 1)
        rows = []
        for band in self.matcher.bands:
            for feature in band.features:
                share = np.hypot(_SCATTER_PER_FWHM, _SCATTER_FROM_NOISE / feature.height)
                channel_width = band.cube.widths[feature.channels].min()
                scatter = np.hypot(share * feature.fwhm, _SCATTER_PER_CHANNEL * channel_width)
                rows.append((feature.centre, scatter, band.lines.sum() / band.observed.sum()))
        centres, scatters, covered = np.reshape(rows, (-1, 3)).T
        return Targets(centres, scatters, bandwidth * weights / np.maximum(open_weight, weights), covered)

    def _positions(self, table: LineTable) -> Array:
        """Return where the lines fall (offset, line)."""
        return table.positions([band.cube for band in self.matcher.bands], self.velocity + self.fwhm * _OFFSETS)

    def _log_odds(self, table: LineTable, positions: Array, ignored: Collection[int]) -> Array:
        """Return ln of the odds (trial,) for lines at these positions (trial, offset, line)."""
        flat = positions.reshape(-1, positions.shape[2])
        numbers = self.matcher.features_at(table, flat)
        factors = coincidence_factors(self._targets, numbers, flat)
        factors[np.isin(numbers, [*self.taken, *ignored])] = 1.0
        log_evidence = species_evidence(factors, numbers, table.visibilities)[0].reshape(positions.shape[:2])
        weights = (gaussian(_OFFSETS[:, None], _OFFSET_DISPERSIONS) / _OFFSET_DISPERSIONS).sum(axis=1)
        averaged = np.logaddexp.reduce(log_evidence + np.log(weights / weights.sum()), axis=1)
        return log_odds(averaged, table.visibilities)

    def log_odds(self, table: LineTable, ignored: Collection[int] = ()) -> float:
        """Return ln of the odds that a species is seen. Its lines on `ignored` features count for nothing."""
        return float(self._log_odds(table, self._positions(table)[None], ignored)[0])

    def _shifted(self, table: LineTable) -> Array:
        """Return the positions (shift, offset, line) with the lines rolled around the observed part of their bands."""
        positions = self._positions(table)
        centres = positions[_OFFSETS.size // 2]
        is_observed = self.matcher.is_observed(table, self.velocity)
        turns = np.linspace(0, 1, _SHIFTS + 2)[1:-1, None]
        moves = np.zeros((_SHIFTS, centres.size))
        for index, band in enumerate(self.matcher.bands):
            lines = is_observed & (table.band == index)
            axis = band.cube.axis[band.observed]
            channels = np.arange(axis.size)
            rolled = (np.interp(centres[lines], axis, channels) + turns * channels[-1]) % channels[-1]
            moves[:, lines] = np.interp(rolled, channels, axis) - centres[lines]
        return positions + moves[:, None]

    def significance(self, table: LineTable, ignored: Collection[int] = ()) -> float:
        """Return, in Gaussian sigma, how rarely a shift of the lines along their bands gives such high odds."""
        unpadded = replace(self, padding=0.0)
        shifted = unpadded._log_odds(table, self._shifted(table), ())
        return equivalent_sigmas(log_chance(unpadded.log_odds(table, ignored), shifted, table.visibilities))

    def strong_lines(self, table: LineTable, temperature: float) -> tuple[int, int]:
        """Return how many of a species' strongest lines at a temperature in K fall on an open feature, and on none."""
        numbers = self.matcher.features_at(table, self._positions(table)[None, _OFFSETS.size // 2])[0]
        log_strengths = np.where(numbers == UNOBSERVED, -np.inf, table.log_strengths_near(temperature))
        strong = numbers[log_strengths >= log_strengths.max() + np.log(_STRONG_SHARE)]
        return len(set(strong[strong >= 0].tolist()) - set(self.taken)), int((strong == MISSED).sum())
