"""What the CF conventions, and common habits, say of a dataset's variables."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hybrida.core.errors import InputError
from hybrida.data.names import AXES, COUNTERS, TIMES, meaning, role_of, select, some
from hybrida.data.options import ReadOptions, listed

_KEPT = ("units", "long_name", "standard_name", "axis", "positive", "calendar")
_UNWRITTEN = 9.969209968386869e36  # NetCDF's default fill


def decoded(dataset: xr.Dataset) -> xr.Dataset:
    """Unpack values, decode dates, and restore the names that `write` had to change."""
    dataset = dataset.rename(
        {
            name: str(variable.attrs.get("original_name", name))
            for name, variable in dataset.variables.items()
            if "original_name" in variable.attrs or not isinstance(name, str)
        }
    )
    zoned = [n for n, v in dataset.coords.items() if isinstance(v.dtype, pd.DatetimeTZDtype)]
    dataset = dataset.assign_coords(
        {n: (dataset[n].dims, dataset[n].to_index().tz_convert(None)) for n in zoned}
    )
    try:
        coder = xr.coders.CFDatetimeCoder(time_unit="us")
        return xr.decode_cf(dataset, decode_times=coder, decode_timedelta=False)
    except (ValueError, OverflowError):  # "months since 1960" has no exact dates: keep the numbers
        return xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)


def plain(array: xr.DataArray) -> xr.Variable:
    """`array` with only the attributes that stay true of a result."""
    kept = {key: value for key, value in array.attrs.items() if key in _KEPT}
    variable = array.variable.copy(deep=False)
    variable.attrs, variable.encoding = kept, {}
    return variable


def descriptions(dataset: xr.Dataset, names: list[str]) -> dict[str, dict[str, Any]]:
    """The units and long names of variables. Some files give their only unit at the top."""
    shared = {"units": dataset.attrs["units"]} if "units" in dataset.attrs and not names[1:] else {}
    return {name: shared | plain(dataset[name]).attrs for name in names}


def find_time(dataset: xr.Dataset, options: ReadOptions) -> str:
    """The name of the time: a one-dimensional variable, or a dimension without a coordinate."""
    lines = [name for name, variable in dataset.variables.items() if variable.ndim == 1]
    candidates = [str(name) for name in dict.fromkeys([*dataset.dims, *lines])]
    if listed(options.time):
        return select(listed(options.time), candidates, "time")[0]
    tests = (
        lambda c: meaning(c.name) in TIMES and c.dtype.kind in "MO",
        lambda c: c.attrs.get("axis") == "T" or c.attrs.get("standard_name") == "time",
        lambda c: c.dtype.kind == "M" or " since " in str((c.encoding | c.attrs).get("units")),
        lambda c: meaning(c.name) in TIMES,
        lambda c: meaning(c.name) in COUNTERS and c.name in dataset.dims,
    )
    for test in tests:
        found = [name for name in candidates if test(dataset[name])]
        if len(found := [name for name in found if name in dataset.dims] or found) == 1:
            return found[0]
        if found:
            raise InputError(f"{some(found)} could each be the time. Set data.time to one.")
    raise InputError(
        f"None of {some(candidates) or 'the dimensions'} is marked as time. Set data.time."
    )


def position_names(dataset: xr.Dataset, options: ReadOptions) -> list[str]:
    """Coordinates in space; among data variables only latitude and longitude, as x is a state."""
    chosen = listed(options.variables)
    return [
        str(name)
        for name in dataset.variables
        if role_of(dataset[name]) in (AXES if name in dataset.coords else ("lat", "lon"))
        and dataset[name].dtype.kind in "iuf"
        and name not in chosen
    ]


def mask_invalid(values: np.ndarray, array: xr.DataArray) -> None:
    """Apply what CF declares missing and xarray leaves in: unwritten and out-of-range values."""
    values[values == _UNWRITTEN] = np.nan
    attrs, packing = array.attrs, array.encoding
    ends = (attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf))
    limits = np.asarray(attrs.get("valid_range", ends))
    if limits.shape != (2,) or limits.dtype.kind not in "iuf":
        return
    stated = [attrs[key] for key in ("valid_range", "valid_min", "valid_max") if key in attrs]
    slack = 0.0
    if "scale_factor" in packing:
        slack = abs(packing["scale_factor"]) / 2
        if all(np.asarray(limit).dtype.kind in "iu" for limit in stated):  # in packed units
            limits = np.sort(limits * float(packing["scale_factor"]) + packing.get("add_offset", 0))
    values[(values < limits[0] - slack) | (values > limits[1] + slack)] = np.nan
