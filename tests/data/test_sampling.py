"""CF's discrete sampling geometries: every layout of the same samples gives the same record."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from hybrida import InputError
from hybrida.data import read

nan = np.nan
ATTRS = {
    "time": {"standard_name": "time", "units": "days since 2000-01-01"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "alt": {"standard_name": "altitude", "units": "m", "positive": "up", "axis": "Z"},
    "temp": {"units": "K"},
}
# For each feature type, the columns that are fixed for a feature, and then those for a profile.
LEVELS = {
    "timeSeries": [["name", "lat", "lon"]],
    "trajectory": [["name"]],
    "profile": [["cast", "time", "lat", "lon"]],
    "timeSeriesProfile": [["name", "lat", "lon"], ["cast", "time"]],
    "trajectoryProfile": [["name"], ["cast", "time", "lat", "lon"]],
}


def samples(kind):
    """Two features at different times, of which one has more samples than the other."""
    frame = pd.DataFrame({"name": [*"aaabb"], "time": [0.0, 2, 4, 1, 3], "cast": range(5)})
    moves = frame.time * ("timeSeries" not in kind)
    frame = frame.assign(lat=50.0 + (frame.name == "b") + moves / 8, lon=4.0 - moves / 4)
    if "profile" in kind.lower():
        frame = frame.merge(pd.DataFrame({"alt": [10.0, 20, 40]}), how="cross").drop(index=[2, 11])
    return frame.assign(temp=280.0 + np.arange(len(frame))).reset_index(drop=True)


def encode(kind, layout):
    """The dataset of `samples(kind)`, as appendix H of the conventions lays it out."""
    frame, levels = samples(kind), LEVELS.get(kind, [])
    fixed = [name for level in levels for name in level]
    rest = [name for name in frame if name in ATTRS and name not in fixed]
    dims = [{"name": "feature", "cast": "profile"}[level[0]] for level in levels]
    if layout == "single":
        frame = frame[frame[levels[0][0]] == frame[levels[0][0]][0]]
    if layout in ("padded", "single"):
        keys, variables = [level[0] for level in levels], {}
        index = [pd.factorize(frame[keys[0]])[0]]
        index += [frame.groupby(keys[0])[key].rank("dense").astype(int) - 1 for key in keys[1:]]
        index += [frame.groupby(keys).cumcount()]
        for depth, names in enumerate([*levels, rest], 1):
            for name in names:
                array = np.full([i.max() + 1 for i in index[:depth]], "" if name == "name" else nan)
                array[tuple(index[:depth])] = frame[name]
                variables[name] = ([*dims, "obs"][:depth], array)
        dataset = xr.Dataset(variables).isel({dims[0]: 0} if layout == "single" else {})
    else:
        frame = frame.sort_values("time", kind="stable") if layout == "indexed" else frame
        dataset, inner, below = xr.Dataset({n: ("obs", frame[n]) for n in rest}), "obs", frame
        for dim, names in reversed([*zip(dims, levels, strict=True)]):
            owner, below = pd.factorize(below[names[0]])[0], below.drop_duplicates(names[0])
            dataset = dataset.assign({name: (dim, below[name].tolist()) for name in names})
            if inner == "obs" and (layout == "contiguous" or len(levels) == 2):
                dataset["row_size"] = (dim, np.bincount(owner), {"sample_dimension": inner})
            else:
                dataset["owner"] = (inner, owner, {"instance_dimension": dim})
            inner = dim
    role = "timeseries_id" if "timeSeries" in kind else "trajectory_id"
    attrs = ATTRS | {"name": {"cf_role": role}, "cast": {"cf_role": "profile_id"}}
    for name in attrs.keys() & dataset.variables.keys():
        dataset[name].attrs = attrs[name]
    coordinates = [name for name in attrs if name in dataset and name != "temp"]
    return dataset.set_coords(coordinates).assign_attrs(featureType=kind), frame


def observed(record):
    """Each observation with its day and position, in the order of the values."""
    rows, columns = np.nonzero(~np.isnan(record.values))
    at = record.positions[rows, columns] if record.moving else record.positions[columns]
    days = (record.times[rows] - np.datetime64("2000-01-01")) / np.timedelta64(1, "D")
    frame = pd.DataFrame(at, columns=record.position_names).rename(columns={"z": "alt"})
    return frame.assign(time=days, temp=record.values[rows, columns], column=columns).sort_values(
        "temp"
    )


CASES = [(kind, layout) for kind in LEVELS for layout in ("contiguous", "indexed", "padded")]


@pytest.mark.parametrize(("kind", "layout"), [*CASES, ("point", "contiguous")])
def test_each_sample_keeps_its_time_its_place_and_its_feature(tmp_path, kind, layout):
    dataset, frame = encode(kind, layout)
    dataset.to_netcdf(tmp_path / "a.nc")
    record = read(tmp_path / "a.nc")
    assert (record.names, record.units, len(record.times)) == (("temp",), ("K",), 5)
    found, frame = observed(record), frame.sort_values("temp")
    columns = [name for name in ATTRS if name in frame]
    assert_array_equal(found[columns], frame[columns])
    if "name" in dataset:  # no column mixes two features, and a station's level has one column
        assert frame.groupby(found.column.to_numpy()).name.nunique().max() == 1
        assert record.shape == (6 if "alt" in frame else 2,)


@pytest.mark.parametrize("kind", LEVELS)
def test_a_single_feature_needs_no_dimension(kind):
    dataset, frame = encode(kind, "single")
    record = read(dataset)
    assert_array_equal(np.sort(record.values[~np.isnan(record.values)]), frame.temp)
    assert len(record.times) == 1 + np.ptp(frame.time) / 2


def test_two_stations_in_a_ragged_array_are_two_series_with_gaps():
    dataset = xr.Dataset(
        {
            "row_size": ("station", [2, 2], {"sample_dimension": "obs"}),
            "time": ("obs", [0.0, 2, 1, 3], ATTRS["time"]),
            "flow": ("obs", [1.0, 2, 30, 40]),
        }
    )
    assert_array_equal(read(dataset).values, [[1, nan], [nan, 30], [2, nan], [nan, 40]])
    with pytest.raises(InputError, match="'row_size' does not fit"):
        read(dataset.isel(obs=slice(3)))


@pytest.mark.parametrize("layout", ["contiguous", "indexed", "padded"])
def test_features_may_be_episodes(layout):
    record = read(encode("timeSeries", layout)[0], episode="name")
    assert record.episodes == (("a", slice(0, 3)), ("b", slice(3, 5)))
    assert_array_equal(record.values, 280.0 + np.arange(5)[:, None])


@pytest.mark.parametrize("layout", ["contiguous", "indexed", "padded"])
def test_files_of_samples_join_along_time(layout):
    first = encode("timeSeries", layout)[0]
    second = first.assign_coords(time=first.time.copy(data=first.time + 5))
    assert_array_equal(read([second, first]).values, np.tile(read(first).values, (2, 1)))


def test_samples_keep_their_grid_mapping():
    dataset = encode("timeSeries", "contiguous")[0].assign(crs=((), 0, {"epsg_code": "4326"}))
    dataset.temp.attrs = {"grid_mapping": "crs"}
    record = read(dataset)
    result = record.to_dataset({"": record.values})
    assert result[result.temp.grid_mapping].epsg_code == "4326"


def test_stations_that_share_their_times_and_levels():
    temp = np.arange(12.0).reshape(3, 2, 2)
    coords = {
        "time": ("time", [0, 1, 2], ATTRS["time"]),
        "alt": ("alt", [10.0, 20], ATTRS["alt"]),
        "name": ("station", ["a", "b"], {"cf_role": "timeseries_id"}),
        "lat": ("station", [50.0, 51], ATTRS["lat"]),
        "lon": ("station", [4.0, 5], ATTRS["lon"]),
    }
    dataset = xr.Dataset({"temp": (("time", "alt", "station"), temp)}, coords)
    found = observed(read(dataset.assign_attrs(featureType="timeSeriesProfile")))
    assert_array_equal(
        found[["time", "alt", "lat"]][:4], [[0, z, y] for z in (10, 20) for y in (50, 51)]
    )


def test_a_grid_compressed_by_gathering_is_that_grid(sst):
    flat = sst.sst.values.reshape(6, -1)
    sea = np.flatnonzero(~np.isnan(flat[0]))
    gathered = sst.assign(sst=(("time", "sea"), flat[:, sea], sst.sst.attrs))
    gathered["sea"] = ("sea", sea, {"compress": "lat lon"})
    assert read(gathered).digest() == read(sst).digest()
