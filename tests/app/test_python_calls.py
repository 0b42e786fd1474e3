"""`hd.train`, `hd.compare` and `hd.Fitted`, beside the command that shares their work."""

import subprocess
import sys
from pathlib import Path

import hydra
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import hybrida as hd
from hybrida.app import launch  # noqa: F401, it registers the structured configs
from hybrida.workflow.config import options, presets
from hybrida.workflow.config.keywords import from_keywords

QUICK = {"training": {"steps": 4, "checks": 2}, "tuning": {"search": []}, "progress": False}
FORMAT_1 = Path(__file__).parent / "runs"


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def decay(rows=400, rate=0.8):
    """An autoregression of two columns, seen with noise."""
    random, x = np.random.default_rng(0), np.zeros((rows, 2))
    for k in range(1, rows):
        x[k] = rate * x[k - 1] + random.normal(size=2)
    days = pd.date_range("2020-01-01", periods=rows, name="day")
    return pd.DataFrame(x + random.normal(0, 0.1, x.shape), days, ["a", "b"])


class Decay(torch.nn.Module):
    def __init__(self, rate=0.3):
        super().__init__()
        self.rate = torch.nn.Parameter(torch.tensor(rate))

    def forward(self, x):
        return self.rate * x


def test_python_loads_no_hydra_and_gives_the_numbers_of_the_command(hybrida):
    script = f"""
import sys
import hybrida as hd
laser = hd.data.sample_path("laser")
fitted = hd.train(laser, seed=3, train_rows=9900, **{QUICK})
ahead = fitted.forecast("start.csv", horizon=5)
# Lightning itself imports matplotlib, through torchmetrics.
assert not {{"hydra", "wandb", "hybrida.report"}} & sys.modules.keys()
ahead.to_netcdf("python.nc")
fitted.save("P")
"""
    laser = hd.data.sample_path("laser")
    pd.read_csv(laser).head(60).to_csv("start.csv", index=False)
    subprocess.run([sys.executable, "-c", script], check=True)
    keys = ("experiment=series", f"data.path={laser}", "seed=3", "data.train_rows=9900")
    keys += ("training.steps=4", "training.checks=2", "tuning.search=[]", "tracker.mode=disabled")
    hybrida("train", *keys, "out=C")
    files = [{p.relative_to(run) for p in Path(run).rglob("*.*")} for run in "PC"]
    assert files[0] == files[1] - {Path("checkpoints/learned.ckpt")}
    expected = xr.load_dataset("python.nc")
    for run in "PC":
        hybrida(
            "forecast", f"run={run}", "data.path=start.csv", "horizon=5", keys[-1], f"out={run}1"
        )
        xr.testing.assert_equal(xr.load_dataset(f"{run}1/forecast.nc"), expected)
        xr.testing.assert_equal(hd.Fitted.load(run).forecast("start.csv", 5), expected)


def test_a_run_of_format_1_opens_with_its_method_and_is_saved_again():
    fitted = hd.Fitted.load(FORMAT_1 / "format1")
    table = pd.read_csv(FORMAT_1 / "waves.csv", index_col=0)
    assert isinstance(fitted.method, hd.KalmanFilter)
    by_parts = fitted.method(fitted.system, torch.tensor(table.to_numpy()))
    found = fitted.assimilate(table, block=7)
    np.testing.assert_allclose(found.level, by_parts.mean[:, 0])
    fitted.save("again")
    xr.testing.assert_allclose(hd.Fitted.load("again").assimilate(table), found)
    with pytest.raises(hd.InputError, match="overwrite"):
        fitted.save("again")


def test_a_frame_is_trained_on_without_a_trace_and_summed_up(capsys):
    table, state, threads = decay(80), torch.get_rng_state(), torch.get_num_threads()
    fitted = hd.train(table, **QUICK)
    ahead = fitted.forecast(horizon=3, progress=False)
    assert list(ahead.day.values) == list(pd.date_range("2020-03-21", periods=3).values)
    assert not list(Path().iterdir()) and capsys.readouterr() == ("", "")
    assert torch.equal(state, torch.get_rng_state()) and threads == torch.get_num_threads()
    for text in (repr(fitted), fitted._repr_html_()):
        assert "for a, b" in text and "one_step_nmse" in text
    smoothed = fitted.assimilate(table.to_xarray(), method="smoother")
    assert smoothed.a_std.mean() < fitted.assimilate().a_std.mean()
    assert "Analysis" in capsys.readouterr().err
    fitted.save("run")
    with pytest.raises(hd.InputError, match="trained on a DataFrame"):
        hd.Fitted.load("run").assimilate()


