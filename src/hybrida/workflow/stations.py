"""Observing a gridded state from stations and tracks that lie between its cells."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor, nn

from hybrida import data
from hybrida.core.covariance import Covariance, Diagonal
from hybrida.core.errors import InputError
from hybrida.core.geometry import Grid, Points
from hybrida.core.operators import Interpolation
from hybrida.core.system import StateSpace
from hybrida.data.grid import Grid as Cells
from hybrida.data.layout import Layout, describe_grid, grid_of
from hybrida.data.names import AXES
from hybrida.workflow.fields import on_sea
from hybrida.workflow.summary import DataSummary

_DRY = 1e-6


class Tracks(nn.Module):
    """Interpolates among the cells that `gridded` makes of a state, giving no weight to land."""

    sea: Tensor

    def __init__(self, gridded: Callable[..., Tensor], between: Interpolation, sea: Tensor) -> None:
        super().__init__()
        self.gridded, self.between = gridded, between
        self.register_buffer("sea", sea, persistent=False)

    def forward(self, x: Tensor, time: int = 0) -> Tensor:
        sea = self.sea.to(x)
        return self.between(self.gridded(x) * sea, time) / self.between(sea, time).clamp(min=_DRY)

    def locations(self, geometry: Points, time: int) -> Tensor:
        """The places (m, d) of the observations, in cells."""
        return self.between.locations(geometry, time)[:, 1:].to(geometry.coordinates)

    def wet(self, start: int, rows: int) -> Tensor:
        """Whether (rows, m) each place has any sea around it, from row `start` on."""
        times = range(start, start + rows) if self.between.moving else [0]
        return torch.stack([self.between(self.sea, t) > _DRY for t in times]).expand(rows, -1)


class Stations(Tracks):
    """The same without an argument `time`, so that a record may be cut anywhere."""

    def forward(self, x: Tensor) -> Tensor:  # type: ignore[override]
        return super().forward(x)


@dataclass(frozen=True)
class Network:
    """Where a record's places lie on a grid.

    Attributes:
        grid: An empty record of the same variables and times, on that grid.
        cells: (m, 1 + d), or (T, m, 1 + d) if they move: the variable, then the place in cells.
    """

    grid: data.Record
    cells: Tensor

    @classmethod
    def of(cls, record: data.Record, layout: Layout, periodic: bool) -> "Network":
        """Locate the places of `record` on the grid of `layout`."""
        if record.moving and len(record.episodes) > 1:
            raise InputError(f"{record.source}: Places that move cannot come in episodes.")
        places = data.cell_indices(record, layout, periodic=periodic)
        variable = np.broadcast_to(record.variable_index, places.shape[:-1])[..., None]
        grid = grid_of(layout)
        size = len(record.names) * math.prod(grid.shape)
        values = np.broadcast_to(np.nan, (len(record.values), size))
        blank = data.Record(values, record.names, record.time_axis, grid, attrs=record.attrs)
        blank = replace(blank, source=record.source)
        return cls(blank, torch.from_numpy(np.concatenate([variable, places], -1)))

    def summary(self, y: Tensor) -> DataSummary:
        """The grid's summary, with the climate of the observations `y` (T, m)."""
        variables, shape = len(self.grid.names), self.grid.shape
        seen = DataSummary.of(y, (y.shape[-1] // variables,), ring=False)
        mean, std = (self._resized(v, self.grid.values.shape[1]) for v in (seen.mean, seen.std))
        return DataSummary(shape, variables, mean, std)

    def attach(self, system: StateSpace, beyond: int, like: Tensor) -> StateSpace:
        """The gridded `system`, observed from these places. Tracks stand still `beyond` the end."""
        cells, moving = self.cells, self.cells.ndim == 3
        if moving:
            cells = torch.cat([cells, cells[-1].expand(beyond, -1, -1)])
        # The places are known to lie inside, so an axis only wraps where it should.
        grid = Grid((len(self.grid.names), *self.grid.shape), periodic=True)
        sea = on_sea(system, like.new_ones(grid.size)).nan_to_num()
        between = Interpolation(grid, cells, moving).to(like)
        observe = (Tracks if moving else Stations)(system.observe, between, sea)
        return system.replace(observe=observe, obs_noise=self._noise(system, cells.shape[-2], like))

    def detach(self, system: StateSpace, like: Tensor) -> StateSpace:
        """The gridded system again."""
        assert isinstance(system.observe, Tracks)
        noise = self._noise(system, self.grid.values.shape[1], like)
        return system.replace(observe=system.observe.gridded, obs_noise=noise)

    def _noise(self, system: StateSpace, size: int, like: Tensor) -> Covariance:
        noise = system.obs_noise
        if noise.size is None:
            return noise
        var = noise.at(0).diagonal(like.new_zeros(noise.size)).detach()
        learn = any(name.endswith("log_value") for name, _ in noise.named_parameters())
        return Diagonal(self._resized(var, size), learn=learn)

    def _resized(self, values: Tensor, size: int) -> Tensor:
        """Each variable's mean of `values`, for `size` columns; a number for a single variable."""
        if (variables := len(self.grid.names)) == 1:
            return values.mean()
        return values.view(variables, -1).mean(-1).repeat_interleave(size // variables)


def has_coordinates(layout: Layout) -> bool:
    """Whether places can be located on the grid of `layout`."""
    return bool(layout["grid"]) and all(axis["role"] in AXES for axis in layout["grid"])


def regular_layout(spans: Any) -> Layout:
    """The grid of a setting of `data.grid`: for each axis, its first and last points and count."""
    try:
        axes = {name: np.linspace(a, b, count) for name, (a, b, count) in spans.items()}
        grid, _ = Cells.of(xr.DataArray(np.zeros([*map(len, axes.values())]), [*axes.items()]))
    except (AttributeError, TypeError, ValueError):
        grid = Cells()
    if not has_coordinates(layout := describe_grid(grid)):
        raise InputError(
            "data.grid gives the first point, the last point and the count along x, y, z, lat or "
            f"lon, as in 'data.grid={{lat:[40,60,21],lon:[0,30,31]}}', not {spans}."
        )
    return layout
