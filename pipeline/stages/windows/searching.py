"""Where a file's line is: which of the band's features belong to it, and which may be mistaken for it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ...engine.samples import runs
from ...engine.workspace import Workspace
from ...io.cube import Cube
from ...species.model import Transition
from ..identify.lines import OpenedLine
from ..identify.pattern import Pattern, pattern_of
from .features import VALLEY_SHARE, compact_wings, features_in, separated
from .locating import GALACTIC_SPEED, Location, locate, tolerance_of
from .survey import Survey, survey_cube

Velocities = tuple[float, float]
"""The lowest and the highest, in km/s."""

# km/s within which other signal may be the same line in other gas.
_NEAR = 50.0
# A band with this many features that the line does not explain is a forest, in which nearness means nothing.
_FOREST_FEATURES = 8
# Features touch if they are no more than this many channels apart.
_TOUCHING_CHANNELS = 1.5
# Outside a forest, a feature joins the line across a gap of this many channels, or of this share of the line's extent.
_JOINING_CHANNELS = 3
_JOINING_SHARE = 0.25
# The two horns of a rotating disc lie evenly about its velocity: the ratio of their offsets is in this range, and each
# is this many tolerances away.
_HORN_RATIOS = (-1.5, -0.6)
_HORN_TOLERANCES = 4


class OtherSignal(NamedTuple):
    """The channels (channel,) with signal that the window leaves out."""

    near: Array
    rivals: Array  # likelier to be the line, by their place in the band, than the brighter one that was taken


@dataclass
class Search:
    """The search for one file's line, and what it has found so far."""

    line: OpenedLine
    pattern: Pattern  # of the line's transitions
    siblings: tuple[Transition, ...]  # the species' other lines that may share the band
    drift: Velocities  # the range of a velocity map that the window follows
    aim: Velocities | None  # the range of `source.velocity`
    survey: Survey | None = None
    location: Location | None = None
    is_forest: bool = False

    @property
    def cube(self) -> Cube:
        return self.line.cube

    @property
    def full_pattern(self) -> Pattern:
        """The pattern with the siblings."""
        return pattern_of([*self.line.transitions, *self.siblings]) if self.siblings else self.pattern

    def _anchor(self, velocity: float) -> float:
        """Return the offset, km/s, of the likeliest hyperfine group that the band contains at this velocity."""
        anchors = self.pattern._replace(offsets=self.pattern.anchors).offsets_at(velocity)
        in_band = (velocity + anchors > self.cube.axis[0]) & (velocity + anchors < self.cube.axis[-1])
        return float(anchors[np.argmax(in_band)])

    def _explained(self, location: Location | None) -> Array:
        """Return the channels that the line and its siblings cover at this location."""
        if location is None:
            return np.zeros(self.cube.axis.size, bool)
        return self.cube.select(location.around(self.full_pattern.offsets_at(location.velocity)))

    def _channels_of(self, feature: Location, anchor: float) -> Array:
        return self.cube.select(feature.around(np.array([anchor])))

    def locate(self, within: Array | None, gap: float) -> Location | None:
        """Return the strongest line among these channels, or among all, with any other within `gap` km/s of it."""
        assert self.survey
        survey = self.survey if gap else separated(self.survey)
        return locate(self.cube, survey, self.pattern, self.full_pattern, within, gap)

    def _core(self, feature: Location, anchor: float) -> Location:
        """Return the range in which a feature is higher than a valley beside its peak may be."""
        assert self.survey
        inside = self._channels_of(feature, anchor)
        signal = self.survey.signal
        if self.survey.compact is not None:
            signal = np.maximum(signal, self.survey.compact)
        high_parts = features_in(self.cube, inside & (signal >= VALLEY_SHARE * signal[inside].max()), anchor)
        low = high_parts[0].low if high_parts else feature.low
        high = high_parts[-1].high if high_parts else feature.high
        return Location((low + high) / 2, low, high)

    def _features_beside(self, features: list[Location], aim: Velocities, anchor: float) -> list[Location]:
        """Return the two horns that lie about the aim, or else the nearest feature if it is close, or else none."""
        tolerance = tolerance_of(self.cube)

        def offset_of(feature: Location) -> float:
            return self._core(feature, anchor).velocity - sum(aim) / 2

        near = [feature for feature in features if feature.distance_to(*aim) < max(tolerance, 2 * feature.width)]
        if not near:
            return []
        near.sort(key=lambda feature: abs(offset_of(feature)))
        nearest = near[0]
        if abs(offset_of(nearest)) > _HORN_TOLERANCES * tolerance:
            for feature in near[1:]:
                if _HORN_RATIOS[0] < offset_of(feature) / offset_of(nearest) < _HORN_RATIOS[1]:
                    return [nearest, feature]
        return [nearest] if nearest.distance_to(*aim) < max(tolerance, nearest.width / 2) else []

    def _locate_at(self, aim: Velocities) -> Location | None:
        """Return the features at the given velocities, or else those beside them, however bright the others are."""
        assert self.survey
        survey = separated(self.survey)
        anchor = self._anchor(sum(aim) / 2)
        features = features_in(self.cube, survey.lines, anchor)
        at_aim = [feature for feature in features if self._core(feature, anchor).distance_to(*aim) == 0]
        pattern = self.pattern._replace(anchors=np.array([anchor]))
        location = None
        for feature in at_aim or self._features_beside(features, aim, anchor):
            part = locate(self.cube, survey, pattern, self.full_pattern, self._channels_of(feature, anchor), 0.0)
            if part:
                location = location.joined(part) if location else part
        return location

    def _place(self, gap: float) -> Location | None:
        return self._locate_at(self.aim) if self.aim else self.locate(None, gap)

    def _extended_once(self, location: Location, features: Array, offsets: Array, gap: float) -> Location:
        """Return the location joined by the features near its likeliest group, or else touching an outer component."""
        touching = _TOUCHING_CHANNELS * float(self.cube.widths.max())
        unexplained = features & ~self._explained(location)
        reaches = (
            (self._anchor(location.velocity), max(gap, touching)),
            (offsets.min(), touching),
            (offsets.max(), touching),
        )
        extended = location
        for offset, reach in reaches:
            for feature in features_in(self.cube, unexplained, offset):
                if location.overlaps(feature, reach):
                    extended = extended.joined(feature)
            if extended != location:
                break
        return extended

    def _extended(self, location: Location, features: Array, gap: float) -> Location:
        """Return the location joined by the features (channel,) within `gap` km/s of it, until no more join.

        With a gap of 0, what has joined draws in nothing further.
        """
        offsets = pattern_of(self.line.transitions[:1]).offsets_at(location.velocity)
        while True:
            extended = self._extended_once(location, features, offsets, gap)
            if extended == location or not gap:
                return extended
            location = extended

    def _add_compact_signal(self, survey: Survey, gap: float) -> None:
        """Widen the location by the signal of single pixels and blocks."""
        unexplained = separated(survey).lines & ~self._explained(self.location)
        self.is_forest = len(runs(unexplained)) >= _FOREST_FEATURES
        if self.is_forest:
            self.location = self._place(0.0)
        if self.location is None:
            return
        if self.aim or self.is_forest:
            wings = compact_wings(survey)
            self.location = self._extended(self.location, wings, 0.0)
        else:
            gap = max(gap, _JOINING_CHANNELS * self.cube.widths.max(), _JOINING_SHARE * self.location.width)
            self.location = self._extended(self.location, survey.lines, gap)

    def run(self, sign: float, gap: float, thorough: bool, false_alarm: float, workspace: Workspace) -> None:
        """Find the line of a file that has no window. A `thorough` search looks at single pixels too.

        `sign` is the one that the method needs, or 0. Components within `gap` km/s of each other are joined.
        """
        self.survey = survey_cube(self.cube, self.line.settings, sign, false_alarm, workspace, thorough=thorough)
        self.location = self._place(gap)
        if thorough:
            self._add_compact_signal(self.survey, gap)
        # A map of velocities needs all of its range, and one velocity needs a window even if nothing is seen there.
        if self.aim and (self.location is None or self.aim[0] < self.aim[1]):
            tolerance = tolerance_of(self.cube)
            about_aim = Location(sum(self.aim) / 2, self.aim[0] - tolerance, self.aim[1] + tolerance)
            self.location = self.location.joined(about_aim) if self.location else about_aim

    def _near_reach(self, location: Location, has_line: bool) -> float:
        """Return the km/s from the location within which other signal may be the line that was meant."""
        if not self.aim:
            return max(_NEAR, 2 * location.width)
        reach = location.width / 2 if self.is_forest else 2 * tolerance_of(self.cube)
        return reach if has_line else 2 * reach

    def _rivals(self, location: Location, strays: Array) -> Array:
        """Return the stray channels that lie nearer than the location to zero, or to the middle of a narrow band."""
        rivals = np.zeros_like(strays)
        if self.aim or self.siblings or len(self.line.transitions) > 1:
            return rivals
        anchor = self._anchor(location.velocity)
        likely_velocities = [0.0]
        if np.ptp(self.cube.axis) < 2 * GALACTIC_SPEED:
            likely_velocities.append(float(self.cube.axis.mean()) - anchor)
        for likely in likely_velocities:
            limit = min(location.distance_to(likely, likely), GALACTIC_SPEED)
            for feature in features_in(self.cube, strays, anchor):
                if feature.distance_to(likely, likely) < limit:
                    rivals |= self._channels_of(feature, anchor)
        return strays & rivals

    def other_signal(self, location: Location) -> OtherSignal:
        """Return the signal that the line does not explain at this location, and that may have been meant instead."""
        assert self.survey
        explained = self._explained(location)
        strays = self.survey.lines & ~explained
        reach = self._near_reach(location, has_line=bool((self.survey.lines & explained).any()))
        surroundings = Location(0.0, location.low - reach, location.high + reach)
        offsets = pattern_of(self.line.transitions[:1]).offsets
        return OtherSignal(strays & self.cube.select(surroundings.around(offsets)), self._rivals(location, strays))
