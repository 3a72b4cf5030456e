"""The best fit and its covariance, with the thin limit where the data do not measure tau."""

import math

import numpy as np

from ...jit import Array, formula, inner, kernel
from ...model.emitters import AMPLITUDE, FURTHER, SIGMA, TAU, VELOCITY
from ...model.spectrum import load_spectrum
from ...numerics.algebra import copy_values
from ...numerics.descent import at_limit, converged, invert_hessian
from ...physics import flags
from ...physics.profiles import gaussian
from .components import Components
from .least_squares import (
    MODEL_VARIANCE,
    TOLERANCE,
    Fitter,
    Ranges,
    Spectra,
    descend,
    hold_given_tex,
    linearise,
    misplaced,
    set_limits,
)
from .residuals import judge_residual, weigh_groups
from .solutions import Solutions, store_solution

# The optical depth of one component at another that makes their sum a poor model.
_SHADOW = 0.03
# Rows of `Fitter.spare`: the parameters of the free fit, and their variances.
_FREE_FIT, _FREE_VARIANCE = 1, 2


@inner
def tau_is_significant(own: Array, variance: float, sigmas: float, hottest: float) -> bool:
    """tau > sigmas * error, at a T_ex whose f dJ is under `hottest`."""
    return own[TAU] > 0 and own[TAU] ** 2 > sigmas**2 * variance >= 0 and own[AMPLITUDE] < hottest * own[TAU]


@formula
def may_be_blend(ranges: Ranges, sigma: float, empty_chi2: float) -> bool:
    """Whether only the line's shape speaks for its tau. Under any noise, a blend of thin lines looks the same."""
    return sigma > ranges.widest_resolved and MODEL_VARIANCE * empty_chi2 < 25


@inner
def _fit_and_store(fitter: Fitter, out: Solutions, pixel: int) -> tuple[float, bool]:
    """Returns chi-square, and whether there is a solution with a covariance."""
    descend(fitter, TOLERANCE, np.inf)
    chi2 = linearise(fitter)
    solved = invert_hessian(fitter.descent, fitter.descent.hessian)
    store_solution(fitter, 0, out, pixel)
    for i in range(0 if solved else fitter.descent.size[0]):
        out.covariance[pixel, i, i] = np.inf
    return chi2, solved and converged(fitter.descent)


@inner
def shadowed(fitter: Fitter) -> bool:
    """Whether two absorbing components overlap. One then dims what the other absorbs, which their sum leaves out."""
    trial, size, found = fitter.descent.trial, fitter.model.emitter.size, False
    for at in range(size, fitter.descent.size[0], size):
        for other in range(0, at, size):
            a, b = trial[at:], trial[other:]
            overlap = gaussian(a[VELOCITY] - b[VELOCITY], math.sqrt(a[SIGMA] ** 2 + b[SIGMA] ** 2))
            found |= (
                max(a[AMPLITUDE], b[AMPLITUDE]) < 0
                and max(a[TAU], b[TAU]) * overlap > _SHADOW * fitter.ranges.typical_tau
            )
    return found


