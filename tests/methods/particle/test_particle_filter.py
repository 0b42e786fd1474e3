import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from hybrida.methods.particle.resampling import RESAMPLERS, heavy_tails, kernel_noise
from tests.methods.contract import Case, Contract, cases
from tests.methods.linear import Linear, seeded


class TestContract(Contract):
    case = cases(
        Case(
            "systematic",
            lambda knob: hd.ParticleFilter(12, jitter=knob, kernel="heavy"),
            lambda: hd.ParticleFilter(50_000),
            tolerance=0.1,
        ),
        Case(
            "residual",
            lambda knob: hd.ParticleFilter(3, resampling="residual", threshold=1, jitter=knob),
            lambda: hd.ParticleFilter(50_000, resampling="residual", threshold=1),
            tolerance=0.1,
        ),
    )


@pytest.mark.parametrize("name", RESAMPLERS)
def test_resampling_is_unbiased_and_keeps_the_whole_part_of_each_share(name):
    weights = torch.tensor([0.0, 0.47, 0.03, 0.29, 0.21, 0.0], dtype=torch.float64)
    parents = RESAMPLERS[name](weights.expand(20_000, 6), seeded())
    copies = torch.nn.functional.one_hot(parents, 6).sum(-2).double()
    assert_close(copies.mean(0), 6 * weights, atol=0.02, rtol=0)
    assert (copies >= (6 * weights).floor()).all() and (copies[:, weights == 0] == 0).all()
    assert (copies <= (6 * weights).ceil()).all() == (name == "systematic")


@pytest.mark.parametrize("n", [2, 5])
def test_jitter_has_the_weighted_covariance_times_scotts_bandwidth(n):
    ensemble = torch.randn(4, n, generator=seeded(), dtype=torch.float64)
    weights = torch.tensor([0.1, 0.2, 0.3, 0.4], dtype=torch.float64)
    noise = kernel_noise(ensemble.expand(10_000, 4, n), weights.log(), seeded())
    expected = 4 ** (-2 / (n + 4)) * ensemble.T.cov(aweights=weights)
    assert_close(noise.flatten(0, 1).T.cov(), expected, atol=0.03, rtol=0)


def test_heavy_tails_keep_the_variance_and_are_bounded():
    lengths = heavy_tails(torch.ones(200_000, 1), seeded())
    assert lengths.square().mean().item() == pytest.approx(1, abs=0.02)
    assert lengths.median() < 0.7 and 4 < lengths.max() < 4.5


def test_jitter_survives_one_particle_taking_all_the_weight():
    ensemble, log_weights = torch.tensor([[0.0], [2.0], [50.0]]), torch.tensor([0.0, -1e4, -1e5])
    noise = kernel_noise(ensemble.expand(5000, 3, 1), log_weights, seeded())
    assert noise.var().item() == pytest.approx(3**-0.4 * 2, rel=0.05)


def test_likelihood_is_unbiased_with_few_particles():
    linear = Linear.random()
    y = linear.observations(times=4)
    estimate = hd.ParticleFilter(20)(linear.system(), y.expand(4000, -1, -1), generator=seeded())
    ratios = (estimate.log_likelihood - linear.smoothed(y)[2]).exp()
    assert abs(ratios.mean() - 1) < 3 * ratios.std() / 4000**0.5 < 0.1


@pytest.mark.parametrize("options", [{"threshold": 50}, {"resampling": "best"}, {"jitter": -1}])
def test_mistakes_are_named(options):
    with pytest.raises(hd.InputError, match=next(iter(options))):
        hd.ParticleFilter(10, **options)
