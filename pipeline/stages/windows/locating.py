"""Placing a pattern of lines and hyperfine components on a survey's spectrum, with a matched filter.

In this module `pattern` is that of the lines to be mapped, and `full_pattern` adds the species' other lines nearby.
"""

from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.physics.constants import LIGHT_SPEED_KMS
from ....kernels.physics.profiles import gaussian
from ...config.values import Ranges
from ...engine.samples import runs
from ...io.cube import Cube
from ..identify.pattern import Pattern
from .survey import Survey

# km/s: a line within this of zero is preferred to a stronger one beyond.
GALACTIC_SPEED = 300.0
# Of the strongest hyperfine component: fainter ones do not show in a feature's extent.
VISIBLE_STRENGTH = 0.05
# A line may lie this many km/s, or this many channels, from a velocity that is given for it.
_TOLERANCE = 2.5
_TOLERANCE_IN_CHANNELS = 2
_DETECTED_SIGMAS = 5.0
_FWHM_PER_SIGMA = 2.355
# km/s, beyond a channel's width. A template with a larger sigma would blur the hyperfine groups together.
_WIDEST_TEMPLATE = 2.0
# A template is evaluated this many sigma beyond its components.
_TEMPLATE_REACH = 4
# Matches that are within this fraction of the best are as good, and the likeliest group among them is taken.
_EQUAL_MATCH = 0.02
# The share of a line's extent that is added on each side. A faint line's wings, and those of single pixels, are lost in
# the noise of the mean spectrum.
_STRONG_LINE_PADDING = 0.1
_FAINT_LINE_PADDING = 0.45
_MOST_FURTHER_COMPONENTS = 4


class Location(NamedTuple):
    """The source's velocity, and the range that its emission covers, in km/s."""

    velocity: float
    low: float
    high: float

    @property
    def width(self) -> float:
        return self.high - self.low

    def overlaps(self, other: "Location", gap: float = 0.0) -> bool:
        """Return whether the two ranges are no more than `gap` km/s apart."""
        return self.low - gap <= other.high and other.low - gap <= self.high

    def distance_to(self, low: float, high: float) -> float:
        """Return the km/s between this range and another; 0 if they overlap."""
        return max(self.low - high, low - self.high, 0.0)

    def joined(self, other: "Location") -> "Location":
        """Return this velocity with a range that covers both."""
        return Location(self.velocity, min(self.low, other.low), max(self.high, other.high))

    def around(self, offsets: Array) -> Ranges:
        """Return the ranges that components with these offsets cover."""
        return tuple((self.low + offset, self.high + offset) for offset in offsets.tolist())


def tolerance_of(cube: Cube) -> float:
    """Return how far, in km/s, a line may lie from a velocity that is given for it."""
    return max(_TOLERANCE, _TOLERANCE_IN_CHANNELS * float(cube.widths.max()))


def _template(axis: Array, centres: Array, strengths: Array, sigma: float) -> Array:
    """Return the thin profile (channel,) of Gaussian components; all arguments but the strengths are in km/s."""
    return strengths @ gaussian(axis - centres[:, None], sigma)


def _matched_filter(cube: Cube, signal: Array, pattern: Pattern, velocity: float, sigma: float) -> float:
    """Return the signal-to-noise ratio of the pattern at this velocity, counting only what falls in the band."""
    template = _template(cube.axis, velocity + pattern.offsets, pattern.strengths, sigma)
    return float(template @ signal / np.linalg.norm(template))


def _run_about(selected: Array, channel: int) -> tuple[int, int]:
    return next((start, stop) for start, stop in runs(selected) if start <= channel < stop)


class _Explanation(NamedTuple):
    """How well a species' lines, each free in height, account for a spectrum."""

    features: int  # the number of separate ones on which a detected line lies
    chi_square_gain: float


def _explanation(cube: Cube, survey: Survey, full_pattern: Pattern, velocity: float, sigma: float) -> _Explanation:
    centres = velocity + full_pattern.offsets_at(velocity)
    in_band = (centres > cube.axis[0]) & (centres < cube.axis[-1])
    feature_of_channel = np.cumsum(np.diff(survey.lines, prepend=False))
    features = set()
    model = np.zeros(cube.axis.size)
    for transition in np.unique(full_pattern.members[in_band]):
        components = full_pattern.members == transition
        strengths = full_pattern.strengths[components]
        ends = [
            centres[components].min() - _TEMPLATE_REACH * sigma,
            centres[components].max() + _TEMPLATE_REACH * sigma,
        ]
        channels = slice(*np.searchsorted(cube.axis, ends))
        template = _template(cube.axis[channels], centres[components], strengths / strengths.max(), sigma)
        norm = np.linalg.norm(template)
        if not norm:
            continue
        score = template @ survey.signal[channels] / norm
        model[channels] = np.maximum(model[channels], score * template / norm)
        peak = channels.start + np.argmax(template)
        if score > _DETECTED_SIGMAS and survey.lines[peak]:
            features.add(feature_of_channel[peak])
    return _Explanation(len(features), float(model @ (2 * survey.signal - model)))


