"""Surrogates, hybrids and their parts, with inputs and at uneven times."""

import math

import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from hybrida import surrogates as sg
from tests.methods.linear import seeded

KINDS = {
    "linear": lambda **options: sg.Linear(6, **options),
    "mlp": lambda **options: sg.MLP(6, [4], **options),
    "quadratic": lambda **options: sg.Quadratic(6, **options),
    "polynomial": lambda **options: sg.Polynomial(6, **options),
    "ring_polynomial": lambda **options: sg.Polynomial(radius=1, **options),
    "bilinear": lambda **options: sg.Bilinear(radius=1, **options),
    "cnn": lambda **options: sg.CNN(radius=1, hidden=[4], **options),
    "semilinear": lambda **options: sg.Semilinear(sg.LinearConv(inputs=2), **options),
    "gated": lambda **options: sg.Gated(6, 2, **options),
}
X = torch.randn(3, 6, generator=seeded(1)).double()
U = torch.randn(3, 2, generator=seeded(2)).double()
GAPS = torch.tensor([[0.02], [0.1], [0.27]]).double()


def made(kind, **options):
    torch.manual_seed(0)
    model = KINDS[kind](inputs=2, dt=0.1, **options).double()
    with torch.no_grad():
        for weight in model.parameters():
            weight += 0.01 * torch.randn_like(weight)
    return model


@pytest.mark.parametrize("kind", KINDS)
def test_the_units_of_the_inputs_do_not_matter(kind):
    plain, shifted = made(kind), made(kind, input_mean=[5.0, -2.0], input_std=[3.0, 1e4])
    assert_close(shifted(X, shifted.input_mean + U * shifted.input_std), plain(X, U))
    assert (plain(X, U) - plain(X, -U)).abs().max() > 1e-4


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "gated"])
def test_each_batch_entry_integrates_the_tendency_over_its_own_gap(kind):
    model, exact = made(kind), X
    if kind == "semilinear":
        model.spectrum.data *= 0.1  # so that the fine reference and the scheme both resolve it
    for _ in range(30):
        exact = hd.numerics.integrators.rk4(lambda x: GAPS * model.tendency(x, U), exact, 1 / 30)
    assert_close(model(X, U, dt=GAPS), exact, atol=1e-4, rtol=0)


@pytest.mark.parametrize("form", ["tendency", "step"])
def test_a_hybrid_gives_the_inputs_to_both_parts(form):
    correction = sg.Linear(3, inputs=2, dt=0.01, form=form).double()
    correction.linear.weight.data[:2, 3:] = 0.01 * 0.5 * torch.eye(2)
    hybrid = sg.Hybrid(hd.models.ForcedLorenz63(gain=1.0), correction)
    whole = hd.models.ForcedLorenz63(gain=1.5)
    x, gaps = X[:, :3], {"dt": GAPS} if form == "tendency" else {}
    ignored = (hybrid.physics(x, U, **gaps) - whole(x, U, **gaps)).norm()
    assert (hybrid(x, U, **gaps) - whole(x, U, **gaps)).norm() < (0.01 if gaps else 0.3) * ignored


def test_the_forcing_of_lorenz_63_adds_to_its_first_rates():
    forced, free = hd.models.ForcedLorenz63(gain=2.0), hd.models.Lorenz63()
    push = forced.tendency(X[:, :3], U) - free.tendency(X[:, :3])
    assert_close(push, torch.cat([2 * U, torch.zeros(3, 1)], -1))


def test_the_scan_of_a_gated_model_equals_its_steps():
    model, u = made("gated"), torch.randn(3, 9, 2, generator=seeded()).double()
    t = torch.rand(3, 9, generator=seeded()).double().cumsum(-1)
    scanned = model.simulate(X, u[:, :-1], t.diff().unsqueeze(-1))
    assert_close(scanned, hd.rollout(model, X, t, inputs=u)[:, 1:])


