"""A researcher's files through the verbs: stations, tracks, errors, gross errors, odd names."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose
from scipy.interpolate import RegularGridInterpolator

import hybrida as hd
from hybrida.data import read
from hybrida.workflow.stations import Tracks

OFF = "tracker.mode=disabled"
OUTSIDE = Path(__file__).parents[3] / "shared" / "data"
STILL = ("experiment=series", "surrogate=persistence", "system.hidden=0", "learner=kalman")
DAYS = pd.date_range("2024-01-01", periods=30, name="time")


def plane(lat, lon):
    return 2.0 * lat - lon


def test_tracks_observe_a_gridded_run_and_the_grid_is_written_too(hybrida):
    random, lat, lon = np.random.default_rng(0), np.array([2.0, 1, 0]), np.arange(4.0)
    old = random.normal(0, 3, (2, 30, 3, 4))
    dims, coords = ("time", "lat", "lon"), {"time": DAYS, "lat": lat, "lon": lon}
    xr.Dataset({"sst": (dims, old[0]), "salt": (dims, 10 * old[1])}, coords).to_netcdf("old.nc")
    hybrida("train", *STILL, "data.path=old.nc", "system.noise_share=1e-6", "out=A", quick=True)
    new = pd.DataFrame({"time": DAYS.repeat(3), "buoy": list("abc") * 30})
    new = new.assign(lat=random.uniform(0, 2, 90), lon=random.uniform(0, 3, 90)).drop(index=7)
    new = new.assign(salt=-10 * plane(new.lat, new.lon), sst=plane(new.lat, new.lon))
    new.to_csv("new.csv", index=False)
    hybrida("forecast", "run=A", "data.path=new.csv", "data.noise_std=0.01", "out=B", OFF)
    there, grid, ahead = (
        xr.load_dataset(f"B/{name}.nc") for name in ("analysis", "analysis_state", "forecast_state")
    )
    assert_allclose(grid.sst[-1], plane(grid.lat, grid.lon), atol=0.01)
    assert_allclose(ahead.salt[-1], -10 * plane(grid.lat, grid.lon), atol=0.01)
    assert_allclose(there.sst, plane(there.lat, there.lon), atol=0.01)  # NaN where b sent nothing
    between = RegularGridInterpolator((grid.lat, grid.lon), grid.sst[1].values)
    assert_allclose(there.sst[1], between((there.lat[1], there.lon[1])))
    assert grid.sst_std[-1].max() < 0.05 < grid.sst_std[0].max()


def test_stations_between_the_cells_of_a_ring_train_a_model_of_the_ring(hybrida):
    places = np.arange(8) + np.random.default_rng(0).uniform(0.1, 0.4, 8)
    system = hd.StateSpace(
        hd.models.Lorenz96(8),
        hd.Interpolation(hd.Ring(8), places),
        prior=hd.Gaussian(np.zeros(8), 9.0),
        obs_noise=0.09,
    )
    truth, y = hd.simulate(system, 120, generator=torch.Generator().manual_seed(0))
    rows = [(0.05 * t, f"s{k}", places[k], v) for (t, k), v in np.ndenumerate(y.numpy())]
    pd.DataFrame(rows, columns=["time", "station", "x", "u"]).to_csv("obs.csv", index=False)
    options = ["experiment=lorenz96_forcing", "data.path=obs.csv", "data.noise_std=0.3"]
    options += ["data.grid={x:[0,7,8]}", "surrogate.learn.forcing=8", "system.noise_share=0.02"]
    compared = hybrida("compare", *options, "training.lr=0.01", "out=A", quick=True)
    assert compared.metrics["learned/forecast_rmse"] < 0.5
    hybrida("forecast", "run=A", "data.path=obs.csv", "method=letkf", "out=B", OFF)
    grid, there = xr.load_dataset("B/analysis_state.nc"), xr.load_dataset("B/analysis.nc")
    assert np.square(grid.u - truth.numpy())[20:].mean() < 0.25**2
    assert there.u_std.max() < 0.31
    assert list(xr.load_dataset("B/forecast.nc").station) == list(there.station)


def test_land_gets_no_weight():
    between = hd.Interpolation(hd.Grid((1, 4)), [[0, 0.5], [0, 1.25], [0, 2.5]])
    tracks = Tracks(hd.Identity(), between, torch.tensor([1.0, 1, 0, 0]).double())
    assert tracks(torch.tensor([2.0, 4, 99, 99]).double())[:2].tolist() == [3, 4]
    assert tracks.wet(0, 1).tolist() == [[True, True, False]]


def test_errors_weigh_each_observation_and_gross_ones_are_listed_as_text(hybrida):
    name, random = '=HYPERLINK("x")<script>$\\x$\x1b[2J', np.random.default_rng(0)
    std = random.uniform(0.1, 1, 30)
    table = pd.DataFrame({name: 5 + std * random.normal(size=30), "error": std}, DAYS)
    table[[name]].to_csv("old.csv")
    options = ["data.path=old.csv", "data.noise_std=7", "system.noise_share=1e-6", "system.std=30"]
    hybrida("train", *STILL, *options, "out=A", quick=True)
    good = table.drop(DAYS[12])
    table.iloc[12, 0] = 55
    table.to_csv("new.csv")
    options = ["run=A", "data.path=new.csv", "data.reject=5", "data.block=7", "out=B", OFF]
    run = hybrida("assimilate", *options, drawn=True)
    result = read("B/analysis.nc", variables=name, error=False).values
    assert result[-1, 0] == pytest.approx(np.average(good[name], weights=good.error**-2), abs=1e-3)
    listed = pd.read_csv("B/rejected.csv")
    assert listed[["time", "variable", "value"]].values.tolist() == [["2024-01-13", f"'{name}", 55]]
    assert run.metrics["learned/rejected"] == 1 and run.metrics["learned/forecast_rmse"] < 1
    assert "<script>" not in Path("B/report.html").read_text() and "\x1b" not in run.out


def test_names_with_accents_and_brackets_need_no_inner_quotes(hybrida):
    pd.DataFrame({"Température": range(30), "水": 1.0, "b": 2.0}, DAYS).to_csv("été (1)[2].csv")
    options = ["data.path=été (1)[2].csv", "data.variables=[水, Température]"]
    hybrida("train", *STILL, *options, "out=l'été=1", quick=True)
    assert hd.load("l'été=1").n == 2


def test_streamed_scores_equal_those_of_compare(hybrida):
    options = ["experiment=lorenz96", "model.n=6", "method=kalman", "twin.test_runs=1"]
    streamed = hybrida("assimilate", *options, "data.block=7", "out=A", quick=True).metrics
    whole = hybrida("compare", *options, "compare.models=[physical]", "out=B", quick=True).metrics
    for key in ("physical/analysis_rmse", "physical/one_step_nmse"):
        assert streamed[key] == pytest.approx(whole[key], rel=1e-4)


@pytest.mark.slow
@pytest.mark.skipif(not OUTSIDE.is_dir(), reason="these files may not ship with the project")
@pytest.mark.parametrize(
    "options",
    [
        ["laser.csv", "data.train_rows=9900"],
        ["nile.csv"],
        ["hudson-bay-lynx-hare.csv"],
        ["nino_ml.csv"],
        ["norway/corona.in", "data.names=[date,deaths,hospital,cases]", "data.missing=0"],
    ],
    ids=lambda options: options[0],
)
def test_real_files_train(hybrida, options):
    path = f"data.path={OUTSIDE / options[0]}"
    run = hybrida("train", "experiment=series", path, *options[1:], "out=A", quick=True)
    assert run.metrics["learned/one_step_nmse"] > 0 and run.metrics["learned/skipped_steps"] == 0
