"""What the CF conventions, and common habits, say of a dataset's variables."""

from typing import Any

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from hybrida.core.errors import InputError
from hybrida.data.cf.packing import PACKING
from hybrida.data.names import AXES, COUNTERS, TIMES, meaning, role_of, select, some
from hybrida.data.options import ReadOptions, listed

_KEPT = {"units", "long_name", "standard_name", "axis", "positive", "calendar", "grid_mapping"}
_KEPT |= {"units_metadata"}
# Before 2025 xarray had only nanoseconds, and gave cftime dates beyond their range.
_DATES: Any = xr.coders.CFDatetimeCoder(time_unit="us") if hasattr(xr, "coders") else True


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
    # "months since 1960" has no exact dates. Such a variable keeps its numbers, and its unit.
    inexact = {n: v.attrs["units"] for n, v in dataset.variables.items() if not _decodes(v)}
    dataset = dataset.copy()
    for variable in dataset.variables.values():  # as decode_coords="all" leaves it
        if "grid_mapping" in variable.encoding:
            variable.attrs["grid_mapping"] = variable.encoding.pop("grid_mapping")
        for key in PACKING.keys() & variable.attrs.keys():  # or xarray may unpack to float32
            variable.attrs[key] = np.float64(np.ravel(variable.attrs[key])[0])
    for name in inexact:
        del dataset.variables[name].attrs["units"]
    for name, variable in dataset.variables.items():  # a time that was never written is no date
        if " since " in str(variable.attrs.get("units")) and name not in dataset.dims:
            variable.attrs.update(_implicit_fill(variable))
    dataset = xr.decode_cf(dataset, decode_times=_DATES, decode_timedelta=False)
    for name, units in inexact.items():
        dataset.variables[name].attrs["units"] = units
    for name, variable in dataset.variables.items():
        if variable.attrs.get("units") == "day as %Y%m%d.%f":  # CDO's absolute time
            days, share = np.divmod(variable.values, 1)
            dates = pd.to_datetime(days.astype(int).astype(str), format="%Y%m%d", errors="coerce")
            dates = (dates + pd.to_timedelta(share, "D")).round("s")
            dataset = dataset.assign_coords({name: (variable.dims, dates)})
    return _with_time_dimension(dataset)


def _with_time_dimension(dataset: xr.Dataset) -> xr.Dataset:
    """A file of one time often has that time as a scalar. Make it a dimension."""
    dated = {n: v for n, v in dataset.variables.items() if " since " in v.encoding.get("units", "")}
    dated |= {n: v for n, v in dataset.variables.items() if v.dtype.kind == "M"}
    others = [n for n, v in dataset.variables.items() if v.ndim and meaning(n) in TIMES + COUNTERS]
    if not dated or any(v.ndim for v in dated.values()) or others or {*TIMES} & {*dataset.dims}:
        return dataset
    name = "valid_time" if "valid_time" in dated else next(iter(dated))
    fixed = {n: v.variable for n, v in dataset.data_vars.items() if not v.ndim and n != name}
    described = {n: v for n, v in fixed.items() if "grid_mapping_name" in v.attrs}
    return dataset.set_coords(name).expand_dims([name]).assign(described)


def _decodes(variable: xr.Variable) -> bool:
    if " since " not in str(variable.attrs.get("units")):
        return True
    try:
        attrs = variable.attrs | _implicit_fill(variable)
        xr.decode_cf(xr.Dataset({"_": (variable.dims, variable.data, attrs)}), decode_times=_DATES)
    except (ValueError, OverflowError):
        return False
    return True


def _implicit_fill(variable: xr.Variable) -> dict[str, Any]:
    """The fill value of an undecoded `variable` that declares none, if it holds any."""
    fill = netCDF4.default_fillvals.get(variable.dtype.str[1:])
    declared = {"_FillValue", "missing_value"} & {*variable.attrs, *variable.encoding}
    return {} if declared or not np.any(variable.values == fill) else {"_FillValue": fill}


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
    """The name of the time: a variable, or a dimension without a coordinate."""
    lines = [name for name, variable in dataset.variables.items() if variable.ndim == 1]
    # Stations and episodes may each have times of their own, on a second dimension.
    sampled = "featureType" in dataset.attrs or options.episode
    for name, variable in dataset.variables.items():
        marked = meaning(name) in TIMES or variable.attrs.get("standard_name") == "time"
        if variable.ndim == 2 and (marked or (sampled and name in [*listed(options.time), "t"])):
            lines += [name] * bool(
                sampled or not any(meaning(n) in TIMES for n in [*lines, *dataset.dims])
            )
    candidates = [str(name) for name in dict.fromkeys([*dataset.dims, *lines])]
    if listed(options.time):
        return select(listed(options.time), candidates, "time")[0]
    tests = (
        lambda c: meaning(c.name) in TIMES and c.dtype.kind in "MO",
        lambda c: c.attrs.get("axis") == "T" or c.attrs.get("standard_name") == "time",
        lambda c: c.dtype.kind == "M" or " since " in str((c.encoding | c.attrs).get("units")),
        lambda c: c.name == "Times" and c.dtype.kind in "OSU",  # as WRF writes them
        lambda c: meaning(c.name) in TIMES,
        lambda c: meaning(c.name) in COUNTERS and c.name in dataset.dims,
        lambda c: c.name == "t" and (c.name in dataset.coords or bool(options.episode)),
    )
    for test in tests:
        found = [name for name in candidates if test(dataset[name])]
        found = [name for name in found if name in dataset.dims] or found
        if len(found := [name for name in found if dataset[name].ndim == 1] or found) == 1:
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


def grid_mappings(array: xr.DataArray | xr.Variable) -> list[str]:
    """The variables that describe the map projection of `array`."""
    words = str(array.attrs.get("grid_mapping", "")).split()
    return [word[:-1] for word in words if word.endswith(":")] or words
