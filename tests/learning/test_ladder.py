"""The rungs against independent answers, and the choice among them."""

import math

import numpy as np
import pytest
import torch
from torch.nn.utils import parameters_to_vector

import hybrida as hd
from hybrida.core.rows import Rows
from hybrida.learning.ladder import filter_error, nonlinear
from hybrida.learning.ladder.blueprint import Blueprint, Model
from hybrida.learning.ladder.calendar import count_harmonics
from hybrida.learning.ladder.choice import choose
from hybrida.learning.ladder.gated import simulate
from hybrida.learning.ladder.held_out import HeldOut
from hybrida.learning.ladder.regression import fit_linear
from hybrida.learning.ladder.structural import fit_climatology, fit_level
from hybrida.learning.ladder.table import Table
from hybrida.methods.hindcast import hindcast


@pytest.fixture(autouse=True)
def no_gradients():
    torch.manual_seed(0)
    with torch.no_grad():
        yield


def noise(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def table(y, inputs=None, **options):
    return Table(Rows(y[None], None if inputs is None else inputs[None]), **options)


def autoregression(rows, a=1.2, b=-0.5):
    y = noise(rows, 1)
    for k in range(2, rows):
        y[k] += a * y[k - 1] + b * y[k - 2]
    return y


def test_the_baseline_is_least_squares_with_trend_season_and_inputs():
    t, u = torch.arange(300.0).double().unsqueeze(-1), noise(300, 1)
    y = autoregression(300) + 0.02 * t + 3 * torch.sin(2 * math.pi * t / 12)
    y[1:] += 2 * u[:-1]
    model = fit_linear(table(y, u, periods=(12.0,)), 1, trend=True, shrink=False)
    order, angle = model.blueprint.n, 2 * math.pi * t / 12
    lags = [y[order - k : -k] for k in range(1, order + 1)]
    others = [v[order - 1 : -1] for v in (u, t, angle.sin(), angle.cos(), t * 0 + 1)]
    x = torch.cat(lags + others, -1).numpy()
    expected = x @ np.linalg.lstsq(x, y[order:].numpy(), rcond=None)[0]
    found = hd.KalmanFilter()(model.system, y, inputs=u).predicted_mean[order:]
    assert not model.blueprint.direct
    np.testing.assert_allclose(found[20:], expected[20:], atol=5e-3)


def test_an_input_may_act_on_its_own_row():
    u = noise(200, 1)
    y = autoregression(200) + 7 * u
    model = fit_linear(table(y, u), 0, trend=False)
    assert float(model.system.observe.input_matrix) == pytest.approx(7, abs=0.25)


def test_the_level_of_the_nile_has_the_published_variances():
    y = torch.tensor(hd.data.read(hd.data.sample_path("nile")).values)
    system = fit_level(table(y), 0, trend=False).system
    assert float(system.obs_noise.diagonal(y[0])) == pytest.approx(15100, rel=0.1)
    assert float(system.model_noise.diagonal(y[0])) == pytest.approx(1468, rel=0.3)


def test_a_level_covers_one_long_gap_as_it_does_many_short_ones():
    y = noise(60, 2).cumsum(0)
    model = fit_level(table(y, periods=(12.0,)), 2, trend=True)
    x = noise(model.blueprint.n)
    stepped = hd.rollout(model.system.step, x, torch.arange(3.0, 11).double())[-1]
    torch.testing.assert_close(model.dynamics(x, t=3.0, dt=7.0), stepped)


def test_climatology_is_the_mean_of_each_month():
    y = noise(120, 1) + (torch.arange(120) % 12).unsqueeze(-1)
    model = fit_climatology(table(y, periods=(12.0,)))
    found = hd.KalmanFilter()(model.system, y).predicted_mean[12:24]
    torch.testing.assert_close(found, y.view(10, 12, 1).mean(0), atol=0.02, rtol=0)


@pytest.mark.parametrize(("size", "harmonics"), [(0.0, 0), (2.0, 2)])
def test_a_season_is_found_only_where_there_is_one(size, harmonics):
    angle = 2 * math.pi * torch.arange(240.0).unsqueeze(-1) / 12
    y = noise(240, 1).cumsum(0) + size * (angle.sin() + (2 * angle).cos())
    assert count_harmonics(table(y, periods=(12.0,))) == harmonics


@pytest.mark.parametrize("form", ["step", "tendency"])
def test_the_steps_derivatives_by_the_weights_match_finite_differences(form):
    data = table(noise(30, 2), noise(30, 1), periods=(7.0,))
    model = nonlinear._start(data, 2, 1, form=form, degree=2, units=3)
    model.dynamics.rule.weight.normal_(0, 0.05)
    problem = filter_error._Problem(model, data, *data.lanes(20, 4))
    x, weights = noise(*problem.counted.shape, 4), filter_error.weights_of(model)
    found = problem.step_slopes(x, slice(None))[1][:, 3]
    start, way = parameters_to_vector(weights), noise(found.shape[-1])

    def step(size):
        torch.nn.utils.vector_to_parameters(start + size * way, weights)
        return model.system.along(problem.lanes.timeline()).step(x[:, 3], 3) / model.dynamics.std

    torch.testing.assert_close(found @ way, (step(1e-6) - step(-1e-6)) / 2e-6, atol=1e-6, rtol=1e-6)


def test_the_filter_error_fit_recovers_an_equation_and_its_noise():
    class Duffing(hd.ODE):
        def tendency(self, x, inputs):
            x, v = x.split(1, -1)
            return torch.cat([v, inputs - 0.3 * v - x - x**3], -1)

    u = noise(6, 20, 1).repeat_interleave(5, 1)
    truth = hd.rollout(Duffing(2, 0.3), noise(6, 2), 100, inputs=u)
    y = (truth + 0.05 * noise(6, 100, 2)).masked_fill(torch.rand(6, 100, 2) < 0.2, torch.nan)
    model = nonlinear.fit_polynomial(Table(Rows(y[:5], u[:5])), 1, 3, 0)
    run = hd.rollout(model.system.step, truth[5, 0], 100, inputs=u[5])
    assert (run - truth[5]).square().mean().sqrt() < 0.1 * truth.std()
    assert model.system.obs_noise.diagonal(run[0]).sqrt().tolist() == pytest.approx([0.05] * 2, 0.2)


@pytest.mark.parametrize("kind", ["Level", "Autoregressive", "Gated"])
def test_held_out_forecasts_are_those_of_a_hindcast(kind):
    y, u = autoregression(60), noise(60, 1)
    y[torch.rand(60) < 0.3] = torch.nan
    data = table(y, u, periods=(12.0,))
    if kind == "Gated":
        model = Model.start(Blueprint.of(data, kind, 5, options={"memory": 4.0}), data)
        model.dynamics.readout.weight.normal_()
        only = torch.tensor([1.0, 0, 0, 0, 0]).double()
        model.set_noise(data, only, 1e-9 * only[:1])
        model.set_prior(model.dynamics.mean, only + 1e-16)
        assert simulate(model, data)[..., 0].std() > 0.05
    else:
        model = fit_level(data, 1, True) if kind == "Level" else fit_linear(data, 1, True)
    held_out = HeldOut.of(data, 4)
    ahead = hindcast(model.filter, model.system, y, 4, inputs=u, starts=held_out.starts[:, 1])
    known = ~ahead.mean.isnan()
    found = held_out.forecasts([model])
    torch.testing.assert_close(found[known], ahead.mean[known], atol=1e-5, rtol=0)


@pytest.mark.parametrize("episodes", [1, 2, 5])
def test_no_fold_sees_what_it_forecasts(episodes):
    y = torch.arange(100.0).double().view(episodes, -1, 1)
    held_out = HeldOut.of(Table(Rows(y)), 3)
    for rows, starts in held_out.folds:
        first_target = y[starts[:, 0], starts[:, 1]].min() + 1
        assert rows.rows.y.nan_to_num().max() < first_target


def test_the_choice_follows_the_data():
    rungs = ["level", "linear"]
    walk = choose(table(noise(150, 1).cumsum(0) + 100), 10, rungs)
    cycle = choose(table(autoregression(150, 1.6, -0.95)), 10, rungs)
    assert (walk.members[0].rung, cycle.members[0].rung) == ("level", "linear")
    assert sum(each.weight for each in walk.members) == pytest.approx(1)


def test_only_a_value_that_dwarfs_all_others_is_an_outlier():
    y = noise(500, 2).exp()
    y[7, 1] = 1e6
    assert table(y).outliers().nonzero().tolist() == [[0, 7, 1]]
