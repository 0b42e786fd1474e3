"""The objective for forecasts many rows ahead."""

import pytest
import torch
from torch.distributions import Normal
from torch.testing import assert_close

import hybrida as hd
from hybrida.learning import FilterLikelihood, ForecastLikelihood, Recipe, fit
from hybrida.surrogates import Gated, with_error_state
from tests.learning.test_driven import KALMAN, driven, trial
from tests.methods.linear import seeded


def test_blanked_rows_are_scored_by_the_forecast_from_before_them():
    system, (y, u, t) = driven(truth=True), trial(9)
    y[7] = torch.nan
    loss, state = ForecastLikelihood(KALMAN, 4)(system, y, inputs=u, times=t)
    ahead = hd.hindcast(KALMAN, system, y, 4, inputs=u, times=t, starts=[4])
    density = Normal(ahead.mean[0], (ahead.var[0] + 0.05).sqrt(), False).log_prob(y[5:]).nansum()
    filtered = KALMAN(system, y[:5], inputs=u[:5], times=t[:5]).log_likelihood
    assert_close(loss, -(filtered + density) / 8)
    assert state.time == 5


def test_one_row_ahead_the_error_form_is_the_filters_likelihood():
    exact = driven(truth=True).replace(prior=hd.Gaussian([0.3], 0.0), obs_noise=1e-9).double()
    system, (y, u, t) = with_error_state(exact, [0.5], memory=2.0), trial(12)
    y[[0, 4, 5]] = torch.nan
    rows = {"inputs": u, "times": t}
    found = ForecastLikelihood(None, 1, "error")(system, y, **rows).loss
    assert_close(found, FilterLikelihood(KALMAN)(system, y, **rows).loss)


def test_a_gated_model_learns_to_simulate_a_store_with_a_slow_error():
    torch.manual_seed(0)
    u = torch.rand(400, 1, generator=seeded()).double() ** 4
    store = hd.rollout(lambda x, inputs: 0.9 * x + inputs, torch.full((1,), 2.0), 400, inputs=u)
    y = store + 0.1 * torch.arange(400).div(9).sin().unsqueeze(-1)
    units = {"mean": y.mean(), "std": y.std(), "input_mean": u.mean(), "input_std": u.std()}
    model = Gated(5, 1, layers=1, slowest=30, inputs=1, **units)
    prior = hd.Gaussian(y.mean().expand(5), 1.0)
    plain = hd.StateSpace(model, hd.Selection([0]), prior=prior, obs_noise=1e-3).double()
    objective = ForecastLikelihood(None, 50, "error")
    recipe = Recipe(steps=100, rows=None, lr=0.05, decay=0.1, checks=2)
    fit(with_error_state(plain, [0.5]), objective, y[:300], recipe, inputs=u[:300])
    simulated = hd.rollout(model, prior.mean, 400, inputs=u)[300:, :1]
    assert (simulated - store[300:]).std() < 0.1 * store.std()


def test_the_error_form_says_how_to_make_its_system():
    y, u, _ = trial(5)
    with pytest.raises(hd.InputError, match="with_error_state"):
        ForecastLikelihood(None, 3, "error")(driven(), y, inputs=u)
