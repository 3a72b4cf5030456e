"""Robust weights and masks, which keep lines that no member explains out of the fit.

A misfit is judged against the noise and against a fraction of the model, the tolerance, since no real line is quite in
LTE or quite Gaussian. Channels first lose weight smoothly, as in an M-estimator. The final mask is all or nothing, so
that a clean spectrum gets plain least squares.
"""

import math

import numpy as np

from ...jit import Array, formula, inner
from ...jit.lanes import LANES, Lanes, add_to, load, store, total, zeros
from ...model.bands import box_sigma, channel_density
from ...model.emitters import SIGMA
from ...model.spectrum import DATA, DERIVATIVES, RESIDUAL, WEIGHT, blocks_of, mixture_of
from .state import (
    ENVELOPE,
    MASKED,
    MISFIT,
    OBSERVED,
    PRECISION,
    ROBUST_WEIGHT,
    SAVED_WEIGHT,
    SIGN,
    TOLERANCE,
    FitState,
    share_out,
    share_row,
)

# Tolerances: the greatest, that below which the model counts as exact, the least, and the ratio of those tried.
LOOSEST = 0.3
EXACT = 0.03
_TIGHTEST = 0.01
_TOLERANCE_RATIO = 1.6
# In sigma: the model's bright channels, which set the tolerance, and the part of their misfit that is taken for noise.
_BRIGHT = 5.0
_NOISE_SIGMAS = 1.5
# In sigma: the misfit that halves a channel's smooth weight, and that at which its robust cost levels off.
_SOFT_SIGMAS = 3.0
_CAP_SIGMAS = 4
# In sigma: the misfit of a box that is masked, and what a single channel needs besides.
_HARD_SIGMAS = 4.3
_SINGLE_CHANNEL_SIGMAS = 0.7


@formula
def is_masked(state: FitState, channel: int) -> bool:
    return state.channels[ROBUST_WEIGHT, channel] < 1.5 * MASKED


@formula
def _weight_for(model_error: Lanes) -> Lanes:
    """Return about 1/sqrt(1 + e^2), for an error e of the model in units of the noise.

    Where the model is inexact, its bright lines must not outweigh the faint ones.
    """
    return (1.0 + model_error) / (1.0 + model_error + model_error * model_error)


@formula
def _absolute(values: Lanes) -> Lanes:
    return np.maximum(values, 0.0 - values)


@inner
def _apply_weights(state: FitState) -> None:
    """Give the model the data and their precision, times the robust weights."""
    channels = state.channels
    rows = state.model.rows
    for start in range(0, rows.shape[1], LANES):
        weight = load(channels, (ROBUST_WEIGHT, start))
        store(rows, (DATA, start), weight * load(channels, (OBSERVED, start)))
        store(rows, (WEIGHT, start), weight * load(channels, (PRECISION, start)))


@inner
def reset_weights(state: FitState) -> None:
    """Give every channel its full weight."""
    for start in range(0, state.channels.shape[1], LANES):
        store(state.channels, (ROBUST_WEIGHT, start), 1.0)
    _apply_weights(state)


@inner
def save_weights(state: FitState) -> None:
    """Keep a copy of the robust weights, for `restore_weights`."""
    for start in range(0, state.channels.shape[1], LANES):
        store(state.channels, (SAVED_WEIGHT, start), load(state.channels, (ROBUST_WEIGHT, start)))


@inner
def restore_weights(state: FitState, first_new: int) -> None:
    """Go back to the saved weights, except where a member from `first_new` on is above the noise."""
    channels = state.channels
    share_out(state)
    for member in range(first_new, state.count[0]):
        for start in blocks_of(state.model, member):
            for i in range(start, start + LANES):
                if abs(state.model.rows[share_row(state, member), i]) > channels[ROBUST_WEIGHT, i]:
                    channels[SAVED_WEIGHT, i] = channels[ROBUST_WEIGHT, i]
    for start in range(0, channels.shape[1], LANES):
        store(channels, (ROBUST_WEIGHT, start), load(channels, (SAVED_WEIGHT, start)))
    _apply_weights(state)


@inner
def read_misfit(state: FitState) -> None:
    """Fill the rows MISFIT and ENVELOPE from the model's last evaluation.

    The envelope is |T| plus each member's |sigma dT/dsigma|, which allows for wings that are not Gaussian.
    """
    channels = state.channels
    model = state.model
    for start in range(0, channels.shape[1], LANES):
        misfit = load(model.rows, (RESIDUAL, start)) / load(channels, (ROBUST_WEIGHT, start))
        height = load(channels, (OBSERVED, start)) - misfit
        store(channels, (MISFIT, start), misfit)
        store(channels, (ENVELOPE, start), _absolute(height))
    for member in range(state.count[0]):
        by_sigma = DERIVATIVES + member * model.emitter.size + SIGMA
        sigma = state.shapes[member, SIGMA]
        for start in blocks_of(model, member):
            wings = sigma * load(model.rows, (by_sigma, start)) / load(channels, (ROBUST_WEIGHT, start))
            add_to(channels, (ENVELOPE, start), _absolute(wings))


