from functools import partial

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from hybrida.data import sample_path
from tests.methods.contract import Case, Contract, bent, cases
from tests.methods.linear import Linear, seeded


class TestContract(Contract):
    case = cases(
        Case("filter", hd.KalmanFilter, hd.KalmanFilter),
        Case("smoother", hd.KalmanSmoother, hd.KalmanSmoother, smoother=True),
        Case("perfect", hd.KalmanSmoother, hd.KalmanSmoother, smoother=True, model_noise=False),
        Case("unscented", hd.UnscentedKalmanFilter, hd.UnscentedKalmanFilter),
        Case("reduced", partial(hd.ReducedRankFilter, 2), partial(hd.ReducedRankFilter, 3)),
        Case(
            "reduced, perfect",
            partial(hd.ReducedRankFilter, 2),
            partial(hd.ReducedRankFilter, 9),
            model_noise=False,
        ),
        Case("interpolation", hd.OptimalInterpolation),
        Case("selection", partial(hd.OptimalInterpolation, radius=1, nearest=2)),
    )


def test_nile_matches_the_published_figures():
    y = torch.tensor(np.loadtxt(sample_path("nile"), delimiter=",", skiprows=1)[:, 1:])
    prior = hd.Gaussian([1000.0], 1e6)
    system = hd.StateSpace(lambda x: x, prior=prior, obs_noise=15099, model_noise=1469.1)
    filtered, smoothed = hd.KalmanFilter()(system, y), hd.KalmanSmoother()(system, y)
    y[20:40] = y[60:80] = torch.nan
    found = [
        (filtered.log_likelihood, -640.3805408207),
        (hd.KalmanFilter()(system, y).log_likelihood, -388.4219399199),
        (filtered.mean[-1], 798.370293),
        (filtered.var[-1], 4032.157942),
        (smoothed.mean[0], 1111.219863),
        (smoothed.var[0], 4015.964937),
    ]
    for ours, published in found:
        assert ours.item() == pytest.approx(published, rel=1e-8)


def test_extended_smoother_is_rauch_tung_striebel_with_inflation_as_noise():
    linear = Linear.random()
    system, inflation = bent(linear), 1.1
    y = hd.simulate(system, 5, generator=seeded())[1]
    mean, cov, steps = linear.mean, linear.cov, []
    for row in y:
        before, spread = mean, inflation**2 * cov
        slope = torch.autograd.functional.jacobian(system.observe, before)
        gain = spread @ slope.T @ (slope @ spread @ slope.T + linear.obs_noise).inverse()
        mean, cov = before + gain @ (row - system.observe(before)), spread - gain @ slope @ spread
        tangent = torch.autograd.functional.jacobian(system.dynamics, mean)
        steps.append((before, spread, mean, cov, tangent))
        mean, cov = system.dynamics(mean), tangent @ cov @ tangent.T + linear.model_noise
    estimate = hd.KalmanSmoother(inflation)(system, y)
    assert_close(estimate.filter_mean, torch.stack([step[2] for step in steps]))
    mean, cov = steps[-1][2:4]
    for time in reversed(range(4)):
        (_, _, analysis, error, tangent), (before, spread, *_) = steps[time : time + 2]
        gain = error @ tangent.T @ spread.inverse()
        mean, cov = analysis + gain @ (mean - before), error + gain @ (cov - spread) @ gain.T
        assert_close((estimate.mean[time], estimate.var[time]), (mean, cov.diag()))


@pytest.mark.parametrize(
    "method", [hd.KalmanFilter(), hd.UnscentedKalmanFilter(), hd.ReducedRankFilter(3)], ids=type
)
@pytest.mark.parametrize("prior_var", [0.0, 1.0])
def test_singular_covariances_keep_values_and_gradients_exact(method, prior_var):
    linear = Linear.random()
    y, gradients = linear.observations(), []
    only_first = torch.tensor([1.0, 0.0, 0.0], dtype=torch.float64).diag()
    for score in (lambda case: method(case.system(), y).log_likelihood, lambda c: c.smoothed(y)[2]):
        dynamics = linear.dynamics.clone().requires_grad_()
        value = score(
            linear.but(dynamics=dynamics, cov=prior_var * only_first, model_noise=only_first)
        )
        gradients.append((value, *torch.autograd.grad(value, dynamics)))
    assert_close(*gradients, atol=1e-5, rtol=1e-5)
