import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from tests.methods.contract import Case, Contract, bent, cases
from tests.methods.linear import Linear

MATRIX_FREE = hd.GaussNewton(dense=False, tolerance=1e-11)


def strong(name, window=2, **options):
    exact = {key: value for key, value in options.items() if key != "shift"}
    return Case(
        name,
        lambda knob: hd.Var4D(window, background=knob, **options),
        lambda: hd.Var4D(6, **exact),
        smoother=True,
        model_noise=False,
    )


class TestContract(Contract):
    case = cases(
        strong("dense"),
        strong("matrix-free", solver=MATRIX_FREE),
        strong("sliding", window=3, shift=1),
        strong("uneven", window=3, shift=2),
    )


def test_each_window_starts_from_the_forecast_of_the_last():
    linear = Linear.random(model_noise=False)
    y = linear.observations(times=7)
    estimate = hd.Var4D(4)(linear.system(), y)
    first = linear.smoothed(y[:4])[0]
    second = linear.but(mean=linear.dynamics @ first[-1]).smoothed(y[4:])[0]
    assert_close(estimate.mean, torch.cat([first, second]))
    assert estimate.converged.all()


@pytest.mark.parametrize("dense", [True, False])
def test_gauss_newton_gradient_is_exact_on_a_linear_system(dense):
    linear = Linear.random(model_noise=False)
    y = linear.observations()
    method = hd.Var4D(3, solver=hd.GaussNewton(dense=dense), hessian="gauss_newton")

    def run(dynamics):
        return method(linear.but(dynamics=dynamics).system(), y).mean

    assert torch.autograd.gradcheck(run, linear.dynamics.requires_grad_(), fast_mode=True)


def test_reports_a_search_that_was_cut_short():
    linear = Linear.random(model_noise=False)
    method = hd.Var4D(6, solver=hd.GaussNewton(iterations=1))
    assert not method(bent(linear), linear.observations()).converged.any()
