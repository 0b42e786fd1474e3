"""Oscillators with a cubic spring: a particle in a double well, and the forced Duffing equation."""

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


class Duffing(ODE):
    """x'' + damping x' + frequency^2 (x + hardening x^3) = frequency^2 (gain u + bias).

    The state (..., 2) is the position, and the velocity over `frequency`, in the same unit. The
    one input is the force u. If it is `held`, it lasts from its row to the next. Otherwise the rows
    are samples of a smooth force, and each acts as an impulse at its own time: holding those would
    delay the force by half a row.
    """

    frequency: Tensor
    damping: Tensor
    hardening: Tensor
    gain: Tensor
    bias: Tensor

    def __init__(
        self,
        dt: float = 0.5,
        steps: int = 2,
        *,
        frequency: Tensor | float = 1.0,
        damping: Tensor | float = 0.1,
        hardening: Tensor | float = 1.0,
        gain: Tensor | float = 1.0,
        bias: Tensor | float = 0.0,
        held: bool = True,
    ) -> None:
        super().__init__(2, dt, steps)
        self.held = held
        hold_physical(
            self, frequency=frequency, damping=damping, hardening=hardening, gain=gain, bias=bias
        )

    def tendency(self, x: Tensor, inputs: Tensor) -> Tensor:  # type: ignore[override]
        position, speed = x.split(1, -1)
        frequency, spring = self.frequency.to(x), position + self.hardening.to(x) * position**3
        force = frequency * (self._force(inputs) - spring if self.held else -spring)
        return torch.cat([frequency * speed, force - self.damping.to(x) * speed], -1)

    def advance(self, x: Tensor, **row: Tensor) -> Tensor:
        if not self.held:
            lasting = self.frequency.to(x) * row.get("dt", self.dt * self.steps)
            x = x + torch.nn.functional.pad(lasting * self._force(row["inputs"]), (1, 0))
        return super().advance(x, **row)

    def _force(self, inputs: Tensor) -> Tensor:
        return self.gain.to(inputs) * inputs + self.bias.to(inputs)
