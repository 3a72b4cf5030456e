"""T_ex from the peak of another line, which is opaque."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ....kernels.integrals.opacity import Measured
from ....kernels.jit import Array
from ....kernels.measure import cores
from ....kernels.numerics.correlation import variance_inflation
from ....kernels.physics import flags
from ....kernels.physics.error_budget import TEX_NOISE
from ....kernels.physics.radiative import excitation_temperature
from ...errors import InputError
from ...stages.identify.lines import OpenedLine
from ...stages.moments import TileLine
from .base import TileData

# A peak this many sigmas above the one at the rare line's velocity belongs to another cloud.
_OTHER_CLOUD_SIGMAS = 2.5
# In widths of the rare line's core: the ranges that count as the thick line's centre and as its flanks.
_CENTRE_WIDTH = 0.5
_FLANKS_WIDTH = 2.0
# A thick line is self-absorbed if its centre is below this share of its flanks, by this many sigmas.
_DEEPEST_DIP = 0.65
_DIP_SIGMAS = 4
# Where the channels lower an opaque line's peak, that is undone for a line of this optical depth. The unknown depth
# and place in a channel make the correction uncertain by the next share, so one of over 10% is flagged.
_OPAQUE_TAU = 20.0
_DILUTION_ERROR = 0.5
_LARGEST_DILUTION = 0.1
# K: the step of the finite difference.
_PEAK_STEP = 1e-4


def thick_line(lines: Sequence[OpenedLine], uses_every_line: bool) -> int:
    """Return the observation that gives `tex = "peak"`: the first of another species, or else the second."""
    observed = [line for line in lines for _ in line.transitions]
    first_unused = len(observed) if uses_every_line else 1
    index = next((index for index, line in enumerate(observed) if not line.is_run_species), first_unused)
    if (
        index >= len(observed)
        or observed[index].cube.is_map
        or observed[index].transitions == observed[0].transitions[:1]
    ):
        raise InputError(
            'physics.tex: "peak" takes T_ex from the spectra of another, thick line; the mapped line\'s own peak would '
            "make its opacity infinite. Add that line, or give T_ex in K."
        )
    return index


def _spectra_under_core(rare: TileLine, thick: TileLine, detection: float, width: float = 1.0) -> Array:
    """Return the thick line's `window_spectra`, blank outside `width` times the rare line's core.

    Where the rare line is not detected, its window stands in for the core.
    """
    rare_span = rare.observation.span
    rare_axis = rare.observation.cube.axis[rare_span]
    core = cores.core_ranges(rare.window_spectra(), rare_axis.copy(), rare.observation.cube.widths[rare_span])
    core += (width - 1) * (core - core.mean(axis=0))
    low, high = np.where(rare.detected(detection), core, rare_axis[[0, -1], None])[..., None]
    axis = thick.observation.cube.axis[thick.observation.span]
    widths = thick.observation.cube.widths[thick.observation.span]
    overlaps = (axis + widths / 2 > low) & (axis - widths / 2 < high)
    return np.where(overlaps, thick.window_spectra(), np.float32(np.nan))


def self_absorbed(rare: TileLine, thick: TileLine, detection: float) -> Array:
    """Return where the thick line is much fainter at the rare line's centre than in its flanks."""
    centre = _spectra_under_core(rare, thick, detection, _CENTRE_WIDTH)
    flanks = _spectra_under_core(rare, thick, detection, _FLANKS_WIDTH)
    centre_channels = np.isfinite(centre).sum(axis=1)
    smoothed_flanks = (flanks[:, :-2] + flanks[:, 1:-1] + flanks[:, 2:]) / 3
    highest = np.fmax.reduce(smoothed_flanks, axis=1, initial=-np.inf)
    dip = _DEEPEST_DIP * highest - np.nansum(centre, axis=1) / centre_channels
    inflation = variance_inflation(thick.observation.noise.correlation, 1)
    relative_variance = np.minimum(inflation / centre_channels, 1) + _DEEPEST_DIP**2 * min(inflation / 3, 1)
    dip_error = thick.rms * np.sqrt(relative_variance)
    return rare.detected(detection) & thick.detected(detection) & (dip > _DIP_SIGMAS * dip_error)


def _thick_peak(tile_data: TileData, thick: TileLine, fit_peak: bool) -> tuple[Array, Array]:
    """Return the thick line's peak at the first line's velocity, NaN where it is not detected, and its error."""
    rare = tile_data.lines[0]
    detection = tile_data.detection
    data = thick.measured(fit_peak)
    if not rare.observation.cube.is_map:
        under_core = thick.measured(fit_peak, _spectra_under_core(rare, thick, detection))
        # Where the two agree, the whole crest gives the same peak with less noise.
        agrees = data.peak - under_core.peak <= _OTHER_CLOUD_SIGMAS * np.nan_to_num(under_core.peak_error)
        data = Measured(*np.where(agrees, data, under_core))
        tile_data.mark(self_absorbed(rare, thick, detection), flags.CONTRADICTED)
    is_detected = thick.detected(detection) & (data.peak > np.nan_to_num(detection * data.peak_error))
    peak = np.where(is_detected, data.peak, np.nan).astype(float)
    if not fit_peak:
        return peak, data.peak_error
    excess = thick.dilution_at(_OPAQUE_TAU) - 1
    tile_data.mark(is_detected & (excess > _LARGEST_DILUTION), flags.CONTRADICTED)
    return peak * (1 + excess), np.hypot(data.peak_error * (1 + excess), _DILUTION_ERROR * excess * peak)


def with_peak_tex(tile_data: TileData, line: int, fit_peak: bool) -> TileData:
    """Return the tile with the T_ex at which an opaque line has the peak of this one, and with that T_ex's errors."""
    thick = tile_data.lines[line]
    peak, peak_error = _thick_peak(tile_data, thick, fit_peak)
    frequency = thick.observation.line.constants.frequency
    at = tile_data.at
    tex = excitation_temperature(frequency, peak, at.background, at.continuum, at.filling)
    warmer = excitation_temperature(frequency, peak + _PEAK_STEP, at.background, at.continuum, at.filling)
    slope = (warmer - tex) / _PEAK_STEP

    errors = tile_data.input_errors
    measured = errors.propagate(tex, slope * peak_error, per_gain={thick.observation.file: slope * peak})
    # The noise of the peak is a source of its own to the mapped line. The config's `tex_error` still applies.
    parts = {**errors.tex, **measured.parts, TEX_NOISE: measured.noise}
    return tile_data.with_conditions(tex=tex)._replace(input_errors=replace(errors, tex=parts))
