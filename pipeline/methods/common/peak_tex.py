"""T_ex from the peak of another, opaque line."""

from collections.abc import Sequence

import numpy as np

from ....kernels.integrals.opacity import Measured
from ....kernels.jit import Array
from ....kernels.measure import cores
from ....kernels.numerics.correlation import variance_inflation
from ....kernels.physics import column, flags
from ...errors import InputError
from ...stages.identify.lines import OpenedLine
from ...stages.moments import TileLine
from .base import TileData

_OTHER_CLOUD_SIGMAS = 2.5
# A thick line's centre has this share of its highest brightness, or more, within so many times the rare line's core.
_DEEPEST_DIP, _FLANKS = 0.65, 2.0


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


def _at_velocity_of(rare: TileLine, thick: TileLine, detection: float, widened: float = 1.0) -> Array:
    """The thick line's `window_spectra` under the rare line's core, or within its window where that is not seen."""
    own, other = rare.observation, thick.observation
    axis, widths = other.cube.axis[other.span], other.cube.widths[other.span]
    ends = cores.core_ranges(rare.window_spectra(), own.cube.axis[own.span].copy(), own.cube.widths[own.span])
    ends += (widened - 1) * (ends - ends.mean(axis=0))
    low, high = np.where(rare.detected(detection), ends, own.cube.axis[own.span][[0, -1], None])[..., None]
    shared = (axis + widths / 2 > low) & (axis - widths / 2 < high)
    return np.where(shared, thick.window_spectra(), np.float32(np.nan))


def self_absorbed(rare: TileLine, thick: TileLine, detection: float) -> Array:
    """Whether the thick line is much fainter at the rare line's centre than in its flanks."""
    centre, flanks = (_at_velocity_of(rare, thick, detection, widened) for widened in (0.5, _FLANKS))
    channels, smoothed = np.isfinite(centre).sum(axis=1), (flanks[:, :-2] + flanks[:, 1:-1] + flanks[:, 2:]) / 3
    dip = _DEEPEST_DIP * np.fmax.reduce(smoothed, axis=1, initial=-np.inf) - np.nansum(centre, axis=1) / channels
    inflation = variance_inflation(thick.observation.noise.correlation, 1)
    doubt = thick.rms * np.sqrt(np.minimum(inflation / channels, 1) + _DEEPEST_DIP**2 * min(inflation / 3, 1))
    return rare.detected(detection) & thick.detected(detection) & (dip > 4 * doubt)


def with_peak_tex(tile_data: TileData, line: int, fit_peak: bool) -> Array:
    """The conditions of each pixel, with the line's T_ex at the first line's velocity; NaN where it is not detected."""
    rare, thick, conditions = tile_data.lines[0], tile_data.lines[line], tile_data.conditions_of_each_pixel()
    data = thick.measured(fit_peak)
    if not rare.observation.cube.is_map:
        there = thick.measured(fit_peak, _at_velocity_of(rare, thick, tile_data.detection))
        # Where the two agree, the whole crest gives the same peak with less noise.
        elsewhere = ~(data.peak - there.peak <= _OTHER_CLOUD_SIGMAS * np.nan_to_num(there.peak_error))
        data = Measured(*np.where(elsewhere, there, data))
        tile_data.mark(self_absorbed(rare, thick, tile_data.detection), flags.CONTRADICTED)
    seen = thick.detected(tile_data.detection) & (data.peak > np.nan_to_num(tile_data.detection * data.peak_error))
    peak = np.where(seen, data.peak, np.float32(np.nan))
    column.fill_tex_from_peak(thick.observation.line.constants.frequency, peak, data.peak_error, conditions)
    return conditions
