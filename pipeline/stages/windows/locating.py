"""Placing a pattern of lines and hyperfine components on one feature of a band, with a matched filter."""

import math
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.physics.constants import FWHM_PER_SIGMA
from ....kernels.physics.profiles import gaussian
from ...config.values import Ranges
from ...engine.samples import runs
from ...io.cube import Cube
from ..identify.features import Feature, SurveyedBand
from ..identify.pattern import Pattern
from .significance import FAINTEST_WING

# Of the strongest hyperfine component: fainter ones do not show in a feature's extent.
VISIBLE_STRENGTH = 0.05
# A velocity that the user gives is taken to be good to this many km/s, or to this many channels.
_TOLERANCE = 2.5
_TOLERANCE_IN_CHANNELS = 2
# km/s, beyond a channel's width. A template with a larger sigma would blur the hyperfine groups together.
_WIDEST_TEMPLATE = 2.0
# A template is evaluated this many sigma beyond its components.
_TEMPLATE_REACH = 4
# Matches that are within this fraction of the best are as good, and the likeliest group among them is taken.
_EQUAL_MATCH = 0.02
# The share of a line's extent that is added on each side in any case, for the pixels whose line is widest.
_LEAST_PADDING = 0.1
# In sigma: a feature's extent ends at about this height, and its peak is taken as at least this many times higher.
_EDGE_SIGMAS = 3.0
_LEAST_CONTRAST = 5.0


class Location(NamedTuple):
    """The source's velocity, and the range that its emission covers, in km/s."""

    velocity: float
    low: float
    high: float

    def overlaps(self, other: "Location") -> bool:
        return self.low <= other.high and other.low <= self.high

    def joined(self, other: "Location") -> "Location":
        """Return this velocity with a range that covers both."""
        return Location(self.velocity, min(self.low, other.low), max(self.high, other.high))

    def around(self, offsets: Array) -> Ranges:
        """Return the ranges that components with these offsets cover."""
        return tuple((self.low + offset, self.high + offset) for offset in offsets.tolist())


class Component(NamedTuple):
    """One velocity component of the source: a feature, taken for one hyperfine group of the line."""

    feature: Feature
    offset: float  # km/s: of that group
    location: Location
    fwhm: float  # km/s: of the feature, but without the spread of any hyperfine groups that blend in it

    @property
    def velocity(self) -> float:
        """The source's velocity at the feature's centre."""
        return self.feature.centre - self.offset

    def separation_from(self, other: "Component") -> float:
        """Return the `Feature.separation` of this component from another, in the source's velocity."""
        low, high = np.array(other.feature.extent) + self.offset - other.offset
        return self.feature.separation(low, high)


def tolerance_of(cube: Cube) -> float:
    """Return how far, in km/s, a line may lie from a velocity that is given for it."""
    return max(_TOLERANCE, _TOLERANCE_IN_CHANNELS * float(cube.widths.max()))


def _matched_filter(cube: Cube, spectrum: Array, pattern: Pattern, velocity: float, sigma: float) -> float:
    """Return the signal-to-noise ratio of the thin pattern at this velocity, counting only what falls in the band."""
    centres = velocity + pattern.offsets
    reach = _TEMPLATE_REACH * sigma
    channels = slice(*np.searchsorted(cube.axis, [centres.min() - reach, centres.max() + reach]))
    template = pattern.strengths @ gaussian(cube.axis[channels] - centres[:, None], sigma)
    return float(template @ spectrum[channels] / np.linalg.norm(template))


def _template_sigma(cube: Cube, spectrum: Array, peak: int) -> float:
    """Return the sigma, in km/s, that the width at half maximum of the peak in this channel gives."""
    above_half = spectrum >= spectrum[peak] / 2
    above_half[peak] = True
    channels = next(stop - start for start, stop in runs(above_half) if start <= peak < stop)
    channel_width = cube.widths[peak]
    return min(channels * channel_width / FWHM_PER_SIGMA, _WIDEST_TEMPLATE + channel_width)


def _best_group(cube: Cube, spectrum: Array, pattern: Pattern, peak: int, sigma: float) -> float:
    """Return the offset of the hyperfine group which, put on the peak, makes the pattern match best."""
    if pattern.anchors.size == 1:
        return float(pattern.anchors[0])
    velocities = cube.axis[peak] - pattern.anchors
    scores = np.array([_matched_filter(cube, spectrum, pattern, velocity, sigma) for velocity in velocities])
    is_as_good = scores >= scores.max() - _EQUAL_MATCH * abs(scores.max())
    return float(pattern.anchors[np.argmax(is_as_good)])


def _velocity_range(extent: tuple[float, float], pattern: Pattern, velocity: float) -> tuple[float, float]:
    """Return the source velocities that a feature of this extent covers, less the spread of the components in it."""
    low, high = extent
    offsets = pattern.offsets_at(velocity)
    distances = np.maximum(np.maximum(low - velocity - offsets, velocity + offsets - high), 0)
    in_feature = distances == distances.min()
    is_visible = pattern.strengths >= VISIBLE_STRENGTH * pattern.strengths[in_feature].max()
    offsets = offsets[in_feature & is_visible]
    return low - offsets.min(), high - offsets.max()


def _padding_share(band: SurveyedBand, feature: Feature) -> float:
    """Return the share of a feature's extent to add on each side, so as to reach a Gaussian's faintest wing."""
    heights = band.heights[feature.channels]
    # The extent may be that of a compact source's line, under the brighter one of the whole map.
    is_compact = heights > np.maximum(band.mean[feature.channels], 0)
    highest = heights[is_compact].max() if is_compact[[0, -1]].any() else heights.max()
    contrast = max(highest / _EDGE_SIGMAS, _LEAST_CONTRAST)
    widening = math.sqrt(math.log(1 / FAINTEST_WING) / math.log(contrast))
    return _LEAST_PADDING + max(widening - 1, 0) / 2


def place(band: SurveyedBand, feature: Feature, pattern: Pattern, full_pattern: Pattern) -> Component:
    """Return the component that has one of the pattern's anchors on a feature.

    `full_pattern` adds the species' other lines nearby.
    """
    spectrum = band.spectrum_for(feature.channels)
    peak = feature.channels.start + int(np.argmax(spectrum[feature.channels]))
    sigma = _template_sigma(band.cube, spectrum, peak)
    offset = _best_group(band.cube, spectrum, pattern, peak, sigma)
    velocity = float(band.cube.axis[peak] - offset)
    low, high = _velocity_range(feature.extent, full_pattern, velocity)
    low = min(low, velocity - sigma)
    high = max(high, velocity + sigma)
    padding = _padding_share(band, feature) * (high - low) + band.cube.widths[peak]
    location = Location(velocity, float(low - padding), float(high + padding))
    return Component(feature, offset, location, min(feature.fwhm, high - low))
