"""What all surrogates share: units, and the choice between a tendency and a direct step."""

from typing import Any

import torch
from torch import Tensor

from hybrida.core.dynamics import ODE
from hybrida.core.errors import InputError, check_choice
from hybrida.core.parameters import as_tensor
from hybrida.numerics.integrators import INTEGRATORS

FORMS = ("tendency", "step")


class Surrogate(ODE):
    """Dynamics given by a network. A subclass gives `network`, which should start at zero.

    The network sees standardised states and returns their change over one call, so one learning
    rate suits any units of space and time. The surrogate itself works in the data's units.

    Args:
        n: The state's size, or None for a network that fits any.
        dt, steps, integrator: As for a physical model.
        form: "tendency" integrates the network; "step" adds its output to the state once.
        mean, std: The state's typical value and spread: numbers, or (n,).
    """

    mean: Tensor
    std: Tensor

    def __init__(
        self,
        n: int | None = None,
        *,
        dt: float = 1.0,
        steps: int = 1,
        integrator: str = "rk4",
        form: str = "tendency",
        mean: Any = 0.0,
        std: Any = 1.0,
    ) -> None:
        super().__init__(n, dt, steps, integrator)
        self.form = check_choice("form", form, FORMS)
        self.register_buffer("mean", as_tensor(mean, "mean").clone())
        self.register_buffer("std", as_tensor(std, "std").clone())
        if not (self.std > 0).all():
            raise InputError("std must be positive.")

    def network(self, z: Tensor) -> Tensor:
        """The change (..., n) of standardised states `z` (..., n) over one call."""
        raise NotImplementedError

    def change(self, x: Tensor) -> Tensor:
        """The network's output (..., n) at `x` (..., n), in the data's units."""
        return self.network(self._standardise(x)).to(x) * self.std.to(x)

    def tendency(self, x: Tensor) -> Tensor:
        return self.change(x) / (self.dt * self.steps)

    def advance(self, x: Tensor) -> Tensor:
        if self.form == "step":
            return x + self.change(x)
        z = start = self._standardise(x)
        for _ in range(self.steps):
            z = INTEGRATORS[self.integrator](self.network, z, 1 / self.steps)
        return torch.addcmul(x, (z - start).to(x), self.std.to(x))

    def _standardise(self, x: Tensor) -> Tensor:
        return ((x - self.mean.to(x)) / self.std.to(x)).to(next(self.parameters()).dtype)
