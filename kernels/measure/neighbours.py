"""Sums over a square of pixels about each pixel, and the correlation of the noise between pixels."""

import numpy as np

from ..jit import Array, inner, kernel
from ..jit.lanes import LANES, load, store, zeros

# A correlation coefficient below this is set to 0, however well it is measured.
_LEAST_CORRELATION = 0.04


@inner
def sum_of_rows(rows: Array, first: int, stop: int, total: Array) -> None:
    """Set `total` to the sum of rows[first:stop], leaving out the rows that do not exist.

    The rows are added in order, so that the result does not depend on the tiling.

    rows: (row, item) float32.
    total: (item,) float32.
    """
    first = max(first, 0)
    stop = min(stop, rows.shape[0])
    if total.size < LANES:
        for item in range(total.size):
            total[item] = 0
            for row in range(first, stop):
                total[item] += rows[row, item]
        return
    for start in range(0, total.size, LANES):
        # The last group of lanes overlaps the one before it.
        item = min(start, total.size - LANES)
        lanes = zeros()
        for row in range(first, stop):
            lanes += load(rows, (row, item))
        store(total, item, lanes)


@kernel
def box_sums(image: Array, radius: int) -> Array:
    """Return the sum of an image (y, x) float32 over the square of side 2 radius + 1 about each pixel."""
    height, width = image.shape
    sums = np.zeros((height, width), np.float32)
    column_sums = np.zeros(width + 2 * radius, np.float32)
    for y in range(height):
        sum_of_rows(image, y - radius, y + radius + 1, column_sums[radius : radius + width])
        target = sums[y]
        for shift in range(2 * radius + 1):
            source = column_sums[shift:]
            for x in range(width):
                target[x] += source[x]
    return sums


def _autocorrelation(planes: Array) -> Array:
    """Return the sum over planes (plane, y, x) of their products at each offset, with zero padding, by FFT."""
    padded_shape = [2 * size for size in planes.shape[1:]]
    power = (np.abs(np.fft.rfft2(planes, padded_shape)) ** 2).sum(axis=0)
    return np.fft.irfft2(power, padded_shape)


def pixel_correlation(noise: Array) -> Array:
    """Return the correlation coefficient of the noise between two pixels, at each offset.

    noise: (plane, y, x) of unit variance; 0 where blank.
    The result is (2 y - 1, 2 x - 1), with no offset at its centre. Values under three standard errors are 0.
    """
    planes, height, width = noise.shape
    observed = (noise != 0).any(axis=0, keepdims=True).astype(np.float32)
    products = _autocorrelation(noise)
    pairs = _autocorrelation(observed)
    pixels = pairs[0, 0]
    # The floor on the number of pairs tapers the far offsets, which few pairs measure.
    rho = products / products[0, 0] * pixels / np.maximum(pairs, 0.5 * pixels)
    significant = 3 / np.sqrt(pixels * planes / 3)
    rho = np.fft.fftshift(np.where(rho > max(_LEAST_CORRELATION, significant), rho, 0.0))
    rho[height, width] = 1.0
    return rho[1:, 1:]


def box_inflation(correlation: Array, radius: int) -> float:
    """Return the variance of a sum over a square of pixels, over its variance for independent pixels.

    correlation: from `pixel_correlation`.
    """

    def overlap(size: int) -> Array:
        """Return the fraction of the square's side that a shift by each offset leaves in common."""
        offsets = np.abs(np.arange(size) - size // 2)
        return np.maximum(1 - offsets / (2 * radius + 1), 0)

    height, width = correlation.shape
    return float(overlap(height) @ correlation @ overlap(width))
