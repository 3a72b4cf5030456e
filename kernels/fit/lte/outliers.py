"""Keeping lines that no member explains out of the fit.

A misfit is judged against the noise and against a share of the model, the tolerance, since no real line is quite in LTE
or quite Gaussian. Channels first lose weight smoothly. The final mask is all or nothing, so that a clean spectrum gets
plain least squares.
"""

import math

import numpy as np

from ...jit import Array, formula, inner
from ...jit.lanes import LANES, Lanes, add_to, load, store, total, zeros
from ...model.bands import box_sigma
from ...model.emitters import SIGMA
from ...model.spectrum import DATA, DERIVATIVES, RESIDUAL, WEIGHT
from .state import ENVELOPE, LEFT, MASKED, OBSERVED, PRECISION, SIGN, TOLERANCE, TRUST, FitState

# Tolerances: the most, and that below which the model counts as exact.
LOOSEST, EXACT = 0.3, 0.03
_TIGHTEST, _SOFT_SIGMAS, _HARD_SIGMAS, _BRIGHT = 0.01, 3.0, 4.3, 5.0


@formula
def is_masked(gas: FitState, channel: int) -> bool:
    return gas.channels[TRUST, channel] < 1.5 * MASKED


@formula
def _relative(doubt: Lanes) -> Lanes:
    """About 1/sqrt(1 + doubt^2): where the model is inexact, its bright lines must not outweigh the faint ones."""
    return (1.0 + doubt) / (1.0 + doubt + doubt * doubt)


@inner
def apply_trust(gas: FitState) -> None:
    channels, rows = gas.channels, gas.model.rows
    for start in range(0, rows.shape[1], LANES):
        trust = load(channels, (TRUST, start))
        store(rows, (DATA, start), trust * load(channels, (OBSERVED, start)))
        store(rows, (WEIGHT, start), trust * load(channels, (PRECISION, start)))


@inner
def trust_all(gas: FitState) -> None:
    for start in range(0, gas.channels.shape[1], LANES):
        store(gas.channels, (TRUST, start), 1.0)
    apply_trust(gas)


@inner
def read_residual(gas: FitState) -> None:
    """Fill LEFT and ENVELOPE from the model as it was last evaluated."""
    channels, model = gas.channels, gas.model
    for start in range(0, channels.shape[1], LANES):
        left = load(model.rows, (RESIDUAL, start)) / load(channels, (TRUST, start))
        height = load(channels, (OBSERVED, start)) - left
        store(channels, (LEFT, start), left)
        store(channels, (ENVELOPE, start), np.maximum(height, 0.0 - height))
    for member in range(gas.count[0]):
        row, sigma = DERIVATIVES + member * model.emitter.size + SIGMA, gas.shapes[member, SIGMA]
        for start in model.blocks[member, : model.block_count[member]]:
            wings = sigma * load(model.rows, (row, start)) / load(channels, (TRUST, start))
            add_to(channels, (ENVELOPE, start), np.maximum(wings, 0.0 - wings))


@inner
def find_tolerance(gas: FitState) -> float:
    """The least that holds most of the model's bright channels."""
    channels, model, whole = gas.channels, gas.model, gas.model.block_count.size - 1
    tolerance = _TIGHTEST
    while tolerance < LOOSEST:
        bright, held = 0, 0
        for start in model.blocks[whole, : model.block_count[whole]]:
            for i in range(start, start + LANES):
                counts = abs(channels[OBSERVED, i] - channels[LEFT, i]) > _BRIGHT
                bright += counts
                held += counts & (channels[LEFT, i] ** 2 < 2.25 + (tolerance * channels[ENVELOPE, i]) ** 2)
        if held >= 0.5 * bright:
            break
        tolerance *= 1.6
    return min(tolerance, LOOSEST)


