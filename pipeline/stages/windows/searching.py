"""Which features of a band are a file's line at the source's velocity, and which may be mistaken for it."""

import functools
from dataclasses import dataclass, field

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.coincidences import MISSED
from ...engine.samples import runs
from ...io.cube import Cube
from ...species.model import Transition
from ..identify.explaining import Explanation, Match
from ..identify.features import Feature, SurveyedBand
from ..identify.lines import OpenedLine
from ..identify.pattern import Pattern, pattern_of
from ..identify.systemic import Proposal
from .locating import Component, Location, place, tolerance_of
from .survey import Survey

Velocities = tuple[float, float]
"""The lowest and the highest, in km/s."""

# Another molecule's line spoils N if it is expected to have this share of the height of the feature that it is in.
_BLENDED_SHARE = 0.1
# Where other molecules are seen, a feature beside the line is this many times as likely to be one more of theirs.
_HIDDEN_LINES = 5.0
# A hyperfine group with this share of the strongest one's height is seen if that is.
_PLAIN_GROUP_SHARE = 0.25
# A hyperfine pattern is tried on this many features, the highest first.
_MOST_PLACEMENTS = 40
# A fit tells velocity components apart, and rejects what is none, so it takes them from this many times as far.
_FITTED_REACH = 4.0


def surveyed_band(cube: Cube, survey: Survey) -> SurveyedBand:
    """Return the band with the features of its survey."""
    heights = survey.signal
    if survey.compact is not None:
        heights = np.where(survey.compact > 0, np.maximum(heights, survey.compact), heights)
    observed = np.ones_like(survey.lines) if survey.observed is None else survey.observed
    lines = survey.lines.copy()
    # A line continues across a few blank channels, but not across a gap between spectral windows.
    for start, stop in runs(~observed):
        if stop - start > (survey.lines & observed)[max(2 * start - stop, 0) : 2 * stop - start].sum():
            lines[start:stop] = False
    return SurveyedBand(cube, survey.signal, heights, lines, observed)


