"""What hybrida writes follows the CF conventions, as the IOOS compliance checker reads them."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from hybrida.data import appending, read, write

CHECKER = shutil.which("compliance-checker")
DAYS = pd.date_range("2020-01-01", periods=6)
TABLE = pd.DataFrame({"date": DAYS, "flow": np.arange(6.0)})


def field(**coords):
    values = np.random.default_rng(0).normal(size=(6, *(len(c[1]) for c in coords.values())))
    attrs = {"units": "K", "standard_name": "air_temperature"}
    return xr.Dataset({"tas": (("time", *coords), values, attrs)}, {"time": DAYS, **coords})


def projected():
    axes = {
        name: (name, [0.0, 1e3], {"standard_name": f"projection_{name}_coordinate", "units": "m"})
        for name in "yx"
    }
    crs = {
        "grid_mapping_name": "lambert_azimuthal_equal_area",
        "longitude_of_projection_origin": 10.0,
        "latitude_of_projection_origin": 52.0,
        "false_easting": 0.0,
        "false_northing": 0.0,
    }
    dataset = field(**axes).assign(crs=((), 0, crs))
    dataset.tas.attrs["grid_mapping"] = "crs"
    return dataset.assign_coords(
        lat=(("y", "x"), [[52, 52], [52.01, 52.01]]), lon=(("y", "x"), [[10, 10.01]] * 2)
    )


def globe():
    return field(lat=("lat", [10.0, 0]), lon=("lon", [0.0, 10, 20]))


def stations(lat):
    return pd.concat(
        [TABLE.assign(station=name, lat=lat + i, lon=4.0) for i, name in enumerate("ab")]
    )


SOURCES = {
    "dates": lambda: read(TABLE),
    "years": lambda: read(pd.DataFrame({"year": range(1990, 1996), "flow": np.arange(6.0)})),
    "numbers": lambda: read(
        pd.DataFrame({"time": np.arange(6) / 10, "x": 1.0, "y": 2.0, "z": 3.0})
    ),
    "rows": lambda: read(np.arange(24.0).reshape(6, 4)),
    "episodes": lambda: read(pd.concat([TABLE.assign(trial=k) for k in "ab"]), episode="trial"),
    "stations": lambda: read(stations(50.0)),
    "tracks": lambda: read(stations(50.0 + np.arange(6))),
    "globe": lambda: read(globe()),
    "levels": lambda: read(field(depth=("depth", [1.0, 5], {"units": "m"}), lat=("lat", [0.0, 1]))),
    "model_calendar": lambda: read(globe().convert_calendar("noleap")),
    "projected": lambda: read(projected()),
}


def outputs(kind, folder):
    """An analysis, a forecast and a hindcast of that kind of source."""
    record, suffixes = SOURCES[kind](), ("", "_std", "_low", "_forecast")
    future, leads = record.future(2), record.values[:, None].repeat(2, 1)
    paths = [folder / f"{kind}_{verb}.nc" for verb in ("analysis", "forecast", "hindcast")]
    write(record.to_dataset(dict.fromkeys(suffixes, record.values)), paths[0])
    with appending(paths[1]) as append:
        append(future.to_dataset(dict.fromkeys(suffixes, record.values[: len(future.times)])))
    with appending(paths[2]) as append:
        append(record.to_hindcast(dict.fromkeys(suffixes, leads)))
    return paths


def complaints(paths):
    """The checker's errors and warnings, by file."""
    report = paths[0].with_suffix(".json")
    command = [CHECKER, "--test=cf:1.11", "--format=json_new", f"--output={report}", *paths]
    subprocess.run(command, capture_output=True, check=False)
    results = json.loads(report.read_text())
    assert len(results) == len(paths)
    found = {
        Path(path).name: [
            f"{level}: {message}"
            for level in ("high", "medium")
            for check in result["cf:1.11"][f"{level}_priorities"]
            for message in check["msgs"]
        ]
        for path, result in results.items()
    }
    return {name: messages for name, messages in found.items() if messages}


@pytest.mark.slow
@pytest.mark.skipif(CHECKER is None, reason="compliance-checker is not on the PATH")
def test_the_checker_accepts_the_results_of_every_kind_of_source(tmp_path):
    found = complaints([path for kind in SOURCES for path in outputs(kind, tmp_path)])
    # CF has no time without a date, and the checker takes any dimension called time for one.
    undated = ["high: Coordinate variable 'time' should have standard_name='time', found: 'None'"]
    assert {name: sorted({*messages}) for name, messages in found.items()} == {
        f"{kind}_{verb}.nc": undated
        for kind in ("numbers", "rows")
        for verb in ("analysis", "forecast")
    }


def test_a_result_keeps_the_map_projection(tmp_path):
    for path in outputs("projected", tmp_path):
        result = xr.load_dataset(path)
        assert result.tas.grid_mapping == result.tas_std.grid_mapping == "crs"
        assert projected().crs.attrs.items() <= result.crs.attrs.items()
        assert (result.Conventions, result.lat.units) == ("CF-1.11", "degrees_north")
        assert "_FillValue" not in result.x.encoding
