"""Wide priors, sharp observations and odd units, against conditioning in exact fractions."""

import math
from fractions import Fraction
from functools import cache, partial

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from tests.methods.linear import Linear, seeded

FILTERS = {
    "kalman": hd.KalmanFilter,
    "unscented": hd.UnscentedKalmanFilter,
    "reduced": partial(hd.ReducedRankFilter, 3),
    "sparse": hd.SparseKalmanFilter,
}
SMOOTHERS = {"smoother": hd.KalmanSmoother, "sparse smoother": hd.SparseKalmanSmoother}
FAMILY = FILTERS | SMOOTHERS
TREND = ((1, 1), (0, 1))
Y = (0.0, 1.0, math.nan, 2.7, 4.4, 4.9)


def tensor(values):
    return torch.tensor(np.array(values, dtype=float))


@cache
def exactly(matrix, seen, prior, noise, errors, y):
    """The means and variances (T, n) given all of `y`, and log p(y). Row k sees x[k] @ seen."""
    exact = np.vectorize(Fraction, otypes=[object])
    n, rows, step = len(prior), len(y), exact(matrix)
    sources = np.split(exact(np.eye(n * rows)), rows)
    for k in range(1, rows):
        sources[k] = sources[k] + step @ sources[k - 1]
    response = np.concatenate(sources)
    cov = response * exact(prior + noise * (rows - 1)) @ response.T
    mean, evidence = exact(np.zeros(n * rows)), 0.0
    for operator, value in zip(exact(np.kron(np.eye(rows), seen)), y, strict=True):
        if not math.isnan(value):
            link, departure = cov @ operator, Fraction(value) - mean @ operator
            total = link @ operator + Fraction(errors)
            mean, cov = mean + link * departure / total, cov - np.outer(link, link) / total
            evidence -= (math.log(2 * math.pi * total) + departure**2 / total) / 2
    return tensor(mean).view(rows, n), tensor(cov.diagonal()).view(rows, n), tensor(evidence)


def system_of(matrix, seen, prior, noise, errors, declared=False):
    dynamics, observe = hd.Affine(matrix), hd.Affine([seen])
    dynamics.is_linear = observe.is_linear = declared
    prior = hd.Gaussian(torch.zeros(len(prior)).double(), prior)
    noise = noise if any(noise) else None
    return hd.StateSpace(dynamics, observe, prior=prior, obs_noise=errors, model_noise=noise)


