"""Tell what a source is, and load it as a table or a dataset."""

import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hybrida.core.errors import InputError
from hybrida.data.cf import conventions, joining
from hybrida.data.cf.datasets import from_dataset
from hybrida.data.files import format_of, matching, naming, open_netcdf, require_package
from hybrida.data.names import PLACES, QUANTITIES, VALUES, finder, meaning, natural, some
from hybrida.data.options import ReadOptions
from hybrida.data.record import Record
from hybrida.data.tables.calendars import unfold
from hybrida.data.tables.frames import from_table
from hybrida.data.tables.loading import load_table
from hybrida.data.tables.table import Table
from hybrida.data.transform import as_float64

Content = Table | xr.Dataset


@dataclass(frozen=True)
class Source:
    """The `content` of what is called `name`.

    Attributes:
        frame: The DataFrame, if it was one.
        timeless: Whether it is a bare array, in which no column is taken for the time unasked.
    """

    content: Content
    frame: pd.DataFrame | None = None
    timeless: bool = False
    name: str = ""

    def variables(self) -> list[str]:
        """The names that options may use: columns, a long table's variables, or a dataset's."""
        if isinstance(self.content, xr.Dataset):
            return [*map(str, {**self.content.sizes, **self.content.variables})]
        frame = self.content.frame
        long = any(meaning(name) in VALUES for name in frame)
        naming_rows = [name for name in frame if long and meaning(name) in QUANTITIES + PLACES]
        return [*frame, *(str(x).strip() for name in naming_rows for x in frame[name].unique())]

    def has(self, name: Any) -> bool:
        """Whether `name` is among the `variables`."""
        return finder(self.variables(), typed=True)(name) is not None

    def record(self, options: ReadOptions) -> Record:
        """Its variables, other than `options.inputs`."""
        with naming(self.name):
            if isinstance(self.content, xr.Dataset):
                return replace(from_dataset(self.content, options), source=self.name)
            options = replace(options, time=options.time or False) if self.timeless else options
            record = from_table(self.content, options)
        keys = () if self.frame is None else self.frame.columns
        spelt = {str(key): key for key in keys if isinstance(key, int | float | np.number)}
        return replace(
            record, source=self.name, from_pandas=self.frame is not None, pandas_keys=spelt
        )


def load(source: Any, options: ReadOptions, files: ExitStack, key: str = "data.path") -> Source:
    """Load a path, a pattern, an object, or a list of those. `files` closes what stays open.

    Several are joined along time. With `options.episode="file"`, `file` names the one of each row.
    """
    several = isinstance(source, list | tuple) and len(source) and all(map(_is_source, source))
    items: list[Any] = []
    for item in source if several else [source]:
        items += _paths(item, key) if isinstance(item, str | os.PathLike) else [item]
    name = ", ".join(dict.fromkeys(map(_name, source[:3] if several else [source])))
    if len(items) == 1:
        with naming(name):
            parts = {name: _load(items[0], options, files)}
    else:
        parts = {}
        for number, item in enumerate(items):
            title = str(item) if isinstance(item, Path) else f"{_name(item)} {number}"
            with naming(title):
                parts[title] = _load(item, options, files)
    first = replace(next(iter(parts.values())), name=name)
    episodes = _file_labels(items) if options.episode == "file" and not first.has("file") else []
    if len(parts) == 1 and not episodes:
        return first
    with naming(name):
        return replace(
            first, content=_joined({k: v.content for k, v in parts.items()}, options, episodes)
        )


def _joined(parts: dict[str, Any], options: ReadOptions, episodes: Sequence[Any]) -> Content:
    if all(isinstance(part, xr.Dataset) for part in parts.values()):
        return joining.join(parts, options, episodes)
    if not all(isinstance(part, Table) for part in parts.values()):
        raise InputError("Some of these are tables, and some are not. Give files of one kind.")
    table = Table.join(parts)
    if not episodes:
        return table
    labels = np.repeat(episodes, [len(part.frame) for part in parts.values()])
    return replace(table, frame=table.frame.assign(file=labels))


def _is_source(item: Any) -> bool:
    return isinstance(item, str | os.PathLike | pd.DataFrame | xr.Dataset)


def _name(item: Any) -> str:
    return os.fspath(item) if isinstance(item, str | os.PathLike) else type(item).__name__


def _paths(pattern: str | os.PathLike, key: str) -> list[Path]:
    path = Path(pattern).expanduser()
    if not (found := matching(path)):
        raise InputError(
            f"{os.fspath(pattern)}: There is no such file (looked in {path.absolute().parent}). "
            f"Check {key}."
        )
    return sorted(found, key=lambda each: natural(str(each)))


