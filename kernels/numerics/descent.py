"""Levenberg-Marquardt descent within bounds, shared by every fit.

The caller evaluates its own model: it fills `hessian` and `gradient` at `trial`, and calls `advance`
until that returns False.
"""

import numpy as np

from ..jit import Array, Record, inner
from .algebra import copy_into, copy_values, invert

# The items of `Descent.state`.
_CHI2, _DAMPING, _EVALUATIONS = range(3)
_MOST_EVALUATIONS = 60
# Marquardt's damping is the share by which the Hessian's diagonal is raised. It starts at the first value, and a step
# that fails raises it to that at least.
_FIRST_DAMPING = 1e-3
_LEAST_DAMPING = 1e-10
_DAMPING_AFTER_SUCCESS = 0.1
_DAMPING_AFTER_FAILURE = 10
# A step to a limit goes this fraction too far, so that rounding cannot leave it just short.
_OVERSHOOT = 1e-9
# Over this share of `max_step`, the model is taken to be linear.
_LINEAR_SHARE = 0.05


class Descent(Record):
    """The state of one least-squares fit. Arrays are (parameter,) or (parameter, parameter), for the most it can have.

    J is the Jacobian of the model and r the residual, both in units of the noise.
    """

    # The caller sets these.
    size: Array  # (1,) how many parameters it has now
    trial: Array  # where to evaluate the model; the solution once `advance` returns False
    low: Array  # equal limits fix a parameter
    high: Array
    max_step: Array
    hessian: Array  # J^T J at `trial`
    gradient: Array  # J^T r at `trial`
    # These describe the trial with the least chi-square so far.
    best: Array
    best_hessian: Array
    best_gradient: Array
    # Each step overwrites the next three, so callers may use them between steps.
    step: Array  # before it is shortened to `max_step` and the limits
    free: Array  # bool: whether a parameter takes part in the step
    scratch: Array  # the Cholesky factor, or the matrix that `invert_hessian` destroys
    inverse: Array  # from `invert_hessian`
    state: Array  # (3,) the least chi-square, the damping, and the number of evaluations


def new_descent(size: int) -> Descent:
    """Return the state for fits of up to `size` parameters."""
    vectors = ("trial", "low", "high", "max_step", "gradient", "best", "best_gradient", "step")
    matrices = ("hessian", "best_hessian", "scratch", "inverse")
    return Descent(
        **{name: np.zeros(size) for name in vectors},
        **{name: np.zeros((size, size)) for name in matrices},
        size=np.array([size]),
        free=np.ones(size, bool),
        state=np.zeros(3),
    )


@inner
def begin(descent: Descent) -> None:
    """Start a fit from `trial`, moved inside the limits."""
    descent.state[_CHI2] = np.inf
    descent.state[_DAMPING] = _FIRST_DAMPING
    descent.state[_EVALUATIONS] = 0
    for i in range(descent.size[0]):
        descent.trial[i] = min(max(descent.trial[i], descent.low[i]), descent.high[i])
        descent.best[i] = descent.trial[i]


@inner
def least_chi2(descent: Descent) -> float:
    """Return the least chi-square that the fit has seen."""
    return descent.state[_CHI2]


@inner
def converged(descent: Descent) -> bool:
    """Return whether a fit ended at a finite chi-square, before it ran out of evaluations."""
    return descent.state[_EVALUATIONS] < _MOST_EVALUATIONS and descent.state[_CHI2] < np.inf


@inner
def _solve(hessian: Array, gradient: Array, damping: float, free: Array, factor: Array, step: Array) -> float:
    """Fill `step` with the damped Gauss-Newton step, and return the fall in chi-square that it predicts.

    The method is Cholesky's. `factor` gets the lower triangle L, with 1/L_ii on its diagonal. That is 0 for a parameter
    that is not free or that the data do not constrain, and such a parameter does not move.
    """
    n = step.size
    # Factorise, and solve L y = gradient on the way.
    for i in range(n):
        factor[i, i] = 0.0
        step[i] = 0.0
        if not free[i]:
            continue
        diagonal = hessian[i, i] * (1 + damping)
        remainder = gradient[i]
        for j in range(i):
            factor[i, j] = 0.0
            if factor[j, j] > 0:
                value = hessian[i, j]
                for k in range(j):
                    value -= factor[i, k] * factor[j, k]
                factor[i, j] = value * factor[j, j]
                diagonal -= factor[i, j] ** 2
                remainder -= factor[i, j] * step[j]
        if diagonal > 0:
            factor[i, i] = 1 / np.sqrt(diagonal)
            step[i] = remainder * factor[i, i]
    # Solve L^T step = y. The predicted fall is the sum of y^2.
    fall = 0.0
    for i in range(n - 1, -1, -1):
        fall += step[i] * step[i]
        if factor[i, i] > 0:
            for j in range(i + 1, n):
                if factor[j, j] > 0:
                    step[i] -= factor[j, i] * step[j]
            step[i] *= factor[i, i]
    return fall


