"""The places of one variable, stored in one order whatever order the file has."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from hybrida.core.errors import InputError
from hybrida.data.names import AXES, role_of


@dataclass(frozen=True, eq=False)
class Axis:
    """One spatial dimension: `points` (n,) are numbers or text, and count from 0 unless `given`."""

    name: str
    role: str
    points: np.ndarray
    given: bool = True

    @property
    def numeric(self) -> bool:
        return self.points.dtype.kind in "iuf"


@dataclass(frozen=True, eq=False)
class Grid:
    """The cells of one variable, and the way back to the source's own arrangement.

    Attributes:
        axes: The spatial dimensions as stored; () for the columns of a table.
        cells: On the source's dimensions and coordinates, the stored cell of each place.
        time_position: Where the time comes among the source's dimensions.
        partial: Whether the source lists only the places that it observed, as a long table does.
    """

    axes: tuple[Axis, ...] = ()
    cells: xr.DataArray = field(default_factory=lambda: xr.DataArray(0))
    time_position: int = 0
    partial: bool = False

    @classmethod
    def of(cls, places: xr.DataArray, **details: Any) -> tuple["Grid", np.ndarray]:
        """The grid of `places`, and for each stored cell (n,) its flat index in `places`.

        Axes run in the order (others, z, y, x) with increasing coordinates.
        """
        axes, orders = [], {}
        for name in places.dims:
            axis, orders[name] = _sorted_axis(places, str(name))
            axes.append(axis)
        axes.sort(key=lambda axis: AXES.index(axis.role) if axis.role in AXES else -1)
        flat = xr.Variable(places.dims, np.arange(places.size).reshape(places.shape))
        order = flat.isel(orders).transpose(*(axis.name for axis in axes)).values.ravel()
        cells = places.copy(data=np.argsort(order).reshape(places.shape))
        # A map stays a map when its file adds a single depth or ensemble member.
        kept = [a for a in axes if len(a.points) > 1 or a.role in ("lat", "y", "lon", "x")]
        return cls(tuple(kept or axes), cells, **details), order

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.points) for axis in self.axes)

    def positions(self) -> tuple[np.ndarray | None, tuple[str, ...]]:
        """The coordinates (n, d) of the cells and their names, if every axis has some."""
        if not self.axes or not all(a.given and a.numeric and a.role in AXES for a in self.axes):
            return None, ()
        mesh = np.meshgrid(*(axis.points for axis in self.axes), indexing="ij")
        points = np.stack(mesh, axis=-1, dtype=np.float64).reshape(-1, len(self.axes))
        return points, tuple(axis.role for axis in self.axes)


def _sorted_axis(places: xr.DataArray, name: str) -> tuple[Axis, np.ndarray]:
    role, points, given = (
        role_of(places[name]),
        places[name].values,
        name in places.coords,
    )
    along = [c for c in places.coords.values() if c.dims == (name,)]
    if not given and along:  # stations go by their names, or else by where they are
        named = [c for c in along if c.dtype.kind in "OSU"][:1]
        located = sorted((c for c in along if role_of(c) in AXES), key=role_of)
        labels = [
            " ".join(map(_text, row))
            for row in zip(*(c.values for c in named or located), strict=True)
        ]
        if len(set(labels)) == len(points):
            points = np.array(labels)
    if points.dtype.kind not in "iuf":
        return Axis(name, role, np.array([*map(_text, points)])), np.arange(len(points))
    if not np.isfinite(points).all():
        raise InputError(f"The coordinate {name!r} has missing values. Fill them in, or drop it.")
    if given and role == "lon" and np.ptp(points) < 360:
        points = unbroken(points.astype(np.float64))
    order = np.argsort(points, kind="stable")
    return Axis(name, role, points[order], given), order


def _text(point: Any) -> str:
    if isinstance(point, bytes):
        return point.decode(errors="replace").strip()
    return f"{point:.6g}" if isinstance(point, np.floating) else str(point)


def unbroken(longitudes: np.ndarray) -> np.ndarray:
    """Count eastward from a region's western edge, so that neighbours stay neighbours."""
    circle = np.sort(longitudes % 360)
    gaps = np.diff(circle, prepend=circle[-1] - 360)
    west = circle[np.argmax(gaps > 0.99 * gaps.max())]  # a whole circle starts at Greenwich
    start = west - 360 * (west >= 180)
    return longitudes - 360 * np.floor((longitudes - start + 1e-6) / 360)
