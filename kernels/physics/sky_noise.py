"""Noise that neighbouring pixels share, and the variance that it gives to a sum over pixels."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from ..jit import Array, kernel

# With a correlation area under this many pixels, the pixels count as independent.
_INDEPENDENT_AREA = 1.005
# Beyond this many standard deviations, the correlation is under 0.0004 and is left out.
_REACH_SIGMAS = 4.0
# The rough costs of a Fourier transform, in units of one pair of pixels summed directly.
_TRANSFORM_SETUP_COST = 100_000
_TRANSFORM_COST_PER_PIXEL = 15


@dataclass(frozen=True)
class NoiseCovariance:
    """The correlation of the noise between two pixels: rho(d) = exp(-d^T C^-1 d / 2) at an offset d = (x, y).

    Attributes
    ----------
    xx, xy, yy
        The elements of C, in pixels^2.
    map_size
        The longer side of the map in pixels, which bounds the offsets.
    """

    xx: float
    xy: float
    yy: float
    map_size: int

    @classmethod
    def of(cls, area: float, shape: Array, map_size: int) -> "NoiseCovariance":
        """Return the correlation whose integral is `area` pixels, and whose C is a multiple of `shape` (2, 2)."""
        matrix = shape * area / (2 * math.pi * math.sqrt(np.linalg.det(shape)))
        return cls(float(matrix[0, 0]), float(matrix[0, 1]), float(matrix[1, 1]), map_size)

    @property
    def matrix(self) -> Array:
        """C, (2, 2) in pixels^2."""
        return np.array([[self.xx, self.xy], [self.xy, self.yy]])

    @property
    def area(self) -> float:
        """The integral of rho, in pixels: how many of them share their noise."""
        return 2 * math.pi * math.sqrt(self.xx * self.yy - self.xy**2)

    @property
    def reach(self) -> int:
        """The largest offset along x or y, in pixels, at which noise is shared. It is 0 for independent pixels."""
        if self.area < _INDEPENDENT_AREA:
            return 0
        return min(math.ceil(_REACH_SIGMAS * math.sqrt(max(self.xx, self.yy))), self.map_size - 1)

    @functools.cached_property
    def correlation(self) -> Array:
        """rho at each offset, (y, x), with no offset in the middle."""
        reach = self.reach
        y, x = np.mgrid[-reach : reach + 1, -reach : reach + 1]
        inverse = np.linalg.inv(self.matrix)
        rho = np.exp(-0.5 * (inverse[0, 0] * x * x + 2 * inverse[0, 1] * x * y + inverse[1, 1] * y * y))
        if rho.sum() > max(self.area, 1.0):
            # The samples of a Gaussian narrower than a pixel add up to more than its integral.
            rho *= (self.area - 1) / (rho.sum() - 1)
            rho[reach, reach] = 1.0
        return np.asarray(rho)

    def rms_after_smoothing(self, smoothing: Array) -> float:
        """Return the share of a pixel's noise that is left by a Gaussian kernel of covariance (2, 2) pixels^2.

        It is (det C / det(C + 2 K))^(1/4), for a kernel K of unit sum.
        """
        return float((np.linalg.det(self.matrix) / np.linalg.det(self.matrix + 2 * smoothing)) ** 0.25)

    def variance_of_sum(self, noise: Array, y: Array, x: Array, starts: Array) -> Array:
        """Return the variance of the sum over each of several sets of pixels: sum_ij sigma_i sigma_j rho(i - j).

        noise: (pixel,) float64, each pixel's sigma. y, x: (pixel,) int64, in row order within each set.
        starts: (set,) int64, rising, where each set begins. No set is empty.

        A compact set goes through a Fourier transform, and a sparse one, such as a thin ring, is summed pair by
        pair. So the time is linear in the number of pixels, whatever the sets' shapes.
        """
        reach = self.reach
        if reach == 0:
            return np.asarray(np.add.reduceat(noise * noise, starts))
        stops = np.append(starts[1:], noise.size)
        sizes = stops - starts
        heights = y[stops - 1] - y[starts] + 1
        widths = np.maximum.reduceat(x, starts) - np.minimum.reduceat(x, starts) + 1
        pair_cost = sizes * np.minimum(sizes, self.correlation.size) / 2
        transform_cost = _TRANSFORM_SETUP_COST + _TRANSFORM_COST_PER_PIXEL * (heights + reach) * (widths + reach)
        # A whole map, which every run sums, needs no compiled kernel.
        is_compact = (transform_cost < pair_cost) | (starts.size == 1 and sizes[0] * 2 > heights[0] * widths[0])

        variances = np.empty(starts.size)
        for index in np.flatnonzero(is_compact):
            members = slice(starts[index], stops[index])
            image = _as_image(noise[members], y[members], x[members], (heights[index], widths[index]))
            variances[index] = self._variance_by_transform(image)
        if not is_compact.all():
            is_sparse = ~is_compact
            variances[is_sparse] = _sum_pairs(noise, y, x, starts[is_sparse], stops[is_sparse], self.correlation)
        return variances

    def _variance_by_transform(self, image: Array) -> float:
        """Return the variance of the sum over an image (y, x) of sigmas, by Parseval's theorem."""
        padded = (fast_length(image.shape[0] + self.reach), fast_length(image.shape[1] + self.reach))
        transform = np.fft.rfft2(image, padded)
        real_and_imaginary = transform.view(float)
        return float(np.einsum("yx,yx,yx->", real_and_imaginary, real_and_imaginary, _noise_power(self, padded)))


