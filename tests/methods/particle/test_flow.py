import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from tests.methods.contract import Case, Contract, cases
from tests.methods.linear import Linear, seeded


class TestContract(Contract):
    case = cases(
        Case(
            "more members than variables",
            lambda knob: hd.ParticleFlow(8, knob, steps=2),
            lambda: hd.ParticleFlow(400, steps=12),
            tolerance=0.3,  # the sampling error of any filter with 400 members
        ),
        Case("fewer", lambda knob: hd.ParticleFlow(3, knob, steps=2)),
    )


@pytest.mark.parametrize("members, n, constant", [(30, 3, 0), (30, 3, 1), (40, 20, 0), (5, 8, 0)])
def test_linear_operator_gives_the_kalman_moments(members, n, constant):
    linear = Linear.random(n=n)
    ensemble = torch.randn(members, n, generator=seeded(), dtype=torch.float64)
    ensemble[:, :constant] = 2.0
    y = torch.tensor([[1.0, -2.0]], dtype=torch.float64)
    observation = hd.Observation.of(y[0], linear.obs_noise)
    moved, _ = hd.flow_analysis(ensemble, linear.system().observe, observation, steps=80)
    mean, var, _ = linear.but(mean=ensemble.mean(0), cov=ensemble.T.cov()).smoothed(y)
    # The cloud's shape is still settling, and each such step adds its square to the variance.
    assert_close((moved.mean(0), moved.var(0)), (mean[0], var[0]), atol=2e-5, rtol=0)


def test_says_whether_it_converged():
    linear = Linear.random()
    system, y = linear.system(), linear.observations(times=3)
    assert hd.ParticleFlow(30)(system, y, generator=seeded()).converged.all()
    hasty = hd.ParticleFlow(30, steps=2)(system, y, generator=seeded())
    assert hasty.converged.tolist() == [False, False, True]


def test_observations_far_sharper_than_the_prior_are_fitted():
    linear = Linear.random()
    system, y = linear.system().replace(obs_noise=1e-10), linear.observations()[:1]
    estimate = hd.ParticleFlow(20, steps=80)(system, y, generator=seeded())
    assert estimate.converged.all()
    assert_close(system.observe(estimate.mean), y, atol=1e-6, rtol=0)