def test_a_store_of_the_first_layer_relaxes_exactly():
    model = made("gated", layers=1)
    assert_close(model(model(X, U, dt=GAPS), U, dt=2 * GAPS), model(X, U, dt=3 * GAPS))


def test_an_error_state_is_an_autoregression_around_the_simulation():
    level = hd.StateSpace(lambda x, dt: x + dt, prior=hd.Gaussian([0.0], 0.0), obs_noise=0.25)
    system = sg.with_error_state(level.double(), [2.0], memory=3.0)
    t, y = torch.tensor([0, 0.5, 3, 3.25]).double(), X[0, :4, None]
    cov = 4 * torch.exp(-(t - t[:, None]).abs() / 3) + 0.25 * torch.eye(4)
    exact = torch.distributions.MultivariateNormal(t, cov).log_prob(y[:, 0])
    assert_close(hd.KalmanFilter()(system, y, times=t).log_likelihood, exact)


@pytest.mark.parametrize("uneven", [False, True])
def test_season_and_trend_carry_on_past_the_record(uneven):
    t = torch.arange(130.0).double() + uneven * 0.8 * torch.rand(130, generator=seeded())
    y = (3 * torch.sin(2 * math.pi * t / 12) + 0.05 * t).unsqueeze(-1)
    seen = y.masked_fill((torch.arange(130) >= 100).unsqueeze(-1), torch.nan)
    times = t if uneven else None
    mean = sg.SeasonalMean(1, sg.Season([12], harmonics=2), trend=1).double()
    level = hd.StateSpace(lambda x, dt=1: x, prior=hd.Gaussian([0.0], 100.0), obs_noise=0.01)
    system = sg.with_season(level.double(), mean.start_from(seen, times))
    predicted = hd.KalmanFilter()(system, seen, times=times).predicted_mean
    assert_close(predicted[100:], y[100:], atol=0.02, rtol=0)


@pytest.mark.parametrize("form", ["tendency", "step"])
def test_a_hybrid_with_hidden_variables_leaves_them_to_its_correction(form):
    physics, x = hd.models.Duffing(), torch.tensor([0.3, -0.2, 0.7], dtype=torch.float64)
    hybrid = hd.surrogates.Hybrid(physics, hd.surrogates.Linear(3, form=form)).double()
    with torch.no_grad():
        hybrid.correction.linear.bias[2] = 0.1
    assert_close(hybrid(x, 1.0), torch.cat([physics(x[:2], 1.0), x[2:] + 0.1]))


@pytest.mark.parametrize("uneven", [False, True])
def test_a_cascade_simulates_as_it_steps_and_leaves_the_physics_alone(uneven):
    physics, u = hd.models.Duffing(damping=0.5), torch.linspace(-1, 1, 12).double()[:, None]
    times = torch.linspace(1, 3, 12).double().square() if uneven else 12
    cascade, x = hd.surrogates.Cascade(physics, 5, 3, inputs=1).double(), u[:5, 0]
    stepped = hd.rollout(cascade, x, times, inputs=u)
    assert_close(
        cascade.simulate(x, u[:-1], times.diff()[:, None] if uneven else None), stepped[1:]
    )
    assert_close(stepped[:, :2], hd.rollout(physics, x[:2], times, inputs=u))


def test_a_readout_works_in_the_datas_units_and_carries_over_to_a_larger_state():
    units = {"mean": 10, "std": 2, "inputs": 1, "input_std": 4, "output_mean": 300, "output_std": 5}
    small, large = (hd.surrogates.Readout(n, 1, **units) for n in (2, 3))
    with torch.no_grad():
        small.linear.weight[:] = torch.tensor([0.0, 1.0, 3.0])
    large.start_from(small, hold=2)
    with torch.no_grad():
        large.linear.weight[:, :2] = 7  # as training might
    assert large(torch.tensor([12.0, 14.0, 99.0]), torch.tensor([4.0])) == 300 + 5 * (1 + 2 + 3)
