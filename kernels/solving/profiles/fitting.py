"""Least-squares fits of the whole profile, with one or two velocity components."""

from typing import NamedTuple

import numpy as np

from ... import flags
from ...jit import Array, inner, kernel
from ...numerics.algebra import dot
from ...numerics.correlation import variance_inflation
from ...numerics.descent import Descent, advance, at_limit, begin, converged, invert_curvature, least_chi2, new_descent
from ...numerics.statistics import is_poor_fit
from ...physics.profiles import gaussian
from ..model.bands import (
    AMPLITUDE,
    FACTOR,
    NARROWEST_CHANNELS,
    ORTHO_FACTOR,
    PARAMETERS,
    ROWS,
    SIGMA,
    TAU,
    VELOCITY,
    Bands,
    Rows,
    add_model,
    fill_rows,
    new_rows,
    relative_opacity,
)
from ..model.normal import (
    Products,
    Solutions,
    fill_mixing,
    multiply_rows,
    new_products,
    normal_equations,
    score_covariance,
    store_covariances,
)
from .matched_filter import Finder, Found, find_line, load_and_find

# The last step, which is taken unseen, leaves about a hundredth of this in chi-square.
TOLERANCE = 0.05
# A residual with this signal-to-noise ratio is worth trying a second component on.
_WORTH_A_SECOND = 4.0
# The squared fractional error of the model itself, which is not held against a fit.
MODEL_VARIANCE = 2e-3**2
# The optical depth of one component at another that makes their sum a poor model.
_SHADOW = 0.03
SKIPPED = flags.UNOBSERVED | flags.UNDETECTED | flags.NO_SOLUTION


class Rules(NamedTuple):
    low: Array  # (PARAMETERS,); equal limits fix a parameter
    high: Array
    first_velocity: float  # of the first band's fitted channels
    last_velocity: float
    typical_tau: float  # the tau_total of a line whose peak optical depth is about 1
    one_group: bool
    significance: float  # tau must exceed this many times its error
    noise_freedom: float
    components: int


class Work(NamedTuple):
    rows: Rows
    products: Products
    residual: Array  # (channel,)
    kept: Array  # (2 PARAMETERS,)


def new_work(bands: Bands) -> tuple[Work, Descent, Descent]:
    """Scratch space, and descents for one and for two components."""
    work = Work(new_rows(bands), new_products(bands), np.zeros(bands.velocity.size), np.zeros(2 * PARAMETERS))
    return work, new_descent(PARAMETERS), new_descent(2 * PARAMETERS)


@inner
def start_component(rules: Rules, found: Found, descent: Descent, at: int) -> None:
    for i in range(PARAMETERS):
        descent.low[at + i], descent.high[at + i] = rules.low[i], rules.high[i]
    descent.low[at + AMPLITUDE], descent.high[at + AMPLITUDE] = (0.0, np.inf) if found.snr > 0 else (-np.inf, 0.0)
    own = descent.trial[at:]
    own[AMPLITUDE] = 0.0
    own[TAU] = rules.typical_tau
    own[VELOCITY] = found.velocity
    own[SIGMA] = 0.88 * found.sigma
    own[FACTOR], own[ORTHO_FACTOR] = 0.05, 0.01


@inner
def set_reach(rules: Rules, descent: Descent) -> None:
    for at in range(0, descent.trial.size, PARAMETERS):
        own, reach = descent.trial[at:], descent.reach[at:]
        reach[AMPLITUDE], reach[TAU] = np.inf, 2 * max(own[TAU], rules.typical_tau)
        reach[VELOCITY] = 2 * own[SIGMA]
        reach[SIGMA] = 0.5 * own[SIGMA]
        reach[FACTOR] = 0.5
        reach[ORTHO_FACTOR] = 1.0


@inner
def _best_amplitudes(bands: Bands, products: Products, descent: Descent) -> None:
    """The model is linear in them, so they cost no evaluation; this straightens the valley of tau and a."""
    trial, components = descent.trial, descent.trial.size // PARAMETERS
    for turn in range(1 if components == 1 else 6):
        own, other = turn % 2, 1 - turn % 2
        at, wanted, power = own * PARAMETERS, 0.0, 0.0
        if not np.isnan(products.ties[own]):
            trial[at + AMPLITUDE] = products.ties[own] * trial[at + TAU]
            continue
        for band in range(bands.gain.size):
            share = bands.gain[band] * relative_opacity(bands, band, trial[at:])[0]
            wanted += share * products.projection[band, own * ROWS]
            power += share * share * products.gram[band, own * ROWS, own * ROWS]
            if components == 2:
                rival = trial[other * PARAMETERS :]
                height = rival[AMPLITUDE] * bands.gain[band] * relative_opacity(bands, band, rival)[0]
                wanted -= share * height * products.gram[band, 0, ROWS]
        best = wanted / power if power > 0 else 0.0
        trial[at + AMPLITUDE] = min(max(best, descent.low[at + AMPLITUDE]), descent.high[at + AMPLITUDE])


