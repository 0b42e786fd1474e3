"""The files of the verbs pass the IOOS compliance checker, if it is on the PATH."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.data.test_cf_output import CHECKER, complaints, projected

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(CHECKER is None, reason="compliance-checker is not on the PATH"),
]
QUICK = ("training.steps=2", "training.checks=1", "tuning.search=[]", "tracker.mode=disabled")
DAYS = pd.date_range("2020-01-01", periods=80)


def written(hybrida, *training):
    """What the three verbs write, with a run that is trained with the keys `training`."""
    hybrida("train", *training, *QUICK, "out=run")
    file = next(key for key in training if key.startswith("data.path"))
    for verb in ("assimilate", "forecast", "hindcast"):
        ahead = ["horizon=2"] * (verb != "assimilate")
        hybrida(verb, "run=run", file, *ahead, "tracker.mode=disabled", f"out={verb}")
    return [path.rename(f"{path.parent}_{path.name}") for path in sorted(Path().glob("*/*.nc"))]


def test_a_bounded_and_driven_table(hybrida):
    rain = np.random.default_rng(0).gamma(1, 1, len(DAYS))
    table = pd.DataFrame({"date": DAYS, "rain": rain})
    table.assign(flow=table.rain.ewm(4).mean()[:70]).to_csv("a.csv", index=False)
    model = ("experiment=series", "surrogate=linear", "learner=kalman")
    keys = ("data.path=a.csv", "data.inputs=[rain]", "data.bounds={flow:[0,null]}")
    paths = written(hybrida, *model, *keys)
    assert len(paths) >= 3 and complaints(paths) == {}


def test_a_projected_field(hybrida):
    field = projected().isel(time=np.arange(len(DAYS)) % 6).assign_coords(time=DAYS)
    field["tas"] += np.random.default_rng(0).normal(size=field.tas.shape)
    field.to_netcdf("a.nc")
    paths = written(hybrida, "experiment=field", "data.path=a.nc")
    assert len(paths) >= 3 and complaints(paths) == {}
    for result in map(xr.load_dataset, paths):
        assert result[result.tas.grid_mapping].grid_mapping_name == field.crs.grid_mapping_name
