"""Taking baselines and lines out of a sample of a cube, before anything is known of its noise."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.baseline import subtract_polynomials
from ....kernels.measure.line_free import COEFFICIENTS, FEWEST_CHANNELS
from ...engine.samples import Samples
from .line_free import LineFree
from .neighbourhood import capped

# Until the correlation is measured, it is taken as that of Hanning smoothing, which is gone after this lag.
_HANNING_CORRELATION = np.array([2 / 3, 1 / 6])
_UNCORRELATED_LAG = 3
# Of the third differences of uncorrelated samples of unit variance.
_THIRD_DIFFERENCE_VARIANCE = 20
# So many of the sample's pixels may share their noise.
_MOST_SHARED_PIXELS = 30
# Features this many sigma high, on average, are lines whatever their signs.
_CERTAIN_LINE_SIGMAS = 4.0
# Features have no preferred sign if their mean is under this share of their mean size.
_BALANCED_SHARE = 0.5


class Cleaned(NamedTuple):
    """A sample (channel, y, x) in K. Where a step changed nothing, it gives the very array that it was given."""

    levelled: Array  # less any baseline or continuum
    quiet: Array  # the same, with NaN in the lines
    terms: float = 0.0  # the mean number of terms that were taken out of a pixel


def _pooled_over_sample(scores: Array) -> Array:
    """Return for each pixel the scores (row, pixel) of all pixels together."""
    pixels = scores.shape[1]
    noise = math.sqrt(pixels * min(pixels, _MOST_SHARED_PIXELS))
    return np.broadcast_to(capped(scores).sum(axis=1, keepdims=True) / noise, scores.shape)


def first_guess(free: Array, order: int | None, continuum_channels: int, pixels: int) -> LineFree:
    """Return a search for lines that is valid for both white and Hanning-smoothed noise."""
    return LineFree(
        candidates=free,
        profile=np.ones(free.size),
        correlation=_HANNING_CORRELATION,
        smoothness=1 / math.sqrt(_THIRD_DIFFERENCE_VARIANCE),
        order=order,
        continuum_channels=continuum_channels,
        pixels=pixels,
        lag=_UNCORRELATED_LAG,
    )


def _are_lines(marks: Array) -> bool:
    """Return whether the marked features are lines.

    What is faint and as often negative as positive is a ripple, or uneven noise, and belongs in the errors.
    """
    marks = marks[marks.any(axis=1)].astype(float)
    if not marks.size:
        return False
    # Each pixel has one vote, so that a bad one cannot decide for the others.
    counts = np.count_nonzero(marks, axis=1)
    sizes = np.abs(marks).sum(axis=1) / counts
    leanings = marks.sum(axis=1) / counts / sizes
    return bool(np.median(sizes) >= _CERTAIN_LINE_SIGMAS or abs(leanings.mean()) >= _BALANCED_SHARE)


def clean(planes: Array, line_free: LineFree) -> Cleaned:
    """Return a sample (channel, y, x) without its baselines, and also without its lines."""
    fewest_channels = FEWEST_CHANNELS if line_free.order is None else 1
    if line_free.candidates.sum() < fewest_channels:
        return Cleaned(planes, planes)
    levels = line_free.measure(Samples.in_memory(planes), _pooled_over_sample)
    # A continuum that is too faint to find in the other pixels would pass for correlated noise. One pixel may be bad.
    if line_free.order is None and levels.table[COEFFICIENTS:].any(axis=0).sum() > 1:
        in_every_pixel = dataclasses.replace(line_free, order=1, continuum_channels=0)
        levels = in_every_pixel.measure(Samples.in_memory(planes))
    terms = 0.0
    if len(levels.table) > COEFFICIENTS:
        planes = planes.copy()
        coefficients = levels.table[COEFFICIENTS : COEFFICIENTS + line_free.terms]
        subtract_polynomials(planes.reshape(len(planes), -1), line_free.basis, coefficients)
        terms = line_free.terms * float(coefficients.any(axis=0).mean())
    if not _are_lines(levels.marks):
        return Cleaned(planes, planes, terms)
    quiet = planes.copy()
    row, channel = np.nonzero(levels.marks)
    quiet.reshape(len(quiet), -1)[channel, levels.pixels[row]] = np.nan
    return Cleaned(planes, quiet, terms)
