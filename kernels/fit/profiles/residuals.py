"""Goodness of fit: chi-square tests on the residual, and its sums over each hyperfine group."""

from typing import NamedTuple

import numpy as np

from ...jit import Array, formula, inner
from ...jit.lanes import LANES, load, total, zeros
from ...model.bands import Bands, channel_at
from ...model.emitters import VELOCITY
from ...model.spectrum import DATA, RESIDUAL, WEIGHT, Model
from ...numerics.algebra import weighted_sum
from ...numerics.statistics import is_poor_fit
from ...physics import flags
from .least_squares import MODEL_VARIANCE, Fitter, component_count

# Of the line's power, which is a seventh of its height: a smaller misfit leaves the values as they are.
POOR_FIT_SHARE = 0.02
# The channels away from the lines that are needed to check the noise, and the most that they may raise its variance.
_FEWEST_FAR_CHANNELS = 20
_MOST_UNDERRATED = 2.0


@inner
def _remove_baseline(model: Model) -> None:
    """Take out of the residual what a better baseline would have."""
    bands = model.bands
    residual = model.rows[RESIDUAL]
    weight = model.rows[WEIGHT]
    for band in range(bands.file.size):
        start = bands.edges[band]
        stop = bands.edges[band + 1]
        for term in range(bands.baseline.shape[0]):
            height = weighted_sum(bands.baseline[term, start:stop], residual[start:stop])
            for i in range(start, stop):
                # A product, so that the loop has no branch.
                residual[i] -= height * bands.baseline[term, i] * (weight[i] > 0)


@inner
def _chi2_near(model: Model, count: int) -> tuple[float, float]:
    """Return chi-square and the number of channels on the blocks that `count` components reach; on all for 0."""
    chi2 = zeros()
    channels = zeros()
    for block in range(model.reaches.shape[1]):
        wanted = count == 0
        for component in range(count):
            wanted |= model.reaches[component, block]
        if wanted:
            chi2 += np.square(load(model.rows, (RESIDUAL, block * LANES)))
            # Lanes have no comparison; this is 1 wherever the weight is not 0.
            channels += np.minimum(load(model.rows, (WEIGHT, block * LANES)) * 1e30, 1.0)
    return total(chi2), total(channels)


class Verdict(NamedTuple):
    """How well a model fits."""

    chi2: float  # reduced
    excess: float  # the reduced chi-square, of the band or near the lines, if that is more than chance; else 1
    bits: int  # POOR_FIT if that excess is large enough, against the line, to affect the values


@inner
def judge_residual(fitter: Fitter, empty_chi2: float) -> Verdict:
    """Return the verdict on the model's last evaluation, from chi-square tests on the whole band and near the lines.

    Any baseline is taken out of the residual first. empty_chi2: the chi-square of no line.
    """
    model = fitter.model
    descent = fitter.descent
    inflation = model.bands.square_inflation
    _remove_baseline(model)
    chi2, channels = _chi2_near(model, 0)
    near_chi2, near_channels = _chi2_near(model, component_count(fitter))
    # Away from the lines, a small excess is noise that was underrated.
    noise_variance = 1.0
    if channels > near_channels + _FEWEST_FAR_CHANNELS:
        noise_variance = min(max((chi2 - near_chi2) / (channels - near_channels), 1.0), _MOST_UNDERRATED)
    band_freedom = channels
    for i in range(descent.size[0]):
        if descent.low[i] < descent.high[i]:
            band_freedom -= 1
    excess = 1.0
    bits = 0
    for value, freedom in ((chi2, band_freedom), (near_chi2, near_channels)):
        reduced = (value - MODEL_VARIANCE * empty_chi2) / max(freedom, 1.0)
        if is_poor_fit(reduced, freedom / inflation, fitter.ranges.noise_freedom):
            excess = max(excess, reduced)
            # Noise alone may raise the reduced chi-square by two of its standard deviations.
            from_noise = noise_variance * (1 + np.sqrt(8 * inflation / freedom))
            if (reduced - from_noise) * freedom > POOR_FIT_SHARE * (empty_chi2 - chi2):
                bits = flags.POOR_FIT
    return Verdict(chi2 / max(band_freedom, 1.0), excess, bits)


@formula
def _channel_in_first_band(bands: Bands, velocity: float) -> int:
    return int(min(max(channel_at(bands, 0, velocity)[0], 0), bands.edges[1]))


@inner
def weigh_groups(fitter: Fitter, sums: Array) -> None:
    """Fill sums (group, 2) with r . T and T . T about each hyperfine group of the first component.

    Their ratio is the fraction by which the group is brighter than the model T.
    """
    model = fitter.model
    edges = fitter.ranges.group_edges
    velocity = fitter.descent.trial[VELOCITY]
    for group in range(edges.size - 1):
        start = _channel_in_first_band(model.bands, velocity + edges[group])
        stop = _channel_in_first_band(model.bands, velocity + edges[group + 1])
        data = model.rows[DATA, start:stop]
        residual = model.rows[RESIDUAL, start:stop]
        data_by_residual = weighted_sum(data, residual)
        sums[group, 0] = data_by_residual - weighted_sum(residual, residual)
        sums[group, 1] = weighted_sum(data, data) - data_by_residual - sums[group, 0]
