"""Steps shared by the methods that take T_ex as given, and by the fallbacks of those that measure it."""

from dataclasses import dataclass, replace

import numpy as np

from ....kernels.integrals import opacity
from ....kernels.integrals.opacity import Measured
from ....kernels.integrals.unresolved import new_spectrum
from ....kernels.jit import Array
from ....kernels.measure import moments
from ....kernels.physics import column, flags
from ...species.selection import SpectralLine
from ...stages.moments import TileLine
from ...stages.run_data import RunData
from .base import Maps, TileData
from .maps import NTOT_KEYS, NTOT_LIMIT, TAU, TEX, error_of, estimate_maps, total_column_maps, with_errors
from .method import TileSolver

COLUMN_KEYS = (*NTOT_KEYS, *with_errors(TAU, TEX))
FORMS = {"none": column.EXACT, "rayleigh-jeans": column.RAYLEIGH_JEANS, "no-background": column.NO_BACKGROUND}
# The working memory for one channel of the window, and the largest tile, where spectra are needed.
BYTES_PER_CHANNEL = 16
_MOST_SPECTRA = 1 << 14


def thick_tau(line: SpectralLine) -> float:
    """Return the peak optical depth at which the thin column is 10% low. Weak hyperfine groups lose less."""
    shares = np.array([line.strengths[members].sum() for members in line.groups.values()])
    return float(opacity.THICK_TAU * shares.max() / (shares @ shares))


def too_thick(tile_line: TileLine, tau: Array, sigmas: float = opacity.PEAK_BIAS) -> Array:
    """Return where the peak optical depth is above `thick_tau`, even if this many sigmas of the peak are noise."""
    noise_share = np.nan_to_num(sigmas * tile_line.rms / np.abs(tile_line.moments[moments.PEAK]))
    return tau * (1 - noise_share) > thick_tau(tile_line.observation.line)


def thin_table(tile_data: TileData, data: Measured, sign: float = 1.0, form: int = column.EXACT) -> Array:
    """Return the table (row, pixel) of `thin_columns` for these measurements of the first line, and set its flags."""
    table = tile_data.blank(opacity.ROWS)
    constants = tile_data.lines[0].observation.line.constants
    opacity.thin_columns(constants, tile_data.conditions, data, sign, form, table, tile_data.bits)
    return table


def column_maps(tile_data: TileData, table: Array) -> Maps:
    """Return the maps of COLUMN_KEYS, with all errors, from a table of `thin_columns` for the first line."""
    observation = tile_data.lines[0].observation
    errors = tile_data.input_errors
    files = [observation.file]
    per_trot = None
    if errors.trot:
        log_slope = column.column_slope_with_trot(observation.line.constants, tile_data.at.trot)
        per_trot = table[opacity.NTOT] * np.nan_to_num(log_slope)
    ntot = errors.propagate_terms(table[opacity.NTOT :], files, per_trot)
    tau = errors.propagate_terms(table[opacity.TAU :], files)
    tex = errors.propagate(table[opacity.TEX], noise=0 * table[opacity.TEX], per_tex=np.ones(1))
    maps = total_column_maps(ntot) | estimate_maps(TAU, tau) | estimate_maps(TEX, tex)
    maps[NTOT_LIMIT] = table[opacity.NTOT_LIMIT]
    return maps


def with_least_tex(tile_data: TileData, sign: float, form: int = column.EXACT) -> TileData:
    """Return the tile with the T_ex that needs the least column, which has no error, wherever it has no T_ex."""
    is_missing = np.isnan(tile_data.at.tex)
    if not is_missing.any():
        return tile_data
    filled = np.ascontiguousarray(tile_data.conditions[:, is_missing])
    column.fill_minimising_tex(tile_data.lines[0].observation.line.constants, filled, sign, form)
    conditions = tile_data.conditions.copy()
    conditions[:, is_missing] = filled
    errors = tile_data.input_errors
    tex_parts = {source: np.where(is_missing, 0.0, part) for source, part in errors.tex.items()}
    return tile_data._replace(conditions=conditions, input_errors=replace(errors, tex=tex_parts))


def upper_limits(tile_data: TileData, sign: float) -> Array:
    """Return the upper limit on N for a method that would have measured T_ex, and flag that T_ex is assumed.

    The limit is at the config's T_ex, or else at the one that needs the least column.
    """
    is_undetected = tile_data.marked(flags.UNDETECTED)
    if not is_undetected.any():
        return tile_data.blank()
    tile_data.mark(is_undetected, flags.TEMPERATURE_ASSUMED)
    bits = np.where(is_undetected, flags.UNDETECTED, flags.UNOBSERVED).astype(np.int16)
    undetected = with_least_tex(tile_data, sign)._replace(bits=bits)
    limits = thin_table(undetected, tile_data.lines[0].measured(False), sign)[opacity.NTOT_LIMIT]
    tile_data.mark(undetected.marked(flags.TAU_UNCONSTRAINED), flags.TAU_UNCONSTRAINED)
    return limits


