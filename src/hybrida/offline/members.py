"""The members of an ensemble in NetCDF files: finding them, and their fields as arrays."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import netCDF4
import numpy as np

from hybrida.core.errors import InputError
from hybrida.data.files import matching, naming, open_netcdf
from hybrida.data.names import meaning
from hybrida.data.options import listed

_MEMBER_DIMS = ("member", "members", "ensemble", "ens", "realization", "number", "ensemble_member")


class Member(NamedTuple):
    """A file, and for one that holds several members, the `row` along their dimension `dim`."""

    path: Path
    dim: str | None = None
    row: int = 0

    def __str__(self) -> str:
        return str(self.path) if self.dim is None else f"{self.path} ({self.dim} {self.row})"

    def within(self, variable: netCDF4.Variable) -> tuple[int | slice, ...]:
        """The index of this member's part of `variable`."""
        return tuple(self.row if dim == self.dim else slice(None) for dim in variable.dimensions)


def find_members(given: Any) -> list[Member]:
    """The members in the files that `given` names: paths, patterns or folders."""
    paths: list[Path] = []
    for entry in listed(given):
        path = Path(str(entry)).expanduser()
        inside = [*path.glob("[!.]*.nc"), *path.glob("[!.]*.nc4")]
        found = sorted(inside) if path.is_dir() else matching(path)
        if not found:
            raise InputError(f"members={entry} matches no file (looked from {Path.cwd()}).")
        paths += found
    seen: dict[tuple[int, int], Path] = {}
    members = []
    for path in paths:
        status = path.stat()
        if (key := (status.st_dev, status.st_ino)) in seen:
            raise InputError(f"{seen[key]} and {path} are one file. Give each member once.")
        seen[key] = path
        with opened(path) as dataset:
            dim = next((dim for dim in dataset.dimensions if meaning(dim) in _MEMBER_DIMS), None)
            count = 1 if dim is None else len(dataset.dimensions[dim])
        members += [Member(path, dim, row) for row in range(count)]
    if len(members) < 2:
        raise InputError(
            f"An analysis needs at least 2 members, and members= names {len(members)}. Give their "
            "files, as in 'members=prior/*.nc'."
        )
    return members


def short_names(paths: Sequence[Path]) -> list[Path]:
    """`paths` below the folder that they share, so that run1/x.nc and run2/x.nc stay apart."""
    whole = [os.path.abspath(path) for path in paths]  # noqa: PTH100 - links keep their own names
    shared = os.path.commonpath([Path(path).parent for path in whole])
    return [Path(path).relative_to(shared) for path in whole]


@contextmanager
def opened(path: Path) -> Iterator[netCDF4.Dataset]:
    """The file, for reading. Any `InputError` in the block gets its name."""
    with naming(path), open_netcdf(path) as dataset:
        yield dataset


def values_of(variable: netCDF4.Variable, index: Any = ...) -> np.ndarray:
    """The unpacked values at `index`, as floats with NaN for whatever CF calls missing."""
    values = np.ma.asarray(variable[index])
    single = values.dtype.kind == "f" and values.dtype.itemsize == 4
    return np.ma.filled(values.astype(np.float32 if single else np.float64, copy=False), np.nan)


def fixed_dims(variable: netCDF4.Variable) -> tuple[str, ...]:
    """The dimensions of a coordinate or a mask, less those of members or of a single time."""
    sizes = zip(variable.dimensions, variable.shape, strict=True)
    alone = variable.ndim == 1
    return tuple(d for d, size in sizes if (size > 1 or alone) and meaning(d) not in _MEMBER_DIMS)


def fixed_values(variable: netCDF4.Variable) -> np.ndarray:
    """The values of a coordinate or a mask, along its `fixed_dims`."""
    kept = fixed_dims(variable)
    return values_of(variable, tuple(slice(None) if d in kept else 0 for d in variable.dimensions))
