import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from hybrida.methods import hindcast as module
from tests.methods.contract import bent
from tests.methods.driven import Driven
from tests.methods.linear import Linear, seeded

METHODS = [
    hd.KalmanFilter(1.1),
    hd.KalmanSmoother(),
    hd.UnscentedKalmanFilter(),
    hd.SparseKalmanFilter(),
    hd.ReducedRankFilter(2),
    hd.OptimalInterpolation(),
    hd.EnKF(6, 1.1),
    hd.LETKF(6, 1.1, hd.GaspariCohn(1.0), rotate=True),
    hd.ETKF(6, inversion=hd.SubspaceInversion()),
    hd.EnKS(6, lag=2),
    hd.ParticleFilter(20, threshold=0.0),
    hd.QualityControl(hd.KalmanFilter(), 1.0),
]


def name(method):
    return type(method).__name__


def separately(method, system, rows, start, horizon):
    """The estimate of the rows after `start`, from a call that is not shown their observations."""
    y = rows.y.clone()
    y[..., start + 1 :, :] = torch.nan
    estimate = method(system, y, inputs=rows.inputs, times=rows.times, generator=seeded())
    later = slice(start + 1, start + 1 + horizon)
    return estimate.predicted_mean[..., later, :], estimate.predicted_var[..., later, :]


@pytest.mark.parametrize("method", METHODS, ids=name)
def test_a_hindcast_equals_separate_forecasts(method, monkeypatch):
    monkeypatch.setattr(module, "_BLOCK", 60)  # several blocks
    driven = Driven(Linear.random(model_noise="Kalman" in name(method)))
    system, rows = driven.system(), hd.Rows.of(*driven.records((7, 7)))
    found = hd.hindcast(method, system, rows, 3, generator=seeded())
    assert found.mean.shape == (2, 7, 3, 2) and found.starts.tolist() == list(range(7))
    for start in range(7):
        leads = min(3, 6 - start)
        expected = separately(method, system, rows, start, 3)
        assert_close((found.mean[:, start, :leads], found.var[:, start, :leads]), expected)
        assert found.mean[:, start, leads:].isnan().all()


@pytest.mark.parametrize(
    "dynamics",
    [lambda x: x.sin(), lambda x, t: x.sin() + t.cos(), lambda x, time: x.sin() + time % 3],
    ids=["autonomous", "t", "time"],
)
def test_a_hindcast_follows_the_row_number_and_errors_that_vary(dynamics):
    linear = Linear.random(m=3)
    noise = hd.TimeVarying(torch.arange(1.0, 19).view(6, 3))
    system = linear.system().replace(dynamics=dynamics, observe=None, obs_noise=noise)
    rows, method = hd.Rows.of(linear.observations()), hd.KalmanFilter()
    found = hd.hindcast(method, system, rows.y, 2, starts=[1, 3])
    for place, start in enumerate([1, 3]):
        assert_close(
            (found.mean[place], found.var[place]), separately(method, system, rows, start, 2)
        )


@pytest.mark.parametrize(
    "method", [hd.ETKF(5), hd.ParticleFilter(9), hd.Var4D(3), hd.IEnKS(5)], ids=name
)
def test_the_future_changes_no_earlier_forecast(method):
    linear = Linear.random()
    y, other = linear.observations(), linear.observations()
    other[4:] += 1
    a, b = (hd.hindcast(method, bent(linear), each, 2, generator=seeded()) for each in (y, other))
    assert torch.equal(a.mean[:4], b.mean[:4]) and not torch.allclose(a.mean[4], b.mean[4])
    assert a.mean.isfinite().all()  # an autonomous system runs on past the record


def test_a_window_forecasts_from_all_that_it_has_seen():
    linear = Linear.random(m=3)
    system = linear.system().replace(observe=None, dynamics=lambda x, inputs: 0.8 * x + inputs)
    y, inputs = linear.observations(), torch.arange(6.0)
    exact = hd.hindcast(hd.KalmanFilter(), system, y, 2, inputs=inputs)
    found = hd.hindcast(hd.WeakVar4D(6), system, y, 2, inputs=inputs)
    assert_close((found.mean, found.var), (exact.mean, exact.var), equal_nan=True)


def test_unknown_parameters_are_forecast_with_the_state():
    model = hd.models.Lorenz96(4)
    system = hd.StateSpace(model, prior=hd.Gaussian(torch.arange(4.0), 1.0), obs_noise=0.1).double()
    rows = hd.Rows.of(hd.simulate(system, 6, generator=seeded())[1])
    method = hd.Augmented(hd.ETKF(8), {"dynamics.forcing": hd.Unknown(1.0)})
    found = hd.hindcast(method, system, rows, 2, starts=slice(2, 4), generator=seeded())
    assert_close((found.mean[1], found.var[1]), separately(method, system, rows, 3, 2))


def test_the_model_is_called_once_a_row_and_once_a_lead_of_each_block(monkeypatch):
    sizes = []

    def dynamics(x):
        sizes.append(x.numel())
        return 0.9 * x

    monkeypatch.setattr(module, "_BLOCK", 400)
    system = hd.StateSpace(dynamics, prior=hd.Gaussian([0.0], 1.0), obs_noise=1.0)
    hd.hindcast(hd.ETKF(4), system, torch.zeros(300, 1), 5)
    assert len(sizes) <= 299 + 3 * 5 + 5 and max(sizes) == 400


def test_a_forecast_that_blows_up_names_its_start():
    system = hd.StateSpace(lambda x: x.exp(), prior=hd.Gaussian([0.0], 1.0), obs_noise=1e-4)
    with pytest.raises(hd.DivergenceError, match=r"forecast from row 0 .* lead 5"):
        hd.hindcast(hd.ETKF(3), system, torch.zeros(3, 1), 9, generator=seeded())
    with pytest.raises(hd.InputError, match="starts must be rows from 0 to 2"):
        hd.hindcast(hd.ETKF(3), system, torch.zeros(3, 1), 1, starts=[3])


@pytest.mark.parametrize("linear", [True, False], ids=["scan", "lanes"])
def test_a_long_record_takes_the_filters_shortcuts_and_equals_separate_forecasts(linear):
    sizes = []

    def dynamics(x, inputs):
        sizes.append(x.numel())
        return 0.5 * (x if linear else x.sin()) + inputs

    dynamics.is_linear = linear
    system = hd.StateSpace(dynamics, prior=hd.Gaussian([0.0], 1.0), obs_noise=0.1, model_noise=1.0)
    rows = hd.Rows.of(*torch.randn(2, 900, 1, generator=seeded(), dtype=torch.float64))
    found = hd.hindcast(hd.KalmanSmoother(), system, rows, 3)
    assert len(sizes) < 200
    for start in (0, 451, 896):
        expected = separately(hd.KalmanFilter(), system, rows[: start + 4], start, 3)
        assert_close((found.mean[start], found.var[start]), expected)
