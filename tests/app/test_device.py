"""Every verb on another device: a stand-in everywhere, and a true GPU where there is one."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

from hybrida.workflow.config import presets
from tests.device import DEVICE, pretend_gpu

TINY = ["twin.times=60", "twin.spin_up=4", "twin.test_times=6", "compare.burn_in=2"]
TINY += ["training.steps=2", "training.checks=1", "training.warm_up=2", "training.rows=2"]
TINY += ["tuning.members=5", "compare.leads=2"]
RING = ["experiment=lorenz96", "model.n=6"]
OFF = "tracker.mode=disabled"

slow = pytest.mark.slow
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")


@pytest.fixture(params=["stand-in", pytest.param("cuda", marks=needs_cuda)])
def there(request, hybrida):
    """Run a verb on the device."""
    real = request.param == "cuda"

    def run(verb, *arguments, tiny=True):
        with nullcontext() if real else pretend_gpu():
            choice = "trainer=gpu" if real else f"device={DEVICE}"
            return hybrida(verb, *TINY * tiny, *arguments, choice, OFF, quick=tiny)

    run.real = real
    return run


def write_field():
    values = np.random.default_rng(0).normal(size=(40, 3, 4))
    values[:, 0, 0] = values[::3, 1] = np.nan
    days = pd.date_range("2024-01-01", periods=40)
    coords = {"time": days, "lat": np.arange(3.0), "lon": np.arange(4.0)}
    xr.DataArray(values, coords, name="sst").to_netcdf("field.nc")
    places = {"lat": np.linspace(0.5, 1.5, 6), "lon": np.linspace(1.1, 2.9, 6)}
    table = pd.DataFrame({"time": days[:6], "buoy": "a", **places, "sst": 0.3, "error": 0.1})
    table.to_csv("track.csv", index=False)


def test_a_model_trained_on_the_device_forecasts_there_as_on_the_cpu(there, hybrida):
    there("train", *RING, "out=A")
    job = ["forecast", "run=A", "method=kalman_smoother", "data.block=4", "data.reject=9"]
    there(*job, "horizon=2", "out=B", tiny=False)
    hybrida(*job, "horizon=2", "out=C", OFF)
    for name in ("analysis.nc", "forecast.nc"):
        found, expected = (xr.load_dataset(f"{out}/{name}") for out in "BC")
        xr.testing.assert_allclose(found, expected, atol=1e-4)


@slow
def test_compare(there, hybrida):
    job = [*RING, "compare.models=[physical,learned]", "compare.climate=5", "tuning.rows=4"]
    job += ["tuning.search=[inflation]", "twin.times=24"]
    found = there("compare", *job, "out=A").metrics
    expected = hybrida("compare", *TINY, *job, "out=B", quick=True).metrics
    assert found.keys() == expected.keys()
    if not there.real:  # a true GPU draws other random numbers
        keys = [key for key in found if "seconds" not in key]
        found, expected = (np.array([m[key] for key in keys], float) for m in (found, expected))
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-5)


@slow
@pytest.mark.parametrize("learner", [n for n in presets.options("learner") if n != "blocks"])
def test_every_learner(there, learner):
    options = [*RING, f"learner={learner}", "tuning.window=2", "out=A"]
    assert there("train", *options).metrics["learned/analysis_rmse"] > 0


@slow
@pytest.mark.parametrize("experiment", ["series", "latent", "field"])
def test_files(there, experiment):
    write_field()
    models = "compare.models=[learned,persistence,autoregression]"
    job = [f"experiment={experiment}", "data.path=field.nc", models, "compare.order=2", "out=A"]
    assert there("compare", *job).metrics["learned/one_step_nmse"] > 0
    for out, path in enumerate(["field.nc", "track.csv"]):
        options = ["run=A", f"data.path={path}", "method=smoother", "horizon=2", f"out={out}"]
        assert there("forecast", *options, tiny=False).metrics["learned/forecast_rmse"] > 0


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_a_missing_gpu_is_said(hybrida):
    assert "device=cuda cannot be used" in hybrida("train", *RING, "trainer=gpu", status=1).err
