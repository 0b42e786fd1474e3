"""Levenberg-Marquardt and the subspace start, against autograd, scipy and known systems."""

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares
from torch.testing import assert_close

import hybrida as hd
from hybrida.learning import LevenbergMarquardt, Recipe, fit, start_from_subspace
from hybrida.learning.least_squares import sensitivity
from hybrida.learning.objectives import learnable_weights
from hybrida.numerics.native.cache import has_compiler
from hybrida.numerics.scan import linear_recurrence
from hybrida.surrogates import Linear, Readout, with_error_state
from tests.methods.linear import seeded


def draw(*shape, seed=0):
    return torch.randn(shape, generator=seeded(seed), dtype=torch.float64)


def system_of(dynamics, observe=None, var=1.0, n=2):
    prior, noise = hd.Gaussian(torch.zeros(n), var), hd.Diagonal(1.0, learn=True)
    return hd.StateSpace(dynamics, observe, prior=prior, obs_noise=noise).double()


def duffing(learn=("frequency", "damping", "hardening"), **constants):
    model = hd.models.Duffing(0.5, 1, **constants)
    for name in learn:
        getattr(model, name).requires_grad_()
    return system_of(model, hd.Selection([0]))


def converge(objective, system, y, steps=40, **rows):
    generator = seeded()
    for _ in range(steps):
        objective(system, y, None, generator, **rows)
        if objective.finished:
            break


@pytest.mark.parametrize("block", [2**20, 100])
def test_the_normal_equations_are_those_of_autograd_through_a_rollout(block, monkeypatch):
    monkeypatch.setattr(sensitivity, "_BLOCK", block)
    system = duffing().replace(observe=Readout(2, 1, inputs=1)).double()
    y, u, t = draw(2, 7, 1), draw(2, 7, 1, seed=1), draw(2, 7, seed=2).abs().cumsum(-1) / 2
    y[0, 2] = y[1, 5:] = torch.nan
    parameters, timeline = learnable_weights(system), hd.Rows.of(y, u, t).timeline()
    run = sensitivity.Simulator(system, parameters, y, timeline)
    weights = torch.nn.utils.parameters_to_vector(parameters.values()).detach()[None]
    first, root, var = 0.3 * draw(1, 2, 2), draw(2, 2, seed=3), torch.tensor([[4.0]]).double()
    with torch.no_grad():
        paths = run.paths(weights, first)
        errors = run.errors(weights, paths)
        gram, gradient = run.normal_equations(weights, paths, errors, var, root)
    for episode in range(2):
        z = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        x = hd.rollout(system.dynamics, first[0, episode] + z @ root, t[episode], inputs=u[episode])
        assert_close(paths[0, episode], x)
        seen = ~y[episode].isnan()
        simulated = system.observe(x, u[episode])[seen] / 2
        unknowns = [*parameters.values(), z]
        slopes = (
            torch.autograd.grad(v, unknowns, retain_graph=True, materialize_grads=True)
            for v in simulated
        )
        jacobian = torch.stack([torch.cat([part.flatten() for part in row]) for row in slopes])
        assert_close(gram[0, episode], jacobian.T @ jacobian)
        assert_close(gradient[0, episode], jacobian.T @ (y[episode][seen] / 2 - simulated))


def test_each_start_has_its_own_weights_in_the_native_loop():
    system, u, first = duffing(), 0.3 * draw(2, 50, 1), 0.3 * draw(3, 2, 2)
    weights, timeline = 0.5 + 0.1 * draw(3, 3), hd.Rows.of(u, u).timeline()
    run = sensitivity.Simulator(system, learnable_weights(system), u, timeline)
    with torch.no_grad():
        for path, x, (f, d, h) in zip(run.paths(weights, first), first, weights, strict=True):
            model = hd.models.Duffing(0.5, 1, frequency=f, damping=d, hardening=h)
            assert_close(path, hd.rollout(model, x, 50, inputs=u))
    assert (run._native is not None) == has_compiler()


def test_the_minimum_is_the_one_that_scipy_finds():
    u, truth = 0.5 * draw(40, 1), duffing(frequency=1.2, damping=0.3, hardening=0.5)
    y = hd.simulate(truth.replace(obs_noise=1e-3), 40, generator=seeded(), inputs=u)[1]
    system = duffing().replace(prior=hd.Gaussian(torch.zeros(2).double(), 1e4))
    converge(LevenbergMarquardt(), system, y, inputs=u)

    def errors(v):
        model = hd.models.Duffing(0.5, 1, frequency=v[0], damping=v[1], hardening=v[2])
        return (hd.rollout(model, torch.tensor(v[3:]), 40, inputs=u)[:, :1] - y)[:, 0].numpy()

    best = least_squares(errors, [1.2, 0.3, 0.5, float(y[0]), 0], method="lm")
    found = [p.item() for p in learnable_weights(system).values()]
    assert found == pytest.approx(best.x[:3], rel=1e-3)
    assert system.obs_noise.var().item() == pytest.approx(np.mean(best.fun**2), rel=1e-3)


class Turning(torch.nn.Module):
    def __init__(self, angle):
        super().__init__()
        self.angle = torch.nn.Parameter(torch.tensor(angle))

    def forward(self, x):
        return x * self.angle.cos() + x.flip(-1) * x.new_tensor([-1, 1]) * self.angle.sin()


