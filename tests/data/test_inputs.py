"""Inputs, from the observations' own file or from a second one, land on the right rows."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from hybrida import InputError
from hybrida.data import Record, read

nan = np.nan
DAYS = pd.date_range("2020-01-01", periods=60, name="date")
RAIN = pd.DataFrame({"rain": np.arange(60.0), "heat": np.arange(60.0) ** 2}, DAYS)
HEADS = pd.DataFrame({"head": np.sqrt(np.arange(60.0))}, DAYS)
WELLS = Path(__file__).parents[3] / "shared" / "data" / "wells"


def stored(record):
    return json.loads(json.dumps(record.layout()))


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Read observations and inputs from heads.csv and rain.csv."""
    monkeypatch.chdir(tmp_path)

    def run(heads, rain=None, **options):
        heads.to_csv("heads.csv")
        if rain is not None:
            rain.to_csv("rain.csv")
        return read("heads.csv", inputs_path=None if rain is None else "rain.csv", **options)

    return run


def test_inputs_in_the_same_file_are_not_estimated(files):
    record = files(RAIN.join(HEADS).assign(head_std=0.1), inputs=["Heat", "rain"])
    assert (record.names, record.input_names) == (("head",), ("heat", "rain"))
    assert_allclose(record.inputs, RAIN[["heat", "rain"]])
    assert_allclose(record.errors, 0.1)
    assert_allclose(record.rows(slice(3, 9, 2)).inputs[:, 1], [3, 5, 7])
    assert_allclose(record.rows(slice(10)).future(2).inputs[:, 1], [10, 11])
    assert not record.notes and not record.continuous


@pytest.mark.parametrize("kind", [str, pd.DataFrame, xr.Dataset, Record])
def test_finer_inputs_set_the_rows_start_earlier_and_end_later(tmp_path, kind):
    RAIN.rename_axis("time").to_csv(path := tmp_path / "rain.csv")
    given = {str: path, pd.DataFrame: RAIN, xr.Dataset: RAIN.to_xarray(), Record: read(RAIN)}[kind]
    record = read(HEADS[10:40:7], inputs_path=given)
    assert_array_equal(record.times, DAYS[:39])
    assert_allclose(record.values[:, 0], HEADS[10:40:7].reindex(DAYS[:39])["head"])
    assert_allclose(record.inputs, RAIN[:39])
    assert_allclose(record.future(21).inputs, RAIN[39:])
    assert_array_equal(record.future(21).times, DAYS[39:])
    assert record.layout()["step"] == 86400


def test_some_inputs_may_lie_in_each_file(files):
    record = files(HEADS.assign(pump=-RAIN.rain)[5:20], RAIN, inputs=["rain", "pump"])
    assert (record.names, record.input_names) == (("head",), ("rain", "pump"))
    assert_allclose(record.inputs, np.arange(5, 20)[:, None] * [1, -1])


def test_coarser_inputs_are_held():
    months = pd.DataFrame(
        {"pump": [1.0, 2, 3]}, pd.to_datetime(["2020-01-15", "2020-02-15", "2020-03-15"])
    )
    record = read(HEADS, inputs_path=months)
    assert_array_equal(record.inputs[:, 0], DAYS.month)
    assert_array_equal(record.future(14).inputs[:, 0], [3] * 14)


def test_a_given_step_averages_finer_inputs():
    record = read(HEADS[7:29:7], inputs_path=RAIN, inputs="rain", step="7d")
    assert_array_equal(record.times, DAYS[:29:7])
    assert_allclose(record.inputs[:, 0], [3, 10, 17, 24, 31])


def test_a_reading_with_a_time_of_day_goes_to_the_nearest_row():
    dips = HEADS.iloc[[3, 11, 30, 41]]
    dips = dips.set_axis(dips.index + pd.to_timedelta([9, 7.3, 10.1, 8], "h"))
    exact = read(dips, inputs_path=RAIN, step="uneven")
    assert_array_equal(exact.times, DAYS[:42].union(dips.index))
    record = read(dips, inputs_path=RAIN)
    assert_array_equal(np.flatnonzero(~np.isnan(record.values)), [3, 11, 30, 41])
    assert "moved observations" in record.summary()