def _best_transition_velocity(
    cube: Cube, survey: Survey, full_pattern: Pattern, peak_velocity: float, velocity: float, sigma: float
) -> float:
    """Return the velocity at which the peak is another line of the species, if that accounts for more features."""
    strongest_components = [
        np.argmax(full_pattern.strengths * (full_pattern.members == transition))
        for transition in np.unique(full_pattern.members)
    ]
    offsets = full_pattern.offsets[strongest_components]
    alternatives = (peak_velocity - offsets) / (1 - offsets / LIGHT_SPEED_KMS)
    current = _explanation(cube, survey, full_pattern, velocity, sigma)
    best_gain = current.chi_square_gain
    for alternative in alternatives:
        explanation = _explanation(cube, survey, full_pattern, alternative, sigma)
        if explanation.features > max(current.features, 1) and explanation.chi_square_gain > best_gain:
            velocity = float(alternative)
            best_gain = explanation.chi_square_gain
    return velocity


def _template_sigma(cube: Cube, signal: Array, peak: int) -> float:
    """Return the sigma, in km/s, that the width at half maximum of the peak in this channel gives."""
    above_half = signal >= signal[peak] / 2
    above_half[peak] = True
    start, stop = _run_about(above_half, peak)
    return min((stop - start) * cube.widths[peak] / _FWHM_PER_SIGMA, _WIDEST_TEMPLATE + cube.widths[peak])


def _best_group_velocity(cube: Cube, signal: Array, pattern: Pattern, peak_velocity: float, sigma: float) -> float:
    """Return the source's velocity, taking the peak for the hyperfine group with which the pattern matches best."""
    velocities = peak_velocity - pattern.anchors
    scores = np.array([_matched_filter(cube, signal, pattern, velocity, sigma) for velocity in velocities])
    is_galactic = np.abs(velocities) < GALACTIC_SPEED
    if is_galactic.any():
        scores[~is_galactic] = -np.inf
    is_as_good = scores >= scores.max() - _EQUAL_MATCH * abs(scores.max())
    return float(velocities[np.argmax(is_as_good)])


def _extent(cube: Cube, survey: Survey, full_pattern: Pattern, peak: int, velocity: float, sigma: float) -> Location:
    """Return the source velocities that the feature about a peak covers, less the spread of its components."""
    channel_width = cube.widths[peak]
    start, stop = _run_about(survey.lines, peak)
    feature_low = cube.axis[start] - channel_width / 2
    feature_high = cube.axis[stop - 1] + channel_width / 2
    offsets = full_pattern.offsets_at(velocity)
    distances = np.maximum(np.maximum(feature_low - velocity - offsets, velocity + offsets - feature_high), 0)
    in_feature = distances == distances.min()
    is_visible = full_pattern.strengths >= VISIBLE_STRENGTH * full_pattern.strengths[in_feature].max()
    offsets = offsets[in_feature & is_visible]
    low = min(feature_low - offsets.min(), velocity - sigma)
    high = max(feature_high - offsets.max(), velocity + sigma)
    share = _STRONG_LINE_PADDING if survey.is_strong else _FAINT_LINE_PADDING
    padding = share * (high - low) + channel_width
    return Location(velocity, float(low - padding), float(high + padding))


def _place(
    cube: Cube, survey: Survey, pattern: Pattern, full_pattern: Pattern, candidates: Array, *, any_transition: bool
) -> Location:
    """Return the location that puts one of the pattern's groups on the highest of the candidate channels.

    With `any_transition`, that channel may also belong to another of the species' lines.
    """
    peak = int(np.argmax(np.where(candidates, survey.signal, -np.inf)))
    sigma = _template_sigma(cube, survey.signal, peak)
    velocity = _best_group_velocity(cube, survey.signal, pattern, cube.axis[peak], sigma)
    if any_transition and full_pattern.members.any():
        velocity = _best_transition_velocity(cube, survey, full_pattern, cube.axis[peak], velocity, sigma)
    return _extent(cube, survey, full_pattern, peak, velocity, sigma)


def locate(
    cube: Cube, survey: Survey, pattern: Pattern, full_pattern: Pattern, within: Array | None, gap: float
) -> Location | None:
    """Return the location of the strongest line, among the channels `within` if given; None if there is no line.

    Any other velocity component less than `gap` km/s from it is joined to it; none is, for a gap of 0.
    """
    candidates = survey.lines if within is None else survey.lines & within
    if not candidates.any():
        return None
    galactic = candidates & cube.select(Location(0.0, -GALACTIC_SPEED, GALACTIC_SPEED).around(pattern.anchors))
    preferred = galactic if galactic.any() else candidates
    location = _place(cube, survey, pattern, full_pattern, preferred, any_transition=within is None)
    if not gap:
        return location
    for _ in range(_MOST_FURTHER_COMPONENTS):
        candidates = candidates & ~cube.select(location.around(full_pattern.offsets_at(location.velocity)))
        close = candidates & cube.select(((location.low - gap, location.high + gap),))
        if not close.any():
            break
        component = _place(cube, survey, pattern, full_pattern, close, any_transition=False)
        candidates = candidates & ~cube.select(component.around(pattern.offsets))
        if location.overlaps(component, gap):
            location = location.joined(component)
    return location
