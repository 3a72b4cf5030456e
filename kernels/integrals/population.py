"""The rotation diagram: one column density and one temperature for several lines.

The fit is to the intensities themselves, not to their logarithms, so that undetected lines count too. The
background and the opacity of every line and blend are in the model.
"""

from typing import NamedTuple

import numpy as np

from ..jit import Array, Record, formula, inner, kernel
from ..measure import cores
from ..numerics.algebra import dot
from ..numerics.descent import Descent, advance, at_limit, begin, converged, invert_hessian, least_chi2
from ..numerics.statistics import is_poor_fit
from ..physics import flags
from ..physics.column import (
    EXACT,
    HOTTEST_TEX,
    Conditions,
    LineConstants,
    column_per_opacity,
    conditions_at,
    minimising_tex,
    opaque_brightness,
)
from ..physics.constants import ROOT_TWO_PI
from ..physics.error_budget import NOISE, PER_GAIN, PER_TEX, VALUE
from ..physics.profiles import blend_peak, emergent_sums
from ..physics.radiative import excitation_temperature
from .intensities import (
    CORE_MEASUREMENTS,
    Intensities,
    System,
    degrees_of_freedom,
    propagate_errors,
    reduce_system,
    select_parameter,
    set_weights,
)

# The parameters are ln N, ln T, ln sigma and the velocity.
COLUMN, TEMPERATURE, SIGMA, _VELOCITY, PARAMETERS = range(5)
# The quantities that are reported are N, T and sigma, under the indices above, and the first line's peak tau.
TAU = 3
_QUANTITIES = 4

# km/s: a width at which any line is thin.
_UNKNOWN_WIDTH = 1e7
_DIFFERENCE_STEP = 1e-6
_CHI2_TOLERANCE = 1e-4
# The longest steps in ln N, ln T and ln sigma. That in velocity is one sigma.
_LONGEST_STEPS = (1.0, 0.5, 0.4)
# The starting point is the best of this many temperatures, scaled from a thin model with this ln N.
_START_TEMPERATURES = 16
_TRIAL_LOG_COLUMN = 30.0
# In ln N: how far the fit may go below and above the thin start.
_COLUMN_RANGE = (12.0, 6.0)
# In ln sigma: the same for the width of a measured core, which opacity broadens.
_SIGMA_RANGE = (2.0, 0.5)
# In sigmas: how far the velocity may go from that of the core.
_VELOCITY_RANGE = 2.0
# The lowest temperature is this factor above that at which the line vanishes, and at least 1 K.
_ABOVE_VANISHING = 1.02

# Below this optical depth, a second solution lies beyond any likely column.
_BRANCHING_TAU = 0.5
# In ln N, ln T and ln sigma: where the search for a second solution starts, relative to the first.
_SECOND_START = (1.5, -0.2, -0.3)
# In ln N: a second solution is distinct beyond the first of these, and too far to be likely beyond the second.
_DISTINCT_STEP = 0.02
_UNLIKELY_STEP = float(np.log(5))
# The difference in chi-square, two sigma, that decides between two solutions.
_DECISIVE_CHI2 = 4.0
# The error of the model's share of a line that lies in its core.
_SHARE_ERROR = 2e-4


class Ladder(Record):
    """Lines of one species, gathered into blends. Each blend has one measured intensity."""

    shared: LineConstants  # of the first line, whose partition function all lines share
    lines: Array  # (line, 5): frequency, A, R, E_u and g_u
    first: Array  # (blend + 1,) the first hyperfine component of each blend
    offsets: Array  # (component,) km/s, ascending within a blend
    strengths: Array  # (component,) relative to its line
    member: Array  # (component,) its line
    peak_table: Array  # of the first line
    depths: Array  # (component,) scratch memory: the optical depth at its centre
    opacities: Array  # (line,) scratch memory: tau_total


class DiagramFits(Record):
    """The results of a tile, which are NaN where there is none."""

    terms: Array  # (quantity, term of the error budget, pixel)
    chi2: Array  # (pixel,) reduced
    model: Array  # (blend, pixel) K km/s


