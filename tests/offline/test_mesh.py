"""Finding a model's grid in its file, and interpolating on it."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

from hybrida.core.errors import InputError
from hybrida.offline.members import Member, values_of
from hybrida.offline.model_state import ModelState
from hybrida.offline.packing import overwrite


@pytest.fixture
def field(tmp_path):
    def read(dataset):
        dataset.to_netcdf(tmp_path / "member.nc")
        state = ModelState(Member(tmp_path / "member.nc"), None, None, None)
        assert state.names == ["v"]
        return state.fields(["v"])[0]

    return read


def regular(lat, lon):
    return xr.Dataset(
        {"v": (("lat", "lon"), np.ones((len(lat), len(lon))))}, {"lat": lat, "lon": lon}
    )


@pytest.mark.parametrize("lon", [[170.0, 180, -170, -160], [200.0, 190, 180, 170]])
def test_a_region_across_the_date_line_is_bilinear_inside_and_empty_outside(field, lon):
    mesh = field(regular([10.0, 0, -10], lon)).mesh
    lat, lon = np.array([[3.0, 184], [-10, -160], [10, 170], [0, 0], [0, 169], [11, 180]]).T
    cells, weights = mesh.around(lat, lon)
    found = (((mesh.lat + 20) * (mesh.lon % 360))[cells] * weights).sum(-1)
    np.testing.assert_allclose(found, [23 * 184, 10 * 200, 30 * 170, 0, 0, 0])


@pytest.mark.parametrize("lon", [np.arange(5.0, 360, 10), np.arange(0.0, 361, 10)])
def test_a_global_grid_has_no_seam_and_covers_the_poles(field, lon):
    mesh, at = field(regular(np.arange(-85.0, 90, 10), lon)).mesh, np.arange(-360.0, 361)
    cells, weights = mesh.around(np.linspace(-90, 90, len(at)), at)
    found = (np.cos(np.radians(mesh.lon))[cells] * weights).sum(-1)
    np.testing.assert_allclose(found, np.cos(np.radians(at)), atol=0.004)


def test_true_coordinates_beat_nominal_ones_and_may_have_a_time(field):
    lat, lon = np.mgrid[50:53, 0:40:10].astype(float)
    dims, north, east = ("t", "y", "x"), {"units": "degrees_north"}, {"units": "degree_E"}
    variables = {"v": (dims, lat[None]), "XLAT": (dims, lat[None], north)}
    variables |= {"XLONG": (dims, lon[None], east)}
    nominal = {"y": ("y", np.arange(3.0), north), "x": ("x", np.arange(4.0), east)}
    mesh = field(xr.Dataset(variables, nominal)).mesh
    assert mesh.names == ("XLAT", "XLONG")
    weights = mesh.around(np.array([50.5, 40]), np.array([15.0, 15]))[1]  # amid long cells
    np.testing.assert_allclose(weights.sum(-1), [1, 0])
    with pytest.raises(InputError, match="could each place 'v'"):
        field(xr.Dataset(variables | {"XLAT_U": variables["XLAT"]}))


def test_unsigned_bytes_keep_their_fill_value_for_what_is_missing(tmp_path):
    with netCDF4.Dataset(tmp_path / "bytes.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("x", 4)
        variable = file.createVariable("v", "i1", "x", fill_value=-1)
        variable[:] = np.array([10, 20, 30, -1], "i1")
        variable.setncatts({"_Unsigned": "true", "scale_factor": 0.5})
        assert overwrite(variable, (slice(None),), np.array([100.2, 900, np.nan, np.nan])) == 1
        np.testing.assert_array_equal(values_of(variable), [100, 127, 15, np.nan])
