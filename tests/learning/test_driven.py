"""Training on inputs, uneven times and episodes."""

import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import hybrida as hd
from hybrida.learning import FilterLikelihood, Recipe, Regression, fit
from hybrida.learning.em import path_log_density
from hybrida.learning.lanes import Episodes
from hybrida.learning.tuning import prediction_loss
from tests.learning.test_resume import OBJECTIVES, Stop, stop
from tests.methods.linear import seeded

KALMAN = hd.KalmanFilter()


def driven(n=1, truth=False):
    """dx/dt = -x + 2 u, or a model that is yet to learn it."""
    dynamics = hd.surrogates.Linear(n, inputs=1, dt=0.3)
    if truth:
        dynamics.linear.weight.data = 0.3 * torch.cat([-torch.eye(n), torch.full((n, 1), 2.0)], 1)
    return hd.StateSpace(
        dynamics,
        prior=hd.Gaussian(torch.zeros(n), 1.0),
        obs_noise=0.05,
        model_noise=hd.Diagonal(0.1 if truth else 1.0, learn=True),
        geometry=hd.Ring(n),
    ).double()


def trial(rows, n=1, seed=0):
    generator = seeded(seed)
    u = torch.randn(rows, 1, generator=generator).double()
    t = (0.1 + 0.3 * torch.rand(rows, generator=generator).double()).cumsum(0)
    return hd.simulate(driven(n, truth=True), t, inputs=u, generator=generator)[1], u, t


def trials(lengths, n=1):
    return map(list, zip(*(trial(rows, n, seed) for seed, rows in enumerate(lengths)), strict=True))


def test_trials_at_uneven_times_give_the_equation_and_the_noise_per_unit_of_time():
    system, (y, u, t) = driven(), trials([8 + i % 7 for i in range(60)])
    recipe = Recipe(steps=50, lanes=64, lr=0.2, decay=0.3, noise_lr=0.2, checks=2)
    fit(system, FilterLikelihood(KALMAN), y, recipe, inputs=u, times=t)
    assert (system.dynamics.linear.weight[0] / 0.3).tolist() == pytest.approx([-1, 2], abs=0.12)
    assert system.model_noise.var().item() == pytest.approx(0.1, rel=0.4)


@pytest.mark.parametrize("rows", [3, None])
def test_the_held_out_loss_is_the_likelihood_of_the_last_episodes_each_from_the_prior(rows):
    system, (y, u, t) = driven(), trials([9, 4, 12, 6, 5, 11, 7, 3])
    recipe = Recipe(steps=2, lanes=2, rows=rows, validation=3 / 8, checks=1)
    history = fit(system, FilterLikelihood(KALMAN), y, recipe, inputs=u, times=t)
    total = sum(KALMAN(system, y[i], inputs=u[i], times=t[i]).log_likelihood for i in (5, 6, 7))
    assert history.validation_loss[0] == pytest.approx(-total.item() / 21, rel=1e-9)


def test_a_padded_batch_trains_as_a_list_does_and_held_out_episodes_move_no_weight():
    y, u, t = trials([9, 4, 12, 6, 5])
    recipe = Recipe(steps=6, lanes=3, rows=4, checks=2)

    def train(y, u, t):
        return fit(driven(), FilterLikelihood(hd.ETKF(4)), y, recipe, inputs=u, times=t)

    pad = torch.nn.utils.rnn.pad_sequence
    listed, other = train(y, u, t), train([*y[:-1], 5 * y[-1]], u, t)
    assert train(*(pad(part, True, torch.nan) for part in (y, u, t))) == listed
    assert other.train_loss == listed.train_loss
    assert other.validation_loss != listed.validation_loss


@given(st.lists(st.integers(1, 30), min_size=1, max_size=9), st.integers(1, 5), st.integers(1, 8))
def test_a_pass_through_episodes_scores_each_value_once_and_equally(lengths, lanes, rows):
    values = torch.arange(float(sum(lengths))).unsqueeze(-1).split(lengths)
    episodes = Episodes(
        hd.Rows(torch.nn.utils.rnn.pad_sequence(values, True, torch.nan)), lanes, rows
    )
    stretches = [episodes[episodes.per_pass + k] for k in range(episodes.per_pass)]
    seen = [s.rows.y[~s.rows.y.isnan()] for s in stretches]
    assert torch.cat(seen).sort().values.tolist() == list(range(sum(lengths)))
    assert all((s.lead_in is not None) == (s.time == 0) for s in stretches)
    shares = [s.weight / len(part) for s, part in zip(stretches, seen, strict=True)]
    assert shares == pytest.approx([len(stretches) / sum(lengths)] * len(stretches))


