"""NetCDF, Zarr and arrays."""

import netCDF4
import numpy as np
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from hybrida import InputError
from hybrida.data import read

nan = np.nan


def western(dataset):
    return dataset.assign_coords(lon=(dataset.lon + 180) % 360 - 180).sortby("lon")


ARRANGEMENTS = {
    "as is": lambda d: d,
    "north first": lambda d: d.sortby("lat", ascending=False),
    "western longitudes": western,
    "time last": lambda d: d.transpose("lon", "lat", "time"),
    "backwards": lambda d: d.isel(time=slice(None, None, -1)).sortby("time", ascending=False),
    "other names": lambda d: d.rename(time="valid_time", lat="Latitude", lon="XLON"),
    "one depth": lambda d: d.expand_dims(depth=[0.5], axis=1),
}


@pytest.mark.parametrize("arrangement", ARRANGEMENTS)
def test_arrangement_changes_neither_the_values_nor_the_way_back(tmp_path, sst, arrangement):
    source = ARRANGEMENTS[arrangement](sst)
    source.to_netcdf(tmp_path / "a.nc")
    record = read(tmp_path / "a.nc")
    assert (record.shape, record.units, record.position_names) == (
        (3, 4),
        ("degC",),
        ("lat", "lon"),
    )
    assert_array_equal(record.values, sst.sst.values.reshape(6, 12))
    assert_array_equal(record.positions[3], [-10, 205])
    record = record.conform(read(sst).layout())
    result = record.to_dataset({"": record.values})
    xr.testing.assert_identical(result, source.sortby(record.time_axis.name))


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_packed_integers(tmp_path, sst, form):
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 20.0, "_FillValue": -32768}
    sst.sst.attrs["valid_range"] = np.array([-3000, 3000], np.int16)
    sst.sst[0, 0, 0] = 60
    sst.to_netcdf(tmp_path / "a.nc", format=form, encoding={"sst": packing})
    expected = sst.sst.where(sst.sst < 50).values.reshape(6, 12)
    assert_allclose(read(tmp_path / "a.nc").values, expected)
    assert_allclose(read(xr.load_dataset(tmp_path / "a.nc")).values, expected)


def test_unwritten_values_and_dimensions_without_coordinates(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 2), file.createDimension("x", 2)
        file.createVariable("u", "f4", ("time", "x"))[0] = [1, 2]
    record = read(tmp_path / "a.nc")
    assert_array_equal(record.values, [[1, 2], [nan, nan]])
    assert (record.shape, record.positions) == ((2,), None)


def test_an_undeclared_fill_value_is_questioned(sst):
    filled = sst.fillna(-999.9).astype(np.float32)
    with pytest.raises(InputError, match=r"-999.9 at time\[0\].*data.missing=\[-999.9\]"):
        read(filled)
    assert np.isnan(read(filled, missing=-999.9).values).sum() == 6
    assert filled.sst.notnull().all()


def test_several_variables_with_errors_bounds_and_flags(sst):
    dataset = sst.assign(
        salt=(sst.sst + 15).assign_attrs(units="psu", ancillary_variables="spread flag").T,
        spread=("lat", [0.1, 0.2, 0.3], {"standard_name": "salinity standard_error"}),
        sst_error=xr.full_like(sst.sst, 0.5),
        flag=xr.zeros_like(sst.sst),
        time_bnds=(("time", "nv"), np.zeros((6, 2))),
    )
    record = read(dataset)
    assert (record.names, record.units) == (("sst", "salt"), ("degC", "psu"))
    assert_array_equal(record.variable_index, [0] * 12 + [1] * 12)
    assert_allclose(record.values[:, 12:], record.values[:, :12] + 15)
    assert_array_equal(record.errors[0, [0, 1, 12]], [0.5, nan, 0.1])


def test_variables_on_different_grids_need_a_choice(sst):
    dataset = sst.assign(index=sst.sst.mean(["lat", "lon"]))
    with pytest.raises(InputError, match=r"index\(time\).*data.variables=\[sst\]"):
        read(dataset)
    assert read(dataset, variables="INDEX").shape == ()
    assert read(dataset, like=read(sst).layout()).names == ("sst",)  # a run has made the choice


def test_an_unmarked_time_must_be_named():
    array = xr.DataArray([[1.0, 2, 3], [4, 5, 6]], dims=("a", "b"))
    with pytest.raises(InputError, match=r"data\.time"):
        read(array)
    assert_array_equal(read(array, time="b").values, array.T)


def test_months_since_stay_numbers(sst):
    dataset = sst.assign_coords(
        time=("time", np.arange(6) + 0.5, {"units": "months since 1960-01-01"})
    )
    record = read(dataset)
    xr.testing.assert_identical(record.to_dataset({"": record.values}), dataset)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_cut_file_is_refused(tmp_path, form):
    path = tmp_path / "a.nc"
    xr.Dataset({"u": ("time", np.ones(5000))}).to_netcdf(path, format=form)
    path.write_bytes(path.read_bytes()[:30000])
    with pytest.raises(InputError, match=r"a\.nc: (The file is shorter|Cannot read)"):
        read(path)


@pytest.mark.parametrize("version", [2, 3])
def test_zarr(tmp_path, sst, version):
    pytest.importorskip("zarr")
    sst.to_zarr(tmp_path / "a.zarr", zarr_format=version, consolidated=False)
    assert read(tmp_path / "a.zarr").digest() == read(sst).digest()


def test_arrays(tmp_path):
    values = np.arange(24.0).reshape(2, 3, 4)
    np.save(tmp_path / "a.npy", values)
    for source in (tmp_path / "a.npy", values.tolist(), torch.tensor(values, requires_grad=True)):
        record = read(source)
        assert (record.names, record.shape) == (("state",), (3, 4))
        assert_array_equal(record.label(record.values), values)
    assert read(values[:, 0, :2], names=["a", "b"]).names == ("a", "b")
    assert_array_equal(read(np.ma.masked_equal([1, 2], 2)).values, [[1], [nan]])
    np.save(tmp_path / "a.npy", np.array([{}]), allow_pickle=True)
    for source in (tmp_path / "a.npy", np.ones(3) * 1j, None, []):
        with pytest.raises(InputError, match="numbers"):
            read(source)
