"""Normal equations and covariances of the profile model, from the products of its rows."""

from typing import NamedTuple

import numpy as np

from ...jit import Array, inner
from ...numerics.algebra import add_product, clear, dot
from ...numerics.correlation import correlated_dot
from .bands import AMPLITUDE, PARAMETERS, ROWS, SIGMA, TAU, VELOCITY, Bands, Rows, relative_opacity


class Products(NamedTuple):
    gram: Array  # (band, row, row)
    projection: Array  # (band, row): each row times the data
    heights: Array  # (band, row): the model as a sum of rows
    mixing: Array  # (band, parameter, row): each derivative as a sum of rows
    correlated: Array  # (row, row)
    ties: Array  # (component,) f dJ where T_ex is held, else NaN
    shift: Array  # (2, parameter)
    on_baseline: Array  # (2, row): each row times one term of `Bands.baseline` and of `Bands.coupling`


def new_products(bands: Bands) -> Products:
    count, rows, parameters = bands.gain.size, 2 * ROWS, 2 * PARAMETERS
    projection, heights = np.zeros((2, count, rows))
    gram, mixing = np.zeros((count, rows, rows)), np.zeros((count, parameters, rows))
    scratch = np.zeros((rows, rows)), np.zeros(2), np.zeros((2, parameters)), np.zeros((2, rows))
    return Products(gram, projection, heights, mixing, *scratch)


class Solutions(NamedTuple):
    """What a solver found in each pixel; the strongest velocity component comes first."""

    parameters: Array  # (pixel, parameter)
    covariance: Array  # (pixel, parameter, parameter), from noise
    calibration: Array  # the same, from a calibration error of 1
    thin: Array  # (pixel, component): tau was not significant, and is held at 0
    components: Array  # (pixel,) 0 where there is no solution
    chi2: Array  # (pixel,) reduced


def new_solutions(pixels: int, components: int) -> Solutions:
    size = components * PARAMETERS
    covariance, calibration = np.zeros((2, pixels, size, size))
    thin, count = np.zeros((pixels, components), bool), np.zeros(pixels, np.int64)
    return Solutions(np.zeros((pixels, size)), covariance, calibration, thin, count, np.full(pixels, np.nan))


@inner
def multiply_rows(rows: Rows, count: int, products: Products) -> None:
    for band in range(rows.edges.size - 1):
        start, stop = rows.edges[band], rows.edges[band + 1]
        for i in range(count):
            row = rows.basis[i, start:stop]
            products.projection[band, i] = dot(row, rows.data[start:stop])
            for j in range(i + 1):
                products.gram[band, i, j] = products.gram[band, j, i] = dot(row, rows.basis[j, start:stop])


@inner
def fill_mixing(bands: Bands, parameters: Array, products: Products) -> None:
    for band in range(bands.gain.size):
        mixing, heights = products.mixing[band], products.heights[band]
        clear(mixing[: parameters.size])
        for row in range(heights.size):
            heights[row] = 0.0
        for component in range(parameters.size // PARAMETERS):
            at, row = component * PARAMETERS, component * ROWS
            share, share_slope = relative_opacity(bands, band, parameters[at : at + PARAMETERS])
            amplitude, tie = parameters[at + AMPLITUDE] * bands.gain[band], products.ties[component]
            heights[row] = amplitude * share
            if np.isnan(tie):
                mixing[at + AMPLITUDE, row] = bands.gain[band] * share
            else:
                mixing[at + TAU, row] = bands.gain[band] * share * tie
            mixing[at + TAU, row + 1] = -heights[row] * share
            mixing[at + VELOCITY, row + 2] = mixing[at + SIGMA, row + 3] = heights[row]
            if share_slope != 0:
                mixing[at + bands.factor[band], row] = amplitude * share_slope
                mixing[at + bands.factor[band], row + 1] = -heights[row] * share_slope * parameters[at + TAU]


@inner
def _model_product(products: Products, band: int, row: int, count: int) -> float:
    total = 0.0
    for other in range(0, count, ROWS):
        total += products.gram[band, row, other] * products.heights[band, other]
    return total


@inner
def normal_equations(left: Array, products: Products, count: int, curvature: Array, slope: Array) -> float:
    """Fill Z^T J and Z^T r, where `left` (band, parameter, row) gives Z; for least squares it is the mixing.

    Returns how much the model lowers chi-square.
    """
    clear(curvature)
    for i in range(slope.size):
        slope[i] = 0.0
    explained = 0.0
    for band in range(left.shape[0]):
        add_product(left[band], products.gram[band], products.mixing[band], count, curvature)
        for row in range(count):
            residual = products.projection[band, row] - _model_product(products, band, row, count)
            explained += products.heights[band, row] * (products.projection[band, row] + residual)
            for i in range(slope.size):
                slope[i] += left[band, i, row] * residual
    return explained


@inner
def _add_baseline_doubt(bands: Bands, band: int, rows: Rows, products: Products, count: int) -> None:
    plain, coupled = products.on_baseline[0], products.on_baseline[1]
    for term in range(bands.baseline.shape[0]):
        clear(products.on_baseline)
        for i in range(count):
            for on in range(rows.edges[band], rows.edges[band + 1]):
                plain[i] += rows.basis[i, on] * bands.baseline[term, rows.channel[on]]
                coupled[i] += rows.basis[i, on] * bands.coupling[term, rows.channel[on]]
        for i in range(count):
            for j in range(count):
                products.correlated[i, j] += plain[i] * coupled[j] + coupled[i] * plain[j]


@inner
def score_covariance(bands: Bands, rows: Rows, left: Array, products: Products, count: int, result: Array) -> None:
    """The covariance of Z^T r under correlated noise and a fitted baseline."""
    clear(result)
    for band in range(bands.gain.size):
        start, stop, correlation = rows.edges[band], rows.edges[band + 1], bands.correlation[band]
        white = correlation.size == 0 or correlation[0] == 0
        for i in range(count):
            for j in range(i + 1):
                value = products.gram[band, i, j]
                if not white:
                    value = correlated_dot(rows.basis[i, start:stop], rows.basis[j, start:stop], correlation)
                products.correlated[i, j] = products.correlated[j, i] = value
        _add_baseline_doubt(bands, band, rows, products, count)
        add_product(left[band], products.correlated, left[band], count, result)


@inner
def store_covariances(
    bands: Bands, left: Array, products: Products, count: int, inverse: Array, scores: Array, noise: Array, gain: Array
) -> None:
    """The parameters' covariance from noise, (Z^T J)^-1 scores (Z^T J)^-T, and from each file's calibration."""
    size = inverse.shape[0]
    clear(noise)
    clear(gain)
    add_product(inverse, scores, inverse, size, noise[:size, :size])
    pull, shift = products.shift[0], products.shift[1]
    for file in range(bands.file.size):
        for i in range(size):
            pull[i] = 0.0
        for band in range(bands.file.size):
            for row in range(count if bands.file[band] == file else 0):
                model = _model_product(products, band, row, count)
                for i in range(size):
                    pull[i] += left[band, i, row] * model
        for i in range(size):
            shift[i] = dot(inverse[i], pull[:size])
        for i in range(size):
            for j in range(size):
                gain[i, j] += shift[i] * shift[j]
