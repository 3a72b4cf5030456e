"""Where a file's line is: which of the band's features belong to it, and which may be mistaken for it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ...config.values import Ranges
from ...cubes.cube import Cube
from ...cubes.samples import runs
from ...species.model import Transition
from ...workspace import Workspace
from ..line.identify import OpenedLine
from ..line.pattern import Pattern, pattern_of
from .compact import with_compact_signal
from .locating import GALACTIC, Location, locate, tolerance_of
from .survey import Survey, survey_cube

# km/s within which other signal may be the same line in other gas.
_NEAR = 50.0
# A band with this many features that the line does not explain is a forest, in which nearness means nothing.
_FOREST = 8
# A dip to this share of the peaks on both sides parts two lines.
_VALLEY = 0.3
Velocities = tuple[float, float]


class Others(NamedTuple):
    """Signal that the window leaves out, (channel,)."""

    near: Array
    rivals: Array  # likelier to be the line, by their place in the band, than the brighter one that was taken


def _parted(survey: Survey) -> Survey:
    """With lines that only touch told apart, by dropping the lowest channel between them."""
    found, signal = survey.found.copy(), survey.signal
    for start, stop in runs(survey.found):
        peak, valley = 0.0, None
        for channel in range(start, stop):
            if valley is not None and signal[channel] * _VALLEY > signal[valley] < signal[channel] - 6:
                found[valley], peak, valley = False, signal[channel], None
            elif signal[channel] > peak:
                peak, valley = signal[channel], None
            elif _VALLEY * peak > signal[channel] < peak - 6 and (valley is None or signal[channel] < signal[valley]):
                valley = channel
    return survey._replace(found=found)


def _extents(cube: Cube, selected: Array, offset: float) -> list[Location]:
    """Each stretch of channels, as the source velocities that would put a group with this offset there."""
    edges = [(cube.axis[a] - cube.widths[a] / 2, cube.axis[b - 1] + cube.widths[b - 1] / 2) for a, b in runs(selected)]
    return [Location((low + high) / 2 - offset, low - offset, high - offset) for low, high in edges]


def _distance(location: Location, low: float, high: float) -> float:
    return max(location.low - high, low - location.high, 0.0)


@dataclass
class Search:
    line: OpenedLine
    pattern: Pattern
    siblings: tuple[Transition, ...]
    drift: Velocities  # the range of a velocity map that the window follows
    aim: Velocities | None  # the range of `source.velocity`
    survey: Survey | None = None
    location: Location | None = None
    is_forest: bool = False

    @property
    def crowd(self) -> Pattern:
        return pattern_of([*self.line.transitions, *self.siblings]) if self.siblings else self.pattern

    def _anchor(self, velocity: float) -> float:
        """The offset of the likeliest group that the band holds."""
        axis, anchors = self.line.cube.axis, self.pattern._replace(offsets=self.pattern.anchors).offsets_at(velocity)
        return float(anchors[np.argmax((velocity + anchors > axis[0]) & (velocity + anchors < axis[-1]))])

    def _explained(self, location: Location | None) -> Array:
        return self.line.cube.select(location.around(self.crowd.offsets_at(location.velocity)) if location else ())

    def locate(self, within: Array | None, gap: float) -> Location | None:
        assert self.survey
        survey = self.survey if gap else _parted(self.survey)
        return locate(self.line.cube, survey, self.pattern, self.crowd, within, gap)

    def _locate_at(self, aim: Velocities) -> Location | None:
        """The features at the given velocities, or else the nearest one, however bright the others are."""
        assert self.survey
        cube, anchor, survey = self.line.cube, self._anchor(sum(aim) / 2), _parted(self.survey)
        features = _extents(cube, survey.found, anchor)
        chosen = [one for one in features if _distance(one, *aim) <= (one.high - one.low) / 4]
        close = [one for one in features if _distance(one, *aim) < max(tolerance_of(cube), one.high - one.low)]
        pattern, location = self.pattern._replace(anchors=np.array([anchor])), None
        for feature in chosen or sorted(close, key=lambda one: _distance(one, *aim))[:1]:
            within = cube.select(feature.around(np.array([anchor])))
            found = locate(cube, survey, pattern, self.crowd, within, 0.0)
            location = location.joined(found) if location and found else location or found
        return location

    def _extended(self, location: Location, features: Array, gap: float) -> Location:
        """Joined by the features within `gap` of its strongest group, and by those that hang over its outer ones."""
        cube, touching = self.line.cube, 1.5 * float(self.line.cube.widths.max())
        own = pattern_of(self.line.transitions[:1]).offsets_at(location.velocity)
        while True:
            before, left = location, features & ~self._explained(location)
            reaches = (
                (self._anchor(location.velocity), max(gap, touching)),
                (own.min(), touching),
                (own.max(), touching),
            )
            for offset, reach in reaches:
                for feature in _extents(cube, left, offset):
                    location = location.joined(feature) if before.overlaps(feature, reach) else location
                if location != before:
                    break
            if location == before:
                return location

    def run(self, sign: float, gap: float, thorough: bool, workspace: Workspace) -> None:
        """Find the line of a file without a window. A `thorough` search looks at single pixels too."""
        cube, settings = self.line.cube, self.line.settings

        def place(gap: float) -> Location | None:
            return self._locate_at(self.aim) if self.aim else self.locate(None, gap)

        self.survey = survey_cube(cube, settings, sign, workspace, mean_only=thorough)
        self.location = place(gap)
        if thorough:
            # A dip in the mean spectrum may only be a gap in emission that fills the band.
            known = (self._explained(self.location) | self.survey.found) & (self.survey.sign > 0 or sign < 0)
            mean = self.survey
            self.survey = survey = with_compact_signal(mean, cube, known, settings, sign, workspace)
            self.location = (survey.sign == mean.sign and self.location) or place(gap)
            self.is_forest = len(runs(_parted(survey).found & ~self._explained(self.location))) >= _FOREST
            if self.is_forest:
                self.location = place(0.0)
            elif self.location and survey.compact is not None:
                gap = max(gap, 3 * cube.widths.max(), (self.location.high - self.location.low) / 4)
                self.location = self._extended(
                    self.location, *((survey.compact, 0.0) if self.aim else (survey.found, gap))
                )
        if self.aim and (self.location is None or self.aim[0] < self.aim[1]):
            half = tolerance_of(cube)
            everywhere = Location(sum(self.aim) / 2, self.aim[0] - half, self.aim[1] + half)
            self.location = self.location.joined(everywhere) if self.location else everywhere

    def others(self, location: Location) -> Others:
        assert self.survey
        cube, width, anchor = self.line.cube, location.high - location.low, self._anchor(location.velocity)
        strays = self.survey.found & ~self._explained(location)
        reach = max(_NEAR, 2 * width) if not self.aim else width / 2 if self.is_forest else 2 * tolerance_of(cube)
        near = Location(0.0, location.low - reach, location.high + reach)
        rivals: list[Location] = []
        if not (self.aim or self.siblings) and len(self.line.transitions) == 1:
            middle = float(cube.axis.mean()) - anchor
            for likely in (0.0, middle) if np.ptp(cube.axis) < 2 * GALACTIC else (0.0,):
                limit = min(_distance(location, likely, likely), GALACTIC)
                rivals += [one for one in _extents(cube, strays, anchor) if _distance(one, likely, likely) < limit]
        own = pattern_of(self.line.transitions[:1]).offsets
        ranges: Ranges = tuple(pair for rival in rivals for pair in rival.around(np.array([anchor])))
        return Others(near=strays & cube.select(near.around(own)), rivals=strays & cube.select(ranges))
