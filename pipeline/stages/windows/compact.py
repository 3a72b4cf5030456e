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
from ...io.auxiliary import Grid
from ...io.cube import Cube
from ...notes import SilentNotes
from ..noise.characterising import characterise
from ..noise.line_free import LineFree
from .survey import Survey

# Pixels, blocks, and blocks of blocks.
_SCALES = 3
# The quick test lets noise through this many times more often than the search does, so as to miss less.
_LENIENCY = 300
# In sigma: what all pixels share can be found from this height on, and noise adds this much to a feature's highest.
_SHARED, _NOISE_PEAK = 0.3, 4.5


def _in_blocks(samples: Samples) -> Samples:
    channels, height, width = samples.shape
    blocks = np.empty((channels, math.ceil(height / BLOCK_SIDE), math.ceil(width / BLOCK_SIDE)), np.float32)
    for part, slab in samples.slabs(np.ones(channels, bool)):
        sum_pixel_blocks(slab, width, blocks[part])
    return Samples.in_memory(blocks)


def _tile_heights(whole: Samples, line_free: LineFree, tile: Tile) -> Output:
    """Summarise a tile as (scale, 2, channel): the highest signal-to-noise ratio in a positive and a negative line."""
    samples = whole.tile(tile) if whole.source.streams else whole.tile(tile).loaded()
    heights = np.zeros((_SCALES, 2, samples.shape[0]), np.int8)
    for scale, own in enumerate(heights):
        samples = _in_blocks(samples) if scale else samples
        marks = line_free.measure(samples).marks
        own[:] = marks.max(axis=0, initial=0), -marks.min(axis=0, initial=0)
    return Output(summary=(heights,))


def _real_lines(wanted: Array, opposite: Array, common: Array) -> Array:
    """The heights without artefacts. Ripples, sidelobes and noisy channels come with both signs, or in all pixels.

    common: how high what all pixels share is, at this scale.
    """
    rivals = [opposite[start:stop].max() for start, stop in runs(opposite > 0)]
    level, kept = 1.5 * np.median(rivals) if len(rivals) > 2 else 0, wanted.astype(float)
    for start, stop in runs(wanted > 0):
        height, shared = wanted[start:stop].max(), common[start:stop].max()
        mirrored = (
            np.mean(2.0 * opposite[start:stop] > wanted[start:stop]) > 0.6 and 2.0 * opposite[start:stop].max() > height
        )
        if height <= level or mirrored or (shared > _SHARED and height < 1.5 * shared + _NOISE_PEAK):
            kept[start:stop] = 0
    return kept


def _lines_by_sign(heights: Array, common: Array | float, pixels: int) -> dict[int, Array]:
    smooth = np.convolve(np.broadcast_to(common, heights.shape[2]), np.ones(5) / 5, "same")
    sides: dict[int, list[Array]] = {1: [], -1: []}
    for scale, pair in enumerate(heights):
        # Blocks that are most of the map only repeat its mean.
        several = pixels >= 4 * BLOCK_SIDE ** (2 * scale)
        for side, lines in sides.items() if several or not scale else ():
            lines.append(_real_lines(pair[::side][0], pair[::side][1], side * smooth * BLOCK_SIDE**scale * several))
    return {side: np.max(lines, axis=0) for side, lines in sides.items()}


def with_compact_signal(
    survey: Survey, cube: Cube, known: Array, settings: LineSettings, sign: float, workspace: Workspace
) -> Survey:
    """The survey with the lines that any pixel or block has outside the `known` channels.

    `sign` is the one that the method needs, or 0.
    """
    nothing = survey._replace(compact=np.zeros(known.size))
    if (~known).sum() < FEWEST_CHANNELS:
        return nothing
    grid = Grid(cube.sky, cube.sky.shape, cube.beam, workspace, SilentNotes())
    order = settings.baseline if (~known).sum() >= 2 * (settings.baseline or 0) + 4 else None
    plain = settings.model_copy(update={"pixel_windows": False, "baseline": order})
    model, line_free, *_ = characterise(cube, plain, known if known.any() else ~known, ~known, None, 1.0, grid)
    if line_free is None:
        return nothing
    level = threshold_of_best(2.5, 3 * cube.samples.pixels * int((~known).sum()))
    line_free = dataclasses.replace(
        line_free,
        pixels=cube.samples.pixels // _LENIENCY + 1,
        margin=0.0,
        levels_every_suspect=True,
        line_sigmas=max(float(student_threshold(level, max(model.freedom, cube.axis.size / 3))), line_free.line_sigmas),
    )
    step = Pass(
        label=f"Looking for compact sources in {cube.name}",
        function=functools.partial(_tile_heights, cube.samples, line_free),
        shape=cube.sky.shape,
        pixel_bytes=260 + cube.axis.size * (3 if cube.samples.source.streams else 27) // 2,
        inputs=[cube.samples],
        block_side=BLOCK_SIDE ** (_SCALES - 1),
    )
    heights = np.zeros((_SCALES, 2, cube.axis.size), np.int8)
    workspace.run(step, lambda _, tile_heights: np.maximum(heights, tile_heights, out=heights))
    sides = _lines_by_sign(heights, survey.common, cube.samples.pixels)
    # A line that many pixels share was not searched; it is as high as what lies beside it.
    skipped, searched = np.flatnonzero(~known & ~line_free.candidates), np.flatnonzero(line_free.candidates)
    for lines in sides.values():
        lines[skipped] = np.floor(np.interp(skipped, searched, lines[searched]))
    side = max(sides, key=lambda side: (sides[side].any(), side == sign, sides[side].sum()))
    if survey.found.any() and (known.any() or side == survey.sign or not sides[side].any()):
        return survey._replace(found=survey.found | (sides[int(survey.sign)] > 0), compact=sides[int(survey.sign)])
    return survey._replace(signal=sides[side], found=sides[side] > 0, compact=sides[side], sign=float(side))
