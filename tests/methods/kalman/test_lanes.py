"""A long record is filtered in stretches side by side, which must equal the loop."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from hybrida.methods.kalman import filter as kalman
from hybrida.methods.kalman import lanes
from tests.methods.contract import outputs
from tests.methods.linear import seeded

PRIOR = hd.Gaussian(torch.ones(2).double(), 1.0)


@pytest.fixture
def covered(monkeypatch):
    """Lists the share of each block's rows that was done in lanes."""
    shares = []

    def listed(method, run, belief, rows):
        pieces = lanes.by_lanes(method, run, belief, rows)
        shares.append(sum(x["mean"].shape[-2] for x, _ in pieces) / (rows.stop - rows.start))
        return pieces

    monkeypatch.setattr(lanes, "_FEWEST_ROWS", 100)
    monkeypatch.setattr(kalman, "by_lanes", listed)
    return shares


def looped(method, *arguments, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kalman, "lanes_pay", lambda run: False)
        return method(*arguments, **options)


def draw(*shape):
    return torch.randn(shape, generator=seeded(len(shape))).double()


def both(method, system, y, leaves, **options):
    """The outputs and their gradient, in lanes and by the loop."""
    for call in (method, lambda *a, **k: looped(method, *a, **k)):
        estimate = call(system(), y, **options)
        found = outputs(estimate) | {"cov": estimate.state.belief["cov"]}
        yield found, torch.autograd.grad(sum(x.sin().sum() for x in found.values()), leaves)


@pytest.mark.parametrize("method", [hd.KalmanSmoother(1.02), hd.UnscentedKalmanFilter()])
def test_equals_the_loop_with_gaps_inputs_times_batches_and_gradient(covered, method):
    y, inputs, times = draw(2, 180, 2), draw(180, 1), (1 + draw(2, 180).sin() / 2).cumsum(-1)
    y[:, ::3, 0] = y[0, 50:60] = torch.nan
    y[1, 179:] = times[1, 179:] = torch.nan
    a, q = torch.tensor([0.4, 0.5]).double()
    leaves = [x.requires_grad_() for x in (a, q, y, inputs)]

    def dynamics(x, inputs, t, dt):
        return x.flip(-1).sin() * a**dt + inputs * t.cos()

    def system():
        return hd.StateSpace(dynamics, prior=PRIOR, obs_noise=0.1, model_noise=q, angles={1: 5.0})

    assert_close(
        *both(method, system, y, leaves, inputs=inputs, times=times), rtol=1e-9, atol=1e-10
    )
    assert covered == [1]


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("driven", [False, True])
def test_a_model_of_the_row_number_carries_on(covered, driven, dtype):
    def dynamics(x, t, inputs=0):
        return x.sin() / 2 + t.cos() + inputs

    prior, y = hd.Gaussian(torch.ones(2, dtype=dtype), 1), draw(115, 2).to(dtype)
    system = hd.StateSpace(dynamics, prior=prior, obs_noise=1, model_noise=1)
    rows = hd.Rows.of(y, y[:, :1].flip(0) if driven else None)
    later = hd.KalmanFilter()(system, rows[7:], state=hd.KalmanFilter()(system, rows[:7]).state)
    assert covered == [1]
    assert_close(later.mean, looped(hd.KalmanFilter(), system, rows).mean[7:])


@pytest.mark.parametrize("var", [0.0, 1.0])
def test_what_is_never_forgotten_keeps_its_gradient(covered, var):
    """The second variable stands still, unseen, so lanes that all started alike would agree."""
    a = torch.tensor([0.3, 1.0]).double().requires_grad_()
    prior = hd.Gaussian(torch.ones(2).double(), [1.0, var])

    def system():
        noises = {"obs_noise": 1, "model_noise": [1.0, 0.0]}
        return hd.StateSpace(lambda x: a * x, hd.Selection([0]), prior=prior, **noises)

    assert_close(*both(hd.KalmanFilter(), system, draw(105, 1), [a]))
    assert covered[0] < 0.4


def test_blow_up_names_its_row(covered):
    system = hd.StateSpace(
        lambda x, inputs: x / 2 * inputs.sqrt(), prior=PRIOR, obs_noise=1, model_noise=1
    )
    inputs = torch.ones(105, 1).index_fill(0, torch.tensor(70), -1)
    with pytest.raises(hd.DivergenceError, match="time 71"):
        hd.KalmanFilter()(system, draw(105, 2), inputs=inputs)
    assert len(covered) == 1


def test_a_model_outside_torch_is_run_no_more_than_needed(covered):
    system = hd.StateSpace(
        lambda x: torch.from_numpy(np.sin(x.numpy())), prior=PRIOR, obs_noise=1, model_noise=1
    )
    hd.UnscentedKalmanFilter()(system, draw(105, 2))
    assert not covered
