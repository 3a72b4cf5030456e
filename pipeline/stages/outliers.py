"""A closer look at the few spectra of a tile that may contain a spike, or a line that their sum conceals."""

from collections.abc import Iterator

import numpy as np

from ...kernels.integrals.opacity import upper_limit
from ...kernels.jit import Array
from ...kernels.measure import moments, outliers
from ...kernels.numerics.statistics import LEAST_SEARCH_SIGMAS, PLAIN_SIGMAS, student_threshold, threshold_of_best
from ..engine.samples import Samples
from ..engine.tiles import Tile
from .moments import TileLine

# How many pixels around its tile a pass reads, if it looks for spikes.
SPIKE_MARGIN = 1
# With fewer observed pixels around it than the corner of a map has, a spectrum may have no true neighbours at all.
FEWEST_NEIGHBOURS = 3
# In sigma: a spike passes a search of a million samples, so that noise flags hardly any pixel of a map.
_SPIKE_SIGMAS = threshold_of_best(LEAST_SEARCH_SIGMAS, 10**6)
# A spike is harmless if it is under these shares of both the line's peak and its area.
_LEAST_SHARE_OF_PEAK = 0.1
_LEAST_SHARE_OF_AREA = 0.01
# In sigmas of W: noise takes the channels outside the best run this far below 0 in one spectrum of 10,000.
_DEFICIT_SIGMAS = 4.0
_ADJACENT = [(row, column) for row in range(3) for column in range(3) if (row, column) != (1, 1)]


def _rows_with(tile: Tile, is_wanted: Array) -> Iterator[tuple[Array, Tile, Array]]:
    """Yield for each row the indices of its wanted pixels, the part of it that spans them, and their places there."""
    by_row = is_wanted.reshape(tile.shape)
    for row in np.flatnonzero(by_row.any(axis=1)).tolist():
        columns = np.flatnonzero(by_row[row])
        part = Tile(tile.top + row, tile.top + row + 1, tile.left + int(columns[0]), tile.left + int(columns[-1]) + 1)
        yield row * tile.shape[1] + columns, part, columns - columns[0]


def _counted(line: TileLine, pixels: Array) -> Array:
    """Return which channels of the window's span (channel, pixel or 1) are in these pixels' sums."""
    observation = line.observation
    return observation.window[observation.span, None] if line.chosen is None else line.chosen[:, pixels]


def _surroundings(samples: Samples, part: Tile, span: slice) -> Array:
    """Return the samples (channel, y, x) of a part with margins of pixels and channels; 0 where there are none."""
    reach = outliers.CUSP_REACH
    outer = part.grown(SPIKE_MARGIN, samples.shape[1:])
    inner = part.within(outer)
    first = max(span.start - reach, 0)
    block = np.nan_to_num(samples.tile(outer).cut(slice(first, span.stop + reach)).array(), copy=False)
    block = np.pad(block, [(reach, reach), (SPIKE_MARGIN, SPIKE_MARGIN), (SPIKE_MARGIN, SPIKE_MARGIN)])
    return block[span.start - first : span.stop - first + 2 * reach, inner.top :, inner.left :]


def find_spikes(line: TileLine) -> Array:
    """Return the pixels whose sum includes a spike. This may read SPIKE_MARGIN pixels around the tile."""
    has_spike = np.zeros(line.tile.size, bool)
    if line.scan is None:
        return has_spike
    observation = line.observation
    samples = observation.cube.samples
    span = observation.span
    profile = observation.noise.profile[span]
    channel_sum = np.abs(line.moments[moments.MOMENT0]) / observation.cube.widths[span].mean()
    floor = np.minimum(_LEAST_SHARE_OF_PEAK * np.abs(line.moments[moments.PEAK]), _LEAST_SHARE_OF_AREA * channel_sum)
    least_height = np.fmax(outliers.BEND_NOISE * student_threshold(_SPIKE_SIGMAS, line.freedom) * line.rms, floor)
    for pixels, part, places in _rows_with(line.tile, line.scan[outliers.CUSP] > least_height * profile.min()):
        block = _surroundings(samples, part, span)
        bends, shares = outliers.cusps(block[:, 1, places + 1])
        is_high = np.abs(bends) > np.outer(profile, least_height[pixels])
        # A narrow line's own curvature makes small cusps, as between its hyperfine components.
        is_high &= np.abs(bends) > outliers.CUSP_SHARE * np.abs(bends).max(axis=0)
        channel, suspect = np.nonzero(is_high & (shares > outliers.CUSP_SHARE) & _counted(line, pixels))
        near = channel + np.arange(2 * outliers.CUSP_REACH + 1)[:, None]
        neighbours = np.stack([block[near, row, places[suspect] + column] for row, column in _ADJACENT], axis=2)
        # With no neighbours to ask, and no smoothing to rule it out, a sharp feature may be an unresolved line.
        has_sky = neighbours.any(axis=0).sum(axis=1) >= FEWEST_NEIGHBOURS
        is_too_sharp = (shares[channel, suspect] > outliers.SHARPEST_LINE_SHARE) | (observation.response.size > 1)
        is_spike = (has_sky | is_too_sharp) & outliers.stands_alone(bends[channel, suspect], neighbours)
        has_spike[pixels[suspect[is_spike]]] = True
    return has_spike


def find_concealed_lines(line: TileLine, is_undetected: Array) -> Array:
    """Return the undetected pixels that plainly show a line which their upper limit on W may not cover.

    Where the other channels are significantly negative, W bounds nothing, and any such line counts.
    """
    conceals = np.zeros(line.tile.size, bool)
    if line.scan is None or not is_undetected.any():
        return conceals
    observation = line.observation
    span = observation.span
    area = line.direction * line.moments[moments.MOMENT0]
    error = line.moments[moments.MOMENT0_ERROR]
    least_height = student_threshold(PLAIN_SIGMAS, line.freedom) * line.rms * line.baseline_factor
    has_deficit = line.scan[outliers.BEST_RUN] - area > _DEFICIT_SIGMAS * error
    has_peak = line.direction * line.moments[moments.PEAK] > least_height
    # The line that shows may be the main hyperfine group alone.
    main_share = observation.line.strengths[observation.line.groups["main"]].sum()
    per_channel = observation.cube.widths[span].mean() / main_share
    for pixels, part, places in _rows_with(line.tile, is_undetected & (has_deficit | has_peak)):
        spectra = line.direction * observation.cube.samples.tile(part).cut(span).planes()[:, places]
        correlation = observation.noise.correlation
        shown = outliers.standing_area(spectra, _counted(line, pixels), least_height[pixels], correlation)
        covered = np.where(has_deficit[pixels], 0.0, upper_limit(area[pixels], error[pixels], 1.0))
        conceals[pixels] = shown * per_channel > covered
    if line.sign < 0:
        # Negative features are often artefacts, but emission where absorption is sought is a line.
        conceals |= is_undetected & (-area > PLAIN_SIGMAS * error)
    return conceals
