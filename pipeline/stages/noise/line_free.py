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
from ....kernels.measure import line_free
from ....kernels.measure.line_free import COEFFICIENTS, FEWEST_CHANNELS, FREEDOM, HIDDEN, PARTS, RMS, SCORES
from ....kernels.numerics.correlation import box_noise, variance_inflation
from ....kernels.numerics.statistics import student_threshold, threshold_of_best
from ...engine.samples import Samples
from ...engine.tiles import Tile, even_pieces
from ...io.cube import Cube
from ...io.derived_sources import polynomial_basis
from .blocks import part_of_channels, sum_blocks

# km/s of line-free channels, below which an offset may as well be a broad line.
SHORTEST_CONTINUUM = 8.0
_LINE_SIGMAS, _FOREST_SIGMAS = 4.5, 3.3
# Spectra are examined this many samples at a time.
_BATCH = 1 << 21


def channels_for_continuum(cube: Cube, candidates: Array) -> int:
    """How many line-free channels a pixel needs to show a continuum; 0 if there cannot be that many."""
    fewest = max(math.ceil(SHORTEST_CONTINUUM / cube.widths.mean()), candidates.sum() // 4, 2 * FEWEST_CHANNELS)
    return int(fewest) if candidates.sum() >= max(fewest, 5 * PARTS) else 0


class PixelLevels(NamedTuple):
    table: Array  # (row, pixel), with the rows of the kernel; it ends before the baseline if no pixel has one
    pixels: Array  # those that were searched for lines
    marks: Array  # (one of those, channel): the signal-to-noise ratio in their lines, else 0


class _Examined(NamedTuple):
    levels: Array  # (pixel, row)
    scores: Array  # (pixel, SCORES)
    marks: Array  # (pixel, channel)


@dataclass(frozen=True, eq=False)
class LineFree:
    """How to find the line-free channels of any pixel of one cube."""

    candidates: Array  # (channel,)
    profile: Array  # (channel,) relative noise
    correlation: Array
    smoothness: float  # the noise over the rms of third differences
    order: int | None  # of a baseline to remove everywhere
    continuum_channels: int  # from `channels_for_continuum`; 0 leaves any continuum in
    pixels: int  # of the whole map, in which noise should seldom pass for more
    noisy: bool = True
    lag: int = 1  # of those differences
    line_sigmas: float = _LINE_SIGMAS
    margin: float = 0.125
    levels_every_suspect: bool = False  # even if it shows no continuum, so that a faint one cannot pass for a line

    @property
    def terms(self) -> int:
        return 2 * bool(self.continuum_channels) if self.order is None else self.order + 1

    @functools.cached_property
    def basis(self) -> Array:
        """(channel, term)."""
        return polynomial_basis(self.candidates.size, max(self.terms - 1, 0))[:, : self.terms].copy()

    @functools.cached_property
    def _band(self) -> line_free.LineFreeBand:
        free, parts = self.basis[self.candidates], part_of_channels(self.candidates)[self.candidates]
        channels = np.append(np.flatnonzero(self.candidates), self.candidates.size)
        return line_free.LineFreeBand(
            candidates=self.candidates.astype(np.float32),
            weight=(1 / self.profile).astype(np.float32),
            parts=channels[np.searchsorted(parts, np.arange(PARTS + 1))],
            bowl=np.linspace(-1, 1, self.candidates.size, dtype=np.float32) ** 2,
            basis=np.ascontiguousarray(self.basis.T),
            inverse=np.ascontiguousarray(np.linalg.pinv(free.T @ free)),
            box_noise=box_noise(self.correlation, self.candidates.size),
            sum_inflation=float(variance_inflation(self.correlation, 1)),
            square_inflation=float(variance_inflation(self.correlation, 2)),
            smoothness=self.smoothness,
            lag=self.lag,
            level=self.line_sigmas,
            forest_level=self.line_sigmas * _FOREST_SIGMAS / _LINE_SIGMAS,
            margin=self.margin,
            fewest_for_parts=self.continuum_channels,
        )

    def _level(self, tries: int, rarity: float, freedom: float) -> float:
        """What noise passes anywhere in the map as rarely as `rarity` sigma, with this many tries in each pixel."""
        return float(student_threshold(max(threshold_of_best(rarity, tries * self.pixels), _LINE_SIGMAS), freedom))

    def _examine(self, spectra: Array, left_out: Array, with_baseline: bool) -> _Examined:
        band = self._band if with_baseline else self._band.changed(basis=self._band.basis[:0].copy())
        terms, count = len(band.basis), len(spectra)
        levels = np.zeros((count, COEFFICIENTS + terms * (terms + 1)), np.float32)
        found = _Examined(levels, np.zeros((count, SCORES), np.float32), left_out.astype(np.int8))
        line_free.examine(band, spectra, found.marks, found.levels, found.scores)
        return found

    def _batches(self, samples: Samples, wanted: Array, windows: Array | None) -> Iterator[tuple[Array, Array, Array]]:
        """The wanted pixels a few rows at a time: their numbers, spectra and channels to leave out."""
        if not wanted.any():
            return
        channels, height, width = samples.shape
        numbers, wanted = np.arange(wanted.size).reshape(height, width), wanted.reshape(height, width)
        for top, bottom in even_pieces(height, _BATCH // (channels * width)):
            y, x = np.nonzero(wanted[top:bottom])
            if y.size:
                box = Tile(top + y.min(), top + y.max() + 1, x.min(), x.max() + 1)
                spectra, picked = samples.tile(box).spectra(), wanted[box.rows, box.columns].ravel()
                pixels = numbers[top + y, x]
                left_out = np.zeros((y.size, channels), bool) if windows is None else windows[:, pixels].T.copy()
                yield pixels, spectra if picked.all() else spectra[picked], left_out

    def _screen(self, samples: Samples) -> tuple[Array, Array, Array]:
        """(table, scores, the pixels that show more than noise)."""
        band, count = self._band, int(self.candidates.sum())
        sums = sum_blocks(samples, self.candidates, 1 / self.profile, band.square_inflation, self.noisy)
        scores, suspect = np.empty((SCORES, samples.pixels), np.float32), np.empty(samples.pixels, bool)
        # A pixel that is suspected in vain only costs time, and a short spectrum little of it.
        freedom = max(count / band.square_inflation, 200)
        limits = self._level(2 * PARTS, 2, freedom), self._level(count // 2, 2, freedom) * max(band.box_noise[4], 2.0)
        bending = line_free.bend_weights(
            part_of_channels(self.candidates)[self.candidates], np.flatnonzero(self.candidates)
        )
        line_free.screen(
            sums.counts, sums.total, sums.highest, sums.rms, band.sum_inflation, limits, bending, scores, suspect
        )
        table = np.zeros((COEFFICIENTS, samples.pixels), np.float32)
        table[RMS], table[FREEDOM] = sums.rms, count / band.square_inflation
        return table, scores, suspect

    def _shows_continuum(self, scores: Array, pooled: Callable[[Array], Array] | None) -> Array:
        found, bent = np.zeros((2, scores.shape[1]), bool)
        # Four scores add in squares, which raises the level by about one.
        level = self._level(2, 3, self.candidates.sum() / self._band.square_inflation) + 1
        for table in (scores, *([pooled(scores)] if pooled else [])):
            line_free.find_continuum(np.ascontiguousarray(table), level, found, bent)
        return found & ~bent

    def measure(
        self, samples: Samples, pooled: Callable[[Array], Array] | None = None, windows: Array | None = None
    ) -> PixelLevels:
        """`pooled` turns scores (SCORES, pixel) into those of each pixel's surroundings, which can show a faint
        continuum. windows: (channel, pixel) known to hold the line.
        """
        marks, examined = np.zeros((samples.pixels, self.candidates.size), np.int8), np.zeros(samples.pixels, bool)
        baseline = np.zeros((self.terms * (self.terms + 1), samples.pixels), np.float32)

        def keep(pixels: Array, found: _Examined, where: Array) -> None:
            table[:, pixels[where]] = found.levels[where, :COEFFICIENTS].T
            if found.levels.shape[1] > COEFFICIENTS:
                baseline[:, pixels[where]] = found.levels[where, COEFFICIENTS:].T
            marks[pixels[where]], examined[pixels[where]] = found.marks[where], True

        if self.order is None:
            table, scores, suspect = self._screen(samples)
            suspect |= windows is not None and windows.any(axis=0)
            for pixels, spectra, left_out in self._batches(samples, suspect, windows):
                found = self._examine(spectra, left_out, False)
                keep(pixels, found, np.asarray(found.marks.any(axis=1) | left_out.any(axis=1)))
                scores[:, pixels] = found.scores.T
                # A continuum would have passed for lines in much of the band, or left what is free off zero.
                marked = np.count_nonzero(found.marks, axis=1) > 0.3 * self.candidates.sum()
                if self.terms and (again := marked | (np.abs(found.scores[:, :PARTS]).max(axis=1) > 2.8)).any():
                    scores[:, pixels[again]] = self._examine(spectra[again], left_out[again], True).scores.T
            fitted = self._shows_continuum(scores, pooled) if self.terms else np.zeros_like(suspect)
            fitted |= suspect & bool(self.terms and self.levels_every_suspect)
        else:
            table, fitted = np.zeros((COEFFICIENTS, samples.pixels), np.float32), np.ones(samples.pixels, bool)
        for pixels, spectra, left_out in self._batches(samples, fitted, windows):
            found = self._examine(spectra, left_out, True)
            solved = np.abs(found.levels[:, COEFFICIENTS : COEFFICIENTS + self.terms]).sum(axis=1) > 0
            keep(pixels, found, solved | (self.order is not None))
            table[HIDDEN, pixels] = np.isnan(found.levels[:, COEFFICIENTS]) & (self.order is None)
        table = np.concatenate([table, baseline]) if fitted.any() else table
        return PixelLevels(table, np.flatnonzero(examined), marks[examined])
