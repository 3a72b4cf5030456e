"""Finding a species in the residual, with no guess.

A matched filter over its strongest lines proposes velocities and widths. Each line's say is compressed, so that one
bright intruder cannot outvote the others. At each proposal, N and T are those that explain most lines without
overshooting any.
"""

import math
from typing import NamedTuple

import numpy as np

from ...jit import Array, formula, inner
from ...jit.lanes import LANES, Lanes, add_to, load, store, total, zeros
from ...model.bands import box_sigma
from ...model.emitters import SIGMA, VELOCITY
from ...model.lte import NODES, PROBES, TEMPLATES, opacity_of, partition_of
from ...physics.profiles import gaussian
from ...physics.radiative import escape_probability, optical_depth, radiation_temperature
from .outliers import accumulate
from .state import LEFT, PRECISION, SIGN, SIZE, TEMPERATURE, FitState, behind_line, channel_of, filling

# Rows of `FitState.probed`.
_HEIGHT, _INVERSE_ERROR, _DEPTH, _EMISSION, _BEHIND, _SHARE = range(6)
# Columns of `FitState.peaks`.
_SCORE, _VELOCITY, _SIGMA, _SPREAD = range(4)
# The most that one line adds to a cost, where the data exceed the model and where they fall short of it.
_EXCESS_CAP, _SHORTFALL_CAP = 12.0, 40.0
_HEIGHT_DOUBT, _LEAST_SCORE, _MOST_BLENDED = 0.2, 2.3, 24
_SURVEYED, _FEWEST_SURVEYED = 160, 40
# For each e-fold of tries, as absent species score in a real hot core.
_CHANCE = 5.0


class Start(NamedTuple):
    gain: float  # the fall in the cost; 0 if nothing is found
    velocity: float
    log_sigma: float
    log_column: float
    log_temperature: float
    rank: float  # that gain and the filter's score, both less what chance gives in a crowded band


@formula
def _is_probe(gas: FitState, species: int, probe: int, sigma: float) -> bool:
    line = gas.line_list.probes[species, probe]
    return line >= 0 and gas.line_list.lonely[species, probe] > 2.5 * sigma and gas.line_list.doubt[line] < sigma


@formula
def _contrast(sums: Array, start: int, width: int, scale: float) -> float:
    """A box's signal-to-noise ratio, compressed; less if its flanks show it to be part of a wider line."""
    score = (sums[np.uint64(start + width)] - sums[np.uint64(start)]) * scale
    if abs(score) < 3:
        return score
    sign = math.copysign(1.0, score)
    before = sums[start] - sums[max(start - width, 0)]
    after = sums[min(start + 2 * width, sums.size - 1)] - sums[start + width]
    lower, higher = min(sign * before, sign * after) * scale, max(sign * before, sign * after) * scale
    size = max(abs(score) - max(1.5 * lower - 1.5, 0.0) - max(higher - abs(score) - 1.5, 0.0), 0.0)
    return sign * (size if size < 3 else 3 * math.sqrt(math.sqrt(4 * size / 3 - 3)))


