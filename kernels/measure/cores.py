"""The centre and width of a line's core, for methods that otherwise use integrated intensities alone.

The core is the least-squares Gaussian of the line. It is found from sums with the weights of `core_weights`, whose
noise is propagated linearly.
"""

import numpy as np

from ..jit import Array, inner, kernel
from ..numerics.algebra import dot
from ..numerics.correlation import correlated_dot
from ..physics.profiles import core_weights

# Rows of a table of cores. The width is a sigma, and X_BY_Y is the covariance of X and Y.
CORE_ROWS = 9
CENTRE, WIDTH, CENTRE_VARIANCE, WIDTH_VARIANCE, CENTRE_BY_WIDTH, AREA_BY_CENTRE, AREA_BY_WIDTH = range(7)
# The core's share of the integrated intensity, and its variance.
SHARE, SHARE_VARIANCE = range(7, CORE_ROWS)

# The width of the box that best detects a Gaussian, in its sigmas.
_BOX_SIGMAS = 2.8
# In channels: the least sigma to start from, and the least to reach.
_NARROWEST_START = 0.6
_NARROWEST = 0.5
# In sigmas: channels further from the centre have no weight.
_REACH = 6
_MOST_ITERATIONS = 40
# The iteration ends once the odd and the even sum are this small against the plain one.
_TOLERANCE = 1e-5
# Newton's method would step by twice the ratio of the sums; a shorter step is stable for other shapes too.
_STEP_GAIN = 1.6
# In sigmas: the longest step of the centre, and of the width.
_LONGEST_SHIFT = 0.5
_LONGEST_WIDENING = 0.3


@inner
def _strongest_stretch(running: Array) -> tuple[int, int]:
    """Return (start, length) of the box with the highest signal-to-noise ratio, from a running sum (channel + 1,)."""
    best_score = -np.inf
    best = (0, 1)
    length = 2
    while length < running.size:
        for start in range(running.size - length):
            score = (running[start + length] - running[start]) / np.sqrt(length)
            if score > best_score:
                best_score = score
                best = (start, length)
        length *= 2
    return best


@kernel
def core_ranges(spectra: Array, velocity: Array, widths: Array) -> Array:
    """Return the ends (2, pixel), in km/s, of the box with the highest signal-to-noise ratio in each spectrum.

    spectra: (pixel, channel) K; NaN where left out.
    velocity, widths: (channel,) km/s, the channels' centres and widths.
    """
    running = np.zeros(velocity.size + 1)
    ends = np.empty((2, spectra.shape[0]))
    for pixel in range(spectra.shape[0]):
        for c in range(velocity.size):
            value = 0.0 if np.isnan(spectra[pixel, c]) else spectra[pixel, c]
            running[c + 1] = running[c] + value
        start, length = _strongest_stretch(running)
        last = start + length - 1
        ends[0, pixel] = velocity[start] - widths[start] / 2
        ends[1, pixel] = velocity[last] + widths[last] / 2
    return ends


@inner
def _fit_core(
    values: Array, area_weights: Array, running: Array, velocity: Array, channel_width: float, odd: Array, even: Array
) -> tuple[float, float, float]:
    """Return the centre and sigma of the least-squares Gaussian, and the spectrum's sum with that Gaussian as weight.

    There is no solution unless that sum is positive.

    values: (channel,) K, positive in the line. running: (channel + 1,) their running sum.
    area_weights: (channel,) 0 for the channels that are left out.
    odd, even: (channel,) filled with the last two of `core_weights` at the solution.
    """
    channels = velocity.size
    start, length = _strongest_stretch(running)
    centre = (velocity[start] + velocity[start + length - 1]) / 2
    width = max(length / _BOX_SIGMAS, _NARROWEST_START) * channel_width
    plain_sum = 0.0
    for _ in range(_MOST_ITERATIONS):
        plain_sum = 0.0
        odd_sum = 0.0
        even_sum = 0.0
        for c in range(channels):
            offset = velocity[c] - centre
            is_near = area_weights[c] != 0 and abs(offset) < _REACH * width
            weight, odd[c], even[c] = core_weights(offset, width) if is_near else (0.0, 0.0, 0.0)
            plain_sum += values[c] * weight
            odd_sum += values[c] * odd[c]
            even_sum += values[c] * even[c]
        if not plain_sum > 0 or abs(odd_sum) + abs(even_sum) < _TOLERANCE * plain_sum:
            break
        shift = min(max(_STEP_GAIN * odd_sum / plain_sum, -_LONGEST_SHIFT), _LONGEST_SHIFT)
        widening = min(max(_STEP_GAIN * even_sum / plain_sum, -_LONGEST_WIDENING), _LONGEST_WIDENING)
        centre += width * shift
        width = min(max(width * (1 + widening), _NARROWEST * channel_width), channels * channel_width / 2)
    return centre, width, plain_sum


