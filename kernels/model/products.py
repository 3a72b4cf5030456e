"""Products of the model's Jacobian J, and of the weights Z of a ratio fit's sums, with each other and with spectra.

All are taken only over the blocks of channels that the components reach. `count` is a number of components, and the
results run over the parameters of each in turn.
"""

import numpy as np

from ..jit import Array, inner
from ..jit.lanes import LANES, add_to, load, store, total, zeros
from ..numerics.algebra import weighted_sum
from .bands import CORRELATION, filtered
from .spectrum import (
    ALL,
    COVARIANCE_PRODUCT,
    DATA,
    DERIVATIVES,
    FILE_MODEL,
    RESIDUAL,
    SUM_WEIGHTS,
    SUMS,
    Model,
    blocks_of,
)


@inner
def _dots(model: Model, row: int, within: Array, component: int, first_row: int, length: int, result: Array) -> None:
    """Set result[i] = rows[first_row + i] . rows[row] for i below `length`.

    The sums run over those of the component's blocks that are true in `within` (block,).
    """
    rows = model.rows
    blocks = blocks_of(model, component)
    # Four rows go at once, to share the loads of rows[row]. The sums of any that are not wanted are dropped.
    for i in range(0, length, 4):
        other = first_row + i
        sum0 = zeros()
        sum1 = zeros()
        sum2 = zeros()
        sum3 = zeros()
        for start in blocks:
            # Unsigned, the division is a shift and the index needs no test for wrapping around.
            if within[np.uint64(start) // np.uint64(LANES)]:
                values = load(rows, (row, start))
                sum0 = sum0 + values * load(rows, (other, start))
                sum1 = sum1 + values * load(rows, (other + 1, start))
                sum2 = sum2 + values * load(rows, (other + 2, start))
                sum3 = sum3 + values * load(rows, (other + 3, start))
        sums = (total(sum0), total(sum1), total(sum2), total(sum3))
        for k in range(min(4, length - i)):
            result[i + k] = sums[k]


@inner
def project(model: Model, row: int, count: int, result: Array) -> None:
    """Set result (parameter,) to J^T rows[row]."""
    size = model.emitter.size
    for component in range(count):
        first = component * size
        _dots(model, row, model.reaches[component], component, DERIVATIVES + first, size, result[first:])


@inner
def project_on_sums(model: Model, row: int, result: Array) -> None:
    """Set result (SUMS,) to Z^T rows[row], over the blocks of the first component."""
    _dots(model, row, model.reaches[0], 0, SUM_WEIGHTS, SUMS, result)


@inner
def normal_equations(model: Model, count: int, only: int, hessian: Array, gradient: Array) -> None:
    """Set the Gauss-Newton hessian (parameter, parameter) to J^T J, and gradient (parameter,) to J^T r.

    only: the component whose rows and columns of the Hessian are renewed, or ALL.
    """
    size = model.emitter.size
    project(model, RESIDUAL, count, gradient)
    for i in range(count * size):
        component = i // size
        reached = model.reaches[component]
        for other in range(component + 1):
            if only in (ALL, other, component):
                first = other * size
                up_to_diagonal = min(size, i + 1 - first)
                _dots(model, DERIVATIVES + i, reached, other, DERIVATIVES + first, up_to_diagonal, hessian[i, first:])
        for j in range(i):
            hessian[j, i] = hessian[i, j]


@inner
def _add_baseline_covariance(model: Model, source: Array) -> None:
    """Add (U^T V + V^T U) source to the row COVARIANCE_PRODUCT, with U and V as in `Bands`."""
    bands = model.bands
    for term in range(bands.baseline.shape[0]):
        basis = bands.baseline[term]
        coupling = bands.coupling[term]
        for band in range(bands.file.size):
            first = bands.edges[band]
            stop = bands.edges[band + 1]
            u = weighted_sum(basis[first:stop], source[first:stop])
            v = weighted_sum(coupling[first:stop], source[first:stop])
            for start in range(first, stop, LANES):
                add_to(model.rows, (COVARIANCE_PRODUCT, start), u * load(coupling, start) + v * load(basis, start))


@inner
def _apply_covariance(model: Model, row: int, component: int, count: int) -> None:
    """Set the row COVARIANCE_PRODUCT to C rows[row], on the blocks of the first `count` components.

    rows[row] is taken to be 0 outside the blocks of `component`.
    """
    bands = model.bands
    rows = model.rows
    source = model.isolated
    for start in blocks_of(model, component):
        store(source, (0, start), load(rows, (row, start)))
    for other in range(count):
        for start in blocks_of(model, other):
            band = bands.band_of_block[start // LANES]
            store(rows, (COVARIANCE_PRODUCT, start), filtered(bands, band, CORRELATION, source, 0, start))
    _add_baseline_covariance(model, source[0])
    for start in blocks_of(model, component):
        store(source, (0, start), 0.0)


@inner
def noise_products(model: Model, count: int, result: Array) -> None:
    """Set result (parameter, parameter) to J^T C J.

    C is the covariance of the weighted data, under correlated noise and a fitted baseline.
    """
    size = model.emitter.size
    for i in range(count * size):
        _apply_covariance(model, DERIVATIVES + i, i // size, count)
        project(model, COVARIANCE_PRODUCT, count, result[i])


@inner
def noise_products_of_sums(model: Model, result: Array) -> None:
    """Set result (SUMS, SUMS) to Z^T C Z, the covariance of the sums, with C as in `noise_products`."""
    for i in range(SUMS):
        _apply_covariance(model, SUM_WEIGHTS + i, 0, 1)
        project_on_sums(model, COVARIANCE_PRODUCT, result[i])


@inner
def fill_file_model(model: Model, file: int) -> None:
    """Set the row FILE_MODEL to the weighted model T in the bands of one file, and to 0 in the others."""
    bands = model.bands
    rows = model.rows
    for band in range(bands.file.size):
        wanted = 1.0 if bands.file[band] == file else 0.0
        for start in range(bands.edges[band], bands.edges[band + 1], LANES):
            store(rows, (FILE_MODEL, start), wanted * (load(rows, (DATA, start)) - load(rows, (RESIDUAL, start))))


@inner
def calibration_pull(model: Model, count: int, file: int, result: Array) -> None:
    """Set result (parameter,) to J^T T over the bands of one file: the change of J^T r with that file's gain.

    That T is left in the row FILE_MODEL.
    """
    fill_file_model(model, file)
    project(model, FILE_MODEL, count, result)
