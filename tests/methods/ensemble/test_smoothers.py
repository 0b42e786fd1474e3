import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from hybrida.methods.ensemble.filters import SCHEMES
from tests.methods.contract import Case, Contract, bent, cases
from tests.methods.ensemble.problems import exact
from tests.methods.linear import Linear, seeded

PERFECT = {"smoother": True, "model_noise": False}


class TestContract(Contract):
    case = cases(
        Case(
            "enks",
            lambda k: hd.EnKS(5, 2, k, hd.GaspariCohn(k), rotate=True),
            lambda: hd.EnKS(40_000),
            0.05,
            smoother=True,
        ),
        Case(
            "ensemble smoother",
            lambda k: hd.EnsembleSmoother(5, k, hd.GaspariCohn(k), window=3),
            exact(hd.EnsembleSmoother),
            **PERFECT,
        ),
        Case(
            "ienks",
            lambda k: hd.IEnKS(5, 2, k, iterations=3, rotate=True),
            exact(hd.IEnKS, lag=5, shift=2),
            **PERFECT,
        ),
    )


@pytest.mark.parametrize("lag", [0, 2, 9])
@pytest.mark.parametrize("scheme", ["etkf", "serial"])
def test_lagged_smoother_conditions_each_row_on_the_next_few(scheme, lag):
    linear = Linear.random(model_noise=False)
    y = linear.observations()
    method = exact(hd.EnKS, lag=lag, scheme=scheme, rotate=True, keep_ensemble=True)()
    estimate = method(linear.system(), y, generator=seeded())
    for row in range(6):
        mean, var, _ = linear.smoothed(y[: row + lag + 1])
        assert_close((estimate.mean[row], estimate.var[row]), (mean[row], var[row]))
    assert_close(estimate.ensemble.mean(-2), estimate.mean)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_smoother_contains_its_filter_and_carries_a_static_state_back(scheme):
    linear = Linear.random(model_noise=False)
    system, y = linear.system().replace(dynamics=lambda x: x), linear.observations()
    taper = None if scheme == "own" else hd.GaspariCohn(1.0)
    own = {"analysis": hd.denkf_analysis} if scheme == "own" else {}
    smoothed = hd.EnKS(6, None, 1.0, taper, scheme=scheme, **own)(system, y, generator=seeded())
    filtered = SCHEMES[scheme](6, 1.0, taper, **own)(system, y, generator=seeded())
    assert_close(smoothed.filter_mean, filtered.mean)
    assert_close(smoothed.log_likelihood, filtered.log_likelihood)
    assert_close(smoothed.mean, filtered.mean[-1].expand(6, 3))


def test_lag_bounds_the_states_held(monkeypatch):
    linear, method, widths = Linear.random(), hd.EnKS(5, lag=2), []
    update = method.filter.update
    monkeypatch.setattr(
        method.filter, "update", lambda *args: widths.append(args[1].shape[-1]) or update(*args)
    )
    method(linear.system(), linear.observations())
    assert widths == [3, 6, 3, 9, 9, 9]  # row 2 is empty


@pytest.mark.parametrize(("lag", "shift"), [(0, 1), (2, 1), (3, 2), (2, 3)])
def test_iterating_changes_nothing_in_a_linear_system(lag, shift):
    # Rows taken together leave the members rotated, which later draws of noise would reveal.
    linear = Linear.random(model_noise=shift == 1)
    system, y = linear.system(), linear.observations(times=12)
    iterated = hd.IEnKS(8, lag, shift=shift)(system, y, generator=seeded())
    plain = hd.EnKS(8, lag)(system, y, generator=seeded())
    # These rows are the first of their last window, and so have seen exactly `lag` later ones.
    rows = slice(-(lag + 1) % shift, None, shift)
    assert_close((iterated.mean[rows], iterated.var[rows]), (plain.mean[rows], plain.var[rows]))
    assert_close(iterated.log_likelihood, plain.log_likelihood)
    assert iterated.converged.all()


def test_asynchronous_filter_equals_the_synchronous_one_in_a_linear_system():
    linear = Linear.random(model_noise=False)
    system, y = linear.system(), linear.observations()
    estimate = exact(hd.EnsembleSmoother, window=3)()(system, y, generator=seeded())
    assert_close(estimate.mean[2::3], linear.filtered(y)[0][2::3])


def test_iterations_reach_a_precise_nonlinear_observation_and_say_so():
    prior = hd.Gaussian(torch.ones(1).double(), 0.25)
    system = hd.StateSpace(lambda x: x, torch.exp, prior=prior, obs_noise=1e-4)
    y = torch.tensor([[2.0]]).double().exp()
    once, often = (hd.IEnKS(10, iterations=k)(system, y, generator=seeded()) for k in (1, 10))
    assert abs(once.mean - 2) > 0.2 and not once.converged
    assert abs(often.mean - 2) < 1e-3 and often.converged
    assert often.var.item() == pytest.approx(1e-4 / y.item() ** 2, rel=0.05)


def test_a_window_left_unfinished_is_taken_up_again():
    linear = Linear.random(model_noise=False)
    system, y, generator = bent(linear), linear.observations(times=8), seeded()
    for method in (hd.IEnKS(5, 3, shift=2, rotate=True), hd.EnsembleSmoother(5)):
        first = method(system, y[:3], generator=generator.manual_seed(0))
        later = method(system, y[3:], state=first.state, generator=generator)
        assert_close(later.mean, method(system, y, generator=seeded()).mean[3:])
