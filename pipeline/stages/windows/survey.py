"""One pass over a cube, which sums its spectra to show the channels that contain lines.

A sample's score is its signal-to-noise ratio, T / sigma. The sum of all scores in a channel shows extended lines. The
sum over only the bright samples, which stand out by themselves, shows compact ones that the first sum would dilute.
"""

import functools
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.survey import QUANTUM, add_bright_scores, add_scores
from ...config.schema import LineSettings
from ...engine.passes import Output, Pass
from ...engine.samples import Samples
from ...engine.tiles import Tile, even_pieces
from ...engine.workspace import Workspace
from ...io.cube import Cube
from ...io.derived_sources import Baselined
from ..noise.blocks import sum_blocks
from ..noise.line_free import SHORTEST_CONTINUUM
from .significance import FAINTEST_WING, SHORTEST_BASELINE, in_sigmas, line_channels

# The least noise of the sum over bright samples: noise alone puts a few of them in any large cube.
_BRIGHT_NOISE = 5.0
# So many channels, in this many stretches along the band, give a pixel its weight.
_WEIGHING_CHANNELS = 256
_WEIGHING_STRETCHES = 16
# Channels per independent one, before their correlation is known.
_ASSUMED_INFLATION = 2.0
# Bright samples are sought this many at a time, but in no fewer planes than this.
_SLAB_SAMPLES = 1 << 21
_FEWEST_PLANES = 30
_BYTES_PER_PIXEL = 200
_FEWEST_OBSERVED_CHANNELS = 3


class Survey(NamedTuple):
    """Where a cube has lines. All arrays are (channel,)."""

    signal: Array  # the mean spectrum in units of its noise, times `sign`, so that the line is positive
    lines: Array  # the channels with a line of that sign
    occupied: Array  # those with a line of either sign
    sign: float = 1.0
    shared: Array | float = 0.0  # the mean spectrum about its median, in units of one pixel's noise
    compact: Array | None = None  # the signal-to-noise ratio of the lines in pixels and blocks, if those were searched
    signal_is_compact: bool = False  # the mean spectrum shows no such line, so `signal` is `compact`
    observed: Array | None = None  # the channels that are not blank in every pixel; None for all

    @property
    def is_strong(self) -> bool:
        """Whether `lines` reaches into the line's wings."""
        return bool(self.signal.max() * FAINTEST_WING > 1) or self.signal_is_compact


class _Sums(NamedTuple):
    """Sums (channel,) over pixels. They are whole numbers, so that they do not depend on the tiles."""

    scores: Array  # of T / sigma, times QUANTUM
    bright_scores: Array  # the same, over the bright samples alone
    counts: Array  # of samples