def test_a_grid_gets_a_field():
    values = np.random.default_rng(0).normal(size=(40, 3, 4))
    grid = xr.Dataset({"sst": (("time", "lat", "lon"), values)}, {"lat": [0, 1, 2]})
    fitted = hd.train(grid, surrogate={"modes": 1}, **QUICK)
    assert isinstance(fitted.system.dynamics, hd.surrogates.Field)
    assert fitted.forecast(grid, 2).sst.shape == (2, 3, 4)


def test_the_users_physics_is_copied_learned_and_reopened(hybrida):
    mine, recipe = Decay(), {"steps": 40, "lr": 0.1, "noise_lr": 0.3, "checks": 2, "lanes": 32}
    recipe |= {"rows": 12, "warm_up": 0, "validation": 0.0}
    keys = QUICK | {"training": recipe, "learner": "kalman", "noise_std": 0.1}
    keys["system"] = {"noise_share": 0.6}
    fitted = hd.train(decay(), physics=mine, **keys)
    assert float(fitted.system.dynamics.rate) == pytest.approx(0.8, abs=0.07)
    assert mine.rate == 0.3
    fitted.save("run")
    with pytest.raises(hd.InputError, match=r"physics=MODULE.*trust"):
        hd.Fitted.load("run")
    decay(20).to_csv("new.csv")
    hybrida(
        "forecast", "run=run", "data.path=new.csv", "trust=true", "tracker.mode=disabled", "out=B"
    )
    again = hd.Fitted.load("run", physics=Decay()).forecast("new.csv")
    xr.testing.assert_allclose(again, xr.load_dataset("B/forecast.nc"))
    xr.testing.assert_equal(again, fitted.forecast("new.csv"))


def test_compare_scores_modules_names_and_hybrids_beside_the_baselines():
    models = {
        "right": {"physics": Decay(0.8), "learner": None},
        "wrong": Decay(-0.8),
        "hybrid": {"physics": Decay(-0.8), "surrogate": "linear"},
        "network": "linear",
    }
    found = hd.compare(decay(), models, **QUICK)
    errors = found.table["one_step_nmse"]
    assert list(errors.index) == [*models, "persistence", "autoregression"]
    assert errors["right"] < errors["persistence"] < errors["wrong"]
    assert isinstance(found.fitted["hybrid"].system.dynamics, hd.surrogates.Hybrid)
    assert "</span>hybrid</td>" in found.report("page.html") == Path("page.html").read_text()
    assert "autoregression" in repr(found) and "<table" in found._repr_html_()


def test_out_keeps_a_run_that_can_be_resumed():
    first = hd.train(decay(80), out="run", **QUICK)
    assert hd.train(decay(80), out="run", resume=True, **QUICK).metrics == first.metrics
    with pytest.raises(hd.InputError, match="other inputs or settings: data"):
        hd.train(decay(81), out="run", resume=True, **QUICK)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"steps": 3}, "Did you mean training.steps"),
        ({"training": {"steps": "many"}}, "training.steps must be a whole number"),
        ({"training": 3}, "group of keys"),
        ({"surrogate": "linaer"}, "no surrogate 'linaer'.*linear"),
        ({"resume": True}, "out=FOLDER"),
    ],
)
def test_a_mistake_is_named(keys, words):
    with pytest.raises(hd.InputError, match=words):
        hd.train(decay(40), **keys)


def test_every_experiment_means_in_python_what_it_means_to_hydra():
    with hydra.initialize_config_dir(str(presets.CONF), version_base="1.3"):
        for name in presets.options("experiment"):
            config = hydra.compose("config", [f"experiment={name}", "out=null"])
            config.tracker.mode = "disabled"
            expected = options.resolve(config, []).tree()
            assert from_keywords({"experiment": name})[0].tree() == expected, name
