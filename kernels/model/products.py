"""Products of the model's derivatives J with each other and with spectra, over the blocks that they reach."""

import numpy as np

from ..jit import Array, inner
from ..jit.lanes import LANES, add_to, load, store, total, zeros
from ..numerics.algebra import weighted_sum
from .bands import CORRELATION, filtered
from .spectrum import ALL, DATA, DERIVATIVES, RESIDUAL, SPARE, Model


@inner
def _dots(model: Model, row: int, within: Array, component: int, stop: int, result: Array) -> None:
    """result[i] = J_i . rows[row] on the blocks `within`, for the component's parameters below `stop`."""
    rows, blocks = model.rows, model.blocks[component, : model.block_count[component]]
    for i in range(component * model.emitter.size, stop, 4):
        a, b, c, d, j = zeros(), zeros(), zeros(), zeros(), DERIVATIVES + i
        for start in blocks:
            if within[np.uint64(start) // np.uint64(LANES)]:
                values = load(rows, (row, start))
                a, b = a + values * load(rows, (j, start)), b + values * load(rows, (j + 1, start))
                c, d = c + values * load(rows, (j + 2, start)), d + values * load(rows, (j + 3, start))
        sums = total(a), total(b), total(c), total(d)
        for k in range(min(4, stop - i)):
            result[i + k] = sums[k]


@inner
def project(model: Model, row: int, count: int, result: Array) -> None:
    """result = J^T rows[row]."""
    for component in range(count):
        _dots(model, row, model.reaches[component], component, (component + 1) * model.emitter.size, result)


@inner
def normal_equations(model: Model, count: int, only: int, curvature: Array, slope: Array) -> None:
    """curvature = J^T J and slope = J^T r. Of the first, what concerns one component is renewed, or ALL."""
    size = model.emitter.size
    project(model, RESIDUAL, count, slope)
    for i in range(count * size):
        for other in range(i // size + 1):
            if only in (ALL, other, i // size):
                stop = min((other + 1) * size, i + 1)
                _dots(model, DERIVATIVES + i, model.reaches[i // size], other, stop, curvature[i])
        for j in range(i):
            curvature[j, i] = curvature[i, j]


@inner
def _add_baseline_doubt(model: Model, source: Array) -> None:
    """SPARE += (U^T V + V^T U) source."""
    bands = model.bands
    for term in range(bands.baseline.shape[0]):
        plain, coupled = bands.baseline[term], bands.coupling[term]
        for band in range(bands.file.size):
            first, last = bands.edges[band], bands.edges[band + 1]
            u = weighted_sum(plain[first:last], source[first:last])
            v = weighted_sum(coupled[first:last], source[first:last])
            for start in range(first, last, LANES):
                add_to(model.rows, (SPARE, start), u * load(coupled, start) + v * load(plain, start))


@inner
def noise_products(model: Model, count: int, result: Array) -> None:
    """result = J^T C J, where C is the covariance of the data under correlated noise and a fitted baseline."""
    bands, rows, copy = model.bands, model.rows, model.unsmoothed
    for i in range(count * model.emitter.size):
        component = i // model.emitter.size
        own = model.blocks[component, : model.block_count[component]]
        for start in own:
            store(copy, (0, start), load(rows, (DERIVATIVES + i, start)))
        for other in range(count):
            for start in model.blocks[other, : model.block_count[other]]:
                store(
                    rows,
                    (SPARE, start),
                    filtered(bands, bands.band_of_block[start // LANES], CORRELATION, copy, 0, start),
                )
        _add_baseline_doubt(model, copy[0])
        project(model, SPARE, count, result[i])
        for start in own:
            store(copy, (0, start), 0.0)


@inner
def calibration_pull(model: Model, count: int, file: int, result: Array) -> None:
    """result = J^T T, over the bands of one file: the change of J^T r with that file's gain."""
    bands, rows = model.bands, model.rows
    for band in range(bands.file.size):
        wanted = 1.0 if bands.file[band] == file else 0.0
        for start in range(bands.edges[band], bands.edges[band + 1], LANES):
            store(rows, (SPARE, start), wanted * (load(rows, (DATA, start)) - load(rows, (RESIDUAL, start))))
    project(model, SPARE, count, result)
