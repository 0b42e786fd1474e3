import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from hybrida import scores
from tests.methods.linear import Linear, seeded


def test_an_exact_filter_gets_back_the_variances_that_it_assumed():
    linear = Linear.random()
    system, y = linear.system(), linear.observations(times=60, batch=(400,))
    estimate = hd.KalmanFilter()(system, y)
    found = scores.innovation_statistics(estimate, system, y)
    assert found.rows[0].tolist() == [58, 59]
    assert found.bias.mean(0).abs().max() < 0.03
    forecast_var = (estimate.predicted_var + 0 * y).nanmean((0, 1))
    expected = [torch.ones(2).double(), linear.obs_noise.diag(), forecast_var]
    assert_close([each.mean(0) for each in found[2:]], expected, atol=0, rtol=0.03)
    assert not scores.divergence(estimate, system, y).any()


def test_a_continued_run_is_judged_at_its_own_times():
    noise = hd.TimeVarying([[1.0], [2.0], [3.0]])
    prior = hd.Gaussian([1.0], 0.0)
    system = hd.StateSpace(lambda x: x, lambda x, time: x * time, prior=prior, obs_noise=noise)
    y = torch.tensor([[0.0], [5.0], [8.0]])
    later = hd.KalmanFilter()(system, y[1:], state=hd.KalmanFilter()(system, y[:1]).state)
    found = scores.innovation_statistics(later, system, y[1:])
    assert [each.item() for each in found] == pytest.approx([2, 5, (16 / 2 + 36 / 3) / 2, 26, 0])


def test_divergence_is_flagged_in_the_run_that_lost_its_truth():
    model = hd.models.Lorenz96()
    start = hd.rollout(lambda x, time: model(x), torch.arange(40.0).sin().double(), 100)[-1]
    system = hd.StateSpace(model, prior=hd.Gaussian(start, 0.01), obs_noise=1.0)
    truth, y = hd.simulate(system, 100, 2, seeded())
    truth[1, 50:], y[1, 50:] = truth[1, 50:].roll(7, -1), y[1, 50:].roll(7, -1)
    estimate = hd.ETKF(30, 1.02)(system, y, generator=seeded(1))
    with pytest.warns(scores.DivergenceWarning, match=r"time 5\d in batch entry \(1,\)"):
        lost = scores.divergence(estimate, system, y)
    errors = scores.rmse(estimate.mean, truth, 60)
    assert errors[0] < 0.3 and errors[1] > 2
    assert not lost[0].any() and not lost[1, :50].any() and lost[1, 60:].all()


def test_innovations_follow_inputs_and_wrap_as_angles():
    plain = hd.StateSpace(lambda x: x, prior=hd.Gaussian([0.0], 1.0), obs_noise=1.0)
    driven = plain.replace(observe=lambda x, inputs: x + inputs, angles={0: 360})
    y, inputs = torch.tensor([[1.0], [-2.0], [0.5]]), torch.tensor([[10.0], [0.0], [400.0]])
    found, expected = (
        hd.scores.innovation_statistics(hd.KalmanFilter()(system, rows), system, rows)
        for system, rows in [(driven, hd.Rows.of((y + inputs) % 360, inputs)), (plain, y)]
    )
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)
