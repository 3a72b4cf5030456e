"""Fitting the pixels of a tile with a grid of excitation models.

The data are integrated intensities if `profiles` is None, and otherwise whole profiles. Numba compiles a version for
each, and drops the other's code only where it is a whole branch of `if profiles is None`.

`limits` is (2, parameter): the lowest and the highest value of each parameter of all components.
"""

import numpy as np

from ...integrals.intensities import (
    Intensities,
    System,
    degrees_of_freedom,
    propagate_errors,
    select_parameter,
    set_weights,
)
from ...jit import Array, Record, inner, kernel
from ...measure import cores
from ...model.emitters import SIGMA, VELOCITY
from ...model.non_lte_grid import BY_COLUMN, BY_DENSITY, BY_TEMPERATURE, VALUE, ModelGrid, look_up, near_failure
from ...model.products import calibration_pull
from ...model.spectrum import FILE_MODEL, load_spectrum
from ...numerics.algebra import copy_into, copy_values, dot, quadratic_form, weighted_sum
from ...numerics.descent import Descent, at_limit, invert_hessian
from ...numerics.statistics import is_poor_fit
from ...physics import flags
from ...physics.column import conditions_at
from ...physics.constants import FWHM_PER_SIGMA
from ..profiles.least_squares import Fitter
from ..profiles.residuals import judge_residual
from .likelihood import (
    COLUMN,
    DENSITY,
    FILLING,
    SIZE,
    TEMPERATURE,
    Pixel,
    Profiles,
    by_log_sigma,
    descend,
    of_profiles,
    per_width,
)
from .searching import best_fit, interval_end, restart, scan

# What is stored of each line: its optical depth and its T_ex (K), each with its error.
LINE_TAU, LINE_TAU_ERROR, LINE_TEX, LINE_TEX_ERROR, _LINE_COLUMNS = range(5)
LEAST_FILLING = 0.01
# The longest step in each logarithmic parameter. That in velocity, the first, is one sigma.
_LONGEST_STEPS = (0.0, 0.4, 1.5, 1.0, 0.4, 0.7)
# In ln sigma: how far the fit may go below and above the width of a measured core, and that of a fitted component.
_CORE_SIGMA_RANGE = (1.5, 0.5)
_COMPONENT_SIGMA_RANGE = (1.0, 0.7)
# In sigmas: how far the velocity may go from that of a fitted component.
_VELOCITY_RANGE = 3
# In the logarithm: how far rounding may put a fixed value outside the grid.
_GRID_TOLERANCE = 1e-6
_CHI2_TOLERANCE = 1e-4
# In the logarithm: where the search for the end of an interval starts if the covariance is of no use.
_DEFAULT_REACH = 0.5
# A node of the scan whose chi-square is less than this above the best one lies within the 68% interval.
_SURELY_INSIDE = 0.9


class GridFits(Record):
    """The results of a tile, which are NaN where there is none."""

    best: Array  # (pixel, parameter)
    ends: Array  # (pixel, parameter, 2) of the 68% intervals from COLUMN on; NaN where the grid ends first
    covariance: Array  # (pixel, parameter, parameter) from noise and calibration, with unconstrained parameters fixed
    per_gain: Array  # (pixel, component, file): d ln N / d ln gain
    chi2: Array  # (pixel,) reduced
    lines: Array  # (pixel, component, line, LINE_TAU ... LINE_TEX_ERROR)


def new_grid_fits(pixels: int, components: int, lines: int, files: int) -> GridFits:
    """Return blank results."""
    size = components * SIZE
    return GridFits(
        best=np.full((pixels, size), np.nan),
        ends=np.full((pixels, size, 2), np.nan),
        covariance=np.full((pixels, size, size), np.nan),
        per_gain=np.full((pixels, components, files), np.nan),
        chi2=np.full(pixels, np.nan),
        lines=np.full((pixels, components, lines, _LINE_COLUMNS), np.nan),
    )


