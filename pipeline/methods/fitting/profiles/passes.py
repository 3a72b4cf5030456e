"""The passes over the map that find each pixel's components, and refit them from those of its neighbours.

Each reads only what the one before has finished, so no result depends on the tiles or on their order.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from .....kernels.fit.profiles.components import Components
from .....kernels.fit.profiles.evidence import brightness_error, tau_error
from .....kernels.fit.profiles.least_squares import MOST_SPIKES, Spectra
from .....kernels.jit import Array
from .....kernels.model.emitters import AMPLITUDE, SIGMA, VELOCITY
from .....kernels.neighbours.fits import Fits, Surroundings
from .....kernels.neighbours.starts import neighbours_starts
from .....kernels.neighbours.structures import follow_structures
from .....kernels.neighbours.temperatures import Lattice, Pooling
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
from .posterior import Posteriors
from .solver import ProfileSolver
from .spatial_priors import choose_spatial_priors

MOST_PIXELS = 4096
# Smaller tiles would spend their time on setting up, and save no memory worth having.
_FEWEST_PIXELS = 64
# The spatial priors on T_ex and T_rot until the data have chosen them.
_PROVISIONAL_PRIORS = Pooling(squared_radius=10, scatter=0.15), Pooling(squared_radius=10, scatter=0.05)
# The passes end once one has changed the number of components in no more than this share of the detected pixels.
_CONVERGED_SHARE = 0.01
_MOST_PASSES = 7
# Structures are followed on a grid with this many pixels a side, or fewer.
_COARSE_SIDE = 256
# Stands for a fractional error that is infinite or unknown.
_LARGEST_ERROR = 1e3


@dataclass(frozen=True, eq=False)
class _TileFit:
    """The task of one pass: a search or, given the `neighbours` from an earlier pass, a refit."""

    observations: tuple[LineData, ...]
    assumed: AssumedConditions
    detection: float
    solver: ProfileSolver
    posteriors: Posteriors | None
    neighbours: Neighbours | None = None
    changes_only: bool = False  # a pixel that keeps its number of components keeps its earlier fit

    def blank_fits(self, pixels: int) -> Fits:
        """Return the fits of pixels without components."""
        problem = self.solver.problem
        most = self.solver.components
        temperatures = 2 if problem.mapped.thermometer else 1
        return Fits(
            count=np.zeros(pixels, np.int64),
            fresh=np.zeros(pixels, bool),
            bits=np.zeros(pixels, np.int16),
            spikes=np.zeros((pixels, MOST_SPIKES), np.int64),
            parameters=np.zeros((pixels, most, problem.emitter.size)),
            brightness=np.zeros((pixels, most)),
            errors=np.zeros((pixels, most, 2)),
            evidence=np.zeros((pixels, most, temperatures, 2)),
            groups=np.zeros((pixels, problem.ranges.group_edges.size - 1, 2)),
        )

    def _with_evidence(
        self, fits: Fits, tile_data: TileData, spectra: Spectra, components: Components, around: Surroundings | None
    ) -> Fits:
        """Move the components to their MAP estimates, and return the fits with their errors and evidence."""
        assert self.posteriors
        traced = self.posteriors.trace(tile_data, spectra, components, self.neighbours, around, is_final=False)
        solutions = traced.solutions
        np.copyto(components.parameters, solutions.parameters, where=solutions.count[:, None] > 0)
        at_map = traced.inputs.nodes[:, 0]
        errors = np.column_stack([tau_error(at_map), brightness_error(at_map)])
        fits.errors[traced.components.pixel, traced.components.component] = np.fmin(errors, _LARGEST_ERROR)
        return fits._replace(evidence=self.posteriors.evidence(traced), groups=np.nan_to_num(solutions.groups))

    @np.errstate(all="ignore")
    def __call__(self, tile: Tile) -> Array:
        """Return the tile's packed fits."""
        solver = self.solver
        around = self.neighbours.around(tile) if self.neighbours else None
        earlier = around.central() if around else self.blank_fits(tile.size)
        unchanged = earlier._replace(fresh=np.zeros(tile.size, bool))
        starts = neighbours_starts(around) if around and solver.components > 1 else None
        if self.changes_only and starts and not starts.count.any():
            return unchanged.packed()

        signs = [solver.problem.finder.sign] * len(self.observations)
        tile_data = TileData.of(tile, self.observations, signs, self.assumed, self.detection)
        spectra = solver.problem.spectra(tile_data)
        components = solver.components_of(tile_data, spectra, around)
        if starts:
            solver.refit(tile_data, spectra, components, starts)
        has_changed = components.count != earlier.count
        fits = self.blank_fits(tile.size)._replace(
            count=components.count.copy(), fresh=has_changed, bits=tile_data.bits.copy(), spikes=spectra.spikes
        )

        keeps_earlier = ~has_changed & self.changes_only
        # The kernels skip a pixel without components.
        components.count[keeps_earlier] = 0
        if self.posteriors:
            fits = self._with_evidence(fits, tile_data, spectra, components, around)
        is_present = np.arange(solver.components) < components.count[:, None]
        np.copyto(fits.parameters, components.parameters.reshape(fits.parameters.shape), where=is_present[..., None])
        return np.where(keeps_earlier, unchanged.packed(), fits.tidied(solver.problem.ranges.typical_tau).packed())


