"""The one way in: tell what a source is, and hand it to its reader."""

import gzip
import importlib.util
import os
import warnings
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hybrida.core.errors import InputError
from hybrida.data.gridded import from_dataset
from hybrida.data.lines import decode
from hybrida.data.names import select, some
from hybrida.data.options import ReadOptions, listed
from hybrida.data.record import Record, as_float64
from hybrida.data.table import from_table
from hybrida.data.text import parse_table

_SAMPLES = Path(__file__).parent / "samples"


def read(source: Any, **options: Any) -> Record:
    """Read observations from a path, a pandas or xarray object, or an array (T, ...).

    Files are text tables, xlsx, NetCDF, Zarr or .npy. `ReadOptions` lists the options. Whatever is
    wrong or ambiguous raises an `InputError` that names the place and the option that settles it.
    """
    settings = ReadOptions.of(**options)
    is_path = isinstance(source, str | os.PathLike)
    name = os.fspath(source) if is_path else type(source).__name__
    try:
        record = (
            _from_path(Path(name).expanduser(), settings)
            if is_path
            else _from_object(source, settings)
        )
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{name}: Cannot read it ({reason}). Check the file.") from error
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
    """Go by the file's first bytes, since extensions are often wrong."""
    if not path.exists():
        raise InputError(
            f"There is no such file (looked in {path.absolute().parent}). Check data.path."
        )
    if path.is_dir():
        if not any((path / marker).exists() for marker in ("zarr.json", ".zgroup")):
            raise InputError("This is a folder, and not a Zarr store. Set data.path to one file.")
        _require("zarr", "zarr")
        return _from_store(path, options, engine="zarr", consolidated=False)
    with path.open("rb") as file:
        magic = file.read(8)
    if magic.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        return _from_store(path, options, magic.startswith(b"CDF"), engine="netcdf4")
    if magic.startswith(b"\x93NUMPY"):
        try:
            array = np.load(path, allow_pickle=False)
        except ValueError as error:
            raise InputError(f"This is no plain array of numbers ({error}).") from None
        return _from_array(array, options)
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old or encrypted Excel file. Save it as .xlsx or .csv.")
    notes: list[str] = []
    if magic.startswith(b"PK\x03\x04"):
        text = _sheet_as_text(path, options)
        options = replace(options, delimiter=",")
    else:
        raw = gzip.decompress(path.read_bytes()) if magic[:2] == b"\x1f\x8b" else path.read_bytes()
        text, notes = decode(raw, options.encoding)
        del raw
    table = parse_table(text, options)
    del text
    options = replace(options, decimal=table.decimal)
    record = from_table(table.frame, options, table.units)
    return replace(record, notes=(*notes, *table.notes, *record.notes))


def _from_store(path: Path, options: ReadOptions, classic: bool = False, **how: Any) -> Record:
    with warnings.catch_warnings():
        # These announce what we want anyway: cftime for far dates, NaN for every fill value.
        warnings.simplefilter("ignore", xr.SerializationWarning)
        with xr.open_dataset(path, decode_cf=False, cache=False, **how) as dataset:
            # NetCDF 3 is uncompressed, and its library reads zeros past the end of a cut file.
            if classic and _stored_bytes(dataset) > path.stat().st_size:
                raise InputError("The file is shorter than its header says. Copy it again.")
            return from_dataset(dataset, options)


def _stored_bytes(dataset: xr.Dataset) -> int:
    sizes = ((v.size, v.encoding.get("dtype", v.dtype)) for v in dataset.variables.values())
    return sum(size * np.dtype(dtype).itemsize for size, dtype in sizes)


def _sheet_as_text(path: Path, options: ReadOptions) -> str:
    """A sheet as CSV, line for row, so that titles and headers are found as in any table."""
    _require("openpyxl", "excel")
    try:
        book = pd.ExcelFile(path, engine="openpyxl")
    except (zipfile.BadZipFile, KeyError, ValueError):
        raise InputError(
            "This archive is no readable workbook. Unpack it, or save it again."
        ) from None
    with book:
        names = select(listed(options.sheet), book.sheet_names, "sheet") or book.sheet_names
        sheets = {
            name: pd.read_excel(book, name, header=None, dtype=object, na_filter=False)
            for name in names
        }
    filled = [name for name, sheet in sheets.items() if not sheet.empty]
    if len(filled) > 1:  # a sheet of remarks has no numbers
        numeric = [
            n for n in filled if sheets[n].map(lambda x: isinstance(x, int | float)).any(axis=None)
        ]
        if len(filled := numeric or filled) > 1:
            raise InputError(f"The sheets {some(filled)} all hold data. Set data.sheet to one.")
    sheet = sheets[(filled or names)[0]].replace(r"\s*\n\s*", " ", regex=True)
    return sheet.to_csv(header=False, index=False)


def _require(module: str, extra: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise InputError(f'Reading it needs {module}. In a clone, run: pip install ".[{extra}]"')
