"""Linear advection on a ring."""

import math

import torch
from torch import Tensor

from hybrida.core.dynamics import ODE
from hybrida.core.parameters import hold_physical


class Advection(ODE):
    """A field (..., n) carried towards higher indices at `speed` cells per unit of time.

    It decays at the rate `damping`, which gives a field driven by model noise a steady climate.
    Each wave is shifted in phase, so a shift by whole cells is exact, any other is the
    band-limited interpolant, and the result is smooth in `speed`. Costs O(n log n) a call.
    """

    speed: Tensor
    damping: Tensor

    def __init__(
        self,
        n: int = 1000,
        speed: Tensor | float = 1.0,
        dt: float = 1.0,
        steps: int = 1,
        *,
        damping: Tensor | float = 0.0,
    ) -> None:
        super().__init__(n, dt, steps)
        hold_physical(self, speed=speed, damping=damping)

    def tendency(self, x: Tensor) -> Tensor:
        return _filter(x, self._rates(x))

    def advance(self, x: Tensor, dt: Tensor | None = None) -> Tensor:
        return _filter(x, torch.exp(self._rates(x) * (self.dt * self.steps if dt is None else dt)))

    def _rates(self, x: Tensor) -> Tensor:
        frequencies = torch.fft.rfftfreq(x.shape[-1], dtype=torch.float64, device=x.device)
        return -2j * math.pi * frequencies * self.speed - self.damping


def _filter(x: Tensor, gains: Tensor) -> Tensor:
    waves = torch.fft.rfft(x)
    return torch.fft.irfft(waves * gains.to(waves.dtype), x.shape[-1])
