"""The implicit integrator, against scipy and closed forms."""

import math

import pytest
import torch
from scipy.integrate import solve_ivp
from torch.testing import assert_close

import hybrida as hd
from hybrida.numerics.integrators import radau

START = torch.tensor([1.0, 0, 0], dtype=torch.float64)


class Robertson(hd.ODE):
    def __init__(self, dt, steps=1, rate=0.04):
        super().__init__(3, dt, steps, "radau")
        self.rate = rate

    def tendency(self, x):
        a, b, c = x.unbind(-1)
        slow, back, fast = self.rate * a, 1e4 * b * c, 3e7 * b * b
        return torch.stack([back - slow, slow - back - fast, fast], -1)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_robertson_in_steps_of_thousands_of_its_fastest_time(dtype):
    model = Robertson(2.0, 8)
    exact = solve_ivp(
        lambda _, x: model.tendency(torch.tensor(x)), (0, 16), START, "LSODA", rtol=1e-9, atol=1e-14
    )
    assert_close(model(START.to(dtype)).double(), torch.tensor(exact.y[:, -1]), rtol=1e-5, atol=0)


def test_has_order_five_and_damps_any_decay():
    def error(steps):
        x = torch.ones(1, dtype=torch.float64)
        for _ in range(steps):
            x = radau(torch.sin, x, 2 / steps)
        return abs(x.item() - 2 * math.atan(math.tan(0.5) * math.exp(2)))

    assert math.log2(error(8) / error(16)) == pytest.approx(5, abs=0.2)
    assert radau(lambda x: -1e12 * x, START, 1.0).abs().max() < 1e-11


def test_a_step_too_long_for_a_growth_is_not_damped_in_silence():
    rates = torch.tensor([[-10.0], [10.0]]).double()
    assert radau(lambda x: rates * x, torch.ones(2, 1).double(), 1.0).isnan().tolist() == [[0], [1]]


def test_a_filter_on_uneven_times_has_first_and_second_derivatives():
    y, times = torch.tensor([[0.95], [0.9]]).double(), torch.tensor([0.0, 0.7]).double()
    prior = hd.Gaussian([0.98, 3e-5, 0.02], [1e-3, 1e-12, 1e-5])

    def evidence(rate):
        model = Robertson(0.5, rate=rate)
        system = hd.StateSpace(model, hd.Selection([0]), prior=prior, obs_noise=1e-3)
        return hd.KalmanFilter()(system, y, times=times).log_likelihood

    rate, h = torch.tensor(0.04).double(), 1e-4
    low, middle, high = (evidence(rate + k * h) for k in (-1, 0, 1))
    assert_close(torch.func.grad(evidence)(rate), (high - low) / (2 * h), rtol=1e-5, atol=0)
    curvature = torch.autograd.functional.hessian(evidence, rate)
    assert_close(curvature, (high - 2 * middle + low) / h**2, rtol=1e-5, atol=0)


def test_a_shipped_model_takes_it():
    x = torch.tensor([[1.0, 2, 20], [-3, 1, 25]]).double()
    assert_close(hd.models.Lorenz63(0.01, integrator="radau")(x), hd.models.Lorenz63(1e-3, 10)(x))
