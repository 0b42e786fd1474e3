"""Linear operators: an affine map, and those that know where their observations sit."""

import itertools
from typing import Any

import torch
from torch import Tensor, nn

from hybrida.core.arrays import as_tensor
from hybrida.core.errors import InputError
from hybrida.core.geometry import Grid, Points
from hybrida.core.parameters import hold
from hybrida.core.timeline import Arguments


class Identity(nn.Module):
    """Observe every variable."""

    is_linear = True

    def forward(self, x: Tensor) -> Tensor:
        return x

    def locations(self, geometry: Points, time: int) -> Tensor:
        """The places (n, d) of the observations."""
        return geometry.coordinates


class Selection(nn.Module):
    """Observe the variables at `indices` (m,)."""

    is_linear = True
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


class Affine(nn.Module):
    """The map x -> A x + B u + b, as the dynamics or the operator of a linear system.

    It declares itself linear, so the Kalman methods take no Jacobians, and run a long record as a
    parallel scan. Any other module or function that is affine in the state can declare the same,
    with the attribute `is_linear = True`.

    Args:
        matrix: A, (q, n).
        offset: b, a number or (q,).
        input_matrix: B, (q, k), which multiplies the row's `inputs` u.
        learn: Whether the parts that are given are trained.
    """

    is_linear = True
    matrix: Tensor
    offset: Tensor | None
    input_matrix: Tensor | None

    def __init__(
        self, matrix: Any, offset: Any = None, input_matrix: Any = None, *, learn: bool = False
    ) -> None:
        super().__init__()
        for name, value in {
            "matrix": matrix,
            "offset": offset,
            "input_matrix": input_matrix,
        }.items():
            if value is None and name != "matrix":
                self.register_buffer(name, None)
                continue
            hold(self, name, value, learn)
            shape, q = getattr(self, name).shape, self.matrix.shape[:1]
            if not (shape in ((), q) if name == "offset" else len(shape) == 2 and shape[:1] == q):
                raise InputError(
                    f"{name} has shape {tuple(shape)}. Affine takes a matrix (q, n), an offset "
                    "(q,) and an input_matrix (q, k)."
                )
        names = frozenset(() if input_matrix is None else ("inputs",))
        self.row_arguments = Arguments(names, names)

    def forward(self, x: Tensor, inputs: Tensor | None = None) -> Tensor:
        result = _multiply(self.matrix, "matrix", x, "the state")
        if self.input_matrix is not None:
            if inputs is None:
                raise InputError("Affine has an input_matrix, so it needs inputs.")
            result = result + _multiply(self.input_matrix, "input_matrix", inputs, "inputs")
        return result if self.offset is None else result + self.offset.to(x)


def _multiply(matrix: Tensor, name: str, x: Tensor, what: str) -> Tensor:
    if x.shape[-1] != matrix.shape[-1]:
        raise InputError(
            f"Affine's {name} has {matrix.shape[-1]} columns, but {what} has {x.shape[-1]}."
        )
    return x @ matrix.to(x).mT


class Interpolation(nn.Module):
    """Observe a field on `grid` between its cells, by linear interpolation along each axis.

    `positions` are in cells: (m, d), or (m,) on a line or ring. With `moving`, they have a
    leading time axis.
    """

    is_linear = True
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
