"""The pass that gives each pixel its own channels within a file's window."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure import pixel_windows as kernel
from ....kernels.measure.pixel_windows import LEFT_OUT, GroupPattern, WindowSearch
from ....kernels.numerics.correlation import box_noise, variance_inflation
from ....kernels.numerics.statistics import student_threshold, threshold_of_best
from ....kernels.physics.radiative import doppler_stretch, radio_velocity
from ...engine.passes import Pass
from ...engine.pixel_table import PixelTable
from ...engine.samples import EVERYTHING, Samples, hull
from ...engine.tiles import Tile
from ...engine.workspace import Workspace
from ...io.auxiliary import Field, values_in
from ...io.cube import Cube
from ...species.selection import SpectralLine
from ..noise.characterising import Characterised
from ..noise.line_free import SHORTEST_CONTINUUM
from ..noise.model import NoiseModel
from .locating import tolerance_of

# Noise opens a window in one of the three searches as rarely as it passes this many sigma.
_FALSE_ALARM = 3.6
# Of a group's strongest component: fainter ones do not show in its extent.
_VISIBLE = 0.05
# Wings must be this significant in the sample; and they do not matter below this share of W's error, or of W.
_WING_SIGMAS, _SLIGHT_SIGMAS, _SLIGHT_SHARE = 3.0, 0.1, 0.005


def _chosen(axis: Array, reach: Array, windows: Array) -> Array:
    chosen = np.zeros((axis.size, windows.shape[1]), bool)
    kernel.choose_channels(axis, reach, windows, chosen)
    return chosen


@dataclass(frozen=True, eq=False)
class PixelWindows:
    table: PixelTable
    axis: Array  # (channel,) km/s
    reach: Array  # `GroupPattern.reach`

    def within(self, tile: Tile, channels: slice = EVERYTHING) -> Array:
        """(channel, pixel): none for a pixel in which nothing was found."""
        return _chosen(self.axis[channels].copy(), self.reach, self.table.read(tile, slice(LEFT_OUT)))

    def inside(self, window: Array, tile: Tile) -> Array:
        return self.within(tile) & window[:, None]

    def leaves_out_signal(self, tile: Tile) -> Array:
        return self.table.read(tile, slice(LEFT_OUT, None))[0] > 0


def with_faint_wings(own: PixelWindows, samples: Samples, sample: Characterised, window: Array) -> PixelWindows:
    """All windows widened by the wings that are too faint for any pixel's neighbours, but show in a sample's sum.

    samples: of the levelled cube, with the line positive.
    """
    (_, rows, columns), noise, rms = sample.sample, sample.model, sample.rms
    ends = own.table.samples.cut(slice(LEFT_OUT), rows, columns).planes()
    used = (rms.ravel() > 0) & ~np.isnan(ends[0])
    if not (noise.noisy and used.any()):
        return own
    span, ends, step = hull(window), np.ascontiguousarray(ends[:, used]), np.diff(own.axis).mean()
    scores = np.nan_to_num(samples.cut(span, rows, columns).planes()[:, used] / rms.ravel()[used]) * window[span, None]
    inflation, independent = variance_inflation(noise.correlation, 1), max(used.sum() / noise.shared_pixels**2, 1)
    pad, sigmas = 0, _WING_SIGMAS
    while True:
        reach = own.reach + np.array([-pad, pad]) * step
        chosen = _chosen(own.axis[span].copy(), reach, ends) & window[span, None]
        inside, outside = ((scores * part).sum() / used.sum() for part in (chosen, ~chosen))
        channels = chosen.sum() / used.sum()
        doubt = np.sqrt(max(window.sum() - channels, 0) * inflation / independent)
        if outside <= max(sigmas * doubt, _SLIGHT_SIGMAS * np.sqrt(channels * inflation), _SLIGHT_SHARE * abs(inside)):
            return replace(own, reach=reach)
        # Once there are wings, they are followed to where they fade.
        pad, sigmas = pad + 1 + pad // 4, 1.0


def _groups(lines: Sequence[tuple[SpectralLine, float]], cube: Cube, correlation: Array) -> GroupPattern:
    """From each line with its expected strength. Velocities refer to the first."""
    rows = []
    for line, weight in lines:
        for members in line.groups.values():
            offsets = line.offsets[members] + radio_velocity(line.reference, lines[0][0].reference)
            offsets, strengths = offsets / doppler_stretch(cube.axis.mean()), line.strengths[members]
            visible, centre = offsets[strengths >= _VISIBLE * strengths.max()], np.average(offsets, weights=strengths)
            rows.append((weight * strengths.sum(), centre, centre - visible[0], visible[-1] - centre))
    strengths, centres, below, above = np.array(sorted(rows, reverse=True)).T.copy()
    # An interval is found on the strongest group, and so holds that group's own extent already.
    reach = np.column_stack([centres - np.maximum(below - below[0], 0), centres + np.maximum(above - above[0], 0)])
    shifts = np.rint((centres - centres[0]) / cube.widths.mean()).astype(np.int64)
    shifts, strengths = np.clip(shifts, -cube.axis.size, cube.axis.size), strengths / strengths[0]
    noise = kernel.collapsed_box_noise(shifts, strengths, correlation, cube.axis.size)
    return GroupPattern(
        centres=centres, reach=reach, strengths=strengths.astype(np.float32), shifts=shifts, box_noise=noise
    )


@dataclass(frozen=True, eq=False)
class _Task:
    cube: Cube
    span: slice
    noise: NoiseModel
    search: WindowSearch
    sign: float
    guide: PixelWindows | None
    velocity: Field

    def __call__(self, tile: Tile) -> Array:
        around = self.noise.neighbourhood
        outer = tile.grown(around.radii[1], self.cube.sky.shape)
        samples, inner = self.cube.samples.tile(outer), tile.within(outer)
        scores, observed = samples.cut(self.span).spectra(), np.empty(outer.shape, np.float32)
        searched = np.maximum(self.search.window, self.search.watched)
        weight = (self.sign * searched / self.noise.profile[self.span]).astype(np.float32)
        rms = self.noise.rms(samples, outer)[0] * np.float32(self.noise.noisy)
        kernel.scale_spectra(scores, rms, weight, observed.ravel())
        counts = np.array([around.counts(observed, 0), observed, around.counts(observed, 1)])
        guides = self.guide.table.read(tile, slice(LEFT_OUT)) if self.guide else np.zeros((0, tile.size), np.float32)
        windows = np.full((*tile.shape, LEFT_OUT + 1), np.nan, np.float32)
        kernel.find_windows(
            self.search,
            scores.reshape(*outer.shape, -1),
            counts,
            (inner.top, inner.left),
            np.ascontiguousarray(guides.T).reshape(*tile.shape, len(guides)),
            np.full(tile.size, values_in(self.velocity, tile)).reshape(tile.shape),
            windows,
        )
        return np.ascontiguousarray(np.moveaxis(windows, -1, 0))


def find_pixel_windows(
    cube: Cube,
    lines: Sequence[tuple[SpectralLine, float]],
    noise: NoiseModel,
    workspace: Workspace,
    *,
    window: Array,
    watched: Array,
    sign: float,
    guide: PixelWindows | None,
    velocity: Field,
    fitted: bool,
) -> PixelWindows:
    """`guide` holds the windows of another line of the same gas, and `velocity` says where to look, or is NaN."""
    span, around = hull(window | watched), noise.neighbourhood
    part, level = cube.cut(span), threshold_of_best(_FALSE_ALARM, 2 * int((window | watched).sum()))
    # A sum over pixels rests on several estimates of the noise.
    pooling = [max((2 * radius + 1) ** 2 / shared, 1) for radius, shared in zip(*around, strict=True)]
    near, own, wide = (float(student_threshold(level, noise.freedom * count)) for count in (pooling[0], 1, pooling[1]))
    # A fit copes with a line that is cut off, and a narrow band was cut to the part that is wanted.
    minds_ends = not fitted and np.ptp(cube.axis) > 2 * SHORTEST_CONTINUUM
    search = WindowSearch(
        axis=part.axis.copy(),
        edges=np.append(part.axis - cube.widths[span] / 2, part.axis[-1] + cube.widths[span][-1] / 2),
        window=window[span].astype(np.float32),
        watched=(watched & ~window)[span].astype(np.float32),
        groups=_groups(lines, part, noise.correlation),
        box_noise=box_noise(noise.correlation, part.axis.size),
        radii=around.radii,
        inflation=around.inflation,
        levels=(near, own, wide),
        band_ends=(bool(window[0] and minds_ends), bool(window[-1] and minds_ends)),
        tolerance=tolerance_of(cube),
    )
    loaded_bytes = 0 if cube.samples.source.streams else 12 * cube.axis.size
    step = Pass(
        label=f"Following the line in {cube.name}",
        function=_Task(cube, span, noise, search, sign, guide, velocity),
        shape=cube.sky.shape,
        pixel_bytes=8 * part.axis.size + loaded_bytes + 200,
        inputs=[cube.samples],
        margin=around.radii[1],
        planes=LEFT_OUT + 1,
    )
    return PixelWindows(workspace.run(step), cube.axis, search.groups.reach)
