"""A second pass, for the lines that the mean spectrum dilutes: those of single pixels, and of blocks of them.

Each spectrum is searched less the mean one, so that a ripple which all pixels share is not found. Both signs are
searched alike, and what one sign shows of sidelobes, ripples and noisy channels raises the threshold of the other.
"""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.line_free import COEFFICIENTS, FEWEST_CHANNELS, RMS
from ....kernels.measure.noise import difference_rms
from ....kernels.measure.survey import BLOCK_SIDE, clip_spikes, sum_pixel_blocks
from ....kernels.numerics.statistics import student_threshold, threshold_of_best
from ...config.schema import LineSettings
from ...engine.passes import Output, Pass
from ...engine.pixel_table import PixelTable
from ...engine.samples import Samples, runs
from ...engine.tiles import Tile
from ...engine.workspace import Workspace
from ...io.cube import Cube
from ...notes import SilentNotes
from ..noise.characterising import Characterised, characterise
from ..noise.levels import BYTES_PER_PIXEL
from ..noise.line_free import BOXES_PER_CHANNEL, LineFree, PixelLevels

# The sides, in pixels, of the squares that are searched. The noise is pooled within the largest: a cell.
_SIDES = (1, BLOCK_SIDE, BLOCK_SIDE**2)
_CELL_SIDE = _SIDES[-1]
_SIGNS = (1, -1)
# Each of fewer squares than this is too much of the map to be compared with its mean.
_FEWEST_SQUARES = 8
# The screening lets noise through this many times more often than the search does, so as to miss less.
_LENIENCY = 300
# A line is this many times as high as the artefacts of the other sign. The highest of ten artefacts exceeds the usual
# highest by this factor with a probability of about 0.1%.
_CONTRAST = 2.0
# A pixel with this many times the noise of its cell is a bad one.
_BAD_PIXEL_NOISE = 3.0


class MeanSpectrum(NamedTuple):
    """The top of the pyramid."""

    scores: Array  # (channel,) the trimmed mean of T / sigma; 0 where blank
    counts: Array  # (channel,) the samples in that mean
    weights: PixelTable  # each pixel's 1 / sigma, in 1/K
    pixels: int  # the number that have data


