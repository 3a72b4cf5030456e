"""Finding a species in the misfit, with no guess.

A matched filter over its strongest lines, the probes, proposes velocities and widths. Each line's score is compressed,
so that one bright unknown line cannot outweigh the others. At each proposal, N and T are those that explain most probes
without overshooting any, under a robust cost.

Throughout, a `prior` is the centre and the width of a Gaussian in ln T.
"""

import math
from typing import NamedTuple

import numpy as np

from ...jit import Array, formula, inner
from ...jit.lanes import LANES, Lanes, add_to, load, store, total, zeros
from ...model.bands import box_sigma, channel_density
from ...model.emitters import SIGMA, VELOCITY
from ...model.lte import NODES, PROBES, TEMPLATES, opacity_of, partition_of
from ...physics.profiles import gaussian
from ...physics.radiative import escape_probability, optical_depth, radiation_temperature
from .outliers import accumulate
from .state import (
    MISFIT,
    PRECISION,
    SIGN,
    SIZE,
    TEMPERATURE,
    FitState,
    band_count,
    behind_line,
    channel_of,
    filling,
    middle_of_range,
)

# Columns of `FitState.peaks`. The spread is the largest that confusion gives to the scores of its probes.
_SCORE, _VELOCITY, _SIGMA, _PEAK_SPREAD = range(4)
# Columns of `FitState.confusion`.
_MEAN, _SPREAD = range(2)

# In a line's sigmas: the width of the filter's box, and the distance from which two lines are separate.
BOX_SIGMAS = 2.5
# A box with this signal-to-noise ratio contains a line, and higher scores are compressed.
_LINE_SCORE = 3
# The filter's least score that makes a peak.
_LEAST_SCORE = 2.3
# Peaks with this fraction of the best score are followed up, unless that is no more than noise gives.
_RIVAL_FRACTION = 0.6
_NOISE_SCORE = 4
# A peak with this score is measured once more if its width has changed by this fraction.
_CLEAR_SCORE = 5
_WIDTH_CHANGE = 0.3
# The most boxes of one width from which confusion is measured, and the fewest.
_MOST_SURVEYED = 160
_FEWEST_SURVEYED = 40
# The fraction of those boxes that the species' own lines may fill.
_OWN_LINES = 0.08
# The rank that confusion gives for each e-fold of tries, as absent species score in a real hot core; and the excess of
# the scores' spread from which a band counts as so crowded.
_CHANCE_RANK = 5.0
_CROWDED = 0.5

# cm^-2 per km/s: the unit of N/sigma for the probes, which keeps their values within single precision.
_UNIT = 1e14
# The fractional error of a probe's height, at least.
_HEIGHT_ERROR = 0.2
# Lines are blended with a probe up to this many sigmas, and this many lines, away.
_BLENDED_SIGMAS = 3.5
_MOST_BLENDED = 24
# The most that one probe adds to a cost, where the data exceed the model and where they fall short of it.
_EXCESS_CAP = 12.0
_SHORTFALL_CAP = 40.0
# The most probes for which the N that fits each is tried, and the signal-to-noise ratio that they need.
_MOST_TRIED = 8
_LEAST_TRIED_SNR = 2
# Of the brightness of an opaque line: a probe is taken to be no more saturated than this.
_MOST_SATURATED = 0.97
# In squared widths: the most that the prior on ln T counts against a start.
_PRIOR_CAP = 8.0


class Start(NamedTuple):
    """Starting values for a member, and how well they explain the misfit."""

    gain: float  # the fall in the robust cost; 0 if nothing is found
    velocity: float  # km/s
    log_sigma: float
    log_column: float
    log_temperature: float
    rank: float  # that gain and the filter's score together, both reduced for the confusion in a crowded band


@formula
def with_rank(start: Start, rank: float) -> Start:
    return Start(start.gain, start.velocity, start.log_sigma, start.log_column, start.log_temperature, rank)


