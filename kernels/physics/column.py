"""From integrated opacity to total column density."""

from typing import Any, NamedTuple

import numpy as np

from ..jit import Array, formula, kernel
from .constants import KELVIN_PER_HERTZ, KILOMETRE, LIGHT_SPEED
from .partition import log_partition
from .radiative import contrast, excitation_temperature, radiation_temperature

# The forms of the optically thin formula.
EXACT, RAYLEIGH_JEANS, NO_BACKGROUND = range(3)
# K: the range in which an emission line's T_ex is looked for.
_COLDEST_TEX = 0.1
HOTTEST_TEX = 1000.0
# Each step of a golden-section search drops this share of the interval. These steps leave 4e-10 of it.
_GOLDEN_SHARE = 0.381966
_GOLDEN_STEPS = 45
# A range of T_ex whose ends differ by less than this fraction is empty.
_NARROWEST_RANGE = 1e-9
# The fractional step of a numerical derivative.
_DERIVATIVE_STEP = 1e-4


class LineConstants(NamedTuple):
    """The constants of one line, with g_u, E_u and Q from one level list."""

    frequency: float  # Hz
    einstein_a: float  # 1/s
    fraction: float  # R: the share of the line's strength that is integrated
    energy: float  # E_u, K
    weight: float  # g_u
    paired: bool  # energy, weight and Q count whole inversion doublets, as for NH3 at T_rot
    scale: float  # from the spin species that Q counts to the one reported
    log_q: Array  # from `partition_table`


class Conditions(NamedTuple):
    """What is assumed at one pixel, or at many. Temperatures are in K.

    A table of conditions is (field, pixel), or (field, 1) if all pixels are alike.
    """

    tex: Any
    tex_error: Any  # systematic
    tex_noise: Any  # statistical, where T_ex was measured from another line
    trot: Any  # NaN: T_ex describes all levels
    background: Any  # the temperature of a black body
    continuum: Any  # the Rayleigh-Jeans brightness of further continuum behind the gas
    filling: Any  # observed over emitted brightness: the filling factor over 1 + z
    calibration: Any  # the fractional error of the brightness scale
    abundance_ratio: Any
    sigma: Any  # an assumed velocity dispersion, km/s


# The first rows of a table of conditions.
TEX, TEX_ERROR, TEX_NOISE = range(3)


@formula
def conditions_at(table: Array, pixel: int) -> Conditions:
    """Return one pixel's conditions from a table."""
    c = table[:, pixel if table.shape[1] > 1 else 0]
    return Conditions(c[0], c[1], c[2], c[3], c[4], c[5], c[6], c[7], c[8], c[9])


@formula
def upper_column(frequency: Any, a_ul: Any, tex: Any, opacity: Any) -> Any:
    """Return the column density of a line's upper level, from the line's integrated optical depth.

    N_u = 8 pi nu^3 / (c^3 A_ul) int tau dv / (exp(h nu / k T_ex) - 1)

    Parameters
    ----------
    frequency : float or ndarray
        The line's frequency nu, in Hz.
    a_ul : float or ndarray
        The Einstein coefficient A_ul, in 1/s.
    tex : float or ndarray
        The line's excitation temperature, in K.
    opacity : float or ndarray
        The optical depth integrated over velocity, in km/s.

    Returns
    -------
    float or ndarray
        N_u, in cm^-2.
    """
    per_velocity = 8 * np.pi * (frequency / LIGHT_SPEED) ** 3 / a_ul
    return per_velocity * opacity * KILOMETRE / np.expm1(frequency * KELVIN_PER_HERTZ / tex)


@formula
def total_column(upper: Any, upper_weight: Any, upper_energy: Any, partition: Any, temperature: Any) -> Any:
    """Return the total column density from that of one level, N_tot = N_u (Q/g_u) exp(E_u/T).

    Q, g_u and E_u must come from one level list.

    Parameters
    ----------
    upper : float or ndarray
        The level's column density N_u, in cm^-2.
    upper_weight : float or ndarray
        Its statistical weight g_u.
    upper_energy : float or ndarray
        Its energy E_u/k, in K.
    partition : float or ndarray
        The partition function Q at this temperature.
    temperature : float or ndarray
        The temperature T that describes the level populations, in K.

    Returns
    -------
    float or ndarray
        N_tot, in cm^-2.
    """
    return upper * partition / upper_weight * np.exp(upper_energy / temperature)


