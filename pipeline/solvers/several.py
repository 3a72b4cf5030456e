"""Integrated intensities of several lines, gathered for the methods that fit them together."""

from collections.abc import Sequence

import numpy as np

from ...kernels import flags
from ...kernels.jit import Array
from ...kernels.measuring import cores, moments
from ...kernels.numerics.statistics import threshold_of_best
from ...kernels.solving.integrals.intensities import Intensities
from ..config.schema import Config
from ..errors import InputError
from ..spectra.line.identify import OpenedLine
from ..spectra.reading import Reading
from . import checks
from .base import Maps, Patch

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


def gather(patch: Patch, readings: Sequence[Reading], sign: float) -> Intensities:
    """Also flags the pixels in which no line is detected, allowing for the number of lines."""
    area, error = (
        np.array([reading.moments[row] for reading in readings], float)
        for row in (moments.MOMENT0, moments.MOMENT0_ERROR)
    )
    level = threshold_of_best(patch.detection, len(readings) * (1 if sign else 2))
    detected = np.any([reading.detected(level) for reading in readings], axis=0)
    observed = np.any([reading.observed for reading in readings], axis=0)
    patch.bits[:] = np.where(observed, np.where(detected, 0, flags.UNDETECTED), flags.UNOBSERVED)
    patch.mark(
        observed & np.any([reading.blanks | ~reading.observed for reading in readings], axis=0), flags.BLANK_CHANNELS
    )
    error = np.where(np.isnan(error), _NOMINAL_ERROR * np.abs(area), error)
    with np.errstate(all="ignore"):
        scores = np.nan_to_num(
            (area * sign if sign else np.abs(area)) / (error + 1e-6 * np.fmax.reduce(np.abs(area))), nan=0.0
        )
    scores[[reading.observation.cube.is_map for reading in readings]] = 0
    reference = np.where(scores.max(axis=0) > _CORE_SIGMAS, scores.argmax(axis=0), -1)
    core = np.full((cores.CORE_ROWS, area.shape[1]), np.nan)
    for index, reading in enumerate(readings):
        if (signs := np.where(reference == index, np.sign(area[index]), 0.0)).any():
            observation, span = reading.observation, reading.observation.span
            channels = (
                observation.cube.axis[span].copy(),
                observation.cube.widths[span],
                observation.noise.profile[span],
            )
            cores.measure_cores(
                reading.window_spectra(), signs, reading.rms, *channels, observation.noise.correlation, core
            )
    reference[np.isnan(core).any(axis=0)] = -1
    return Intensities(area, error, np.array([reading.observation.file for reading in readings]), reference, core)


def without_unknown_errors(maps: Maps, readings: Sequence[Reading]) -> Maps:
    """Where maps came without errors, the nominal ones that weighed them must not be reported."""
    unknown: Array = np.any(
        [reading.observed & np.isnan(reading.moments[moments.MOMENT0_ERROR]) for reading in readings], axis=0
    )
    for name, values in maps.items():
        if any(part in name for part in ("_error", "_low", "_high", "chi2", "residual")):
            values[unknown] = np.nan
    return maps
