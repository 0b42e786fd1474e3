"""The public benchmarks' splits, on made-up files of their publishers' layouts."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybrida as hd
from hybrida.data.benchmarks import read_benchmark


def write_well(folder):
    days = pd.date_range("1990-01-01", "1999-12-31", name="time")
    weather = pd.DataFrame({"rr": np.arange(len(days)) % 7, "tg": 5.0, "et": 1.0}, days)
    heads = pd.Series(np.arange(200.0), pd.date_range("1995-01-03", periods=200, freq="7D"))
    weather.to_csv(folder / "input_data.csv")
    heads.rename("head").to_csv(folder / "heads_full.csv")
    heads.rename("head")[:150].to_csv(folder / "heads.csv")


@pytest.mark.parametrize("given", ["", "heads.csv", "heads_full.csv"])
def test_a_well_trains_on_heads_csv_alone_after_three_years_of_weather(given, tmp_path):
    write_well(tmp_path)
    record, cut = read_benchmark("well", tmp_path / given, inputs=["rr", "tg", "et"])
    assert record.values[1096] == 0 and record.values[cut - 1] == 149 and record.values[-1] == 199
    assert record.input_names == ("rr", "tg", "et") and not np.isnan(record.inputs).any()
    assert "first 1,096 rows" in record.summary()
    (tmp_path / "heads_full.csv").unlink()
    assert read_benchmark("well", tmp_path).train_rows is None


def test_the_silverbox_has_one_part_to_train_on_and_three_tests(tmp_path):
    rows = np.arange(131072)
    pd.DataFrame({"V1": -rows, "V2": rows, "": None}).to_csv(tmp_path / "SNLS80mV.csv", index=False)
    record, cut = read_benchmark("silverbox", tmp_path)
    ends = [(part.values[0, 0], part.values[-1, 0] + 1) for part in record.split()]
    assert ends == [(40650, 105712), (105712, 127400), (100, 40575), (100, 32100)]
    assert cut == 105712 - 40650 and (record.inputs == -record.values).all()


def test_enso_trains_on_1982_to_2011(tmp_path):
    months = pd.date_range("1979", "2014", freq="MS")
    xr.Dataset({"Nino34": ("time", months.year * 1.0)}, {"time": months}).to_netcdf(
        tmp_path / "a.nc"
    )
    record, cut = read_benchmark("enso", tmp_path / "a.nc")
    assert record.values[[0, cut - 1, cut], 0].tolist() == [1982, 2011, 2012]


@pytest.mark.parametrize(
    ("name", "file", "message"),
    [
        ("tanks", None, "data.path=dataBenchmark.csv"),
        ("tanks", "short.csv", "yEst"),
        ("silverbox", "short.csv", "has 3 rows"),
        ("enso", "short.csv", "dates"),
        ("well", "short.csv", "input_data.csv"),
        ("lake", "short.csv", "tanks"),
    ],
)
def test_the_wrong_file_is_named(name, file, message, tmp_path):
    (tmp_path / "short.csv").write_text("V1,V2\n0.3,0.2\n0.1,0.5\n0.7,0.4\n")
    with pytest.raises(hd.InputError, match=message):
        read_benchmark(name, file and tmp_path / file)
