"""The first pass over whole bands, and what a pixel then takes from the fits around it."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from .....kernels.fit.lte import results, selection
from .....kernels.fit.lte.pixels import blank_results
from .....kernels.fit.lte.state import TEMPERATURE
from .....kernels.fit.profiles.priors import WIDTHS_PER_SIGMA, Evidence, InverseTemperature, Prior
from .....kernels.jit import Array
from .....kernels.model.emitters import SIGMA, VELOCITY
from .....kernels.neighbours.fits import disc
from .....kernels.neighbours.temperatures import (
    Lattice,
    NeighbourEvidence,
    Pooling,
    ValidationSample,
    choose_pooling,
    error_alone,
    spatial_prior,
    unless_measured,
)
from .....kernels.numerics.quadrature import sum_along
from ....engine.passes import Output, Pass
from ....engine.pixel_table import PixelTable
from ....engine.tiles import Tile
from ....stages.line_data import LineData
from ....stages.run_data import RunData
from ...common.base import TileData
from .problem import BandProblem

MOST_PIXELS = 1024
# A temperature that is known this well borrows nothing.
_ENOUGH = 0.06
_SAMPLED = 512
_SHAPE = [results.EACH + VELOCITY, results.EACH + SIGMA, results.EACH + TEMPERATURE]


@np.errstate(all="ignore")
def _first_pass(problem: BandProblem, observations: tuple[LineData, ...], detection: float, tile: Tile) -> Array:
    tile_data = TileData.of(tile, observations, [0.0] * len(observations), problem.assumed, detection)
    return problem.fit(tile_data, problem.pixels(tile_data), np.ones(tile.size, bool)).packed()


def _is_faint(fits: Array) -> Array:
    """Whether its temperature may be uncertain enough to borrow. fits: (pixel, column)."""
    return fits[:, results.EVIDENCE_WEIGHT] * _ENOUGH**2 < 1.5 * np.exp(2 * fits[:, _SHAPE[-1]])


@dataclass(frozen=True, eq=False)
class FirstFits:
    table: PixelTable
    species: int
    lattice: Lattice
    most_components: int = 1  # components in any pixel
    typical: Array | None = None  # (species, 3) the median velocity, ln sigma and ln T; None if nothing is borrowed
    borrowings: tuple[Pooling, ...] = ()

    def read(self, tile: Tile) -> Array:
        """(pixel, species, column)."""
        return self.table.read(tile).T.reshape(tile.size, self.species, -1)

    def around(self, tile: Tile) -> tuple[Array, Array]:
        """The fits of a larger block and then of one empty pixel; and (pixel, 1 + neighbour) indices into them."""
        offsets = np.vstack([(0, 0), disc(self.lattice.squared_radii[-1]) * self.lattice.stride])
        block = tile.grown(int(offsets.max()), self.table.samples.shape[1:])
        inner, fits = tile.within(block), self.read(block)[..., : _SHAPE[-1] + 1]
        y, x = np.mgrid[inner.rows, inner.columns].reshape(2, -1, 1) + offsets.T[:, None]
        inside = (y >= 0) & (y < block.shape[0]) & (x >= 0) & (x < block.shape[1])
        empty = blank_results(1, self.species, 1)[..., : fits.shape[2]]
        return np.concatenate([fits, empty]), np.where(inside, y * block.shape[1] + x, block.size)

    @np.errstate(all="ignore")
    def inform(self, tile: Tile, expected: Array) -> Array:
        """Fill in what other pixels say of the faint and the undetected species. Returns the pixels that gain by it."""
        gains = np.zeros(tile.size, bool)
        if self.typical is None:
            return gains
        fits, places = self.around(tile)
        for species in np.flatnonzero(np.isfinite(self.typical[:, 0])):
            own, mine = fits[places[:, 0], species], expected[:, species]
            is_absent, weight = own[:, results.COUNT] == 0, own[:, results.EVIDENCE_WEIGHT].astype(float)
            rows = np.flatnonzero(is_absent | (_is_faint(own) & bool(self.borrowings[species].squared_radius)))
            if not rows.size:
                continue
            weak = Prior(*mine[rows][:, [selection.PRIOR_CENTRE, selection.PRIOR_WIDTH]].T)
            prior, lent = weak, lent_by(fits[:, species], places[rows])
            if self.borrowings[species].squared_radius:
                prior = spatial_prior(
                    InverseTemperature(), weak, lent, self.borrowings[species], self.lattice.inflation
                )
                prior = unless_measured(
                    weak, prior, np.fmin(error_alone(InverseTemperature(), prior, weight[rows]) / _ENOUGH, 9.0)
                )
            is_lent = prior.width < 0.9 * weak.width
            mine[rows, selection.PRIOR_CENTRE] = np.where(
                is_absent[rows] & ~is_lent, self.typical[species, 2], prior.centre
            )
            mine[rows, selection.PRIOR_WIDTH] = np.minimum(prior.width * WIDTHS_PER_SIGMA, weak.width)
            mine[rows, selection.INFORMED] += is_lent | is_absent[rows]
            shapes = fits[:, species, _SHAPE[:2]][places[rows, 1:]]
            # The nearest few that have it.
            nearest = np.isfinite(shapes[..., :1]) & (np.cumsum(np.isfinite(shapes[..., :1]), axis=1) <= 4)
            likely = np.where(nearest, shapes, 0).sum(axis=1) / nearest.sum(axis=1)
            mine[rows, selection.LIKELY_VELOCITY :] = np.where(np.isnan(likely), self.typical[species, :2], likely)
            gains[rows[is_lent | is_absent[rows]]] = True
        return gains


def lent_by(fits: Array, places: Array) -> NeighbourEvidence:
    """The evidence of the neighbours whose strongest component lies at the pixel's velocity. fits: (pixel, column)."""
    velocity, sigma = fits[places, _SHAPE[0]], np.exp(fits[places, _SHAPE[1]])
    apart = np.abs(velocity[:, 1:] - velocity[:, :1]) > 2 * (sigma[:, 1:] + sigma[:, :1])
    area = np.where(fits[:, results.COUNT] > 0, np.log(np.abs(fits[:, results.AREA])), np.nan)[places]
    brighter = np.clip(np.nan_to_num(area[:, :1] - area[:, 1:]), -3, 3).astype(float)
    value, weight = (
        fits[places[:, 1:], column].astype(float) for column in (results.EVIDENCE, results.EVIDENCE_WEIGHT)
    )
    # Noise that raises a temperature also raises its weight, so weights go by the signal-to-noise ratio instead.
    power = np.where(
        (weight > 0) & ~apart, np.square(fits[:, results.AREA] / fits[:, results.AREA_ERROR])[places[:, 1:]], 0.0
    )
    weight = power * np.nan_to_num(sum_along(weight * (power > 0)) / sum_along(power.astype(float)))[:, None]
    return NeighbourEvidence(np.nan_to_num(value), weight, brighter, np.ones_like(brighter))


