"""Where the state's variables sit: what localisation and spatial covariances need to know."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from hybrida.core.arrays import as_tensor
from hybrida.core.errors import InputError, check_count


class Points(nn.Module):
    """Variables at `coordinates`, (n, d) or (n,), with Euclidean distances.

    `period` gives the length of each axis that wraps around, and None for one that does not.
    Several variables may share a place.
    """

    coordinates: Tensor

    def __init__(self, coordinates: Any, period: Sequence[float | None] | None = None) -> None:
        super().__init__()
        points = as_tensor(coordinates, "coordinates")
        points = points.unsqueeze(-1) if points.ndim == 1 else points
        if points.ndim != 2 or not points.isfinite().all():
            raise InputError(f"coordinates must be finite, of shape (n, d): got {points.shape}.")
        self.period = (None,) * points.shape[1] if period is None else tuple(period)
        if len(self.period) != points.shape[1]:
            raise InputError(f"period needs one entry for each of the {points.shape[1]} axes.")
        self.register_buffer("coordinates", points, persistent=False)

    @property
    def size(self) -> int:
        """The number of variables."""
        return self.coordinates.shape[0]

    def project(self, points: Tensor) -> Tensor:
        """The nearest places to `points` (..., d): on a curved surface, a centroid is none."""
        return points

    def distance(self, a: Tensor, b: Tensor) -> Tensor:
        """The shortest distance (...) between places `a` and `b`, each (..., d) and broadcast."""
        offsets = [
            offset if period is None else (offset + period / 2) % period - period / 2
            for offset, period in zip((a - b).unbind(-1), self.period, strict=True)
        ]
        return torch.linalg.vector_norm(torch.stack(offsets, dim=-1), dim=-1)

    def distances(self, a: Tensor | None = None, b: Tensor | None = None) -> Tensor:
        """All distances (j, k) from `a` (j, d) to `b` (k, d); by default the state's places."""
        a, b = (self.coordinates if each is None else each for each in (a, b))
        return self.distance(a.unsqueeze(-2), b.unsqueeze(-3))


class Grid(Points):
    """A regular grid of `shape`, flattened row by row. Places and distances are in cells."""

    def __init__(self, shape: Sequence[int], periodic: bool | Sequence[bool] = False) -> None:
        shape = tuple(check_count("A grid's size", size) for size in shape)
        wraps = (periodic,) * len(shape) if isinstance(periodic, bool) else tuple(periodic)
        if len(wraps) != len(shape):
            raise InputError(f"periodic needs one entry for each axis of the grid {shape}.")
        cells = torch.unravel_index(torch.arange(math.prod(shape)), shape)
        period = [size if wrap else None for size, wrap in zip(shape, wraps, strict=True)]
        super().__init__(torch.stack(cells, dim=-1).double(), period)
        self.shape = shape


class Ring(Grid):
    """`n` cells on a circle."""

    def __init__(self, n: int) -> None:
        super().__init__((n,), periodic=True)
