"""The separate features of a band, with their centres and widths, and how likely they are to be near by chance."""

import functools
import itertools
import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.coincidences import MISSED, UNOBSERVED
from ...engine.samples import runs
from ...io.cube import Cube
from .matching import SOURCE_SPEED

# A dip separates two lines if it falls to this share of the peaks on both sides, and by this many sigma.
_VALLEY_SHARE = 0.3
_VALLEY_SIGMAS = 6.0
# The shares of a Gaussian's area that lie below its lower half-power point, its centre, and its upper one.
_HALF_POWER_QUANTILES = (0.12, 0.5, 0.88)

# km/s: the turbulent FWHM of a small cloud, by which its components differ even if each of them is narrower.
_LEAST_TURBULENT_WIDTH = 1.0
# In line widths: the velocity components of one source are no further apart than this, and other clouds than this.
_COMPONENT_WIDTHS = 4.0
_CLOUD_WIDTHS = 50.0
# A feature belongs to a line only if an unrelated one would be as near with no more than this probability.
_CHANCE = 0.1
# In line widths: spectrum without a line that is added to a band with one other feature, so that a band which was cut
# about its source does not pass for a forest. It counts for less with each further feature.
_PRIOR_BANDWIDTH = 50.0


@dataclass(frozen=True, eq=False)
class Feature:
    """A run of channels with signal. Velocities are in km/s on the band's axis."""

    channels: slice
    centre: float
    low: float  # the half-power points
    high: float
    extent: tuple[float, float]  # the edges of its channels
    height: float  # in sigma, in the mean spectrum

    @property
    def fwhm(self) -> float:
        return self.high - self.low

    def distance_to(self, low: float, high: float) -> float:
        """Return the km/s between the half-power range and another range; 0 if they overlap."""
        return max(self.low - high, low - self.high, 0.0)

    def mean_width(self, fwhm: float) -> float:
        """Return the geometric mean of the feature's FWHM and another; or its own, if the other is 0."""
        return math.sqrt((fwhm or self.fwhm) * self.fwhm)

    def separation(self, low: float, high: float) -> float:
        """Return the km/s by which the feature misses a range, plus its half width, so that 0 is never reached."""
        return max(self.extent[0] - high, low - self.extent[1], 0.0) + self.fwhm / 2


def _is_valley_beside(height: float, peak: float) -> bool:
    return bool(height < min(_VALLEY_SHARE * peak, peak - _VALLEY_SIGMAS))


def _valleys(heights: Array, lines: Array) -> list[int]:
    """Return the lowest channel between each two peaks that share a run of `lines`, but have a valley between them."""
    valleys = []
    for start, stop in runs(lines):
        peak = 0.0
        # The lowest channel since that peak, once the signal has fallen far enough.
        lowest = None
        for channel in range(start, stop):
            height = heights[channel]
            if lowest is not None and _is_valley_beside(heights[lowest], height):
                valleys.append(lowest)
                peak = height
                lowest = None
            elif height > peak:
                peak = height
                lowest = None
            elif _is_valley_beside(height, peak) and (lowest is None or height < heights[lowest]):
                lowest = channel
    return valleys


