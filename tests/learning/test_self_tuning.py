import pytest
import torch

import hybrida as hd
from experiments import self_tuning
from hybrida.learning import Recipe, SelfTuning, fit
from tests.methods.linear import seeded


def test_the_nile_variances_are_those_of_maximum_likelihood():
    found = self_tuning.nile_variances(1e4, 1e4)
    assert found == pytest.approx({"observation": 15100.28, "level": 1467.82}, rel=0.005)


def test_a_background_variance_is_learned_from_predictions():
    # For a random walk, 3D-Var with the steady forecast variance is the Kalman filter.
    prior = hd.Gaussian(torch.zeros(8, dtype=torch.float64), 1.0)
    walk = hd.StateSpace(lambda x: x, prior=prior, obs_noise=1.0, model_noise=1.0)
    y = hd.simulate(walk, 600, generator=seeded())[1]
    objective = SelfTuning(hd.OptimalInterpolation(background=0.2))
    fit(walk, objective, y, Recipe(steps=40, rows=6, warm_up=12, noise_lr=0.2, checks=1))
    assert objective.values() == {"background_var": pytest.approx((1 + 5**0.5) / 2, rel=0.15)}


def test_inflation_and_half_width_move_from_a_poor_guess_towards_the_best():
    y = self_tuning.BENCHMARK.twin(runs=1, cycles=100, seed=10).y[0]
    objective = SelfTuning(self_tuning.letkf(1.3, 1.5, likelihood=True))
    recipe = Recipe(steps=14, lanes=1, warm_up=24, noise_lr=0.3, checks=1)
    fit(self_tuning.from_climate(y), objective, y, recipe)
    assert 1 < objective.values()["inflation"] < 1.15
    assert objective.values()["half_width"] > 3


@pytest.mark.parametrize(
    ("method", "values"),
    [
        (hd.LETKF(5, 1.1, hd.GaspariCohn(2.0)), {"inflation": 1.1, "half_width": 2.0}),
        (hd.EnKS(5, 2, 1.1), {"inflation": 1.1}),
        (hd.KalmanFilter(), {"inflation": 1.01}),
        (hd.Var4D(2, 0.5), {"background_var": 0.5}),
    ],
)
def test_each_method_offers_the_settings_that_act_in_it(method, values):
    assert SelfTuning(method).values() == pytest.approx(values)
    assert len([p for p in method.parameters() if p.requires_grad]) == len(values)


def test_mistakes_are_named():
    with pytest.raises(hd.InputError, match="no half_width"):
        SelfTuning(hd.ETKF(5), ["half_width"])
    with pytest.raises(hd.InputError, match="learn=True"):
        SelfTuning(hd.Var4D(2, torch.eye(2)))
