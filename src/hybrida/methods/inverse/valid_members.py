"""Ensemble statistics over the members whose simulations have not failed."""

import torch
from torch import Tensor

from hybrida.core.arrays import plain


class ValidMembers:
    """The members marked in `alive` (..., members).

    The others keep their rows, which count for nothing, so that each problem of a batch can lose
    different members.
    """

    def __init__(self, alive: Tensor) -> None:
        self.alive = alive
        self.count = alive.sum(-1)
        self.complete = bool(plain(alive).all())  # the usual case then makes no masked copies

    def mask(self, rows: Tensor) -> Tensor:
        """`rows` (..., members, k), with zero for the failed."""
        return rows if self.complete else torch.where(self.alive.unsqueeze(-1), rows, 0)

    def mean(self, rows: Tensor) -> Tensor:
        """The mean (..., 1, k) of `rows` (..., members, k)."""
        return self.mask(rows).sum(-2, keepdim=True) / self.count[..., None, None]

    def anomalies(self, rows: Tensor) -> Tensor:
        """The differences of `rows` (..., members, k) from their mean; zero for the failed."""
        return self.mask(rows - self.mean(rows))

    def mean_square(self, rows: Tensor) -> Tensor:
        """The mean (...) of the squared lengths of `rows` (..., members, k)."""
        return self.mean(rows.square().sum(-1, keepdim=True))[..., 0, 0]

    @property
    def scale(self) -> Tensor:
        """The factor (..., 1, 1) that makes anomalies a square root of the sample covariance."""
        return (self.count[..., None, None] - 1).double().rsqrt()

    def stand_in(self, rows: Tensor) -> Tensor:
        """`rows` (..., members, k), with a copy of the first valid one for each of the failed."""
        if self.complete:
            return rows
        first = rows.take_along_dim(self.alive.byte().argmax(-1)[..., None, None], dim=-2)
        return torch.where(self.alive.unsqueeze(-1), rows, first)

    def indices(self) -> Tensor:
        """The first valid members (..., kept) of each problem, as many as all problems have."""
        return (~self.alive).byte().argsort(dim=-1, stable=True)[..., : int(self.count.min())]
