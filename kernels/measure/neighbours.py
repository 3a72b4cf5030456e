"""Sums over the pixels around each one, and how much noise those share."""

import numpy as np

from ..jit import Array, inner, kernel
from ..jit.lanes import LANES, load, store, zeros

# A correlation between pixels below this is taken for none.
_LEAST_SHARED = 0.04


@inner
def sum_of_rows(rows: Array, first: int, stop: int, total: Array) -> None:
    """Of those of rows (row, item) from `first` to `stop` that exist, in order, so that tiles cannot matter."""
    first, stop = max(first, 0), min(stop, rows.shape[0])
    for start in range(0, total.size if total.size >= LANES else 0, LANES):
        lanes, i = zeros(), min(start, total.size - LANES)
        for row in range(first, stop):
            lanes += load(rows, (row, i))
        store(total, i, lanes)
    for i in range(total.size if total.size < LANES else 0):
        total[i] = 0
        for row in range(first, stop):
            total[i] += rows[row, i]


@kernel
def box_sums(image: Array, radius: int) -> Array:
    """The sum of image (y, x) float32 over the square about each pixel."""
    height, width = image.shape
    sums, padded = np.zeros((height, width), np.float32), np.zeros(width + 2 * radius, np.float32)
    for y in range(height):
        sum_of_rows(image, y - radius, y + radius + 1, padded[radius : radius + width])
        target = sums[y]
        for shift in range(2 * radius + 1):
            source = padded[shift:]
            for x in range(width):
                target[x] += source[x]
    return sums


def pixel_correlation(noise: Array) -> Array:
    """The correlation between pixels at each offset (dy, dx), centred, from planes of unit noise, 0 if blank."""
    shape = [2 * size - 1 for size in noise.shape[1:]]
    padded = [2 * size for size in noise.shape[1:]]
    products, pairs = (
        np.fft.irfft2((np.abs(np.fft.rfft2(planes, padded)) ** 2).sum(axis=0), padded)
        for planes in (noise, (noise != 0).any(axis=0, keepdims=True).astype(np.float32))
    )
    # Dividing by all pairs at no offset tapers the far offsets, which few pairs measure.
    rho = products / products[0, 0] * pairs[0, 0] / np.maximum(pairs, 0.5 * pairs[0, 0])
    doubt = 3 / np.sqrt(pairs[0, 0] * len(noise) / 3)
    rho = np.fft.fftshift(np.where(rho > max(_LEAST_SHARED, doubt), rho, 0.0))
    rho[noise.shape[1], noise.shape[2]] = 1.0
    return rho[-shape[0] :, -shape[1] :]


def box_inflation(correlation: Array, radius: int) -> float:
    """The variance of a sum over a square of pixels, over what it would be if they shared no noise."""
    y, x = (np.maximum(1 - np.abs(np.arange(size) - size // 2) / (2 * radius + 1), 0) for size in correlation.shape)
    return float(y @ correlation @ x)
