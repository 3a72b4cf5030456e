"""The integrated intensities of several lines, gathered for the methods that fit them together."""

from collections.abc import Sequence

import numpy as np

from ....kernels.integrals.intensities import Intensities
from ....kernels.jit import Array
from ....kernels.measure import cores, moments
from ....kernels.numerics.statistics import threshold_of_best
from ....kernels.physics import flags
from ...config.schema import Config
from ...errors import InputError
from ...results.registry import MapKey
from ...stages.identify.lines import OpenedLine
from ...stages.line_data import LineData
from ...stages.moments import TileLine
from ...stages.run_data import RunData
from . import checks
from .assumed_tex import BYTES_PER_CHANNEL
from .base import Maps, TileData
from .input_errors import distinct_files

# A line must be this significant for its core to give the width.
_CORE_SIGMAS = 3.0
# Maps without errors are weighted as if all had this fractional one.
_NOMINAL_ERROR = 0.01
# Relative to a pixel's brightest line: the error that ranks lines without noise by their intensity.
_LEAST_ERROR = 1e-6


def require_several(config: Config, lines: Sequence[OpenedLine]) -> None:
    """Refuse a run with fewer than two transitions, or with errors for only some of them."""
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


def windows_overlap(first: LineData, second: LineData) -> bool:
    """Return whether two lines of one file have channels in common."""
    return first.noise is second.noise and bool((first.window & second.window).any())


def spectra_bytes(run_data: RunData) -> int:
    """Return the memory for one pixel's spectrum in the widest window."""
    return BYTES_PER_CHANNEL * max(line.span.stop - line.span.start for line in run_data.observations)


def _set_flags(tile_data: TileData, tile_lines: Sequence[TileLine], sign: float) -> None:
    """Replace the first line's flags by those of all lines. The detection level allows for the number of trials."""
    trials = len(tile_lines) if sign else 2 * len(tile_lines)
    level = threshold_of_best(tile_data.detection, trials)
    is_detected = np.any([line.detected(level) for line in tile_lines], axis=0)
    is_observed = np.any([line.observed for line in tile_lines], axis=0)
    has_blanks = np.any([line.blanks | ~line.observed for line in tile_lines], axis=0)
    tile_data.bits[:] = np.where(is_observed, 0, flags.UNOBSERVED)
    tile_data.mark(is_observed & ~is_detected, flags.UNDETECTED)
    tile_data.mark(is_observed & has_blanks, flags.BLANK_CHANNELS)


@np.errstate(all="ignore")
def _most_significant(tile_lines: Sequence[TileLine], area: Array, error: Array, sign: float) -> Array:
    """Return the line with spectra that is best detected in each pixel, or -1."""
    signal = area * sign if sign else np.abs(area)
    significance = np.nan_to_num(signal / (error + _LEAST_ERROR * np.fmax.reduce(np.abs(area))), nan=0.0)
    significance[[line.observation.cube.is_map for line in tile_lines]] = 0
    return np.where(significance.max(axis=0) > _CORE_SIGMAS, significance.argmax(axis=0), -1)


def _measure_cores(tile_lines: Sequence[TileLine], area: Array, reference: Array) -> Array:
    """Return the core (CORE_ROWS, pixel) of each pixel's reference line."""
    core = np.full((cores.CORE_ROWS, reference.size), np.nan)
    for index, line in enumerate(tile_lines):
        signs = np.where(reference == index, np.sign(area[index]), 0.0)
        if not signs.any():
            continue
        observation = line.observation
        span = observation.span
        cores.measure_cores(
            line.window_spectra(),
            signs,
            line.rms,
            observation.cube.axis[span].copy(),
            observation.cube.widths[span],
            observation.noise.profile[span],
            observation.noise.correlation,
            observation.response,
            core,
        )
    return core


def gather(tile_data: TileData, tile_lines: Sequence[TileLine], sign: float) -> Intensities:
    """Return the measurements of these lines, and flag the pixels in which none is detected."""
    _set_flags(tile_data, tile_lines, sign)
    area = np.array([line.moments[moments.MOMENT0] for line in tile_lines], float)
    error = np.array([line.moments[moments.MOMENT0_ERROR] for line in tile_lines], float)
    error = np.where(np.isnan(error), _NOMINAL_ERROR * np.abs(area), error)
    reference = _most_significant(tile_lines, area, error, sign)
    core = _measure_cores(tile_lines, area, reference)
    reference[np.isnan(core).any(axis=0)] = -1
    files = distinct_files(line.observation for line in tile_lines)
    file = np.array([files.index(line.observation.file) for line in tile_lines])
    return Intensities(area, error, file, reference, core)


def _depends_on_errors(key: MapKey) -> bool:
    return key.statistic in ("error", "error_stat", "low", "high") or key.quantity in ("chi2", "line_residual")


def without_unknown_errors(maps: Maps, tile_lines: Sequence[TileLine]) -> Maps:
    """Return the maps without errors wherever a line had none, and only a nominal one weighted it."""
    is_unknown = np.any([line.observed & np.isnan(line.moments[moments.MOMENT0_ERROR]) for line in tile_lines], axis=0)
    if not is_unknown.any():
        return maps
    blanked = {key: np.where(is_unknown, np.nan, values) for key, values in maps.items() if _depends_on_errors(key)}
    return maps | blanked
