"""Lorenz's two chaotic test models."""

from typing import Any

import torch
from torch import Tensor

from hybrida.core.dynamics import ODE
from hybrida.core.errors import InputError, check_count
from hybrida.core.parameters import hold_physical
from hybrida.numerics.integrators import integrate
from hybrida.numerics.rings import shifted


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
        return torch.cat(self._rates(*x.split(1, dim=-1)), dim=-1).to(x.dtype)

    def advance(self, x: Tensor, **row: Tensor) -> Tensor:
        if row or type(self).tendency is not Lorenz63.tendency or self.integrator == "radau":
            return super().advance(x, **row)
        # With the short axis first, each variable lies in one piece of memory.
        z = x.unsqueeze(-1).movedim(-2, 0).contiguous()

        def tendency(z: Tensor) -> Tensor:
            return torch.stack(self._rates(*z.unbind(0)))

        z = integrate(self.integrator, tendency, z, self.dt, self.steps)
        return z.movedim(0, -2).squeeze(-1).to(x.dtype).contiguous()

    def _rates(self, a: Tensor, b: Tensor, c: Tensor) -> list[Tensor]:
        return [self.sigma * (b - a), a * (self.rho - c) - b, a * b - self.beta * c]


class ForcedLorenz63(Lorenz63):
    """Lorenz-63, pushed by up to three inputs u: `gain` u[i] is added to the rate of variable i.

    With two, it is the model of Palmer, "A nonlinear dynamical perspective on climate prediction".
    Other arguments are those of `Lorenz63`.
    """

    gain: Tensor

    def __init__(
        self, dt: float = 0.01, steps: int = 1, *, gain: Tensor | float = 1.0, **constants: Any
    ) -> None:
        super().__init__(dt, steps, **constants)
        hold_physical(self, gain=gain)

    def tendency(self, x: Tensor, inputs: Tensor) -> Tensor:  # type: ignore[override]
        if (count := inputs.shape[-1]) > 3:
            raise InputError(f"ForcedLorenz63 takes at most three inputs, not {count}.")
        push = torch.nn.functional.pad(self.gain.to(x) * inputs, (0, 3 - count))
        return super().tendency(x) + push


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
        ahead, two_back, back = shifted(x, (1, -2, -1))
        return torch.addcmul(self.forcing.type_as(x) - x, ahead - two_back, back)
