"""The viscous Burgers equation between two boundaries."""

from typing import Any

import torch
from torch import Tensor

from hybrida.core.dynamics import ODE
from hybrida.core.errors import InputError, check_positive
from hybrida.core.parameters import hold_physical
from hybrida.numerics.integrators import INTEGRATORS


class Burgers(ODE):
    """du/dt + u du/dx = viscosity d2u/dx2 + forcing, at n points inside (0, length).

    Differences are central, of second order, and conserve u. They need a spacing below
    2 viscosity / |u|, and a `dt` below 0.6 spacing^2 / viscosity.

    Args:
        left, right: u at 0 and at `length`: one number, or one for each row of a record. Between
            rows it is interpolated linearly, and after the last it stays as it is.
        forcing: One number, or one for each point.
    """

    viscosity: Tensor
    forcing: Tensor
    left: Tensor
    right: Tensor

    def __init__(
        self,
        n: int = 39,
        viscosity: Tensor | float = 0.05,
        dt: float = 0.005,
        steps: int = 1,
        *,
        length: float = 1.0,
        left: Any = 0.0,
        right: Any = 0.0,
        forcing: Any = 0.0,
        integrator: str = "rk4",
    ) -> None:
        super().__init__(n, dt, steps, integrator)
        self.spacing = check_positive("length", length) / (n + 1)
        hold_physical(self, viscosity=viscosity, forcing=forcing, left=left, right=right)
        if any(side.ndim > 1 or side.numel() == 0 for side in (self.left, self.right)):
            raise InputError("left and right must each be a number, or one value for each row.")
        if self.forcing.shape not in [(), (n,)] or self.viscosity.ndim or self.viscosity <= 0:
            raise InputError(f"viscosity must be one positive number, and forcing one or {n}.")

    @property
    def places(self) -> Tensor:
        """Where the variables sit, (n,)."""
        assert self.n is not None
        return torch.arange(1, self.n + 1).to(self.viscosity) * self.spacing

    def tendency(self, x: Tensor) -> Tensor:
        """The time derivative at `x` (..., n), between the boundary values of row 0."""
        return self._interior(self._bounded(x, self._edges(0, x)))

    def advance(self, x: Tensor, time: int = 0) -> Tensor:
        # The boundary values join the state, so each stage of the scheme sees those of its time.
        edges = self._edges(time, x)
        rates = (self._edges(time + 1, x) - edges) / (self.dt * self.steps)
        u = self._bounded(x, edges)
        for _ in range(self.steps):
            u = INTEGRATORS[self.integrator](
                lambda u: self._bounded(self._interior(u), rates), u, self.dt
            )
        return u[..., 1:-1]

    def forward(self, x: Tensor, time: int = 0) -> Tensor:  # type: ignore[override]
        if x.shape[-1:] != (self.n,):
            return super().forward(x)  # which says what is wrong
        return self.advance(x, time)

    def _interior(self, u: Tensor) -> Tensor:
        """The time derivative (..., n) inside `u` (..., n + 2)."""
        squares = u.square()
        flux = (squares[..., 1:] + squares[..., :-1]) / 4
        flux = flux - self.viscosity.to(u) / self.spacing * u.diff()
        return self.forcing.to(u) - flux.diff() / self.spacing

    def _edges(self, time: int, like: Tensor) -> Tensor:
        sides = [side.flatten()[min(time, side.numel() - 1)] for side in (self.left, self.right)]
        return torch.stack(sides).to(like)

    @staticmethod
    def _bounded(inside: Tensor, edges: Tensor) -> Tensor:
        left, right = edges.expand(*inside.shape[:-1], 2).split(1, dim=-1)
        return torch.cat([left, inside, right], dim=-1)
