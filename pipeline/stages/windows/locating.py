"""Placing a pattern of lines and hyperfine components on a survey's spectrum."""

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
GALACTIC = 300.0
_SEEN_SIGMAS = 5.0
# km/s: how far a line may lie from a velocity that is given for it.
_TOLERANCE = 2.5


class Location(NamedTuple):
    """The source's velocity, and the range that its emission covers, km/s."""

    velocity: float
    low: float
    high: float

    def overlaps(self, other: "Location", gap: float = 0.0) -> bool:
        return self.low - gap <= other.high and other.low - gap <= self.high

    def joined(self, other: "Location") -> "Location":
        return Location(self.velocity, min(self.low, other.low), max(self.high, other.high))

    def around(self, offsets: Array) -> Ranges:
        return tuple((self.low + offset, self.high + offset) for offset in offsets.tolist())


def tolerance_of(cube: Cube) -> float:
    return max(_TOLERANCE, 2 * float(cube.widths.max()))


def _template(axis: Array, centres: Array, strengths: Array, width: float) -> Array:
    return strengths @ gaussian(axis - centres[:, None], width)


def _match(cube: Cube, signal: Array, pattern: Pattern, velocity: float, width: float) -> float:
    """The signal-to-noise ratio of the pattern at this velocity, counting only what falls in the band."""
    template = _template(cube.axis, velocity + pattern.offsets, pattern.strengths, width)
    return float(template @ signal / np.linalg.norm(template))


def _run_about(selected: Array, channel: int) -> tuple[int, int]:
    return next(run for run in runs(selected) if run[0] <= channel < run[1])


def _explained(cube: Cube, survey: Survey, crowd: Pattern, velocity: float, width: float) -> tuple[int, float]:
    """With each line free in height: how many separate features they account for, and how much of the signal."""
    centres, model = velocity + crowd.offsets_at(velocity), np.zeros(cube.axis.size)
    features, seen = np.cumsum(np.diff(survey.found, prepend=False)), set()
    for member in np.unique(crowd.members[(centres > cube.axis[0]) & (centres < cube.axis[-1])]):
        own = crowd.members == member
        near = slice(*np.searchsorted(cube.axis, [centres[own].min() - 4 * width, centres[own].max() + 4 * width]))
        template = _template(cube.axis[near], centres[own], crowd.strengths[own] / crowd.strengths[own].max(), width)
        if not (norm := np.linalg.norm(template)):
            continue
        score, top = template @ survey.signal[near] / norm, near.start + np.argmax(template)
        model[near] = np.maximum(model[near], score * template / norm)
        if score > _SEEN_SIGMAS and survey.found[top]:
            seen.add(features[top])
    return len(seen), float(model @ (2 * survey.signal - model))


def _reconsidered(cube: Cube, survey: Survey, crowd: Pattern, peak: float, velocity: float, width: float) -> float:
    """The velocity at which the peak is another line of the species, if that accounts for more lines."""
    strongest = [np.argmax(crowd.strengths * (crowd.members == member)) for member in np.unique(crowd.members)]
    rivals = (peak - crowd.offsets[strongest]) / (1 - crowd.offsets[strongest] / LIGHT_SPEED_KMS)
    features, power = _explained(cube, survey, crowd, velocity, width)
    found = {float(rival): _explained(cube, survey, crowd, rival, width) for rival in rivals}
    better = [rival for rival, (count, more) in found.items() if count > max(features, 1) and more > power]
    return max(better, key=lambda rival: found[rival][1], default=velocity)


def _place(cube: Cube, survey: Survey, pattern: Pattern, crowd: Pattern, candidates: Array, anywhere: bool) -> Location:
    """The pattern's place, given that the highest of the candidate channels is one of the crowd's groups."""
    axis, peak = cube.axis, int(np.argmax(np.where(candidates, survey.signal, -np.inf)))
    start, stop = _run_about((survey.signal >= survey.signal[peak] / 2) | (np.arange(axis.size) == peak), peak)
    width = min((stop - start) * cube.widths[peak] / 2.355, 2.0 + cube.widths[peak])
    scores = np.array([_match(cube, survey.signal, pattern, axis[peak] - anchor, width) for anchor in pattern.anchors])
    if (galactic := np.abs(axis[peak] - pattern.anchors) < GALACTIC).any():
        scores[~galactic] = -np.inf
    velocity = float(axis[peak] - pattern.anchors[np.argmax(scores >= scores.max() - 0.02 * abs(scores.max()))])
    if anywhere and crowd.members.any():
        velocity = _reconsidered(cube, survey, crowd, axis[peak], velocity, width)
    start, stop = _run_about(survey.found, peak)
    low, high = axis[start] - cube.widths[peak] / 2, axis[stop - 1] + cube.widths[peak] / 2
    offsets = crowd.offsets_at(velocity)
    distances = np.maximum(np.maximum(low - velocity - offsets, velocity + offsets - high), 0)
    inside = distances == distances.min()
    offsets = offsets[inside & (crowd.strengths >= 0.05 * crowd.strengths[inside].max())]
    low, high = min(low - offsets.min(), velocity - width), max(high - offsets.max(), velocity + width)
    # A faint line's wings, and those of single pixels, are lost in the noise of the mean spectrum.
    pad = (0.1 if survey.is_strong else 0.45) * (high - low) + cube.widths[peak]
    return Location(velocity, float(low - pad), float(high + pad))


def locate(
    cube: Cube, survey: Survey, pattern: Pattern, crowd: Pattern, within: Array | None = None, gap: float = 5.0
) -> Location | None:
    """The strongest line, joined by any other velocity component less than `gap` km/s from it; by none, for 0.

    `crowd` is the pattern with the species' other lines nearby.
    """
    candidates = survey.found if within is None else survey.found & within
    nearby = candidates & cube.select(Location(0.0, -GALACTIC, GALACTIC).around(pattern.anchors))
    if not candidates.any():
        return None
    location = _place(cube, survey, pattern, crowd, nearby if nearby.any() else candidates, within is None)
    for _ in range(4 if gap else 0):
        candidates = candidates & ~cube.select(location.around(crowd.offsets_at(location.velocity)))
        close = candidates & cube.select(((location.low - gap, location.high + gap),))
        if not close.any():
            break
        other = _place(cube, survey, pattern, crowd, close, False)
        candidates = candidates & ~cube.select(other.around(pattern.offsets))
        location = location.joined(other) if location.overlaps(other, gap) else location
    return location
