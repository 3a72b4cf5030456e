"""The centre and width of a line's core, for methods that otherwise use integrated intensities alone."""

import numpy as np

from ..jit import Array, inner, kernel
from ..numerics.algebra import dot
from ..numerics.correlation import correlated_dot
from ..physics.profiles import core_weights

CORE_ROWS = 9
CENTRE, WIDTH, CENTRE_VARIANCE, WIDTH_VARIANCE, CENTRE_BY_WIDTH, AREA_BY_CENTRE, AREA_BY_WIDTH = range(7)
# The core's share of the integrated intensity.
SHARE, SHARE_VARIANCE = 7, 8


@inner
def _strongest_stretch(running: Array) -> tuple[int, int]:
    """(start, length) of the stretch with the highest signal-to-noise ratio, from a running sum."""
    top, best, length = -np.inf, (0, 1), 2
    while length < running.size:
        for start in range(running.size - length):
            score = (running[start + length] - running[start]) / np.sqrt(length)
            if score > top:
                top, best = score, (start, length)
        length *= 2
    return best


@kernel
def core_ranges(spectra: Array, velocity: Array, widths: Array) -> Array:
    """(2, pixel) km/s: the ends of the strongest stretch of each of spectra (pixel, channel), NaN where left out."""
    running, ends = np.zeros(velocity.size + 1), np.empty((2, spectra.shape[0]))
    for pixel in range(spectra.shape[0]):
        for c in range(velocity.size):
            running[c + 1] = running[c] + (0.0 if np.isnan(spectra[pixel, c]) else spectra[pixel, c])
        start, length = _strongest_stretch(running)
        last = start + length - 1
        ends[0, pixel], ends[1, pixel] = velocity[start] - widths[start] / 2, velocity[last] + widths[last] / 2
    return ends


@kernel
def measure_cores(
    spectra: Array,
    sign: Array,
    noise: Array,
    velocity: Array,
    widths: Array,
    profile: Array,
    correlation: Array,
    cores: Array,
) -> None:
    """Fill cores (CORE_ROWS, pixel) with the least-squares Gaussian's centre and sigma, and their covariances.

    spectra: (pixel, channel) K, NaN where left out. sign: (pixel,) of the line; 0 skips the pixel.
    The width is corrected for that of a channel.
    """
    n, channel = velocity.size, widths.mean()
    running, values, odd, even, flat = np.zeros(n + 1), np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    for pixel in range(sign.size):
        if sign[pixel] == 0:
            continue
        for c in range(n):
            known = not np.isnan(spectra[pixel, c])
            values[c], flat[c] = (sign[pixel] * spectra[pixel, c], widths[c] * profile[c]) if known else (0.0, 0.0)
            running[c + 1] = running[c] + values[c]
        start, length = _strongest_stretch(running)
        centre = (velocity[start] + velocity[start + length - 1]) / 2
        width = max(length / 2.8, 0.6) * channel
        core = 0.0
        for _ in range(40):
            core, shift, excess = 0.0, 0.0, 0.0
            for c in range(n):
                near = flat[c] != 0 and abs(velocity[c] - centre) < 6 * width
                weight, odd[c], even[c] = core_weights(velocity[c] - centre, width) if near else (0.0, 0.0, 0.0)
                core = core + values[c] * weight
                shift = shift + values[c] * odd[c]
                excess = excess + values[c] * even[c]
            if not core > 0 or abs(shift) + abs(excess) < 1e-5 * core:
                break
            centre += width * min(max(1.6 * shift / core, -0.5), 0.5)
            width = min(max(width * (1 + min(max(1.6 * excess / core, -0.3), 0.3)), 0.5 * channel), n * channel / 2)
        if not core > 0:
            continue
        intrinsic = np.sqrt(width**2 - channel**2 / 12)
        for c in range(n):
            odd[c] *= 2 * width * profile[c] * noise[pixel] * sign[pixel] / core
            even[c] *= 2 * width**2 / intrinsic * profile[c] * noise[pixel] * sign[pixel] / core
            flat[c] *= noise[pixel]
        cores[CENTRE, pixel], cores[WIDTH, pixel] = centre, intrinsic
        cores[CENTRE_VARIANCE, pixel] = correlated_dot(odd, odd, correlation)
        cores[WIDTH_VARIANCE, pixel] = correlated_dot(even, even, correlation)
        cores[CENTRE_BY_WIDTH, pixel] = correlated_dot(odd, even, correlation)
        cores[AREA_BY_CENTRE, pixel] = correlated_dot(flat, odd, correlation)
        cores[AREA_BY_WIDTH, pixel] = correlated_dot(flat, even, correlation)
        area = dot(values, widths)
        cores[SHARE, pixel] = core * channel / area
        for c in range(n):
            flat[c] *= (core_weights(velocity[c] - centre, width)[0] - cores[SHARE, pixel]) / area
        cores[SHARE_VARIANCE, pixel] = correlated_dot(flat, flat, correlation)