def new_diagram_fits(pixels: int, blends: int, files: int) -> DiagramFits:
    """Return blank results."""
    return DiagramFits(
        terms=np.full((_QUANTITIES, PER_GAIN + files, pixels), np.nan, np.float32),
        chi2=np.full(pixels, np.nan, np.float32),
        model=np.full((blends, pixels), np.nan, np.float32),
    )


class _Pixel(NamedTuple):
    """The problem of one pixel, and the memory in which it is solved."""

    ladder: Ladder
    at: Conditions
    data: Intensities
    number: int  # in the tile
    system: System
    descent: Descent


@formula
def _line_constants(ladder: Ladder, line: int) -> LineConstants:
    row = ladder.lines[line]
    shared = ladder.shared
    return LineConstants(row[0], row[1], row[2], row[3], row[4], shared.paired, shared.scale, shared.log_q)


@inner
def _total_tau(ladder: Ladder, line: int, trial: Array) -> float:
    """Return tau_total = N / (F sqrt(2 pi) sigma) of one line."""
    per_opacity = column_per_opacity(_line_constants(ladder, line), np.exp(trial[TEMPERATURE]), np.nan)
    return np.exp(trial[COLUMN]) / (per_opacity * ROOT_TWO_PI * np.exp(trial[SIGMA]))


@inner
def _peak_tau(ladder: Ladder, trial: Array) -> float:
    """Return the largest optical depth across the profile of the first line."""
    return _total_tau(ladder, 0, trial) * blend_peak(ladder.peak_table, np.exp(trial[SIGMA]))


@inner
def _predict(pixel: _Pixel, model: Array) -> float:
    """Fill the model (measurement,) at the trial parameters. Return the share of the line in the measured core."""
    ladder = pixel.ladder
    data = pixel.data
    trial = pixel.descent.trial
    temperature = np.exp(trial[TEMPERATURE])
    sigma = np.exp(trial[SIGMA])
    for line in range(ladder.opacities.size):
        ladder.opacities[line] = _total_tau(ladder, line, trial)
    blends = ladder.first.size - 1
    model[blends] = 0.0
    model[blends + 1] = 0.0
    core_share = np.nan
    core_centre = data.core[cores.CENTRE, pixel.number] - trial[_VELOCITY]
    for blend in range(blends):
        start = ladder.first[blend]
        stop = ladder.first[blend + 1]
        for i in range(start, stop):
            ladder.depths[i] = ladder.opacities[ladder.member[i]] * ladder.strengths[i]
        has_core = blend == data.reference[pixel.number]
        core_width = data.core[cores.WIDTH, pixel.number] if has_core else 0.0
        area, centre_offset, width_offset, share = emergent_sums(
            ladder.offsets[start:stop], ladder.depths[start:stop], sigma, core_centre, core_width
        )
        model[blend] = area * opaque_brightness(_line_constants(ladder, ladder.member[start]), pixel.at, temperature)
        if has_core:
            model[blends] = centre_offset
            model[blends + 1] = width_offset
            core_share = share
    return core_share


@inner
def _linearise(pixel: _Pixel) -> None:
    """Fill the model, the residual and, by forward differences, the Jacobian."""
    system = pixel.system
    descent = pixel.descent
    _predict(pixel, system.model)
    for i in range(PARAMETERS):
        row = system.jacobian[i]
        # A fixed temperature keeps its derivative, through which its error is propagated.
        if i >= SIGMA and not descent.low[i] < descent.high[i]:
            for k in range(row.size):
                row[k] = 0.0
            continue
        value = descent.trial[i]
        descent.trial[i] += _DIFFERENCE_STEP
        _predict(pixel, row)
        descent.trial[i] = value
        for k in range(row.size):
            row[k] = (row[k] - system.model[k]) * (1 / _DIFFERENCE_STEP)
    blends = pixel.data.file.size
    for k in range(blends + CORE_MEASUREMENTS):
        # The model of the core is its offset from the measured one.
        measured = pixel.data.area[k, pixel.number] if k < blends else 0.0
        system.residual[k] = measured - system.model[k]


@inner
def _copy_jacobian(source: Array, target: Array) -> None:
    for i in range(source.shape[0]):
        for k in range(source.shape[1]):
            target[i, k] = source[i, k]


