import pytest
import torch
from torch.distributions import MultivariateNormal, Normal, kl_divergence
from torch.testing import assert_close

import hybrida as hd
from hybrida.learning import BlockLikelihood
from hybrida.numerics.random import seeded
from hybrida.surrogates import Field, Season, field_system
from hybrida.surrogates.maps import Coefficients


def shaken(modes=3):
    """Two variables on a cylinder with land, all weights off their start; and a gappy record."""
    torch.manual_seed(0)
    sea = torch.rand(24) > 0.2
    y = (5 + torch.randn(9, 24)).double().masked_fill(~sea | (torch.rand(9, 24) < 0.4), torch.nan)
    field = Field(hd.Grid((3, 4), (False, True)), sea, Season([4], 1), modes).double()
    system, objective = field_system(field, 0.2), BlockLikelihood()
    objective.prepare(system, y)
    with torch.no_grad():
        for weight in field.parameters():
            weight += 0.4 * torch.randn_like(weight)
    return system, objective.eval(), y


@pytest.mark.parametrize("modes", [0, 3])
def test_block_likelihood_and_its_gradient_are_the_kalman_filters(modes):
    system, objective, y = shaken(modes)
    y[4] = torch.nan
    ours = objective(system, y).loss * (~y.isnan()).sum()
    theirs = -hd.KalmanFilter()(system, y).log_likelihood
    assert_close(ours, theirs)
    weights = list(system.parameters())
    assert_close(*(torch.autograd.grad(f, weights, materialize_grads=True) for f in (ours, theirs)))


def test_left_alone_the_state_follows_the_season_with_the_priors_spread():
    system, _, y = shaken()
    free = hd.SparseKalmanFilter()(system, torch.full_like(y, torch.nan))
    assert_close(free.mean[:, :-3], system.dynamics.climatology(torch.arange(9)))
    assert_close(free.state.belief["cov"], system.prior.cov.dense(y))
    assert torch.linalg.eigvalsh(system.model_noise.dense(y))[0] > 0


def test_draws_of_the_noise_have_its_covariance():
    system, _, y = shaken()
    root = system.model_noise.scaled(2).colour(torch.eye(system.n).double())
    assert_close(root.mT @ root, 2 * system.model_noise.dense(y))


def test_state_of_a_complete_field_is_its_analysis():
    system, _, _ = shaken()
    values = hd.simulate(system, 1, generator=seeded(0))[1]
    analysis = hd.KalmanFilter()(system.replace(obs_noise=1e-10), values).mean
    assert_close(system.dynamics.state_of(values), analysis, atol=1e-6, rtol=0)


def test_a_full_block_is_thinned_to_the_marginal_of_whole_cells():
    system, _, y = shaken()
    field, objective = system.dynamics, BlockLikelihood(values=30).eval()
    objective.total, values = 1, y[:, field.cells]
    kept = objective._thinned(~values.isnan(), field, seeded(0))
    assert 20 < kept.sum() <= 30 and (kept == ~values.isnan())[:, kept.any(0)].all()
    rows, cells = kept.nonzero().unbind(-1)
    cov = field.covariance(field.laws(), rows, cells) + 0.2 * torch.eye(len(rows)).double()
    marginal = MultivariateNormal(field.climatology(torch.arange(9))[kept], cov)
    loss = objective(system, y, generator=seeded(0)).loss
    assert_close(loss, -marginal.log_prob(values[kept]) / len(rows))


def test_divergence_is_that_of_two_normals():
    coefficients, roughness = Coefficients(2, 5, spread=0.5, error=0.3), torch.arange(5.0)
    coefficients.start(torch.randn(2, 5, generator=seeded(0)))
    posterior = Normal(coefficients(roughness), coefficients.variance(roughness).sqrt())
    prior = Normal(0, coefficients._posterior(roughness)[1].sqrt())
    assert_close(coefficients.divergence(roughness), kl_divergence(posterior, prior).sum())


def test_learns_a_travelling_wave_its_season_and_the_observation_error():
    torch.manual_seed(0)
    rows, x = torch.arange(300.0).unsqueeze(-1), torch.arange(16) * torch.pi / 8
    drift = 0.1 * torch.randn(300, 1).cumsum(0)
    truth = 280 + 3 * torch.cos(rows * torch.pi / 6) * x.sin() + torch.sin(x - 0.9 * rows + drift)
    y = (truth + 0.3 * torch.randn(300, 16)).masked_fill(torch.rand(300, 16) < 0.6, torch.nan)
    field = Field(hd.Ring(16), torch.ones(16), Season([12], 1), modes=4)
    system = field_system(field, hd.Diagonal(0.5, learn=True))
    recipe = hd.learning.Recipe(200, rows=8, optimizer="adam", lr=0.02, decay=0.3, noise_lr=0.05)
    hd.learning.fit(system, BlockLikelihood(), y[:250], recipe)
    with torch.no_grad():
        forecast = hd.SparseKalmanFilter()(system, y).predicted_mean
        turns = torch.linalg.eigvals(field.laws().transition).angle()
    # A wave that only decayed in place would leave 0.55.
    assert (forecast - truth)[250:].square().mean().sqrt() < 0.25
    assert (turns - 0.9).abs().min() < 0.05
    assert system.obs_noise.var().sqrt().item() == pytest.approx(0.3, abs=0.05)


def test_refuses_what_it_cannot_do():
    system, objective, y = shaken()
    with pytest.raises(hd.InputError, match="Coarsen"):
        Field(hd.Grid((200, 200)), torch.ones(200, 200))
    with pytest.raises(hd.InputError, match="state_of"):
        system.dynamics(y[0, :5])
    with pytest.raises(hd.InputError, match="independent"):
        objective(system.replace(obs_noise=torch.eye(24)), y)
    with pytest.raises(hd.InputError, match="surrogate=field"):
        objective(system.replace(dynamics=torch.sin), y)
