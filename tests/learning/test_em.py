import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from hybrida.core.covariance.state_dependent import StateDependent
from hybrida.learning import ExpectationMaximisation, FilterLikelihood, Recipe, fit
from hybrida.learning.em import path_log_density
from tests.methods.linear import Linear, seeded


def test_after_a_smoothing_the_gradient_is_that_of_the_exact_likelihood():
    linear = Linear.random()
    y = linear.observations()
    names = ("dynamics", "operator", "model_noise", "obs_noise")
    leaves = {name: getattr(linear, name).clone().requires_grad_() for name in names}
    system = linear.but(**leaves).system()
    em = ExpectationMaximisation(hd.EnKF(20_000), repeats=1)
    ours = em(system, y, generator=seeded()).loss
    exact = FilterLikelihood(hd.KalmanFilter())(system, y).loss
    assert_close(ours, exact, atol=0.01, rtol=0)
    found, wanted = (torch.autograd.grad(loss, [*leaves.values()]) for loss in (ours, exact))
    for a, b in zip(found, wanted, strict=True):
        assert (a - b).norm() < 0.1 * b.norm()


def test_the_path_density_follows_the_time_and_the_state():
    variances = torch.linspace(0.5, 2, 10, dtype=torch.float64).view(5, 2)
    noise = StateDependent(0.3)
    noise.weight.data = torch.tensor([0.2, 0.1])
    system = hd.StateSpace(
        lambda x, time: x / time,
        lambda x, time: x + time,
        prior=hd.Gaussian(torch.zeros(2), 1.0),
        obs_noise=hd.TimeVarying(variances),
        model_noise=noise,
    )
    *paths, y = torch.randn(5, 3, 2, generator=seeded(), dtype=torch.float64)
    paths, times, normal = (
        torch.stack(paths),
        torch.arange(2, 5)[:, None],
        torch.distributions.Normal,
    )
    forecasts = paths[:, :-1] / times[:-1]
    steps = normal(forecasts, 0.3**0.5 * noise.factor(forecasts)).log_prob(paths[:, 1:])
    seen = normal(paths + times, variances[2:].sqrt()).log_prob(y)
    assert_close(
        path_log_density(system, paths.transpose(-3, -2), hd.Rows(y), 2),
        steps.sum((1, 2)) + seen.sum((1, 2)),
    )


def test_it_recovers_dynamics_and_noise():
    prior = hd.Gaussian([0.0], 3.0)
    true = hd.StateSpace(lambda x: 0.8 * x, prior=prior, obs_noise=1.0, model_noise=1.0)
    y = hd.simulate(true, 250, 24, seeded())[1].flatten(0, 1)
    network = hd.surrogates.Linear(1, form="step")
    system = true.replace(dynamics=network, model_noise=hd.Diagonal(4.0, learn=True))
    recipe = Recipe(steps=120, lanes=16, rows=10, warm_up=10, lr=0.05, decay=0.1, checks=1)
    fit(system, ExpectationMaximisation(hd.EnKF(40)), y, recipe)
    assert 1 + network.linear.weight.item() == pytest.approx(0.8, abs=0.05)
    assert system.model_noise.var().item() == pytest.approx(1.0, abs=0.2)


def test_mistakes_are_named():
    linear, em = Linear.random(model_noise=False), ExpectationMaximisation(hd.ETKF(5))
    with pytest.raises(hd.InputError, match="needs a model_noise"):
        em(linear.system(), linear.observations())
    with pytest.raises(hd.InputError, match="two or more rows"):
        em(linear.system(), linear.observations()[:1])
    with pytest.raises(hd.InputError, match="ensemble filter"):
        ExpectationMaximisation(hd.KalmanFilter())
