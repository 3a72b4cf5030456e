"""Levenberg-Marquardt descent within bounds, shared by every fit.

The caller evaluates its own model: it fills `hessian` and `gradient` at `trial`, and calls `advance`
until that returns False.
"""

import numpy as np

from ..jit import Array, Record, inner
from .algebra import copy_into, invert

_CHI2, _DAMPING, _EVALUATIONS = range(3)
_MOST_EVALUATIONS = 60


class Descent(Record):
    """Arrays run over the most parameters that it may have."""

    size: Array  # (1,) how many it has now
    trial: Array  # the solution once `advance` returns False
    low: Array  # equal limits fix a parameter
    high: Array
    max_step: Array  # the longest step
    hessian: Array  # J^T J
    gradient: Array  # J^T r
    best: Array
    best_hessian: Array
    best_gradient: Array
    step: Array
    free: Array
    scratch: Array
    inverse: Array
    state: Array


def new_descent(size: int) -> Descent:
    return Descent(
        **{
            name: np.zeros(size)
            for name in ("trial", "low", "high", "max_step", "gradient", "best", "best_gradient", "step")
        },
        **{name: np.zeros((size, size)) for name in ("hessian", "best_hessian", "scratch", "inverse")},
        size=np.array([size]),
        free=np.ones(size, bool),
        state=np.zeros(3),
    )


@inner
def begin(descent: Descent) -> None:
    """Start from `trial`, moved inside the limits."""
    descent.state[_CHI2], descent.state[_DAMPING], descent.state[_EVALUATIONS] = np.inf, 1e-3, 0
    for i in range(descent.size[0]):
        descent.trial[i] = min(max(descent.trial[i], descent.low[i]), descent.high[i])
        descent.best[i] = descent.trial[i]


@inner
def least_chi2(descent: Descent) -> float:
    return descent.state[_CHI2]


@inner
def converged(descent: Descent) -> bool:
    return descent.state[_EVALUATIONS] < _MOST_EVALUATIONS and descent.state[_CHI2] < np.inf


@inner
def _solve(hessian: Array, gradient: Array, damping: float, free: Array, factor: Array, step: Array) -> float:
    """The damped step of the free parameters, by Cholesky's method. Returns the fall in chi-square that it predicts."""
    n = step.size
    for i in range(n):
        factor[i, i], step[i] = 0.0, 0.0
        if not free[i]:
            continue
        diagonal, forward = hessian[i, i] * (1 + damping), gradient[i]
        for j in range(i):
            factor[i, j] = 0.0
            if factor[j, j] > 0:
                value = hessian[i, j]
                for k in range(j):
                    value -= factor[i, k] * factor[j, k]
                factor[i, j] = value * factor[j, j]
                diagonal -= factor[i, j] ** 2
                forward -= factor[i, j] * step[j]
        if diagonal > 0:
            factor[i, i] = 1 / np.sqrt(diagonal)
            step[i] = forward * factor[i, i]
    gain = 0.0
    for i in range(n - 1, -1, -1):
        gain += step[i] * step[i]
        if factor[i, i] > 0:
            for j in range(i + 1, n):
                if factor[j, j] > 0:
                    step[i] -= factor[j, i] * step[j]
            step[i] *= factor[i, i]
    return gain


@inner
def hold_pressed(descent: Descent, position: Array) -> bool:
    """Take out of `free` what the step pushes through a limit that it is at. Returns whether there was any."""
    pressed = False
    for i in range(descent.size[0]):
        step = descent.step[i]
        if (step < 0 and position[i] <= descent.low[i]) or (step > 0 and position[i] >= descent.high[i]):
            descent.free[i], pressed = False, True
    return pressed


@inner
def take_step(descent: Descent, position: Array) -> None:
    """Set `trial` along the step, as far as `max_step` and the limits allow."""
    length = 1.0
    for i in range(descent.size[0]):
        step = descent.step[i]
        if step != 0:
            room = descent.high[i] - position[i] if step > 0 else position[i] - descent.low[i]
            length = min(length, min(room * (1 + 1e-9), descent.max_step[i]) / abs(step))
    for i in range(descent.size[0]):
        descent.trial[i] = min(max(position[i] + length * descent.step[i], descent.low[i]), descent.high[i])


@inner
def advance(descent: Descent, chi2: float, tolerance: float) -> bool:
    """Take in the evaluation at `trial` and choose the next. False once chi-square can fall by under `tolerance`."""
    state, n = descent.state, descent.size[0]
    state[_EVALUATIONS] += 1
    if chi2 < state[_CHI2]:
        state[_CHI2], state[_DAMPING] = chi2, max(state[_DAMPING] * 0.1, 1e-10)
        copy_into(descent.hessian, descent.best_hessian, n)
        for i in range(n):
            descent.best[i], descent.best_gradient[i] = descent.trial[i], descent.gradient[i]
    else:
        state[_DAMPING] = max(state[_DAMPING] * 10, 1e-3)
    for i in range(n):
        descent.free[i] = descent.low[i] < descent.high[i] and state[_CHI2] < np.inf
    while True:
        gain = _solve(
            descent.best_hessian,
            descent.best_gradient,
            state[_DAMPING],
            descent.free,
            descent.scratch,
            descent.step[:n],
        )
        if not hold_pressed(descent, descent.best):
            break
    take_step(descent, descent.best)
    if gain > tolerance and state[_EVALUATIONS] < _MOST_EVALUATIONS:
        return True
    # The last step is taken unseen only where it is too short for the model to bend.
    short = gain <= tolerance
    for i in range(n):
        short = short and abs(descent.step[i]) <= 0.05 * descent.max_step[i]
    for i in range(n):
        descent.trial[i] = descent.trial[i] if short else descent.best[i]
    return False


@inner
def invert_hessian(descent: Descent, hessian: Array) -> bool:
    """Set `inverse` from one of its Hessians, over all that is not fixed. False if it is singular."""
    n = descent.size[0]
    copy_into(hessian, descent.scratch, n)
    for i in range(n):
        descent.free[i] = descent.low[i] < descent.high[i] and hessian[i, i] > 0
    return invert(descent.scratch, descent.free[:n], descent.inverse)


@inner
def at_limit(descent: Descent, index: int) -> bool:
    low, high = descent.low[index], descent.high[index]
    return low < high and not low < descent.trial[index] < high