@inner
def descend(bands: Bands, rules: Rules, work: Work, descent: Descent, empty_chi2: float, tolerance: float) -> float:
    """Fit from `descent.trial`, and return chi-square."""
    count = descent.trial.size // PARAMETERS * ROWS
    begin(descent)
    while True:
        fill_rows(bands, descent.trial, work.rows)
        multiply_rows(work.rows, count, work.products)
        _best_amplitudes(bands, work.products, descent)
        fill_mixing(bands, descent.trial, work.products)
        explained = normal_equations(work.products.mixing, work.products, count, descent.curvature, descent.slope)
        set_reach(rules, descent)
        if not advance(descent, empty_chi2 - explained, tolerance):
            return least_chi2(descent)


@inner
def misplaced(bands: Bands, rules: Rules, own: Array) -> int:
    """Flags for a component that is no line: one that runs off the band, or a lone channel."""
    edge = min(own[VELOCITY] - rules.first_velocity, rules.last_velocity - own[VELOCITY]) < 1.5 * own[SIGMA]
    lone = (
        rules.one_group
        and rules.low[SIGMA] < rules.high[SIGMA]
        and own[SIGMA] * bands.axis[0, 2] < 1.01 * NARROWEST_CHANNELS
    )
    return flags.AT_BOUND | flags.NO_SOLUTION if edge or lone or own[AMPLITUDE] == 0 else 0


@inner
def _level(bands: Bands, weight: Array, residual: Array) -> float:
    """Take out of the residual what a better baseline would have, and return its share of chi-square."""
    removed = 0.0
    for band in range(bands.gain.size):
        start, stop = bands.edges[band], bands.edges[band + 1]
        for term in range(bands.baseline.shape[0]):
            height = dot(bands.baseline[term, start:stop], residual[start:stop])
            removed += height * height
            for i in range(start, stop):
                residual[i] -= height * bands.baseline[term, i] * (weight[i] > 0)
    return removed


@inner
def judge_residual(bands: Bands, rules: Rules, work: Work, descent: Descent, chi2: float) -> tuple[float, int]:
    """Fill `work.residual`. Returns the reduced chi-square, and a flag if it or that under the line is too high."""
    rows, residual, channels = work.rows, work.residual, 0
    for i in range(residual.size):
        residual[i] = rows.spectrum[i]
        channels += rows.weight[i] > 0
    add_model(bands, descent.trial, rows, bands.gain.size, -1.0, residual)
    chi2 -= _level(bands, rows.weight, residual)
    allowance = MODEL_VARIANCE * dot(rows.spectrum, rows.spectrum)
    near_chi2, near = -allowance, 0
    for i in range(rows.edges[-1]):
        near_chi2 += residual[rows.channel[i]] ** 2
        near += rows.scale[i] > 0
    for i in range(descent.trial.size):
        channels -= descent.low[i] < descent.high[i]
    spread, reduced = variance_inflation(bands.correlation[0], 2), max(chi2, 0.0) / max(channels, 1)
    poor = is_poor_fit(reduced - allowance / max(channels, 1), channels / spread, rules.noise_freedom)
    poor = poor or is_poor_fit(near_chi2 / max(near, 1), near / spread, rules.noise_freedom)
    return reduced, flags.POOR_FIT if poor else 0


