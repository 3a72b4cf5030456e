"""Sums over a square of pixels about each pixel, and the correlation of the noise between pixels."""

import numpy as np

from ..jit import Array, inner, kernel
from ..jit.lanes import LANES, load, store, zeros
from ..numerics.statistics import LEAST_SEARCH_SIGMAS
from ..physics.sky_noise import fast_length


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


def _lagged_sums(planes: Array, reach: int) -> Array:
    """Return the sum over planes (plane, y, x) of their products at each offset (y, x) up to `reach`, by FFT."""
    reaches = [min(reach, size - 1) for size in planes.shape[1:]]
    padded_shape = [fast_length(size + own) for size, own in zip(planes.shape[1:], reaches, strict=True)]
    transforms = np.fft.rfft2(planes, padded_shape)
    sums = np.fft.irfft2((transforms.real**2 + transforms.imag**2).sum(axis=0, dtype=float), padded_shape)
    centred = sums[np.ix_(*(np.arange(-own, own + 1) for own in reaches))]
    return np.pad(np.rint(centred), [(reach - own, reach - own) for own in reaches])


def _joined_to_centre(marked: Array) -> Array:
    """Return the centre of a square image (y, x), and the marked pixels that an unbroken path of them joins to it."""
    joined = np.zeros_like(marked)
    joined[len(marked) // 2, len(marked) // 2] = True
    while True:
        around = np.pad(joined, 1)
        added = (around[2:, 1:-1] | around[:-2, 1:-1] | around[1:-1, 2:] | around[1:-1, :-2]) & marked & ~joined
        if not added.any():
            return joined
        joined |= added


def pixel_correlation(planes: Array, reach: int, planes_per_independent: float) -> Array:
    """Return the correlation coefficient of Gaussian noise between two pixels, at each offset (y, x) up to `reach`.

    It comes from how often their signs agree, by Van Vleck's arcsine law, so neither an uneven level nor a wild sample
    affects it. Beyond the central lobe in which it is significant, it follows the Gaussian through the values for
    adjacent pixels. Thus a field that is narrower than the correlation gives much the same as a wide one.

    planes: (plane, y, x) of noise about zero; NaN or 0 where blank.
    The result has no offset at its centre.
    """
    signs = (planes > 0).astype(np.float32) - (planes < 0)
    observed = np.abs(signs)
    if (observed == observed[0]).all():
        pairs = len(planes) * _lagged_sums(observed[:1], reach)
    else:
        pairs = _lagged_sums(observed, reach)
    agreement = _lagged_sums(signs, reach) / np.maximum(pairs, 1)
    independent_pairs = pairs / planes_per_independent

    adjacent = ([reach + 1, reach], [reach, reach + 1])
    is_shared = agreement[adjacent] * np.sqrt(independent_pairs[adjacent]) > LEAST_SEARCH_SIGMAS
    next_pixel = np.where(is_shared, np.sin(np.pi / 2 * agreement[adjacent]), 0.0)
    # A field of one row or one column is taken to have a round beam.
    along_y, along_x = np.where(pairs[adjacent] > 0, next_pixel, next_pixel[::-1])
    squared_offsets = np.arange(-reach, reach + 1) ** 2
    gaussian = np.outer(along_y**squared_offsets, along_x**squared_offsets)

    # Bartlett's formula gives the standard error of an autocorrelation.
    sharing = np.sum((2 / np.pi * np.arcsin(gaussian)) ** 2)
    least_significant = LEAST_SEARCH_SIGMAS * np.sqrt(sharing / np.maximum(independent_pairs, 1))
    measured = np.sin(np.pi / 2 * agreement)
    upper_limit = np.sin(np.pi / 2 * np.minimum(least_significant, 1))
    rho = np.where(_joined_to_centre(agreement > least_significant), measured, np.minimum(gaussian, upper_limit))
    rho[reach, reach] = 1.0
    return rho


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
