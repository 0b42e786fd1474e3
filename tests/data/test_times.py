"""Times land on a regular axis, with gaps for those skipped."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from hybrida import InputError
from hybrida.data import read

nan = np.nan


def series(times, **options):
    return read(pd.DataFrame({"time": times, "v": np.arange(len(times)) + 0.5}), **options)


@pytest.mark.parametrize("freq", ["MS", "ME", "QS", "YS", "YE", "7D", "30D", "6h", "100ms"])
def test_gaps_and_future_follow_the_calendar(freq):
    times = pd.date_range("2019-11-01", periods=12, freq=freq)
    record = series(times[:10].delete([3, 4]))
    assert_array_equal(record.times, times[:10])
    assert_array_equal(record.values[:, 0], [0.5, 1.5, 2.5, nan, nan, 3.5, 4.5, 5.5, 6.5, 7.5])
    assert_array_equal(record.future(2).times, times[10:])
    assert np.isnan(record.future(2).values).all()


def test_the_middle_of_each_month_is_regular():
    edges = pd.date_range("2020-01-01", periods=8, freq="MS")
    middles = edges[:-1] + (edges[1:] - edges[:-1]) / 2
    record = series(middles[:5].delete(2))
    assert_array_equal(record.times, middles[:5])
    assert_array_equal(record.rows(slice(4, 5)).future(2).times, middles[5:])


@pytest.mark.parametrize("calendar", ["360_day", "noleap"])
@pytest.mark.parametrize("freq", ["D", "MS"])
def test_model_calendars(tmp_path, calendar, freq):
    times = xr.date_range("2000-02-26", periods=8, freq=freq, calendar=calendar)
    xr.Dataset({"v": ("time", [1.0, 2, 3, 4, 5])}, {"time": times[:6].delete(3)}).to_netcdf(
        tmp_path / "a.nc"
    )
    record = read(tmp_path / "a.nc")
    assert_array_equal(record.values[:, 0], [1, 2, 3, nan, 4, 5])
    assert [*record.times, *record.future(2).times] == list(times)


def test_float32_times_give_the_step_that_was_meant():
    record = series(np.delete(0.05 * np.arange(4000), [7, 8]).astype(np.float32))
    assert record.layout()["step"] == 0.05
    assert len(record.times) == 4000


def test_rounded_decimal_years():
    assert_allclose(
        series((1990 + np.arange(48) / 12).round(2)).layout()["step"], 1 / 12, rtol=2e-3
    )


def test_no_two_times_need_be_neighbours():
    assert_array_equal(series([0, 4, 10]).times, [0, 2, 4, 6, 8, 10])


def test_days_stay_days_across_summer_time():
    times = pd.date_range("2021-03-25", periods=8, tz="Europe/Oslo")
    record = series(times)
    assert record.layout()["step"] == 86400
    assert (record.label(record.values).index == times).all()


def test_uneven_times_stay_as_they_are_unless_a_step_is_given():
    times = pd.to_datetime("2020-01-01") + pd.to_timedelta([0, 55, 131, 178, 190], "min")
    record = series(times)
    assert_array_equal(record.times, times)
    assert_allclose(record.model_times, np.array([0, 55, 131, 178, 190]) / 1440)
    assert record.continuous and "taken as they are" in record.summary()
    with pytest.raises(InputError, match=r"DataFrame: .*not evenly.*time 2020-01-01 .*data.step"):
        record.require_even()
    record = series(times, step="1h", duplicates="mean")
    assert_array_equal(record.times, pd.date_range("2020-01-01", periods=4, freq="h"))
    assert_array_equal(record.values[:, 0], [0.5, 1.5, 2.5, 4])


def test_days_gather_into_months():
    record = series(pd.date_range("2021-01-01", "2021-02-28"), step="1 month", duplicates="last")
    assert_array_equal(record.times, pd.to_datetime(["2021-01-01", "2021-02-01"]))
    assert_array_equal(record.values[:, 0], [30.5, 58.5])


def test_an_axis_that_cannot_fit_is_refused_with_its_size():
    times = ["2020-01-01 00:00:00", "2020-01-01 00:00:01", "9020-01-01 00:00:02"]
    for options in ({}, {"step": "1s"}):
        with pytest.raises(
            InputError, match=r"220,898,\d+,\d+ times.*9020.*row 2.*14.1 TB.*data.step"
        ):
            series(times, **options)


def test_one_stray_time_is_questioned():
    times = [*pd.date_range("2020-01-01", periods=200), pd.Timestamp("2022-07-19")]
    with pytest.raises(InputError, match=r"2022-07-19 \(row 200\).*data.step='1 day'"):
        series(times)
    assert len(series(times, step="1 day").times) == 931


@pytest.mark.parametrize("name", ["sample", "Year", "time", "t", "step", "Time (s)"])
def test_a_counter_is_the_time(read_text, name):
    record = read_text(f"x,{name}\n1.5,3\n2.5,4\n0.5,6\n")
    assert_array_equal(record.times, [3, 4, 5, 6])
    assert_array_equal(record.values[:, 0], [1.5, 2.5, nan, 0.5])


def test_without_a_time_the_rows_are_consecutive(read_text):
    record = read_text("T,x\n20.1,1\n,\n20.7,3\n19.9,4\n20.2,4\n")
    assert record.names == ("T", "x")
    assert_array_equal(record.values[:, 1], [1, nan, 3, 4, 4])
    assert_array_equal(read_text("x\n1\n2\n", step=0.5).times, [0, 0.5])
    assert read_text("t,x\n0,1\n5,2\n", time=False).names == ("t", "x")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("month,x\n2020-12,1\n2021-01,2\n", {}),
        ("month,x\n202012,1\n202101,2\n", {}),
        ("month,x\nDec 2020,1\nJan 2021,2\n", {}),
        ("month,x\nDec-20,1\nJan-21,2\n", {}),
        ("month,x\n12/2020,1\n01/2021,2\n", {}),
        ("year month x\n2020 12 1\n2021 1 2\n", {}),
        ("when,x\n2020.12,1\n2021.01,2\n", {"date_format": "%Y.%m"}),
        ("year,doy,x\n2020,336,1\n2021,1,2\n", {"time": ["year", "doy"], "date_format": "%Y %j"}),
    ],
)
def test_spellings_of_months(read_text, text, options):
    assert_array_equal(read_text(text, **options).times, pd.to_datetime(["2020-12", "2021-01"]))


def test_dates_from_before_1678(read_text):
    record = read_text("year,month,v\n1659,1,3\n1659,2,4\n1659,4,7\n")
    assert_array_equal(record.times, np.arange("1659-01", "1659-05", dtype="M8[M]"))
