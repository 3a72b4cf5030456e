"""A second pass, for the signal that the mean spectrum hides: that of single pixels, and of blocks of them."""

import dataclasses
import functools
import math

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.line_free import FEWEST_CHANNELS
from ....kernels.measure.survey import BLOCK_SIDE, sum_pixel_blocks
from ....kernels.numerics.statistics import student_threshold, threshold_of_best
from ...config.schema import LineSettings
from ...engine.passes import Output, Pass
from ...engine.samples import Samples, runs
from ...engine.tiles import Tile
from ...engine.workspace import Workspace
from ...io.cube import Cube
from ...notes import SilentNotes
from ..noise.characterising import characterise
from ..noise.levels import BYTES_PER_PIXEL
from ..noise.line_free import LineFree
from .survey import Survey

# Pixels, blocks, and blocks of blocks.
_SCALES = 3
# Fewer blocks than this are most of the map, and only repeat its mean.
_FEWEST_BLOCKS = 4
# Noise gives a line anywhere in the cube as rarely as it passes this many sigma.
_FALSE_ALARM_SIGMAS = 2.5
# The quick test lets noise through this many times more often than the search does, so as to miss less.
_LENIENCY = 300

# Where there are this many features of the opposite sign, a line must be this many times their median height.
_FEWEST_OPPOSITE_FEATURES = 3
_OVER_OPPOSITE_FEATURES = 1.5
# A feature is an artefact if the opposite sign is over half as high, at its peak and in this share of its channels.
_MIRRORED_SHARE = 0.6
# In sigma: what all pixels share can be found from this height on, when smoothed over this many channels. A line must
# then be this many times as high, and higher by what noise adds to a feature's peak.
_LEAST_SHARED = 0.3
_SHARED_SMOOTHING = 5
_OVER_SHARED = 1.5
_NOISE_PEAK = 4.5


def _in_blocks(samples: Samples) -> Samples:
    """Return the sums over square blocks of pixels."""
    channels, height, width = samples.shape
    blocks = np.empty((channels, math.ceil(height / BLOCK_SIDE), math.ceil(width / BLOCK_SIDE)), np.float32)
    for part, slab in samples.slabs(np.ones(channels, bool)):
        sum_pixel_blocks(slab, width, blocks[part])
    return Samples.in_memory(blocks)


def _tile_heights(cube_samples: Samples, line_free: LineFree, tile: Tile) -> Output:
    """Summarise a tile as (scale, 2, channel): the highest signal-to-noise ratio in a positive and a negative line."""
    samples = cube_samples.tile(tile)
    if not samples.source.streams:
        samples = samples.loaded()
    heights = np.zeros((_SCALES, 2, samples.shape[0]), np.int8)
    for scale in range(_SCALES):
        if scale > 0:
            samples = _in_blocks(samples)
        marks = line_free.measure(samples).marks
        heights[scale, 0] = marks.max(axis=0, initial=0)
        heights[scale, 1] = -marks.min(axis=0, initial=0)
    return Output(summary=(heights,))


def _cube_heights(cube: Cube, line_free: LineFree, workspace: Workspace) -> Array:
    """Return the highest of `_tile_heights` over the whole cube."""
    half_bytes_per_channel = 3 if cube.samples.source.streams else 27
    step = Pass(
        label=f"Looking for compact sources in {cube.name}",
        function=functools.partial(_tile_heights, cube.samples, line_free),
        shape=cube.sky.shape,
        pixel_bytes=BYTES_PER_PIXEL + cube.axis.size * half_bytes_per_channel // 2,
        inputs=[cube.samples],
        block_side=BLOCK_SIDE ** (_SCALES - 1),
    )
    heights = np.zeros((_SCALES, 2, cube.axis.size), np.int8)
    workspace.run(step, lambda _, tile_heights: np.maximum(heights, tile_heights, out=heights))
    return heights


def _is_mirrored(heights: Array, opposite: Array) -> bool:
    doubled = 2.0 * opposite
    return bool(np.mean(doubled > heights) > _MIRRORED_SHARE and doubled.max() > heights.max())


