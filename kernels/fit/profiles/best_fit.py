"""The least-squares fit and its covariance, with the thin limit where the data do not measure tau."""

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
    GREATEST_ALLOWED,
    GREATEST_PLAUSIBLE,
    LEAST_ALLOWED,
    MODEL_VARIANCE,
    TOLERANCE,
    Fitter,
    Ranges,
    Spectra,
    component_count,
    descend,
    fix_given_tex,
    linearise,
    misplaced,
    set_limits,
)
from .residuals import judge_residual, weigh_groups
from .solutions import Solutions, store_solution

# The rise in chi-square that is significant at three sigma.
SIGNIFICANT_CHI2 = 9
# The optical depth of one component at another that makes their sum a poor model.
_SHADOW = 0.03
# The data have next to no noise if the model's own error adds this much to chi-square.
_NOISELESS_CHI2 = 25


@inner
def tau_is_significant(parameters: Array, variance: float, sigmas: float, contrast: Array) -> bool:
    """Return whether a component's tau is over `sigmas` times its error, at a plausible T_ex.

    contrast: the pixel's row of `Spectra.contrast`.
    """
    tau = parameters[TAU]
    is_measured = tau > 0 and tau**2 > sigmas**2 * variance >= 0
    return is_measured and parameters[AMPLITUDE] < contrast[GREATEST_PLAUSIBLE] * tau


@formula
def may_be_blend(ranges: Ranges, sigma: float, empty_chi2: float) -> bool:
    """Return whether only the line's shape speaks for its tau. With any noise, blended thin lines look the same."""
    return sigma > ranges.widest_resolved and MODEL_VARIANCE * empty_chi2 < _NOISELESS_CHI2


@inner
def _fit_and_store(fitter: Fitter, solutions: Solutions, pixel: int) -> tuple[float, bool]:
    """Fit from `trial` and store the result. Return chi-square, and whether it has converged and has a covariance."""
    descent = fitter.descent
    descend(fitter, TOLERANCE, np.inf)
    chi2 = linearise(fitter)
    is_regular = invert_hessian(descent, descent.hessian)
    store_solution(fitter, False, solutions, pixel)
    if not is_regular:
        for i in range(descent.size[0]):
            solutions.covariance[pixel, i, i] = np.inf
    return chi2, is_regular and converged(descent)


@inner
def shadowed(fitter: Fitter) -> bool:
    """Return whether two absorbing components overlap. Their sum ignores that one dims what the other absorbs."""
    trial = fitter.descent.trial
    size = fitter.model.emitter.size
    for first in range(size, fitter.descent.size[0], size):
        for other in range(0, first, size):
            a = trial[first:]
            b = trial[other:]
            both_absorb = max(a[AMPLITUDE], b[AMPLITUDE]) < 0
            overlap = gaussian(a[VELOCITY] - b[VELOCITY], math.sqrt(a[SIGMA] ** 2 + b[SIGMA] ** 2))
            if both_absorb and max(a[TAU], b[TAU]) * overlap > _SHADOW * fitter.ranges.typical_tau:
                return True
    return False


@inner
def _fix_unmeasured(fitter: Fitter, contrast: Array, sigmas: float, thin: Array) -> tuple[bool, bool]:
    """Fix tau at 0 where it is not significant, and T_ex at its limit where it is beyond that.

    Return whether any tau was fixed, and whether any T_ex was. thin: (component,) marks the first.
    """
    descent = fitter.descent
    fixed_contrast = fitter.model.fixed_contrast
    least = contrast[LEAST_ALLOWED]
    greatest = contrast[GREATEST_ALLOWED]
    any_thin = False
    any_at_limit = False
    for component in range(component_count(fitter)):
        if not np.isnan(fixed_contrast[component]):
            continue
        first = component * fitter.model.emitter.size
        parameters = descent.trial[first:]
        tau = first + TAU
        fitted_contrast = parameters[AMPLITUDE] / parameters[TAU]
        tau_is_free = descent.low[tau] < descent.high[tau]
        if tau_is_free and not tau_is_significant(parameters, fitter.free_variance[tau], sigmas, contrast):
            descent.low[tau] = descent.high[tau] = 0.0
            thin[component] = True
            any_thin = True
        elif not least <= fitted_contrast <= greatest:
            fixed_contrast[component] = min(max(fitted_contrast, least), greatest)
            any_at_limit = True
    return any_thin, any_at_limit


