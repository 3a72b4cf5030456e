"""Splitting a survey's channels into separate features, at the valleys between lines that touch."""

import numpy as np

from ....kernels.jit import Array
from ...engine.samples import runs
from ...io.cube import Cube
from .locating import Location
from .survey import Survey

# A dip separates two lines if it falls to this share of the peaks on both sides, and by this many sigma.
VALLEY_SHARE = 0.3
_VALLEY_SIGMAS = 6.0
# Channels on each side of a valley, with which the compact sources in it are compared.
_VALLEY_REACH = 15


def _is_valley_beside(height: float, peak: float) -> bool:
    return bool(height < min(VALLEY_SHARE * peak, peak - _VALLEY_SIGMAS))


def _valleys(signal: Array, lines: Array) -> list[int]:
    """Return the lowest channel between each two peaks that share a run of `lines`, but have a valley between them."""
    valleys = []
    for start, stop in runs(lines):
        peak = 0.0
        # The lowest channel since that peak, once the signal has fallen far enough.
        lowest = None
        for channel in range(start, stop):
            height = signal[channel]
            if lowest is not None and _is_valley_beside(signal[lowest], height):
                valleys.append(lowest)
                peak = height
                lowest = None
            elif height > peak:
                peak = height
                lowest = None
            elif _is_valley_beside(height, peak) and (lowest is None or height < signal[lowest]):
                lowest = channel
    return valleys


def separated(survey: Survey) -> Survey:
    """Return the survey with a gap in `lines` at each valley of the mean spectrum, and of the compact sources'."""
    lines = survey.lines.copy()
    compact = np.zeros(lines.size) if survey.compact is None else survey.compact
    for valley in _valleys(survey.signal, survey.lines):
        # Along a velocity gradient the mean may dip, though some pixel's line is as high there as beside it.
        highest_nearby = compact[max(valley - _VALLEY_REACH, 0) : valley + _VALLEY_REACH + 1].max()
        lines[valley] = compact[valley] > max(VALLEY_SHARE * highest_nearby, _VALLEY_SIGMAS)
    lines[_valleys(compact, compact > 0)] = False
    return survey._replace(lines=lines)


def compact_wings(survey: Survey) -> Array:
    """Return the channels of the compact features that are high at an end, and so are the wings of another line."""
    heights = survey.compact
    assert heights is not None
    wings = separated(survey).lines & (heights > 0)
    for start, stop in runs(wings):
        wings[start:stop] = max(heights[start], heights[stop - 1]) >= heights[start:stop].max() / 2
    return wings


def features_in(cube: Cube, selected: Array, offset: float) -> list[Location]:
    """Return each run of selected channels, as the source velocities that would put a group with this offset there."""
    features = []
    for start, stop in runs(selected):
        low = cube.axis[start] - cube.widths[start] / 2
        high = cube.axis[stop - 1] + cube.widths[stop - 1] / 2
        features.append(Location((low + high) / 2 - offset, low - offset, high - offset))
    return features