@inner
def _set_grid_limits(grid: ModelGrid, fixed: Array, log_sigma: float, low: Array, high: Array, best: Array) -> bool:
    """Set one component's limits and start for this width. Return whether the fixed values lie on the grid."""
    is_usable = np.isfinite(log_sigma)
    for axis, parameter in enumerate((DENSITY, TEMPERATURE, COLUMN)):
        low[parameter] = grid.origin[axis]
        if parameter == COLUMN:
            # The grid's axis is N over the FWHM.
            low[parameter] += log_sigma + np.log(FWHM_PER_SIGMA)
        high[parameter] = low[parameter] + grid.step[axis] * (grid.tables.shape[axis] - 1)
        if parameter != COLUMN and not np.isinf(fixed[axis]):
            if not low[parameter] - _GRID_TOLERANCE <= fixed[axis] <= high[parameter] + _GRID_TOLERANCE:
                is_usable = False
            low[parameter] = fixed[axis]
            high[parameter] = fixed[axis]
        best[parameter] = low[parameter]
    low[FILLING] = np.log(LEAST_FILLING) if np.isinf(fixed[2]) else 0.0
    high[FILLING] = 0.0
    best[FILLING] = 0.0
    best[SIGMA] = log_sigma
    return is_usable


@inner
def _prepare_intensities(pixel: Pixel, fixed: Array, limits: Array, best: Array) -> bool:
    data = pixel.data
    index = pixel.number
    if data.reference[index] >= 0:
        log_sigma = np.log(data.core[cores.WIDTH, index])
        limits[0, SIGMA] = log_sigma - _CORE_SIGMA_RANGE[0]
        limits[1, SIGMA] = log_sigma + _CORE_SIGMA_RANGE[1]
    else:
        log_sigma = np.log(pixel.conditions.sigma)
        limits[0, SIGMA] = log_sigma
        limits[1, SIGMA] = log_sigma
    if not _set_grid_limits(pixel.grid, fixed, log_sigma, limits[0], limits[1], best):
        return False
    return set_weights(data, index, data.area[:, index], pixel.conditions.calibration, pixel.system)


@inner
def _prepare_profiles(
    pixel: Pixel, profiles: Profiles, fixed: Array, limits: Array, best: Array, descent: Descent
) -> bool:
    index = pixel.number
    descent.size[0] = SIZE * profiles.count[index]
    is_usable = True
    for component in range(profiles.count[index]):
        velocity = profiles.starts[index, component, 0]
        sigma = profiles.starts[index, component, 1]
        first = component * SIZE
        low = limits[0, first:]
        high = limits[1, first:]
        best[first + VELOCITY] = velocity
        low[VELOCITY] = velocity - _VELOCITY_RANGE * sigma
        high[VELOCITY] = velocity + _VELOCITY_RANGE * sigma
        low[SIGMA] = np.log(sigma) - _COMPONENT_SIGMA_RANGE[0]
        high[SIGMA] = np.log(sigma) + _COMPONENT_SIGMA_RANGE[1]
        is_usable &= _set_grid_limits(pixel.grid, fixed, np.log(sigma), low, high, best[first:])
    load_spectrum(profiles.fitter.model, profiles.kelvins[index], profiles.sum_noise[index])
    return is_usable


@inner
def _prepare(
    pixel: Pixel, profiles: Profiles | None, fixed: Array, limits: Array, best: Array, descent: Descent
) -> bool:
    """Load a pixel's data, and set its limits and starting values. Return whether it can be fitted."""
    if profiles is None:
        is_usable = _prepare_intensities(pixel, fixed, limits, best)
    else:
        is_usable = _prepare_profiles(pixel, profiles, fixed, limits, best, descent)
    for i in range(descent.size[0]):
        if i % SIZE == VELOCITY:
            descent.max_step[i] = np.exp(best[i + SIGMA])
        else:
            descent.max_step[i] = _LONGEST_STEPS[i % SIZE]
    return is_usable and np.isfinite(pixel.conditions.filling)


