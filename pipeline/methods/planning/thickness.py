"""Whether `auto` must leave method thin for method thick, which only a pass over the data can show."""

import dataclasses
import functools

import numpy as np

from ....kernels.integrals.opacity import THICK_TAU
from ....kernels.jit import Array
from ....kernels.numerics.statistics import LEAST_SEARCH_SIGMAS, threshold_of_best
from ....kernels.physics.column import Conditions, opaque_brightness
from ....kernels.physics.radiative import optical_depth
from ...config.versions import DEFAULTS
from ...engine.passes import Output, Pass
from ...engine.pixel_table import PixelTable
from ...engine.samples import Samples
from ...engine.tiles import Tile
from ...stages.outliers import FEWEST_NEIGHBOURS
from ...stages.run_data import RunData
from ..common.assumed_tex import thick_tau, too_thick
from ..common.maps import TAU
from .mapping import Job

_BYTES_PER_PIXEL = 64


@np.errstate(all="ignore")
def _is_surely_thin(job: Job) -> bool:
    """Return whether the cube's highest sample is thin. That is known only if all pixels have the same conditions."""
    first = job.observations[0]
    levels = first.noise.levels
    has_maps = any(isinstance(field, Samples) for field in (*job.assumed.fields.values(), job.assumed.source_size))
    if not levels or levels.terms or has_maps:
        return False
    at = Conditions(*job.assumed.table(Tile(0, 1, 0, 1))[:, 0])
    # The narrowest line is the most diluted.
    highest = levels.highest * first.resolution.dilution(0.0, THICK_TAU)
    highest_tau = optical_depth(highest, opaque_brightness(first.line.constants, at, at.tex))
    return bool(highest_tau < thick_tau(first.line))


@np.errstate(all="ignore")
def _classify_pixels(job: Job, sigmas: float, tile: Tile) -> Output:
    """Return whether each pixel is observed and whether it is thick. The summary says whether any is thick."""
    tile_data = job.tile_data(tile, job.read_lines(tile))
    is_thick = too_thick(tile_data.lines[0], job.solve(tile_data)[TAU], sigmas)
    if is_thick.any():
        is_thick &= ~job.has_spike(tile_data)
    planes = np.array([tile_data.lines[0].observed, is_thick], np.float32)
    return Output(planes, summary=(np.array(is_thick.any()),))


def _has_thick_source(classes: PixelTable, tile: Tile) -> Output:
    """Summarise a tile by whether it has a thick pixel that another adjoins, or that has no neighbours to ask."""
    outer = tile.grown(1, classes.samples.shape[1:])
    planes = classes.read(outer).reshape(-1, *outer.shape)
    height, width = outer.shape
    padded = np.pad(planes, ((0, 0), (1, 1), (1, 1)))
    boxes = sum(padded[:, row : row + height, column : column + width] for row, column in np.ndindex(3, 3))
    observed_neighbours, thick_neighbours = boxes - planes
    is_source = (planes[1] > 0) & ((thick_neighbours > 0) | (observed_neighbours < FEWEST_NEIGHBOURS))
    inner = tile.within(outer)
    return Output(summary=(np.array(is_source[inner.rows, inner.columns].any()),))


def needs_thick(run_data: RunData, job: Job, mapping: Pass) -> bool:
    """Return whether `auto` has picked method thin, and the column of some source is significantly over 10% low.

    A source covers a beam, so one pixel does not decide for a map. It gets its flag instead.
    """
    config = run_data.config
    first = job.observations[0]
    if config.method != "thin" or not DEFAULTS[config.version].auto_picks_thick:
        return False
    wants_thin = config.physics.approximation != "none" or config.physics.tex == "minimum"
    lacks_width = first.cube.is_map and run_data.settings[0].line_width is None
    if wants_thin or lacks_width or _is_surely_thin(job):
        return False
    sigmas = threshold_of_best(LEAST_SEARCH_SIGMAS, first.cube.samples.pixels)
    function = functools.partial(_classify_pixels, job, sigmas)
    search = dataclasses.replace(mapping, label="Checking the optical depth", function=function, planes=2)
    workspace = run_data.grid.workspace
    has_thick_pixel: list[Array] = []
    classes = workspace.run(search, lambda _, is_thick: has_thick_pixel.append(is_thick))
    if not any(has_thick_pixel):
        return False
    confirmation = Pass(
        label="Comparing thick pixels",
        function=functools.partial(_has_thick_source, classes),
        shape=mapping.shape,
        pixel_bytes=_BYTES_PER_PIXEL,
    )
    return any(is_thick for (is_thick,) in workspace.summaries(confirmation))
