"""The survey of a cube, which shows the channels that contain lines.

It searches a pyramid: the mean spectrum for extended lines, and blocks and single pixels for the compact ones that the
mean dilutes. A sample's score is its signal-to-noise ratio, T / sigma. Every sum of scores is trimmed, so that one bad
sample or pixel cannot make a line.
"""

import functools
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.survey import HIGHEST_SCORE, QUANTUM, TRIMMED, add_scores
from ...config.schema import LineSettings
from ...engine.passes import Output, Pass
from ...engine.samples import Samples
from ...engine.tiles import Tile
from ...engine.workspace import Workspace
from ...io.cube import Cube
from ...io.derived_sources import Baselined
from ..noise.blocks import sum_blocks
from ..noise.line_free import BOXES_IN_BAND, SHORTEST_CONTINUUM
from ..noise.sampling import take_sample
from .band_level import short_range_noise
from .compact import MeanSpectrum, compact_lines
from .significance import ASSUMED_INFLATION, SHORTEST_BASELINE, about_zero, in_sigmas, line_channels

# So many channels, in this many stretches along the band, give a pixel its weight.
_WEIGHING_CHANNELS = 256
_WEIGHING_STRETCHES = 16
_BYTES_PER_PIXEL = 200
_FEWEST_OBSERVED_CHANNELS = 3
# In units of a pixel's rms: what a baseline leaves in the mean spectrum is lines if it is stronger than this.
_STRONGEST_RIPPLE = 0.3
# A level under this share of the lines' mean height may be their wings.
_LEAST_CONTINUUM_SHARE = 0.25


class Survey(NamedTuple):
    """Where a cube has lines. All arrays are (channel,)."""

    signal: Array  # the mean spectrum in units of its noise, times `sign`, so that the line is positive
    lines: Array  # the channels with a line of that sign
    occupied: Array  # those in which a line of either sign would spoil the noise of the map as a whole
    sign: float = 1.0
    compact: Array | None = None  # the signal-to-noise ratio of the lines in pixels and blocks, in a thorough survey
    observed: Array | None = None  # the channels that are not blank in every pixel; None for all
    is_broad: bool = False  # the mean spectrum's lines are so broad that a pixel may take them for its continuum
    has_continuum: bool = False  # they stand on one


class _Sums(NamedTuple):
    """The scores (channel,) of some pixels, times QUANTUM. They are whole numbers, and so do not depend on tiles."""

    total: Array
    counts: Array  # of samples
    highest: Array
    lowest: Array

    @classmethod
    def of_nothing(cls, channels: int) -> "_Sums":
        return cls(*(np.full(channels, start, np.int64) for start in (0, 0, -HIGHEST_SCORE, HIGHEST_SCORE)))

    def include(self, other: "_Sums") -> None:
        np.add(self.total, other.total, out=self.total)
        np.add(self.counts, other.counts, out=self.counts)
        np.maximum(self.highest, other.highest, out=self.highest)
        np.minimum(self.lowest, other.lowest, out=self.lowest)

    def trimmed(self) -> tuple[Array, Array]:
        """Return the sum of the scores and their number, without the two extremes wherever that leaves any."""
        has_more = self.counts > TRIMMED
        return (self.total - has_more * (self.highest + self.lowest)) / QUANTUM, self.counts - has_more * TRIMMED


def _sum_tile(cube_samples: Samples, tile: Tile) -> Output:
    """Return each pixel's weight, 1 / sigma in 1/K, and the tile's `_Sums` as its summary."""
    samples = cube_samples.tile(tile)
    if not samples.source.streams:
        samples = samples.loaded()
    channels = samples.shape[0]
    # The remainder rises from 0 once in each stretch, and so picks that stretch's first channels.
    weighing_channels = np.arange(channels) * _WEIGHING_STRETCHES % channels < _WEIGHING_CHANNELS
    rms = sum_blocks(samples, weighing_channels, None, ASSUMED_INFLATION, noisy=True).rms
    weights = np.divide(1, rms, out=np.full_like(rms, np.nan), where=rms > 0)
    sums = _Sums.of_nothing(channels)
    for part, slab in samples.slabs(np.ones(channels, bool)):
        add_scores(slab, weights, sums.total[part], sums.counts[part], sums.highest[part], sums.lowest[part])
    return Output(weights[None], summary=tuple(sums))


def _mean_spectrum(cube: Cube, order: int | None, workspace: Workspace) -> MeanSpectrum | None:
    """Return the noise-weighted mean spectrum, or None if the cube is all but blank. `order` is its baseline's."""
    samples = cube.samples if order is None else cube.holding(Baselined(cube.samples, min(order, 1))).samples
    loaded_bytes = 0 if samples.source.streams else 12 * cube.axis.size
    step = Pass(
        label=f"Finding the line in {cube.name}",
        function=functools.partial(_sum_tile, samples),
        shape=cube.sky.shape,
        pixel_bytes=_BYTES_PER_PIXEL + loaded_bytes,
        inputs=[samples],
        planes=1,
    )
    sums = _Sums.of_nothing(cube.axis.size)
    weights = workspace.run(step, lambda _, *summary: sums.include(_Sums(*summary)))
    total, counts = sums.trimmed()
    if np.count_nonzero(counts) < _FEWEST_OBSERVED_CHANNELS:
        return None
    return MeanSpectrum(total / np.maximum(counts, 1), counts, weights, int(sums.counts.max()))