@formula
def _is_probe(state: FitState, species: int, probe: int, sigma: float) -> bool:
    """Return whether a probe exists, and at this sigma is separate from the earlier ones and accurately placed."""
    line_list = state.line_list
    line = line_list.probes[species, probe]
    return (
        line >= 0
        and line_list.isolation[species, probe] > BOX_SIGMAS * sigma
        and line_list.frequency_error[line] < sigma
    )


@formula
def _box_score(running: Array, start: int, width: int, scale: float) -> float:
    """Return a box's signal-to-noise ratio, compressed, and reduced if its flanks show it to be part of a wider line.

    running: the running sum of the misfit. scale: 1 over the noise of the box's sum.
    """
    # An unsigned index needs no test for wrapping around.
    score = (running[np.uint64(start + width)] - running[np.uint64(start)]) * scale
    if abs(score) < _LINE_SCORE:
        return score
    sign = math.copysign(1.0, score)
    before = sign * (running[start] - running[max(start - width, 0)])
    after = sign * (running[min(start + 2 * width, running.size - 1)] - running[start + width])
    pedestal = max(1.5 * (min(before, after) * scale) - 1.5, 0.0)
    brighter_flank = max(max(before, after) * scale - abs(score) - 1.5, 0.0)
    size = max(abs(score) - pedestal - brighter_flank, 0.0)
    if not size < _LINE_SCORE:
        # A fourth root, which joins on with the same value and slope.
        size = _LINE_SCORE * math.sqrt(math.sqrt(4 * size / _LINE_SCORE - 3))
    return sign * size


