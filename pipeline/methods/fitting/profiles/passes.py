"""The passes over the map that let a pixel learn from its neighbours.

Each reads only what the one before has finished, so no result depends on the tiles or on their order.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np

from .....kernels.fit.profiles.evidence import brightness_error, tau_error
from .....kernels.fit.profiles.least_squares import MOST_SPIKES
from .....kernels.fit.profiles.priors import Evidence
from .....kernels.jit import Array
from .....kernels.model.emitters import AMPLITUDE, SIGMA, VELOCITY
from .....kernels.neighbours.fits import Fits
from .....kernels.neighbours.starts import neighbours_starts
from .....kernels.neighbours.structures import follow_structures
from .....kernels.neighbours.temperatures import Lattice, NeighbourEvidence, Pooling, ValidationSample, choose_pooling
from .....kernels.physics.column import Conditions
from ....config.fit import MOST_COMPONENTS
from ....engine.passes import Output, Pass
from ....engine.pixel_table import PixelTable
from ....engine.tiles import Tile
from ....engine.workspace import Workspace
from ....stages.conditions import AssumedConditions
from ....stages.line_data import LineData
from ....stages.run_data import RunData
from ...common.base import TileData
from .neighbours import Neighbours, Structures
from .posterior import ComponentList, Posteriors
from .solver import ProfileSolver

# In a tile: fewer would spend their time on setting up, and save no memory worth having.
_FEWEST_PIXELS, MOST_PIXELS = 64, 4096
# Until the data have chosen: for T_ex, and for T_rot.
_PROVISIONAL = Pooling(10, 0.15), Pooling(10, 0.05)
# Passes end once one has changed no more than this share of the detected pixels.
_MOST_PASSES, _SETTLED = 7, 0.01
_SAMPLED_PIXELS, _SAMPLED_COMPONENTS = 2048, 1024
# Structures are followed on a grid with this many pixels a side, or fewer.
_COARSE_SIDE = 256


@dataclass(frozen=True, eq=False)
class _Pass:
    """A search; or, with the fits of one, a refit from the neighbours' solutions."""

    observations: tuple[LineData, ...]
    assumed: AssumedConditions
    detection: float
    solver: ProfileSolver
    posteriors: Posteriors | None
    neighbours: Neighbours | None = None
    changes_only: bool = False  # a pixel that keeps its number of components stays as it is

    def empty(self, pixels: int) -> Fits:
        problem, most = self.solver.problem, self.solver.components
        return Fits(
            count=np.zeros(pixels, np.int64),
            fresh=np.zeros(pixels, bool),
            bits=np.zeros(pixels, np.int16),
            spikes=np.zeros((pixels, MOST_SPIKES), np.int64),
            parameters=np.zeros((pixels, most, problem.emitter.size)),
            brightness=np.zeros((pixels, most)),
            errors=np.zeros((pixels, most, 2)),
            evidence=np.zeros((pixels, most, 1 + bool(problem.mapped.thermometer), 2)),
            groups=np.zeros((pixels, problem.ranges.group_edges.size - 1, 2)),
        )

    @np.errstate(all="ignore")
    def __call__(self, tile: Tile) -> Array:
        solver, signs = self.solver, [self.solver.problem.finder.sign] * len(self.observations)
        around = self.neighbours.around(tile) if self.neighbours else None
        starts = neighbours_starts(around) if around and solver.components > 1 else None
        if self.changes_only and around and starts and not starts.count.any():
            return around.central()._replace(fresh=np.zeros(tile.size, bool)).packed()
        tile_data = TileData.of(tile, self.observations, signs, self.assumed, self.detection)
        spectra, before = solver.problem.spectra(tile_data), around.central() if around else self.empty(tile.size)
        found = solver.components_of(tile_data, spectra, around)
        if starts:
            solver.refit(tile_data, spectra, found, starts)
        fresh, bits = found.count != before.count, tile_data.bits.copy()
        fits = self.empty(tile.size)._replace(count=found.count.copy(), fresh=fresh, bits=bits, spikes=spectra.spikes)
        kept = ~fresh & self.changes_only
        found.count[kept] = 0
        if self.posteriors:
            traced = self.posteriors.trace(tile_data, spectra, found, self.neighbours, around, whole=False)
            fits = fits._replace(evidence=self.posteriors.evidence(traced), groups=np.nan_to_num(traced.out.groups))
            errors = [error(traced.known.nodes[:, 0]) for error in (tau_error, brightness_error)]
            fits.errors[traced.sample.pixel, traced.sample.component] = np.fmin(np.transpose(errors), 1e3)
            np.copyto(found.parameters, traced.out.parameters, where=traced.out.count[:, None] > 0)
        present = np.arange(solver.components) < found.count[:, None]
        np.copyto(fits.parameters, found.parameters.reshape(fits.parameters.shape), where=present[..., None])
        return np.where(
            kept, before._replace(fresh=fresh).packed(), fits.tidied(solver.problem.ranges.typical_tau).packed()
        )


