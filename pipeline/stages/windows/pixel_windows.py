"""The pass that gives each pixel its own channels within a file's window."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....kernels.jit import Array
from ....kernels.measure.intervals import ENDS, GroupPattern, choose_channels, collapsed_box_noise
from ....kernels.measure.pixel_windows import DIPS, LEFT_OUT, ROWS, WindowSearch, find_windows
from ....kernels.measure.scores import scale_spectra
from ....kernels.numerics.correlation import box_noise
from ....kernels.numerics.statistics import student_threshold, threshold_of_best
from ....kernels.physics.radiative import doppler_stretch, radio_velocity
from ...engine.passes import Pass
from ...engine.pixel_table import PixelTable
from ...engine.samples import EVERYTHING, hull
from ...engine.tiles import Tile
from ...engine.workspace import Workspace
from ...io.auxiliary import Field, values_in
from ...io.cube import Cube
from ...species.selection import SpectralLine
from ..noise.line_free import SHORTEST_CONTINUUM
from ..noise.model import NoiseModel
from ..noise.neighbourhood import NEAR, WIDE
from .locating import VISIBLE_STRENGTH, tolerance_of
from .resolving import WindowNeeds

# The trials among which the false-alarm level is shared: three spectra are searched for a line and one for dips, and
# boxes whose widths double have about two independent places for each channel.
_SEARCHES = 4
_BOXES_PER_CHANNEL = 2
_BYTES_PER_PIXEL = 200

WeightedLines = Sequence[tuple[SpectralLine, float]]
"""A file's lines, each with its expected strength. Velocities refer to the first."""


def channels_in(axis: Array, reach: Array, intervals: Array) -> Array:
    """Return the channels (channel, pixel) that each pixel's intervals cover, about each hyperfine group."""
    chosen = np.zeros((axis.size, intervals.shape[1]), bool)
    choose_channels(axis, reach, intervals, chosen)
    return chosen


@dataclass(frozen=True, eq=False)
class PixelWindows:
    """The source velocities at which each pixel has signal."""

    table: PixelTable  # the ends of its intervals in km/s, NaN for unused ones; and then the rows LEFT_OUT and DIPS
    axis: Array  # (channel,) km/s
    reach: Array  # `GroupPattern.reach`

    def intervals(self, tile: Tile) -> Array:
        """Return the ends (end, pixel) of a tile's intervals."""
        return self.table.read(tile, slice(ENDS))

    def within(self, tile: Tile, channels: slice = EVERYTHING) -> Array:
        """Return each pixel's channels (channel, pixel); none for a pixel in which nothing was found."""
        return channels_in(self.axis[channels].copy(), self.reach, self.intervals(tile))

    def inside(self, window: Array, tile: Tile) -> Array:
        """Return those of each pixel's channels (channel, pixel) that are in a window (channel,)."""
        return self.within(tile) & window[:, None]

    def leaves_out_signal(self, tile: Tile) -> Array:
        """Return which pixels (pixel,) have signal that their channels leave out, and so earn a flag."""
        return self.table.read(tile, slice(LEFT_OUT, LEFT_OUT + 1))[0] > 0

    def dips(self, tile: Tile) -> Array:
        """Return the area (pixel,) in K km/s of the features of the wrong sign that each pixel's channels include."""
        return np.nan_to_num(self.table.read(tile, slice(DIPS, DIPS + 1))[0])


class _Group(NamedTuple):
    """A hyperfine group; all but its strength are in km/s."""

    strength: float
    centre: float
    extent_below: float
    extent_above: float


