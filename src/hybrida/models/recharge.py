"""El Nino as the charge and discharge of the equatorial Pacific's heat."""

import math

import torch
from torch import Tensor

from hybrida.core.dynamics import ODE
from hybrida.core.errors import check_count, check_positive
from hybrida.core.parameters import hold_physical


class RechargeOscillator(ODE):
    """The recharge oscillator of Jin (1997), with rates that follow the season.

        dT/dt = growth T + coupling h,    dh/dt = -discharge T - damping h

    T is the anomaly of the eastern Pacific's surface temperature, and h that of the equatorial
    thermocline's depth. Any further variables of the state (..., n) are other climate indices, each
    of which only decays at its own rate. Time is in months. Each rate is a mean plus `harmonics`
    harmonics of the `year`, and is held as those 1 + 2 `harmonics` coefficients.

    Args:
        depth: The size of h that matches a T of 1, which keeps the rates of one order.
    """

    is_linear = True
    own: Tensor
    exchange: Tensor

    def __init__(
        self,
        n: int = 2,
        dt: float = 1.0,
        steps: int = 1,
        *,
        integrator: str = "midpoint",
        growth: float = -0.07,
        coupling: float = 0.13,
        discharge: float = 0.13,
        damping: float = 0.07,
        depth: float = 8.0,
        harmonics: int = 1,
        year: float = 12.0,
    ) -> None:
        super().__init__(check_count("n", n, 2), dt, steps, integrator)
        self.depth, self.year = check_positive("depth", depth), check_positive("year", year)
        self.harmonics = check_count("harmonics", harmonics, 0)
        means = torch.tensor(
            [growth, *[-damping] * (n - 1), coupling, -discharge], dtype=torch.float64
        )
        rates = torch.nn.functional.pad(means[None], (0, 0, 0, 2 * harmonics))
        hold_physical(self, own=rates[:, :n], exchange=rates[:, n:])

    def tendency(self, x: Tensor, t: Tensor) -> Tensor:  # type: ignore[override]
        angles = 2 * math.pi / self.year * t * torch.arange(1, self.harmonics + 1).to(t)
        season = torch.cat([torch.ones_like(t), angles.cos(), angles.sin()], -1)
        other = torch.cat([x[..., 1:2] / self.depth, x[..., :1] * self.depth], -1)
        exchange = torch.nn.functional.pad(
            season @ self.exchange.to(x) * other, (0, x.shape[-1] - 2)
        )
        return season @ self.own.to(x) * x + exchange
