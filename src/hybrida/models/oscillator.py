"""A particle in a double well."""

import torch
from torch import Tensor

from hybrida.core.dynamics import ODE
from hybrida.core.parameters import hold_physical


class AnharmonicOscillator(ODE):
    """x'' = omega^2 x - anharmonicity^2 x^3, by the centred differences of Bocquet's lectures.

    The state (..., 2) is the position now and the position one step earlier. The two wells lie at
    +-omega / anharmonicity. The scheme conserves area, so an orbit neither decays nor grows.
    """

    omega: Tensor
    anharmonicity: Tensor

    def __init__(
        self,
        dt: float = 1.0,
        steps: int = 1,
        *,
        omega: Tensor | float = 0.035,
        anharmonicity: Tensor | float = 3e-4,
    ) -> None:
        super().__init__(2, dt, steps)
        hold_physical(self, omega=omega, anharmonicity=anharmonicity)

    def tendency(self, x: Tensor) -> Tensor:
        """The change over one step, divided by `dt`: this state has no exact time derivative."""
        return (self._leap(x, 1) - x) / self.dt

    def advance(self, x: Tensor) -> Tensor:
        return self._leap(x, self.steps)

    def _leap(self, x: Tensor, steps: int) -> Tensor:
        linear = (self.dt * self.omega).square().to(x.dtype)
        cubic = (self.dt * self.anharmonicity).square().to(x.dtype)
        now, before = x.split(1, dim=-1)
        for _ in range(steps):
            now, before = now + (now - before + now * (linear - cubic * now.square())), now
        return torch.cat([now, before], dim=-1)