def _hyperfine_groups(lines: WeightedLines, velocity: float) -> list[_Group]:
    """Return the groups of all the lines as a source at this velocity shows them, strongest first."""
    reference = lines[0][0].reference
    groups = []
    for line, weight in lines:
        for components in line.groups.values():
            offsets = (line.offsets[components] + radio_velocity(line.reference, reference)) / doppler_stretch(velocity)
            strengths = line.strengths[components]
            centre = np.average(offsets, weights=strengths)
            visible = offsets[strengths >= VISIBLE_STRENGTH * strengths.max()]
            groups.append(_Group(weight * strengths.sum(), centre, centre - visible[0], visible[-1] - centre))
    return sorted(groups, reverse=True)


def _group_pattern(lines: WeightedLines, cube: Cube, correlation: Array) -> GroupPattern:
    strengths, centres, below, above = np.array(_hyperfine_groups(lines, cube.axis.mean())).T.copy()
    strengths = strengths / strengths[0]
    # An interval is found on the strongest group, and so includes that group's extent already.
    reach = np.column_stack([centres - np.maximum(below - below[0], 0), centres + np.maximum(above - above[0], 0)])
    shifts = np.rint((centres - centres[0]) / cube.widths.mean()).astype(np.int64)
    shifts = np.clip(shifts, -cube.axis.size, cube.axis.size)
    return GroupPattern(
        centres=centres,
        reach=reach,
        strengths=strengths.astype(np.float32),
        shifts=shifts,
        box_noise=collapsed_box_noise(shifts, strengths, correlation, cube.axis.size),
    )


def _thresholds(noise: NoiseModel, channels: int, false_alarm: float) -> tuple[float, float, float]:
    """Return Student's t for a line in the near square, in the pixel itself, and in the wide square."""
    sigmas = threshold_of_best(false_alarm, _SEARCHES * _BOXES_PER_CHANNEL * channels)

    def in_square(square: int) -> float:
        # A sum over pixels has as many estimates of the noise as it has independent pixels.
        pixels = (2 * noise.neighbourhood.radii[square] + 1) ** 2
        independent_pixels = max(pixels / noise.neighbourhood.inflation[square], 1)
        return float(student_threshold(sigmas, noise.freedom * independent_pixels))

    return in_square(NEAR), float(student_threshold(sigmas, noise.freedom)), in_square(WIDE)


def _window_search(
    cube: Cube,
    lines: WeightedLines,
    noise: NoiseModel,
    window: Array,
    watched: Array,
    absorbing: Array,
    needs: WindowNeeds,
) -> WindowSearch:
    """Return the kernel's settings, for the span of the window and the watched channels."""
    span = hull(window | watched)
    part = cube.cut(span)
    widths = cube.widths[span]
    # A fit copes with a line that is cut off, and a narrow band was cut to the part that is wanted.
    flags_band_ends = not needs.fitted and np.ptp(cube.axis) > 2 * SHORTEST_CONTINUUM
    return WindowSearch(
        axis=part.axis.copy(),
        edges=np.append(part.axis - widths / 2, part.axis[-1] + widths[-1] / 2),
        window=window[span].astype(np.float32),
        watched=(watched & ~window)[span].astype(np.float32),
        absorbing=absorbing[span].astype(np.float32),
        groups=_group_pattern(lines, part, noise.correlation),
        box_noise=box_noise(noise.correlation, part.axis.size),
        radii=noise.neighbourhood.radii,
        inflation=noise.neighbourhood.inflation,
        levels=_thresholds(noise, int((window | watched).sum()), needs.false_alarm),
        known_level=needs.false_alarm,
        band_ends=(bool(window[0] and flags_band_ends), bool(window[-1] and flags_band_ends)),
        tolerance=tolerance_of(cube),
    )


