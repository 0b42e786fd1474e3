"""The default for a table: what it chooses, stores, averages and warns of."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import hybrida as hd
from hybrida.workflow import choosing
from hybrida.workflow.config.keywords import from_keywords

LINEAR = {"surrogate": {"rungs": ["linear"]}, "progress": False}


def monthly(rows=96, seed=0):
    rng, t = np.random.default_rng(seed), np.arange(rows)
    level = 50 + 0.4 * rng.normal(size=rows).cumsum() + 4 * np.sin(2 * np.pi * t / 12)
    dates = pd.date_range("2000-01-01", periods=rows, freq="MS", name="time")
    return pd.DataFrame({"sales": level + 0.5 * rng.normal(size=rows)}, dates)


@pytest.fixture(scope="module")
def fitted():
    with warnings.catch_warnings(action="ignore"):
        return hd.train(monthly(), horizon=6, progress=False)


def test_it_is_scored_beside_the_baselines(fitted):
    error = {key.split("/")[0]: v for key, v in fitted.metrics.items() if "horizon_nmse" in key}
    assert list(error) == ["learned", "persistence", "climatology", "vector_autoregression"]
    assert error["learned"] < 0.3 * error["persistence"]


@pytest.mark.filterwarnings("ignore:The learned model loses", "ignore:The intervals")
def test_the_verbs_give_the_mean_of_the_stored_members(tmp_path):
    frame = monthly(40)
    hd.train(frame, horizon=6, surrogate="level", progress=False).save(tmp_path / "run")
    loaded = hd.Fitted.load(tmp_path / "run")
    members = loaded._model.systems()
    assert len(members) > 1
    y = torch.tensor(np.concatenate([frame.values, np.full((6, 1), np.nan)]))
    mean = sum(share * hd.KalmanFilter()(system, y).mean[:, 0] for share, system in members)
    np.testing.assert_allclose(loaded.forecast(frame, progress=False).sales, mean[-6:], rtol=1e-6)
    np.testing.assert_allclose(loaded.assimilate(frame, progress=False).sales, mean[:-6], rtol=1e-6)
    with pytest.warns(UserWarning, match="No forecast could be scored"):
        np.testing.assert_allclose(
            loaded.hindcast(frame, progress=False).sales[-1], mean[-6:], 1e-6
        )
    best = hd.KalmanFilter()(hd.load(tmp_path / "run"), y).mean[:-6, 0]
    assert np.abs(best.numpy() - frame.sales).mean() < 0.5  # the first variable is the column


def test_a_later_file_keeps_the_season(fitted):
    whole, end = (fitted.forecast(monthly()[k:], progress=False).sales for k in (0, 41))
    np.testing.assert_allclose(end, whole, atol=0.4)


@pytest.mark.parametrize(
    ("keys", "chooses"),
    [
        ({}, True),
        ({"horizon": 3, "seed": 1, "noise_std": 0.1, "system": {"season": 12}}, True),
        ({"surrogate": {"hidden": [8]}}, False),
        ({"surrogate": "mlp"}, False),
        ({"training": {"steps": 5}}, False),
        ({"experiment": "laser"}, False),
    ],
)
def test_a_key_of_the_network_selects_the_network(keys, chooses):
    spec, given = from_keywords({"experiment": "series"} | keys)
    assert choosing.unless_overruled(spec, given).system.choose == chooses


def test_the_command_prints_the_ladder_and_warns_when_it_loses(hybrida):
    pd.DataFrame({"x": np.tile([0.0, 3, 1, -4], 12) + 0.01 * np.arange(48)}).to_csv(
        "a.csv", index=False
    )
    run = hybrida(
        "train",
        "experiment=series",
        "data.path=a.csv",
        "surrogate=level",
        "out=A",
        "tracker.mode=disabled",
    )
    assert "used, with weight" in run.out
    assert "loses to vector autoregression" in " ".join(run.err.split())


def test_it_warns_when_the_intervals_do_not_cover():
    frame = monthly(200)
    frame.iloc[165:] += 6 * np.random.default_rng(1).normal(size=(35, 1))
    with pytest.warns(UserWarning) as caught:  # it may also lose
        hd.train(frame, **LINEAR)
    assert any("intervals do not cover" in str(each.message) for each in caught)


@pytest.mark.filterwarnings("ignore:The learned model loses", "ignore:The intervals")
def test_a_constant_column_and_a_huge_outlier_leave_the_model_sound():
    frame = monthly().assign(flag=3.0)
    spoilt = frame.copy()
    spoilt.iloc[40, 0] = 1e7
    with pytest.warns(UserWarning, match="dwarf all others.*sales at 2003-05"):
        ahead = hd.train(spoilt, **LINEAR).forecast(frame, 12, progress=False)
    np.testing.assert_allclose(ahead.flag, 3, atol=1e-4)
    assert np.abs(ahead.sales - frame.sales[-12:].values).max() < 4
    assert ahead.sales_std.max() < 3


@pytest.mark.parametrize(
    ("frame", "keys", "message"),
    [
        (monthly(5), {}, "in 5 rows, but at least 8"),
        (monthly(50), {"surrogate": "polynomial"}, "at least 100"),
        (monthly() * 0, {}, "Every column is constant"),
        (monthly(), {"surrogate": {"rungs": ["best"]}}, "level"),
        (monthly(120), {"surrogate": {"rungs": ["gated"]}}, "None of the rungs gated"),
    ],
)
def test_what_cannot_be_learned_is_refused(frame, keys, message):
    with pytest.raises(hd.InputError, match=message):
        hd.train(frame, progress=False, **keys)
