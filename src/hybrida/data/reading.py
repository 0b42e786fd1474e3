"""The one way in: tell what a source is, and hand it to its reader."""

import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hybrida.core.errors import InputError
from hybrida.data.cf.datasets import from_dataset
from hybrida.data.files import format_of, naming, open_netcdf, require_package
from hybrida.data.names import some
from hybrida.data.options import ReadOptions
from hybrida.data.record import Record, as_float64
from hybrida.data.tables.frames import from_table
from hybrida.data.tables.loading import load_table

_SAMPLES = Path(__file__).parent / "samples"


def read(source: Any, **options: Any) -> Record:
    """Read observations from a path, a pandas or xarray object, or an array (T, ...).

    Files are text tables, xlsx, NetCDF, Zarr or .npy. `ReadOptions` lists the options. Whatever is
    wrong or ambiguous raises an `InputError` that names the place and the option that settles it.
    """
    settings = ReadOptions.of(**options)
    is_path = isinstance(source, str | os.PathLike)
    name = os.fspath(source) if is_path else type(source).__name__
    with naming(name):
        if is_path:
            record = _from_path(Path(name).expanduser(), settings)
        else:
            record = _from_object(source, settings)
    return replace(record, source=name)


def sample_path(name: str) -> Path:
    """The file of a sample that ships with the package: "laser" or "nile"."""
    paths = {path.stem: path for path in sorted(_SAMPLES.glob("*.csv"))}
    if name not in paths:
        raise InputError(f"There is no sample {name!r}; choose among {some(paths)}.")
    return paths[name]


def _from_object(source: Any, options: ReadOptions) -> Record:
    if isinstance(source, pd.Series):
        source = source.to_frame("value" if source.name is None else source.name)
    if isinstance(source, pd.DataFrame):
        index = source.index
        if index.names != [None] or not index.equals(pd.RangeIndex(len(index))):
            names = [name or "" for name in index.names]  # as in a CSV file that pandas saved
            source = source.reset_index(names=names, allow_duplicates=True)
        return replace(from_table(source, options), from_pandas=True)
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name="state" if source.name is None else source.name)
    if isinstance(source, xr.Dataset):
        return from_dataset(source, options)
    return _from_array(source, options)


def _from_array(source: Any, options: ReadOptions) -> Record:
    if getattr(getattr(source, "dtype", None), "names", None):
        return from_table(pd.DataFrame(source), options)
    try:
        with warnings.catch_warnings(action="error", category=np.exceptions.ComplexWarning):
            values = as_float64(source)
    except (TypeError, ValueError, np.exceptions.ComplexWarning):
        values = np.empty(())
    if not 1 <= values.ndim <= 4 or not values.size:
        raise InputError(
            "Expected a path, a pandas or xarray object, or real numbers (times, ...)."
        )
    if options.names is not None and values.ndim <= 2:
        return from_table(pd.DataFrame(values), replace(options, time=options.time or False))
    dims = ("time", *("z", "y", "x")[4 - values.ndim :])
    return from_dataset(xr.Dataset({"state": (dims, values)}), options)


def _from_path(path: Path, options: ReadOptions) -> Record:
    if not path.exists():
        raise InputError(
            f"There is no such file (looked in {path.absolute().parent}). Check data.path."
        )
    if path.is_dir():
        if not any((path / marker).exists() for marker in ("zarr.json", ".zgroup")):
            raise InputError("This is a folder, and not a Zarr store. Set data.path to one file.")
        require_package("zarr", "zarr")
        return _from_store(path, options, engine="zarr", consolidated=False)
    if (kind := format_of(path)) == "netcdf":
        with open_netcdf(path):  # which refuses a damaged file
            pass
        return _from_store(path, options, engine="netcdf4")
    if kind == "npy":
        try:
            array = np.load(path, allow_pickle=False)
        except ValueError as error:
            raise InputError(f"This is no plain array of numbers ({error}).") from None
        return _from_array(array, options)
    table = load_table(path, options)
    record = from_table(table.frame, replace(options, decimal=table.decimal), table.units)
    return replace(record, notes=(*table.notes, *record.notes))


def _from_store(path: Path, options: ReadOptions, **how: Any) -> Record:
    # The warnings announce what we want anyway: cftime for far dates, NaN for every fill value.
    with (
        warnings.catch_warnings(action="ignore", category=xr.SerializationWarning),
        xr.open_dataset(path, decode_cf=False, cache=False, **how) as dataset,
    ):
        return from_dataset(dataset, options)
