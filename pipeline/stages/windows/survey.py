"""One pass over a cube, which shows the channels that hold lines."""

import functools
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.survey import QUANTUM, add_bright_scores, add_scores
from ...config.schema import LineSettings
from ...engine.passes import Output, Pass
from ...engine.samples import Samples, runs
from ...engine.tiles import Tile, even_pieces
from ...engine.workspace import Workspace
from ...io.cube import Cube
from ...io.derived_sources import Baselined, polynomial_basis
from ..noise.blocks import sum_blocks
from ..noise.line_free import SHORTEST_CONTINUUM

_MAD_TO_SIGMA = 1.4826
_CORE_SIGMAS = 5.0
_SHORTEST_BASELINE = 24
# A stretch ends where the line falls to the noise, or to this fraction of its peak.
_FAINTEST = 0.01
# The noise of the sum over bright samples: noise alone puts a few of them in any large cube.
_BRIGHT_NOISE = 5.0
_SLAB_SAMPLES = 1 << 21
# So many channels, in stretches all along the band, give a pixel its weight.
_WEIGHING_CHANNELS = 256


class Survey(NamedTuple):
    signal: Array  # (channel,) the mean spectrum in units of its noise, turned so that the line is positive
    found: Array  # (channel,) those that hold a line of that sign
    busy: Array  # (channel,) those that hold a line of either sign
    sign: float = 1.0
    common: Array | float = 0.0  # (channel,) the mean spectrum about its median, in units of one pixel's noise
    compact: Array | None = None  # (channel,) the height of any line that pixels or blocks show, if those were searched

    @property
    def is_strong(self) -> bool:
        """Whether `found` reaches into the line's wings."""
        return bool(self.signal.max() * _FAINTEST > 1) or self.compact is self.signal