@inner
def _descend(pixel: _Pixel) -> None:
    """Minimise chi-square from the trial parameters, and leave the Jacobian that belongs to the best Hessian."""
    system = pixel.system
    descent = pixel.descent
    begin(descent)
    while True:
        _linearise(pixel)
        for i in range(len(_LONGEST_STEPS)):
            descent.max_step[i] = _LONGEST_STEPS[i]
        descent.max_step[_VELOCITY] = np.exp(descent.trial[SIGMA])
        chi2 = reduce_system(system, descent)
        if chi2 < least_chi2(descent):
            _copy_jacobian(system.jacobian, system.best_jacobian)
        if not advance(descent, chi2, _CHI2_TOLERANCE):
            break
    _copy_jacobian(system.best_jacobian, system.jacobian)


@inner
def _start_column_and_temperature(pixel: _Pixel) -> bool:
    """Start at the best thin model among a few temperatures. Return False if none has a positive column."""
    system = pixel.system
    descent = pixel.descent
    trial = descent.trial
    trial[COLUMN] = _TRIAL_LOG_COLUMN
    trial[SIGMA] = np.log(_UNKNOWN_WIDTH)
    trial[_VELOCITY] = 0.0
    low = descent.low[TEMPERATURE]
    high = descent.high[TEMPERATURE]
    nodes = _START_TEMPERATURES if high > low else 1
    best_gain = 0.0
    log_column = 0.0
    log_temperature = 0.0
    for node in range(nodes):
        trial[TEMPERATURE] = low + (high - low) * (node + 0.5) / _START_TEMPERATURES
        _predict(pixel, system.model)
        overlap = 0.0
        power = 0.0
        for k in range(pixel.data.file.size):
            if system.used[k]:
                overlap += system.model[k] * pixel.data.area[k, pixel.number] / system.noise[k, k]
                power += system.model[k] ** 2 / system.noise[k, k]
        if overlap > 0 and overlap**2 / power > best_gain:
            best_gain = overlap**2 / power
            log_column = _TRIAL_LOG_COLUMN + np.log(overlap / power)
            log_temperature = trial[TEMPERATURE]
    trial[COLUMN] = log_column
    trial[TEMPERATURE] = log_temperature
    descent.low[COLUMN] = log_column - _COLUMN_RANGE[0]
    descent.high[COLUMN] = log_column + _COLUMN_RANGE[1]
    return best_gain > 0


@formula
def _fix(descent: Descent, parameter: int, value: float) -> None:
    descent.low[parameter] = value
    descent.high[parameter] = value


@inner
def _start_profile(pixel: _Pixel, assumed_sigma: float) -> None:
    """Start the width and the velocity at those of the core. Without a core, they are fixed."""
    ladder = pixel.ladder
    descent = pixel.descent
    trial = descent.trial
    reference = pixel.data.reference[pixel.number]
    if reference < 0:
        trial[SIGMA] = np.log(assumed_sigma if assumed_sigma > 0 else _UNKNOWN_WIDTH)
        _fix(descent, SIGMA, trial[SIGMA])
        _fix(descent, _VELOCITY, trial[_VELOCITY])
        return
    trial[SIGMA] = np.log(pixel.data.core[cores.WIDTH, pixel.number])
    _predict(pixel, pixel.system.model)
    strongest = ladder.first[reference]
    for i in range(ladder.first[reference], ladder.first[reference + 1]):
        if ladder.depths[i] > ladder.depths[strongest]:
            strongest = i
    trial[_VELOCITY] = pixel.data.core[cores.CENTRE, pixel.number] - ladder.offsets[strongest]
    descent.low[SIGMA] = trial[SIGMA] - _SIGMA_RANGE[0]
    descent.high[SIGMA] = trial[SIGMA] + _SIGMA_RANGE[1]
    descent.low[_VELOCITY] = trial[_VELOCITY] - _VELOCITY_RANGE * np.exp(trial[SIGMA])
    descent.high[_VELOCITY] = trial[_VELOCITY] + _VELOCITY_RANGE * np.exp(trial[SIGMA])