@inner
def _survey_boxes(state: FitState, band: int, width: int, count: int) -> tuple[float, float]:
    """Return the mean and the spread that unknown lines give to the score of a box, from `count` boxes over a band."""
    bands = state.model.bands
    first = bands.edges[band]
    length = bands.edges[band + 1] - first
    scale = 1 / box_sigma(bands, band, min(width, length))
    mean = 0.0
    mean_square = 0.0
    lines = 0
    for i in range(count):
        score = _box_score(state.running_misfit, first + i * (length - width) // count, width, scale)
        mean += score / count
        mean_square += score * score / count
        lines += abs(score) > _LINE_SCORE
    # A species' own few lines are no confusion.
    unknown_share = max(1 - (_OWN_LINES * count + 1) / lines, 0.0) if lines else 0.0
    return unknown_share * mean, math.sqrt(1 + unknown_share * max(mean_square - mean * mean - 1, 0.0))


@inner
def survey_misfit(state: FitState) -> None:
    """Prepare the misfit for a search: fill its running sum, and measure the confusion at each width."""
    edges = state.model.bands.edges
    accumulate(state.channels[MISFIT], state.running_misfit)
    for band in range(band_count(state)):
        length = edges[band + 1] - edges[band]
        mean = 0.0
        spread = 1.0
        for octave in range(state.confusion.shape[1]):
            width = 1 << octave
            count = min(length // width - 1, _MOST_SURVEYED)
            # Wide boxes are too few to show the confusion, and take it from narrower ones.
            if count >= _FEWEST_SURVEYED or octave == 0:
                mean, spread = _survey_boxes(state, band, width, count)
            state.confusion[band, octave, _MEAN] = mean
            state.confusion[band, octave, _SPREAD] = spread


@formula
def _octave(state: FitState, width: float) -> int:
    """Return the index in `FitState.confusion` for a box this many channels wide."""
    return min(round(math.log2(width)), state.confusion.shape[1] - 1)


@inner
def _keep_peak(peaks: Array, score: float, velocity: float, sigma: float, spread: float) -> None:
    """Put a peak in place of a weaker one at that velocity, or else of the weakest, if it is stronger than that."""
    rival = 0
    for i in range(peaks.shape[0]):
        if peaks[i, _SCORE] > 0 and abs(peaks[i, _VELOCITY] - velocity) < sigma + peaks[i, _SIGMA]:
            rival = i
            break
        if peaks[i, _SCORE] < peaks[rival, _SCORE]:
            rival = i
    if score > peaks[rival, _SCORE]:
        peaks[rival, _SCORE] = score
        peaks[rival, _VELOCITY] = velocity
        peaks[rival, _SIGMA] = sigma
        peaks[rival, _PEAK_SPREAD] = spread


@inner
def _add_probe(state: FitState, species: int, probe: int, low: float, high: float, count: int, sigma: float) -> float:
    """Add one probe's weighted scores to the filter, at `count` velocities from low to high. Return their spread."""
    line_list = state.line_list
    bands = state.model.bands
    line = line_list.probes[species, probe]
    band = line_list.band[line]
    low_channel, density = channel_of(state, line, low)
    high_channel = channel_of(state, line, high)[0]
    stride = max((high_channel - low_channel) / (count - 1), 1e-6)
    width = max(round(BOX_SIGMAS * sigma * density), 1)
    scale = 1 / box_sigma(bands, band, width)
    confusion = state.confusion[band, _octave(state, width)]
    mean = confusion[_MEAN]
    inverse_spread = 1 / confusion[_SPREAD]
    # The first lanes gather each template's signal, and the last its variance.
    weights = load(line_list.templates, (species, probe, 0))
    squared_weights = load(line_list.templates, (species, probe, LANES))
    first_box = low_channel + 1 - width / 2
    first = math.ceil((bands.edges[band] - first_box) / stride)
    last = math.floor((bands.edges[band + 1] - width - first_box) / stride)
    running = state.running_misfit
    for index in range(max(first, 0), min(last + 1, count)):
        score = (_box_score(running, int(first_box + index * stride), width, scale) - mean) * inverse_spread
        add_to(state.filtered, (index, 0), weights * score + squared_weights)
    return confusion[_SPREAD]


@inner
def _filter(state: FitState, species: int, low: float, high: float, sigma: float) -> None:
    """Run the filter at one sigma between two velocities, and keep its best peaks."""
    filtered = state.filtered
    count = min(int((high - low) / sigma) + 2, filtered.shape[0])
    for index in range(count):
        store(filtered, (index, 0), 0.0)
    spread = 1.0
    for probe in range(PROBES):
        if _is_probe(state, species, probe, sigma):
            spread = max(spread, _add_probe(state, species, probe, low, high, count, sigma))
    step = (high - low) / (count - 1)
    sign = state.assumed[SIGN]
    for index in range(count):
        for template in range(len(TEMPLATES)):
            signal = filtered[index, template]
            variance = filtered[index, LANES // 2 + template]
            if (signal * spread) ** 2 > _LEAST_SCORE**2 * variance and signal * sign >= 0:
                _keep_peak(state.peaks, abs(signal) / math.sqrt(variance), low + index * step, sigma, spread)


class _GaussianSums(NamedTuple):
    """Sums over the channels near a line, of the misfit r and a Gaussian g = exp(-x^2/2) of 1 K, over the noise."""

    signal: float  # g r
    first_moment: float  # g r x
    second_moment: float  # g r x^2
    power: float  # g^2
    chi2: float  # r^2
    channels: int


@inner
def _gaussian_sums(state: FitState, band: int, centre: float, width: float) -> _GaussianSums:
    """Return the sums within two sigmas of a line, whose centre and sigma are in channels."""
    edges = state.model.bands.edges
    start = max(math.ceil(centre - 2 * width), edges[band])
    stop = min(int(centre + 2 * width) + 1, edges[band + 1])
    signal = 0.0
    first_moment = 0.0
    second_moment = 0.0
    power = 0.0
    chi2 = 0.0
    for i in range(start, stop):
        x = (i - centre) / width
        shape = gaussian(x, 1.0) * state.channels[PRECISION, i]
        misfit = state.channels[MISFIT, i]
        signal += shape * misfit
        first_moment += shape * misfit * x
        second_moment += shape * misfit * x * x
        power += shape * shape
        chi2 += misfit**2
    return _GaussianSums(signal, first_moment, second_moment, power, chi2, stop - start)


@inner
def measure_probes(
    state: FitState, species: int, velocity: float, sigma: float, log_size: float
) -> tuple[float, float]:
    """Measure each probe's height in the misfit by least squares, at a velocity and sigma in km/s.

    Return a better velocity and sigma, from the moments of the misfit times the Gaussian.
    """
    probes = state.probes
    bands = state.model.bands
    total_weight = 1e-30
    first_moments = 1e-30
    second_moments = 1e-30
    for probe in range(PROBES):
        probes.height[probe] = probes.inverse_error[probe] = probes.depth[probe] = probes.emission[probe] = 0.0
        if not _is_probe(state, species, probe, sigma):
            continue
        line = state.line_list.probes[species, probe]
        band = state.line_list.band[line]
        centre, density = channel_of(state, line, velocity)
        if not bands.edges[band] <= centre < bands.edges[band + 1]:
            continue
        width = max(sigma * density, 0.5)
        sums = _gaussian_sums(state, band, centre, width)
        if not sums.power > 0:
            continue
        height = sums.signal / sums.power
        from_noise = min(bands.sum_inflation, BOX_SIGMAS * width) / sums.power
        # What is rough on a smaller scale is no line of this width.
        from_shape = max(sums.chi2 - height * sums.signal - 2 * sums.channels, 0.0) / sums.power
        probes.height[probe] = height
        probes.noise[probe] = math.sqrt(from_noise)
        probes.inverse_error[probe] = 1 / math.sqrt(from_noise + max(from_shape, (_HEIGHT_ERROR * height) ** 2))
        probes.behind[probe] = behind_line(state, line)
        probes.filling[probe] = filling(state, band, log_size)
        if height * state.assumed[SIGN] >= 0 and height:
            weight = (height * probes.inverse_error[probe]) ** 2
            total_weight += weight
            first_moments += weight * sums.first_moment / sums.signal
            second_moments += weight * sums.second_moment / sums.signal
    # A line at x0 with a variance s, times the Gaussian, has its mean at x0/(1 + s) and a variance s/(1 + s).
    mean = first_moments / total_weight
    variance = min(max(second_moments / total_weight - mean**2, 0.26), 0.7)
    shift = min(max(mean / (1 - variance), -0.7), 0.7)
    return velocity + sigma * shift, sigma * math.sqrt(variance / (1 - variance))


@inner
def _blended_opacity(
    state: FitState, species: int, centre: int, sigma: float, node: int, kelvin: float, partition: float
) -> float:
    """Return the `unit_opacity` of the line `centre`, plus that of the lines near it times their overlap with it."""
    line_list = state.line_list
    group = species * band_count(state) + line_list.band[centre]
    opacity = 0.0
    for direction, first_line in ((-1, centre), (1, centre + 1)):
        line = first_line
        while line_list.first[group] <= line < line_list.first[group + 1] and abs(line - centre) < _MOST_BLENDED:
            apart = (line_list.offset[line] - line_list.offset[centre]) / sigma
            if abs(apart) > _BLENDED_SIGMAS:
                break
            overlap = 1.0 if line == centre else gaussian(apart, math.sqrt(2))
            if kelvin == NODES[node]:
                opacity += line_list.opacity[node, line] * overlap
            else:
                opacity += opacity_of(line_list, line, partition, kelvin) * overlap
            line += direction
    return opacity


@inner
def predict_probes(state: FitState, species: int, sigma: float, node: int, kelvin: float) -> None:
    """Fill the depth and the emission of each measured probe, with its blends, for one unit of N/sigma.

    The opacities of the node are used if it is at this temperature.
    """
    line_list = state.line_list
    probes = state.probes
    partition = partition_of(line_list, species, kelvin)
    for probe in range(PROBES):
        if probes.inverse_error[probe] == 0:
            continue
        line = line_list.probes[species, probe]
        depth = _UNIT * _blended_opacity(state, species, line, sigma, node, kelvin, partition)
        contrast = radiation_temperature(line_list.frequency[line], kelvin) - probes.behind[probe]
        probes.depth[probe] = depth
        probes.emission[probe] = depth * contrast * probes.filling[probe]


@formula
def _capped(misfit: Lanes, cap_above: float, cap_below: float) -> Lanes:
    """Return the Geman-McClure loss of a misfit in sigma, with one cap for each sign."""
    above = np.square(np.maximum(misfit, 0.0))
    below = np.square(np.minimum(misfit, 0.0))
    return (above + below) / (1.0 + above * (1 / cap_above) + below * (1 / cap_below))


@inner
def _cost(state: FitState, amount: float) -> float:
    """Return the robust cost of the probes' heights, for this many units of N/sigma."""
    probes = state.probes
    sign = state.assumed[SIGN]
    cap_above = _SHORTFALL_CAP if sign < 0 else _EXCESS_CAP
    cap_below = _SHORTFALL_CAP if sign > 0 else _EXCESS_CAP
    cost = zeros()
    for start in range(0, PROBES, LANES):
        beta = escape_probability(amount * load(probes.depth, start))
        misfit = load(probes.height, start) - amount * load(probes.emission, start) * beta
        if sign > 0:
            # An opaque line shows only a surface, which is often cooler than the gas behind it.
            misfit = np.maximum(misfit, misfit * np.maximum(beta, 0.3))
        cost = cost + _capped(misfit * load(probes.inverse_error, start), cap_above, cap_below)
    return total(cost)


@inner
def _better_amount(state: FitState, best: tuple[float, float], amount: float, deepest: float) -> tuple[float, float]:
    """Return (cost, amount) of this amount if it does better than the best so far, and otherwise that.

    deepest: the largest depth of any probe.
    """
    if not 0 < amount < 1e20:
        return best
    # Of two that fit alike, the thinner is the likelier.
    cost = _cost(state, amount) + 1.5 * math.log(1 + amount * deepest)
    return (cost, amount) if cost < best[0] else best


@inner
def _best_amount(state: FitState) -> tuple[float, float]:
    """Return (cost, units of N/sigma) of the best among those that fit one probe each, or all as thin lines."""
    probes = state.probes
    deepest = 0.0
    for probe in range(PROBES):
        deepest = max(deepest, probes.depth[probe])
    best = (np.inf, 0.0)
    tried = 0
    signal = 0.0
    power = 1e-60
    for probe in range(PROBES):
        height = probes.height[probe]
        emission = probes.emission[probe]
        inverse_error = probes.inverse_error[probe]
        signal += height * emission * inverse_error**2
        power += (emission * inverse_error) ** 2
        if tried >= _MOST_TRIED or not height * emission > 0 or abs(height) * inverse_error < _LEAST_TRIED_SNR:
            continue
        tried += 1
        depth = probes.depth[probe]
        tau = optical_depth(min(height * depth / emission, _MOST_SATURATED), 1.0)
        best = _better_amount(state, best, tau / depth, deepest)
    return _better_amount(state, best, signal / power, deepest)


@inner
def start_at(
    state: FitState, species: int, velocity: float, sigma: float, prior: tuple[float, float], is_fixed: bool
) -> Start:
    """Return the start with the best N and T at this velocity and sigma. If T `is_fixed`, it is the prior's centre."""
    prior_centre, prior_width = prior
    log_coldest = state.limits[species, 0, TEMPERATURE]
    log_hottest = state.limits[species, 1, TEMPERATURE]
    best = Start(0.0, velocity, math.log(sigma), 0.0, prior_centre, 0.0)
    measure_probes(state, species, velocity, sigma, middle_of_range(state, species, SIZE))
    empty_cost = _cost(state, 0.0)
    last_tried = 0.0
    for node in range(NODES.size):
        kelvin = math.exp(prior_centre) if is_fixed else NODES[node]
        kelvin = min(max(kelvin, math.exp(log_coldest)), math.exp(log_hottest))
        if kelvin == last_tried:
            continue
        last_tried = kelvin
        predict_probes(state, species, sigma, node, kelvin)
        cost, amount = _best_amount(state)
        gain = empty_cost - cost
        if log_coldest < log_hottest:
            gain -= 0.5 * min(((math.log(kelvin) - prior_centre) / prior_width) ** 2, _PRIOR_CAP)
        if gain > best.gain:
            best = Start(gain, velocity, math.log(sigma), math.log(_UNIT * amount * sigma), math.log(kelvin), gain)
    return best


@inner
def best_score(state: FitState, species: int, low: float, high: float) -> float:
    """Run the filter at every width between two velocities, after `survey_misfit`. Return its highest score."""
    limits = state.limits[species]
    peaks = state.peaks
    low = max(low, limits[0, VELOCITY])
    high = min(high, limits[1, VELOCITY])
    widest = math.exp(limits[1, SIGMA])
    for i in range(peaks.shape[0]):
        peaks[i, _SCORE] = 0.0
    sigma = min(max(state.finest, math.exp(limits[0, SIGMA])), widest)
    while low <= high and sigma <= widest:
        _filter(state, species, low, high, sigma)
        sigma *= 2
    best = 0.0
    for i in range(peaks.shape[0]):
        best = max(best, peaks[i, _SCORE])
    return best


@inner
def search(state: FitState, species: int, low: float, high: float, prior: tuple[float, float]) -> Start:
    """Return the start with the highest rank between two velocities, after `survey_misfit`."""
    limits = state.limits[species]
    top_score = best_score(state, species, low, high)
    # Among peaks that may all be noise, the best is enough.
    least_score = _RIVAL_FRACTION * top_score if top_score > _NOISE_SCORE else top_score
    low = max(low, limits[0, VELOCITY])
    high = min(high, limits[1, VELOCITY])
    best = Start(0.0, (low + high) / 2, 0.0, 0.0, prior[0], 0.0)
    for peak in state.peaks:
        if not peak[_SCORE] >= least_score > 0:
            continue
        velocity, sigma = measure_probes(state, species, peak[_VELOCITY], peak[_SIGMA], 0.0)
        if peak[_SCORE] > _CLEAR_SCORE and abs(sigma / peak[_SIGMA] - 1) > _WIDTH_CHANGE:
            velocity, sigma = measure_probes(state, species, velocity, sigma, 0.0)
        velocity = min(max(velocity, low), high)
        sigma = min(max(sigma, math.exp(limits[0, SIGMA])), math.exp(limits[1, SIGMA]))
        start = start_at(state, species, velocity, sigma, prior, False)
        rank = start.gain / peak[_PEAK_SPREAD] + peak[_SCORE] ** 2 / 2
        if start.gain > 0 and rank > best.rank:
            best = with_rank(start, rank)
    return best


@inner
def chance_rank(state: FitState, span: float, start: Start) -> float:
    """Return the rank that unknown lines give by chance, in a search over `span` km/s; 0 in a clean band."""
    sigma = math.exp(start.log_sigma)
    bands = band_count(state)
    excess_spread = 0.0
    for band in range(bands):
        width = max(2 * BOX_SIGMAS * sigma * channel_density(state.model.bands, band), 1.0)
        excess_spread += (state.confusion[band, _octave(state, width), _SPREAD] - 1) / bands
    return _CHANCE_RANK * math.log(2 + span / sigma) * min(excess_spread / _CROWDED, 1.0)
