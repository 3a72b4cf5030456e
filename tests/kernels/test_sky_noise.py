"""The variance of sums of correlated pixels, against the double sum written out."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from coldens.kernels.physics.sky_noise import NoiseCovariance

SIZE = 70
Y, X = np.indices((SIZE, SIZE))
RADIUS = np.hypot(X - 30, Y - 35)
TILTED = np.array([[3.0, 1.2], [1.2, 1.0]])


def variances(covariance, noise, masks):
    """Return `variance_of_sum` for the pixels of each mask."""
    y, x = np.concatenate([np.nonzero(mask) for mask in masks], axis=1)
    starts = np.cumsum([0, *(mask.sum() for mask in masks[:-1])])
    return covariance.variance_of_sum(noise[y, x], y, x, starts)


@pytest.mark.parametrize("area", [12.0, 90.0])
def test_sets_of_any_shape_agree_with_the_double_sum(area):
    random = np.random.default_rng(0)
    noise = random.uniform(0.5, 2.0, (SIZE, SIZE))
    speckled = random.random((SIZE, SIZE)) < 0.03
    masks = [RADIUS < 24, (RADIUS > 28) & (RADIUS < 29.5), RADIUS < 0.5, speckled, X == 3, Y == 69, X + Y == 60]
    inverse = np.linalg.inv(TILTED * area / (2 * np.pi * np.sqrt(np.linalg.det(TILTED))))
    expected = []
    for mask in masks:
        places = np.array([X[mask], Y[mask]])
        offsets = places[:, :, None] - places[:, None, :]
        correlation = np.exp(-0.5 * np.einsum("aij,ab,bij->ij", offsets, inverse, offsets))
        expected.append(noise[mask] @ correlation @ noise[mask])
    np.testing.assert_allclose(variances(NoiseCovariance.of(area, TILTED, SIZE), noise, masks), expected, rtol=2e-4)


@pytest.mark.parametrize("area", [1.0, 1.01, 1.3, 2.0, 5.0])
def test_a_wide_sum_has_the_variance_of_the_stated_area(area):
    """Also where the correlation is narrower than a pixel."""
    wide = np.ones((400, 400), bool)
    (variance,) = variances(NoiseCovariance.of(area, np.eye(2), 400), np.ones(wide.shape), [wide])
    assert variance == pytest.approx(area * wide.size, rel=0.005)


def test_smoothing_lowers_the_noise_as_predicted():
    beam_sigma = 1.5
    kernel_sigma = 2.5
    noise = gaussian_filter(np.random.default_rng(1).standard_normal((1000, 1000)), beam_sigma, mode="wrap")
    covariance = NoiseCovariance.of(4 * np.pi * beam_sigma**2, np.eye(2), 1000)
    measured = gaussian_filter(noise, kernel_sigma, mode="wrap").std() / noise.std()
    assert covariance.rms_after_smoothing(kernel_sigma**2 * np.eye(2)) == pytest.approx(measured, rel=0.02)