def _tile_evidence(whole: Samples, with_bright: bool, tile: Tile) -> Output:
    """Summarise a tile as (3, channel): the sum of T/sigma, that over bright samples, and the number of samples."""
    samples = whole.tile(tile) if whole.source.streams else whole.tile(tile).loaded()
    channels = samples.shape[0]
    weighed = np.arange(channels) * 16 % channels < _WEIGHING_CHANNELS
    rms = sum_blocks(samples, weighed, None, 2.0, True).rms
    scale, sums = np.divide(1, rms, out=np.full_like(rms, np.nan), where=rms > 0), np.zeros((3, channels), np.int64)
    for part, slab in samples.slabs(np.ones(channels, bool)):
        add_scores(slab, scale, sums[0, part], sums[2, part])
    for start, stop in even_pieces(channels, max(_SLAB_SAMPLES // samples.pixels, 30)) if with_bright else ():
        planes = samples.cut(slice(max(start - 1, 0), stop + 1)).planes()
        ends = (int(start == 0), int(stop == channels)), (0, 0)
        add_bright_scores(np.pad(planes, ends, "edge") if any(ends[0]) else planes, scale, sums[1, start:stop])
    return Output(summary=(sums,))


def _plateau(values: Array, floor: float) -> tuple[float, float, Array]:
    """(level, noise, channels) of the flattest part of a spectrum, which may be a small part of it."""
    ordered, size = np.sort(values), max(values.size * 3 // 10, 2)
    start = int(np.argmin(ordered[size - 1 :] - ordered[: values.size - size + 1]))
    level = float(np.median(ordered[start : start + size]))
    bends = np.abs(np.diff(values, 2)) if values.size > 2 else np.zeros(1)
    rough = max(_MAD_TO_SIGMA * float(np.median(bends)) / np.sqrt(6), floor, 1e-4 * float(np.ptp(values)), 1e-30)
    noise = rough
    for _ in range(12):
        quiet = np.abs(values - level) <= 3 * noise
        if quiet.sum() < 2:
            break
        # Smoothed noise is up to four times what its roughness shows; more than that is the line.
        level = float(np.median(values[quiet]))
        noise = float(np.clip(1.05 * values[quiet].std(), rough, 5 * rough))
    return level, noise, quiet


def _flattened(values: Array, quiet: Array, degrees: list[int], floor: float) -> tuple[Array, float, float, Array]:
    """The values less polynomials through their quiet channels, and their `_plateau` then."""
    level, noise, _ = _plateau(values, floor)
    for degree in degrees:
        if quiet.sum() > 2 * degree + 2:
            basis = polynomial_basis(values.size, degree)
            values = values - basis @ np.linalg.lstsq(basis[quiet], values[quiet])[0]
            level, noise, quiet = _plateau(values, floor)
    return values, level, noise, quiet


def _in_sigmas(values: Array, order: int | None, for_slope: float, floor: float) -> Array:
    """A slope is taken out if `for_slope` channels or more lie on it."""
    level, noise, quiet = _plateau(values, floor)
    if for_slope <= values.size:
        # A continuum's slope reaches both ends of the band, which the flank of a broad line does not.
        sloping = _flattened(values, np.ones_like(quiet), [1] * 8, floor)
        straight = sloping[3]
        ends = min(part.mean() for part in np.array_split(straight, 5)[::4])
        long_enough = straight.sum() >= for_slope and min(straight.mean(), ends) > 0.4
        if long_enough and straight.sum() / sloping[2] > 1.3 * quiet.sum() / noise:
            return (sloping[0] - sloping[1]) / sloping[2]
    if order:
        # The full order at once may bend into the line, and a rising one may lose a strongly curved baseline.
        rising = [degree for degree in range(1, order + 1) for _ in range(4)]
        starts = (quiet, rising), (np.ones_like(quiet), [order] * 8)
        values, level, noise, quiet = max(
            (_flattened(values, *start, floor) for start in starts),
            key=lambda found: found[3].sum() / np.sqrt(found[2]),
        )
    # A short plateau above zero is the line's wings or its flat top, not a baseline.
    if order is None and (quiet.mean() < 0.25 or quiet.sum() < _SHORTEST_BASELINE) and abs(level) > noise:
        return values / min(noise, max(abs(level) / 6, floor))
    return (values - level) / noise


def _stretches(signal: Array) -> Array:
    """Channels in lines, narrow ones first; each is blanked before the search for wider, fainter ones."""
    found, left = np.zeros(signal.size, bool), signal.copy()
    for width in (1, 3, 9, 27):
        if width > 1 and 4 * width > signal.size:
            break
        smooth = np.convolve(left, np.ones(width), "same") / width
        noise = 1.0 if width == 1 else min(1.5 / np.sqrt(width), 1.0)
        for start, stop in runs(smooth > max(noise, _FAINTEST * signal.max())):
            if smooth[start:stop].max() > _CORE_SIGMAS * noise + (width == 1):
                found[start:stop], left[start:stop] = True, 0
    return found


def survey_cube(
    cube: Cube, settings: LineSettings, sign: float, workspace: Workspace, *, mean_only: bool = False
) -> Survey:
    """`sign` is the one that the method needs, or 0. The other is taken only if the band has nothing else.

    `mean_only` leaves bright samples to a later search, which can tell them from a continuum.
    """
    channels, baseline = cube.axis.size, settings.baseline
    for_slope = (
        max(SHORTEST_CONTINUUM / cube.widths.mean(), _SHORTEST_BASELINE) if settings.remove_continuum else np.inf
    )
    if baseline is not None:
        cube = cube.holding(Baselined(cube.samples, min(baseline, 1)))
    evidence = np.zeros((3, channels), np.int64)
    # What is left of a curved baseline would pass for bright samples.
    with_bright = not mean_only and (baseline or 0) <= 1
    step = Pass(
        label=f"Finding the line in {cube.name}",
        function=functools.partial(_tile_evidence, cube.samples, with_bright),
        shape=cube.sky.shape,
        pixel_bytes=200 if cube.samples.source.streams else 200 + 12 * channels,
        inputs=[cube.samples],
    )
    workspace.run(step, lambda _, sums: np.add(evidence, sums, out=evidence))
    seen = evidence[2] > 0
    if seen.sum() < 3:
        return Survey(np.zeros(channels), np.zeros(channels, bool), np.zeros(channels, bool))
    index = np.arange(channels)
    mean, bright = (
        np.interp(index, index[seen], sums / QUANTUM)
        for sums in (evidence[0, seen] / np.sqrt(evidence[2, seen]), evidence[1, seen])
    )
    common = (mean - np.median(mean)) / np.sqrt(evidence[2].max())
    mean, bright = _in_sigmas(mean, baseline, for_slope, 0.0), _in_sigmas(bright, baseline, for_slope, _BRIGHT_NOISE)
    sides = []
    for side in (1, -1):
        extended, compact = _stretches(side * mean), _stretches(side * bright)
        signal = side * (mean if extended.any() else bright)
        sides.append((signal, extended | compact, side))
    signal, found, side = max(sides, key=lambda side: (side[1].any(), side[2] == sign, side[0][side[1]].sum()))
    return Survey(signal, found, sides[0][1] | sides[1][1], float(side), common)