def correct_by_width(
    tile_data: TileData, line: SpectralLine, data: Measured, table: Array, *, keep_thin_column: bool = False
) -> None:
    """Correct a table of `thin_columns` for the opacity that the conditions' line width implies."""
    opacity.correct_by_width(
        line.constants,
        tile_data.conditions,
        data,
        line.offsets,
        line.strengths,
        line.peak_table,
        keep_thin_column,
        table,
        tile_data.bits,
    )


def _correct_by_channel(tile_data: TileData, data: Measured, table: Array, corrects_peak: bool) -> None:
    tile_line = tile_data.lines[0]
    observation = tile_line.observation
    channels = opacity.Channels(
        spectra=tile_line.window_spectra(),
        noise=tile_line.rms,
        profile=observation.noise.profile[observation.span],
        is_noisy=bool(observation.noise.noisy),
        baseline_factor=tile_line.baseline_factor,
        artefact_error=tile_line.artefact_error,
    )
    opacity.correct_by_channel(
        observation.line.constants,
        tile_data.conditions,
        data,
        channels,
        observation.resolution.losses,
        corrects_peak,
        new_spectrum(observation.cube.widths[observation.span].copy(), observation.noise.correlation.copy()),
        table,
        tile_data.bits,
    )


@dataclass(frozen=True)
class AtAssumedTex:
    """N from the first line at the T_ex of the conditions: thin, or corrected for opacity."""

    sign: float
    corrects_opacity: bool
    fit_peak: bool
    uses_least_tex: bool = False
    form: int = column.EXACT
    corrects_peak: bool = True  # for the channels' averaging; the literature's recipe does not

    def columns(self, tile_data: TileData) -> Maps:
        """Return the maps of a tile whose undetected pixels are flagged already."""
        tile_line = tile_data.lines[0]
        data = tile_line.measured(self.fit_peak)
        if self.corrects_peak and not self.corrects_opacity:
            dilution = tile_line.dilution
            data = data._replace(peak=data.peak * dilution, peak_error=data.peak_error * dilution)
        table = thin_table(tile_data, data, self.sign, self.form)
        if tile_line.observation.cube.is_map:
            line = tile_line.observation.line
            correct_by_width(tile_data, line, data, table, keep_thin_column=not self.corrects_opacity)
        elif self.corrects_opacity:
            _correct_by_channel(tile_data, data, table, self.corrects_peak)
        return column_maps(tile_data, table)

    def __call__(self, tile_data: TileData) -> Maps:
        tile_data.mark_undetected()
        if self.uses_least_tex:
            tile_data = with_least_tex(tile_data, self.sign, self.form)
            tile_data.mark(~tile_data.marked(flags.UNOBSERVED | flags.UNDETECTED), flags.LOWER_LIMIT)
        maps = self.columns(tile_data)
        if self.uses_least_tex:
            maps[error_of(TEX)] = tile_data.blank()
        if not self.corrects_opacity:
            tile_data.mark(too_thick(tile_data.lines[0], maps[TAU]), flags.LOWER_LIMIT)
        return maps


def set_up_assumed_tex(
    run_data: RunData, *, sign: float, corrects_opacity: bool, form: int = column.EXACT
) -> TileSolver:
    """Return the solver that maps the first line at the config's T_ex."""
    physics = run_data.config.physics
    first = run_data.observations[0]
    if first.seen_sign == -sign:
        run_data.grid.notes.warn(
            f"{first.cube.name}: its line is in {'absorption' if sign > 0 else 'emission'}, which method "
            f"{run_data.config.method} cannot map. Check `method`, `tex` and `continuum`."
        )
    fit_peak = physics.peak == "fitted" or (physics.peak == "auto" and corrects_opacity)
    uses_least_tex = physics.tex == "minimum"
    # Any opacity raises N, so the least column is the thin one.
    is_corrected = corrects_opacity and not uses_least_tex
    solve = AtAssumedTex(sign, is_corrected, fit_peak, uses_least_tex, form, corrects_peak=physics.peak != "channel")
    if not (corrects_opacity or fit_peak):
        return TileSolver(COLUMN_KEYS, solve, sign)
    channels = first.span.stop - first.span.start
    return TileSolver(COLUMN_KEYS, solve, sign, pixel_bytes=BYTES_PER_CHANNEL * channels, most_pixels=_MOST_SPECTRA)
