import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from torch.testing import assert_close

import hybrida as hd
from tests.methods.linear import seeded


def lorenz63(t, x):
    return [10 * (x[1] - x[0]), 28 * x[0] - x[1] - x[0] * x[2], x[0] * x[1] - 8 / 3 * x[2]]


def lorenz96(t, x):
    return [(x[(i + 1) % len(x)] - x[i - 2]) * x[i - 1] - x[i] + 7.5 for i in range(len(x))]


@pytest.mark.parametrize(
    ("model", "equation"),
    [
        (hd.models.Lorenz63(0.002, 100), lorenz63),
        (hd.models.Lorenz96(7, 7.5, 0.002, 100), lorenz96),
    ],
)
def test_lorenz_matches_an_independent_integration(model, equation):
    x = 3 * torch.randn(model.n, generator=seeded(), dtype=torch.float64)
    exact = solve_ivp(equation, (0, 0.2), x.numpy(), rtol=1e-12, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(model(x), exact, atol=1e-6)


@pytest.mark.parametrize("n", [10, 11])
def test_advection_by_whole_cells_is_a_shift(n):
    x = torch.randn(2, n, generator=seeded(), dtype=torch.float64)
    assert_close(hd.models.Advection(n, 3.0, 0.5, 2)(x), x.roll(3, -1), atol=1e-13, rtol=0)


def test_advection_moves_and_damps_a_wave_and_is_differentiable_in_its_speed():
    cells, speed = torch.arange(16).double(), torch.tensor(1.0).double().requires_grad_()

    def wave(shift):
        return torch.sin(2 * torch.pi * (cells - shift) / 8)

    assert_close(hd.models.Advection(16, 0.3, damping=0.1)(wave(0)), np.exp(-0.1) * wave(0.3))
    assert torch.autograd.gradcheck(lambda s: hd.models.Advection(16, s)(wave(0)), speed)
