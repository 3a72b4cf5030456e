"""What a solver leaves for each pixel: parameters, and how noise and calibration move them."""

import numpy as np

from ...jit import Array, Record, inner
from ...model.emitters import AMPLITUDE, TAU
from ...model.products import fill_file_model, noise_products, noise_products_of_sums, project, project_on_sums
from ...model.spectrum import FILE_MODEL
from ...numerics.algebra import add_product, clear, copy_values, dot
from .least_squares import Fitter, component_count


class Solutions(Record):
    """The fits of a tile. Parameters are those of each component in turn."""

    count: Array  # (pixel,) of components; 0 where there is no solution
    parameters: Array  # (pixel, parameter)
    covariance: Array  # (pixel, parameter, parameter), from noise
    per_gain: Array  # (pixel, file, parameter): their change with each file's fractional calibration error
    thin: Array  # (pixel, component): tau was not significant, and is fixed at 0
    chi2: Array  # (pixel,) reduced
    groups: Array  # (pixel, group, 2) from `weigh_groups`


def new_solutions(pixels: int, components: int, size: int, files: int, groups: int) -> Solutions:
    """Return solutions in which no pixel is solved yet. size: the parameters of one component."""
    return Solutions(
        count=np.zeros(pixels, np.int64),
        parameters=np.zeros((pixels, components * size)),
        covariance=np.zeros((pixels, components * size, components * size)),
        per_gain=np.zeros((pixels, files, components * size)),
        thin=np.zeros((pixels, components), bool),
        chi2=np.full(pixels, np.nan),
        groups=np.zeros((pixels, groups, 2)),
    )


@inner
def _follow_fixed_tex(fitter: Fitter, covariance: Array, per_gain: Array) -> None:
    """Give a = f dJ tau the errors of tau, in the components whose T_ex is fixed."""
    size = fitter.model.emitter.size
    for component in range(component_count(fitter)):
        contrast = fitter.model.fixed_contrast[component]
        if np.isnan(contrast):
            continue
        a = component * size + AMPLITUDE
        tau = component * size + TAU
        for i in range(fitter.descent.size[0]):
            covariance[a, i] = covariance[i, a] = contrast * covariance[tau, i]
        covariance[a, a] = contrast * contrast * covariance[tau, tau]
        for file in range(per_gain.shape[0]):
            per_gain[file, a] = contrast * per_gain[file, tau]


@inner
def store_solution(fitter: Fitter, by_sums: bool, solutions: Solutions, pixel: int) -> None:
    """Store `trial`, which solves Z^T r = 0, with the sandwich covariance H^-1 Z^T C Z H^-T, where H = Z^T J.

    The descent must contain H^-1. Z^T C Z is left in `Fitter.noise_matrix`.

    by_sums: whether Z are the weights of a ratio fit's sums. Otherwise the fit is least squares, and Z is J.
    """
    model = fitter.model
    descent = fitter.descent
    n = descent.size[0]
    count = component_count(fitter)
    covariance = solutions.covariance[pixel]
    per_gain = solutions.per_gain[pixel]
    if by_sums:
        noise_products_of_sums(model, fitter.noise_matrix)
    else:
        noise_products(model, count, fitter.noise_matrix)
    clear(covariance)
    add_product(descent.inverse, fitter.noise_matrix, descent.inverse, n, covariance[:n, :n])
    # A gain g changes the data by g T, and so the solution by g H^-1 Z^T T.
    for file in range(per_gain.shape[0]):
        fill_file_model(model, file)
        if by_sums:
            project_on_sums(model, FILE_MODEL, fitter.projection)
        else:
            project(model, FILE_MODEL, count, fitter.projection)
        for i in range(n):
            per_gain[file, i] = dot(descent.inverse[i, :n], fitter.projection)
    copy_values(descent.trial, solutions.parameters[pixel], n)
    _follow_fixed_tex(fitter, covariance, per_gain)