@np.errstate(all="ignore")
def _sampled(first: FirstFits, shares: Array, tile: Tile) -> Output:
    """Summarise an even share of the tile's detections: for each species in turn, their fits and their neighbours'."""
    fits, places = first.around(tile)
    found = []
    # Multiples of the golden ratio spread evenly, whatever the map's width.
    lots = (tile.top * first.table.samples.shape[2] + tile.left + np.arange(tile.size)) * 0.6180339887498949 % 1
    for species, share in enumerate(shares):
        chosen = places[(lots < share) & (fits[places[:, 0], species, results.COUNT] > 0)]
        found += [fits[chosen[:, 0], species], np.array(lent_by(fits[:, species], chosen)).swapaxes(0, 1)]
    return Output(summary=tuple(found))


def _count_tile(first: FirstFits, tile: Tile) -> Output:
    """Summarise a tile by the number of pixels that show each species, and the most components in any pixel."""
    counts = first.read(tile)[..., results.COUNT]
    return Output(summary=((counts > 0).sum(axis=0), np.array(counts.max())))


@np.errstate(all="ignore")
def _borrowing(own: Array, lent: Array, weak: Array, share: float, lattice: Lattice) -> Pooling:
    own = own.astype(float)
    rows = np.flatnonzero((own[:, results.EVIDENCE_WEIGHT] > 0) & lent[:, 1].any(axis=1))
    if not rows.size:
        return Pooling(0, 0.0)
    own = own[rows]
    trial = ValidationSample(
        evidence=Evidence(own[:, results.EVIDENCE], 1 / own[:, results.EVIDENCE_WEIGHT]),
        brightness_error=np.abs(own[:, results.AREA_ERROR] / own[:, results.AREA]),
        neighbours=NeighbourEvidence(*lent[rows].swapaxes(0, 1)),
        repeats=max(share * lattice.stride**2 * lattice.inflation, 1.0),
    )
    return choose_pooling(InverseTemperature(), Prior(*np.tile(weak[:2, None], rows.size)), trial, lattice)


def fit_first(run_data: RunData, problem: BandProblem) -> FirstFits:
    """Search every pixel, and choose how much each species may borrow from its neighbours."""
    workspace, shape, species = run_data.grid.workspace, run_data.grid.sky.shape, problem.species
    channels = sum(one.window.size for one in run_data.observations)
    search = Pass(
        label="Finding species",
        function=functools.partial(_first_pass, problem, run_data.observations, run_data.config.physics.detection),
        shape=shape,
        pixel_bytes=problem.pixel_bytes + 12 * channels,
        inputs=run_data.cubes,
        planes=len(problem.blank_fits(1).packed()),
        most_pixels=MOST_PIXELS,
    )
    table = workspace.run(search)
    first = FirstFits(table, species, Lattice.of(max(one.noise.shared_pixels for one in run_data.observations)))
    counting = Pass(
        label="Counting components",
        function=functools.partial(_count_tile, first),
        shape=shape,
        pixel_bytes=8 * search.planes,
    )
    detections, components = zip(*workspace.summaries(counting), strict=True)
    detected = np.sum(detections, axis=0)
    first = replace(first, most_components=int(np.max(components, initial=1)))
    if not (run_data.config.fit.neighbours and math.prod(shape) > 1 and detected.any()):
        return first
    shares = np.minimum(_SAMPLED / np.maximum(detected, 1), 1.0)
    sampling = replace(
        search, label="Comparing neighbours", function=functools.partial(_sampled, first, shares), inputs=(), planes=0
    )
    sampled = list(map(np.concatenate, zip(*workspace.summaries(sampling), strict=True)))
    typical, borrowings = np.full((species, 3), np.nan), []
    for index in range(species):
        own, lent = sampled[2 * index : 2 * index + 2]
        typical[index] = np.median(own[:, _SHAPE], axis=0) if len(own) else np.nan
        wanted = slice(None if _is_faint(own).any() else 0)
        borrowings.append(_borrowing(own[wanted], lent[wanted], problem.expected, shares[index], first.lattice))
    return replace(first, typical=typical, borrowings=tuple(borrowings))
