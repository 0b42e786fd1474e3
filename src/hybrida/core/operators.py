"""Observation operators that know where their observations sit."""

import itertools
from typing import Any

import torch
from torch import Tensor, nn

from hybrida.core.arrays import as_tensor
from hybrida.core.errors import InputError
from hybrida.core.geometry import Grid, Points


class Identity(nn.Module):
    """Observe every variable."""

    def forward(self, x: Tensor) -> Tensor:
        return x

    def locations(self, geometry: Points, time: int) -> Tensor:
        """The places (n, d) of the observations."""
        return geometry.coordinates


class Selection(nn.Module):
    """Observe the variables at `indices` (m,)."""

    indices: Tensor

    def __init__(self, indices: Any) -> None:
        super().__init__()
        indices = torch.as_tensor(indices)
        if indices.dtype == torch.bool:
            indices = indices.nonzero().squeeze(-1)
        if indices.ndim != 1 or indices.is_floating_point():
            raise InputError("indices must be a non-empty list of whole numbers.")
        self.register_buffer("indices", indices.long())
        self._least_size = int(torch.maximum(indices + 1, -indices).max())

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[-1] < self._least_size:
            raise InputError(
                f"Selection's indices need {self._least_size} variables, but the state has "
                f"{x.shape[-1]}. Indices start at 0."
            )
        return x[..., self.indices]

    def locations(self, geometry: Points, time: int) -> Tensor:
        """The places (m, d) of the observations."""
        return geometry.coordinates[self.indices]


class Interpolation(nn.Module):
    """Observe a field on `grid` between its cells, by linear interpolation along each axis.

    `positions` are in cells: (m, d), or (m,) on a line or ring. With `moving`, they have a
    leading time axis.
    """

    positions: Tensor
    corners: Tensor
    weights: Tensor

    def __init__(self, grid: Grid, positions: Any, moving: bool = False) -> None:
        super().__init__()
        places = as_tensor(positions, "positions")
        places = places.unsqueeze(-1) if places.ndim == 1 + moving else places
        if places.ndim != 2 + moving or places.shape[-1] != len(grid.shape):
            wanted = f"({'T, ' * moving}m, {len(grid.shape)})"
            raise InputError(f"positions must have shape {wanted}, not {tuple(places.shape)}.")
        self.moving, self.size = moving, grid.size
        corners, weights = _corners_and_weights(grid, places)
        self.register_buffer("positions", places, persistent=False)
        self.register_buffer("corners", corners, persistent=False)
        self.register_buffer("weights", weights, persistent=False)

    def forward(self, x: Tensor, time: int = 0) -> Tensor:
        if x.shape[-1] != self.size:
            raise InputError(f"The grid has {self.size} cells, but the state has {x.shape[-1]}.")
        return (x[..., self._at(self.corners, time)] * self._at(self.weights, time).to(x)).sum(-1)

    def locations(self, geometry: Points, time: int) -> Tensor:
        """The places (m, d) of the observations at row `time`."""
        return self._at(self.positions, time)

    def _at(self, table: Tensor, time: int) -> Tensor:
        if self.moving and time >= len(table):
            raise InputError(f"positions has {len(table)} rows, but row {time} is needed.")
        return table[time] if self.moving else table


def _corners_and_weights(grid: Grid, places: Tensor) -> tuple[Tensor, Tensor]:
    """The flat index and weight, each (..., 2^d), of the cells around `places` (..., d)."""
    sizes = torch.tensor(grid.shape, device=places.device)
    wraps = torch.tensor([period is not None for period in grid.period], device=places.device)
    inside = (places.isfinite() & (wraps | ((places >= 0) & (places <= sizes - 1)))).all(-1)
    if not inside.all():
        raise InputError(
            f"The position {places[~inside][0].tolist()} lies outside the grid {grid.shape}. "
            "Positions count cells from 0."
        )
    sides = sizes.new_tensor(list(itertools.product((0, 1), repeat=len(sizes))))
    below = places.floor().unsqueeze(-2)
    fraction = places.unsqueeze(-2) - below
    weights = torch.where(sides == 1, fraction, 1 - fraction).prod(-1)
    strides = sizes.flip(0).cumprod(0).flip(0) // sizes
    return ((below.long() + sides) % sizes * strides).sum(-1), weights
