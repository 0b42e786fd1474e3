"""Which of a NetCDF variable's stored numbers are missing, where xarray leaves them in."""

from typing import Any

import netCDF4
import numpy as np
import xarray as xr

PACKING = {"scale_factor": 1, "add_offset": 0}


def masked(array: xr.DataArray) -> xr.DataArray:
    """`array` with NaN for values that were never written, and for those outside the valid range.

    Both are told from the numbers as they are stored, before any scale and offset.
    """
    if array.dtype.kind not in "iuf":
        return array
    attrs, packing, values = dict(array.attrs), array.encoding, array.values
    stored = np.dtype(packing.get("dtype", array.dtype))
    meant = meant_type(stored, packing.get("_Unsigned"))
    scale, offset = (float(np.ravel(packing.get(key, none))[0]) for key, none in PACKING.items())
    packed, whole = (scale, offset) != (1, 0), meant.kind in "iu"
    raw = (values.astype(np.float64) - offset) / scale if packed else values
    raw = raw.round() if packed and whole else raw

    missing = np.zeros(values.shape, bool)
    # xarray applies a declared fill value. Integers in memory have none, unlike those of a file.
    if not whole or ("_FillValue" not in packing and "dtype" in packing):
        for fill in default_fill(stored, meant):
            missing |= np.isclose(raw, fill, rtol=1e-12 if whole else 1e-6, atol=0)
    if meant != stored and "missing_value" in packing:  # xarray misses these
        missing |= np.isin(raw, np.asarray(packing["missing_value"]).astype(meant))
    given = [attrs.pop(key, None) for key in ("valid_range", "valid_min", "valid_max")]
    limits = np.ravel(given[0]) if np.size(given[0]) == 2 else given[1:]
    for limit, side in zip(map(np.ravel, limits), (-1, 1), strict=True):
        if limit.dtype.kind not in "iuf":
            continue
        end = float((limit.astype(meant) if limit.dtype == stored else limit)[0])
        if limit.dtype.kind == "f" and whole and packed:
            # Against the conventions, but common: a real limit on integers is in unpacked units.
            missing |= side * (values - end) > abs(scale) / 2
        else:
            rounding = 1e-6 * (abs(end) + abs(offset / scale)) * (packed and not whole)
            missing |= side * (raw - np.float64(end)) > rounding
    result = array.copy(
        deep=False, data=np.where(missing, np.nan, values) if missing.any() else values
    )
    result.attrs, result.encoding = attrs, {}
    return result


def meant_type(stored: np.dtype, unsigned: Any) -> np.dtype:
    """The type that the bits of `stored` stand for, given the attribute `_Unsigned`."""
    kind = {"true": "u", "false": "i"}.get(str(unsigned).lower())
    if kind is None or stored.kind not in "iu":
        return stored
    return np.dtype(f"{stored.str[0]}{kind}{stored.itemsize}")


def default_fill(stored: np.dtype, meant: np.dtype) -> list[float]:
    """What a value that was never written reads as. Bytes have no such value."""
    fill = netCDF4.default_fillvals.get(stored.str[1:]) if stored.itemsize > 1 else None
    return [] if fill is None else [float(np.array(fill, stored).view(meant))]