@inner
def weigh_down(gas: FitState, tolerance: float) -> None:
    """An unknown line only adds to the spectrum, so a model that overshoots is excused less."""
    channels, sign = gas.channels, gas.assumed[SIGN]
    above, below = 0.5 if sign < 0 else 1.0, 0.5 if sign > 0 else 1.0
    for start in range(0, channels.shape[1], LANES):
        left = load(channels, (LEFT, start))
        misfit = above * np.maximum(left, 0.0) + below * np.minimum(left, 0.0)
        doubt = tolerance * load(channels, (ENVELOPE, start))
        scale = _SOFT_SIGMAS**2 + np.square(doubt)
        store(channels, (TRUST, start), np.maximum(_relative(doubt) * scale / (scale + np.square(misfit)), MASKED))
    apply_trust(gas)


@inner
def robust_cost(gas: FitState, tolerance: float) -> float:
    """Like chi-square, with a cap for each channel. Its scale comes from the data, so that models can be compared."""
    channels, cost = gas.channels, zeros()
    for start in range(0, channels.shape[1], LANES):
        variance = 1.0 + np.square(tolerance * load(channels, (OBSERVED, start)))
        square = np.square(load(channels, (LEFT, start)))
        cost = cost + square / (variance + square * (1 / 16))
    return total(cost)


@inner
def accumulate(values: Array, sums: Array) -> None:
    running = 0.0
    for i in range(values.size):
        running += values[i]
        sums[i + 1] = running


@inner
def _stands_out(gas: FitState, centre: int, half: int, noise: float, tolerance: float) -> float:
    """The residual's sum about a channel, over what noise and tolerance allow."""
    left, envelope = gas.sums[0], gas.sums[1]
    low, high = max(centre - half, 0), min(centre + half + 1, left.size - 1)
    return (left[high] - left[low]) / math.sqrt(noise * noise + (tolerance * (envelope[high] - envelope[low])) ** 2)


@inner
def _mask_at_scale(gas: FitState, band: int, half: int, tolerance: float) -> None:
    left, trust = gas.sums[0], gas.channels[TRUST]
    bands = gas.model.bands
    first, last, noise = bands.edges[band], bands.edges[band + 1], box_sigma(bands, band, 2 * half + 1)
    level, centre = (_HARD_SIGMAS + 0.7 * (half == 0)) * noise, first + half
    while centre < last - half:
        if abs(left[centre + half + 1] - left[centre - half]) > level:
            excess = _stands_out(gas, centre, half, level, 3 * tolerance)
            if abs(excess) > 1:
                low, high, sign = centre, centre, math.copysign(1.0, excess)
                while low > first and sign * _stands_out(gas, low - 1, half, noise, tolerance) > 1:
                    low -= 1
                while high < last - 1 and sign * _stands_out(gas, high + 1, half, noise, tolerance) > 1:
                    high += 1
                for i in range(low, high + 1):
                    trust[i] = MASKED
                centre = high
        centre += 1


@inner
def mask_outliers(gas: FitState, tolerance: float, sigma: float) -> int:
    """Mask stretches of residual as wide as a line of this sigma, or narrower. Counts those under the model."""
    channels, bands, model = gas.channels, gas.model.bands, gas.model
    gas.assumed[TOLERANCE] = tolerance
    accumulate(channels[LEFT], gas.sums[0])
    accumulate(channels[ENVELOPE], gas.sums[1])
    for start in range(0, channels.shape[1], LANES):
        store(channels, (TRUST, start), _relative(tolerance * (tolerance > EXACT) * load(channels, (ENVELOPE, start))))
    for band in range(bands.file.size):
        half = max(round(1.25 * sigma * bands.axis[band, 2] - 0.5), 1)
        while True:
            _mask_at_scale(gas, band, half, tolerance)
            if half == 0:
                break
            half //= 4
    apply_trust(gas)
    masked, whole = 0, model.block_count.size - 1
    for start in model.blocks[whole, : model.block_count[whole]]:
        for i in range(start, start + LANES):
            masked += is_masked(gas, i) & (channels[ENVELOPE, i] > 0.5)
    return masked
