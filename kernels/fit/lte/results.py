"""The results of a pixel's fit for each species: values, the terms of their errors, flags and upper limits."""

import math

import numpy as np

from ...jit import Array, inner
from ...jit.lanes import LANES
from ...model.bands import CORRELATION, channel_density
from ...model.emitters import OPACITY, SIGMA
from ...model.products import calibration_pull, noise_products
from ...model.spectrum import blocks_of
from ...numerics.algebra import copy_into, dot, quadratic_form
from ...numerics.descent import at_limit, invert_hessian
from ...numerics.statistics import is_poor_fit
from ...physics import flags
from ...physics.column import Conditions
from ...physics.profiles import gaussian
from ..profiles.residuals import POOR_FIT_SHARE
from .fitting import fold, fold_both, linearise, prepare, prior_precision
from .outliers import is_masked
from .state import (
    CENTRE,
    COLUMN,
    IS_LOOSE,
    MISFIT,
    PARAMETERS,
    PRECISION,
    ROBUST_WEIGHT,
    SIGN,
    TEMPERATURE,
    TOLERANCE,
    WIDTH,
    FitState,
    band_count,
    share_out,
    share_row,
    share_sums,
    species_of,
)

# The columns of a species' results. LOG_NOISE is that of ln N. EVIDENCE is the estimate of 1/T without any prior,
# and EVIDENCE_WEIGHT its inverse variance. From EACH on come, for each component, its parameters and then their
# noise. The strongest component is first.
COUNT, BITS, NTOT, LOG_NOISE, LIMIT, AREA, AREA_ERROR, TAU, CHI2, EVIDENCE, EVIDENCE_WEIGHT, EACH = range(12)
# A species' slopes are (quantity, input). The quantities are ln N of all components, and then each one's parameters.
# The inputs are the given T_ex, per K, and then the logarithm of each file's gain. A run without errors has none.
TOTAL_SLOPES, EACH_SLOPES = range(2)
BY_TEX, BY_GAIN = range(2)

# Beyond this error of ln N, a species with over this optical depth has a lower limit, and a thinner one a free N.
_UNCERTAIN_LOG_COLUMN = 0.7
_THICK_TAU = 3.0
# With this many lines or more, a species may be mostly masked: by this share, beyond the share of all channels.
_SEVERAL_LINES = 4
_MASKED_SHARE = 0.6
# The channels over which a misfit is correlated, in sigmas of the line: its equivalent width.
_MISFIT_SIGMAS = 2.5
# Lines further apart than this many sigmas do not add to each other's peak.
_BLEND_SIGMAS = 5
# The data are evidence of a temperature if they give ln T this inverse variance or more.
_LEAST_TEMPERATURE_WEIGHT = 0.3
# Sums that are divided by start here, and not at 0.
_TINY = 1e-30


def flags_of_uncertain_column(log_error: Array, tau: Array, bits: Array) -> Array:
    """Return the flags for a large statistical error of ln N, given the other flags. All are (pixel,)."""
    of_thin_lines = np.where(bits & flags.BORROWED, 0, flags.PARAMETER_FREE)
    of_uncertain = np.where(tau > _THICK_TAU, flags.LOWER_LIMIT, of_thin_lines)
    return np.where(log_error > _UNCERTAIN_LOG_COLUMN, of_uncertain, 0).astype(np.int16)


@inner
def _find_covariance(state: FitState, has_baseline: bool) -> bool:
    """Prepare the sandwich covariance H^-1 (J^T C J) H^-1, and return whether H has an inverse.

    This leaves H^-1 in the descent's `inverse`, J^T C J with the priors in the state's `noise_matrix`, and
    each file's J^T T in its `gain_pulls`.
    """
    descent = state.descent
    bands = state.model.bands
    prepare(state)
    linearise(state)
    is_white = not has_baseline
    for band in range(bands.file.size):
        if bands.reach[band, CORRELATION] != 0:
            is_white = False
    if is_white:
        copy_into(descent.hessian, state.noise_matrix, descent.size[0])
    else:
        noise_products(state.model, state.count[0], state.noise_matrix)
        fold_both(state, state.noise_matrix)
        for i in range(descent.size[0]):
            state.noise_matrix[i, i] += bands.sum_inflation * prior_precision(state, i)
    for file in range(state.gain_pulls.shape[0]):
        pull = state.gain_pulls[file]
        calibration_pull(state.model, state.count[0], file, pull)
        fold(state, pull)
    return invert_hessian(descent, descent.hessian)


