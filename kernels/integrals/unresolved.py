"""The opacity and the height that a line loses when channels and the spectrometer's response average over it.

Averaging keeps the integral of the saturation y = T / (f dJ), but lowers that of tau = -ln(1 - y), which is convex. The
loss is found by the method of moments: two moments of the observed y are compared with those of lines that have a
Gaussian tau(v), the species' hyperfine pattern and the same response. Velocities are in channels throughout.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..jit import Array, Record, formula, inner, vectorised
from ..numerics.correlation import correlated_dot
from ..physics.profiles import blend
from ..physics.radiative import optical_depth

# In channels: the least sigma that can be measured. A narrower line on the edge between two channels looks the same.
NARROWEST_SIGMA = 0.55
# A relative loss below this is ignored, so that resolved lines keep their values. Twice as much is made up in full.
_NEGLIGIBLE_LOSS = 1e-3
# A relative loss of the peak below this adds nothing to its noise, which spares resolved lines most of the work.
_SMALL_LOSS = 0.03
# The error of a correction, as a share of it, that comes from the line's place in its channel and from its shape.
_MODEL_ERROR = 0.05
# A line within this many sigmas of an opaque one has no upper bound on its optical depth.
_OPAQUE_SIGMAS = 2

# The model lines: their sigmas in channels, their peak optical depths, and their distances from a channel's middle.
_SIGMAS = np.geomspace(0.3, 24.0, 24)
_DEPTHS = np.expm1(np.linspace(0.001, np.log(15), 24))
# With equal weights, these four give the mean and the variance of a quadratic exactly (Chebyshev quadrature).
_PHASES = np.array([-0.3973, -0.0938, 0.0938, 0.3973])
# They are sampled at this many points for each sigma, out to this many sigmas.
_POINTS_PER_SIGMA = 3
_REACH_SIGMAS = 5
_ROUGHNESS_NODES = 32

# The rows of a table of losses.
_HEIGHT = 0  # sum y^3 / sum y^2
_LOST_SHARE = 1  # the lost part of int tau dv, over the observed sum (tau - y)
_LOST_DEPTH = 2  # the peak optical depth less that of the highest channel
_DEPTH_SCATTER = 3  # the rms of that over the line's places in a channel
_DEPTH = 4  # the peak optical depth
_SIGMA = 5  # in channels
_ROWS = 6


class Losses(Record):
    """The losses of model lines, by their roughness sum (y[c + 1] - y[c])^2 / sum y^2 and by their optical depth."""

    table: Array  # (row, roughness, depth)
    roughest: float  # the last of the evenly spaced roughnesses, which start at 0


class Spectrum(Record):
    """One pixel's channels, and the slopes of what is found from them. Arrays are (channel,)."""

    saturation: Array  # y; NaN where it is left out
    noise: Array  # of y; 0 where it is left out
    correlation: Array  # (lag,) of the noise
    width: Array  # km/s
    opacity_slopes: Array  # km/s: d (int tau dv) / dy
    depth_slopes: Array  # of the peak optical depth that is lost
    weighted: Array  # scratch memory


def new_spectrum(width: Array, correlation: Array) -> Spectrum:
    """Return the working memory of one thread, for channels of these widths in km/s."""
    return Spectrum(
        saturation=np.zeros(width.size),
        noise=np.zeros(width.size),
        correlation=correlation,
        width=width,
        opacity_slopes=np.zeros(width.size),
        depth_slopes=np.zeros(width.size),
        weighted=np.zeros(width.size),
    )


class Correction(NamedTuple):
    """What is to be added to the sum over channels, and to the optical depth of the highest."""

    opacity: float  # km/s
    opacity_error: float  # km/s, of the model alone
    depth: float
    depth_variance: float  # the growth of the variance of the peak optical depth
    depth_per_gain: float
    may_be_opaque: bool  # for all that these channels show
    is_too_narrow: bool  # the line may be under NARROWEST_SIGMA, and then needs a larger correction


