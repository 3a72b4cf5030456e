"""What the residual says of a fit."""

import numpy as np

from ... import flags
from ...compiling.lanes import LANES, load, total, zeros
from ...jit import inner
from ...numerics.algebra import weighted_sum
from ...numerics.statistics import is_poor_fit
from ..model.spectrum import RESIDUAL, WEIGHT, Model
from .least_squares import MODEL_VARIANCE, Fitter


@inner
def _level(model: Model) -> None:
    """Take out of the residual what a better baseline would have."""
    bands, residual, weight = model.bands, model.rows[RESIDUAL], model.rows[WEIGHT]
    for band in range(bands.file.size):
        start, stop = bands.edges[band], bands.edges[band + 1]
        for term in range(bands.baseline.shape[0]):
            height = weighted_sum(bands.baseline[term, start:stop], residual[start:stop])
            for i in range(start, stop):
                residual[i] -= height * bands.baseline[term, i] * (weight[i] > 0)


@inner
def _sums(model: Model, count: int) -> tuple[float, float]:
    """Chi-square and the number of channels, on the blocks that these components reach; on all for none."""
    chi2, channels = zeros(), zeros()
    for block in range(model.reaches.shape[1]):
        wanted = count == 0
        for component in range(count):
            wanted |= model.reaches[component, block]
        if wanted:
            chi2 += np.square(load(model.rows, (RESIDUAL, block * LANES)))
            channels += np.minimum(load(model.rows, (WEIGHT, block * LANES)) * 1e30, 1.0)
    return total(chi2), total(channels)


@inner
def judge_residual(fitter: Fitter, empty_chi2: float) -> tuple[float, int]:
    """The reduced chi-square of the last evaluation, and a flag if it, or that near the lines, is too high."""
    model, descent = fitter.model, fitter.descent
    _level(model)
    (chi2, channels), (near_chi2, near) = _sums(model, 0), _sums(model, descent.size[0] // model.emitter.size)
    for i in range(descent.size[0]):
        channels -= descent.low[i] < descent.high[i]
    allowance, spread, poor = MODEL_VARIANCE * empty_chi2, model.bands.square_inflation, False
    for value, freedom in ((chi2, channels), (near_chi2, near)):
        poor |= is_poor_fit((value - allowance) / max(freedom, 1.0), freedom / spread, fitter.ranges.noise_freedom)
    return chi2 / max(channels, 1.0), flags.POOR_FIT if poor else 0
