"""Steps shared by the methods that take T_ex as given, and by the fallbacks of those that measure it."""

from dataclasses import dataclass

import numpy as np

from ...kernels import flags
from ...kernels.jit import Array
from ...kernels.measuring import moments
from ...kernels.physics import column
from ...kernels.solving.integrals import opacity
from ..species.selection import SpectralLine
from ..spectra.reading import Reading
from ..spectra.scene import Scene
from ..workspace import MOST_PIXELS
from .base import Maps, Patch, Recipe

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


def too_thick(reading: Reading, tau: Array, sigmas: float) -> Array:
    return thin_is_low(reading.observation.line, tau, reading.moments[moments.PEAK], reading.rms, sigmas)


def thin_maps(patch: Patch, conditions: Array, sign: float, form: int, fit_peak: bool, bits: Array) -> Array:
    """(COLUMN_MAPS, pixel) of the first line."""
    reading, maps = patch.readings[0], patch.blank(len(opacity.COLUMN_MAPS))
    opacity.thin_columns(
        reading.observation.line.constants, conditions, reading.measured(fit_peak), sign, form, maps, bits
    )
    return maps


def with_least_tex(reading: Reading, conditions: Array, sign: float, form: int = column.EXACT) -> Array:
    """The conditions with the T_ex that needs the least column, wherever they have none."""
    missing = np.isnan(conditions[column.TEX])
    filled, part = conditions.copy(), np.ascontiguousarray(conditions[:, missing])
    if missing.any():
        column.fill_minimising_tex(reading.observation.line.constants, part, sign, form)
        filled[:, missing] = part
    return filled


def upper_limits(patch: Patch, sign: float) -> Array:
    """`ntot_limit` for a method that would have measured T_ex: at the config's, or else at the least-column one."""
    undetected = patch.marked(flags.UNDETECTED)
    if not undetected.any():
        return patch.blank()
    patch.mark(undetected, flags.TEMPERATURE_ASSUMED)
    bits = np.where(undetected, flags.UNDETECTED, flags.UNOBSERVED).astype(np.int16)
    conditions = with_least_tex(patch.readings[0], patch.conditions, sign)
    return thin_maps(patch, conditions, sign, column.EXACT, False, bits)[opacity.NTOT_LIMIT]


def correct_for_width(patch: Patch, conditions: Array, keep_thin_column: bool, maps: Array, bits: Array) -> None:
    line, data = patch.readings[0].observation.line, patch.readings[0].measured(False)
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

    def columns(self, patch: Patch, conditions: Array, bits: Array) -> Array:
        reading, observation = patch.readings[0], patch.readings[0].observation
        maps = thin_maps(patch, conditions, self.sign, self.form, self.fit_peak, bits)
        if observation.cube.is_map:
            correct_for_width(patch, conditions, not self.by_channel, maps, bits)
        elif self.by_channel:
            span, noise = observation.span, reading.rms
            channels = (observation.cube.widths[span], observation.noise.profile[span], observation.noise.correlation)
            opacity.correct_by_channel(
                observation.line.constants,
                conditions,
                reading.window_spectra(),
                noise,
                *channels,
                observation.noise.noisy,
                reading.baseline_factor,
                maps,
                bits,
            )
        return maps

    def __call__(self, patch: Patch) -> Maps:
        reading, conditions = patch.readings[0], patch.conditions
        patch.mark(reading.observed & ~reading.detected(patch.detection), flags.UNDETECTED)
        if self.minimum:
            conditions = with_least_tex(reading, conditions, self.sign, self.form)
            patch.mark(~patch.marked(flags.UNOBSERVED | flags.UNDETECTED), flags.LOWER_LIMIT)
        maps = self.columns(patch, conditions, patch.bits)
        if self.minimum:
            maps[opacity.TEX_ERROR] = np.nan
        if not self.by_channel:
            patch.mark(too_thick(reading, maps[opacity.TAU], _PEAK_BIAS), flags.LOWER_LIMIT)
        return dict(zip(opacity.COLUMN_MAPS, maps, strict=True))


def assumed_recipe(scene: Scene, sign: float, by_channel: bool, form: int = column.EXACT) -> Recipe:
    physics, first = scene.config.physics, scene.observations[0]
    if first.seen_sign == -sign:
        scene.grid.notes.warn(
            f"{first.cube.name}: its line is in {'absorption' if sign > 0 else 'emission'}, which method "
            f"{scene.config.method} cannot map. Check `method`, `tex` and `continuum`."
        )
    fit_peak = physics.peak == "fitted" or (physics.peak == "auto" and by_channel)
    # Any opacity raises N, so the least column is the thin one.
    solver = AtAssumedTex(sign, by_channel and physics.tex != "minimum", fit_peak, physics.tex == "minimum", form)
    spectra_bytes = 16 * (first.span.stop - first.span.start) if by_channel or fit_peak else 0
    return Recipe(opacity.COLUMN_MAPS, solver, sign, spectra_bytes, 1 << 14 if spectra_bytes else MOST_PIXELS)
