"""The passes over whole bands that come before the maps: a search of every pixel, and the choice of spatial priors."""

import functools
import math
from dataclasses import replace

import numpy as np

from .....kernels.fit.lte import results, selection
from .....kernels.fit.profiles.priors import Evidence, InverseTemperature, Prior
from .....kernels.jit import Array
from .....kernels.neighbours.temperatures import Lattice, NeighbourEvidence, Pooling, ValidationSample, choose_pooling
from ....engine.passes import Output, Pass
from ....engine.tiles import Tile
from ....engine.workspace import Workspace
from ....stages.line_data import LineData
from ....stages.run_data import RunData
from ...common.base import TileData
from ..sampling import is_sampled
from .neighbours import SHAPE_COLUMNS, FirstFits, is_faint, neighbour_evidence
from .problem import BandProblem

MOST_PIXELS = 1024
_BYTES_PER_CHANNEL = 12
# The spatial prior of each species is chosen on about this many of its detections.
_SAMPLED_PIXELS = 512


@np.errstate(all="ignore")
def _search_tile(problem: BandProblem, observations: tuple[LineData, ...], detection: float, tile: Tile) -> Array:
    tile_data = TileData.of(tile, observations, [0.0] * len(observations), problem.assumed, detection)
    return problem.fit(tile_data, problem.pixels(tile_data), np.ones(tile.size, bool)).packed()


def _count_tile(first: FirstFits, tile: Tile) -> Output:
    """Summarise a tile by the number of pixels that show each species, and the most components in any pixel."""
    counts = first.read(tile)[..., results.COUNT]
    return Output(summary=((counts > 0).sum(axis=0), np.array(counts.max())))


@np.errstate(all="ignore")
def _sample_tile(first: FirstFits, shares: Array, tile: Tile) -> Output:
    """Summarise a share of the tile's detections: for each species, their fits and their neighbours' evidence."""
    fits, places = first.around(tile)
    summary = []
    for species, share in enumerate(shares):
        is_detected = fits[places[:, 0], species, results.COUNT] > 0
        sampled = places[is_sampled(tile, first.table.samples.shape[2], share) & is_detected]
        summary.append(fits[sampled[:, 0], species])
        summary.append(np.array(neighbour_evidence(fits[:, species], sampled)).swapaxes(0, 1))
    return Output(summary=tuple(summary))


@np.errstate(all="ignore")
def _choose_spatial_prior(
    fits: Array, of_neighbours: Array, expected: Array, share: float, lattice: Lattice
) -> Pooling:
    """Return the spatial prior under which the neighbours best predict a species' temperatures, by cross-validation.

    fits: (pixel, column). of_neighbours: (pixel, NeighbourEvidence, neighbour). They are a `share` of its detections.
    """
    evidence = NeighbourEvidence(*of_neighbours.swapaxes(0, 1))
    rows = np.flatnonzero((fits[:, results.EVIDENCE_WEIGHT] > 0) & evidence.precision.any(axis=1))
    if not (rows.size and is_faint(fits).any()):
        return Pooling(0, 0.0)
    fits = fits[rows].astype(float)
    validation = ValidationSample(
        evidence=Evidence(fits[:, results.EVIDENCE], 1 / fits[:, results.EVIDENCE_WEIGHT]),
        brightness_error=np.abs(fits[:, results.AREA_ERROR] / fits[:, results.AREA]),
        neighbours=NeighbourEvidence(*(part[rows] for part in evidence)),
        repeats=max(share * lattice.stride**2 * lattice.inflation, 1.0),
    )
    weak = Prior(*(np.full(rows.size, expected[column]) for column in (selection.PRIOR_CENTRE, selection.PRIOR_WIDTH)))
    return choose_pooling(InverseTemperature(), weak, validation, lattice)


def _with_spatial_priors(
    first: FirstFits, problem: BandProblem, search: Pass, detected: Array, workspace: Workspace
) -> FirstFits:
    """Return the fits with each species' spatial prior and typical parameters. detected: (species,) pixels."""
    shares = np.minimum(_SAMPLED_PIXELS / np.maximum(detected, 1), 1.0)
    function = functools.partial(_sample_tile, first, shares)
    sampling = replace(search, label="Comparing neighbours", function=function, inputs=(), planes=0)
    sampled = [np.concatenate(parts) for parts in zip(*workspace.summaries(sampling), strict=True)]
    typical = np.full((problem.species, len(SHAPE_COLUMNS)), np.nan)
    priors = []
    for species, share in enumerate(shares):
        fits, of_neighbours = sampled[2 * species : 2 * species + 2]
        if len(fits):
            typical[species] = np.median(fits[:, SHAPE_COLUMNS], axis=0)
        priors.append(_choose_spatial_prior(fits, of_neighbours, problem.expected, share, first.lattice))
    return replace(first, typical=typical, poolings=tuple(priors))


def fit_first(run_data: RunData, problem: BandProblem) -> FirstFits:
    """Search every pixel on its own, and if the config allows it choose each species' spatial prior."""
    workspace = run_data.grid.workspace
    shape = run_data.grid.sky.shape
    observations = run_data.observations
    search = Pass(
        label="Finding species",
        function=functools.partial(_search_tile, problem, observations, run_data.config.physics.detection),
        shape=shape,
        pixel_bytes=problem.pixel_bytes + _BYTES_PER_CHANNEL * sum(line.window.size for line in observations),
        inputs=run_data.cubes,
        planes=len(problem.blank_fits(1).packed()),
        most_pixels=MOST_PIXELS,
    )
    lattice = Lattice.of(max(line.noise.shared_pixels for line in observations))
    first = FirstFits(workspace.run(search), problem.species, lattice)

    counting = Pass(
        label="Counting components",
        function=functools.partial(_count_tile, first),
        shape=shape,
        pixel_bytes=8 * search.planes,
    )
    detections, components = zip(*workspace.summaries(counting), strict=True)
    detected = np.sum(detections, axis=0)
    first = replace(first, most_components=int(np.max(components, initial=1)))
    if run_data.config.fit.neighbours and math.prod(shape) > 1 and detected.any():
        return _with_spatial_priors(first, problem, search, detected, workspace)
    return first
