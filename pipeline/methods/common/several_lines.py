"""Integrated intensities of several lines, gathered for the methods that fit them together."""

from collections.abc import Sequence

import numpy as np

from ....kernels.integrals.intensities import Intensities
from ....kernels.jit import Array
from ....kernels.measure import cores, moments
from ....kernels.numerics.statistics import threshold_of_best
from ....kernels.physics import flags
from ...config.schema import Config
from ...errors import InputError
from ...stages.identify.lines import OpenedLine
from ...stages.moments import TileLine
from . import checks
from .base import Maps, TileData

# A line must be this significant for its core to give the width.
_CORE_SIGMAS = 3.0
# Maps without errors are weighed as if all had this fractional one.
_NOMINAL_ERROR = 0.01


def require_several(config: Config, lines: Sequence[OpenedLine]) -> None:
    checks.refuse_fit_settings(config)
    own = checks.own_lines(lines)
    if len({transition.name for _, transition in own}) < 2:
        raise InputError(
            f"lines: method {config.method} needs two or more transitions of {lines[0].species.name}, and "
            "has one. Add a file, or list in `transition` all that one holds."
        )
    if len({line.cube.is_map and line.settings.noise is None for line, _ in own}) > 1:
        raise InputError(
            "noise: some lines have errors and some maps have none, so they cannot be weighed. "
            "Give each map its `noise`."
        )


def gather(tile_data: TileData, tile_lines: Sequence[TileLine], sign: float) -> Intensities:
    """Also flags the pixels in which no line is detected, allowing for the number of lines."""
    area, error = (
        np.array([tile_line.moments[row] for tile_line in tile_lines], float)
        for row in (moments.MOMENT0, moments.MOMENT0_ERROR)
    )
    level = threshold_of_best(tile_data.detection, len(tile_lines) * (1 if sign else 2))
    detected = np.any([tile_line.detected(level) for tile_line in tile_lines], axis=0)
    observed = np.any([tile_line.observed for tile_line in tile_lines], axis=0)
    tile_data.bits[:] = np.where(observed, np.where(detected, 0, flags.UNDETECTED), flags.UNOBSERVED)
    tile_data.mark(
        observed & np.any([tile_line.blanks | ~tile_line.observed for tile_line in tile_lines], axis=0),
        flags.BLANK_CHANNELS,
    )
    error = np.where(np.isnan(error), _NOMINAL_ERROR * np.abs(area), error)
    with np.errstate(all="ignore"):
        scores = np.nan_to_num(
            (area * sign if sign else np.abs(area)) / (error + 1e-6 * np.fmax.reduce(np.abs(area))), nan=0.0
        )
    scores[[tile_line.observation.cube.is_map for tile_line in tile_lines]] = 0
    reference = np.where(scores.max(axis=0) > _CORE_SIGMAS, scores.argmax(axis=0), -1)
    core = np.full((cores.CORE_ROWS, area.shape[1]), np.nan)
    for index, tile_line in enumerate(tile_lines):
        if (signs := np.where(reference == index, np.sign(area[index]), 0.0)).any():
            observation, span = tile_line.observation, tile_line.observation.span
            channels = (
                observation.cube.axis[span].copy(),
                observation.cube.widths[span],
                observation.noise.profile[span],
            )
            cores.measure_cores(
                tile_line.window_spectra(), signs, tile_line.rms, *channels, observation.noise.correlation, core
            )
    reference[np.isnan(core).any(axis=0)] = -1
    return Intensities(area, error, np.array([tile_line.observation.file for tile_line in tile_lines]), reference, core)


def without_unknown_errors(maps: Maps, tile_lines: Sequence[TileLine]) -> Maps:
    """Where maps came without errors, the nominal ones that weighed them must not be reported."""
    unknown: Array = np.any(
        [tile_line.observed & np.isnan(tile_line.moments[moments.MOMENT0_ERROR]) for tile_line in tile_lines], axis=0
    )
    for name, values in maps.items():
        if any(part in name for part in ("_error", "_low", "_high", "chi2", "residual")):
            values[unknown] = np.nan
    return maps