@inner
def find_tolerance(state: FitState) -> float:
    """Return the least tolerance within which half of the model's bright channels fit."""
    channels = state.channels
    blocks = blocks_of(state.model, mixture_of(state.model))
    tolerance = _TIGHTEST
    while tolerance < LOOSEST:
        bright = 0
        fitting = 0
        for start in blocks:
            # Counted without a branch, so that the loop vectorises.
            for i in range(start, start + LANES):
                is_bright = abs(channels[OBSERVED, i] - channels[MISFIT, i]) > _BRIGHT
                fits = channels[MISFIT, i] ** 2 < _NOISE_SIGMAS**2 + (tolerance * channels[ENVELOPE, i]) ** 2
                bright += is_bright
                fitting += is_bright & fits
        if fitting >= 0.5 * bright:
            break
        tolerance *= _TOLERANCE_RATIO
    return min(tolerance, LOOSEST)


@inner
def weigh_down(state: FitState, tolerance: float) -> None:
    """Set the robust weights smoothly from the misfit, as for the Geman-McClure estimator.

    An unknown line only adds to the spectrum, so a channel in which the model overshoots loses less weight.
    """
    channels = state.channels
    sign = state.assumed[SIGN]
    above = 0.5 if sign < 0 else 1.0
    below = 0.5 if sign > 0 else 1.0
    for start in range(0, channels.shape[1], LANES):
        misfit = load(channels, (MISFIT, start))
        counted = above * np.maximum(misfit, 0.0) + below * np.minimum(misfit, 0.0)
        model_error = tolerance * load(channels, (ENVELOPE, start))
        scale = _SOFT_SIGMAS**2 + np.square(model_error)
        weight = _weight_for(model_error) * scale / (scale + np.square(counted))
        store(channels, (ROBUST_WEIGHT, start), np.maximum(weight, MASKED))
    _apply_weights(state)


@inner
def robust_cost(state: FitState, tolerance: float) -> float:
    """Return the Geman-McClure loss of the misfit: like chi-square, but with a cap for each channel.

    Its scale comes from the data and not from the model, so that models can be compared.
    """
    channels = state.channels
    cost = zeros()
    for start in range(0, channels.shape[1], LANES):
        variance = 1.0 + np.square(tolerance * load(channels, (OBSERVED, start)))
        square = np.square(load(channels, (MISFIT, start)))
        cost = cost + square / (variance + square * (1 / _CAP_SIGMAS**2))
    return total(cost)


@inner
def accumulate(values: Array, sums: Array) -> None:
    """Fill sums (channel + 1,), from the second on, with the running sum of values (channel,)."""
    running = 0.0
    for i in range(values.size):
        running += values[i]
        sums[i + 1] = running


@inner
def _significance(state: FitState, centre: int, half_width: int, noise: float, tolerance: float) -> float:
    """Return the misfit's sum over a box of channels, over what this noise of the sum and the tolerance allow."""
    start = max(centre - half_width, 0)
    stop = min(centre + half_width + 1, state.running_misfit.size - 1)
    misfit = state.running_misfit[stop] - state.running_misfit[start]
    envelope = state.running_envelope[stop] - state.running_envelope[start]
    return misfit / math.sqrt(noise * noise + (tolerance * envelope) ** 2)


@inner
def _mask_at_scale(state: FitState, band: int, half_width: int, tolerance: float) -> None:
    """Mask the features of a band's misfit that a box of this size finds, out to where they fade into the noise."""
    running = state.running_misfit
    weight = state.channels[ROBUST_WEIGHT]
    bands = state.model.bands
    first = bands.edges[band]
    stop = bands.edges[band + 1]
    noise = box_sigma(bands, band, 2 * half_width + 1)
    sigmas = _HARD_SIGMAS + _SINGLE_CHANNEL_SIGMAS if half_width == 0 else _HARD_SIGMAS
    level = sigmas * noise
    centre = first + half_width
    while centre < stop - half_width:
        # The first test is implied by the second, and much cheaper.
        if abs(running[centre + half_width + 1] - running[centre - half_width]) > level:
            excess = _significance(state, centre, half_width, level, 3 * tolerance)
            if abs(excess) > 1:
                sign = math.copysign(1.0, excess)
                low = centre
                while low > first and sign * _significance(state, low - 1, half_width, noise, tolerance) > 1:
                    low -= 1
                high = centre
                while high < stop - 1 and sign * _significance(state, high + 1, half_width, noise, tolerance) > 1:
                    high += 1
                for i in range(low, high + 1):
                    weight[i] = MASKED
                centre = high
        centre += 1


@inner
def mask_outliers(state: FitState, tolerance: float, sigma: float) -> int:
    """Mask the features of the misfit that are as wide as a line of this sigma, in km/s, or narrower.

    Return the number of masked channels in which the model is visible.
    """
    channels = state.channels
    model = state.model
    state.assumed[TOLERANCE] = tolerance
    accumulate(channels[MISFIT], state.running_misfit)
    accumulate(channels[ENVELOPE], state.running_envelope)
    relative_error = tolerance if tolerance > EXACT else 0.0
    for start in range(0, channels.shape[1], LANES):
        store(channels, (ROBUST_WEIGHT, start), _weight_for(relative_error * load(channels, (ENVELOPE, start))))
    for band in range(model.bands.file.size):
        # From a box 2.5 sigmas wide down to one channel.
        half_width = max(round(1.25 * sigma * channel_density(model.bands, band) - 0.5), 1)
        while True:
            _mask_at_scale(state, band, half_width, tolerance)
            if half_width == 0:
                break
            half_width //= 4
    _apply_weights(state)
    masked = 0
    for start in blocks_of(model, mixture_of(model)):
        for i in range(start, start + LANES):
            masked += is_masked(state, i) & (channels[ENVELOPE, i] > 0.5)
    return masked
