"""Independent records in one source, and times that fit no step."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from hybrida import InputError
from hybrida.data import appending, read, write

nan = np.nan


def stored(record):
    return json.loads(json.dumps(record.layout()))


def trials(lengths=(30, 12, 21), decimals=3, step=None):
    rng, parts = np.random.default_rng(0), []
    for label, count in zip((1, 2, 10), lengths, strict=False):
        t = rng.uniform(0.002, 0.3, count).cumsum() if step is None else step * np.arange(count)
        columns = {"trial": label, "t": t.round(decimals), "x": rng.normal(size=count)}
        parts.append(pd.DataFrame(columns | {"u": rng.normal(size=count)}))
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize("step", [None, 0.1])
def test_rows_in_any_order_become_padded_episodes(read_text, step):
    frame = trials(step=step)
    text = frame.sample(frac=1, random_state=0).to_csv(index=False)
    record = read_text(text, episode="trial", inputs="u")
    assert record.episodes == ((1, slice(0, 30)), (2, slice(30, 42)), (10, slice(42, 63)))
    assert record.continuous == (step is None)
    assert_allclose(np.c_[record.model_times, record.values, record.inputs], frame[["t", "x", "u"]])
    batch = record.pad(record.values)
    assert batch.shape == (3, 30, 1) and np.isnan(batch[1, 12:]).all()
    assert_allclose(batch[1, :12, 0], frame.x[30:42])
    assert_array_equal(record.unpad(batch), record.values)
    assert_allclose(record.take_episodes([2, 0]).inputs[:, 0], [*frame.u[42:], *frame.u[:30]])
    assert [len(part.times) for part in record.split()] == [30, 12, 21]


def test_episodes_share_one_step_and_each_has_its_own_future():
    frame = pd.DataFrame({"run": [*"aaabbb"], "t": [0, 1, 3, 10.5, 11.5, 12.5], "x": 1.0})
    record = read(frame, episode="run")
    assert_array_equal(record.times, [0, 1, 2, 3, 10.5, 11.5, 12.5])
    assert_array_equal(record.future(2).times, [4, 5, 13.5, 14.5])
    assert record.future(2).episodes == (("a", slice(0, 2)), ("b", slice(2, 4)))
    assert_array_equal(read(frame.drop(columns="t"), episode="run").times, [0, 1, 2, 0, 1, 2])
    assert_array_equal(
        read(frame, episode="run", step=2, duplicates="mean").times, [0, 2, 4, 10.5, 12.5]
    )


@pytest.mark.parametrize("suffix", ["csv", "nc"])
def test_each_file_may_be_an_episode_with_a_file_of_inputs(tmp_path, suffix):
    frame = trials()
    for label, part in frame.groupby("trial"):
        for stem, column in (("seen", "x"), ("force", "u")):
            own, path = part.set_index("t")[[column]], tmp_path / f"{stem}_{label}.{suffix}"
            own.to_csv(path) if suffix == "csv" else own.to_xarray().to_netcdf(path)
    record = read(tmp_path / "seen_*", episode="file", inputs_path=tmp_path / "force_*")
    assert [label for label, _ in record.episodes] == ["seen_1", "seen_2", "seen_10"]
    assert_allclose(np.c_[record.times, record.values, record.inputs], frame[["t", "x", "u"]])
    again = read(tmp_path / "seen_*", like=stored(record), inputs_path=tmp_path / "force_*")
    assert again.digest() == record.digest()


@pytest.mark.parametrize("step", [None, 0.5])
def test_episodes_along_a_dimension_lose_their_padding(step):
    frame = trials(step=step)
    numbered = frame.assign(k=frame.groupby("trial").cumcount())
    dataset = numbered.set_index(["trial", "t" if step else "k"])[
        ["x", "u", *"t" * (not step)]
    ].to_xarray()
    record = read(dataset, episode="trial", inputs="u")
    assert record.digest() == read(frame, episode="trial", inputs="u").digest()


def test_episodes_of_a_field(sst):
    record = read(
        xr.concat([sst, sst[{"time": slice(4)}] + 1], "member", join="outer"), episode="member"
    )
    assert record.episodes == ((0, slice(0, 6)), (1, slice(6, 10))) and record.shape == (3, 4)
    assert_allclose(record.values[6:], read(sst).values[:4] + 1)


def test_episodes_may_share_one_series_of_inputs():
    frame = pd.DataFrame({"run": [*"aabbb"], "t": [1, 2, 5, 6, 7], "x": 1.0})
    record = read(
        frame, episode="run", inputs_path=pd.DataFrame({"t": range(9), "u": np.arange(9.0)})
    )
    assert_array_equal(record.inputs[:, 0], frame.t)
    assert_array_equal(record.future(1).inputs[:, 0], [3, 8])


def test_a_time_that_repeats_within_an_episode_is_named(read_text):
    text = "trial,t,x\n1,0,1\n1,0.5,2\n2,0,3\n2,0.5,4\n2,0.5,5\n"
    with pytest.raises(InputError, match=r"obs.csv: .*line 5 and line 6 .* t 0.5 of trial 2"):
        read_text(text, episode="trial")
    with pytest.raises(InputError, match=r"data.episode"):
        read_text(text)


def test_a_run_of_uneven_episodes_takes_one_regular_record():
    trained = read(trials(), episode="trial", inputs="u")
    single = trials([9], step=0.5).drop(columns="trial")
    record = read(single, like=stored(trained)).conform(stored(trained))
    assert record.continuous and record.episodes == ()
    gaps = trials().groupby("trial").t.diff()
    assert record.interval == trained.interval == pytest.approx(gaps.quantile(0.5, "lower"))
    assert_allclose(np.c_[record.model_times, record.inputs], single[["t", "u"]])


def test_dates_are_measured_as_the_training_file_s_were():
    def series(start, hours):
        return read(pd.Series(1.0, pd.Timestamp(start) + pd.to_timedelta(hours, "h"), name="x"))

    layout = stored(series("2020-03-01 06:00", [0, 7.1, 9.7, 31.3, 32]))
    record = series("2020-03-11", [0, 12, 24]).conform(layout)
    assert_allclose(record.model_times, [10, 10.5, 11])
    assert_allclose(record.future(1).model_times, [11.5])


def test_a_run_in_discrete_time_refuses_uneven_times_unless_they_fit_its_step(read_text):
    layout = stored(read_text("t,x\n0,1\n0.1,2\n0.2,3\n"))
    record = read_text("t,x\n0,1\n0.11,2\n0.457,3\n0.63,4\n")
    with pytest.raises(InputError, match=r"obs.csv: .* t 0.457 .*discrete time.*data.step='0.1'"):
        record.conform(layout)
    assert record.conform(layout, continuous=True).interval == 0.1
    fitting = read_text("t,x\n0,1\n0.7,2\n1.8,3\n", step="uneven").conform(layout)
    assert not fitting.continuous
    assert_array_equal(np.flatnonzero(~np.isnan(fitting.values)), [0, 7, 18])


def test_a_mistyped_time_is_questioned_among_uneven_ones_too():
    frame = trials([30]).drop(columns="trial")
    frame.loc[29, "t"] *= 1000
    with pytest.raises(InputError, match=r"row 29.*mistyped.*data.step=uneven"):
        read(frame)
    assert_array_equal(read(frame, step="uneven").times, frame.t)


@pytest.mark.parametrize("dated", [False, True])
def test_episodes_survive_being_written(tmp_path, dated):
    frame = trials().assign(trial=lambda f: f.trial.map({1: "a", 2: "bb", 10: "ccc"}))
    if dated:
        frame["t"] = pd.Timestamp("2020-01-01") + pd.to_timedelta((1e3 * frame.t).round(), "min")
    record = read(frame, episode="trial")
    write(record.to_dataset({"": record.values}), tmp_path / "whole.nc")
    with appending(tmp_path / "blocks.nc") as append:
        for block in (slice(0, 7), slice(7, 45), slice(45, None)):
            append(record.rows(block).to_dataset({"": record.values[block]}))
    for name in ("whole.nc", "blocks.nc"):
        assert read(tmp_path / name, episode="trial").digest() == record.digest()
    assert_allclose(record.label(record.values).loc["bb"], frame[30:42][["x", "u"]])


def test_a_hindcast_lies_on_start_and_lead(tmp_path, sst):
    record = read(sst.sortby("lat", ascending=False))
    mean = record.values[:, None] + np.arange(1, 4)[:, None]
    (tmp_path / ".a.nc.part").write_text("left by a run that was killed")
    with appending(tmp_path / "a.nc") as append:
        for block in (slice(0, 4), slice(4, 6)):
            append(record.to_hindcast({"": mean[block], "_std": 0 * mean[block]}, block))
    result = xr.load_dataset(tmp_path / "a.nc")
    assert result.sst_std.dims == ("start", "lead", "lat", "lon")
    assert_array_equal(result.start, sst.time)
    assert_array_equal(result.lat, [10, 0, -10])
    assert_allclose(result.sst.sel(lead=2).sortby("lat"), sst.sst + 2)
    assert_array_equal(
        result.valid_time.sel(lead=3), pd.date_range("2001-04", periods=6, freq="MS")
    )


def test_a_hindcast_of_episodes_never_reaches_into_the_next():
    frame = pd.DataFrame({"run": [*"aaabb"], "t": [0, 1, 2, 7, 8], "x": 1.0})
    result = read(frame, episode="run").to_hindcast({"": np.zeros((3, 2, 1))}, [1, 2, 3])
    assert_array_equal(result.valid_time, [[2, 3], [3, 4], [8, 9]])
    assert_array_equal(result.start_time, [1, 2, 7])
    assert_array_equal(result.run, [*"aab"])