def _without_artefacts(heights: Array, opposite: Array, shared: Array) -> Array:
    """Return the heights (channel,) of one sign's features, with 0 for those that are no lines.

    Ripples, sidelobes and noisy channels come with both signs, or in all pixels. `opposite` has the heights of the
    other sign, and `shared` that of what all pixels share.
    """
    opposite_peaks = [opposite[start:stop].max() for start, stop in runs(opposite > 0)]
    artefact_height = 0.0
    if len(opposite_peaks) >= _FEWEST_OPPOSITE_FEATURES:
        artefact_height = _OVER_OPPOSITE_FEATURES * np.median(opposite_peaks)
    lines = heights.astype(float)
    for start, stop in runs(heights > 0):
        feature = slice(start, stop)
        peak = heights[feature].max()
        shared_peak = shared[feature].max()
        is_in_all_pixels = shared_peak > _LEAST_SHARED and peak < _OVER_SHARED * shared_peak + _NOISE_PEAK
        if peak <= artefact_height or is_in_all_pixels or _is_mirrored(heights[feature], opposite[feature]):
            lines[feature] = 0
    return lines


def _line_heights(heights: Array, shared: Array | float, pixels: int, sign: int) -> Array:
    """Return the height (channel,) of the lines of one sign, at whichever scale shows them best."""
    boxcar = np.ones(_SHARED_SMOOTHING) / _SHARED_SMOOTHING
    shared_per_pixel = sign * np.convolve(np.broadcast_to(shared, heights.shape[2]), boxcar, "same")
    by_scale = []
    for scale, (positive, negative) in enumerate(heights):
        wanted, opposite = (positive, negative) if sign > 0 else (negative, positive)
        block_side = BLOCK_SIDE**scale
        if pixels >= _FEWEST_BLOCKS * block_side**2:
            by_scale.append(_without_artefacts(wanted, opposite, shared_per_pixel * block_side))
        elif scale == 0:
            by_scale.append(_without_artefacts(wanted, opposite, np.zeros_like(shared_per_pixel)))
    return np.max(by_scale, axis=0)


def _search_outside(cube: Cube, known: Array, settings: LineSettings) -> LineFree | None:
    """Return the search for lines outside the known channels, or None if too few are left."""
    unknown = ~known
    if unknown.sum() < FEWEST_CHANNELS:
        return None
    has_room_for_baseline = unknown.sum() >= 2 * (settings.baseline or 0) + 4
    order = settings.baseline if has_room_for_baseline else None
    settings = settings.model_copy(update={"pixel_windows": False, "baseline": order})
    noise = characterise(cube, settings, known if known.any() else unknown, unknown, None, 1.0, SilentNotes())
    if noise.line_free is None:
        return None
    sigmas = threshold_of_best(_FALSE_ALARM_SIGMAS, _SCALES * cube.samples.pixels * int(unknown.sum()))
    freedom = max(noise.model.freedom, cube.axis.size / 3)
    return dataclasses.replace(
        noise.line_free,
        pixels=cube.samples.pixels // _LENIENCY + 1,
        margin=0.0,
        levels_every_suspect=True,
        line_sigmas=max(float(student_threshold(sigmas, freedom)), noise.line_free.line_sigmas),
    )


def with_compact_signal(
    survey: Survey, cube: Cube, known: Array, settings: LineSettings, sign: float, workspace: Workspace
) -> Survey:
    """Return the survey with the lines that any pixel or block has outside the `known` channels (channel,).

    `sign` is the one that the method needs, or 0.
    """
    search = _search_outside(cube, known, settings)
    if search is None:
        return survey._replace(compact=np.zeros(known.size))
    heights = _cube_heights(cube, search, workspace)
    by_sign = {side: _line_heights(heights, survey.shared, cube.samples.pixels, side) for side in (1, -1)}
    # A line that many pixels share was not searched; it is as high as what lies beside it.
    skipped = np.flatnonzero(~known & ~search.candidates)
    searched = np.flatnonzero(search.candidates)
    for lines in by_sign.values():
        lines[skipped] = np.floor(np.interp(skipped, searched, lines[searched]))
    compact_sign = max(by_sign, key=lambda side: (by_sign[side].any(), side == sign, by_sign[side].sum()))
    compact = by_sign[compact_sign]
    if survey.lines.any() and (known.any() or compact_sign == survey.sign or not compact.any()):
        compact = by_sign[int(survey.sign)]
        return survey._replace(lines=survey.lines | (compact > 0), compact=compact)
    return survey._replace(
        signal=compact, lines=compact > 0, sign=float(compact_sign), compact=compact, signal_is_compact=True
    )
