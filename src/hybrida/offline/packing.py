"""Putting new values into a NetCDF variable in the encoding that it already has."""

import netCDF4
import numpy as np

from hybrida.data.cf.packing import default_fill, meant_type


def overwrite(variable: netCDF4.Variable, index: tuple, values: np.ndarray) -> int:
    """Store `values` at `index`, and keep the stored bits wherever they are NaN.

    A value that the variable's type or valid range cannot hold is stored as the nearest one that
    it can. Returns the number of those.
    """
    variable.set_auto_maskandscale(False)
    stored = np.array(variable[index])
    attrs = variable.__dict__
    raw = stored.view(meant_type(stored.dtype, attrs.get("_Unsigned")))

    def numbers(*keys: str) -> list[float]:
        found = [np.ravel(attrs[key]) for key in keys if key in attrs]
        return [
            float(number)
            for each in found
            if each.dtype.kind in "iuf"
            for number in (each.view(raw.dtype) if each.dtype == stored.dtype else each)
        ]

    changed = ~np.isnan(values)
    new, whole = values[changed], raw.dtype.kind in "iu"
    if whole or "scale_factor" in attrs or "add_offset" in attrs:
        new = (new.astype(float) - attrs.get("add_offset", 0)) / attrs.get("scale_factor", 1)
    limits = np.iinfo(raw.dtype) if whole else np.finfo(raw.dtype)
    low = max([float(limits.min), *numbers("valid_range")[:1], *numbers("valid_min")])
    high = min([float(limits.max), *numbers("valid_range")[1:], *numbers("valid_max")])
    fills = numbers("_FillValue", "missing_value")
    if "_FillValue" not in attrs:
        fills += default_fill(stored.dtype, raw.dtype)
    new = new.round() if whole else new
    clipped = int(((new < low) | (new > high)).sum())
    new = new.clip(low, high).astype(raw.dtype)
    # A value that lands on a fill value would read as missing, so it steps back toward its old one.
    while (hit := np.isin(new, fills)).any():
        old = raw[changed][hit]
        if whole:
            new[hit] = np.where(old > new[hit], new[hit] + 1, new[hit] - 1)
        else:
            new[hit] = np.nextafter(new[hit], old)
    raw[changed] = new
    variable[index] = stored
    variable.set_auto_maskandscale(True)
    return clipped