@formula
def column_per_opacity(line: LineConstants, tex: Any, trot: Any) -> Any:
    """Return F = N_tot / int tau dv, in cm^-2 per km/s.

    T_ex gives the upper level's column, and T_rot the other levels'. Where T_rot is NaN, T_ex does both.
    """
    upper = upper_column(line.frequency, line.einstein_a, tex, 1 / line.fraction)
    if line.paired:
        upper *= 1 + np.exp(line.frequency * KELVIN_PER_HERTZ / tex)
    # This choice between the two works on arrays and in kernels alike.
    temperature = np.fmax(trot, 0.0) + tex * np.isnan(trot)
    partition = np.exp(log_partition(line.log_q, temperature))
    return line.scale * total_column(upper, line.weight, line.energy, partition, temperature)


def column_slope_with_trot(line: LineConstants, trot: Array) -> Array:
    """Return d ln F / d T_rot in 1/K, for the F of `column_per_opacity`."""
    any_tex = 10.0  # It cancels in the ratio.
    warmer = column_per_opacity(line, any_tex, trot * (1 + _DERIVATIVE_STEP))
    return np.log(warmer / column_per_opacity(line, any_tex, trot)) / (_DERIVATIVE_STEP * trot)


@formula
def opaque_brightness(line: LineConstants, conditions: Conditions, tex: Any) -> Any:
    """Return the brightness f dJ, in K, that the line would have at this T_ex if it were opaque."""
    return contrast(line.frequency, tex, conditions.background, conditions.continuum, conditions.filling)


@formula
def column_per_intensity(line: LineConstants, conditions: Conditions, tex: float, form: int) -> float:
    """Return N_tot / W of an optically thin line, in cm^-2 per K km/s.

    form: EXACT for F/(f dJ), or one of its approximations RAYLEIGH_JEANS and NO_BACKGROUND.
    """
    per_opacity = column_per_opacity(line, tex, conditions.trot)
    if form == EXACT:
        return per_opacity / opaque_brightness(line, conditions, tex)
    without_background = per_opacity / (conditions.filling * radiation_temperature(line.frequency, tex))
    if form == NO_BACKGROUND:
        return without_background
    return without_background * tex / (tex - conditions.background)


@formula
def minimising_tex(line: LineConstants, conditions: Conditions, sign: float, form: int) -> float:
    """Return the T_ex at which a thin line needs the least column, or NaN if there is none.

    The method is a golden-section search in ln T_ex. Emission (sign 1) lies above the temperature at which the line
    vanishes, and absorption (sign -1) below it.
    """
    # The filling factor only scales the column; without it, equal pixels get equal results to the last bit.
    conditions = Conditions(
        tex=0.0,
        tex_error=0.0,
        tex_noise=0.0,
        trot=conditions.trot,
        background=conditions.background,
        continuum=conditions.continuum,
        filling=1.0,
        calibration=0.0,
        abundance_ratio=0.0,
        sigma=0.0,
    )
    vanishing = excitation_temperature(line.frequency, 0.0, conditions.background, conditions.continuum, 1.0)
    if sign > 0:
        low = max(vanishing, _COLDEST_TEX)
        high = HOTTEST_TEX if np.isnan(conditions.trot) else conditions.trot
    else:
        low = conditions.background
        high = vanishing
    if not high > low * (1 + _NARROWEST_RANGE):
        return np.nan
    for _ in range(_GOLDEN_STEPS):
        factor = (high / low) ** _GOLDEN_SHARE
        left = low * factor
        right = high / factor
        left_column = abs(column_per_intensity(line, conditions, left, form))
        right_column = abs(column_per_intensity(line, conditions, right, form))
        if left_column < right_column:
            high = right
        else:
            low = left
    return np.sqrt(low * high)


@kernel
def fill_minimising_tex(line: LineConstants, conditions: Array, sign: float, form: int) -> None:
    """Set T_ex to `minimising_tex` throughout a table of conditions, and its errors to 0."""
    for pixel in range(conditions.shape[1]):
        current = conditions_at(conditions, pixel)
        previous = conditions_at(conditions, max(pixel - 1, 0))
        same_trot = current.trot == previous.trot or (np.isnan(current.trot) and np.isnan(previous.trot))
        same_radiation = current.background == previous.background and current.continuum == previous.continuum
        if pixel > 0 and same_trot and same_radiation:
            conditions[TEX, pixel] = previous.tex
        else:
            conditions[TEX, pixel] = minimising_tex(line, current, sign, form)
        conditions[TEX_ERROR, pixel] = 0.0
        conditions[TEX_NOISE, pixel] = 0.0
