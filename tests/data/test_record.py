"""Fitting a record to a trained run, labelling results, and writing them."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from hybrida import InputError
from hybrida.data import Record, appending, read, write

nan = np.nan


def stored(record):
    return json.loads(json.dumps(record.layout()))


def test_summary(sst):
    assert read(sst).summary().splitlines() == [
        "Dataset: 6 times, 2001-01-01 to 2001-06-01, step 1 month",
        "  variables: sst [degC] on 3 lat x 4 lon",
        "  missing: 8.3%; 1 of 12 columns are never observed",
    ]


def test_digest_follows_the_data_and_the_times(sst):
    later = sst.assign_coords(time=sst.time + np.timedelta64(1, "D"))
    assert len({read(d).digest() for d in (sst, sst.copy(deep=True), later, sst.fillna(20))}) == 3


def test_columns_are_matched_by_name(read_text):
    layout = stored(read_text("t,a,b\n0,1,2\n1,3,4\n"))
    record = read_text("t,B,extra,A\n5,20,0,10\n7,40,0,30\n").conform(layout)
    assert_array_equal(record.values, [[10, 20], [nan, nan], [30, 40]])
    assert_array_equal(record.to_dataset({"_std": record.values})["B_std"], [20, nan, 40])
    with pytest.raises(InputError, match=r"obs.csv: .*trained on 'b', which is not among a, c"):
        read_text("t,a,c\n0,1,2\n1,3,4\n").conform(layout)


def test_cells_are_matched_by_coordinate():
    values = np.arange(8.0).reshape(2, 2, 2)
    first = xr.DataArray(values, {"time": [0, 1], "member": ["p", "q"], "band": [0.1, 0.2]})
    other = first.isel(member=[1, 0]).transpose("band", "time", "member")
    other["band"] = other.band.astype(np.float32)
    record = read(other).conform(stored(read(first)))
    assert_array_equal(record.values, values.reshape(2, 4))
    xr.testing.assert_equal(record.label(record.values), other)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.isel(lon=slice(3)), "trained on 3 lat .* x 4 lon .* but this has .* x 3 lon"),
        (lambda d: d.assign_coords(lat=d.lat + 1), "lat from -9.0 to 11.0"),
        (lambda d: d.assign(sst=d.sst.assign_attrs(units="K")), "is in K, .* trained in degC"),
        (lambda d: d.assign_coords(time=pd.date_range("2001", periods=6)), "1 day, .* 1 month"),
        (lambda d: d.assign_coords(time=range(6)), "plain numbers, but the run's were dates"),
    ],
)
def test_what_does_not_fit_the_run_is_refused(sst, change, message):
    with pytest.raises(InputError, match=message):
        read(change(sst)).conform(stored(read(sst)))


def test_a_longer_step_gets_gaps_and_a_single_time_takes_the_run_s(sst):
    whole = read(sst)
    record = read(sst.isel(time=[0, 2, 4])).conform(stored(whole))
    assert_array_equal(record.times, whole.times[:5])
    assert_array_equal(record.values[::2], whole.values[::2])
    assert np.isnan(record.values[1::2]).all()
    assert_array_equal(
        read(sst.isel(time=[0])).conform(stored(whole)).future(5).times, whole.times[1:]
    )


def test_from_array():
    record = Record.from_array([[1, 2], [3, nan]], step=0.5, errors=0.1)
    assert record.to_dataset({"": record.values})["state"].dims == ("time", "x")
    assert_array_equal(record.errors, [[0.1, 0.1], [0.1, nan]])
    assert_array_equal(record.future(2).times, [1, 1.5])
    assert Record.from_array([[1, 2]], names=["a", "b"]).labels == ("a", "b")
    with pytest.raises(InputError, match=r"\(times, 1\), not \(1, 2\)"):
        Record.from_array([[1, 2]], names=["a"])


def test_pandas_goes_in_and_comes_out():
    index = pd.DatetimeIndex(["2020-01-01", "2020-01-02"], name="day")
    frame = pd.DataFrame({"a": [1.0, 2], "b": [3.0, nan]}, index)
    record = read(frame)
    pd.testing.assert_frame_equal(record.label(2 * record.values), 2 * frame, check_freq=False)
    assert read(frame.to_period("D")).digest() == record.digest()
    assert read(frame["a"]).names == ("a",)


def test_names_stay_text_in_a_written_file(tmp_path):
    names = [
        "flow m3/s",
        "flow m3_s",
        "=1+1",
        "<b>x</b>",
        "nino3.4",
        "007",
        "水位",
        "a\nb",
        "x" * 300,
    ]
    record = Record.from_array([np.arange(9), np.ones(9)], names)
    write(record.to_dataset({"": record.values}), tmp_path / "a.nc")
    assert xr.load_dataset(tmp_path / "a.nc")["flow m3_s"][0] == 1
    assert read(tmp_path / "a.nc").digest() == record.digest()


def test_two_outputs_cannot_share_a_name():
    record = Record.from_array([[1, 2]], ["a", "a_forecast"])
    with pytest.raises(InputError, match="a_forecast"):
        record.to_dataset({"": record.values, "_forecast": record.values})


def test_packing_is_not_inherited(tmp_path, sst):
    sst.sst.encoding = {"dtype": "int8", "scale_factor": 1.0, "_FillValue": -128}
    write(sst, tmp_path / "a.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "a.nc"), sst)
    assert sst.sst.encoding["dtype"] == "int8"


@pytest.mark.parametrize("calendar", ["standard", "360_day", None])
def test_appended_blocks_equal_the_whole(tmp_path, sst, calendar):
    times = xr.date_range("2001-02-28", periods=6, freq="18h", calendar=calendar or "standard")
    source = sst.assign_coords(time=times if calendar else np.arange(6) / 4).rename(
        time="Time [d/2]"
    )
    record = read(source.transpose("lat", "Time [d/2]", "lon"))
    with appending(tmp_path / "a.nc") as append:
        for rows in (slice(0, 1), slice(1, 4), slice(4, 6)):
            append(record.rows(rows).to_dataset({"": record.values[rows]}))
            assert not (tmp_path / "a.nc").exists()
    result = read(tmp_path / "a.nc")
    xr.testing.assert_equal(result.label(result.values), record.label(record.values))
    assert result.units == record.units


def test_an_interrupted_write_leaves_the_old_file(tmp_path, sst):
    write(sst, tmp_path / "a.nc")
    with pytest.raises(KeyboardInterrupt), appending(tmp_path / "a.nc") as append:
        append(2 * sst)
        raise KeyboardInterrupt
    assert [path.name for path in tmp_path.iterdir()] == ["a.nc"]
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "a.nc"), sst)
