"""The oscillator, two-scale and Kuramoto-Sivashinsky models against their equations."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from torch.testing import assert_close

from hybrida.models import AnharmonicOscillator, KuramotoSivashinsky, TwoScaleLorenz96
from tests.methods.linear import seeded


def draw(*shape):
    return torch.randn(shape, generator=seeded(), dtype=torch.float64)


def test_oscillator_follows_its_differential_equation():
    dt, times = 0.01, [0, 0.01, 10, 10.01]
    exact = solve_ivp(
        lambda t, x: [x[1], 0.8**2 * x[0] - 0.5**2 * x[0] ** 3],
        (0, 11),
        [0.0, 1.0],
        t_eval=times,
        rtol=1e-10,
        atol=1e-12,
    ).y[0]
    model = AnharmonicOscillator(dt, 1000, omega=0.8, anharmonicity=0.5)
    assert_close(model(torch.tensor(exact[[1, 0]])).numpy(), exact[[3, 2]], atol=1e-3, rtol=0)


def test_two_scale_tendency_matches_the_equations_written_out():
    h, b, c, force = 0.7, 9.0, 4.0, 11.0
    model = TwoScaleLorenz96(5, 3, force, coupling=h, amplitude_ratio=b, speed_ratio=c)
    state = draw(20)
    x, y = state[:5], state[5:]
    slow = [
        x[k - 1] * (x[(k + 1) % 5] - x[k - 2]) - x[k] + force - h * c / b * y.view(5, 3)[k].sum()
        for k in range(5)
    ]
    fast = [
        -c * b * y[(j + 1) % 15] * (y[(j + 2) % 15] - y[j - 1]) - c * y[j] + h * c / b * x[j // 3]
        for j in range(15)
    ]
    assert_close(model.tendency(state), torch.stack(slow + fast))
    assert model.geometry().distances()[:5, 5:].argmin(0).tolist() == [j // 3 for j in range(15)]


def test_kuramoto_tendency_of_one_wave():
    k, place = 0.25, torch.arange(64, dtype=torch.float64) * math.pi / 2
    u = (k * place).sin()
    expected = -u * k * (k * place).cos() + (2 * k**2 - 3 * k**4) * u
    assert_close(KuramotoSivashinsky(64, instability=2, viscosity=3).tendency(u), expected)


def test_kuramoto_converges_at_fourth_order_to_an_independent_solver():
    angle = torch.arange(32, dtype=torch.float64) * 2 * math.pi / 32
    u, model = angle.cos() * (1 + angle.sin()), KuramotoSivashinsky(32, 16 * math.pi)
    exact = solve_ivp(
        lambda t, x: model.tendency(torch.tensor(x)), (0, 4), u, "DOP853", rtol=1e-12, atol=1e-13
    ).y[:, -1]
    coarse, fine = (
        np.abs(KuramotoSivashinsky(32, 16 * math.pi, 4 / steps, steps)(u).numpy() - exact).max()
        for steps in (32, 64)
    )
    assert fine < 1e-6 and math.log2(coarse / fine) == pytest.approx(4, abs=0.4)


@pytest.mark.parametrize(
    "model",
    [AnharmonicOscillator(steps=3), TwoScaleLorenz96(4, 2), KuramotoSivashinsky(8, 2 * math.pi)],
    ids=type,
)
def test_keeps_float32_and_has_true_gradients(model):
    x, constants = draw(2, model.n), dict(model.named_parameters())
    assert_close(model(x.float()), model(x).float())

    def run(x, *values):
        return torch.func.functional_call(model, dict(zip(constants, values, strict=True)), x)

    inputs = [each.detach().clone().requires_grad_() for each in (x, *constants.values())]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)
