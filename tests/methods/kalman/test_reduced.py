import torch
from torch.testing import assert_close

import hybrida as hd
from tests.methods.linear import Linear, seeded


def test_is_exact_where_the_errors_stay_in_few_directions():
    n = 12
    angle = torch.arange(n, dtype=torch.float64) * 2 * torch.pi / n
    waves = torch.stack([angle.sin(), angle.cos(), (2 * angle).sin(), (2 * angle).cos()], dim=-1)
    system = hd.StateSpace(
        hd.models.Advection(n, speed=0.7),
        hd.Selection([0, 5]),
        prior=hd.Gaussian(0 * angle, hd.LowRank(waves[:, :1])),
        obs_noise=0.3,
        model_noise=hd.LowRank(0.2 * waves[:, 2:]),
    )
    y = hd.simulate(system, 10, generator=seeded())[1]
    full, reduced = hd.KalmanFilter()(system, y), hd.ReducedRankFilter(4)(system, y)
    assert_close((reduced.mean, reduced.var), (full.mean, full.var), atol=1e-6, rtol=0)


def test_keeps_the_leading_directions_of_the_prior_and_then_of_the_noise():
    prior = hd.Gaussian(torch.zeros(4).double(), [1.0, 9.0, 0.1, 4.0])
    system = hd.StateSpace(lambda x: x / 2, prior=prior, obs_noise=1, model_noise=[6, 0.1, 3, 0.1])
    var = hd.ReducedRankFilter(2)(system, torch.full((20, 4), torch.nan)).var
    assert_close(var[0].tolist(), [0.0, 9.0, 0.0, 4.0], atol=1e-4, rtol=0)
    assert_close(var[-1].tolist(), [8.0, 0.0, 4.0, 0.0], atol=1e-2, rtol=0)


def test_truncation_never_overstates_the_covariance():
    linear = Linear.random(n=6)
    y = linear.observations()
    modes = hd.ReducedRankFilter(3)(linear.system(), y).state.belief["modes"]
    cov = hd.KalmanFilter()(linear.system(), y).state.belief["cov"]
    assert torch.linalg.eigvalsh(cov - modes.T @ modes)[0] > -1e-10


def test_runs_where_a_full_covariance_would_not_fit():
    n = 200_000
    prior = hd.Gaussian(torch.zeros(n), 1.0)
    system = hd.StateSpace(lambda x: x.roll(1, -1), prior=prior, obs_noise=1.0, model_noise=0.1)
    assert hd.ReducedRankFilter(2)(system, torch.ones(2, n)).var.shape == (2, n)