def pixel_bytes(solver: ProfileSolver, neighbours: Neighbours | None, workspace: Workspace) -> int:
    """Return the memory for one pixel in a task that solves pixels."""
    problem = solver.problem
    spectra = 4 * int(problem.bands.edges[-1])
    covariances = 24 * (solver.components * problem.emitter.size) ** 2
    posteriors = 5000 * solver.components
    margin = 0
    if neighbours:
        # At worst, the tile is part of one row.
        margin = 16 * neighbours.table.samples.shape[0] * (2 * neighbours.margin + 1)
    return min(spectra + covariances + posteriors + margin, max(workspace.task_bytes // _FEWEST_PIXELS, 1))


def _follow_structures(neighbours: Neighbours, count: int, workspace: Workspace) -> Structures:
    """Return `count` structures, each of which follows one component across a coarse grid of the map."""
    _, height, width = neighbours.table.samples.shape
    step = math.ceil(max(height, width) / _COARSE_SIDE)
    rows = [neighbours.table.read(Tile(y, y + 1, 0, width))[:, ::step].copy() for y in range(0, height, step)]
    coarse = Tile(0, len(rows), 0, rows[0].shape[1])
    fits = neighbours.template.unpacked(np.hstack(rows))
    parameters = fits.parameters[:, :count].reshape(*coarse.shape, count, -1)
    strengths = np.abs(parameters[..., AMPLITUDE] * parameters[..., SIGMA])
    structures = follow_structures(parameters[..., [VELOCITY, SIGMA]], strengths)
    table = workspace.new_table(2 * count, coarse.shape)
    table.write(coarse, structures.reshape(-1, 2 * count).T.astype(np.float32))
    return Structures(table, step)


def _count_tile(table: PixelTable, tile: Tile) -> Output:
    count, has_changed = table.read(tile, slice(0, 2)).astype(int)
    return Output(summary=(np.bincount(count, minlength=MOST_COMPONENTS + 1), np.array(has_changed.sum())))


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


def _fit_until_converged(run_data: RunData, task: _TileFit) -> tuple[Neighbours, Array]:
    """Return the last fits, and how many pixels have each number of components."""
    workspace = run_data.grid.workspace
    template = task.blank_fits(1)
    lattice = Lattice.of(max(line.noise.shared_pixels for line in task.solver.problem.layout.observations))
    priors = _PROVISIONAL_PRIORS[: template.evidence.shape[2]] if task.posteriors else ()
    for turn in range(_MOST_PASSES):
        step = Pass(
            label="Refitting from neighbours" if turn else "Finding components",
            function=task,
            shape=run_data.grid.sky.shape,
            pixel_bytes=pixel_bytes(task.solver, task.neighbours, workspace),
            inputs=run_data.cubes,
            planes=len(template.packed()),
            most_pixels=MOST_PIXELS,
        )
        table = workspace.run(step)
        neighbours = Neighbours(table, template, lattice, priors, _PROVISIONAL_PRIORS[0].squared_radius)
        counts, changed = _census(table, workspace)
        if changed <= _CONVERGED_SHARE * counts[1:].sum():
            break
        task = replace(task, neighbours=neighbours, changes_only=turn > 0)
    return neighbours, counts


def fit_neighbourhoods(run_data: RunData, solver: ProfileSolver, posteriors: Posteriors | None) -> Neighbours:
    """Search every pixel and refit it from its neighbours, then choose the spatial priors and number the components."""
    workspace = run_data.grid.workspace
    task = _TileFit(run_data.observations, run_data.assumed, run_data.config.physics.detection, solver, posteriors)
    neighbours, counts = _fit_until_converged(run_data, task)
    if posteriors:
        neighbours = replace(neighbours, squared_reach=neighbours.lattice.squared_radii[-1])
        memory = pixel_bytes(solver, neighbours, workspace)
        priors = choose_spatial_priors(run_data, posteriors, neighbours, counts[1:].sum(), memory, MOST_PIXELS)
        neighbours = replace(neighbours, poolings=priors)
    most_components = int(np.flatnonzero(counts)[-1])
    if most_components > 1:
        neighbours = replace(neighbours, structures=_follow_structures(neighbours, most_components, workspace))
    return neighbours
