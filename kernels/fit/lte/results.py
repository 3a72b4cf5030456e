"""What a pixel's fit says of each species: values, errors from the full covariance, flags and upper limits."""

import math

import numpy as np

from ...integrals.opacity import upper_limit
from ...jit import Array, inner
from ...jit.lanes import LANES
from ...model.bands import CORRELATION
from ...model.emitters import OPACITY, SIGMA
from ...model.products import calibration_pull, noise_products
from ...numerics.algebra import copy_into, dot, quadratic_form
from ...numerics.descent import at_limit, invert_hessian
from ...numerics.statistics import is_poor_fit
from ...physics import flags
from ...physics.column import Conditions
from ...physics.profiles import gaussian
from ..profiles.residuals import DOUBTFUL_SHARE
from .fitting import fold, fold_both, linearise, prepare, prior_precision
from .outliers import is_masked, trust_all
from .searching import Start
from .selection import Rules, join_absent, thin_column
from .state import (
    CENTRE,
    COLUMN,
    LEFT,
    PARAMETERS,
    PRECISION,
    SIGN,
    SIZE,
    TEMPERATURE,
    TOLERANCE,
    TRUST,
    WIDTH,
    FitState,
    share_out,
    share_row,
    share_sums,
    species_of,
)

# Columns of a species' results. EVIDENCE and its WEIGHT are on 1/T, without any prior. From EACH on come the
# parameters of each component, the strongest first, and their errors.
COUNT, BITS, NTOT, ERROR, ERROR_STAT, LIMIT, AREA, AREA_ERROR, TAU, CHI2, EVIDENCE, EVIDENCE_WEIGHT, EACH = range(13)
# In ln N: beyond this error, a thick line gives a lower limit and a thin one leaves N free.
_UNCERTAIN, _THICK = 0.7, 3.0
_SEVERAL = 4


@inner
def _find_covariance(gas: FitState, is_levelled: bool) -> bool:
    """Leave H^-1 in the descent's `inverse`, J^T C J with the priors in `best_hessian`, and the gains' pulls."""
    descent, model, bands = gas.descent, gas.model, gas.model.bands
    prepare(gas)
    linearise(gas)
    is_white = not is_levelled
    for band in range(bands.file.size):
        is_white = is_white and bands.reach[band, CORRELATION] == 0
    if is_white:
        copy_into(descent.hessian, descent.best_hessian, descent.size[0])
    else:
        noise_products(model, gas.count[0], descent.best_hessian)
        fold_both(gas, descent.best_hessian)
        for i in range(descent.size[0]):
            descent.best_hessian[i, i] += bands.sum_inflation * prior_precision(gas, i)
    for file in range(gas.vectors.shape[0] - 2):
        calibration_pull(model, gas.count[0], file, gas.vectors[2 + file])
        fold(gas, gas.vectors[2 + file])
    return invert_hessian(descent, descent.hessian)


