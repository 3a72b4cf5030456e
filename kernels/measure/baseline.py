"""Polynomial baselines."""

import numpy as np

from ..jit import Array, kernel
from ..numerics.algebra import invert


@kernel
def subtract_polynomials(planes: Array, basis: Array, coefficients: Array) -> None:
    """planes (channel, pixel) -= basis (channel, term) times coefficients (term, pixel)."""
    left = np.empty(planes.shape[1])
    for c in range(planes.shape[0]):
        plane = planes[c]
        for x in range(plane.size):
            left[x] = plane[x]
        for k in range(basis.shape[1]):
            term, row = basis[c, k], coefficients[k]
            for x in range(plane.size):
                left[x] -= term * row[x]
        for x in range(plane.size):
            # What is left of a constant spectrum is rounding; make it the padding that it was.
            plane[x] = left[x] if not abs(left[x]) < 2e-7 * abs(plane[x]) else 0.0


@kernel
def subtract_baselines(planes: Array, basis: Array, free: Array) -> None:
    """Fit a polynomial to each pixel's line-free channels and subtract it in place.

    planes: (channel, pixel) K. basis: (channel, term). free: (channel,) bool.
    A pixel with too few finite line-free channels becomes NaN.
    """
    channels, terms = basis.shape
    pixels = planes.shape[1]
    projections, counts = np.zeros((terms, pixels)), np.zeros(pixels, np.int64)
    for c in range(channels):
        if free[c]:
            plane = planes[c]
            for x in range(pixels):
                counts[x] += plane[x] == plane[x]
            for k in range(terms):
                row, term = projections[k], basis[c, k]
                for x in range(pixels):
                    row[x] += term * (plane[x] if plane[x] == plane[x] else 0.0)
    coefficients = np.zeros((terms, pixels))
    inverse, scratch, every = np.empty((terms, terms)), np.empty((terms, terms)), np.ones(terms, np.bool_)
    complete, holds_complete = free.sum(), False
    for x in range(pixels):
        solvable = counts[x] > terms
        if solvable and not (holds_complete and counts[x] == complete):
            for j in range(terms):
                for k in range(terms):
                    scratch[j, k] = 0.0
                    for c in range(channels):
                        if free[c] and planes[c, x] == planes[c, x]:
                            scratch[j, k] += basis[c, j] * basis[c, k]
            solvable = invert(scratch, every, inverse)
            holds_complete = solvable and counts[x] == complete
        for j in range(terms):
            for k in range(terms):
                coefficients[j, x] += inverse[j, k] * projections[k, x] if solvable else np.nan
    subtract_polynomials(planes, basis, coefficients.astype(np.float32))


def baseline_variance(loads: Array, covariance: Array) -> Array:
    """b^T C b in each pixel, for loads b (term, pixel or 1) and the coefficients' covariance C (term^2, pixel)."""
    terms = range(len(loads))
    return np.asarray(sum(loads[j] * loads[k] * covariance[j * len(terms) + k] for j in terms for k in terms))


def baseline_coupling(basis: Array, free: Array, profile: Array, correlation: Array) -> Array:
    """V (channel, term): subtracting the baseline adds basis V^T + V basis^T to the covariance of unit noise.

    profile: (channel,) relative noise. correlation: (lag,) rho_1, rho_2, ...
    """
    estimator = np.zeros(basis.T.shape)
    estimator[:, free] = np.linalg.pinv(basis[free])
    lags = np.concatenate([correlation[::-1], [1.0], correlation])
    shared = np.transpose(
        [profile * np.convolve(profile * row, lags)[correlation.size :][: free.size] for row in estimator]
    )
    return basis @ (estimator @ shared) / 2 - shared