@pytest.mark.parametrize("episodes", [False, True])
@pytest.mark.parametrize("name", OBJECTIVES)
def test_every_learner_uses_inputs_and_times_and_resumes(name, episodes, tmp_path):
    y, u, t = trials([7, 5, 9, 8], n=2) if episodes else trial(40, n=2)
    recipe = Recipe(steps=8, lanes=2, rows=3, warm_up=4, checks=2)

    def train(**options):
        system = driven(2)
        history = fit(system, OBJECTIVES[name](), y, recipe, inputs=u, times=t, **options)
        return history, system.dynamics.linear.weight

    history, weight = train()
    assert (
        history.skipped == 0
        and (weight[:, -1] != 0 if name == "online" else weight[:, -1] > 0).all()
    )
    if name in ("enkf", "horizon"):
        with pytest.raises(Stop):
            train(checkpoint=tmp_path / "run.ckpt", listener=stop)
        assert train(checkpoint=tmp_path / "run.ckpt")[0] == history


def test_a_system_that_depends_on_time_trains_in_lanes_that_each_know_their_rows():
    class Wave(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.size, self.lanes = torch.nn.Parameter(torch.tensor(0.0)), set()

        def forward(self, x, t):
            self.lanes.add(len(x))
            return 0 * x + self.size * torch.sin(t + 1)

    system = hd.StateSpace(Wave(), prior=hd.Gaussian([0.0], 1.0), obs_noise=1.0)
    y = 2 * torch.arange(200.0).sin().unsqueeze(-1)
    fit(system, Regression(), y, Recipe(steps=120, lanes=4, warm_up=0, lr=0.3, decay=0.1, checks=1))
    assert system.dynamics.size.item() == pytest.approx(2, abs=0.05)
    assert 4 in system.dynamics.lanes


def test_the_whole_record_leads_into_its_held_out_end_and_blank_ends_are_not_counted():
    system, (y, u, t) = driven(), trial(60)
    y[:15] = y[55:] = torch.nan
    recipe = Recipe(steps=1, rows=None, validation=0.25)
    history = fit(system, FilterLikelihood(KALMAN), y, recipe, inputs=u, times=t)
    rows = KALMAN(system, y, inputs=u, times=t).log_likelihoods
    assert history.validation_loss[0] == pytest.approx(-rows[45:55].mean().item(), rel=1e-9)


def test_an_objective_called_by_hand_carries_inputs_and_times_on():
    objective, system, (y, u, t) = FilterLikelihood(KALMAN), driven(truth=True), trial(10)
    first, state = objective(system, y[:5], inputs=u[:5], times=t[:5])
    second, _ = objective(system, y[5:], state, inputs=u[5:], times=t[5:])
    whole = KALMAN(system, y, inputs=u, times=t).log_likelihood
    assert_close(5 * (first + second), -whole)
    episodes = hd.Rows.of(y[None], u[None], t[None])
    assert prediction_loss(KALMAN, system, episodes, 4, 2) == pytest.approx(-whole.item() / 10)


def test_the_density_of_a_path_has_noise_in_proportion_to_each_gap():
    system, (y, u, t) = driven(truth=True), trial(4)
    path, gaps = y + 0.1, t.diff().unsqueeze(-1)
    exact = 2 * u[:-1] + (path[:-1] - 2 * u[:-1]) * (-gaps).exp()
    normal = torch.distributions.Normal
    expected = normal(exact, (0.1 * gaps).sqrt()).log_prob(path[1:]).sum()
    expected += normal(path, 0.05**0.5).log_prob(y).sum()
    found = path_log_density(system, path.unsqueeze(-2), hd.Rows.of(y, u, t))
    assert found.item() == pytest.approx(expected.item(), abs=1e-2)


def test_any_container_trains_as_a_tensor_does():
    y, u, _ = trial(30)
    y[[3, 14, 20]] = torch.nan
    array = y.numpy()

    def train(y, u):
        return fit(driven(), FilterLikelihood(KALMAN), y, Recipe(steps=2, checks=1), inputs=u)

    for each in (array, array.tolist(), pd.DataFrame(array), pd.Series(array[:, 0])):
        assert train(each, pd.DataFrame(u.numpy())) == train(y, u)


def test_bad_records_are_named():
    y, u, t = trials([9, 4, 12])

    def refused(message, y, system=None, **rows):
        with pytest.raises(hd.InputError, match=message):
            fit(system or driven(), Regression(), y, Recipe(steps=1), **rows)

    refused("inputs must be one too", y, inputs=u[:2])
    refused("Episode 1: inputs has shape", y, inputs=[u[0]] * 3)
    refused("Episode 2: times run backwards", y, inputs=u, times=[*t[:2], -t[2]])
    refused("Episode 1 has other columns", y, inputs=u, times=[t[0], None, t[2]])
    refused("inputs", y[2])
    refused("made with inputs=1, but got 2", y[2], inputs=u[2].tile(2))
    refused("last axis of 1", y[2][:, 0])
    refused("no observation", y[2] * torch.nan, inputs=u[2])
    stepping = driven().replace(dynamics=hd.surrogates.Linear(1, inputs=1, form="step"))
    refused("discrete time", y, stepping, inputs=u, times=t)
    refused("nothing uses them", y, driven().replace(dynamics=hd.surrogates.Linear(1)), inputs=u)