@inner
def _hold_doubtful(fitter: Fitter, contrast: Array, sigmas: float, variance: Array, thin: Array) -> tuple[bool, bool]:
    """Hold tau at 0 where it is not significant, and T_ex where it is out of its range. Returns whether each was."""
    descent, held, size, any_thin, any_bound = (
        fitter.descent,
        fitter.model.held_contrast,
        fitter.model.emitter.size,
        False,
        False,
    )
    for component in range(descent.size[0] // size):
        own, tau = descent.trial[component * size :], component * size + TAU
        if not np.isnan(held[component]):
            continue
        if descent.low[tau] < descent.high[tau] and not tau_is_significant(own, variance[tau], sigmas, contrast[2]):
            descent.low[tau], descent.high[tau], thin[component], any_thin = 0.0, 0.0, True, True
        elif not contrast[0] <= own[AMPLITUDE] / own[TAU] <= contrast[1]:
            held[component], any_bound = min(max(own[AMPLITUDE] / own[TAU], contrast[0]), contrast[1]), True
    return any_thin, any_bound


@inner
def _restore_further(fitter: Fitter, out: Solutions, pixel: int) -> None:
    """Leaving out the opacity would bias a ratio of lines, so a significant one stays as the free fit had it."""
    size, n, covariance = fitter.model.emitter.size, fitter.descent.size[0], out.covariance[pixel]
    for i in range(n):
        value, variance = fitter.spare[_FREE_FIT, i], fitter.spare[_FREE_VARIANCE, i]
        if i % size >= FURTHER and out.thin[pixel, i // size] and value * value > 9 * variance > 0:
            for j in range(n):
                covariance[i, j] = covariance[j, i] = 0.0
            out.parameters[pixel, i], covariance[i, i] = value, variance


@inner
def limit_flags(fitter: Fitter, count: int) -> int:
    """For components that are no lines, and parameters at a limit; a further one may well be 0."""
    descent, size, bits = fitter.descent, fitter.model.emitter.size, 0
    for at in range(0, count * size, size):
        bits |= misplaced(fitter.model.bands, fitter.ranges, descent.trial[at:])
        for i in range(size):
            if i != AMPLITUDE and at_limit(descent, at + i) and (i < FURTHER or descent.trial[at + i] > 0):
                bits |= flags.AT_BOUND
    return bits


@inner
def _best_fit(fitter: Fitter, contrast: Array, sigmas: float, empty_chi2: float, out: Solutions, pixel: int) -> int:
    """From `trial`. Returns flags."""
    chi2, solved = _fit_and_store(fitter, out, pixel)
    out.chi2[pixel], _, bits = judge_residual(fitter, empty_chi2)
    bits |= flags.POOR_FIT if shadowed(fitter) else 0
    weigh_groups(fitter, out.groups[pixel])
    for i in range(fitter.descent.size[0]):
        fitter.spare[_FREE_FIT, i], fitter.spare[_FREE_VARIANCE, i] = (
            fitter.descent.trial[i],
            out.covariance[pixel, i, i],
        )
    thin, bound = _hold_doubtful(fitter, contrast, sigmas, fitter.spare[_FREE_VARIANCE], out.thin[pixel])
    free_tau = np.isnan(fitter.model.held_contrast[0]) and fitter.descent.low[TAU] < fitter.descent.high[TAU]
    bits |= (
        flags.PARAMETER_FREE if free_tau and may_be_blend(fitter.ranges, fitter.descent.trial[SIGMA], empty_chi2) else 0
    )
    if thin or bound:
        worse, solved = _fit_and_store(fitter, out, pixel)
        _restore_further(fitter, out, pixel)
        if bound:
            bits |= flags.AT_BOUND
        elif worse - chi2 > 9 * fitter.model.bands.sum_inflation + MODEL_VARIANCE * empty_chi2:
            bits |= flags.LOWER_LIMIT
    return (
        bits
        | limit_flags(fitter, fitter.descent.size[0] // fitter.model.emitter.size)
        | (0 if solved else flags.NO_SOLUTION)
    )


@kernel
def settle_best_fits(fitter: Fitter, spectra: Spectra, found: Components, sigmas: float, out: Solutions) -> None:
    """Finish the fit of each pixel's components. A tau counts as measured from `sigmas` times its error on."""
    for pixel in range(found.count.size):
        count = found.count[pixel]
        if count:
            empty_chi2 = load_spectrum(fitter.model, spectra.kelvins[pixel], spectra.noise[pixel])
            hold_given_tex(fitter.model, spectra.contrast[pixel])
            copy_values(found.parameters[pixel], fitter.descent.trial, count * fitter.model.emitter.size)
            set_limits(fitter, count)
            spectra.bits[pixel] |= _best_fit(fitter, spectra.contrast[pixel], sigmas, empty_chi2, out, pixel)
            out.count[pixel] = 0 if spectra.bits[pixel] & flags.NO_SOLUTION else count