@inner
def hold_pressed(descent: Descent, position: Array) -> bool:
    """Take out of `free` each parameter that is at a limit and that `step` points beyond. Return whether any was."""
    any_pressed = False
    for i in range(descent.size[0]):
        step = descent.step[i]
        if (step < 0 and position[i] <= descent.low[i]) or (step > 0 and position[i] >= descent.high[i]):
            descent.free[i] = False
            any_pressed = True
    return any_pressed


@inner
def take_step(descent: Descent, position: Array) -> None:
    """Set `trial` to a position plus as much of `step` as `max_step` and the limits allow."""
    share = 1.0
    for i in range(descent.size[0]):
        step = descent.step[i]
        if step != 0:
            room = descent.high[i] - position[i] if step > 0 else position[i] - descent.low[i]
            share = min(share, min(room * (1 + _OVERSHOOT), descent.max_step[i]) / abs(step))
    for i in range(descent.size[0]):
        descent.trial[i] = min(max(position[i] + share * descent.step[i], descent.low[i]), descent.high[i])


@inner
def _judge_trial(descent: Descent, chi2: float) -> None:
    """Keep the trial and damp less if it is the best so far. Otherwise damp more."""
    state = descent.state
    state[_EVALUATIONS] += 1
    if chi2 < state[_CHI2]:
        n = descent.size[0]
        state[_CHI2] = chi2
        state[_DAMPING] = max(state[_DAMPING] * _DAMPING_AFTER_SUCCESS, _LEAST_DAMPING)
        copy_into(descent.hessian, descent.best_hessian, n)
        copy_values(descent.gradient, descent.best_gradient, n)
        copy_values(descent.trial, descent.best, n)
    else:
        state[_DAMPING] = max(state[_DAMPING] * _DAMPING_AFTER_FAILURE, _FIRST_DAMPING)


@inner
def _choose_step(descent: Descent) -> float:
    """Fill `step` from the best point by the active-set method, and return the fall in chi-square that it predicts."""
    n = descent.size[0]
    damping = descent.state[_DAMPING]
    for i in range(n):
        descent.free[i] = descent.low[i] < descent.high[i] and descent.state[_CHI2] < np.inf
    step = descent.step[:n]
    while True:
        fall = _solve(descent.best_hessian, descent.best_gradient, damping, descent.free, descent.scratch, step)
        if not hold_pressed(descent, descent.best):
            return fall


@inner
def advance(descent: Descent, chi2: float, tolerance: float) -> bool:
    """Take in the evaluation at `trial`, choose the next, and return whether the fit goes on.

    It ends when a step would lower chi-square by under `tolerance`, or when it runs out of evaluations.
    """
    _judge_trial(descent, chi2)
    fall = _choose_step(descent)
    take_step(descent, descent.best)
    if fall > tolerance and descent.state[_EVALUATIONS] < _MOST_EVALUATIONS:
        return True
    # The last step is not evaluated, so it is kept only if the model is linear over it.
    is_safe = fall <= tolerance
    for i in range(descent.size[0]):
        is_safe = is_safe and abs(descent.step[i]) <= _LINEAR_SHARE * descent.max_step[i]
    if not is_safe:
        copy_values(descent.best, descent.trial, descent.size[0])
    return False


@inner
def invert_hessian(descent: Descent, hessian: Array) -> bool:
    """Set `inverse` to the inverse of a Hessian over the parameters that are not fixed. Return False if singular."""
    n = descent.size[0]
    copy_into(hessian, descent.scratch, n)
    for i in range(n):
        descent.free[i] = descent.low[i] < descent.high[i] and hessian[i, i] > 0
    return invert(descent.scratch, descent.free[:n], descent.inverse)


@inner
def at_limit(descent: Descent, index: int) -> bool:
    """Return whether a parameter of `trial` is at one of its limits without being fixed."""
    low = descent.low[index]
    high = descent.high[index]
    return low < high and not low < descent.trial[index] < high
