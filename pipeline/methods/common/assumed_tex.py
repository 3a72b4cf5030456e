"""Steps shared by the methods that take T_ex as given, and by the fallbacks of those that measure it."""

from dataclasses import dataclass

import numpy as np

from ....kernels.integrals import opacity
from ....kernels.jit import Array
from ....kernels.measure import moments
from ....kernels.physics import column, flags
from ...engine.tiles import MOST_PIXELS
from ...species.selection import SpectralLine
from ...stages.moments import TileLine
from ...stages.run_data import RunData
from .base import Maps, TileData, TileSolver

FORMS = {"none": column.EXACT, "rayleigh-jeans": column.RAYLEIGH_JEANS, "no-background": column.NO_BACKGROUND}
# Noise raises the highest channel by about this many sigma.
_PEAK_BIAS = 1.5


def thick_tau(line: SpectralLine) -> float:
    """The peak optical depth at which the thin column is 10% low. Weak hyperfine groups lose less than the peak."""
    shares = np.array([line.strengths[members].sum() for members in line.groups.values()])
    return float(opacity.THICK_TAU * shares.max() / (shares @ shares))


def thin_is_low(line: SpectralLine, tau: Array, peak: Array, rms: Array, sigmas: float = _PEAK_BIAS) -> Array:
    """Whether tau is above `thick_tau` even if this much of the peak is noise."""
    return tau * (1 - np.nan_to_num(sigmas * rms / np.abs(peak))) > thick_tau(line)


def too_thick(tile_line: TileLine, tau: Array, sigmas: float) -> Array:
    return thin_is_low(tile_line.observation.line, tau, tile_line.moments[moments.PEAK], tile_line.rms, sigmas)


def thin_maps(tile_data: TileData, conditions: Array, sign: float, form: int, fit_peak: bool, bits: Array) -> Array:
    """(COLUMN_MAPS, pixel) of the first line."""
    tile_line, maps = tile_data.lines[0], tile_data.blank(len(opacity.COLUMN_MAPS))
    opacity.thin_columns(
        tile_line.observation.line.constants, conditions, tile_line.measured(fit_peak), sign, form, maps, bits
    )
    return maps


def with_least_tex(tile_line: TileLine, conditions: Array, sign: float, form: int = column.EXACT) -> Array:
    """The conditions with the T_ex that needs the least column, wherever they have none."""
    missing = np.isnan(conditions[column.TEX])
    filled, part = conditions.copy(), np.ascontiguousarray(conditions[:, missing])
    if missing.any():
        column.fill_minimising_tex(tile_line.observation.line.constants, part, sign, form)
        filled[:, missing] = part
    return filled


def upper_limits(tile_data: TileData, sign: float) -> Array:
    """`ntot_limit` for a method that would have measured T_ex: at the config's, or else at the least-column one."""
    undetected = tile_data.marked(flags.UNDETECTED)
    if not undetected.any():
        return tile_data.blank()
    tile_data.mark(undetected, flags.TEMPERATURE_ASSUMED)
    bits = np.where(undetected, flags.UNDETECTED, flags.UNOBSERVED).astype(np.int16)
    conditions = with_least_tex(tile_data.lines[0], tile_data.conditions, sign)
    return thin_maps(tile_data, conditions, sign, column.EXACT, False, bits)[opacity.NTOT_LIMIT]


def correct_for_width(tile_data: TileData, conditions: Array, keep_thin_column: bool, maps: Array, bits: Array) -> None:
    line, data = tile_data.lines[0].observation.line, tile_data.lines[0].measured(False)
    opacity.correct_by_width(
        line.constants, conditions, data, line.offsets, line.strengths, line.peak_table, keep_thin_column, maps, bits
    )


@dataclass(frozen=True)
class AtAssumedTex:
    """N from the first line at the T_ex of the conditions: thin, or with the opacity of each channel."""

    sign: float
    by_channel: bool
    fit_peak: bool
    minimum: bool
    form: int = column.EXACT

    def columns(self, tile_data: TileData, conditions: Array, bits: Array) -> Array:
        tile_line, observation = tile_data.lines[0], tile_data.lines[0].observation
        maps = thin_maps(tile_data, conditions, self.sign, self.form, self.fit_peak, bits)
        if observation.cube.is_map:
            correct_for_width(tile_data, conditions, not self.by_channel, maps, bits)
        elif self.by_channel:
            span, noise = observation.span, tile_line.rms
            channels = (observation.cube.widths[span], observation.noise.profile[span], observation.noise.correlation)
            opacity.correct_by_channel(
                observation.line.constants,
                conditions,
                tile_line.window_spectra(),
                noise,
                *channels,
                observation.noise.noisy,
                tile_line.baseline_factor,
                maps,
                bits,
            )
        return maps

    def __call__(self, tile_data: TileData) -> Maps:
        tile_line, conditions = tile_data.lines[0], tile_data.conditions
        tile_data.mark(tile_line.observed & ~tile_line.detected(tile_data.detection), flags.UNDETECTED)
        if self.minimum:
            conditions = with_least_tex(tile_line, conditions, self.sign, self.form)
            tile_data.mark(~tile_data.marked(flags.UNOBSERVED | flags.UNDETECTED), flags.LOWER_LIMIT)
        maps = self.columns(tile_data, conditions, tile_data.bits)
        if self.minimum:
            maps[opacity.TEX_ERROR] = np.nan
        if not self.by_channel:
            tile_data.mark(too_thick(tile_line, maps[opacity.TAU], _PEAK_BIAS), flags.LOWER_LIMIT)
        return dict(zip(opacity.COLUMN_MAPS, maps, strict=True))


def set_up_assumed_tex(run_data: RunData, sign: float, by_channel: bool, form: int = column.EXACT) -> TileSolver:
    physics, first = run_data.config.physics, run_data.observations[0]
    if first.seen_sign == -sign:
        run_data.grid.notes.warn(
            f"{first.cube.name}: its line is in {'absorption' if sign > 0 else 'emission'}, which method "
            f"{run_data.config.method} cannot map. Check `method`, `tex` and `continuum`."
        )
    fit_peak = physics.peak == "fitted" or (physics.peak == "auto" and by_channel)
    # Any opacity raises N, so the least column is the thin one.
    solver = AtAssumedTex(sign, by_channel and physics.tex != "minimum", fit_peak, physics.tex == "minimum", form)
    spectra_bytes = 16 * (first.span.stop - first.span.start) if by_channel or fit_peak else 0
    return TileSolver(opacity.COLUMN_MAPS, solver, sign, spectra_bytes, 1 << 14 if spectra_bytes else MOST_PIXELS)
