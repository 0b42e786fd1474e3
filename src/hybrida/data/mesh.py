"""The horizontal grid of a variable in a model's file, and interpolation on it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import netCDF4
import numpy as np
from scipy.spatial import cKDTree

from hybrida.core.errors import InputError
from hybrida.core.sphere import cartesian
from hybrida.data.members import fixed_dims, fixed_values
from hybrida.data.names import meaning, some

_UNITS = {"lat": re.compile("degrees?_?n(orth)?"), "lon": re.compile("degrees?_?e(ast)?")}


@dataclass(frozen=True)
class Mesh:
    """Cells along `dims`, at the coordinates called `names`.

    `lat` and `lon` (cells,) are in degrees, and NaN where the file gives a cell no place.
    `regular` says that the first dimension is latitude and the second longitude.
    """

    names: tuple[str, str]
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    regular: bool
    lat: np.ndarray = field(compare=False)
    lon: np.ndarray = field(compare=False)

    @cached_property
    def points(self) -> np.ndarray:
        """(cells, 3), in km from the Earth's centre."""
        points = cartesian(np.nan_to_num(self.lat), np.nan_to_num(self.lon)).numpy()
        return np.where(np.isnan(self.lat + self.lon)[:, None], np.nan, points)

    def around(self, lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Four cells (m, 4) around each place (m,), and their weights: zero outside the grid.

        They are bilinear on a regular grid, and inverse square distances on any other.
        """
        if self.regular:
            rows, north = _between_latitudes(self.lat[:: self.shape[1]], lat)
            columns, east = _between_longitudes(self.lon[: self.shape[1]], lon)
            cells = rows[:, :, None] * self.shape[1] + columns[:, None, :]
            return cells.reshape(-1, 4), (north[:, :, None] * east[:, None, :]).reshape(-1, 4)
        placed = np.flatnonzero(~np.isnan(self.points[:, 0]))
        tree, ranks = cKDTree(self.points[placed]), np.arange(1, 6).clip(max=len(placed))
        distance, nearest = tree.query(cartesian(lat, lon).numpy(), ranks[:4])
        if len(self.shape) == 2 and min(self.shape) > 1:  # cells may be far longer than wide
            steps = np.gradient(self.points.reshape(*self.shape, 3), axis=(0, 1))
            size = np.linalg.norm(steps, axis=-1).sum(0).ravel()[placed] / 2
            size = np.nan_to_num(size[nearest[:, 0]], nan=float(np.nanmedian(size)))
        else:
            size = tree.query(tree.data[nearest[:, 0]], ranks[4:])[0][:, 0]
        weights = distance.clip(min=1e-9) ** -2
        weights *= (distance[:, :1] <= size[:, None]) / weights.sum(-1, keepdims=True)
        return placed[nearest], weights


def between(ticks: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two `ticks` (m, 2) on either side of `at` (m,), and their weights: zero outside.

    The ticks may come in any order.
    """
    order = np.argsort(ticks, kind="stable")
    ticks, last = ticks[order], len(ticks) - 1
    position = np.interp(at, ticks, np.arange(len(ticks)))
    below = position.astype(int)
    slack = 1e-6 * np.abs(ticks).max()  # coordinates are often stored in float32
    inside = (at >= ticks[0] - slack) & (at <= ticks[-1] + slack)
    weights = np.stack([1 + below - position, position - below], axis=-1) * inside[:, None]
    return order[np.stack([below, (below + 1).clip(max=last)], axis=-1)], weights


def _between_latitudes(ticks: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A row that is within a step of a pole also serves the cap beyond it."""
    step = 1.001 * np.diff(np.sort(ticks)).max(initial=0)
    south = ticks.min() if ticks.min() - step <= -90 else -90
    north = ticks.max() if ticks.max() + step >= 90 else 90
    return between(ticks, at.clip(south, north))


def _between_longitudes(ticks: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The grid begins after its widest gap, which is closed if it is like the others."""
    circle = np.sort(ticks % 360)
    gaps = np.diff(circle, append=circle[0] + 360)
    west = circle[(gaps.argmax() + 1) % len(circle)] - 1e-4
    east = (ticks - west) % 360
    if len(gaps) > 2 and gaps.max() < 1.5 * np.sort(gaps)[-2]:
        index, weights = between(np.append(east, east.min() + 360), _from(east.min(), at - west))
        return np.where(index == len(ticks), east.argmin(), index), weights
    return between(east, (at - west) % 360)


def _from(start: float, lon: np.ndarray) -> np.ndarray:
    return start + (lon - start) % 360


def axis_of(variable: netCDF4.Variable) -> str | None:
    """Whether a variable is a "lat" or a "lon", by its CF attributes or else by its name."""
    units, standard = (str(variable.__dict__.get(key, "")) for key in ("units", "standard_name"))
    for axis, pattern in _UNITS.items():
        if pattern.fullmatch(units.lower()) or meaning(standard) == axis:
            return axis
    names = (meaning(variable.name), meaning(variable.name.partition("_")[0]))
    return next((axis for axis in _UNITS if axis in names and not standard), None)


def find_axes(
    variable: netCDF4.Variable, known: Mapping[str, netCDF4.Variable]
) -> tuple[str, str] | None:
    """The names of the latitude and longitude of `variable` among `known`, if it has any."""
    declared, found = str(variable.__dict__.get("coordinates", "")).split(), []
    for axis in _UNITS:
        ranks = {
            name: (name in declared, len(dims))
            for name, each in known.items()
            if axis_of(each) == axis
            and 1 <= len(dims := fixed_dims(each)) <= 2
            and set(dims) <= set(variable.dimensions)
        }
        best = [name for name, rank in ranks.items() if rank == max(ranks.values())]
        if len(best) > 1:
            raise InputError(
                f"{some(best)} could each place {variable.name!r}. Name its own in its "
                "coordinates attribute."
            )
        found += best
    return (found[0], found[1]) if len(found) == 2 else None


def read_mesh(names: tuple[str, str], known: Mapping[str, netCDF4.Variable]) -> Mesh:
    """The mesh whose latitude and longitude are called `names`."""
    lat, lon = (fixed_values(known[name]).astype(float) for name in names)
    if str(known[names[0]].__dict__.get("units")).startswith("rad"):
        lat, lon = np.rad2deg(lat), np.rad2deg(lon)
    dims, others = (fixed_dims(known[name]) for name in names)
    if regular := len(dims) == len(others) == 1 and dims != others:
        dims, (lat, lon) = dims + others, np.meshgrid(lat, lon, indexing="ij")
    elif dims != others:
        raise InputError(f"{names[0]} lies along {dims}, but {names[1]} along {others}.")
    absent = np.isnan(lat + lon)
    if (
        (np.abs(lat) > 90.001).any()
        or np.isinf(lon).any()
        or absent.all()
        or regular * absent.any()
    ):
        raise InputError(
            f"{some(names)} are not latitudes from -90 to 90 and longitudes, in degrees, "
            "or some are missing."
        )
    return Mesh(names, dims, lat.shape, regular, lat.clip(-90, 90).ravel(), lon.ravel())