@kernel
def measure_cores(
    spectra: Array,
    sign: Array,
    noise: Array,
    velocity: Array,
    widths: Array,
    profile: Array,
    correlation: Array,
    response: Array,
    cores: Array,
) -> None:
    """Fill `cores` with the centre and sigma of each spectrum's least-squares Gaussian, and their covariances.

    The width is corrected for that of a channel, by Sheppard's correction, and for that of the response.

    spectra: (pixel, channel) K; NaN where left out.
    sign: (pixel,) of the line; 0 skips the pixel.
    noise: (pixel,) K.
    velocity, widths: (channel,) km/s, the channels' centres and widths.
    profile: (channel,) the relative noise.
    correlation: (lag,) rho_1, rho_2, ... of the noise.
    response: (tap,) the weights with which the spectrometer has mixed neighbouring channels.
    cores: (CORE_ROWS, pixel), in km/s and K km/s; left as it is where there is no solution.
    """
    channels = velocity.size
    channel_width = widths.mean()
    smoothing = 0.0
    for tap in range(response.size):
        smoothing += response[tap] * ((tap - (response.size - 1) / 2) * channel_width) ** 2
    running = np.zeros(channels + 1)
    values = np.empty(channels)
    # The weights with which each channel's noise enters the four results.
    centre_weights = np.empty(channels)
    width_weights = np.empty(channels)
    area_weights = np.empty(channels)
    share_weights = np.empty(channels)
    for pixel in range(sign.size):
        if sign[pixel] == 0:
            continue
        for c in range(channels):
            if np.isnan(spectra[pixel, c]):
                values[c] = 0.0
                area_weights[c] = 0.0
            else:
                values[c] = sign[pixel] * spectra[pixel, c]
                area_weights[c] = widths[c] * profile[c]
            running[c + 1] = running[c] + values[c]
        centre, width, core_sum = _fit_core(
            values, area_weights, running, velocity, channel_width, centre_weights, width_weights
        )
        if not core_sum > 0:
            continue
        unsmoothed = max(width**2 - smoothing, (_NARROWEST * channel_width) ** 2)
        intrinsic = np.sqrt(unsmoothed - channel_width**2 / 12)
        area = dot(values, widths)
        share = core_sum * channel_width / area
        for c in range(channels):
            centre_weights[c] *= 2 * width * profile[c] * noise[pixel] * sign[pixel] / core_sum
            width_weights[c] *= 2 * width**2 / intrinsic * profile[c] * noise[pixel] * sign[pixel] / core_sum
            area_weights[c] *= noise[pixel]
            height = core_weights(velocity[c] - centre, width)[0]
            share_weights[c] = area_weights[c] * ((height - share) / area)
        cores[CENTRE, pixel] = centre
        cores[WIDTH, pixel] = intrinsic
        cores[SHARE, pixel] = share
        cores[CENTRE_VARIANCE, pixel] = correlated_dot(centre_weights, centre_weights, correlation)
        cores[WIDTH_VARIANCE, pixel] = correlated_dot(width_weights, width_weights, correlation)
        cores[CENTRE_BY_WIDTH, pixel] = correlated_dot(centre_weights, width_weights, correlation)
        cores[AREA_BY_CENTRE, pixel] = correlated_dot(area_weights, centre_weights, correlation)
        cores[AREA_BY_WIDTH, pixel] = correlated_dot(area_weights, width_weights, correlation)
        cores[SHARE_VARIANCE, pixel] = correlated_dot(share_weights, share_weights, correlation)
