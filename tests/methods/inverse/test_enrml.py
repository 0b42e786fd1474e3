import math

import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from tests.methods.inverse.problems import Inverse, failing
from tests.methods.linear import seeded

shapes = pytest.mark.parametrize(("n", "members"), [(3, 12), (5, 6), (9, 6)])


@shapes
def test_a_linear_problem_takes_one_iteration(n, members):
    problem = Inverse.random(n, members=members)
    result = problem.solve(hd.EnRML(), problem.linear)
    assert result.converged and result.misfit.shape == (2,)
    assert_close(result.ensemble, problem.solve(hd.ESMDA(1), problem.linear).ensemble)
    assert_close(result.ensemble.mean(0), problem.exact()[0])


@shapes
def test_matches_the_dense_subspace_algorithm(n, members):
    """Equation 244 of Evensen, Vossepoel and van Leeuwen, with members as columns."""
    problem = Inverse.random(n, members=members)
    seen, eye = ~problem.y.isnan(), torch.eye(members, dtype=torch.float64)
    centre = (eye - 1 / members) / (members - 1) ** 0.5
    data, noise = problem.perturbed().T[seen], problem.noise[seen][:, seen]
    z, w = problem.prior.T, 0 * eye
    for _ in range(3):
        g, a = problem.bent(z.T).T[seen], z @ centre
        s = g @ centre @ torch.linalg.pinv(a, rtol=1e-9) @ a @ (eye + w @ centre).inverse()
        w = w - 0.4 * (w - s.T @ (s @ s.T + noise).inverse() @ (s @ w + data - g))
        z = problem.prior.T @ (eye + w / (members - 1) ** 0.5)
    assert_close(problem.solve(hd.EnRML(3, step=0.4)).ensemble, z.T)


@shapes
def test_a_late_failure_leaves_the_other_members_of_a_linear_problem_alone(n, members):
    problem, method = Inverse.random(n, members=members), hd.EnRML(4, step=0.5, tolerance=1e-12)
    result = problem.solve(method, failing(problem.linear, (2, 0)))
    assert_close(result.ensemble, problem.solve(method, problem.linear).ensemble[1:])


def test_each_parameter_gets_the_analysis_of_its_own_weighted_data():
    problem = Inverse.random(n=9, members=6)
    weights = torch.rand(3, 5, generator=seeded(), dtype=torch.float64).repeat(3, 1)
    posterior = problem.solve(hd.EnRML(1, weights), problem.linear).ensemble
    departures = (problem.perturbed() - problem.linear(problem.prior)).nan_to_num()
    for i, row in enumerate(weights):
        gain = problem.but(noise=problem.noise / row.outer(row).sqrt()).gain()
        assert_close(posterior[:, i], problem.prior[:, i] + departures @ gain[i])


@pytest.mark.parametrize("make", [hd.ESMDA, hd.EnRML])
def test_localisation_rescues_a_small_ensemble(make):
    ring, observe = hd.Ring(120), hd.Selection(range(0, 120, 3))
    fields = hd.Kernel(ring, 4.0).sample(torch.zeros(16, 120, dtype=torch.float64), seeded())
    truth, prior = fields[0], fields[1:]

    def forward(x):
        return observe(x + 0.2 * x.sin())

    def error(localization):
        options = {"geometry": ring, "locations": observe.indices, "generator": seeded(1)}
        result = make(4, localization).solve(forward, prior, forward(truth), 0.04, **options)
        return (result.ensemble.mean(0) - truth).square().mean().sqrt()

    assert error(hd.GaspariCohn(6.0)) < error(None) / 2


@pytest.mark.parametrize("limit", [torch.inf, 3.0], ids=["raises the cost", "fails most members"])
def test_a_step_that_overshoots_is_undone(limit):
    def forward(x):
        return torch.where(x < limit, x.exp(), torch.nan)

    prior = 0.3 * torch.randn(50, 1, generator=seeded(), dtype=torch.float64)
    result = hd.EnRML().solve(forward, prior, [10.0], 0.01, generator=seeded(1))
    assert result.misfit[1] == result.misfit[0] and result.converged and not result.failed.any()
    assert abs(result.ensemble.exp().mean() - 10) < 0.05


def test_a_step_at_which_every_run_raises_is_undone():
    def forward(x):
        if x > 3:
            raise OverflowError
        return math.exp(x[0])

    prior = 0.1 * torch.randn(20, 1, generator=seeded(), dtype=torch.float64)
    with pytest.warns(RuntimeWarning, match="raised for 20 of 20"):
        result = hd.EnRML().solve(hd.BlackBox(forward), prior, [10.0], 1e-4, generator=seeded(1))
    assert result.converged and not result.failed.any()


def test_stopping_early_is_reported():
    problem, method = Inverse.random(), hd.EnRML(1, step=0.1)
    assert not problem.solve(method).converged
    with pytest.warns(RuntimeWarning, match="not converged"):
        method(problem.bent, problem.prior, problem.y, problem.noise, generator=seeded())


def test_too_many_local_analyses_are_refused_before_memory_runs_out():
    method, forward = hd.EnRML(1, hd.GaspariCohn(5.0)), hd.Selection(range(10_000))
    with pytest.raises(hd.InputError, match="same place, or use ESMDA"):
        method(forward, torch.eye(20, 10_000), torch.zeros(10_000), 1.0, geometry=hd.Ring(10_000))