def _preferred(surveys: list[Survey], sign: float) -> Survey:
    """Return the survey that has lines of the wanted sign, or else the one with most signal."""
    return max(surveys, key=lambda survey: (survey.lines.any(), survey.sign == sign, survey.signal[survey.lines].sum()))


def _channels_for_continuum(cube: Cube, settings: LineSettings) -> float:
    """Return how many channels must lie on a continuum for it to be taken out."""
    return max(SHORTEST_CONTINUUM / cube.widths.mean(), SHORTEST_BASELINE) if settings.remove_continuum else np.inf


def _lines_of(signal: Array, sign: float, false_alarm: float) -> Survey:
    """Return the lines of the mean spectrum, which is given in sigma."""
    lines = {side: line_channels(side * signal, false_alarm) for side in (1.0, -1.0)}
    occupied = lines[1.0] | lines[-1.0]
    return _preferred([Survey(side * signal, lines[side], occupied, side) for side in lines], sign)


def _pixels_share_shape(cube: Cube, signal: Array) -> bool:
    """Return whether the mean spectrum's shape explains most of the structure in a sample of the pixels' spectra.

    It does not if the mean is broad only because narrow lines lie at many velocities.
    """
    spectra = np.nan_to_num(take_sample(cube.samples).planes[:, 0]).astype(float)
    spectra -= spectra.mean(axis=0)
    shape = signal - signal.mean()
    shared = np.outer(shape, (shape[:, None] * spectra).sum(axis=0) / np.sum(shape**2))
    residual = (spectra - shared).T.ravel()
    return bool(np.mean(shared**2) > np.mean(residual**2) - short_range_noise(residual) ** 2)


def _with_breadth(cube: Cube, survey: Survey, summed: Array) -> Survey:
    """Return the mean spectrum's survey, which is broad if its equivalent width exceeds a pixel's widest box."""
    heights = survey.signal[survey.lines]
    is_narrow = not heights.size or heights.sum() * BOXES_IN_BAND < heights.max() * summed.size
    if is_narrow or not np.ptp(survey.signal) or not _pixels_share_shape(cube, survey.signal):
        return survey
    observed = np.isfinite(summed)
    # The signal is the spectrum less its level, in units of its noise.
    noise, level = np.polyfit(survey.signal[observed], summed[observed], 1)
    has_continuum = abs(level) > _LEAST_CONTINUUM_SHARE * abs(noise) * heights.mean()
    return survey._replace(is_broad=True, has_continuum=bool(has_continuum))


def _with_compact_lines(extended: Survey, heights: dict[float, Array], is_trusted: bool, sign: float) -> Survey:
    """Return the mean spectrum's survey with the lines of pixels and blocks, whose heights are given for each sign."""
    surveys = [Survey(own, own > 0, extended.occupied, side, compact=own) for side, own in heights.items()]
    compact = _preferred(surveys, sign)
    if compact.lines.any() and not (extended.lines.any() and (is_trusted or compact.sign == extended.sign)):
        return compact
    return extended._replace(lines=extended.lines | (heights[extended.sign] > 0), compact=heights[extended.sign])


def survey_cube(
    cube: Cube, settings: LineSettings, sign: float, false_alarm: float, workspace: Workspace, *, thorough: bool = False
) -> Survey:
    """Return the channels in which a cube has lines.

    `sign` is the one that the method needs, or 0. The other is taken only if the band has nothing else. Noise gives a
    line as rarely as it passes `false_alarm` sigma. A `thorough` survey follows compact lines into their faint wings,
    which a window that all pixels share is better without.
    """
    mean = _mean_spectrum(cube, settings.baseline, workspace)
    if mean is None:
        nowhere = np.zeros(cube.axis.size, bool)
        return Survey(np.zeros(nowhere.size), nowhere, nowhere, compact=np.zeros(nowhere.size) if thorough else None)
    summed = np.where(mean.counts > 0, mean.scores * np.sqrt(mean.counts), np.nan)
    channels_for_continuum = _channels_for_continuum(cube, settings)
    faintest = _STRONGEST_RIPPLE * np.sqrt(mean.pixels)
    signal = in_sigmas(summed, settings.baseline, channels_for_continuum, sign < 0, faintest)
    extended = _lines_of(signal, sign, false_alarm)
    extended = _with_breadth(cube, extended, summed)
    # A dip in the mean spectrum may only be a gap in emission that fills the band.
    is_trusted = extended.sign > 0 or sign < 0
    known = extended.lines & is_trusted
    if not thorough:
        # Even a continuum that is left in the maps is no reason to widen the window of all pixels.
        settings = settings.model_copy(update={"remove_continuum": True})
    heights = compact_lines(cube, mean, known, settings, false_alarm, workspace)
    if not thorough:
        heights = {side: own * (own >= false_alarm) for side, own in heights.items()}
    survey = _with_compact_lines(extended, heights, is_trusted, sign)
    if not survey.lines.any() and settings.baseline is None and channels_for_continuum > summed.size:
        # An offset stays in these maps as signal, and so it is the line if there is no other.
        survey = _lines_of(about_zero(summed), sign, false_alarm)._replace(compact=survey.compact)
    survey = survey._replace(observed=mean.counts > 0)
    if thorough:
        return survey
    return survey._replace(occupied=survey.occupied | survey.lines, compact=None)
