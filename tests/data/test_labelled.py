"""A pandas or xarray object goes into a method, and the same kind comes out."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose

import hybrida as hd
from tests.methods.linear import Linear

DAYS = pd.date_range("2024-01-01", periods=6, name="day")


def test_a_frame_gives_frames_and_its_skipped_days_are_gaps():
    linear = Linear.random()
    y = linear.observations()
    frame = pd.DataFrame(y.numpy(), DAYS.tz_localize("Europe/Oslo"), ["b", "a"])
    estimate = hd.KalmanSmoother()(linear.system(), frame.dropna(how="all"))
    mean, var, evidence = linear.smoothed(y)
    assert (estimate.mean.index == frame.index).all()
    assert list(estimate.predicted_mean.columns) == ["b", "a"]
    assert_allclose(estimate.mean, mean)
    assert_allclose(estimate.var, var)
    assert estimate.log_likelihood == pytest.approx(evidence)


def test_a_field_keeps_its_own_order_of_cells_and_its_units():
    values = np.random.default_rng(0).normal(size=(6, 2, 3))
    coords = {"day": DAYS, "lon": [0.0, 5.0], "lat": [10.0, 5.0, 0.0]}
    field = xr.DataArray(values, coords, name="sst", attrs={"units": "K"})
    prior = hd.Gaussian(torch.arange(6.0).double(), 1.0)
    system = hd.StateSpace(lambda x: x.roll(1, -1), prior=prior, obs_noise=1.0)
    estimate = hd.KalmanFilter()(system, field)
    plain = hd.KalmanFilter()(system, values.reshape(6, 6))
    xr.testing.assert_allclose(estimate.mean, field.copy(data=plain.mean.reshape(6, 2, 3).numpy()))
    assert (estimate.mean.units, estimate.var.units) == ("K", "(K)^2")


def test_errors_in_the_frame_weigh_its_rows_also_when_it_is_continued():
    frame = pd.DataFrame({"v": [3.0, 1, 4, 1, 5, 9], "v_std": [1.0, 2, 0.5, 3, 1, 2]}, DAYS)
    prior = hd.Gaussian(torch.zeros(1).double(), 1e12)
    system, method = hd.StateSpace(lambda x: x, prior=prior, obs_noise=7.0), hd.KalmanFilter()
    later = method(system, frame[3:], state=method(system, frame[:3]).state)
    assert later.mean.v.iloc[-1] == pytest.approx(np.average(frame.v, weights=frame.v_std**-2))


def test_rejections_are_labelled_under_any_wrapper():
    system = hd.StateSpace(hd.models.Lorenz96(4), prior=hd.Gaussian(np.ones(4), 1), obs_noise=1)
    frame = pd.DataFrame(2.0, DAYS, list("abcd"))
    frame.loc[DAYS[2], "c"] = 99
    method = hd.Augmented(hd.QualityControl(hd.ETKF(9)), {"dynamics.forcing": hd.Unknown(var=1)})
    rejected = method(system, frame).extras["rejected"].stack()
    assert list(rejected[rejected].index) == [(DAYS[2], "c")]


def driven():
    prior = hd.Gaussian([0.0], 1.0)
    return hd.StateSpace(lambda x, inputs, dt: x + dt * inputs, prior=prior, obs_noise=1.0)


def test_inputs_meet_their_rows_whatever_their_order_or_extent():
    y, u = pd.Series([3.0, 1, 4, 1], DAYS[1:5]), pd.Series([2.0, 7, 1, 8, 2, 8], DAYS)
    method, own = hd.KalmanFilter(), u[1:5]
    expected = method(driven(), y.to_numpy()[:, None], inputs=own.to_numpy()).mean
    forms = [(y, u), (y, u[::-1]), (y[::-1], own[::-1].to_numpy()), (y[::-1], own[::-1])]
    forms += [(y, xr.DataArray(u).expand_dims("k")), (y.tz_localize("UTC"), u.tz_localize("UTC"))]
    for observed, inputs in forms:
        assert_allclose(method(driven(), observed, inputs=inputs).mean, expected, rtol=1e-6)
    ahead = hd.hindcast(method, driven(), y[::-1], 1, inputs=u).mean[:3, 0, 0]
    assert_allclose(ahead, expected[:3, 0] + own[:3].to_numpy(), rtol=1e-6)
    with pytest.raises(hd.InputError, match="inputs has no row for day 2024-01-05"):
        method(driven(), y, inputs=u[:4])
    with pytest.raises(hd.InputError, match="y skips some times"):
        method(driven(), y.drop(DAYS[2]), inputs=[1, 2, 3])


def test_with_times_the_rows_of_a_frame_are_taken_as_they_are():
    frame = pd.DataFrame({"v": [3.0, 1, 4]}, [0, 0.37, 1.9])
    options = {"inputs": [1, 2, 3], "times": frame.index}
    found, expected = (hd.KalmanFilter()(driven(), y, **options) for y in (frame, frame.values))
    assert_allclose(found.mean, expected.mean, rtol=1e-6)
    assert_allclose(found.mean.index, frame.index)


def test_a_frame_keeps_the_digits_that_its_errors_resolve():
    system = hd.StateSpace(lambda x: x, prior=hd.Gaussian([6378137.1], 1e-4), obs_noise=1e-4)
    assert hd.KalmanFilter()(system, pd.Series([6378137.1])).mean.iloc[0, 0] == 6378137.1
