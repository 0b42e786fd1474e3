import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from hybrida.learning import AnalysisForecast, FilterLikelihood, Recipe, fit
from tests.methods.linear import seeded


def decaying(factor=0.8):
    return hd.StateSpace(
        lambda x: factor * x, prior=hd.Gaussian([0.0], 3.0), obs_noise=1.0, model_noise=1.0
    )


def untrained():
    network = hd.surrogates.Linear(1, form="step")
    return decaying().replace(dynamics=network, model_noise=hd.Diagonal(4.0, learn=True))


Y = hd.simulate(decaying(), 6000, generator=seeded())[1]
SHORT = Recipe(steps=12, lanes=4, rows=4, checks=4, validation=0.02)


def test_the_likelihood_recovers_dynamics_and_noise_where_regression_is_biased():
    system = untrained()
    recipe = Recipe(steps=80, lanes=64, rows=6, warm_up=6, lr=0.05, decay=0.1, checks=2)
    fit(system, FilterLikelihood(hd.ETKF(30)), Y, recipe)
    assert 1 + system.dynamics.linear.weight.item() == pytest.approx(0.8, abs=0.04)
    assert system.model_noise.var().item() == pytest.approx(1.0, abs=0.2)
    assert (Y[1:] * Y[:-1]).mean() / Y.var() < 0.65


def test_held_out_rows_choose_the_weights_but_never_move_them():
    histories = []
    for y in (Y, torch.cat([Y[:-120], 5 * Y[-120:]])):
        histories.append(fit(untrained(), FilterLikelihood(hd.ETKF(5)), y, SHORT))
    assert histories[0].train_loss == histories[1].train_loss
    assert histories[0].validation_loss != histories[1].validation_loss


def test_the_best_checkpoint_is_kept():
    system, seen = untrained(), {}

    def spoil(step, losses):
        if losses:
            seen[step] = system.dynamics.linear.bias.item()
        if losses and step == 6:
            system.dynamics.linear.bias.data += 50

    history = fit(system, FilterLikelihood(hd.ETKF(5)), Y, SHORT, listener=spoil)
    assert history.best_step <= 6
    assert system.dynamics.linear.bias.item() == seen[history.best_step]


def test_a_step_that_is_not_finite_is_skipped_and_a_run_of_them_stops_training():
    system = untrained()

    def poison(step, losses):
        if losses and step == 6:
            system.dynamics.mean.fill_(torch.nan)

    recipe = Recipe(**vars(SHORT) | {"failures": 4})
    with pytest.warns(UserWarning, match="4 steps in a row"):
        history = fit(system, FilterLikelihood(hd.ETKF(5)), Y, recipe, listener=poison)
    assert (history.skipped, history.best_step <= 6) == (4, True)
    assert system.dynamics(torch.ones(1)).isfinite().all()


def test_nothing_to_learn_is_said():
    with pytest.raises(hd.InputError, match="nothing to learn"):
        fit(decaying(), FilterLikelihood(hd.ETKF(5)), Y, SHORT)


def test_truncated_stretches_add_up_to_the_whole_likelihood():
    objective, system = FilterLikelihood(hd.KalmanFilter()), untrained()
    first, state = objective(system, Y[:5])
    second, _ = objective(system, Y[5:10], state)
    assert not state.belief["mean"].requires_grad
    assert_close(5 * (first + second), -hd.KalmanFilter()(system, Y[:10]).log_likelihood)


def test_the_4d_var_loss_has_its_gradient_through_the_analysis():
    objective = AnalysisForecast(hd.Var4D(3), lead=2).double()
    inputs = torch.tensor(0.8).double().requires_grad_(), Y[:5].double().requires_grad_()
    assert torch.autograd.gradcheck(lambda a, y: objective(decaying(a), y).loss, inputs)
    (slopes,) = torch.autograd.grad(objective(decaying(), inputs[1]).loss, inputs[1])
    assert slopes[:3].all()  # the window's rows reach the loss only by way of the analysis
