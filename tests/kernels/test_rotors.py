"""Sum rules and limits that asymmetric tops and open shells must obey, whatever their constants."""

import numpy as np
import pytest

from coldens.kernels.physics.asymmetric import Watson, axis_strengths, watson_states
from coldens.kernels.physics.constants import KELVIN_PER_HERTZ
from coldens.kernels.physics.open_shell import Radical, manifold, manifold_strengths


@pytest.mark.parametrize("seed", range(4))
def test_each_axis_sums_to_the_level_s_weight(seed):
    rng = np.random.default_rng(seed)
    top, j = Watson(np.sort(rng.uniform(5e9, 3e11, 3))[::-1], "AS"[seed % 2], rng.normal(0, 1e4, 5)), rng.integers(1, 9)
    below, own, above = (watson_states(j + step, top) for step in (-1, 0, 1))
    total = axis_strengths(own, below).sum(2) + axis_strengths(own, own).sum(2) + axis_strengths(above, own).sum(1)
    np.testing.assert_allclose(total, 2 * j + 1)


def test_the_lowest_levels_of_a_top_and_their_axes():
    top = Watson((7e10, 3e10, 2e10))
    ground, first = watson_states(0, top), watson_states(1, top)
    np.testing.assert_allclose(first.energy / KELVIN_PER_HERTZ, [5e10, 9e10, 10e10])
    np.testing.assert_allclose(axis_strengths(first, ground)[..., 0], np.eye(3), atol=1e-12)


@pytest.mark.parametrize(("electron", "nucleus"), [(0.5, 0.5), (0.5, 1.0), (1.0, 0.0), (1.0, 1.5)])
def test_an_open_shell_s_strengths_sum_to_the_level_s_weight(electron, nucleus):
    radical = Radical(electron, [4e10], [2e8], [1e11 * (electron == 1)], nucleus, 4e7, 2e7, 1e6)
    own = manifold(radical, total := electron + nucleus + 3)
    strengths = sum(manifold_strengths(radical, own, manifold(radical, total + step)).sum(1) for step in (-1, 0, 1))
    np.testing.assert_allclose(strengths, 2 * total + 1)