@inner
def _fit_two(
    bands: Bands, rules: Rules, work: Work, one: Descent, two: Descent, second: Found, empty_chi2: float
) -> float:
    """The better of two starts: a new component at the residual's peak, and the first one split in half."""
    first, least = one.trial, np.inf
    for split in range(2):
        apart, width = (0.7 * first[SIGMA], 0.7 * first[SIGMA]) if split else (0.0, first[SIGMA])
        start_component(rules, Found(first[AMPLITUDE], first[VELOCITY] - apart, width), two, 0)
        start_component(
            rules, Found(first[AMPLITUDE], first[VELOCITY] + apart, width) if split else second, two, PARAMETERS
        )
        two.trial[TAU] = min(first[TAU], 3 * rules.typical_tau)
        chi2 = descend(bands, rules, work, two, empty_chi2, 0.1)
        if chi2 < least and not misplaced(bands, rules, two.trial) | misplaced(bands, rules, two.trial[PARAMETERS:]):
            least = chi2
            areas = (
                abs(two.trial[AMPLITUDE] * two.trial[SIGMA]),
                abs(two.trial[PARAMETERS + AMPLITUDE] * two.trial[PARAMETERS + SIGMA]),
            )
            for i in range(2 * PARAMETERS):
                work.kept[i] = two.trial[i if areas[0] >= areas[1] else (i + PARAMETERS) % (2 * PARAMETERS)]
    for at in range(0, 2 * PARAMETERS, PARAMETERS):
        start_component(rules, Found(work.kept[at + AMPLITUDE], 0.0, 0.0), two, at)
    for i in range(2 * PARAMETERS):
        two.trial[i] = work.kept[i]
    return least