@dataclass(frozen=True, eq=False)
class _WindowFinder:
    """The function of the pass: it gives a tile's part of `PixelWindows.table`."""

    cube: Cube
    span: slice  # the channels that `search` describes
    noise: NoiseModel
    search: WindowSearch
    sign: float
    guide: PixelWindows | None
    velocity: Field

    def _scores(self, tile: Tile) -> tuple[Array, Array, Array]:
        """Return the spectra (y, x, channel) in sigma with the line positive, the same despiked, and sigma (y, x) in K.

        Sigma is 0 where a pixel is not observed.
        """
        samples = self.cube.samples.tile(tile)
        scores = samples.cut(self.span).spectra()
        searched = np.maximum(self.search.window, self.search.watched)
        weight = (self.sign * searched / self.noise.profile[self.span]).astype(np.float32)
        rms, _ = self.noise.rms(samples, tile)
        despiked = np.empty_like(scores)
        units = np.empty(tile.shape, np.float32)
        # An rms of 0 tells the kernel that the data have no noise.
        scale_spectra(scores, rms * np.float32(self.noise.noisy), weight, despiked, units.ravel())
        return scores.reshape(*tile.shape, -1), despiked.reshape(*tile.shape, -1), units

    def _continua(self, tile: Tile, units: Array) -> Array:
        """Return the continuum (y, x) that was taken out of the window, in sigma, which `units` (y, x) has in K."""
        levels = self.noise.levels
        if not (levels and levels.terms):
            return np.zeros_like(units)
        mean_basis = levels.basis[self.span][self.search.window > 0].mean(axis=0)
        continuum = (mean_basis[:, None] * levels.coefficients(tile)).sum(axis=0).reshape(tile.shape)
        return np.divide(continuum, units, out=np.zeros_like(units), where=units > 0)

    def __call__(self, tile: Tile) -> Array:
        neighbourhood = self.noise.neighbourhood
        outer = tile.grown(neighbourhood.radii[WIDE], self.cube.sky.shape)
        inner = tile.within(outer)
        scores, despiked, units = self._scores(outer)
        observed = (units > 0).astype(np.float32)
        counts = np.array([neighbourhood.counts(observed, NEAR), observed, neighbourhood.counts(observed, WIDE)])
        guides = self.guide.intervals(tile) if self.guide else np.zeros((0, tile.size), np.float32)
        guides = np.ascontiguousarray(guides.T).reshape(*tile.shape, len(guides))
        velocity = np.full(tile.size, values_in(self.velocity, tile)).reshape(tile.shape)
        windows = np.full((*tile.shape, ROWS), np.nan, np.float32)
        units = units[inner.rows, inner.columns].copy()
        corner = (inner.top, inner.left)
        continua = self._continua(tile, units)
        find_windows(self.search, scores, despiked, counts, corner, guides, velocity, continua, windows)
        windows[..., DIPS] *= units * np.float32(self.cube.widths[self.span].mean())
        return np.ascontiguousarray(np.moveaxis(windows, -1, 0))


def find_pixel_windows(
    cube: Cube,
    lines: WeightedLines,
    noise: NoiseModel,
    workspace: Workspace,
    *,
    window: Array,
    watched: Array,
    absorbing: Array,
    sign: float,
    guide: PixelWindows | None,
    velocity: Field,
    needs: WindowNeeds,
) -> PixelWindows:
    """Return the intervals in which each pixel, or its neighbourhood, has signal of this sign within the window.

    Signal in the `watched` channels (channel,) earns a flag, and dips in the `absorbing` ones are left out. `guide` has
    the windows of another line of the same gas. `velocity` says where to look in km/s, or is NaN.
    """
    search = _window_search(cube, lines, noise, window, watched, absorbing, needs)
    loaded_bytes = 0 if cube.samples.source.streams else 12 * cube.axis.size
    step = Pass(
        label=f"Following the line in {cube.name}",
        function=_WindowFinder(cube, hull(window | watched), noise, search, sign, guide, velocity),
        shape=cube.sky.shape,
        pixel_bytes=_BYTES_PER_PIXEL + 12 * search.axis.size + loaded_bytes,
        inputs=[cube.samples],
        margin=noise.neighbourhood.radii[WIDE],
        planes=ROWS,
    )
    return PixelWindows(workspace.run(step), cube.axis, search.groups.reach)
