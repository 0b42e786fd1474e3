"""One record from many files, and from tables laid out like a calendar."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from hybrida import InputError
from hybrida.data import read

nan = np.nan
MONTHS = "JAN,FEB,MAR,APR,MAY,JUN,JUL,AUG,SEP,OCT,NOV,DEC"


def test_monthly_files_join_although_each_has_its_own_packing_and_epoch(tmp_path, sst):
    for month in range(6):
        packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": month, "_FillValue": -1}
        sst.isel(time=[month]).to_netcdf(
            tmp_path / f"era5_{6 - month}.nc", encoding={"sst": packing}
        )
    record = read(tmp_path / "era5_*.nc")
    assert_array_equal(record.times, sst.time)
    assert_allclose(record.values, read(sst).values)


def test_files_may_hold_one_time_or_one_variable(tmp_path, sst):
    both = sst.assign(salt=sst.sst + 15)
    for name in both:
        for month in range(6):
            both[[name]].isel(time=month).to_netcdf(tmp_path / f"{name}_{month}.nc")
    assert read(tmp_path / "*.nc", variables=["sst", "salt"]).digest() == read(both).digest()


def test_files_on_other_grids_or_in_other_units_are_refused(sst):
    first, second = sst.isel(time=slice(3)), sst.isel(time=slice(3, 6))
    with pytest.raises(InputError, match="'lat' of Dataset 1 differs"):
        read([first, second.assign_coords(lat=second.lat + 1)])
    with pytest.raises(InputError, match="'sst' is in degC in Dataset 0, but K in Dataset 1"):
        read([first, second.assign(sst=second.sst.assign_attrs(units="K"))])


def test_tables_join_by_the_names_of_their_columns_each_with_its_own_decimal_mark(tmp_path):
    (tmp_path / "part_1.csv").write_text("t,a,b\n0,1.5,10\n1,-,20\n")
    (tmp_path / "part_2.csv").write_text("B;t;a\n30;2;2,5\n40;3;-\n")
    assert_array_equal(
        read(tmp_path / "part_*.csv").values.T, [[1.5, nan, 2.5, nan], [10, 20, 30, 40]]
    )
    (tmp_path / "part_3.csv").write_text("t,a,b\n3,1,1\n")
    with pytest.raises(InputError, match=r"line 3 of .*part_2.csv and line 2 of .*part_3.csv"):
        read(tmp_path / "part_*.csv")


def test_files_without_times_follow_the_numbers_in_their_names(tmp_path):
    for number in (1, 2, 10):
        (tmp_path / f"part_{number}.csv").write_text(f"a\n{number}.5\n")
    assert_array_equal(read(tmp_path / "part_*.csv").values[:, 0], [1.5, 2.5, 10.5])


@pytest.mark.parametrize(
    "header", [f"YEAR,{MONTHS},ANN", f",{MONTHS.title()},J-D", "yr,1,2,3,4,5,6,7,8,9,10,11,12,sum"]
)
def test_a_row_a_year_is_one_monthly_series(read_text, header):
    rows = [f"{1990 + y}," + ",".join(f"{12 * y + m}.5" for m in range(13)) for y in range(3)]
    record = read_text("\n".join([header, *rows]))
    assert_array_equal(record.times, pd.date_range("1990", periods=36, freq="MS"))
    assert_array_equal(record.values, np.arange(36)[:, None] + 0.5)


def test_a_row_a_month_is_one_daily_series():
    days = pd.Series(np.arange(91.0), pd.date_range("2020", periods=91))
    wide = days.groupby([days.index.year, days.index.month, days.index.day]).sum().unstack()
    record = read(wide.rename_axis(["year", "month"]))
    assert_array_equal(record.times, days.index)
    assert_array_equal(record.values[:, 0], days)


def test_a_row_a_day_is_one_hourly_series():
    wide = pd.DataFrame(np.arange(48.0).reshape(2, 24), columns=[f"H{h}" for h in range(1, 25)])
    record = read(wide.assign(date=["2020-01-01", "2020-01-02"]))
    assert_array_equal(record.times, pd.date_range("2020", periods=48, freq="h"))
    assert_array_equal(record.values[:, 0], range(48))


def test_a_water_year_is_questioned(read_text):
    header = "year," + ",".join(np.roll(MONTHS.split(","), 3))
    with pytest.raises(InputError, match=r"OCT, NOV.* out of the calendar's order"):
        read_text(f"{header}\n1990{',1' * 12}\n1991{',2' * 12}\n")


def test_the_habits_of_era5(sst):
    levels = sst.expand_dims(pressure_level=[850.0, 500], axis=3).rename(lat="j", time="valid_time")
    levels.j.attrs["units"] = "degrees_N"
    final = levels.where(levels.valid_time < levels.valid_time[4])
    preliminary = (levels + 1).where(levels.valid_time >= levels.valid_time[3])
    record = read(xr.concat([preliminary, final], pd.Index([5, 1], name="expver")))
    assert record.position_names == ("z", "lat", "lon")
    expected = read(sst).values + (np.arange(6) >= 4)[:, None]
    assert_allclose(record.values, np.tile(expected, 2))
    recent = sst.assign_coords(expver=("time", ["0001"] * 4 + ["0005"] * 2), number=0)
    assert read(recent).digest() == read(sst).digest()


@pytest.mark.parametrize("coordinate", [True, False])
def test_an_auxiliary_time_in_years_is_no_obstacle(tmp_path, sst, coordinate):
    years = {"age": ("time", np.arange(6) / 12, {"units": "years since 2001-01-01"})}
    (sst.assign_coords if coordinate else sst.assign)(years).to_netcdf(tmp_path / "a.nc")
    assert read(tmp_path / "a.nc").digest() == read(sst).digest()


@pytest.mark.parametrize("ids", [[7, 12], ["007", "012"]])
def test_station_ids_come_back_as_they_went_in(read_text, ids):
    frame = pd.DataFrame({"t": [0, 0, 1, 1], "station": ids * 2, "temp": [1.0, 2, 3, 4]})
    dataset = frame.set_index(["t", "station"]).to_xarray()
    for record in (read(frame), read_text(frame.to_csv(index=False)), read(dataset)):
        result = record.conform(record.layout()).to_dataset({"": record.values})
        assert result.station.values.tolist() == ids
        assert_array_equal(result.temp.sel(station=ids[1]), [2, 4])


@pytest.mark.parametrize("cell", ["(1.5)", "1.5-"])
def test_an_accountant_s_negative_number_gets_advice_that_fits(read_text, cell):
    with pytest.raises(InputError, match=r"line 3 looks like a negative number.* -1\.5") as error:
        read_text(f"t,v\n0,2.5\n1,{cell}\n2,3.5\n")
    assert "missing" not in str(error.value).rpartition("obs.csv")[2]
