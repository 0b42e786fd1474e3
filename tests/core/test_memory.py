import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from tests.methods.linear import Linear, seeded


def random_walk():
    prior = hd.Gaussian(torch.zeros(1).double(), 2.0)
    return hd.StateSpace(lambda x: x, prior=prior, obs_noise=0.5, model_noise=0.3)


def walk_covariance(rho, times):
    """Of the walk's states (times, times), when its steps have correlation `rho`."""
    k = torch.arange(times)
    sums = (k.unsqueeze(-1) > k).double()
    return 2.0 + 0.3 * sums @ rho ** (k.unsqueeze(-1) - k).abs().double() @ sums.T


def test_coloured_noise_gives_the_dense_posterior_and_its_gradient():
    rho = torch.tensor(0.8, dtype=torch.float64, requires_grad=True)
    y = torch.randn(6, 1, generator=seeded(), dtype=torch.float64)
    estimate = hd.KalmanSmoother()(hd.with_coloured_noise(random_walk(), rho), y)
    cov = walk_covariance(rho, 6)
    total = cov + 0.5 * torch.eye(6)
    evidence = torch.distributions.MultivariateNormal(0 * y[:, 0], total).log_prob(y[:, 0])
    assert_close(estimate.mean[:, :1], cov @ total.inverse() @ y)
    assert_close(estimate.mean[1:, 1], estimate.mean[:, 0].diff())
    assert_close(*(torch.autograd.grad(each, rho) for each in (estimate.log_likelihood, evidence)))


def test_keep_growth_makes_the_variance_grow_as_under_white_noise():
    system = hd.with_coloured_noise(random_walk(), 0.9, keep_growth=True)
    var = hd.KalmanFilter()(system, torch.full((30, 1), torch.nan)).var
    assert_close(var[:, 0], 2 + 0.3 * torch.arange(30).double())
    assert_close(var[:, 1], torch.full((30,), 0.3).double())


def test_time_differences_give_the_dense_posterior():
    system = hd.with_history(random_walk(), lambda x: x[..., 0, :] - x[..., 2, :], lag=2)
    y = torch.randn(6, 1, generator=seeded(), dtype=torch.float64)
    y[:2] = torch.nan
    cov, operator = walk_covariance(0.0, 6), (torch.eye(6)[2:] - torch.eye(6)[:-2]).double()
    mean = cov @ operator.T @ (operator @ cov @ operator.T + 0.5 * torch.eye(4)).inverse() @ y[2:]
    assert_close(hd.KalmanSmoother()(system, y).mean[:, :1], mean)
    assert_close(
        hd.EnKS(40_000)(system, y, generator=seeded()).mean[:, :1], mean, atol=0.03, rtol=0
    )


def test_a_local_analysis_updates_the_noise_where_it_updates_the_state():
    linear = Linear.random(n=8, m=1).but(operator=torch.eye(8).double()[3:4])
    system = hd.with_coloured_noise(linear.system(), 0.7).float()
    estimate = hd.LETKF(9, 1.0, hd.DistanceCutoff(1))(system, torch.ones(2, 1), generator=seeded())
    changed = (estimate.mean - estimate.forecast_mean)[-1].abs() > 1e-5
    assert changed.nonzero().flatten().tolist() == [2, 3, 4, 10, 11, 12]
    assert estimate.mean.dtype == torch.float32


def test_mistakes_are_named():
    with pytest.raises(hd.InputError, match="from 0 to below 1"):
        hd.with_coloured_noise(random_walk(), 2.0)
    with pytest.raises(hd.InputError, match="no model_noise"):
        hd.with_coloured_noise(random_walk().replace(model_noise=None), 0.5)
