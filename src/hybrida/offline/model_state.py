"""Which variables of a model's NetCDF file make up its state, and how each is laid out."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import netCDF4
import numpy as np
import xarray as xr

from hybrida.core.errors import InputError
from hybrida.data.names import TIMES, is_vertical, meaning, some
from hybrida.offline.masks import Masks
from hybrida.offline.members import Member, fixed_dims, fixed_values, opened, values_of
from hybrida.offline.mesh import Mesh, axis_of, find_axes, read_mesh

Variables = dict[str, netCDF4.Variable]


class Levels(NamedTuple):
    """A vertical axis: its `name`, its `values` (layers,), and whether they are in metres."""

    name: str
    values: np.ndarray
    metres: bool


@dataclass(frozen=True, eq=False)
class Field:
    """One variable of a member, handled as a table (layers, cells).

    Attributes:
        dims, shape: As in the file, less the dimension of the members.
        levels: None unless the layers lie along one dimension, which is not time.
        coordinates: Those of the first member's own file, by name, which all must share.
        sea: (layers, cells), where it is updated.
        gaps: (layers, cells), where it is missing though no mask says land.
        dtype: float32 or float64, whichever holds its values.
    """

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    units: str | None
    mesh: Mesh
    levels: Levels | None
    coordinates: dict[str, np.ndarray]
    sea: np.ndarray
    gaps: np.ndarray
    dtype: np.dtype

    def as_stored(self, table: np.ndarray) -> np.ndarray:
        """`table` (layers, cells) in the file's own `shape`."""
        order = _order(self.dims, self.mesh)
        return table.reshape([self.shape[i] for i in order]).transpose(np.argsort(order))

    def read(self, dataset: netCDF4.Dataset, member: Member) -> np.ndarray:
        """The table of `member`, with zero on land. It must be laid out like the first member."""
        for name in (self.name, *self.coordinates):
            if name not in dataset.variables:
                raise InputError(f"It has no variable {name!r}, which the first member has.")
        variable, ours = dataset[self.name], (self.dims, self.shape, self.units)
        if (theirs := _describe(variable, member)) != ours:
            raise InputError(
                f"{self.name!r} has the dimensions, sizes and units {theirs}, but in the first "
                f"member {ours}. They must match."
            )
        for name, first in self.coordinates.items():
            own = fixed_values(dataset[name])
            if own.shape != first.shape or not np.allclose(own, first, 1e-6, equal_nan=True):
                raise InputError(f"Its {name!r} differs from the first member's. Use one grid.")
        table = _table(values_of(variable, member.within(variable)), self.dims, self.mesh)
        finite = np.isfinite(table)
        self._refuse(self.sea & ~finite, "is missing or infinite")
        self._refuse(self.gaps & finite, "has a value, but is missing in the first member")
        return np.where(self.sea, table, 0)

    def _refuse(self, bad: np.ndarray, fault: str) -> None:
        if bad.any():
            first = np.unravel_index(self.as_stored(bad).argmax(), self.shape)
            place = ", ".join(f"{dim}={i}" for dim, i in zip(self.dims, first, strict=True))
            raise InputError(
                f"{self.name!r} at {place} {fault} ({bad.sum():,} such values). Leave out the "
                "member whose run failed, or mask the place with sea= or land=."
            )


