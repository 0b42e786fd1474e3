import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from hybrida.methods.kalman.unscented import unscented_transform
from tests.methods.linear import Linear


@pytest.mark.parametrize("alpha, beta, kappa", [(1, 2, 0), (0.1, 2, 1), (1, 0, 2), (1, 2, -1)])
def test_transform_equals_the_weighted_sums_of_sigma_points(alpha, beta, kappa):
    linear = Linear.random()
    mean, modes = linear.mean, torch.linalg.cholesky(linear.cov).T

    def function(x):
        return x[..., :2].sin() * x[..., 1:].exp()

    scale = alpha**2 * (3 + kappa)
    points = mean + scale**0.5 * torch.cat([0 * modes[:1], modes, -modes])
    weights = torch.tensor([1 - 3 / scale] + [0.5 / scale] * 6, dtype=torch.float64)
    expected = weights @ function(points)
    weights[0] += 1 - alpha**2 + beta
    errors = function(points) - expected
    found, factor = unscented_transform(function, mean, modes, alpha, beta, kappa)
    assert_close(found, expected)
    assert_close(factor.T @ factor, errors.T * weights @ errors)
    assert_close(modes.T @ factor[:3], (points - mean).T * weights @ errors)


def test_square_of_a_gaussian_has_its_exact_moments():
    system = hd.StateSpace(torch.square, prior=hd.Gaussian([3.0], 4.0), obs_noise=1.0)
    estimate = hd.UnscentedKalmanFilter()(system, torch.full((2, 1), torch.nan))
    assert estimate.mean[1].item() == pytest.approx(3**2 + 4)
    assert estimate.var[1].item() == pytest.approx(4 * 3**2 * 4 + 2 * 4**2)


def test_variables_of_very_different_sizes_keep_their_variance():
    var = torch.tensor([1e12, 1e-12], dtype=torch.float64)
    system = hd.StateSpace(lambda x: x, prior=hd.Gaussian(0 * var, var), obs_noise=var)
    estimate = hd.UnscentedKalmanFilter()(system, torch.zeros(3, 2))
    assert_close(estimate.var[-1], var / 4, atol=0, rtol=1e-9)


def test_weights_that_allow_a_negative_variance_are_refused():
    linear = Linear.random()
    with pytest.raises(hd.InputError, match="negative variances"):
        hd.UnscentedKalmanFilter(beta=0, kappa=-1)(linear.system(), linear.observations())
