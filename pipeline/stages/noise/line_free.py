"""Each pixel's noise and baseline, from the channels that are line-free in that pixel.

Sums over blocks serve for a pixel that shows nothing but noise. Only the others are searched for lines.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.continuum import HUMP_SHARE, PARTS, PLAIN_SIGMAS, SCORES, bend_weights, find_continuum, screen
from ....kernels.measure.line_free import COEFFICIENTS, FEWEST_CHANNELS, FREEDOM, HIDDEN, RMS, examine
from ....kernels.measure.robust_baseline import LineFreeBand
from ....kernels.measure.stretches import BoxSearch
from ....kernels.numerics.correlation import box_noise, variance_inflation
from ....kernels.numerics.statistics import LEAST_SEARCH_SIGMAS, student_threshold, threshold_of_best
from ...engine.samples import Samples
from ...engine.tiles import Tile, even_pieces
from ...io.cube import Cube
from ...io.derived_sources import polynomial_basis
from .blocks import part_of_channels, sum_blocks

# km/s of line-free channels, below which an offset may as well be a broad line.
SHORTEST_CONTINUUM = 8.0
_FEWEST_CHANNELS_IN_PART = 5
# A continuum is a straight line.
_CONTINUUM_TERMS = 2
# The band is at least this many of the widest boxes long; a wider feature cannot be told from a baseline.
BOXES_IN_BAND = 6
# The boxes of all widths are about this many independent trials for each channel.
BOXES_PER_CHANNEL = 2
# A line ends where the next channels are under this many sigma. Less would let it run along a tilted baseline.
_WING_SIGMAS = 0.8
# The share of a line's width that is left out on each side of it.
_MARGIN = 0.125
# Where a line ends in a tight search, in sigma, and the widest box of such a search in channels.
_TIGHT_WING_SIGMAS = 2.0
_WIDEST_TIGHT_BOX = 8
# Anywhere in the map, noise makes a pixel suspect as rarely as it passes this many sigma. This only sets the speed.
_FALSE_SUSPECT_SIGMAS = 2
# In sigma: however small the map, a sum is not significant below this, since its noise is known only roughly.
_LEAST_THRESHOLD = 4.5
# A pixel that is suspected in vain only costs time, and a short spectrum little of it. So the screening takes every rms
# to have at least these degrees of freedom.
_LEAST_SCREENING_FREEDOM = 200
# A continuum may have spoilt the search if lines cover this share of the band, or a part is this many sigma off zero.
_CROWDED_SHARE = 0.3
_OFFSET_SIGMAS = 2.8
# Spectra are examined this many samples at a time.
_BATCH_SAMPLES = 1 << 21

Pooling = Callable[[Array], Array]
"""Turns each pixel's scores (SCORES, pixel) into those of its surroundings, which can show a fainter continuum."""
Cleaning = Callable[[Array], None]
"""Changes some spectra (pixel, channel) in place."""