@inner
def _store_slopes(state: FitState, given_tex: float, gradient: Array, response: Array, slopes: Array) -> None:
    """Fill slopes (input,). When a fixed temperature p changes, the free parameters follow by -H^-1 H_p."""
    descent = state.descent
    size = state.model.emitter.size
    count = descent.size[0]
    by_tex = 0.0
    for member in range(state.count[0]):
        i = member * size + TEMPERATURE
        is_fixed = descent.low[i] == descent.high[i] and state.leader[i] == i
        if is_fixed and abs(math.exp(state.members[member, TEMPERATURE]) / given_tex - 1) < 1e-6:
            by_tex += (gradient[i] - dot(descent.hessian[i, :count], response)) / given_tex
    slopes[BY_TEX] = by_tex
    for file in range(slopes.size - BY_GAIN):
        slopes[BY_GAIN + file] = dot(state.gain_pulls[file, :count], response)


@inner
def _propagate(state: FitState, at: Conditions, misfit: float, slopes: Array) -> float:
    """Return the variance from noise of the quantity whose gradient is set, fill its slopes, and clear the gradient.

    The factor `misfit` raises the variance from the data, and not that from the priors.
    """
    descent = state.descent
    size = state.model.emitter.size
    count = descent.size[0]
    gradient = state.gradient[:count]
    response = state.response[:count]
    for i in range(count):
        response[i] = dot(descent.inverse[i, :count], gradient)
    if slopes.size:
        _store_slopes(state, at.tex, gradient, response, slopes)
    from_priors = 0.0
    for i in range(count):
        prior_width = state.members[i // size, WIDTH + i % size]
        from_priors += (response[i] * state.model.bands.sum_inflation / prior_width) ** 2
        gradient[i] = 0.0
    from_data = max(quadratic_form(response, state.noise_matrix) - from_priors, 0.0)
    return from_data * misfit + from_priors


@inner
def _sigma_in_channels(state: FitState, member: int, channel: int) -> float:
    bands = state.model.bands
    return state.shapes[member, SIGMA] * channel_density(bands, bands.band_of_block[channel // LANES])


@inner
def _masked_share(state: FitState) -> float:
    """Return the share of all channels that is masked."""
    masked = 0
    observed = 1
    for i in range(state.channels.shape[1]):
        if is_masked(state, i):
            masked += 1
        if state.channels[PRECISION, i] > 0:
            observed += 1
    return masked / observed


@inner
def _is_mostly_masked(state: FitState, species: int) -> bool:
    """Return whether more of a species' lines are masked than chance explains.

    The masked emission is then its own, and brighter than the model.
    """
    model = state.model
    channels = 0
    masked_channels = 0
    lines = 0.0
    for member in range(state.count[0]):
        if species_of(state, member) != species:
            continue
        for start in blocks_of(model, member):
            channels_per_line = 4 * _sigma_in_channels(state, member, start) + 1
            for i in range(start, start + LANES):
                if abs(model.rows[share_row(state, member), i]) > state.channels[ROBUST_WEIGHT, i]:
                    channels += 1
                    lines += 1 / channels_per_line
                    if is_masked(state, i):
                        masked_channels += 1
    if lines < _SEVERAL_LINES or masked_channels < _MASKED_SHARE * channels:
        return False
    return masked_channels / channels > _MASKED_SHARE + (1 - _MASKED_SHARE) * _masked_share(state)


@inner
def _judge(state: FitState, species: int, noise_freedom: float) -> tuple[float, float, bool]:
    """Return a species' reduced chi-square, the factor by which a misfit raises variances, and whether it fits poorly.

    Channels are weighted by the species' power in them, its squared signal-to-noise ratio. A mask excuses data above
    the model, but not data below it.
    """
    model = state.model
    # Sums over all channels of the species.
    all_power = _TINY
    all_squared_power = _TINY
    power_times_sigma = _TINY
    # Sums over those that are not masked.
    kept_power = _TINY
    kept_squared_power = _TINY
    kept_chi2 = _TINY
    trusted_power = _TINY
    trusted_chi2 = _TINY
    # The sum over masked channels in which the model is too bright.
    overshoot_chi2 = _TINY
    for member in range(state.count[0]):
        if species_of(state, member) != species:
            continue
        for start in blocks_of(model, member):
            sigma = _sigma_in_channels(state, member, start)
            for i in range(start, start + LANES):
                trusted_signal = np.float64(model.rows[share_row(state, member), i])
                residual = state.channels[MISFIT, i]
                robust_weight = state.channels[ROBUST_WEIGHT, i]
                power = (trusted_signal / robust_weight) ** 2
                all_power += power
                all_squared_power += power * power
                power_times_sigma += power * sigma
                if not is_masked(state, i):
                    kept_power += power
                    kept_squared_power += power * power
                    kept_chi2 += power * residual * residual
                    trusted_power += trusted_signal * trusted_signal
                    trusted_chi2 += (trusted_signal * residual * robust_weight) ** 2
                elif residual * state.assumed[SIGN] < 0:
                    overshoot_chi2 += power * residual * residual

    # Satterthwaite's effective number of degrees of freedom for a weighted sum of squares.
    freedom = kept_power * kept_power / kept_squared_power / model.bands.square_inflation
    reduced_chi2 = kept_chi2 / kept_power
    misfit = 1.0
    if is_poor_fit(reduced_chi2, freedom, noise_freedom):
        correlated_channels = max(_MISFIT_SIGMAS * power_times_sigma / all_power / model.bands.sum_inflation, 1.0)
        misfit = max(trusted_chi2 / trusted_power, 1.0) * (1 + (correlated_channels - 1) * (1 - 1 / reduced_chi2))

    reduced_chi2_of_all = (kept_chi2 + overshoot_chi2) / all_power
    # The tolerance is a median, and about half of the rms.
    tolerated_share = (2 * state.assumed[TOLERANCE]) ** 2
    unexplained_share = max((reduced_chi2_of_all - 1) * all_power / all_squared_power, tolerated_share)
    is_poor = is_poor_fit(reduced_chi2_of_all, freedom, noise_freedom) and unexplained_share > POOR_FIT_SHARE
    return reduced_chi2, misfit, is_poor or _is_mostly_masked(state, species)


@inner
def _peak_tau(state: FitState, member: int) -> float:
    """Return the optical depth at a member's most opaque line, including the lines that blend with it."""
    lines = state.model.lines
    terms = state.model.terms
    bands = band_count(state)
    sigma = state.shapes[member, SIGMA]
    peak = 0.0
    for group in range(member * bands, (member + 1) * bands):
        deepest = lines.first[group]
        for line in range(lines.first[group], lines.first[group + 1]):
            if terms[line, OPACITY, 0] > terms[deepest, OPACITY, 0]:
                deepest = line
        blended = 0.0
        for line in range(lines.first[group], lines.first[group + 1]):
            separation = lines.offsets[line] - lines.offsets[deepest]
            if abs(separation) < _BLEND_SIGMAS * sigma:
                blended += terms[line, OPACITY, 0] * gaussian(separation, sigma)
        peak = max(peak, blended)
    return peak


@inner
def _rank(state: FitState, member: int) -> int:
    """Return how many components of the member's species have a larger area. Of equal ones, the earlier is first."""
    area = abs(share_sums(state, member)[2])
    rank = 0
    for other in range(state.count[0]):
        if other == member or species_of(state, other) != species_of(state, member):
            continue
        other_area = abs(share_sums(state, other)[2])
        if other_area > area or (other_area == area and other < member):
            rank += 1
    return rank


@inner
def _store_evidence(state: FitState, member: int, variance: float, out: Array) -> int:
    """Store what the data alone say of 1/T, given the variance of ln T. Return the flag if the prior says more."""
    size = state.model.emitter.size
    index = state.leader[member * size + TEMPERATURE]
    if state.descent.low[index] == state.descent.high[index]:
        return 0
    leader = state.members[index // size]
    prior_weight = 1 / leader[WIDTH + TEMPERATURE] ** 2
    data_weight = 1 / variance - prior_weight
    if data_weight > _LEAST_TEMPERATURE_WEIGHT:
        # Without the prior, ln T would be higher by this.
        shift = (leader[TEMPERATURE] - leader[CENTRE + TEMPERATURE]) * prior_weight / data_weight
        out[EVIDENCE] = (1 - shift) / math.exp(leader[TEMPERATURE])
        out[EVIDENCE_WEIGHT] = data_weight * math.exp(2 * leader[TEMPERATURE])
    return flags.BORROWED if data_weight < prior_weight else 0


@inner
def _describe_component(state: FitState, member: int, at: Conditions, misfit: float, out: Array, slopes: Array) -> int:
    """Store a member's parameters with their noise and slopes, and return its flags."""
    size = state.model.emitter.size
    rank = _rank(state, member)
    values = out[EACH + 2 * PARAMETERS * rank :]
    noise = values[PARAMETERS:]
    bits = flags.POOR_FIT if state.members[member, IS_LOOSE] else 0
    for i in range(PARAMETERS):
        values[i] = state.members[member, i]
        noise[i] = 0.0
        if i >= size:
            continue
        index = state.leader[member * size + i]
        state.gradient[index] = 1.0
        variance = _propagate(state, at, misfit, slopes[EACH_SLOPES + PARAMETERS * rank + i])
        noise[i] = math.sqrt(variance)
        if at_limit(state.descent, index):
            bits |= flags.AT_BOUND
        if i == TEMPERATURE and rank == 0:
            bits |= _store_evidence(state, member, variance, out)
    return bits


@inner
def _describe_species(
    state: FitState, species: int, at: Conditions, noise_freedom: float, out: Array, slopes: Array
) -> None:
    """Fill one species' results (column,) and slopes (quantity, input)."""
    reduced_chi2, misfit, is_poor = _judge(state, species, noise_freedom)
    bits = flags.POOR_FIT if is_poor else 0
    column = 0.0
    power = 0.0
    area = 0.0
    tau = 0.0
    for member in range(state.count[0]):
        if species_of(state, member) != species:
            continue
        bits |= _describe_component(state, member, at, misfit, out, slopes)
        member_power, _, member_area = share_sums(state, member)
        column += math.exp(state.members[member, COLUMN])
        power += member_power
        area += member_area
        tau = max(tau, _peak_tau(state, member))
        out[COUNT] += 1
    for member in range(state.count[0]):
        if species_of(state, member) == species:
            index = state.leader[member * state.model.emitter.size + COLUMN]
            state.gradient[index] += math.exp(state.members[member, COLUMN]) / column
    out[LOG_NOISE] = math.sqrt(_propagate(state, at, misfit, slopes[TOTAL_SLOPES]))
    out[BITS] = bits
    out[NTOT] = column
    out[TAU] = tau
    out[CHI2] = reduced_chi2
    out[AREA] = area
    out[AREA_ERROR] = abs(area) * math.sqrt(state.model.bands.sum_inflation / power)


@inner
def describe_members(
    state: FitState, at: Conditions, noise_freedom: float, has_baseline: bool, out: Array, slopes: Array
) -> None:
    """Fill out (species, column) and slopes (species, quantity, input) for the species that have members."""
    is_solved = _find_covariance(state, has_baseline)
    share_out(state)
    for i in range(state.gradient.size):
        state.gradient[i] = 0.0
    for member in range(state.count[0]):
        species = species_of(state, member)
        if not is_solved:
            out[species, BITS] = flags.NO_SOLUTION
        elif out[species, COUNT] == 0:
            _describe_species(state, species, at, noise_freedom, out[species], slopes[species])
