"""Lorenz's two chaotic test models."""

import torch
from torch import Tensor

from hybrida.core.dynamics import ODE
from hybrida.core.errors import check_count
from hybrida.core.parameters import hold_physical


class Lorenz63(ODE):
    """Convection in three variables (..., 3)."""

    sigma: Tensor
    rho: Tensor
    beta: Tensor

    def __init__(
        self,
        dt: float = 0.01,
        steps: int = 1,
        *,
        sigma: Tensor | float = 10.0,
        rho: Tensor | float = 28.0,
        beta: Tensor | float = 8 / 3,
        integrator: str = "rk4",
    ) -> None:
        super().__init__(3, dt, steps, integrator)
        hold_physical(self, sigma=sigma, rho=rho, beta=beta)

    def tendency(self, x: Tensor) -> Tensor:
        a, b, c = x.split(1, dim=-1)
        rates = [self.sigma * (b - a), a * (self.rho - c) - b, a * b - self.beta * c]
        return torch.cat(rates, dim=-1).to(x.dtype)


class Lorenz96(ODE):
    """dx[i]/dt = (x[i+1] - x[i-2]) x[i-1] - x[i] + forcing, on a ring (..., n).

    `forcing` is one number, or one for each variable.
    """

    forcing: Tensor

    def __init__(
        self,
        n: int = 40,
        forcing: Tensor | float = 8.0,
        dt: float = 0.05,
        steps: int = 1,
        *,
        integrator: str = "rk4",
    ) -> None:
        super().__init__(check_count("n", n, least=4), dt, steps, integrator)
        hold_physical(self, forcing=forcing)

    def tendency(self, x: Tensor) -> Tensor:
        advection = (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1)
        return advection - x + self.forcing.to(x.dtype)