@dataclass
class Search:
    """The search for one file's line, and what it has found so far."""

    line: OpenedLine
    pattern: Pattern  # of the line's transitions
    siblings: tuple[Transition, ...]  # the species' other lines that may share the band
    drift: Velocities  # the range of a velocity map that the window follows
    survey: Survey | None = None
    location: Location | None = None
    components: list[Component] = field(default_factory=list)  # none if the line is not seen
    foreign: list[Match] = field(default_factory=list)  # other molecules' lines, on features that are not the line's
    blends: list[Match] = field(default_factory=list)  # those that are on one feature with it

    @property
    def cube(self) -> Cube:
        return self.line.cube

    @functools.cached_property
    def band(self) -> SurveyedBand:
        assert self.survey
        return surveyed_band(self.cube, self.survey)

    @functools.cached_property
    def full_pattern(self) -> Pattern:
        """The pattern with the siblings."""
        return pattern_of([*self.line.transitions, *self.siblings]) if self.siblings else self.pattern

    @property
    def _candidates(self) -> list[Feature]:
        """The features that may be the line's."""
        foreign = [match.feature for match in self.foreign]
        return [feature for feature in self.band.features if feature not in foreign]

    def _place(self, feature: Feature, anchors: Array) -> Component:
        return place(self.band, feature, self.pattern._replace(anchors=anchors), self.full_pattern)

    def proposals(self) -> dict[Transition, list[Proposal]]:
        """Return the velocities at which a file's one transition is on each high feature, by its hyperfine pattern."""
        if len(self.line.transitions) > 1 or self.pattern.anchors.size == 1:
            return {}
        highest = sorted(self.band.features, key=lambda feature: -feature.height)[:_MOST_PLACEMENTS]
        components = [self._place(feature, self.pattern.anchors) for feature in highest]
        return {self.line.transitions[0]: [Proposal(each.velocity, each.feature.fwhm) for each in components]}

    def locate_among(self, channels: Array) -> None:
        """Put the line on the highest feature that has any of these channels (channel,), if there is one."""
        features = [feature for feature in self._candidates if channels[feature.channels].any()]
        if features:
            self._add(self._place(max(features, key=lambda feature: feature.height), self.pattern.anchors))

    def note_other_molecules(self, explanation: Explanation) -> None:
        """Set aside the features that other species' lines explain better than this one's do."""
        in_band = [match for match in explanation.matches if match.feature in self.band.features]
        own = [match for match in in_band if match.species is self.line.species]
        for match in in_band:
            if match.feature is None or match.species is self.line.species:
                continue
            sharing = [line for line in own if line.feature is match.feature]
            if not any(line.is_centred for line in sharing) and (match.is_centred or not sharing):
                self.foreign.append(match)
            is_mapped = any(line.transition in self.line.transitions for line in sharing)
            if is_mapped and (match in self.foreign or match.height > _BLENDED_SHARE * match.feature.height):
                self.blends.append(match)

    def _add(self, component: Component) -> None:
        self.components.append(component)
        self.location = self.location.joined(component.location) if self.location else component.location

    def explained(self, location: Location) -> Array:
        """Return the channels (channel,) that the line and its siblings cover at this location."""
        return self.cube.select(location.around(self.full_pattern.offsets_at(location.velocity)))

    def _features_at(self, low: float, high: float) -> list[Feature]:
        """Return the features at a range of the band's axis; or else the nearest, or those whose middle it is in."""
        features = sorted(self._candidates, key=lambda feature: feature.distance_to(low, high))
        if not features:
            return []
        if within := [feature for feature in features if feature.distance_to(low, high) == 0]:
            return within
        nearest = features[0]
        tolerance = tolerance_of(self.cube)
        start, stop = nearest.extent
        # A self-absorbed line or a rotating disc has a dip at its systemic velocity.
        opposite = next((each for each in features if (each.centre < low) != (nearest.centre < low)), None)
        if opposite and (nearest.distance_to(low, high) > tolerance or {start, stop} & set(opposite.extent)):
            pair = [nearest, opposite]
            if all(each.separation(low, high) < self._joining_distance(each, pair) for each in pair):
                return pair
        return [nearest] if start - tolerance < high and low < stop + tolerance else []

    def _anchors_in_band(self, pattern: Pattern, aim: Velocities) -> list[float]:
        """Return the offsets of the hyperfine groups that lie in the band at these velocities, the strongest first."""
        anchors = pattern._replace(offsets=pattern.anchors).offsets_at(sum(aim) / 2)
        anchors = anchors[np.argsort(-pattern.anchor_strengths, kind="stable")]
        return anchors[(aim[1] + anchors > self.band.edges[0]) & (aim[0] + anchors < self.band.edges[-1])].tolist()

    def locate_at(self, aim: Velocities) -> None:
        """Put the line on the features at the source's velocities, however bright the others are."""
        # The transitions were chosen before the velocity was known, and only the others may be in the band.
        for anchor in self._anchors_in_band(self.pattern, aim) or self._anchors_in_band(self.full_pattern, aim):
            for feature in self._features_at(aim[0] + anchor, aim[1] + anchor):
                self._add(self._place(feature, np.array([anchor])))
            if self.components:
                return

    def _features_of(self, component: Component) -> list[Feature]:
        """Return the features on which a component's hyperfine groups, and the species' other lines, lie."""
        core = Location(component.velocity, component.feature.low, component.feature.high)
        ranges = core.around(self.full_pattern.offsets_at(component.velocity) - component.offset)
        lows, highs = np.transpose(ranges)
        features = [each for each in self.band.features if ((lows <= each.high) & (each.low <= highs)).any()]
        return features if component.feature in features else [component.feature, *features]

    @property
    def _own_features(self) -> list[Feature]:
        return [feature for component in self.components for feature in self._features_of(component)]

    @property
    def _fwhm(self) -> float:
        return max((component.fwhm for component in self.components), default=0.0)

    @property
    def _has_other_molecules(self) -> bool:
        """Whether they explain several features, which one alone may do by chance."""
        return len({match.feature for match in self.foreign}) > 1

    @property
    def _crowding(self) -> float:
        return _HIDDEN_LINES if self._has_other_molecules else 1.0

    def _joining_distance(self, feature: Feature, related: list[Feature], crowding: float = 1.0) -> float:
        return self.band.joining_distance(feature, feature.mean_width(self._fwhm), related, crowding)

    def _reach(self, feature: Feature, related: list[Feature], is_fitted: bool) -> float:
        """Return the separation up to which a feature joins the line."""
        reach = self._joining_distance(feature, related, self._crowding)
        if is_fitted:
            narrower = min(self._fwhm, feature.fwhm)
            reach = max(reach, _FITTED_REACH * self.band.joining_distance(feature, narrower, related, self._crowding))
        return reach

    def _may_join(self, feature: Feature, is_fitted: bool) -> bool:
        """Return whether a feature is near enough to any hyperfine group to join in a band without other features."""
        assert self.location
        reach = self._reach(feature, self.band.features, is_fitted)
        return any(feature.separation(*each) <= reach for each in self.location.around(self.pattern.anchors))

    def _shows_pattern(self, component: Component) -> bool:
        """Return whether a component has several hyperfine groups and all are seen, so that it is no other line."""
        strengths = self.pattern.anchor_strengths
        anchors = self.pattern.anchors[strengths >= _PLAIN_GROUP_SHARE * strengths.max()]
        numbers = self.band.feature_at(component.velocity + anchors)
        is_seen = MISSED not in numbers and np.unique(numbers[numbers >= 0]).size > 1
        return is_seen and not self._has_other_molecules

    def join_components(self, is_fitted: bool) -> None:
        """Add the features that are too near to the line to be unrelated, until no more are."""
        placed = functools.cache(lambda feature: self._place(feature, self.pattern.anchors))
        first = self._own_features
        while self.location:
            own = self._own_features
            explained = self.explained(self.location)
            # Each component that has joined still shows how crowded the band is, but its hyperfine groups do not.
            joined = [component.feature for component in self.components]
            related = first + [feature for feature in own if feature not in joined]
            for feature in self._candidates:
                # A feature with one component's hyperfine group in it may have another's too.
                is_covered = feature in own and explained[feature.channels].all()
                if is_covered or feature in joined or not self._may_join(feature, is_fitted):
                    continue
                component = placed(feature)
                separation = min(map(component.separation_from, self.components))
                groups = [other for other in self._features_of(component) if other is not feature]
                known = self.band.features if self._shows_pattern(component) else related + groups
                if separation <= self._reach(feature, known, is_fitted):
                    self._add(component)
                    break
            else:
                return

    def _strays(self) -> dict[Feature, float]:
        """Return the features that no known line explains, each with its separation from the line's own."""
        assert self.location
        own = self._own_features
        # The species' other lines are not mapped, so what lies beside them does not matter.
        window = self.cube.select(self.location.around(self.pattern.offsets_at(self.location.velocity)))
        ranges = [feature.extent for feature in own if window[feature.channels].any()]
        ranges = ranges or list(self.location.around(self.pattern.anchors))
        strays = [feature for feature in self._candidates if feature not in own]
        return {stray: min(stray.separation(*each) for each in ranges) for stray in strays}

    def unrelated_channels(self) -> Array:
        """Return the channels (channel,) of other molecules' features, and of those too far away to be the line's."""
        unrelated = [match.feature for match in self.foreign if match.feature]
        if self.components:
            own = self._own_features
            strays = self._strays()
            unrelated += [each for each in strays if strays[each] > self._joining_distance(each, own, self._crowding)]
        return self.band.channels_of(unrelated)

    def near_signal(self, is_given: bool) -> Array:
        """Return the channels (channel,) of the features that the window leaves out, but that may be the line's.

        They are sought further afield unless the velocity `is_given`, or other molecules' lines confirm it.
        """
        assert self.location
        own = self._own_features
        near = []
        for feature, separation in self._strays().items():
            if is_given or self._has_other_molecules:
                # A gradient broadens the line in the mean spectrum, but not in the pixels that the flag is for.
                reach = self.band.joining_distance(feature, min(self._fwhm or np.inf, feature.fwhm), own)
            else:
                reach = self.band.cloud_distance(feature, self._fwhm)
            if separation <= reach:
                near.append(feature)
        return self.band.channels_of(near) & (~self.explained(self.location) | self.unrelated_channels())
