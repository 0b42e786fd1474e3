"""Hybrid Monte Carlo, annealing, and ensembles of analyses."""

import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from tests.methods.linear import Linear, seeded

SAMPLER = hd.HybridMonteCarlo(samples=20, chains=200, warm_up=15, leaps=5)


@pytest.mark.parametrize(
    "options",
    [
        {"sampler": SAMPLER},
        {"sampler": SAMPLER, "form": "state"},
        {"sampler": SAMPLER, "solver": hd.GaussNewton(dual=True)},
        {"sampler": SAMPLER, "solver": hd.GaussNewton(dense=False)},
        {"members": 2000},
        {"members": 2000, "form": "state"},
    ],
    ids=["hmc", "hmc, state", "hmc, dual", "hmc, unit mass", "members", "members, state"],
)
def test_draws_have_the_exact_mean_and_covariance(options):
    linear = Linear.random()
    y = linear.observations(times=4)
    method = hd.WeakVar4D(4, keep_ensemble=True, **options)
    estimate = method(linear.system(), y, generator=seeded())
    mean, var, _ = linear.smoothed(y)
    # Four standard errors of 1,500 independent draws.
    assert ((estimate.mean - mean).abs() < 0.1 * var.sqrt()).all()
    assert_close(estimate.var, var, rtol=0.15, atol=0)
    # The variance of a sum holds the covariances. A fourth variable adds up the others.
    total = linear.but(
        dynamics=torch.block_diag(linear.dynamics, torch.ones(1, 1)).index_put(
            (torch.tensor(3), torch.arange(3)), torch.tensor(1.0).double()
        ),
        operator=torch.cat([linear.operator, torch.zeros(2, 1)], dim=1),
        mean=torch.cat([linear.mean, torch.zeros(1)]),
        cov=torch.block_diag(linear.cov, torch.zeros(1, 1)),
        model_noise=torch.block_diag(linear.model_noise, torch.zeros(1, 1)),
    ).smoothed(y)[1][3, 3]
    assert_close(estimate.ensemble[:3].sum((0, 2)).var(), total, rtol=0.15, atol=0)


def squared():
    """A scalar of which the square is observed."""
    prior = hd.Gaussian(torch.tensor([0.5], dtype=torch.float64), 1.0)
    return hd.StateSpace(lambda x: x, torch.square, prior=prior, obs_noise=1.0)


def test_hybrid_monte_carlo_samples_a_skewed_posterior():
    x = torch.linspace(-6, 6, 2001, dtype=torch.float64)
    weights = (-((x - 0.5) ** 2 + (x**2 - 1) ** 2) / 2).softmax(0)
    mean = weights @ x
    sampler = hd.HybridMonteCarlo(samples=40, chains=200, warm_up=20, leaps=5)
    estimate = hd.Var3D(sampler=sampler)(squared(), x.new_ones(1, 1), generator=seeded())
    assert abs(estimate.mean - mean) < 0.06 and abs(estimate.var - weights @ (x - mean) ** 2) < 0.06
    assert abs(hd.Var3D()(squared(), x.new_ones(1, 1)).mean - mean) > 0.4
    assert 0.6 < estimate.extras["acceptance"] <= 1 and 0.95 < estimate.extras["r_hat"] < 1.3


@pytest.mark.parametrize("option", ["sampler", "annealing"])
def test_a_batch_equals_separate_runs(option):
    linear = Linear.random()
    system, y = linear.system(), linear.observations(times=4, batch=(2,))
    each = {"sampler": hd.HybridMonteCarlo(4, 2, 2, 2), "annealing": hd.Annealing(9, 1, 2, 1, 2, 2)}
    method = hd.WeakVar4D(2, form="state", **{option: each[option]})
    together = method(system, y, generator=[seeded(0), seeded(1)])
    assert_close(together.mean[1], method(system, y[1], generator=seeded(1)).mean)


def test_annealing_leaves_a_local_minimum():
    def observe(x):
        return x**3 - 3 * x

    prior = hd.Gaussian(torch.tensor([-1.2], dtype=torch.float64), 4.0)
    system = hd.StateSpace(lambda x: x, observe, prior=prior, obs_noise=0.1)
    y, x = prior.mean.new_full((1, 1), 4.0), torch.linspace(-4, 4, 8001, dtype=torch.float64)
    best = x[((x + 1.2) ** 2 / 4 + (observe(x) - 4) ** 2 / 0.1).argmin()]
    annealing = hd.Annealing(500, stages=6, moves=4, chains=12, leaps=4)
    assert hd.Var3D()(system, y).mean < 0 < best
    assert abs(hd.Var3D(annealing=annealing)(system, y, generator=seeded()).mean - best) < 1e-3
