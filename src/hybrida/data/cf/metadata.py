"""Add the attributes that the CF conventions ask of a result, and that its source may lack."""

from typing import Any

import xarray as xr

from hybrida.data.cf.conventions import grid_mappings
from hybrida.data.names import role_of

_GLOBAL = {"Conventions": "CF-1.11", "title": "Estimates", "history": "Written by hybrida"}
_HORIZONTAL = {
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
}
_REAL = ("standard", "gregorian", "proleptic_gregorian", "julian")
_VERTICAL = {"depth": "down", "height": "up", "altitude": "up"}
_PROJECTED = {"projection_x_coordinate": "X", "projection_y_coordinate": "Y"}


def described(dataset: xr.Dataset) -> xr.Dataset:
    """`dataset` with whatever its names and values imply."""
    dataset = dataset.copy().assign_attrs(_GLOBAL | dataset.attrs)
    maps = set()
    for name, variable in dataset.variables.items():
        attrs = variable.attrs
        if name in dataset.coords:
            attrs = _of_coordinate(dataset[name]) | attrs
        if {*(own := grid_mappings(variable))} <= {*dataset.variables}:
            maps.update(own)
        else:
            del attrs["grid_mapping"]
        standard = str(attrs.get("standard_name", ""))
        if "temperature" in standard:
            attrs.setdefault("units_metadata", "temperature: unknown")
        parametric = standard.startswith(("ocean_", "atmosphere_")) and "coordinate" in standard
        if parametric and "formula_terms" not in attrs:  # the name would promise those
            attrs.setdefault("long_name", attrs.pop("standard_name"))
        if "standard_name" not in attrs:
            attrs.setdefault("long_name", str(name))
        variable.attrs = attrs
    return dataset.reset_coords(maps & {*dataset.coords})


def holds_dates(variable: xr.Variable | xr.DataArray) -> bool:
    """Whether `variable` holds dates, numpy's or cftime's."""
    others = variable.dtype.kind == "O" and variable.size > 0
    return variable.dtype.kind == "M" or (others and hasattr(variable.values.flat[0], "calendar"))


def _of_coordinate(array: xr.DataArray) -> dict[str, Any]:
    name, attrs = str(array.name), array.attrs
    if holds_dates(array) or " since " in str(attrs.get("units")):
        first = array.values.flat[0] if array.size else None
        calendar = getattr(first, "calendar", attrs.get("calendar", "standard"))
        found = {"standard_name": "time"} if name in (*array.dims, "valid_time") else {}
        return found | ({"units_metadata": "leap_seconds: none"} if calendar in _REAL else {})
    if array.dtype.kind not in "iuf":
        return {}
    if (role := role_of(array)) in _HORIZONTAL:
        return _HORIZONTAL[role]
    if name in _VERTICAL and "units" in attrs:
        return {"standard_name": name, "positive": _VERTICAL[name]}
    axis = _PROJECTED.get(str(attrs.get("standard_name")))
    return {"axis": axis} if axis and array.dims == (name,) else {}