def _observed_lines(offsets: Array, strengths: Array, response: Array, depths: Array) -> Iterator[tuple[Array, Array]]:
    """Yield, for each of the model sigmas, the observed y (depth, phase, channel) and int tau dv (depth,)."""
    for sigma in _SIGMAS:
        reach = int(_REACH_SIGMAS * sigma) + response.size + 1
        # The empty channels between hyperfine groups are left out.
        channels = np.unique(np.rint(offsets)[:, None] + np.arange(-reach, reach + 1))
        points = int(_POINTS_PER_SIGMA / sigma) + 2
        nodes, weights = np.polynomial.legendre.leggauss(points)
        velocity = channels[:, None] + nodes / 2 - _PHASES[:, None, None]
        profile = blend(velocity, offsets, strengths, sigma)
        profile /= profile.max()
        averaged = -np.expm1(-depths[:, None, None, None] * profile) @ (weights / 2)
        observed = sum(tap * np.roll(averaged, shift, axis=-1) for shift, tap in enumerate(response))
        yield np.asarray(observed), depths * (profile @ (weights / 2)).sum(axis=-1).mean()


def loss_table(offsets: Array, strengths: Array, response: Array) -> Losses:
    """Return the losses for a line with these hyperfine offsets, in channels, and this response (tap,)."""
    roughness = np.zeros((_SIGMAS.size + 1, _DEPTHS.size))
    models = np.zeros((_ROWS, *roughness.shape))
    for index, (observed, opacity) in enumerate(_observed_lines(offsets, strengths, response, _DEPTHS)):
        # A response with negative taps overshoots the top of an opaque line.
        tau = optical_depth(np.minimum(observed, -np.expm1(-_DEPTHS[-1])), 1.0)
        power = np.square(observed).sum(axis=(1, 2))
        roughness[index] = np.square(np.diff(observed)).sum(axis=(1, 2)) / power
        models[_HEIGHT, index] = (observed * observed * observed).sum(axis=(1, 2)) / power
        lost = opacity - tau.sum(axis=2).mean(axis=1)
        models[_LOST_SHARE, index] = lost / (tau - observed).sum(axis=2).mean(axis=1)
        models[_LOST_DEPTH, index] = _DEPTHS - tau.max(axis=2).mean(axis=1)
        models[_DEPTH_SCATTER, index] = tau.max(axis=2).std(axis=1)
    # The last model is infinitely wide, and loses nothing.
    models[_HEIGHT, -1] = models[_HEIGHT, -2]
    models[_DEPTH] = _DEPTHS
    models[_SIGMA] = np.append(_SIGMAS, _SIGMAS[-1])[:, None]
    # Where hyperfine components merge, a wider line can be a little rougher.
    roughness = np.minimum.accumulate(roughness)

    roughest = float(np.interp(NARROWEST_SIGMA, _SIGMAS, roughness[:-1, 0]))
    nodes = np.linspace(0, roughest, _ROUGHNESS_NODES)
    table = np.empty((_ROWS, nodes.size, _DEPTHS.size))
    for row, depth in np.ndindex(_ROWS, _DEPTHS.size):
        table[row, :, depth] = np.interp(nodes, roughness[::-1, depth], models[row, ::-1, depth])
    return Losses(table=table, roughest=roughest)


def dilution_table(offsets: Array, strengths: Array, response: Array, depth: float) -> tuple[Array, Array]:
    """Return the equivalent widths sum y / max y of lines of one peak optical depth, and their dilutions.

    The dilution is the true peak over the highest channel. The widths rise from that of NARROWEST_SIGMA.
    """
    lines = [observed[0] for observed, _ in _observed_lines(offsets, strengths, response, np.array([depth]))]
    highest = np.array([observed.max(axis=1).mean() for observed in lines])
    widths = np.array([observed.sum(axis=1).mean() for observed in lines]) / highest
    dilutions = -np.expm1(-depth) / highest
    # The sigma of an opaque line's brightness is larger than that of its optical depth.
    is_measurable = _SIGMAS * np.sqrt(max(np.log(depth), 1.0)) >= NARROWEST_SIGMA
    return np.maximum.accumulate(widths[is_measurable]), dilutions[is_measurable]


@formula
def applied_share(relative_loss: Any) -> Any:
    """Return the share of a loss that is made up, which rises smoothly from 0 for a negligible one to 1."""
    return np.minimum(np.maximum(relative_loss / _NEGLIGIBLE_LOSS - 1, 0.0), 1.0)


