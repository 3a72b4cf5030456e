"""The fitting machinery against brute force and scipy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import least_squares

from coldens.kernels.numerics import correlation, statistics
from support.sky import axis_of, cloud_with_tau, line_of, mapped, simulated

AXIS = axis_of(-14, 14, 0.1)


def brute_force(line, amplitude, tau, velocity, sigma):
    fine = AXIS[:, None] + 0.1 * (np.arange(41) - 20) / 41
    profile = np.exp(-0.5 * ((fine[..., None] - velocity - line.offsets) / sigma) ** 2) @ line.strengths
    return (amplitude / tau * -np.expm1(-tau * profile)).mean(axis=1)


@pytest.mark.parametrize("sigma", [0.06, 0.2, 0.9])
def test_solution_errors_and_model_are_those_of_scipy(sigma):
    line = line_of("N2H+")
    cube = simulated(line, cloud_with_tau(line, 9.0, tex=7.0, sigma=sigma, velocity=0.33), AXIS, noise=0.03)
    found = mapped(
        cube, species="N2H+", noise=0.03, correlation=False, noise_profile=False, window=(-14, 14), model=True
    )
    data = cube.values[:, 0, 0]
    best = least_squares(lambda trial: (brute_force(line, *trial) - data) / 0.03, [35, 9, 0.33, sigma])
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    for name, value, error in list(zip(("a", "tau_total", "velocity", "sigma"), best.x, errors, strict=True))[1:]:
        # The mean over a channel is good to a part in a thousand.
        assert abs(found[name].item() - value) < 0.1 * error + 1e-3 * sigma * (name == "sigma")
        assert found[f"{name}_error"].item() == pytest.approx(error, rel=0.02)
    assert found["chi2"].item() * (AXIS.size - 4) == pytest.approx(2 * best.cost, abs=1.0)
    np.testing.assert_allclose(found["model"][:, 0, 0], brute_force(line, *best.x), atol=0.006)
    np.testing.assert_allclose(found["model"] + found["residual"], cube.values, atol=1e-6)


@given(st.integers(0, 1000), st.integers(1, 30))
def test_error_of_a_sum_is_the_quadratic_form(seed, size):
    weights, lags = np.random.default_rng(seed).normal(size=size), np.array([0.5, 0.1])
    covariance = np.pad([1, *lags], (0, size))[np.abs(np.subtract.outer(range(size), range(size)))]
    assert correlation.sum_errors(weights[None], lags)[0] ** 2 == pytest.approx(weights @ covariance @ weights)


def test_smoothing_taps_give_the_correlation():
    taps = correlation.smoothing_taps(np.array([0.4, 0.1]))
    np.testing.assert_allclose(np.correlate(taps, taps, "full")[taps.size - 1 :][:4], [1, 0.4, 0.1, 0], atol=2e-3)


@pytest.mark.parametrize("freedom", [8, 20, 200])
def test_detection_threshold_is_students(freedom):
    assert statistics.student_threshold(3.0, freedom) == pytest.approx(stats.t.isf(stats.norm.sf(3), freedom), rel=3e-3)