CASES = {
    "wide prior": (TREND, (1, 0), (1e10, 1e10), (0, 0), 0.01),
    "wider, with noise": (TREND, (1, 0), (1e14, 1e14), (0.1, 0.01), 0.01),
    "a sum is seen": (((0.9, 0.2), (-0.3, 1.0)), (1, 1), (1e12, 1e12), (0, 0.1), 0.01),
    "sharp": (TREND, (1, 0), (1, 1), (0.1, 0.01), 1e-14),
    "exact": (TREND, (1, 0), (1, 1), (0.1, 0.01), 0),
    "exact, noise in the slope": (TREND, (1, 0), (1e6, 1e6), (0, 0.01), 0),
    "odd units": (((0.9, 1e10), (-1e-11, 0.8)), (1, 0), (1, 1e-20), (0.1, 1e-21), 0.1),
    "known constant": (TREND, (1, 0), (1, 0), (0.1, 0), 0.1),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", FAMILY)
def test_equals_conditioning_in_exact_fractions(name, case):
    estimate = FAMILY[name]()(system_of(*CASES[case]), tensor(Y)[:, None])
    mean, var, evidence = exactly(*CASES[case], Y)
    rows = slice(None) if name in SMOOTHERS else slice(-1, None)
    scale = estimate.forecast_var[-1] + 1e-40
    assert (estimate.var >= 0).all()
    assert ((estimate.mean - mean).abs() <= 1e-6 * var.sqrt() + 1e-9 * scale.sqrt())[rows].all()
    assert ((estimate.var - var).abs() <= 1e-6 * var + 1e-17 * scale)[rows].all()
    assert_close(estimate.log_likelihood, evidence, rtol=1e-7, atol=0)


@pytest.mark.parametrize("name", SMOOTHERS)
def test_a_line_through_three_points_under_a_wide_prior(name):
    estimate = SMOOTHERS[name]()(system_of(*CASES["wide prior"]), tensor([[0], [1], [2]]))
    assert_close(estimate.var[0], tensor([0.05 / 6, 0.005]), rtol=1e-8, atol=0)


@pytest.mark.parametrize("name", ["smoother", "unscented"])
def test_gradient_under_a_wide_prior(name):
    matrix, seen, prior, noise, errors = CASES["a sum is seen"]

    def score(mean, var, evidence):
        return evidence + (mean + var)[0 if name in SMOOTHERS else -1].sum()

    def moved(h):
        return score(*exactly(((0.9 + h, 0.2), matrix[1]), seen, prior, noise, errors, Y))

    system = system_of(*CASES["a sum is seen"])
    weights = system.dynamics.matrix.requires_grad_()
    estimate = FAMILY[name]()(system, tensor(Y)[:, None])
    slope = torch.autograd.grad(
        score(estimate.mean, estimate.var, estimate.log_likelihood), weights
    )
    assert_close(slope[0][0, 0], (moved(1e-6) - moved(-1e-6)) / 2e-6, rtol=1e-5, atol=0)


def one_variable(**noises):
    return hd.StateSpace(lambda x: x, prior=hd.Gaussian(torch.zeros(1).double(), 1.0), **noises)


@pytest.mark.parametrize("make", [*FAMILY.values(), hd.OptimalInterpolation])
def test_observations_without_error_are_the_estimate(make):
    estimate = make()(one_variable(obs_noise=0.0, model_noise=1.0), tensor([[3], [4]]))
    assert_close((estimate.mean, estimate.var), (tensor([[3], [4]]), tensor([[0], [0]])))
    assert estimate.log_likelihood.item() == pytest.approx(-5 - math.log(2 * math.pi))


@pytest.mark.parametrize("name", FAMILY)
def test_an_exact_observation_of_what_is_known_exactly_is_refused(name):
    with pytest.raises(hd.InputError, match="obs_noise is zero for observation 0 at time 1"):
        FAMILY[name]()(one_variable(obs_noise=0.0), tensor([[3], [4]]))


@pytest.mark.parametrize("copies", [2, 9])
@pytest.mark.parametrize("name", FAMILY)
def test_many_sharp_observations_of_one_variable(name, copies):
    system = one_variable(obs_noise=1e-14).replace(observe=hd.Selection([0] * copies))
    estimate = FAMILY[name]()(system, torch.full((1, copies), 3.0).double())
    constants = copies * math.log(2 * math.pi) + (copies - 1) * math.log(1e-14) + math.log(copies)
    assert estimate.log_likelihood.item() == pytest.approx(-4.5 - constants / 2, abs=1e-6)
    assert estimate.var.item() == pytest.approx(1e-14 / copies, rel=1e-6, abs=0)


def test_carrying_on_keeps_the_digits_and_honours_a_changed_covariance():
    system, y = system_of(*CASES["a sum is seen"]), tensor(Y)[:, None]
    whole, state = hd.KalmanFilter()(system, y), hd.KalmanFilter()(system, y[:1]).state
    assert_close(
        hd.KalmanFilter()(system, y[1:], state=state).var, whole.var[1:], rtol=1e-9, atol=0
    )
    eye = torch.eye(2).double()
    for belief in (state.belief | {"cov": eye}, {"mean": state.belief["mean"], "cov": eye}):
        later = hd.KalmanFilter()(system, y[1:], state=hd.State(1, belief))
        assert_close(later.forecast_var[0], tensor([0.85, 1.19]))


@pytest.mark.parametrize("name", ["kalman", "smoother", "sparse smoother"])
@pytest.mark.parametrize("form", [lambda q: q, torch.diag], ids=["vector", "matrix"])
def test_gradient_at_a_variance_of_zero(name, form):
    linear, results = Linear.random(), []
    y = linear.observations()
    for ours in (True, False):
        q, p = (tensor(x).requires_grad_() for x in ([0.3, 0, 0], [0, 1, 0]))
        mean, var, evidence = linear.but(model_noise=q.diag(), cov=p.diag()).smoothed(y)
        if ours:
            prior = hd.Gaussian(linear.mean, form(p))
            estimate = FAMILY[name]()(linear.system().replace(model_noise=form(q), prior=prior), y)
            mean, var, evidence = estimate.mean, estimate.var, estimate.log_likelihood
        rows = slice(None) if name in SMOOTHERS else -1
        results.append(torch.autograd.grad(evidence + (mean + var)[rows].sum(), (q, p)))
    assert_close(*results)


@pytest.mark.parametrize("model_noise", [True, False])
def test_draws_have_the_covariance_across_time_of_dense_conditioning(model_noise):
    linear = Linear.random(n=2, model_noise=model_noise)
    y = linear.observations(times=4)
    blocks = [
        [torch.linalg.matrix_power(linear.dynamics, k - j) * (j <= k) for j in range(4)]
        for k in range(4)
    ]
    response = torch.cat([torch.cat(row, 1) for row in blocks])
    noise = linear.model_noise if model_noise else 0 * linear.cov
    cov = response @ torch.block_diag(linear.cov, *[noise] * 3) @ response.T
    seen = ~y.flatten().isnan()
    operator = torch.block_diag(*[linear.operator] * 4)[seen]
    total = operator @ cov @ operator.T + torch.block_diag(*[linear.obs_noise] * 4)[seen][:, seen]
    cov = cov - cov @ operator.T @ total.inverse() @ operator @ cov
    estimate = hd.KalmanSmoother(draws=100_000)(linear.system(), y, generator=seeded())
    paths = estimate.ensemble.transpose(0, 1).flatten(1)
    assert_close(paths.mean(0), linear.smoothed(y)[0].flatten(), atol=0.01, rtol=0)
    assert_close(paths.T.cov(), cov, atol=0.01, rtol=0)


def test_a_moving_average_without_observation_noise_has_its_exact_likelihood():
    y, shock = torch.randn(40, generator=seeded()).double(), tensor([[1.0], [0.4]])
    prior = hd.Gaussian([0.0, 0.0], tensor([[1.16, 0.4], [0.4, 0.16]]))
    noises = {"obs_noise": 0, "model_noise": shock @ shock.T}
    system = hd.StateSpace(hd.Affine([[0.0, 1], [0, 0]]), hd.Selection([0]), prior=prior, **noises)
    estimate = hd.KalmanSmoother(draws=3)(system, y[:, None])
    band = torch.full((39,), 0.4, dtype=y.dtype)
    cov = 1.16 * torch.eye(40).double() + band.diag(1) + band.diag(-1)
    dense = torch.distributions.MultivariateNormal(0 * y, cov)
    assert_close(estimate.log_likelihood, dense.log_prob(y))
    assert_close(estimate.ensemble[..., 0], y[:, None].expand(-1, 3))


def test_a_start_without_a_slope_is_named():
    system = one_variable(obs_noise=1).replace(observe=lambda x: x.square().sqrt())
    with pytest.raises(hd.InputError, match="observe has no finite derivative"):
        hd.KalmanFilter()(system, tensor([[1]]))


def test_sigma_points_lost_in_rounding_give_a_warning():
    prior = hd.Gaussian(torch.tensor([100.0]), 1.0)
    system = hd.StateSpace(lambda x: 0.9 * x + 10, prior=prior, obs_noise=1)
    with pytest.warns(UserWarning, match="alpha=0.001"):
        hd.UnscentedKalmanFilter(alpha=1e-3)(system, torch.full((3, 1), 101.0))
