"""From integrated opacity to total column density."""

from typing import Any, NamedTuple

import numpy as np

from ..jit import Array, formula, kernel
from .constants import KELVIN_PER_HERTZ, KILOMETRE, LIGHT_SPEED
from .partition import log_partition
from .radiative import contrast, excitation_temperature, radiation_temperature

EXACT, RAYLEIGH_JEANS, NO_BACKGROUND = range(3)
HOTTEST_TEX = 1000.0


class LineConstants(NamedTuple):
    """One line, with g_u, E_u and Q from one level list."""

    frequency: float
    einstein_a: float
    fraction: float  # R: the share of the line's strength that is integrated
    energy: float
    weight: float
    paired: bool  # energy, weight and Q count whole inversion doublets, as for NH3 at T_rot
    scale: float  # from the spin species that Q counts to the one reported
    log_q: Array


class Conditions(NamedTuple):
    """What is assumed at one pixel, or at many. A table is (field, pixel), or (field, 1) if all are alike."""

    tex: Any
    tex_error: Any  # systematic
    tex_noise: Any  # statistical, where T_ex was measured from another line
    trot: Any  # NaN: T_ex describes all levels
    background: Any
    continuum: Any
    filling: Any  # observed over emitted brightness: the filling factor over 1 + z
    calibration: Any
    abundance_ratio: Any
    sigma: Any  # an assumed velocity dispersion, km/s


TEX, TEX_ERROR, TEX_NOISE = range(3)


@formula
def conditions_at(table: Array, pixel: int) -> Conditions:
    c = table[:, pixel if table.shape[1] > 1 else 0]
    return Conditions(c[0], c[1], c[2], c[3], c[4], c[5], c[6], c[7], c[8], c[9])


@formula
def upper_column(frequency: Any, a_ul: Any, tex: Any, opacity: Any) -> Any:
    """N_u = 8 pi nu^3 / (c^3 A_ul) int tau dv / (exp(T0/T_ex) - 1) in cm^-2, for int tau dv in km/s."""
    per_velocity = 8 * np.pi * (frequency / LIGHT_SPEED) ** 3 / a_ul
    return per_velocity * opacity * KILOMETRE / np.expm1(frequency * KELVIN_PER_HERTZ / tex)


@formula
def total_column(upper: Any, upper_weight: Any, upper_energy: Any, partition: Any, temperature: Any) -> Any:
    """N_tot = N_u (Q/g_u) exp(E_u/T). Q, g_u and E_u (K) must come from one level list."""
    return upper * partition / upper_weight * np.exp(upper_energy / temperature)


@formula
def column_per_opacity(line: LineConstants, tex: Any, trot: Any) -> Any:
    """F, such that N_tot = F int tau dv. T_ex gives N_u; T_rot, unless it is NaN, gives the other levels."""
    upper = upper_column(line.frequency, line.einstein_a, tex, 1 / line.fraction)
    if line.paired:
        upper *= 1 + np.exp(line.frequency * KELVIN_PER_HERTZ / tex)
    temperature = np.fmax(trot, 0.0) + tex * np.isnan(trot)
    partition = np.exp(log_partition(line.log_q, temperature))
    return line.scale * total_column(upper, line.weight, line.energy, partition, temperature)


def column_slope_with_trot(line: LineConstants, trot: Array) -> Array:
    """d ln F / d T_rot, which is the same at any T_ex."""
    return np.log(column_per_opacity(line, 10.0, trot * (1 + 1e-4)) / column_per_opacity(line, 10.0, trot)) / (
        1e-4 * trot
    )


@formula
def opaque_brightness(line: LineConstants, at: Conditions, tex: Any) -> Any:
    return contrast(line.frequency, tex, at.background, at.continuum, at.filling)


@formula
def column_per_intensity(line: LineConstants, at: Conditions, tex: float, form: int) -> float:
    """Thin N_tot / W = F/(f dJ), or one of its two Rayleigh-Jeans forms."""
    per_opacity = column_per_opacity(line, tex, at.trot)
    if form == EXACT:
        return per_opacity / opaque_brightness(line, at, tex)
    plain = per_opacity / (at.filling * radiation_temperature(line.frequency, tex))
    return plain if form == NO_BACKGROUND else plain * tex / (tex - at.background)


@formula
def minimising_tex(line: LineConstants, at: Conditions, sign: float, form: int) -> float:
    """The T_ex at which a thin line needs the least column, by golden section; NaN if there is none.

    Emission (sign 1) lies above the temperature at which the line vanishes, and absorption below it.
    """
    # The filling factor only scales the column; without it, equal pixels get equal results to the last bit.
    at = Conditions(0.0, 0.0, 0.0, at.trot, at.background, at.continuum, 1.0, 0.0, 0.0, 0.0)
    vanishing = excitation_temperature(line.frequency, 0.0, at.background, at.continuum, 1.0)
    if sign > 0:
        low, high = max(vanishing, 0.1), HOTTEST_TEX if np.isnan(at.trot) else at.trot
    else:
        low, high = at.background, vanishing
    if not high > low * (1 + 1e-9):
        return np.nan
    for _ in range(45):
        factor = (high / low) ** 0.381966
        left, right = low * factor, high / factor
        if abs(column_per_intensity(line, at, left, form)) < abs(column_per_intensity(line, at, right, form)):
            high = right
        else:
            low = left
    return np.sqrt(low * high)


@kernel
def fill_minimising_tex(line: LineConstants, conditions: Array, sign: float, form: int) -> None:
    """Set T_ex to `minimising_tex` throughout a table of conditions."""
    for pixel in range(conditions.shape[1]):
        at, before = conditions_at(conditions, pixel), conditions_at(conditions, max(pixel - 1, 0))
        same_trot = at.trot == before.trot or (np.isnan(at.trot) and np.isnan(before.trot))
        if pixel and same_trot and at.background == before.background and at.continuum == before.continuum:
            conditions[TEX, pixel] = before.tex
        else:
            conditions[TEX, pixel] = minimising_tex(line, at, sign, form)
        conditions[TEX_ERROR, pixel] = conditions[TEX_NOISE, pixel] = 0.0


@kernel
def fill_tex_from_peak(frequency: float, peak: Array, error: Array, conditions: Array) -> None:
    """Set T_ex and its errors from an opaque line's peak and that peak's noise, both (pixel,) in K."""
    for pixel in range(peak.size):
        at = conditions_at(conditions, pixel)
        tex = excitation_temperature(frequency, peak[pixel], at.background, at.continuum, at.filling)
        nudged = excitation_temperature(frequency, peak[pixel] + 1e-4, at.background, at.continuum, at.filling)
        slope = (nudged - tex) / 1e-4
        conditions[TEX, pixel] = tex
        conditions[TEX_NOISE, pixel] = slope * error[pixel]
        conditions[TEX_ERROR, pixel] = np.hypot(at.tex_error, slope * at.calibration * peak[pixel])
