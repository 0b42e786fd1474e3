"""Corrected physics, and the parts that the hybrid experiments use."""

import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from hybrida.numerics.integrators import rk4
from hybrida.surrogates import Bilinear, Hybrid, LinearConv, Semilinear
from tests.methods.linear import seeded
from tests.surrogates.test_networks import X, disturbed


def constant(value, **options):
    correction = LinearConv(**options).double()
    with torch.no_grad():
        correction.bias.fill_(value)
    return correction


def test_a_whole_step_correction_follows_any_function():
    assert_close(Hybrid(torch.sin, constant(0.5, form="step"))(X), X.sin() + 0.5)
    with pytest.raises(hd.InputError, match="no tendency"):
        Hybrid(torch.sin, constant(0.5))


def test_a_correction_of_a_stiff_model_converges_to_the_joint_equation():
    start = torch.sin(torch.arange(16, dtype=torch.float64) * torch.pi / 8)

    def error(dt):
        physics = hd.models.KuramotoSivashinsky(16, 22.0, dt)
        hybrid = Hybrid(physics, disturbed(Bilinear().double()))
        with torch.no_grad():
            for weight in hybrid.correction.parameters():
                weight *= 10 * dt  # the same tendency, whatever the step
        exact = start
        for _ in range(200):
            exact = rk4(hybrid.tendency, exact, dt / 200)
        return (hybrid(start) - exact).norm()

    assert error(0.05) < error(0.1) / 6  # third order over one step


def test_the_physics_stays_frozen_unless_asked():
    frozen, free = (Hybrid(hd.models.Lorenz96(8), LinearConv(), learn) for learn in (False, True))
    assert free.physics.forcing.requires_grad and not frozen.physics.forcing.requires_grad


def test_the_stiff_surrogate_integrates_its_tendency():
    network = disturbed(Semilinear(Bilinear(), steps=8, mean=1.0, std=2.0).double())
    assert_close(network(X), hd.ODE.advance(network, X), atol=1e-6, rtol=0)


def test_the_stiff_surrogate_damps_at_rates_that_break_an_explicit_step():
    network = Semilinear(LinearConv(), terms=2).double()
    with torch.no_grad():
        network.spectrum.copy_(torch.tensor([11.0, 1.0], dtype=torch.float64).log())
    assert_close(network(X), X * torch.e**-10)


def test_state_dependent_noise_has_the_spread_of_its_formula():
    noise = hd.StateDependent(0.25, mean=1.0, std=2.0)
    noise.weight.data = torch.tensor([0.3, -0.1])
    states = torch.tensor([-1.0, 1.0, 5.0, 100.0]).expand(20_000, 4)
    z = torch.tensor([-1.0, 0.0, 2.0, 3.0])
    expected = 0.5 * (0.3 * z - 0.1 * z**2).exp()
    assert_close(noise.sample(states, seeded()).std(0), expected, rtol=0.02, atol=0)


def test_the_laser_is_lorenz_63_folded_to_one_side():
    laser = hd.models.Laser(0.02, 10, sigma=10, rho=28, beta=8 / 3, speed=0.5).double()
    start = X.view(-1)[:12].view(4, 3)
    lorenz = hd.models.Lorenz63(0.01, 10).double()(start)
    assert (lorenz[:, 0] < 0).any() and (lorenz[:, 0] > 0).any()
    lorenz[:, :2] *= lorenz[:, :1].sign()
    assert_close(laser(start), lorenz)
    assert_close(hd.models.Intensity(3.0, 0.5)(lorenz), 3 * (lorenz[:, :1] ** 2 + 0.5))