@pytest.mark.parametrize("seen", ["fine", "coarse", "uneven"])
@pytest.mark.parametrize("driven", ["fine", "coarse", "uneven"])
def test_on_any_two_time_axes_a_row_has_the_latest_input(seen, driven):
    rng = np.random.default_rng(0)

    def times(kind, start, stop):
        step = {"fine": 1.0, "coarse": 4.0}.get(kind)
        return np.arange(start, stop, step) if step else np.sort(rng.uniform(start, stop, 40))

    t, u = times(seen, 20, 50), times(driven, 0, 100)
    record = read({"t": t, "x": t}, inputs_path={"t": u, "u": u})
    observed = ~np.isnan(record.values[:, 0])
    assert_allclose(record.times[observed], t)
    assert_allclose(record.values[observed, 0], t)
    for part in (record, record.future(3)):
        assert_allclose(part.inputs[:, 0], u[np.searchsorted(u, part.times, "right") - 1])


def test_uneven_inputs_and_observations_keep_all_their_times():
    seen = pd.DataFrame({"t": [0.3, 1.17, 2.9, 3.01], "x": [1.0, 2, 3, 4]})
    valve = pd.DataFrame({"t": [0, 0.71, 2.9, 4.13, 7.7], "u": [5.0, 6, 7, 8, 9]})
    record = read(seen, inputs_path=valve)
    assert_array_equal(record.model_times, [0, 0.3, 0.71, 1.17, 2.9, 3.01])
    assert_array_equal(record.inputs[:, 0], [5, 5, 6, 6, 7, 7])
    assert_array_equal(record.values[:, 0], [nan, 1, nan, 2, 3, 4])
    assert_array_equal(record.future(2).model_times, [4.13, 7.7])
    assert_array_equal(record.future(2).inputs[:, 0], [8, 9])


def test_short_gaps_are_filled_with_a_note_and_long_ones_refused(files):
    rain = RAIN.drop(DAYS[20:22])
    rain.loc[DAYS[[0, 30]], "rain"] = nan
    record = files(HEADS, rain, inputs="rain")
    assert_allclose(record.inputs[:, 0], [1, *range(1, 60)])
    assert "filled 4 missing values of the input 'rain'" in record.summary()
    rain.loc[DAYS[30:45], "rain"] = nan
    with pytest.raises(
        InputError, match=r"rain.csv: .*'rain' is missing from date 2020-01-31 to 2020-02-14"
    ):
        files(HEADS, rain)
    assert_allclose(files(HEADS, rain, max_input_gap=15).inputs[1:, 0], range(1, 60))
    # Before the observations it only shortens the spin-up, and after them only the forecast.
    assert_array_equal(files(HEADS[50:], rain).times, DAYS[45:])
    with pytest.raises(InputError, match="'rain' ends at 2020-01-30"):
        files(HEADS[:25], rain).future(6)


def test_a_gap_in_a_direction_is_filled_the_short_way_round():
    frame = pd.DataFrame({"v": 1.0, "wind": [340, 350, nan, 30, 40]})
    assert_allclose(read(frame, inputs="wind", angles="wind").inputs[2], 10)


def test_one_file_may_hold_the_inputs_of_a_forecast(files):
    record = files(RAIN.join(HEADS[:50]), inputs=["rain", "heat"])
    assert len(record.times) == 60
    assert_allclose(record.until_last_observation().future(10).inputs, RAIN[50:])