@inner
def _variances(gas: FitState, at: Conditions, misfit: float) -> tuple[float, float]:
    """Statistical and whole, of the quantity whose gradient is in `vectors[0]`, which is then cleared."""
    descent, size, n = gas.descent, gas.model.emitter.size, gas.descent.size[0]
    gradient, response, by_tex, by_gain, by_prior = gas.vectors[0, :n], gas.vectors[1, :n], 0.0, 0.0, 0.0
    for i in range(n):
        response[i] = dot(descent.inverse[i, :n], gradient)
    for i in range(n):
        own = gas.members[i // size]
        by_prior += (response[i] * gas.model.bands.sum_inflation / own[WIDTH + i % size]) ** 2
        is_given = descent.low[i] == descent.high[i] and abs(math.exp(own[TEMPERATURE]) / at.tex - 1) < 1e-6
        if i % size == TEMPERATURE and gas.leader[i] == i and is_given:
            by_tex += (gradient[i] - dot(descent.hessian[i, :n], response)) / at.tex
        gradient[i] = 0.0
    for pull in gas.vectors[2:]:
        by_gain += (dot(pull[:n], response) * at.calibration) ** 2
    noise = max(quadratic_form(response, descent.best_hessian) - by_prior, 0.0) * misfit + by_prior
    if by_tex:
        noise, by_gain = noise + (by_tex * at.tex_noise) ** 2, by_gain + (by_tex * at.tex_error) ** 2
    return noise, noise + by_gain


@inner
def _is_mostly_masked(gas: FitState, species: int) -> bool:
    """Whether more of its lines are masked than chance explains: they are then its own, and brighter than the model."""
    model, own, hidden, lines, everywhere, channels = gas.model, 0, 0, 0.0, 0, 1
    for member in range(gas.count[0]):
        for start in model.blocks[member, : model.block_count[member] * (species_of(gas, member) == species)]:
            width = 4 * gas.shapes[member, SIGMA] * model.bands.axis[model.bands.band_of_block[start // LANES], 2] + 1
            for i in range(start, start + LANES):
                if abs(model.rows[share_row(gas, member), i]) > gas.channels[TRUST, i]:
                    own, hidden, lines = own + 1, hidden + is_masked(gas, i), lines + 1 / width
    if lines < _SEVERAL or hidden < 0.6 * own:
        return False
    for i in range(gas.channels.shape[1]):
        everywhere, channels = everywhere + is_masked(gas, i), channels + (gas.channels[PRECISION, i] > 0)
    return hidden / own > 0.6 + 0.4 * everywhere / channels


@inner
def _judge(gas: FitState, species: int, noise_freedom: float) -> tuple[float, float, bool]:
    """Its reduced chi-square, the factor by which a misfit raises variances, and whether the fit is poor.

    Channels count by the species' own power in them. A mask excuses data above the model, but not those below it.
    """
    model, channels, sign = gas.model, gas.channels, gas.assumed[SIGN]
    kept = squares = chi2 = whole = short = height = width = weighed = weighed_chi2 = 1e-30
    for member in range(gas.count[0]):
        for start in model.blocks[member, : model.block_count[member] * (species_of(gas, member) == species)]:
            per_sigma = gas.shapes[member, SIGMA] * model.bands.axis[model.bands.band_of_block[start // LANES], 2]
            for i in range(start, start + LANES):
                own, left, trust = (
                    np.float64(model.rows[share_row(gas, member), i]),
                    channels[LEFT, i],
                    channels[TRUST, i],
                )
                power = (own / trust) ** 2
                whole, height, width = whole + power, height + power * power, width + power * per_sigma
                if not is_masked(gas, i):
                    kept, squares, chi2 = kept + power, squares + power * power, chi2 + power * left * left
                    weighed, weighed_chi2 = weighed + own * own, weighed_chi2 + (own * left * trust) ** 2
                elif left * sign < 0:
                    short += power * left * left
    freedom, reduced, misfit = kept * kept / squares / model.bands.square_inflation, chi2 / kept, 1.0
    if is_poor_fit(reduced, freedom, noise_freedom):
        # A misfit is shared by the channels of a line.
        sharing = max(2.5 * width / whole / model.bands.sum_inflation, 1.0)
        misfit = max(weighed_chi2 / weighed, 1.0) * (1 + (sharing - 1) * (1 - 1 / reduced))
    reduced_all = (chi2 + short) / whole
    # The tolerance is a median, and about half of the rms.
    share = max((reduced_all - 1) * whole / height, (2 * gas.assumed[TOLERANCE]) ** 2)
    is_poor = is_poor_fit(reduced_all, freedom, noise_freedom) and share > DOUBTFUL_SHARE
    return reduced, misfit, is_poor or _is_mostly_masked(gas, species)


@inner
def _peak_tau(gas: FitState, member: int) -> float:
    """At its most opaque line, with those that blend with it."""
    lines, terms, bands, peak = gas.model.lines, gas.model.terms, gas.sky.shape[1], 0.0
    for group in range(member * bands, (member + 1) * bands):
        top, summed = lines.first[group], 0.0
        for line in range(lines.first[group], lines.first[group + 1]):
            top = line if terms[line, OPACITY, 0] > terms[top, OPACITY, 0] else top
        for line in range(lines.first[group], lines.first[group + 1]):
            apart = lines.offsets[line] - lines.offsets[top]
            if abs(apart) < 5 * gas.shapes[member, SIGMA]:
                summed += terms[line, OPACITY, 0] * gaussian(apart, gas.shapes[member, SIGMA])
        peak = max(peak, summed)
    return peak


@inner
def _rank(gas: FitState, member: int) -> int:
    """How many components of its species have a larger area."""
    area, rank = abs(share_sums(gas, member)[2]), 0
    for other in range(gas.count[0]):
        if other != member and species_of(gas, other) == species_of(gas, member):
            rank += (abs(share_sums(gas, other)[2]), -other) > (area, -member)
    return rank


@inner
def _weigh_temperature(gas: FitState, member: int, variance: float, out: Array) -> int:
    """Fill the evidence. Returns the flag for a temperature that rests on its prior."""
    index = gas.leader[member * gas.model.emitter.size + TEMPERATURE]
    if gas.descent.low[index] == gas.descent.high[index]:
        return 0
    own = gas.members[index // gas.model.emitter.size]
    prior = 1 / own[WIDTH + TEMPERATURE] ** 2
    weight = 1 / variance - prior
    if weight > 0.3:
        out[EVIDENCE] = (1 - (own[TEMPERATURE] - own[CENTRE + TEMPERATURE]) * prior / weight) / math.exp(
            own[TEMPERATURE]
        )
        out[EVIDENCE_WEIGHT] = weight * math.exp(2 * own[TEMPERATURE])
    return flags.BORROWED * (weight < prior)


@inner
def _describe(gas: FitState, species: int, at: Conditions, noise_freedom: float, out: Array) -> None:
    size, gradient, power = gas.model.emitter.size, gas.vectors[0], 0.0
    out[CHI2], misfit, is_poor = _judge(gas, species, noise_freedom)
    bits, column, area, tau = flags.POOR_FIT * is_poor, 0.0, 0.0, 0.0
    for member in range(gas.count[0]):
        if species_of(gas, member) != species:
            continue
        rank, sums = _rank(gas, member), share_sums(gas, member)
        each = out[EACH + 2 * PARAMETERS * rank :]
        for i in range(PARAMETERS):
            each[i], each[PARAMETERS + i] = gas.members[member, i], 0.0
            if i < size:
                gradient[gas.leader[member * size + i]] = 1.0
                noise, whole = _variances(gas, at, misfit)
                each[PARAMETERS + i] = math.sqrt(whole)
                bits |= flags.AT_BOUND * at_limit(gas.descent, gas.leader[member * size + i])
                bits |= _weigh_temperature(gas, member, noise, out) if i == TEMPERATURE and rank == 0 else 0
        column, power, area = column + math.exp(gas.members[member, COLUMN]), power + sums[0], area + sums[2]
        out[COUNT], tau = out[COUNT] + 1, max(tau, _peak_tau(gas, member))
    for member in range(gas.count[0]):
        if species_of(gas, member) == species:
            gradient[gas.leader[member * size + COLUMN]] += math.exp(gas.members[member, COLUMN]) / column
    noise, whole = _variances(gas, at, misfit)
    if noise > _UNCERTAIN**2:
        bits |= flags.LOWER_LIMIT if tau > _THICK else flags.PARAMETER_FREE * (bits & flags.BORROWED == 0)
    # Half of the interval that one sigma in ln N spans.
    out[ERROR_STAT], out[ERROR] = (
        column * math.sinh(min(math.sqrt(noise), 5.0)),
        column * math.sinh(min(math.sqrt(whole), 5.0)),
    )
    out[BITS], out[NTOT], out[TAU], out[AREA] = bits, column, tau, area
    out[AREA_ERROR] = abs(area) * math.sqrt(gas.model.bands.sum_inflation / power)


@inner
def describe_members(gas: FitState, at: Conditions, noise_freedom: float, is_levelled: bool, out: Array) -> None:
    """Fill out (species, column) for the species that have members."""
    is_solved = _find_covariance(gas, is_levelled)
    share_out(gas)
    for i in range(gas.vectors.shape[1]):
        gas.vectors[0, i] = 0.0
    for member in range(gas.count[0]):
        own = out[species_of(gas, member)]
        if not is_solved:
            own[BITS] = flags.NO_SOLUTION
        elif own[COUNT] == 0:
            _describe(gas, species_of(gas, member), at, noise_freedom, own)


@inner
def limit_absent(gas: FitState, expected: Array, fallback: Start, rules: Rules, out: Array) -> None:
    """Unknown lines can only raise a limit and their masks only weaken it, so it is the lower of the two."""
    present = gas.count[0]
    join_absent(gas, expected, fallback, rules)
    for turn in range(2):
        for member in range(present, gas.count[0]):
            own, (column, error, per_column) = out[species_of(gas, member)], thin_column(gas, member)
            own[BITS] = flags.UNDETECTED
            limit = upper_limit(column, error, 1.0)
            if not limit >= own[LIMIT] and limit < np.inf:
                own[LIMIT], own[AREA], own[AREA_ERROR] = limit, column * per_column, error * per_column
                own[EACH + TEMPERATURE], own[EACH + SIZE] = gas.members[member, TEMPERATURE], gas.members[member, SIZE]
        if turn == 0:
            trust_all(gas)
            share_out(gas)
    gas.count[0] = present
