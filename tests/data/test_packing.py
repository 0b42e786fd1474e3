"""Every way in which CF stores a number, against netCDF4's own reading."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from hybrida.data import read, write
from hybrida.offline.packing import overwrite

nan = np.nan
CLASSIC = ["i1", "i2", "i4", "f4", "f8"]


def store(path, numbers, dtype, size=None, form="NETCDF4", **attrs):
    """Write `numbers` bit for bit, and leave the rest of `size` unwritten."""
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.createDimension("time", size or len(numbers))
        variable = file.createVariable("v", dtype, "time", fill_value=attrs.pop("_FillValue", None))
        variable.setncatts(attrs)
        variable.set_auto_maskandscale(False)
        variable[: len(numbers)] = np.array(numbers, dtype)
    return path


def reference(path):
    with netCDF4.Dataset(path) as file:
        return file["v"][:].astype(float).filled(nan)


@pytest.mark.parametrize(
    ("numbers", "dtype", "attrs", "expected"),
    [
        ([10, -56, -3], "i1", {"_Unsigned": "true", "valid_range": np.int8([0, -6])}, [10, 200]),
        ([1, 2, 900], "i2", {"add_offset": 273.0, "valid_range": np.int16([0, 100])}, [274, 275]),
        ([10, 20], "i2", {"scale_factor": 0.1}, [1, 2]),
        ([10, 20, 900], "i2", {"scale_factor": 0.1, "valid_max": 50.0}, [1, 2]),
    ],
)
def test_limits_and_fill_values_apply_to_the_stored_numbers(
    tmp_path, numbers, dtype, attrs, expected
):
    path = store(tmp_path / "a.nc", numbers, dtype, 3, **attrs)
    assert_allclose(read(path).values[:, 0], [*expected, nan])


def random_packing(rng):
    """Stored numbers, their type, the file's format, and attributes that netCDF4 honours."""
    dtype = np.dtype(rng.choice([*CLASSIC, "u1", "u2", "u4", "i8"]))
    attrs, meant = {}, dtype
    if dtype.kind == "i" and dtype.itemsize < 8 and rng.random() < 0.4:
        attrs["_Unsigned"], meant = "true", np.dtype(f"u{dtype.itemsize}")
    if dtype.kind == "f":
        numbers = rng.normal(0, 50, 12).astype(dtype)
    else:
        limits = np.iinfo(meant)
        numbers = rng.integers(max(limits.min, -(2**40)), min(limits.max, 2**40), 12).astype(meant)
    numbers = np.unique(numbers).view(dtype)  # in the order of what they mean
    real = np.float32 if dtype.itemsize < 4 or dtype == "f4" else np.float64
    real = rng.choice([real, np.float64])
    options = {
        "scale_factor": real(rng.choice([0.01, -0.25, 3, 1e-5])),
        "add_offset": real(rng.choice([273.15, -40, 0])),
        "_FillValue": numbers[3],
        "missing_value": numbers[4 : rng.integers(5, 7)],
    }
    ranges = [
        {"valid_range": numbers[[1, -2]]},
        {"valid_min": numbers[1], "valid_max": numbers[-2]},
    ]
    options |= ranges[rng.integers(2)]
    attrs |= {key: value for key, value in options.items() if rng.random() < 0.5}
    classic = dtype.str[1:] in CLASSIC and rng.random() < 0.5
    return rng.permutation(numbers), dtype, "NETCDF3_CLASSIC" if classic else "NETCDF4", attrs


@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 9))]
)
def test_any_packing_is_read_and_written_as_netcdf4_does(tmp_path, seed):
    rng = np.random.default_rng(seed)
    for _ in range(50):
        numbers, dtype, form, attrs = case = random_packing(rng)
        path = store(tmp_path / "a.nc", numbers, dtype, len(numbers) + 1, form, **attrs)
        expected = reference(path)
        close = {"atol": 3e-7 * np.nanmax(np.abs(expected)), "err_msg": str(case)}
        # Unpacked to float32 by xarray, the finest steps are lost before `read` sees them.
        fine = 0 < attrs.get("scale_factor", 1) < 1e-3
        for source in (xr.load_dataset(path, decode_cf=not fine), path):
            record = read(source, missing=[])
            assert_allclose(record.values[:, 0], expected, **close)
        write(record.to_dataset({"": record.values}), tmp_path / "b.nc")
        assert_array_equal(reference(tmp_path / "b.nc"), record.values[:, 0])
        # `hybrida update` puts values back in the file's own packing.
        seen, changed = ~np.isnan(expected), expected.copy()
        changed[seen] = expected[seen][::-1]
        with netCDF4.Dataset(path, "a") as file:
            overwrite(file["v"], (slice(None),), changed)
        assert_allclose(reference(path), changed, **close)
