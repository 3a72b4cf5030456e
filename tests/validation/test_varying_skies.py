"""The quick, seeded version of varying_skies.py."""

import pytest
from validation import varying_skies


@pytest.mark.slow
@pytest.mark.parametrize("name", varying_skies.CASES)
@pytest.mark.parametrize(("temperatures", "noise"), [("smooth", "beam"), ("jumps", "white")])
def test_columns_hold_in_all_detected_pixels(name, temperatures, noise):
    # A beam leaves fewer independent pixels.
    sound, figures = varying_skies.measure(name, temperatures, noise, 128 if noise == "beam" else 96)
    coverage, bias = figures["ntot"][:2]
    assert sound > 0.97, figures
    assert 0.62 <= coverage <= 0.74, figures
    assert abs(bias) < 0.4, figures