@inner
def noise_of(spectrum: Spectrum, slopes: Array) -> float:
    """Return the noise of a quantity that has these slopes (channel,) with the saturation."""
    noise = spectrum.noise
    weighted = spectrum.weighted
    for c in range(slopes.size):
        weighted[c] = slopes[c] * noise[c]
    return np.sqrt(correlated_dot(weighted, weighted, spectrum.correlation))


@vectorised
def slope_with_gain(spectrum: Spectrum, slopes: Array) -> float:
    """Return the slope with the logarithm of the gain of a quantity that has these slopes (channel,)."""
    saturation = spectrum.saturation
    total = 0.0
    for c in range(slopes.size):
        total += 0.0 if np.isnan(saturation[c]) else slopes[c] * saturation[c]
    return total


class _Moments(NamedTuple):
    """The sums of a spectrum, from which the mean contribution of the noise is taken out."""

    area: float  # sum y dv, km/s
    power: float  # sum y^2
    height: float  # sum y^3 / sum y^2
    roughness: float  # sum (y[c + 1] - y[c])^2 / sum y^2
    highest: int  # the channel


@inner
def _moments(spectrum: Spectrum, is_noisy: bool) -> _Moments:
    saturation = spectrum.saturation
    noise = spectrum.noise
    width = spectrum.width
    rho = spectrum.correlation[0] if spectrum.correlation.size else 0.0
    area = 0.0
    squares = 0.0
    cubes = 0.0
    steps = 0.0
    top = 0.0
    highest = 0
    previous = np.nan
    for c in range(saturation.size):
        y = saturation[c]
        if not np.isnan(y):
            variance = noise[c] ** 2 if is_noisy else 0.0
            area += y * width[c]
            squares += y * y - variance
            cubes += y * (y * y - 3 * variance)
            if not np.isnan(previous):
                steps += (y - previous) ** 2 - 2 * (1 - rho) * variance
            if y > top:
                top = y
                highest = c
        previous = y
    if not squares > 0:
        return _Moments(area, 0.0, 0.0, 0.0, highest)
    return _Moments(area, squares, min(cubes / squares, top), max(steps / squares, 0.0), highest)


@inner
def _fill_slopes(spectrum: Spectrum, sums: _Moments, by_height: float, by_roughness: float, slopes: Array) -> None:
    """Fill the slopes (channel,) with y of a quantity that has these slopes with the height and the roughness."""
    saturation = spectrum.saturation
    for c in range(saturation.size):
        y = saturation[c]
        slopes[c] = 0.0
        if np.isnan(y):
            continue
        steps = 0.0
        for neighbour in (c - 1, c + 1):
            if 0 <= neighbour < saturation.size and not np.isnan(saturation[neighbour]):
                steps += y - saturation[neighbour]
        of_height = (3 * y - 2 * sums.height) * y
        of_roughness = 2 * (steps - sums.roughness * y)
        slopes[c] = (by_height * of_height + by_roughness * of_roughness) / sums.power


@inner
def _look_up(losses: Losses, row: int, roughness: float, depth: float) -> tuple[float, float, float]:
    """Return a row's bilinear value at a roughness and a fractional index of depth, and its slopes with both.

    Beyond the roughest model, that model stands in.
    """
    table = losses.table[row]
    per_roughness = (table.shape[0] - 1) / losses.roughest
    position = min(roughness, losses.roughest) * per_roughness
    i = min(int(position), table.shape[0] - 2)
    j = min(int(depth), table.shape[1] - 2)
    thinner_step = table[i + 1, j] - table[i, j]
    thicker_step = table[i + 1, j + 1] - table[i, j + 1]
    thinner = table[i, j] + (position - i) * thinner_step
    thicker = table[i, j + 1] + (position - i) * thicker_step
    step = thinner_step + (depth - j) * (thicker_step - thinner_step)
    by_roughness = step * per_roughness if roughness < losses.roughest else 0.0
    return thinner + (depth - j) * (thicker - thinner), by_roughness, thicker - thinner


@inner
def _depth_index(losses: Losses, roughness: float, height: float) -> float:
    """Return the fractional index of the depth at which a model of this roughness has this height."""
    last = losses.table.shape[2] - 1
    for depth in range(last):
        lower, _, rise = _look_up(losses, _HEIGHT, roughness, float(depth))
        if height < lower + rise:
            return depth + max(height - lower, 0.0) / rise
    return float(last)


