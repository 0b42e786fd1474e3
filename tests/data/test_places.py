"""Long tables: stations, tracks and errors."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from hybrida import InputError
from hybrida.data import Record, cell_indices, read

nan = np.nan
STATIONS = """time,station,lat,lon,sst,error
2001-01-01,007,5,-170,20,0.5
2001-01-01,002,-10,167.5,21,0.25
2001-03-01,007,5,-170,22,1
2001-02-01,002,-10,167.5,23,2
"""


def test_long_equals_wide(read_text):
    wide = read_text("t,a,a_std,b,b_std\n0,1,0.1,2,0.2\n1,,,4,0.4\n")
    long = "t,site,value,error\n1,b,4,0.4\n0,b,2,0.2\n0,a,1,0.1\n"
    assert wide.names == ("a", "b")
    assert_array_equal(wide.errors, [[0.1, 0.2], [nan, 0.4]])
    assert read_text(long).digest() == wide.digest()
    assert_array_equal(read_text(long, variables=["b", "a"]).values, wide.values[:, ::-1])
    assert_array_equal(read_text(long, variables="b").values, [[2], [4]])


def test_beside_a_value_column_the_place_may_have_any_name(read_text):
    record = read_text("t,cell,value\n0,10,1\n0,9,2\n1,10,3\n1,9,4\n")
    assert record.names == ("9", "10")
    assert_array_equal(record.values, [[2, 1], [4, 3]])


def test_columns_of_any_name_can_be_given_their_roles(read_text):
    text = "n,gauge,q,dq\n0,1,5,1\n0,2,6,2\n1,1,7,3\n"
    record = read_text(text, time="n", place="gauge", value="q", error="dq")
    assert record.labels == ("q 1", "q 2")
    assert_array_equal(record.values, [[5, 6], [7, nan]])
    assert_array_equal(record.errors, [[1, 2], [3, nan]])


def test_a_column_may_name_the_variable(read_text):
    record = read_text("t,site,variable,value\n0,a,u,1\n0,a,v,2\n0,b,u,3\n1,b,v,4\n")
    assert record.labels == ("u a", "u b", "v a", "v b")
    assert_array_equal(record.values, [[1, 3, 2, nan], [nan, nan, nan, 4]])


def test_stations_lie_between_cells(read_text, sst):
    layout = read(sst).layout()
    record = read_text(STATIONS).conform(layout, keep_places=True)
    assert record.labels == ("sst 002", "sst 007")
    assert record.scattered
    assert_array_equal(record.values, [[21, 20], [23, nan], [nan, 22]])
    assert_array_equal(record.errors, [[0.25, 0.5], [2, nan], [nan, 1]])
    assert_allclose(cell_indices(record, layout), [[0, 0.5], [1.5, 2]])
    with pytest.raises(InputError, match="sst 007 lies at lon=20, outside"):
        cell_indices(read_text(STATIONS.replace("-170", "20")), layout)


def test_tracks_move(read_text, sst):
    record = read_text(STATIONS.replace("007,5,-170,22", "007,10,205,22"))
    assert_array_equal(record.positions[:, 1], [[5, -170], [nan, nan], [10, 205]])
    assert_allclose(cell_indices(record, read(sst).layout())[:, 1], [[1.5, 2], [0, 0], [2, 3]])
    assert (
        read(record.to_dataset({"": record.values, "_std": record.errors})).digest()
        == record.digest()
    )


def test_nameless_observations_anywhere(read_text):
    record = read_text("t,x,value\n0,3.5,1\n0,0.25,2\n1,3.75,3\n")
    assert_array_equal(record.values, [[2, 1], [3, nan]])
    ring = Record.from_array(np.zeros((2, 4))).layout()
    indices = cell_indices(record.conform(ring, keep_places=True), ring, periodic=True)
    assert_allclose(indices[..., 0], [[0.25, 3.5], [3.75, 0]])


def test_longitude_wraps_on_a_whole_circle(read_text):
    globe = xr.DataArray(np.zeros((2, 4)), {"time": [0, 1], "lon": [-180, -90, 0, 90]})
    record = read_text("t,site,lon,v\n0,a,-45,1\n0,b,135,2\n")
    assert_allclose(cell_indices(record, read(globe).layout()), [[3.5], [1.5]])


def test_a_grid_written_as_a_long_table_is_that_grid(sst):
    record = read(sst.to_dataframe().dropna().reset_index().sample(frac=1, random_state=0))
    assert record.shape == (3, 4)
    assert_array_equal(record.values, read(sst).values)
    assert_array_equal(record.positions, read(sst).positions)


def test_x_y_z_of_a_wide_table_are_variables(read_text):
    assert read_text("t,x,y,z\n0,1,2,3\n1,4,5,6\n").names == ("x", "y", "z")


def test_a_depth_is_a_place_in_a_profile_and_a_variable_at_a_gauge(read_text):
    profile = read_text("t,site,depth,u\n0,a,0,1\n0,a,10,2\n1,a,0,3\n1,b,10,4\n")
    assert profile.labels == ("u a 0", "u a 10", "u b 10")
    assert_array_equal(profile.positions, [[0], [10], [10]])
    gauges = read_text("t,site,depth,u\n0,a,1,1\n0,b,2,2\n1,a,2,3\n1,b,1,4\n")
    assert gauges.names == ("depth", "u")


def test_a_station_that_sent_nothing_is_a_gap(read_text):
    layout = read_text(STATIONS).layout()
    lines = [line for line in STATIONS.splitlines() if ",002," not in line]
    record = read_text("\n".join(lines)).conform(layout)
    assert_array_equal(record.values, [[nan, 20], [nan, nan], [nan, 22]])


def test_stations_in_netcdf_are_matched_by_where_they_are():
    where = {"lat": ("station", [1.0, 2.0]), "lon": ("station", [30.0, 10.0])}
    dataset = xr.Dataset({"v": (("station", "time"), [[1.0, 2], [3, 4]]), **where})
    record = read(dataset.isel(station=[1, 0])).conform(read(dataset).layout())
    assert_array_equal(record.values, [[1, 3], [2, 4]])
    assert_array_equal(record.positions, [[1, 30], [2, 10]])


def test_a_list_of_points_in_netcdf_is_a_long_table(read_text, tmp_path):
    table = read_text(STATIONS)
    frame = pd.read_csv(tmp_path / "obs.csv", parse_dates=["time"], dtype={"station": str})
    assert read(frame.rename_axis("obs").to_xarray()).digest() == table.digest()


def test_the_mean_of_repeats_has_a_smaller_error(read_text):
    record = read_text("t,v,v_err\n0,1,3\n0,2,4\n1,5,1\n", duplicates="mean")
    assert_allclose(record.values[:, 0], [1.5, 5])
    assert_allclose(record.errors[:, 0], [2.5, 1])


def test_errors_must_be_positive(read_text):
    text = "t,v,v_std\n0,1,1\n1,2,0\n"
    with pytest.raises(InputError, match=r"'v' at line 3 is 0.*data.error=false"):
        read_text(text)
    record = read_text(text, error=False)
    assert (record.names, record.errors) == (("v",), None)
