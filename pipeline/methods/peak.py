"""T_ex from the peak of another, opaque line."""

from collections.abc import Sequence

import numpy as np

from ...kernels import column
from ...kernels.jit import Array
from ..errors import InputError
from ..spectra.line.identify import OpenedLine
from .base import Patch


def thick_line(lines: Sequence[OpenedLine], uses_all_own: bool) -> int:
    """Which observation gives `tex = "peak"`: the first of another species, or else the second."""
    observed = [line for line in lines for _ in line.transitions]
    index = next((i for i, line in enumerate(observed) if not line.own), len(observed) if uses_all_own else 1)
    if (
        index >= len(observed)
        or observed[index].cube.is_map
        or observed[index].transitions == observed[0].transitions[:1]
    ):
        raise InputError(
            'physics.tex: "peak" takes T_ex from the spectra of another, thick line; '
            "the mapped line's own peak would "
            "make its opacity infinite. Add that line, or give T_ex in K."
        )
    return index


def with_peak_tex(patch: Patch, line: int, fit_peak: bool) -> Array:
    """The conditions of each pixel, with the line's T_ex; NaN where it is not detected."""
    reading = patch.readings[line]
    data, conditions = reading.measured(fit_peak), patch.conditions_of_each_pixel()
    peak = np.where(reading.detected(patch.detection) & (data.peak > 0), data.peak, np.float32(np.nan))
    column.fill_tex_from_peak(reading.observation.line.constants.frequency, peak, data.peak_error, conditions)
    return conditions