@inner
def _with_slopes(losses: Losses, row: int, roughness: float, depth: float) -> tuple[float, float, float]:
    """Return a row's value, and its slopes with the height and with the roughness of the spectrum."""
    value, by_roughness, by_depth = _look_up(losses, row, roughness, depth)
    _, height_by_roughness, height_by_depth = _look_up(losses, _HEIGHT, roughness, depth)
    by_height = by_depth / height_by_depth
    return value, by_height, by_roughness - by_height * height_by_roughness


@inner
def correct_unresolved(losses: Losses, spectrum: Spectrum, opacity: float, is_noisy: bool) -> Correction:
    """Return the correction for a spectrum whose channels sum to int tau dv = `opacity`, in km/s.

    The spectrum's `opacity_slopes` are those of that sum on entry, and those of the corrected one on return. A line
    counts as at least one sigma short of opaque.
    """
    sums = _moments(spectrum, is_noisy)
    roughness = sums.roughness
    excess = opacity - sums.area
    depth = _depth_index(losses, roughness, sums.height)
    if not (sums.height > 0 and opacity > 0):
        return Correction(0.0, 0.0, 0.0, 0.0, 0.0, False, False)
    applied = applied_share(_look_up(losses, _LOST_SHARE, roughness, depth)[0] * excess / opacity)
    relative_loss = _look_up(losses, _LOST_DEPTH, roughness, depth)[0] / _look_up(losses, _DEPTH, roughness, depth)[0]
    applied_to_depth = applied_share(relative_loss)
    if applied == 0 and relative_loss < _SMALL_LOSS:
        lost_depth = applied_to_depth * relative_loss * optical_depth(spectrum.saturation[sums.highest], 1.0)
        return Correction(0.0, 0.0, lost_depth, 0.0, lost_depth, False, False)

    slopes = spectrum.depth_slopes
    opaque_height, opaque_slope, _ = _look_up(losses, _HEIGHT, roughness, losses.table.shape[2] - 1.0)
    _fill_slopes(spectrum, sums, 1.0, -opaque_slope, slopes)
    margin = noise_of(spectrum, slopes)
    ceiling = opaque_height - min(margin, opaque_height / 2) if margin > 0 else opaque_height
    may_be_opaque = sums.height > ceiling - (_OPAQUE_SIGMAS - 1) * (opaque_height - ceiling)
    if sums.height > ceiling:
        depth = _depth_index(losses, roughness, ceiling)

    _fill_slopes(spectrum, sums, 0.0, 1.0, slopes)
    roughness_noise = noise_of(spectrum, slopes)
    roughest = roughness + roughness_noise if roughness_noise > 0 else roughness
    is_too_narrow = roughest >= losses.roughest or _look_up(losses, _SIGMA, roughest, depth)[0] < NARROWEST_SIGMA

    share, by_height, by_roughness = _with_slopes(losses, _LOST_SHARE, roughness, depth)
    _fill_slopes(spectrum, sums, by_height, by_roughness, slopes)
    for c in range(slopes.size):
        if not np.isnan(spectrum.saturation[c]):
            excess_slope = spectrum.opacity_slopes[c] - spectrum.width[c]
            spectrum.opacity_slopes[c] += applied * (share * excess_slope + excess * slopes[c])
    lost = applied * share * excess

    lost_depth, by_height, by_roughness = _with_slopes(losses, _LOST_DEPTH, roughness, depth)
    _fill_slopes(spectrum, sums, applied_to_depth * by_height, applied_to_depth * by_roughness, slopes)
    depth_per_gain = slope_with_gain(spectrum, slopes)
    # The noise of the highest channel is in both the optical depth and its correction.
    channel_slope = 1 / (1 - spectrum.saturation[sums.highest])
    slopes[sums.highest] += channel_slope
    depth_variance = noise_of(spectrum, slopes) ** 2 - (channel_slope * spectrum.noise[sums.highest]) ** 2
    depth_variance += (applied_to_depth * _look_up(losses, _DEPTH_SCATTER, roughness, depth)[0]) ** 2

    lost_depth *= applied_to_depth
    model_error = _MODEL_ERROR * lost
    return Correction(lost, model_error, lost_depth, depth_variance, depth_per_gain, may_be_opaque, is_too_narrow)
