"""The arithmetic of the error budget, against sums worked by hand."""

import numpy as np
import pytest

from coldens.kernels.physics.error_budget import (
    TEX_NOISE,
    TROT_NOISE,
    Estimate,
    InputErrors,
    LogNormalEstimate,
    Source,
    split_error,
)

GAIN = Source("calibration")
SECOND_GAIN = Source("calibration", 1)


def test_only_statistical_parts_enter_the_statistical_error():
    estimate = Estimate(np.array(100.0), np.array(3.0), {TEX_NOISE: np.array(-4.0), GAIN: np.array(12.0)})
    assert estimate.statistical_error == 5
    assert estimate.error == 13
    assert estimate.percentiles() == (87, 113)


def test_squared_columns_do_not_overflow_single_precision():
    estimate = Estimate(np.float32([1e24]), np.float32([3e22]), {GAIN: np.float32([4e22])})
    assert estimate.error == pytest.approx(5e22)


def test_a_source_that_acts_twice_adds_linearly():
    errors = InputErrors(calibration=0.1, tex={GAIN: np.array(2.0), SECOND_GAIN: np.array(1.0)})
    estimate = errors.propagate(np.array(50.0), np.array(0.0), per_gain={0: np.array(50.0)}, per_tex=np.array(-4.0))
    assert estimate.parts == {GAIN: 5 - 8, SECOND_GAIN: -4}
    assert estimate.error == 5


def test_the_unknown_error_of_an_unused_temperature_does_no_harm():
    errors = InputErrors(trot={TROT_NOISE: np.array([np.nan, np.nan])})
    estimate = errors.propagate(np.ones(2), np.full(2, 0.5), per_trot=np.array([0.0, 1.0]))
    np.testing.assert_array_equal(estimate.error, [0.5, np.nan])


def test_a_gain_widens_an_interval_in_the_logarithm():
    interval = 100 * np.exp(-0.3), 100 * np.exp(0.3)
    estimate = Estimate(np.array(100.0), np.array(30.0), {GAIN: np.array(40.0)}, interval)
    np.testing.assert_allclose(estimate.percentiles(), [100 * np.exp(-0.5), 100 * np.exp(0.5)])


def test_a_log_normal_error_is_half_of_its_interval():
    logarithm = Estimate(np.log(100.0), np.array(0.3), {GAIN: np.array(0.4)})
    estimate = LogNormalEstimate.from_logarithm(np.array(100.0), logarithm)
    assert estimate.error == pytest.approx(100 * (np.exp(0.5) - np.exp(-0.5)) / 2)
    assert estimate.parts[GAIN] == pytest.approx(40)


def test_a_known_error_is_split_without_changing_it():
    linear_parts = {GAIN: np.array(-6.0), SECOND_GAIN: np.array(8.0)}
    estimate = split_error(np.array(100.0), np.array(13.0), np.array(26.0), linear_parts)
    assert estimate.error == pytest.approx(13)
    assert estimate.statistical_error == pytest.approx(12)
    assert estimate.parts == {GAIN: pytest.approx(-3), SECOND_GAIN: pytest.approx(4)}