@inner
def _fit(pixel: _Pixel, assumed_sigma: float) -> bool:
    """Fit within the descent's limits on the temperature, and invert the Hessian. Return whether that succeeded."""
    data = pixel.data
    calibration = pixel.at.calibration
    if not set_weights(data, pixel.number, data.area[:, pixel.number], calibration, pixel.system):
        return False
    if not _start_column_and_temperature(pixel):
        return False
    _start_profile(pixel, assumed_sigma)
    _descend(pixel)
    if calibration > 0:
        # Calibration errors that scale with the noisy data would pull the fit low (Peelle's puzzle).
        set_weights(data, pixel.number, pixel.system.model, calibration, pixel.system)
        _descend(pixel)
    return converged(pixel.descent) and invert_hessian(pixel.descent, pixel.descent.best_hessian)


@inner
def _chi2_with_shape(pixel: _Pixel) -> float:
    """Return chi-square plus that of the share of the line in its core, which tells how flat its top is."""
    core = pixel.data.core[:, pixel.number]
    share = _predict(pixel, pixel.system.model)
    variance = core[cores.SHARE_VARIANCE] + _SHARE_ERROR**2
    return least_chi2(pixel.descent) + (share - core[cores.SHARE]) ** 2 / variance


@inner
def _choose_branch(pixel: _Pixel) -> bool:
    """Choose between the two solutions of thick lines: warm gas, or more of a colder one. Return whether it is a tie.

    The line's shape decides if it can. Otherwise the lower column stays.
    """
    descent = pixel.descent
    trial = descent.trial
    if pixel.data.reference[pixel.number] < 0 or _peak_tau(pixel.ladder, trial) < _BRANCHING_TAU:
        return False
    first_solution = (trial[COLUMN], trial[TEMPERATURE], trial[SIGMA], trial[_VELOCITY])
    first_chi2 = _chi2_with_shape(pixel)
    for i in range(len(_SECOND_START)):
        trial[i] += _SECOND_START[i]
    _descend(pixel)
    improvement = first_chi2 - _chi2_with_shape(pixel)
    step = trial[COLUMN] - first_solution[COLUMN]
    is_distinct = converged(descent) and step > _DISTINCT_STEP
    if not (is_distinct and improvement > _DECISIVE_CHI2):
        for i in range(PARAMETERS):
            trial[i] = first_solution[i]
        _descend(pixel)
    invert_hessian(descent, descent.best_hessian)
    return is_distinct and abs(improvement) <= _DECISIVE_CHI2 and step < _UNLIKELY_STEP


@inner
def _measures_temperature(system: System, descent: Descent, significance: float) -> bool:
    """Return whether the temperature has a small error, and there is signal beyond the best line.

    Both are needed, because the error of what is only an upper limit looks small too.
    """
    total_power = 0.0
    best_power = 0.0
    for k in range(system.used.size - CORE_MEASUREMENTS):
        if system.used[k]:
            power = system.model[k] ** 2 / system.noise[k, k]
            total_power += power
            best_power = max(best_power, power)
    is_precise = descent.inverse[TEMPERATURE, TEMPERATURE] * significance**2 <= 1
    return is_precise and total_power - best_power >= significance**2 and not at_limit(descent, TEMPERATURE)


@inner
def _solve(pixel: _Pixel, significance: float) -> int:
    """Fit with a free temperature, or else with an assumed one, or else in the thin limit. Return the flags."""
    at = pixel.at
    descent = pixel.descent
    vanishing_tex = excitation_temperature(pixel.ladder.shared.frequency, 0.0, at.background, at.continuum, 1.0)
    descent.low[TEMPERATURE] = np.log(max(_ABOVE_VANISHING * vanishing_tex, 1.0))
    descent.high[TEMPERATURE] = np.log(HOTTEST_TEX)
    is_solved = _fit(pixel, at.sigma)
    is_ambiguous = is_solved and _choose_branch(pixel)
    if is_solved and _measures_temperature(pixel.system, descent, significance):
        bits = flags.LOWER_LIMIT if is_ambiguous else 0
    else:
        bits = flags.TEMPERATURE_ASSUMED
        tex = at.tex
        if np.isnan(tex):
            tex = minimising_tex(_line_constants(pixel.ladder, 0), at, 1.0, EXACT)
            bits |= flags.LOWER_LIMIT
        _fix(descent, TEMPERATURE, np.log(tex))
        is_solved = tex > vanishing_tex and _fit(pixel, at.sigma)
    # At the usual significance of 3, N is unconstrained if ln N is uncertain by over 1.
    is_unconstrained = at_limit(descent, COLUMN) or descent.inverse[COLUMN, COLUMN] * significance**2 > 9
    if is_solved and is_unconstrained:
        # Saturated lines fix no column; the thin one is the least that they need.
        bits |= flags.TAU_UNCONSTRAINED | flags.LOWER_LIMIT
        _fix(descent, TEMPERATURE, descent.trial[TEMPERATURE])
        pixel.data.reference[pixel.number] = -1
        is_solved = _fit(pixel, np.nan)
    return bits if is_solved else bits | flags.NO_SOLUTION


