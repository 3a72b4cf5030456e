"""The quick, seeded version of error_coverage.py."""

import pytest
from validation import error_coverage

from support.data import real

NAMES = [name for name in error_coverage.CASES if "channel" not in name and name != "non-lte"]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("snr", "hanning"), [(10, False), (50, True)])
def test_errors_hold(name, snr, hanning):
    if "non-lte" in name:
        real("catalogues/lamda")
    cell = error_coverage.measure(name, snr, hanning, 5000)
    assert cell.unflagged >= 0.95
    assert all(0.64 <= coverage <= 0.72 for coverage in cell.coverage.values()), cell
    assert all(abs(bias) < 0.25 for bias in cell.bias.values()), cell


@pytest.mark.parametrize(
    "name", ["thin", "hyperfine-fit", "hyperfine-ratio", "ammonia", "isotopologue, ratio", "rotation-diagram"]
)
@pytest.mark.parametrize(("hanning", "given"), [(False, False), (True, True)])
def test_noise_is_seldom_detected(name, hanning, given):
    assert error_coverage.false_alarms(name, hanning, given, 4000) < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in NAMES if "non-lte" not in name])
def test_errors_and_detections_allow_for_a_fitted_baseline(name):
    cell = error_coverage.measure(name, 30, True, 4000, baseline=4)
    assert cell.unflagged >= 0.95
    assert all(0.64 <= coverage <= 0.72 for coverage in cell.coverage.values()), cell
    assert error_coverage.false_alarms(name, True, True, 3000, baseline=1) < 0.005
    assert error_coverage.false_alarms(name, False, True, 3000, baseline=4) < 0.005


def test_upper_limits_hold():
    assert 0.0005 < error_coverage.limits_that_fail(5, True, 20000) < 0.003