@inner
def _restore_further(fitter: Fitter, solutions: Solutions, pixel: int) -> None:
    """Give the significant further parameters of thin components their values and variances from the free fit.

    They are ratios of lines, which leaving out the opacity would bias.
    """
    size = fitter.model.emitter.size
    n = fitter.descent.size[0]
    covariance = solutions.covariance[pixel]
    for i in range(n):
        value = fitter.free_fit[i]
        variance = fitter.free_variance[i]
        is_significant = value * value > SIGNIFICANT_CHI2 * variance > 0
        if i % size >= FURTHER and solutions.thin[pixel, i // size] and is_significant:
            for j in range(n):
                covariance[i, j] = covariance[j, i] = 0.0
            solutions.parameters[pixel, i] = value
            covariance[i, i] = variance


@inner
def limit_flags(fitter: Fitter, count: int) -> int:
    """Return the flags for those of the first `count` components that are no lines, or have a parameter at a limit."""
    descent = fitter.descent
    size = fitter.model.emitter.size
    bits = 0
    for first in range(0, count * size, size):
        bits |= misplaced(fitter.model.bands, fitter.ranges, descent.trial[first:])
        for i in range(size):
            # A further parameter may well be 0.
            counts = i != AMPLITUDE and (i < FURTHER or descent.trial[first + i] > 0)
            if counts and at_limit(descent, first + i):
                bits |= flags.AT_BOUND
    return bits


@inner
def _best_fit(
    fitter: Fitter, contrast: Array, sigmas: float, empty_chi2: float, solutions: Solutions, pixel: int
) -> int:
    """Fit from `trial`, and again with what the data do not measure fixed. Store the result, and return its flags."""
    model = fitter.model
    descent = fitter.descent
    free_chi2, solved = _fit_and_store(fitter, solutions, pixel)
    verdict = judge_residual(fitter, empty_chi2)
    solutions.chi2[pixel] = verdict.chi2
    bits = verdict.bits
    if shadowed(fitter):
        bits |= flags.POOR_FIT
    weigh_groups(fitter, solutions.groups[pixel])
    for i in range(descent.size[0]):
        fitter.free_fit[i] = descent.trial[i]
        fitter.free_variance[i] = solutions.covariance[pixel, i, i]

    any_thin, any_at_limit = _fix_unmeasured(fitter, contrast, sigmas, solutions.thin[pixel])
    tau_is_free = np.isnan(model.fixed_contrast[0]) and descent.low[TAU] < descent.high[TAU]
    if tau_is_free and may_be_blend(fitter.ranges, descent.trial[SIGMA], empty_chi2):
        bits |= flags.PARAMETER_FREE
    if any_thin or any_at_limit:
        chi2, solved = _fit_and_store(fitter, solutions, pixel)
        _restore_further(fitter, solutions, pixel)
        if any_at_limit:
            bits |= flags.AT_BOUND
        elif chi2 - free_chi2 > SIGNIFICANT_CHI2 * model.bands.sum_inflation + MODEL_VARIANCE * empty_chi2:
            # The line is not thin, although its tau is not measured.
            bits |= flags.LOWER_LIMIT
    if not solved:
        bits |= flags.NO_SOLUTION
    return bits | limit_flags(fitter, component_count(fitter))


@kernel
def finish_best_fits(
    fitter: Fitter, spectra: Spectra, components: Components, sigmas: float, solutions: Solutions
) -> None:
    """Fill the solutions with the best fit of each pixel's components, and add to its flags.

    sigmas: a tau counts as measured from this many times its error on.
    """
    model = fitter.model
    for pixel in range(components.count.size):
        count = components.count[pixel]
        if not count:
            continue
        contrast = spectra.contrast[pixel]
        empty_chi2 = load_spectrum(model, spectra.kelvins[pixel], spectra.noise[pixel])
        fix_given_tex(model, contrast)
        copy_values(components.parameters[pixel], fitter.descent.trial, count * model.emitter.size)
        set_limits(fitter, count)
        spectra.bits[pixel] |= _best_fit(fitter, contrast, sigmas, empty_chi2, solutions, pixel)
        solutions.count[pixel] = 0 if spectra.bits[pixel] & flags.NO_SOLUTION else count
