"""The horizontal grid of a variable in a model's file, and interpolation on it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import netCDF4
import numpy as np
from scipy.spatial import cKDTree

from hybrida.core.errors import InputError
from hybrida.core.geometry.sphere import cartesian
from hybrida.data.grid import unbroken
from hybrida.data.interpolation import locate, neighbours
from hybrida.data.names import role_of, some
from hybrida.offline.members import fixed_dims, fixed_values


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
            rows, north = _among_latitudes(self.lat[:: self.shape[1]], lat)
            columns, east = _among_longitudes(self.lon[: self.shape[1]], lon)
            return neighbours([rows, columns], [north, east])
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


def _among_latitudes(ticks: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order of `ticks`, and the index of `at`. A row within a step of a pole serves its cap."""
    step = 1.001 * np.diff(np.sort(ticks)).max(initial=0)
    south = ticks.min() if ticks.min() - step <= -90 else -90
    north = ticks.max() if ticks.max() + step >= 90 else 90
    return np.argsort(ticks, kind="stable"), locate(np.sort(ticks), at.clip(south, north))


def _among_longitudes(ticks: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same for longitudes, whose widest gap is closed if it is like the others."""
    order = np.argsort(east := unbroken(ticks), kind="stable")
    gaps = np.sort(np.diff(east[order], append=east.min() + 360))
    closed = len(gaps) > 2 and gaps[-1] < 1.5 * gaps[-2]
    return order, locate(east[order], at, 1e-4, 360, closed)


def axis_of(variable: netCDF4.Variable) -> str | None:
    """Whether a variable is a "lat" or a "lon". Models also name them as in lat_rho."""
    standard = variable.__dict__.get("standard_name")
    names = [standard] if standard else [variable.name, variable.name.partition("_")[0]]
    return next((role for n in names if (role := role_of(variable, n)) in ("lat", "lon")), None)


def find_axes(
    variable: netCDF4.Variable, known: Mapping[str, netCDF4.Variable]
) -> tuple[str, str] | None:
    """The names of the latitude and longitude of `variable` among `known`, if it has any."""
    declared, found = str(variable.__dict__.get("coordinates", "")).split(), []
    for axis in ("lat", "lon"):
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
