"""The verbs, as a user runs them."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import hybrida as hd
from hybrida.workflow.config import presets
from tests.methods.linear import seeded


def write_waves(path, rows, start="2020-01-01", order=("level", "flow")):
    phase, noise = 0.6 * np.arange(rows), np.random.default_rng(rows).normal(0, 0.05, (2, rows))
    columns = {"level": 500 + 40 * (np.sin(phase) + noise[0]), "flow": np.cos(phase) + noise[1]}
    table = pd.DataFrame(columns, pd.date_range(start, periods=rows, name="date"))
    table.iloc[20:22, 0] = np.nan
    table[list(order)].to_csv(path)
    return table


def test_a_table_is_learned_then_assimilated_smoothed_and_forecast_in_its_own_units(hybrida):
    write_waves("old.csv", 600)
    new = write_waves("new.csv", 80, "2024-03-01", order=("flow", "level"))
    small = ["surrogate=linear", "system.hidden=0", "tuning.members=8", "training.lr=0.1"]
    small += ["training.steps=60", "training.checks=2", "training.rows=4", "tuning.search=[]"]
    hybrida(
        "train", "experiment=series", "data.path=old.csv", "out=A", "tracker.mode=disabled", *small
    )
    common = ["run=A", "data.path=new.csv", "tracker.mode=disabled"]
    hybrida("forecast", *common, "horizon=3", "out=B")
    hybrida("assimilate", *common, "method=smoother", "out=C")
    filtered, ahead, smoothed = map(
        xr.load_dataset, ["B/analysis.nc", "B/forecast.nc", "C/analysis.nc"]
    )

    assert set(filtered) == {v + s for v in new for s in ("", "_std", "_forecast")}
    assert (filtered.date.values == new.index.values).all()
    truth = 500 + 40 * np.sin(0.6 * np.arange(83))
    assert np.abs(filtered.level - truth[:80])[5:].max() < 8  # the gap included
    assert np.abs(filtered.level_forecast - truth[:80])[5:].max() < 10
    assert filtered.level_std[21] > filtered.level_std[19]
    assert smoothed.level_std[21] < filtered.level_std[21]
    assert list(ahead.date.values) == list(pd.date_range("2024-05-20", periods=3).values)
    assert np.abs(ahead.level - truth[80:]).max() < 10
    step = hd.load("A").dynamics(torch.tensor([500.0, 1.0]))
    assert step.tolist() == pytest.approx([500 + 40 * np.sin(0.6), np.cos(0.6)], rel=0.05)


def test_a_forecast_column_does_not_see_its_own_observation(hybrida):
    table = write_waves("a.csv", 100)
    table.iloc[60] += 30
    table.to_csv("b.csv")
    hybrida("train", "experiment=series", "data.path=a.csv", "out=A", quick=True)
    for name in "ab":
        hybrida(
            "assimilate", "run=A", f"data.path={name}.csv", f"out={name}1", "tracker.mode=disabled"
        )
    a, b = (xr.load_dataset(f"{name}1/analysis.nc") for name in "ab")
    assert (a.level_forecast[:61] == b.level_forecast[:61]).all()
    assert a.level[60] != b.level[60]


def test_a_file_sets_the_size_of_the_ring_and_the_network_learns_its_coefficients(hybrida):
    model = hd.models.Lorenz96(12, forcing=10.0, dt=0.03)
    system = hd.StateSpace(model, prior=hd.Gaussian(torch.zeros(12), 4.0), obs_noise=0.25)
    truth, y = (part[100:] for part in hd.simulate(system, 1100, generator=seeded()))
    y[torch.rand(y.shape, generator=seeded(1)) < 0.3] = torch.nan
    xr.Dataset({"u": (("time", "x"), y.numpy())}).to_netcdf("obs.nc")
    small = ["training.steps=100", "training.rows=4", "training.decay=0.05", "training.checks=2"]
    small += ["tuning.members=12", "tuning.search=[]", "tracker.mode=disabled"]
    hybrida("train", "experiment=lorenz96", "data.path=obs.nc", "out=A", *small)
    error = (hd.load("A").dynamics(truth) - model(truth)).square().mean().sqrt()
    assert error < 0.1 * (truth - model(truth)).square().mean().sqrt()


def test_a_seed_fixes_a_run(hybrida):
    runs = [
        hybrida(
            "train", "experiment=lorenz96", "model.n=6", f"seed={seed}", f"out={out}", quick=True
        )
        for out, seed in zip("ABC", (0, 0, 1), strict=True)
    ]
    a, b, c = (run.metrics["learned/analysis_rmse"] for run in runs)
    assert a == b != c


METHODS = sorted(presets.options("method"))
ONE_OF_EACH_KIND = ("letkf", "smoother", "kalman", "var4d", "oi", "augmented", "particle")


@pytest.mark.parametrize(
    "method",
    [m if m in ONE_OF_EACH_KIND else pytest.param(m, marks=pytest.mark.slow) for m in METHODS],
)
def test_every_method_config_beats_the_climate_of_lorenz_96(hybrida, method):
    small = ["model.n=8", "twin.observed=1", "twin.test_times=14", "system.noise_share=0.05"]
    small += ["tuning.half_width=2", f"method={method}", "out=A"]
    run = hybrida("assimilate", "experiment=lorenz96", *small, quick=True)
    assert run.metrics["physical/analysis_rmse"] < 3.0
    assert xr.load_dataset("A/analysis.nc").state.shape == (24, 8)


def test_list_gives_every_config_a_line(hybrida):
    lines = hybrida("list").out.splitlines()
    assert all(len(line.split()) > 2 for line in lines if line.startswith("  "))
    assert {"lorenz96", "laser", "letkf", "bilinear"} <= {line.split()[0] for line in lines if line}