def _add_bright_scores(samples: Samples, inverse_rms: Array, bright_scores: Array) -> None:
    """Add the scores of the bright samples. Each is judged with its neighbours along the band."""
    channels = samples.shape[0]
    for start, stop in even_pieces(channels, max(_SLAB_SAMPLES // samples.pixels, _FEWEST_PLANES)):
        planes = samples.cut(slice(max(start - 1, 0), stop + 1)).planes()
        missing_neighbours = (int(start == 0), int(stop == channels))
        if any(missing_neighbours):
            planes = np.pad(planes, (missing_neighbours, (0, 0)), "edge")
        add_bright_scores(planes, inverse_rms, bright_scores[start:stop])


def _sum_tile(cube_samples: Samples, with_bright: bool, tile: Tile) -> Output:
    """Return a tile's `_Sums` as its summary, in one array (3, channel)."""
    samples = cube_samples.tile(tile)
    if not samples.source.streams:
        samples = samples.loaded()
    channels = samples.shape[0]
    # The remainder rises from 0 once in each stretch, and so picks that stretch's first channels.
    weighing_channels = np.arange(channels) * _WEIGHING_STRETCHES % channels < _WEIGHING_CHANNELS
    rms = sum_blocks(samples, weighing_channels, None, _ASSUMED_INFLATION, noisy=True).rms
    inverse_rms = np.divide(1, rms, out=np.full_like(rms, np.nan), where=rms > 0)
    table = np.zeros((len(_Sums._fields), channels), np.int64)
    sums = _Sums(*table)
    for part, slab in samples.slabs(np.ones(channels, bool)):
        add_scores(slab, inverse_rms, sums.scores[part], sums.counts[part])
    if with_bright:
        _add_bright_scores(samples, inverse_rms, sums.bright_scores)
    return Output(summary=(table,))


def _sum_cube(cube: Cube, with_bright: bool, workspace: Workspace) -> _Sums:
    loaded_bytes = 0 if cube.samples.source.streams else 12 * cube.axis.size
    step = Pass(
        label=f"Finding the line in {cube.name}",
        function=functools.partial(_sum_tile, cube.samples, with_bright),
        shape=cube.sky.shape,
        pixel_bytes=_BYTES_PER_PIXEL + loaded_bytes,
        inputs=[cube.samples],
    )
    total = np.zeros((len(_Sums._fields), cube.axis.size), np.int64)
    workspace.run(step, lambda _, sums: np.add(total, sums, out=total))
    return _Sums(*total)


def _survey_with_sign(mean: Array, bright: Array, sign: int) -> Survey:
    """Return the lines of one sign in the mean spectrum and in that of the bright samples, both in sigma."""
    extended_lines = line_channels(sign * mean)
    lines = extended_lines | line_channels(sign * bright)
    signal = sign * (mean if extended_lines.any() else bright)
    return Survey(signal, lines, occupied=lines, sign=float(sign))


def _survey_mean(
    cube: Cube, settings: LineSettings, sign: float, workspace: Workspace, *, mean_only: bool = False
) -> Survey:
    """Return the lines in a cube's noise-weighted mean spectrum, and in the sum of its bright samples.

    `sign` is the one that the method needs, or 0. The other is taken only if the band has nothing else. `mean_only`
    leaves bright samples to a later search, which can tell them from a continuum.
    """
    order = settings.baseline
    if order is not None:
        cube = cube.holding(Baselined(cube.samples, min(order, 1)))
    # What is left of a curved baseline would pass for bright samples.
    sums = _sum_cube(cube, not mean_only and (order or 0) <= 1, workspace)
    channels = np.arange(cube.axis.size)
    observed = sums.counts > 0
    if observed.sum() < _FEWEST_OBSERVED_CHANNELS:
        return Survey(np.zeros(channels.size), np.zeros(channels.size, bool), np.zeros(channels.size, bool))

    # Blank channels are filled from their neighbours.
    mean = np.interp(channels, channels[observed], sums.scores[observed] / np.sqrt(sums.counts[observed]) / QUANTUM)
    bright = np.interp(channels, channels[observed], sums.bright_scores[observed] / QUANTUM)
    shared = (mean - np.median(mean)) / np.sqrt(sums.counts.max())
    channels_for_slope = np.inf
    if settings.remove_continuum:
        channels_for_slope = max(SHORTEST_CONTINUUM / cube.widths.mean(), SHORTEST_BASELINE)
    mean = in_sigmas(mean, order, channels_for_slope, least_noise=0.0)
    bright = in_sigmas(bright, order, channels_for_slope, least_noise=_BRIGHT_NOISE)

    def preference(survey: Survey) -> tuple[bool, bool, float]:
        return bool(survey.lines.any()), survey.sign == sign, survey.signal[survey.lines].sum()

    emission = _survey_with_sign(mean, bright, 1)
    absorption = _survey_with_sign(mean, bright, -1)
    preferred = max(emission, absorption, key=preference)
    return preferred._replace(occupied=emission.lines | absorption.lines, shared=shared, observed=observed)


def survey_cube(
    cube: Cube, settings: LineSettings, sign: float, false_alarm: float, workspace: Workspace, *, thorough: bool = False
) -> Survey:
    """Return the channels in which a cube has lines. A `thorough` survey looks at single pixels and blocks too.

    `sign` is the one that the method needs, or 0. Noise gives a line as rarely as it passes `false_alarm` sigma.
    """
    from .compact import with_compact_signal

    mean = _survey_mean(cube, settings, sign, workspace, mean_only=thorough)
    if not thorough:
        return mean
    # A dip in the mean spectrum may only be a gap in emission that fills the band.
    is_trusted = mean.sign > 0 or sign < 0
    known = mean.lines if is_trusted else np.zeros_like(mean.lines)
    return with_compact_signal(mean, cube, known, settings, sign, workspace)