@inner
def _search(pixel: Pixel, profiles: Profiles | None, limits: Array, best: Array, descent: Descent, nodes: Array) -> int:
    """Scan the grid for the `best` parameters. Return the number of nodes of a scan, or 0 if no model fits.

    nodes: (component, node, SIZE parameters and then chi-square above the best).
    """
    components = descent.size[0] // SIZE
    # Each of several components is searched for beside the others, and so twice.
    turns = 1 if components == 1 else 2 * components
    count = 0
    least_chi2 = np.inf
    for turn in range(turns):
        component = turn % components
        count = scan(pixel, profiles, limits, best, component * SIZE, descent, nodes[component])
        least_chi2 = best_fit(pixel, profiles, limits, best, component * SIZE, descent, nodes[component, :count])
        for node in range(count):
            nodes[component, node, SIZE] -= least_chi2
    if not least_chi2 < np.inf:
        return 0
    for first in range(0, descent.size[0], SIZE):
        if near_failure(pixel.grid, best[first + DENSITY], best[first + TEMPERATURE], per_width(best[first:])):
            return 0
    return count


@inner
def _refine(pixel: Pixel, profiles: Profiles | None, limits: Array, best: Array, descent: Descent) -> float:
    """Fit all parameters together from the best of the search, and return chi-square."""
    restart(limits, best, descent)
    chi2 = descend(pixel, profiles, descent, _CHI2_TOLERANCE)
    if profiles is None and pixel.conditions.calibration > 0:
        # Calibration errors that scale with the noisy data would pull the fit low (Peelle's puzzle).
        set_weights(pixel.data, pixel.number, pixel.system.model, pixel.conditions.calibration, pixel.system)
        restart(limits, best, descent)
        chi2 = descend(pixel, profiles, descent, _CHI2_TOLERANCE)
    return chi2


@inner
def _bound_flags(descent: Descent) -> int:
    """Return the flag for a parameter at a bound. A source that fills the beam is not at one."""
    for i in range(descent.size[0]):
        fills_beam = i % SIZE == FILLING and descent.trial[i] == 0
        if at_limit(descent, i) and not fills_beam:
            return flags.AT_BOUND
    return 0


@inner
def _judge_fit(pixel: Pixel, profiles: Profiles | None, descent: Descent, chi2: float, out: GridFits) -> int:
    """Store the reduced chi-square, and return the flag of a poor fit."""
    index = pixel.number
    bits = 0
    if profiles is None:
        freedom = degrees_of_freedom(pixel.system, descent)
        if pixel.data.reference[index] >= 0:
            # The model has no use for the centre of the core.
            freedom -= 1
        out.chi2[index] = chi2 / freedom if freedom > 0 else np.nan
        if is_poor_fit(chi2 / max(freedom, 1), max(freedom, 1), np.inf):
            bits = flags.POOR_FIT
    else:
        # The residual is judged against the noise of single channels, and not against that of sums.
        model = profiles.fitter.model
        empty_chi2 = load_spectrum(model, profiles.kelvins[index], profiles.noise[index])
        of_profiles(pixel, profiles.fitter, 0.0, descent)
        verdict = judge_residual(profiles.fitter, empty_chi2)
        load_spectrum(model, profiles.kelvins[index], profiles.sum_noise[index])
        out.chi2[index] = verdict.chi2
        bits = verdict.bits
    return bits


@inner
def _include_nodes(nodes: Array, parameter: int, lowest: float, highest: float, ends: Array) -> None:
    """Widen an interval to the nodes that fit as well. An end becomes NaN if such a node is at the grid's edge."""
    for node in nodes:
        if not node[SIZE] < _SURELY_INSIDE:
            continue
        value = node[parameter]
        if value <= lowest:
            ends[0] = np.nan
        elif value < ends[0]:
            ends[0] = value
        if value >= highest:
            ends[1] = np.nan
        elif value > ends[1]:
            ends[1] = value


