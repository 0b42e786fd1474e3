"""Inputs, episodes, uneven times, bounds, angles and seasons, from the file to the outputs."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import hybrida as hd
from hybrida.learning.error_bars import ErrorBars

STEPS = {"steps": 2, "checks": 1}
LINEAR = {"surrogate": "linear", "learner": "kalman", "system": {"hidden": 0}, "training": STEPS}
QUIET = {"tuning": {"search": []}, "progress": False}
KNOWN = {"learner": None, "method": "kalman", "noise_std": 0.1, **QUIET}
COMMAND = ("surrogate=linear", "learner=kalman", "system.hidden=0", "experiment=series")
OFF = "tracker.mode=disabled"


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Store(torch.nn.Module):
    def forward(self, x, inputs):
        return 0.8 * x + inputs


class Leak(hd.ODE):
    def tendency(self, x, inputs):
        return inputs - x


def stored(rows=60, seed=0, first="2020-01-01"):
    """The level of `Store` under random rain, seen with noise."""
    random = np.random.default_rng(seed)
    rain, level = random.gamma(1, 1, rows), np.full(rows, 5.0)
    for k in range(1, rows):
        level[k] = 0.8 * level[k - 1] + rain[k - 1]
    columns = {"level": level + random.normal(0, 0.1, rows), "rain": rain}
    return pd.DataFrame(columns, pd.date_range(first, periods=rows, name="day"))


def test_a_forecast_follows_the_inputs_wherever_they_are_kept():
    table = stored()
    fitted = hd.train(table[:40], inputs="rain", physics=Store(), **KNOWN)
    blank = table.assign(level=table.level[:50])
    ahead = fitted.forecast(blank, 9, progress=False)
    second = fitted.forecast(table[["level"]][:50], 9, inputs_path=table[["rain"]], progress=False)
    free = fitted.assimilate(blank, progress=False)
    xr.testing.assert_allclose(ahead, second)
    xr.testing.assert_allclose(ahead, free[["level", "level_std"]].isel(day=slice(50, 59)))
    expected = [float(free.level[49])]
    for rain in table.rain[49:58]:
        expected.append(0.8 * expected[-1] + rain)
    np.testing.assert_allclose(ahead.level, expected[1:])
    with pytest.raises(hd.InputError, match=r"'rain' ends at 2020-02-29"):
        fitted.forecast(blank, 11, progress=False)
    with pytest.raises(hd.InputError, match="no input 'rain'"):
        fitted.forecast(table[["level"]], progress=False)
    labelled = fitted.method(fitted.system, blank)
    np.testing.assert_allclose(labelled.mean.level, free.level)


def test_uneven_episodes_each_start_from_the_prior_and_cover_their_gaps():
    random, parts = np.random.default_rng(0), []
    for trial, rows in enumerate([9, 14, 6, 11]):
        t = np.cumsum(random.uniform(0.1, 0.5, rows))
        parts.append(pd.DataFrame({"trial": trial, "t": t, "x": np.exp(-t), "u": float(trial)}))
    table = pd.concat(parts)
    keys = {"time": "t", "episode": "trial", "inputs": "u"}
    fitted = hd.train(table, physics=Leak(1, 0.05), **keys, **KNOWN)
    assert "the last episode," in repr(fitted)
    together = fitted.assimilate(table, time="t", progress=False)
    alone = fitted.assimilate(parts[2].drop(columns="trial"), time="t", progress=False)
    np.testing.assert_allclose(together.x[together.trial == 2], alone.x)
    decay = np.exp(-np.diff(alone.t))
    np.testing.assert_allclose(alone.x_forecast[1:], 2 + (alone.x.values[:-1] - 2) * decay, 1e-5)
    ahead = fitted.hindcast(table, 2, time="t", progress=False)
    np.testing.assert_allclose(ahead.x[ahead.trial == 2][:-1, 0], alone.x_forecast[1:])
    learned = hd.compare(
        table, {"learned": "linear"}, **keys, learner="kalman", training=STEPS, **QUIET
    )
    assert np.isfinite(learned.table.one_step_nmse).all()
    with pytest.raises(hd.InputError, match=r"t [\d.]+ of trial \d comes .* discrete time"):
        hd.train(table, **keys, **LINEAR | {"system": {"form": "step"}}, **QUIET)


def test_a_season_and_a_trend_carry_on_in_a_later_file():
    months = pd.date_range("2000-01-01", periods=150, freq="MS", name="month")
    exact = 300 + 0.2 * np.arange(150) + 3 * np.sin(2 * np.pi * np.arange(150) / 12)
    noise = np.random.default_rng(0).normal(0, 0.05, 150)
    table = pd.DataFrame({"gas": exact + noise}, months)
    keys = LINEAR | {"system": {"hidden": 0, "season": "auto", "trend": 1}}
    hd.train(table[:96], **keys, **QUIET).save("run")
    fitted = hd.Fitted.load("run")
    later = table[103:125].assign(gas_std=np.linspace(0.04, 0.06, 22))
    for source in (later[["gas"]], later):
        ahead = fitted.forecast(source, 25, block=7, progress=False)
        np.testing.assert_allclose(ahead.gas, exact[125:], atol=0.2)
    with pytest.raises(hd.InputError, match="has no times"):
        fitted.forecast(later[["gas"]], time=False, progress=False)


@pytest.mark.parametrize("keys", [LINEAR | QUIET, KNOWN | {"physics": torch.nn.Identity()}])
def test_estimates_and_intervals_stay_within_bounds(keys):
    flow = np.exp(np.random.default_rng(0).normal(0, 1, 50)).round(1)
    flow[-3:] = 0.1, 0, 0
    table = pd.DataFrame({"flow": flow, "other": -flow})
    fitted = hd.train(table, bounds={"flow": [0, None]}, horizon=3, **keys)
    for verb in (fitted.assimilate, fitted.forecast, fitted.hindcast):
        found = verb(progress=False)
        assert "other_low" not in found and found.flow_low.min() >= 0
        assert (found.flow_low <= found.flow).all() and (found.flow <= found.flow_high).all()
    assert np.corrcoef(fitted.assimilate(progress=False).flow, flow)[0, 1] > 0.9
    with pytest.raises(hd.InputError, match=r"'flow' is -1 .* outside its bounds"):
        fitted.forecast(table.assign(flow=-1.0), progress=False)


def test_a_heading_that_keeps_turning_wraps():
    heading = (7.0 * np.arange(200) + np.random.default_rng(0).normal(0, 1, 200)) % 360
    fitted = hd.train(pd.DataFrame({"heading": heading}), angles="heading", **LINEAR, **QUIET)
    found = fitted.assimilate(progress=False).heading
    assert found.min() >= 0 and found.max() < 360
    assert np.abs((found - heading + 180) % 360 - 180).max() < 15
    assert fitted.metrics["learned/forecast_rmse"] < 20


def test_a_hindcast_equals_separate_forecasts_and_scores_only_new_starts(hybrida):
    table = stored(90)
    table.iloc[[70, 71], 0] = np.nan
    table.to_csv("all.csv")
    keys = ("data.path=all.csv", "data.inputs=[rain]", "data.train_rows=60", "horizon=4")
    hybrida("train", *COMMAND, *keys, "out=run", quick=True)
    done = hybrida("hindcast", "run=run", OFF, "out=A", drawn=True)
    found, fitted = xr.load_dataset("A/hindcast.nc"), hd.Fitted.load("run")
    assert found.level.dims == ("start", "lead") and list(found.lead) == [1, 2, 3, 4]
    assert (found.start == table.index).all()
    for start in (5, 71, 80):
        ahead = fitted.forecast(
            table[["level"]][: start + 1], inputs_path=table[["rain"]], progress=False
        )
        for name in ("level", "level_std"):
            np.testing.assert_allclose(found[name][start], ahead[name])
    changed = fitted.hindcast(
        table.assign(level=table.level + (np.arange(90) > 80)), progress=False
    )
    np.testing.assert_allclose(changed.level[:81], found.level[:81])
    skill = pd.read_csv("A/skill.csv").set_index(["model", "lead"])
    level = table.level.to_numpy()
    errors = {"learned": found.level[60:-2, 1] - level[62:]}
    errors["persistence"] = table.level.ffill().to_numpy()[60:-2] - level[62:]
    for name, each in errors.items():
        assert skill.rmse[name, 2] == pytest.approx(np.nanmean(each**2) ** 0.5)
    assert {"learned/coverage", "autoregression/horizon_nmse"} <= done.metrics.keys()
    # The record is linear and driven, so this baseline is right but for the noise.
    assert skill.rmse["vector_autoregression", 2] < 0.25 < skill.rmse["climatology", 2]
    assert "loses to vector autoregression" in done.err
    assert "30 starts that training never saw" in Path("A/report.html").read_text()
    stored(40, seed=1).to_csv("other.csv")  # the same dates at another place
    table[20:55].to_csv("old.csv")
    hybrida("hindcast", "run=run", "data.path=other.csv", OFF, "out=B")
    assert pd.read_csv("B/skill.csv")["count"][0] == 39
    assert (
        "No forecast could" in hybrida("hindcast", "run=run", "data.path=old.csv", OFF, "out=C").err
    )


def test_error_bars_are_those_of_the_held_out_errors_at_each_lead():
    """The model noise is set far too small, and so are the filter's own variances."""
    walk = np.random.default_rng(0).normal(size=1500).cumsum()
    keys = KNOWN | {"physics": torch.nn.Identity(), "training": {"validation": 0.9}}
    keys["system"] = {"noise_share": 1e-2}
    fitted = hd.train(pd.DataFrame({"x": walk}), horizon=9, **keys)
    ahead = fitted.forecast(pd.DataFrame({"x": walk[-50:]}), progress=False)
    np.testing.assert_allclose(ahead.x_std, np.arange(1, 10) ** 0.5, rtol=0.2)


def test_few_held_out_errors_widen_the_bars_but_barely_narrow_them():
    errors, ones = torch.tensor([[[3.0, 0.1], [torch.nan] * 2]]), torch.ones(1, 2, 2)
    bars = ErrorBars.fit(errors, ones / 2, torch.full((2,), 0.5), 2)
    found = bars.variance(ones[0] / 2, torch.tensor([1, 50]))
    assert torch.allclose(found[:, 0], torch.tensor(9.0)) and (found[:, 1] > 0.75).all()


def test_the_forced_twin_compares_and_forecasts(hybrida):
    done = hybrida("compare", "experiment=forced_lorenz63", "out=run", quick=True)
    assert done.metrics["physical/forecast_rmse"] < 1e-3 < done.metrics["learned/forecast_rmse"]
    hybrida("forecast", "run=run", "horizon=3", OFF, "out=A")
    assert xr.load_dataset("A/forecast.nc").x0.notnull().sum() == 3
    assert json.loads(Path("run/run.json").read_text())["method"] == "ETKF"