@inner
def _store_terms(pixel: _Pixel, value: float, is_tex_given: bool, terms: Array) -> None:
    """Store the terms (term,) of the quantity whose gradient is the system's `quantity_gradient`."""
    system = pixel.system
    terms[VALUE] = value
    terms[NOISE] = np.sqrt(propagate_errors(pixel.data, system, pixel.descent, terms[PER_GAIN:]))
    terms[PER_TEX] = 0.0
    if is_tex_given:
        # When a fixed parameter p changes, the free ones follow by -H^-1 H_p.
        through_others = dot(system.parameter_response, pixel.descent.best_hessian[TEMPERATURE])
        terms[PER_TEX] = (system.quantity_gradient[TEMPERATURE] - through_others) / pixel.at.tex


@inner
def _store_quantities(pixel: _Pixel, is_tex_given: bool, terms: Array) -> None:
    """Store the terms (quantity, term) of N and T, and if the width is known those of sigma and tau."""
    trial = pixel.descent.trial
    has_width = trial[SIGMA] < np.log(_UNKNOWN_WIDTH)
    for parameter in (COLUMN, TEMPERATURE, SIGMA):
        if parameter != SIGMA or has_width:
            value = np.exp(trial[parameter])
            select_parameter(pixel.system, parameter, value)
            _store_terms(pixel, value, is_tex_given, terms[parameter])
    if not has_width:
        return
    tau = _peak_tau(pixel.ladder, trial)
    for i in range(PARAMETERS):
        value = trial[i]
        trial[i] += _DIFFERENCE_STEP
        pixel.system.quantity_gradient[i] = (_peak_tau(pixel.ladder, trial) - tau) / _DIFFERENCE_STEP
        trial[i] = value
    _store_terms(pixel, tau, is_tex_given, terms[TAU])


@kernel
def fit_populations(
    ladder: Ladder,
    conditions: Array,
    data: Intensities,
    significance: float,
    system: System,
    descent: Descent,
    out: DiagramFits,
    bits: Array,
) -> None:
    """Fit W_b = f dJ_b(T) int (1 - exp(-tau_b(v; N, T, sigma))) dv to each blend b, by generalised least squares.

    A temperature that is not `significance` times its error gives way to the assumed one.

    conditions: (Conditions, pixel or 1). out: blank on entry. bits: (pixel,) flags, which are added to.
    """
    for index in range(bits.size):
        if bits[index] & flags.SKIPPED:
            continue
        pixel = _Pixel(ladder, conditions_at(conditions, index), data, index, system, descent)
        new_bits = _solve(pixel, significance)
        bits[index] |= new_bits
        if new_bits & flags.NO_SOLUTION:
            continue
        is_tex_given = (new_bits & flags.TEMPERATURE_ASSUMED) != 0 and not np.isnan(pixel.at.tex)
        _store_quantities(pixel, is_tex_given, out.terms[:, :, index])
        _predict(pixel, system.model)
        for blend in range(out.model.shape[0]):
            out.model[blend, index] = system.model[blend]
        freedom = degrees_of_freedom(system, descent)
        if freedom > 0:
            reduced_chi2 = least_chi2(descent) / freedom
            out.chi2[index] = reduced_chi2
            if is_poor_fit(reduced_chi2, freedom, np.inf):
                bits[index] |= flags.POOR_FIT
        if at_limit(descent, SIGMA) or at_limit(descent, _VELOCITY):
            bits[index] |= flags.AT_BOUND