def _squares(image: Array, side: int) -> Array:
    """Return an image (y, x) as squares (y, x, pixel) of this side, with 0 where it is blank and beyond its edges."""
    height, width = image.shape
    whole = np.pad(np.nan_to_num(image), ((0, -height % side), (0, -width % side)))
    squares = whole.reshape(-1, side, whole.shape[1] // side, side).swapaxes(1, 2)
    return squares.reshape(*squares.shape[:2], -1)


def _median_of_positive(squares: Array) -> Array:
    """Return the median (y, x) of the positive values in each of some squares, or 0 if there are none."""
    middle = squares.shape[2] - 1 - np.count_nonzero(squares, axis=2) // 2
    return np.take_along_axis(np.sort(squares), middle[..., None], axis=2)[..., 0]


def _in_blocks(samples: Samples, weights: Array, shared: Array) -> tuple[Samples, Array]:
    """Return the trimmed, weighted sums over blocks, in K, less a spectrum (channel,) that all pixels share.

    `weights` (pixel,) are 1 / sigma; the median weight of each block is returned too.
    """
    channels, height, width = samples.shape
    block_weights = _median_of_positive(_squares(weights.reshape(height, width), BLOCK_SIDE))
    block_weights[block_weights == 0] = np.nan
    blocks = np.empty((channels, *block_weights.shape), np.float32)
    for part, slab in samples.slabs(np.ones(channels, bool)):
        sum_pixel_blocks(slab, width, weights, shared[part], blocks[part])
    blocks /= block_weights
    return Samples.in_memory(blocks), block_weights.ravel()


def _noise_over_typical(levels: PixelLevels, shape: tuple[int, ...], side: int) -> Array:
    """Return the noise of each searched spectrum over the median noise in its cell, which has `side` to a side."""
    rms = levels.table[RMS].reshape(shape)
    y, x = np.unravel_index(levels.pixels, shape)
    typical = _median_of_positive(_squares(rms, side))[y // side, x // side]
    return np.divide(rms[y, x], typical, out=np.ones_like(typical), where=typical > 0)


def _is_sound(marks: Array, relative_noise: Array) -> Array:
    """Return which single pixels can be believed on their own: those with ordinary noise, and lines of one sign."""
    positive = marks.max(axis=1).astype(float)
    negative = -marks.min(axis=1).astype(float)
    has_one_sign = np.maximum(positive, negative) > _CONTRAST * np.minimum(positive, negative)
    return has_one_sign & (relative_noise < _BAD_PIXEL_NOISE)


def _heights(levels: PixelLevels, selected: Array) -> Array:
    """Return the heights (2, sign, channel) in sigma of the selected spectra's features: above the baseline, and zero.

    Only the second are evidence of artefacts. A dip in a continuum may be absorption, or the flank of a broad line.
    """
    pixels = levels.pixels[selected]
    rms = levels.table[RMS, pixels]
    continuum = levels.table[COEFFICIENTS, pixels] if len(levels.table) > COEFFICIENTS else np.zeros_like(rms)
    continuum = np.divide(np.nan_to_num(continuum), rms, out=np.zeros_like(rms), where=rms > 0)
    heights = np.zeros((2, len(_SIGNS), levels.marks.shape[1]), np.int8)
    for index, sign in enumerate(_SIGNS):
        marks = sign * levels.marks[selected]
        to_zero = np.clip(-sign * continuum, 0, np.iinfo(np.int8).max).astype(np.int16)
        heights[0, index] = marks.max(axis=0, initial=0)
        heights[1, index] = (marks - to_zero[:, None]).max(axis=0, initial=0)
    return heights


@dataclass(frozen=True, eq=False)
class _PyramidSearch:
    """The function of the pass. Its summary is the `_heights` of the squares of each side."""

    samples: Samples
    weights: PixelTable
    shared: Array  # (channel,) float32 K: what all pixels have
    searches: list[LineFree]  # for the first few of _SIDES

    def _clean_pixels(self, spectra: Array) -> None:
        """Take from some pixels' spectra what all pixels share, and what only one sample shows."""
        search = self.searches[0]
        spectra -= self.shared
        clip_spikes(spectra, (search.false_alarm * search.smoothness * difference_rms(spectra)).astype(np.float32))

    def _search(self, samples: Samples, search: LineFree, side: int) -> Array:
        """Return the `_heights` of the squares of this side that have a significant line."""
        levels = search.measure(samples)
        if not (search.noisy and levels.pixels.size):
            return _heights(levels, np.ones(levels.pixels.size, bool))
        relative_noise = _noise_over_typical(levels, samples.shape[1:], _CELL_SIDE // side)
        # A short spectrum's own noise may be far too low by chance, which the spectra around it show.
        is_believed = levels.significance * np.minimum(relative_noise, 1) >= search.line_sigmas
        if side == 1:
            is_believed &= _is_sound(levels.marks[:, search.candidates], relative_noise)
        return _heights(levels, is_believed)

    def __call__(self, tile: Tile) -> Output:
        samples = self.samples.tile(tile)
        if not samples.source.streams:
            samples = samples.loaded()
        weights = self.weights.read(tile)[0]
        heights = []
        for scale, search in enumerate(self.searches):
            if scale == 0:
                search = dataclasses.replace(search, cleaning=self._clean_pixels)
            else:
                samples, weights = _in_blocks(samples, weights, self.shared * np.float32(scale == 1))
            heights.append(self._search(samples, search, _SIDES[scale]))
        return Output(summary=(np.array(heights),))


def _cube_heights(cube: Cube, search: _PyramidSearch, workspace: Workspace) -> Array:
    """Return the highest of the tiles' summaries."""
    half_bytes_per_channel = 3 if cube.samples.source.streams else 27
    step = Pass(
        label=f"Looking for compact sources in {cube.name}",
        function=search,
        shape=cube.sky.shape,
        pixel_bytes=BYTES_PER_PIXEL + cube.axis.size * half_bytes_per_channel // 2,
        inputs=[cube.samples],
        block_side=_CELL_SIDE,
    )
    heights = np.zeros((len(search.searches), 2, len(_SIGNS), cube.axis.size), np.int8)
    workspace.run(step, lambda _, tile_heights: np.maximum(heights, tile_heights, out=heights))
    return heights


def _above_artefacts(heights: Array, opposite: Array, searched: Array, level: float) -> Array:
    """Return the heights (channel,) of one sign's features, with 0 for those that the negated cube has as well.

    `opposite` has the heights of the other sign, and `level` is the search's threshold in sigma. Artefacts far above
    that level show in many spectra, and so with both signs in the same channels. Those near it show here and there.
    """
    opposite_peaks = [opposite[start:stop].max() for start, stop in runs(searched & (opposite > 0))]
    # The zeros keep a real line of the other sign from setting the median by itself.
    scattered = min(float(np.median([0, 0, *opposite_peaks])), level)
    is_line = np.zeros_like(searched)
    for start, stop in runs(searched & (heights > 0)):
        mirror = opposite[start:stop]
        in_same_channels = float(mirror.max()) if np.median(mirror) > 0 else 0.0
        is_line[start:stop] = heights[start:stop].max() > _CONTRAST * max(scattered, in_same_channels)
    # A line that reaches channels which were not searched runs on through them.
    for start, stop in runs(~searched):
        is_line[start:stop] = is_line[max(start - 1, 0) : stop + 1].any()
    # The noise of many spectra has drawn out the ends of their lines, at the least height that a mark can have.
    lines = heights * is_line
    for start, stop in runs(lines > 0):
        is_high = lines[start:stop] > 1
        lines[start:stop] *= np.logical_or.accumulate(is_high) & np.logical_or.accumulate(is_high[::-1])[::-1]
    return lines


def _noise_outside(cube: Cube, known: Array, settings: LineSettings) -> Characterised:
    """Return what a sample shows of the noise outside the known channels."""
    unknown = ~known
    has_room_for_baseline = unknown.sum() >= 2 * (settings.baseline or 0) + 4
    order = settings.baseline if has_room_for_baseline else None
    settings = settings.model_copy(update={"pixel_windows": False, "baseline": order})
    return characterise(cube, settings, known if known.any() else unknown, unknown, None, 1.0, SilentNotes())


def _searches(noise: Characterised, pixels: int, false_alarm: float) -> list[LineFree]:
    """Return the search for each of _SIDES that suits a map with this many observed pixels."""
    search = noise.line_free
    assert search
    # The blocks add few trials to those of the pixels.
    sigmas = threshold_of_best(false_alarm, BOXES_PER_CHANNEL * pixels * int(search.candidates.sum()))
    freedom = max(noise.model.freedom, search.candidates.size / 3)
    searches = []
    for side in _SIDES:
        if side == 1 or pixels >= _FEWEST_SQUARES * side**2:
            independent_in_cell = max(min(pixels, _CELL_SIDE**2) / max(side, noise.model.shared_pixels) ** 2, 1)
            at_this_side = dataclasses.replace(
                search,
                pixels=pixels // side**2 // _LENIENCY + 1,
                margins=False,
                levels_every_suspect=True,
                marks_all=True,
                false_alarm=false_alarm,
                line_sigmas=float(student_threshold(sigmas, freedom * independent_in_cell)),
            )
            searches.append(at_this_side)
    return searches


def _shared_spectrum(mean: MeanSpectrum, unknown: Array, noise: Characterised) -> Array:
    """Return the mean spectrum (channel,) in K about its median, in the channels without a known line."""
    weights = noise.sample.read(mean.weights.samples)[0]
    # Like every sum of the survey, this one leaves out its highest term.
    weights = np.sort(weights[weights > 0])[:-1]
    if mean.pixels < _FEWEST_SQUARES or not weights.size:
        return np.zeros(unknown.size, np.float32)
    return ((mean.scores - np.median(mean.scores[unknown])) * unknown / weights.mean()).astype(np.float32)


def compact_lines(
    cube: Cube, mean: MeanSpectrum, known: Array, settings: LineSettings, false_alarm: float, workspace: Workspace
) -> dict[float, Array]:
    """Return, for each sign, the height (channel,) in sigma of the lines of any pixel or block; 0 where none has one.

    The `known` channels (channel,) are not searched. Noise gives a line as rarely as it passes `false_alarm` sigma.
    """
    lines = {float(sign): np.zeros(known.size) for sign in _SIGNS}
    unknown = ~known & (mean.counts > 0)
    if mean.pixels == 1 or unknown.sum() < FEWEST_CHANNELS:
        return lines
    noise = _noise_outside(cube, known, settings)
    if noise.line_free is None:
        return lines
    searches = _searches(noise, mean.pixels, false_alarm)
    pyramid = _PyramidSearch(cube.samples, mean.weights, _shared_spectrum(mean, unknown, noise), searches)
    for search, (heights, artefacts) in zip(searches, _cube_heights(cube, pyramid, workspace), strict=True):
        assert search.line_sigmas
        for sign, own, opposite in zip(_SIGNS, heights, artefacts[::-1], strict=True):
            believed = _above_artefacts(own, opposite, search.candidates, search.line_sigmas)
            lines[sign] = np.maximum(lines[sign], believed)
    return lines
