"""The weak constraint in its three forms, against exact answers."""

import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from tests.methods.contract import bent
from tests.methods.linear import Linear

FREE = hd.GaussNewton(dense=False, tolerance=1e-10)
FORMS = {
    "forcing": lambda window, **o: hd.WeakVar4D(window, **o),
    "state": lambda window, **o: hd.WeakVar4D(window, form="state", **o),
    "direct": lambda window, **o: hd.Representer(window, **o),
    "indirect": lambda window, **o: hd.Representer(window, direct=False, laplace=True, **o),
    "forcing, cg": lambda window, **o: hd.WeakVar4D(window, solver=FREE, **o),
    "state, cg": lambda window, **o: hd.WeakVar4D(window, form="state", solver=FREE, **o),
    "state, l-bfgs": lambda window, **o: hd.WeakVar4D(
        window, form="state", solver=hd.LBFGS(tolerance=1e-10), **o
    ),
}


@pytest.fixture(params=FORMS)
def form(request):
    return FORMS[request.param]


def test_straight_line_of_the_fundamentals(form):
    """dx/dt = 1, x(0) = 0 and x(1) = 2, with equal weights, give x = 4t/3 + 1/3."""
    t = torch.linspace(0, 1, 11, dtype=torch.float64).unsqueeze(-1)
    prior = hd.Gaussian(t[0], 1.0)
    system = hd.StateSpace(lambda x: x + 0.1, prior=prior, obs_noise=1.0, model_noise=0.1)
    y = torch.full_like(t, torch.nan)
    y[-1] = 2
    assert_close(form(11)(system, y).mean, 4 * t / 3 + 1 / 3)


@pytest.mark.parametrize("correlation", [0.0, 0.7])
def test_equals_conditioning_with_the_errors_in_the_state(form, correlation):
    linear = Linear.random()
    y, eye = linear.observations(times=8), torch.eye(3, dtype=torch.float64)
    estimate = form(8, correlation=correlation)(linear.system(), y)
    mean, var, evidence = linear.but(
        dynamics=torch.block_diag(linear.dynamics, correlation * eye) + torch.ones(3).diag(3),
        operator=torch.cat([linear.operator, torch.zeros(2, 3)], dim=1),
        mean=torch.cat([linear.mean, torch.zeros(3)]),
        cov=torch.block_diag(linear.cov, linear.model_noise),
        model_noise=torch.block_diag(0 * eye, (1 - correlation**2) * linear.model_noise),
    ).smoothed(y)
    assert_close(torch.cat([estimate.mean, estimate.extras["model_error"]], -1), mean)
    assert estimate.converged.all()
    if estimate.var is not None:
        assert_close((estimate.var, estimate.log_likelihood), (var[:, :3], evidence))


@pytest.mark.parametrize("name", ["forcing", "state"])
def test_noises_and_operators_may_change_in_time(name):
    linear = Linear.random()
    scales = torch.linspace(0.2, 1, 6, dtype=torch.float64).unsqueeze(-1)
    system = linear.system().replace(
        observe=lambda x, time: x[..., :2] * (1 + time),
        obs_noise=hd.TimeVarying(scales.expand(6, 2)),
        model_noise=hd.TimeVarying(scales.flip(0).expand(6, 3)),
    )
    ours, exact = (m(system, linear.observations()) for m in (FORMS[name](6), hd.KalmanSmoother()))
    for field in ("mean", "var", "log_likelihood"):
        assert_close(getattr(ours, field), getattr(exact, field))


def test_the_forms_agree_on_a_nonlinear_system_in_sliding_windows():
    linear = Linear.random()
    first, *others = (
        FORMS[name](3, shift=1, correlation=0.5)(bent(linear), linear.observations())
        for name in ("forcing", "state", "direct")
    )
    for other in others:
        for field in ("mean", "forecast_mean", "var", "log_likelihoods"):
            assert_close(getattr(other, field), getattr(first, field), atol=1e-6, rtol=0)


@pytest.mark.parametrize("shift", [1, 3])
def test_a_forecast_carries_on_from_the_analysis_and_its_errors(shift):
    linear = Linear.random()
    system, y = bent(linear), linear.observations().nan_to_num(1.0)
    estimate = hd.WeakVar4D(3, shift=shift, correlation=0.8)(system, y)
    earlier = hd.WeakVar4D(3, shift=shift, correlation=0.8)(system, y[:3])
    expected = system.step(earlier.mean[-1]) + earlier.extras["model_error"][-1]
    assert earlier.extras["model_error"][-1].abs().max() > 0.01
    assert_close(estimate.forecast_mean[3], expected)


def test_representers_are_covariances_and_add_up_to_the_increment():
    linear = Linear.random()
    y = linear.observations()
    estimate = hd.Representer(6, keep_representers=True)(linear.system(), y)
    fields, weights = estimate.extras["representers"], estimate.extras["coefficients"]
    assert_close(estimate.forecast_mean + weights.flatten() @ fields, estimate.mean)
    assert_close(fields[3, 1], linear.dynamics.matrix_power(3) @ linear.cov @ linear.operator[1])
    assert not fields[:, y.isnan().flatten()].any() and not weights[y.isnan()].any()


def test_the_state_form_names_what_it_cannot_use():
    linear = Linear.random()
    system, y = linear.system(), linear.observations()
    with pytest.raises(hd.InputError, match="can be inverted"):
        FORMS["state"](6)(system.replace(model_noise=[1.0, 0.0, 1.0]), y)
    with pytest.raises(hd.InputError, match="first_guess, of shape"):
        FORMS["state"](6, first_guess=torch.zeros(4, 3))(system, y)