@inner
def _find_intervals(
    pixel: Pixel, profiles: Profiles | None, limits: Array, descent: Descent, chi2: float, nodes: Array, out: GridFits
) -> None:
    """Store the 68% intervals of the profile likelihood, for the free parameters from COLUMN on."""
    best = out.best[pixel.number]
    for i in range(descent.size[0]):
        parameter = i % SIZE
        if parameter < COLUMN or limits[0, i] == limits[1, i]:
            continue
        variance = out.covariance[pixel.number, i, i]
        reach = np.sqrt(variance) if variance > 0 else _DEFAULT_REACH
        ends = out.ends[pixel.number, i]
        ends[0] = interval_end(pixel, profiles, limits, best, descent, chi2, i, -reach)
        ends[1] = interval_end(pixel, profiles, limits, best, descent, chi2, i, reach)
        _include_nodes(nodes[i // SIZE], parameter, limits[0, i], limits[1, i], ends)
        if parameter == FILLING and np.isnan(ends[1]):
            # A source cannot fill more than the beam.
            ends[1] = 0.0


@inner
def _fix_unconstrained(limits: Array, ends: Array, descent: Descent) -> int:
    """Fix the parameters whose interval runs off the grid, and return the flag if there are any."""
    bits = 0
    for i in range(descent.size[0]):
        if i % SIZE >= COLUMN and limits[0, i] < limits[1, i] and np.isnan(ends[i, 0] + ends[i, 1]):
            descent.low[i] = descent.trial[i]
            descent.high[i] = descent.trial[i]
            bits = flags.PARAMETER_FREE
    return bits


@inner
def _store_covariance(descent: Descent, covariance: Array) -> None:
    invert_hessian(descent, descent.best_hessian)
    copy_into(descent.inverse, covariance, descent.size[0])


@inner
def _table_error(looked_up: Array, by_column: float, covariance: Array, system: System) -> float:
    """Return the error of a table's value, given `look_up`'s slopes and the slope with ln(N / FWHM)."""
    slopes = system.quantity_gradient
    slopes[VELOCITY] = 0.0
    slopes[SIGMA] = -by_column
    slopes[COLUMN] = by_column
    slopes[DENSITY] = looked_up[BY_DENSITY]
    slopes[TEMPERATURE] = looked_up[BY_TEMPERATURE]
    slopes[FILLING] = 0.0
    return np.sqrt(quadratic_form(slopes, covariance))


@inner
def _store_lines(pixel: Pixel, descent: Descent, first: int, out: Array) -> int:
    """Store tau and T_ex of one component in out (line, column), with linear errors. Return the flag of a maser.

    The last two tables of each line contain tau over N / FWHM, and 1 / T_ex.
    """
    parameters = descent.trial[first:]
    covariance = descent.inverse[first:, first:]
    values = pixel.values
    tables = values.shape[1]
    lines = out.shape[0]
    look_up(pixel.grid, parameters[DENSITY], parameters[TEMPERATURE], per_width(parameters), tables, values)
    column_per_width = np.exp(per_width(parameters))
    bits = 0
    for line in range(lines):
        opacity = values[:, tables - 2 * lines + line]
        opacity_error = _table_error(opacity, opacity[BY_COLUMN] + opacity[VALUE], covariance, pixel.system)
        out[line, LINE_TAU] = column_per_width * opacity[VALUE]
        out[line, LINE_TAU_ERROR] = column_per_width * opacity_error
        inverse_tex = values[:, tables - lines + line]
        inverse_tex_error = _table_error(inverse_tex, inverse_tex[BY_COLUMN], covariance, pixel.system)
        squared_tex = inverse_tex[VALUE] ** -2.0
        out[line, LINE_TEX] = squared_tex * inverse_tex[VALUE]
        out[line, LINE_TEX_ERROR] = squared_tex * inverse_tex_error
        if out[line, LINE_TAU] < 0:
            bits = flags.MASER
    return bits


@inner
def _store_profile_gains(fitter: Fitter, calibration: float, descent: Descent, per_gain: Array) -> None:
    """Fill per_gain (component, file) with d ln N / d ln gain = H^-1 J^T T / (1 + calibration^2 T^T T).

    The divisor is there because the fit takes up most of a change of gain in the gain that it solves for.
    """
    count = descent.size[0]
    model = fitter.model
    pull = fitter.projection[:count]
    for file in range(per_gain.shape[1]):
        calibration_pull(model, count // SIZE, file, fitter.projection)
        divisor = 1 + calibration**2 * weighted_sum(model.rows[FILE_MODEL], model.rows[FILE_MODEL])
        for first in range(0, count, SIZE):
            sigma = np.exp(descent.trial[first + SIGMA])
            pull[first + SIGMA] = by_log_sigma(sigma, pull[first + SIGMA], pull[first + COLUMN])
        for component in range(count // SIZE):
            per_gain[component, file] = dot(descent.inverse[component * SIZE + COLUMN, :count], pull) / divisor


@inner
def _store_gains(pixel: Pixel, profiles: Profiles | None, descent: Descent, per_gain: Array) -> None:
    """Fill per_gain (component, file) with d ln N / d ln gain."""
    if profiles is None:
        select_parameter(pixel.system, COLUMN, 1.0)
        propagate_errors(pixel.data, pixel.system, descent, per_gain[0])
    else:
        _store_profile_gains(profiles.fitter, pixel.conditions.calibration, descent, per_gain)


@inner
def _describe(
    pixel: Pixel, profiles: Profiles | None, limits: Array, descent: Descent, chi2: float, nodes: Array, out: GridFits
) -> int:
    """Store the descent's solution with its intervals and errors, and return its flags."""
    index = pixel.number
    copy_values(descent.trial, out.best[index], descent.size[0])
    bits = _bound_flags(descent)
    bits |= _judge_fit(pixel, profiles, descent, chi2, out)
    _store_covariance(descent, out.covariance[index])
    _find_intervals(pixel, profiles, limits, descent, chi2, nodes, out)

    restart(limits, out.best[index], descent)
    bits |= _fix_unconstrained(limits, out.ends[index], descent)
    # With no tolerance to meet, this only evaluates the Hessian.
    descend(pixel, profiles, descent, np.inf)
    _store_covariance(descent, out.covariance[index])
    for first in range(0, descent.size[0], SIZE):
        if descent.low[first + COLUMN] < descent.high[first + COLUMN]:
            bits |= _store_lines(pixel, descent, first, out.lines[index, first // SIZE])
    if pixel.conditions.calibration > 0:
        _store_gains(pixel, profiles, descent, out.per_gain[index])
    return bits


@kernel
def fit_grid(
    grid: ModelGrid,
    conditions: Array,
    fixed: Array,
    data: Intensities,
    profiles: Profiles | None,
    system: System,
    descent: Descent,
    out: GridFits,
    bits: Array,
) -> None:
    """Find each pixel's least chi-square on the grid, and the intervals over which it rises by 1.

    conditions: (Conditions, pixel or 1). fixed: (pixel, 3) ln density, ln T_kin and 0 for the filling factor; each is
    infinite where it is free. out: blank on entry. bits: (pixel,) flags, which are added to.
    """
    densities, temperatures, _, tables = grid.tables.shape
    size = descent.trial.size
    values = np.zeros((4, tables))
    nodes = np.zeros((size // SIZE, (densities + 2) * (temperatures + 2), SIZE + 1))
    limits = np.zeros((2, size))
    best = np.zeros(size)
    for index in range(bits.size):
        if bits[index] & flags.SKIPPED:
            continue
        pixel = Pixel(grid, data, index, conditions_at(conditions, index), system, values)
        node_count = 0
        if _prepare(pixel, profiles, fixed[index], limits, best, descent):
            node_count = _search(pixel, profiles, limits, best, descent, nodes)
        if not node_count:
            bits[index] |= flags.NO_SOLUTION
            continue
        chi2 = _refine(pixel, profiles, limits, best, descent)
        bits[index] |= _describe(pixel, profiles, limits, descent, chi2, nodes[:, :node_count], out)