def _as_image(values: Array, y: Array, x: Array, shape: tuple[int, int]) -> Array:
    """Return pixels in row order as the image of their bounding box, which has this shape, with 0 elsewhere."""
    if values.size == shape[0] * shape[1]:
        return values.reshape(shape)
    image = np.zeros(shape)
    image[y - y[0], x - x.min()] = values
    return image


@functools.lru_cache(maxsize=8)
def _noise_power(covariance: NoiseCovariance, shape: tuple[int, int]) -> Array:
    """Return the power spectrum of the noise, as weights on a real transform's squared real and imaginary parts."""
    offsets = np.arange(-covariance.reach, covariance.reach + 1)
    wrapped = np.zeros(shape)
    np.add.at(wrapped, (offsets[:, None] % shape[0], offsets % shape[1]), covariance.correlation)
    power = np.fft.rfft2(wrapped).real / wrapped.size
    # These columns also stand for their mirror images.
    power[:, 1 : (shape[1] + 1) // 2] *= 2
    return np.repeat(power, 2, axis=1)


def fast_length(least: int) -> int:
    """Return the first length from `least` on that has no prime factor over 5."""
    length = least
    while True:
        rest = length
        for prime in (2, 3, 5):
            while rest % prime == 0:
                rest //= prime
        if rest == 1:
            return length
        length += 1


@kernel
def _sum_pairs(noise: Array, y: Array, x: Array, starts: Array, stops: Array, correlation: Array) -> Array:
    """Return sum_ij sigma_i sigma_j rho(i - j) for each set of pixels, as (set,).

    noise, y, x: (pixel,), in row order within each set. starts, stops: (set,). correlation: (y, x), centred.
    """
    reach = correlation.shape[0] // 2
    variances = np.zeros(starts.size)
    # For each row below a pixel, the first pixel of the set that can still be within reach.
    first_near = np.empty(reach + 1, np.int64)
    for index in range(starts.size):
        stop = stops[index]
        first_near[:] = starts[index]
        for i in range(starts[index], stop):
            first_near[0] = i + 1
            shared = 0.0
            for rows_down in range(reach + 1):
                row = y[i] + rows_down
                j = first_near[rows_down]
                while j < stop and (y[j] < row or (y[j] == row and x[j] < x[i] - reach)):
                    j += 1
                first_near[rows_down] = j
                while j < stop and y[j] == row and x[j] <= x[i] + reach:
                    shared += noise[j] * correlation[reach + rows_down, reach + x[j] - x[i]]
                    j += 1
            variances[index] += noise[i] * (noise[i] + 2 * shared)
    return variances