def channels_for_continuum(cube: Cube, candidates: Array) -> int:
    """Return how many line-free channels a pixel needs to show a continuum; 0 if there cannot be that many."""
    available = candidates.sum()
    fewest = max(math.ceil(SHORTEST_CONTINUUM / cube.widths.mean()), available // 4, 2 * FEWEST_CHANNELS)
    return int(fewest) if available >= max(fewest, _FEWEST_CHANNELS_IN_PART * PARTS) else 0


class PixelLevels(NamedTuple):
    """The noise, baseline and lines of each pixel of a tile."""

    table: Array  # (row, pixel), with the kernel's rows RMS, FREEDOM...; it ends before the baseline if none was fitted
    pixels: Array  # the indices of those that were searched for lines
    marks: Array  # (one of those, channel): the signal-to-noise ratio in their lines, else 0
    significance: Array  # (one of those,): that of the sum over the most significant line


class _Batch(NamedTuple):
    """Some pixels that are to be searched for lines."""

    pixels: Array  # their indices in the tile
    spectra: Array  # (pixel, channel) K
    known_lines: Array  # (pixel, channel): the channels to leave out in any case

    def subset(self, selected: Array) -> "_Batch":
        return _Batch(self.pixels[selected], self.spectra[selected], self.known_lines[selected])


class _Examined(NamedTuple):
    """What the search shows of a batch."""

    levels: Array  # (pixel, row), with the rows of `PixelLevels.table`
    scores: Array  # (pixel, SCORES): the evidence for a continuum
    marks: Array  # (pixel, channel), as in `PixelLevels`
    significance: Array  # (pixel,), as there


class _TileLevels:
    """The levels of a tile's pixels, while they are being found."""

    def __init__(self, pixels: int, channels: int, terms: int) -> None:
        self.noise = np.zeros((COEFFICIENTS, pixels), np.float32)
        # The coefficients, and then their covariance.
        self.baselines = np.zeros((terms * (terms + 1), pixels), np.float32)
        self.marks = np.zeros((pixels, channels), np.int8)
        self.significance = np.zeros(pixels, np.float32)
        self.was_searched = np.zeros(pixels, bool)

    def accept(self, batch: _Batch, examined: _Examined, selected: Array) -> None:
        """Take over the results of the selected pixels of a batch."""
        pixels = batch.pixels[selected]
        self.noise[:, pixels] = examined.levels[selected, :COEFFICIENTS].T
        if examined.levels.shape[1] > COEFFICIENTS:
            self.baselines[:, pixels] = examined.levels[selected, COEFFICIENTS:].T
        self.marks[pixels] = examined.marks[selected]
        self.significance[pixels] = examined.significance[selected]
        self.was_searched[pixels] = True

    def finished(self, with_baselines: bool) -> PixelLevels:
        table = np.concatenate([self.noise, self.baselines]) if with_baselines else self.noise
        searched = np.flatnonzero(self.was_searched)
        return PixelLevels(table, searched, self.marks[searched], self.significance[searched])


def _batches(samples: Samples, wanted: Array, windows: Array | None, cleaning: Cleaning | None) -> Iterator[_Batch]:
    """Yield the wanted pixels (pixel,) a few rows at a time, reading only the box about them."""
    if not wanted.any():
        return
    channels, height, width = samples.shape
    wanted = wanted.reshape(height, width)
    for top, bottom in even_pieces(height, _BATCH_SAMPLES // (channels * width)):
        y, x = np.nonzero(wanted[top:bottom])
        if not y.size:
            continue
        box = Tile(top + y.min(), top + y.max() + 1, x.min(), x.max() + 1)
        spectra = samples.tile(box).spectra()
        if y.size < box.size:
            spectra = spectra[wanted[box.rows, box.columns].ravel()]
        pixels = (top + y) * width + x
        if cleaning:
            cleaning(spectra)
        known_lines = np.zeros((y.size, channels), bool) if windows is None else windows[:, pixels].T.copy()
        yield _Batch(pixels, spectra, known_lines)


@dataclass(frozen=True, eq=False)
class LineFree:
    """How to find the line-free channels of any pixel of one cube."""

    candidates: Array  # (channel,) those that may be line-free
    profile: Array  # (channel,) the relative noise
    correlation: Array  # (lag,) of the noise between channels
    smoothness: float  # the noise over the rms of its third differences
    order: int | None  # of a baseline to remove from every pixel
    continuum_channels: int  # from `channels_for_continuum`; 0 leaves any continuum in
    pixels: int  # of the whole map, which sets the number of trials
    noisy: bool = True  # the data show noise, so that zeros are padding
    lag: int = 1  # of those differences, in channels
    false_alarm: float = LEAST_SEARCH_SIGMAS  # sigma
    line_sigmas: float | None = None  # a fixed signal-to-noise ratio for a line, in place of the false-discovery rate
    margins: bool = True  # a line takes channels on each side, for wings that are too faint to see
    levels_every_suspect: bool = False  # even if it shows no continuum, so that a faint one cannot pass for a line
    marks_all: bool = False  # a spectrum with a line gets its signal-to-noise ratio outside the candidates too
    cleaning: Cleaning | None = None  # of each spectrum that is searched

    @property
    def terms(self) -> int:
        """The number of coefficients of a baseline or continuum."""
        if self.order is not None:
            return self.order + 1
        return _CONTINUUM_TERMS if self.continuum_channels else 0

    @functools.cached_property
    def basis(self) -> Array:
        """The baseline's polynomials (channel, term)."""
        return polynomial_basis(self.candidates.size, max(self.terms - 1, 0))[:, : self.terms].copy()

    @functools.cached_property
    def _parts(self) -> Array:
        """The part of the band in which each candidate channel lies."""
        return part_of_channels(self.candidates)[self.candidates]

    def _line_levels(self) -> Array:
        """Return the signal-to-noise ratio (channel + 1,) of a line, once that many channels are known to have one.

        It keeps the false-discovery rate at the false-alarm level (Benjamini and Hochberg), and so falls in a forest.
        """
        channels = self.candidates.size
        if self.line_sigmas is not None:
            return np.full(channels + 1, self.line_sigmas)
        trials = BOXES_PER_CHANNEL * max(int(self.candidates.sum()), 1)
        log_discoveries = np.arange(trials.bit_length() + 1)
        levels = [threshold_of_best(self.false_alarm, trials >> halvings) for halvings in log_discoveries.tolist()]
        return np.interp(np.log2(np.arange(channels + 1) + 1), log_discoveries, levels)

    def _box_search(self) -> BoxSearch:
        channels = self.candidates.size
        return BoxSearch(
            noise=box_noise(self.correlation, channels),
            levels=self._line_levels(),
            # Where no baseline is fitted, a line may fill the band.
            widest=max(channels // BOXES_IN_BAND, 1) if self.terms else channels,
            both_signs=True,
            wing_level=_WING_SIGMAS,
            kept=1.0 if self.margins else 0.0,
            margin=_MARGIN if self.margins else 0.0,
            padding=1,
        )

    @functools.cached_property
    def _band(self) -> LineFreeBand:
        search = self._box_search()
        widest_tight_box = min(search.widest, _WIDEST_TIGHT_BOX)
        free_basis = self.basis[self.candidates]
        channels_and_end = np.append(np.flatnonzero(self.candidates), self.candidates.size)
        return LineFreeBand(
            candidates=self.candidates.astype(np.float32),
            weight=(1 / self.profile).astype(np.float32),
            parts=channels_and_end[np.searchsorted(self._parts, np.arange(PARTS + 1))],
            bowl=np.linspace(-1, 1, self.candidates.size, dtype=np.float32) ** 2,
            basis=np.ascontiguousarray(self.basis.T),
            inverse=np.ascontiguousarray(np.linalg.pinv(free_basis.T @ free_basis)),
            search=search,
            tight_search=search.changed(widest=widest_tight_box, wing_level=_TIGHT_WING_SIGMAS, kept=0.0, margin=0.0),
            sum_inflation=float(variance_inflation(self.correlation, 1)),
            square_inflation=float(variance_inflation(self.correlation, 2)),
            smoothness=self.smoothness,
            lag=self.lag,
            fewest_for_parts=self.continuum_channels,
            marks_all=self.marks_all,
        )

    def _threshold(self, trials_per_pixel: int, false_alarm_sigmas: float, freedom: float) -> float:
        """Return Student's t that noise passes anywhere in the map as rarely as one trial passes that many sigma."""
        sigmas = threshold_of_best(false_alarm_sigmas, trials_per_pixel * self.pixels)
        return float(student_threshold(max(sigmas, _LEAST_THRESHOLD), freedom))

    def _examine(self, batch: _Batch, *, with_baseline: bool) -> _Examined:
        """Search a batch for lines, and measure the noise, and perhaps a baseline, in the other channels."""
        band = self._band if with_baseline else self._band.changed(basis=self._band.basis[:0].copy())
        terms = len(band.basis)
        count = len(batch.spectra)
        levels = np.zeros((count, COEFFICIENTS + terms * (terms + 1)), np.float32)
        scores = np.zeros((count, SCORES), np.float32)
        marks = batch.known_lines.astype(np.int8)
        significance = examine(band, batch.spectra, marks, levels, scores)
        return _Examined(levels, scores, marks, significance)

    def _examine_levelled(self, batch: _Batch) -> _Examined:
        """Examine a batch with its baselines.

        Known lines have generous margins. Where those hide a plain continuum, the pixel's own lines take their place.
        But if they fill the band, the neighbours have shown that the level is a line.
        """
        examined = self._examine(batch, with_baseline=True)
        is_hidden = ~examined.scores[:, :PARTS].any(axis=1) & batch.known_lines.any(axis=1)
        is_hidden &= np.count_nonzero(self.candidates & ~batch.known_lines, axis=1) >= FEWEST_CHANNELS
        if self.continuum_channels and is_hidden.any():
            again = batch.subset(is_hidden)
            own = self._examine(again._replace(known_lines=np.zeros_like(again.known_lines)), with_baseline=True)
            is_plain = np.linalg.norm(own.scores[:, :PARTS], axis=1) > PLAIN_SIGMAS
            is_plain &= np.isfinite(own.levels[:, COEFFICIENTS])
            for result, replacement in zip(examined, own, strict=True):
                result[np.flatnonzero(is_hidden)[is_plain]] = replacement[is_plain]
        return examined

    def _screen(self, samples: Samples, levels: _TileLevels) -> tuple[Array, Array]:
        """Fill in the noise from sums over blocks. Return the scores, and which pixels show more than noise."""
        band = self._band
        count = int(self.candidates.sum())
        sums = sum_blocks(samples, self.candidates, 1 / self.profile, band.square_inflation, self.noisy)
        levels.noise[RMS] = sums.rms
        levels.noise[FREEDOM] = count / band.square_inflation
        freedom = max(count / band.square_inflation, _LEAST_SCREENING_FREEDOM)
        # The noise of a sum of four channels is at least that of white noise.
        noise_of_four = max(band.search.noise[4], 2.0)
        limits = (
            self._threshold(2 * PARTS, _FALSE_SUSPECT_SIGMAS, freedom),
            self._threshold(count // 2, _FALSE_SUSPECT_SIGMAS, freedom) * noise_of_four,
        )
        bending = bend_weights(self._parts, np.flatnonzero(self.candidates))
        scores = np.empty((SCORES, samples.pixels), np.float32)
        suspect = np.empty(samples.pixels, bool)
        screen(sums.counts, sums.total, sums.highest, sums.rms, band.sum_inflation, limits, bending, scores, suspect)
        return scores, suspect

    def _search_suspects(self, batch: _Batch, levels: _TileLevels, scores: Array) -> None:
        """Measure a batch's noise without its lines, and update its columns of the scores (SCORES, pixel)."""
        examined = self._examine(batch, with_baseline=False)
        has_lines = examined.marks.any(axis=1) | batch.known_lines.any(axis=1)
        levels.accept(batch, examined, np.asarray(has_lines))
        scores[:, batch.pixels] = examined.scores.T
        if not self.terms or self.levels_every_suspect:
            return
        # A continuum would have passed for lines in much of the band, or left what is free off zero.
        searched = np.count_nonzero(self.candidates & ~batch.known_lines, axis=1)
        is_crowded = np.count_nonzero(examined.marks, axis=1) > _CROWDED_SHARE * searched
        is_offset = np.abs(examined.scores[:, :PARTS]).max(axis=1) > _OFFSET_SIGMAS
        if (is_crowded | is_offset).any():
            again = batch.subset(is_crowded | is_offset)
            scores[:, again.pixels] = self._examine_levelled(again).scores.T

    def _judge(self, scores: Array) -> tuple[Array, Array]:
        """Return which pixels' scores show a level or slope that is significant, and which show a bend."""
        is_significant = np.zeros(scores.shape[1], bool)
        is_bent = np.zeros(scores.shape[1], bool)
        freedom = self.candidates.sum() / self._band.square_inflation
        # Four scores add in squares, which raises the threshold by about one.
        threshold = self._threshold(2, self.false_alarm, freedom) + 1
        find_continuum(np.ascontiguousarray(scores), threshold, is_significant, is_bent)
        return is_significant, is_bent

    def _shows_continuum(self, scores: Array, pooled: Pooling | None, levels: _TileLevels) -> Array:
        """Return which pixels show a level or slope that is significant and straight, alone or with neighbours."""
        is_significant, is_bent = self._judge(scores)
        if not pooled:
            return is_significant & ~is_bent
        is_around, is_bent_around = self._judge(pooled(scores))
        if (is_significant | is_around).any():
            # Pooling caps each pixel's highest score. On this scale the cap spares the bend of a bright, broad line,
            # so that the line is recognised in its faint outskirts too.
            scale = np.array([*[HUMP_SHARE] * PARTS, 1], np.float32)[:, None]
            is_bent_around |= self._judge(pooled(scores * scale) / scale)[1]
        levels.noise[HIDDEN] = is_bent & is_around & ~is_bent_around
        return (is_significant | is_around) & ~(is_bent | is_bent_around)

    def _measure_noise(
        self, samples: Samples, pooled: Pooling | None, windows: Array | None, levels: _TileLevels
    ) -> Array:
        """Fill in each pixel's noise about zero, and return which pixels (pixel,) need a continuum fitted."""
        scores, suspect = self._screen(samples, levels)
        if windows is not None:
            suspect |= windows.any(axis=0)
        for batch in _batches(samples, suspect, windows, self.cleaning):
            self._search_suspects(batch, levels, scores)
        if not self.terms:
            return np.zeros_like(suspect)
        return suspect if self.levels_every_suspect else self._shows_continuum(scores, pooled, levels)

    def _fit_baselines(self, batch: _Batch, levels: _TileLevels) -> None:
        """Fit a batch's baselines, and measure its noise about them. A continuum that cannot be fitted is left in."""
        examined = self._examine_levelled(batch)
        if self.order is not None:
            levels.accept(batch, examined, np.ones(batch.pixels.size, bool))
            levels.noise[HIDDEN, batch.pixels] = 0
            return
        coefficients = examined.levels[:, COEFFICIENTS : COEFFICIENTS + self.terms]
        levels.accept(batch, examined, np.abs(coefficients).sum(axis=1) > 0)
        levels.noise[HIDDEN, batch.pixels] = np.isnan(coefficients[:, 0])

    def measure(self, samples: Samples, pooled: Pooling | None = None, windows: Array | None = None) -> PixelLevels:
        """Return each pixel's noise, baseline and lines. `windows` (channel, pixel) are known to contain the line."""
        levels = _TileLevels(samples.pixels, self.candidates.size, self.terms)
        if self.order is None:
            needs_baseline = self._measure_noise(samples, pooled, windows, levels)
        else:
            needs_baseline = np.ones(samples.pixels, bool)
        for batch in _batches(samples, needs_baseline, windows, self.cleaning):
            self._fit_baselines(batch, levels)
        return levels.finished(with_baselines=bool(needs_baseline.any()))
