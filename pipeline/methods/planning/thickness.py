"""Whether `auto` must leave method thin for method thick, which only a pass over the data can show."""

import dataclasses
import functools

import numpy as np

from ....kernels.numerics.statistics import threshold_of_best
from ....kernels.physics.column import Conditions, opaque_brightness
from ....kernels.physics.radiative import optical_depth
from ...config.versions import DEFAULTS
from ...engine.passes import Output, Pass
from ...engine.samples import Samples
from ...engine.tiles import Tile
from ...stages.run_data import RunData
from ..common.assumed_tex import thick_tau, too_thick
from ..common.maps import TAU
from .mapping import Job

# The false-alarm level, in sigmas, for finding any thick pixel in the whole map.
_SIGNIFICANCE = 3.0


@np.errstate(all="ignore")
def _is_surely_thin(job: Job) -> bool:
    """Return whether the cube's highest sample is thin. That is known only if all pixels have the same conditions."""
    first = job.observations[0]
    levels = first.noise.levels
    has_maps = any(isinstance(field, Samples) for field in (*job.assumed.fields.values(), job.assumed.source_size))
    if not levels or levels.terms or has_maps:
        return False
    at = Conditions(*job.assumed.table(Tile(0, 1, 0, 1))[:, 0])
    highest_tau = optical_depth(levels.highest, opaque_brightness(first.line.constants, at, at.tex))
    return bool(highest_tau < thick_tau(first.line))


@np.errstate(all="ignore")
def _has_thick_pixel(job: Job, sigmas: float, tile: Tile) -> Output:
    tile_data = job.tile_data(tile, job.read_lines(tile))
    is_thick = too_thick(tile_data.lines[0], job.solve(tile_data)[TAU], sigmas)
    return Output(summary=(np.array(is_thick.any()),))


def needs_thick(run_data: RunData, job: Job, mapping: Pass) -> bool:
    """Return whether `auto` has picked method thin, and the column of some pixel is significantly over 10% low."""
    config = run_data.config
    first = job.observations[0]
    if config.method != "thin" or not DEFAULTS[config.version].auto_picks_thick:
        return False
    wants_thin = config.physics.approximation != "none" or config.physics.tex == "minimum"
    lacks_width = first.cube.is_map and run_data.settings[0].line_width is None
    if wants_thin or lacks_width or _is_surely_thin(job):
        return False
    sigmas = threshold_of_best(_SIGNIFICANCE, first.cube.samples.pixels)
    function = functools.partial(_has_thick_pixel, job, sigmas)
    search = dataclasses.replace(mapping, label="Checking the optical depth", function=function, planes=0)
    return any(is_thick for (is_thick,) in run_data.grid.workspace.summaries(search))
