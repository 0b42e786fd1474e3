"""experiment=field, on files made here."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import hybrida as hd
from hybrida.data import read

FAST = ("experiment=field", "surrogate.modes=2", "training.checks=1", "tracker.mode=disabled")


def gappy(values, hidden=0.5):
    random = np.random.default_rng(0)
    noisy = values + 0.1 * random.standard_normal(values.shape)
    return noisy.where(random.random(values.shape) >= hidden)


def ocean(times, years):
    """A season of 5 K with opposite signs in the hemispheres, latitude first and running south."""
    lat, lon = (xr.DataArray(v, {k: v}) for k, v in (("lat", [20, 10, -10]), ("lon", [5, 15, 25])))
    wave = xr.DataArray(np.cos(2 * np.pi * years), {"time": times})
    return (290 + lat / 4 * wave + lon / 10).where((lat < 15) | (lon > 10)).rename("sst")


def error(found, truth):
    return float(((found - truth) ** 2).mean() ** 0.5)


def test_the_season_comes_from_each_files_own_dates_and_calendar(hybrida):
    times = xr.date_range("2001-03-01", periods=110, freq="20D", calendar="360_day")
    truth = ocean(times, np.arange(110) / 18)
    observed = gappy(truth)
    observed.isel(time=slice(80)).to_netcdf("early.nc")
    late = observed.isel(time=slice(89, 104)).copy()
    late[1, :, 1] = np.nan  # a sea cell that this file never observes
    late[0, 3, 0] = 0.0  # and a value on land
    late.to_netcdf("late.nc")
    hybrida("train", *FAST, "data.path=early.nc", "training.steps=30", "out=A")
    again = ("run=A", "data.path=late.nc", "tracker.mode=disabled")
    done = hybrida("forecast", *again, "horizon=6", "out=B")
    hybrida("assimilate", *again, "method=smoother", "data.block=4", "out=C")
    assert "never saw" in done.out + done.err
    files = ("B/analysis.nc", "B/forecast.nc", "C/analysis.nc")
    filtered, ahead, smoothed = map(xr.load_dataset, files)
    for result in (filtered, ahead, smoothed):
        expected = truth.sel(time=result.time)
        assert all((v.isnull() == expected.isnull()).all() for v in result.values())
        assert error(result.sst, expected) < 0.15
    assert error(filtered.sst_forecast, truth) < 0.15
    assert smoothed.sst_std.mean() < filtered.sst_std.mean()

    system = hd.load("A")
    system.dynamics.season.start_at(times[89])
    y = torch.tensor(read("late.nc").values).float()
    dense = hd.KalmanSmoother()(system, y)
    for states, result in ((dense.filter_mean, filtered), (dense.mean, smoothed)):
        found = system.measure(states).view(-1, 3, 3).flip(1)
        np.testing.assert_allclose(found, result.sst.transpose("time", ...).fillna(0), atol=3e-4)


def test_two_variables_on_a_line_keep_their_own_units_and_errors(hybrida):
    rows, x = xr.DataArray(np.arange(120), dims="time"), xr.DataArray(np.arange(8), dims="x")
    wave = np.sin(2 * np.pi * rows / 10 + x / 3).assign_coords(time=rows / 2, x=10.0 * x)
    truth = xr.Dataset({"p": 1e5 + 300 * wave, "q": 1e-3 * wave})
    xr.Dataset({"p": 1e5 + 300 * gappy(wave), "q": 1e-3 * gappy(wave, 0.3)}).to_netcdf("line.nc")
    cycle = "surrogate.season.periods=[10]"
    hybrida("train", *FAST, cycle, "data.path=line.nc", "training.steps=30", "out=A")
    hybrida("assimilate", "run=A", "tracker.mode=disabled", "out=B")
    analysis = xr.load_dataset("B/analysis.nc")
    assert error(analysis.p, truth.p) < 20 and error(analysis.q, truth.q) < 7e-5
    noise = hd.load("A").obs_noise.var().sqrt().view(2, 8)
    assert (noise == noise[:, :1]).all()
    assert noise[:, 0].tolist() == pytest.approx([30, 1e-4], rel=0.4)


def test_compares_on_stations_with_a_daily_cycle_and_a_given_error(hybrida):
    random, times = np.random.default_rng(0), pd.date_range("2024-02-27", periods=80, freq="3h")
    lines = [
        (time, f"s{k}", lat, lon, 10 + 4 * np.cos(time.hour * np.pi / 12) + random.normal(0, 0.2))
        for k, (lat, lon) in enumerate(random.uniform(40, 50, (6, 2)))
        for time in times[random.random(80) < 0.7]
    ]
    pd.DataFrame(lines, columns=["time", "station", "lat", "lon", "t"]).to_csv("s.csv", index=False)
    given = ("data.path=s.csv", "data.noise_std=0.2", "training.steps=4", "out=A")
    metrics = hybrida("compare", *FAST, *given).metrics
    assert metrics["learned/obs_noise_std"] == pytest.approx(0.2)
    assert max(metrics["learned/forecast_rmse"], metrics["no_modes/forecast_rmse"]) < 0.3


def test_says_what_a_field_needs(hybrida):
    assert "experiment=series" in hybrida("train", *FAST, "data.sample=nile", status=1).err
    gappy(ocean(np.arange(40), np.arange(40) / 12)).to_netcdf("a.nc")
    wrong = hybrida("train", *FAST, "data.path=a.nc", "learner=enkf", "out=A", status=1)
    assert "learner=blocks" in wrong.err