@inner
def _store(bands: Bands, work: Work, descent: Descent, out: Solutions, pixel: int) -> bool:
    """Keep the solution and its covariances. False if it has none."""
    size, products = descent.trial.size, work.products
    count, noise, gain = size // PARAMETERS * ROWS, out.covariance[pixel], out.calibration[pixel]
    solved = invert_curvature(descent)
    score_covariance(bands, work.rows, products.mixing, products, count, descent.scratch)
    store_covariances(bands, products.mixing, products, count, descent.inverse, descent.scratch, noise, gain)
    for i in range(size):
        out.parameters[pixel, i] = descent.trial[i]
    for component in range(size // PARAMETERS):
        at, tie = component * PARAMETERS, products.ties[component]
        if not np.isnan(tie):
            out.parameters[pixel, at + AMPLITUDE] = tie * descent.trial[at + TAU]
            for matrix in (noise, gain):
                for i in range(size):
                    matrix[at + AMPLITUDE, i] = matrix[i, at + AMPLITUDE] = tie * matrix[at + TAU, i]
                matrix[at + AMPLITUDE, at + AMPLITUDE] = tie * tie * matrix[at + TAU, at + TAU]
    return solved


@inner
def tau_is_significant(rules: Rules, tau: float, variance: float, amplitude: float, hottest: float) -> bool:
    return tau > 0 and tau * tau > rules.significance**2 * variance >= 0 and amplitude < hottest * tau


@inner
def _shadowed(rules: Rules, trial: Array) -> bool:
    """Whether two absorbing components overlap. One then dims what the other absorbs, which their sum leaves out."""
    if trial.size == PARAMETERS or max(trial[AMPLITUDE], trial[PARAMETERS + AMPLITUDE]) >= 0:
        return False
    other = trial[PARAMETERS:]
    overlap = gaussian(trial[VELOCITY] - other[VELOCITY], np.hypot(trial[SIGMA], other[SIGMA]))
    return max(trial[TAU], other[TAU]) / rules.typical_tau * overlap > _SHADOW


@inner
def _settle(
    bands: Bands,
    rules: Rules,
    work: Work,
    descent: Descent,
    limits: Array,
    empty_chi2: float,
    out: Solutions,
    pixel: int,
) -> int:
    """Store a fit, after holding tau at 0 where it is not significant and T_ex where it is out of bounds."""
    chi2, bits, again = least_chi2(descent), 0, False
    shadowed = _shadowed(rules, descent.trial)
    solved, noise, ties = _store(bands, work, descent, out, pixel), out.covariance[pixel], work.products.ties
    for component in range(descent.trial.size // PARAMETERS):
        at = component * PARAMETERS
        amplitude, tau = descent.trial[at + AMPLITUDE], descent.trial[at + TAU]
        work.kept[at] = descent.trial[at + FACTOR]
        work.kept[at + 1] = noise[at + FACTOR, at + FACTOR] if solved else np.inf
        if not np.isnan(ties[component]):
            continue
        measured = solved and tau_is_significant(rules, tau, noise[at + TAU, at + TAU], amplitude, limits[2])
        if not measured and rules.low[TAU] < rules.high[TAU]:
            out.thin[pixel, component], again = True, True
            descent.low[at + TAU], descent.high[at + TAU] = 0.0, 0.0
        elif not limits[0] <= amplitude / tau <= limits[1]:
            ties[component], again = min(max(amplitude / tau, limits[0]), limits[1]), True
            bits |= flags.AT_BOUND
    if again:
        worse = descend(bands, rules, work, descent, empty_chi2, TOLERANCE) - chi2
        solved = _store(bands, work, descent, out, pixel)
        if not bits and worse > 9 * variance_inflation(bands.correlation[0], 1) + MODEL_VARIANCE * empty_chi2:
            bits |= flags.LOWER_LIMIT
    for component in range(descent.trial.size // PARAMETERS):
        at = component * PARAMETERS
        # Leaving out the opacity would bias the Boltzmann factor, so it stays as the free fit had it.
        if out.thin[pixel, component] and work.kept[at] ** 2 > 9 * work.kept[at + 1] > 0:
            for i in range(descent.trial.size):
                noise[at + FACTOR, i] = noise[i, at + FACTOR] = 0.0
            out.parameters[pixel, at + FACTOR] = work.kept[at]
            noise[at + FACTOR, at + FACTOR] = work.kept[at + 1]
        bits |= misplaced(bands, rules, descent.trial[at:])
        if at_limit(descent, at + TAU) or at_limit(descent, at + VELOCITY) or at_limit(descent, at + SIGMA):
            bits |= flags.AT_BOUND
        if at_limit(descent, at + FACTOR) and descent.trial[at + FACTOR] > 0:
            bits |= flags.AT_BOUND
    bits |= flags.POOR_FIT if shadowed else 0
    return bits if solved and converged(descent) else bits | flags.NO_SOLUTION


@kernel
def fit_profiles(
    bands: Bands,
    finder: Finder,
    rules: Rules,
    spectra: Array,
    noise: Array,
    opaque_limits: Array,
    work: Work,
    one: Descent,
    two: Descent,
    out: Solutions,
    bits: Array,
) -> None:
    """Fit every pixel. A second component is kept, or flagged, where the Bayesian information criterion wants it.

    spectra: (pixel, channel) K. noise: (pixel, band) K. bits: (pixel,) flags.
    opaque_limits: (pixel, 3): f dJ at the least and the greatest T_ex allowed, and at the hottest believed.
    """
    free = 0
    for i in range(PARAMETERS):
        free += rules.low[i] < rules.high[i]
    penalty = free * np.log(dot(bands.weight, bands.weight)) * variance_inflation(bands.correlation[0], 1)
    for pixel in range(bits.size):
        if bits[pixel] & SKIPPED:
            continue
        found, empty_chi2, marks = load_and_find(bands, finder, spectra[pixel], noise[pixel], work.rows)
        bits[pixel] |= marks
        if marks & SKIPPED:
            continue
        limits, descent = opaque_limits[pixel], one
        work.products.ties[0] = work.products.ties[1] = limits[0] if limits[0] == limits[1] else np.nan
        start_component(rules, found, one, 0)
        chi2 = descend(bands, rules, work, one, empty_chi2, TOLERANCE)
        out.chi2[pixel], marks = judge_residual(bands, rules, work, one, chi2)
        second = find_line(bands, finder, work.residual)
        allowance = MODEL_VARIANCE * empty_chi2
        if second.snr**2 > _WORTH_A_SECOND**2 + allowance or marks:
            if _fit_two(bands, rules, work, one, two, second, empty_chi2) < chi2 - penalty - allowance:
                marks = flags.POOR_FIT | flags.SECOND_COMPONENT
                descent = two if rules.components == 2 else one
            chi2 = descend(bands, rules, work, descent, empty_chi2, TOLERANCE)
            if descent.trial.size > PARAMETERS:
                out.chi2[pixel], marks = judge_residual(bands, rules, work, two, chi2)
        bits[pixel] |= marks | _settle(bands, rules, work, descent, limits, empty_chi2, out, pixel)
        if not bits[pixel] & flags.NO_SOLUTION:
            out.components[pixel] = descent.trial.size // PARAMETERS


@kernel
def render_models(bands: Bands, rows: Rows, solutions: Solutions, models: Array) -> None:
    """Fill models (pixel, channel) in K; they are 0 on entry, and NaN where there is no solution."""
    for i in range(rows.weight.size):
        rows.weight[i] = 1.0
    for pixel in range(models.shape[0]):
        parameters = solutions.parameters[pixel, : solutions.components[pixel] * PARAMETERS]
        if parameters.size:
            fill_rows(bands, parameters, rows)
            add_model(bands, parameters, rows, bands.gain.size, 1.0, models[pixel])
        for i in range(0 if parameters.size else models.shape[1]):
            models[pixel, i] = np.nan
