"""What a solver leaves for each pixel: parameters, and how noise and calibration move them."""

import numpy as np

from ...jit import Array, Record, inner
from ...model.emitters import AMPLITUDE, TAU
from ...model.products import calibration_pull, noise_products
from ...numerics.algebra import add_product, clear, copy_values, dot
from .least_squares import Fitter


class Solutions(Record):
    """Parameters are those of each component in turn."""

    count: Array  # (pixel,) of components; 0 where there is no solution
    parameters: Array  # (pixel, parameter)
    covariance: Array  # (pixel, parameter, parameter), from noise
    per_gain: Array  # (pixel, file, parameter): their change with each file's fractional calibration error
    thin: Array  # (pixel, component): tau was not significant, and is held at 0
    chi2: Array  # (pixel,) reduced
    groups: Array  # (pixel, group, 2) from `weigh_groups`


def new_solutions(pixels: int, components: int, size: int, files: int, groups: int) -> Solutions:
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
def _follow_held_tex(fitter: Fitter, covariance: Array, per_gain: Array) -> None:
    """Where T_ex is held, a = f dJ tau has the errors of tau."""
    n, size = fitter.descent.size[0], fitter.model.emitter.size
    for component in range(n // size):
        a, tau, held = component * size + AMPLITUDE, component * size + TAU, fitter.model.held_contrast[component]
        if not np.isnan(held):
            for i in range(n):
                covariance[a, i] = covariance[i, a] = held * covariance[tau, i]
            covariance[a, a] = held * held * covariance[tau, tau]
            for file in range(per_gain.shape[0]):
                per_gain[file, a] = held * per_gain[file, tau]


@inner
def store_solution(fitter: Fitter, first_sum: int, out: Solutions, pixel: int) -> None:
    """Keep `trial`, which solves Z^T r = 0, with the covariance H^-1 Z^T C Z H^-T, where H = Z^T J.

    The descent holds H^-1. Z are the model's derivatives from `first_sum` on; for least squares they are J.
    """
    model, descent, n = fitter.model, fitter.descent, fitter.descent.size[0]
    count, covariance, per_gain = (first_sum + n) // model.emitter.size, out.covariance[pixel], out.per_gain[pixel]
    noise_products(model, count, descent.scratch)
    clear(covariance)
    add_product(descent.inverse, descent.scratch[first_sum:, first_sum:], descent.inverse, n, covariance[:n, :n])
    for file in range(per_gain.shape[0]):
        calibration_pull(model, count, file, descent.step)
        for i in range(n):
            per_gain[file, i] = dot(descent.inverse[i, :n], descent.step[first_sum:])
    copy_values(descent.trial, out.parameters[pixel], n)
    _follow_held_tex(fitter, covariance, per_gain)