class ModelState:
    """The state as the first `member` lays it out. A `grid` file adds whatever it lacks.

    `sea` and `land` are those of `Masks`.

    Attributes:
        names: The variables of real numbers that lie on a grid, other than coordinates and masks.
    """

    def __init__(self, member: Member, grid: Path | None, sea: Any, land: Any) -> None:
        self._member, self._grid, self._masks = member, grid, (sea, land)
        with self._variables() as (own, known):
            others = Masks(known, sea, land).names | {
                name
                for variable in known.values()
                for key in ("coordinates", "bounds")
                for name in str(variable.__dict__.get(key, "")).split()
            }
            self.names = [
                name
                for name, variable in own.items()
                if name not in others and _is_state(variable, member) and find_axes(variable, known)
            ]
            if not self.names:
                raise InputError(
                    f"None of {some(own) or 'its variables'} holds real numbers along a "
                    "latitude and a longitude. Give those the units degrees_north and "
                    "degrees_east, or name a file that has them with grid=."
                )

    def fields(self, names: list[str]) -> list[Field]:
        """Read the layout of `names`."""
        with self._variables() as (own, known):
            masks, fields = Masks(known, *self._masks), []
            meshes: dict[tuple[str, str], Mesh] = {}
            for name in names:
                axes = find_axes(own[name], known)
                assert axes is not None
                meshes[axes] = meshes.get(axes) or read_mesh(axes, known)
                fields.append(self._field(name, meshes[axes], masks, own, known))
            masks.check_used()
        return fields

    @contextmanager
    def _variables(self) -> Iterator[tuple[Variables, Variables]]:
        """Those of the member, and those of both files."""
        extra = opened(self._grid) if self._grid else nullcontext()
        with extra as grid, opened(self._member.path) as own:
            yield own.variables, (grid.variables if grid else {}) | own.variables

    def _field(
        self, name: str, mesh: Mesh, masks: Masks, own: Variables, known: Variables
    ) -> Field:
        dims, shape, units = _describe(own[name], self._member)
        sizes = dict(zip(dims, shape, strict=True))
        if tuple(sizes[dim] for dim in mesh.dims) != mesh.shape or 0 in shape:
            raise InputError(f"{name!r} is {sizes}, but {some(mesh.names)} are {mesh.shape}.")
        values = values_of(own[name], self._member.within(own[name]))
        missing = xr.Variable(dims, np.isnan(values))
        wet = _table(masks.sea(name, missing, mesh.dims), dims, mesh)
        wet, gaps = wet & ~np.isnan(mesh.lat + mesh.lon), _table(missing.values, dims, mesh)
        levels = _levels({d: n for d, n in sizes.items() if d not in mesh.dims and n > 1}, known)
        axes = (*mesh.names, levels.name) if levels else mesh.names
        shared = {axis: fixed_values(own[axis]) for axis in axes if axis in own}
        return Field(
            name, dims, shape, units, mesh, levels, shared, wet & ~gaps, wet & gaps, values.dtype
        )


def _is_state(variable: netCDF4.Variable, member: Member) -> bool:
    kind = getattr(variable.dtype, "kind", "text")
    real = kind == "f" or (kind in "iu" and "scale_factor" in variable.__dict__)
    return real and axis_of(variable) is None and member.dim in (None, *variable.dimensions)


def _describe(
    variable: netCDF4.Variable, member: Member
) -> tuple[tuple[str, ...], tuple[int, ...], str | None]:
    sizes = dict(zip(variable.dimensions, variable.shape, strict=True))
    if member.dim is not None and sizes.pop(member.dim, None) is None:
        raise InputError(f"{variable.name!r} does not lie along {member.dim}, as members must.")
    return tuple(sizes), tuple(sizes.values()), variable.__dict__.get("units")


def _order(dims: tuple[str, ...], mesh: Mesh) -> list[int]:
    others = [i for i, dim in enumerate(dims) if dim not in mesh.dims]
    return others + [dims.index(dim) for dim in mesh.dims]


def _table(values: np.ndarray, dims: tuple[str, ...], mesh: Mesh) -> np.ndarray:
    return values.transpose(_order(dims, mesh)).reshape(-1, math.prod(mesh.shape))


def _levels(sizes: dict[str, int], known: Variables) -> Levels | None:
    """The vertical axis among the dimensions of `sizes`. Without a coordinate it counts from 0."""
    if len(sizes) != 1:
        return None
    ((dim, size),) = sizes.items()
    along = {
        name: variable
        for name, variable in known.items()
        if fixed_dims(variable) == (dim,) and getattr(variable.dtype, "kind", "text") in "iuf"
    }
    if meaning(dim) in TIMES or any(" since " in _units(each) for each in along.values()):
        return None
    marked = [
        name
        for name, variable in along.items()
        if is_vertical(variable) or "depth" in name.lower() or name == "nav_lev"
    ]
    name = next((name for name in (*marked, dim) if name in along), None)
    if name is None:
        return Levels(dim, np.arange(float(size)), metres=False)
    values = fixed_values(along[name]).astype(float)
    if len(values) != size or not np.isfinite(values).all():
        raise InputError(f"{name!r} must have a value for each of the {size} levels.")
    metres = _units(along[name]).lower() in ("m", "meter", "meters", "metre", "metres")
    usual = "depth" in name.lower() or name in ("z", "nav_lev")
    return Levels(name, values, metres or (usual and not _units(along[name])))


def _units(variable: netCDF4.Variable) -> str:
    return str(variable.__dict__.get("units", ""))