@pytest.mark.parametrize(
    ("options", "found"), [({}, False), ({"starts": 16}, True), ({"segment": 6}, True)]
)
def test_more_starts_or_shorter_pieces_escape_a_local_minimum(options, found):
    y = torch.cos(0.8 * torch.arange(50.0)).double()[:, None] + 0.05 * draw(50, 1)
    system = system_of(Turning(0.5), hd.Selection([0]))
    converge(LevenbergMarquardt(**options), system, y)
    assert (abs(system.dynamics.angle.item() - 0.8) < 0.01) == found


def test_the_held_out_loss_is_that_of_the_simulation_carried_on():
    u = 0.5 * draw(60, 1)
    truth = duffing(damping=0.8).replace(obs_noise=1e-3)
    y, system = hd.simulate(truth, 60, generator=seeded(), inputs=u)[1], duffing(["damping"])
    objective = LevenbergMarquardt()
    history = fit(system, objective, y, Recipe(steps=200, checks=1, validation=0.25), inputs=u)
    with torch.no_grad():
        x = hd.rollout(system.dynamics, objective.search.offsets[0, 0], 60, inputs=u)
    mse = (x[45:, :1] - y[45:]).square().mean().item()
    assert history.validation_loss == pytest.approx([np.log(2 * np.pi * np.e * mse) / 2], abs=1e-4)
    assert history.steps[-1] < 30  # it stops once it has converged


def test_an_error_state_is_sized_on_what_is_left():
    u, noise = draw(3000, 1), 0.1 * draw(3000, 1, seed=1)
    store, error = (linear_recurrence(u.new_tensor([[g]]), v) for g, v in [(0.5, u), (0.8, noise)])
    y = store.roll(1, 0) + error
    y[1::2] = torch.nan
    system = with_error_state(system_of(Linear(1, inputs=1, form="step"), n=1), [1.0])
    converge(LevenbergMarquardt(), system, y, inputs=u)
    assert system.dynamics.kept(1.0).item() == pytest.approx(0.8, abs=0.03)
    assert system.dynamics.var().item() == pytest.approx(0.01 / 0.36, rel=0.2)


def test_a_heading_is_fitted_the_short_way_round_in_float32():
    class Turn(torch.nn.Module):
        def forward(self, x):
            return x + self.rate

    model = Turn()
    model.rate = torch.nn.Parameter(torch.tensor(9.0))
    system = hd.StateSpace(model, prior=hd.Gaussian([300.0], 100.0), obs_noise=1.0, angles={0: 360})
    y = ((300 + 10 * torch.arange(20.0)[:, None] + 0.1 * draw(20, 1)) % 360).float()
    converge(LevenbergMarquardt(), system.float(), y)
    assert model.rate.item() == pytest.approx(10, abs=0.02)


def test_a_subspace_start_is_not_misled_by_a_smooth_input():
    rows = torch.arange(800.0, dtype=torch.float64)[:, None]
    u = sum((rows / period + period).sin() for period in (9, 14, 23, 41, 77))
    store = linear_recurrence(u.new_tensor([[0.95]]), 0.05 * u)
    y = linear_recurrence(u.new_tensor([[0.95]]), 0.05 * store).roll(2, 0)[100:].tanh()
    y, u = (y + 0.01 * draw(700, 1)), u[100:].round(decimals=4)
    system = system_of(Linear(2, form="step", inputs=1, std=y.std()), hd.Selection([0]))
    start_from_subspace(system, y, u)
    with torch.no_grad():
        free = hd.rollout(system.dynamics, y.new_zeros(2), 700, inputs=u)[:, :1]
    assert (free - y)[100:].std() < 0.35 * y.std()


def test_a_subspace_start_has_the_poles_and_the_response_of_the_system():
    matrix = torch.tensor([[0.8, 0.5, 0.0], [-0.5, 0.8, 0.2], [0.0, 0.0, 0.6]]).double()
    u = 3 + 2 * draw(2, 600, 1)
    x = hd.rollout(lambda x, inputs: x @ matrix.T + inputs, draw(2, 3), 600, inputs=u)
    y = x[..., :1] + 0.5 * u + 7 + 0.01 * draw(2, 600, 1, seed=1)
    units = {"mean": y.mean(), "std": y.std(), "inputs": 1, "input_mean": 3.0, "input_std": 2.0}
    system = system_of(Linear(3, form="step", **units), Readout(3, 1, **units), n=3)
    start_from_subspace(system, y.index_fill(1, torch.tensor([100]), torch.nan), u)
    with torch.no_grad():
        poles = torch.linalg.eigvals(system.dynamics.linear.weight[:, :3] + torch.eye(3))
        free = system.observe(hd.rollout(system.dynamics, draw(2, 3), 600, inputs=u), u)
    assert_close(np.sort(poles.numpy()), np.sort(np.linalg.eigvals(matrix)), atol=0.01, rtol=0)
    assert (free - y)[:, 200:].std() < 0.02


@pytest.mark.parametrize(
    ("dynamics", "options", "rows", "message"),
    [
        (Linear(2), {"subspace": True}, 200, 'form="step"'),
        (Linear(2, form="step"), {"subspace": True}, 4, "without a gap"),
        (hd.surrogates.MLP(2), {}, 9, "a few hundred weights"),
        (torch.nn.Identity(), {}, 9, "no weight"),
        (Turning(torch.inf), {}, 9, "stopped being finite"),
    ],
)
def test_what_cannot_be_fitted_is_named(dynamics, options, rows, message):
    with pytest.raises((hd.InputError, hd.DivergenceError), match=message):
        LevenbergMarquardt(**options)(system_of(dynamics), draw(rows, 2))