@dataclass(frozen=True, eq=False)
class SurveyedBand:
    """A file's channels, and the features that its survey has found. All arrays are (channel,)."""

    cube: Cube
    mean: Array  # the mean spectrum in sigma, with the lines positive
    heights: Array  # the same, or the signal-to-noise ratio of a compact source where that is higher
    lines: Array  # the channels with signal
    observed: Array  # those that are not blank

    @functools.cached_property
    def edges(self) -> Array:
        """The velocities (channel + 1,) of the channels' edges."""
        axis = self.cube.axis
        return np.append(axis - self.cube.widths / 2, axis[-1] + self.cube.widths[-1] / 2)

    @functools.cached_property
    def _channel_width(self) -> float:
        return float(np.median(self.cube.widths))

    @property
    def width(self) -> float:
        """The km/s that the observed channels cover."""
        return self._channel_width * int(self.observed.sum())

    def spectrum_for(self, channels: slice) -> Array:
        """Return the mean spectrum if it plainly shows a feature in these channels, and else the `heights`."""
        return self.mean if self.mean[channels].max() > _VALLEY_SIGMAS else self.heights

    def _feature(self, start: int, stop: int) -> Feature:
        """Return the feature in these channels. Its centre and width are quantiles, which noise hardly moves."""
        channels = slice(start, stop)
        area = np.cumsum(np.append(0, np.maximum(self.spectrum_for(channels)[channels], np.finfo(np.float32).eps)))
        edges = self.edges[start : stop + 1]
        low, centre, high = np.interp(_HALF_POWER_QUANTILES, area / area[-1], edges).tolist()
        height = max(float(self.mean[channels].max()), 1.0)
        return Feature(channels, centre, low, high, (float(edges[0]), float(edges[-1])), height)

    @functools.cached_property
    def _runs(self) -> list[tuple[int, int]]:
        return list(runs(self.lines))

    @functools.cached_property
    def features(self) -> list[Feature]:
        """The runs of channels with signal, split at the valleys between lines that touch, in order of velocity."""
        valleys = np.array(_valleys(self.heights, self.lines), int)
        features = []
        for start, stop in self._runs:
            ends = [start, *valleys[(valleys > start) & (valleys < stop)].tolist(), stop]
            features += [self._feature(*pair) for pair in itertools.pairwise(ends)]
        return features

    @functools.cached_property
    def _feature_of_channel(self) -> Array:
        numbers = np.full(self.lines.size, MISSED)
        for number, feature in enumerate(self.features):
            numbers[feature.channels] = number
        return numbers

    def feature_at(self, velocities: Array) -> Array:
        """Return the number of the feature at each velocity on the band's axis, or MISSED or UNOBSERVED."""
        axis = self.cube.axis
        channels = np.rint(np.interp(velocities, axis, np.arange(axis.size))).astype(int)
        numbers = self._feature_of_channel[channels]
        is_in_band = np.abs(axis[channels] - velocities) < self._channel_width
        return np.where(is_in_band & (self.observed[channels] | (numbers >= 0)), numbers, UNOBSERVED)

    def channels_of(self, features: Collection[Feature]) -> Array:
        """Return the channels (channel,) of those of the features that are in this band."""
        numbers = [number for number, feature in enumerate(self.features) if feature in features]
        return np.isin(self._feature_of_channel, numbers)

    def _spacing(self, feature: Feature, line_width: float, related: Collection[Feature]) -> float:
        """Return the mean km/s between features about as high as this one, leaving out those `related` to the line."""
        start, stop = next(run for run in self._runs if run[0] <= feature.channels.start < run[1])
        # Features that touch show a crowded band only if they cover much of it. Otherwise they are one source's.
        weight_of_touching = ((stop - start) / self.observed.sum()) ** 2
        weights = [
            weight_of_touching if start <= other.channels.start < stop and other is not feature else 1.0
            for other in self.features
            if other not in related and other.height >= _VALLEY_SHARE * feature.height
        ]
        count = sum(weights)
        return (self.width + _PRIOR_BANDWIDTH * line_width / max(count, 1)) / count if count else np.inf

    def joining_distance(
        self, feature: Feature, line_width: float, related: Collection[Feature], crowding: float = 1.0
    ) -> float:
        """Return the `separation` up to which a feature is a velocity component of a line, given their typical FWHM.

        That is a few line widths in a clean band, and shrinks steadily as features crowd. `crowding` is the number
        of unrelated lines for each feature.
        """
        line_width = max(line_width, _LEAST_TURBULENT_WIDTH)
        by_chance = _CHANCE * self._spacing(feature, line_width, related) / crowding / 2
        return min(_COMPONENT_WIDTHS * line_width, by_chance)

    def cloud_distance(self, feature: Feature, fwhm: float) -> float:
        """Return the `separation` from a line of this FWHM up to which a feature may be that line in another cloud."""
        line_width = max(fwhm or feature.fwhm, _LEAST_TURBULENT_WIDTH)
        # Clouds of the Galaxy differ by no more than they move. The parts of another galaxy are as broad as that.
        furthest = max(SOURCE_SPEED, 2 * _COMPONENT_WIDTHS * line_width)
        return min(_CLOUD_WIDTHS * line_width, furthest, self._spacing(feature, line_width, ()))