@inner
def survey_residual(gas: FitState) -> None:
    """Ready the residual for a search: its running sum, and the mean and spread of scores at random places."""
    bands, sums = gas.model.bands, gas.sums[0]
    accumulate(gas.channels[LEFT], sums)
    for band in range(bands.file.size):
        length, chance = bands.edges[band + 1] - bands.edges[band], gas.chance[band]
        level, spread = 0.0, 1.0
        for octave in range(chance.shape[0]):
            width, mean, square, lines = 1 << octave, 0.0, 0.0, 0
            count, scale = min(length // width - 1, _SURVEYED), 1 / box_sigma(bands, band, min(width, length))
            for i in range(count):
                score = _contrast(sums, bands.edges[band] + i * (length - width) // count, width, scale)
                mean, square, lines = mean + score / count, square + score * score / count, lines + (abs(score) > 3)
            # A species' own few lines are no crowd.
            share = max(1 - (0.08 * count + 1) / lines, 0.0) if lines else 0.0
            # Wide boxes are too few to show a crowd that narrow ones have shown.
            if count >= _FEWEST_SURVEYED or not octave:
                level, spread = share * mean, math.sqrt(1 + share * max(square - mean * mean - 1, 0.0))
            chance[octave, 0], chance[octave, 1] = level, spread


@inner
def _keep_peak(gas: FitState, score: float, velocity: float, sigma: float, spread: float) -> None:
    """In place of a weaker one at that velocity, or else of the weakest."""
    peaks, rival = gas.peaks, 0
    for i in range(peaks.shape[0]):
        if peaks[i, _SCORE] > 0 and abs(peaks[i, _VELOCITY] - velocity) < sigma + peaks[i, _SIGMA]:
            rival = i
            break
        rival = i if peaks[i, _SCORE] < peaks[rival, _SCORE] else rival
    if score > peaks[rival, _SCORE]:
        peaks[rival, _SCORE], peaks[rival, _VELOCITY], peaks[rival, _SIGMA] = score, velocity, sigma
        peaks[rival, _SPREAD] = spread


@inner
def _filter(gas: FitState, species: int, low: float, high: float, sigma: float) -> None:
    """Keep the best velocities at this width."""
    line_list, bands, sums, lags = gas.line_list, gas.model.bands, gas.sums[0], gas.lags
    count = min(int((high - low) / sigma) + 2, lags.shape[0])
    step, spread = (high - low) / (count - 1), 1.0
    for lag in range(count):
        store(lags, (lag, 0), 0.0)
    for probe in range(PROBES):
        if not _is_probe(gas, species, probe, sigma):
            continue
        line, band = line_list.probes[species, probe], line_list.band[line_list.probes[species, probe]]
        origin, end = channel_of(gas, line, low), channel_of(gas, line, high)
        width = max(round(2.5 * sigma * origin[1]), 1)
        scale, stride = 1 / box_sigma(bands, band, width), max((end[0] - origin[0]) / (count - 1), 1e-6)
        chance = gas.chance[band, min(round(math.log2(width)), gas.chance.shape[1] - 1)]
        mean, inverse, spread = chance[0], 1 / chance[1], max(spread, chance[1])
        weights, ones = (
            load(line_list.templates, (species, probe, 0)),
            load(line_list.templates, (species, probe, LANES)),
        )
        place = origin[0] + 1 - width / 2
        first, last = math.ceil((bands.edges[band] - place) / stride), (bands.edges[band + 1] - width - place) / stride
        for lag in range(max(first, 0), min(math.floor(last) + 1, count)):
            score = (_contrast(sums, int(place + lag * stride), width, scale) - mean) * inverse
            add_to(lags, (lag, 0), weights * score + ones)
    sign = gas.assumed[SIGN]
    for lag in range(count):
        for template in range(len(TEMPLATES)):
            signal, norm = lags[lag, template], lags[lag, LANES // 2 + template]
            if (signal * spread) ** 2 > _LEAST_SCORE**2 * norm and signal * sign >= 0:
                _keep_peak(gas, abs(signal) / math.sqrt(norm), low + lag * step, sigma, spread)


@inner
def _measure_probes(gas: FitState, species: int, velocity: float, sigma: float, log_size: float) -> tuple[float, float]:
    """Each one's height in the residual, in K, and 1 over its error; 0 for those that the data lack.

    Returns a better velocity and sigma, from the moments of the residual times the Gaussian.
    """
    votes = mean = spread = 1e-30
    probed, channels, bands = gas.probed, gas.channels, gas.model.bands
    for probe in range(PROBES):
        probed[_HEIGHT, probe] = probed[_INVERSE_ERROR, probe] = probed[_DEPTH, probe] = probed[_EMISSION, probe] = 0.0
        if not _is_probe(gas, species, probe, sigma):
            continue
        line, signal, power, square, count = gas.line_list.probes[species, probe], 0.0, 0.0, 0.0, 0
        (centre, density), band = channel_of(gas, line, velocity), gas.line_list.band[line]
        width, first, second = max(sigma * density, 0.5), 0.0, 0.0
        if not bands.edges[band] <= centre < bands.edges[band + 1]:
            continue
        for i in range(
            max(math.ceil(centre - 2 * width), bands.edges[band]),
            min(int(centre + 2 * width) + 1, bands.edges[band + 1]),
        ):
            x = (i - centre) / width
            shape = gaussian(x, 1.0) * channels[PRECISION, i]
            signal, power = signal + shape * channels[LEFT, i], power + shape * shape
            first, second = first + shape * channels[LEFT, i] * x, second + shape * channels[LEFT, i] * x * x
            square, count = square + channels[LEFT, i] ** 2, count + 1
        if power > 0:
            height = signal / power
            probed[_HEIGHT, probe] = height
            # What is rough on a smaller scale is no line of this width.
            rough = max(square - height * signal - 2 * count, 0.0) / power
            doubt = max(rough, (_HEIGHT_DOUBT * height) ** 2)
            probed[_INVERSE_ERROR, probe] = 1 / math.sqrt(min(bands.sum_inflation, 2.5 * width) / power + doubt)
            probed[_BEHIND, probe], probed[_SHARE, probe] = behind_line(gas, line), filling(gas, band, log_size)
            if height * gas.assumed[SIGN] >= 0 and height:
                vote = (height * probed[_INVERSE_ERROR, probe]) ** 2
                votes, mean, spread = votes + vote, mean + vote * first / signal, spread + vote * second / signal
    variance = min(max(spread / votes - (mean / votes) ** 2, 0.26), 0.7)
    return velocity + sigma * min(max(mean / votes / (1 - variance), -0.7), 0.7), sigma * math.sqrt(
        variance / (1 - variance)
    )


@inner
def _predict_probes(gas: FitState, species: int, sigma: float, node: int, kelvin: float) -> None:
    """tau and E at each, with its blends, for N/sigma of 1e14."""
    line_list, probed, partition = gas.line_list, gas.probed, partition_of(gas.line_list, species, kelvin)
    for probe in range(PROBES):
        if probed[_INVERSE_ERROR, probe] == 0:
            continue
        own, depth = line_list.probes[species, probe], 0.0
        group = species * gas.sky.shape[1] + line_list.band[own]
        for direction in (-1, 1):
            line = own + (direction > 0)
            while line_list.first[group] <= line < line_list.first[group + 1] and abs(line - own) < _MOST_BLENDED:
                apart = (line_list.offset[line] - line_list.offset[own]) / sigma
                if abs(apart) > 3.5:
                    break
                opacity = (
                    line_list.opacity[node, line]
                    if kelvin == NODES[node]
                    else opacity_of(line_list, line, partition, kelvin)
                )
                depth += opacity * (1.0 if line == own else gaussian(apart, math.sqrt(2)))
                line += direction
        source = radiation_temperature(line_list.frequency[own], kelvin) - probed[_BEHIND, probe]
        probed[_DEPTH, probe], probed[_EMISSION, probe] = 1e14 * depth, 1e14 * depth * source * probed[_SHARE, probe]


@formula
def _capped(misfit: Lanes, above: float, below: float) -> Lanes:
    over, under = np.square(np.maximum(misfit, 0.0)), np.square(np.minimum(misfit, 0.0))
    return (over + under) / (1.0 + over * (1 / above) + under * (1 / below))


@inner
def _cost(gas: FitState, amount: float) -> float:
    probed, cost, sign = gas.probed, zeros(), gas.assumed[SIGN]
    above, below = _SHORTFALL_CAP if sign < 0 else _EXCESS_CAP, _SHORTFALL_CAP if sign > 0 else _EXCESS_CAP
    for start in range(0, PROBES, LANES):
        beta = escape_probability(amount * load(probed, (_DEPTH, start)))
        misfit = load(probed, (_HEIGHT, start)) - amount * load(probed, (_EMISSION, start)) * beta
        # An opaque line shows only a surface, which is often cooler than the gas behind it.
        misfit = np.maximum(misfit, misfit * np.maximum(beta, 0.3)) if sign > 0 else misfit
        cost = cost + _capped(misfit * load(probed, (_INVERSE_ERROR, start)), above, below)
    return total(cost)


@inner
def _best_amount(gas: FitState) -> tuple[float, float]:
    """(cost, N/sigma over 1e14), among those that fit one probe each, and that which fits all as thin lines."""
    probed, best, signal, power = gas.probed, (np.inf, 0.0), 0.0, 1e-60
    tried, deepest = 0, 0.0
    for probe in range(PROBES):
        deepest = max(deepest, probed[_DEPTH, probe])
    for probe in range(PROBES + 1):
        if probe < PROBES:
            height, emission, inverse = probed[_HEIGHT, probe], probed[_EMISSION, probe], probed[_INVERSE_ERROR, probe]
            signal, power = signal + height * emission * inverse**2, power + (emission * inverse) ** 2
            if tried >= LANES or not height * emission > 0 or abs(height) * inverse < 2:
                continue
            depth, tried = probed[_DEPTH, probe], tried + 1
            amount = optical_depth(min(height * depth / emission, 0.97), 1.0) / depth
        else:
            amount = signal / power
        if 0 < amount < 1e20:
            # Of two that fit alike, the thinner is the likelier.
            cost = _cost(gas, amount) + 1.5 * math.log(1 + amount * deepest)
            best = (cost, amount) if cost < best[0] else best
    return best


@inner
def start_at(
    gas: FitState, species: int, velocity: float, sigma: float, prior: tuple[float, float], held: bool
) -> Start:
    """N and T at this velocity and width. prior: the centre and width for ln T, which is kept if it is `held`."""
    limits, found = gas.limits[species], Start(0.0, velocity, math.log(sigma), 0.0, prior[0], 0.0)
    _measure_probes(gas, species, velocity, sigma, (limits[0, SIZE] + limits[1, SIZE]) / 2)
    empty, tried = _cost(gas, 0.0), 0.0
    for node in range(NODES.size):
        kelvin = math.exp(prior[0]) if held else NODES[node]
        kelvin = min(max(kelvin, math.exp(limits[0, TEMPERATURE])), math.exp(limits[1, TEMPERATURE]))
        if kelvin != tried:
            _predict_probes(gas, species, sigma, node, kelvin)
            (cost, amount), tried = _best_amount(gas), kelvin
            doubt = (
                ((math.log(kelvin) - prior[0]) / prior[1]) ** 2
                if limits[0, TEMPERATURE] < limits[1, TEMPERATURE]
                else 0.0
            )
            gain = empty - cost - 0.5 * min(doubt, 8.0)
            if gain > found.gain:
                found = Start(gain, velocity, math.log(sigma), math.log(1e14 * amount * sigma), math.log(kelvin), gain)
    return found


@inner
def best_score(gas: FitState, species: int, low: float, high: float) -> float:
    """Run the filter at every width between two velocities, after `survey_residual`."""
    limits, peaks, best = gas.limits[species], gas.peaks, 0.0
    low, high = max(low, limits[0, VELOCITY]), min(high, limits[1, VELOCITY])
    for i in range(peaks.shape[0]):
        peaks[i, _SCORE] = 0.0
    sigma = min(max(gas.finest, math.exp(limits[0, SIGMA])), math.exp(limits[1, SIGMA]))
    while low <= high and sigma <= math.exp(limits[1, SIGMA]):
        _filter(gas, species, low, high, sigma)
        sigma *= 2
    for i in range(peaks.shape[0]):
        best = max(best, peaks[i, _SCORE])
    return best


@inner
def search(gas: FitState, species: int, low: float, high: float, prior: tuple[float, float]) -> Start:
    """The best start between two velocities."""
    limits, peaks, best = gas.limits[species], gas.peaks, best_score(gas, species, low, high)
    low, high = max(low, limits[0, VELOCITY]), min(high, limits[1, VELOCITY])
    found = Start(0.0, (low + high) / 2, 0.0, 0.0, prior[0], 0.0)
    for i in range(peaks.shape[0]):
        # Among peaks that may all be noise, the best is enough.
        if peaks[i, _SCORE] >= (0.6 * best if best > 4 else best) > 0:
            velocity, sigma = _measure_probes(gas, species, peaks[i, _VELOCITY], peaks[i, _SIGMA], 0.0)
            if peaks[i, _SCORE] > 5 and abs(sigma / peaks[i, _SIGMA] - 1) > 0.3:
                velocity, sigma = _measure_probes(gas, species, velocity, sigma, 0.0)
            sigma = min(max(sigma, math.exp(limits[0, SIGMA])), math.exp(limits[1, SIGMA]))
            start = start_at(gas, species, min(max(velocity, low), high), sigma, prior, False)
            rank = start.gain / peaks[i, _SPREAD] + peaks[i, _SCORE] ** 2 / 2
            if start.gain > 0 and rank > found.rank:
                found = Start(start.gain, start[1], start[2], start[3], start[4], rank)
    return found


@inner
def chance_rank(gas: FitState, span: float, start: Start) -> float:
    """The rank that other molecules' lines give by chance, in a search over this many km/s; 0 in a clean band."""
    sigma, crowd = math.exp(start.log_sigma), 0.0
    for band in range(gas.chance.shape[0]):
        octave = round(math.log2(max(5 * sigma * gas.model.bands.axis[band, 2], 1.0)))
        crowd += (gas.chance[band, min(octave, gas.chance.shape[1] - 1), 1] - 1) / gas.chance.shape[0]
    return _CHANCE * math.log(2 + span / sigma) * min(crowd / 0.5, 1.0)
