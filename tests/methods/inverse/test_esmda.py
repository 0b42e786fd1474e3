import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import hybrida as hd
from hybrida.methods.inverse import tapering
from tests.methods.inverse.problems import Inverse
from tests.methods.linear import seeded


@pytest.mark.parametrize("steps", [1, 5, [30.0, 7.0, 1.0]])
@pytest.mark.parametrize(("n", "m", "members"), [(3, 5, 12), (9, 8, 5)])
def test_square_root_steps_add_up_to_the_exact_posterior(steps, n, m, members):
    problem = Inverse.random(n, m, members)
    posterior = problem.solve(hd.ESMDA(steps, square_root=True), problem.linear).ensemble
    assert_close((posterior.mean(0), posterior.T.cov()), problem.exact())


@pytest.mark.parametrize(("n", "m", "members"), [(3, 5, 12), (9, 8, 5)])
def test_one_step_is_the_kalman_update_of_each_member(n, m, members):
    problem = Inverse.random(n, m, members)
    departures = (problem.perturbed() - problem.linear(problem.prior)).nan_to_num()
    posterior = problem.solve(hd.ESMDA(1), problem.linear).ensemble
    assert_close(posterior, problem.prior + departures @ problem.gain().T)


def test_the_projection_is_the_gain_of_the_best_linear_fit():
    problem = Inverse.random()
    predicted = problem.linear(problem.prior.square())
    anomalies = [rows - rows.mean(0) for rows in (problem.prior, predicted)]
    gain = problem.but(matrix=torch.linalg.lstsq(*anomalies).solution.T).gain()
    expected = problem.prior + (problem.perturbed() - predicted).nan_to_num() @ gain.T
    assert_close(problem.solve(hd.ESMDA(1, project=True), lambda x: predicted).ensemble, expected)
    assert (problem.solve(hd.ESMDA(1), lambda x: predicted).ensemble - expected).abs().max() > 0.1


def test_localisation_multiplies_the_gain_of_correlated_data(monkeypatch):
    monkeypatch.setattr(tapering, "_BLOCK", 10)  # two parameters at a time
    problem, ring, taper = Inverse.random(n=9, members=6), hd.Ring(9), hd.GaspariCohn(1.5)
    places = torch.tensor([[4.0], [0.5], [8.0], [4.0], [2.0]])
    weights = taper(ring.distances(b=places))
    departures = (problem.perturbed() - problem.linear(problem.prior)).nan_to_num()
    expected = problem.prior + departures @ (weights * problem.gain()).T
    located = hd.BlackBox(problem.matrix.numpy().dot, locations=places)
    for result in (
        problem.solve(hd.ESMDA(1, taper), problem.linear, geometry=ring, locations=places),
        problem.solve(hd.ESMDA(1, taper), located, geometry=ring),
        problem.solve(hd.ESMDA(1, weights), problem.linear),
    ):
        assert_close(result.ensemble, expected)


def test_more_steps_come_closer_to_a_nonlinear_posterior():
    def forward(x):
        return x + 0.3 * x**3

    grid = torch.linspace(-5, 5, 4001, dtype=torch.float64)
    exact = (-((grid - 1) ** 2 + (forward(grid) + 1) ** 2) / 2).softmax(0) @ grid
    prior = 1 + torch.randn(20_000, 1, generator=seeded(), dtype=torch.float64)
    one, many = (
        (hd.ESMDA(steps)(forward, prior, [-1.0], 1.0, generator=seeded(1)).mean() - exact).abs()
        for steps in (1, 32)
    )
    assert many < 0.05 < one / 2


def test_runs_forward_once_a_step_and_reports_the_misfit():
    problem, runs = Inverse.random(), []
    result = problem.solve(hd.ESMDA(3), problem.linear, progress=runs.append)
    seen = ~problem.y.isnan()
    departures = (problem.y - problem.linear(problem.prior))[:, seen]
    squares = departures @ problem.noise[seen][:, seen].inverse() * departures
    assert runs == [1, 1, 1] and result.misfit.shape == (3,) and result.converged is None
    assert_close(result.misfit[0], squares.mean())


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if isinstance(result, torch.Tensor):
            self.size = max(self.size, result.numel())
        return result


@pytest.mark.parametrize(
    ("method", "n", "m", "members"),
    [
        (hd.ESMDA(1), 3000, 1000, 10),
        (hd.ESMDA(1, square_root=True), 3000, 1000, 10),
        (hd.ESMDA(1, hd.GaspariCohn(50.0)), 1500, 1000, 20),
        (hd.EnRML(1), 3000, 1000, 10),
        (hd.ESMDA(1, project=True), 10, 5, 3000),
        (hd.EnRML(1), 10, 5, 3000),
    ],
)
def test_forms_nothing_larger_than_the_ensemble(method, n, m, members, monkeypatch):
    monkeypatch.setattr(tapering, "_BLOCK", 30_000)
    prior, noise = torch.randn(members, n, generator=seeded()), hd.LowRank(torch.ones(m, 2)) + 1.0
    forward = hd.Selection(range(m))
    with LargestTensor() as largest:
        method.solve(forward, prior, torch.zeros(m), noise, geometry=hd.Ring(n), generator=seeded())
    assert largest.size == prior.numel()