BAD = {
    "rain.csv: The input 'rain' ends at 2020-02-29, .* date 2020-03-01.* up to 10": lambda files: (
        files(HEADS[:50], RAIN).future(11)
    ),
    "heads.csv: The input 'rain' ends at 2020-02-29": lambda files: files(
        RAIN.join(HEADS), inputs="rain"
    ).future(1),
    "rain.csv: The input 'rain' ends at 2020-01-30, .* date 2020-01-31": lambda files: files(
        HEADS, RAIN[:30]
    ),
    "rain.csv: The input 'rain' starts at 2020-01-31, .* date 2020-01-01": lambda files: files(
        HEADS, RAIN[30:]
    ),
    "rain.csv and heads.csv: There is no input 'snow', only date, rain": lambda files: files(
        HEADS, RAIN, inputs="snow"
    ),
    "heads.csv: There is no input 'rain'": lambda files: files(
        HEADS, like=stored(files(HEADS, RAIN))
    ),
    "heads.csv: The run is driven by 'rain'": lambda files: files(HEADS).conform(
        stored(files(HEADS, RAIN))
    ),
    "rain.csv: 'head' is an input, but is also to be estimated from heads.csv": lambda files: files(
        HEADS, RAIN.join(HEADS)
    ),
    "heads.csv: 'rain' is an input, but is also": lambda files: files(
        RAIN.join(HEADS), inputs="rain", variables=["head", "rain"]
    ),
    "heads.csv: 'head' is an input, but is also": lambda files: files(
        HEADS, RAIN, inputs=["rain", "head"]
    ),
    "rain.csv: The inputs have numbers for times, but heads.csv has dates": lambda files: files(
        HEADS, RAIN.set_axis(range(60)).rename_axis("t")
    ),
    "rain.csv: Duplicate times: line 3 and line 4 .* date 2020-01-02": lambda files: files(
        HEADS, RAIN.iloc[[0, 1, 1, 2]]
    ),
    "rain.csv: 'rain' is 51 at date 2020-02-21, outside": lambda files: files(
        HEADS, RAIN, bounds={"rain": [0, 50]}
    ),
    "none.csv: There is no such file .* data.inputs_path": lambda files: read(
        HEADS, inputs_path="none.csv"
    ),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_inputs_are_named(files, message):
    with pytest.raises(InputError, match=message):
        BAD[message](files)


def test_a_run_finds_its_inputs_in_either_file_and_in_any_order(files):
    layout = stored(files(HEADS, RAIN))
    other = RAIN[["heat", "rain"]].assign(extra=1.0)[20:]
    for record in (files(HEADS[20:], other, like=layout), files(other.join(HEADS), like=layout)):
        record = record.conform(layout)
        assert (record.names, record.input_names) == (("head",), ("rain", "heat"))
        assert_allclose(record.inputs, RAIN[20:])
        assert_allclose(record.model_times, range(20, 60))
    weekly = files(RAIN.join(HEADS)[::7], like=layout).conform(layout)
    assert_allclose(weekly.inputs[:, 0], np.arange(57) // 7 * 7)


def test_the_digest_follows_the_inputs():
    assert len({read(HEADS, inputs_path=u).digest() for u in (None, RAIN, RAIN, 2 * RAIN)}) == 3


def test_a_field_may_be_driven_by_a_series_or_by_a_field(sst):
    record = read(sst.assign(co2=("time", np.arange(6.0))), inputs="co2")
    assert (record.names, record.input_names, record.shape) == (("sst",), ("co2",), (3, 4))
    record = read(sst.assign(wind=2 * sst.sst), inputs="wind")
    assert_allclose(record.inputs, 2 * np.nan_to_num(record.values))


def test_inputs_of_long_tables():
    wide = RAIN.join(HEADS)[:9]
    long = wide.melt(ignore_index=False).reset_index()
    assert (
        read(long, inputs=["rain", "heat"]).digest() == read(wide, inputs=["rain", "heat"]).digest()
    )
    stations = pd.concat([wide.assign(station="a"), wide.assign(station="b", heat=1.0)])
    record = read(stations, inputs=["rain", "heat"])
    assert record.input_names == ("rain", "heat a", "heat b")


def test_simulated_inputs():
    record = Record.from_array(np.zeros((3, 1)), ["x"], 0.1, inputs=np.arange(5.0)[:, None])
    assert_array_equal(record.inputs[:, 0], [0, 1, 2])
    assert_array_equal(record.future(2).inputs[:, 0], [3, 4])


@pytest.mark.skipif(not WELLS.exists(), reason="the wells' files are not here")
@pytest.mark.parametrize("well", ["Netherlands", "Sweden_2"])
def test_the_wells_read_from_their_own_two_files(well):
    paths = [WELLS / well / name for name in ("heads.csv", "input_data.csv")]
    heads, weather = (pd.read_csv(path, index_col=0, parse_dates=True) for path in paths)
    record = read(paths[0], inputs_path=paths[1])
    assert_allclose(record.inputs, weather.dropna()[: heads.index[-1]])
    pd.testing.assert_frame_equal(
        pd.DataFrame(record.values, record.times, ["head"]).dropna(),
        heads,
        check_names=False,
        check_index_type=False,
        check_freq=False,
    )
    assert_allclose(record.future(1000).inputs, weather[heads.index[-1] :][1:1001])
