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
