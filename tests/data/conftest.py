import numpy as np
import pandas as pd
import pytest
import xarray as xr

from hybrida.data import read


@pytest.fixture
def read_text(tmp_path):
    """Read a text, saved as obs.csv."""

    def run(text, **options):
        path = tmp_path / "obs.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return read(path, **options)

    return run


@pytest.fixture
def sst():
    """Six months on a map that spans the date line, with one land cell."""
    values = np.random.default_rng(0).normal(20, 3, (6, 3, 4)).round(2)
    values[:, 0, 1] = np.nan
    coords = {
        "time": pd.date_range("2001-01-01", periods=6, freq="MS"),
        "lat": ("lat", [-10.0, 0.0, 10.0], {"units": "degrees_north"}),
        "lon": ("lon", [160.0, 175.0, 190.0, 205.0], {"units": "degrees_east"}),
    }
    return xr.Dataset({"sst": (("time", "lat", "lon"), values, {"units": "degC"})}, coords)
