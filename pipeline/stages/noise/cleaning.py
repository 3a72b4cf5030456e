"""Taking baselines and lines out of a sample, before anything is known of its noise."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.baseline import subtract_polynomials
from ....kernels.measure.line_free import COEFFICIENTS, FEWEST_CHANNELS
from ...engine.samples import Samples
from .line_free import LineFree
from .neighbourhood import tempered

# Until the correlation is measured, it is taken as that of Hanning smoothing, which is gone after this lag.
_SMOOTHED, _UNCORRELATED_LAG = np.array([2 / 3, 1 / 6]), 3
# Features this many sigma high, on average, are lines whatever their signs.
_PLAIN_LINES = 4.0


class Cleaned(NamedTuple):
    """Both are (channel, y, x) K."""

    levelled: Array  # less any baseline or continuum
    quiet: Array  # and NaN in the lines


def _whole_sample(scores: Array) -> Array:
    """The scores of all pixels together, of which a few dozen may share their noise."""
    together = tempered(scores).sum(axis=1, keepdims=True) / math.sqrt(scores.shape[1] * min(scores.shape[1], 30))
    return np.broadcast_to(together, scores.shape)


def first_guess(free: Array, order: int | None, continuum_channels: int, pixels: int) -> LineFree:
    """A search for lines that holds for white and for smoothed noise."""
    return LineFree(
        candidates=free,
        profile=np.ones(free.size),
        correlation=_SMOOTHED,
        smoothness=1 / math.sqrt(20),
        order=order,
        continuum_channels=continuum_channels,
        pixels=pixels,
        lag=_UNCORRELATED_LAG,
    )


def clean(planes: Array, line_free: LineFree) -> Cleaned:
    if line_free.candidates.sum() < (FEWEST_CHANNELS if line_free.order is None else 1):
        return Cleaned(planes, planes)
    found = line_free.measure(Samples.in_memory(planes), _whole_sample)
    if line_free.order is None and found.table[COEFFICIENTS:].any():
        # What is too faint to find in the other pixels would pass for correlated noise.
        everywhere = dataclasses.replace(line_free, order=1, continuum_channels=0)
        found = everywhere.measure(Samples.in_memory(planes))
    if len(found.table) > COEFFICIENTS:
        planes, coefficients = planes.copy(), found.table[COEFFICIENTS:][: line_free.terms]
        subtract_polynomials(planes.reshape(len(planes), -1), line_free.basis, coefficients)
    heights = found.marks[found.marks != 0].astype(float)
    # What is faint and as often negative as positive is a ripple, or uneven noise, and belongs in the errors.
    if not heights.size or (abs(heights.mean()) < 0.5 * np.abs(heights).mean() < 0.5 * _PLAIN_LINES):
        return Cleaned(planes, planes)
    quiet = planes.copy()
    row, channel = np.nonzero(found.marks)
    quiet.reshape(len(quiet), -1)[channel, found.pixels[row]] = np.nan
    return Cleaned(planes, quiet)
