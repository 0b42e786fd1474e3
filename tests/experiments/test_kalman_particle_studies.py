"""Short, seeded versions of the studies of the Kalman and particle methods."""

from dataclasses import replace

import pytest
import torch

import hybrida as hd
from experiments import (
    kalman_particle,
    oscillator,
    parameter_estimation,
    particle_gradient,
    positivity,
    scalar_posteriors,
)
from experiments.benchmarks import LORENZ96, errors


@pytest.mark.parametrize("name", ["oi96", "ekf96", "particle100"])
def test_benchmark_row_is_near_its_reference(name):
    _, method, benchmark, reference = kalman_particle.ROWS[name]
    short = replace(benchmark, burn_in=benchmark.burn_in // 4, spin_up=benchmark.spin_up // 2)
    assert 0.6 < errors(method, short, runs=6, cycles=50).mean() / reference < 1.1


@pytest.mark.parametrize("name", positivity.FILTERS)
def test_covariances_stay_symmetric_and_positive_in_float32(name):
    found = positivity.health(positivity.FILTERS[name], 400)
    assert found.asymmetry < 1e-15 and found.noisy > 0
    assert found.perfect > -torch.finfo(torch.float32).eps
    assert found.chi_square == pytest.approx(1, abs=0.25)


def test_the_extended_filter_is_overconfident_on_the_oscillator_and_the_enkf_is_not():
    extended, ensemble = (
        [oscillator.rms(x).mean() for x in oscillator.run(oscillator.METHODS[name], 20, 60)]
        for name in ("EKF", "EnKF, 50")
    )
    assert extended[0] > 1.5 * ensemble[0] and extended[0] > 2 * extended[1]
    assert ensemble[0] / ensemble[1] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("case", scalar_posteriors.CASES[1::3], ids=lambda case: case.name)
def test_particles_are_closer_than_the_enkf_to_the_exact_posterior(case):
    exact = case.quadrature()
    flow, weighted, kalman = (
        scalar_posteriors.distances(case.sample(method(members, keep_ensemble=True), 2), exact)
        for method, members in [(hd.ParticleFlow, 200), (hd.ParticleFilter, 9000), (hd.EnKF, 9000)]
    )
    assert max(flow.mean(), weighted.mean()) < 0.5 * kalman.mean()


def test_only_the_score_gradient_of_a_particle_filter_tends_to_the_exact_one():
    exact = particle_gradient.gradients(hd.KalmanFilter(), 9, 1)
    pathwise, score = (
        particle_gradient.gradients(hd.ParticleFilter(500, threshold=1, gradient=kind), 9, 30)
        for kind in ("pathwise", "score")
    )
    assert (score.mean() - exact).abs() < 0.3 and (pathwise.mean() - exact).abs() > 0.7


def test_a_localised_filter_finds_the_forcing():
    twin = replace(LORENZ96, burn_in=0).twin(runs=2, cycles=100)
    method = parameter_estimation.estimating(parameter_estimation.METHODS["LETKF, 10"])
    _, estimate = parameter_estimation.run(method, 6.0, twin, 0)
    assert (estimate.extras["dynamics.forcing"][:, -1] - 8).abs().max() < 0.3
