"""Files laid out as agencies, loggers and other programs save them. The numbers are made up."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from numpy.testing import assert_array_equal

from hybrida import InputError
from hybrida.data import read

VALUES = [3.5, 1.25, 4.5, 1.75, 5.5, 9.25]

# The lines above the data, one row of time `d`, number `i` and value `v`, and the step.
TABLES = {
    "river gauge": (
        "# note\nagency_cd\tsite_no\tdatetime\tv\tv_cd\n5s\t15s\t20d\t14n\t10s",
        "USGS\t01646500\t{d:%F}\t{v}\tA",
        "D",
    ),
    "field logger": (
        '"TOA5","Site","CR1000","1234"\n"TIMESTAMP","RECORD","v"\n"TS","RN","mm"\n"","","Tot"',
        '"{d}",{i},{v}',
        "h",
    ),
    "buoy": ("#YY MM DD hh mm v\n#yr mo dy hr mn m/s", "{d:%Y %m %d %H %M} {v}", "30min"),
    "padded": ("SOURCE: x\n\nv = mean\n\n# STN,YYYYMMDD,    v\n", "  260,{d:%Y%m%d},{v:6}", "D"),
    "day of the year": ("-BEGIN HEADER-\n-END HEADER-\nYEAR,DOY,v", "{d:%Y,%j},{v}", "D"),
    "short headings": ("YEAR,MO,DY,HR,v", "{d:%Y,%m,%d,%H},{v}", "h"),
    "compact": ("STATIONS_ID;MESS_DATUM;v;eor", "  44;{d:%Y%m%d%H};{v};eor", "h"),
    "flux tower": ("TIMESTAMP_START,TIMESTAMP_END,v", "{d:%Y%m%d%H%M},{d:%Y%m%d%H}59,{v}", "h"),
    "numbered": ('"Title"\n"#","Date Time, GMT","v"', "{i},{d:%m/%d/%y %I:%M:%S %p},{v}", "h"),
    "decimal date": ("year,month,decimal date,v", "{d:%Y,%m},{d:%Y.%j},{v}", "MS"),
    "weeks": ("week,v", "{d:%G-W%V},{v}", "W-MON"),
    "year and week": ("year,week,v", "{d:%G,%V},{v}", "W-MON"),
    "months": ("TIME_PERIOD,v", "{d:%YM%m},{v}", "MS"),
    "quarters": ("year,quarter,v", "{d.year},Q{d.quarter},{v}", "QS"),
}


@pytest.mark.parametrize("kind", TABLES)
def test_the_time_is_found_and_only_the_values_are_read(read_text, kind):
    head, row, step = TABLES[kind]
    times = pd.date_range("2020-12-28", periods=6, freq=step)
    rows = [row.format(d=d, i=i, v=v) for i, (d, v) in enumerate(zip(times, VALUES, strict=True))]
    record = read_text("\n".join([head, *rows]))
    assert record.names == ("v",)
    assert_array_equal(record.times, times)
    assert_array_equal(record.values[:, 0], VALUES)


def test_millimetres_after_the_hour_are_no_minutes(read_text):
    assert read_text("year,month,day,hour,mm\n2020,1,1,0,3\n2020,1,1,1,0\n").names == ("mm",)


def test_hours_may_run_to_24_and_durations_beyond(read_text):
    record = read_text("date,time,v\n2020-01-31,23:00,1\n2020-01-31,24:00,2\n2020-02-01,01:00,3\n")
    assert_array_equal(record.times, pd.date_range("2020-01-31 23:00", periods=3, freq="h"))
    assert_array_equal(read_text("Elapsed,v\n23:30:00,1\n24:30:00,2\n").times, [84600, 88200])


def test_an_index_with_no_header_and_a_footer(read_text):
    rows = [f" {1950 + y} " + " ".join(f"{12 * y + m}.5" for m in range(12)) for y in range(3)]
    record = read_text("\n".join([" 1950 1952", *rows, " -99.99", " An index"]))
    assert_array_equal(record.times, pd.date_range("1950", periods=36, freq="MS"))
    assert_array_equal(record.values[:, 0], np.arange(36) + 0.5)


def test_some_months_in_any_direction(read_text):
    text = "Year,Aug,Jul,Jun\n1990,3,2,1\n1991,***,5,4\n"
    record = read_text(text)
    assert_array_equal(record.values[[0, 1, 2, 3, 12, 13, 14], 0], [1, 2, 3, np.nan, 4, 5, np.nan])
    apart = read_text(text, time="Year")  # and a run that was trained so reads it so
    assert read_text(text, like=apart.layout()).names == ("Aug", "Jul", "Jun")


def test_a_column_for_each_year(read_text):
    record = read_text("Country,Code,1990,1991,1992,1993\nChile,CL,1,2,3,5\nKenya,KE,9,,7,6\n")
    assert record.names == ("Chile", "Kenya")
    assert_array_equal(record.times, range(1990, 1994))
    assert_array_equal(record.values.T, [[1, 2, 3, 5], [9, np.nan, 7, 6]])


def test_a_row_of_totals_is_no_episode(read_text):
    record = read_text("trial,t,x\na,0,1\na,1,2\nb,0,3\nb,1,4\nTotal,2,10\n", episode="trial")
    assert_array_equal(record.values[:, 0], [1, 2, 3, 4])


def test_an_input_may_be_a_switch_and_be_named_without_its_unit(read_text):
    text = "Time [s],Level (m),Pump (state)\n0,1.5,off\n1,2.5,ON\n2,2.0,off\n"
    record = read_text(text, inputs="pump", bounds={"level": [0, None]})
    assert (record.names, [*record.bounds]) == (("Level (m)",), ["Level (m)"])
    assert_array_equal(record.inputs[:, 0], [0, 1, 0])


def test_a_run_gets_a_column_that_would_be_left_out(read_text):
    text = "t,record,v\n0,1,5\n1,2,3\n2,4,4\n3,7,1\n"
    assert read_text(text).names == ("v",)
    assert read_text(text, like=read_text(text, variables="record").layout()).names == ("record",)


FRAME = pd.DataFrame({"t": np.arange(6.0), "v": VALUES})
SAVE = {
    **dict.fromkeys(("zip", "bz2", "xz"), lambda path: FRAME.to_csv(path, index=False)),
    "npz": lambda path: np.savez(path, **FRAME),
    "mat": lambda path: scipy.io.savemat(path, {"t": FRAME[["t"]].values, "v": VALUES, "Ts": 1}),
    "nc": lambda path: FRAME.set_index("t").to_xarray().to_netcdf(path, group="observations"),
}


@pytest.mark.parametrize("suffix", SAVE)
def test_other_containers(tmp_path, suffix):
    SAVE[suffix](path := tmp_path / f"a.{suffix}")
    assert read(path).digest() == read(FRAME).digest() == read(FRAME.to_dict("list")).digest()
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match=path.name):
        read(path)


def test_a_weather_model_s_times_and_grid(tmp_path):
    dims = ("Time", "south_north", "west_east")
    lat, lon = np.broadcast_arrays([[[50.0], [51]]] * 2, [4.0, 5, 6])
    variables = {
        "Times": ("Time", np.array(["2020-01-01_00:00:00", "2020-01-01_06:00:00"], "S")),
        "T2": (dims, lat + lon),
        "XLAT": (dims, lat, {"units": "degree_north"}),
        "XLONG": (dims, lon, {"units": "degree_east"}),
    }
    xr.Dataset(variables).to_netcdf(tmp_path / "wrfout")
    record = read(tmp_path / "wrfout")
    assert_array_equal(record.times, pd.date_range("2020", periods=2, freq="6h"))
    assert_array_equal(record.positions.sum(1), record.values[0])


def test_an_absolute_time_axis():
    time = ("time", [20200131.5, 20200201.5], {"units": "day as %Y%m%d.%f"})
    record = read(xr.Dataset({"v": ("time", [1.0, 2])}, {"time": time}))
    assert_array_equal(record.times, pd.date_range("2020-01-31 12:00", periods=2))
