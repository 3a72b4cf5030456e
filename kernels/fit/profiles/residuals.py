"""What the residual says of a fit."""

from typing import NamedTuple

import numpy as np

from ...jit import Array, inner
from ...jit.lanes import LANES, load, total, zeros
from ...model.bands import channel_at
from ...model.emitters import VELOCITY
from ...model.spectrum import DATA, RESIDUAL, WEIGHT, Model
from ...numerics.algebra import weighted_sum
from ...numerics.statistics import is_poor_fit
from ...physics import flags
from .least_squares import MODEL_VARIANCE, Fitter

# Of the line's power, which is a seventh of its height: a smaller misfit leaves the values as they are.
DOUBTFUL_SHARE = 0.02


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


class Verdict(NamedTuple):
    chi2: float  # reduced
    excess: float  # the reduced chi-square, of the band or near the lines, if that is more than chance; else 1
    bits: int  # POOR_FIT if that excess is large enough, against the line, to put the values in doubt


@inner
def judge_residual(fitter: Fitter, empty_chi2: float) -> Verdict:
    """Of the last evaluation."""
    model, descent = fitter.model, fitter.descent
    _level(model)
    (chi2, channels), (near_chi2, near) = _sums(model, 0), _sums(model, descent.size[0] // model.emitter.size)
    # Away from the lines, a small excess is noise that was underrated.
    level = min(max((chi2 - near_chi2) / (channels - near), 1.0), 2.0) if channels > near + 20 else 1.0
    for i in range(descent.size[0]):
        channels -= descent.low[i] < descent.high[i]
    excess, bits = 1.0, 0
    for value, freedom in ((chi2, channels), (near_chi2, near)):
        reduced = (value - MODEL_VARIANCE * empty_chi2) / max(freedom, 1.0)
        if is_poor_fit(reduced, freedom / model.bands.square_inflation, fitter.ranges.noise_freedom):
            excess = max(excess, reduced)
            unexplained = (reduced - level * (1 + np.sqrt(8 * model.bands.square_inflation / freedom))) * freedom
            bits |= flags.POOR_FIT if unexplained > DOUBTFUL_SHARE * (empty_chi2 - chi2) else 0
    return Verdict(chi2 / max(channels, 1.0), excess, bits)


@inner
def weigh_groups(fitter: Fitter, sums: Array) -> None:
    """Fill sums (group, 2) with r . T and T . T about each hyperfine group of the first component.

    Their ratio is the share by which the group is brighter than the model.
    """
    bands, rows, edges = fitter.model.bands, fitter.model.rows, fitter.ranges.group_edges
    for group in range(edges.size - 1):
        start = channel_at(bands, 0, fitter.descent.trial[VELOCITY] + edges[group])[0]
        stop = channel_at(bands, 0, fitter.descent.trial[VELOCITY] + edges[group + 1])[0]
        part = slice(int(min(max(start, 0), bands.edges[1])), int(min(max(stop, 0), bands.edges[1])))
        data, residual = rows[DATA, part], rows[RESIDUAL, part]
        mixed = weighted_sum(data, residual)
        sums[group, 0] = mixed - weighted_sum(residual, residual)
        sums[group, 1] = weighted_sum(data, data) - mixed - sums[group, 0]
