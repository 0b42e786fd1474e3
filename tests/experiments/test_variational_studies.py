"""Short versions of the variational studies."""

from dataclasses import replace

import pytest
import torch

import hybrida as hd
from experiments import burgers, ekman, variational_benchmarks, weak_lorenz
from experiments.benchmarks import LORENZ96_SPARSE, errors


@pytest.fixture(autouse=True)
def without_gradients():
    with torch.no_grad():
        yield


def test_4dvar_tracks_lorenz96():
    benchmark, method = replace(LORENZ96_SPARSE, burn_in=10), variational_benchmarks.var4d(1, 0.2)
    assert errors(method, benchmark, runs=2, cycles=20).mean() < 1.1 * 0.46


def test_the_weak_constraint_tracks_every_transition():
    data = weak_lorenz.twin(10, 0.25, runs=1)
    estimate = weak_lorenz.weak(data).mean
    assert weak_lorenz.wrong_transitions(estimate, data.truth) == 0
    assert weak_lorenz.wrong_transitions(estimate.abs(), data.truth) >= 3
    assert hd.scores.rmse(estimate, data.truth) < 0.4


def test_representers_recover_the_ekman_flow_and_its_constants():
    truth, estimate = ekman.constants(runs=1, iterations=3)
    assert ekman.error(estimate.mean, truth) < 0.1 * ekman.error(estimate.forecast_mean, truth)
    drag, diffusion = (estimate.extras[f"dynamics.{name}"][0, 0] for name in ("drag", "diffusion"))
    assert abs(drag - ekman.DRAG) < 0.5 * abs(ekman.GUESSED_DRAG - ekman.DRAG)
    assert ekman.diffusion_error(diffusion) < 0.5 * ekman.diffusion_error(ekman.GUESSED_DIFFUSION)


def test_autograd_converges_to_the_adjoint_of_burgers_equation():
    with torch.enable_grad():
        assert (burgers.gradient_gaps(20) / burgers.gradient_gaps(40) > 3).all()


def test_convection_and_diffusion_are_recovered():
    log_b, c = burgers.convection_diffusion(runs=1).mean[0, 0]
    assert (log_b.exp(), c) == pytest.approx((0.2, 1.0), rel=0.02)
