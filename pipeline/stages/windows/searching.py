"""Where a file's line is: which of the band's features belong to it, and which may be mistaken for it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ...config.values import Ranges
from ...engine.samples import runs
from ...engine.workspace import Workspace
from ...io.cube import Cube
from ...species.model import Transition
from ..identify.lines import OpenedLine
from ..identify.pattern import Pattern, pattern_of
from .compact import with_compact_signal
from .locating import GALACTIC, Location, locate, tolerance_of
from .survey import Survey, survey_cube

# km/s within which other signal may be the same line in other gas.
_NEAR = 50.0
# A band with this many features that the line does not explain is a forest, in which nearness means nothing.
_FOREST = 8
# A dip to this share of the peaks on both sides parts two lines.
_VALLEY, _VALLEY_SIGMAS = 0.3, 6.0
Velocities = tuple[float, float]


class Others(NamedTuple):
    """Signal that the window leaves out, (channel,)."""

    near: Array
    rivals: Array  # likelier to be the line, by their place in the band, than the brighter one that was taken


def _valleys(signal: Array, found: Array) -> list[int]:
    """The lowest channel between each two lines that only touch."""
    valleys = []
    for start, stop in runs(found):
        peak, valley = 0.0, None
        for channel in range(start, stop):
            height = signal[channel]
            if valley is not None and signal[valley] < min(_VALLEY * height, height - _VALLEY_SIGMAS):
                valleys.append(valley)
                peak, valley = height, None
            elif height > peak:
                peak, valley = height, None
            elif height < min(_VALLEY * peak, peak - _VALLEY_SIGMAS) and (valley is None or height < signal[valley]):
                valley = channel
    return valleys


def _parted(survey: Survey) -> Survey:
    """With a gap in `found` at each valley of the mean spectrum, and of the compact sources'."""
    found, compact = survey.found.copy(), np.zeros(survey.found.size) if survey.compact is None else survey.compact
    for valley in _valleys(survey.signal, survey.found):
        # Along a gradient the mean may dip, though some pixel's line is as high there as beside it.
        found[valley] = compact[valley] > max(
            _VALLEY * compact[max(valley - 15, 0) : valley + 16].max(), _VALLEY_SIGMAS
        )
    found[_valleys(compact, compact > 0)] = False
    return survey._replace(found=found)


def _wings(survey: Survey) -> Array:
    """The compact features that are highest at an end: they fall away from a line, and are none of their own."""
    assert survey.compact is not None
    wings, heights = _parted(survey).found & (survey.compact > 0), survey.compact
    for start, stop in runs(wings):
        wings[start:stop] = heights[[start, stop - 1]].max() >= heights[start:stop].max() / 2
    return wings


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

    def _core(self, feature: Location, anchor: float) -> Location:
        """The range in which a feature is at least as high as a valley may be."""
        assert self.survey
        cube, survey = self.line.cube, self.survey
        inside = cube.select(feature.around(np.array([anchor])))
        signal = survey.signal if survey.compact is None else np.maximum(survey.signal, survey.compact)
        high = _extents(cube, inside & (signal >= _VALLEY * signal[inside].max()), anchor) or [feature]
        return Location((high[0].low + high[-1].high) / 2, high[0].low, high[-1].high)

    def _locate_at(self, aim: Velocities) -> Location | None:
        """The features at the given velocities, or else the nearest one, however bright the others are."""
        assert self.survey
        cube, anchor, survey = self.line.cube, self._anchor(sum(aim) / 2), _parted(self.survey)
        features = _extents(cube, survey.found, anchor)
        chosen = [one for one in features if _distance(self._core(one, anchor), *aim) == 0]
        if not chosen:
            near = [one for one in features if _distance(one, *aim) < max(tolerance_of(cube), 2 * (one.high - one.low))]
            near.sort(key=lambda one: abs(self._core(one, anchor).velocity - sum(aim) / 2))
            offsets = [self._core(one, anchor).velocity - sum(aim) / 2 for one in near]
            # The two horns of a rotating disc lie evenly about its velocity.
            horns = [one for one, offset in zip(near, offsets, strict=True) if -1.5 < offset / offsets[0] < -0.6][:1]
            close = [
                one for one in near[:1] if _distance(one, *aim) < max(tolerance_of(cube), (one.high - one.low) / 2)
            ]
            chosen = [near[0], *horns] if horns and abs(offsets[0]) > tolerance_of(cube) * 4 else close
        pattern, location = self.pattern._replace(anchors=np.array([anchor])), None
        for feature in chosen:
            within = cube.select(feature.around(np.array([anchor])))
            found = locate(cube, survey, pattern, self.crowd, within, 0.0)
            location = location.joined(found) if location and found else location or found
        return location

    def _extended(self, location: Location, features: Array, gap: float) -> Location:
        """Joined by the features within `gap` of its strongest group, and by those that hang over its outer ones.

        With no gap, what has joined draws in nothing further.
        """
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
            if location == before or not gap:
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
            known = self._explained(self.location) & (self.survey.sign > 0 or sign < 0)
            mean = self.survey
            self.survey = survey = with_compact_signal(mean, cube, known, settings, sign, workspace)
            self.location = (survey.sign == mean.sign and self.location) or place(gap)
            self.is_forest = len(runs(_parted(survey).found & ~self._explained(self.location))) >= _FOREST
            self.location = place(0.0) if self.is_forest else self.location
            if self.location and (self.aim or self.is_forest):
                wings = _wings(survey) & ~(mean.found & (survey.sign == mean.sign))
                self.location = self._extended(self.location, wings, 0.0)
            elif self.location:
                gap = max(gap, 3 * cube.widths.max(), (self.location.high - self.location.low) / 4)
                self.location = self._extended(self.location, survey.found, gap)
        if self.aim and (self.location is None or self.aim[0] < self.aim[1]):
            half = tolerance_of(cube)
            everywhere = Location(sum(self.aim) / 2, self.aim[0] - half, self.aim[1] + half)
            self.location = self.location.joined(everywhere) if self.location else everywhere

    def others(self, location: Location) -> Others:
        assert self.survey
        cube, width, anchor = self.line.cube, location.high - location.low, self._anchor(location.velocity)
        strays = self.survey.found & ~self._explained(location)
        reach = max(_NEAR, 2 * width) if not self.aim else width / 2 if self.is_forest else 2 * tolerance_of(cube)
        reach *= 2 if self.aim and not (self.survey.found & ~strays).any() else 1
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
