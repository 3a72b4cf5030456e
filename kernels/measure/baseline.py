"""Polynomial baselines, fitted by linear least squares, and what they add to the covariance of the noise."""

import numpy as np

from ..jit import Array, inner, kernel
from ..numerics.algebra import invert

# Of a sample: a smaller remainder is the rounding error of single precision.
_ROUNDING = 2e-7


@kernel
def subtract_polynomials(planes: Array, basis: Array, coefficients: Array) -> None:
    """Subtract the baselines in place: planes -= basis @ coefficients.

    planes: (channel, pixel) K.
    basis: (channel, term).
    coefficients: (term, pixel) K.
    """
    remainder = np.empty(planes.shape[1])
    for c in range(planes.shape[0]):
        plane = planes[c]
        for x in range(plane.size):
            remainder[x] = plane[x]
        for term in range(basis.shape[1]):
            height = basis[c, term]
            row = coefficients[term]
            for x in range(plane.size):
                remainder[x] -= height * row[x]
        for x in range(plane.size):
            # A constant spectrum is padding, and must come out as exactly 0 to be known as such.
            is_rounding = abs(remainder[x]) < _ROUNDING * abs(plane[x])
            plane[x] = 0.0 if is_rounding else remainder[x]


@inner
def _project(planes: Array, basis: Array, free: Array, projections: Array, counts: Array) -> None:
    """Add basis^T T to projections (term, pixel), over the finite line-free samples, and count those (pixel,)."""
    for c in range(planes.shape[0]):
        if not free[c]:
            continue
        plane = planes[c]
        for x in range(plane.size):
            counts[x] += plane[x] == plane[x]
        for term in range(basis.shape[1]):
            height = basis[c, term]
            row = projections[term]
            for x in range(plane.size):
                row[x] += height * (plane[x] if plane[x] == plane[x] else 0.0)


@inner
def _fill_normal_matrix(planes: Array, basis: Array, free: Array, pixel: int, matrix: Array) -> None:
    """Set matrix (term, term) to basis^T basis, over one pixel's finite line-free samples."""
    channels, terms = basis.shape
    for j in range(terms):
        for k in range(terms):
            matrix[j, k] = 0.0
            for c in range(channels):
                if free[c] and not np.isnan(planes[c, pixel]):
                    matrix[j, k] += basis[c, j] * basis[c, k]


@kernel
def subtract_baselines(planes: Array, basis: Array, free: Array) -> None:
    """Fit a polynomial to each pixel's line-free channels and subtract it in place.

    A pixel with too few finite line-free channels becomes NaN.

    planes: (channel, pixel) K.
    basis: (channel, term).
    free: (channel,) bool, true where there is no line.
    """
    terms = basis.shape[1]
    pixels = planes.shape[1]
    projections = np.zeros((terms, pixels))
    counts = np.zeros(pixels, np.int64)
    _project(planes, basis, free, projections, counts)

    coefficients = np.zeros((terms, pixels))
    normal_matrix = np.empty((terms, terms))
    inverse = np.empty((terms, terms))
    every_term = np.ones(terms, np.bool_)
    free_channels = free.sum()
    # All pixels without blanks have the same normal equations, so a run of them needs one inversion.
    inverse_is_complete = False
    for x in range(pixels):
        is_complete = counts[x] == free_channels
        solvable = counts[x] > terms
        if solvable and not (is_complete and inverse_is_complete):
            _fill_normal_matrix(planes, basis, free, x, normal_matrix)
            solvable = invert(normal_matrix, every_term, inverse)
            inverse_is_complete = solvable and is_complete
        for j in range(terms):
            for k in range(terms):
                coefficients[j, x] += inverse[j, k] * projections[k, x] if solvable else np.nan
    subtract_polynomials(planes, basis, coefficients.astype(np.float32))


def baseline_variance(loads: Array, covariance: Array) -> Array:
    """Return b^T C b in each pixel: the variance that the fitted baseline gives to a weighted sum of channels.

    loads: (term, pixel or 1), b, that weighted sum of each term of the basis.
    covariance: (term * term, pixel), C, of the baseline's coefficients.
    """
    terms = len(loads)
    products = (loads[j] * loads[k] * covariance[j * terms + k] for j in range(terms) for k in range(terms))
    return np.asarray(sum(products))


def baseline_coupling(basis: Array, free: Array, profile: Array, correlation: Array) -> Array:
    """Return V (channel, term), such that subtracting the baseline adds B V^T + V B^T to the covariance of unit noise.

    basis: (channel, term), B.
    free: (channel,) bool, the channels to which the baseline is fitted.
    profile: (channel,) the relative noise.
    correlation: (lag,) rho_1, rho_2, ...
    """
    estimator = np.zeros(basis.T.shape)
    estimator[:, free] = np.linalg.pinv(basis[free])
    lags = np.concatenate([correlation[::-1], [1.0], correlation])
    channels = slice(correlation.size, correlation.size + free.size)
    # The covariance of each channel with each coefficient.
    cross = np.transpose([profile * np.convolve(profile * row, lags)[channels] for row in estimator])
    return basis @ (estimator @ cross) / 2 - cross