def _file_labels(items: list[Any]) -> list[Any]:
    """The shortest names that tell the files apart. Objects are numbered."""
    if not all(isinstance(item, Path) for item in items):
        return [*range(len(items))]
    choices = ([p.stem for p in items], [p.parent.name for p in items], [*map(str, items)])
    return next((labels for labels in choices if len({*labels}) == len(items)), choices[-1])


def _load(source: Any, options: ReadOptions, files: ExitStack) -> Source:
    if isinstance(source, Path):
        return _from_path(source, options, files)
    if isinstance(source, Mapping) and not isinstance(source, xr.Dataset):
        return _from_columns(source, options)
    if isinstance(source, pd.Series):
        source = source.to_frame("value" if source.name is None else source.name)
    if isinstance(source, pd.DataFrame):
        index, frame = source.index, source
        if index.names != [None] or not index.equals(pd.RangeIndex(len(index))):
            names = [name or "" for name in index.names]  # as in a CSV file that pandas saved
            frame = source.reset_index(names=names, allow_duplicates=True)
        return Source(unfold(Table.of(frame, options), options), source)
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name="state" if source.name is None else source.name)
    if isinstance(source, xr.Dataset):
        return Source(conventions.decoded(source))
    return _from_array(source, options)


def _from_columns(arrays: Mapping[str, Any], options: ReadOptions) -> Source:
    """The longest vectors of `arrays` as a table. A matrix (T, k) gives k columns."""
    arrays = {name: np.atleast_1d(np.squeeze(each)) for name, each in arrays.items()}
    length, columns, unused = max(map(len, arrays.values()), default=0), {}, []
    for name, array in arrays.items():
        if len(array) != length or array.ndim > 2:
            unused.append(name)
        elif array.ndim == 1:
            columns[name] = array
        else:
            columns |= {f"{name}{index}": column for index, column in enumerate(array.T, 1)}
    notes = [f"left out {some(unused)}, of another size"] * bool(unused)
    return Source(replace(Table.of(pd.DataFrame(columns), options), notes=notes))


def _arrays_in(path: Path, kind: str) -> Any:
    """The array of a .npy file, or those of a .npz or MATLAB file by name."""
    try:
        if kind == "npy":
            return np.load(path, allow_pickle=False)
        if kind == "npz":
            with np.load(path, allow_pickle=False) as archive:
                arrays = dict(archive)
        else:
            from scipy.io import loadmat  # it is slow to import, and seldom needed

            arrays = {k: v for k, v in loadmat(path).items() if not k.startswith("__")}
    except (ValueError, TypeError, NotImplementedError) as error:
        remedy = " Save it with MATLAB's option -v7." * (kind == "mat")
        raise InputError(f"This is no plain array of numbers ({error}).{remedy}") from None
    return next(iter(arrays.values())) if len(arrays) == 1 else arrays


def _from_array(source: Any, options: ReadOptions) -> Source:
    if getattr(getattr(source, "dtype", None), "names", None):
        return Source(Table.of(pd.DataFrame(source), options))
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
        return Source(Table.of(pd.DataFrame(values), options), timeless=True)
    dims = ("time", *("z", "y", "x")[4 - values.ndim :])
    return Source(xr.Dataset({"state": (dims, values)}))


def _from_path(path: Path, options: ReadOptions, files: ExitStack) -> Source:
    how: dict[str, Any] = {"engine": "netcdf4"}
    if path.is_dir():
        if not any((path / marker).exists() for marker in ("zarr.json", ".zgroup")):
            raise InputError(
                "This is a folder, and not a Zarr store. Name one file, or several with a "
                f"pattern such as '{path / '*.nc'}'."
            )
        require_package("zarr", "zarr")
        how = {"engine": "zarr", "consolidated": False}
    elif (kind := format_of(path)) == "netcdf":
        with open_netcdf(path) as file:  # which refuses a damaged file
            groups = [] if file.variables else [*file.groups]
        if len(groups) > 1:
            raise InputError(
                f"Its variables are in the groups {some(groups)}. Open one with xarray, and pass "
                "that dataset or save it as a file of its own."
            )
        how["group"] = next(iter(groups), None)
    elif kind in ("npy", "npz", "mat"):
        return _load(_arrays_in(path, kind), options, files)
    else:
        text = load_table(path, options)
        table = replace(
            Table.of(text.frame, options, text.units), decimal=text.decimal, notes=text.notes
        )
        return Source(unfold(table, options))
    dataset = files.enter_context(xr.open_dataset(path, decode_cf=False, cache=False, **how))
    return Source(conventions.decoded(dataset))
