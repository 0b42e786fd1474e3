import pytest
import torch

import hybrida as hd
from hybrida.learning import Online, Recipe, fit
from tests.methods.linear import seeded


def lorenz(forcing):
    prior = hd.Gaussian(torch.full((12,), 2.3), 13.0)
    model = hd.models.Lorenz96(12, forcing)
    return hd.StateSpace(model, prior=prior, obs_noise=0.5, model_noise=0.01, geometry=hd.Ring(12))


def guessed():
    system = lorenz(6.0)
    system.dynamics.forcing.requires_grad_()
    return system


Y = hd.simulate(lorenz(8.0), 240, generator=seeded())[1]


def test_fit_learns_a_constant_with_no_gradient_at_all():
    system, online = guessed(), Online(hd.DEnKF(12, 1.02, hd.GaspariCohn(3.0)), 24, spread=0.2)
    fit(system, online, Y, Recipe(steps=24, warm_up=16, checks=1))
    assert system.dynamics.forcing.item() == pytest.approx(8.0, abs=0.25)
    assert 0 < online.weights.std() < 0.3


def test_without_settling_it_follows_a_change():
    first = hd.simulate(lorenz(6.0), 100, generator=seeded(1))[0][-1]
    changed = lorenz(9.0).replace(prior=hd.Gaussian(first, 1e-6))
    before = hd.simulate(lorenz(6.0), 100, generator=seeded(1))[1]
    after = hd.simulate(changed, 150, generator=seeded(2))[1][1:]
    system, online = guessed(), Online(hd.ETKF(20), 20, drift=0.015, settle=None)
    state, generator = None, seeded()
    for y, forcing in [(before, 6.0), (after, 9.0)]:
        _, state = online(system, y, state, generator)
        assert system.dynamics.forcing.item() == pytest.approx(forcing, abs=0.6)


def test_held_out_rows_leave_the_weights_alone():
    system = guessed()
    Online(hd.ETKF(10)).eval()(system, Y[:8], generator=seeded())
    assert system.dynamics.forcing.item() == 6.0


def test_mistakes_are_named():
    with pytest.raises(hd.InputError, match="finds no weight"):
        Online(hd.ETKF(10))(lorenz(8.0), Y[:4])
    with pytest.raises(hd.InputError, match="one record"):
        Online(hd.ETKF(10))(guessed(), Y[:8].view(2, 4, 12))
    with pytest.raises(hd.InputError, match="ensemble filter"):
        Online(hd.Var4D(2))
