"""Write NetCDF files that appear whole or not at all."""

import re
import unicodedata
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from hybrida.core.atomic import atomically
from hybrida.core.errors import InputError
from hybrida.data.cf.metadata import described, holds_dates
from hybrida.data.timeaxis import elapsed

CHUNK = 2**16  # values in a chunk of a growing variable; the default is a single time


def write(dataset: xr.Dataset, path: str | Path) -> None:
    """Write `dataset` unpacked, with the attributes that the CF conventions ask for.

    A name that NetCDF forbids is changed, and kept in the attribute `original_name`.
    """
    with _atomically(Path(path)) as draft:
        legal, growing = _legal_names(dataset), dataset.encoding.get("unlimited_dims", ())
        dims = [legal.get(dim, dim) for dim in growing if dim in dataset.dims]
        _begin(draft, _portable(dataset), str(dims[0]) if dims else None)


@contextmanager
def appending(path: str | Path, time: str | None = None) -> Iterator[Callable[[xr.Dataset], None]]:
    """Write a long dataset block by block, holding only one block in memory.

        with appending("analysis.nc") as append:
            append(record.rows(block).to_dataset({"": mean}))

    `path` appears when the `with` ends without an error. `time` names the dimension that grows;
    blocks from `Record.to_dataset` carry it.
    """
    with _atomically(Path(path)) as draft:
        origins: dict[Hashable, np.ndarray] = {}

        begun = False

        def append(block: xr.Dataset) -> None:
            nonlocal begun
            (name,) = [time] if time else block.encoding.get("unlimited_dims", ["time"])
            dim, block = str(_legal_names(block).get(name, name)), _portable(block)
            block = _with_numeric_times(block, origins)
            (_extend if begun else _begin)(draft, block, dim)
            begun = True

        yield append
        if not begun:
            raise InputError(f"{path}: Nothing was appended.")


@contextmanager
def _atomically(path: Path) -> Iterator[Path]:
    try:
        with atomically(path) as draft:
            yield draft
    except RuntimeError as error:
        if not str(error).startswith("NetCDF"):
            raise
        raise OSError(f"Could not write {path} ({error}). Is the disk full?") from error


def _legal_names(dataset: xr.Dataset) -> dict[Hashable, str]:
    """A new, unused name for each one that NetCDF would refuse or alter."""
    names = list(dict.fromkeys([*dataset.variables, *dataset.dims]))
    taken, renamed = set(names), {}
    for name in names:
        legal = unicodedata.normalize("NFC", str(name)).encode()[:240].decode(errors="ignore")
        legal = re.sub(r"[/\x00-\x1f\x7f]|^[^\w\x80-\U0010ffff]|\s$", "_", legal) or "_"
        if name in dataset.coords and name not in dataset.dims:
            legal = legal.replace(" ", "_")  # CF lists these with spaces between
        if legal != name:
            while legal in taken:
                legal += "_"
            taken.add(legal)
            renamed[name] = legal
    return renamed


def _portable(dataset: xr.Dataset) -> xr.Dataset:
    """`dataset` with legal names, and without the packing of the file that it came from."""
    renamed = _legal_names(dataset)
    dataset = described(dataset.drop_encoding()).rename(renamed)
    for name, legal in renamed.items():
        if legal in dataset.variables:
            dataset[legal].attrs = {**dataset[legal].attrs, "original_name": str(name)}
    return dataset


def _with_numeric_times(block: xr.Dataset, origins: dict[Hashable, np.ndarray]) -> xr.Dataset:
    """Dates as seconds since the `origins` (1,) of each variable, which the first block sets.

    Left to xarray, each block would pick its own unit.
    """
    for name, variable in block.coords.variables.items():
        stamps = variable.values
        if holds_dates(variable):
            first = stamps.ravel()[:1]
            origin = origins.setdefault(
                name, first.astype("M8[s]") if first.dtype.kind == "M" else first
            )
            calendar = getattr(origin[0], "calendar", "proleptic_gregorian")
            attrs = {**variable.attrs, "units": f"seconds since {origin[0]}", "calendar": calendar}
            block = block.assign_coords({name: (variable.dims, elapsed(stamps, origin), attrs)})
    return block


def _begin(path: Path, block: xr.Dataset, dim: str | None) -> None:
    encoding: dict[Any, Any] = {name: {"_FillValue": None} for name in block.indexes}
    for name, variable in block.data_vars.items():
        if dim in variable.dims and variable.dtype.kind in "iuf":
            times = min(1024, max(1, CHUNK * variable.sizes[dim] // max(variable.size, 1)))
            encoding[name] = {"chunksizes": tuple({**variable.sizes, dim: times}.values())}
    block.to_netcdf(path, engine="netcdf4", unlimited_dims=[dim] if dim else [], encoding=encoding)


def _extend(path: Path, block: xr.Dataset, dim: str) -> None:
    with netCDF4.Dataset(path, "a") as file:
        growing = {name for name, stored in file.variables.items() if dim in stored.dimensions}
        if growing != {name for name, variable in block.variables.items() if dim in variable.dims}:
            raise InputError(
                f"Each block must hold the same variables: {', '.join(sorted(growing))}."
            )
        start = len(file.dimensions[dim])
        rows = slice(start, start + block.sizes[dim])
        for name in growing:
            dims = file[name].dimensions
            index = tuple(rows if other == dim else slice(None) for other in dims)
            file[name][index] = block[name].transpose(*dims).values