def pixel_bytes(solver: ProfileSolver, neighbours: Neighbours | None, workspace: Workspace) -> int:
    """Of a task that solves pixels; at worst, its tile is part of one row."""
    problem, most = solver.problem, solver.components
    own = 4 * int(problem.bands.edges[-1]) + 24 * (most * problem.emitter.size) ** 2 + 5000 * most
    around = 16 * neighbours.table.samples.shape[0] * (2 * neighbours.margin + 1) if neighbours else 0
    return min(own + around, max(workspace.task_bytes // _FEWEST_PIXELS, 1))


@np.errstate(all="ignore")
def _sampled(
    posteriors: Posteriors, assumed: AssumedConditions, neighbours: Neighbours, share: float, tile: Tile
) -> Output:
    """For an even share of the tile's pixels: their components, conditions and evidence, and what they are lent."""
    around, width = neighbours.around(tile), neighbours.table.samples.shape[2]
    own, places = around.central(), tile.top * width + tile.left + np.arange(tile.size)
    # Multiples of the golden ratio spread evenly, whatever the map's width.
    sample = ComponentList.of(
        own.count * (places * 0.6180339887498949 % 1 < share), own.parameters, assumed.table(tile)
    )
    lent: Array = np.moveaxis(np.array(posteriors.lent(sample, neighbours, around)), 2, 0)
    place = sample.pixel, sample.component
    return Output(summary=(sample.parameters, np.transpose(sample.at), own.evidence[place], own.errors[place], lent))


@np.errstate(all="ignore")
def _choose_borrowings(
    posteriors: Posteriors, run_data: RunData, neighbours: Neighbours, detected: int
) -> tuple[Pooling, ...]:
    workspace, (stride, inflation) = run_data.grid.workspace, neighbours.lattice
    share = min(_SAMPLED_PIXELS / max(detected, 1), 1.0)
    sampling = Pass(
        label="Comparing neighbours",
        function=functools.partial(_sampled, posteriors, run_data.assumed, neighbours, share),
        shape=run_data.grid.sky.shape,
        pixel_bytes=pixel_bytes(posteriors.solver, neighbours, workspace),
        most_pixels=MOST_PIXELS,
    )
    parameters, at, evidence, errors, lent = map(np.concatenate, zip(*workspace.summaries(sampling), strict=True))
    chosen = []
    for kind in range(evidence.shape[1]):
        rows = np.flatnonzero((evidence[:, kind, 1] > 0) & lent[:, kind, 1].any(axis=1))
        # Bright gas does not borrow, and need not vary as faint gas does.
        faint = rows[errors[rows, 0] > 0.1]
        rows = faint if faint.size > rows.size / 4 else rows
        step = max(math.ceil(rows.size / _SAMPLED_COMPONENTS), 1)
        rows, repeats = rows[::step], max(share / step * stride**2 * inflation, 1.0)
        scale, weak = posteriors.scales(ComponentList(rows, rows, parameters[rows], rows, Conditions(*at[rows].T)))[
            kind
        ]
        trial = ValidationSample(
            evidence=Evidence(evidence[rows, kind, 0], 1 / evidence[rows, kind, 1]),
            brightness_error=errors[rows, 1],
            neighbours=NeighbourEvidence(*lent[rows, kind].swapaxes(0, 1)),
            repeats=repeats,
        )
        chosen.append(choose_pooling(scale, weak, trial, neighbours.lattice) if rows.size else Pooling(0, 0.0))
    return tuple(chosen)


def _structures(neighbours: Neighbours, count: int, workspace: Workspace) -> Structures:
    samples = neighbours.table.samples
    step = math.ceil(max(samples.shape[1:]) / _COARSE_SIDE)
    rows = [
        neighbours.table.read(Tile(y, y + 1, 0, samples.shape[2]))[:, ::step].copy()
        for y in range(0, samples.shape[1], step)
    ]
    parameters = (
        neighbours.form.unpacked(np.hstack(rows)).parameters[:, :count].reshape(len(rows), rows[0].shape[1], count, -1)
    )
    strengths = np.abs(parameters[..., AMPLITUDE] * parameters[..., SIGMA])
    memory = follow_structures(parameters[..., [VELOCITY, SIGMA]], strengths)
    table = workspace.new_table(2 * count, strengths.shape[:2])
    table.write(Tile(0, len(rows), 0, rows[0].shape[1]), memory.reshape(-1, 2 * count).T.astype(np.float32))
    return Structures(table, step)


def _count_tile(table: PixelTable, tile: Tile) -> Output:
    count, changed = table.read(tile, slice(0, 2)).astype(int)
    return Output(summary=(np.bincount(count, minlength=MOST_COMPONENTS + 1), np.array(changed.sum())))


def _census(table: PixelTable, workspace: Workspace) -> tuple[Array, int]:
    """Return how many pixels have each number of components, and in how many that number has changed."""
    step = Pass(
        label="Counting components",
        function=functools.partial(_count_tile, table),
        shape=table.samples.shape[1:],
        pixel_bytes=32,
    )
    counts, changed = zip(*workspace.summaries(step), strict=True)
    return np.sum(counts, axis=0), int(sum(changed))


def fit_neighbourhoods(run_data: RunData, solver: ProfileSolver, posteriors: Posteriors | None) -> Neighbours:
    """Search every pixel, refit it from its neighbours, and choose how much it may borrow from them."""
    workspace, shape = run_data.grid.workspace, run_data.grid.sky.shape
    job = _Pass(run_data.observations, run_data.assumed, run_data.config.physics.detection, solver, posteriors)
    form, lattice = job.empty(1), Lattice.of(max(one.noise.shared_pixels for one in solver.problem.layout.observations))
    borrowings = _PROVISIONAL[: form.evidence.shape[2]] if posteriors else ()
    for turn in range(_MOST_PASSES):
        step = Pass(
            label="Refitting from neighbours" if turn else "Finding components",
            function=job,
            shape=shape,
            pixel_bytes=pixel_bytes(solver, job.neighbours, workspace),
            inputs=run_data.cubes,
            planes=len(form.packed()),
            most_pixels=MOST_PIXELS,
        )
        table = workspace.run(step)
        neighbours, (counts, changed) = (
            Neighbours(table, form, lattice, borrowings, _PROVISIONAL[0].squared_radius),
            _census(table, workspace),
        )
        job = dataclasses.replace(job, neighbours=neighbours, changes_only=turn > 0)
        if changed <= _SETTLED * counts[1:].sum():
            break
    if posteriors:
        neighbours = dataclasses.replace(neighbours, lenders=lattice.squared_radii[-1])
        neighbours = dataclasses.replace(
            neighbours, borrowings=_choose_borrowings(posteriors, run_data, neighbours, counts[1:].sum())
        )
    most = int(np.flatnonzero(counts)[-1])
    return dataclasses.replace(neighbours, structures=_structures(neighbours, most, workspace) if most > 1 else None)
