"""Small dense linear algebra, for use once or more in every pixel."""

import numpy as np

from ..jit import Array, inner, vectorised


@vectorised
def dot(a: Array, b: Array) -> float:
    """Return the sum of a[i] b[i] over the length of `a`, summed in double precision."""
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@vectorised
def sum_of(values: Array) -> float:
    """Return the sum of float32 values, summed in single precision."""
    total = np.float32(0)
    for i in range(values.size):
        total += values[i]
    return float(total)


@vectorised
def weighted_sum(values: Array, weights: Array) -> float:
    """Return the sum of values[i] weights[i] for float32 arrays, summed in single precision."""
    total = np.float32(0)
    for i in range(values.size):
        total += values[i] * weights[i]
    return float(total)


@inner
def invert(matrix: Array, free: Array, inverse: Array) -> bool:
    """Invert the rows and columns that are `free`, by Gauss-Jordan elimination with pivoting.

    The matrix is destroyed, and the inverse is 0 outside the free part. Return False if it is singular.
    """
    n = free.size
    for i in range(n):
        for j in range(n):
            inverse[i, j] = 1.0 if i == j and free[i] else 0.0
            if not (free[i] and free[j]):
                matrix[i, j] = 0.0
    for k in range(n):
        if not free[k]:
            continue
        pivot = k
        for i in range(k + 1, n):
            if abs(matrix[i, k]) > abs(matrix[pivot, k]):
                pivot = i
        if not 0 < abs(matrix[pivot, k]) < np.inf:
            return False
        scale = 1 / matrix[pivot, k]
        for j in range(n):
            # Swap the pivot's row into place, and scale it.
            matrix[pivot, j], matrix[k, j] = matrix[k, j], matrix[pivot, j] * scale
            inverse[pivot, j], inverse[k, j] = inverse[k, j], inverse[pivot, j] * scale
        for i in range(n):
            factor = matrix[i, k]
            if i != k and factor != 0:
                for j in range(n):
                    matrix[i, j] -= factor * matrix[k, j]
                    inverse[i, j] -= factor * inverse[k, j]
    return True


@inner
def clear(matrix: Array) -> None:
    """Set every item of a matrix to 0."""
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            matrix[i, j] = 0.0


@inner
def copy_into(source: Array, target: Array, size: int) -> None:
    """Copy the first `size` rows and columns of a matrix."""
    for i in range(size):
        for j in range(size):
            target[i, j] = source[i, j]


@inner
def copy_values(source: Array, target: Array, size: int) -> None:
    """Copy the first `size` items of a vector."""
    for i in range(size):
        target[i] = source[i]


@inner
def add_product(left: Array, middle: Array, right: Array, inner_size: int, result: Array) -> None:
    """Add left middle right^T to `result`, using the first `inner_size` rows and columns of `middle`."""
    for i in range(result.shape[0]):
        for m in range(inner_size):
            partial = 0.0
            for k in range(inner_size):
                partial += left[i, k] * middle[k, m]
            if partial != 0:
                for j in range(result.shape[1]):
                    result[i, j] += partial * right[j, m]


@inner
def quadratic_form(gradient: Array, covariance: Array) -> float:
    """Return g^T C g, the variance of a quantity with this gradient.

    Parameters on which it does not depend are skipped, so their covariances need not be finite.
    """
    total = 0.0
    for i in range(gradient.size):
        if gradient[i] != 0:
            for j in range(gradient.size):
                if gradient[j] != 0:
                    total += gradient[i] * covariance[i, j] * gradient[j]
    return total


@inner
def sweep(table: Array, size: int, k: int) -> None:
    """Solve for variable k in a symmetric table [[H, g], [g, chi2]] of normal equations, by the sweep operator.

    Among the swept variables the table then contains -H^-1. Beside them it has their solution and their regression on
    the others, and among the others what is left of H, g and chi2.
    """
    pivot_row = table[k]
    inverse_pivot = 1 / pivot_row[k]
    for i in range(size):
        if i == k:
            continue
        row = table[i]
        factor = row[k] * inverse_pivot
        for j in range(size):
            row[j] -= factor * pivot_row[j]
        row[k] = factor
    for j in range(size):
        pivot_row[j] *= inverse_pivot
    pivot_row[k] = -inverse_pivot
