"""Choosing the radius, scatter and trend of the spatial priors, by cross-validation on a sample of the map."""

import functools
import math
from typing import NamedTuple

import numpy as np

from .....kernels.fit.profiles.priors import Evidence
from .....kernels.jit import Array
from .....kernels.neighbours.temperatures import NeighbourEvidence, Pooling, ValidationSample, choose_pooling
from .....kernels.physics.column import Conditions
from ....engine.passes import Output, Pass
from ....engine.tiles import Tile
from ....stages.conditions import AssumedConditions
from ....stages.run_data import RunData
from ..sampling import is_sampled
from .neighbours import Neighbours
from .posterior import BRIGHTNESS_ERROR, PRECISION, TAU_ERROR, VALUE, ComponentList, Posteriors

_SAMPLED_PIXELS = 2048
_SAMPLED_COMPONENTS = 1024
# A component is faint if its tau has a larger fractional error than this.
_FAINT_TAU_ERROR = 0.1


class _Sample(NamedTuple):
    """Some of the map's components."""

    parameters: Array  # (component, parameter)
    conditions: Array  # (component, Conditions)
    evidence: Array  # (component, temperature, 2), as in `Fits`
    errors: Array  # (component, 2), as in `Fits`
    of_neighbours: Array  # (component, temperature, NeighbourEvidence, neighbour)


@np.errstate(all="ignore")
def _sample_tile(
    posteriors: Posteriors, assumed: AssumedConditions, neighbours: Neighbours, share: float, tile: Tile
) -> Output:
    """Summarise a tile by the components in a share of its pixels."""
    around = neighbours.around(tile)
    fits = around.central()
    count = np.where(is_sampled(tile, neighbours.table.samples.shape[2], share), fits.count, 0)
    components = ComponentList.of(count, fits.parameters, assumed.table(tile))
    sample = _Sample(
        parameters=components.parameters,
        conditions=np.transpose(components.at),
        evidence=components.pick(fits.evidence),
        errors=components.pick(fits.errors),
        of_neighbours=np.moveaxis(np.array(posteriors.neighbour_evidence(components, neighbours, around)), 2, 0),
    )
    return Output(summary=tuple(sample))


def _choose(posteriors: Posteriors, neighbours: Neighbours, sample: _Sample, share: float, temperature: int) -> Pooling:
    """Return the spatial prior under which the neighbours best predict the components' own evidence."""
    evidence = sample.evidence[:, temperature]
    of_neighbours = NeighbourEvidence(*sample.of_neighbours[:, temperature].swapaxes(0, 1))
    rows = np.flatnonzero((evidence[:, PRECISION] > 0) & of_neighbours.precision.any(axis=1))
    if not rows.size:
        return Pooling(0, 0.0)
    # Bright gas takes no spatial prior, and need not vary as faint gas does.
    faint_rows = rows[sample.errors[rows, TAU_ERROR] > _FAINT_TAU_ERROR]
    if faint_rows.size > rows.size / 4:
        rows = faint_rows
    step = math.ceil(rows.size / _SAMPLED_COMPONENTS)
    rows = rows[::step]

    stride, inflation = neighbours.lattice
    validation = ValidationSample(
        evidence=Evidence(evidence[rows, VALUE], 1 / evidence[rows, PRECISION]),
        brightness_error=sample.errors[rows, BRIGHTNESS_ERROR],
        neighbours=NeighbourEvidence(*(part[rows] for part in of_neighbours)),
        repeats=max(share / step * stride**2 * inflation, 1.0),
    )
    # The scales need only the parameters and the conditions.
    components = ComponentList(rows, rows, sample.parameters[rows], rows, Conditions(*sample.conditions[rows].T))
    scale, weak = posteriors.scales(components)[temperature]
    return choose_pooling(scale, weak, validation, neighbours.lattice)


@np.errstate(all="ignore")
def choose_spatial_priors(
    run_data: RunData, posteriors: Posteriors, neighbours: Neighbours, detected: int, pixel_bytes: int, most_pixels: int
) -> tuple[Pooling, ...]:
    """Return the spatial prior on each temperature, for a map with this many `detected` pixels."""
    share = min(_SAMPLED_PIXELS / max(detected, 1), 1.0)
    sampling = Pass(
        label="Comparing neighbours",
        function=functools.partial(_sample_tile, posteriors, run_data.assumed, neighbours, share),
        shape=run_data.grid.sky.shape,
        pixel_bytes=pixel_bytes,
        most_pixels=most_pixels,
    )
    sample = _Sample(*map(np.concatenate, zip(*run_data.grid.workspace.summaries(sampling), strict=True)))
    temperatures = range(sample.evidence.shape[1])
    return tuple(_choose(posteriors, neighbours, sample, share, temperature) for temperature in temperatures)
