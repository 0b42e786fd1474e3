import dataclasses

import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from hybrida import scores
from tests.methods.linear import Linear, seeded

GRID = torch.linspace(-12, 12, 240_001, dtype=torch.float64)


def integral(cdf, truth):
    """The score by its definition: the squared distance between two distribution functions."""
    return torch.trapezoid((cdf - GRID.ge(truth).double()).square(), GRID).item()


def draw(*shape):
    return torch.randn(shape, generator=seeded(len(shape)), dtype=torch.float64)


def estimate_of(ensemble):
    mean = ensemble.mean(-2)
    means = dict.fromkeys(["mean", "filter_mean", "forecast_mean", "predicted_mean"], mean)
    return hd.Estimate(**means, var=ensemble.var(-2), ensemble=ensemble, state=hd.State(0, {}))


def test_crps_is_the_integral_that_defines_it():
    mean, var, truth = torch.tensor([0.4, 2.25, -1.0], dtype=torch.float64)
    expected = integral(torch.special.ndtr((GRID - mean) / 1.5), truth)
    assert scores.crps_gaussian(mean, var, truth).item() == pytest.approx(expected, abs=1e-4)
    assert scores.crps_gaussian(mean, 0 * var, truth).item() == pytest.approx(1.4)
    ensemble, uneven = draw(5, 1), draw(5).softmax(0)
    for weights, shares in [(uneven, uneven), (None, 0 * uneven + 0.2)]:
        expected = integral(shares @ GRID.ge(ensemble).double(), truth)
        found = scores.crps_ensemble(ensemble, truth.view(1), weights)
        assert found.item() == pytest.approx(expected, abs=1e-4)


def test_fair_crps_of_three_members_averages_to_that_of_their_distribution():
    truth = torch.tensor([0.7], dtype=torch.float64)
    found = scores.crps_ensemble(draw(50_000, 3, 1), truth, fair=True).mean(0)
    assert_close(found, scores.crps_gaussian(0 * truth, truth**0, truth), atol=0.005, rtol=0)


@pytest.mark.parametrize("kept", [True, False])
def test_nan_equals_deleting_the_variable(kept):
    ensemble, truth = draw(6, 4, 3).requires_grad_(), draw(6, 3)
    truth[:, 1] = torch.nan

    def all_scores(ensemble, truth):
        estimate = dataclasses.replace(estimate_of(ensemble), ensemble=ensemble if kept else None)
        found = scores.crps(estimate, truth, 2), *scores.spread_error(estimate, truth, 2)
        return found, scores.rank_histogram(estimate, truth, 2)

    found, histogram = all_scores(ensemble, truth)
    assert_close((found, histogram), all_scores(ensemble[..., ::2], truth[:, ::2]))
    assert torch.autograd.grad(sum(found), ensemble)[0].isfinite().all()


@pytest.mark.parametrize(
    "method", [hd.KalmanFilter(), hd.ParticleFilter(1000, keep_ensemble=True)], ids=type
)
def test_an_exact_filter_is_calibrated_and_an_overconfident_one_is_not(method):
    system = Linear.random().system()
    truth, y = hd.simulate(system, 15, 120, seeded())
    right = method(system, y, generator=seeded(1))
    spread, error = scores.spread_error(right, truth)
    assert (spread.norm() / error.norm()).item() == pytest.approx(1, abs=0.05)
    assert (scores.rank_histogram(right, truth).mean(0) - 0.1).abs().max() < 0.02
    wrong = method(system.replace(model_noise=0.01), y, generator=seeded(1))
    assert scores.spread_error(wrong, truth).ratio.mean() < 0.7
    assert (scores.rank_histogram(wrong, truth).mean(0)[[0, -1]] > 0.2).all()
    assert scores.crps(wrong, truth).mean() > scores.crps(right, truth).mean()


def test_ranks_are_counted_and_ties_are_shared():
    members = torch.tensor([1.0, 2.0, 3.0]).view(3, 1).expand(4, 3, 1)
    truth = torch.tensor([[0.0], [2.5], [2.6], [9.0]])
    assert scores.rank_histogram(estimate_of(members), truth).tolist() == [0.25, 0, 0.5, 0.25]
    dry = estimate_of(torch.zeros(100, 3, 100))
    shared = scores.rank_histogram(dry, dry.mean, generator=seeded())
    assert (shared - 0.25).abs().max() < 0.02


def test_effective_sample_size_counts_the_members_that_share_the_weight():
    weights = torch.tensor([[1.0, 0, 0, 0], [3, 3, 0, 0], [0.25, 0.25, 0.25, 0.25]])
    assert scores.effective_sample_size(weights).tolist() == [1, 2, 4]


def test_mistakes_are_named():
    estimate, truth = estimate_of(draw(6, 4, 3)), draw(6, 3)
    for call, message in [
        (lambda: scores.crps(estimate, truth[1:]), "truth has shape"),
        (lambda: scores.crps(estimate, truth, 6), "leaves none"),
        (lambda: scores.spread_error(dataclasses.replace(estimate, var=None), truth), "variance"),
        (lambda: scores.effective_sample_size(estimate), "no weights"),
    ]:
        with pytest.raises(hd.InputError, match=message):
            call()
