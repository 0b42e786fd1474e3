import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from hybrida.surrogates import CNN, MLP, Bilinear, Hybrid, Linear, LinearConv, Quadratic
from tests.methods.linear import seeded

X = 3 * torch.randn(2, 8, generator=seeded(), dtype=torch.float64)
ON_A_RING = [LinearConv, Bilinear, CNN]
each = pytest.mark.parametrize("kind", [Linear, MLP, Quadratic, *ON_A_RING])
each_form = pytest.mark.parametrize("form", ["tendency", "step"])


def disturbed(network):
    generator = seeded(1)
    with torch.no_grad():
        for weight in network.parameters():
            weight.copy_(0.02 * torch.randn(weight.shape, generator=generator))
    return network


@each
@each_form
def test_starts_as_persistence(kind, form):
    assert_close(kind(8, form=form, mean=2.0, std=3.0)(X), X)


@each
@each_form
def test_does_not_depend_on_the_units(kind, form):
    plain = disturbed(kind(8, form=form).double())
    scaled = disturbed(kind(8, form=form, dt=60.0, mean=273.0, std=10.0).double())
    assert_close(scaled(273 + 10 * X), 273 + 10 * plain(X))


@each
def test_a_call_integrates_the_tendency(kind):
    network = disturbed(kind(8, dt=0.1, steps=3, mean=1.0, std=2.0).double())
    assert_close(network(X), hd.ODE.advance(network, X))


@pytest.mark.parametrize("kind", ON_A_RING)
def test_a_stencil_commutes_with_turning_the_ring(kind):
    network = disturbed(kind().double())
    assert_close(network(X.roll(3, -1)), network(X).roll(3, -1))


def test_the_bilinear_network_can_hold_lorenz_96():
    network = Bilinear(dt=0.05).double()
    with torch.no_grad():
        network.bias.fill_(8 * 0.05)
        network.weight[2], network.products[3, 1], network.products[0, 1] = -0.05, 0.05, -0.05
    assert_close(network(X), hd.models.Lorenz96(8)(X))


def test_delays_start_as_a_shift_register():
    assert_close(MLP(8, delays=6, form="step").double()(X), torch.cat([X[:, :2], X[:, :6]], -1))


def test_a_constant_correction_mends_a_wrong_forcing():
    correction = LinearConv().double()
    with torch.no_grad():
        correction.bias.fill_(2 * 0.05)
    assert_close(Hybrid(hd.models.Lorenz96(8, 6.0), correction)(X), hd.models.Lorenz96(8)(X))


@each
@pytest.mark.parametrize(
    "method", [hd.KalmanFilter(), hd.ETKF(6), hd.Var4D(2)], ids=["kf", "etkf", "4d"]
)
def test_runs_and_learns_under_every_family(kind, method):
    system = hd.StateSpace(disturbed(kind(8)), prior=hd.Gaussian(torch.zeros(8), 1), obs_noise=1)
    method(system, X.float(), generator=seeded()).mean.square().sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in system.dynamics.parameters())
